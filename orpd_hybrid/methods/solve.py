"""`orpd.solve`: runs a method, and has pandapower judge what it found."""

import time
from numbers import Real

from threadpoolctl import threadpool_limits

from orpd_hybrid.deadline import Deadline
from orpd_hybrid.errors import InputError, require_choice, require_whole
from orpd_hybrid.methods.hybrid import improve
from orpd_hybrid.methods.polish import rounding_stage
from orpd_hybrid.methods.reference import Reference, lowered, reference, relaxation_stage
from orpd_hybrid.methods.run import Progress, Run
from orpd_hybrid.methods.searching import search_stage
from orpd_hybrid.problem import EVALUATORS, Problem, require_problem
from orpd_hybrid.result import Result
from orpd_hybrid.search.coyote import ICOA
from orpd_hybrid.verify.agreement import confirm
from orpd_hybrid.verify.verdict import judge

METHODS = ("hybrid", "ipopt", "icoa")


def solve(
    problem: Problem,
    method: str = "hybrid",
    seed: int = 0,
    *,
    evaluations: int | None = None,
    evaluator: str = "fast",
    time_limit: float | None = None,
    packs: int = 4,
    coyotes: int = 4,
    penalty: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the best dispatch. If there is no feasible one, the result is the least violating, and says so.

    `evaluations` is the search's exact budget, by default the study's. `time_limit` is in seconds. `penalty` is the
    price of one p.u. of excess over a limit; `math.inf` ranks feasibility first. `progress` is called with each
    stage's name and the share of it that is done, or None.
    """
    began = time.perf_counter()
    require_problem(problem)
    require_choice("method", method, METHODS)
    require_choice("evaluator", evaluator, EVALUATORS)
    require_whole("seed", seed, 0)
    budget = problem.evaluations if evaluations is None else evaluations
    require_whole("evaluations", budget, 1)
    for name, number in (("time limit", time_limit), ("penalty", penalty)):
        if number is not None and not (isinstance(number, Real) and number > 0):
            raise InputError(f"The {name} is {number!r}; give a positive number.")
    algorithm = ICOA(packs, coyotes)

    run = Run(problem, evaluator, Deadline.after(time_limit), progress)
    # The dense matrices are small: threads would slow them, and make results depend on the count of cores.
    with threadpool_limits(1):
        if method in ("hybrid", "ipopt"):
            relaxed = relaxation_stage(run)
            rounded = rounding_stage(run, relaxed)
            has_steps = problem.discrete and len(problem.system.controls.stepped)
            if method == "hybrid" and has_steps and relaxed.value is not None and not run.deadline.passed:
                improve(run, relaxed.optimum, rounded, algorithm, budget, seed)
        else:
            relaxed = reference(problem, run.deadline.share(0.5))
            search_stage(run, method, algorithm, budget, seed, penalty)
        return conclude(run, method, seed, relaxed, began)


def conclude(run: Run, method: str, seed: int, relaxed: Reference, began: float) -> Result:
    """The run's best point as a Result, with pandapower's verdict."""
    problem, x = run.problem, run.best.controls
    verdict = confirm(problem, x) if run.evaluator == "fast" else judge(problem.system, x, steps=problem.discrete)
    notices = [*problem.system.notices, *filter(None, [relaxed.note])]
    if run.deadline.passed:
        notices.append("The time limit cut the run short: this is the best point found until then.")
    return Result(
        problem=problem,
        method=method,
        seed=int(seed),
        controls=dict(zip(problem.names, x.tolist(), strict=True)),
        reference=lowered(run, relaxed, verdict.value(problem.objective) if verdict.feasible else None),
        stages=tuple(run.stages),
        seconds=time.perf_counter() - began,
        notices=tuple(notices),
        _verdict=verdict,
    )
