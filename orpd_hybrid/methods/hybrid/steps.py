"""The hybrid method's stages from the continuous optimum to a dispatch with discrete tap and shunt settings."""

import numpy as np

from orpd_hybrid.methods.far_search import search_further_optima
from orpd_hybrid.methods.hybrid.branching import best_settings
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.methods.hybrid.dive import dive
from orpd_hybrid.methods.hybrid.each_state import SolveEachState, each_state_stage
from orpd_hybrid.methods.hybrid.exhaustive import BranchAndBound, has_few_settings
from orpd_hybrid.methods.hybrid.expansion import SingularPoint, expand
from orpd_hybrid.methods.hybrid.large_neighbourhood import improve
from orpd_hybrid.methods.hybrid.linearisation import Linearisation
from orpd_hybrid.methods.hybrid.local_model import LocalModel
from orpd_hybrid.methods.hybrid.neighbourhoods.table import DEFAULT, FURTHER, ICOA, neighbourhoods_of
from orpd_hybrid.methods.hybrid.size import Layout, default_work, layout_of
from orpd_hybrid.methods.hybrid.step_search import StepSearch
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.polish import least_violating, polish, rounding_stage
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import has_own_formulas
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Allowance


def round_for_search(run: Run, relaxed: Reference) -> Optimum:
    """Round the discrete controls of the continuous optimum, and return Ipopt's optimum with them fixed there."""
    # A large grid gets only one attempt at rounding. A failing Ipopt solve takes minutes there, and the later search by
    # groups of nearby controls seldom needs a feasible start.
    one_try = relaxed.value is not None and layout_of(run.problem) is Layout.BY_DISTRICT
    return rounding_stage(run, relaxed, _likely_steps if run.options.is_one_of_many_states else None, one_try)


def search_steps(
    run: Run,
    relaxed: Optimum,
    rounded: Optimum,
    algorithm: Algorithm,
    budget: int,
    seed: int,
    effort: float,
    solve_each_state: SolveEachState,
) -> None:
    """Search for better discrete settings than those of `rounded`, and pass the dispatches found to `run`.

    `relaxed`, the optimum of the continuous relaxation, must be feasible. `budget` is the number of ICOA evaluations,
    and 0 leaves ICOA out.
    """
    problem = run.problem
    rng = np.random.default_rng(seed)
    if not (problem.discrete and len(problem.controls.stepped)):
        if effort > 1:
            with run.stage(FURTHER):
                work_each = TUNING.icoa_stage_share * default_work(problem)
                search_further_optima(run, relaxed, algorithm, budget, rng, effort, work_each)
        return
    if layout_of(problem) is Layout.BY_STATE:
        linked = _search_links(run, relaxed, rounded, algorithm, budget, rng)
        if linked.converged:
            each_state_stage(run, linked, solve_each_state)
    else:
        _search_all_steps(StepSearch(run, relaxed, rounded, algorithm, budget, rng), effort)
    if (len(problem.states) > 1 or has_own_formulas(problem)) and has_few_settings(problem) and not run.deadline.passed:
        with run.stage("branch and bound"):
            BranchAndBound(run).search(relaxed, _allowance(run, 1))


def _search_all_steps(search: StepSearch, effort: float) -> None:
    run = search.run
    began = run.meter.work
    if search.layout is Layout.ONE_MODEL:
        _dive_stage(search)
    _icoa_stage(search)
    # On a large grid the diving heuristic runs only after ICOA, because it is slow there and seldom needed.
    if search.layout is Layout.BY_DISTRICT:
        _dive_stage(search)
        if not (run.best.feasible or run.deadline.passed):
            least_violating(run, search.relaxed.controls)
    if not run.deadline.passed:
        with run.stage(DEFAULT):
            _improve_by_default(search)
    if effort > 1 and not run.deadline.passed:
        _further_stage(search, (effort - 1) * (run.meter.work - began + search.relaxed.solution.work))


def _search_links(
    run: Run, relaxed: Optimum, rounded: Optimum, algorithm: Algorithm, budget: int, rng: np.random.Generator
) -> Optimum:
    """Choose discrete values for the controls that couple the operating states, and return Ipopt's optimum there.

    Taps and large banks are searched first, and small banks afterwards.
    """
    states = run.problem.states
    steps = DiscreteControls(states.base.controls)
    kinds = [np.unique(states.columns[:, np.intersect1d(kind, states.linked)]) for kind in (steps.coarse, steps.fine)]
    kinds = [columns for columns in kinds if len(columns)]
    if not kinds:
        return relaxed
    search = StepSearch(run, relaxed, rounded, algorithm, budget, rng, kinds[0])
    _icoa_stage(search)
    if run.deadline.passed:
        return search.incumbent
    with run.stage(DEFAULT):
        _improve_by_default(search)
        if len(kinds) > 1 and search.incumbent.converged:
            search = StepSearch(run, search.incumbent, rounded, algorithm, 0, rng, kinds[1], pinned=kinds[0])
            _improve_by_default(search)
        has_own_steps = not np.isin(states.base.controls.stepped, states.linked).all()
        if search.incumbent.converged and not (search.holds_every_step or has_own_steps):
            # The discrete controls' corrective settings after each outage are still continuous, and `polish` rounds
            # them.
            polish(run, search.incumbent.controls, search.incumbent)
    return search.incumbent


def _dive_stage(search: StepSearch) -> None:
    """If no feasible dispatch is known yet, look for one by rounding and fixing a few discrete controls at a time."""
    run = search.run
    if not (run.best.feasible or run.deadline.passed):
        with run.stage("dive"):
            if found := dive(run, search.relaxed.controls):
                search.adopt(found)


def _icoa_stage(search: StepSearch) -> None:
    run = search.run
    if not search.budget:
        return
    with run.stage(ICOA):
        improve(search, neighbourhoods_of(ICOA), _allowance(run, TUNING.icoa_stage_share))


def _improve_by_default(search: StepSearch) -> None:
    improve(search, neighbourhoods_of(DEFAULT), _allowance(search.run, 1 - TUNING.icoa_stage_share))


def _further_stage(search: StepSearch, work: float) -> None:
    """Repeat the heuristics of the stage `further search` until `work` seconds of estimated CPU time are used up."""
    run = search.run
    neighbourhoods = neighbourhoods_of(FURTHER)
    with run.stage(FURTHER):
        allowance = run.meter.allowing(work, run.deadline)
        while not allowance.passed:
            before = run.meter.work
            improve(search, neighbourhoods, allowance)
            # A pass that used no estimated CPU time means that no heuristic applies, or that too little time is left.
            if run.meter.work == before:
                break


def _allowance(run: Run, share: float) -> Allowance:
    """Return a deadline that passes after this share of the discrete search's default estimated CPU time."""
    return run.meter.allowing(share * default_work(run.problem), run.deadline)


def _likely_steps(run: Run, relaxed: Optimum) -> Floats:
    """Return a control vector whose taps and large banks have the values that a quadratic model at `relaxed` prefers.

    Over many operating states, this saves Ipopt many solves at infeasible roundings. If no such values can be found,
    the controls of `relaxed` are returned.
    """
    if layout_of(run.problem) is not Layout.ONE_MODEL or run.deadline.passed:
        return relaxed.controls
    try:
        model = LocalModel(Linearisation(expand(run.model, relaxed)), meter=run.meter)
    except SingularPoint:
        return relaxed.controls
    steps = DiscreteControls(run.problem.controls)
    window = steps.window(steps.coarse, relaxed.controls, TUNING.reach)
    nodes = TUNING.nodes_per_control * len(steps.coarse)
    found = best_settings(
        model, steps.controls, steps.coarse, window, wanted=1, cutoff=np.inf, most_nodes=nodes, deadline=run.deadline
    )
    return found[0] if found else relaxed.controls
