"""Says what each further change or device gains, and how many suffice where the allowed ones do not."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.choice import Choice
from orpd_hybrid.explain.tables import Column, Document, from_columns
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.explain.words import CUT_SHORT, counted, with_unit
from orpd_hybrid.util.tables import Table, largest, significant
from orpd_hybrid.util.text import full_stop

if TYPE_CHECKING:  # Importing `drawing` loads Matplotlib, which the terminal does not need.
    from orpd_hybrid.explain.drawing import Picture, Plot


class CountRow(NamedTuple):
    """The best dispatch that was found with at most `at_most` changes and devices, in the objective's own unit."""

    at_most: int
    value: float | None
    gain: float | None  # the fall from the count before, or None unless both are feasible
    feasible: bool
    chosen: str


def count_rows(change: Change, document: Document) -> list[CountRow]:
    """Return a row for each entry of a result's `by_count`, after one for the count 0 where that is known."""
    entries = document.get("by_count", [])
    rows = list(_with_nothing_chosen(change)) if entries and entries[0]["count"] else []
    for each in entries:
        count, value, feasible = each["count"], each["value"], each["feasible"]
        last = rows[-1] if rows and rows[-1].feasible and rows[-1].at_most == count - 1 else None
        gain = last.value - value if last and last.value is not None and value is not None and feasible else None
        rows.append(CountRow(count, value, gain, feasible, _choice(change, each).in_brief))
    return rows


def _with_nothing_chosen(change: Change) -> Iterator[CountRow]:
    """Yield the row of the network as it stands, if that is the best dispatch with no change and no device.

    It is not, if other controls are free: their gain would pass for that of the first device. Nor is its feasibility
    known if there are outages, because it is judged without them.
    """
    problem = change.problem
    states = problem.states
    has_free_controls = states.max_changes is None and len(states.base.controls.adjustable)
    if not (has_free_controls or states.outage_conditions):
        verdict = problem.as_it_stands
        yield CountRow(0, verdict.value(problem.objective_function), None, verdict.feasible, "nothing")


def _choice(change: Change, entry: Document) -> Choice:
    return Choice(change.problem, change.x_of(entry["controls"]))


def _what_counts(change: Change) -> list[str]:
    states = change.problem.states
    nouns = {"change": states.max_changes is not None, "device": len(states.base.controls.sites)}
    return [noun for noun, is_counted in nouns.items() if is_counted]


def _count_heading(change: Change) -> str:
    return " and ".join(f"{noun}s" for noun in _what_counts(change)).capitalize()


def _caption(change: Change) -> str:
    return f"What each further {' or '.join(_what_counts(change))} gains."


def counts_table(change: Change, document: Document) -> Table:
    rows = count_rows(change, document)
    unit = unit_of(change.problem)
    values = [unit.of(each.value) for each in rows]
    gains = significant((unit.of(each.gain) for each in rows), largest(values), 7)
    columns: list[Column] = [
        (_count_heading(change), "r", [str(each.at_most) for each in rows]),
        (unit.heading(change.problem.objective_function.title), "r", significant(values, largest(values), 7)),
        (unit.heading("Gain"), "r", gains),
        ("Feasible", "l", ["yes" if each.feasible else "NO" for each in rows]),
        ("Chosen", "l", [each.chosen for each in rows]),
    ]
    note = "Each row is the best that was found with at most that many. Its gain is over the row before"
    note += "." if all(each.feasible for each in rows) else ", if both are feasible."
    if rows and not rows[0].at_most and not change.starts_from_the_network:
        note += f" Row 0 is the base case, and not {change.origin}."
    if CUT_SHORT in document.get("notices", ()):
        note += " The time limit cut the search short, so these counts may gain more than is shown."
    bad = [at for at, each in enumerate(rows) if not each.feasible]
    return from_columns("counts", _caption(change), columns, note, bad)


def counts_picture(change: Change, document: Document) -> "Picture | None":
    """Plot the best value against the count. Return None unless there are two values to compare."""
    rows = [each for each in count_rows(change, document) if each.value is not None]
    if len(rows) < 2:
        return None
    from orpd_hybrid.explain.drawing import picture

    return picture("counts", _caption(change), partial(_draw, change, rows))


def _draw(change: Change, rows: list[CountRow], plot: "Plot") -> None:
    from orpd_hybrid.explain.drawing import LIMIT, look

    unit = unit_of(change.problem)
    counts = [each.at_most for each in rows]
    for is_feasible, label, style in (
        (True, "best found", {"marker": "o", **look(0)}),
        (False, "not feasible", {"marker": "x", "linestyle": "", "color": LIMIT}),
    ):
        values = np.array([unit.of(each.value) if each.feasible == is_feasible else np.nan for each in rows])
        if np.isfinite(values).any():
            plot.legend.append((plot.axes.plot(counts, values, **style)[0], label))
    plot.axes.locator_params("x", integer=True)
    title = unit.heading(change.problem.objective_function.title)
    plot.axes.set(xlabel=f"{_count_heading(change)}, at most", ylabel=title)


def enough_line(change: Change, document: Document) -> str:
    """Say how many changes hold every limit, if the study asks for the fewest, or allows too few. Else return ""."""
    caveat = "That is the fewest found, and no proof that fewer cannot."
    if entry := document.get("sufficient"):
        choice = _choice(change, entry)
        enough = counted(len(choice.adjustments), "change does", "changes do")
        found = full_stop(f"{enough} ({choice.in_brief}), at {with_unit(change.problem, entry['value'])}")
        return f"No allowed choice was found that holds every limit, but {found}\n{caveat}"
    count = len(change.choice.adjustments)
    # Only a solve that fills `by_count` has tried the smaller counts.
    if change.problem.states.max_changes == "fewest" and document.get("by_count") and change.after.feasible and count:
        return f"{counted(count, 'change holds', 'changes hold')} every limit. {caveat}"
    return ""
