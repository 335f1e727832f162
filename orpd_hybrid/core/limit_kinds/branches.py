"""The kinds of limit that apply to a branch: the angle across it, and its loading."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.base import LIMIT_DECIMALS, LimitKind, ShownLimit
from orpd_hybrid.core.limits import ANGLE_TOLERANCE_RAD, POWER_TOLERANCE_MVA, Limits
from orpd_hybrid.core.violation import Violation, outside
from orpd_hybrid.util.arrays import Floats

# In the arrays of `BranchLoading`, the currents start at this column, after the apparent powers at both ends.
FIRST_CURRENT_COLUMN = 2


class AngleDifference(LimitKind):
    """The voltage angle at a branch's from end, less the angle at its to end."""

    name = "angle_difference"
    unit = "degrees"
    checked_by_kernels = True
    study_switch = ("branches", "angle_limits")

    def elements(self, grid: Grid) -> tuple[ElementId, ...]:
        return grid.branches.ids

    def values(self, flow: Any, grid: Grid) -> Any:
        return flow.angle

    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        return limits.angle_min, limits.angle_max

    def is_enforced(self, limits: Limits) -> bool:
        return limits.angle_enforced

    def tolerance_pu(self, grid: Grid) -> float:
        return ANGLE_TOLERANCE_RAD

    def units_per_pu(self, grid: Grid) -> float:
        return math.degrees(1.0)


class BranchLoading(LimitKind):
    """A branch's ratings. The worst of its four limits counts as its one violation.

    `values` and `bounds` have four columns: the apparent power at the from and the to end, then the current at each.
    A loading is shown in percent where the network states a rated current, and otherwise in MVA.
    """

    name = "branch_loading"
    unit = "MVA"
    checked_by_kernels = True
    study_switch = ("branches", "ratings")

    def elements(self, grid: Grid) -> tuple[ElementId, ...]:
        return grid.branches.ids

    def values(self, flow: Any, grid: Grid) -> Any:
        return np.concatenate([flow.power, flow.current], axis=-1)

    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        ratings = np.hstack([limits.power_max, limits.current_max])
        return np.full(ratings.shape, -np.inf), ratings

    def is_enforced(self, limits: Limits) -> bool:
        return limits.flow_enforced

    def tolerance_pu(self, grid: Grid) -> float:
        return POWER_TOLERANCE_MVA / grid.base_mva

    def units_per_pu(self, grid: Grid) -> float:
        return grid.base_mva

    def excess_pu(self, flow: Any, grid: Grid, limits: Limits) -> Floats:
        return super().excess_pu(flow, grid, limits).max(axis=-1)

    def shown_limit(self, grid: Grid, limits: Limits, element: int, limit_pu: float, column: int = 0) -> ShownLimit:
        """Convert a branch's rating for display, as the lower of its two ends' ratings.

        Easing the displayed rating raises both ends' ratings in proportion.
        """
        is_current = column >= FIRST_CURRENT_COLUMN
        rating_pu = (limits.current_max if is_current else limits.power_max)[element].min()
        rated_current_pu = _rated_current_pu(limits, element).min()
        if is_current and np.isfinite(rated_current_pu):
            limit = float(100 * rating_pu / rated_current_pu)
            unit = "%"
        else:
            limit = float(rating_pu * grid.base_mva)
            unit = self.unit
        return ShownLimit(round(limit, LIMIT_DECIMALS), unit, limit_pu / max(limit, 1e-12))

    def violations(self, flow: Any, grid: Grid, limits: Limits, share: float = 1.0) -> Iterator[Violation]:
        ratings = self.bounds(grid, limits)[1]
        values = np.where(np.isfinite(ratings), self.values(flow, grid), 0)
        worst = np.arange(len(values)), np.argmax(values - ratings, axis=1)
        tolerance_pu = share * self.tolerance_pu(grid)
        remedy = self.remedy(limits)
        for branch, value_pu, limit_pu, excess_pu in outside(values[worst], -np.inf, ratings[worst], tolerance_pu):
            rated_pu = _rated_current_pu(limits, branch)
            if np.isfinite(rated_pu).any():
                value = float(100 * (values[branch, FIRST_CURRENT_COLUMN:] / rated_pu).max())
                limit = round(
                    float(100 * limits.current_max[branch, rated_pu.argmin()] / rated_pu.min()), LIMIT_DECIMALS
                )
                unit = "%"
            else:
                value = value_pu * grid.base_mva
                limit = limit_pu * grid.base_mva
                unit = self.unit
            yield Violation(self.name, self.label(grid, branch), value, limit, unit, excess_pu, remedy, branch)


def _rated_current_pu(limits: Limits, branch: int) -> Floats:
    """Return the current at 100% loading for each end of a branch, infinite if its loading is not shown in percent."""
    return np.full(2, np.inf) if limits.rated_current is None else limits.rated_current[branch]
