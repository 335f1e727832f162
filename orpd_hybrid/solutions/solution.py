"""Reads a solution from a file, a built-in name, a result, a DataFrame, a mapping or a sequence."""

import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.errors import InputError, abridge, refuse_if_any
from orpd_hybrid.problem import Problem
from orpd_hybrid.result import FORMAT, Result
from orpd_hybrid.solutions.choosing import Candidates, Offer, noting_encoding
from orpd_hybrid.solutions.devices.cells import device_words
from orpd_hybrid.solutions.devices.layout import device_tables, merit
from orpd_hybrid.solutions.devices.pairs import devices_in_pairs, is_list_of_devices
from orpd_hybrid.solutions.layouts.find import find_tables
from orpd_hybrid.solutions.layouts.vectors import vector_tables
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.sheets import limits_for, read_sheets
from orpd_hybrid.solutions.table import Entry, SolutionTable
from orpd_hybrid.solutions.values import Solution, read_values
from orpd_hybrid.tables.numbers import is_number
from orpd_hybrid.tables.sheet import Sheet, as_text
from orpd_hybrid.tables.source import Source, open_source

BUILT_IN = ("kien2021",)

Pairs = list[tuple[Any, Any]]
Titled = list[tuple[str, SolutionTable]]  # Each table comes with the title of its sheet.
TableFinder = Callable[[Sheet, ControlNames], list[SolutionTable]]


def read_solution(
    problem: Problem, given: object, column: str | int | None = None, encoding: str | None = None
) -> Solution:
    """Read one solution of the problem. `column` picks one of several, by its heading or its number from 1."""
    names = ControlNames(problem.system)
    found = find_solutions(problem, names, given, encoding)
    with noting_encoding(found.encoding_notice):
        chosen, source = found.choose(column)
        return found.with_notices(read_values(problem.system, names, chosen.table, chosen.column, source))


def solution_headings(problem: Problem, given: object, encoding: str | None = None) -> list[str]:
    """Return each solution's heading, or "" where it has none. Solution n (from 1) is read with `column=n`."""
    names = ControlNames(problem.system, with_states=problem.states.stated)
    return [" ".join(each.heading) for each in find_solutions(problem, names, given, encoding).items]


def find_solutions(
    problem: Problem, names: ControlNames, given: Any, encoding: str | None, tables_in: TableFinder = find_tables
) -> Candidates:
    """Find all the solutions in `given`, without reading their values yet."""
    place = "controls"
    if isinstance(given, str) and given in BUILT_IN:
        place = given
        given = _built_in(problem, given)
    elif isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not path.suffix and not os.path.lexists(path):
            raise InputError(f"'{given}' is neither a file nor a built-in solution. Give a path, or {BUILT_IN[0]}.")
        place = str(path)
        given = path
    elif not hasattr(given, "columns"):
        return _from_pairs(problem, names, _pairs(problem, given), place)
    source = open_source(given, place, limits_for(problem, given), encoding)
    notice = source.encoding_notice and f"{source.encoding_notice} If that is wrong, name its own with --encoding."
    with noting_encoding(notice):
        if source.text is not None and (place.lower().endswith(".json") or _is_json_object(source.text)):
            if (pairs := _json_pairs(source.text, place, names)) is not None:
                return _from_pairs(problem, names, pairs, place, notice)
            tables = [("", table) for table in vector_tables(source.text, names, place)]
        else:
            tables = _tables(source, names, tables_in)
        return Candidates(place, _candidates(tables, names, problem, place), encoding_notice=notice)


def _built_in(problem: Problem, name: str) -> Path:
    """Return the file of published solutions for this study's network, recognised by its generator buses."""
    controls = problem.system.controls
    generators = {controls.names[index] for index in controls.of_kind(Kind.VOLTAGE)}
    paths = sorted((Path(str(resources.files("orpd_cases"))) / "published").glob(f"{name}-*.csv"))
    for path in paths:
        labels = (line.partition(",")[0] for line in path.read_text("utf-8").splitlines())
        if generators == {label for label in labels if label.startswith("VG")}:
            return path
    studies = abridge(path.stem.removeprefix(f"{name}-") for path in paths)
    raise InputError(f"{name} has no solution for the network of {problem.name}. Use a study of: {studies}.")


def _tables(source: Source, names: ControlNames, tables_in: TableFinder) -> Titled:
    """Return the source's tables that name the controls or, if there are none, its bare vectors of numbers."""
    if names.controls.sites:  # The sheets may be read twice, and a DataFrame's rows can be iterated only once.
        source = source._replace(
            stored_sheets=tuple(each._replace(rows=list(each.rows)) for each in source.stored_sheets)
        )
    sheets = read_sheets(source, names)
    has_own_names = names.controls.sites and any(
        names.is_size(cell) for sheet in sheets for row in sheet.rows for cell in row.cells
    )
    if names.controls.sites and not has_own_names and (tables := _device_tables(source, names)):
        return tables
    tables = [(sheet.title, table) for sheet in sheets for table in tables_in(sheet, names)]
    if tables and sheets[0].delimiter == ",":
        _refuse_split_decimals(tables[0][1], names, source.place)
    if tables:
        return tables
    if source.text is not None:
        return [("", table) for table in vector_tables(source.text, names, source.place)]
    return [
        (sheet.title if len(sheets) > 1 else "", table)
        for sheet in sheets
        for table in vector_tables(_as_lines(sheet), names, source.place)
    ]


def _device_tables(source: Source, names: ControlNames) -> Titled:
    """Return the source's solutions that list devices by place and size, as papers do."""
    sheets = read_sheets(source, names, partial(merit, names=names), device_words)
    found = [(each.title, device_tables(list(each.rows), each.delimiter, names)) for each in sheets]
    is_one_sheet = sum(bool(tables) for _, tables in found) == 1
    return [("" if is_one_sheet else title, table) for title, tables in found for table in tables]


def _as_lines(sheet: Sheet) -> str:
    """Convert the sheet to tab-separated text, with blank lines for missing rows so that row n is on line n."""
    lines = {row.number: "\t".join(row.cells) for row in sheet.rows}
    return "\n".join(lines.get(number, "") for number in range(1, max(lines, default=0) + 1))


def _candidates(tables: Titled, names: ControlNames, problem: Problem, source: str) -> list[Offer]:
    """List the solutions in the tables. Refuse if there is no table, or if the only table has misaligned rows."""
    if not tables and not len(names.controls):
        raise InputError(f"{source}: {problem.name} has no controls. Use a study with [[sites]] or others, or auto.")
    if not tables and not len(names.controls.adjustable):
        raise InputError(
            f"{source}: no devices were found. Give their places and sizes under labels such as 'Bus' and "
            f"'Size (kW)', or beside the names {abridge(names.controls.names, 4)}."
        )
    if not tables:
        raise InputError(
            f"{source}: no name of a control of {problem.name} was found. Put each value beside or below its name, "
            f"such as {abridge(names.controls.names, 4)}, and check that this is the right study."
        )
    # Misaligned rows are reported before a solution is chosen: they affect every solution, and may hide the heading
    # that the user asks for.
    if len(tables) == 1:
        refuse_if_any(source, _faults_of_layout(tables[0][1], names))
    return [
        Offer((title, *heading) if title and len(tables) > 1 else heading, table, at)
        for title, table in tables
        for at, heading in enumerate(table.headings)
    ]


def _faults_of_layout(table: SolutionTable, names: ControlNames) -> list[str]:
    faulty = [entry for entry in table.entries if entry.fault and names.is_control(entry.label)]
    several = len(table.headings) > 1
    return [f"{entry.place}, '{entry.label}': {entry.fault}" for entry in faulty if several]


def _refuse_split_decimals(table: SolutionTable, names: ControlNames, source: str) -> None:
    """Refuse a comma-separated file with only whole numbers: its decimal commas were probably read as delimiters."""
    entries = [entry for entry in table.entries if names.is_control(entry.label)]
    cells = [cell for entry in entries for cell in entry.cells if is_number(cell)]
    # Decimal commas read as delimiters would give more columns than headings, so some columns would have no heading.
    is_headed = all(table.headings)
    if (
        entries
        and len(table.headings) > 1
        and not is_headed
        and not any(mark in cell for cell in cells for mark in ".,")
    ):
        raise InputError(
            f"{source}: {entries[0].place}, '{entries[0].label}': commas seem to part both the cells and the "
            "decimals. Save it with semicolons between the cells, or with decimal points."
        )


def _is_json_object(text: str) -> bool:
    """Return whether the text starts like a JSON object or a list of them. LaTeX may start with a brace too."""
    start = text.lstrip()[:2]
    return (start.startswith("{") and start != "{\\") or re.match(r'\s*\[\s*\{\s*"', text) is not None


class _Object(list[tuple[Any, Any]]):
    """A JSON object that keeps its repeated keys."""

    def items(self) -> Pairs:
        return self


def _json_pairs(text: str, source: str, names: ControlNames) -> Pairs | None:
    """Parse JSON into pairs of key and value. Return None if it holds bare lists of numbers instead of names."""
    try:
        # Numbers are kept as text, which preserves their printed digits.
        document = json.loads(text, object_pairs_hook=_Object, parse_float=str, parse_int=str)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: this is not valid JSON ({error}). Correct it, or write it again.") from None
    if type(document) is list and "{" not in text:
        return None
    if names.controls.sites and is_list_of_devices(document):
        return [("devices", document)]
    if not isinstance(document, _Object):
        raise InputError(f'{source}: this JSON names no controls. Give a result, or an object like {{"VG1": 1.05}}.')
    is_named = any(isinstance(value, _Object) or names.is_control(key) for key, value in document)
    is_named = is_named or devices_in_pairs(document, names) is not None
    return document if is_named or not any(isinstance(value, list) for _, value in document) else None


def _pairs(problem: Problem, given: Any) -> Pairs:
    """Convert a Result, a mapping, a Series or a sequence to pairs of key and value."""
    if isinstance(given, Result):
        return [("format", FORMAT), ("method", given.method), ("controls", given.controls)]
    if isinstance(given, Mapping) or (getattr(given, "ndim", 0) == 1 and _is_labelled(given)):
        return list(given.items())
    ordered = isinstance(given, Iterable) and not isinstance(given, bytes | set | frozenset)
    if not ordered or getattr(given, "ndim", 1) != 1:
        raise InputError(
            f"controls: cannot read one solution from this {type(given).__name__}. "
            "Give a mapping from names to values, a flat sequence, a Result or a path."
        )
    values = list(given)
    if problem.system.controls.sites and is_list_of_devices(values):
        return [("devices", values)]
    # A sequence with one value per control is one dispatch, which is used in every operating state.
    if len(values) == len(problem.states.base.controls):
        return list(zip(problem.states.base.controls.names, values, strict=True))
    if len(values) != len(problem.names):
        raise InputError(
            f"controls: {len(values)} values, but {problem.name} has {len(problem.names)} controls. "
            "Give one for each of problem.names, in that order."
        )
    return list(zip(problem.names, values, strict=True))


def _is_labelled(series: Any) -> bool:
    return hasattr(series, "items") and any(isinstance(label, str) for label, _ in series.items())


def _from_pairs(
    problem: Problem, names: ControlNames, pairs: Pairs, source: str, encoding_notice: str = ""
) -> Candidates:
    """Make a single solution from pairs of name and value, or from a document that has them under "controls"."""
    document = dict(pairs)
    is_result = False
    notices = []
    if hasattr(document.get("controls"), "items"):
        if str(document.get("format", FORMAT)) != str(FORMAT):
            raise InputError(f"{source}: format {document['format']} is not known. Upgrade orpd-hybrid to read it.")
        notices = [
            f"This result is for the {key} {document[key]}, but is judged for {ours}."
            for key, ours in (("study", problem.name), ("objective", problem.objective))
            if document.get(key, ours) != ours
        ]
        is_result = "format" in document and "method" in document
        pairs = list(document["controls"].items())
    entries = [Entry(str(name), f"entry {at}", [as_text(value)]) for at, (name, value) in enumerate(pairs, 1)]
    listed = None if any(names.is_size(each.label) for each in entries) else devices_in_pairs(pairs, names)
    candidate = Offer((), listed or SolutionTable([()], entries, is_exact=is_result), 0)
    return Candidates(source, [candidate], tuple(notices), encoding_notice, has_columns=False)
