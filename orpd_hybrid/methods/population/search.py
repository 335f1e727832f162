"""A search over all the controls, with one power flow for each candidate and no help from Ipopt."""

from collections.abc import Callable, Sequence

import numpy as np

from orpd_hybrid.methods.outcome import Searched
from orpd_hybrid.methods.polish import least_violating, polish
from orpd_hybrid.methods.population.driver import run_algorithm
from orpd_hybrid.methods.population.external import run_optimiser
from orpd_hybrid.methods.population.scoreboard import Scoreboard
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.methods.states.outages import polish_securely
from orpd_hybrid.problem import Problem, score_unrounded
from orpd_hybrid.search.base import Algorithm, SearchSpace
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import NEVER, Deadline


def default_penalty(problem: Problem) -> float:
    """Return the amount that a search adds to the objective per p.u. of limit violation, unless the user sets it."""
    objective = problem.objective_function
    if not problem.states.stated:
        return objective.penalty(problem.system.grid, problem.as_it_stands.value(objective) or 0)
    # The fast power flow gives the starting objective, because pandapower would take long over many states.
    start = float(score_unrounded(problem, problem.initial[None])[0][0])
    return objective.penalty(problem.system.grid, start if np.isfinite(start) else 0)


def to_controls(problem: Problem, positions: Floats) -> Floats:
    """Map positions in the unit cube to control values, never outside their ranges."""
    controls = problem.controls
    return np.minimum(controls.lower + positions * (controls.upper - controls.lower), controls.upper)


def search(
    problem: Problem,
    method: Method,
    seeds: Sequence[int],
    budget: int,
    evaluator: str = "fast",
    should_continue: Callable[[float], bool] = lambda share_done: True,
    deadline: Deadline = NEVER,
) -> Scoreboard:
    """Run a population search once for each seed, with `budget` evaluations each, and return the record of the runs.

    `should_continue` gets the fraction of the evaluations that is used, and stops the search by returning False.
    An optimiser in another program is also stopped at `deadline`, should it hang between two evaluations.
    """
    penalty = default_penalty(problem) if method.penalty is None else method.penalty
    board = Scoreboard(problem, len(seeds), budget, penalty, method.repair, evaluator)
    if method.algorithm:
        _in_lockstep(board, method.algorithm, seeds, should_continue)
    else:
        (seed,) = seeds  # users' optimisers may share global state, so they run one at a time
        run_optimiser(board, method, seed, should_continue, deadline)
    return board


def _in_lockstep(
    board: Scoreboard, algorithm: Algorithm, seeds: Sequence[int], should_continue: Callable[[float], bool]
) -> None:
    """Run the algorithm once for each seed, advancing the runs together so that their power flows form one batch."""
    problem = board.problem
    controls = board.problem.controls
    span = np.where(controls.upper > controls.lower, controls.upper - controls.lower, 1)

    def score(positions: Floats, counts: Ints) -> Floats:
        x = to_controls(problem, positions)
        proposed = x.copy() if board.repairs else x
        fitness = board.score(x, counts)
        if board.repairs:
            np.copyto(positions, (x - controls.lower) / span, where=x != proposed)
        return fitness

    spaces = [SearchSpace(len(controls), board.budget, np.random.default_rng(seed)) for seed in seeds]
    run_algorithm(algorithm, spaces, score, should_continue, board.repairs)


def search_once(run: Run, method: Method, budget: int, seed: int) -> Searched:
    """Run a population search with one seed, using the deadline and the progress callback of `run`."""

    def should_continue(share_done: float) -> bool:
        run.report(share_done)
        return not run.deadline.passed

    board = search(run.problem, method, [seed], budget, run.options.evaluator, should_continue, run.deadline)
    return board.searched(0)


def search_stage(run: Run, request: Request) -> Searched:
    """Run the requested population search as a logged stage, and make the best candidate found the run's best point."""
    with run.stage(request.method.name or "search") as tally:
        searched = request.searched or search_once(run, request.method, int(request.budget), int(request.seed))
        run.replace_best(searched.best)
        tally.evaluations = searched.evaluations
    return searched


def polish_stage(run: Run) -> None:
    with run.stage("polish"):
        polish_best(run)


def polish_best(run: Run) -> None:
    """Refine the run's best point with Ipopt. In a discrete problem, the taps and shunts keep their settings."""
    x = run.best.controls
    if run.problem.states.outage_conditions:
        polish_securely(run, x)
        return
    polish(run, x)
    if not run.best.feasible and not run.deadline.passed:
        least_violating(run, x)
