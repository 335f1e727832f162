"""Checks, in NumPy and from the solved voltages, the kinds of limit that the compiled power flow does not check."""

import numpy as np

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.base import LimitKind
from orpd_hybrid.core.limit_kinds.constraints import excess_over
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.util.arrays import Floats

# An infinite value that satisfies its limit is replaced by this, so that differences between values stay defined.
_FAR_PU = 1e6


class OtherLimits:
    """The limits on one grid that are checked in NumPy, because the compiled power flow does not handle their kinds.

    The limits are stored as flat arrays, with an entry for each bus, branch or constraint that has such a limit.
    """

    def __init__(self, kinds: list[LimitKind], grid: Grid, limits: Limits) -> None:
        self._kinds = kinds
        self._grid = grid
        self.needs_l_index = any(kind.needs_l_index(grid) for kind in kinds)
        bounds = [np.array(kind.bounds(grid, limits), float) for kind in kinds]
        tolerances = [
            np.broadcast_to(kind.search_tolerance_pu(grid), ends.shape[1])
            for kind, ends in zip(kinds, bounds, strict=True)
        ]
        lower, upper = np.hstack(bounds)
        self._is_limited = np.isfinite(lower) | np.isfinite(upper)
        self._lower = lower[self._is_limited]
        self._upper = upper[self._is_limited]
        self._tolerance = np.concatenate(tolerances)[self._is_limited]

    def ranges(self, tolerance_share: float) -> tuple[Floats, Floats]:
        """Return the lower and upper limits in p.u., each widened by `tolerance_share` times its tolerance."""
        return self._lower - tolerance_share * self._tolerance, self._upper + tolerance_share * self._tolerance

    def values(self, flows: Quantities) -> Floats:
        """Return the value of each quantity that has a limit, with a row for each power flow of the batch.

        A row is NaN if that power flow diverged.
        """
        with np.errstate(all="ignore"):
            values = np.hstack([kind.values(flows, self._grid) for kind in self._kinds])[:, self._is_limited]
        values = np.where(np.isinf(values), np.copysign(_FAR_PU, values), values)
        values[~flows.converged] = np.nan
        return values

    def violation(self, values: Floats) -> Floats:
        """Return, for each candidate, the summed amount in p.u. by which its row of `values` exceeds the limits.

        The result is 0 if no limit is exceeded by more than its tolerance.
        """
        excess = excess_over(values, self._lower, self._upper)
        return np.where((excess > self._tolerance).any(axis=1), excess.sum(axis=1), 0.0)
