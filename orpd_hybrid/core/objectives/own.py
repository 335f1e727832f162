"""An objective that the user has written, as a Python function or as an expression in a study."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from orpd_hybrid.core.objectives.base import Objective

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities


class OwnObjective(Objective):
    """The objective of this name in `Grid.formulas`. Each operating state's grid has its own expression graph for it.

    `reads` names the built-in objectives that the formula uses, such as "cost".
    """

    is_own = True
    lowest = -math.inf
    needs_load_buses = False
    needs_voltages = True

    def __init__(self, name: str, reads: Collection[str] = ()) -> None:
        self.name = name
        self.metric = name
        self.title = name
        self.needs_l_index = "lindex" in reads
        self.needs_costs = "cost" in reads
        self.needs_outputs = "cost" in reads or "emission" in reads

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        """Return the formula's value. It is infinite, and so worse than any other, where the formula is not finite."""
        import numpy as np

        values = grid.formulas.objectives[self.name](flow)[..., 0]
        return np.where(np.isfinite(values), values, np.inf)

    def model_value(self, flow: Any, grid: "Grid") -> Any:
        return flow.minimised(grid.formulas.objectives[self.name])

    def obstacle(self, grid: "Grid") -> str:
        return (
            "" if self.name in grid.formulas.objectives else "the study does not define it. Add it under [objectives]"
        )

    def black_boxes(self, grid: "Grid") -> list[Any]:
        return grid.formulas.objectives[self.name].black_boxes

    def typical_size(self, grid: "Grid") -> float:
        """Return how much the objective changes for one p.u. of the quantity that affects it most."""
        formula = grid.formulas.objectives[self.name]
        return float(formula.slopes[formula.root][0]) or 1.0

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        return 100.0 / self.typical_size(grid)

    def penalty(self, grid: "Grid", start: float) -> float:
        # The objective may sum a term for each load bus, so the amount by which breaking a limit can lower it grows
        # with the grid.
        return max(10.0 * self.typical_size(grid) * max(1.0, grid.is_load.sum() / 100), 2 * abs(start))
