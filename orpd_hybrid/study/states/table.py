"""The states of a study as one table of numbers, checked but not yet matched with a network."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from orpd_hybrid.core.outage import OutageKey
from orpd_hybrid.errors import InputError, abridge, refuse_if_any, suggest
from orpd_hybrid.study.schema import StateTable
from orpd_hybrid.study.states.cells import Cells, Row, frame_cells, read_cells
from orpd_hybrid.study.states.headings import EXAMPLES, LOAD_SCALE, NAME, OUTAGES, WEIGHT, Heading, read_heading
from orpd_hybrid.util.arrays import Floats

_MAX_FINDINGS = 50
_MAX_NAME_CHARACTERS = 100
_MAX_LOAD_SCALE = 10  # a larger one must be in percent
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", **dict.fromkeys("\u00a0\u202f\u2009\u200b\ufeff")})
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ])\d{3}(\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_FLAGS = {"true": 1.0, "false": 0.0}
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class StatesTable:
    place: str
    names: list[str]
    weights: Floats
    headings: list[str]  # of the columns that change the network
    changes: Floats  # by state and heading; NaN leaves the study's value
    out_of_service: list[tuple[OutageKey, ...]]
    notices: tuple[str, ...] = ()


def read_states(given: Any, place: str, require_count: Callable[[int], None]) -> StatesTable:
    """`given` is a path, a study's [[states]] or a DataFrame. `require_count` may refuse before the rows are read."""
    if isinstance(given, list):
        require_count(len(given))
        table = _from_study(given, f"{place}: states")
    else:
        place, cells = (given, read_cells(Path(given))) if isinstance(given, str) else ("states", frame_cells(given))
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
    def listed(chosen: Any) -> str:
        return abridge(f"'{table.names[at][:40]}'" for at in np.flatnonzero(chosen))

    found = []
    if twice := [f"'{name[:40]}'" for name, count in Counter(table.names).items() if count > 1]:
        found.append(f"{abridge(twice)} names several states. Give each its own name; for times, use UTC.")
    if any(bad := [not (0 < len(name) <= _MAX_NAME_CHARACTERS and name.isprintable()) for name in table.names]):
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
        if (wrong := (scale < 0) | (scale > _MAX_LOAD_SCALE)).any():
            found.append(
                f"load_scale of {listed(wrong)} is not from 0 to {_MAX_LOAD_SCALE}. Give a factor such as 0.67, "
                "or head a column of percentages load_scale (%)."
            )
    return found


class _Reader:
    def __init__(self, cells: Cells, place: str) -> None:
        self._cells, self._place, self._findings = cells, place, list[str]()
        self._texts = [_text(cell).lstrip("#").strip() for cell in cells.header.cells]
        self._headings = [read_heading(text[:200]) for text in self._texts]
        self._marks: dict[str, str] = {}  # each decimal mark that is in use, with a place where it is beyond doubt
        self._doubtful: dict[str, str] = {}  # each mark that may also part thousands, with such a place

    def table(self) -> StatesTable:
        keys = self._keys()
        numeric = [at for at, key in enumerate(keys) if key not in ("", NAME, OUTAGES)]
        names, numbers, outages = [], [], []
        for row in self._cells.rows:
            cells = row.cells + [None] * (len(keys) - len(row.cells))
            self._check_unheaded(row, keys)
            names.append(" ".join(_text(cells[at]) for at, key in enumerate(keys) if key == NAME).strip())
            numbers.append(np.array([self._number(cells[at], row, at) for at in numeric]))
            outages.append(_outages(cells[keys.index(OUTAGES)]) if OUTAGES in keys else ())
            if len(self._findings) > _MAX_FINDINGS:
                break
        self._check_marks()
        refuse_if_any(self._place, self._findings)
        if not names:
            raise InputError(f"{self._place}: there is no state below the headings. Give a row for each.")
        values = np.array(numbers) * [self._headings[at].factor for at in numeric]
        is_weight = np.array([keys[at] == WEIGHT for at in numeric], bool)
        return StatesTable(
            self._place,
            names if NAME in keys else [str(at) for at in range(1, len(names) + 1)],
            values[:, is_weight].prod(axis=1),
            [keys[at] for at in numeric if keys[at] != WEIGHT],
            values[:, ~is_weight],
            outages,
            self._cells.notices,
        )

    def _keys(self) -> list[str]:
        """What each column holds. An unheaded first column is the index that pandas writes."""
        texts, headings = self._texts, self._headings
        self._has_index = texts[0].lower() in ("", "unnamed: 0", "index")
        if self._has_index and NAME not in (each.key for each in headings):
            headings[0] = Heading(NAME)
        first: dict[str, str] = {}
        for at, (text, (key, _, fault)) in enumerate(zip(texts, headings, strict=True)):
            if not key and text and not (at == 0 and self._has_index):
                self._findings.append(f"there is no column '{text[:60]}'. {suggest(text[:60].lower(), EXAMPLES)}")
            elif fault:
                self._findings.append(f"column '{text[:60]}': {fault}.")
            elif key in first and {first[key].lower(), text.lower()} != {"date", "time"}:
                self._findings.append(f"'{first[key]}' and '{text}' both give {key}. Keep one.")
            first |= {key: text} if key else {}
        refuse_if_any(self._place, self._findings)
        return [each.key for each in headings]

    def _check_unheaded(self, row: Row, keys: list[str]) -> None:
        spare = [cell for at, cell in enumerate(row.cells) if at >= len(keys) or not keys[at]][
            int(self._has_index and not keys[0]) :
        ]
        if any(map(_text, spare)):
            has_commas = self._cells.delimiter == ","
            hint = " If its numbers have decimal commas, save it with semicolons between the cells."
            self._findings.append(
                f"row {row.number}: a cell has no heading. Head it, or remove it." + hint * has_commas
            )

    def _number(self, cell: Any, row: Row, at: int) -> float:
        if isinstance(cell, float | int | Real | np.bool_):
            number = float(cell)
        else:
            number = self._parsed(_text(cell), f"row {row.number}, '{self._texts[at]}'", self._headings[at])
        if not math.isfinite(number):
            what = f"'{_text(cell)[:40]}' is no finite number" if _text(cell) else "it is empty"
            self._findings.append(f"row {row.number}, '{self._texts[at]}': {what}. Give a number.")
        return number

    def _parsed(self, text: str, place: str, heading: Heading) -> float:
        text, factor = text.translate(_PLAIN), 1.0
        if text.endswith("%") and heading.key in (WEIGHT, LOAD_SCALE):
            text, factor = text[:-1].strip(), 0.01 / heading.factor
        if (grouped := _GROUPED.fullmatch(text)) and grouped[1] in ".," and sum(map(text.count, ".,")) == 1:
            self._doubtful.setdefault(grouped[1], f"{place}: '{text}'")
        else:
            text = text.replace(grouped[1], "") if grouped else text
            self._marks |= {mark: f"{place}: '{text}'" for mark in ".," if mark in text and mark not in self._marks}
        text = text.replace(",", ".")
        return factor * float(text) if _NUMBER.fullmatch(text) else _FLAGS.get(text.lower(), math.nan)

    def _check_marks(self) -> None:
        """1,234 or 1.234 is read as a decimal only if nothing in the file suggests the other decimal mark."""
        for mark, other in ((",", "."), (".", ",")):
            sure = mark in self._marks or (other not in self._marks and (mark == "." or self._cells.delimiter == ";"))
            if mark in self._doubtful and (not sure or other in self._marks):
                self._findings.append(
                    f"{self._doubtful[mark]} may have a decimal mark or a thousands separator. "
                    "Write all numbers with a decimal point, and with no separator."
                )


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return " ".join(text.split()).removeprefix('="').strip("\"'\ufeff")


def _outages(cell: Any) -> tuple[OutageKey, ...]:
    words = map(str, cell) if isinstance(cell, list | tuple) else re.findall(r"[^\s,;\[\]'\"]+", _text(cell))
    return tuple(int(word) if word.isascii() and word.isdigit() and len(word) < 16 else word for word in words)
