"""The objective whose optimum is one point of a Pareto front (Pascoletti and Serafini's scalarisation)."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.weighted import WeightedSum

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities

# The sum of the normalised objectives is added to their maximum with this small weight, to break ties between points
# with the same maximum.
TIE_BREAK = 1e-4
# This offset keeps the objective's value away from 0, since the solvers' tolerances are relative to that value.
OFFSET = 3.0


class Aimed(WeightedSum):
    """The largest of (value - aim) / span over several objectives, which is minimised for one Pareto point.

    `aim` is a reference point with a target for each objective, and `span` normalises each objective's scale.

    Unlike a weighted sum, this objective also reaches the non-convex parts of a Pareto front.
    """

    is_additive = False

    def __init__(self, parts: Sequence[Objective], aim: Sequence[float], spans: Sequence[float]) -> None:
        super().__init__([(1 / span, part) for part, span in zip(parts, spans, strict=True)])
        self.aim = tuple(aim)
        self.name = f"a trade-off of {', '.join(part.name for part in parts)}"
        # `levels` is the reference point, normalised like the objectives. The tie-breaking sum is measured from it too,
        # which keeps that sum small beside the maximum.
        self.levels = tuple(weight * target for (weight, _), target in zip(self.terms, aim, strict=True))

    def of_parts(self, values: Sequence[Any]) -> Any:
        above = [
            weight * value - level for (weight, _), value, level in zip(self.terms, values, self.levels, strict=True)
        ]
        return OFFSET + reduce(np.maximum, above) + TIE_BREAK * sum(above)

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        return self.of_parts([part.value(flow, grid) for _, part in self.terms])

    def among(self, metrics: Mapping[str, float | None]) -> float | None:
        values = [part.among(metrics) for _, part in self.terms]
        return None if None in values else float(self.of_parts(values))

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        return 100.0
