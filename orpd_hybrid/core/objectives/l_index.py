"""Kessel and Glavitsch's L-index of voltage stability, at the worst load bus."""

from typing import TYPE_CHECKING, Any

from orpd_hybrid.core.objectives.base import Objective

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities


class LIndex(Objective):
    name = "lindex"
    metric = "l_index"
    title = "L-index"
    needs_l_index = True
    has_flat_optimum = True
    is_modelled_as_square = True

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        return flow.l_index

    def model_square(self, flow: Any, grid: "Grid") -> Any:
        return flow.squared_l_index

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        return 100.0 / max(start, 1e-6)
