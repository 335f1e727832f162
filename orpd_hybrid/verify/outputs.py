"""The generators' outputs and the branches' flows in one of pandapower's power flows, as results show them."""

import copy
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.flow import FlowValues, Unavailable
from orpd_hybrid.core.formulas.quantities import branch_symbols, generator_symbols, lacks_a_rating
from orpd_hybrid.core.formulas.symbolic import Symbolic
from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.replay import OperatingPoint
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints

GENERATOR_COLUMNS = ("p_mw", "q_mvar", "q_min_mvar", "q_max_mvar")
_NOTABLE_OFFSET_PU = 1e-4  # A voltage nearer than this to its set point is within any regulator's dead band.
_BRANCH_COLUMNS = ("from_bus", "to_bus", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent")


@dataclass(frozen=True, eq=False, slots=True)
class Generators:
    """The summed output and Q limits at each bus whose voltage a source regulates, the slack included."""

    buses: Ints
    values: Floats  # a row for each bus and a column for each of `GENERATOR_COLUMNS`
    has_switched: Bools  # whether each bus has switched from PV to PQ, and its voltage is off the set point
    # Whether each bus is at its highest Q with its voltage above the set point, or the reverse. A real regulator would
    # leave that limit, but pandapower never switches a generator back.
    is_on_wrong_side: Bools

    @classmethod
    def of(cls, system: System, flow: Quantities | None) -> "Generators":
        """Read the generators' outputs from a power flow. They are NaN if `flow` is None, as after a divergence."""
        symbols = _generator_symbols(system)
        buses = symbols["gen_buses"]
        columns = [_column(symbols, f"gen_{name}", flow, len(buses)) for name in GENERATOR_COLUMNS]
        grid = system.grid
        listed = grid.is_source & ~grid.is_hidden
        offset_pu = np.zeros(len(buses))
        if flow and grid.may_release_voltage.any():
            offset_pu = np.where(grid.may_release_voltage, flow.vm - flow.vm_set, 0)[listed]
        _, q_mvar, q_min_mvar, q_max_mvar = columns
        # A generator whose Q range is a single point cannot regulate, so neither side is wrong for it.
        could_return_mvar = np.where(offset_pu > 0, q_mvar - q_min_mvar, q_max_mvar - q_mvar)
        is_on_wrong_side = (abs(offset_pu) > _NOTABLE_OFFSET_PU) & (could_return_mvar > POWER_TOLERANCE_MVA)
        return cls(buses, np.column_stack(columns), abs(offset_pu) > VOLTAGE_TOLERANCE_PU, is_on_wrong_side)

    @property
    def reached_limits(self) -> list[str]:
        """For each bus, "min" or "max" if its Q is at that limit, and an empty string if it is within or past them."""
        _, q_mvar, q_min_mvar, q_max_mvar = self.values.T
        at_limit = [abs(q_mvar - limit_mvar) <= POWER_TOLERANCE_MVA for limit_mvar in (q_max_mvar, q_min_mvar)]
        return np.select(at_limit, ["max", "min"], "").tolist()

    def to_dict(self) -> dict[str, Any]:
        """Return the part of the result JSON that describes the generators of one power flow."""
        sides = zip(self.buses.tolist(), self.reached_limits, strict=True)
        return {
            "generators": self.to_list(),
            "at_q_limit": [{"bus": bus, "side": side} for bus, side in sides if side],
        }

    def to_list(self) -> list[dict[str, Any]]:
        """Return the JSON's entry for each bus. None stands for an absent limit or an unknown output."""
        rows = [[value if math.isfinite(value) else None for value in row] for row in self.values.tolist()]
        return [
            {"bus": bus, **dict(zip(GENERATOR_COLUMNS, row, strict=True))}
            for bus, row in zip(self.buses.tolist(), rows, strict=True)
        ]


_last_symbols: list[tuple[tuple[object, ...], dict[str, Any]]] = [((), {})]


def _generator_symbols(system: System) -> dict[str, Any]:
    """Return `generator_symbols`, from the last call if it read the same objects, as for most runs and outages."""
    grid = system.grid
    limits = system.limits
    read: tuple[object, ...] = (grid.ids, grid.is_source, grid.is_slack, grid.is_hidden, grid.generation, grid.units)
    read += (grid.responses, grid.formulas, system.controls, limits.q_min, limits.q_max)
    last_read, symbols = _last_symbols[0]
    if not (last_read and all(map(operator.is_, read, last_read))):
        symbols = generator_symbols(system)
        _last_symbols[0] = read, symbols
    return symbols


def branch_columns(system: System, x: Floats, point: OperatingPoint | None) -> dict[str, Any]:
    """Return each branch's key, buses, flows and loading, as columns by name.

    `point` is pandapower's power flow at the control values x, or None if it diverged. The flows are then NaN.
    """
    nameplate = system.replay.nameplate()
    symbols = branch_symbols(system, nameplate)
    flow = Quantities.measured(system.grid, system.controls, x, point) if point else None
    columns = {name: _column(symbols, name, flow, len(nameplate.branch_keys)) for name in _BRANCH_COLUMNS}
    columns["loading_percent"][lacks_a_rating(system, nameplate)] = np.nan
    return {"branch": list(nameplate.branch_keys), **columns}


def solved_again(system: System, x: Floats, voltage: Complexes) -> OperatingPoint | None:
    """Repeat an earlier power flow of pandapower's, of which only the control values x and the bus voltages were kept.

    The power flow starts from those voltages, so that it cannot end at another solution.
    """
    start = system.grid.voltage.copy()
    start[~system.grid.is_hidden] = voltage
    replay = copy.copy(system.replay)
    replay.start_first_at(start)
    return replay.run(x)


def _column(symbols: dict[str, Any], name: str, flow: Quantities | None, size: int) -> np.ndarray:
    """Return the named quantity as a plain array. It is NaN where it is undefined, or needs a missing power flow."""
    symbol = symbols[name]
    if isinstance(symbol, Unavailable) or (flow is None and isinstance(symbol, Symbolic)):
        return np.full(size, np.nan)
    return np.array(getattr(FlowValues(symbols, flow).of_row(()), name))
