"""The limits that bind at Ipopt's optimum, and what easing each would save, from its Lagrange multipliers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.limit_kinds import LIMIT_KINDS
from orpd_hybrid.core.limit_kinds.base import LIMIT_DECIMALS
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.methods.ipopt import IpoptModel, Optimum
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Bools, Floats, Ints
from orpd_models.limits import UPPER
from orpd_models.network import setting_scale
from orpd_models.objectives import is_squared

# A limit within this distance counts as active, since an interior-point method stops a little short of its bounds.
_ACTIVE_WITHIN_PU = 1e-5
# A limit on a device's switching operations is counted in its steps, which are far smaller than one per unit.
_ACTIVE_WITHIN_STEPS = 1e-2
# A limit is not listed as binding if easing it saves less than this fraction of the objective, which is only noise.
_MIN_RELATIVE_SAVING = 1e-6
# This regularises the test for linearly dependent constraint gradients. They count as dependent where a singular value
# of their matrix is below about the square root of this number.
_REGULARISATION = 1e-14
# A limit is reported as `shared` (its multiplier is not unique) if its weight is above this in a combination of the
# active constraints' gradients that sums to zero.
_MIN_DEPENDENT_WEIGHT = 1e-3


class _Easing(NamedTuple):
    """A limit, and how far each of Ipopt's bounds moves when the limit is eased by the amount `limit.per`."""

    limit: BindingLimit
    # This maps the index of a variable or a constraint (`IpoptModel.position_of`) to the change in its bound. The
    # change is negative for a lower bound.
    moves: dict[int, float]


def binding_limits(problem: Problem, model: IpoptModel, optimum: Optimum, value: float) -> tuple[BindingLimit, ...]:
    """Return the limits that bind in any state or outage of the model, largest saving first.

    `optimum` must have converged, with any discrete controls fixed at allowed settings. `value` is the objective there.
    """
    program = model.program
    solution = optimum.solution
    states = model.problem.states
    jacobian = program.jacobian(solution.x)
    # `reached`, `lower` and `upper` have an entry for each of Ipopt's variables, and then one for each constraint.
    reached = np.concatenate([solution.x, program.values(solution.x)[1:]])
    lower = np.append(program.lower, program.row_lower)
    upper = np.append(program.upper, program.row_upper)
    # Stationarity gives the multipliers of the variables' bounds, even for a range so narrow that Ipopt drops it.
    multipliers = np.append(-(jacobian.T @ np.append(1.0, solution.multipliers)), solution.multipliers)
    within = np.full(len(reached), _ACTIVE_WITHIN_PU)
    for row in model.pyomo.travel.values() if states.move_limits else ():
        within[model.position_of(row)] = _ACTIVE_WITHIN_STEPS
    active = abs(np.where(multipliers > 0, upper, lower) - reached) < within
    multipliers[~active] = 0.0

    held = np.union1d(_held_controls(states, problem.discrete), states.kept_columns(optimum.controls))
    multipliers[model.control_columns[held]] = 0.0
    active[model.control_columns[held]] = True
    cancelling = _cancelling_combination(sparse.vstack([sparse.eye_array(len(solution.x)), jacobian[1:]]), active)
    # Where the model minimises the objective's square, the multipliers are slopes of that square.
    scale = 0.5 / max(value, 1e-9) if is_squared(states, problem.objective_function) else 1.0

    easings = [*_control_ranges(model, multipliers), *_move_limits(model, multipliers, held)]
    for condition in model.pyomo.blocks:
        easings += _operating_limits(model, condition, optimum, multipliers)
    found = []
    for limit, moves in easings:
        positions = list(moves)
        sizes = np.array(list(moves.values()))
        saving = scale * float(multipliers[positions] @ sizes)
        if saving > _MIN_RELATIVE_SAVING * max(abs(value), 1e-3) and not _is_end_of_a_plants_range(problem, limit):
            shared = abs(cancelling[positions] @ sizes) > _MIN_DEPENDENT_WEIGHT * abs(sizes).max()
            if not (shared and _may_be_at_valve_point(problem, limit)):
                found.append(replace(limit, saving=saving, shared=bool(shared)))
    return tuple(sorted(found, key=lambda each: -each.saving))


def _may_be_at_valve_point(problem: Problem, limit: BindingLimit) -> bool:
    """Return whether this limit is on a generator's active output, and the cost has valve points.

    A unit's lowest output is also a kink of its cost. The multiplier is then not unique, and easing saves nothing.
    """
    system = problem.states.base
    is_on_an_output = limit.kind == "control_range" and system.controls[limit.position].kind is Kind.OUTPUT
    return is_on_an_output and problem.objective_function.has_valve_points(system.grid)


def _is_end_of_a_plants_range(problem: Problem, limit: BindingLimit) -> bool:
    """Return whether this limit is a wind or solar plant's rating, or its output of 0, and the objective has its cost.

    The multiplier does not give the saving there: a higher Pmax is a larger plant with another cost curve, and no plant
    can be scheduled below 0.
    """
    units = problem.states.base.grid.units
    if not (units.plants and problem.objective_function.needs_costs) or (limit.side == "lower" and limit.limit > 0):
        return False
    plants = list(units.plants)
    if limit.kind == "control_range":
        controls = units.control[plants]
        return limit.position in problem.states.base.controls.leader[controls[controls >= 0]]
    slacks = units.slack[plants]
    slack_nodes = np.flatnonzero(problem.states.base.grid.is_slack)
    return limit.kind == "generator_p" and limit.position in slack_nodes[slacks[slacks >= 0]]


def _held_controls(states: States, discrete: bool) -> Ints:
    """Return the indices of the controls that were fixed in Ipopt's solve, so that their ranges cannot be binding."""
    is_held = np.zeros(states.size, bool)
    if discrete:
        is_held[states.controls.stepped] = True
    if states.held is not None:
        is_held[states.columns[np.isfinite(states.held)]] = True
    return np.flatnonzero(is_held)


def _cancelling_combination(gradients: sparse.sparray, active: Bools) -> Floats:
    """Return a weight for each constraint, such that the weighted gradients of the active constraints sum to zero.

    The weights are the projection of a random vector on that null space. A constraint whose weight is not zero has no
    unique multiplier, as with the voltage limits of two buses that always have the same voltage.
    """
    rows = sparse.csr_array(gradients)[np.flatnonzero(active)]
    count, variables = rows.shape
    system = sparse.block_array(
        [[sparse.eye_array(count), rows], [rows.T, -_REGULARISATION * sparse.eye_array(variables)]], format="csc"
    )
    weights = np.zeros(len(active))
    random = np.random.default_rng(0).standard_normal(count)
    try:
        weights[active] = splu(system).solve(np.append(random, np.zeros(variables)))[:count]
    except RuntimeError:  # The linear system is exactly singular, so no Lagrange multiplier is known to be unique.
        weights[active] = random
    return weights


def _limit(kind: str, element: str, sign: float, limit: float, unit: str, position: int) -> BindingLimit:
    """Return a BindingLimit whose saving is still to be filled in. A positive `sign` means an upper limit."""
    per = 0.01 if unit in ("p.u.", "ratio") else 1.0
    side = "upper" if sign > 0 else "lower"
    return BindingLimit(kind, element, side, round(float(limit), LIMIT_DECIMALS), unit, per, 0.0, False, position)


def _located(limit: BindingLimit, states: States, condition: Condition) -> BindingLimit:
    """Return the limit labelled with the state and outage in which it binds, if the study has states or outages."""
    if not states.stated:
        return limit
    outage = str(condition.outage.key) if condition.outage else None
    return replace(limit, state=states.items[condition.state].name, outage=outage)


def _control_ranges(model: IpoptModel, multipliers: Floats) -> Iterator[_Easing]:
    """Yield each bound of a control that has a nonzero multiplier. A control common to all states is yielded once."""
    states = model.problem.states
    pu_per_unit = setting_scale(states.controls)
    signs = np.sign(multipliers[model.control_columns])
    for condition in model.pyomo.blocks:
        entries = states.columns_of(condition)
        for index in np.flatnonzero(signs[entries]).tolist():
            entry = entries[index]
            control = states.controls[entry]
            # `outwards` is positive if the control's upper bound binds. The sign of the scale matters, because a tap's
            # ratio may fall as its position rises.
            outwards = signs[entry] * pu_per_unit[entry]
            end = control.upper if outwards > 0 else control.lower
            limit = _limit("control_range", states.base.controls.names[index], outwards, end, control.unit, index)
            spans_states = len(states) > 1 and index in states.shared and condition.outage is None
            move = signs[entry] * limit.per * abs(pu_per_unit[entry])
            yield _Easing(
                limit if spans_states else _located(limit, states, condition), {model.control_columns[entry]: move}
            )
        signs[entries] = 0  # Later states and outages that share these controls must not list their bounds again.


def _move_limits(model: IpoptModel, multipliers: Floats, held: Ints) -> Iterator[_Easing]:
    """Yield each limit on a tap's or a shunt's switching operations over the states, if its multiplier is not zero."""
    for each in model.problem.states.move_limits:
        if each.most and not np.isin(each.columns, held).all():
            position = model.position_of(model.pyomo.travel[each.control, 0])
            if multipliers[position]:
                limit = _limit("control_moves", each.name, UPPER, each.most, "steps", each.control)
                yield _Easing(limit, {position: limit.per})


def _operating_limits(model: IpoptModel, condition: Condition, optimum: Optimum, multipliers: Floats) -> list[_Easing]:
    """Return the operating limits, of every kind, that have a multiplier in one state or outage."""
    states = model.problem.states
    active = [
        (key, each, position)
        for key, modelled in model.pyomo.blocks[condition].limits.items()
        for each in modelled
        if each.side * multipliers[position := model.position_of(each.holder)] > 0
    ]
    if not active:
        return []
    system = states.system(condition)
    # Each limit maps to the changes in Ipopt's bounds that ease it. One limit may be several constraints, such as a
    # rating at both ends of a branch.
    moves: dict[BindingLimit, dict[int, float]] = {}
    for (name, element), modelled, position in active:
        kind = LIMIT_KINDS[name]
        shown = kind.shown_limit(system.grid, system.limits, element, modelled.limit_pu, modelled.column)
        listed = kind.listed_as(system.grid, element)
        limit = _limit(name, kind.label(system.grid, element), modelled.side, shown.limit, shown.unit, listed)
        limit = replace(limit, per=shown.per or limit.per)
        slope = model.value_at(optimum, modelled.slope)
        moves.setdefault(limit, {})[position] = modelled.side * slope * shown.pu_per_unit * limit.per
    return [_Easing(_located(limit, states, condition), own) for limit, own in moves.items()]
