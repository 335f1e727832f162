"""The case under construction from a PSS/E RAW file, with the lines of the file that each of its values came from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import ImpedanceTable, Regulator
from orpd_hybrid.formats.matpower.imports.draft import Draft
from orpd_hybrid.formats.matpower.imports.raw.records import RawFile, RawLine


class BranchOrigin(NamedTuple):
    """Where a row of the branch table stands in the file."""

    first_line: RawLine  # the record's first line, which has its status and its name
    winding_line: RawLine | None = None  # for a transformer, the line with the winding's ratio and ratings
    winding: int = 0  # which winding the row stands for, counted from 0
    ratio_per_windv: float = 1.0  # the branch's tap ratio is the winding's WINDV times this factor


class RawDraft(Draft):
    """A Draft with the data that only RAW files have, and with what is needed to write a result back into the file."""

    def __init__(self, file: RawFile) -> None:
        if (base_mva := file.head.value("SBASE", 100)) <= 0:
            raise file.head.error("the MVA base is not positive. Correct it")
        super().__init__(file.head.place, f"{mp.RAW_KIND} of revision {file.revision}", base_mva)
        self.file = file
        # These become the fields of the same names in `Equipment` and `Imported`.
        self.impedance_tables: dict[int, ImpedanceTable] = {}
        self.three_winding_rows: list[tuple[int, int, int]] = []
        self.regulators: list[Regulator] = []
        self.dc_lines: list[list[float]] = []  # the rows of MATPOWER's dcline table
        # These three lists have an entry for each row of the bus, generator and branch table.
        self.bus_lines: list[RawLine] = []
        self.gen_lines: list[RawLine] = []
        self.branch_origins: list[BranchOrigin] = []
        self.load_lines: dict[float, list[RawLine]] = defaultdict(list)  # the loads in service, by bus number
        # For each bus number, this is the line and the name of the item that takes a change in the bus's Bs.
        self.shunt_items: dict[float, tuple[RawLine, str]] = {}
        self.vsc_lines: list[RawLine] = []  # the voltage source converters that hold an AC voltage
        # For each line-commutated converter, this has its line, and its tap divided by its bus's voltage in p.u. The
        # converter draws the same power as long as that quotient stays the same.
        self.converter_taps: list[tuple[RawLine, float]] = []

    def known_bus(self, line: RawLine, name: str = "I") -> float:
        """Return the bus number in this item of the line, or raise InputError if the bus data lacks it."""
        bus = abs(line.value(name))  # A negative bus number only marks the metered end.
        if bus not in self.buses:
            raise line.error(f"bus {bus:.15g} is not in the bus data. Add it, or correct its number")
        return bus

    def regulated_bus(self, line: RawLine, name: str = "IREG") -> float:
        """Return the bus whose voltage this line's device regulates.

        As in PSS/E, that is the device's own bus unless the item names a bus of type 1 or 2.
        """
        named = line.value(name, 0)
        is_valid = named in self.buses and self.buses[named][mp.BUS_TYPE] in (mp.PQ, mp.PV)
        return named if is_valid else self.known_bus(line)

    def add_voltage_regulator(self, line: RawLine, set_point_pu: float) -> None:
        """Record that this line's machine or converter holds the voltage of another bus, if it does."""
        bus = self.known_bus(line)
        regulated = self.regulated_bus(line)
        if regulated != bus:
            self.regulators.append(Regulator(Kind.VOLTAGE, int(bus), int(regulated), (set_point_pu, set_point_pu)))

    def add_rated_branch(self, origin: BranchOrigin, ends: Sequence[float], z_pu: complex, b_pu: float) -> list[float]:
        """Add a branch with the first three ratings of its record, and return its row for further edits."""
        rated = origin.winding_line or origin.first_line
        row = self.add_branch(origin.first_line.record, ends, z_pu, b_pu, rated.value("RATEA", 0))
        row[mp.RATE_B] = rated.value("RATEB", 0)
        row[mp.RATE_C] = rated.value("RATEC", 0)
        self.branch_origins.append(origin)
        return row

    def raw_case(self) -> mp.MatpowerCase:
        """Return the finished MatpowerCase, or raise an InputError that lists all the errors that were found."""
        case = self.case(swing_machines_share=True)
        emergency_pu = np.array([[line.value("EVLO", 0), line.value("EVHI", 0)] for line in self.bus_lines])
        equipment = replace(
            case.equipment,
            impedance_tables=self.impedance_tables,
            three_winding_rows=tuple(self.three_winding_rows),
            emergency_vm_pu=np.where(emergency_pu > 0, emergency_pu, np.nan) if emergency_pu.any() else None,
            dc_lines_regulate=bool(self.dc_lines),
        )
        imported = replace(
            case.imported,
            names=self._names(),
            circuits=tuple(each.first_line.text("CKT") or "1" for each in self.branch_origins),
            regulators=tuple(dict.fromkeys(self.regulators)),
        )
        dcline = np.array(self.dc_lines, float) if self.dc_lines else None
        return replace(case, dcline=dcline, equipment=equipment, imported=imported)

    def _names(self) -> dict[ElementId, str]:
        buses = zip(self.rows["bus"], self.bus_lines, strict=True)
        lines = {ElementId("bus", int(row[mp.BUS_I])): line for row, line in buses}
        lines |= {ElementId("branch", row): each.first_line for row, each in enumerate(self.branch_origins, 1)}
        return {element: name for element, line in lines.items() if (name := line.text("NAME"))}
