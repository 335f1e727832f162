"""The hybrid's discrete stages on a grid small enough for one local model of all its controls."""

import math

from orpd_hybrid.core.steps import MAX_STEPS
from orpd_hybrid.methods.hybrid.branching import best_settings
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.methods.hybrid.expansion import expand
from orpd_hybrid.methods.hybrid.local_model import MODEL_ERROR, Linearisation, LocalModel
from orpd_hybrid.methods.hybrid.model_search import ModelSearch
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.polish import least_violating, polish
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.util.arrays import Floats

# These limits on effort trade run time for the chance of a better setting.
_FINALISTS = 4  # ICOA's best settings that go to Ipopt
_REACH = 3  # steps either side of a neighbourhood's centre
_NEIGHBOURS = 8  # branch and bound's best settings that go to Ipopt in each round
_MANY_BUSES, _FEW_NEIGHBOURS = 2000, 2  # over all states and outages; above that, each solve is slow
_MAX_ROUNDS = 6
_COARSE_NODES = 3000  # branch-and-bound nodes for the coarse controls
_FIRST_NODES = 40  # for a first choice of them
_FINE_NODES = 600  # for the fine ones, at each coarse setting


class WholeGrid:
    def __init__(self, run: Run, steps: DiscreteControls, relaxed: Optimum, rounded: Optimum) -> None:
        self._run, self._steps, self._relaxed, self._best = run, steps, relaxed, rounded
        self._is_small = len(run.problem.system.grid) * len(run.problem.states.cases) <= _MANY_BUSES
        # Without fine controls, nothing is left to find at the rounded setting.
        self._tried = {rounded.controls[steps.coarse].tobytes()} if rounded.converged and not len(steps.fine) else set()

    def search(self, search: ModelSearch, budget: int) -> None:
        """Run ICOA around the relaxed optimum, and Ipopt on its best few settings."""
        model, deadline = self._model_at(self._relaxed), self._run.deadline.share(0.3)
        finalists = _FINALISTS if self._is_small else 1
        for finalist in search.ranked(model, self._steps.coarse, self._relaxed.controls, budget, deadline)[:finalists]:
            self._complete(finalist)

    def first_choice(self) -> Floats:
        """The best coarse settings that a short branch and bound finds, or else the relaxed optimum."""
        steps, x = self._steps, self._relaxed.controls
        found = best_settings(
            self._model_at(self._relaxed),
            steps.controls,
            steps.coarse,
            steps.window(steps.coarse, x, _REACH),
            wanted=1,
            cutoff=math.inf,
            most_nodes=_FIRST_NODES,
            deadline=self._run.deadline,
        )
        return found[0] if found else x

    def branch(self) -> None:
        """Branch on the local model around the relaxed optimum, then around each new best, until none is found."""
        steps, centre = self._steps, self._relaxed
        for _ in range(_MAX_ROUNDS):
            if self._run.deadline.passed:
                break
            neighbours = best_settings(
                self._model_at(centre),
                steps.controls,
                steps.coarse,
                steps.window(steps.coarse, centre.controls, _REACH),
                wanted=_NEIGHBOURS if self._is_small else _FEW_NEIGHBOURS,
                cutoff=self._cutoff(MODEL_ERROR),
                most_nodes=_COARSE_NODES,
                deadline=self._run.deadline.share(0.3),
            )
            for neighbour in neighbours:
                self._complete(neighbour)
            if neighbours and not self._run.best.feasible:
                least_violating(self._run, neighbours[0])
            if self._best is centre or not self._best.converged:
                break
            centre = self._best

    def _complete(self, x: Floats) -> None:
        """Keep the coarse settings of x, find the fine ones, and polish; unless that cannot beat the best so far."""
        run, steps = self._run, self._steps
        key = x[steps.coarse].tobytes()
        if key in self._tried or run.deadline.passed:
            return
        self._tried.add(key)
        centre, settings = self._best if self._best.converged else self._relaxed, [x]
        if len(steps.fine):
            centre = run.ipopt(x, steps.coarse, warm=centre)
            if not centre.objective < self._cutoff():
                return
            settings = best_settings(
                self._model_at(centre),
                steps.controls,
                steps.fine,
                steps.window(steps.fine, x, MAX_STEPS, held=steps.coarse),
                wanted=2,
                cutoff=self._cutoff(),
                most_nodes=_FINE_NODES,
                deadline=run.deadline,
            )
        for setting in settings:
            polished = polish(run, setting, centre)
            if polished.objective < self._best.objective:
                self._best = polished

    def _model_at(self, centre: Optimum) -> LocalModel:
        return LocalModel(Linearisation(expand(self._run.session.model, centre)))

    def _cutoff(self, allowance: float = -MIN_USEFUL_GAIN) -> float:
        """The best objective so far, moved by a relative allowance."""
        return self._best.objective + allowance * abs(self._relaxed.objective)
