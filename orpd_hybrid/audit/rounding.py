"""Searches the points that round to a solution's printed values, to see if rounding explains a violation or a claim.

These points form a small box, in which the power flow is nearly linear.
Linear programs propose points in the box, and such a point counts only once pandapower's power flow confirms it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np
from scipy import sparse

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.voltage_deviation import VoltageDeviation
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.problem import Problem, confirm, score_unrounded, with_states
from orpd_hybrid.solutions.values import Solution
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.differences import Measure, forward_differences
from orpd_hybrid.verify.verdict import Verdict

# A control is varied by only this share of half its last printed digit, because a value exactly half a digit away could
# round either way.
_INSIDE = 0.999
_DIFFERENCE_PU = 1e-5  # The finite-difference step trades truncation error against the power flow's noise.
# Finite differences solve this many perturbed points per power-flow call. A larger batch trades memory for fewer calls.
_BATCH = 128
# The limits below cap the time and memory of searching the points that round to a printed solution on large grids.
# With lower values, a search may miss a point that exists.
_MAX_SLOPES = 4_000_000  # The most entries in one dense Jacobian.
# Operating states that a control couples are searched together, unless they have more controls than this in total.
_MAX_LINKED_CONTROLS = 1000
_ROUNDS = 8  # The most times that one search among the points that round to a solution linearises the power flow.
_BISECTIONS = 30
_MAX_GRADIENTS = 200  # The most gradients in one L-BFGS-B descent.
_MAX_DESCENT_FLOWS = 20_000  # The most power flows for the gradients of one L-BFGS-B descent.


@dataclass(frozen=True, eq=False)
class Box:
    """The box of control vectors that round to a solution's printed values.

    Each control's interval is narrowed to its range and its discrete steps, unless that would leave it empty.
    """

    allowance: Floats
    low: Floats
    high: Floats
    centre: Floats
    # Whether every control has a setting that rounds to its printed value, is in range, and is on a step if discrete.
    admissible: bool


def rounding_box(problem: Problem, solution: Solution) -> Box:
    """Return the box of control vectors that round to the solution's printed values.

    A tap or shunt value that equals one of its discrete steps is taken as exact. So is the place of a site, and a
    control that keeps the network's own setting where that matters: an unused site, or any under `max_changes`.
    """
    controls = problem.controls
    x = solution.values
    allowance = np.where(solution.half_digit > CONTROL_TOLERANCE / 100, solution.half_digit, 0.0)
    is_counted = np.isin(problem.states.control_of, problem.states.counted)
    allowance[controls.places] = 0
    allowance[(controls.may_stay | is_counted) & controls.unchanged(x)] = 0
    stepped = controls.stepped if problem.discrete else controls.stepped[:0]
    nearest = snap(controls, x) if problem.discrete else x
    allowance[stepped[abs(nearest - x)[stepped] <= CONTROL_TOLERANCE]] = 0
    low = np.maximum(x - _INSIDE * allowance, controls.lower)
    high = np.minimum(x + _INSIDE * allowance, controls.upper)
    for index in stepped:
        # A tap or shunt step exactly half a digit from the printed value is included: 1.03125 may be printed as 1.0312
        # or as 1.0313.
        reach = allowance[index] + CONTROL_TOLERANCE
        steps = controls.steps(index).within(x[index] - reach, x[index] + reach)
        low[index], high[index] = (steps[0], steps[-1]) if len(steps) else (np.inf, -np.inf)
    is_exempt = controls.exempt(x)
    low[is_exempt] = high[is_exempt] = x[is_exempt]
    empty = low > high + CONTROL_TOLERANCE
    low = np.where(empty, x - _INSIDE * allowance, np.minimum(low, high))
    high = np.where(empty, x + _INSIDE * allowance, high)
    return Box(allowance, low, high, np.clip(x, low, high), not empty.any())


def coarse_kinds(problem: Problem, box: Box) -> list[Kind]:
    """Return the kinds of control that were printed with so few digits that rounding could hide a violation."""
    controls = problem.controls
    allowance_pu = box.allowance * abs(controls.gain)
    return [kind for kind in Kind if (allowance_pu[controls.of_kind(kind)] > kind.coarse_rounding_pu).any()]


def feasible_point(problem: Problem, box: Box) -> tuple[Floats, Verdict] | None:
    """Search the points that round to the printed controls (`box`) for one that pandapower finds feasible.

    Return that point with pandapower's check of it, or None if none is found.
    """
    if not box.admissible or not box.allowance.any():
        return None
    if parts := _by_state(problem, box):
        found = list(takewhile(lambda each: each is not None, (_evaluator_feasible_point(*part) for part in parts)))
        x = problem.states.joined(found) if len(found) == len(parts) else None  # type: ignore[arg-type]
    else:
        x = _evaluator_feasible_point(problem, box)
    if x is None:
        return None
    verdict = confirm(problem, x)
    return (x, verdict) if verdict.feasible else None


def _by_state(problem: Problem, box: Box) -> list[tuple[Problem, Box]]:
    """Split a search over `box` into a smaller problem and box for each operating state.

    Controls that couple the states (by a shared value or a switching limit) are fixed at the box's centre.
    Return an empty list if the states should be searched together: if there is only one, or if they are coupled and
    have few enough controls.
    """
    states = problem.states
    if len(states) == 1 or (len(states.linked) and states.size <= _MAX_LINKED_CONTROLS):
        return []
    is_linked = np.isin(np.arange(states.size), states.columns[:, states.linked])
    ends = (np.where(is_linked, box.centre, end) for end in (box.low, box.high))
    boxes = zip(*map(states.split, (box.allowance, *ends, box.centre)), strict=True)
    return [(with_states(problem, states.only([at])), Box(*each, box.admissible)) for at, each in enumerate(boxes)]  # type: ignore[call-arg]


def _is_feasible(problem: Problem, x: Floats) -> bool:
    """Return whether this package's fast power flow finds no violated limit at the control vector x."""
    return bool(score_unrounded(problem, x[None])[1][0] == 0)


def _evaluator_feasible_point(problem: Problem, box: Box) -> Floats | None:
    """Search `box` for a control vector at which this package's fast power flow finds no violated limit.

    In a discrete problem, the vector's taps and shunts lie on their steps. Return None if none is found.
    """
    controls = problem.controls
    low = box.low.copy()
    high = box.high.copy()
    x = _inside_limits(problem, box.centre, low, high)
    if x is not None and problem.discrete and (high > low)[controls.stepped].any():
        x = snap(controls, x)
        low[controls.stepped] = high[controls.stepped] = x[controls.stepped]
        x = _inside_limits(problem, x, low, high)
    return x


def _limit_excess(problem: Problem, x: Floats, limits_wanted: Ints | slice = slice(None)) -> Floats:
    """Return by how many p.u. each control vector in x exceeds each enforced limit, negative where the limit holds.

    Each limit is first widened by 90% of its tolerance.
    There is one row for each vector, with NaN if a power flow diverged.
    """
    parts = []
    for condition in problem.states.conditions:
        rows, which = np.unique(x[:, problem.states.columns_of(condition)], axis=0, return_inverse=True)
        parts.append(problem.evaluators.margins(rows, condition, tolerance_share=0.9)[which.ravel()])
    return np.hstack(parts)[:, limits_wanted]


def _inside_limits(problem: Problem, x: Floats, low: Floats, high: Floats) -> Floats | None:
    """Search for a feasible control vector between `low` and `high`, starting from x. Return None if none is found.

    Each round maximises the smallest margin to the linearised limits, in a shrinking trust region.
    """
    for done in range(_ROUNDS):
        if _is_feasible(problem, x):
            return x
        excess = _limit_excess(problem, x[None])[0]
        rows = np.argsort(-excess)[: _MAX_SLOPES // len(x)]
        slopes = _slopes(problem, partial(_limit_excess, problem, limits_wanted=rows), x, high - low)
        if slopes is None:
            return None
        excess = excess[rows]
        reach = abs(slopes).sum(axis=1)
        near = excess + reach > 0
        if not near.any() or (excess > reach).any():
            return None
        scaled = slopes[near] / reach[near, None]
        x = _minimax(scaled, excess[near] / reach[near], x, low, high, radius=0.5**done)
    return x if _is_feasible(problem, x) else None


def furthest_point(problem: Problem, box: Box, objective: Objective, target: float) -> Floats:
    """Search the box for the point whose objective value goes furthest towards `target`, or past it."""

    def values(x: Floats) -> Floats:
        scores = score_unrounded(intact, x[:, : intact.states.size], objective)[0]
        return np.where(np.isfinite(scores), scores, np.nan)[:, None]

    intact = with_states(problem, problem.states.with_outages(())) if problem.states.outage_conditions else problem
    if parts := _by_state(problem, box):
        end = np.copysign(np.inf, target - values(box.centre[None])[0, 0])
        return problem.states.joined([furthest_point(*part, objective, end) for part in parts])
    if target < values(box.centre[None])[0, 0]:
        return _descend(problem, values, _lowest(problem, values, box, objective, target), box, target)
    corner = _highest(problem, values, box, target)
    # A user's objective may be concave, with its maximum inside the box of controls that round to the printed ones, and
    # not at a corner.
    return _descend(problem, lambda x: -values(x), corner, box, -target) if objective.is_own else corner


def crossing_point(problem: Problem, objective: Objective, start: Floats, end: Floats, target: float) -> Floats:
    """Bisect the line from `start` to `end` for the control vector at which the objective passes `target`."""

    def is_above(x: Floats) -> bool:
        return bool(score_unrounded(problem, x[None], objective)[0][0] > target)

    starts_above = is_above(start)
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        if is_above(middle) == starts_above:
            start = middle
        else:
            end = middle
    return end


def _descend(problem: Problem, values: Measure, x: Floats, box: Box, target: float) -> Floats:
    """Lower the objective from the control vector x with L-BFGS-B, within `box`, and return the point reached.

    This follows the linear programs, which stop short in a wide box because the objective is curved there.
    """
    from scipy.optimize import minimize

    width = box.high - box.low
    start = values(x[None])[0, 0]
    if not start > target or (first := _slopes(problem, values, x, width)) is None:
        return x
    scale = abs(first).max() or 1.0

    def scaled(share: Floats) -> tuple[float, Floats]:
        point = box.low + share * width
        if (slope := _slopes(problem, values, point, width)) is None:
            # The power flow diverged. Report a value above the starting point's 0, so that L-BFGS-B backtracks.
            return 1.0, np.zeros(len(x))
        return (values(point[None])[0, 0] - start) / scale, slope[0] / scale

    options = {"maxfun": min(_MAX_GRADIENTS, _MAX_DESCENT_FLOWS // len(x)), "ftol": 1e-12, "gtol": 1e-7}
    bounds = [(0, 1)] * len(x)
    found = minimize(
        scaled, _in_widths(x - box.low, width), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.clip(box.low + found.x * width, box.low, box.high) if found.fun < 0 else x


def _highest(problem: Problem, values: Measure, box: Box, target: float) -> Floats:
    """Maximise the objective over the box's corners, stopping early at `target`.

    The built-in objectives are convex or nearly linear in the box, so their maximum is at a corner.
    """
    best = box.centre
    most = -np.inf
    for x in (box.centre, box.high, box.low):
        for _ in range(_ROUNDS):
            if (value := values(x[None])[0, 0]) > most:
                best = x
                most = value
            if most >= target or (slope := _slopes(problem, values, x, box.high - box.low)) is None:
                break
            if (corner := np.where(slope[0] > 0, box.high, box.low)).tolist() == x.tolist():
                break
            x = corner
    return best


def _lowest(problem: Problem, values: Measure, box: Box, objective: Objective, target: float) -> Floats:
    """Minimise the objective in the box by successive linear programs, stopping early at `target`."""
    x = best = box.centre
    width = box.high - box.low
    planes = []
    heights = []
    least = value = values(x[None])[0, 0]
    for _ in range(_ROUNDS):
        if least <= target:
            break
        linear_program = _LINEAR_PROGRAMS.get(type(objective))
        if linear_program and len(problem.states) == 1:
            x = linear_program(problem, x, box)
        elif (slope := _slopes(problem, values, x, width)) is not None:
            # Earlier gradients are kept as cutting planes, since the L-index has a kink wherever its worst bus changes.
            planes.append(slope[0])
            heights.append(value + slope[0] @ _in_widths(box.centre - x, width))
            scale = abs(planes[0]).sum() or 1.0
            x = _minimax(np.array(planes) / scale, (np.array(heights) - least) / scale, box.centre, box.low, box.high)
        value = values(x[None])[0, 0]
        if abs(value - least) <= 1e-10 * abs(least):
            break
        if value < least:
            best = x
            least = value
    return best


def _least_deviation(problem: Problem, x: Floats, box: Box) -> Floats:
    """Minimise the voltage deviation with one linear program, with each load bus's voltage linearised at x."""

    def deviations(moved: Floats) -> Floats:
        flows = problem.evaluator.run(moved[:, problem.states.columns[0]], voltages=True)
        return np.where(flows.converged[:, None], abs(flows.voltage[:, problem.system.grid.is_load]) - 1, np.nan)

    now = deviations(x[None])[0]
    order = np.argsort(abs(now))
    # The deviations of buses far from 1 p.u. keep their sign, so they are summed into one term.
    near, far = np.split(order, [_MAX_SLOPES // len(x)])

    def terms(moved: Floats) -> Floats:
        each = deviations(moved)
        return np.column_stack([each[:, near], abs(each[:, far]).sum(axis=1)])

    slopes = _slopes(problem, terms, x, box.high - box.low)
    if slopes is None:
        return x
    scale = abs(slopes).max() or 1.0
    each = sparse.eye_array(len(slopes))
    slopes = slopes / scale
    heights = terms(x[None])[0] / scale
    both = np.vstack([slopes, -slopes]), np.concatenate([heights, -heights])
    return _minimax(*both, x, box.low, box.high, epigraph=sparse.vstack([each, each]))


# These objectives have a kink at many buses, so cutting planes would need too many rounds. Each has its own linear
# program instead.
_LINEAR_PROGRAMS: dict[type, Callable[[Problem, Floats, Box], Floats]] = {VoltageDeviation: _least_deviation}


def _minimax(
    slopes: Floats,
    heights: Floats,
    x: Floats,
    low: Floats,
    high: Floats,
    radius: float = 1.0,
    epigraph: sparse.sparray | None = None,
) -> Floats:
    """Solve a linear program for a change `move` of the control vector x, and return x after that change.

    It minimises sum(t) over `move` and auxiliary variables t, subject to heights + slopes @ move <= epigraph @ t. By
    default a single t bounds every row. `move` is in units of high - low, and at most `radius` in each control.
    """
    from scipy.optimize import linprog

    width = high - low
    epigraph = sparse.csr_array(np.ones((len(slopes), 1))) if epigraph is None else epigraph
    moves = np.column_stack([_in_widths(low - x, width), _in_widths(high - x, width)]).clip(-radius, radius)
    count = epigraph.shape[1]
    found = linprog(
        np.concatenate([np.zeros(len(x)), np.ones(count)]),
        A_ub=sparse.hstack([sparse.csr_array(slopes), -epigraph]),
        b_ub=-heights,
        bounds=np.vstack([moves, np.tile([-np.inf, np.inf], (count, 1))]),
    )
    return np.clip(x + found.x[: len(x)] * width, low, high) if found.success else x


def _in_widths(move: Floats, width: Floats) -> Floats:
    """Express a change of the controls as a share of each control's interval `width`, or 0 where the width is 0."""
    return move / np.where(width > 0, width, np.inf)


def _slopes(problem: Problem, measure: Measure, x: Floats, width: Floats) -> Floats | None:
    """Return the finite-difference Jacobian of `measure` at x, with each control's column times its `width`.

    Return None if a power flow diverges, which `measure` reports as NaN, or if no control can move.
    """
    is_free = width > 0
    steps = _DIFFERENCE_PU / np.maximum(abs(problem.controls.gain), _DIFFERENCE_PU)
    _, differences = forward_differences(measure, x, np.where(is_free, steps, 0), _BATCH)
    return differences * (width / steps) if is_free.any() and np.isfinite(differences).all() else None
