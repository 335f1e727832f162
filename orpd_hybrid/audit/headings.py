"""The headings over a table's solutions, and whether its later blocks keep to them."""

import re
from collections.abc import Iterator
from itertools import pairwise

from orpd_hybrid.audit.printed import is_number, is_unit, without_units
from orpd_hybrid.audit.sheets import Row
from orpd_hybrid.errors import abridge

_CORNER = re.compile(r"(?:(?:input|control|decision|variable|parameter|name|setting|no)s?(?:[\s/.]+|$))+", re.I)


def aligned_headings(above: list[Row], columns: list[int], width: int) -> list[str]:
    """From the nearest row that has any, and from the rows above it while they are needed to tell them apart."""
    headings = [""] * len(columns)
    for row in reversed(above):
        # R and some others write no heading over the names.
        shift = len(row.cells) == width - 1 == len(columns) > 1 and not _CORNER.fullmatch(row.cells[0])
        cells = [row.cell(at - shift) for at in columns]
        if not any(cells):
            continue
        if any(headings):  # a merged cell holds its text in its first column
            for at in range(1, len(cells)):
                cells[at] = cells[at] or cells[at - 1]
        headings = [f"{upper} {lower}".strip() for upper, lower in zip(cells, headings, strict=True)]
        if len(set(headings)) == len(headings) and not all(map(is_unit, headings)):
            break
    return headings


def spaced_headings(above: list[Row], count: int) -> list[str]:
    """Only where the words divide among the solutions in one way; otherwise the solutions go by their numbers."""
    for row in [row for row in above if re.search(r"\w", row.line)][-1:]:
        line = row.line.strip()
        corner = _CORNER.match(line)
        rest = line[corner.end() :] if corner else line
        for words in (re.split(r"\s{2,}|\t", rest), re.findall(r"\S+(?: \d+\b)?(?: [(\[][^)\]]*[)\]])?", rest)):
            if len(words) == count or (len(words) == count + 1 and not corner):
                return words[-count:]
    return [""] * count


def aligned_conflicts(
    headings: list[str], above: list[Row], among: list[Row], blocks: list[list[int]]
) -> Iterator[str]:
    """`among` are the rows among the controls. `blocks` has the solutions' columns in each side-by-side block."""
    compared = [(above[-1], aligned_headings(above, columns, 0)) for columns in blocks[1:] if above]
    compared += [(row, [row.cell(at) for at in columns]) for row in among for columns in blocks]
    for row, later in compared:
        if _conflict(headings, later):
            yield _fault(row, headings, later)


def spaced_conflicts(rows: list[Row], count: int) -> Iterator[str]:
    """Here any title may have as many words as there are solutions, so only lines that share a word are compared."""
    lines: list[list[str]] = []
    for row in rows:
        starts = [at for at, cell in enumerate(row.cells) if cell == row.cells[0]]
        for line in (row.cells[start:end] for start, end in pairwise([*starts, len(row.cells)])):
            if len(line) not in (count, count + 1):
                continue
            for earlier in lines:
                first, later = earlier[-count:], line[-count:]
                related = set(first) & set(later) or (len(line) > count and line[0] == earlier[0])
                if related and _conflict(first, later):
                    yield _fault(row, first, later)
                    return
            lines = [*lines[-20:], line]


def _conflict(first: list[str], later: list[str]) -> bool:
    """A later heading may be shorter or longer, or a unit. Words that do not tell the solutions apart head none."""
    ours, theirs = ([frozenset(re.findall(r"\w+", without_units(cell))) for cell in cells] for cells in (first, later))
    if any(map(is_number, later)) or min(len(set(filter(None, side))) for side in (ours, theirs)) < 2:
        return False
    return not all(one <= other or other <= one for one, other in zip(ours, theirs, strict=True))


def _fault(row: Row, first: list[str], later: list[str]) -> str:
    return (
        f"row {row.number}: a block is headed {abridge(later)}, but the first is headed {abridge(first)}. "
        "Give every block the same solutions in the same order."
    )
