"""Converts the transformers of a PSS/E RAW file to MATPOWER branches.

PSS/E puts the impedance z between two ideal ratios, t1 : 1 and 1 : t2, each in per unit of its bus's voltage. A
MATPOWER branch has only the first ratio, so it gets the ratio t1 / t2 and the impedance z * t2**2. A three-winding
transformer becomes three branches to a new star bus.
"""

import math

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import ImpedanceTable, Regulator, Role
from orpd_hybrid.formats.matpower.imports.raw.correction_tables import CorrectionTables
from orpd_hybrid.formats.matpower.imports.raw.raw_draft import BranchOrigin, RawDraft
from orpd_hybrid.formats.matpower.imports.raw.records import RawLine

_STAR_VM_PU = (0.5, 1.5)  # A star point is not a real bus, so its voltage limits should never bind.
_LEAST_IMPEDANCE_PU = 1e-6
# This maps a three-winding transformer's status code to the winding (from 0) that is out of service.
WINDING_OFF = {4: 0, 2: 1, 3: 2}
_PAIRS = ("1-2", "2-3", "3-1")  # the pairs of windings between which the file gives an impedance
_DEFAULT_POSITIONS = 33
_REGULATES_VOLTAGE = 1
_REGULATES_MVAR = 2
_ADJUSTS_RATIO = (_REGULATES_VOLTAGE, _REGULATES_MVAR)
_ADJUSTS_ANGLE = (3, 5)
# A correction table that reaches outside this range is by phase shift, unless the winding's COD says otherwise.
_TABLE_RATIOS = (0.5, 1.5)


def add_transformers(draft: RawDraft, records: list[list[RawLine]], correction_tables: CorrectionTables) -> None:
    """Add the transformers' branches to the draft, numbered as MATPOWER's converter numbers them.

    Two-winding transformers come first. Star buses are numbered upwards from the power of ten above the highest bus
    number.
    """
    star = 10.0 ** len(f"{max(draft.buses, default=0):.0f}")
    for lines in sorted(records, key=len):
        transformer = _Transformer(draft, lines, correction_tables)
        if len(transformer.buses) == 2:
            transformer.add_two_windings()
        else:
            star += 1
            transformer.add_three_windings(star)


class _Transformer:
    """One transformer record. PSS/E's codes CW, CZ and CM give the units of its ratios, impedances and magnetising."""

    def __init__(self, draft: RawDraft, lines: list[RawLine], correction_tables: CorrectionTables) -> None:
        self.draft = draft
        self.correction_tables = correction_tables
        self.head, self.impedances, *self.windings = lines
        self.buses = [draft.known_bus(self.head, name) for name in "IJK"[: len(self.windings)]]
        self.cw = self.head.code("CW", 1, range(1, 4))
        self.cz = self.head.code("CZ", 1, range(1, 4))
        self.cm = self.head.code("CM", 1, range(1, 3))
        self.status = self.head.code("STAT", 1, range(2 if len(self.buses) == 2 else 5))

    def add_two_windings(self) -> None:
        t2 = self._ratio(1)
        if self.status and abs(t2 - 1) > 1e-9:
            self.draft.notice(
                "The transformer on {} is off-nominal on winding 2, so its ratio here is winding 1's over winding 2's, "
                "and its impedance is referred through winding 2's.",
                self.head.record,
            )
        self._add_winding(0, self.buses[1], self._impedance_pu(0) * t2**2, t2, bool(self.status))

    def add_three_windings(self, star: float) -> None:
        vm = self.impedances.value("VM", 1)
        va = self.impedances.value("VA", 0)
        self.draft.star_buses.append(len(self.draft.rows["bus"]))
        self.draft.bus_lines.append(self.impedances)
        first_row = len(self.draft.rows["branch"])
        self.draft.three_winding_rows.append((first_row, first_row + 1, first_row + 2))
        self.draft.add_bus(self.head.record, star, mp.PQ if self.status else mp.ISOLATED, vm, va, 1, _STAR_VM_PU)
        self.draft.notice(
            "Bus {} is the star point of a three-winding transformer. It counts as a load bus in tvd and lindex.", star
        )
        z12, z23, z31 = map(self._impedance_pu, range(3))
        for winding, z_pu in enumerate(((z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2)):
            if abs(z_pu) < _LEAST_IMPEDANCE_PU:
                z_pu = 1j * _LEAST_IMPEDANCE_PU
                self.draft.notice(
                    "The winding on {} has no impedance, and gets 1e-6 p.u.", self.windings[winding].record
                )
            self._add_winding(winding, star, z_pu, 1.0, bool(self.status) and WINDING_OFF.get(self.status) != winding)

    def _add_winding(self, winding: int, far_bus: float, z_pu: complex, far_ratio: float, live: bool) -> None:
        """Add a branch from this winding's bus to `far_bus`, which is the other winding's bus or the star point.

        `far_ratio` is the off-nominal turns ratio at the `far_bus` end.
        """
        draft = self.draft
        line = self.windings[winding]
        scale = self._to_per_unit(winding) / far_ratio
        origin = BranchOrigin(self.head, line, winding, scale)
        row = draft.add_rated_branch(origin, (self.buses[winding], far_bus), z_pu, 0)
        row[mp.BR_STATUS] = live
        row[mp.TAP] = self._ratio(winding) / far_ratio
        row[mp.SHIFT] = line.value("ANG", 0)
        if not live:
            return
        if winding == 0 and far_bus in draft.buses and draft.buses[far_bus][mp.BUS_TYPE] != mp.ISOLATED:
            self._add_magnetising()
        if line.value("TAB", 0):
            self._correct_impedance(line, far_ratio)
        self._mark_tap(line, row[mp.TAP], scale)
        if line.value("COD", 0) in _ADJUSTS_RATIO and line.value("NTP", _DEFAULT_POSITIONS) > 1:
            self._add_regulator(winding)

    def _correct_impedance(self, line: RawLine, far_ratio: float) -> None:
        """Make the last branch's impedance follow the winding's correction table."""
        draft = self.draft
        table = self.correction_tables.numbered(line.value("TAB"))
        if table is None:
            draft.notice("The correction table that {} names is not in the file, so none is applied.", line.record)
            return
        if len(self.buses) == 3 and self.head.value("ZCOD", 0):
            draft.findings.append(
                f"{line.record}: with ZCOD = 1, the correction table scales the impedances between buses, which cannot "
                "be modelled. Put the corrected impedances into the record, and set TAB to 0."
            )
        mode = abs(line.value("COD", 0))
        has_angles = table.ratios[0] < _TABLE_RATIOS[0] or table.ratios[-1] > _TABLE_RATIOS[1]
        if mode in _ADJUSTS_ANGLE or (has_angles and mode not in _ADJUSTS_RATIO):
            # A phase shift never changes here, so the factor at that angle holds at every ratio.
            table = ImpedanceTable((1.0,), (complex(table.factor_at(line.value("ANG", 0))),))
        ratios = tuple(each / far_ratio for each in table.ratios)
        draft.impedance_tables[len(draft.rows["branch"]) - 1] = ImpedanceTable(ratios, table.factors)
        draft.notice("The impedance of the winding on {} follows its correction table.", line.record)

    def _add_regulator(self, winding: int) -> None:
        """Record how the last branch's tap changer regulates a voltage or a flow of Mvar by itself."""
        line = self.windings[winding]
        row = len(self.draft.rows["branch"])
        regulated = line.value("CONT", 0)
        bus = abs(regulated)
        if line.value("COD") == _REGULATES_MVAR or line.value("CR", 0) or line.value("CX", 0):
            self.draft.regulators.append(Regulator(Kind.TAP, row))
        elif bus in self.draft.buses:
            # A higher ratio raises the voltages on the winding's own side. For a bus that is not one of the
            # transformer's own, a negative CONT says that the bus lies on that side.
            raises = bus == self.buses[winding] if bus in self.buses else regulated < 0
            band_pu = (line.value("VMI", 0.9), line.value("VMA", 1.1))
            self.draft.regulators.append(Regulator(Kind.TAP, row, int(bus), band_pu, raises))

    def _mark_tap(self, line: RawLine, ratio: float, scale: float) -> None:
        """Mark the last branch's tap as adjustable or fixed, from the winding's control mode COD.

        `scale` converts the winding's tap limits, RMA and RMI, to tap ratios of the MATPOWER branch. A negative COD
        means that the tap's automatic adjustment is switched off.
        """
        draft = self.draft
        mode = line.value("COD", 0)
        if abs(mode) in _ADJUSTS_ANGLE:
            draft.notice("The phase shifter on {} stays at its angle.", self.head.record)
            draft.mark_fixed(0, 0, 0)  # A phase shifter's RMA and RMI are angles, so it has no range of ratios.
            return
        if abs(mode) not in _ADJUSTS_RATIO:
            lower = line.value("RMI", 0) * scale
            upper = line.value("RMA", 0) * scale
            draft.mark_fixed(lower, upper, (upper - lower) / max(line.value("NTP", _DEFAULT_POSITIONS) - 1, 1))
            return
        defaults = (None, None) if self.cw == 2 else (1.1, 0.9)
        upper = line.value("RMA", defaults[0]) * scale
        lower = line.value("RMI", defaults[1]) * scale
        if not 0 < lower <= upper:
            raise line.error("RMI to RMA is no usable range of ratios. Correct them, or set COD to 0")
        positions = line.code("NTP", _DEFAULT_POSITIONS, range(10_000))
        if positions < 2:
            draft.notice("The tap on {} stays at its ratio, since NTP gives it no other position.", line.record)
            draft.mark_adjustable(ratio, ratio, 1.0)
        else:
            draft.mark_adjustable(lower, upper, (upper - lower) / (positions - 1) or 1.0)
        if mode < 0:
            draft.marked_fixed.append(f"T{len(draft.rows['branch'])}")

    def _bus_kv(self, winding: int) -> float:
        if (kv := self.draft.buses[self.buses[winding]][mp.BASE_KV]) <= 0:
            raise self.windings[winding].error(
                f"this winding is in kV, but bus {self.buses[winding]:.0f} has no BASKV. Give it one"
            )
        return kv

    def _nominal_pu(self, winding: int) -> float:
        """Return the winding's rated voltage in per unit of its bus's base voltage."""
        nominal_kv = self.windings[winding].value("NOMV", 0)
        return nominal_kv / self._bus_kv(winding) if nominal_kv else 1.0

    def _to_per_unit(self, winding: int) -> float:
        """Return the factor that converts the winding's WINDV, RMA and RMI to per unit of its bus's base voltage."""
        if self.cw == 1:
            return 1.0
        return 1 / self._bus_kv(winding) if self.cw == 2 else self._nominal_pu(winding)

    def _ratio(self, winding: int) -> float:
        line = self.windings[winding]
        ratio = line.value("WINDV", self._bus_kv(winding) if self.cw == 2 else 1) * self._to_per_unit(winding)
        if ratio == 0:  # MATPOWER's save2psse writes a ratio of 0, which in MATPOWER means 1.
            self.draft.notice("The winding ratio of 0 on {} is read as 1.", line.record)
            return 1.0
        if not 0.1 < ratio < 10:
            raise line.error(f"with CW = {self.cw}, the ratio is {ratio:g} p.u. Correct WINDV or CW")
        return ratio

    def _rating_mva(self, pair: int) -> float:
        if (rating_mva := self.impedances.value(f"SBASE{_PAIRS[pair]}", self.draft.base_mva)) <= 0:
            raise self.impedances.error("the winding's base MVA is not positive. Correct it")
        return rating_mva

    def _impedance_pu(self, pair: int) -> complex:
        """Return the impedance on the system's MVA base. `pair` 0, 1 or 2 selects windings 1-2, 2-3 or 3-1."""
        r = self.impedances.value(f"R{_PAIRS[pair]}", 0)
        x = self.impedances.value(f"X{_PAIRS[pair]}")
        if self.cz == 1:
            return complex(r, x)
        rating_mva = self._rating_mva(pair)
        if self.cz == 3:  # With CZ = 3, r is the load loss in watts and x is the impedance's magnitude.
            r = r / 1e6 / rating_mva
            if abs(r) > x:
                raise self.impedances.error(
                    "with CZ = 3, the load loss is more than the impedance allows. Correct them"
                )
            x = math.sqrt(x**2 - r**2)
        return complex(r, x) * self.draft.base_mva / rating_mva

    def _add_magnetising(self) -> None:
        """Attach the transformer's magnetising admittance to the bus of winding 1."""
        first = self.head.value("MAG1", 0)
        second = self.head.value("MAG2", 0)
        if not (first or second):
            return
        if self.cm == 1:
            mva = complex(first, second) * self.draft.base_mva
        else:  # With CM = 2, the items are the no-load loss in watts and the exciting current in p.u. of the rating.
            loss_mw = first / 1e6
            apparent_mva = abs(second) * self._rating_mva(0)
            if second and abs(loss_mw) > apparent_mva * (1 + 1e-3):
                raise self.head.error("with CM = 2, the no-load loss is more than the current allows. Correct them")
            mva = complex(loss_mw, -math.sqrt(max(apparent_mva**2 - loss_mw**2, 0))) / self._nominal_pu(0) ** 2
        self.draft.attach(Role.BRANCH_SHUNT, self.buses[0], mva)
        self.draft.notice(
            "The magnetising admittance on {} is at its first bus. It goes out of service with winding 1, but counts "
            "in no loss or loading.",
            self.head.record,
        )
