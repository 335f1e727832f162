"""A dense, strictly convex quadratic programme that the solver DAQP solves many times, with changing bounds."""

import daqp
import numpy as np

from orpd_hybrid.util.arrays import Bools, Floats
from orpd_hybrid.util.deadline import Meter
from orpd_hybrid.util.work import QP_SET_UP, QP_SOLVE

_NO_LIMIT = 1e30
_TOLERANCE = 1e-8
# Variable bounds are widened by this much, because the QP solver DAQP would treat a range of zero width as an equality
# in all later solves too.
_MARGIN = 1e-10
# A constraint is passed to the QP solver as soon as a change of this length in the variables could violate it.
_NEAR = 0.01
# The QP solver DAQP penalises a soft constraint's violation both linearly and quadratically. This factor makes the
# quadratic penalty negligible.
_SOFTNESS = 1e3
_SOFT = 8  # This is the QP solver DAQP's flag for a soft constraint, which may be violated at a cost.
# The QP solver DAQP returns this status when it stops because the objective exceeds the cutoff `fval_bound`.
_ABOVE_THE_BOUND = -1
# Fixed variables are eliminated only if there are at least this many, since the QP solver must then be set up again.
_FEW_HELD = 20


class QuadraticProgram:
    """The programme min x'Hx / 2 + g'x, subject to lower <= x <= upper and rows @ x <= room.

    H is `hessian` and g is `gradient`. A row with a finite `penalty` may be violated, at that cost per unit. Each
    iteration of the solver DAQP reads every row, and most rows never bind. So DAQP gets a row only once that row is
    close to binding.
    """

    def __init__(
        self, hessian: Floats, gradient: Floats, rows: Floats, room: Floats, penalty: Floats, meter: Meter
    ) -> None:
        count = len(gradient)
        self._meter = meter
        self.lower = np.full(count, -_NO_LIMIT)
        self.upper = np.full(count, _NO_LIMIT)
        self._hessian = hessian
        self._gradient = gradient
        self._rows = rows
        self._room = room
        self._penalty = penalty
        self._reach = _NEAR * np.linalg.norm(rows[:, :-1], axis=1)
        # This mask marks what the QP solver is given. It has an entry for each variable, and then one for each
        # constraint.
        self._in_use = np.append(np.ones(count, bool), self._reach >= room)
        self._multipliers = np.zeros(len(self._in_use))
        self._held_at = np.zeros(count)
        self._part: _Part | None = None

    @property
    def row_multipliers(self) -> Floats:
        """The Lagrange multiplier of each row in the last solve."""
        return self._multipliers[len(self.lower) :]

    def focus(self) -> None:
        """Speed up later solves by eliminating the variables whose two bounds are equal, until those bounds change."""
        is_free = self.lower < self.upper
        if len(is_free) - is_free.sum() >= _FEW_HELD:
            self._use(is_free)

    def solve(self, cutoff: float) -> tuple[float, Floats]:
        """Return the minimum objective and the minimiser. The objective is infinite above `cutoff` or on failure."""
        count = len(self.lower)
        is_free = self._in_use[:count] | (self.lower != self._held_at) | (self.upper != self._held_at)
        if (is_free != self._in_use[:count]).any():
            self._use(np.ones(count, bool))
        while True:
            is_cold = self._part is None and not self._multipliers.any()
            part = self._part = self._part or _Part(self)
            value, x, status = part.solve(self.lower, self.upper, cutoff)
            if status > 0:
                self._multipliers[self._in_use] = part.multipliers
                if part.holds_the_other_rows:
                    return value, x
                self._in_use[count:] |= self._rows @ x + self._reach >= self._room
            elif is_cold or (status == _ABOVE_THE_BOUND and cutoff < np.inf):
                return np.inf, x
            else:
                self._multipliers[:] = 0
            self._part = None

    def _use(self, is_free: Bools) -> None:
        self._in_use[: len(is_free)] = is_free
        self._held_at = np.where(is_free, 0, self.lower)
        self._part = None


class _Part:
    """An instance of the QP solver DAQP that holds only a programme's free variables and nearly binding constraints."""

    def __init__(self, whole: QuadraticProgram) -> None:
        self._meter = whole._meter
        self._x = whole._held_at
        self._is_free, is_given = np.split(whole._in_use.copy(), [len(whole.lower)])
        free = self._is_free
        pull = whole._hessian @ self._x
        hessian = whole._hessian[np.ix_(free, free)]
        gradient = (whole._gradient + pull)[free]
        rows = whole._rows.compress(free, axis=1)
        room = whole._room - whole._rows @ self._x
        self._other_rows = rows[~is_given]
        self._other_room = room[~is_given] + _TOLERANCE
        self._constant = (whole._gradient + pull / 2) @ self._x
        # The QP solver DAQP's internal objective, to which its cutoff applies, exceeds the true one by this constant.
        self._offset = gradient @ np.linalg.solve(hessian, gradient) / 2
        self._top = np.append(whole.upper[free] + _MARGIN, room[is_given])
        self._bottom = np.append(whole.lower[free] - _MARGIN, np.full(is_given.sum(), -_NO_LIMIT))

        penalty = np.append(np.full(len(gradient), np.inf), whole._penalty[is_given])
        is_soft = np.isfinite(penalty)
        start = whole._multipliers[whole._in_use]
        self._solver = daqp.Model()
        data = hessian, gradient, rows[is_given], self._top, self._bottom, np.where(is_soft, _SOFT, 0).astype(np.int32)
        self._is_set_up = self._solver.setup(*data, dual_start=start if start.any() else None)[0] >= 0
        if self._is_set_up:
            self._solver.settings = {"primal_tol": _TOLERANCE, "eps_prox": 0, "iter_limit": 5000}
        if is_soft.any() and self._is_set_up:
            weights = np.where(is_soft, penalty, 0)
            softness = np.where(is_soft, _SOFTNESS / penalty, 1)
            self._solver.soft_weights(softness, softness, weights, weights)
        self._meter.work += QP_SET_UP.work(whole._rows.size, len(gradient) ** 2 * len(self._top))

    def solve(self, lower: Floats, upper: Floats, cutoff: float) -> tuple[float, Floats, int]:
        count = self._other_rows.shape[1]
        x = self._x.copy()
        if not self._is_set_up:
            return np.inf, x, 0
        self._top[:count] = upper[self._is_free] + _MARGIN
        self._bottom[:count] = lower[self._is_free] - _MARGIN
        self._solver.update(bupper=self._top, blower=self._bottom)
        self._solver.settings = {"fval_bound": min(self._offset + cutoff - self._constant, _NO_LIMIT)}
        moved, value, status, info = self._solver.solve()
        self._meter.work += QP_SOLVE.work(self._other_rows.size, info["iterations"] * count * len(self._top))
        if status > 0:
            x[self._is_free] = moved
            self.multipliers = info["lam"]
            self.holds_the_other_rows = (self._other_rows @ moved <= self._other_room).all()
        return value + self._constant, x, status
