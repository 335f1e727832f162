"""Limits on a tap's or a shunt's switching operations over a sequence of states, and schedules that satisfy them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orpd_hybrid.core.controls import Control
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.util.arrays import Floats, Ints

TOLERANCE_STEPS = 1e-6
# Each switching operation over the limit counts as a violation of this size, so that it can be added to other
# violations.
STEP_PU = 0.01
# A present setting within this share of a step from an allowed setting counts as that setting, as files round ratios.
_ROUNDED_STEPS = 0.02


@dataclass(frozen=True, eq=False)
class MoveLimit:
    """A limit on the switching operations of one tap or shunt, summed over a sequence of states such as a day."""

    control: int
    name: str
    columns: Ints  # the control's index in the problem's control vector, for each operating state
    steps: Steps
    most: int
    # This is the network's own setting, if the switching operations from it to the first state count. It may lie
    # between the allowed settings or outside their range. A part of a step from it counts as one switching operation.
    present: float | None = None

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.steps)

    @cached_property
    def step_size(self) -> float:
        """The change in value that counts as one switching operation when the control is treated as continuous.

        With unevenly spaced settings it is the widest gap, so that the continuous problem is a relaxation of the
        discrete one.
        """
        return self.steps.widest_gap or 1.0

    def positions(self, x: Floats) -> Floats:
        """Return the control's value in each state as a position, where its allowed settings are 0, 1, 2 and so on."""
        return np.interp(x[..., self.columns], self.values, np.arange(len(self.values)))

    @cached_property
    def start(self) -> float | None:
        """The value from which the moves are counted, which is `present` without a file's rounding error."""
        if self.present is None:
            return None
        nearest = float(self.values[abs(self.values - self.present).argmin()])
        gap = np.diff(self.values).min(initial=self.step_size)
        return nearest if abs(nearest - self.present) <= _ROUNDED_STEPS * gap else self.present

    @cached_property
    def start_position(self) -> float | None:
        """The setting from which moves are counted, as a fractional index into the allowed settings.

        Outside the range of those settings, the positions are `step_size` apart.
        """
        if self.start is None:
            return None
        inside = float(np.clip(self.start, self.values[0], self.values[-1]))
        position = np.interp(inside, self.values, np.arange(len(self.values))) + (self.start - inside) / self.step_size
        return round(float(position), 9)

    def first_moves(self, positions: Floats | Ints) -> Ints:
        """Return the switching operations that count for reaching each of these positions in the first state."""
        if self.start_position is None:
            return np.zeros(np.shape(positions), np.int64)
        return np.ceil(abs(positions - self.start_position) - TOLERANCE_STEPS).astype(np.int64)

    def changes(self, x: Floats) -> Floats:
        """Return the change of the control's value on the way into each state, for each control vector in x."""
        path = x[..., self.columns]
        return np.diff(path, axis=-1, prepend=path[..., :1] if self.start is None else self.start)

    def travel(self, x: Floats, discrete: bool) -> Floats:
        """Return the control's number of switching operations over all the states, for each control vector in x."""
        if not discrete:
            return abs(self.changes(x)).sum(axis=-1) / self.step_size
        path = self.positions(x)
        return self.first_moves(path[..., 0]) + abs(np.diff(path, axis=-1)).sum(axis=-1)

    def frozen_at_limit(self, positions: Floats | Ints) -> Ints:
        """Round each schedule of positions to integers, and freeze it once it has used all its switching operations."""
        whole = np.rint(positions).astype(np.int64)
        origin = whole[..., :1]
        if (start := self.start_position) is not None:
            # The start may lie between two positions. Counting from the one that the control moves away from makes the
            # first, partial step one switching operation.
            origin = np.where(origin >= start, math.floor(start), math.ceil(start))
        moves = np.diff(whole, axis=-1, prepend=origin)
        allowed = np.diff(abs(moves).cumsum(axis=-1).clip(max=self.most), axis=-1, prepend=0)
        return (origin + (np.sign(moves) * allowed).cumsum(axis=-1)).clip(0, len(self.values) - 1)

    def narrowed(self, control: Control) -> Control | None:
        """Return the control with only the settings that it can reach from `start`, or None if there are none."""
        assert self.start is not None and control.steps is not None
        values = np.asarray(control.steps)
        positions = np.interp(values, self.values, np.arange(len(self.values)))
        reached = values[self.first_moves(positions) <= self.most]
        if not len(reached):
            return None
        reach = self.most * self.step_size
        return replace(
            control,
            lower=min(max(control.lower, self.start - reach), reached[0]),
            upper=max(min(control.upper, self.start + reach), reached[-1]),
            steps=control.steps.within(reached[0], reached[-1]),
        )


def excess_moves(limits: Sequence[MoveLimit], x: Floats, discrete: bool) -> Floats:
    """Return a violation in p.u. for each control vector (row) of x, for its switching operations over the limits.

    The violation is 0 exactly if every limit holds.
    """
    over = np.array([limit.travel(x, discrete) - limit.most for limit in limits]).reshape(len(limits), len(x))
    return STEP_PU * np.where(over > TOLERANCE_STEPS, over, 0).sum(axis=0)


def move_violations(limits: Sequence[MoveLimit], x: Floats, discrete: bool) -> Iterator[Violation]:
    for limit in limits:
        if (over := (travel := float(limit.travel(x, discrete))) - limit.most) > TOLERANCE_STEPS:
            yield Violation("control_moves", limit.name, travel, limit.most, "steps", STEP_PU * over)


def cheapest_path(levels: Ints, costs: Floats, most: int, first_moves: Ints | int = 0) -> Ints | None:
    """Return the cheapest position of a tap or shunt in each state, with at most `most` switching operations in all.

    Return None if there is no such schedule. `levels` has the positions to choose from and `costs` their costs, with a
    row for each state. `first_moves` has the operations that each choice in the first state takes. The method is
    dynamic programming over the choice and the operations used so far.
    """
    # `distances` counts the switching operations between consecutive states. Its axes are the state, the position
    # chosen before, and the position chosen now.
    distances = abs(levels[1:, None, :] - levels[:-1, :, None])
    used = np.arange(min(most, int(distances.max(axis=(1, 2), initial=0).sum() + np.max(first_moves))) + 1)
    # `best` is the least cost up to the current state, with a row for each position and a column for each number of
    # switching operations allowed.
    best = np.where(used >= np.reshape(first_moves, (-1, 1)), costs[0][:, None], np.inf)
    came_from = []
    choices = np.arange(levels.shape[1])
    for distance, cost in zip(distances, costs[1:], strict=True):
        before = used - distance[:, :, None]
        through = np.where(before >= 0, best[choices[:, None, None], before.clip(0)], np.inf)
        came_from.append(through.argmin(axis=0))
        best = through.min(axis=0) + cost[:, None]
    path = [int(best[:, -1].argmin())]
    left = used[-1]
    if not np.isfinite(best[path[0], left]):
        return None
    for distance, origin in zip(distances[::-1], came_from[::-1], strict=True):
        path.append(origin[path[-1], left])
        left -= distance[path[-1], path[-2]]
    return levels[np.arange(len(levels)), path[::-1]]


def rounded_path(limit: MoveLimit, x: Floats) -> Floats:
    """Return a tap's or shunt's allowed setting in each state, as near to x as its switching limit permits."""
    wanted = limit.positions(x)
    levels = (np.floor(wanted).astype(np.int64)[:, None] + np.arange(-1, 3)).clip(0, len(limit.values) - 1)
    path = cheapest_path(levels, (levels - wanted[:, None]) ** 2, limit.most, limit.first_moves(levels[0]))
    return limit.values[_repaired(limit, wanted) if path is None else path]


def within_move_limits(limits: Sequence[MoveLimit], x: Floats, discrete: bool) -> Floats:
    """Return the control vectors x, with each tap or shunt that switches too often pulled towards its mean setting.

    If the moves count from the present setting, the control is pulled towards that setting instead. This is fast
    enough to repair a search's candidates.
    """
    x = x.copy()
    for limit in limits:
        if discrete:
            x[:, limit.columns] = limit.values[_repaired(limit, limit.positions(x))]
        else:
            ends = limit.values[0], limit.values[-1]
            x[:, limit.columns] = _shrunk(x[:, limit.columns], limit.most * limit.step_size, limit.start, ends)
    return x


def _repaired(limit: MoveLimit, positions: Floats) -> Ints:
    """Return whole positions near these schedules of positions, within the limit on switching operations."""
    return limit.frozen_at_limit(_shrunk(positions, limit.most, limit.start_position, (0, len(limit.values) - 1)))


def _shrunk(paths: Floats, most: float, start: float | None, ends: tuple[float, float]) -> Floats:
    """Shrink each schedule of a control's values whose changes add up to more than `most`.

    A schedule shrinks towards its mean, or towards `start` if there is one.

    A start outside the range `ends` first has to travel to the nearer end.
    """
    if start is not None:
        inside = float(np.clip(start, *ends))
        left = max(most - abs(start - inside), 0)
        travel = abs(np.diff(paths, axis=-1, prepend=inside)).sum(axis=-1, keepdims=True)
        return np.where(travel > left, inside + (paths - inside) * left / np.maximum(travel, 1e-300), paths)
    travel = abs(np.diff(paths, axis=-1)).sum(axis=-1, keepdims=True)
    mean = paths.mean(axis=-1, keepdims=True)
    shrunk = mean + (paths - mean) * most / np.maximum(travel, 1e-300)
    return np.where(travel > most, shrunk.clip(paths.min(axis=-1)[..., None], paths.max(axis=-1)[..., None]), paths)
