"""The active power that the branches lose."""

import math
from typing import TYPE_CHECKING, Any

from orpd_hybrid.core.objectives.base import Objective

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities


class Loss(Objective):
    name = "loss"
    metric = "loss_mw"
    title = "Loss"
    unit = "MW"
    lowest = -math.inf  # The loss has no lower bound, because a branch may have negative resistance.
    needs_load_buses = False

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        return flow.loss_mw

    def has_local_optima(self, grid: "Grid") -> bool:
        return False  # On all the benchmark grids, every starting point has led Ipopt to the same minimum loss.

    def typical_size(self, grid: "Grid") -> float:
        return grid.base_mva

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        return 100.0 / grid.base_mva

    def penalty(self, grid: "Grid", start: float) -> float:
        # The penalty must exceed what a violation can save. Violating a limit by one Mvar saves well under one MW, and
        # one percent more voltage saves about two percent of the loss.
        return max(grid.base_mva, 2 * start)
