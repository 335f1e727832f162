"""`orpd.solve`: runs a method, and has pandapower judge what it found."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from threadpoolctl import threadpool_limits

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.limit_kinds.buses import GeneratorQ
from orpd_hybrid.core.operation.security import Security
from orpd_hybrid.core.parallel import parted_taps_notice
from orpd_hybrid.errors import InputError, require_choice, require_whole
from orpd_hybrid.explain.fixed_devices import moved_fixed_devices_notice
from orpd_hybrid.explain.words import CUT_SHORT
from orpd_hybrid.methods.ipopt import require_modellable, why_not_modelled
from orpd_hybrid.methods.outcome import CountBest, Outcome
from orpd_hybrid.methods.plan import carry_out
from orpd_hybrid.methods.population.matlab.function import MatlabFunction
from orpd_hybrid.methods.population.matlab.session import matlab_command
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Options, Progress, Run
from orpd_hybrid.methods.spec import Method, parse_method
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.problem import EVALUATORS, Problem, budget_of, require_controls
from orpd_hybrid.result import BestOfCount, Result
from orpd_hybrid.search.base import require_count
from orpd_hybrid.study.schema import MAX_EVALUATIONS
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline
from orpd_hybrid.verify.conditions import verdict_notices
from orpd_hybrid.verify.switching import HOW_TO_SWITCH, switching_notices
from orpd_hybrid.verify.verdict import Verdict
from orpd_hybrid.workers.program import close_idle_programs

MAX_JOBS = 1024


def solve(
    problem: Problem,
    method: str | Callable[..., Any] = "hybrid",
    seed: int = 0,
    *,
    evaluations: int | None = None,
    evaluator: str = "fast",
    time_limit: float | None = None,
    effort: float = 1,
    repair: bool = False,
    polish: bool = False,
    packs: int | None = None,
    coyotes: int | None = None,
    penalty: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the best dispatch, and have pandapower check it.

    Args:
        problem: The problem, from `load`.
        method: "hybrid", "ipopt" or a search such as "icoa" (docs/searches.md). A name may carry options, as in
            "wca:population=40". It may also be a file ("GWO.m", "my.py:NAME") or an optimiser of your own, as in
            `compare`.
        seed: The seed of the random numbers. On one machine a seed gives one result, unless the time limit cuts the run
            short.
        evaluations: The number of candidates that a search evaluates, by default `problem.evaluations`. If it is
            given, the hybrid evaluates at least that many.
        evaluator: Which power flow scores the candidates: "fast", or "pandapower", which is thousands of times slower.
        time_limit: The seconds after which the best point so far is checked and returned. Setting up the model and that
            check cannot be interrupted, so a very short limit is overrun.
        effort: With an effort of N, the hybrid searches about N times as long, and never ends worse.
        repair: Whether a search mends each candidate's Q violations, by switching generators from PV to PQ.
        polish: Whether Ipopt improves a search's answer, with its taps and shunts held.
        packs: The number of packs in ICOA and the other coyote algorithms.
        coyotes: The number of coyotes in each pack.
        penalty: What one p.u. of violation adds to a candidate's fitness. `math.inf` ranks feasibility first. The
            default depends on the objective (docs/searches.md).
        jobs: The number of local processes for operating states that share no control. By default, up to one per core.
        scheduler: The address of a Dask scheduler, whose workers solve those states instead.
        progress: A function that is called with the name of each stage, and with the share of it that is done or None.

    Returns:
        The best dispatch. If no feasible one was found, it is the least violating one, and its `feasible` is false.
    """
    began = time.perf_counter()
    require_controls(problem)
    of_the_method = {"packs": packs, "coyotes": coyotes, "penalty": penalty, "effort": None if effort == 1 else effort}
    chosen = parse_method(method, None, repair=repair, polish=polish, **of_the_method)
    require_choice("evaluator", evaluator, EVALUATORS)
    require_whole("seed", seed, 0)
    budget = problem.evaluations if evaluations is None else evaluations
    require_count("evaluations", budget, 1, MAX_EVALUATIONS)
    require_time_limit(time_limit)
    require_placement(jobs, scheduler)
    asked = chosen
    chosen = method_for(problem, asked)

    has_exact_budget = evaluations is not None or budget_of(problem).is_stated
    deadline = Deadline.after(time_limit).share(1 - TUNING.verdict_time_share)
    run = Run(problem, Options(evaluator, has_exact_budget, jobs, scheduler), deadline, progress)
    # The dense matrices are small: threads would slow them, and make results depend on the count of cores.
    with threadpool_limits(1):
        try:
            outcome = carry_out(run, Request(chosen, budget, seed))
        finally:
            close_idle_programs()
    result = as_result(problem, outcome, chosen.label, seed, began)
    if chosen is not asked:
        notice = f"ICOA ran alone, in place of '{asked.label}', because {why_not_modelled(problem)}."
        return replace(result, notices=(*result.notices, notice))
    if (jobs or scheduler) and not problem.has_separate_states:
        notice = "Only separate states are spread over jobs or a scheduler's workers. This problem is one model."
        result = replace(result, notices=(*result.notices, notice))
    if (repair or polish) and not chosen.is_search:
        notice = f"Repair and polish are for searches, and change nothing in '{chosen.name}', which ends with Ipopt."
        return replace(result, notices=(*result.notices, notice))
    return result


def method_for(problem: Problem, method: Method) -> Method:
    """Return the method that will solve the problem, and fail early if the given one cannot.

    If a user's function keeps Ipopt out, the hybrid method becomes ICOA alone.
    """
    if problem.states.max_changes == "fewest" and (method.is_search or why_not_modelled(problem)):
        raise InputError(
            f'{problem.name}: max_changes = "fewest" needs Ipopt, and a search alone needs a limit to keep to. '
            "Give max_changes a number."
        )
    if why_not_modelled(problem):
        if method.name == "hybrid":
            return Method("icoa+repair", "icoa", method.algorithm, repair=True)
        if method.is_search and not method.polish:
            return method
        require_modellable(problem)
    require_programs_for(method)
    if not problem.has_separate_states:
        require_modellable(problem)
    return method


def require_time_limit(time_limit: object) -> None:
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise InputError(f"The time limit is {time_limit!r}; give a positive number.")


def require_programs_for(method: Method) -> None:
    """Fail early if the method needs Ipopt, or Octave or MATLAB, and that is missing."""
    if isinstance(method.optimiser, MatlabFunction):
        matlab_command()
    if not method.is_search or method.polish:
        require_ipopt(f"The method '{method.label}'")


def require_placement(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None:
        require_count("jobs", jobs, 1, MAX_JOBS)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler is {scheduler!r}; give its address, such as tcp://HOST:8786.")
    if jobs is not None and scheduler:
        raise InputError("jobs counts local processes, and a scheduler has workers of its own. Give one or the other.")


def as_result(problem: Problem, outcome: Outcome, method: str, seed: int, began: float) -> Result:
    """Build the user's Result from an outcome that pandapower has checked.

    `began` is the `time.perf_counter()` at the start of the solve.
    """
    x = outcome.best.controls
    verdict = outcome.verdict
    assert verdict is not None
    if verdict.converged and verdict.value(problem.objective_function) is None:
        raise InputError(
            f"{problem.name}: the objective '{problem.objective}' is NaN or infinite at the best dispatch found. "
            "Look for a root or a logarithm of a negative number, or a division by zero."
        )
    notices = [*problem.system.notices, *filter(None, [outcome.reference.note]), *_notices_on(problem, x, verdict)]
    if verdict.feasible and _security_costs_q(problem, outcome.binding_limits or ()):
        notices.append(
            "A generator's Q limit binds after an outage. With PV-to-PQ switching, security may cost less. "
            + HOW_TO_SWITCH
        )
    if sufficient := outcome.sufficient:
        changes = problem.states.changed(sufficient.best.controls)[problem.states.counted].sum()
        notices.append(f"With max_changes = {changes}, every limit can hold. No smaller number was found to suffice.")
    if outcome.cut_short:
        notices.append(CUT_SHORT)
    return Result(
        problem=problem,
        method=method,
        seed=int(seed),
        controls=problem.states.named(x),
        reference=outcome.reference.value,
        stages=outcome.stages,
        seconds=time.perf_counter() - began,
        notices=tuple(notices),
        binding_limits=outcome.binding_limits,
        by_count=tuple(_as_best_of_count(problem, each) for each in outcome.by_count),
        sufficient=sufficient and _as_best_of_count(problem, sufficient),
        _verdict=verdict,
        _security=_as_it_turned_out(outcome.reference.security, verdict),
    )


def _as_best_of_count(problem: Problem, found: CountBest) -> BestOfCount:
    assert found.verdict is not None
    value = found.verdict.value(problem.objective_function)
    return BestOfCount(found.count, value, found.feasible, problem.states.named(found.best.controls))


def _as_it_turned_out(security: Security | None, verdict: Verdict) -> Security | None:
    """Return `security` with only those insecure outages that the final dispatch also fails in pandapower's check."""
    if security is None:
        return None
    failed = {(each.state, each.outages[-1]) for each in verdict.conditions if each.is_outage and not each.feasible}
    return replace(security, insecure=tuple(each for each in security.insecure if each.condition[:2] in failed))


def _notices_on(problem: Problem, x: Floats, verdict: Verdict) -> Iterator[str]:
    states = problem.states
    rows = x[states.columns]
    yield from parted_taps_notice(states.base, rows)
    yield from moved_fixed_devices_notice(states.base.controls, rows)
    yield from verdict_notices(verdict)
    yield from switching_notices(states, x, verdict)


def _security_costs_q(problem: Problem, binding: Sequence[BindingLimit]) -> bool:
    """Return whether a Q limit binds after an outage, at a generator that PV-to-PQ switching would stop there."""
    can_switch = problem.states.base.can_switch
    nodes = [each.position for each in binding if each.kind == GeneratorQ.name and each.outage]
    is_off = not problem.states.base.switches_after_outage
    return is_off and can_switch is not None and bool(can_switch[[at for at in nodes if at < len(can_switch)]].any())
