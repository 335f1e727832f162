"""The hybrid's discrete stages on a large grid: one small local model for each district, and Ipopt for the whole."""

import time
from collections.abc import Callable

import numpy as np

from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.hybrid.branching import best_settings
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.methods.hybrid.districts import District, districts
from orpd_hybrid.methods.hybrid.expansion import expand
from orpd_hybrid.methods.hybrid.local_model import Linearisation, LocalModel
from orpd_hybrid.methods.hybrid.model_search import ModelSearch
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.polish import polish
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Deadline

_NODE_SOLVES_A_SWEEP = 10_000  # nodes times Ipopt solves in one sweep, so that it costs about the same at any size
_MIN_GROUPS = 2
_SWEEPS = 2  # passes of `branch` over all districts, which are drawn anew for each
_REACH = 1  # steps either side of the current setting that `branch` searches
# A district enforces a limit if its controls have this share of the limit's total sensitivity. Enforcing few (bold)
# lets the first choice rely on the rest of the grid to compensate; enforcing many (cautious) makes later gains real.
_BOLD, _CAUTIOUS = 0.9, 0.3
_MAX_TREE_NODES = 150  # of branch and bound in one district; trades time for better settings


class ByDistrict:
    """Districts are taken in groups: each district of a group is set on its own, then Ipopt solves the whole grid."""

    def __init__(self, run: Run, steps: DiscreteControls, relaxed: Optimum, rng: np.random.Generator) -> None:
        self._run, self._steps, self._rng = run, steps, rng
        self._current, self._fixed = relaxed, np.empty(0, np.int64)
        self._solve_seconds = run.stages[-1].seconds if run.stages else 0.0  # the rounding stage's, as a first guess

    @property
    def _deadline(self) -> Deadline:
        """The run's deadline, less time for the Ipopt solves that turn the current point into a dispatch."""
        return self._run.deadline.earlier_by(2.5 * self._solve_seconds)

    def search(self, search: ModelSearch, budget: int) -> None:
        """Fix each group at ICOA's best settings. Later groups are still continuous, and compensate."""
        count = len(self._steps.coarse)

        def best_by_icoa(model: LocalModel, district: District) -> list[Floats]:
            nonlocal count
            share = (budget - search.evaluations) * len(district.coarse) // count
            count -= len(district.coarse)
            return search.ranked(model, district.coarse, self._current.controls, share, self._deadline)

        for group in self._groups():
            if self._deadline.passed:
                break
            self._fix(
                np.concatenate([district.coarse for district in group]), self._proposal(group, _BOLD, best_by_icoa)
            )
        self._finish()

    def branch(self) -> None:
        """Branch on each district's model, and keep a group's changes if Ipopt confirms that they gain."""
        steps = self._steps
        if not len(self._fixed):  # no search came first
            self._finish()
        before = self._current

        def best_by_branching(model: LocalModel, district: District) -> list[Floats]:
            x = self._current.controls
            cutoff = model.minimise(*steps.holding(district.coarse, x))[0] - MIN_USEFUL_GAIN * abs(
                self._current.objective
            )
            window = steps.window(district.coarse, x, _REACH)
            return best_settings(
                model,
                steps.controls,
                district.coarse,
                window,
                wanted=1,
                cutoff=cutoff,
                most_nodes=_MAX_TREE_NODES,
                deadline=self._deadline,
            )

        groups = [group for _ in range(_SWEEPS) for group in self._groups()]
        for done, group in enumerate(groups):
            if self._deadline.passed or len(self._fixed) < len(steps.coarse):
                break
            self._run.report(done / len(groups))
            x = self._proposal(group, _CAUTIOUS, best_by_branching)
            if (x != self._current.controls)[steps.coarse].any():
                tried = self._solve(x, steps.coarse)
                self._current = tried if tried.objective < self._current.objective else self._current
        if self._current is not before:
            self._finish()

    def _groups(self) -> list[list[District]]:
        grid = self._run.problem.system.grid
        found = districts(grid, self._steps, self._rng)
        count = min(len(found), max(_MIN_GROUPS, _NODE_SOLVES_A_SWEEP // len(grid)))
        return [found[first::count] for first in range(count)]

    def _proposal(
        self, group: list[District], share: float, best: Callable[[LocalModel, District], list[Floats]]
    ) -> Floats:
        x, linear = self._current.controls.copy(), Linearisation(expand(self._run.session.model, self._current))
        for district in group:
            if not self._deadline.passed and (found := best(LocalModel(linear, district.part, share), district)):
                x[district.coarse] = found[0][district.coarse]
        return x

    def _fix(self, chosen: Ints, x: Floats) -> None:
        """Also fix the `chosen` controls: at x or, if Ipopt fails there, at their nearest steps; else not at all."""
        fixed, controls = np.union1d(self._fixed, chosen), self._steps.controls
        proposed, rounded = snap(controls, x), snap(controls, self._current.controls)
        for setting in (proposed, rounded)[: 2 if (proposed != rounded)[chosen].any() else 1]:
            if (tried := self._solve(setting, fixed)).converged:
                self._current, self._fixed = tried, fixed
                return

    def _finish(self) -> None:
        """Put the remaining discrete controls on their steps, polish, and offer the dispatch to the run."""
        if len(loose := np.setdiff1d(self._steps.coarse, self._fixed)):
            self._fix(loose, self._current.controls)
        polish(self._run, self._current.controls, self._current)

    def _solve(self, x: Floats, fixed: Ints) -> Optimum:
        began = time.monotonic()
        optimum = self._run.ipopt(x, fixed, warm=self._current)
        if optimum.converged:
            self._solve_seconds = time.monotonic() - began
        return optimum
