"""Resolves a label in a solution's table to one of the study's controls, a fixed setting, or a power-flow result."""

import re
from collections import defaultdict
from typing import NamedTuple

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.siting.sites import SiteGroup
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.solutions.network import Held, NetworkLookup
from orpd_hybrid.solutions.spelling import LONGEST_LABEL, Quantity, Spelling, key_of, read_spelling, split_label
from orpd_hybrid.tables.numbers import read_number

_PANDAPOWER = re.compile(r"(gen|extgrid|sgen|storage|shunt|trafo|trafo3w)\d+(vmpu|tappos|step|qmvar|pmw)")
_OF_A_SITE = re.compile(r"site\d+(bus|branch|pmw|qmvar|compensation)")
_UNIT_OF_SEVERAL = re.compile(r"pg(\d{1,15})-(\d{1,6})")
_AS_CONTROL = {Quantity.VOLTAGE: Quantity.GENERATOR_VOLTAGE, Quantity.REACTIVE: Quantity.SHUNT}


class Name(NamedTuple):
    """What a label stands for in the study. If the label matches nothing or is ambiguous, `fault` says why."""

    control: int | None = None  # The index of the control that the label names.
    unit: str = ""
    fault: str = ""
    notice: str = ""
    # The setting that the label names, if the study holds it fixed rather than making it a control.
    held: Held | None = None
    is_result: bool = False  # True for a result of the power flow, such as a generator's reactive output.
    spelling: Spelling | None = None


class ControlNames:
    """Matches a table's labels, in the many spellings that papers use, to the controls of one study."""

    def __init__(self, system: System, *, with_states: bool = False) -> None:
        """Index the controls by name. With `with_states`, a label may end in an operating state, as in VG1@peak."""
        self.with_states = with_states
        self.controls = system.controls
        self.network = NetworkLookup(system)
        self._by_key: dict[str, list[int]] = defaultdict(list)
        self._reversed: set[tuple[str, int]] = set()
        self._read: dict[str, Name | None] = {}
        for index, control in zip(system.controls.leader.tolist(), system.controls.members, strict=True):
            self._by_key[key_of(control.name)].append(index)
            if control.kind == Kind.TAP and self.network.is_numbered:
                start, end = self.network.ends(control.target)
                self._by_key[f"t{start}-{end}"].append(index)
                self._by_key[f"t{end}-{start}"].append(index)
                self._reversed.add((f"t{end}-{start}", index))

    def read(self, label: str) -> Name | None:
        """Return what one label stands for, without regard to the table's other labels.

        Return None if the text does not look like the name of a quantity at a bus or branch.
        """
        label = label.partition("@")[0] if self.with_states else label
        if not label or len(label) > LONGEST_LABEL or label[0].isdigit():
            return None
        if label not in self._read:
            self._read[label] = self._interpret(label)
        return self._read[label]

    def is_control(self, label: str) -> bool:
        return (name := self.read(label)) is not None and name.control is not None

    def is_size(self, label: str) -> bool:
        """Return whether the label is the study's own name for the size of a site, such as site1.p_mw."""
        name = self.read(label)
        return name is not None and name.control is not None and self.controls[name.control].kind == Kind.SIZE

    def is_candidate(self, place: str, group: SiteGroup | None = None) -> bool:
        """Return whether the text is the number of a candidate place of this group of sites, or of any group."""
        printed = read_number(place)
        groups = [group] if group else [each.group for each in self.controls.sites.groups]
        return bool(printed and not printed.unit and any(float(printed.number) in each.numbers for each in groups))

    def kind(self, label: str) -> object:
        """Return a key that is equal for labels of the same kind of control, such as all taps.

        Only table rows of the same kind may share merged cells.
        """
        name = self.read(label)
        if name and name.spelling:
            return _AS_CONTROL.get(name.spelling.quantity, name.spelling.quantity)
        return None if name is None or name.control is None else self.controls[name.control].kind

    def unknown(self) -> str:
        """Return the error message for a label that names no control."""
        return f"this names no control of the study. Correct or remove it; the controls are {self._listed()}."

    def spelt(self, spelling: Spelling) -> Name:
        """Resolve a parsed label to a control, a fixed setting or a power-flow result, or else to an error message."""
        prefix = _AS_CONTROL.get(spelling.quantity, spelling.quantity).value.lower()
        keys = prefix + spelling.where, spelling.in_brackets and prefix + spelling.in_brackets
        name = self._choose(*keys) if any(key in self._by_key for key in keys) else self._no_control(spelling)
        return name._replace(unit=spelling.unit, spelling=spelling)

    def _interpret(self, label: str) -> Name | None:
        key, unit, _ = split_label(label)
        if unit_of_several := _UNIT_OF_SEVERAL.fullmatch(key):
            return self._unit_of_several(key, *unit_of_several.groups())._replace(unit=unit)
        if not _PANDAPOWER.fullmatch(key) and (spelling := read_spelling(label)):
            return self.spelt(spelling)
        if _OF_A_SITE.fullmatch(key) and key not in self._by_key:
            remedy = "Use a study with more or other [[sites]], or auto"
            return Name(
                fault=f"the study has no such site or size. {remedy}. Its controls are {self._listed() or 'none'}."
            )
        if key in self._by_key or _PANDAPOWER.fullmatch(key):
            return self._choose(key, "")._replace(unit=unit)
        return None

    def _unit_of_several(self, key: str, bus: str, count: str) -> Name:
        """Resolve a label such as PG5_2, which names one of several generators on a bus."""
        if key in self._by_key:
            return self._choose(key, "")
        if (found := self.network.unit_at(int(bus), int(count))) is None:
            return Name(fault=f"bus {bus} has no unit {count} in service. Correct or remove it.")
        return Name(held=found) if isinstance(found, Held) else Name(is_result=True)

    def _no_control(self, spelling: Spelling) -> Name:
        """Resolve a parsed label that names no control to a power-flow result, a fixed setting or an error message."""
        network = self.network
        quantity = spelling.quantity
        where = spelling.in_brackets or spelling.where
        if network.is_result(quantity, where):
            return Name(is_result=True)
        if quantity == Quantity.REACTIVE and network.is_result(Quantity.REACTIVE_OUTPUT, where):
            return Name(
                fault=f"this is ambiguous: it may be the output of the generator at bus {where}, or a shunt. "
                f"Write QG{where} for the output, or QC and its bus for a shunt."
            )
        if quantity == Quantity.ACTIVE_OUTPUT and network.has_several_free_units(where):
            return Name(
                fault=f"bus {where} has several units. Give each its own value: PG{where}_1, PG{where}_2 and so on."
            )
        held = network.held(_AS_CONTROL.get(quantity, quantity), where)
        held = [each for each in held if each.name == f"T{spelling.where}"] or held
        if len(held) == 1:
            return Name(held=held[0])
        if held:
            return Name(fault=_parallel(" and ".join(each.name for each in held)))
        if quantity in (Quantity.ACTIVE_OUTPUT, Quantity.REACTIVE_OUTPUT):
            shunt = ", or write QC if it is a shunt" if quantity == Quantity.REACTIVE_OUTPUT else ""
            buses = abridge(network.generators)
            return Name(fault=f"the study's generators are at bus {buses}, not {where}. Correct or remove it{shunt}.")
        return Name(fault=self.unknown())

    def _choose(self, key: str, key_in_brackets: str) -> Name:
        """Find the control that a label names, from its main part (`key`) and the bus or branch in its brackets.

        In `T19 (4-18)` both parts must agree. In `T1 (6-9)`, where there is no T1, the 1 only counts the taps.
        """
        # Parallel transformers that the study ties to one value are one control, so duplicates are removed.
        matches = list(dict.fromkeys(self._by_key.get(key, [])))
        if key_in_brackets:
            others = self._by_key.get(key_in_brackets, [])
            if len(matches) == 1 and matches[0] not in others:
                fault = f"this is {self._listed(matches)}, but the brackets say otherwise. Keep the part that is right."
                return Name(fault=fault)
            key = key_in_brackets
            matches = [i for i in matches if i in others] or matches or others
        if not matches:
            return Name(fault=self.unknown())
        if len(matches) > 1:
            return Name(fault=_parallel(self._listed(matches)))
        notice = ""
        if (key, matches[0]) in self._reversed:
            start = key.split("-")[1]
            notice = f"{key.upper()} is read as {self._listed(matches)}, whose ratio is on the side of bus {start}."
        return Name(matches[0], notice=notice)

    def _listed(self, indices: list[int] | None = None) -> str:
        if indices is not None:
            return " and ".join(self.controls.names[index] for index in indices)
        kinds = (self.controls.of_kind(kind) for kind in Kind)
        return "; ".join(abridge((self.controls.names[i] for i in each), 6) for each in kinds if len(each))


def _parallel(listed: str) -> str:
    return f"this is ambiguous: {listed} are parallel transformers. Write one of those names."
