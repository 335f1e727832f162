"""Describes a Pareto front in words and tables, for the terminal and the HTML report."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.core.violation import Violation, unenforced_note
from orpd_hybrid.explain.choices.choice import Choice
from orpd_hybrid.explain.tables import Column, from_columns, rest_note
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.explain.words import counted, with_unit
from orpd_hybrid.front.front import Front
from orpd_hybrid.report.terminal.screen import SCREEN_LINES, Rank, Screen, always
from orpd_hybrid.report.terminal.shortening import table_section
from orpd_hybrid.util.tables import Table, decimals_for, fixed
from orpd_hybrid.util.text import full_stop

_MAX_ROWS_BESIDE_ANOTHER = 10  # The front leaves room for the table of a second front.


def describe_front(front: Front) -> Screen:
    """Return the answer of `orpd pareto`, which begins with the count of feasible points and the compromise."""
    lines = list(findings(front))
    leading = 2 if front.points else 1
    most = _MAX_ROWS_BESIDE_ANOTHER if front.against else SCREEN_LINES
    body = [
        always(title(front), *lines[:leading]),
        table_section(partial(points_table, front), "points", Rank.SUPPORT, most, ["Chosen"]),
        table_section(partial(against_table, front), "points of the other front", Rank.SUPPORT),
    ]
    return Screen(body, [always(*lines[leading:])])


def title(front: Front) -> str:
    kind = "discrete" if front.problem.discrete else "continuous"
    names = " against ".join(front.objectives)
    return f"{front.problem.name}: {names} by {front.method}, {kind} controls, seed {front.seed}"


def heading(front: Front, name: str) -> str:
    """Return the title and unit of the objective with this name, for a column or an axis."""
    return unit_of(front.problem, name).heading(stored_objective(name).title)


def findings(front: Front) -> Iterator[str]:
    if front.compromise is None:
        yield "NO FRONT: no feasible dispatch was found."
    else:
        values = front.points[front.compromise].values.items()
        listed = ", ".join(f"{name} {with_unit(front.problem, value, name)}" for name, value in values)
        count = counted(len(front.points), "point", "points")
        left_out = unenforced_note(_worst_violations(front), front.not_judged)
        yield f"{count}, each feasible by pandapower's power flow. {left_out}".rstrip()
        yield f"The compromise is point {front.compromise}: {full_stop(listed)}"
        yield f"The hypervolume is {front.hypervolume:.4f}."
    if front.against:
        counts = Counter(each.status.replace("_", " ") for each in front.against)
        yield f"The other front: {', '.join(f'{count} {status}' for status, count in counts.most_common())}."
        if not front.against[0].verified:
            yield "It has no controls, so its points are not verified. One beyond the front may well be infeasible."


def _worst_violations(front: Front) -> list[Violation]:
    """Return the largest violation of each limit over all points of the front, worst first."""
    violations = [each for point in front.points for each in point.violations]
    worst: dict[tuple[str, str, str], Violation] = {}
    for each in sorted(violations, key=lambda violation: -violation.excess_pu):
        worst.setdefault((each.kind, each.element, each.place), each)
    return list(worst.values())


def _values(front: Front, rows: Sequence[dict[str, float]]) -> Iterator[Column]:
    """Yield a table column for each of the front's objectives."""
    for name in front.objectives:
        factor = unit_of(front.problem, name).factor
        values = [row[name] * factor for row in rows]
        yield heading(front, name), "r", fixed(values, decimals_for(max(map(abs, values), default=0), 7))


def _chosen(front: Front, controls: dict[str, float]) -> str:
    """Name a point's changes and devices. Return "" unless the problem has sites or limits the changes."""
    states = front.problem.states
    return (
        Choice(front.problem, np.array([controls[name] for name in states.names])).in_brief if states.has_choice else ""
    )


def points_table(front: Front, most: int | None = None) -> Table:
    """Tabulate the front, or `most` of its points: the compromise, and others spread evenly from end to end."""
    places = list(range(len(front.points)))
    if most is not None and most < len(places):
        places = np.linspace(0, places[-1], most).round().astype(int).tolist()
        if front.compromise is not None and front.compromise not in places:
            nearest = 1 + int(np.abs(np.array(places[1:-1]) - front.compromise).argmin())
            places[nearest] = front.compromise
    shown = [front.points[at] for at in places]
    columns: list[Column] = [
        ("Point", "r", list(map(str, places))),
        *_values(front, [point.values for point in shown]),
        ("Chosen", "l", [_chosen(front, point.controls) for point in shown]),
        ("", "l", ["compromise" if at == front.compromise else "" for at in places]),
    ]
    return from_columns("front", "The front.", columns, rest_note(len(front.points), len(shown)))


def against_table(front: Front, most: int | None = None) -> Table:
    """Tabulate the points of the user's published front, each with its status against the traced `front`."""
    shown = (front.against or ())[:most]
    columns: list[Column] = [
        ("Row", "r", [str(each.row) for each in shown]),
        *_values(front, [each.values for each in shown]),
        ("Status", "l", [each.status.replace("_", " ") for each in shown]),
        ("Behind by", "r", fixed((each.distance for each in shown), 4)),
        ("", "l", [each.reason for each in shown]),
    ]
    bad = [at for at, each in enumerate(shown) if each.distance is None]
    note = "Distances are on the scale on which the front runs from 0 to 1 in each objective."
    note = f"{rest_note(len(front.against or ()), len(shown))} {note}".strip()
    return from_columns("against", "The other front.", columns, note, bad)
