"""Translates outages that a study names by their buses or by their names into the keys that results list."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from orpd_hybrid.core.operation.outage import NamedElement, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.base import NetworkFormat
from orpd_hybrid.study.schema import OUTAGE_TABLES, Outages

_GENERATORS = "generators"
# This matches an index in a table, such as "line.3", or a wildcard.
_PLAIN_KEY = re.compile(rf"\*|(?:{'|'.join(OUTAGE_TABLES)})\.(?:-?\d+|\*)")
_DASH = re.compile(r"\s*[-\u2013]\s*")
# This matches the circuit at the end of "28-27:2", "28-27 #2", "28-27 (2)", "28-27 ckt 2", "28-27-2" and the like.
_CIRCUIT = re.compile(r"(?P<buses>.*?[^\s])(?:\s+(?:ckt|circuit|id)\b\.?|\s*[-:#/_,(]|\s)\s*'?(?P<id>[\w@*]+) ?'?\)?")
_MAX_LENGTH = 200  # A longer text is not parsed, since no name is that long.


class OutageNames:
    """Finds the outages that texts such as "28-27", "28-27:2" or "Line North" stand for.

    An error is added to `findings` for each text that stands for no element, or for several.
    """

    def __init__(self, format_: NetworkFormat, system: System, findings: list[str]) -> None:
        self._format = format_
        self._system = system
        self._findings = findings

    def in_study(self, outages: Outages) -> Outages:
        """Return the [outages] table with plain keys in all its lists."""
        changes: dict[str, list[OutageKey]] = {
            "branches": list(self.keys(outages.branches, "outages")),
            "excepted": list(self.keys(outages.excepted, "outages.except")),
        }
        for table in OUTAGE_TABLES:
            own = getattr(outages, table)
            full = [f"{table}.{each}" for each in own]
            if (keys := self.keys(full, "outages")) != tuple(full):
                changes[table] = [str(key).removeprefix(f"{table}.") for key in keys]
        return outages.model_copy(update={key: new for key, new in changes.items() if new != getattr(outages, key)})

    def keys(self, given: Iterable[OutageKey], place: str) -> tuple[OutageKey, ...]:
        """Return the key of each given outage. An outage that gets an error is left out."""
        found = (each if _is_plain(each) else self._key(str(each), place) for each in given)
        return tuple(key for key in found if key is not None)

    def _key(self, given: str, place: str) -> OutageKey | None:
        table, _, text = given.partition(".")
        if table not in OUTAGE_TABLES:
            table = ""
            text = given
        wanted = _folded(text[:_MAX_LENGTH])
        found = [each for each in self._by_name.get(wanted, ()) if _is_in(each, table)]
        exact = [each for each in found if text in each.names]
        found = [*(exact or found), *(each for each in self._by_buses(wanted) if _is_in(each, table))]
        matches = {each.key: each for each in found}
        if len(matches) == 1:
            return found[0].key
        if matches:
            choices = abridge(map(_spelled, matches.values()), 6)
            self._findings.append(f"{place}: {text[:60]!r} may be any of {choices}. Write one of those.")
        else:
            what = "generator" if table == _GENERATORS else table or "branch"
            self._findings.append(f"{place}: the network has no {what} {text[:60]!r}. {self._hint(wanted, table)}")
        return None

    def _hint(self, wanted: str, table: str) -> str:
        """Return a sentence on what the user may have meant by a text that matches no element."""
        with_circuit = _CIRCUIT.fullmatch(wanted)
        between = [*self._between(wanted), *(self._between(with_circuit["buses"]) if with_circuit else ())]
        if between:
            return f"Between those buses it has {abridge(map(_spelled, between), 6)}."
        folded = {_folded(name): name for each in self._elements if _is_in(each, table) for name in each.names}
        nearest = difflib.get_close_matches(wanted, folded, n=1)
        if nearest and not re.fullmatch(r"[\d\W]+", wanted):
            return f"Did you mean {folded[nearest[0]]!r}?"
        if table == _GENERATORS:
            return "Give its name, or its bus's number or name."
        example = next((each for each in self._elements if _is_in(each, "")), None)
        return f"Give a branch's name, or write it like {_spelled(example)}." if example else "Remove it."

    def _by_buses(self, wanted: str) -> Iterator[NamedElement]:
        """Yield the branches that the text names by their buses, with or without a circuit."""
        yield from self._between(wanted)
        if match := _CIRCUIT.fullmatch(wanted):
            yield from (each for each in self._between(match["buses"]) if _is_circuit(each, match["id"]))

    def _between(self, text: str) -> list[NamedElement]:
        """Return the branches between the buses that the text joins by dashes, in any order.

        A bus is given by its number or by its name, which may itself have a dash.
        """
        readings = {tuple(sorted(buses)) for count in (2, 3) for buses in self._buses_in(text, count)}
        return [each for buses in sorted(readings) for each in self._by_ends.get(buses, ())]

    def _buses_in(self, text: str, count: int) -> Iterator[tuple[int, ...]]:
        """Yield each way to read the text as `count` buses that are joined by dashes."""
        if count == 1:
            is_number = text.isascii() and text.isdigit()
            yield from ((bus,) for bus in ([int(text)] if is_number else self._buses_by_name.get(text, ())))
            return
        for dash in _DASH.finditer(text):
            for first in self._buses_in(text[: dash.start()], 1):
                yield from ((*first, *rest) for rest in self._buses_in(text[dash.end() :], count - 1))

    @cached_property
    def _elements(self) -> list[NamedElement]:
        return _with_circuits(self._format.named_elements(self._system))

    @cached_property
    def _by_name(self) -> dict[str, list[NamedElement]]:
        found = defaultdict(list)
        for each in self._elements:
            for name in each.names:
                found[_folded(name)].append(each)
        return found

    @cached_property
    def _by_ends(self) -> dict[tuple[int, ...], list[NamedElement]]:
        found = defaultdict(list)
        for each in self._elements:
            found[tuple(sorted(each.buses))].append(each)
        return found

    @cached_property
    def _buses_by_name(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for element, name in self._system.replay.appearance().names.items():
            if element.table == "bus":
                found[_folded(name)].append(element.number)
        return found


def _with_circuits(elements: Sequence[NamedElement]) -> list[NamedElement]:
    """Give each branch without a circuit identifier its position among the branches between the same buses, from 1."""
    count: dict[tuple[int, ...], int] = defaultdict(int)
    found = []
    for each in elements:
        ends = tuple(sorted(each.buses))
        count[ends] += 1
        found.append(each if each.circuit else each._replace(circuit=str(count[ends])))
    return found


def _is_plain(key: OutageKey) -> bool:
    return isinstance(key, int) or bool(_PLAIN_KEY.fullmatch(key))


def _is_in(element: NamedElement, table: str) -> bool:
    """Return whether the element belongs to this table of outages. With no table, any branch does."""
    key = str(element.key)
    return key.startswith(f"{table}.") if table else not key.startswith(f"{_GENERATORS}.")


def _is_circuit(element: NamedElement, circuit: str) -> bool:
    return _folded(element.circuit).lstrip("0") == circuit.lstrip("0")


def _spelled(element: NamedElement) -> str:
    """Return the ways to write an element in a study, as in `36 ("28-27:1")`."""
    key = f'"{element.key}"' if isinstance(element.key, str) else str(element.key)
    if len(element.buses) < 2:
        return key
    return f'{key} ("{"-".join(map(str, element.buses))}:{element.circuit}")'


def _folded(text: str) -> str:
    return " ".join(text.split()).casefold()
