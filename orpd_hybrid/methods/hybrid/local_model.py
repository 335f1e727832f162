"""A quadratic approximation of the problem around an Ipopt solution, with the power flow variables eliminated.

The optimum sits on voltage and Q limits, so a tap cannot move unless the voltages follow. The model therefore scores a
setting of the discrete controls by a small quadratic programme over the other controls, with the limits linearised and
the curvature of Ipopt's Lagrangian. That takes microseconds, where Ipopt takes milliseconds.
"""

import numpy as np

from orpd_hybrid.methods.hybrid.linearisation import Linearisation
from orpd_hybrid.methods.hybrid.quadratic import QuadraticProgram
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Meter
from orpd_hybrid.util.work import LOCAL_MODEL
from orpd_models.network import setting_scale

# The scaled Hessian's eigenvalues are raised to at least this, because the QP solver DAQP needs strict convexity.
_MIN_CURVATURE = 1e-3
# In the quadratic model, each p.u. of the worst limit violation costs this multiple of the objective's magnitude.
_EXCESS_PENALTY = 300.0


class LocalModel:
    """A quadratic programme that approximates the AC problem around an Ipopt solution.

    Its variables are the controls' changes in p.u., the objective's epigraph variables, and the worst limit violation.

    If `part` is given, only those controls vary, and the methods take and return only their values. A limit is then a
    constraint only if those controls have more than `share` of its sensitivity. The other limits enter the objective
    through Ipopt's multipliers, so that the model's size does not grow with the grid's.
    """

    def __init__(
        self, linear: Linearisation, part: Ints | None = None, share: float = 0.0, meter: Meter | None = None
    ) -> None:
        at = linear.at
        controls = linear.at.controls
        meter = meter or Meter()
        moving = np.arange(len(controls)) if part is None else part
        self._centre = at.centre[moving]
        self._per_unit = setting_scale(controls)[moving]
        self._objective = at.objective
        self._size = size = max(abs(self._objective), 1e-6)

        moves = linear.moves(at.control_columns[moving])
        meter.work += LOCAL_MODEL.work(moves.size)
        rows = linear.rows @ moves
        kept = np.ones(len(rows), bool) if part is None else linear.governed_by(part, rows, share)
        gradient = linear.gradient + linear.rows.T @ np.where(kept, 0, linear.price)
        epigraph_rows = linear.rows[kept][:, at.epigraph_columns]
        in_use = np.unique(epigraph_rows.indices)
        epigraph_rows = epigraph_rows[:, in_use].toarray()
        # A row that bounds an epigraph variable from below defines that variable, and is no limit.
        is_limit = ~(epigraph_rows < 0).any(axis=1) & np.isinf(linear.penalty[kept])

        count = len(moving)
        free = len(moving) + len(in_use)
        slopes = np.concatenate([gradient @ moves, gradient[at.epigraph_columns[in_use]]])
        hessian = np.diag(np.append(np.full(free, _MIN_CURVATURE / size), _EXCESS_PENALTY * 10))
        hessian[:count, :count] = _convex(moves.T @ (linear.hessian @ moves) / size)
        rows = np.column_stack([rows[kept], epigraph_rows, -1.0 * is_limit])
        gradient = np.append(slopes / size, _EXCESS_PENALTY)
        penalty = linear.penalty[kept] / size
        self._program = QuadraticProgram(hessian, gradient, rows, linear.room[kept], penalty, meter)
        self._program.lower[free] = 0

    def minimise(self, lower: Floats, upper: Floats, cutoff: float = np.inf) -> tuple[float, Floats]:
        """Return the model's least objective within these ranges of its controls, and the controls' values there.

        If the least objective is above `cutoff`, the solve may stop early and return infinity.
        """
        self._set_ranges(lower, upper)
        change, move = self._program.solve((cutoff - self._objective) / self._size)
        x = self._centre + move[: len(lower)] / self._per_unit
        return self._objective + self._size * change, np.minimum(np.maximum(x, lower), upper)

    def focus(self, lower: Floats, upper: Floats) -> None:
        """Speed up later calls of `minimise` by eliminating the controls whose `lower` and `upper` bounds are equal."""
        self._set_ranges(lower, upper)
        self._program.focus()

    def _set_ranges(self, lower: Floats, upper: Floats) -> None:
        ends = [(end - self._centre) * self._per_unit for end in (lower, upper)]
        program = self._program
        program.lower[: len(lower)] = np.minimum(*ends)
        program.upper[: len(lower)] = np.maximum(*ends)


def _convex(curvature: Floats) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    return (vectors * np.maximum(values, _MIN_CURVATURE)) @ vectors.T
