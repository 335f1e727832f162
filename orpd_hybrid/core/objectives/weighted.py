"""A weighted sum of other objectives."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from orpd_hybrid.core.objectives.base import Objective

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities


class WeightedSum(Objective):
    """A sum of objectives with positive weights, in which no objective occurs twice."""

    metric = ""

    def __init__(self, terms: Sequence[tuple[float, Objective]]) -> None:
        self._terms = tuple(terms)
        parts = [part for _, part in terms]
        self.name = " + ".join(part.name if weight == 1 else f"{weight:.15g}*{part.name}" for weight, part in terms)
        self.title = f"Weighted sum ({self.name})"
        self.lowest = sum(weight * part.lowest for weight, part in terms)
        self.is_own = any(part.is_own for part in parts)
        for need in ("needs_load_buses", "needs_costs", "needs_l_index", "needs_voltages", "needs_outputs"):
            setattr(self, need, any(getattr(part, need) for part in parts))

    @property
    def terms(self) -> tuple[tuple[float, Objective], ...]:
        return self._terms

    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        return sum(weight * part.value(flow, grid) for weight, part in self.terms)

    def among(self, metrics: Mapping[str, float | None]) -> float | None:
        found = [weight * value for weight, part in self.terms if (value := part.among(metrics)) is not None]
        return sum(found) if len(found) == len(self.terms) else None

    def obstacle(self, grid: "Grid") -> str:
        return next(filter(None, (part.obstacle(grid) for _, part in self.terms)), "")

    def black_boxes(self, grid: "Grid") -> list[Any]:
        return [each for _, part in self.terms for each in part.black_boxes(grid)]

    def has_local_optima(self, grid: "Grid") -> bool:
        return any(part.has_local_optima(grid) for _, part in self.terms)

    def typical_size(self, grid: "Grid") -> float:
        return sum(weight * part.typical_size(grid) for weight, part in self.terms)

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        return 1 / sum(weight / part.ipopt_scale(grid, 1.0) for weight, part in self.terms)

    def penalty(self, grid: "Grid", start: float) -> float:
        return sum(weight * part.penalty(grid, start / weight / len(self.terms)) for weight, part in self.terms)
