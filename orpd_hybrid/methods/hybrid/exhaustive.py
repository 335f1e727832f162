"""Branch and bound on the full AC model, for coupled operating states or a user's formulas, with few discrete settings.

A tree node gives each discrete control a range of positions, and its bound is Ipopt's optimum within those ranges. That
optimum is only local, so the search is thorough but proves nothing.
"""

import heapq
import math
from itertools import count, product
from typing import NamedTuple

import numpy as np

from orpd_hybrid.methods.hybrid.branching import ON_STEP
from orpd_hybrid.methods.hybrid.size import bus_count
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Allowance
from orpd_hybrid.util.work import LISTED_CANDIDATE


class _Node(NamedTuple):
    """A branch-and-bound node, which holds the lowest and highest position allowed for each discrete control."""

    first: Ints
    last: Ints


def has_few_settings(problem: Problem) -> bool:
    """Return whether the problem is small enough for branch and bound on its full model."""
    if bus_count(problem) > TUNING.max_exhaustive_buses:
        return False
    controls = problem.controls
    return math.prod(len(controls.steps(at)) for at in controls.stepped) <= TUNING.max_exhaustive_settings


class BranchAndBound:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._controls = run.problem.controls
        self._stepped = self._controls.stepped
        self._values = [np.asarray(self._controls.steps(at)) for at in self._stepped]
        is_free = self._controls.upper > self._controls.lower
        self._has_continuous = bool(np.delete(is_free, self._stepped).any())
        self._cutoff = np.inf  # A branch-and-bound node is pruned unless its lower bound is below this objective value.

    def search(self, relaxed: Optimum, allowance: Allowance) -> None:
        """Search the discrete settings by branch and bound, lowest bound first, and keep the best in the run."""
        run = self._run
        if run.best.feasible and self._has_continuous:
            self._polish(run.best.controls, relaxed)
        root = _Node(np.zeros(len(self._values), np.int64), np.array([len(each) - 1 for each in self._values]))
        order = count()  # This counter breaks ties in the heap, since branch-and-bound nodes cannot be compared.
        waiting = [(relaxed.objective, next(order), root, relaxed)]
        while waiting and not allowance.passed:
            bound, _, node, optimum = heapq.heappop(waiting)
            if bound >= self._cutoff:
                break
            if not self._has_continuous and math.prod((node.last - node.first + 1).tolist()) <= TUNING.max_listed:
                self._score_all(node)
                continue
            for child in self._children(node, optimum):
                if (child.first == child.last).all():
                    self._polish(self._ranges(child, optimum.controls)[0], optimum)
                elif (found := self._solve(child, optimum)).converged:
                    heapq.heappush(waiting, (found.objective, next(order), child, found))

    def _children(self, node: _Node, optimum: Optimum) -> list[_Node]:
        """Return a tree node's children, which split the range of the most fractional control at `optimum`.

        If no control is fractional, the only child is that discrete setting. If that setting breaks a limit on
        switching operations, the widest range is split instead.
        """
        x = optimum.controls[self._stepped]
        positions = np.array(
            [np.interp(at, each, np.arange(len(each))) for at, each in zip(x, self._values, strict=True)]
        )
        distance = np.where(node.last > node.first, abs(positions - positions.round()), -1)
        if distance.max() < ON_STEP:
            whole = positions.round().astype(np.int64)
            if self._keeps_move_limits(_Node(whole, whole)):
                return [_Node(whole, whole)]
            distance = node.last - node.first
        at = int(distance.argmax())
        split = int(np.clip(np.floor(positions[at]), node.first[at], node.last[at] - 1))
        below = _Node(node.first, node.last.copy())
        above = _Node(node.first.copy(), node.last)
        below.last[at] = split
        above.first[at] = split + 1
        return [each for each in (below, above) if self._keeps_move_limits(each)]

    def _keeps_move_limits(self, node: _Node) -> bool:
        """Return whether the tree node's ranges let every control stay within its limit on switching operations."""
        ends = np.array(self._ranges(node))
        for limit in self._run.problem.states.move_limits:
            lower, upper = limit.positions(ends).round().astype(int).tolist()
            if _least_travel(lower, upper, limit.start_position) > limit.most:
                return False
        return True

    def _ranges(self, node: _Node, x: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of all controls at this branch-and-bound node.

        If the control vector `x` is given, the continuous controls are fixed at their values in `x`.
        """
        lower = (self._controls.lower if x is None else x).copy()
        upper = (self._controls.upper if x is None else x).copy()
        lower[self._stepped] = [each[at] for each, at in zip(self._values, node.first, strict=True)]
        upper[self._stepped] = [each[at] for each, at in zip(self._values, node.last, strict=True)]
        return lower, upper

    def _solve(self, node: _Node, parent: Optimum) -> Optimum:
        ranges = self._ranges(node)
        x = np.clip(parent.controls, *ranges)
        return self._warm_or_cold(x, self._stepped[node.first == node.last], parent, ranges)

    def _polish(self, x: Floats, parent: Optimum | None) -> None:
        found = self._warm_or_cold(x, self._stepped, parent, None)
        self._run.offer_optimum(found)
        if found.converged:
            self._cutoff = min(self._cutoff, found.objective - MIN_USEFUL_GAIN * abs(found.objective))

    def _warm_or_cold(
        self, x: Floats, fixed: Ints, warm: Optimum | None, ranges: tuple[Floats, Floats] | None
    ) -> Optimum:
        """Return Ipopt's optimum from a warm start or, if that fails, from a cold start.

        The second attempt matters because a failed solve prunes the branch-and-bound node.
        """
        found = self._run.ipopt(x, fixed, warm=warm, ranges=ranges)
        return found if found.converged else self._run.ipopt(x, fixed, ranges=ranges, options={"max_iter": 100})

    def _score_all(self, node: _Node) -> None:
        """Score every discrete setting within a tree node's ranges by power flow, and keep the best in the run."""
        choices = [each[first : last + 1] for each, first, last in zip(self._values, *node, strict=True)]
        settings = np.array(list(product(*choices)))
        x = np.tile(self._controls.lower, (len(settings), 1))
        x[:, self._stepped] = settings
        self._run.offer(x)
        self._run.meter.work += len(x) * LISTED_CANDIDATE.work(bus_count(self._run.problem))
        if self._run.best.feasible and math.prod(map(len, self._values)) > TUNING.max_listed:
            self._polish(self._run.best.controls, None)


def _least_travel(lower: list[int], upper: list[int], start: float | None = None) -> int:
    """Return the fewest switching operations that keep a tap or shunt within its bounds in every time period.

    `lower` and `upper` hold its lowest and highest position for each period. Moving by one position is one operation.
    `start` is the position before the first period, if the way from there counts.
    """
    travel = 0
    if start is not None:
        # From between two positions, one operation reaches either of them.
        travel = math.ceil(start) - math.floor(start)
        lower = [math.floor(start), *lower]
        upper = [math.ceil(start), *upper]
    # `low` and `high` bound the positions that the control can have in the current period, given that it has made the
    # fewest possible switching operations so far.
    low = lower[0]
    high = upper[0]
    for first, last in zip(lower[1:], upper[1:], strict=True):
        travel += max(first - high, low - last, 0)
        low = min(max(low, first), last)
        high = max(min(high, last), first)
    return travel
