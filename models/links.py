"""The constraints that couple the controls of different operating states and outages (docs/model.md, eqs. 22, 23)."""

from itertools import pairwise
from typing import Any

import pyomo.core as pyo

from orpd_hybrid.core.states import Condition, States
from orpd_models.network import control_bounds, follower_bounds, setting_scale


def add_links(model: pyo.ConcreteModel, states: States) -> None:
    """Add model.setting, with a variable for each of the problem's controls, and tie the shared controls together.

    Each operating state and each outage has a Pyomo block with its own copy of the controls. In an outage's block,
    constraints equate the shared controls with those before the outage. A state's shared controls are equated with
    those of the previous state, which keeps the constraint matrix banded.
    """
    settings: list[Any] = [None] * states.size
    model.shared = pyo.Constraint(pyo.Any)
    model.epigraph = pyo.Var(pyo.Any, dense=False)
    for condition, block in model.blocks.items():
        block.follows = pyo.ConstraintList()
        leader = model.blocks.get(Condition(condition.state if condition.outage else condition.state - 1))
        controls = block.controls
        scale = setting_scale(block.controls)
        for at, column in enumerate(states.columns_of(condition).tolist()):
            if settings[column] is None:
                settings[column] = block.setting[at]
                settings[column].bounds = control_bounds(states.controls[column], scale[at])
                continue
            block.setting[at].bounds = follower_bounds(controls[at], scale[at])
            row = abs(scale[at]) * (_value(block, at) - _value(leader, at)) == 0
            if condition.outage:
                block.follows.add(row)
            else:
                model.shared[at, condition.state] = row
    model.setting = pyo.Reference(settings)


def narrow_ranges(model: pyo.ConcreteModel, states: States) -> None:
    """Bound the controls of a single state by the settings that their limits on switching operations let them reach."""
    scale = setting_scale(model.controls)
    for limit in states.all_move_limits:
        model.setting[limit.control].bounds = control_bounds(states.controls[limit.control], scale[limit.control])


def add_move_limits(model: pyo.ConcreteModel, states: States) -> None:
    """Limit the total number of switching operations of each tap or shunt over the sequence of operating states.

    model.move[control, state] is at least the number of positions by which the control changes from the previous state.
    The sum of these variables over the states is limited. If the moves count from the present setting, that setting
    comes before the first state.
    """
    model.move = pyo.Var(pyo.Any, dense=False)
    model.moves = pyo.Constraint(pyo.Any)
    model.travel = pyo.Constraint(pyo.Any)
    for limit in states.move_limits:
        at = limit.control
        path = [_value(model.blocks[Condition(state)], limit.control) for state in range(len(states))]
        moving = range(1, len(states))
        if limit.start is not None:
            path.insert(0, limit.start)
            moving = range(len(states))
        for state, (before, now) in zip(moving, pairwise(path), strict=True):
            change = (now - before) / limit.step_size
            if limit.most:
                model.moves[at, state, 1] = change <= model.move[at, state]
                model.moves[at, state, -1] = -change <= model.move[at, state]
            else:
                # This control may not change between states. An equality says so, because two opposite inequalities
                # would leave Ipopt no interior.
                model.travel[at, state] = change == 0
        if limit.most:
            model.travel[at, 0] = sum(model.move[at, state] for state in moving) <= limit.most


def _value(block: Any, at: int) -> Any:
    """Return the expression for control number `at` in the Pyomo block of a state or outage.

    The expression is in the control's own unit, such as Mvar, and not in per unit.
    """
    return (block.setting[at] - float(block.controls.offset[at])) / float(block.scale[at])
