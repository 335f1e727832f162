"""The model's operating limits, which are either hard or soft.

A hard limit must be satisfied. A soft limit may be exceeded, by an amount that is a variable in model.excess. Both
model.excess and model.limits are keyed by the name of the kind of limit and by the index of the bus or branch.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds import enforced_kinds
from orpd_hybrid.core.limit_kinds.branches import FIRST_CURRENT_COLUMN, BranchLoading
from orpd_hybrid.core.limit_kinds.buses import GeneratorP, GeneratorQ, LoadVoltage
from orpd_hybrid.core.limit_kinds.constraints import FormulaConstraint
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.util.arrays import Floats
from orpd_models.network import MIN_VM_PU, indices

LOWER = -1
UPPER = 1

# These kinds of limit do not get the generic constraint lower <= value <= upper. `add_bus_limits` and `add_ratings` use
# variable bounds or a squared form, which Ipopt solves faster, and `add_constraints` needs auxiliary variables.
_KINDS_WITH_OWN_FORM = (LoadVoltage.name, GeneratorQ.name, GeneratorP.name, BranchLoading.name, FormulaConstraint.name)
# A constraint that is stated by a formula is eased by this much, in its own unit, which is a fifth of its tolerance.
# Ipopt then has an interior even where fixed tap and shunt settings meet the constraint exactly.
_ALLOWANCE = 2e-7


class ModelledLimit(NamedTuple):
    """The variable bound or constraint that represents one lower or upper operating limit in the Pyomo model.

    The report of binding limits and the diagnosis of infeasibility use it to find the limit's Lagrange multiplier.
    """

    holder: Any  # the Pyomo variable that has the operating limit as a bound, or the constraint that states the limit
    side: int  # LOWER (-1) for a lower limit, or UPPER (1) for an upper limit
    limit_pu: float
    # The derivative of the Pyomo variable's or constraint's bound with respect to the operating limit in p.u. It is a
    # number or a Pyomo expression.
    slope: Any = 1.0
    # Where a bus or branch has several limits of one kind, such as a rating at each end, this index says which. It is a
    # column of the arrays that `LimitKind.bounds` returns.
    column: int = 0


def declare_limits(model: pyo.Block) -> None:
    """Add the empty model.limits, which records how each limit is modelled, and model.excess, for limit violations."""
    model.limits = {}
    model.excess = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0)


def add_bus_limits(model: pyo.Block, limits: Limits, soft: bool) -> None:
    """Add the limits on bus voltages, generator Q and slack P (docs/model.md, eqs. 5 and 6).

    With `soft`, the limits may be exceeded. Otherwise each limit is a bound of its variable where possible.
    """
    model.bus_limit = pyo.Constraint(pyo.Any)
    vm_min = np.where(limits.vm_min > MIN_VM_PU, limits.vm_min, -np.inf)
    _limit_variables(model, LoadVoltage.name, model.vm, vm_min, limits.vm_max, soft)
    _limit_variables(model, GeneratorQ.name, model.q_source, limits.q_min, limits.q_max, soft)
    _limit_variables(model, GeneratorP.name, model.p_slack, limits.p_min, limits.p_max, soft)


def _limit_variables(model: pyo.Block, kind: str, variables: Any, lower: Floats, upper: Floats, soft: bool) -> None:
    for node in indices(np.isfinite(lower) | np.isfinite(upper)):
        variable = variables[node]
        lowest = float(lower[node])
        highest = float(upper[node])
        if variable.fixed:
            # No control can change a fixed variable, so its limits are left to the final verification with pandapower.
            continue
        if soft:
            _add_rows(model, model.bus_limit, (kind, node), variable, lowest, highest, soft)
        elif variables is model.vm and variable.has_ub():
            # This voltage is a generator's set point, so its bounds already hold the control's range. A tighter limit,
            # such as one that applies after an outage, is added as a constraint.
            lowest = lowest if lowest > variable.lb else -np.inf
            highest = highest if highest < variable.ub else np.inf
            _add_rows(model, model.bus_limit, (kind, node), variable, lowest, highest, soft)
        else:
            bound_variable(model, (kind, node), variable, lowest, highest)


def bound_variable(model: pyo.Block, key: tuple[str, int], variable: Any, lower: float, upper: float) -> None:
    """Set `lower` and `upper`, where finite, as the variable's bounds, and record them in model.limits under `key`.

    `key` is the name of the kind of limit and the index of the bus or branch.
    """
    if lower > -np.inf:
        variable.setlb(lower)
        _record(model, key, ModelledLimit(variable, LOWER, lower))
    if upper < np.inf:
        variable.setub(upper)
        _record(model, key, ModelledLimit(variable, UPPER, upper))


def add_ratings(model: pyo.Block, grid: Grid, limits: Limits, soft: bool) -> None:
    """Add the branches' limits on apparent power and current (docs/model.md, eq. 7)."""
    model.rating = pyo.Constraint(pyo.Any)
    nodes = grid.branches.from_node, grid.branches.to_node
    for quantity, ratings in (("power", limits.power_max), ("current", limits.current_max)):
        for branch, end in np.argwhere(np.isfinite(ratings)).tolist():
            key = BranchLoading.name, branch
            rating = float(ratings[branch, end])
            vm = model.vm[int(nodes[end][branch])] if quantity == "current" else 1.0
            allowed = (rating + model.excess[key] if soft else rating) * vm
            squared_excess = model.p_flow[branch, end] ** 2 + model.q_flow[branch, end] ** 2 - allowed**2
            # The constraint on the squared flow is divided by the rating, so that Ipopt's tolerance applies to the flow
            # and not to its square.
            model.rating[quantity, branch, end] = squared_excess / max(rating, 1e-6) <= 0
            column = FIRST_CURRENT_COLUMN + end if quantity == "current" else end
            _record(model, key, ModelledLimit(model.rating[quantity, branch, end], UPPER, rating, 2 * vm**2, column))


def add_other_limits(model: pyo.Block, grid: Grid, limits: Limits, soft: bool) -> None:
    """Add constraints for the enforced limits other than bus voltages, generator P and Q, and branch ratings.

    An example is the limit on a branch's angle difference (docs/model.md, eq. 7). The `LimitKind` class of each limit
    supplies the formula of the limited quantity.
    """
    model.other_limit = pyo.Constraint(pyo.Any)
    for kind in enforced_kinds(grid, limits):
        if kind.name in _KINDS_WITH_OWN_FORM:
            continue
        values = kind.values(model.quantities, grid)
        lower, upper = kind.bounds(grid, limits)
        for element in indices(np.isfinite(lower) | np.isfinite(upper)):
            value = values[element]
            if pyo.is_fixed(value):
                # No control can change a fixed value, so its limits are left to the final verification with pandapower.
                continue
            key = kind.name, element
            _add_rows(model, model.other_limit, key, value, float(lower[element]), float(upper[element]), soft)


def add_constraints(model: pyo.Block, grid: Grid, limits: Limits, soft: bool) -> None:
    """Add the constraints that are stated by formulas (docs/model.md, eq. 24), each entry scaled to per unit."""
    model.constraint = pyo.Constraint(pyo.Any)
    formulas = grid.formulas
    lower, upper = FormulaConstraint().bounds(grid, limits)
    translations = {}
    for element in indices(np.isfinite(lower) | np.isfinite(upper)):
        constraint, at = formulas.entries[element]
        if constraint not in translations:
            translations[constraint] = model.quantities.translation(constraint.formula)
        translation = translations[constraint]
        key = FormulaConstraint.name, element
        side = UPPER if np.isfinite(upper[element]) else LOWER
        limit_pu = float(upper[element] if side == UPPER else lower[element])
        scale = float(formulas.scale[element])
        # The limit is eased by `_ALLOWANCE`, and tightened by the amount by which the formula's value in pandapower's
        # power flow may differ from its value in the model.
        allowance_pu = (_ALLOWANCE - float(constraint.formula.noise[at])) / scale
        slope = 1.0
        if side == UPPER and limit_pu == 0 and translation.has_floor_at_zero(at):
            excesses = translation.zero_conditions(at)
            allowance_pu = min(allowance_pu, 0.0)
            # The rows from `zero_conditions` are scaled differently from the user's constraint, so their multipliers do
            # not give its shadow price.
            slope = 0.0
        else:
            excesses = [side * (translation.entry(at, side).value / scale - limit_pu)]
        # No control can change a fixed value, so its limit is left to the final verification with pandapower.
        for row, excess in enumerate(each for each in excesses if not pyo.is_fixed(each)):
            eased = side * (excess - model.excess[key] if soft else excess)
            bounds = (None, allowance_pu) if side == UPPER else (-allowance_pu, None)
            model.constraint[element, row] = bounds[0], eased, bounds[1]
            _record(model, key, ModelledLimit(model.constraint[element, row], side, limit_pu, slope))
        if key in model.excess:
            model.auxiliaries.append((model.excess[key], [0.0, *excesses]))


def _add_rows(
    model: pyo.Block, rows: pyo.Constraint, key: tuple[str, int], value: Any, lower: float, upper: float, soft: bool
) -> None:
    """Add the constraints lower <= value and value <= upper to `rows`, leaving out an infinite limit.

    `key` is the name of the kind of limit and the index of the bus or branch. With `soft`, the limits may be exceeded.
    """
    excess = model.excess[key] if soft else 0
    if lower > -np.inf:
        rows[*key, LOWER] = value + excess >= lower
        _record(model, key, ModelledLimit(rows[*key, LOWER], LOWER, lower))
    if upper < np.inf:
        rows[*key, UPPER] = value - excess <= upper
        _record(model, key, ModelledLimit(rows[*key, UPPER], UPPER, upper))


def _record(model: pyo.Block, key: tuple[str, int], limit: ModelledLimit) -> None:
    model.limits.setdefault(key, []).append(limit)
