"""Finds the labels in a table of devices, and turns the table so that they stand in one line."""

from collections.abc import Callable, Iterator
from itertools import takewhile, zip_longest
from typing import NamedTuple

from orpd_hybrid.errors import abridge
from orpd_hybrid.solutions.devices.cells import has_values, is_blank, pairs_in
from orpd_hybrid.solutions.devices.labels import DeviceLabel, Part, read_device_label
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.tables.sheet import SPACES, Row

_MAX_HEADER = 60  # The labels are sought in this many rows at the top, and in as many columns at the left.


class Lines(NamedTuple):
    """A table, turned so that its labels are in the line with the index `header`."""

    lines: list[list[str]]
    header: int
    where: Callable[[int, int], str]  # This names the user's row for the indices of a line and of a cell in it.
    notices: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()


def readings(rows: list[Row], delimiter: str, names: ControlNames) -> Iterator[Lines]:
    """Yield the table with its labels in a row, and then with its labels in a column, as far as it has them there."""
    if found := _in_rows(rows, names):
        yield found
    if found := _in_columns(rows, delimiter, names):
        yield found


def label_in(text: str, names: ControlNames) -> DeviceLabel | None:
    """Return what the text says of a device, unless it names one of the network's own controls, as QC10 may."""
    name = names.read(text)
    is_own = name is not None and name.control is not None and names.controls[name.control].site is None
    return None if is_own else read_device_label(text)


def _is_header(lines: list[list[str]], at: int, names: ControlNames) -> bool:
    """Return whether this line has the labels of places and of sizes, or labels over cells such as "450 (12)"."""
    labels = {column: label for column, cell in enumerate(lines[at]) if (label := label_in(cell, names))}
    parts = {label.part for label in labels.values()}
    if {Part.PLACE, Part.SIZE} <= parts:
        return True
    return any(pairs_in(line[column]) for line in lines[at + 1 : at + 4] for column in labels if column < len(line))


def _in_rows(rows: list[Row], names: ControlNames) -> Lines | None:
    """Find a table whose labels are in one row."""
    lines = [row.cells for row in rows]
    for at, line in enumerate(lines[:_MAX_HEADER]):
        if not any(map(has_values, line)) and _is_header(lines, at, names):
            return Lines(lines, at, lambda line, _: f"row {rows[line].number}")
    return None


def _in_columns(rows: list[Row], delimiter: str, names: ControlNames) -> Lines | None:
    """Find a table whose labels are in one column, and turn it."""
    rows = [row for row in rows if any(row.cells[1:])]
    notices: tuple[str, ...] = ()
    if delimiter == SPACES:
        rows, notices = _of_one_width(rows, names)
    lines = _turned(rows)
    at = next((at for at in range(min(len(lines), _MAX_HEADER)) if _is_header(lines, at, names)), None)
    if at is None:
        return None
    rows = _folded(rows, at, names)
    faults = tuple(_lost_headings(rows, at, names))
    return Lines(_turned(rows), at, lambda _, cell: f"row {rows[cell].number}", notices, faults)


def _turned(rows: list[Row]) -> list[list[str]]:
    return [list(line) for line in zip_longest(*(row.cells for row in rows), fillvalue="")]


def _folded(rows: list[Row], column: int, names: ControlNames) -> list[Row]:
    """Join the rows that one label in this column spans, so that each of its cells is a list."""
    folded: list[Row] = []
    for row in rows:
        last = folded[-1] if folded else Row(0, [])
        label = label_in(last.cell(column), names)
        if label and label.part != Part.NAME and all(row.cell(at) in ("", last.cell(at)) for at in range(column + 1)):
            pairs = zip_longest(last.cells[column + 1 :], row.cells[column + 1 :], fillvalue="")
            lists = ("; ".join(cell for cell in pair if not is_blank(cell)) for pair in pairs)
            folded[-1] = last._replace(cells=[*last.cells[: column + 1], *lists])
        else:
            folded.append(row)
    return folded


def _lost_headings(rows: list[Row], column: int, names: ControlNames) -> Iterator[str]:
    """Yield a fault for a row of headings that stand side by side over a larger number of columns."""
    for row in takewhile(lambda row: not any(map(has_values, row.cells)), rows):
        headings = row.cells[column + 1 :]
        count = sum(map(bool, headings))
        is_short = any(label_in(other.cell(column), names) and other.cell(column + 1 + count) for other in rows)
        if count > 1 and all(headings[:count]) and is_short:
            yield (
                f"row {row.number}: there are {count} headings over more columns, so it cannot be told which belong "
                "together. Repeat each heading, or write each list in one cell, as 13/24/30."
            )


def _of_one_width(rows: list[Row], names: ControlNames) -> tuple[list[Row], tuple[str, ...]]:
    """Keep the rows of a text that line up with its devices, since white space shows no empty cell."""

    def is_own(row: Row) -> bool:
        return label_in(row.cells[0], names) is not None and any(map(has_values, row.cells))

    own = list(filter(is_own, rows))
    width = max((len(row.cells) for row in own), default=0)
    first = own[0].number if own else 0
    above = [row for row in rows if row.number < first and not any(map(has_values, row.cells))][-1:]
    headers = [row._replace(cells=[""] * (width - len(row.cells)) + row.cells) for row in above]
    headers = [row for row in headers if len(row.cells) == width and row.cells[1]]
    data = [row for row in rows if any(map(has_values, row.cells))]
    kept = [row for row in data if is_own(row) or len(row.cells) == width or (len(row.cells) == 2 and not headers)]
    numbers = {row.number for row in kept}
    skipped = abridge(f"'{row.cells[0][:40]}' (row {row.number})" for row in data if row.number not in numbers)
    notice = f"Skipped, since their columns cannot be told: {skipped}. To test a figure, use --claim."
    return [*headers, *kept], (notice,) if skipped else ()
