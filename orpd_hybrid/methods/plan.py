"""The top-level sequence of a solve: continuous relaxation, rounding, discrete search, and pandapower's check.

Single solves, benchmark campaigns and Pareto fronts all go through `carry_out`.
"""

import math
from dataclasses import replace
from functools import partial

from orpd_hybrid.methods.choices.by_count import with_judged_counts
from orpd_hybrid.methods.choices.choose import choose
from orpd_hybrid.methods.extra_passes import repeat_for_effort, spend_rest_of_budget
from orpd_hybrid.methods.hybrid.every_setting import every_setting_stage
from orpd_hybrid.methods.hybrid.steps import round_for_search, search_steps
from orpd_hybrid.methods.hybrid.valve_points import valve_point_stage
from orpd_hybrid.methods.ipopt import why_not_modelled
from orpd_hybrid.methods.multipliers import binding_limits_at_best
from orpd_hybrid.methods.outcome import NO_REFERENCE, Outcome, Reference
from orpd_hybrid.methods.polish import rounding_stage
from orpd_hybrid.methods.population.search import polish_stage, search_stage
from orpd_hybrid.methods.reference import WITHOUT_IPOPT, beats_reference, from_the_start, relaxation_stages, with_search
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.spec import parse_method
from orpd_hybrid.methods.states.outages import secure_outages
from orpd_hybrid.methods.states.salvage import salvage_states
from orpd_hybrid.methods.states.separate import solve_separate_states
from orpd_hybrid.methods.states.set_points import with_reached_set_points
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.nlp.binding import has_ipopt
from orpd_hybrid.problem import Problem, has_discrete_controls, with_states
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import NEVER, Deadline

_REFERENCE = Request(parse_method("ipopt"), relax=with_search, stops_at_relaxation=True, wants_verdict=False)


def carry_out(run: Run, request: Request) -> Outcome:
    """Solve the run's problem with the method, the number of evaluations and the seed that the request gives."""
    if run.problem.has_separate_states:
        return solve_separate_states(run, request, carry_out)
    if request.method.is_search:
        outcome = _population_search(run, request)
    elif run.problem.states.has_choice:
        chosen = choose(run, request, carry_out)
        spend_rest_of_budget(run, request)
        outcome = replace(chosen, best=run.best, stages=run.stages)
    else:
        relaxed = repeat_for_effort(run, request, _with_ipopt)
        spend_rest_of_budget(run, request)
        outcome = run.outcome(salvage_states(run, request, carry_out, relaxed))
    outcome = replace(outcome, best=with_reached_set_points(run, outcome.best))
    return _verdict(run, request, outcome) if request.wants_verdict else outcome


def _population_search(run: Run, request: Request) -> Outcome:
    """Run a metaheuristic over all the controls.

    Ipopt only gives the continuous optimum to compare with and, if the method asks for that, refines the best point.
    """
    relaxed = NO_REFERENCE
    if request.wants_verdict:
        relaxed = _reference(run.aside(run.deadline.share(TUNING.first_step_time_share)))
    searched = search_stage(run, request)
    if request.method.polish and not run.deadline.passed:
        polish_stage(run)
    return replace(run.outcome(relaxed), curve=searched.curve)


def _with_ipopt(run: Run, request: Request) -> Reference:
    """Solve the continuous relaxation with Ipopt, and then choose allowed settings for the taps and shunts."""
    relax = request.relax or relaxation_stages
    set_steps = None if request.stops_at_relaxation else _steps
    if run.problem.states.outage_conditions:
        return secure_outages(run, request, relax, set_steps)
    relaxed = relax(run, request)
    return set_steps(run, request, relaxed) if set_steps else relaxed


def _steps(run: Run, request: Request, relaxed: Reference) -> Reference:
    """Round the relaxation's taps and shunts to allowed settings, and optimise the continuous controls again.

    The hybrid method then searches for better discrete settings. The dispatch is kept in `run`, and the return value is
    the best continuous optimum that is known by then.
    """
    algorithm = request.method.algorithm
    if algorithm is None:
        rounding_stage(run, relaxed)
        return relaxed
    relaxed = valve_point_stage(run, relaxed, algorithm, request.budget, request.seed)
    rounded = round_for_search(run, relaxed)
    every_setting_stage(run, request.seed)
    if relaxed.value is None or run.deadline.passed:
        return relaxed
    if (
        has_discrete_controls(run.problem)
        and run.best.feasible
        and run.best.objective <= relaxed.value + request.near_enough
    ):
        return relaxed
    each_state = partial(carry_out, request=Request(request.method, request.budget, request.seed, wants_verdict=False))
    effort = request.method.effort
    search_steps(run, relaxed.optimum, rounded, algorithm, request.budget, request.seed, effort, each_state)
    return relaxed


def _verdict(run: Run, request: Request, outcome: Outcome) -> Outcome:
    """Return the outcome with pandapower's check of its best dispatch, and with the limits that bind there.

    If that dispatch beats the known optimum of the continuous relaxation, the relaxation is solved again from it.
    """
    has_counts = bool(outcome.by_count or outcome.sufficient)
    if request.defers_verdict and not has_counts:
        verdict = None
        value = outcome.best.objective if outcome.best.feasible and math.isfinite(outcome.best.objective) else None
    else:
        verdict = run.verdict(outcome.best.controls)
        value = verdict.value(run.problem.objective_function) if verdict.feasible else None
    relaxed = outcome.reference
    # Without a finished search of the choices, the result would become its own reference.
    if not (run.problem.states.has_choice and outcome.cut_short and relaxed.value is None):
        relaxed = lowered_reference(run, relaxed, outcome.best.controls, value)
    binding_limits = binding_limits_at_best(run, request.method, value)
    outcome = replace(outcome, reference=relaxed, verdict=verdict, binding_limits=binding_limits)
    return with_judged_counts(run, outcome) if has_counts else outcome


def reference(problem: Problem, deadline: Deadline = NEVER) -> Reference:
    """Return the best known optimum of the continuous relaxation, against which every method's gap is measured.

    It does not depend on any method or seed.
    """
    return _reference(Run(problem, deadline=deadline))


def _reference(run: Run) -> Reference:
    """Return the best optimum of the continuous relaxation, and cache it unless a time limit cut the work short."""
    if not has_ipopt():
        return Reference(None, None, WITHOUT_IPOPT)
    if cause := why_not_modelled(run.problem):
        return Reference(None, None, f"There is no reference and no gap, because {cause}.")
    found = run.session.reference or carry_out(run, _REFERENCE).reference
    if not run.deadline.passed:
        run.session.reference = found
    return found


def lowered_reference(run: Run, known: Reference, x: Floats, value: float | None) -> Reference:
    """Return the continuous optimum `known`, improved by running Ipopt from the dispatch x if x is better.

    `value` is the objective at x, or None if x is infeasible. Gaps are measured against the continuous optimum, so a
    poor local optimum would make x look better than it is.
    """
    if value is None or run.deadline.passed or not has_ipopt() or not beats_reference(value, known.value):
        return known
    states = run.problem.states
    # With "fewest", a dispatch may be better only because it makes more changes.
    if why_not_modelled(run.problem) or (states.max_changes == "fewest" and known.value is not None):
        return known
    problem = run.problem
    if states.has_choice:
        x = states.without_unused(x)
        problem = with_states(problem, states.pinned(states.kept(x), x))
        x = problem.states.carried_from(states, x)
    request = replace(_REFERENCE, start=x, relax=from_the_start)
    found = carry_out(run.on_part(problem), request).reference.value
    if found is None or (known.value is not None and known.value <= found):
        return known
    return replace(known, value=found)
