"""A search for tap and shunt schedules over the operating states, scored by a quadratic model of each state.

A path is one control's position in every state. A control that all states share has a constant path.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, product

import numpy as np

from orpd_hybrid.core.operation.schedule import MoveLimit, cheapest_path
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Deadline


class PathSearch:
    """A local search over tap and shunt schedules ("paths"), stored as arrays of positions by state and control.

    `cost(state, values)` returns the objective of one operating state with the controls at these values.
    """

    def __init__(self, limits: Sequence[MoveLimit], cost: Callable[[int, Floats], float], deadline: Deadline) -> None:
        self._limits = limits
        self._cost = cost
        self._deadline = deadline
        self._last = np.array([len(limit.values) - 1 for limit in limits])
        self._known: list[dict[bytes, float]] = [{} for _ in limits[0].columns]
        self._totals: dict[bytes, tuple[float, Ints]] = {}

    def ranked(self) -> list[Ints]:
        """Return all the tap and shunt schedules that have been scored so far, lowest total cost first."""
        return [paths for _, paths in sorted(self._totals.values(), key=lambda each: each[0])]

    def total(self, paths: Ints) -> float:
        """Return the cost of a schedule, summed over the operating states. `paths[state, control]` is a position."""
        if (key := paths.tobytes()) not in self._totals:
            self._totals[key] = sum(self._costs(paths)), paths
        return self._totals[key][0]

    def _costs(self, paths: Ints) -> list[float]:
        costs = []
        for state, (known, row) in enumerate(zip(self._known, paths, strict=True)):
            if (cost := known.get(key := row.tobytes())) is None:
                values = np.array([limit.values[at] for limit, at in zip(self._limits, row, strict=True)])
                cost = known.setdefault(key, self._cost(state, values))
            costs.append(cost)
        return costs

    def encoding_near(self, start: Ints) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Encode the tap and shunt schedules near `start` as points of a unit cube, for ICOA to search.

        Return the point of `start` itself, and a function that scores a matrix of points. A point holds each control's
        initial position, and the time and size of each of its position changes.
        """
        count = len(self._known)
        # Each entry is one position change: the control's index, the time period, and the number of positions moved.
        switches = []
        for at, limit in enumerate(self._limits):
            moves = np.diff(start[:, at], prepend=start[0, at])
            switches += [(at, time, moves[time]) for time in np.flatnonzero(moves)]
            spare = min(TUNING.reach, limit.most - int(np.count_nonzero(moves)))
            switches += [(at, time, 0) for time in np.linspace(0, count, spare + 2)[1:-1]]
        owner, time, size = np.array(switches, float).reshape(-1, 3).T
        centre = np.concatenate([start[0], time, size])
        reach = np.repeat([TUNING.reach + 0.5, max(2.5, count / 4), 1.5], [len(self._limits), len(time), len(size)])

        def decoded(position: Floats) -> Ints:
            first, times, sizes = np.split(
                np.rint(centre + reach * (2 * position - 1)), [len(self._limits), len(centre) - len(size)]
            )
            moves = np.zeros(start.shape)
            np.add.at(moves, (times.clip(1, count - 1).astype(int), owner.astype(int)), sizes)
            return self._within_limits(first + moves.cumsum(axis=0))

        def score(positions: Floats) -> Floats:
            return np.array([self.total(decoded(position)) for position in positions])

        return np.full(len(centre), 0.5), score

    def _within_limits(self, paths: Floats | Ints) -> Ints:
        """Return the schedule with each control within its range and its limit on switching operations."""
        wanted = paths.clip(0, self._last).T
        return np.column_stack([limit.frozen_at_limit(path) for path, limit in zip(wanted, self._limits, strict=True)])

    def descend(self, paths: Ints, together: Sequence[list[int]]) -> None:
        """Improve the schedule `paths` by optimising each control's positions in turn, until the cost stops falling.

        Each group of controls in `together`, such as parallel taps, is also optimised as if it were one control.
        """
        while not self._deadline.passed:
            before = self.total(paths)
            for group in [*together, *([at] for at in range(len(self._limits)))]:
                if not self._deadline.passed:
                    paths = min(paths, self._with_best_path(paths, group), key=self.total)
            if self.total(paths) == before and self.total(paths := self._shifted_in_pairs(paths)) == before:
                return

    def _with_best_path(self, paths: Ints, group: list[int]) -> Ints:
        """Return the schedule `paths`, with the controls in `group` given their best common sequence of positions.

        Dynamic programming finds that sequence among the positions near the current ones.
        """
        levels = (paths[:, group[0], None] + np.arange(-TUNING.reach, TUNING.reach + 1)).clip(
            0, self._last[group].min()
        )

        def with_path(path: Ints) -> Ints:
            changed = paths.copy()
            changed[:, group] = path[:, None]
            return changed

        costs = np.array([self._costs(with_path(level)) for level in levels.T]).T
        first_moves = np.max([self._limits[at].first_moves(levels[0]) for at in group], axis=0)
        path = cheapest_path(levels, costs, min(self._limits[at].most for at in group), first_moves)
        return paths if path is None else with_path(path)

    def _shifted_in_pairs(self, paths: Ints) -> Ints:
        """Return the best schedule among `paths` and its variants with two controls shifted by one position throughout.

        Pairs are tried because moving a tap often lowers the objective only if another control compensates.
        """
        best = paths
        count = len(self._limits)
        for pair, signs in product(
            combinations(range(count if count <= TUNING.max_paired_paths else 0), 2), product((-1, 1), repeat=2)
        ):
            if not self._deadline.passed:
                shifted = paths.copy()
                shifted[:, pair] += signs
                shifted = shifted.clip(0, self._last)
                # Shifting a control by one position in all states adds a switching operation only if the operations are
                # counted from the network's own setting.
                for at in filter(lambda at: self._limits[at].start is not None, pair):
                    shifted[:, at] = self._limits[at].frozen_at_limit(shifted[:, at])
                best = min(best, shifted, key=self.total)
        return best
