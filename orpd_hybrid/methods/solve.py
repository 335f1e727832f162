"""`orpd.solve`: runs a method, and has pandapower judge what it found."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.parallel import parted_taps_notice
from orpd_hybrid.errors import InputError, require_choice, require_whole
from orpd_hybrid.methods.binding import binding_limits
from orpd_hybrid.methods.hybrid.stages import improve
from orpd_hybrid.methods.hybrid.valve_points import valve_point_stage
from orpd_hybrid.methods.polish import rounding_stage
from orpd_hybrid.methods.population.search import polish_stage, search_stage
from orpd_hybrid.methods.reference import Reference, reference, refined_reference, relaxation_stage
from orpd_hybrid.methods.run import Progress, Run
from orpd_hybrid.methods.spec import Method, parse_method
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.problem import EVALUATORS, Problem, confirm, require_controls
from orpd_hybrid.result import Result
from orpd_hybrid.search.base import require_count
from orpd_hybrid.study.schema import MAX_EVALUATIONS
from orpd_hybrid.util.deadline import Deadline
from orpd_hybrid.verify.verdict import Verdict, judge

CUT_SHORT = "The time limit cut the run short: this is the best point found until then."
_SHARE_BEFORE_THE_VERDICT = 0.95  # of a time limit; the rest is kept for pandapower's verification


def solve(
    problem: Problem,
    method: str | Callable[..., Any] = "hybrid",
    seed: int = 0,
    *,
    evaluations: int | None = None,
    evaluator: str = "fast",
    time_limit: float | None = None,
    repair: bool = False,
    polish: bool = False,
    packs: int | None = None,
    coyotes: int | None = None,
    penalty: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the best dispatch. If there is no feasible one, the result is the least violating, and says so.

    `method` is a name, which may carry options ("wca:population=40"), or an optimiser of your own, as in `compare`.
    `evaluations` is the search's exact budget, by default the study's. `time_limit` is in seconds. With `repair`, a
    search switches generators from PV to PQ at their Q limits; with `polish`, Ipopt refines its answer. `penalty` is
    the cost of one p.u. of excess over a limit; `math.inf` ranks feasibility first. `progress` is called with each
    stage's name and the share of it that is done, or None.
    """
    began = time.perf_counter()
    require_controls(problem)
    chosen = parse_method(method, repair=repair, polish=polish, packs=packs, coyotes=coyotes, penalty=penalty)
    require_choice("evaluator", evaluator, EVALUATORS)
    require_whole("seed", seed, 0)
    budget = problem.evaluations if evaluations is None else evaluations
    require_count("evaluations", budget, 1, MAX_EVALUATIONS)
    require_time_limit(time_limit)
    require_ipopt_for(chosen)

    run = Run(problem, evaluator, Deadline.after(time_limit).share(_SHARE_BEFORE_THE_VERDICT), progress)
    # The dense matrices are small: threads would slow them, and make results depend on the count of cores.
    with threadpool_limits(1):
        if chosen.is_search:
            relaxed = reference(problem, run.deadline.share(0.5))
            search_stage(run, chosen, int(budget), int(seed))
            if chosen.polish and not run.deadline.passed:
                polish_stage(run)
        else:
            relaxed = ipopt_stages(run, chosen, budget, seed)
        result = conclude(run, chosen.label, seed, relaxed, began)
    if (repair or polish) and not chosen.is_search:
        notice = f"Repair and polish are for searches, and change nothing in '{chosen.name}', which ends with Ipopt."
        return replace(result, notices=(*result.notices, notice))
    return result


def require_time_limit(time_limit: object) -> None:
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise InputError(f"The time limit is {time_limit!r}; give a positive number.")


def require_ipopt_for(method: Method) -> None:
    """Fail early if the method needs Ipopt and it is missing. A search without polish runs, but gets no reference."""
    if not method.is_search or method.polish:
        require_ipopt(f"The method '{method.label}'")


def ipopt_stages(run: Run, method: Method, budget: int, seed: int) -> Reference:
    """Solve the relaxation and round it, which is the method `ipopt`. For `hybrid`, then search the steps too."""
    return from_relaxation(run, relaxation_stage(run), method, budget, seed)


def from_relaxation(
    run: Run, relaxed: Reference, method: Method, budget: int, seed: int, near_enough: float = -math.inf
) -> Reference:
    """The stages after the relaxation. Returns the best continuous optimum that they know.

    If rounding ends no more than `near_enough` above that optimum, no better steps are sought.
    """
    problem = run.problem
    if method.algorithm:
        relaxed = valve_point_stage(run, relaxed, method.algorithm, budget, seed)
    rounded = rounding_stage(run, relaxed)
    has_steps = problem.discrete and len(problem.system.controls.stepped)
    if method.algorithm and has_steps and relaxed.value is not None and not run.deadline.passed:
        is_near = run.best.feasible and run.best.objective <= relaxed.value + near_enough
        if not is_near:
            improve(run, relaxed.optimum, rounded, method.algorithm, budget, seed)
    return relaxed


def conclude(run: Run, method: str, seed: int, relaxed: Reference, began: float) -> Result:
    """The run's best point as a Result, with pandapower's verdict."""
    problem, x = run.problem, run.best.controls
    verdict = confirm(problem, x) if run.evaluator == "fast" else judge(problem.system, x, steps=problem.discrete)
    notices = [*problem.system.notices, *filter(None, [relaxed.note]), *parted_taps_notice(problem.system, x)]
    if verdict.point:
        notices += problem.system.replay.notices_on(x, verdict.point)
    if run.deadline.passed:
        notices.append(CUT_SHORT)
    return Result(
        problem=problem,
        method=method,
        seed=int(seed),
        controls=problem.system.controls.named(x),
        reference=refined_reference(run, relaxed, verdict.value(problem.objective) if verdict.feasible else None),
        stages=tuple(run.stages),
        seconds=time.perf_counter() - began,
        notices=tuple(notices),
        binding_limits=_binding_limits(run, verdict),
        _verdict=verdict,
    )


def _binding_limits(run: Run, verdict: Verdict) -> tuple[BindingLimit, ...] | None:
    """None unless the run ended at a feasible optimum of Ipopt's: another point's multipliers say nothing of it."""
    optimum, value = run.best_optimum, verdict.value(run.problem.objective)
    if not (optimum and verdict.feasible and np.array_equal(optimum.controls, run.best.controls)) or value is None:
        return None
    return binding_limits(run.problem, run.session.model, optimum, value)
