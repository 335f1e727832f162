"""Works out how long each operating state lasts, from the states' weights or from their names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.states import States
from orpd_hybrid.util.arrays import Floats

_HOURS_A_DAY = 24
# States that are further apart than this are snapshots, which say nothing about the time between them.
_MAX_GAP_HOURS = 12
_STATES_A_DAY = (24, 48, 96)  # A day has this many hours, half hours or quarter hours.
_CLOCK = re.compile(r"([01]?[0-9]|2[0-4]):([0-5][0-9])(?::([0-5][0-9]))?")
_NUMBERED = re.compile(r"(?:h|hr|hour|t)?[ _]?([0-9]+(?:\.[0-9]+)?) ?h?", re.IGNORECASE)  # such as "7" or "h07"
_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d|\d\d\.\d\d\.\d{4})[ T](\d\d:\d\d)(?::00)?")
_DAY_FIRST_FORMATS = ("%d.%m.%Y %H:%M", "%d.%m.%Y %H:%M:%S")


class Durations(NamedTuple):
    hours: Floats  # how long each state lasts
    basis: str  # sentences for the reader on where the durations come from, and what they assume


def durations_of(states: States) -> Durations | None:
    """Return how long each state lasts, or None if the study gives no ground to tell."""
    names = [each.name for each in states.items]
    weights = np.array([each.weight for each in states.items])
    if states.weights_are_hours:
        return Durations(weights, "The states last for the hours that their table gives.")
    found = _from_times(names) or _from_numbers(names)
    if found is None or np.allclose(states.weights, found.hours / found.hours.sum()):
        return found
    if np.ptp(weights) > 0:  # Unequal weights that do not follow the times may be probabilities.
        return None
    unweighted = "The objective weights all states alike: a column 'hours' would weight them by their durations."
    return Durations(found.hours, f"{found.basis} {unweighted}")


def are_in_sequence(states: States) -> bool:
    """Return whether the states follow one another in time, as the hours of a day do and scenarios do not."""
    names = [each.name for each in states.items]
    is_numbered_day = np.ptp(states.weights) == 0 and _from_numbers(names)
    return len(names) > 1 and bool(states.max_moves or _from_times(names) or is_numbered_day)


def short_times(names: Sequence[str]) -> tuple[list[str], str]:
    """Shorten the states' names if all are timestamps. Return the names, and their date if they share one.

    Timestamps of several days have their date on a second line.
    """
    stamps = [found.groups() for name in names if (found := _TIMESTAMP.fullmatch(name))]
    if len(stamps) < len(names):
        return list(names), ""
    if len({date for date, _ in stamps}) == 1:
        return [time for _, time in stamps], stamps[0][0]
    return [f"{time}\n{date}" for date, time in stamps], ""


def _from_times(names: Sequence[str]) -> Durations | None:
    """Take the durations from names that are rising times of day or timestamps."""
    clock_gaps = _clock_gaps_hours(names)
    gaps = _timestamp_gaps_hours(names) if clock_gaps is None else clock_gaps
    if gaps is None or not len(gaps) or gaps.min() <= 0 or gaps.max() > _MAX_GAP_HOURS:
        return None
    last = gaps[-1] if clock_gaps is None else min(gaps[-1], max(_HOURS_A_DAY - gaps.sum(), 0))
    hours = np.append(gaps, last)
    if np.allclose(hours, last):
        return Durations(hours, f"Each state is taken to last {_in_words(last)}, as the states' times suggest.")
    return Durations(hours, f"Each state is taken to last until the next begins, and the last for {_in_words(last)}.")


def _clock_gaps_hours(names: Sequence[str]) -> Floats | None:
    """Return the hours between times of day such as "06:15", which may pass midnight but span at most a day."""
    times = [found.groups("0") for name in names if (found := _CLOCK.fullmatch(name))]
    if len(times) < len(names):
        return None
    gaps = np.diff(np.array(times, int) @ [3600, 60, 1]) % (3600 * _HOURS_A_DAY)
    return gaps / 3600 if gaps.sum() <= 3600 * _HOURS_A_DAY else None


def _timestamp_gaps_hours(names: Sequence[str]) -> Floats | None:
    times = [time for name in names if (time := _timestamp(name))]
    if len(times) < len(names) or len({time.tzinfo is None for time in times}) > 1:
        return None
    return np.diff([(time - times[0]).total_seconds() for time in times]) / 3600


def _timestamp(name: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.fromisoformat(name)
    for pattern in _DAY_FIRST_FORMATS:
        with suppress(ValueError):
            return datetime.strptime(name, pattern)
    return None


def _from_numbers(names: Sequence[str]) -> Durations | None:
    """Assume that 24, 48 or 96 states make one day, if they are numbered in turn or by their hour."""
    if len(names) not in _STATES_A_DAY:
        return None
    numbers = [float(found[1]) for name in names if (found := _NUMBERED.fullmatch(name))]
    if len(numbers) < len(names):
        return None
    gaps = np.diff(numbers)
    each_hours = _HOURS_A_DAY / len(names)
    if not (np.allclose(gaps, 1) or np.allclose(gaps, each_hours)):
        return None
    basis = f"This assumes that the {len(names)} states make one day, at {_in_words(each_hours)} each."
    return Durations(np.full(len(names), each_hours), basis)


def _in_words(hours: float) -> str:
    return f"{60 * hours:.4g} min" if hours < 1 else f"{hours:.4g} h"
