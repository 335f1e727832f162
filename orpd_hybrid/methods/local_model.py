"""A quadratic model of the problem around one of Ipopt's points, in the controls alone.

The optimum sits on voltage and Q limits, so a tap cannot move unless the voltages follow. The model lets them: it
scores a setting of the discrete controls by a small quadratic programme over the others, with the limits linearised
and the curvature of Ipopt's Lagrangian. That takes microseconds, where Ipopt takes milliseconds.
"""

import daqp
import numpy as np
from scipy.sparse.linalg import splu

from orpd_hybrid.arrays import Floats
from orpd_hybrid.methods.optimiser import Optimiser, Optimum
from orpd_models.network import setting_scale

_LEAST_CURVATURE = 1e-3  # of the relative objective, by per-unit settings; the solver needs a strictly convex model
_EXCESS_PRICE = 300.0  # relative objective for each p.u. by which the worst limit is exceeded
_SLIVER_PU = 1e-10  # a range of no width would be taken for an equality for good
_OPEN = 1e30


class LocalModel:
    """Variables: each control's move in per unit, the objective's ceilings, and the worst excess over a limit."""

    def __init__(self, optimiser: Optimiser, centre: Optimum) -> None:
        program, x = optimiser.program, centre.solution.x
        controls = optimiser.problem.system.controls
        self._centre, self._per_unit = centre.controls, setting_scale(controls)
        self._lower, self._upper = controls.lower, controls.upper
        self._objective, self._size = centre.solution.objective, max(abs(centre.solution.objective), 1e-6)

        # The equations give the other variables' moves: dx = moves @ d(free).
        jacobian, is_equation = program.jacobian(x), program.row_lower == program.row_upper
        free = np.concatenate([optimiser.control_columns, optimiser.ceiling_columns])
        following = np.setdiff1d(np.arange(len(x)), free)
        equations = jacobian[1:][is_equation]
        moves = np.zeros((len(x), len(free)))
        moves[free, np.arange(len(free))] = 1
        moves[following] = -splu(equations[:, following].tocsc()).solve(equations[:, free].toarray())

        rows = np.vstack([moves[following], jacobian[1:][~is_equation] @ moves])
        level = np.concatenate([x[following], program.values(x)[1:][~is_equation]])
        room_up = np.concatenate([program.upper[following], program.row_upper[~is_equation]]) - level
        room_down = level - np.concatenate([program.lower[following], program.row_lower[~is_equation]])
        rows, room = np.vstack([rows, -rows]), np.concatenate([room_up, room_down])
        rows, room = rows[np.isfinite(room)], room[np.isfinite(room)]
        is_limit = ~rows[:, len(controls) :].any(axis=1)  # the other rows define the ceilings

        self._gradient = np.append((jacobian[:1] @ moves)[0] / self._size, _EXCESS_PRICE)
        curvature = moves.T @ (program.hessian(x, centre.solution.multipliers) @ moves) / self._size
        self._hessian = np.diag(np.append(np.full(len(free), _LEAST_CURVATURE / self._size), _EXCESS_PRICE * 10))
        self._hessian[: len(controls), : len(controls)] = _convex(curvature[: len(controls), : len(controls)])
        self._rows = np.ascontiguousarray(np.column_stack([rows, -1.0 * is_limit]))
        self._top = np.concatenate([np.full(len(free) + 1, _OPEN), room])
        self._bottom = np.full(len(self._top), -_OPEN)
        self._bottom[len(free)] = 0
        self._solver: daqp.Model | None = None

    def minimise(self, lower: Floats, upper: Floats) -> tuple[float, Floats]:
        """The model's least objective with the controls within these ranges, and the controls there."""
        count = len(lower)
        ends = (lower - self._centre) * self._per_unit, (upper - self._centre) * self._per_unit
        self._bottom[:count], self._top[:count] = np.minimum(*ends) - _SLIVER_PU, np.maximum(*ends) + _SLIVER_PU
        for _ in range(2):  # warm, and if that fails, afresh
            if self._solver is None:
                self._solver = daqp.Model()
                self._solver.setup(self._hessian, self._gradient, self._rows, self._top, self._bottom)
                self._solver.settings = {"primal_tol": 1e-8, "eps_prox": 0, "iter_limit": 5000}
            else:
                self._solver.update(bupper=self._top, blower=self._bottom)
            move, change, status, _ = self._solver.solve()
            if status > 0:
                controls = self._centre + move[:count] / self._per_unit
                return self._objective + self._size * change, np.minimum(np.maximum(controls, lower), upper)
            self._solver = None
        return np.inf, np.clip(self._centre, lower, upper)


def _convex(curvature: Floats) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    return (vectors * np.maximum(values, _LEAST_CURVATURE)) @ vectors.T
