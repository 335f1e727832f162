"""ICOA where a local model cannot go: over every control's whole range, with each point scored by a power flow."""

import numpy as np

from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.reference import NEAR_START
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.util.deadline import Allowance

_SHARE = 0.15  # of the allowance, for the search itself
_MAX_ITERATIONS = 150  # of Ipopt from so far a start


def far_optimum(run: Run, algorithm: Algorithm, budget: int, rng: np.random.Generator, allowance: Allowance) -> Optimum:
    """The continuous optimum that Ipopt reaches from the best point of a search, which starts from random points."""
    problem, deadline = run.problem, run.deadline.share(_SHARE)
    work_each = 2e-5 + 4e-7 * len(problem.system.grid) * len(problem.states.cases)
    affordable = max(1, int(min(budget, _SHARE * allowance.work_left / work_each)))
    budget, run.meter.work = budget if run.has_exact_budget else affordable, run.meter.work + affordable * work_each

    def should_continue(share_done: float) -> bool:
        run.report(share_done)
        return not deadline.passed

    method = Method("icoa", "icoa", algorithm, repair=True)
    # Whatever the run's evaluator, the fast one guides this search, which only gives Ipopt a start.
    board = search(problem, method, [int(rng.integers(2**32))], budget, "fast", should_continue)
    run.tally.evaluations += int(board.used[0])
    run.offer(x := board.best(0).controls)
    return run.ipopt(x, options={**NEAR_START, "max_iter": _MAX_ITERATIONS}, deadline=allowance)
