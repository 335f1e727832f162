"""Reads a study's operating states into one table of numbers, which is checked but not yet matched to a network."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from orpd_hybrid.core.operation.outage import OutageKey
from orpd_hybrid.errors import InputError, abridge, refuse_if_any, suggest
from orpd_hybrid.study.schema import StateTable
from orpd_hybrid.study.states.cells import Cells, frame_cells, read_cells
from orpd_hybrid.study.states.headings import EXAMPLES, LOAD_SCALE, NAME, OUTAGES, WEIGHT, Heading, read_heading
from orpd_hybrid.tables.numbers import DecimalMarks, StoredNumber, kilo_unit_in, read_number, unit_in_format
from orpd_hybrid.tables.sheet import Row
from orpd_hybrid.util.arrays import Floats

_MAX_FINDINGS = 50
_MAX_NAME_CHARACTERS = 100
_MAX_LOAD_SCALE = 10  # A larger load_scale is refused, because it is most likely a percentage.
_FLAGS = {"true": 1.0, "false": 0.0}
_NO_OUTAGE = ("<na>", "nan", "none")  # the ways in which pandas writes a missing value
_NUMBERED_NAME = re.compile(r"#\s?\d")
_NAMES_SAMPLED = 50
_HOURS_A_DAY = 24
_IN_HOURS = re.compile(r"hours|.*[(\[]\s*h\s*[)\]]", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class StatesTable:
    """The operating states of a study: the name, weight, changes to the network and outages of each."""

    place: str
    names: list[str]
    weights: Floats
    headings: list[str]  # the standard headings of the columns that change the network
    # The values that the states set in the network, with a row per state and a column per heading.
    # NaN keeps the study's own value.
    changes: Floats
    out_of_service: list[tuple[OutageKey, ...]]
    notices: tuple[str, ...] = ()
    # A phrase for each fixed bug that made earlier versions read this table differently. See `System.corrections`.
    corrections: tuple[str, ...] = ()
    weights_are_hours: bool = False  # whether the heading of the weights says that they are durations in hours


def read_states(given: Any, place: str, require_count: Callable[[int], None]) -> StatesTable:
    """Read and check the states in `given`, which is a path, a study's [[states]] list or a DataFrame.

    `require_count` gets an upper bound on the number of states before the rows are parsed, and may raise an error.
    """
    if isinstance(given, list):
        require_count(len(given))
        table = _from_study(given, f"{place}: states")
    else:
        if isinstance(given, str):
            place = given
            cells = read_cells(Path(given))
        else:
            place = "states"
            cells = frame_cells(given)
        require_count(cells.most_rows)
        table = _Reader(cells, place).table()
    refuse_if_any(table.place, _findings(table))
    return table


def _from_study(states: Sequence[StateTable], place: str) -> StatesTable:
    rows = [{f"PG{bus}": p_mw for bus, p_mw in each.p_mw.items()} | {LOAD_SCALE: each.load_scale} for each in states]
    headings = list(dict.fromkeys(key for row in rows for key, value in row.items() if value is not None))
    return StatesTable(
        place,
        [str(at) if each.name is None else each.name.strip() for at, each in enumerate(states, 1)],
        np.array([each.weight for each in states]),
        headings,
        np.array([[row.get(key) for key in headings] for row in rows], float),
        [tuple(each.outages) for each in states],
    )


def _findings(table: StatesTable) -> list[str]:
    """Return an error message for each problem with the states' names, weights and load scales."""

    def listed(chosen: Any) -> str:
        return abridge(f"'{table.names[at][:40]}'" for at in np.flatnonzero(chosen))

    found = []
    if twice := [f"'{name[:40]}'" for name, count in Counter(table.names).items() if count > 1]:
        found.append(f"{abridge(twice)} names several states. Give each its own name; for times, use UTC.")
    bad = [not (0 < len(name) <= _MAX_NAME_CHARACTERS and name.isprintable()) for name in table.names]
    if any(bad):
        found.append(
            f"state {abridge(np.flatnonzero(bad) + 1)} has no usable name. "
            f"Give 1 to {_MAX_NAME_CHARACTERS} printable characters."
        )
    if _SUMMARY.fullmatch(table.names[-1]):
        found.append(f"the last row, '{table.names[-1]}', looks like a sum and not a state. Remove it, or rename it.")
    if (table.weights < 0).any():
        found.append(f"the weight of {listed(table.weights < 0)} is negative. Give 0 or more.")
    elif not 0 < table.weights.sum() < np.inf:
        found.append("the weights add up to 0 or to infinity. Give at least one state a positive weight.")
    if LOAD_SCALE in table.headings:
        scale = table.changes[:, table.headings.index(LOAD_SCALE)]
        wrong = (scale < 0) | (scale > _MAX_LOAD_SCALE)
        if wrong.any():
            found.append(
                f"load_scale of {listed(wrong)} is not from 0 to {_MAX_LOAD_SCALE}. Give a factor such as 0.67, "
                "or head a column of percentages load_scale (%)."
            )
    return found


class _Reader:
    """Parses the text cells of a states table into a StatesTable, and collects errors and notices on the way."""

    def __init__(self, cells: Cells, place: str) -> None:
        self._cells = cells
        self._place = place
        self._texts = [cell.lstrip("#%").strip() for cell in cells.header.cells]
        self._headings = [read_heading(text[:200]) for text in self._texts]
        self._marks = DecimalMarks(cells.delimiter)
        self._findings: list[str] = []
        self._notices = list(cells.notices)
        self._corrections = dict.fromkeys(cells.corrections)

    def table(self) -> StatesTable:
        """Parse all the rows into a StatesTable, or raise an InputError that lists the cells that cannot be read."""
        keys = self._keys()
        numeric = [at for at, key in enumerate(keys) if key not in ("", NAME, OUTAGES)]
        naming = [at for at, key in enumerate(keys) if key == NAME]
        names = []
        numbers = []
        outages = []
        for row in self._without_comments(keys):
            self._check_unheaded(row, keys)
            names.append(" ".join(_name(row.cell(at)) for at in naming).strip())
            numbers.append(np.array([self._number(row, at) for at in numeric]))
            outages.append(_outages(row.cell(keys.index(OUTAGES))) if OUTAGES in keys else ())
            if len(self._findings) > _MAX_FINDINGS:
                break
        refuse_if_any(self._place, [*self._findings, *self._marks.findings()])
        if not names:
            raise InputError(f"{self._place}: there is no state below the headings. Give a row for each.")
        values = np.array(numbers)
        is_weight = np.array([keys[at] == WEIGHT for at in numeric], bool)
        weights = values[:, is_weight].prod(axis=1)
        if not naming:
            names = [str(at) for at in range(1, len(names) + 1)]
        weights_heading = self._texts[keys.index(WEIGHT)] if WEIGHT in keys else ""
        are_hours = _IN_HOURS.fullmatch(weights_heading) is not None
        if self._are_hours_of_the_clock(weights_heading, weights, keys):
            are_hours = False
            names = [f"{hour:.10g}" for hour in weights]
            weights = np.ones(len(names))
        if LOAD_SCALE in keys:
            text = self._texts[keys.index(LOAD_SCALE)]
            if "scale" not in text.lower():
                self._notices.append(f"The column '{text}' is read as load_scale, which multiplies every load.")
        in_mega = [text for text, heading in zip(self._texts, self._headings, strict=True) if heading.is_in_mega]
        if in_mega and kilo_unit_in(self._cells.title):
            self._notices.append(
                f"The title of the states mentions kW or kvar, but these are read in MW and Mvar: {abridge(in_mega)}. "
                "If they are not, put the unit in each heading, such as PD3 (kW)."
            )
        headings = [keys[at] for at in numeric if keys[at] != WEIGHT]
        changes = values[:, ~is_weight]
        notices = tuple(self._notices)
        corrections = tuple(self._corrections)
        return StatesTable(self._place, names, weights, headings, changes, outages, notices, corrections, are_hours)

    def _without_comments(self, keys: list[str]) -> Iterator[Row]:
        """Yield the rows that are not comments. Only a text file has comments, which begin with #.

        A row that begins like "#2 peak" is kept as a state, unless the other states are named by numbers or times.
        """
        rows = self._cells.rows
        if not self._cells.delimiter:
            yield from rows
            return
        top = list(islice(rows, _NAMES_SAMPLED))
        has_worded_names = keys[0] == NAME and not any(row.cells[0][:1].isdigit() for row in top)
        left_out = []
        for row in chain(top, rows):
            if not row.cells[0].startswith("#"):
                yield row
            elif not any(map(read_number, [row.cells[0].lstrip("#"), *row.cells[1:]])):
                continue
            elif has_worded_names and _NUMBERED_NAME.match(row.cells[0]) and len(row.cells) >= len(keys):
                self._corrections["a state with a name such as '#2 peak' is not dropped as a comment"] = None
                yield row
            else:
                left_out.append(row.number)
        if left_out:
            self._notices.append(
                f"Row {abridge(left_out)} of the states begins with #, and is left out as a comment. If it is a state, "
                "remove the #."
            )

    def _are_hours_of_the_clock(self, heading: str, hours: Floats, keys: list[str]) -> bool:
        """Return whether a column headed Hours holds times of day, rather than the duration of each state."""
        if not heading.lower().startswith("hours"):
            return False
        steps = np.diff(hours)
        rises_evenly = len(steps) > 0 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05)
        if not rises_evenly and _passes_midnight(hours):
            raise InputError(
                f"{self._place}: the values under '{heading}' look like a clock that passes midnight. Head the column "
                "'weight' if they are durations. Otherwise remove it, or give each state a name of its own."
            )
        if not rises_evenly or (len(steps) == 1 and steps[0] > 1):
            self._notices.append(f"The column '{heading}' weights the states. If it tells the time, head it 'hour'.")
            return False
        is_named = any(key == NAME and text for key, text in zip(keys, self._texts, strict=True))
        if is_named or (steps[0] > 1 and hours[-1] > _HOURS_A_DAY):
            raise InputError(
                f"{self._place}: the values under '{heading}' rise evenly, so they may tell the time or how long each "
                "state lasts. Head the column 'weight' if they are durations, or else 'hour', to name the states by it."
            )
        self._notices.append(
            f"The values under '{heading}' rise evenly, so they name the states, which all have the same weight. "
            "If they are durations, head the column 'weight'."
        )
        self._corrections["hours that rise evenly are not read as weights"] = None
        return True

    def _keys(self) -> list[str]:
        """Return each column's heading in its standard spelling. An unheaded first column is a pandas index."""
        texts = self._texts
        headings = self._headings
        self._has_index = texts[0].lower() in ("", "unnamed: 0", "index")
        if self._has_index and NAME not in (each.key for each in headings):
            headings[0] = Heading(NAME)
        first: dict[str, str] = {}
        for at, (text, (key, _, fault, *_)) in enumerate(zip(texts, headings, strict=True)):
            if not key and text and not (at == 0 and self._has_index):
                self._findings.append(f"there is no column '{text[:60]}'. {suggest(text[:60].lower(), EXAMPLES)}")
            elif fault:
                self._findings.append(f"column '{text[:60]}': {fault}.")
            elif key in first and {first[key].lower(), text.lower()} != {"date", "time"}:
                self._findings.append(f"'{first[key]}' and '{text}' both give {key}. Keep one.")
            if key:
                first[key] = text
        refuse_if_any(self._place, self._findings)
        return [each.key for each in headings]

    def _check_unheaded(self, row: Row, keys: list[str]) -> None:
        """Record an error if the row has a value in a column with no heading, other than a pandas index."""
        unheaded = [cell for at, cell in enumerate(row.cells) if at >= len(keys) or not keys[at]]
        if self._has_index and not keys[0]:
            unheaded = unheaded[1:]
        if any(unheaded):
            finding = f"row {row.number}: a cell has no heading. Head it, or remove it."
            if self._cells.delimiter == ",":
                finding += " If its numbers have decimal commas, save it with semicolons between the cells."
            self._findings.append(finding)

    def _number(self, row: Row, at: int) -> float:
        """Return the cell's value in its column's standard unit. If it is no number, record an error and return NaN."""
        cell = row.cell(at)
        heading = self._headings[at]
        if unit_in_format(cell) and heading.is_in_mega:
            self._findings.append(
                f"row {row.number}, '{self._texts[at]}': the cell's format shows kW or kvar, but the heading does not. "
                "Put the unit in the heading, such as PD3 (kW), or take it out of the format."
            )
        if isinstance(cell, StoredNumber) and cell[-1].isdigit():
            return float(cell) * heading.factor
        place = f"row {row.number}, '{self._texts[at]}'"
        is_small = heading.is_fraction and (heading.key != WEIGHT or self._texts[at].lower().startswith("prob"))
        printed = self._marks.read(cell, place, may_be_large=not is_small)
        if printed and not printed.unit:
            return float(printed.number) * heading.factor
        if printed and printed.unit == "%" and (heading.is_fraction or heading.key.endswith("percent")):
            if isinstance(cell, StoredNumber) and (heading.factor != 1 or not heading.is_fraction):
                self._corrections["a workbook's percent cells are not read 100 times too small"] = None
            return float(printed.number / 100 if heading.is_fraction else printed.number)
        if cell.lower() in _FLAGS:
            return _FLAGS[cell.lower()]
        what = f"'{cell[:40]}' is no finite number" if cell else "it is empty"
        self._findings.append(f"{place}: {what}. Give a number{', with no unit' if printed else ''}.")
        return math.nan


def _name(cell: str) -> str:
    """Return a state's name from its cell. A numeric cell gives the same name whatever its number format is."""
    if not isinstance(cell, StoredNumber) or not (printed := read_number(cell)) or cell.isdigit():
        return str(cell)
    number = float(printed.number / 100 if printed.unit else printed.number)
    return str(int(number) if number.is_integer() else number)


def _outages(cell: str) -> tuple[OutageKey, ...]:
    """Parse a cell that lists outages. Branch row 3 may be written as 3.0, as pandas does in a column with blanks."""
    words = re.findall(r"[^\s,;\[\]'\"]+", re.sub(r"(?<![\w.])(\d+)[.,]0+(?![\w.])", r"\1", cell))
    return tuple(
        int(word) if word.isascii() and word.isdigit() and len(word) < 16 else word
        for word in words
        if word.lower() not in _NO_OUTAGE
    )


def _passes_midnight(hours: Floats) -> bool:
    """Return whether the values rise in equal steps of at most an hour, when they are taken modulo 24 hours."""
    steps = np.diff(hours) % _HOURS_A_DAY
    if len(steps) < 2 or hours.max() > _HOURS_A_DAY:
        return False
    return 0 < steps[0] <= 1 and np.allclose(steps, steps[0], rtol=0.05)
