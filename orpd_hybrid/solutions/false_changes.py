"""Keeps a control that is printed at the network's own setting, rounded, from counting against `max_changes`."""

from dataclasses import replace

import numpy as np

from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.errors import abridge
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.problem import Problem
from orpd_hybrid.solutions.values import Solution

_COARSEST_ROUNDING_PU = 0.0051  # This is a little more than what printing a voltage with two decimals can hide.


def without_false_changes(problem: Problem, solution: Solution) -> Solution:
    """Under `max_changes`, read a value that is the network's own setting, rounded to its digits, as that setting.

    A list that leaves controls out is one of changes, so its allowed settings are taken at their word. So is any value
    that is printed too coarsely to tell: 1.1 is a change from 1.078.
    """
    states = problem.states
    if states.max_changes is None:
        return solution
    controls = problem.controls
    x = solution.values
    is_counted = np.isin(states.control_of, states.counted)
    is_near = is_counted & ~controls.unchanged(x) & (abs(x - controls.initial) <= solution.half_digit + 1e-12)
    is_near &= solution.half_digit * abs(controls.gain) <= _COARSEST_ROUNDING_PU
    if not solution.half_digit[is_counted].all():
        allowed = np.clip(snap(controls, x) if problem.discrete else x, controls.lower, controls.upper)
        is_near &= abs(allowed - x) > CONTROL_TOLERANCE
    if not is_near.any():
        return solution
    pairs = (f"{controls.names[at]} = {x[at]:g} as {controls.initial[at]:.7g}" for at in np.flatnonzero(is_near))
    notice = (
        f"Read as unchanged, since the network's own settings round to them: {abridge(pairs)}. "
        "If they are changes, write out their trailing zeros."
    )
    return replace(solution, values=np.where(is_near, controls.initial, x), notices=(*solution.notices, notice))
