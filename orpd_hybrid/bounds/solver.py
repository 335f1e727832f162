"""Solves conic programs with Clarabel, and turns its multipliers into a proven bound with `certificate.prove`.

The solver's own status is never read.
"""

import math
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from orpd_hybrid.bounds.certificate import Certificate, prove
from orpd_hybrid.bounds.conic import Cone, ConicProgram, Form, as_rows
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import NEVER, Deadline

# The relaxation's optimum has low rank, and Clarabel's default regularisation stalls far from it. These settings avoid
# the stall.
SETTINGS: dict[str, Any] = {
    "verbose": False,
    "max_threads": 1,
    "max_iter": 60,
    "presolve_enable": False,
    "iterative_refinement_enable": False,
    "chordal_decomposition_enable": False,
    "dynamic_regularization_enable": False,
    "static_regularization_constant": 1e-6,
}
_OBJECTIVE_SCALE = 10.0
# A feeder's loss is tiny beside its admittances, so its program needs more digits. Without semidefinite blocks, the
# solver can reach them.
_PRECISE_SETTINGS = {"static_regularization_constant": 1e-10, "tol_feas": 1e-11, "tol_gap_abs": 1e-11}
_PRECISE_OBJECTIVE_SCALE = 1e3
# To prove a variable's range empty, the solver's infeasibility certificate (a dual ray) is scaled until it gives a
# lower limit of about this value, which is above the upper limit of any range.
_RAY_SCALE = 1e4


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of one conic solve."""

    bound: float  # the proven lower bound; inf if the program is proven infeasible, -inf if nothing is proven
    program: ConicProgram
    proof: Certificate
    # The solver's values of the variables. They only guide later bound tightening and branching, and no proof relies on
    # them.
    x: Floats
    multipliers: Floats


def minimise(
    program: ConicProgram, objective: Form, reach: Floats, deadline: Deadline = NEVER, precisely: bool = False
) -> Outcome:
    """Minimise the objective over the program, and prove a lower bound. `reach` bounds each variable's magnitude."""
    scale = _PRECISE_OBJECTIVE_SCALE if precisely else _OBJECTIVE_SCALE
    settings = {"iterative_refinement_enable": True, **(_PRECISE_SETTINGS if precisely else {})}
    costs = as_rows([objective], len(reach))[0].toarray()[0, 1:] * scale
    constants = program.matrix[:, [0]].toarray().ravel()
    x, z = _clarabel(costs, program.matrix[:, 1:], constants, program.cones, deadline, **settings)
    z /= scale
    proof = prove(program, objective, z, reach)
    # A positive lower bound on the zero objective proves that no point is feasible.
    is_empty = prove(program, Form(), z, reach).bound > 0
    return Outcome(math.inf if is_empty else proof.bound, program, proof, np.concatenate([[1.0], x]), z)


def least_ratio(
    program: ConicProgram, above: Form, below: Form, below_range: Floats, reach: Floats, deadline: Deadline = NEVER
) -> float:
    """Return a proven lower bound on above / below, where the denominator stays within the positive `below_range`.

    The solver scales the point so that `below` is 1 (the Charnes-Cooper transformation). The multiplier g of that
    constraint estimates the answer. The other multipliers then prove that above - g * below >= m, with m about zero.
    """
    rows = as_rows([above, below], len(reach))[0]
    matrix = sparse.vstack([rows[[1]], program.matrix], format="csr")
    constants = np.concatenate([[-1.0], np.zeros(len(program.allowance))])
    used = np.union1d(matrix.indices, rows.indices)
    _, z = _clarabel(
        rows[[0]].toarray()[0, used], matrix[:, used], constants, ((Cone.ZERO, 1), *program.cones), deadline
    )

    def proven(z: Floats) -> float:
        margin = prove(program, above - z[0] * below, z[1:], reach).bound
        ratio = float(z[0] + (margin / below_range).min())
        return ratio - 1e-12 * (1 + abs(z[0]) + abs(ratio)) if math.isfinite(ratio) else -math.inf

    # If the program is infeasible, the multipliers z are a dual ray, which proves an arbitrarily high bound when it is
    # scaled up.
    return max(proven(z), proven(z * (_RAY_SCALE / z[0])) if z[0] > 1e-30 else -math.inf)


def _clarabel(
    costs: Floats, matrix: Any, constants: Floats, cones: Any, deadline: Deadline, **changes: Any
) -> tuple[Floats, Floats]:
    settings = clarabel.DefaultSettings()
    for name, value in (SETTINGS | changes).items():
        setattr(settings, name, value)
    settings.time_limit = deadline.seconds_left
    data = sparse.csc_matrix((len(costs), len(costs))), costs, -sparse.csc_matrix(matrix), constants
    try:
        solution = clarabel.DefaultSolver(*data, [_cone(*cone) for cone in cones], settings).solve()
    except BaseException as error:
        # Clarabel is written in Rust, and a failed factorisation reaches Python as a PanicException.
        if type(error).__name__ != "PanicException":
            raise
        return np.zeros(len(costs)), np.zeros(len(constants))
    return np.array(solution.x), np.array(solution.z)


def _cone(cone: Cone, rows: int) -> Any:
    if cone is Cone.SEMIDEFINITE:
        return clarabel.PSDTriangleConeT(math.isqrt(2 * rows))
    kinds = {
        Cone.ZERO: clarabel.ZeroConeT,
        Cone.NONNEGATIVE: clarabel.NonnegativeConeT,
        Cone.SECOND_ORDER: clarabel.SecondOrderConeT,
    }
    return kinds[cone](rows)
