"""Branches on a choice: which options leave their start, and then which of their allowed settings they take."""

from bisect import bisect_left

import numpy as np

from orpd_hybrid.bounds.choice import Quota
from orpd_hybrid.bounds.ranges import Ranges
from orpd_hybrid.bounds.relaxation import Relaxation
from orpd_hybrid.util.arrays import Floats

# A relaxed setting counts as allowed if it is within this share of the distance between the allowed ones around it.
_NEAR_ENOUGH = 1e-3
_NARROWEST_GAP = 1e-6  # A narrower gap between a control's start and its range is not worth a split.


def cases_of(relaxation: Relaxation, ranges: Ranges, x: Floats) -> list[Ranges]:
    """Return ranges that together cover the feasible points of `ranges`, or none if the choice is made.

    x is the relaxation's solution, which only decides where to split.
    """
    x = np.nan_to_num(x, posinf=0, neginf=0)
    return (_by_options if ranges.quotas else _by_settings)(relaxation, ranges, x)


def _by_options(relaxation: Relaxation, ranges: Ranges, x: Floats) -> list[Ranges]:
    """Split the quota whose use is spread most beyond the options that it allows, in the middle of that use."""
    uses = [relaxation.quotas.use_at(quota, ranges, x) for quota in ranges.quotas]
    worst = int(np.argmax(list(map(_excess, ranges.quotas, uses))))
    others = ranges.quotas[:worst] + ranges.quotas[worst + 1 :]
    before = np.cumsum(uses[worst] + 1e-9)
    middle = 1 + int(np.argmin(abs(before[:-1] - before[-1] / 2)))
    return [ranges.with_quotas((*others, *parts)) for parts in ranges.quotas[worst].splits(middle)]


def _excess(quota: Quota, use: Floats) -> float:
    return float(np.sort(use)[: -quota.most].sum())


def _by_settings(relaxation: Relaxation, ranges: Ranges, x: Floats) -> list[Ranges]:
    """Split the range of the control that may stay at its start and is deepest between two allowed settings."""
    equations = relaxation.equations
    may_stay = ranges.lifting.system.controls.may_stay
    found = []
    for control in np.flatnonzero(may_stay & (np.ptp(ranges.setting, axis=1) > _NARROWEST_GAP)).tolist():
        if control in equations.above:
            value = equations.setting_at(control, x)
            if ends := _allowed_around(ranges, control, value):
                found.append((min(value - ends[0], ends[1] - value) / (ends[1] - ends[0]), control, *ends))
    if not found or max(found)[0] < _NEAR_ENOUGH:
        return []
    _, control, below, above = max(found)
    cases = [ranges.copy(), ranges.copy()]
    cases[0].keep_setting(control, -np.inf, below)
    cases[1].keep_setting(control, above, np.inf)
    return cases


def _allowed_around(ranges: Ranges, control: int, value: float) -> tuple[float, float] | None:
    """Return the ends of the gap between allowed settings that is nearest to `value`, if the range has such a gap."""
    if (steps := ranges.steps(control)) is not None:
        above = min(max(bisect_left(steps, value), 1), len(steps) - 1)
        return (steps[above - 1], steps[above]) if len(steps) > 1 else None
    own = ranges.lifting.system.controls[control]
    first, last = sorted([own.initial, min(max(own.initial, own.lower), own.upper)])
    lower, upper = ranges.setting[control]
    return (first, last) if lower <= first and first + _NARROWEST_GAP < last <= upper else None
