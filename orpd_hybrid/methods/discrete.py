"""The discrete side of a hybrid run: which controls are searched, and how a setting of them becomes a dispatch."""

import numpy as np

from orpd_hybrid.arrays import Floats
from orpd_hybrid.methods.branching import best_settings
from orpd_hybrid.methods.local_model import LocalModel
from orpd_hybrid.methods.optimiser import Optimiser, Optimum
from orpd_hybrid.methods.polish import polish
from orpd_hybrid.methods.run import Run
from orpd_hybrid.study.controls import Kind

_COARSE_STEP_PU = 0.005  # a shunt with steps this large is searched with the taps
_FINE_NODES = 600
_WORTHWHILE = 1e-6  # the least relative gain that is worth a solve


class DiscreteSearch:
    """Coarse controls (taps and large banks) are searched. Fine ones follow freely, and go on their steps last."""

    def __init__(self, run: Run, relaxed: Optimum, rounded: Optimum) -> None:
        self.run, self.relaxed, self.best = run, relaxed, rounded
        self.controls = controls = run.problem.system.controls
        stepped = controls.stepped
        self._lower, self._upper = controls.lower.copy(), controls.upper.copy()
        self._lower[stepped], self._upper[stepped] = np.array([controls.steps(i)[[0, -1]] for i in stepped]).T
        step_pu = np.array([np.diff(controls.steps(i)).max(initial=0) * abs(controls.gain[i]) for i in stepped])
        is_coarse = (controls.kind[stepped] == Kind.TAP) | (step_pu >= _COARSE_STEP_PU)
        if not is_coarse.any():
            is_coarse[:] = True
        self.coarse, self.fine = stepped[is_coarse], stepped[~is_coarse]
        self._tried: set[bytes] = set()

    def model_at(self, centre: Optimum) -> LocalModel:
        return LocalModel(self.run.problem.once(Optimiser), centre)

    def cutoff(self, allowance: float = -_WORTHWHILE) -> float:
        """The best objective so far, moved by a relative allowance."""
        return self.best.objective + allowance * abs(self.relaxed.objective)

    def holding_coarse(self, x: Floats) -> tuple[Floats, Floats]:
        """The controls' ranges, with the coarse ones held at x."""
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[self.coarse] = upper[self.coarse] = x[self.coarse]
        return lower, upper

    def window(self, x: Floats, reach: int) -> tuple[Floats, Floats]:
        """The controls' ranges, with the coarse ones kept within `reach` steps of x."""
        lower, upper = self._lower.copy(), self._upper.copy()
        for index in self.coarse:
            steps = self.controls.steps(index)
            nearest = int(abs(steps - x[index]).argmin())
            lower[index], upper[index] = steps[max(nearest - reach, 0)], steps[min(nearest + reach, len(steps) - 1)]
        return lower, upper

    def complete(self, x: Floats) -> None:
        """Keep the coarse settings of x, find the fine ones, and polish; unless that cannot beat the best so far."""
        key = x[self.coarse].tobytes()
        if key in self._tried or self.run.deadline.passed:
            return
        self._tried.add(key)
        centre, settings = self.best if self.best.converged else self.relaxed, [x]
        if len(self.fine):
            centre = self.run.ipopt(x, self.coarse, warm=centre)
            if not centre.objective < self.cutoff():
                return
            settings = best_settings(
                self.model_at(centre),
                self.controls,
                self.fine,
                self.holding_coarse(x),
                wanted=2,
                cutoff=self.cutoff(),
                most_nodes=_FINE_NODES,
                deadline=self.run.deadline,
            )
        for setting in settings:
            polished = polish(self.run, setting, centre)
            if polished.objective < self.best.objective:
                self.best = polished
