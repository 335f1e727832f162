"""Finds the table in a sheet: which cells are names, which are values, and which head the solutions."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from orpd_hybrid.audit.headings import aligned_conflicts, aligned_headings, spaced_conflicts, spaced_headings
from orpd_hybrid.audit.names import Names, is_remark, is_summary
from orpd_hybrid.audit.printed import is_fraction, is_number, is_unit, plain_unit, units_in
from orpd_hybrid.audit.sheets import SPACES, Row, Sheet

_CAMPAIGN_HEADER = ["study", "objective", "method", "seed", "control", "value"]
_DECIMAL = re.compile(r"\d[.,]\d")


@dataclass(frozen=True)
class Entry:
    """A label, which ought to be a control's name, and its cell in each solution."""

    label: str
    place: str
    cells: list[str]
    unit: str = ""  # from a cell of its own
    fault: str = ""


@dataclass(frozen=True)
class Table:
    headings: list[str]  # one a solution; empty where it has none
    entries: list[Entry]
    units: set[str] = field(default_factory=set)  # those that the title, the headings and the notes mention
    faults: tuple[str, ...] = ()


def find_tables(sheet: Sheet, names: Names) -> list[Table]:
    if sheet.rows and sheet.rows[0].cells == _CAMPAIGN_HEADER:
        return _runs(sheet.rows[1:])
    return [table] if (table := _find_table(sheet, names)) else []


def _runs(rows: list[Row]) -> list[Table]:
    """The controls.csv of `orpd compare`, in which each run is a solution."""
    runs: dict[str, list[Entry]] = {}
    for row in rows:
        runs.setdefault("/".join(row.cells[:4]), []).append(Entry(row.cell(4), f"row {row.number}", [row.cell(5)]))
    return [Table([run], entries) for run, entries in runs.items()]


def _find_table(sheet: Sheet, names: Names) -> Table | None:
    rows, aligned = sheet.rows, sheet.delimiter != SPACES
    named = [row for row in rows if any(map(names.is_control, row.cells))]
    if not named:
        return None
    if all(len(row.cells) == 1 for row in named):
        rows, aligned = _gathered(rows), False
    elif sum(_is_header(row, names) for row in named) > sum(any(map(is_number, row.cells)) for row in named):
        return _solutions_in_rows(rows, names, aligned)
    return _solutions_in_columns(rows, names, aligned)


def _gathered(rows: list[Row]) -> list[Row]:
    """Text copied from a PDF often has each cell on a line of its own."""
    gathered: list[Row] = []
    for row in rows:
        if gathered and all(map(is_number, row.cells)):
            gathered[-1].cells.extend(row.cells)
        else:
            gathered.append(Row(row.number, list(row.cells)))
    return gathered


def _units_around(rows: list[Row], names: Names) -> set[str]:
    labels = (cell for row in rows if not any(map(is_fraction, row.cells)) for cell in row.cells)
    return units_in(" ".join(label for label in labels if not names.read(label)))


def _solutions_in_columns(rows: list[Row], names: Names, aligned: bool) -> Table | None:
    """A row for each control. A long table may be folded, with further names to the right of the values."""
    body = [row for row in rows if _holds_control(row, names)]
    if not body:
        return None
    above = [row for row in rows if row.number < body[0].number]
    # Above the first control, whole numbers are part of the title or the headings.
    early = {row.number for row in above if any(map(is_fraction, row.cells if aligned else row.cells[-1:]))}
    data = [row for row in rows if row.number in early or row.number >= body[0].number]
    above = [row for row in above if row.number not in early]
    starts = sorted({at for row in body for at, cell in enumerate(row.cells) if names.read(cell)})
    found = [entry for row in data for entry in (_cut(row, starts) if aligned else _cut_at_names(row, names))]
    entries = [entry for entry in found if names.read(entry.label) or any(map(is_number, entry.cells))]
    controls = [entry.cells for entry in entries if names.read(entry.label)]
    width = max(map(len, controls))
    if not aligned:
        counts = [len(cells) for cells in controls]
        width = max(set(counts), key=counts.count)
        entries = [_require_width(entry, width) for entry in entries]
        controls = [cells for cells in controls if len(cells) == width]

    left = starts[0] if aligned and len(starts) == 1 else 0
    columns = [
        at for at in range(width) if _is_solution([cells[at] for cells in controls if at < len(cells)], at < left)
    ] or [left]
    among = [row for row in data if body[0].number <= row.number < body[-1].number]
    if aligned:
        blocks = [[at if at < left else at - left + start + 1 for at in columns] for start in starts]
        headings = aligned_headings(above, blocks[0], len(body[0].cells))
        faults = aligned_conflicts(headings, above, among, blocks)
    else:
        headings = spaced_headings(above, len(columns))
        faults = spaced_conflicts([*above, *(row for row in among if not _holds_control(row, names))], len(columns))
    picked = [
        replace(
            entry,
            cells=[entry.cells[at] if at < len(entry.cells) else "" for at in columns],
            unit=entry.unit or next((plain_unit(cell) for cell in entry.cells if is_unit(cell)), ""),
        )
        for entry in entries
    ]
    kept = [entry for entry in picked if names.read(entry.label) or any(map(is_number, entry.cells))]
    units = _units_around([row for row in rows if not _holds_control(row, names)], names)
    return Table(headings, kept, units, tuple(faults))


def _is_solution(cells: list[str], before_the_names: bool) -> bool:
    """Numbers with marks on them count too, so that they are refused and no other column is taken in their place."""
    if before_the_names:
        return any(map(is_fraction, cells))
    return any(map(is_number, cells)) or 2 * sum(len(_DECIMAL.findall(cell)) == 1 for cell in cells) > len(cells)


def _holds_control(row: Row, names: Names) -> bool:
    """A title may mention a control too, but gives it no value."""
    filled = [cell for cell in row.cells if cell]
    if names.is_control(filled[0]):
        return True
    return any(map(names.read, filled)) and any(map(is_number, filled)) and not is_remark(filled[0])


def _cut(row: Row, starts: list[int]) -> Iterator[Entry]:
    if len(starts) == 1:
        label = row.cell(starts[0]) or next((cell for cell in row.cells[: starts[0]] if not is_number(cell)), "")
        others = [row.cell(at) for at in range(starts[0])] + row.cells[starts[0] + 1 :]
        yield Entry(label, f"row {row.number}", others)
        return
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        yield Entry(row.cell(start), f"row {row.number}", row.cells[start + 1 : end])


def _cut_at_names(row: Row, names: Names) -> Iterator[Entry]:
    cells, place = row.cells, f"row {row.number}"
    if not _holds_control(row, names):
        end = len(cells)
        while end and (is_number(cells[end - 1]) or is_unit(cells[end - 1]) or cells[end - 1] in "-\u2013\u2014"):
            end -= 1
        yield Entry(" ".join(cells[:end]), place, cells[end:])
        return
    starts = [
        at
        for at, cell in enumerate(cells)
        if names.read(cell)
        or (at and is_number(cells[at - 1]) and not is_number(cell) and _starts_summary(cells[at : at + 8]))
    ]
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        if names.read(cells[start]):
            values = cells[start + 1 : stop]
            unit = next((plain_unit(cell) for cell in values if is_unit(cell)), "")
            yield Entry(cells[start], place, [cell for cell in values if not is_unit(cell)], unit)
        else:
            yield from _cut_at_names(Row(row.number, cells[start:stop]), names)


def _starts_summary(cells: list[str]) -> bool:
    words = next((at for at, cell in enumerate(cells) if is_number(cell)), 0)
    return is_summary(" ".join(cells[:words]))


def _require_width(entry: Entry, width: int) -> Entry:
    """Without delimiters, a row with a value too few or too many does not show which one it is."""
    if len(entry.cells) == width:
        return entry
    return replace(entry, fault=f"{len(entry.cells)} values where the other rows have {width}. Give it {width}.")


def _is_header(row: Row, names: Names) -> bool:
    return any(map(names.read, row.cells)) and not any(map(is_number, row.cells))


def _solutions_in_rows(rows: list[Row], names: Names, aligned: bool) -> Table:
    """A column for each control. A wide table may be wrapped, with further names below the values."""
    blocks: list[tuple[Row, list[Row]]] = []
    for row in rows:
        if _is_header(row, names):
            blocks.append((row, []))
        elif blocks and not (is_remark(row.cells[0]) and sum(map(is_fraction, row.cells)) < 2):
            blocks[-1][1].append(row)
    tables = [_block(header, below, names, aligned) for header, below in blocks]
    tables = [table for table in tables if table.headings] or tables
    headings, entries = tables[0].headings or [""], []
    for table in tables:
        same = table.headings == tables[0].headings or not any(table.headings)
        for entry in table.entries:
            if not same or len(entry.cells) != len(tables[0].headings):
                entry = replace(entry, fault="the rows below it differ from those of the first names. Make them match.")
            entries.append(replace(entry, cells=(entry.cells + [""] * len(headings))[: len(headings)]))
    return Table(headings, entries, _units_around(rows, names))


def _block(header: Row, below: list[Row], names: Names, aligned: bool) -> Table:
    first = next(at for at, cell in enumerate(header.cells) if names.read(cell))
    solutions = [row for row in below if any(map(is_number, row.cells))]
    units = next((row for row in below if aligned and any(map(is_unit, row.cells))), None)
    width, fault = len(header.cells) - first, ""
    labels, values = [], []
    for row in solutions:
        start = first
        if not aligned and len(row.cells) != len(header.cells):
            start = next(at for at, cell in enumerate(row.cells) if is_number(cell))
        count = len(row.cells) - start
        if any(row.cells[start + width :]) or (count != width and not aligned):
            fault = fault or f"row {row.number} has {count} values for {width} names. Give one value for each name."
        labels.append(" ".join(cell for cell in row.cells[:start] if cell and not is_fraction(cell)))
        values.append(row.cells[start:])

    entries = []
    for at, label in enumerate(header.cells):
        if at < first:
            cells = [row.cell(at) if aligned and is_fraction(row.cell(at)) else "" for row in solutions]
        else:
            cells = [row[at - first] if at - first < len(row) else "" for row in values]
        if names.read(label) or any(map(is_number, cells)):
            unit = plain_unit(units.cell(at)) if units and is_unit(units.cell(at)) else ""
            place = f"row {header.number}, column {at + 1}"
            entries.append(Entry(label, place, cells, unit, fault if at == first else ""))
    return Table(labels, entries)
