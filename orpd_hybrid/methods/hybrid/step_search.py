"""The data that the heuristics for discrete settings share: the best solution, the settings tried, and a QP model."""

import math
import time
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from orpd_hybrid.core.steps import MAX_STEPS
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.hybrid.branching import best_settings
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls, Ranges
from orpd_hybrid.methods.hybrid.expansion import SingularPoint, expand
from orpd_hybrid.methods.hybrid.linearisation import Linearisation
from orpd_hybrid.methods.hybrid.local_model import LocalModel
from orpd_hybrid.methods.hybrid.proximity import Proximity
from orpd_hybrid.methods.hybrid.size import Layout, bus_count, layout_of
from orpd_hybrid.methods.ipopt import NOTHING_FIXED, Optimum
from orpd_hybrid.methods.polish import polish
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Allowance, Deadline


class StepSearch:
    """A search for the best discrete values of the `chosen` controls.

    `incumbent` is Ipopt's optimum at the best values so far. The `pinned` controls are fixed at discrete values
    already. The other discrete controls stay continuous until `complete` is called. `relaxed` is the optimum with the
    chosen controls continuous too. The first incumbent is `rounded`, in which every discrete control is rounded, and
    which may not have converged. `budget` is the number of evaluations that `algorithm` may use.
    """

    def __init__(
        self,
        run: Run,
        relaxed: Optimum,
        rounded: Optimum,
        algorithm: Algorithm,
        budget: int,
        rng: np.random.Generator,
        chosen: Ints | None = None,
        pinned: Ints = NOTHING_FIXED,
    ) -> None:
        self.run = run
        self.relaxed = relaxed
        self.rounded = rounded
        self.algorithm = algorithm
        self.budget = budget
        self.rng = rng
        self.layout = layout_of(run.problem)
        self.steps = DiscreteControls(run.problem.controls)
        self.chosen = self.steps.coarse if chosen is None else chosen
        self.pinned = pinned
        self.held = np.union1d(pinned, self.chosen)
        self.incumbent = rounded
        # This is the solution that was best when `whole_grid.merge` last finished combining two discrete solutions.
        self.last_merged = rounded
        self.is_large = self.layout is Layout.BY_DISTRICT or bus_count(run.problem) > TUNING.max_buses_for_finalists
        self.holds_every_step = len(self.held) == len(run.problem.controls.stepped)
        self.has_tried_any = False
        self.has_overrun = False  # This is true if the last stage used up its allowance of estimated CPU time.
        # This is the lowest objective so far among solutions in which every discrete control has an allowed value.
        self._best_dispatch = math.inf
        self._tried: dict[bytes, Optimum] = {}
        self._incomplete: list[Optimum] = []
        self._last_model: tuple[Optimum, LocalModel] | None = None
        # This is the expected duration of one Ipopt solve. The first estimate is the duration of the preceding stage.
        self._solve_seconds = run.stages[-1].seconds if run.stages else 0.0
        self.adopt(rounded)

    def try_steps(self, x: Floats, warm: Optimum | None) -> Optimum:
        """Return Ipopt's optimum with the searched controls fixed at the discrete values nearest to the vector `x`.

        If that optimum is the best so far, it is stored as `incumbent`.
        """
        x = snap(self.steps.controls, x)
        key = x[self.held].tobytes()
        self.has_tried_any = True
        # Ipopt may fail from a warm start and succeed from a cold one, so a request for a cold start ignores a cached
        # failure and solves again.
        if key not in self._tried or not (warm or self._tried[key].converged):
            self._tried[key] = found = self.solve(x, self.held, warm)
            if self.holds_every_step:
                self.run.offer_optimum(found)
                self._best_dispatch = min(self._best_dispatch, found.objective)
            else:
                self._incomplete.append(found)
        found = self._tried[key]
        if found.objective < self.incumbent.objective:
            self.incumbent = found
        return found

    def try_finalists(self, settings: Iterable[Floats], centre: Optimum) -> None:
        """Have Ipopt solve the discrete `settings`, which a quadratic model around `centre` has ranked best first.

        On a large problem, stop at the first setting for which Ipopt converges.
        """
        for x in settings:
            if self.run.deadline.passed:
                break
            found = self.try_steps(x, self.incumbent if self.incumbent.converged else centre)
            if found.converged and self.is_large:
                break

    def adopt(self, optimum: Optimum) -> None:
        """Record a fully discrete solution found outside this search, and make it the incumbent if it is the best.

        The caller must already have passed the solution to the run as a candidate.
        """
        self._best_dispatch = min(self._best_dispatch, optimum.objective)
        if optimum.converged and self.holds_every_step:
            self._tried[optimum.controls[self.held].tobytes()] = optimum
        if optimum.objective < self.incumbent.objective:
            self.incumbent = self.last_merged = optimum

    def solve(self, x: Floats, fixed: Ints, warm: Optimum | None) -> Optimum:
        """Return Ipopt's optimum with the `fixed` controls at their values in `x`, without recording the result."""
        iterations = TUNING.warm_iterations
        if self.is_large and self.rounded.converged:
            # The iteration limit serves to abandon infeasible settings. It is raised by the iterations that the first
            # rounded solution needed, since a feasible setting may need as many.
            iterations += self.rounded.solution.iterations
        began = time.monotonic()
        found = self.run.ipopt(x, fixed, warm=warm, options={"max_iter": iterations} if warm else None)
        if found.converged:
            self._solve_seconds = time.monotonic() - began
        return found

    def complete(self) -> None:
        """Give the small shunt banks discrete values in the best new solutions, and pass those dispatches to the run.

        Nothing is done if each operating state has its own quadratic model, because the later stage `each state` then
        chooses the remaining discrete values.
        """
        waiting = sorted(self._incomplete, key=lambda each: each.objective)
        self._incomplete = []
        if self.layout is Layout.BY_STATE:
            return
        for centre in waiting[: 1 if self.is_large else TUNING.finalists]:
            if centre.objective < self.cutoff():
                for x in self._fine_settings(centre):
                    self._best_dispatch = min(self._best_dispatch, polish(self.run, x, centre).objective)

    def _fine_settings(self, centre: Optimum) -> list[Floats]:
        """Return control vectors with the best discrete values for the small banks, by the quadratic model at `centre`.

        If there is no quadratic model of the whole problem, return the controls of `centre` for the caller to round.
        """
        if self.layout is not Layout.ONE_MODEL:
            return [centre.controls]
        fine = self.steps.fine
        window = self.steps.window(fine, centre.controls, MAX_STEPS, held=self.held)
        deadline = self.run.deadline
        try:
            return self.propose(centre, fine, window, TUNING.tree_nodes, deadline, self.cutoff(), TUNING.finalists)
        except SingularPoint:
            return [centre.controls]

    def cutoff(self, margin: float = -MIN_USEFUL_GAIN) -> float:
        """Return the objective value that a new solution must beat.

        This is the best objective so far, plus `margin` times the magnitude of the continuous optimum's objective.
        """
        return self._best_dispatch + margin * abs(self.relaxed.objective)

    def model_at(self, centre: Optimum) -> LocalModel:
        """Return the quadratic model of the whole problem around the optimum `centre`. The last model is cached."""
        if self._last_model is None or self._last_model[0] is not centre:
            linear = Linearisation(expand(self.run.model, centre))
            self._last_model = centre, LocalModel(linear, meter=self.run.meter)
        return self._last_model[1]

    def propose(
        self,
        centre: Optimum,
        freed: Ints,
        ranges: Ranges,
        nodes: int,
        deadline: Deadline,
        cutoff: float = math.inf,
        wanted: int = 1,
    ) -> list[Floats]:
        """Return up to `wanted` control vectors with the best discrete values of the `freed` controls, best first.

        They come from branch and bound, with about `nodes` tree nodes at most, on the quadratic model around `centre`.
        """
        if deadline.passed:
            return []
        model = self.model_at(centre)
        controls = self.steps.controls
        return best_settings(
            model, controls, freed, ranges, wanted=wanted, cutoff=cutoff, most_nodes=nodes, deadline=deadline
        )

    def leaving_time_to_finish(self, allowance: Allowance) -> Allowance:
        """Return `allowance` with an earlier deadline, leaving time for one Ipopt solve and the final rounding."""
        reserve = 2 * self._solve_seconds
        if math.isfinite(allowance.seconds_left):
            reserve = max(reserve, (1 - TUNING.time_share) * allowance.seconds_left)
        return allowance.earlier_by(reserve)

    @cached_property
    def proximity(self) -> Proximity:
        return Proximity(self.run.problem.system.grid, self.steps)
