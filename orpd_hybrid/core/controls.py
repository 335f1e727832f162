"""What a dispatch may set: each control's range, its steps, and its effect on the grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum
from functools import cached_property

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.steps import Steps, StepTable
from orpd_hybrid.util.arrays import Floats, Ints

_CONTROLS_PER_CONTINUATION_STEP = 3000  # fewer gives more and shorter steps: slower, but surer to converge
DEFAULT_RATIO = (0.9, 1.1)  # a tap's range where the study gives none


class Effect(IntEnum):
    """What a control does to the grid, which is all that the solvers know of it. Its size is offset + gain * value.

    Stored fingerprints hold these numbers.
    """

    VOLTAGE = 0  # the magnitude that a node holds
    RATIO = 1  # the ratio of a branch
    ADMITTANCE = 2  # added to the admittance of a node
    INJECTION = 3  # added to the complex power into a node


class Kind(Enum):
    """The kinds of control, as users know them."""

    VOLTAGE = Effect.VOLTAGE, "generator voltage", "voltages", 4e-4
    TAP = Effect.RATIO, "tap", "taps", 4e-4
    SHUNT = Effect.ADMITTANCE, "shunt", "shunts", 4e-3
    INJECTION = Effect.INJECTION, "static generator", "injections", 4e-3

    def __init__(self, effect: Effect, noun: str, settings: str, coarse_rounding_pu: float) -> None:
        self.effect, self.noun = effect, noun
        self.settings = settings  # the plural that messages use for the values of this kind
        # A printed value rounded by more than this leaves a generator's output uncertain by several Mvar.
        self.coarse_rounding_pu = coarse_rounding_pu


@dataclass(frozen=True, eq=False)
class Control:
    name: str
    kind: Kind
    target: int  # a branch for a tap, else a node
    unit: str
    lower: float
    upper: float
    initial: float  # the network's own setting, which may be outside the range or between steps
    steps: Steps | None = None  # None if the control is continuous by nature
    gain: complex = 1.0
    offset: float = 0.0
    modelled_as: Effect | None = None  # replaces the kind's usual effect, as for a capacitor that is an injection
    element: ElementId = field(kw_only=True)  # the element that a study lists to make it a control

    @property
    def effect(self) -> Effect:
        return self.kind.effect if self.modelled_as is None else self.modelled_as


class Controls:
    """The controls of a problem, with their fields as arrays."""

    def __init__(self, items: Sequence[Control]) -> None:
        self._items = tuple(items)
        self.names = tuple(control.name for control in items)
        self.effect = self._column("effect", np.int64)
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

    def _column(self, name: str, dtype: type) -> np.ndarray:
        column: np.ndarray = np.array([getattr(control, name) for control in self._items], dtype)
        column.flags.writeable = False
        return column

    def of_kind(self, kind: Kind) -> Ints:
        return np.flatnonzero([control.kind == kind for control in self._items])

    def with_effect(self, effect: Effect) -> Ints:
        return np.flatnonzero(self.effect == effect)

    def steps(self, index: int) -> Steps:
        steps = self._items[index].steps
        assert steps is not None, "a continuous control has no steps"
        return steps

    @cached_property
    def step_table(self) -> StepTable:
        return StepTable.of([self.steps(index) for index in self.stepped])

    def continuation_to(self, x: Floats) -> Floats:
        """Evenly spaced settings from the initial ones to exactly x. A problem with more controls gets more steps."""
        return np.linspace(self.initial, x, max(4, len(self) // _CONTROLS_PER_CONTINUATION_STEP) + 1)[1:]

    def applied_to(self, grid: Grid, x: Floats) -> Grid:
        """The grid with these settings in it."""
        effect = self.offset + self.gain * x
        voltage, ratio = grid.voltage.copy(), grid.branches.ratio.copy()
        shunt, injection = grid.shunt.copy(), grid.injection.copy()
        held, taps, shunts, injections = map(self.with_effect, Effect)
        voltage[self.target[held]] *= effect[held].real / abs(voltage[self.target[held]])
        ratio[self.target[taps]] = effect[taps].real
        np.add.at(shunt, self.target[shunts], effect[shunts])
        np.add.at(injection, self.target[injections], effect[injections])
        branches = replace(grid.branches, ratio=ratio)
        return replace(grid, voltage=voltage, shunt=shunt, injection=injection, branches=branches)
