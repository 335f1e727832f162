"""Reads a published Pareto front from a file or an in-memory table.

The table has a column for each objective, and optionally one for each control.
"""

import json
import os
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from orpd_hybrid.core.objectives import own_objectives
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.errors import InputError, abridge, refuse_if_any
from orpd_hybrid.problem import Problem
from orpd_hybrid.solutions.labels import is_unit_of, objective_in
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.sheets import limits_for, read_sheets
from orpd_hybrid.solutions.spelling import split_label
from orpd_hybrid.solutions.states import read_column
from orpd_hybrid.solutions.table import Entry, SolutionTable
from orpd_hybrid.solutions.values import Solution, read_values
from orpd_hybrid.tables.numbers import DecimalMarks, Printed
from orpd_hybrid.tables.sheet import Row, Sheet, as_text
from orpd_hybrid.tables.source import open_source

# A published front may have at most this many points, because checking each one may take an optimisation.
MAX_ROWS = 2000


class PublishedPoint(NamedTuple):
    """One row of a published front. `solution` holds its control values, if the table has any."""

    values: list[Printed]  # the value of each objective, with the digits that the publication printed
    solution: Solution | None


class _Headings:
    """Finds the columns of a front's objectives, `parts`, among the headings of a table."""

    def __init__(self, problem: Problem, parts: Sequence[Objective]) -> None:
        self._parts = parts
        # The user's other objectives are known too, so that their columns are not taken for built-in objectives.
        self._known = (own_objectives(problem.system.grid) | {part.name: part for part in parts}).values()

    def count(self, cells: list[str]) -> int:
        """Count the objectives that have a heading among these cells."""
        named = {objective_in(cell, self._known) for cell in cells if not cell[:1].isdigit()}
        return sum(part.name in named for part in self._parts)

    def column(self, cells: list[str], part: Objective, findings: list[str]) -> int:
        """Return the index of the column that holds the objective `part`.

        An error message is added to `findings` for a duplicate heading or a wrong unit.
        """
        first, *others = (at for at, cell in enumerate(cells) if objective_in(cell, self._known) == part.name)
        if others:
            findings.append(f"'{cells[first]}' and '{cells[others[0]]}' both head {part.name}. Keep one.")
        if not is_unit_of(split_label(cells[first])[1], part):
            findings.append(f"'{cells[first]}' is in another unit. Convert it to {part.unit or 'p.u.'}")
        return first


def read_front(problem: Problem, parts: Sequence[Objective], given: Any) -> tuple[list[PublishedPoint], list[str]]:
    """Read a published front, and return its points and any notices for the user.

    `given` is a path, a DataFrame, or a sequence of mappings from headings to numbers.
    """
    names = ControlNames(problem.system, with_states=problem.states.stated)
    source = str(given) if isinstance(given, str | os.PathLike) else "against"
    headings = _Headings(problem, parts)
    sheets, notices = _sheets(problem, given, source, names, headings)
    tables = [
        (sheet, at) for sheet in sheets for at, row in enumerate(sheet.rows) if headings.count(row.cells) == len(parts)
    ]
    if len(tables) != 1:
        cause = "several rows have" if tables else "no row has"
        raise InputError(
            f"{source}: {cause} a heading for each of {abridge(part.name for part in parts)}. Give one table, with a "
            "column for each objective, headed by its name, and optionally one for each control."
        )
    sheet, top = tables[0]
    header, *rows = list(sheet.rows)[top:]
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(f"{source}: it has {len(rows)} points. Give from 1 to {MAX_ROWS:,}.")
    findings: list[str] = []
    columns = [headings.column(header.cells, part, findings) for part in parts]
    for at, part in zip(columns, parts, strict=True):
        if part.is_own and split_label(header.cells[at])[1]:
            notices.append(f"{source}: '{header.cells[at]}' is taken to be in the unit of the formula for {part.name}.")
    others = [at for at, heading in enumerate(header.cells) if at not in columns and heading]
    has_controls = any(names.is_control(header.cells[at].partition("@")[0]) for at in others)
    if others and not has_controls:
        notices.append(f"{source}: not read, as no control of the study: {abridge(header.cells[at] for at in others)}.")
    found: list[PublishedPoint] = []
    marks = DecimalMarks(sheet.delimiter)
    for row in rows:
        cells = row.cells + [""] * len(header.cells)
        place = f"row {row.number}"
        if any(row.cells[len(header.cells) :]):
            findings.append(f"{place}: it has more cells than there are headings. Check for decimal commas.")
        values = [_number(cells[at], part, place, marks, findings) for at, part in zip(columns, parts, strict=True)]
        solution = None
        if has_controls and not findings:
            table = SolutionTable([()], [Entry(header.cells[at], place, [cells[at]]) for at in others])
            if problem.states.stated:
                solution = read_column(problem.states, names, table, 0, source)
            else:
                solution = read_values(problem.system, names, table, 0, source)
            if not found:
                notices += solution.notices
        found.append(PublishedPoint(values, solution))
    refuse_if_any(source, [*findings, *marks.findings()])
    return found, notices


def _sheets(
    problem: Problem, given: Any, place: str, names: ControlNames, headings: _Headings
) -> tuple[list[Sheet], list[str]]:
    def merit(rows: list[Row], delimiter: str) -> int:
        return max((headings.count(row.cells) for row in rows), default=0)

    if not (isinstance(given, str | os.PathLike) or hasattr(given, "columns")):
        return [_sheet_of_records(given)], []
    source = open_source(given, place, limits_for(problem, given))
    if source.text is not None and place.lower().endswith(".json"):
        return [_sheet_of_records(_points_in_json(source.text, place))], []
    return read_sheets(source, names, merit), list(filter(None, [source.encoding_notice]))


def _points_in_json(text: str, place: str) -> list[dict[str, Any]]:
    try:
        return [point["values"] | point["controls"] for point in json.loads(text)["points"]]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{place}: this is not a front as `orpd pareto` writes it. Give that, or a table.") from None


def _sheet_of_records(records: Any) -> Sheet:
    if not isinstance(records, Sequence) or not all(isinstance(record, Mapping) for record in records):
        raise InputError("against: give a path, a DataFrame, or a list of mappings such as {'loss': 4.6, 'tvd': 1.0}.")
    headings = list(dict.fromkeys(key for record in records for key in record))
    rows = [Row(at, [as_text(record.get(key)) for key in headings]) for at, record in enumerate(records, 1)]
    return Sheet("", [Row(0, list(map(str, headings))), *rows])


def _number(cell: str, part: Objective, place: str, marks: DecimalMarks, findings: list[str]) -> Printed:
    printed = marks.read(cell, place, may_be_large=part.may_be_large)
    if printed is None or not is_unit_of(printed.unit, part):
        unit = "the unit of its formula." if part.is_own else part.unit or "p.u."
        findings.append(f"{place}: {part.name} is '{cell[:40]}'. Give a number, in {unit}")
    return printed or Printed(Decimal(0), "")
