"""Chooses the unit in which people read an objective. JSON, CSV files and DataFrames keep the objective's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.loss import Loss
from orpd_hybrid.core.siting.feeder import is_feeder
from orpd_hybrid.problem import Problem

# A radial grid counts as a distribution feeder if its load and its generation are each below this.
_MAX_FEEDER_MW = 30.0


class Unit(NamedTuple):
    """A unit for display. `factor` converts to it from the objective's own unit."""

    name: str
    factor: float = 1.0

    def of(self, value: float | None) -> float | None:
        return None if value is None else value * self.factor

    def heading(self, title: str) -> str:
        """Return the heading of a column or an axis, such as "Loss, kW"."""
        return f"{title}, {self.name}" if self.name else title


def is_small_feeder(problem: Problem) -> bool:
    """Return whether the network is radial, and so small that its losses read best in kW."""
    grid = problem.states.base.grid
    p_mw = grid.injection.real[~grid.is_slack] * grid.base_mva
    return bool(max(p_mw[p_mw > 0].sum(), -p_mw[p_mw < 0].sum()) < _MAX_FEEDER_MW) and is_feeder(grid)


def unit_for(objective: Objective | str, on_a_feeder: bool) -> Unit:
    objective = stored_objective(objective)
    return Unit("kW", 1000.0) if on_a_feeder and isinstance(objective, Loss) else Unit(objective.unit)


def as_read(problem: Problem, claim: Mapping[str, Any]) -> dict[str, Any]:
    """Return the JSON form of a claimed value with its figures in the unit in which they read, and with that `unit`."""
    unit = unit_of(problem, claim["objective"])
    figures = {key: unit.of(claim[key]) for key in ("claimed", "half_digit", "value", "nearest")}
    return {**claim, **figures, "unit": unit.name}


def unit_of(problem: Problem, objective: Objective | str | None = None) -> Unit:
    """Return the unit in which an objective reads on this problem's grid. The default is the problem's objective."""
    return unit_for(objective or problem.objective_function, is_small_feeder(problem))
