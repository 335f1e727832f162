"""Finds step settings that hold every limit, where rounding them all at once does not."""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.methods.ipopt import LEAST_EXCESS_PU, Optimum
from orpd_hybrid.methods.polish import polish
from orpd_hybrid.methods.run import Run
from orpd_hybrid.util.arrays import Floats, Ints

_GROUPS = 8
_MOST_SOLVES = 60


def dive(run: Run, x: Floats) -> Optimum | None:
    """Fix a few controls at a time from the feasible continuous point x; offer the dispatch, and give its optimum.

    Ipopt minimises the excess alone. That leaves it well inside the limits, with room for the next roundings, where
    the objective would hold it against them.
    """
    controls, fixed = run.problem.system.controls, np.empty(0, np.int64)
    steps, solves_left = DiscreteControls(controls), _MOST_SOLVES
    current = run.ipopt(x, least_violation=True)
    for left in (steps.coarse, steps.fine):
        size = most = -(-len(left) // _GROUPS)
        while len(left):
            off_pu = abs((snap(controls, current.controls) - current.controls) * controls.gain)[left]
            chosen = left[np.argsort(-off_pu, kind="stable")[:size]]  # the hardest, while most can make up for them
            for setting in _roundings(controls, current.controls, chosen):
                if not solves_left or run.deadline.passed or not current.converged:
                    return None
                solves_left -= 1
                tried = run.ipopt(setting, np.union1d(fixed, chosen), least_violation=True, warm=current)
                if tried.objective < LEAST_EXCESS_PU:
                    current, fixed, left = tried, np.union1d(fixed, chosen), np.setdiff1d(left, chosen)
                    size = min(2 * size, most)
                    break
            else:
                if not (size := len(chosen) // 2):
                    return None
    run.offer(current.controls)
    return polish(run, current.controls)


def _roundings(controls: Controls, x: Floats, chosen: Ints) -> Iterator[Floats]:
    """To the nearest steps; for a single control, then to its next nearest."""
    yield (setting := snap(controls, x))
    if len(chosen) == 1 and len(steps := controls.steps(chosen[0])) > 1:
        setting = setting.copy()
        setting[chosen] = steps[steps.nearest(x[chosen[0]])[1]]
        yield setting
