"""The objectives that sum a curve of each unit's active output: cost and emission."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from orpd_hybrid.core.objectives.base import Objective

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities
    from orpd_hybrid.core.units import Costs, Emissions


class OfOutputs(Objective):
    """An objective that sums one curve for each generating unit, as a function of that unit's active output."""

    lowest = -math.inf
    needs_load_buses = False
    needs_outputs = True
    no_data: str  # the error message for a study that has no cost or emission curves for this objective

    @abstractmethod
    def curves(self, grid: "Grid") -> "Costs | Emissions | None": ...

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        curves = self.curves(grid)
        assert curves is not None
        return curves(flow.output_mw).sum(axis=-1)

    def obstacle(self, grid: "Grid") -> str:
        return self.no_data if self.curves(grid) is None else ""

    def has_local_optima(self, grid: "Grid") -> bool:
        return False

    def _per_unit(self, grid: "Grid") -> tuple[float, float]:
        """Return the mean and the largest marginal cost (or emission) of the generating units, per p.u. of output."""
        curves = self.curves(grid)
        slopes = grid.units.slopes(curves) * grid.base_mva if curves else None
        if slopes is None or not slopes.any():
            return 1.0, 1.0
        return float(slopes[slopes > 0].mean()), float(slopes.max())

    def typical_size(self, grid: "Grid") -> float:
        return self._per_unit(grid)[1]

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        return 100.0 / self._per_unit(grid)[0]

    def penalty(self, grid: "Grid", start: float) -> float:
        # Violating a limit by one p.u. can save about one p.u. of the most expensive generation, so the penalty must be
        # above that marginal cost.
        return max(2 * self._per_unit(grid)[1], start)


class Cost(OfOutputs):
    name = "cost"
    metric = "cost_per_h"
    title = "Cost"
    unit = "$/h"
    needs_costs = True
    no_data = (
        "the network has no costs. Add them to it, or give cost under [generators] in a study; "
        "the built-in studies with -cost in their names have them"
    )

    def curves(self, grid: "Grid") -> "Costs | None":
        return grid.units.costs

    def model_value(self, flow: Any, grid: "Grid") -> Any:
        return flow.cost_per_h

    def has_local_optima(self, grid: "Grid") -> bool:
        return self.has_valve_points(grid)


class Emission(OfOutputs):
    name = "emission"
    metric = "emission_t_per_h"
    title = "Emission"
    unit = "t/h"
    no_data = "the study has no emission curves. Give emission under [generators]"

    def curves(self, grid: "Grid") -> "Emissions | None":
        return grid.units.emissions

    def model_value(self, flow: Any, grid: "Grid") -> Any:
        return flow.emission_t_per_h
