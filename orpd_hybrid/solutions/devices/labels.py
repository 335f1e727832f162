"""Parses the labels with which papers list new devices, such as "DG1 bus", "Size (kW)" or "kvar (location)"."""

import re
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from orpd_hybrid.solutions.spelling import LONGEST_LABEL, plain_label


class Part(Enum):
    """What a label says of a device."""

    NAME = auto()  # The label only names or counts devices, as "DG1" and "No." do.
    PLACE = auto()
    SIZE = auto()
    POWER_FACTOR = auto()
    PLACE_AND_SIZE = auto()


class DeviceLabel(NamedTuple):
    """The meaning of one label. An empty field means that the label does not say."""

    part: Part
    kind: str = ""  # This is a kind of site: "generator", "shunt" or "series".
    number: str = ""  # This tells several devices apart, as the 1 in "DG1" does.
    quantity: str = ""  # This is "p_mw", "q_mvar", "s_mva" or "compensation".
    unit: str = ""
    is_on_line: bool = False
    # In a label such as "Size (bus)", this is the part that the cells have in brackets.
    in_brackets: Part | None = None


QUANTITY_OF_UNIT = {"kw": "p_mw", "mw": "p_mw", "kvar": "q_mvar", "mvar": "q_mvar", "kva": "s_mva", "mva": "s_mva"}
_WORDS = {
    "place": "bus buses busbar node nodes location locations loc position positions placement place site sites siting",
    "line": "line lines branch branches",
    "size": "size sizes sizing capacity capacities rating ratings value values output power injection injected",
    "p_mw": "p active real pdg",
    "q_mvar": "q reactive qc qdg qcap",
    "s_mva": "apparent sdg",
    "compensation": "compensation",
    "unit": "kw mw kvar mvar kva mva pu %",
    "pf": "pf opf",
    "generator": "dg dgs der ders generator generators gen pv wt wind solar pdg qdg sdg",
    "shunt": "c cb cbs sc cap caps capacitor capacitors bank banks shunt shunts svc statcom dstatcom qc qcap",
    "series": "tcsc series",
    "device": "device devices unit units no # sl sr type kind",
    "filler": "optimal optimum opt of the in at and number nos id installed selected d s",
}
_CLASSES = {
    word: {name for name, own in _WORDS.items() if word in own.split()} for word in " ".join(_WORDS.values()).split()
}
_RESPELT = {
    r"power[\s_]factor|\bp\.\s?f\b|\bcos\W*(?:phi|\u03c6|\u03d5|\u03b8)?": " pf ",
    r"\bp\.\s?u\b|per.unit": " pu ",
    r"\bsite(?=\W?\d)": "device",  # In "site1.bus" the word names a device, and elsewhere it names a place.
    r"\b([km]var)s\b": r"\1",
}
_COUNT = re.compile(r"(?:no|number)\W+of\b")


@lru_cache(maxsize=4096)
def read_device_label(label: str) -> DeviceLabel | None:
    """Return what the label says of a device, or None if it has any word that such labels do not use."""
    text = plain_label(label) if len(label) <= LONGEST_LABEL else ""
    if not text or text[0].isdigit() or _COUNT.match(text):
        return None
    for pattern, word in _RESPELT.items():
        text = re.sub(pattern, word, text)
    words = re.findall(r"[^\W\d_]+|\d+|[%#]", text)
    numbers = [word for word in words if word.isdecimal()]
    if len(numbers) > 1 or not all(word in _CLASSES or word in numbers for word in words):
        return None
    classes = _classes(text)
    units = {word for word in words if word in _WORDS["unit"].split()}
    quantities = {QUANTITY_OF_UNIT[unit] for unit in units & set(QUANTITY_OF_UNIT)}
    quantities |= classes & {"p_mw", "q_mvar", "s_mva"}
    if len(units) > 1 or len(quantities) > 1 or classes <= {"filler"}:
        return None
    kinds = ["series"] if "series" in classes else [kind for kind in ("generator", "shunt") if kind in classes]
    if len(kinds) > 1:
        return None
    part = _part(classes)
    outside = _part(_classes(re.sub(r"\([^()]*\)", " ", text)))
    in_brackets = {Part.PLACE: Part.SIZE, Part.SIZE: Part.PLACE}.get(outside)
    return DeviceLabel(
        part,
        kind="".join(kinds),
        number="".join(numbers),
        quantity="".join(quantities) or ("compensation" if "compensation" in classes else ""),
        unit="".join(units),
        is_on_line="line" in classes,
        in_brackets=in_brackets if part == Part.PLACE_AND_SIZE else None,
    )


def _classes(text: str) -> set[str]:
    return {name for word in re.findall(r"[^\W\d_]+|[%#]", text) for name in _CLASSES.get(word, ())}


def _part(classes: set[str]) -> Part:
    if "pf" in classes:
        return Part.POWER_FACTOR
    has_size = bool(classes & {"size", "p_mw", "q_mvar", "s_mva", "compensation", "unit"})
    if classes & {"place", "line"}:
        return Part.PLACE_AND_SIZE if has_size else Part.PLACE
    return Part.SIZE if has_size else Part.NAME
