"""What a dispatch may set: each control's range, its steps, and its effect on the grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.steps import Steps, StepTable
from orpd_hybrid.util.arrays import Floats, Ints

_CONTROLS_A_STRIDE = 3000
DEFAULT_RATIO = (0.9, 1.1)


class Kind(IntEnum):
    """A control at value x has the per-unit effect offset + gain * x, which ..."""

    VOLTAGE = 0  # is the magnitude held at a node
    TAP = 1  # is the ratio of a branch
    SHUNT = 2  # adds to the admittance of a node
    INJECTION = 3  # adds to the complex power into a node


@dataclass(frozen=True, eq=False)
class Control:
    name: str
    kind: Kind
    target: int  # a branch for a tap, else a node
    unit: str
    lower: float
    upper: float
    initial: float  # as the network stands, which may be off the range or the steps
    steps: Steps | None = None  # None if the control is continuous by nature
    gain: complex = 1.0
    offset: float = 0.0


class Controls:
    """The controls of a problem, with their fields as arrays."""

    def __init__(self, items: Sequence[Control]) -> None:
        self._items = tuple(items)
        self.names = tuple(control.name for control in items)
        self.kind = self._column("kind", np.int64)
        self.target = self._column("target", np.int64)
        self.lower = self._column("lower", np.float64)
        self.upper = self._column("upper", np.float64)
        self.initial = self._column("initial", np.float64)
        self.gain = self._column("gain", np.complex128)
        self.offset = self._column("offset", np.float64)
        self.stepped: Ints = np.flatnonzero([control.steps is not None for control in items])

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Control]:
        return iter(self._items)

    def __getitem__(self, index: int) -> Control:
        return self._items[index]

    def _column(self, field: str, dtype: type) -> np.ndarray:
        column: np.ndarray = np.array([getattr(control, field) for control in self._items], dtype)
        column.flags.writeable = False
        return column

    def of_kind(self, kind: Kind) -> Ints:
        return np.flatnonzero(self.kind == kind)

    def steps(self, index: int) -> Steps:
        steps = self._items[index].steps
        assert steps is not None, "a continuous control has no steps"
        return steps

    @cached_property
    def _step_table(self) -> StepTable:
        return StepTable.of([self.steps(index) for index in self.stepped])

    def strides_to(self, x: Floats) -> Floats:
        """Settings in even strides from the initial ones to exactly x. More controls need shorter strides."""
        return np.linspace(self.initial, x, max(4, len(self) // _CONTROLS_A_STRIDE) + 1)[1:]

    def snap(self, x: Floats) -> Floats:
        """A copy of one or several candidates, with each stepped control on its nearest step."""
        from orpd_hybrid.flow.snapping import snap_in_place

        snapped = np.array(x, dtype=float, order="C")
        if len(self.stepped):
            snap_in_place(snapped.reshape(-1, len(self)), self.stepped, self._step_table)
        return snapped

    def applied_to(self, grid: Grid, x: Floats) -> Grid:
        """The grid with these settings in it."""
        effect = self.offset + self.gain * x
        voltage, ratio = grid.voltage.copy(), grid.branches.ratio.copy()
        shunt, injection = grid.shunt.copy(), grid.injection.copy()
        held, taps, shunts, injections = map(self.of_kind, Kind)
        voltage[self.target[held]] *= effect[held].real / abs(voltage[self.target[held]])
        ratio[self.target[taps]] = effect[taps].real
        np.add.at(shunt, self.target[shunts], effect[shunts])
        np.add.at(injection, self.target[injections], effect[injections])
        branches = replace(grid.branches, ratio=ratio)
        return replace(grid, voltage=voltage, shunt=shunt, injection=injection, branches=branches)
