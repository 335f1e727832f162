"""Puts the devices that a table lists on the sites of a study, so that they can be read as any other controls."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

from orpd_hybrid.core.siting.sites import GroupColumns, SiteEffect, SiteGroup
from orpd_hybrid.errors import abridge, refuse_if_any
from orpd_hybrid.solutions.devices.labels import QUANTITY_OF_UNIT
from orpd_hybrid.solutions.devices.records import POWER_FACTOR
from orpd_hybrid.solutions.labels import is_summary
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.table import Entry, ListedDevice, ListedSize, SolutionTable
from orpd_hybrid.tables.numbers import DecimalMarks, read_number

# A size without a unit is in MW or Mvar if the largest is at most this many times the end of the range. It is in kW or
# kvar if the same holds in that unit, and the largest is at least the second factor times that end.
_PAST_THE_RANGE = 2
_KILO_FROM = 10
_MOST_PF_ROUNDING = 0.005  # A power factor such as 0.9 is taken for 0.90.
# This matches a label with a unit of power or a power factor, unless it is that of the load or of the substation.
_MAY_BE_A_SIZE = re.compile(
    r"(?i)^(?!.*(?:load|demand|slack|substation|grid|source)).*(?:\b[km](?:w|var?)\b|factor|\bpf\b)"
)
_UNITS = {"p_mw": ("mw", "kw"), "q_mvar": ("mvar", "kvar"), "s_mva": ("mva", "kva")}
_SHOWN = {"mw": "MW", "kw": "kW", "mvar": "Mvar", "kvar": "kvar", "mva": "MVA", "kva": "kVA"}
_IN_WORDS = {"p_mw": "P", "q_mvar": "Q", "s_mva": "a size in kVA", POWER_FACTOR: "a power factor", "": "a size"}

_Amount = tuple[Decimal, float, str]  # An amount is a size, its rounding error and its place in the table.


def on_sites(table: SolutionTable, names: ControlNames, source: str) -> SolutionTable:
    """Return the table with an entry for each control of the sites that its devices use."""
    refuse_if_any(source, table.faults)
    reader = _SiteReader(names, table.units)
    # Papers fill the lines of unused devices with zeros. Such a line takes a site only if the site would stay unused.
    devices = [each for each in table.devices or () if not _is_zero(each)]
    placed = [each for each in table.devices or () if not _is_zero(each) or names.is_candidate(each.place)]
    if len(placed) <= len(names.controls.sites) and len(names.controls.sites.groups) == 1:
        devices = placed
    reader.read(devices)
    reader.findings += [
        f"{each.place}, '{each.label[:40]}': this may be a size of a device, but its label is not known. Write one "
        "such as 'Size (kW)', 'Q (kvar)' or 'pf', or remove it."
        for each in table.entries
        if _MAY_BE_A_SIZE.search(each.label) and not (is_summary(each.label) or names.read(each.label))
    ]
    refuse_if_any(source, list(dict.fromkeys([*reader.findings, *reader.marks.findings()])))
    notices = (*table.notices, *dict.fromkeys(reader.notices))
    return replace(table, entries=[*reader.entries, *table.entries], units=set(), notices=notices, devices=None)


def quantities_of(device: ListedDevice, units: set[str]) -> set[str]:
    """Return what the device's sizes are, as far as the table says. `units` are those that its titles mention."""
    found = {name for name, size in device.sizes.items() if not _is_nought(size) or len(device.sizes) == 1}
    if "" in found and len(units) == 1:
        found = found - {""} | {QUANTITY_OF_UNIT[unit] for unit in units}
    return found


def _is_nought(size: ListedSize) -> bool:
    return (printed := read_number(size.text)) is not None and printed.number == 0


def _is_zero(device: ListedDevice) -> bool:
    return all(_is_nought(size) for name, size in device.sizes.items() if name != POWER_FACTOR)


def power_factor_in(text: str) -> tuple[float, float] | None:
    """Return a printed power factor and its rounding error. Return None if it is none, or if it is marked leading."""
    text = re.sub(r"(?i)\W*\blag\w*\W*", "", re.sub("(?i)unity|upf", "1", text))
    if (printed := read_number(text)) is None or printed.unit or not 0 < abs(printed.number) <= 1:
        return None
    return float(printed.number), 0.0 if abs(printed.number) == 1 else min(float(printed.half_digit), _MOST_PF_ROUNDING)


def _mvar_per_mw(power_factor: float) -> float:
    return math.sqrt(max(1 - power_factor**2, 0)) / power_factor


class _SiteReader:
    """Collects the entries for one solution's devices, with error messages (`findings`) and notices."""

    def __init__(self, names: ControlNames, units: set[str]) -> None:
        self.names = names
        self.controls = names.controls
        self.units = units
        self.marks = DecimalMarks()
        self.entries: list[Entry] = []
        self.findings: list[str] = []
        self.notices: list[str] = []

    def read(self, devices: list[ListedDevice]) -> None:
        groups = self.controls.sites.groups
        members: list[list[ListedDevice]] = [[] for _ in groups]
        for device in devices:
            device = device._replace(place=self.names.network.line_between(device.place) or device.place)
            fitting = [at for at, each in enumerate(groups) if self._suits(device, each.group)]
            fitting = [at for at in fitting if groups[at].group.kind == self._kind(device)] or fitting
            if len({groups[at].group.kind for at in fitting}) > 1:
                self.findings.append(
                    f"{device.here}: the device at {device.place} may be a generator or a capacitor. "
                    "Write (kW) or (kvar) after the label of its size."
                )
            elif not fitting:
                self.findings.append(self._no_site(device))
            else:
                there = [at for at in fitting if self.names.is_candidate(device.place, groups[at].group)] or fitting
                free = [at for at in there if len(members[at]) < len(groups[at].places)] or there
                members[free[0]].append(device)
        for columns, own in zip(groups, members, strict=True):
            self._read_group(columns, own)

    def _kind(self, device: ListedDevice) -> str:
        if device.kind or POWER_FACTOR in device.sizes:
            return device.kind or "generator"
        return "shunt" if quantities_of(device, self.units) == {"q_mvar"} else ""

    def _suits(self, device: ListedDevice, group: SiteGroup) -> bool:
        given = quantities_of(device, self.units) - {POWER_FACTOR}
        if device.kind == "series" or group.is_on_lines:
            return group.is_on_lines and device.kind in ("", "series") and given <= {"", "compensation"}
        if group.kind == "generator":
            return device.kind != "shunt"
        # A generator that supplies only Q is the same device as a shunt that is modelled as an injection.
        is_alike = device.kind != "generator" or (given == {"q_mvar"} and group.effect == SiteEffect.INJECTION)
        return is_alike and given <= {"", "q_mvar", "compensation"}

    def _no_site(self, device: ListedDevice) -> str:
        given = " and ".join(_IN_WORDS.get(name, name) for name in sorted(quantities_of(device, self.units)))
        kinds = " and ".join(dict.fromkeys(each.group.kind for each in self.controls.sites.groups))
        return (
            f"{device.here}: the {device.kind or 'device'} at {device.place} has {given}, but the study has only "
            f"{kinds} sites. Use a study with such [[sites]], or auto."
        )

    def _read_group(self, columns: GroupColumns, devices: list[ListedDevice]) -> None:
        group, places, sizes = columns
        taken = set()
        for device in devices:
            if (number := read_number(device.place)) and number in taken:
                self.findings.append(
                    f"{device.here}: two devices are at {device.place}, and a place takes one. If that is meant, "
                    "give one device with the sum of their sizes."
                )
            taken.add(number)
        if len(devices) > len(places):
            self.findings.append(
                f"{devices[len(places)].here}: there are {len(devices)} devices, at "
                f"{abridge(each.place for each in devices)}, but the study has {len(places)} such "
                f"site{'s' if len(places) > 1 else ''}. Raise the count under [[sites]], or use auto."
            )
        main = next(iter(group.sizes))
        unit = self._usual_unit(devices, main, max(map(abs, self.controls[sizes[0, 0]].span)), group)
        for device, place, own in zip(devices, places.tolist(), sizes.tolist(), strict=False):
            self.entries.append(Entry(self.controls.names[place], device.here, [device.place]))
            found = dict(self._sizes(device, group, unit))
            for name, index in zip(group.sizes, own, strict=True):
                value, error, here = found.get(name, (Decimal(0), math.inf, device.here))
                if name not in found and name != main:
                    self.notices.append("The table gives no Q for a generator, so it is read as 0.")
                self.entries.append(Entry(self.controls.names[index], here, [f"{value:e}"], half_digit=error))

    def _usual_unit(self, devices: list[ListedDevice], main: str, reach: float, group: SiteGroup) -> str:
        """Return the unit of the sizes that have none: "m" for MW and Mvar, "k" for kW and kvar, "%" or ""."""
        sizes = [size for each in devices for name, size in each.sizes.items() if name != POWER_FACTOR]
        bare = [size for size in sizes if not size.unit and not _is_nought(size)]
        largest = max((abs(float(each.number)) for size in bare if (each := read_number(size.text))), default=0.0)
        if not largest:
            return "m"
        if group.is_on_lines:
            if largest >= 1:
                self.notices.append("The compensation has no unit, and is read in percent.")
            return "%" if largest >= 1 else ""
        if len(self.units) == 1:
            return next(iter(self.units))[0]
        mega, kilo = (_SHOWN[unit] for unit in _UNITS[main])
        remedy = "write the unit after their label"
        if largest <= _PAST_THE_RANGE * reach:
            self.notices.append(f"The sizes have no unit, and are read in {mega}. If they are not, {remedy}.")
            return "m"
        if _KILO_FROM * reach <= largest <= 1000 * _PAST_THE_RANGE * reach:
            self.notices.append(f"The sizes have no unit, and are read in {kilo}, since they fit their range only so.")
        else:
            self.findings.append(
                f"{bare[0].here}: the sizes have no unit, and {largest:g} suits a range to {reach:g} {mega} neither in "
                f"{mega} nor in {kilo}. Write ({mega}) or ({kilo}) after their label."
            )
        return "k"

    def _sizes(self, device: ListedDevice, group: SiteGroup, unit: str) -> Iterator[tuple[str, _Amount]]:
        """Yield the device's sizes in the units of the group's controls."""
        given: dict[str, _Amount] = {}
        for name, size in device.sizes.items():
            if name in ("", "compensation"):
                titled = [QUANTITY_OF_UNIT[each] for each in self.units if len(self.units) == 1]
                name = "compensation" if group.is_on_lines else (titled or list(group.sizes))[0]
            if name != POWER_FACTOR and (amount := self._amount(size, unit, group)):
                given[name] = amount
        if group.kind == "generator":
            self._settle_q(device, group, given)
        yield from given.items()

    def _amount(self, size: ListedSize, usual_unit: str, group: SiteGroup) -> _Amount | None:
        unit = size.unit or usual_unit
        may_be_large = not size.unit.startswith("m") and not group.is_on_lines
        printed = self.marks.read(size.text, size.here, may_be_large=may_be_large)
        if printed is None or printed.unit:
            self.findings.append(f"{size.here}: '{size.text[:40]}' is no number. Correct it.")
            return None
        if size.unit and (size.unit == "%") != group.is_on_lines:
            wanted = "as a share of the line's reactance, or in %" if group.is_on_lines else "in kW, MW, kvar or Mvar"
            self.findings.append(f"{size.here}: it is marked '{size.unit}'. Give it {wanted}.")
            return None
        if unit == "pu":
            self.notices.append(f"The sizes are converted from per unit on {group.base_mva:g} MVA.")
        scales = {"k": Decimal("0.001"), "%": Decimal("0.01"), "p": Decimal(str(float(group.base_mva)))}
        scale = scales.get(unit[:1], Decimal(1))
        return printed.number * scale, float(printed.half_digit * scale), size.here

    def _settle_q(self, device: ListedDevice, group: SiteGroup, given: dict[str, _Amount]) -> None:
        """Derive a generator's P and Q from its power factor. If the study ties Q to P, check that the table agrees."""
        size = device.sizes.get(POWER_FACTOR)
        factor = power_factor_in(size.text) if size else None
        if size and not factor:
            self.findings.append(
                f"{size.here}: '{size.text[:40]}' is no power factor of a known sign. Write one such as 0.85 for a "
                "generator that supplies Q, or -0.85 for one that takes Q."
            )
            return
        tied = group.sizes["p_mw"].imag
        if "s_mva" in given:
            s_mva, error, here = given.pop("s_mva")
            if factor is None and "p_mw" not in given and ("q_mvar" in group.sizes or not tied):
                self.findings.append(f"{here}: a size in kVA needs a power factor. Add one, or give kW and kvar.")
            cosine, cosine_error = factor or (1 / math.hypot(1, tied), 0.0)
            cosine_error *= "q_mvar" in group.sizes
            given.setdefault("p_mw", (s_mva * Decimal(str(abs(cosine))), error + float(s_mva) * cosine_error, here))
        p_mw, p_error, here = given.get("p_mw", (Decimal(0), 0.0, device.here))
        if factor and "q_mvar" in given:
            s_mva = Decimal(math.hypot(p_mw, given["q_mvar"][0]))
            if s_mva and abs(abs(float(p_mw / s_mva)) - abs(factor[0])) > 2 * _MOST_PF_ROUNDING:
                self.notices.append(f"At {device.place}, P and Q do not give the printed power factor. They are used.")
        elif factor:
            ratio = _mvar_per_mw(factor[0])
            spread = abs(_mvar_per_mw(max(abs(factor[0]) - factor[1], 1e-9)) - abs(ratio))
            given["q_mvar"] = Decimal(f"{float(p_mw) * ratio:.12g}"), abs(ratio) * p_error + float(p_mw) * spread, here
            if ratio > 0:
                self.notices.append(
                    "A power factor below 1 is read as supplying Q. For the opposite, make it negative."
                )
        if "q_mvar" in given and "q_mvar" not in group.sizes:
            q_mvar, q_error, here = given.pop("q_mvar")
            if abs(float(q_mvar) - tied * float(p_mw)) > q_error + abs(tied) * p_error + 1e-9:
                self.findings.append(
                    f"{here}: the generator at {device.place} has {float(q_mvar):.4g} Mvar, but the study gives it "
                    f"{tied * float(p_mw):.4g}. Use a study with q_mvar or that power_factor under [[sites]], or auto."
                )
