"""Makes the shorter forms of tables, of lists of sentences and of notes."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from orpd_hybrid.explain.words import counted
from orpd_hybrid.report.terminal.screen import SCREEN_COLUMNS, SCREEN_LINES, Form, Rank, Section
from orpd_hybrid.util.tables import Table
from orpd_hybrid.util.text import table as aligned

_FEWEST_ROWS = 3
# A notice with one of these phrases limits what the verdict is worth. The first with each phrase is never shortened.
_QUALIFIERS = (
    "Caution:",
    "The time limit",
    "too few digits",
    "NaN or infinite",
    "NOT feasible",
    "not compared on equal terms",
    "runs failed",
    "against the budget",
    "below the bound",
    "The table gives the slack",
)
_FIRST_SENTENCE = re.compile(r".*?\.(?= [A-Z])")


def narrowed(table: Table, spare: Sequence[str]) -> Table:
    """Drop the columns with the headings in `spare`, in that order, until the table is no wider than the screen."""
    for heading in spare:
        if not table.rows or _width(table) <= SCREEN_COLUMNS:
            break
        kept = [at for at, each in enumerate(table.header) if each != heading]
        table = replace(
            table,
            header=[table.header[at] for at in kept],
            rows=[[row[at] for at in kept] for row in table.rows],
            align="".join(table.align[at] for at in kept),
            marks={},
        )
    return table


def _width(table: Table) -> int:
    return max(map(len, aligned(table.header, table.rows, table.align).splitlines()))


def table_section(
    make: Callable[[int | None], Table],
    rows: str,
    rank: Rank,
    most: int = SCREEN_LINES,
    spare: Sequence[str] = (),
    is_needed: bool = False,
) -> Section:
    """Return a table that can lose rows, and its `spare` columns.

    `make` builds the table with at most so many rows, or with all for None. `rows` says what they are, in the plural.
    The default answer has at most `most` rows. It may lack the table altogether, unless that `is_needed`.
    """
    whole = make(None)
    count = len(whole.rows)
    forms = []
    for shown in range(min(count, most), min(count, most, _FEWEST_ROWS) - 1, -1):
        table = whole if shown == count else make(shown)
        narrow = narrowed(table, spare)
        lacking = [f"{count - shown} of {count} {rows}"] if shown < count else []
        if narrow.header != table.header:
            lacking.append("some columns")
        forms.append(Form(narrow.as_text(), " and ".join(lacking)))
    if count and not is_needed:
        forms.append(Form("", f"the {rows}"))
    return Section(whole.as_text(), forms, rank)


def first_rows(table: Table, most: int | None) -> Table:
    """Return the table with only its first `most` rows, or with all for None."""
    if most is None or most >= len(table.rows):
        return table
    note = f"... and {len(table.rows) - most} more. {table.note}".rstrip()
    return replace(table, rows=table.rows[:most], note=note)


def lines_section(
    lines: Sequence[str], what: str, is_weighty: Callable[[str], bool] = bool, is_attached: bool = False
) -> Section:
    """Return sentences of which the screen may show only some: the last one, and then the weighty ones first."""
    last = len(lines) - 1
    order = sorted(range(len(lines)), key=lambda at: (at != last, not is_weighty(lines[at])))
    forms = []
    for shown in range(min(len(lines), SCREEN_LINES), min(len(lines), _FEWEST_ROWS) - 1, -1):
        text = "\n".join(lines[at] for at in sorted(order[:shown]))
        forms.append(Form(text, f"{len(lines) - shown} of {len(lines)} {what}" if shown < len(lines) else ""))
    return Section("\n".join(lines), forms, is_attached=is_attached)


def notes_section(notices: Sequence[str]) -> Section:
    """Return the notices as notes, which shrink first to their first sentences and then to a count.

    The earlier ones shrink first, because those on reading the input come before those on the result.
    """
    pinned = {next((each for each in notices if phrase in each), None) for phrase in _QUALIFIERS}
    others = [each for each in dict.fromkeys(notices) if each not in pinned]
    forms = [_notes_form(notices, set(cut), set(dropped)) for cut, dropped in _ways_to_shrink(others)]
    return Section("\n".join(f"Note: {each}" for each in notices), forms, Rank.NOTES, is_note=True)


def _ways_to_shrink(notices: Sequence[str]) -> Iterator[tuple[Sequence[str], Sequence[str]]]:
    """Yield the notices to cut to one sentence and those to drop, for ever shorter forms."""
    excess = max(len(notices) - SCREEN_LINES, 0)
    for count in range(0 if excess else len(notices) + 1):
        yield notices[:count], ()
    for count in range(max(excess, 1), len(notices) + 1):
        yield notices, notices[:count]


def _notes_form(notices: Sequence[str], cut: set[str], dropped: set[str]) -> Form:
    lines = []
    shortened = 0
    for notice in notices:
        if notice in dropped:
            continue
        if notice in cut and (first := _FIRST_SENTENCE.match(notice)):
            lines.append(f"Note: {first[0]} [...]")
            shortened += 1
        else:
            lines.append(f"Note: {notice}")
    if dropped:
        hidden = counted(len(dropped), "more note does", "more notes do")
        lines.append(f"Note: {hidden} not fit. Read all the notes before you rely on this.")
    lacking = len(dropped) + shortened
    return Form("\n".join(lines), f"{counted(lacking, 'note', 'notes')}, in whole or in part" if lacking else "")
