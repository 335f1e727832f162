"""Relaxes the quotas of a choice. Each option has a variable that is 1 if it leaves its start, and otherwise 0."""

from typing import NamedTuple

import numpy as np

from orpd_hybrid.bounds.choice import Choice, Quota
from orpd_hybrid.bounds.conic import Constraints, Form, total
from orpd_hybrid.bounds.model.equations import Equations
from orpd_hybrid.bounds.model.lifting import UNIT, Lifting
from orpd_hybrid.bounds.ranges import Ranges
from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import CONTROL_TOLERANCE, VOLTAGE_TOLERANCE_PU
from orpd_hybrid.util.arrays import Floats


class _Move(NamedTuple):
    """A linear expression that is 0 while a control is at its start, and 1 or -1 at the far end of its range."""

    form: Form
    down: float  # the expression is at least minus this
    up: float  # the expression is at most this
    margin: float  # the size that the expression may have at the start, within the tolerances


class RelaxedQuotas:
    """Builds the constraints by which the options of a quota share the ranges of as many options as may be used."""

    def __init__(self, lifting: Lifting, equations: Equations, choice: Choice) -> None:
        self._controls = lifting.system.controls
        self._equations = equations
        # Each option's variable is found by the index of its first control.
        self._used = {first: lifting.variable() for quota in choice.quotas for first in quota.options[:, 0].tolist()}

    def add_ranges(self, rows: Constraints, ranges: Ranges) -> None:
        for quota in ranges.quotas:
            for option in quota.options.tolist():
                used = self._used[option[0]]
                rows.between(float(not all(map(ranges.allows_start, option))), used, np.inf)
                for control in option:
                    move = self._move(control, ranges)
                    for sign, most in ((-1, move.down), (1, move.up)):
                        # On a side where the control cannot move, its own range says the same.
                        if most > move.margin:
                            rows.nonnegative(most * used + move.margin - sign * move.form)
            rows.nonnegative(quota.most - total(self._used[first] for first in quota.options[:, 0].tolist()))

    def use_at(self, quota: Quota, ranges: Ranges, x: Floats) -> Floats:
        """Return how far each option has moved from its start at the point x, as a share of its range."""
        options = quota.options.tolist()
        return np.array([max(abs(self._move(at, ranges).form.at(x)) for at in option) for option in options])

    def _move(self, control: int, ranges: Ranges) -> _Move:
        controls = self._controls
        equations = self._equations
        start = float(controls.initial[control])
        if controls.effect[control] == Effect.VOLTAGE:
            node = int(controls.target[control])
            start_pu = controls.offset[control] + controls.gain[control].real * start
            form = equations.squared(node) - start_pu**2
            lowest, highest = ranges.vm[node] ** 2 - start_pu**2
            margin = 3 * VOLTAGE_TOLERANCE_PU * max(abs(start_pu), 1)
        else:
            phasor = equations.below[control]
            ceiling = 1.0 if phasor == UNIT else ranges.vm[phasor, 1] ** 2
            form = equations.above[control] - start * equations.squared(phasor)
            lowest, highest = (ranges.setting[control] - start) * ceiling
            margin = 3 * CONTROL_TOLERANCE * ceiling
        scale = 1 / max(abs(lowest), abs(highest), margin)
        return _Move(form * scale, -lowest * scale, highest * scale, margin * scale)
