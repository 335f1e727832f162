"""Converts one solution of a table to a value for each control, with the precision of its printed digits."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from orpd_hybrid.core.controls import Control, Kind
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.objectives import OBJECTIVES, own_objectives
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge, refuse_if_any
from orpd_hybrid.solutions.devices.sites import on_sites
from orpd_hybrid.solutions.held import Stated, compare, unit_scales
from orpd_hybrid.solutions.kinds import TableNames
from orpd_hybrid.solutions.labels import (
    in_own_unit,
    is_remark,
    is_set_point,
    is_summary,
    is_unit_of,
    may_be_setting,
    objective_in,
)
from orpd_hybrid.solutions.layouts.ragged import is_value
from orpd_hybrid.solutions.left_out import fill_in, optional_controls
from orpd_hybrid.solutions.names import ControlNames, Name
from orpd_hybrid.solutions.network import Held
from orpd_hybrid.solutions.spelling import Quantity, split_label
from orpd_hybrid.solutions.table import Entry, SolutionTable
from orpd_hybrid.tables.numbers import (
    DecimalMarks,
    Printed,
    kilo_unit_in,
    may_be_thousands,
    plain_unit,
    read_number,
    unit_in_format,
    units_in,
)
from orpd_hybrid.util.arrays import Floats

_QUANTITIES = {
    Kind.OUTPUT: Quantity.ACTIVE_OUTPUT,
    Kind.VOLTAGE: Quantity.GENERATOR_VOLTAGE,
    Kind.TAP: Quantity.TAP,
    Kind.SHUNT: Quantity.SHUNT,
}


@dataclass(frozen=True, eq=False)
class Solution:
    """The values that a solution gives to the controls, and how precisely it gives them."""

    source: str  # Where the solution came from, for messages.
    values: Floats  # The values are in the order and the units of the problem's controls.
    # Each control's rounding error: half a unit in the last digit of the most precisely printed control of its kind.
    # It is zero for values at full precision.
    half_digit: Floats
    notices: tuple[str, ...] = ()
    # The slack generator's active outputs as the table prints them.
    # They are results of a power flow, so they are not used as inputs.
    slack_outputs: tuple[Printed, ...] = ()
    # The objective values that the table prints, by objective name, each in the objective's own unit.
    figures: dict[str, Printed] = field(default_factory=dict)


def read_values(system: System, names: ControlNames, table: SolutionTable, column: int, source: str) -> Solution:
    """Read one solution of the table. All its faults are reported together, in one InputError."""
    lists_devices = table.devices is not None
    if lists_devices:
        table = on_sites(table, names, source)
    reader = _Reader(system, names, "kvar" in table.units)
    together = TableNames(names, [entry.label for entry in table.entries])
    named = {name.control for name in together.meanings if name}
    left_out = optional_controls(system, named)
    is_understood = lists_devices or bool(named - {None})
    named.update(left_out)
    missing = [name for index, name in enumerate(system.controls.names) if index not in named]
    is_complete = is_understood and not missing and all(system.controls[index].site for index in left_out)
    for entry, name in zip(table.entries, together.meanings, strict=True):
        reader.take(entry, name, entry.cells[column], is_complete=is_complete)
    if missing:
        reader.findings.append(
            f"no value for {abridge(missing, 40)}. Give every control, or use a study that has only the solution's, "
            "such as by --fixed."
        )
    others = [entry for entry in table.entries if not names.read(entry.label)]
    figures = _figures(others, column, reader.objectives, system.grid, reader.notices)
    reader.note_skipped(figures)
    reader.settle_output_units()
    reader.settle_units(units_in(" ".join(table.headings[column])), table.units, table.unit_remedy)

    values, half_digit = np.full((2, len(system.controls)), np.inf)
    for index, printed in reader.printed.items():
        scale = reader.scales(index)[printed.unit]
        values[index] = printed.number * scale
        half_digit[index] = reader.half_digits.get(index, printed.half_digit * scale)
    finest = {kind: half_digit[system.controls.of_kind(kind)].min(initial=np.inf) for kind in Kind}
    half_digit = _shared_digits(system, half_digit, finest)
    half_digit[[*left_out, *system.controls.places]] = 0
    by_quantity = {quantity: finest[kind] for kind, quantity in _QUANTITIES.items()}
    differences, agreements = compare(reader.stated, reader.base_mva, reader.shunt_unit, by_quantity)
    refuse_if_any(source, [*table.faults, *together.findings, *reader.findings, *reader.marks.findings(), *differences])
    filled = list(fill_in(system.controls, values, left_out))
    if table.is_exact:
        half_digit = np.zeros(len(values))
    notices = (*table.notices, *together.notices, *agreements, *reader.notices, *filled)
    return Solution(source, values, half_digit, notices, tuple(reader.slack_outputs), figures)


def _shared_digits(system: System, half_digit: Floats, finest: dict[Kind, float]) -> Floats:
    """Give each control the finest rounding error of its kind. Among the sizes of sites, P and Q are each a kind."""
    shared = np.array([finest[control.kind] for control in system.controls])
    for _, _, sizes in system.controls.sites.groups:
        # A size that the table does not print, or that follows exactly from a power factor of 1, is exact.
        printed = np.where(half_digit[sizes] > 0, half_digit[sizes], np.inf)
        shared[sizes] = np.where(np.isfinite(printed), printed.min(axis=0), 0)
    return shared


def _figures(
    entries: list[Entry], column: int, objectives: Sequence[Objective], grid: Grid, notices: list[str]
) -> dict[str, Printed]:
    """Return the value of each objective that exactly one entry prints, in the objective's own unit."""
    figures = {}
    named = [(objective_in(entry.label, objectives), entry) for entry in entries]
    for objective in objectives:
        found = [
            (printed, converted)
            for name, entry in named
            if name == objective.name
            and (printed := _with_unit(entry, entry.cells[column], objective))
            and (converted := in_own_unit(printed, objective, grid))
        ]
        if len(found) == 1:
            ((printed, figures[objective.name]),) = found
            if not printed.unit and figures[objective.name] != printed:
                notices.append(f"The table's loss of {printed.number:f} has no unit, and is read in kW.")
    return figures


def _with_unit(entry: Entry, cell: str, objective: Objective) -> Printed | None:
    """Return an objective's value with the unit that its cell or its label gives, or None if either is in doubt."""
    if (printed := read_number(cell)) is None:
        return None
    key, in_brackets, _ = split_label(entry.label)
    in_label = in_brackets or kilo_unit_in(entry.label) or ("mw" if key.endswith("mw") else "")
    units = {printed.unit, entry.unit, in_label, unit_in_format(cell)} - {""}
    if all(is_unit_of(unit, objective) for unit in units) and not unit_in_format(cell):
        return printed._replace(unit=printed.unit or ("mw" if "mw" in units else ""))
    # In kW, 1,298 is as likely to have a thousands separator as a decimal comma.
    return printed._replace(unit="kw") if units == {"kw"} and not may_be_thousands(cell) else None


class _Reader:
    """Collects one solution's values from its table, label by label, with error messages (`findings`) and notices."""

    def __init__(self, system: System, names: ControlNames, mentions_kvar: bool) -> None:
        self.controls = system.controls
        self.base_mva = system.grid.base_mva
        self.names = names
        self.objectives = [*OBJECTIVES.values(), *own_objectives(system.grid).values()]
        self.mentions_kvar = mentions_kvar
        self.marks = DecimalMarks()
        self.printed: dict[int, Printed] = {}
        self.half_digits: dict[int, float] = {}
        self.places: dict[int, str] = {}
        self.findings: list[str] = []
        self.notices: list[str] = []
        self.skipped: list[Entry] = []
        self.results: list[str] = []
        self.slack_outputs: list[Printed] = []
        self.stated: list[Stated] = []
        self.shunt_unit = ""  # The unit inferred for shunts printed without one, or "" for Mvar.

    def take(self, entry: Entry, name: Name | None, cell: str, *, is_complete: bool) -> None:
        """Record a label's cell as a control's value, a fixed setting or a power-flow result, or skip or reject it.

        `is_complete` says that the table names every control. Otherwise an unknown label may be the name of a missing
        control, so it is skipped only if it is a note or a figure such as the loss.
        """
        here = f"{entry.place}, '{_short(entry.label)}'"
        if is_set_point(entry.label):
            return
        may_skip = is_complete or is_summary(entry.label) or is_remark(entry.label)
        if name is None and ((may_skip and not may_be_setting(entry.label)) or self._is_own_objective(entry.label)):
            self.skipped.append(entry)
        elif name and name.is_result:
            self.results.append(_listed(entry))
            if name.spelling and name.spelling.quantity == Quantity.ACTIVE_OUTPUT and (printed := read_number(cell)):
                self.slack_outputs.append(printed._replace(unit=printed.unit or name.unit or entry.unit))
        elif name and name.held:
            if fault := entry.fault or self._take_held(name.held, entry, cell, {name.unit, entry.unit}):
                self.findings.append(f"{here}: {fault}")
        elif name is None or name.control is None:
            self.findings.append(f"{here}: {name.fault if name else self.names.unknown()}")
            if read_number(cell) is None and not entry.fault:
                self.findings.append(f"{here}: {_no_number(cell)}")
        else:
            earlier = self.printed.get(name.control)
            if name.control in self.places and not self.controls[name.control].tied:
                first = f"{self.controls.names[name.control]} is repeated from {self.places[name.control]}"
                self.findings.append(f"{here}: {first}. Keep one.")
            self.places.setdefault(name.control, entry.place)
            self.notices += filter(None, [name.notice])
            if entry.half_digit is not None:
                self.half_digits[name.control] = entry.half_digit
            if self.controls[name.control].kind == Kind.PLACE and entry.place.endswith("'"):
                here = entry.place  # The place of a listed device has the table's own label already.
            if fault := entry.fault or self._take_value(name.control, cell, here, {name.unit, entry.unit}):
                self.findings.append(f"{here}: {fault}")
            elif earlier and self.controls[name.control].tied and earlier != self.printed[name.control]:
                first = f"{self.places[name.control]} gives {earlier.number} for a control that is tied to it"
                self.findings.append(f"{here}: {first}. Give them one value, or take them out of tied.")

    def _is_own_objective(self, label: str) -> bool:
        return objective_in(label, self.objectives) not in (None, *OBJECTIVES)

    def _take_held(self, held: Held, entry: Entry, cell: str, units: set[str]) -> str:
        """Store a value for a setting that the study holds fixed. Return an error message, or ""."""
        cells = [cell]
        if not cell or (is_value(cell) and not re.search(r"\d", cell)):
            # A value that all solutions share may be printed only once, so the row's other cells are used instead.
            cells = [other for other in entry.cells if read_number(other)]
        for text in cells:
            if (printed := read_number(text)) is None:
                return _no_number(text)
            unit = " and ".join(sorted({*units, printed.unit, unit_in_format(text)} - {""}))
            if unit not in (scales := unit_scales(held.quantity, self.base_mva)):
                return f"it is marked '{unit}'. Convert it to {' or '.join(filter(None, scales))}."
            self.stated.append(Stated(held, Printed(printed.number, unit), f"{entry.place}, '{_short(entry.label)}'"))
        if not cells:
            self.skipped.append(entry)
        return ""

    def note_skipped(self, figures: dict[str, Printed]) -> None:
        """Add notices on the entries that are neither controls nor among the `figures`, which an audit tests."""
        if self.results:
            self.notices.append(f"Skipped as results of the power flow, not controls: {abridge(self.results)}.")
        if unread := [
            _listed(each) for each in self.skipped if objective_in(each.label, self.objectives) not in figures
        ]:
            self.notices.append(f"Skipped as not controls: {abridge(unread)}. To test a figure, use --claim.")

    def _take_value(self, index: int, cell: str, here: str, units: set[str]) -> str:
        """Store the control's value. Return an error message, or "" if there is no error."""
        control = self.controls[index]
        may_be_kilo = self.mentions_kvar or bool(units & {"kvar", "kw"}) or "k" in cell.lower()
        may_be_large = max(-control.lower, control.upper) >= 1000 or (may_be_kilo and control.unit in ("MW", "Mvar"))
        if (printed := self.marks.read(cell, here, may_be_large=may_be_large)) is None:
            return _no_number(cell)
        unit = " and ".join(sorted({*units, printed.unit, unit_in_format(cell)} - {""}))
        if unit not in self.scales(index):
            return f"it is marked '{unit}', but this control's unit is '{self.controls[index].unit}'. Convert it."
        if control.kind == Kind.PLACE and not self.names.is_candidate(str(printed.number), control.site):
            return self._no_candidate(control, printed.number)
        self.printed[index] = Printed(printed.number, unit)
        return ""

    def _no_candidate(self, control: Control, number: Decimal) -> str:
        if number % 1:
            return (
                f"{number} is no whole number, and so names no {control.unit}. Give the {control.unit} that is meant."
            )
        cause = "is no candidate of this site"
        if control.unit == "bus":
            cause = self.names.network.why_no_candidate(str(int(number)))
        candidates = f"The candidates lie from {control.lower:g} to {control.upper:g}"
        return f"{control.unit} {int(number)} {cause}. {candidates}: correct it, or check the study and its numbering."

    def scales(self, index: int) -> dict[str, Decimal]:
        """Map each unit that this control may be given in to the factor that converts it to the control's unit."""
        own = plain_unit(self.controls[index].unit)
        scales = {"": Decimal(1), own: Decimal(1)}
        if own == "mvar":
            scales.update(pu=Decimal(str(float(self.base_mva))).normalize(), kvar=Decimal("0.001"))
        elif own == "mw":
            scales.update(unit_scales(Quantity.ACTIVE_OUTPUT, self.base_mva))
        elif own == "ratio":
            scales.update(pu=Decimal(1))
        return scales

    def settle_output_units(self) -> None:
        """Read active outputs without a unit as p.u., if they are near their ranges in p.u. but not in MW."""
        bare = [
            at for at in self.controls.of_kind(Kind.OUTPUT).tolist() if at in self.printed and not self.printed[at].unit
        ]
        values = np.array([float(self.printed[at].number) for at in bare])
        lower = self.controls.lower[bare]
        upper = self.controls.upper[bare]

        def fits(p_mw: Floats) -> bool:
            return bool((abs(p_mw - np.clip(p_mw, lower, upper)) <= 0.1 * (upper - lower)).all())

        if not values.any() or not fits(values * self.base_mva) or self.base_mva < 10:
            return
        listed = abridge(self.controls.names[at] for at in bare)
        if fits(values):
            self.notices.append(f"Read as MW: {listed}. If they are in per unit, write (p.u.) after each name.")
        else:
            self.printed.update({at: Printed(self.printed[at].number, "pu") for at in bare})
            self.notices.append(f"Read as per unit on {self.base_mva:g} MVA, since they are so small: {listed}.")

    def settle_units(self, in_heading: set[str], in_sheet: set[str], remedy: str) -> None:
        """Infer the unit of shunt values that are printed with no unit.

        Tables often state the unit only for the first shunt, or in a heading.
        """
        own = [index for index in self.printed if self.controls[index].site is None]
        reactive = [index for index in own if plain_unit(self.controls[index].unit) == "mvar"]
        marked = {self.printed[index].unit for index in reactive} - {""}
        if converted := [self.controls.names[index] for index in reactive if self.printed[index].unit == "pu"]:
            self.notices.append(f"Converted from per unit on {self.base_mva:g} MVA: {abridge(converted)}.")
        bare = [index for index in reactive if not self.printed[index].unit]
        largest = max((abs(float(self.printed[index].number)) for index in bare), default=0.0)
        nearby = (marked or in_heading or in_sheet) & {"pu", "mvar", "kvar"}
        if not largest or nearby == {"mvar"}:
            return
        # `small` says that shunt values with no unit look like p.u.: on a log scale, the largest is nearer the size of
        # the shunts' ranges when read as p.u. than as Mvar.
        size_mvar = max(abs(self.controls.lower[bare]).max(), abs(self.controls.upper[bare]).max())
        small = largest < size_mvar / math.sqrt(self.base_mva)
        listed = abridge(self.controls.names[index] for index in bare)
        # These are the shunt units that the table mentions anywhere, except "p.u.", which may refer to the voltages.
        anywhere = (marked or in_heading | in_sheet) & {"mvar", "kvar"}
        in_kvar = anywhere == {"kvar"} and largest > size_mvar
        if in_kvar or (nearby == {"pu"} and small):
            unit, words = ("kvar", "kvar") if in_kvar else ("pu", f"per unit on {self.base_mva:g} MVA")
            self.shunt_unit = unit
            self.printed.update({index: Printed(self.printed[index].number, unit) for index in bare})
            self.notices.append(
                f"Read as {words}, as the table marks others: {listed}. "
                "If they are in Mvar, write (Mvar) after each name."
            )
        elif small or marked or (nearby and in_heading) or "kvar" in anywhere:
            self.notices.append(f"Read as Mvar: {listed}. If they are not, {remedy}.")


def _no_number(cell: str) -> str:
    return f"'{_short(cell)}' is no number. Correct it." if cell else "it has no value. Give it a number."


def _listed(entry: Entry) -> str:
    return f"'{_short(entry.label)}' ({entry.place})"


def _short(text: str) -> str:
    return text if len(text) <= 40 else f"{text[:37]}..."
