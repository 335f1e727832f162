"""The interface that every objective implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid


@dataclass(frozen=True, eq=False)
class Quantities:
    """What a power flow gives: from pandapower one number each, and from the evaluator one for each candidate."""

    loss_mw: Any
    tvd_pu: Any
    l_index: Any  # NaN unless it was asked for
    voltage: Any  # complex, in p.u., with the nodes on the last axis; empty unless it was asked for
    output_mw: Any  # with the grid's units on the last axis; None unless it was asked for


class Objective(ABC):
    """An objective to minimise. The defaults suit a per-unit quantity that is summed over the load buses."""

    name: str  # as users write it
    metric: str  # its key in a result's metrics
    title: str
    unit = ""
    lowest = 0.0  # no dispatch has a value below this
    needs_load_buses = True
    needs_l_index = False  # these three quantities cost the evaluator extra time
    needs_voltages = False
    needs_outputs = False
    has_flat_optimum = False  # most controls hardly matter there
    is_additive = True  # over states: the value of the parts' means is the mean of the states' values

    @property
    def terms(self) -> tuple[tuple[float, "Objective"], ...]:
        """The weights and the parts of a sum. Any other objective is its own only part."""
        return ((1.0, self),)

    @abstractmethod
    def value(self, flow: Quantities, grid: "Grid") -> Any: ...

    def of_parts(self, values: Sequence[Any]) -> Any:
        """Its value, from that of each of its `terms`."""
        return sum(weight * value for (weight, _), value in zip(self.terms, values, strict=True))

    def among(self, metrics: Mapping[str, float | None]) -> float | None:
        """Its value, from a result's metrics."""
        return metrics.get(self.metric)

    def obstacle(self, grid: "Grid") -> str:
        """Why it has no value on this grid, with the remedy; empty if it has one."""
        return ""

    def has_local_optima(self, grid: "Grid") -> bool:
        """If so, Ipopt is started from several points."""
        return True

    def typical_size(self, grid: "Grid") -> float:
        """The evaluator and pandapower have to agree to a millionth of this, or of the value if that is larger."""
        return 1.0

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        """Ipopt's tolerances are absolute, so this factor brings the model's objective to the size of a loss in MW.

        `start` is the model's objective at the network's own settings.
        """
        return 100.0

    def penalty(self, grid: "Grid", start: float) -> float:
        """A search's penalty per p.u. of violation. It must exceed what the objective can gain by that violation.

        `start` is the value at the network's own settings.
        """
        return 10.0
