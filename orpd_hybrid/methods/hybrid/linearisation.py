"""The sensitivities of all limited quantities, such as voltages and flows, to the controls at an Ipopt solution."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.flow.lu.triangular import Factors
from orpd_hybrid.methods.hybrid.expansion import Expansion, SingularPoint
from orpd_hybrid.util.arrays import Bools, Floats, Ints

# Each control is assumed to change by this much when the controls' effects on a limit are compared.
_TYPICAL_MOVE_PU = 0.01
# A quadratic model of a few controls keeps a kink of the objective, such as that of |V - 1|, if those controls have
# this share of the kink's sensitivity. The share is low because a Lagrange multiplier is a poor substitute for a kink.
_KINK_SHARE = 0.01
_MANY_VARIABLES = 1000  # With more variables than this, `Factors` is faster than SuperLU's own solve.
# This many random perturbations of the controls are used to estimate each limit's overall sensitivity. More give a
# better estimate, at one sparse solve each.
_PROBES = 12


class Linearisation:
    """The AC model's sparse linearisation at a point, with all bounds and inequalities written as `rows @ dx <= room`.

    Here dx is the change in the variables, and `price` holds each row's Lagrange multiplier. A row with a finite
    `penalty` stands for a kink of the objective: the row may be violated, at that cost per unit of violation.
    """

    def __init__(self, at: Expansion) -> None:
        self.at = at
        self.gradient = at.gradient
        self.hessian = at.hessian
        count = len(at.gradient)
        is_equation = (at.lower == at.upper)[count:]
        independent = np.concatenate([at.control_columns, at.epigraph_columns, at.parameter_columns])
        self._dependent = np.setdiff1d(np.arange(count), independent)
        self._equations = at.jacobian[is_equation].tocsc()
        try:
            factors = splu(self._equations[:, self._dependent])
        except RuntimeError as error:
            raise SingularPoint from error
        self._factors = Factors(factors) if count > _MANY_VARIABLES else factors

        rows = sparse.vstack([sparse.eye_array(count, format="csr")[self._dependent], at.jacobian[~is_equation]])
        limited = np.append(self._dependent, count + np.flatnonzero(~is_equation))
        room = np.append((at.upper - at.level)[limited], (at.level - at.lower)[limited])
        price = at.price[limited]
        bounded = np.isfinite(room)
        self.rows = sparse.vstack([rows, -rows], format="csr")[bounded]
        self.room = room[bounded]
        self.price = np.maximum(np.concatenate([price, -price]), 0)[bounded]
        self.penalty = np.full(len(self.room), np.inf)
        if len(at.epigraph_columns) > 1:
            self._fold_kinks()
        self._probed: tuple[Floats, Floats, Floats] | None = None

    def _fold_kinks(self) -> None:
        """Eliminate each epigraph variable that stands for max(a, b), by writing it as a + max(0, b - a).

        Here a is the term that is larger at the current point, and max(0, b - a) becomes a soft constraint. The voltage
        deviation has such a variable at every load bus, which would make a dense model many times larger.
        """
        entries = self.rows[:, self.at.epigraph_columns]
        has_several = np.diff(entries.indptr) > 1
        entries = entries.tocsc()
        over_two = np.flatnonzero(np.diff(entries.indptr) == 2)
        places = entries.indptr[over_two] + np.arange(2)[:, None]
        is_kink = (~has_several[entries.indices[places]] & (entries.data[places] < 0)).all(axis=0)
        pairs = entries.indices[places[:, is_kink]]
        scales = -1 / entries.data[places[:, is_kink]]
        order = np.argsort(self.room[pairs] * scales, axis=0)
        (a, b), (a_scale, b_scale) = (np.take_along_axis(each, order, 0) for each in (pairs, scales))

        cost = self.gradient[self.at.epigraph_columns[over_two[is_kink]]]
        slopes = sparse.diags_array(a_scale) @ self.rows[a]
        kinks = sparse.diags_array(b_scale) @ self.rows[b] - slopes
        others = np.delete(np.arange(len(self.room)), pairs)
        self.gradient = self.gradient + slopes.T @ cost
        self.rows = sparse.vstack([self.rows[others], kinks[cost > 0]], format="csr")
        self.room = np.append(self.room[others], (self.room[b] * b_scale - self.room[a] * a_scale)[cost > 0])
        self.price = np.append(self.price[others], (self.price[b] / b_scale)[cost > 0])
        self.penalty = np.append(self.penalty[others], cost[cost > 0])

    def moves(self, columns: Ints) -> Floats:
        """Return the derivatives of all variables with respect to the independent variables in `columns`.

        The derivatives are taken with the power flow equations kept satisfied.
        """
        moves = np.zeros((len(self.gradient), len(columns)))
        moves[columns, np.arange(len(columns))] = 1
        moves[self._dependent] = -self._factors.solve(self._equations[:, columns].toarray())
        return moves

    def along(self, directions: sparse.csc_array) -> tuple[Floats, Floats, Floats]:
        """Return the objective's slopes, the Lagrangian's Hessian and the rows' slopes along some directions.

        Each direction is a column that changes only independent variables. The power flow equations stay satisfied.
        """
        dependent = self._dependent
        moves = -self._factors.solve((self._equations @ directions).toarray())
        across = (directions.T @ self.hessian[:, dependent]) @ moves
        hessian = moves.T @ (self.hessian[dependent][:, dependent] @ moves) + across + across.T
        hessian += (directions.T @ self.hessian @ directions).toarray()
        rows = self.rows[:, dependent] @ moves + self.rows @ directions
        return self.gradient[dependent] @ moves + self.gradient @ directions, hessian, rows

    def governed_by(self, part: Ints, slopes: Floats, share: float) -> Bools:
        """Return a mask of the limits that the controls in `part` can reach and have enough influence on.

        `slopes` holds the limits' sensitivities to those controls, which must make up more than `share` of a limit's
        squared sensitivity to all controls. The other controls' contribution is estimated from random perturbations.
        """
        typical_pu, probes, responses = self._probed = self._probed or self._probe()
        inside = slopes**2 @ typical_pu[part] ** 2
        outside = ((responses - slopes @ probes[part]) ** 2).mean(axis=1)
        needed = np.where(np.isinf(self.penalty), share, min(share, _KINK_SHARE))
        return (inside > needed * (inside + outside)) & (self.room < 10 * np.sqrt(inside))

    def _probe(self) -> tuple[Floats, Floats, Floats]:
        """Return each control's typical change in p.u., random changes of that size, and their effect on limits."""
        controls = self.at.controls
        columns = self.at.control_columns
        typical_pu = np.minimum((controls.upper - controls.lower) * abs(controls.gain), _TYPICAL_MOVE_PU)
        probes = np.random.default_rng(0).choice([-1, 1], (len(columns), _PROBES)) * typical_pu[:, None]
        moves = np.zeros((len(self.gradient), _PROBES))
        moves[columns] = probes
        moves[self._dependent] = -self._factors.solve(self._equations @ moves)
        return typical_pu, probes, self.rows @ moves
