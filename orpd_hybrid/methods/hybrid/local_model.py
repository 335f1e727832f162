"""A quadratic model of the problem around one of Ipopt's points, in the controls alone.

The optimum sits on voltage and Q limits, so a tap cannot move unless the voltages follow. The model lets them: it
scores a setting of the discrete controls by a small quadratic programme over the others, with the limits linearised
and the curvature of Ipopt's Lagrangian. That takes microseconds, where Ipopt takes milliseconds.
"""

import daqp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.methods.hybrid.expansion import Expansion
from orpd_hybrid.util.arrays import Bools, Floats, Ints
from orpd_models.network import setting_scale

MODEL_ERROR = 3e-4  # relative: a setting that the model puts this near the best may yet beat it
_MIN_CURVATURE = 1e-3  # least eigenvalue of the scaled Hessian, because DAQP needs a strictly convex model
_EXCESS_PENALTY = 300.0  # relative objective for each p.u. by which the worst limit is exceeded
_MARGIN_PU = 1e-10  # DAQP would treat a range of zero width as an equality in all later solves too
_NO_LIMIT = 1e30
_TYPICAL_MOVE_PU = 0.01  # the move of each control that `governed_by` assumes when it compares sensitivities
_MAX_ROWS = 4000  # which only many outages or states reach; past it, the limits furthest away are left out
_KEPT_ROWS = 1000
_PROBES = 12  # random directions in `governed_by`; more give a better estimate, at one sparse solve each


class SingularPoint(Exception):
    """The equations' Jacobian is singular at this point, so there are no sensitivities and no local model."""


class Linearisation:
    """The sparse derivatives at a point. Each bound or inequality is a row of rows @ dx <= room, with dual `price`."""

    def __init__(self, at: Expansion) -> None:
        self.at, self.gradient, self.hessian, count = at, at.gradient, at.hessian, len(at.gradient)
        is_equation = (at.lower == at.upper)[count:]
        self._dependent = np.setdiff1d(np.arange(count), [*at.control_columns, *at.ceiling_columns])
        self._equations = at.jacobian[is_equation].tocsc()
        try:
            self._factors = splu(self._equations[:, self._dependent])
        except RuntimeError as error:
            raise SingularPoint from error

        rows = sparse.vstack([sparse.eye_array(count, format="csr")[self._dependent], at.jacobian[~is_equation]])
        limited = np.append(self._dependent, count + np.flatnonzero(~is_equation))
        room, price = np.append((at.upper - at.level)[limited], (at.level - at.lower)[limited]), at.price[limited]
        bounded = np.isfinite(room)
        self.rows = sparse.vstack([rows, -rows], format="csr")[bounded]
        self.room, self.price = room[bounded], np.maximum(np.concatenate([price, -price]), 0)[bounded]

    def moves(self, columns: Ints) -> Floats:
        """How every variable moves with each of these independent ones, so that the equations still hold."""
        moves = np.zeros((len(self.gradient), len(columns)))
        moves[columns, np.arange(len(columns))] = 1
        moves[self._dependent] = -self._factors.solve(self._equations[:, columns].toarray())
        return moves

    def governed_by(self, part: Ints, slopes: Floats, share: float) -> Bools:
        """Select the limits that the controls in `part` can reach, and for which they have `share` of the sensitivity.

        The sensitivity to all the other controls is estimated from random probes.
        """
        controls, columns = self.at.controls, self.at.control_columns
        typical_pu = np.minimum((controls.upper - controls.lower) * abs(controls.gain), _TYPICAL_MOVE_PU)
        probes = np.zeros((len(self.gradient), _PROBES))
        probes[columns] = np.random.default_rng(0).choice([-1, 1], (len(columns), _PROBES)) * typical_pu[:, None]
        probes[columns[part]] = 0
        probes[self._dependent] = -self._factors.solve(self._equations @ probes)
        inside, outside = slopes**2 @ typical_pu[part] ** 2, ((self.rows @ probes) ** 2).mean(axis=1)
        return (inside > share * (inside + outside)) & (self.room < 10 * np.sqrt(inside))


class LocalModel:
    """A QP in each control's move in per unit, the objective's epigraph variables, and the worst limit violation.

    A model of a `part` of the controls keeps the others fixed. Only the limits that the part governs are constraints.
    The rest enter the objective through Ipopt's multipliers, so that the model's size does not grow with the grid's.
    """

    def __init__(self, linear: Linearisation, part: Ints | None = None, share: float = 0.0) -> None:
        at, controls = linear.at, linear.at.controls
        self._moving = np.arange(len(controls)) if part is None else part
        self._centre, self._per_unit = at.centre, setting_scale(controls)[self._moving]
        self._objective = at.objective
        self._size = size = max(abs(self._objective), 1e-6)

        moves = linear.moves(at.control_columns[self._moving])
        rows, kept = linear.rows @ moves, np.ones(len(linear.room), bool)
        if part is not None:
            kept = linear.governed_by(part, rows, share)
        elif len(kept) > _MAX_ROWS:
            kept = _nearest_limits(linear, rows)
        gradient = linear.gradient + linear.rows.T @ np.where(kept, 0, linear.price)
        ceiling_rows = linear.rows[kept][:, at.ceiling_columns]
        in_use = np.unique(ceiling_rows.indices)
        ceiling_rows = ceiling_rows[:, in_use].toarray()
        is_limit = ~ceiling_rows.any(axis=1)

        count, free = len(self._moving), len(self._moving) + len(in_use)
        slopes = np.concatenate([gradient @ moves, gradient[at.ceiling_columns[in_use]]])
        self._gradient = np.append(slopes / size, _EXCESS_PENALTY)
        self._hessian = np.diag(np.append(np.full(free, _MIN_CURVATURE / size), _EXCESS_PENALTY * 10))
        self._hessian[:count, :count] = _convex(moves.T @ (linear.hessian @ moves) / size)
        self._rows = np.ascontiguousarray(np.column_stack([rows[kept], ceiling_rows, -1.0 * is_limit]))
        self._top = np.concatenate([np.full(free + 1, _NO_LIMIT), linear.room[kept]])
        self._bottom = np.full(len(self._top), -_NO_LIMIT)
        self._bottom[free] = 0
        self._solver: daqp.Model | None = None

    def minimise(self, lower: Floats, upper: Floats) -> tuple[float, Floats]:
        """The model's least objective with its controls within these ranges, and all the controls there."""
        moving, count, x = self._moving, len(self._moving), self._centre.copy()
        lower, upper = lower[moving], upper[moving]
        ends = (lower - x[moving]) * self._per_unit, (upper - x[moving]) * self._per_unit
        self._bottom[:count], self._top[:count] = (np.minimum(*ends) - _MARGIN_PU, np.maximum(*ends) + _MARGIN_PU)
        value = np.inf
        for _ in range(2):  # warm-started first, and from scratch if that fails
            if self._solver is None:
                self._solver = daqp.Model()
                self._solver.setup(self._hessian, self._gradient, self._rows, self._top, self._bottom)
                self._solver.settings = {"primal_tol": 1e-8, "eps_prox": 0, "iter_limit": 5000}
            else:
                self._solver.update(bupper=self._top, blower=self._bottom)
            move, change, status, _ = self._solver.solve()
            if status > 0:
                value = self._objective + self._size * change
                x[moving] += move[:count] / self._per_unit
                break
            self._solver = None
        x[moving] = np.minimum(np.maximum(x[moving], lower), upper)
        return value, x


def _nearest_limits(linear: Linearisation, slopes: Floats) -> Bools:
    """The rows that the smallest moves reach, and all that define the objective."""
    kept = abs(linear.rows[:, linear.at.ceiling_columns]).sum(axis=1) > 0
    distance = np.where(kept, np.inf, linear.room / (np.linalg.norm(slopes, axis=1) + 1e-12))
    kept[np.argsort(distance, kind="stable")[:_KEPT_ROWS]] = True
    return kept


def _convex(curvature: Floats) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    return (vectors * np.maximum(values, _MIN_CURVATURE)) @ vectors.T
