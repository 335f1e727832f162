"""The total voltage deviation: the sum of |Vm - 1| over the load buses."""

from typing import TYPE_CHECKING, Any

from orpd_hybrid.core.objectives.base import Objective

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities


class VoltageDeviation(Objective):
    name = "tvd"
    metric = "tvd_pu"
    title = "Voltage deviation"
    unit = "p.u."

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        return flow.tvd_pu

    def typical_size(self, grid: "Grid") -> float:
        # The total deviation grows with the grid, since each load bus adds its own deviation.
        return max(1.0, 0.05 * grid.is_load.sum())

    def penalty(self, grid: "Grid", start: float) -> float:
        return 10.0 * max(1.0, grid.is_load.sum() / 100)
