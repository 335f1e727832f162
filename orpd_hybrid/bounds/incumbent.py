"""The incumbent: the best known dispatch, with which a lower bound is compared.

While the gap between them is wide, the search for a better dispatch goes on.
"""

from dataclasses import replace

from orpd_hybrid.methods.run import Progress
from orpd_hybrid.methods.solve import solve
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.result import ABOUT_ZERO, Result
from orpd_hybrid.util.deadline import Deadline

# The search for a better dispatch goes on while the lower bound is more than this share below the best known value.
_WIDE_GAP = 0.01
_EFFORT = 2
# A wide gap between the best known value and the lower bound is often due to a weak bound. The search for a better
# dispatch therefore gives up after this many solves that find none.
_MAX_FRUITLESS_SOLVES = 2
_MAX_SOLVES = 6
_GAIN = 1e-4  # a new dispatch counts as better only if it lowers the best known objective value by this share
_SHARE_OF_THE_TIME = 0.3
_SEARCHED_ON = "The first answer was more than 1% above the lower bound, so the search went on, and found this one."


class Incumbent:
    """Holds the best known result of a problem, and can search for a better one."""

    def __init__(self, result: Result, progress: Progress | None = None) -> None:
        self.result = result
        self._progress = progress

    @property
    def value(self) -> float | None:
        """The incumbent's objective value, or None if its dispatch is infeasible."""
        return self.result.value if self.result.feasible else None

    def search_on(self, bound: float, deadline: Deadline) -> None:
        """Solve again with new seeds and a longer search while the best known value is more than 1% above `bound`."""
        problem = self.result.problem
        first_seed = self.result.seed
        if len(problem.system.grid) * len(problem.states) > TUNING.max_small_grid_buses:
            return
        if problem.states.max_changes == "fewest":  # A lower value is no better answer if it takes more changes.
            return
        deadline = deadline.share(_SHARE_OF_THE_TIME)
        fruitless = 0
        for seed in range(first_seed + 1, first_seed + 1 + _MAX_SOLVES):
            if fruitless == _MAX_FRUITLESS_SOLVES or deadline.passed or not self._is_above(bound, _WIDE_GAP):
                return
            found = solve(
                problem, seed=seed, effort=_EFFORT, time_limit=deadline.as_time_limit(), progress=self._progress
            )
            if found.feasible and found.value is not None and self._is_above(found.value, _GAIN):
                self.result = replace(found, notices=(*found.notices, _SEARCHED_ON))
            else:
                fruitless += 1

    def _is_above(self, other: float, share: float) -> bool:
        return self.value is not None and self.value - other > max(share * abs(self.value), ABOUT_ZERO)
