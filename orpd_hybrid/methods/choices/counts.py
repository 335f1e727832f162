"""Takes the search through the counts: up to the study's limit, and on to the fewest changes that hold every limit."""

import math
from typing import NamedTuple

import numpy as np

from orpd_hybrid.methods.choices.sizing import Sized, Sizing
from orpd_hybrid.methods.hybrid.size import default_work
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.search.coyote import ICOA
from orpd_hybrid.util.deadline import NEVER


class Counts(NamedTuple):
    """The counts of changes and devices that have been searched."""

    allowed: list[int]  # These rise to the study's limit or, with "fewest", to the first count that is feasible.
    sufficient: int | None = None  # This is a feasible count above the limit, if none within the limit is feasible.


class CountSearch:
    """Searches one count after another. `on_steps` says whether the answer has to be discrete."""

    def __init__(self, sizing: Sizing, request: Request, on_steps: bool, budget: int) -> None:
        self._sizing = sizing
        self._request = request
        self._on_steps = on_steps
        self._budget = budget

    def run(self, changes: int, is_fewest: bool, goes_on: bool) -> Counts:
        """Search each count up to `changes` plus the sites. With `goes_on`, seek a feasible count beyond if need be."""
        sizing = self._sizing
        limit = changes + sizing.menu.site_count
        allowed = list(range(limit + 1))
        sizing.best(0, self._on_steps)
        for count in range(1, limit + 1):
            if count < limit and sizing.run.deadline.passed:
                allowed.remove(count)
            else:
                self._search(count, limit + 1 - count, limit)
        for count in range(limit - 1, 0, -1):
            if sizing.is_large or sizing.run.deadline.passed:
                break
            gains = [sizing.drop_one(count, on_steps) for on_steps in sorted({False, self._on_steps})]
            if any(gains):
                self._search(count, count, limit)
        if self._holds(limit) or not (goes_on and len(sizing.menu.states.counted)):
            return Counts(allowed)
        tried, sufficient = self._until_feasible(limit)
        if is_fewest:
            return Counts([*allowed, *(count for count in tried if count <= (sufficient or math.inf))])
        return Counts(allowed, sufficient)

    def _holds(self, count: int) -> bool:
        return not self._best(count).violation

    def _best(self, count: int) -> Sized:
        """Return the best choice on steps or, if its steps are left to a later search, the best continuous one."""
        continuous = self._sizing.best(count, False)
        found = self._sizing.best(count, self._on_steps)
        return continuous if found.violation and self._sizing.has_many_steps(continuous.choice) else found

    def _search(self, count: int, counts_left: int, counts: int) -> None:
        """Search one count, with its share of the time that is left, and of the evaluations and the work in all."""
        run = self._sizing.run
        work = TUNING.choice_work_factor * default_work(run.problem) / max(counts, TUNING.least_counts_in_work)
        deadline = run.deadline.share(min(2 / counts_left, 1))
        algorithm = ICOA() if self._request.stops_at_relaxation else self._request.method.algorithm
        spent = run.tally.evaluations
        allowance = run.meter.allowing(work, deadline)
        self._sizing.search(count, False, allowance, algorithm, self._budget // counts_left)
        self._budget -= run.tally.evaluations - spent
        if self._on_steps:
            self._sizing.search(count, True, run.meter.allowing(work / 2, deadline))
        if deadline.passed:
            run.note_cut_short()

    def _until_feasible(self, limit: int) -> tuple[list[int], int | None]:
        """Raise the count until it is feasible. Return the counts that were tried, and the least feasible one or None.

        The count rises one by one at first, and then in growing strides, which a bisection narrows down again for
        as long as its work lasts.
        """
        sizing = self._sizing
        menu = sizing.menu
        most = len(menu.states.counted) + menu.site_count
        tried: list[int] = []
        allowance = sizing.run.meter.allowing(TUNING.fewest_work_factor * default_work(sizing.run.problem), NEVER)
        low = limit
        high = None
        while low + 1 < (most + 1 if high is None else high) and not sizing.run.deadline.passed:
            if len(tried) == TUNING.counts_before_giving_up and high is None and not self._all_changes_suffice(low):
                break
            if high is not None and low >= TUNING.counts_one_by_one and allowance.passed:
                break
            if high is not None and self._needs_mending(high) and high - low <= TUNING.mending_share * high:
                break
            count = low + 1 if low < TUNING.counts_one_by_one else min(2 * low, most)
            count = count if high is None else (low + high) // 2
            self._search(count, TUNING.least_counts_in_work, TUNING.counts_one_by_one)
            tried.append(count)
            if self._holds(count):
                high = len(self._best(count).choice)
            else:
                low = count
        if high is not None and self._needs_mending(high):
            tried = [count for count in tried if count <= low]
            high = self._with_steps_mended(high, most)
        return sorted({*tried, *([high] if high and high > limit else [])}), high

    def _needs_mending(self, count: int) -> bool:
        """Return whether this count, which holds the limits, does so only with continuous settings on a large grid."""
        return self._sizing.is_large and self._sizing.best(count, self._on_steps).violation > 0

    def _with_steps_mended(self, count: int, most: int) -> int:
        """Round the best choice of this count, and add changes until the limits hold again. Return the count of those.

        If they never do, the count is returned as it was, and its steps are left to the search of the whole problem.
        """
        sizing = self._sizing
        continuous = sizing.best(count, False)
        found = sizing.size(continuous.choice, continuous.x, True, may_hold=False)
        allowed = count
        for _ in range(TUNING.max_choice_rounds):
            if found.violation and not sizing.run.deadline.passed:
                allowed = min(math.ceil((1 + TUNING.mending_share) * allowed), most)
                found = sizing.mend_rounding(found, allowed, sizing.run.meter.allowing(0, sizing.run.deadline))
        return count if found.violation else len(found.choice)

    def _all_changes_suffice(self, count: int) -> bool:
        """Return whether the limits can hold with every control free, and the best places of this count."""
        sizing = self._sizing
        best = sizing.best(count, False)
        choice = tuple(sorted({*np.flatnonzero(sizing.menu.group == 0).tolist(), *best.choice}))
        return sizing.can_hold(choice, best.x)
