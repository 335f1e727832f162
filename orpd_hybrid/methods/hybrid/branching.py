"""Branch and bound for the best discrete tap and shunt settings on a quadratic approximation of the problem."""

import heapq
from bisect import bisect_left
from itertools import count
from typing import Protocol

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Deadline

# A control counts as being at an allowed discrete value if it is within this fraction of a step of that value.
ON_STEP = 1e-4


class QuadraticModel(Protocol):
    """A model such as `LocalModel`, which is minimised many times within changing ranges of the controls."""

    def minimise(self, lower: Floats, upper: Floats, cutoff: float = ...) -> tuple[float, Floats]: ...

    def focus(self, lower: Floats, upper: Floats) -> None: ...


def best_settings(
    model: QuadraticModel,
    controls: Controls,
    chosen: Ints,
    ranges: tuple[Floats, Floats],
    *,
    wanted: int,
    cutoff: float,
    most_nodes: int,
    deadline: Deadline,
) -> list[Floats]:
    """Return up to `wanted` control vectors whose `chosen` controls have allowed discrete values, best first.

    Only vectors whose objective in the quadratic `model` is below `cutoff` count. The `ranges` of the chosen controls
    must end on allowed values. The branch and bound repeatedly takes the open tree node with the lowest bound and
    follows the better branch down to a leaf, so it has an answer long before it reaches `most_nodes`.
    """
    width = np.array([controls.steps(index).mean_gap or 1 for index in chosen])
    # A control's pseudo-cost, cost / trials, is the mean rise of the objective when the search has branched on it.
    cost = np.zeros(len(chosen))
    trials = np.zeros(len(chosen))
    order = count()
    nodes = 0
    model.focus(*ranges)
    value, x = model.minimise(*ranges, cutoff)
    waiting = [(value, next(order), x, *ranges)]
    found: list[tuple[float, int, Floats]] = []
    while waiting and nodes < most_nodes and not deadline.passed:
        value, _, x, lower, upper = heapq.heappop(waiting)
        while value < cutoff and not deadline.passed:
            nearest = snap(controls, x)[chosen]
            off = abs(x[chosen] - nearest) / width
            if off.max() < ON_STEP:
                x[chosen] = nearest
                found = sorted([*found, (value, next(order), x)])[:wanted]
                cutoff = found[-1][0] if len(found) == wanted else cutoff
                break
            expected = np.where(trials > 0, cost / np.maximum(trials, 1), 1e30) + 1e-30
            pick = int(np.argmax(np.where(off < ON_STEP, -1, expected * np.sqrt(off))))
            index = chosen[pick]
            steps = controls.steps(chosen[pick])
            above = bisect_left(steps, x[index])
            down = upper.copy()
            up = lower.copy()
            down[index] = steps[above - 1]
            up[index] = steps[above]
            children = []
            for ends in ((lower, down), (up, upper)):
                child_value, child = model.minimise(*ends, cutoff)
                children.append((child_value, next(order), child, *ends))
            nodes += 2
            better, worse = sorted(children)
            rises = np.clip(np.minimum([better[0], worse[0]], cutoff) - value, 1e-9 * abs(value), abs(value))
            cost[pick] += np.sqrt(rises.prod() / off[pick])
            trials[pick] += 1
            if worse[0] < cutoff:
                heapq.heappush(waiting, worse)
            value, _, x, lower, upper = better
    return [x for _, _, x in found]
