"""Rounds discrete controls, such as taps and switched shunts, to their nearest allowed settings."""

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.steps import ROUNDING, StepTable
from orpd_hybrid.flow.lanes import inlined, kernel
from orpd_hybrid.util.arrays import Floats, Ints


def snap(controls: Controls, x: Floats) -> Floats:
    """Return a copy of the control values x, with each discrete control rounded to its nearest allowed setting.

    x is either one candidate, or a matrix with a candidate in each row. A control that may stay at the network's own
    setting does so, if x has it there.
    """
    snapped = np.array(x, dtype=float, order="C")
    if len(controls.stepped):
        _snap_in_place(snapped.reshape(-1, len(controls)), controls.stepped, controls.step_table)
    return np.where(controls.exempt(x), controls.initial, snapped) if controls.any_may_stay else snapped


def snap_places(controls: Controls, x: Floats) -> Floats:
    """Return a copy of the control values x, with only the places of sites rounded to their nearest candidates."""
    snapped = np.array(x, dtype=float)
    if len(controls.places):
        snapped[..., controls.places] = snap(controls, x)[..., controls.places]
    return snapped


@inlined
def _step(table: StepTable, control: int, at: int) -> float:
    """Return the value of a discrete control's allowed setting number `at`, bit for bit as `Steps.__getitem__` does."""
    if table.is_listed[control]:
        return table.listed[at]
    even = table.even
    if not even[control, 0]:
        return float(at)
    value = np.rint((even[control, 1] + even[control, 0] * at) * ROUNDING) / ROUNDING
    return min(max(value, even[control, 2]), even[control, 3])


@kernel
def _snap_in_place(x: Floats, columns: Ints, table: StepTable) -> None:
    """Round column columns[c] of x to the nearest allowed setting that `table` gives for discrete control c."""
    for c in range(len(columns)):
        first = table.first[c]
        last = table.last[c]
        lowest = _step(table, c, first)
        highest = _step(table, c, last)
        per_unit = (last - first) / (highest - lowest) if highest > lowest else 0.0
        for row in range(len(x)):
            value = min(highest, max(lowest, x[row, columns[c]]))
            # This guess at the index of the nearest allowed setting is exact if the settings are evenly spaced.
            # Otherwise the loop below walks from the guess to the nearest setting.
            at = first + int((value - lowest) * per_unit + 0.5)
            step = _step(table, c, at)
            towards = 1 if value > step else -1
            while first <= at + towards <= last and abs(_step(table, c, at + towards) - value) < abs(step - value):
                at += towards
                step = _step(table, c, at)
            x[row, columns[c]] = step
