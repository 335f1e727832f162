"""Reads a file of solutions into sheets of cells, choosing the delimiter that reveals the most controls' names."""

import re
from bisect import bisect_left, bisect_right
from contextlib import suppress
from functools import partial
from pathlib import Path

from orpd_hybrid.errors import refuse_if_any
from orpd_hybrid.problem import Problem
from orpd_hybrid.solutions.layouts.find import CAMPAIGN_HEADER
from orpd_hybrid.solutions.layouts.sections import with_section_names
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.tables.markup import without_markup
from orpd_hybrid.tables.numbers import as_stored, is_data_number, is_number
from orpd_hybrid.tables.sheet import SPACES, Row, Sheet, SizeLimits, bare
from orpd_hybrid.tables.source import Source
from orpd_hybrid.tables.text import Merit, Words, without_gaps

LIMITS = SizeLimits(5_000_000, 20_000_000, 500_000, 500_000, "Copy the solution into a file of its own.")
# The controls.csv that `orpd compare` writes has a row for each control of each run, so it can be large.
# It gets higher size limits than other files, because its columns are known and need no slow search.
CAMPAIGN_LIMITS = LIMITS._replace(file_bytes=100_000_000, text_cells=12_000_000)
# Each operating state and outage raises the size limits of a solution file by these amounts.
# A result's JSON needs room for violations and long names.
_BYTES_A_CONDITION = 5000
_BYTES_A_CONTROL = 400
_BYTES_A_GENERATOR = 250
_CELLS_A_CONTROL = 4
_AREA_A_CELL = 4
_MAX_WORDS_IN_A_NAME = 8
_WORD = re.compile(r"[(\[][^()\[\]]{0,40}[)\]](?=[\s:=]|$)|[^\s:=]+")
_RANGE = re.compile(r"\[\s*-?[\d.]+(?:\s*[,;]\s*-?|\s+)[\d.]+\s*\]")


def limits_for(problem: Problem, given: object) -> SizeLimits:
    """Return the limits on a solution file's size. They grow with the number of operating states and outages.

    That lets a long schedule, with settings for each state, be read.
    """
    if _is_campaign(given):
        return CAMPAIGN_LIMITS
    states = problem.states
    conditions = len(states.conditions) if states.stated else 0
    values = conditions * len(states.base.controls.members)
    more_bytes = conditions * _BYTES_A_CONDITION + values * _BYTES_A_CONTROL
    more_bytes += conditions * int(states.base.grid.is_source.sum()) * _BYTES_A_GENERATOR
    cells = LIMITS.text_cells + values * _CELLS_A_CONTROL
    return SizeLimits(LIMITS.file_bytes + more_bytes, LIMITS.unpacked_bytes + more_bytes, cells, cells, LIMITS.remedy)


def _is_campaign(given: object) -> bool:
    header = f"{','.join(CAMPAIGN_HEADER)}\n".encode()
    if isinstance(given, Path) and given.is_file():
        # An unreadable file is reported later, when it is opened again.
        with suppress(OSError), given.open("rb") as stream:
            return stream.read(len(header)) == header
    return False


def read_sheets(
    source: Source, names: ControlNames, merit: Merit | None = None, words: Words | None = None
) -> list[Sheet]:
    """Split the opened file into sheets of cells.

    Text is split at the delimiter that the function `merit` scores highest.
    By default, that is the delimiter under which the most controls' names are recognised.
    `words` splits a line at white space, and by default keeps each control's name together.
    """
    if source.text is not None:
        source = source._replace(text=without_markup(source.text, names.read))
    sheets = source.sheets(merit or partial(_merit, names=names), words or partial(_words, names=names))
    refuse_if_any(source.place, [fault for sheet in sheets for fault in sheet.faults.values()])
    found = []
    for sheet in sheets:
        rows = list(sheet.rows)
        # The time to locate the names and values grows with rows times columns, even if most cells are empty.
        area = len(rows) * max((len(row.cells) for row in rows), default=0)
        source.limits.require_cells(area // _AREA_A_CELL, source.place)
        if not sheet.delimiter:  # No control is in percent, so 97.5% is just how a workbook shows 0.975.
            rows = [row._replace(cells=list(map(as_stored, row.cells))) for row in rows]
        _unmerge(source, rows, sheet, names)
        if sheet.delimiter == "\t" and _is_indented(rows, names):
            rows = list(map(without_gaps, rows))
        found.append(sheet._replace(rows=rows))
    return found


def _merit(rows: list[Row], delimiter: str, names: ControlNames) -> tuple[int, bool, int]:
    """Score a delimiter by the control names found, then by values beside them, then by other name-like cells."""
    rows = [row for row in rows if not row.cells[0].startswith("Table")]  # Skip captions, which may mention a control.
    rows, _ = with_section_names(rows, names, delimiter != SPACES)
    counts = [sum(map(names.is_control, row.cells)) for row in rows]
    has_values = any(n and any(map(is_number, row.cells)) for n, row in zip(counts, rows, strict=True))
    others = 0 if any(counts) else sum(bool(names.read(cell)) for row in rows for cell in row.cells)
    return sum(counts), has_values, others


def _is_indented(rows: list[Row], names: ControlNames) -> bool:
    """Return whether each row has at most a name and a value, with varying numbers of tabs around them."""
    widths = {len(row.cells) for row in rows if any(map(names.is_control, row.cells))}
    return len(widths) > 1 and all(sum(map(bool, row.cells)) <= 2 for row in rows)


def _words(line: str, names: ControlNames) -> list[str]:
    """Split a line at white space, but keep a name of several words together, and brackets with their word."""
    words = [text for word in _WORD.findall(line) if (text := bare(word.rstrip(",;")))]
    cells: list[str] = []
    at = 0
    while at < len(words):
        count = _words_in_name(words[at : at + _MAX_WORDS_IN_A_NAME], names)
        cell = " ".join(words[at : at + count])
        if (
            cell[0] in "(["
            and cells
            and not is_number(cells[-1])
            and cells[-1][0] not in "(["
            and not _RANGE.match(cell)
        ):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
        at += count
    return cells


def _words_in_name(words: list[str], names: ControlNames) -> int:
    """Return how many of the leading words form one control's name, such as "Tap 6-9", or 1 if they form none."""
    if words[0][0].isalpha() or words[0][0] in "$\\|":
        for count in range(len(words), 1, -1):
            label = " ".join(words[:count])
            # In "T11 1" the last number is the value, and in "T11 -" the dash stands for a missing value.
            if re.search(r"[\d)\]] \d|[^\w.)\]}$]$", label) or _ends_in_a_range(label) or not names.read(label):
                continue
            # In "TS 1.05", TS is an algorithm's name and 1.05 its first value, but "Tap 6,9" is one control's name.
            if names.is_control(label) or not is_data_number(words[count - 1]):
                return count
    return 1


def _ends_in_a_range(label: str) -> bool:
    """Return True for "QC10 [0, 5]", but False for "T [6, 9]", where the brackets are part of the name."""
    return (found := _RANGE.search(label)) is not None and any(map(str.isdigit, label[: found.start()]))


def _unmerge(source: Source, rows: list[Row], sheet: Sheet, names: ControlNames) -> None:
    """Copy each merged cell's text into every cell that it covers, unless the text is a title or a control's name."""
    numbers = [row.number for row in rows]
    width = max((len(row.cells) for row in rows), default=0)
    count = 0
    for left, top, right, bottom in sheet.merged:
        covered = rows[bisect_left(numbers, top) : bisect_right(numbers, bottom)]
        text = covered[0].cell(left - 1) if covered and covered[0].number == top else ""
        if not text or names.read(text) or sum(map(bool, covered[0].cells)) == 1:
            continue
        right = min(right, width)
        count += len(covered) * right
        source.limits.require_cells(count, source.place)
        for row in covered:
            row.cells.extend([""] * (right - len(row.cells)))
            row.cells[left - 1 : right] = [text] * (right - left + 1)
