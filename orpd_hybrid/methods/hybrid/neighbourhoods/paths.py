"""The heuristics that schedule the taps and shunt banks that are shared between states or have a switching limit.

Controls that each operating state sets independently stay continuous here.
"""

from dataclasses import replace

import numpy as np

from orpd_hybrid.core.operation.schedule import MoveLimit, rounded_path
from orpd_hybrid.core.parallel import parallel_taps
from orpd_hybrid.methods.hybrid.expansion import SingularPoint, expand_by_state
from orpd_hybrid.methods.hybrid.linearisation import Linearisation
from orpd_hybrid.methods.hybrid.local_model import LocalModel
from orpd_hybrid.methods.hybrid.neighbourhoods.model_search import search_near
from orpd_hybrid.methods.hybrid.neighbourhoods.path_search import PathSearch
from orpd_hybrid.methods.hybrid.size import Layout, fits_one_model
from orpd_hybrid.methods.hybrid.step_search import StepSearch
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Allowance, Deadline


def has_not_started(search: StepSearch) -> bool:
    return search.layout is Layout.BY_STATE and not search.has_tried_any


def can_improve(search: StepSearch) -> bool:
    return search.layout is Layout.BY_STATE and search.incumbent.converged and not search.is_large


def has_no_incumbent(search: StepSearch) -> bool:
    return search.layout is Layout.BY_STATE and not search.incumbent.converged


def from_relaxation(search: StepSearch, allowance: Allowance) -> None:
    """Have Ipopt solve the best tap and shunt schedules near the optimum of the continuous relaxation.

    ICOA and then a local search find those schedules on a quadratic model of each operating state.
    """
    search.try_finalists(_proposals(search, search.relaxed, search.budget, allowance), search.relaxed)


def from_incumbent(search: StepSearch, allowance: Allowance) -> None:
    """Have Ipopt solve the best tap and shunt schedules that quadratic models find near the best solution so far."""
    search.try_finalists(_proposals(search, search.incumbent, 0, allowance), search.incumbent)


def from_inside(search: StepSearch, allowance: Allowance) -> None:
    """Look for a feasible tap and shunt schedule by rounding a continuous point that lies well inside the limits.

    The continuous optimum lies on the limits, and leaves no room for rounding. If the rounded schedule is infeasible,
    schedules that keep each control at one position in all states are tried.
    """
    limits = _move_limits(search)
    relaxed = search.relaxed.controls
    inside = search.run.ipopt(relaxed, search.pinned, least_violation=True).controls
    for x, moving in ((inside, True), (inside, False), (relaxed, False)):
        if not (search.incumbent.converged or search.run.deadline.passed):
            search.try_steps(_on_paths(limits, x, _nearest_paths(search, limits, x, moving)), warm=None)


def _move_limits(search: StepSearch) -> list[MoveLimit]:
    """Return the limit on switching operations of each searched control. It is zero if all states share the control."""
    problem = search.run.problem
    states = problem.states
    stated = {each.control: each for each in states.move_limits}
    limits = []
    for at in np.flatnonzero(np.isin(states.columns[0], search.chosen)).tolist():
        columns = states.columns[:, at]
        steps = problem.controls.steps(columns[0])
        constant = MoveLimit(at, states.base.controls.names[at], columns, steps, 0)
        limits.append(replace(stated.get(at, constant), steps=steps))
    return limits


def _proposals(search: StepSearch, centre: Optimum, budget: int, allowance: Allowance) -> list[Floats]:
    """Return control vectors with promising tap and shunt schedules near `centre`, best first.

    If the grid is too large for a quadratic model of each operating state, the schedules are only roundings of
    `centre`.
    """
    problem = search.run.problem
    limits = _move_limits(search)
    x = centre.controls
    starts = [_nearest_paths(search, limits, x, moving) for moving in (True, False)]
    nearest = [_on_paths(limits, x, paths) for paths in starts]
    if not fits_one_model(problem, len(problem.states.base.controls)):
        search.run.tally.note = "rounded: the grid is too large for a local model of each state"
        return nearest
    try:
        scores = _path_search(search, limits, centre, allowance.share(TUNING.proposal_share))
    except SingularPoint:
        return nearest
    for paths in starts:
        scores.total(paths)
    if budget:
        search_near(search, *scores.encoding_near(scores.ranked()[0]), budget, allowance)
    position = {limit.control: at for at, limit in enumerate(limits)}
    parallel = [group for group in parallel_taps(problem.system) if set(group) <= position.keys()]
    for paths in (scores.ranked()[0], *starts):
        scores.descend(paths, [[position[at] for at in group] for group in parallel])
    finalists = scores.ranked()[: TUNING.finalists]
    least = scores.total(finalists[0])
    cutoff = least + TUNING.model_error * abs(least)
    return [_on_paths(limits, x, paths) for paths in finalists if scores.total(paths) <= cutoff] or nearest


def _path_search(search: StepSearch, limits: list[MoveLimit], centre: Optimum, deadline: Deadline) -> PathSearch:
    """Build a quadratic model of each operating state at `centre`, and return a schedule search that scores by them."""
    run = search.run
    searched = np.array([limit.control for limit in limits])
    pinned = np.flatnonzero(np.isin(run.problem.states.columns[0], search.pinned))
    models = []
    for at in expand_by_state(run.model, centre, searched):
        lower = at.controls.lower.copy()
        upper = at.controls.upper.copy()
        lower[pinned] = upper[pinned] = at.centre[pinned]
        models.append((LocalModel(Linearisation(at), meter=run.meter), lower, upper))

    def cost(state: int, values: Floats) -> float:
        model, lower, upper = models[state]
        lower[searched] = upper[searched] = values
        return model.minimise(lower, upper)[0]

    return PathSearch(limits, cost, deadline)


def _nearest_paths(search: StepSearch, limits: list[MoveLimit], x: Floats, moving: bool) -> Ints:
    """Return the discrete positions, by state and control, nearest to the vector `x` within the switching limits.

    If `moving` is false, each control keeps one position in all states.
    """
    if not moving:
        weights = search.run.problem.states.weights
        means = [np.full(len(weights), weights @ limit.positions(x)) for limit in limits]
        return np.column_stack([limit.frozen_at_limit(mean) for limit, mean in zip(limits, means, strict=True)])
    return np.column_stack([np.searchsorted(limit.values, rounded_path(limit, x)) for limit in limits])


def _on_paths(limits: list[MoveLimit], x: Floats, paths: Ints) -> Floats:
    """Return a copy of the vector `x`, with the controls in `limits` at the positions `paths[state, control]`."""
    x = x.copy()
    for limit, path in zip(limits, paths.T, strict=True):
        x[limit.columns] = limit.values[path]
    return x
