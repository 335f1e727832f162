"""The data of a MATPOWER case: its tables, their column positions, and the checks on their values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.errors import abridge, refuse_if_any
from orpd_hybrid.formats.matpower.equipment import Attachments, Equipment, Regulator
from orpd_hybrid.util.arrays import Floats, Ints

# Column positions of MATPOWER's case format, version 2.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS = range(8)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
PMAX, PMIN, PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX = range(8, 16)  # optional generator columns
ANGMIN, ANGMAX = 11, 12  # optional branch columns
PQ = 1
PV = 2
REF = 3
ISOLATED = 4

RAW_SUFFIX = ".raw"
RAW_KIND = "a PSS/E RAW file"  # `Imported.kind` begins with this for a RAW file
TABLES = ("bus", "gen", "branch")
# This optional field is our extension of the format. It holds 1 for each branch whose rateA is a current, and else 0.
CURRENT_RATINGS = "rated_in_current"
_SAME_RATIO = 1e-5  # Tap ratios this close count as equal, since files print them to five decimals.
_MIN_COLUMNS = {"bus": VMIN + 1, "gen": GEN_STATUS + 1, "branch": BR_STATUS + 1}


def p_limits_mw(gen: Floats) -> tuple[Floats, Floats]:
    """Return each generator's Pmin and Pmax, which are infinite where the table gives none."""
    return _optional(gen, PMIN, -np.inf), _optional(gen, PMAX, np.inf)


def angle_limits_rad(branch: Floats) -> tuple[Floats, Floats]:
    """Return each branch's lower and upper limit on its angle difference, which are infinite where it has none.

    Two zeros mean no limit, but a single zero is a limit, as in MATPOWER's `makeAang`.

    A limit at or beyond 180 degrees can never be violated, so it also counts as none.
    """
    lower = _optional(branch, ANGMIN, -np.inf)
    upper = _optional(branch, ANGMAX, np.inf)
    free = (lower == 0) & (upper == 0)
    lower = np.where(free | (lower <= -180), -np.inf, lower)
    upper = np.where(free | (upper >= 180), np.inf, upper)
    return np.radians(lower), np.radians(upper)


def _optional(table: Floats, column: int, default: float) -> Floats:
    """Return a column of the table, with `default` in place of NaN, or throughout if the table lacks the column."""
    values = table[:, column] if table.shape[1] > column else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


@dataclass(frozen=True, eq=False)
class Imported:
    """Extra data from a file that was converted to a MATPOWER case.

    It holds the notices for the user, and the discrete settings that the file allows its taps and shunts.
    """

    kind: str = ""  # the original format's name, for messages; empty for a MATPOWER file
    notices: tuple[str, ...] = ()
    # `tap_steps` and `shunt_steps` hold the discrete settings of the taps and shunts that the file marks as adjustable.
    # If the file marks any tap, only the marked taps are controls by default, and likewise for shunts.
    tap_steps: Mapping[int, Steps] = field(default_factory=dict)  # keyed by the row of the branch table, counted from 1
    shunt_steps: Mapping[int, Steps] = field(default_factory=dict)  # Mvar settings, by bus number
    # For each tap that the file does not mark as adjustable, these are the discrete ratios that the file states.
    fixed_tap_steps: Mapping[int, Steps] = field(default_factory=dict)
    marked_fixed: tuple[str, ...] = ()  # the control names of the devices that the file marks as fixed
    # `names`, `circuits` and `regulators` cannot change a power flow, so compare=False leaves them out of the hashes by
    # which a campaign detects a changed network.
    names: Mapping[ElementId, str] = field(default_factory=dict, compare=False)  # the names of buses and branches
    # This has each branch row's circuit identifier, which tells parallel branches apart. It is empty if the format has
    # none.
    circuits: tuple[str, ...] = field(default=(), compare=False)
    regulators: tuple[Regulator, ...] = field(default=(), compare=False)
    # This has the scheduled voltage, by bus number, of each generator that a solved file stores at a Q limit. The
    # generator table has the solved voltage instead. A problem's fingerprint covers whichever of the two applies.
    limited_schedules_pu: Mapping[int, float] = field(default_factory=dict, compare=False)

    def own_tap_steps(self, row: int, ratio: float, lower: float, upper: float) -> Steps | None:
        """Return the discrete ratios that the file allows the tap in this branch row.

        Return None if the default range, `lower` to `upper`, applies instead. A tap that the file marks as fixed gets
        the file's ratios only if they narrow the default range, and its present `ratio` is then always among them.
        """
        if row in self.tap_steps:
            return self.tap_steps[row]
        stated = self.fixed_tap_steps.get(row)
        if stated is None:
            return None
        if min(stated[0], ratio) <= lower + _SAME_RATIO and max(stated[-1], ratio) >= upper - _SAME_RATIO:
            return None
        inside = stated.within(lower - _SAME_RATIO, upper + _SAME_RATIO)
        if len(inside) and abs(inside[inside.nearest(ratio)[0]] - ratio) <= _SAME_RATIO:
            return inside
        return Steps.listed([*inside, ratio])


@dataclass(frozen=True, eq=False)
class MatpowerCase:
    """The tables of a MATPOWER case as the file gives them, including equipment that is out of service."""

    place: str  # the file's path, for error messages
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats | None = None
    dcline: Floats | None = None
    terminals: int = 0  # how many rows at the end of `gen` stand for the ends of DC lines
    # These rows of `dcline` (from 0) are in service but carry no power, and are left out of the model.
    idle_dc_lines: tuple[int, ...] = ()
    suffix: str = ".m"  # the suffix of `packed_file`'s format
    # The original file is kept, compressed, so that a result can be written as an edited copy of it.
    packed_file: bytes = field(default=b"", repr=False)
    unread_fields: tuple[str, ...] = ()  # the names of the file's tables that are ignored, to tell the user
    # If true, Bs is a constant Mvar injection, as in some programs. If false, Bs is an admittance (Mvar at 1 p.u.).
    shunts_inject: bool = False
    imported: Imported = field(default_factory=Imported)
    equipment: Equipment = field(default_factory=Equipment)
    # Each phrase names a bug fix that makes this file read differently than in earlier releases, under any study.
    corrections: tuple[str, ...] = ()
    # This phrase names a bug fix in reading the file's angle limits, or is empty if none affects the file. The fix is
    # added to `System.corrections` only if the study enforces angle limits.
    angle_correction: str = ""
    # For an imported file, this says where each row of each table came from, for error messages.
    records: Mapping[str, Sequence[str]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        refuse_if_any(self.place, list(self._shape_findings()))
        refuse_if_any(self.place, list(self._value_findings()))

    def standard(self, at_stored_voltages: bool = False) -> "MatpowerCase":
        """Return the same network in MATPOWER's standard tables alone.

        An imported file may have admittances and injections that are kept outside those tables, in
        `equipment.attachments`. The admittances are added to Gs and Bs, and the constant injections are subtracted from
        Pd and Qd. Constant-current loads are added to Pd and Qd as at 1 p.u., or else as at the bus table's voltages.
        An impedance with a correction table gets the value that it has at its branch's ratio.
        """
        attachments = self.equipment.attachments
        if not self.shunts_inject and not len(attachments.mva) and not self.equipment.impedance_tables:
            return self
        bus = self.bus.copy()
        if self.shunts_inject:
            bus[:, QD] -= bus[:, BS]
            bus[:, BS] = 0
        admittance_mva = attachments.admittance_mva(len(bus), self.branch[:, BR_STATUS] != 0)
        bus[:, GS] += admittance_mva.real
        bus[:, BS] += admittance_mva.imag
        demand_mva = attachments.demand_mva(bus[:, VM] if at_stored_voltages else np.ones(len(bus)))
        bus[:, PD] += demand_mva.real
        bus[:, QD] += demand_mva.imag
        branch = self.branch.copy()
        z_pu = (branch[:, BR_R] + 1j * branch[:, BR_X]) * self.equipment.impedance_factors(branch[:, TAP])
        branch[:, BR_R] = z_pu.real
        branch[:, BR_X] = z_pu.imag
        equipment = replace(self.equipment, attachments=Attachments.of(), impedance_tables={})
        return replace(self, bus=bus, branch=branch, shunts_inject=False, equipment=equipment)

    @property
    def generators(self) -> int:
        """The number of rows of `gen` that are real generators, and not the ends of DC lines."""
        return len(self.gen) - self.terminals

    def bus_rows(self, numbers: Floats) -> Ints:
        """Return the row of the bus table for each bus number. Every number must be in the table."""
        order = np.argsort(self.bus[:, BUS_I])
        return order[np.searchsorted(self.bus[order, BUS_I], numbers)]

    def _shape_findings(self) -> Iterator[str]:
        if not 0 < self.base_mva < np.inf:
            yield f"mpc.baseMVA is {self.base_mva:g}; set it to a positive number, such as 100."
        for name, least in _MIN_COLUMNS.items():
            table = getattr(self, name)
            if not len(table):
                yield f"mpc.{name} has no rows; a network needs at least one."
            elif table.shape[1] < least:
                yield f"mpc.{name} has {table.shape[1]} columns; MATPOWER's format needs at least {least}."

    def _value_findings(self) -> Iterator[str]:
        """Yield an error message for each kind of invalid value in the tables, naming the rows that have it."""
        bus = self.bus
        gen = self.gen
        branch = self.branch
        numbers = bus[:, BUS_I]
        repeated = np.ones(len(bus), bool)
        repeated[np.unique(numbers, return_index=True)[1]] = False
        live_gen = gen[:, GEN_STATUS] > 0
        live_branch = branch[:, BR_STATUS] != 0
        no_number = "a value is NaN or infinite; give a number"
        no_bus = f"the bus is not in {'the bus data' if self.records else 'mpc.bus'}; add it, or correct its number"
        attached = self.equipment.attachments
        checks = [
            ("bus", ~np.isfinite(bus[:, [BUS_I, PD, QD, GS, BS, VM, VA]]).all(axis=1), no_number),
            ("bus", np.isin(np.arange(len(bus)), attached.bus_row[~np.isfinite(attached.mva)]), no_number),
            ("bus", np.isnan(bus[:, [VMAX, VMIN]]).any(axis=1), "a voltage limit is NaN; give a number"),
            (
                "bus",
                (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= 1e15),
                "the bus number is not a whole number of up to 15 digits; renumber it",
            ),
            ("bus", repeated, "the bus number is used twice; renumber it"),
            ("bus", ~np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, ISOLATED)), "the type is not 1, 2, 3 or 4; correct it"),
            ("gen", ~np.isfinite(gen[:, [PG, QG, VG, GEN_STATUS]]).all(axis=1), no_number),
            ("gen", np.isnan(gen[:, [QMAX, QMIN]]).any(axis=1), "a Q limit is NaN; give a number, Inf or -Inf"),
            ("gen", ~np.isin(gen[:, GEN_BUS], numbers), no_bus),
            ("gen", live_gen & (gen[:, VG] <= 0), "the voltage set point is not positive; correct Vg"),
            ("branch", ~np.isfinite(branch[:, [BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS]]).all(axis=1), no_number),
            ("branch", ~(branch[:, RATE_A] >= 0), "rateA is negative or NaN; give a rating, or 0 for none"),
            ("branch", ~np.isin(branch[:, [F_BUS, T_BUS]], numbers).all(axis=1), no_bus),
            ("branch", ~np.isin(branch[:, BR_STATUS], (0, 1)), "the status is not 0 or 1; correct it"),
            ("branch", live_branch & (branch[:, TAP] < 0), "the ratio is negative; use a shift of 180 degrees"),
            ("branch", live_branch & (branch[:, F_BUS] == branch[:, T_BUS]), "both ends are on one bus; remove it"),
            (
                "branch",
                live_branch & (branch[:, BR_R] == 0) & (branch[:, BR_X] == 0),
                "r and x are both 0; give it a small reactance, or merge its buses",
            ),
        ]
        for name, bad, cause in checks:
            if bad.any() and self.records:
                yield f"{abridge(self.records[name][row] for row in np.flatnonzero(bad).tolist())}: {cause}."
            elif bad.any():
                yield f"mpc.{name} row {abridge(np.flatnonzero(bad) + 1)}: {cause}."


def with_pv_buses(case: MatpowerCase, gen: Floats) -> Floats:
    """Return a copy of the bus table in which each PQ bus that has an in-service generator of `gen` is a PV bus."""
    bus = case.bus.copy()
    bus[(bus[:, BUS_TYPE] == PQ) & np.isin(bus[:, BUS_I], gen[gen[:, GEN_STATUS] > 0, GEN_BUS]), BUS_TYPE] = PV
    return bus
