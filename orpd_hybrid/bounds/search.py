"""Raises the lower bound by bound tightening under an objective cut-off, and by branching where tightening stalls.

An attempt is one branch-and-bound run with a fixed cut-off. Its subproblems cover every feasible point whose objective
is at most the cut-off, so the least of the cut-off and their bounds is always a valid bound. The cut-off may be any
number. A cut-off somewhat below the best known value narrows the ranges far more than that value itself does, but an
attempt can prove no more than its cut-off. With sites or `max_changes`, a subproblem is split until its choice is made,
and only then tightened.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from orpd_hybrid.bounds.cases import cases_of
from orpd_hybrid.bounds.ranges import Ranges
from orpd_hybrid.bounds.relaxation import Relaxation
from orpd_hybrid.bounds.solver import Outcome
from orpd_hybrid.bounds.tightening import RangedQuantity, RangeKind, Tightener, gap_estimates
from orpd_hybrid.core.controls import Effect
from orpd_hybrid.util.deadline import Deadline

# Bound tightening first discards only points whose objective is about the best known value or higher. It moves on to a
# lower cut-off, and to branching, once a round closes less than this share of the optimality gap.
_GOOD_PROGRESS = 0.3
# Each branch-and-bound run tries to shrink the gap between the lower bound and the best known value to this share of
# its size. A smaller share proves more, but is harder to reach.
_GAP_SHARE_LEFT = 0.5
# At most this many variables' ranges are tightened before the relaxation is solved again for its lower bound.
# Tightening costs one conic solve for each end of a range.
_MAX_IN_A_ROUND = 8
# A variable's range is tightened only if the estimated rise in the lower bound from doing so is at least this share of
# the largest such estimate.
_MIN_GAIN_SHARE = 0.15
# An attempt to refute a claimed objective value may use this many times the usual number of conic solves.
_AIMED_EFFORT = 8
# A round of bound tightening has stalled if it raises the lower bound by less than this share of the bound's distance
# to the objective cut-off, the value that the search is trying to prove.
_STALLED = 0.1
# Branch and bound prefers to split a tap's range. It splits the range of the voltage ratio across a line or transformer
# only if that is estimated to cause this many times as much of the optimality gap.
_TAP_FIRST = 4.0
# Branch and bound does not split a range narrower than this, for a continuous tap's ratio or for the ratio of a network
# branch's end voltages.
_MIN_RATIO_RANGE = 1e-4


@dataclass(eq=False)
class _Subproblem:
    """A node of the branch-and-bound tree. Subproblems sort by their lower bound."""

    ranges: Ranges
    bound: float
    outcome: Outcome
    # For each variable's range, this holds the share of its width that the latest bound tightening removed.
    shrinkage: dict[RangedQuantity, float] = field(default_factory=dict)
    stalls: int = 0
    is_solved: bool = True  # If this is false, `bound` and `outcome` are those of wider ranges.

    def __lt__(self, other: "_Subproblem") -> bool:
        return self.bound < other.bound


class BoundSearch:
    """Raises a relaxation's bound by bound tightening and branching.

    The search stops after `most_solves` conic solves, at the deadline, or when no more can be proven. All values are in
    the objective's unit.
    """

    def __init__(
        self, relaxation: Relaxation, most_solves: float, deadline: Deadline, progress: Callable[[float], None]
    ) -> None:
        self._relaxation = relaxation
        self._most_solves = most_solves
        self._deadline = deadline
        self._progress = progress
        self._tightener = Tightener(relaxation, self._may_tighten, deadline)
        self.solves = 0
        self._spent = 0.0
        self._best = math.inf

    def improve(self, root: Outcome, best: float | None, enough: float, aim: float = -math.inf) -> float:
        """Return a lower bound at least as high as that of `root`, the first solve, or inf if no point is feasible.

        The search stops once the relative gap to `best`, the best known objective value, is at most `enough`. If `aim`
        lies between the root's bound and `best`, a first branch-and-bound run tries to raise the bound to `aim`, with a
        budget of solves of its own.
        """
        whole = _Subproblem(self._relaxation.ranges.copy(), self._relaxation.objective.value(root.bound), root)
        proven = -math.inf
        if whole.bound < aim < (math.inf if best is None else best):
            self._best = aim if best is None else best
            proven = self._attempt_at(aim, whole)
        self._best = math.inf if best is None else best
        if best is None:
            return max(proven, self._attempt(whole))
        whole.ranges.cutoff = goal = best - enough * abs(best)

        # Here the objective cut-off, above which points are discarded, is at its highest. Ranges that are tightened now
        # therefore stay valid in every later branch-and-bound run, whose cut-off is no higher.
        while whole.bound < goal and self._can_afford(2) and self._tighten(whole) > _GOOD_PROGRESS:
            pass
        proven = max(proven, min(whole.bound, goal))
        while proven < goal and self._can_afford(2):
            ranges = whole.ranges.copy()
            # Each attempt has to branch over all the options anew, so a choice gets only one.
            ranges.cutoff = goal if ranges.quotas else min(goal, best - _GAP_SHARE_LEFT * (best - proven))
            reached = self._attempt(_Subproblem(ranges, whole.bound, whole.outcome))
            if reached < ranges.cutoff or reached <= proven:
                return max(proven, reached)
            proven = reached
        return proven

    def _attempt_at(self, aim: float, whole: _Subproblem) -> float:
        """Try to raise the lower bound to `aim` by branch and bound, and return the bound that is proven.

        Points whose objective exceeds `aim` are discarded. These solves do not count against the budget of later
        branch-and-bound runs.
        """
        ranges = whole.ranges.copy()
        usual_solves = self._most_solves
        ranges.cutoff = aim
        self._most_solves = usual_solves * _AIMED_EFFORT
        proven = self._attempt(_Subproblem(ranges, whole.bound, whole.outcome))
        self._most_solves = self._spent + usual_solves
        return proven

    def _can_afford(self, solves: float) -> bool:
        return self._spent + solves <= self._most_solves and not self._deadline.passed

    def _may_tighten(self, share: float) -> bool:
        """Return whether the budget allows a solve that costs `share` of a full one. If so, deduct that cost."""
        # The budget keeps one full conic solve in reserve, to solve the relaxation again with the tightened ranges.
        allowed = self._can_afford(1 + share)
        if allowed:
            self._count(share)
        return allowed

    def _count(self, share: float = 1.0) -> None:
        self._progress(self._spent / self._most_solves)
        self.solves = self.solves + 1
        self._spent = self._spent + share

    def _attempt(self, whole: _Subproblem) -> float:
        """Run branch and bound on the points whose objective is at most `whole.ranges.cutoff`.

        Return the lower bound that is proven, which is at most that cut-off.
        """
        cutoff = whole.ranges.cutoff
        parts: list[_Subproblem] = []

        def keep(part: _Subproblem) -> None:
            # A case is solved only once it has the lowest bound. Until then it holds no program, which saves memory.
            if part.bound < cutoff:
                cases = cases_of(self._relaxation, part.ranges, part.outcome.x)
                for each in [_Subproblem(case, part.bound, first, is_solved=False) for case in cases] or [part]:
                    heapq.heappush(parts, each)

        first = whole.outcome
        keep(whole)
        while parts and self._can_afford(2):
            part = heapq.heappop(parts)
            if not part.is_solved:
                keep(self._solved(part))
            elif part.stalls < 2:
                part.stalls = 0 if self._tighten(part) > _STALLED else part.stalls + 1
                keep(part)
            elif halves := list(self._branch(part)):
                for half in halves:
                    keep(self._solved(half))
            else:
                return part.bound
        return parts[0].bound if parts else cutoff

    def _solved(self, part: _Subproblem) -> _Subproblem:
        """Solve the subproblem's relaxation, update its bound in place, and return it."""
        relaxation = self._relaxation
        ranges = part.ranges
        if ranges.is_empty:
            part.bound = math.inf
        elif not self._deadline.passed:
            self._count()
            part.outcome = relaxation.solve(ranges, self._deadline)
            part.is_solved = True
            part.bound = max(part.bound, relaxation.objective.value(part.outcome.bound))
        return part

    def _tighten(self, part: _Subproblem) -> float:
        """Run one round of bound tightening on the subproblem, and solve it again.

        Return the rise of its lower bound, as a share of that bound's earlier distance to the objective cut-off.
        """
        found = self._gap_estimates(part)
        gains = {quantity: gain * part.shrinkage.get(quantity, 1.0) for quantity, gain in found.items() if gain > 0}
        ranked = sorted(gains, key=gains.__getitem__, reverse=True)[:_MAX_IN_A_ROUND]
        for quantity in ranked:
            if gains[quantity] >= _MIN_GAIN_SHARE * gains[ranked[0]] and not part.ranges.is_empty:
                removed = self._tightener.tighten(part.ranges, quantity, part.outcome, locally=not part.stalls)
                part.shrinkage[quantity] = max(0.02, removed)
        before = part.bound
        self._solved(part)
        distance_to_cutoff = part.ranges.cutoff - before if math.isfinite(part.ranges.cutoff) else abs(before)
        return (part.bound - before) / max(distance_to_cutoff, 1e-12)

    def _gap_estimates(self, part: _Subproblem) -> dict[RangedQuantity, float]:
        level = self._relaxation.objective.level
        return gap_estimates(self._relaxation, part.outcome, level(self._best) - level(part.bound))

    def _branch(self, part: _Subproblem) -> Iterator[_Subproblem]:
        """Yield two subproblems that together cover `part`, or none if nothing is left to branch on."""
        # With discrete controls, a control's range is split before that of a network branch's voltage ratio, because
        # the optimality gap that is attributed to the branch then includes the cost of the discrete settings.
        ways = (self._halves_of_a_link, self._halves_of_a_control)
        gains = self._gap_estimates(part)
        first, second = ways[::-1] if part.ranges.discrete else ways
        for ranges in list(first(part, gains)) or second(part, gains):
            yield _Subproblem(ranges, part.bound, part.outcome, {}, stalls=1)

    def _halves_of_a_link(self, part: _Subproblem, gains: dict[RangedQuantity, float]) -> Iterable[Ranges]:
        """Return two sets of ranges that each keep half of the range of one branch's ratio of end voltages.

        The branch is the one that is estimated to cause most of the optimality gap. Return nothing if splitting a tap's
        range is the better choice, or if the branch's range is already narrow.
        """
        boxes = part.ranges.quotient
        links = [
            each for each in gains if each.what is RangeKind.DROP and np.isfinite(boxes.get(each.of, np.inf)).all()
        ]
        taps = max((gain for each, gain in gains.items() if each.what is RangeKind.SETTING), default=0.0)
        if not links:
            return []
        worst = max(links, key=gains.__getitem__)
        if gains[worst] <= max(taps, 0.0) * _TAP_FIRST:
            return []
        side = part.ranges.wider_side(worst.of)
        halves = [part.ranges.copy(), part.ranges.copy()]
        for end, half in enumerate(halves):
            half.quotient[worst.of][side, end] = boxes[worst.of][side].mean()
        return halves if np.ptp(boxes[worst.of][side]) > _MIN_RATIO_RANGE else []

    def _halves_of_a_control(self, part: _Subproblem, gains: dict[RangedQuantity, float]) -> Iterable[Ranges]:
        """Yield the two sets of ranges that result from splitting one control's range, if any can be split."""
        if (choice := self._branching_control(part, gains)) is None:
            return
        control, value = choice
        lower, upper = part.ranges.setting[control]
        if (steps := part.ranges.steps(control)) is not None:
            above = min(max(bisect_left(steps, value), 1), len(steps) - 1)
            value = (steps[above - 1] + steps[above]) / 2
        for ends in ((lower, value), (value, upper)):
            ranges = part.ranges.copy()
            ranges.narrow_setting(control, *ends)
            if not ranges.is_empty:
                ranges.carry_across_taps()
            yield ranges

    def _branching_control(self, part: _Subproblem, gains: dict[RangedQuantity, float]) -> tuple[int, float] | None:
        """Choose a control to branch on, and the value at which to split its range.

        The choice is the tap that is estimated to cause most of the optimality gap. If the taps explain little of the
        gap, it is the control whose relaxed value is furthest from one of its discrete settings.
        """
        equations = self._relaxation.equations
        ranges = part.ranges
        x = np.nan_to_num(part.outcome.x)
        controls = ranges.lifting.system.controls
        taps = []
        off_step = []
        for control in equations.above:
            lower, upper = ranges.setting[control]
            steps = ranges.steps(control)
            if steps is not None and len(steps) < 2:
                continue
            value = equations.setting_at(control, x)
            is_tap = controls.effect[control] == Effect.RATIO
            size = abs(controls.gain[control])
            if steps is not None:
                weight = size if is_tap else size / ranges.lifting.power_unit / 10
                off_step.append((abs(steps[steps.nearest(value)[0]] - value) * weight, control, value))
            if is_tap and (steps is not None or (upper - lower) * size > _MIN_RATIO_RANGE):
                inside = float(np.clip(value, 0.7 * lower + 0.3 * upper, 0.3 * lower + 0.7 * upper))
                gain = gains.get(RangedQuantity(RangeKind.SETTING, control), 0.0)
                taps.append((gain, (upper - lower) * size, control, inside))
        objective = self._relaxation.objective
        distance_to_cutoff = objective.level(ranges.cutoff) - objective.level(part.bound)
        if off_step and max(off_step)[0] > 1e-6 and sum(tap[0] for tap in taps) < 0.1 * distance_to_cutoff:
            return max(off_step)[1:]
        return max(taps)[2:] if taps else None
