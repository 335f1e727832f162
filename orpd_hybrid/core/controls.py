"""The controls that a dispatch sets: each one's range, its discrete settings if any, and its effect on the grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum
from functools import cached_property

import numpy as np

from orpd_hybrid.core.curves import TapCurve
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Branches, Grid
from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.core.siting.sites import SiteEffect, SiteGroup, Sites
from orpd_hybrid.core.steps import Steps, StepTable
from orpd_hybrid.util.arrays import Bools, Floats, Ints

# A continuation power flow gets one intermediate point for this many controls, and at least four. A lower number gives
# more points, which is slower but more likely to converge.
_CONTROLS_PER_CONTINUATION_STEP = 3000
DEFAULT_RATIO = (0.9, 1.1)  # the range of a tap's ratio where the study gives none


class Effect(IntEnum):
    """What a control does to the grid, which is all that the solvers know about the control.

    The size of the effect is offset + gain * value. Stored fingerprints hold the members' numbers, so never change
    them.
    """

    VOLTAGE = 0  # the control sets the voltage magnitude at a node
    RATIO = 1  # the control sets the ratio of a branch
    ADMITTANCE = 2  # the control adds to the shunt admittance of a node
    INJECTION = 3  # the control adds to the complex power injected at a node
    TWO_PORT = 4  # the control sets all the admittances of a transformer, through its `curve`
    NONE = 5  # the control has no effect, because its device is out of service
    PLACE = 6  # the control chooses the bus or the line of a site
    SIZE = 7  # the control sizes the device of a site, whose group says what that device does


class Kind(Enum):
    """The kinds of control, as users know them."""

    VOLTAGE = Effect.VOLTAGE, "generator voltage", "voltages", 4e-4
    TAP = Effect.RATIO, "tap", "taps", 4e-4
    SHUNT = Effect.ADMITTANCE, "shunt", "shunts", 4e-3
    INJECTION = Effect.INJECTION, "static generator", "injections", 4e-3
    STORAGE = Effect.INJECTION, "storage unit", "storage outputs", 4e-3
    OUTPUT = Effect.INJECTION, "active output", "active outputs", 4e-3
    PLACE = Effect.PLACE, "place", "places of sites", 0.5
    SIZE = Effect.SIZE, "size", "sizes of sites", 4e-3

    def __init__(self, effect: Effect, noun: str, settings: str, coarse_rounding_pu: float) -> None:
        self.effect = effect
        self.noun = noun
        self.settings = settings  # the plural noun that messages use for such controls' values, such as "taps"
        # If a published setting of this kind was rounded by more than this, a generator's reactive output is uncertain
        # by several Mvar.
        self.coarse_rounding_pu = coarse_rounding_pu
        self.acts_on_branch = effect in (Effect.RATIO, Effect.TWO_PORT)


@dataclass(frozen=True, eq=False)
class Control:
    """One adjustable setting of the network, such as a generator's voltage or a transformer's tap."""

    name: str
    kind: Kind
    # This is the index of a branch if `acts_on_branch`, and otherwise of a node. A site's controls have no fixed
    # target, and this is NOWHERE.
    target: int
    unit: str
    lower: float
    upper: float
    initial: float  # the setting in the network file, which may be outside the range or not an allowed discrete value
    steps: Steps | None = None  # the discrete values that the control may take; None if it is continuous by nature
    gain: complex = 1.0
    offset: float = 0.0
    # This overrides how the control acts on the grid (`kind.effect`), as when a capacitor is modelled as a reactive
    # injection.
    modelled_as: Effect | None = None
    # This gives a transformer's admittances as a function of its tap position. Only a control with `Effect.TWO_PORT`
    # has a curve, and its `gain` is then only a rough sensitivity.
    curve: TapCurve | None = None
    tied: tuple["Control", ...] = ()  # other controls that always take this control's value
    marked_fixed: bool = False  # whether the network's file says that the device is not adjusted
    # Whether this is the active output of an sgen, a wind machine or a solar plant, so that its shortfall from `upper`
    # counts as curtailment. It serves only reports, so `compare=False` keeps it out of the hashes that campaigns store.
    is_curtailable: bool = field(default=False, compare=False)
    # The fingerprint covers the next two fields separately, so that they change no hash of a problem without them.
    site: SiteGroup | None = field(default=None, compare=False)  # the group of the site whose place or size this is
    # Whether the control may stay at `initial`, even if that is outside its range or between its steps.
    may_stay: bool = field(default=False, compare=False)
    element: ElementId = field(kw_only=True)  # the element that a study lists to select this control

    @property
    def effect(self) -> Effect:
        return self.kind.effect if self.modelled_as is None else self.modelled_as

    @property
    def acts_on_branch(self) -> bool:
        """Whether `target` is a branch, and not a node. This stays the same while the device is out of service."""
        return self.kind.acts_on_branch

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest value that the control can have, whether it changes or not."""
        if not self.may_stay:
            return self.lower, self.upper
        return min(self.lower, self.initial), max(self.upper, self.initial)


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
        self.may_stay: Bools = self._column("may_stay", np.bool_)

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

    @cached_property
    def members(self) -> "Controls":
        """These controls, followed by the ones that are tied to them (which always take the same value)."""
        tied = [other for control in self._items for other in control.tied]
        return Controls([replace(each, tied=()) for each in (*self._items, *tied)]) if tied else self

    @cached_property
    def leader(self) -> Ints:
        """For each control in `members` (these controls, then those tied to them), the index of its value in x."""
        return np.array([*range(len(self)), *(at for at, each in enumerate(self) for _ in each.tied)], np.int64)

    def spread(self, x: Floats) -> Floats:
        """Return the value of each control in `members`, on the last axis.

        A tied control copies another control's value, and the sizes of an unused site are 0.
        """
        x = self.sites.without_unused(x)
        return x if self.members is self else x[..., self.leader]

    def named(self, x: Floats) -> dict[str, float]:
        """Return the values in x by the controls' names, tied controls included."""
        return dict(zip(self.members.names, self.spread(x).tolist(), strict=True))

    @cached_property
    def sites(self) -> Sites:
        """The sites among these controls, which must be those of one power flow."""
        return Sites([control.site for control in self._items])

    @cached_property
    def places(self) -> Ints:
        """The indices of the controls that choose the place of a site."""
        return self.with_effect(Effect.PLACE)

    @cached_property
    def adjustable(self) -> Ints:
        """The indices of the controls of devices that the network has already, which are all but those of sites."""
        return np.flatnonzero([control.site is None for control in self._items])

    @cached_property
    def any_may_stay(self) -> bool:
        return bool(self.may_stay.any())

    def unchanged(self, x: Floats) -> Bools:
        """Mark the values in x that are the network's own settings."""
        return abs(x - self.initial) <= CONTROL_TOLERANCE

    def exempt(self, x: Floats) -> Bools:
        """Mark the values in x to which no range and no steps apply, because those controls have not changed."""
        return self.may_stay & self.unchanged(x)

    def clipped(self, x: Floats) -> Floats:
        """Return x with each value moved into its control's range, unless it is exempt from that range."""
        return np.where(self.exempt(x), x, np.clip(x, self.lower, self.upper))

    def of_kind(self, kind: Kind) -> Ints:
        return np.flatnonzero(self._kinds == kind)

    @cached_property
    def _kinds(self) -> np.ndarray:
        return np.array([control.kind for control in self._items], object)

    @property
    def on_branches(self) -> Ints:
        """The indices of the controls that act on a branch."""
        return np.flatnonzero([control.acts_on_branch for control in self._items])

    def with_effect(self, effect: Effect) -> Ints:
        return np.flatnonzero(self.effect == effect)

    def steps(self, index: int) -> Steps:
        steps = self._items[index].steps
        assert steps is not None, "a continuous control has no steps"
        return steps

    @cached_property
    def step_table(self) -> StepTable:
        return StepTable.of([self.steps(index) for index in self.stepped])

    @property
    def continuation_shares(self) -> Floats:
        """The fractions of the way at which a continuation power flow stops, as it moves towards a distant setting.

        A problem with more controls gets more intermediate power flows.
        """
        return np.linspace(0, 1, max(4, len(self) // _CONTROLS_PER_CONTINUATION_STEP) + 1)[1:]

    def continuation_to(self, x: Floats) -> Floats:
        """Return evenly spaced control vectors from the initial settings to x, for a continuation power flow."""
        return np.linspace(self.initial, x, len(self.continuation_shares) + 1)[1:]

    def with_curves(self, branches: Branches, x: Floats) -> Branches:
        """Return the branches with the admittances of tap-changing transformers (`TapCurve`) set for the values x."""
        found = [(each.curve, value) for each, value in zip(self, x, strict=True) if each.curve]
        if not found:
            return branches
        entries = np.concatenate([curve.at(value) for curve, value in found])
        return branches.with_admittances(np.concatenate([curve.branches for curve, _ in found]), entries)

    def applied_to(self, grid: Grid, x: Floats) -> Grid:
        """Return a copy of the grid with the settings x applied."""
        if self.members is not self:
            return self.members.applied_to(grid, self.spread(x))
        x = self.spread(x)
        effect = self.offset + self.gain * x
        voltage = grid.voltage.copy()
        ratio = grid.branches.ratio.copy()
        shunt = grid.shunt + self.sites.added(x, SiteEffect.ADMITTANCE, len(grid))
        injection = grid.injection + self.sites.added(x, SiteEffect.INJECTION, len(grid))
        held, taps, shunts, injections, *_ = map(self.with_effect, Effect)
        voltage[self.target[held]] *= effect[held].real / abs(voltage[self.target[held]])
        ratio[self.target[taps]] = effect[taps].real
        np.add.at(shunt, self.target[shunts], effect[shunts])
        np.add.at(injection, self.target[injections], effect[injections])
        branches = self.with_curves(grid.branches, x)
        y_ff, y_ft, y_tf, y_tt = self.sites.admittances(branches, x)
        branches = replace(branches, y_ff=y_ff, y_ft=y_ft, y_tf=y_tf, y_tt=y_tt, ratio=ratio)
        return replace(grid, voltage=voltage, shunt=shunt, injection=injection, branches=branches)
