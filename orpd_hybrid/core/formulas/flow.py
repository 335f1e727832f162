"""The object `flow` that a user's function receives, whose attributes are the quantities of one power flow."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from orpd_hybrid.core.formulas.graph import evaluate, in_order
from orpd_hybrid.core.formulas.labelled import Labelled
from orpd_hybrid.core.formulas.symbolic import Symbolic
from orpd_hybrid.errors import InputError, suggest

# These are the quantities that a formula can name. `quantities.py` defines each of them.
NAMES = (
    *("vm_pu", "va_degree", "gen_p_mw", "gen_q_mvar", "gen_q_min_mvar", "gen_q_max_mvar"),
    *("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent", "r_pu", "x_pu", "from_bus", "to_bus"),
    *("controls", "initial", "loss", "tvd", "lindex", "cost", "emission", "load_buses", "gen_buses", "base_mva"),
)


class Unavailable(NamedTuple):
    """Stands for a quantity that this grid has no data for. `reason` is a sentence with the remedy."""

    reason: str


class UnknownQuantity(InputError, AttributeError):
    """A formula reads a name that a power flow does not have."""


class Flow:
    """The quantities of a power flow, as attributes: `flow.vm_pu[30]`, `flow.controls["QC*"]`, `flow.loss`.

    `dir(flow)` lists them, and docs/formulas.md describes each.
    """

    def __init__(self, names: Iterable[str], read: Callable[[str], Any]) -> None:
        self._names = names
        self._read = read

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._names:
            raise UnknownQuantity(unknown_name(name, self._names))
        value = self._read(name)
        if isinstance(value, Unavailable):
            raise UnknownQuantity(f"'{name}' is not defined: {value.reason}.")
        return value.copy() if isinstance(value, np.ndarray | Labelled) else value

    def __dir__(self) -> list[str]:
        return list(self._names)

    def __repr__(self) -> str:
        return f"<Flow: {', '.join(self._names)}>"


def unknown_name(name: str, known: Iterable[str]) -> str:
    return f"There is no quantity '{name[:60]}'. {suggest(name, known)}"


class FlowValues:
    """Computes the named quantities of solved power flows, each when it is first read.

    `symbols` gives each name's symbolic value or constant. `solved` is the `Quantities` of one power flow or a batch.
    """

    def __init__(self, symbols: Mapping[str, Any], solved: Any) -> None:
        self._symbols = symbols
        self._solved = solved
        self._values: dict[str, np.ndarray] = {}

    def of_row(self, row: tuple[int, ...]) -> Flow:
        """Return the power flow of one candidate of a batch. If there is no batch, `row` is the empty tuple."""
        return Flow(self._symbols, partial(self._read, row))

    def of_all_rows(self) -> Flow:
        """Return a flow in which each quantity that depends on the candidate has a row for every candidate."""
        return self.of_row(())

    def _read(self, row: tuple[int, ...], name: str) -> Any:
        symbol = self._symbols[name]
        if not isinstance(symbol, Symbolic):
            return symbol
        if name not in self._values:
            values = evaluate(in_order([symbol.node]), self._solved)[symbol.node]
            self._values[name] = np.where(np.expand_dims(self._solved.converged, -1), values, np.nan)
        values = self._values[name][row]
        if symbol.is_number:
            return values[..., 0][()]
        return Labelled(values, symbol.labels) if symbol.labels else values
