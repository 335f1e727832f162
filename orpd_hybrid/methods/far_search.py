"""The search for other local optima: ICOA covers every control's whole range, with a power flow for each point.

Ipopt then starts from what ICOA finds, and so may reach another local optimum.
"""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.outcome import Candidate, Reference
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.relaxation import NEAR_START
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import with_states
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Allowance
from orpd_hybrid.util.work import SEARCHED_CANDIDATE


def far_optimum(run: Run, algorithm: Algorithm, budget: int, rng: np.random.Generator, allowance: Allowance) -> Optimum:
    """Run ICOA from random points, and return the continuous optimum that Ipopt reaches from ICOA's best point."""
    budget = _affordable(run, budget, TUNING.algorithm_share * allowance.work_left)
    (found,) = _searched(run, algorithm, budget, 1, rng)
    run.offer(found.controls)
    return _from_far(run, found.controls, allowance)


def search_further_optima(
    run: Run,
    relaxed: Optimum,
    algorithm: Algorithm,
    budget: int,
    rng: np.random.Generator,
    effort: float,
    work_each: float,
) -> None:
    """Search a problem without discrete controls for better local optima, by repeated ICOA runs followed by Ipopt.

    `effort` is the user's multiple of the default search time. `work_each` is the estimated CPU time, in seconds,
    allowed for one ICOA run and its Ipopt solve.
    """
    # The time allowed is `effort - 1` times the cost of the default search for local optima. That cost is estimated as
    # one Ipopt solve of the continuous relaxation for each ICOA run.
    further = run.meter.allowing((effort - 1) * TUNING.far_searches * relaxed.solution.work, run.deadline)
    while not further.passed:
        found = far_optimum(run, algorithm, max(budget, 1), rng, run.meter.allowing(work_each, run.deadline))
        if found.converged:
            run.offer_optimum(found)


def seeks_other_optima(run: Run) -> bool:
    """Return whether to search for further local optima of the continuous relaxation.

    A problem whose states have had some controls fixed is not searched, because it is a subproblem of a larger problem
    that has been searched already.
    """
    problem = run.problem
    is_small = len(problem.system.grid) <= TUNING.max_small_grid_buses
    return is_small and problem.states.held is None and run.options.search_share > 0 and not run.deadline.passed


def best_of_other_optima(run: Run, relaxed: Reference, algorithm: Algorithm, budget: int, seed: int) -> Reference:
    """Start Ipopt from the results of several short ICOA runs, and return the best feasible continuous optimum.

    The result is `relaxed`, the known optimum of the continuous relaxation, if no start improves on it.
    """
    find = _other_optima if len(run.problem.states) == 1 else _other_optima_by_one_state
    known = np.inf if relaxed.value is None else relaxed.optimum.objective
    for optimum in sorted(find(run, known, algorithm, budget, seed), key=lambda each: each.objective):
        if optimum.objective < known and (found := run.confirmed(optimum)).value is not None:
            if warm_start := run.warm_start:
                warm_start.optimum = optimum
                warm_start.search_paid = True
            return found
    return relaxed


def _other_optima(run: Run, known: float, algorithm: Algorithm, budget: int, seed: int) -> list[Optimum]:
    """Return the local optima that Ipopt reaches from the results of short ICOA runs.

    An optimum is left out if its objective equals `known`, the objective of the optimum that was found earlier.
    """
    share = run.options.search_share
    budget = _affordable(run, budget, share * TUNING.far_work)
    starts = sorted(_several(run, algorithm, budget, np.random.default_rng(seed)), key=Candidate.rank)
    if starts and known == np.inf:
        run.offer(starts[0].controls)  # Ipopt has failed so far, so ICOA's own best point may be the answer.
    least = run.meter.allowing(share * TUNING.far_work, run.deadline)
    most = run.meter.allowing(share * TUNING.far_work_among_optima, run.deadline)
    others: list[Optimum] = []
    for start in starts:
        if most.passed or (least.passed and not others):
            break
        found = _from_far(run, start.controls, most)
        if found.converged and _is_new(found, [known, *(each.objective for each in others)]):
            others.append(found)
    return others


def _other_optima_by_one_state(run: Run, known: float, algorithm: Algorithm, budget: int, seed: int) -> list[Optimum]:
    """Return local optima of a problem with several operating states, running ICOA on the highest-weighted state only.

    If that state has several local optima, each is copied to all states as a starting point for Ipopt. Optima whose
    objective equals `known` are left out.
    """
    states = run.problem.states
    part = run.on_part(with_states(run.problem, states.only([int(states.weights.argmax())])))
    usual = part.ipopt(part.problem.initial)
    part.restart_flows(usual)
    others = _other_optima(part, usual.objective, algorithm, budget, seed)
    run.tally.evaluations += part.tally.evaluations
    run.tally.ipopt_solves += part.tally.ipopt_solves
    starts = sorted([usual, *others], key=lambda each: each.objective) if others else []
    most = run.meter.allowing(TUNING.far_work_among_optima, run.deadline)
    found = [_from_far(run, states.from_rows(start.controls), most) for start in starts if not most.passed]
    return [each for each in found if each.converged and _is_new(each, [known])]


def _is_new(optimum: Optimum, objectives: list[float]) -> bool:
    return not np.isclose(optimum.objective, objectives, rtol=MIN_USEFUL_GAIN, atol=1e-9).any()


def _affordable(run: Run, budget: int, work: float) -> int:
    """Return how many of `budget` ICOA evaluations fit into `work` seconds of estimated CPU time.

    Their estimated time is added to `run.meter`. If the user set the number of evaluations, all of `budget` is
    returned.
    """
    problem = run.problem
    work_each = SEARCHED_CANDIDATE.work(len(problem.system.grid) * len(problem.states.conditions))
    affordable = max(1, int(min(budget, work / work_each)))
    run.meter.work += affordable * work_each
    return budget if run.options.has_exact_budget else affordable


def _several(run: Run, algorithm: Algorithm, budget: int, rng: np.random.Generator) -> Iterator[Candidate]:
    """Yield the best point of each of several short ICOA runs, which together use exactly `budget` evaluations."""
    count = int(np.clip(budget // TUNING.least_far_budget, 1, TUNING.far_searches))
    each, longer = divmod(budget, count)
    yield from _searched(run, algorithm, each, count - longer, rng)
    if longer:
        yield from _searched(run, algorithm, each + 1, longer, rng)


def _searched(run: Run, algorithm: Algorithm, budget: int, count: int, rng: np.random.Generator) -> list[Candidate]:
    """Run ICOA `count` times with `budget` evaluations each, and return the best point of each run."""
    deadline = run.deadline.share(TUNING.algorithm_share)

    def should_continue(share_done: float) -> bool:
        run.report(share_done)
        return not deadline.passed

    method = Method("icoa", "icoa", algorithm, repair=True)
    seeds = [int(rng.integers(2**32)) for _ in range(count)]
    # This search only gives Ipopt a start, so it uses the fast evaluator even if the run uses pandapower.
    board = search(run.problem, method, seeds, budget, "fast", should_continue)
    run.tally.evaluations += int(board.used.sum())
    return [board.best(index) for index in range(count)]


def _from_far(run: Run, x: Floats, allowance: Allowance) -> Optimum:
    return run.ipopt(x, options={**NEAR_START, "max_iter": TUNING.far_iterations}, deadline=allowance)
