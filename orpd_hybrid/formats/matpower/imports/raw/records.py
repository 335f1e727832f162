"""Splits a PSS/E RAW file into its sections and records."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.matpower.imports.draft import number
from orpd_hybrid.formats.matpower.imports.raw.layouts import layout

REVISIONS = range(29, 36)
MAX_LINES = 2_000_000
MAX_LINE_CHARACTERS = 2000
# This matches one item of a line. Inside a quoted name, a doubled quotation mark stands for a single one.
_ITEM = re.compile(r"""\s*(?:((?:'[^']*')+|(?:"[^"]*")+|[^\s,/'"]+)\s*,?|,)""")
# These are the sections in file order, each with a pattern for the comment that usually closes it.
_SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixed shunt": "FIXED|BUS SHUNT|^SHUNT",
    "generator": "GEN|MACHINE|SOURCE",
    "branch": "BRANCH|LINE",
    "system switching device": "SWITCHING",
    "transformer": "TRANSF|XF",
    "area": "AREA",
    "two-terminal DC": "TWO|2|DC",
    "VSC DC": "VSC|VOLTAGE|CONVERTER",
    "impedance correction": "IMP|CORR",
    "multi-terminal DC": "MULTI.?TERM|DC",
    "multi-section line": "SECTION",
    "zone": "ZONE",
    "inter-area transfer": "INTER|TRANSFER",
    "owner": "OWNER",
    "FACTS": "FACTS",
    "switched shunt": "SHUNT",
    "GNE": "GNE",
    "induction machine": "INDUCTION",
}
# In these sections, the first line of a record is followed by a line for each of two converters of this kind.
_CONVERTERS = {"two-terminal DC": "line-commutated converter", "VSC DC": "voltage source converter"}
_REMEDY = "Save the case from PSS/E as a RAW file of revision 33 or 35."


class RawLine(NamedTuple):
    """One line of a RAW file, split into its items and its trailing comment."""

    place: str  # the file's path, for error messages
    at: int  # the line number, counted from 1
    items: list[str]
    comment: str
    positions: Mapping[str, int]  # the position in `items` of each item that this kind of line has, by name

    @property
    def record(self) -> str:
        return f"line {self.at}"

    def item(self, name: str) -> str:
        """Return an item as the file writes it, or "" if the line or its revision lacks the item."""
        position = self.positions.get(name, len(self.items))
        return self.items[position] if position < len(self.items) else ""

    def text(self, name: str) -> str:
        """Return an item such as a name without its quotation marks and its padding."""
        item = self.item(name)
        return item[1:-1].replace(2 * item[0], item[0]).strip() if item.startswith(("'", '"')) else item

    def value(self, name: str, default: float | None = None) -> float:
        """Return an item as a number. A missing or empty item gives `default`, or an error if that is None."""
        text = self.item(name)
        value = number(text) if text else default
        if value is None:
            found = repr(text[:40]) if text else "missing"
            raise self.error(f"item {self.positions[name] + 1} ({name}) is {found}. Give a number")
        return value

    def code(self, name: str, default: int, allowed: range) -> int:
        """Return an item that must be an integer within `allowed`."""
        value = self.value(name, default)
        if value not in allowed:
            raise self.error(f"{name} is {value:g}. Use a whole number from {allowed[0]} to {allowed[-1]}")
        return int(value)

    def in_service(self) -> bool:
        return bool(self.code("STAT", 1, range(2)))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}, line {self.at}: {message}.")


class RawFile:
    """A parsed RAW file. `sections` maps each section's name to its records, and each record is a list of lines."""

    def __init__(self, text: str, place: str) -> None:
        if text.count("\n") > MAX_LINES:
            raise InputError(f"{place}: it is past the limit of {MAX_LINES:,} lines. Check that it is the right file.")
        self._place = place
        texts = text.split("\n")
        first = next((at for at, each in enumerate(texts) if each.strip() and not each.startswith("@!")), 0)
        self.head = self._line(first, texts[first])._replace(positions=layout("header", REVISIONS[0]))
        self.revision = self._revision()
        body = enumerate(texts[first + 3 :], first + 3)  # Skip the header line and its two lines of free text.
        lines = (self._line(at, each) for at, each in body if not each.lstrip().startswith("@!"))
        self._lines = (line for line in lines if line.items)
        self._peeked: RawLine | None = None
        self._ended = False
        self.sections: dict[str, list[list[RawLine]]] = {name: [] for name in _SECTIONS}
        self.closing_lines: dict[str, RawLine] = {}  # the line with the 0 or the Q that ends each section, by name
        self.has_substations = False
        if self.revision >= 34:
            self._skip_system_wide_data()
        for name in self._order():
            if not self._ended and not self._is_omitted(name):
                self.sections[name] = list(self._records(name))
        while not self._ended and (line := self._next()) and line.items[0].upper() != "Q":
            if line.items == ["0"]:
                continue
            if self.revision < 34:
                raise line.error(f"revision {self.revision} has no more sections here. {_REMEDY[:-1]}")
            self.has_substations = True
            break

    def _peek(self) -> RawLine | None:
        """Return the next line that holds any items, or None at the end of the file, without consuming the line."""
        self._peeked = self._peeked or next(self._lines, None)
        return self._peeked

    def _next(self) -> RawLine | None:
        line = self._peek()
        self._peeked = None
        return line

    def _skip_system_wide_data(self) -> None:
        """Skip the solution settings, whose lines begin with a keyword such as NEWTON, and the 0 that ends them."""
        while (line := self._peek()) and line.items[0].isalpha() and line.items[0].upper() != "Q":
            self._next()
        if line and line.items[0] == "0":
            self._next()

    def _is_omitted(self, name: str) -> bool:
        """Return whether this section is that of the switching devices, and the file's comments show that it lacks it.

        Some programs other than PSS/E leave that section out.
        """
        if name != "system switching device" or not (following := self._peek()):
            return False
        begins_transformers = re.search("BEGIN TRANSF", self.closing_lines["branch"].comment, re.I)
        return bool(begins_transformers) and "SWITCHING" not in following.comment.upper()

    def _revision(self) -> int:
        stated = self.head.value("REV", 0)
        if not stated and (named := re.search(r"PSS\S{0,5}E-([0-9]{2})", self.head.comment, re.I)):
            stated = int(named[1])
        if stated not in REVISIONS:
            found = f"is of revision {stated:g}" if stated else "does not state its revision, as its third item"
            raise self.head.error(f"this file {found}; {REVISIONS[0]} to {REVISIONS[-1]} are read. {_REMEDY[:-1]}")
        if self.head.value("IC", 0):
            raise self.head.error(f"IC is not 0, so this file holds only changes to another case. {_REMEDY[:-1]}")
        return int(stated)

    def _order(self) -> list[str]:
        """Return the names of the sections in the order that this file's revision has them."""
        order = list(_SECTIONS)
        if self.revision < 34:
            order.remove("system switching device")
        if self.revision < 31:
            order = [name for name in order if name not in ("fixed shunt", "switched shunt")]
            order.insert(order.index("VSC DC") + 1, "switched shunt")
        return order

    def _line(self, index: int, text: str) -> RawLine:
        items = []
        position = 0
        text = text.rstrip()
        if len(text) > MAX_LINE_CHARACTERS:
            raise RawLine(self._place, index + 1, [], "", {}).error(
                f"past the limit of {MAX_LINE_CHARACTERS} characters. Shorten it"
            )
        while found := _ITEM.match(text, position):
            items.append(found[1] or "")
            position = found.end()
        line = RawLine(self._place, index + 1, items, text[position:].strip(), {})
        if line.comment[:1] not in ("", "/"):
            raise line.error("a quotation mark is never closed. Close it, or remove it from the name")
        return line

    def _records(self, name: str) -> Iterator[list[RawLine]]:
        """Yield the records of the next section, up to the 0 that ends the section or the Q that ends the file."""
        count = 0
        while line := self._next():
            self.closing_lines[name] = line
            if line.items[0].upper() == "Q":
                self._ended = True
                return
            if line.items[0] == "0":
                if count and _names_another_section(line.comment, name):
                    raise line.error(
                        f"in revision {self.revision} the {name} data ends here, but the comment names another "
                        "section. Correct the revision on the first line, or add the missing section"
                    )
                return
            count += 1
            first = line._replace(positions=layout(name, self.revision))
            yield [first, *self._continuations(name, first)]
        order = self._order()
        if count or order.index(name) <= max(order.index("FACTS"), order.index("switched shunt")):
            raise InputError(
                f"{self._place}: the file ends in its {name} data. Check that it is complete; if so, end it with a "
                "line that holds only Q."
            )
        self._ended = True

    def _continuations(self, section: str, first: RawLine) -> Iterator[RawLine]:
        """Yield the lines that follow `first` in a record of this section."""
        for kind in _following_kinds(section, first):
            if (line := self._next()) is None:
                raise first.error("the file ends inside this record. Check that it is complete")
            yield line._replace(positions=layout(kind, self.revision))
        # From revision 34, a correction table may go on over any number of lines. Each point is three items, so only
        # the first line, which also has the table's number, does not have a multiple of three.
        if section == "impedance correction" and self.revision >= 34:
            while (line := self._peek()) and len(line.items) % 3 == 0:
                self._next()
                yield line


def with_items(text: str, items: Mapping[int, str]) -> str:
    """Return the text of a line with new items at these positions (from 0), and all other characters unchanged.

    A line that stops before a position is extended with empty items, which stand for their defaults.
    """
    pieces = []
    copied = 0
    position = 0
    count = 0
    while found := _ITEM.match(text, position):
        if count in items:
            start, end = found.span(1) if found[1] else (found.end() - 1, found.end() - 1)
            pieces += [text[copied:start], items[count]]
            copied = end
        position = found.end()
        count += 1
    pieces.append(text[copied:position])
    if added := [items.get(at, "") for at in range(count, max(items) + 1)]:
        pieces += ["" if text[:position].endswith(",") else ",", ",".join(added), " "]
    return "".join([*pieces, text[position:]])


def _names_another_section(comment: str, section: str) -> bool:
    """Return whether a section's closing comment, such as "END OF BUS DATA", names a section other than `section`.

    Programs word this comment freely, so a comment that names no known section is ignored.
    """
    closes = re.search(r"END OF ([^,]*)", comment.upper())
    named = [name for name, pattern in _SECTIONS.items() if closes and re.search(pattern, closes[1])]
    return bool(named) and section not in named


def _following_kinds(section: str, first: RawLine) -> list[str]:
    """Return the kind of each line that must follow `first` in a record of this section."""
    if section == "transformer":
        return ["impedances", *["winding"] * (3 if first.value("K", 0) else 2)]
    if section == "multi-terminal DC":  # One line follows for each converter, DC bus and DC link.
        return ["unused"] * sum(first.code(name, 0, range(100)) for name in ("NCONV", "NDCBS", "NDCLN"))
    if section == "GNE":
        raise first.error("a GNE device cannot be modelled. Remove it, and enter what it injects as a load")
    return [_CONVERTERS[section]] * 2 if section in _CONVERTERS else []
