"""The variables' ranges at one node of the branch-and-bound tree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from orpd_hybrid.bounds.choice import Quota, followed_set_points
from orpd_hybrid.bounds.model.lifting import Lifting, Tap
from orpd_hybrid.core.limits import CONTROL_TOLERANCE, VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.util.arrays import Floats

_OUTWARD = np.array([-1.0, 1.0])
_PAST_TOLERANCE = 2 * CONTROL_TOLERANCE * _OUTWARD
# Each tap ratio's range is widened by this share, because the interior-point solver needs a strictly feasible point
# even if the tap is fixed.
_TAP_MARGIN = 1e-5


@dataclass(eq=False)
class Ranges:
    """The ranges of the voltages and controls in one branch-and-bound subproblem.

    They hold at each of the subproblem's feasible points whose objective is at most `cutoff`. The last axis of each
    array is (lower, upper).
    """

    lifting: Lifting
    discrete: bool
    vm: Floats  # the range of each voltage phasor's magnitude, in p.u.
    setting: Floats  # the range of each control's setting, in the control's own unit
    # For some branches, by their index in `Lifting.links`, this holds the ranges of the real and the imaginary part of
    # V[far] / V[near], the ratio of the end voltages, after a fixed rotation (`turn`).
    quotient: dict[int, Floats]
    # For each branch whose ratio of end voltages has a range, this holds the factor of magnitude 1 that rotates the
    # ratio to near the real axis. A factor never changes once it is set.
    turn: dict[int, complex]
    cutoff: float = math.inf
    # These quotas are still open: each allows some of its options to leave their start, but not all.
    quotas: tuple[Quota, ...] = ()

    @classmethod
    def of_study(cls, lifting: Lifting, discrete: bool) -> "Ranges":
        """Return the voltage and control ranges that the study file states, widened by the feasibility tolerances."""
        grid = lifting.system.grid
        controls = lifting.system.controls
        limits = lifting.system.limits
        setting = np.reshape([control.span for control in controls], (-1, 2)) + _PAST_TOLERANCE
        ranges = cls(lifting, discrete, np.tile([0.0, np.inf], (lifting.phasors, 1)), setting, {}, {})
        held = np.column_stack([abs(grid.voltage)] * 2)
        for control in followed_set_points(lifting.system):
            held[controls.target[control]] = ranges.effect(control)
        for node in range(len(grid)):
            if grid.is_source[node]:
                ranges.narrow_vm(node, *(held[node] + VOLTAGE_TOLERANCE_PU * _OUTWARD))
            if not grid.is_hidden[node]:
                allowed = np.array([limits.vm_min[node], limits.vm_max[node]])
                ranges.narrow_vm(node, *(allowed + VOLTAGE_TOLERANCE_PU * _OUTWARD))
        for control in range(len(controls)):
            ranges.narrow_setting(control, -math.inf, math.inf)
        ranges.carry_across_taps()
        return ranges

    def copy(self) -> "Ranges":
        quotient = {link: box.copy() for link, box in self.quotient.items()}
        return replace(self, vm=self.vm.copy(), setting=self.setting.copy(), quotient=quotient, turn=dict(self.turn))

    def with_quotas(self, quotas: Iterable[Quota]) -> "Ranges":
        """Return a copy with these quotas in place of its own. A quota of 0 holds its options at their start."""
        ranges = self.copy()
        quotas = list(quotas)
        ranges.quotas = tuple(quota for quota in quotas if 0 < quota.most < len(quota.options))
        controls = self.lifting.system.controls
        held = [control for quota in quotas if not quota.most for control in quota.options.ravel().tolist()]
        for control in held:
            ranges.narrow_setting(control, *(controls.initial[control] + _PAST_TOLERANCE))
        for control in set(held).intersection(followed_set_points(self.lifting.system)):
            if not ranges.is_empty:
                ranges.narrow_vm(controls.target[control], *(ranges.effect(control) + VOLTAGE_TOLERANCE_PU * _OUTWARD))
        if held and not ranges.is_empty:
            ranges.carry_across_taps()
        return ranges

    def allows_start(self, control: int) -> bool:
        lower, upper = self.setting[control] + _PAST_TOLERANCE
        return bool(lower <= self.lifting.system.controls.initial[control] <= upper)

    @property
    def is_empty(self) -> bool:
        return any((each[:, 0] > each[:, 1]).any() for each in (self.vm, self.setting, *self.quotient.values()))

    def effect(self, control: int) -> Floats:
        """Return the range, in per unit, of the voltage or ratio that a control sets.

        The ends are sorted, because a higher setting may give a lower voltage or ratio.
        """
        controls = self.lifting.system.controls
        return np.sort(controls.offset[control] + controls.gain[control].real * self.setting[control])

    def ratio(self, tap: Tap) -> Floats:
        return self.effect(tap.control) * (1 + _TAP_MARGIN * _OUTWARD)

    def steps(self, control: int) -> Steps | None:
        """Return the discrete settings within a control's current range, or None if the control is continuous."""
        steps = self.lifting.system.controls[control].steps
        if steps is None or not self.discrete:
            return None
        lower, upper = self.setting[control] + 0.75 * _PAST_TOLERANCE
        return steps.within(lower, upper)

    def wider_side(self, link: int) -> int:
        """Return which part of the ratio of a branch's end voltages has the wider range: 0 real, 1 imaginary."""
        box = self.quotient[link]
        return int(np.argmax(box[:, 1] - box[:, 0]))

    def narrow_vm(self, phasor: int, lower: float, upper: float) -> None:
        narrow(self.vm[phasor], lower, upper)

    def narrow_setting(self, control: int, lower: float, upper: float) -> None:
        """Intersect a control's range with [lower, upper], then shrink it to the outermost discrete settings in it."""
        narrow(self.setting[control], lower, upper)
        if (steps := self.steps(control)) is not None:
            ends = np.array([steps[0], steps[-1]] if steps else [math.inf, -math.inf])
            narrow(self.setting[control], *(ends + _PAST_TOLERANCE))

    def keep_setting(self, control: int, lower: float, upper: float) -> None:
        """Narrow a control's range to the settings that are within the tolerance of [lower, upper]."""
        self.narrow_setting(control, *(np.array([lower, upper]) + _PAST_TOLERANCE))
        if not self.is_empty:
            self.carry_across_taps()

    def carry_across_taps(self) -> None:
        """Narrow the voltage ranges on the two sides of each tap, so that they agree with the range of its ratio."""
        for tap in self.lifting.taps.values():
            ratio = self.ratio(tap)
            self.narrow_vm(tap.outer, *(self.vm[tap.inner] * ratio))
            self.narrow_vm(tap.inner, *(self.vm[tap.outer] / ratio[::-1]))


def narrow(ends: Floats, lower: float, upper: float) -> None:
    """Intersect the range `ends` with [lower, upper], in place."""
    ends[:] = max(ends[0], lower), min(ends[1], upper)
