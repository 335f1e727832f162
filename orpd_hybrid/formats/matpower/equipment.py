"""Equipment data from an imported file that MATPOWER's tables cannot hold, such as a line's own shunts.

An importer never adds such data into a bus's totals or a generator's limits. It keeps the data here, so that a study, a
state or an outage can still change each item. `MatpowerCase.standard` then folds the items into the tables.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints

NO_BRANCH = -1


class Role(IntEnum):
    """The kind of an `Attachment`, which decides how a study, a state or an outage changes it."""

    SHUNT = 0  # a fixed admittance, which no study, state or outage changes
    LOAD = 1  # a constant-admittance load, which load_scale multiplies
    BRANCH_SHUNT = 2  # A line's shunt or a transformer's magnetising admittance. An outage of the branch removes it.
    # Half of a branch's line charging, placed on the bus side of its tap. The study key `b_pu` sets it, and an outage
    # of the branch removes it.
    CHARGING = 3
    INJECTION = 4  # a constant power injection, which load_scale does not multiply
    CURRENT_LOAD = 5  # a constant-current load, which load_scale multiplies


LOAD_ROLES = (Role.LOAD, Role.CURRENT_LOAD)


class Attachment(NamedTuple):
    """One admittance or injection at a bus that is kept apart from the bus table's Pd, Qd, Gs and Bs."""

    role: Role
    bus_row: int
    branch_row: int  # the row (from 0) of the branch that this admittance belongs to, or NO_BRANCH
    mva: complex  # MW drawn and Mvar supplied at 1 p.u., like Gs and Bs


@dataclass(frozen=True, eq=False)
class Attachments:
    """A case's admittances and injections that are kept outside its bus table, as one array per `Attachment` field.

    A shunt control replaces a bus's Bs, but never changes these items.
    """

    role: Ints
    bus_row: Ints
    branch_row: Ints
    mva: Complexes

    @classmethod
    def of(cls, rows: Sequence[Attachment] = ()) -> "Attachments":
        return cls(
            role=np.array([row.role for row in rows], np.int64),
            bus_row=np.array([row.bus_row for row in rows], np.int64),
            branch_row=np.array([row.branch_row for row in rows], np.int64),
            mva=np.array([row.mva for row in rows], complex),
        )

    def admittance_mva(self, buses: int, live_branches: Bools) -> Complexes:
        """Return each bus's total admittance from these items, except items that belong to a branch out of service."""
        connected = (self.branch_row == NO_BRANCH) | live_branches[self.branch_row]
        return self._sum_by_bus(connected & (self.role != Role.INJECTION) & (self.role != Role.CURRENT_LOAD), buses)

    def injection_mvar(self, buses: int) -> Floats:
        """Return the total constant reactive injection at each bus row."""
        return self.total_mva(Role.INJECTION, buses).imag

    def demand_mva(self, vm_pu: Floats) -> Complexes:
        """Return the MW and Mvar that each bus draws at these voltages from the items that are no admittances."""
        buses = len(vm_pu)
        return np.conj(self.total_mva(Role.INJECTION, buses) + vm_pu * self.total_mva(Role.CURRENT_LOAD, buses))

    def total_mva(self, role: Role, buses: int) -> Complexes:
        """Return the MW drawn and the Mvar supplied at 1 p.u. by each bus row's items of one role."""
        return self._sum_by_bus(self.role == role, buses)

    def charging_of(self, branch_row: int) -> Bools:
        """Return a mask of the admittances in this collection that represent the given branch's line charging."""
        return (self.role == Role.CHARGING) & (self.branch_row == branch_row)

    def _sum_by_bus(self, chosen: Bools, buses: int) -> Complexes:
        total = np.zeros(buses, complex)
        np.add.at(total, self.bus_row[chosen], self.mva[chosen])
        return total


class PowerFactor(NamedTuple):
    """A wind machine's power factor, from which its Q limits are computed for a given active output."""

    value: float  # the power factor, which is negative if the machine's Q has the opposite sign to its P
    # If true, Q equals the value that P and the power factor give. If false, Q may lie between plus and minus that
    # value.
    is_fixed: bool

    def q_range_mvar(self, p_mw: float) -> tuple[float, float]:
        q_mvar = p_mw * math.sqrt(1 - self.value**2) / self.value
        return (q_mvar, q_mvar) if self.is_fixed else (-abs(q_mvar), abs(q_mvar))


class ImpedanceTable(NamedTuple):
    """The factor by which a transformer's impedance is multiplied, as a function of its branch's tap ratio."""

    ratios: tuple[float, ...]
    factors: tuple[complex, ...]

    def factor_at(self, ratio: float) -> complex:
        """Return the factor, which is linear between the table's points and constant beyond them."""
        return complex(np.interp(ratio, self.ratios, self.factors))


class Regulator(NamedTuple):
    """A tap, a switched shunt or a plant that the file's own program moves by itself, and so may undo a dispatch."""

    kind: Kind
    number: int  # a tap's branch row (from 1), or else the number of the device's own bus
    bus: int = 0  # the number of the bus whose voltage the device regulates
    # This is the range in which the device keeps that voltage. It is None if the device regulates anything else.
    band_pu: tuple[float, float] | None = None
    raises: bool = True  # whether a higher setting raises the regulated voltage

    @property
    def control_name(self) -> str:
        return {Kind.VOLTAGE: "VG", Kind.TAP: "T", Kind.SHUNT: "QC"}[self.kind] + str(self.number)


@dataclass(frozen=True, eq=False)
class Equipment:
    """The data of a case that MATPOWER's tables cannot hold. All row numbers in it count from 0."""

    attachments: Attachments = field(default_factory=Attachments.of)
    power_factors: Mapping[int, PowerFactor] = field(default_factory=dict)  # for wind machines, by generator row
    # These generator rows stand for fixed generation at a load bus, which is never dispatched.
    fixed_generators: tuple[int, ...] = ()
    current_ratings: tuple[int, ...] = ()  # the branch rows whose rating is a current, given as MVA at 1 p.u.
    star_buses: tuple[int, ...] = ()  # the bus rows that are star points of three-winding transformers
    # If true, all machines at a slack bus share its output. If false, only the first balances the system.
    swing_machines_share: bool = False
    # For these branch rows, r and x in the branch table are nominal values, which the table's factor multiplies.
    impedance_tables: Mapping[int, ImpedanceTable] = field(default_factory=dict)
    # Each entry has the branch rows of one three-winding transformer, in the order of its windings.
    three_winding_rows: tuple[tuple[int, int, int], ...] = ()
    # These are each bus row's lowest and highest voltage in an emergency, in p.u. A limit that the file does not state
    # is NaN, and the array is None if the file states none.
    emergency_vm_pu: Floats | None = None
    dc_lines_regulate: bool = False  # If true, a DC line holds its ends' voltages even if it carries no power.

    def impedance_factors(self, ratios: Floats) -> Complexes:
        """Return the factor on each branch row's r and x, given each row's tap ratio."""
        factors = np.ones(len(ratios), complex)
        for row, table in self.impedance_tables.items():
            factors[row] = table.factor_at(ratios[row])
        return factors

    def with_loads_scaled(self, scale: float) -> "Equipment":
        old = self.attachments
        return self._with_mva(np.where(np.isin(old.role, LOAD_ROLES), scale * old.mva, old.mva))

    def with_charging(self, branch_row: int, total_mvar: float) -> "Equipment":
        old = self.attachments
        return self._with_mva(np.where(old.charging_of(branch_row), 0.5j * total_mvar, old.mva))

    def without_power_factors(self, gen_rows: Sequence[int]) -> "Equipment":
        return replace(
            self, power_factors={row: rule for row, rule in self.power_factors.items() if row not in gen_rows}
        )

    def _with_mva(self, mva: Complexes) -> "Equipment":
        return replace(self, attachments=replace(self.attachments, mva=mva))
