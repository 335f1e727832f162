"""Scores the candidates of several runs of a search in one batch, and tracks each run's evaluations and best point."""

import numpy as np

from orpd_hybrid.core.operation.schedule import within_move_limits
from orpd_hybrid.core.states import States
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.outcome import Candidate, Searched
from orpd_hybrid.methods.population.history import History
from orpd_hybrid.problem import Batch, Problem, admissible_start
from orpd_hybrid.search.fitness import fitness
from orpd_hybrid.util.arrays import Floats, Ints


def _within_max_changes(states: States, x: Floats) -> Floats:
    """Return the candidates x with all but the allowed number of controls back at the network's own settings.

    Each control has gone some share of the way from that setting to an end of its range. The largest share that has to
    go is taken off all of them, and the rest is stretched again (soft thresholding). Merely keeping the largest shares
    would favour the ends of the ranges. A candidate that is within the limit stays as it is.
    """
    if not isinstance(states.max_changes, int) or states.max_changes >= len(states.counted):
        return x
    controls = states.controls
    nearest = np.clip(controls.initial, controls.lower, controls.upper)
    way = np.where(x > nearest, controls.upper, controls.lower) - nearest
    shares = np.divide(x - nearest, way, out=np.zeros(x.shape), where=way != 0)
    # A control comes first if it has to be in its range, and starts outside it.
    priority = np.where(controls.unchanged(x), -1.0, shares + (controls.clipped(controls.initial) != controls.initial))
    by_control = np.full((len(states.base.controls), len(x)), -1.0)
    np.maximum.at(by_control, states.control_of, priority.T)
    dropped = states.counted[np.argsort(-by_control[states.counted], axis=0, kind="stable")[states.max_changes :]]
    threshold = np.take_along_axis(by_control, dropped[:1], axis=0).T
    is_dropped = np.zeros(by_control.shape, bool)
    np.put_along_axis(is_dropped, dropped, True, axis=0)
    is_stretched = np.isin(states.control_of, states.counted) & (threshold > 0) & (threshold < 1) & (shares > threshold)
    stretched = nearest + way * (shares - threshold) / np.maximum(1 - threshold, 1e-12)
    return np.where(is_dropped[states.control_of].T, controls.initial, np.where(is_stretched, stretched, x))


class Scoreboard:
    """Records several runs of a search. Each run's results are independent of the others in the batch."""

    def __init__(self, problem: Problem, runs: int, budget: int, penalty: float, repairs: bool, evaluator: str) -> None:
        self.problem = problem
        self.budget = budget
        self.repairs = repairs
        self._penalty = penalty
        self._evaluator = evaluator
        self.used = np.zeros(runs, np.int64)
        self._controls = np.tile(admissible_start(problem), (runs, 1))
        self._objective, self._violation = np.full((2, runs), np.inf)
        self._history = History()

    def score(self, x: Floats, counts: Ints) -> Floats:
        """Evaluate the candidates x as `evaluate` does, and return the fitness of each."""
        return self.fitness_of(self.evaluate(x, counts))

    def fitness_of(self, batch: Batch) -> Floats:
        return fitness(batch.objective, batch.violation, self._penalty)

    def evaluate(self, x: Floats, counts: Ints) -> Batch:
        """Evaluate and record each candidate (row) of x. The rows come run by run, `counts[k]` of them from run k.

        If `repairs` is set, the voltage set points of generators that pass their Q limits are corrected in x itself.
        """
        problem = self.problem
        given = x
        # Hardly any random candidate satisfies the limits on tap and shunt switching operations over the states, so
        # each candidate is first adjusted to satisfy them.
        if limits := problem.states.move_limits:
            x = within_move_limits(limits, x, problem.discrete)
        if self.repairs:
            snapped = snap(problem.controls, x) if problem.discrete else x
            repaired = problem.evaluators.repair(snapped)
            np.copyto(given, repaired, where=repaired != snapped)
            x = np.where(repaired != snapped, repaired, x)
        batch = problem.evaluate(_within_max_changes(problem.states, x), self._evaluator)
        self._keep_the_best(batch, counts)
        self.used += counts
        return batch

    def _keep_the_best(self, batch: Batch, counts: Ints) -> None:
        owner = np.repeat(np.arange(len(counts)), counts)
        objective = batch.objective
        violation = batch.violation
        to_beat = self._violation[owner]
        rows = np.flatnonzero((violation < to_beat) | ((violation == to_beat) & (objective < self._objective[owner])))
        if not len(rows):
            return
        # `number` tells, for each candidate, which evaluation of its own run it is, counting from 1.
        number = rows + 1 + (self.used + counts - counts.cumsum())[owner[rows]]
        self._history.note(owner[rows], number, objective[rows], violation[rows])

        rows = rows[np.lexsort((objective[rows], violation[rows], owner[rows]))]
        rows = rows[np.concatenate([[True], owner[rows[1:]] != owner[rows[:-1]]])]
        runs = owner[rows]
        self._controls[runs] = batch.controls[rows]
        self._objective[runs] = objective[rows]
        self._violation[runs] = violation[rows]

    def best(self, run: int) -> Candidate:
        """Return this run's best feasible point or, if it has none, its least violating point."""
        return Candidate(self._controls[run].copy(), float(self._objective[run]), float(self._violation[run]))

    def searched(self, run: int) -> Searched:
        return Searched(self.best(run), self._history.of(run), int(self.used[run]))
