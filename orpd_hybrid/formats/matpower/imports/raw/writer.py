"""Writes a dispatch into a copy of its PSS/E RAW file, so that only the items that differ change.

The copy gets the dispatch's settings, its power flow solution, and the loads, outputs and outages of its operating
state. It keeps the file's own limits.
"""

import re
import zlib
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from orpd_hybrid.errors import InputError, VerificationError, abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.dc_lines import with_terminals
from orpd_hybrid.formats.matpower.equipment import Role
from orpd_hybrid.formats.matpower.imports.raw.convert import convert
from orpd_hybrid.formats.matpower.imports.raw.records import RawLine, with_items
from orpd_hybrid.formats.matpower.imports.raw.transformers import WINDING_OFF
from orpd_hybrid.formats.matpower.topology import build_topology
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.files import decode, encode_like, write_atomically

_DECIMALS = 10
_MVA_DECIMALS = 6
_READS_BACK = 1e-5  # the largest error with which a value may read back from the written file
_IMPEDANCE_ITEMS = {"R": mp.BR_R, "X": mp.BR_X, "B": mp.BR_B}
# A power flow depends on these columns of each table.
_FLOW_COLUMNS = {
    "bus": [mp.PD, mp.QD, mp.GS, mp.BS],
    "gen": [mp.PG, mp.GEN_STATUS],
    "branch": [mp.BR_R, mp.BR_X, mp.BR_B, mp.TAP, mp.BR_STATUS],
}
_LIMIT_COLUMNS = {"bus": [mp.VMIN, mp.VMAX], "gen": [mp.QMIN, mp.QMAX, mp.PMIN, mp.PMAX], "branch": [mp.RATE_A]}


def check_changes(case: mp.MatpowerCase, tap_rows: Ints, path: Path) -> None:
    """Raise InputError if the study changes the case in a way that cannot be written into its RAW file.

    `tap_rows` are the branch rows (from 0) whose taps are controls.
    """
    editor = _RawEditor(case, path)
    editor.set_impedances()
    tapped = np.union1d(tap_rows, np.flatnonzero(case.branch[:, mp.TAP])).astype(int)
    if lines := [row + 1 for row in tapped if editor.draft.branch_origins[row].winding_line is None]:
        raise InputError(
            f"{path}: the study gives branch {abridge(lines)} a tap, but the RAW file has no transformer there. "
            "Give a name that ends in .m."
        )


def write_raw(case: mp.MatpowerCase, path: Path) -> list[str]:
    """Write the case as an edited copy of its RAW file, and return notices on what the copy lacks.

    The case must hold its power flow solution, and still have the generators that stand for the ends of DC lines.
    Nothing is written unless the copy reads back as the same network.
    """
    editor = _RawEditor(case, path)
    editor.set_buses()
    editor.set_loads()
    editor.set_shunts()
    editor.set_machines()
    editor.set_impedances()
    editor.set_branches()
    editor.set_converters()
    editor.note_kept_limits()
    text = editor.edited_text()
    if not _reads_as(text, editor.case):
        raise VerificationError(
            f"{path}: the new RAW file does not read back as it should, so it was not written. "
            f"Give a name that ends in .m, and please report this with {case.place}."
        )
    write_atomically(path, encode_like(editor.data, text, editor.encoding))
    return editor.notices


def _reads_as(text: str, wanted: mp.MatpowerCase) -> bool:
    """Return whether this text of a RAW file gives the same power flow as the case."""
    try:
        found = with_terminals(convert(_plain(text), wanted.place).raw_case(), ()).standard()
        topology = build_topology(found)
    except InputError:
        return False
    wanted = wanted.standard()
    pairs = [(getattr(found, name)[:, used], getattr(wanted, name)[:, used]) for name, used in _FLOW_COLUMNS.items()]
    pairs.append((found.bus[:, mp.VM], wanted.bus[:, mp.VM]))
    pairs.append((topology.start_vm_pu(found), topology.start_vm_pu(wanted)))
    return all(np.allclose(one, other, rtol=_READS_BACK / 100, atol=_READS_BACK) for one, other in pairs)


def _plain(text: str) -> str:
    """Return the text as the reader takes it: with Unix line endings, and no byte order mark or end-of-file mark."""
    return re.sub("\r\n?", "\n", re.sub("[\ufeff\x1a]", "", text))


class _RawEditor:
    """Collects the items in which a case differs from its RAW file."""

    def __init__(self, case: mp.MatpowerCase, path: Path) -> None:
        self.path = path
        self.notices: list[str] = []
        self.data = zlib.decompress(case.packed_file)
        # "surrogateescape" preserves any bytes that are invalid in the detected encoding.
        self.text, self.encoding = decode(self.data, case.place, errors="surrogateescape")
        self.draft = convert(_plain(self.text), case.place)
        self.filed = self.draft.raw_case()
        self.case = self._with_shunt_admittances(case) if case.shunts_inject else case
        self.vm_pu = dict(case.bus[:, [mp.BUS_I, mp.VM]].tolist())
        self.case = self._with_written_set_points(self.case)
        self._items: dict[int, dict[int, str]] = defaultdict(dict)  # the new items, by line number and position
        self._records: dict[int, list[str]] = defaultdict(list)  # the new records, by the line that they go before

    def _with_shunt_admittances(self, case: mp.MatpowerCase) -> mp.MatpowerCase:
        """Return the case with each shunt that is a constant injection as the admittance that gives the same Mvar."""
        bus = case.bus.copy()
        bus[:, mp.BS] /= np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1) ** 2
        self.notices.append(f"{self.path} has each shunt as the admittance that supplies its Mvar in this result.")
        return replace(case, bus=bus, shunts_inject=False)

    def _with_written_set_points(self, case: mp.MatpowerCase) -> mp.MatpowerCase:
        """Return the case with the solved voltage as the set point of each bus whose own set point cannot be written.

        A generator at a Q limit is off its set point. That set point gives the same power flow in the file only if the
        generator regulates its own bus, and if the file has the same Q limits as the case.
        """
        gen = case.gen.copy()
        limits = [mp.QMIN, mp.QMAX]
        has_other_limits = (gen[: case.generators, limits] != self.filed.gen[:, limits]).any(axis=1)
        has_other_limits[list(case.equipment.power_factors)] = False  # PSS/E computes those Q limits itself.
        regulated = [(self.draft.known_bus(line), line.value("IREG", 0)) for line in self.draft.gen_lines]
        regulated += [(self.draft.known_bus(line), self.draft.regulated_bus(line)) for line in self.draft.vsc_lines]
        buses = [
            *self.filed.gen[has_other_limits, mp.GEN_BUS],
            *(bus for bus, target in regulated if target not in (0, bus)),
            *case.bus[case.bus[:, mp.BUS_TYPE] == mp.PQ, mp.BUS_I],
        ]
        rows = np.isin(gen[:, mp.GEN_BUS], buses)
        gen[rows, mp.VG] = case.bus[case.bus_rows(gen[rows, mp.GEN_BUS]), mp.VM]
        return replace(case, gen=gen)

    def _set_point_pu(self, bus: float, target: float) -> float:
        """Return the voltage to schedule at the bus `target`, for the machines or the converter at `bus`."""
        gen = self.case.gen
        own_pu = gen[(gen[:, mp.GEN_BUS] == bus) & (gen[:, mp.GEN_STATUS] > 0), mp.VG]
        return float(own_pu[-1]) if target == bus and len(own_pu) else self.vm_pu[target]

    def _set(self, line: RawLine, name: str, value: float, decimals: int = _DECIMALS) -> None:
        """Give an item a new value, unless the item already has that value."""
        if not line.item(name) or abs(line.value(name) - value) > 10.0**-decimals:
            self._items[line.at][line.positions[name]] = _number(value, decimals)

    def _add(self, section: str, bus: float, items: str) -> None:
        """Add a record for this bus at the end of a section, with an identifier that no other record there has."""
        others = [line for line, *_ in self.draft.file.sections[section] if abs(line.value("I")) == bus]
        taken = {line.text("ID") or "1" for line in others}
        identifier = next(number for number in range(1, len(others) + 2) if str(number) not in taken)
        self._records[self.draft.file.closing_lines[section].at].append(f"{bus:.0f},'{identifier}',1,{items}")

    def set_buses(self) -> None:
        for line, new, old in zip(self.draft.bus_lines, self.case.bus, self.filed.bus, strict=True):
            for name, column in (("VM", mp.VM), ("VA", mp.VA)):
                if new[column] != old[column]:
                    self._set(line, name, new[column])

    def set_loads(self) -> None:
        """Set each part of the loads. The loads at one bus keep their proportions."""
        new_parts = _load_parts(self.case)
        old_parts = _load_parts(self.filed)
        for row in np.flatnonzero((new_parts != old_parts).any(axis=1)):
            bus, area, zone = self.filed.bus[row, [mp.BUS_I, mp.BUS_AREA, mp.ZONE]]
            lines = self.draft.load_lines[bus]
            if not lines:
                parts = ",".join(_number(each, _DECIMALS) for each in new_parts[row])
                self._add("load", bus, f"{area:.0f},{zone:.0f},{parts}")
                continue
            for name, new, old in zip(
                ("PL", "QL", "IP", "IQ", "YP", "YQ"), new_parts[row], old_parts[row], strict=True
            ):
                if new != old and old:
                    for line in lines:
                        self._set(line, name, line.value(name, 0) * new / old)
                elif new != old:
                    self._set(lines[0], name, lines[0].value(name, 0) + new)

    def set_shunts(self) -> None:
        change_mvar = self.case.bus[:, mp.BS] - self.filed.bus[:, mp.BS]
        for row in np.flatnonzero(change_mvar):
            bus = self.filed.bus[row, mp.BUS_I]
            if bus in self.draft.shunt_items:
                line, name = self.draft.shunt_items[bus]
                self._set(line, name, line.value(name, 0) + change_mvar[row])
            else:
                self._add("fixed shunt", bus, f"0,{_number(change_mvar[row], _DECIMALS)}")

    def set_machines(self) -> None:
        """Set the machines' outputs, statuses and voltages.

        In PSS/E a voltage set point belongs to a whole plant, so a machine that is off gets its plant's set point too.
        """
        gen = self.case.gen[: self.case.generators]
        running = set(gen[gen[:, mp.GEN_STATUS] > 0, mp.GEN_BUS].tolist())
        plants_by_target: dict[float, set[float]] = defaultdict(set)
        for line, new, old in zip(self.draft.gen_lines, gen, self.filed.gen, strict=True):
            for name, column in (("PG", mp.PG), ("QG", mp.QG), ("STAT", mp.GEN_STATUS)):
                if new[column] != old[column]:
                    self._set(line, name, new[column], _MVA_DECIMALS)
            if (bus := new[mp.GEN_BUS]) in running:
                is_swing = self.draft.buses[bus][mp.BUS_TYPE] == mp.REF  # A swing bus always regulates itself.
                target = bus if is_swing else self.draft.regulated_bus(line)
                self._set(line, "VS", self._set_point_pu(bus, target))
                plants_by_target[target].add(bus)
        if shared := [f"{target:.0f}" for target, plants in plants_by_target.items() if len(plants) > 1]:
            self.notices.append(
                f"In {self.path}, several plants regulate bus {abridge(shared)}. PSS/E shares their Mvar by RMPCT, and "
                "so may not keep this result. To keep it, set their IREG to 0 and their VS to their own bus's VM."
            )

    def set_impedances(self) -> None:
        for row, origin in enumerate(self.draft.branch_origins):
            for name, column in _IMPEDANCE_ITEMS.items():
                if (value := self.case.branch[row, column]) == self.filed.branch[row, column]:
                    continue
                if name not in origin.first_line.positions:
                    raise InputError(
                        f"{self.path}: the study's {name.lower()}_pu of branch {row + 1} cannot be written as RAW, "
                        "since that is no line. Make the change in the RAW file, or give a name that ends in .m."
                    )
                self._set(origin.first_line, name, value)

    def set_branches(self) -> None:
        """Set the taps, and the status of each branch that the operating state has out of service."""
        branch = self.case.branch
        windings_of = {row: rows for rows in self.draft.three_winding_rows for row in rows}
        status_without = {winding: status for status, winding in WINDING_OFF.items()}
        for row, origin in enumerate(self.draft.branch_origins):
            if origin.winding_line and branch[row, mp.TAP] != self.filed.branch[row, mp.TAP]:
                self._set(origin.winding_line, "WINDV", branch[row, mp.TAP] / origin.ratio_per_windv)
            if branch[row, mp.BR_STATUS] != self.filed.branch[row, mp.BR_STATUS]:
                has_two_left = branch[list(windings_of.get(row, ())), mp.BR_STATUS].sum() == 2
                self._set(origin.first_line, "STAT", status_without[origin.winding] if has_two_left else 0)

    def set_converters(self) -> None:
        """Set the voltages that VSC converters hold, and the taps with which other converters keep their Mvar."""
        for line in self.draft.vsc_lines:
            self._set(line, "ACSET", self._set_point_pu(self.draft.known_bus(line), self.draft.regulated_bus(line)))
        out_of_range = []
        for line, tap_per_pu in self.draft.converter_taps:
            tap = tap_per_pu * self.vm_pu[self.draft.known_bus(line)]
            self._set(line, "TAP", tap)
            if not line.value("TMN", 0.51) <= tap <= line.value("TMX", 1.5):
                out_of_range.append(line.record)
        if out_of_range:
            self.notices.append(
                f"In {self.path}, the converter on {abridge(out_of_range)} needs a tap outside its range to draw the "
                "Mvar of this result. To avoid that, narrow its bus's voltage with vm_pu under [buses]."
            )

    def note_kept_limits(self) -> None:
        """Add a notice if the study has changed any limit, since the file keeps its own."""
        for name, columns in _LIMIT_COLUMNS.items():
            own = getattr(self.filed, name)[:, columns]
            differs = (getattr(self.case, name)[: len(own), columns] != own).any(axis=1)
            if name == "gen":
                differs[list(self.case.equipment.power_factors)] = False  # PSS/E computes those Q limits itself.
            if differs.any():
                self.notices.append(f"{self.path} keeps the file's own limits, and not those that the study sets.")
                return

    def edited_text(self) -> str:
        # The odd entries of `pieces` are the line endings, so line n (from 1) is at index 2 * (n - 1).
        pieces = re.split("(\r\n?|\n)", self.text)
        for at, items in self._items.items():
            pieces[2 * (at - 1)] = with_items(pieces[2 * (at - 1)], items)
        for at, records in self._records.items():
            pieces[2 * (at - 1)] = pieces[1].join([*records, pieces[2 * (at - 1)]])
        return "".join(pieces)


def _load_parts(case: mp.MatpowerCase) -> Floats:
    """Return a row for each bus with the sums of its loads' PL, QL, IP, IQ, YP and YQ."""
    current_mva = case.equipment.attachments.total_mva(Role.CURRENT_LOAD, len(case.bus))
    admittance_mva = case.equipment.attachments.total_mva(Role.LOAD, len(case.bus))
    others = [current_mva.real, -current_mva.imag, admittance_mva.real, admittance_mva.imag]
    return np.column_stack([case.bus[:, [mp.PD, mp.QD]], *others])


def _number(value: float, decimals: int) -> str:
    return np.format_float_positional(round(float(value), decimals) + 0.0, trim="-")
