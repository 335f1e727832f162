"""Records how several runs of a search improve over their evaluations."""

import numpy as np

from orpd_hybrid.methods.outcome import Curve
from orpd_hybrid.util.arrays import Floats, Ints


class History:
    """Every improvement of each run's best feasible objective, with the evaluation that made it."""

    def __init__(self) -> None:
        self._batches: list[tuple[Ints, Ints, Floats, Floats]] = []

    def note(self, runs: Ints, evaluations: Ints, objective: Floats, violation: Floats) -> None:
        """Record the candidates of one batch that beat their run's best point from before that batch.

        `evaluations` tells which evaluation of its own run each candidate is, counting from 1. The arrays are kept as
        they are, because a search calls this for most of its batches.
        """
        self._batches.append((runs, evaluations, objective, violation))

    def of(self, run: int) -> Curve:
        if not self._batches:
            return Curve.of([], [])
        if len(self._batches) > 1:
            self._batches = [tuple(map(np.concatenate, zip(*self._batches, strict=True)))]  # type: ignore[list-item]
        runs, evaluations, objective, violation = self._batches[0]
        chosen = (runs == run) & (violation == 0)
        return Curve.of(evaluations[chosen], objective[chosen])
