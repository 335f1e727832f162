"""The first and second derivatives of the AC model at an Ipopt solution, as a whole or for each operating state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.states import Condition
from orpd_hybrid.methods.ipopt import IpoptModel, Optimum
from orpd_hybrid.nlp.program import IpoptOutcome
from orpd_hybrid.util.arrays import Floats, Ints


class SingularPoint(Exception):
    """The power flow Jacobian is singular at an Ipopt solution, so no sensitivities can be computed there."""


class Expansion(NamedTuple):
    """The second-order Taylor expansion of a model at one point."""

    controls: Controls
    centre: Floats  # These are the controls' values at the point around which the model is expanded.
    objective: float
    control_columns: Ints
    epigraph_columns: Ints
    parameter_columns: Ints  # These variables are fixed in every solve, and no equation determines them.
    gradient: Floats
    hessian: sparse.csr_array  # This is the Lagrangian's Hessian.
    jacobian: sparse.csr_array
    # `level` (the value at the expansion point), `lower`, `upper` and `price` each have an entry for every variable,
    # followed by an entry for every constraint.
    level: Floats
    lower: Floats
    upper: Floats
    # These are the Lagrange multipliers of the variables and constraints, positive where an upper bound binds.
    price: Floats


def expand(model: IpoptModel, centre: Optimum) -> Expansion:
    """Return the expansion of the whole model at this optimum."""
    program = model.program
    solution = centre.solution
    jacobian = program.jacobian(solution.x)
    # The curvature of the kink at which a generator switches from PV to PQ says nothing about a step of any size.
    multipliers = solution.multipliers.copy()
    for each in model.switching.values():
        multipliers[each.rows] = 0
    return Expansion(
        model.problem.controls,
        centre.controls,
        solution.objective,
        model.control_columns,
        model.epigraph_columns,
        model.parameter_columns,
        jacobian[:1].toarray()[0],
        program.hessian(solution.x, multipliers),
        jacobian[1:],
        np.append(solution.x, program.values(solution.x)[1:]),
        np.append(program.lower, program.row_lower),
        np.append(program.upper, program.row_upper),
        np.append(solution.upper_multipliers - solution.lower_multipliers, solution.multipliers),
    )


def expand_at_power_flow(model: IpoptModel, x: Floats) -> Expansion:
    """Return the expansion of the whole model at the control values x, which need not be optimal or feasible.

    The equations get the multipliers that make the objective stationary in the dependent variables. The limits get
    none.
    """
    program = model.program
    variables = model.variables_at(x)
    jacobian = program.jacobian(variables)
    independent = np.concatenate([model.control_columns, model.epigraph_columns, model.parameter_columns])
    dependent = np.setdiff1d(np.arange(len(variables)), independent)
    equations = np.flatnonzero(program.row_lower == program.row_upper)
    multipliers = np.zeros(len(program.row_lower))
    try:
        factors = splu(jacobian[1 + equations][:, dependent].tocsc())
    except RuntimeError as error:
        raise SingularPoint from error
    multipliers[equations] = -factors.solve(jacobian[:1].toarray()[0, dependent], trans="T")
    none = np.zeros(len(variables))
    objective = float(program.values(variables)[0])
    return expand(model, Optimum(x, IpoptOutcome(False, "", 0, objective, variables, multipliers, none, none)))


def expand_by_state(model: IpoptModel, centre: Optimum, unpriced: Ints) -> Iterator[Expansion]:
    """Yield a second-order Taylor expansion at `centre` for each operating state together with its outages.

    Each expansion lists the state's own controls first, in the order of `states.base.controls`, and then its
    post-outage controls. The constraints that couple the states enter the gradients through their Lagrange multipliers,
    except in the entries of the `unpriced` controls.
    """
    whole = expand(model, centre)
    program = model.program
    pyomo = model.pyomo
    states = model.problem.states

    def priced(*constraints: pyo.Constraint) -> Floats:
        rows = program.rows(row for each in constraints for row in each.values())
        return whole.jacobian[rows].T @ centre.solution.multipliers[rows]

    by_links = priced(pyomo.shared, pyomo.moves, pyomo.travel)
    gradient = whole.gradient + (priced(pyomo.aim) if hasattr(pyomo, "aim") else 0)
    for state, item in enumerate(states.items):
        conditions = [Condition(state, outage) for outage in (None, *item.outages)]
        blocks = [pyomo.blocks[condition] for condition in conditions]
        corrective = list(states.corrective)
        variables = (each for block in blocks for each in block.component_data_objects(pyo.Var) if not each.fixed)
        columns = np.unique(program.columns(variables))
        rows = program.rows(row for block in blocks for row in block.component_data_objects(pyo.Constraint))
        entries = np.concatenate(
            [states.columns[state], *(states.columns_of(condition)[corrective] for condition in conditions[1:])]
        )
        settings = np.append(
            program.columns(blocks[0].setting.values()), model.control_columns[entries[len(states.columns[state]) :]]
        )
        by_links[settings[unpriced]] = 0
        both = np.append(columns, len(gradient) + rows)
        yield Expansion(
            Controls([whole.controls[entry] for entry in entries]),
            whole.centre[entries],
            whole.objective / len(states),
            np.searchsorted(columns, settings),
            np.searchsorted(columns, program.columns(each for block in blocks for each in block.epigraph.values())),
            np.flatnonzero(np.isin(columns, model.parameter_columns)),
            gradient[columns] + by_links[columns],
            _submatrix(whole.hessian, columns, columns),
            _submatrix(whole.jacobian, rows, columns),
            *(each[both] for each in (whole.level, whole.lower, whole.upper, whole.price)),
        )


def _submatrix(matrix: sparse.csr_array, rows: Ints, columns: Ints) -> sparse.csr_array:
    """Return the submatrix with these `rows` and `columns`. The column indices must be sorted.

    SciPy's own indexing would take time in proportion to the whole matrix's width.
    """
    part = matrix[rows].tocoo()
    position = np.searchsorted(columns, part.col).clip(max=len(columns) - 1)
    kept = columns[position] == part.col
    return sparse.csr_array((part.data[kept], (part.row[kept], position[kept])), (len(rows), len(columns)))
