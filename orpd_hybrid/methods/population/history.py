"""Records how several runs of a search improve over their evaluations."""

import numpy as np

from orpd_hybrid.util.arrays import Floats, Ints

CURVE_POINTS = 100


class History:
    """The best feasible objective of each run, after each 1% of the budget."""

    def __init__(self, runs: int, budget: int) -> None:
        self._budget = budget
        self._lowest = np.full((runs, CURVE_POINTS), np.inf)

    def note(self, runs: Ints, evaluations: Ints, objective: Floats, violation: Floats) -> None:
        """Record the candidates of one batch that beat their run's best point from before that batch.

        `evaluations` tells which evaluation of its own run each candidate is, counting from 1.
        """
        is_feasible = violation == 0
        points = (evaluations[is_feasible] * CURVE_POINTS - 1) // self._budget
        np.minimum.at(self._lowest, (runs[is_feasible], points), objective[is_feasible])

    def of(self, run: int) -> Floats:
        """Return the run's best feasible objective after each 1% of its evaluations, or infinity while it has none."""
        return np.minimum.accumulate(self._lowest[run])
