"""Controls' names as the literature spells them."""

import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

from orpd_hybrid.audit.reader.printed import plain_unit
from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge

_LONGEST_LABEL = 80
_PREFIXES = {
    "vg": "vg|v|vgen|vm|ug|u",
    "t": "t|tap|tc|tr|tp",
    "qc": "qc|q|qs|qsh|qshunt|qcap|qcomp|c|sc|bs|bsh|shunt",
}
_LITERATURE = re.compile(
    "(?:" + "|".join(f"(?P<{name}>{spellings})" for name, spellings in _PREFIXES.items()) + ")"
    r"(?:bus)?(?P<where>\d+(?(t)(?:-\d+)?))(?P<unit>pu|mvar|kvar|kv)?"
)
_ACTIVE_POWER = re.compile(r"pg?\d+(mw|pu)?")
_PANDAPOWER = re.compile(r"(gen|extgrid|sgen|shunt|trafo|trafo3w)\d+(vmpu|tappos|step|qmvar|pmw)")
_LAST_BRACKET = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_SUMMARY = re.compile(
    r"loss|deviation|index|objective|fitness|cost|reduc|saving|improve|iteration|evaluation|feasib|violation"
    r"|^(?:cpu|run|elapsed|execution|comput\w*|simulation)?time|^(?:total|sum|best|mean|average|worst|std|success|gap)"
    r"|^(?:t?pl|apl|rpl|ql|t?vd|svd|vsi|l|lj|lmax|maxl|cpu|seconds|psave|sd|rank|seed|value|obj|f)(?:mw|mvar|pu|s)?$"
)
_REMARK = re.compile(r"\s*(?:[#%*\u2020]|//|(?:notes?|source|table|page|from|exported|generated)\b)", re.I)
_WORDS_OF_PROSE = 5  # a label with this many words is taken for a note, not for a misspelt name


class Name(NamedTuple):
    """Text that has the form of a control's name. If it names no single control, `fault` says why."""

    control: int | None  # its index
    unit: str = ""
    fault: str = ""
    notice: str = ""


class Names:
    def __init__(self, system: System) -> None:
        self._controls = system.controls
        self._by_key: dict[str, list[int]] = defaultdict(list)
        self._reversed: set[tuple[str, int]] = set()
        self._read: dict[str, Name | None] = {}
        grid = system.grid
        for index, control in enumerate(system.controls):
            self._by_key[_key(control.name)].append(index)
            if control.kind == Kind.TAP and _LITERATURE.fullmatch(_key(control.name)):
                ends = grid.branches.from_node[control.target], grid.branches.to_node[control.target]
                start, end = (grid.ids[node].number for node in ends)
                self._by_key[f"t{start}-{end}"].append(index)
                self._by_key[f"t{end}-{start}"].append(index)
                self._reversed.add((f"t{end}-{start}", index))

    def read(self, label: str) -> Name | None:
        """None if the label does not look like a control's name at all."""
        if not label or len(label) > _LONGEST_LABEL or label[0].isdigit():
            return None
        if label not in self._read:
            self._read[label] = self._interpret(label)
        return self._read[label]

    def is_control(self, label: str) -> bool:
        return (name := self.read(label)) is not None and name.control is not None

    def kind(self, label: str) -> Kind | None:
        name = self.read(label)
        return None if name is None or name.control is None else self._controls[name.control].kind

    def unknown(self) -> str:
        return f"this names no control of the study. Correct or remove it; the controls are {self._listed()}."

    def _interpret(self, label: str) -> Name | None:
        text, unit, place = _without_brackets(_plain(label))
        key = _key(text)
        if found := _LITERATURE.fullmatch(key):
            prefix = next(prefix for prefix in _PREFIXES if found[prefix])
            return self._choose(prefix + found["where"], place and prefix + place, unit or found["unit"] or "")
        if key in self._by_key or _PANDAPOWER.fullmatch(key):
            return self._choose(key, "", unit)
        if _ACTIVE_POWER.fullmatch(key):
            return Name(None, fault="active power is no control. Remove it, and fix it with p_mw in the study file.")
        return None

    def _choose(self, key: str, key_in_brackets: str, unit: str) -> Name:
        """In `T19 (4-18)` both parts must agree. In `T1 (6-9)`, where there is no T1, the 1 only counts the taps."""
        matches = self._by_key.get(key, [])
        if key_in_brackets:
            others = self._by_key.get(key_in_brackets, [])
            if len(matches) == 1 and matches[0] not in others:
                fault = f"this is {self._listed(matches)}, but the brackets say otherwise. Keep the part that is right."
                return Name(None, fault=fault)
            key, matches = key_in_brackets, [i for i in matches if i in others] or matches or others
        if not matches:
            return Name(None, fault=self.unknown())
        if len(matches) > 1:
            fault = f"this is ambiguous: {self._listed(matches)} are parallel transformers. Write one of those names."
            return Name(None, fault=fault)
        notice = ""
        if (key, matches[0]) in self._reversed:
            start = key.split("-")[1]
            notice = f"{key.upper()} is read as {self._listed(matches)}, whose ratio is on the side of bus {start}."
        return Name(matches[0], unit, notice=notice)

    def _listed(self, indices: list[int] | None = None) -> str:
        if indices is not None:
            return " and ".join(self._controls.names[index] for index in indices)
        kinds = (self._controls.of_kind(kind) for kind in Kind)
        return "; ".join(abridge((self._controls.names[i] for i in each), 6) for each in kinds if len(each))


def is_summary(label: str) -> bool:
    """Whether the label names a summary figure that tables print with the controls, such as the loss."""
    return _SUMMARY.search(_key(_without_brackets(_plain(label[:_LONGEST_LABEL]))[0])) is not None


def is_remark(label: str) -> bool:
    return _REMARK.match(label) is not None or len(label.split()) >= _WORDS_OF_PROSE


def _plain(label: str) -> str:
    """The label in lower case, with subscripts as plain characters, and without invisible characters or LaTeX."""
    text = unicodedata.normalize("NFKC", label).lower()
    return re.sub(r"\\[a-z]+|[${}*\u200b\ufeff]", "", text).strip(" :=")


def _without_brackets(text: str) -> tuple[str, str, str]:
    """The name, the unit in brackets after it, and the bus or buses in brackets after it."""
    unit = place = ""
    while found := _LAST_BRACKET.search(text):
        rest, inside = text[: found.start()], re.sub("^(bus|buses|line|branch)", "", _key(found[1]))
        if not re.fullmatch(r"\d+(-\d+)?", inside):
            unit = plain_unit(found[1]) + unit
        elif re.search(r"\d", rest) and not place:
            place = inside
        else:
            break  # as in V(1), where the brackets are part of the name
        text = rest
    return text, unit, place


def _key(text: str) -> str:
    """The lookup key: only letters and numbers. Two numbers keep a dash between them, so `VG1 1` is never VG11."""
    words = [(word.lstrip("0") or "0") for word in re.findall(r"[^\W\d_]+|\d+", text.lower())]
    return re.sub(r"(?<=\d) (?=\d)", "-", " ".join(words)).replace(" ", "")
