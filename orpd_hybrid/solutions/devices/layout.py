"""Reads a table that lists new devices by place and size, without regard to the sites of any study.

The cells that run across the table's fields are a *record*, which holds one device, or lists of several. Consecutive
records under one heading are one solution.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from orpd_hybrid.errors import abridge
from orpd_hybrid.solutions.devices.cells import has_values, is_blank
from orpd_hybrid.solutions.devices.fields import Field, blocks_of, fields_of, is_unit_of_size, repeated_labels
from orpd_hybrid.solutions.devices.labels import QUANTITY_OF_UNIT, DeviceLabel, Part, read_device_label
from orpd_hybrid.solutions.devices.lines import Lines, label_in, readings
from orpd_hybrid.solutions.devices.records import POWER_FACTOR, Cell, devices_in
from orpd_hybrid.solutions.labels import is_remark, is_summary
from orpd_hybrid.solutions.layouts.groups import Heading, heads_limits
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.table import Entry, ListedDevice, SolutionTable, skipped_limits_notice
from orpd_hybrid.tables.numbers import is_data_number, is_number
from orpd_hybrid.tables.sheet import SPACES, Row

_HEADS_CASES = re.compile(
    r"(?i)(?:no|number)\W+of\b|(?:case|scenario|method|algorithm|run|state|hour|count|load\W?level)s?\b"
)
_IS_A_LOSS = re.compile(r"(?i)loss|^pl\b")
_VOLTAGE_FIGURE = re.compile(r"(?i)volt|^v\W?(?:min|max)|^(?:min|max)\w*\W+v\b")
_SWITCHES = re.compile(r"(?i)\b(?:open\w*|tie)\W+(?:switch|line|branch)|\bswitch(?:es)?\b(?: open|$)|reconfig")
_MAX_LINES = 2000
_AMID = "may stand amid its devices, since the first have no heading. Put each heading beside its first device."
_NOTE = re.compile(r"(?i)(?:table|notes?|source)\b|%|#+ ?[a-z]{3}|//")


@dataclass
class _Draft:
    """One solution, while its records are being collected."""

    title: Heading  # These are the headings of its block of fields and of its section of records.
    heading: Heading
    devices: list[ListedDevice] = field(default_factory=list)
    others: dict[str, Entry] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    is_whole: bool = False  # This is true if a record lists several devices of one kind.


def device_tables(rows: list[Row], delimiter: str, names: ControlNames) -> list[SolutionTable]:
    """Return a table for each solution that lists devices, or an empty list if no labels of devices are found."""
    rows = [row for row in rows if not _is_note(row, delimiter)]
    for table in readings(rows, delimiter, names):
        if max(len(table.lines), *map(len, table.lines)) > _MAX_LINES:
            fault = f"a table of devices may have {_MAX_LINES:,} rows and columns. Copy the solution into its own file."
            return [SolutionTable([()], [], faults=(fault,), devices=())]
        notices = (*table.notices, *_skipped_numbers(table))
        units = _size_units(table, rows)
        tables = []
        for block in blocks_of(fields_of(table, names)):
            faults = (*table.faults, *repeated_labels(block), *_switching(rows))
            for draft in _drafts(table, block, names):
                heading = tuple(filter(None, (*draft.title, *draft.heading)))
                own = (*notices, *_share_power_factor(draft.devices))
                found = SolutionTable([heading], list(draft.others.values()), units, (*faults, *draft.faults), own)
                tables.append(replace(found, devices=tuple(draft.devices)))
        if any(each.devices or each.faults for each in tables):
            # A state may be called "low" or "max".
            limits = [each.headings[0] for each in tables if heads_limits(each.headings[0]) and not names.with_states]
            skipped = skipped_limits_notice(limits)
            return [replace(each, notices=each.notices + skipped) for each in tables if each.headings[0] not in limits]
    return []


def merit(rows: list[Row], delimiter: str, names: ControlNames) -> tuple[bool, ...]:
    """Score a delimiter by whether it reveals devices, then whether it ends a label, and then by sound solutions.

    In "Location 13, 24, 30" no comma ends the label, so the commas part a list and the spaces part the cells.
    """
    tables = device_tables(rows, delimiter, names)
    is_sound = any(each.devices and not each.faults for each in tables)
    ended = (cell for row in rows for cell in row.cells[:-1] if not re.search(r" \d+$", cell))
    ends_a_label = delimiter != SPACES and any(label_in(cell, names) for cell in ended)
    return bool(tables), ends_a_label, is_sound, delimiter == SPACES


def _is_note(row: Row, delimiter: str) -> bool:
    if delimiter == SPACES:
        return _NOTE.match(row.line.strip()) is not None
    return _NOTE.match(row.cells[0]) is not None and not any(map(read_device_label, row.cells[1:]))


def _skipped_numbers(table: Lines) -> Iterator[str]:
    above = [at for at, line in enumerate(table.lines[: table.header]) if sum(map(has_values, line)) > 1]
    if unread := abridge(table.where(at, 0) for at in above if any(map(is_data_number, table.lines[at]))):
        yield f"Skipped, since they stand before the labels of the devices: the numbers in {unread}."


def _size_units(table: Lines, rows: list[Row]) -> set[str]:
    """Return the units that the titles mention, unless they may be those of the loss."""
    lines = [row.cells for row in rows if row.cells is not table.lines[table.header]]
    titles = " ".join(" ".join(line) for line in lines if not any(map(has_values, line)))
    units = set(re.findall(r"[a-z]+", titles.lower())) & set(QUANTITY_OF_UNIT)
    return set() if _IS_A_LOSS.search(titles) else units


def _switching(rows: list[Row]) -> Iterator[str]:
    for row in rows:
        if sum(map(bool, row.cells)) > 1 and (found := next(filter(_SWITCHES.search, row.cells), None)):
            yield (
                f"row {row.number}, '{found[:40]}': the table switches lines, which no control does. State that "
                "network in a study, and remove this from the table."
            )


def _share_power_factor(devices: list[ListedDevice]) -> Iterator[str]:
    """Give a power factor that is printed only once to each generator that has no Q, and yield a notice."""
    given = [each.sizes[POWER_FACTOR] for each in devices if POWER_FACTOR in each.sizes]
    generators = [each for each in devices if each.kind in ("", "generator")]
    lacking = [each for each in generators if not {POWER_FACTOR, "q_mvar"} & set(each.sizes)]
    if len(given) == 1 and lacking:
        for each in lacking:
            each.sizes[POWER_FACTOR] = given[0]
        yield f"The only power factor, {given[0].text}, is read as that of every generator."


def _drafts(table: Lines, fields: list[Field], names: ControlNames) -> list[_Draft]:
    """Collect the solutions in the lines below the labels."""
    own = [each for each in fields if each.is_of_device]
    if not own:
        return []
    lines = [_lined_up(line, own, table.lines[table.header]) for line in table.lines]
    loose = [_loose_value(line, fields, at < table.header, names) for at, line in enumerate(lines)]
    is_record = [
        at > table.header and not loose[at] and any(has_values(each.of(line)) for each in fields)
        for at, line in enumerate(lines)
    ]
    records = [line for line, chosen in zip(lines, is_record, strict=True) if chosen]
    heads = [each for each in fields if _heads_solutions(each, own, list(map(each.of, records)))]
    title = (own[0].block, "")
    kind = ""
    starts_anew = False
    drafts = [_Draft(title, ())]
    for at, line in enumerate(lines):
        words = [cell for cell in line if not (is_blank(cell) or is_unit_of_size(cell))]
        if found := loose[at]:
            label, cell = found
            key = f"{label} {at}" if label in drafts[-1].others else label
            drafts[-1].others[key] = Entry(label, table.where(at, 0), [cell])
            starts_anew |= bool(drafts[-1].devices and _IS_A_LOSS.search(label))
        elif is_record[at]:
            record = _record(table._replace(lines=lines), at, fields, heads, kind, names)
            _add(drafts, replace(record, title=title), starts_anew)
            starts_anew = False
        elif at > table.header and words and not any(map(has_values, line)):
            # A line of words between the records names the kind of those that follow, or starts another solution.
            name = _device_name(" ".join(words))
            kind = name.kind if name else ""
            starts_anew |= not name
            if not name and line != lines[table.header]:
                title = (title[0], " ".join(words)[:80])
    return drafts


def _record(table: Lines, at: int, fields: list[Field], heads: list[Field], kind: str, names: ControlNames) -> _Draft:
    """Read one record. `heads` are the fields with the solutions' headings, and `kind` is that of its section."""
    line = table.lines[at]
    own = [each for each in fields if each.is_of_device]
    # Under a label such as "Case", the word "PV" heads a solution and names no device.
    naming = [each for each in fields if (each in heads or each.label) and each not in own]
    named = {each: label for each in naming if (label := _device_name(each.of(line)))}
    named = {each: label for each, label in named.items() if label.number or not _HEADS_CASES.match(each.text)}
    kind = next((label.kind for label in named.values() if label.kind), kind)
    is_total = any(re.match(r"(?i)(?:total|sum)\b", text) for text in [line[0], *(each.of(line) for each in naming)])
    cells = [Cell(each.label, each.text, each.of(line), table.where(at, each.at)) for each in own if each.label]
    devices, faults = ([], []) if is_total else devices_in(cells, kind, names)
    for each in fields:
        if each.at > own[0].at and not each.text and has_values(each.of(line)):
            faults.append(
                f"{table.where(at, each.at)}: '{each.of(line)[:40]}' has no label. Label it, or remove it. If the "
                "cells are parted by spaces, or by commas as the decimals are, put semicolons between them."
            )
    others = [each for each in fields if each.text and not (each.label or each in heads or is_blank(each.of(line)))]
    entries = {each.text: Entry(each.text, table.where(at, each.at), [each.of(line)]) for each in others}
    heading = tuple("" if is_total or each in named else each.of(line) for each in heads)
    return _Draft((), heading, devices, entries, faults, len(devices) > len({each.kind for each in devices}))


def _device_name(text: str) -> DeviceLabel | None:
    """Return the meaning of a cell such as "DG1" or "Capacitor". "SC" or "C" alone may as well be a method."""
    label = read_device_label(text)
    return label if label and label.part == Part.NAME and (label.number or text.lower() not in ("sc", "c")) else None


def _lined_up(line: list[str], own: list[Field], header: list[str]) -> list[str]:
    """Move a record's values under the devices' labels, if copying dropped the merged cells to their left."""
    is_short = len(line) == len(own) < len(header) and all(map(has_values, line))
    return [*[""] * own[0].at, *line] if is_short else line


def _loose_value(line: list[str], fields: list[Field], is_above: bool, names: ControlNames) -> tuple[str, str] | None:
    """Return the label and the value of a line such as "Loss (kW), 72.79", which is no record."""
    label = next(filter(None, line), "")
    own = [cell for each in fields if has_values(cell := each.of(line))]
    values = own if any(each.block for each in fields) else list(filter(has_values, line))
    if len(values) != 1 or has_values(label) or _device_name(label) or re.fullmatch(r"(?i)total|sum", label):
        return None
    is_figure = is_summary(label) or _VOLTAGE_FIGURE.search(label) or names.read(label) or is_remark(label)
    return (label, values[0]) if is_figure or is_above else None


def _heads_solutions(of: Field, own: list[Field], cells: list[str]) -> bool:
    """Return whether the field has the solutions' headings, such as the names of methods."""
    if of.is_of_device or not any(cells):
        return False
    has_words = any(not (is_blank(cell) or has_values(cell)) for cell in cells)
    if _HEADS_CASES.match(of.text):
        return has_words or of.at < own[0].at
    return has_words and of.at < own[0].at and not any(map(is_number, cells))


def _key(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading).casefold().rstrip(".")


def _add(drafts: list[_Draft], record: _Draft, starts_anew: bool) -> None:
    """Add a record to the last solution, or start a new one if its heading or its loss is another."""
    last = drafts[-1]
    if not (last.devices or last.faults or any(last.heading)):
        drafts[-1] = replace(record, others=last.others | record.others)
        return
    # An upper heading is often printed only once, for the first of the solutions that it spans.
    first = next((at for at, level in enumerate(record.heading) if level), len(record.heading))
    heading = (*last.heading[:first], *record.heading[first:])
    is_another = any(new and _key(new) != _key(old) for new, old in zip(heading, last.heading, strict=True))
    if is_another and not starts_anew and not any(last.heading):
        last.faults.append(f"'{' '.join(heading)}' {_AMID}")
    differing = [key for key, each in record.others.items() if last.others.get(key, each).cells != each.cells]
    has_own_loss = bool(record.devices or record.faults) and any(map(_IS_A_LOSS.search, differing))
    have_one_kind = {each.kind for each in last.devices} & {each.kind for each in record.devices}
    is_whole = (last.is_whole or record.is_whole) and have_one_kind and not any(record.heading)
    if starts_anew or is_another or is_whole or has_own_loss:
        doubts = [each for each in last.faults if each.endswith(_AMID)]
        drafts.append(replace(record, heading=heading, faults=[*record.faults, *doubts]))
        return
    last.devices += record.devices
    last.faults += record.faults
    last.others = record.others | last.others
