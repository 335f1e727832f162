"""Lists in plain words what a dispatch changes in the network, and which devices it adds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.choice import Addition, Adjustment, Choice, Settings
from orpd_hybrid.explain.names import Names
from orpd_hybrid.explain.tables import rest_note
from orpd_hybrid.explain.words import counted
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.text import full_stop

_MAX_STEPS = 50
_DIGITS = 6
_PERCENT_DIGITS = 3
_SPOKEN_UNITS = ("p.u.", "MW", "Mvar")  # A ratio or a tap position needs no unit in a sentence.


class ShortList(NamedTuple):
    """The steps that lead from the base case to a dispatch."""

    lead: str = ""  # a sentence that counts the steps
    steps: tuple[str, ...] = ()
    note: str = ""

    def as_text(self) -> str:
        return "\n".join(filter(None, [self.lead, *(f"  {step}" for step in self.steps), self.note]))


def short_list(change: Change, most: int | None = _MAX_STEPS) -> ShortList:
    """Return the list, which is empty unless the problem has sites or limits the changes."""
    if not change.problem.states.has_choice or change.is_one_point:
        return ShortList()
    choice = change.choice
    steps = [_adjust(change.names, each) for each in choice.adjustments]
    steps += [_add(change.names, each) for each in choice.additions]
    shown = tuple(map(full_stop, steps[:most]))
    lead = f"{_lead(change)}{':' if steps else '.'}"
    return ShortList(lead, shown, " ".join(filter(None, [rest_note(len(steps), len(shown)), *_notes(change)])))


def _lead(change: Change) -> str:
    most = change.problem.states.max_changes
    parts = []
    if most is not None:
        limit = "" if most == "fewest" else f" (at most {most})"
        parts.append(f"makes {counted(len(change.choice.adjustments), 'change', 'changes')}{limit}")
    if sites := len(change.problem.system.controls.sites):
        parts.append(f"adds {counted(len(change.choice.additions), 'device', 'devices')} (at most {sites})")
    subject = "This dispatch" if change.after.feasible else "This dispatch, which is NOT feasible,"
    # The gain of a refinement is measured from the given solution, so the other starting point needs its name.
    start = "" if change.starts_from_the_network else ", counted from the base case"
    return f"{subject} {' and '.join(parts)}{start}"


def _notes(change: Change) -> Iterator[str]:
    states = change.problem.states
    if states.max_changes is None and len(states.base.controls.adjustable):
        yield "The network's own controls are free to move too, so any gain is not that of the devices alone."
    if not change.starts_from_the_network:
        given = Choice(change.problem, change.x_of(change.start))
        yield f"In {change.origin}, the choice was: {given.in_brief}."


def _adjust(names: Names, adjustment: Adjustment) -> str:
    _, control, own, settings = adjustment
    label = _named(names.label(control), names.short(control.name))
    unit = f" {control.unit}" if control.unit in _SPOKEN_UNITS else ""
    # A change that is too small for the usual digits still counts, so it gets more of them.
    is_slight = _span(own) == _span(settings.all)
    digits = 2 * _DIGITS if is_slight else _DIGITS

    def spoken(values: Floats) -> str:
        return f"{_span(values, digits, 'between {} and {}')}{unit}"

    if (abs(settings.intact - own) <= CONTROL_TOLERANCE).all():
        return f"Keep {label} at {spoken(own)}, and set it to {spoken(settings.after_outages)} after a contingency"
    start = f"from {_span(own, digits)} " if _is_constant(own) else ""
    step = f"Set {label} {start}to {spoken(settings.intact)}"
    if not _is_constant(settings.intact):
        step += ", depending on the state"
    if _changes_after_outages(settings):
        step += f", and to {spoken(settings.after_outages)} after a contingency"
    return step


def _add(names: Names, addition: Addition) -> str:
    place = _named(addition.place, names.short(addition.label))
    sizes = [each for each in (addition.p_mw, addition.q_mvar, addition.compensation) if each.all.any()]
    causes = ["the state"] if not all(_is_constant(each.intact) for each in sizes) else []
    causes += ["the contingency"] if any(map(_changes_after_outages, sizes)) else []
    varies = f", with a setting that depends on {' and '.join(causes)}" if causes else ""
    sign = -1 if addition.noun.endswith("reactor") else 1
    if addition.is_on_a_line:
        percent = 100 * sign * addition.compensation.all
        # A capacitor always leaves some reactance, so its share must never round up to 100%.
        share = _span(percent, _PERCENT_DIGITS if percent.max() < 99 else 2 * _DIGITS)
        effect = f"takes {share}% off" if sign > 0 else f"adds {share}% to"
        return f"Add a {addition.noun} that {effect} the reactance of {place}{varies}"
    powers = {"MW": addition.p_mw.all, "Mvar": sign * addition.q_mvar.all}
    size = " and ".join(f"{_span(values)} {unit}" for unit, values in powers.items() if values.any())
    return f"Add a {addition.noun} of {size} at {place}{varies}"


def _named(label: str, name: str) -> str:
    return f'{label} "{name}"' if name else label


def _span(values: Floats, digits: int = _DIGITS, form: str = "{} to {}") -> str:
    """Format the one value that all of these share, or else their two ends in the given form."""
    lowest, highest = (f"{end:z.{digits}g}" for end in (values.min(), values.max()))
    return lowest if lowest == highest else form.format(lowest, highest)


def _is_constant(values: Floats) -> bool:
    return _span(values) == _span(values[:1])


def _changes_after_outages(settings: Settings) -> bool:
    return not np.isin(settings.after_outages, settings.intact).all() and not _is_constant(settings.all)
