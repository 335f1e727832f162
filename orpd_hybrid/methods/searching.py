"""A search over all the controls, with one power flow for each candidate and no help from Ipopt."""

import numpy as np

from orpd_hybrid.arrays import Floats
from orpd_hybrid.methods.run import Run
from orpd_hybrid.problem import Problem
from orpd_hybrid.search.base import Algorithm, Arena, Search
from orpd_hybrid.search.fitness import fitness


def default_penalty(problem: Problem) -> float:
    """The price of one p.u. of excess. It has to be more than the objective can gain by that excess."""
    grid = problem.system.grid
    if problem.objective == "loss":
        # A Mvar saves well under a MW, and loss falls with the square of the voltage.
        return max(grid.base_mva, 2 * (problem.as_it_stands.value("loss") or 0))
    return 10.0 * max(1.0, grid.is_load.sum() / 100) if problem.objective == "tvd" else 10.0


def to_controls(problem: Problem, positions: Floats) -> Floats:
    """From the unit cube to the controls' ranges, exactly within them."""
    controls = problem.system.controls
    return np.minimum(controls.lower + positions * (controls.upper - controls.lower), controls.upper)


def search_stage(run: Run, name: str, algorithm: Algorithm, budget: int, seed: int, penalty: float | None) -> None:
    problem = run.problem
    penalty = default_penalty(problem) if penalty is None else penalty
    with run.stage(name) as tally:
        search = Search(algorithm, Arena(len(problem.system.controls), budget, np.random.default_rng(seed)))
        while search.remaining:
            batch = run.offer(to_controls(problem, search.ask()))
            search.tell(fitness(batch.objective, batch.violation, penalty))
            run.report(1 - search.remaining / budget)
            if run.deadline.passed:
                break
        tally.evaluations = budget - search.remaining
