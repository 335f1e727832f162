"""Reads solutions given as bare vectors of numbers, inferring the order of the kinds of control from their ranges."""

import re
from itertools import permutations, zip_longest
from typing import NamedTuple

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.errors import abridge, refuse_if_any
from orpd_hybrid.solutions.held import unit_scales
from orpd_hybrid.solutions.labels import is_summary, may_be_setting, quantity_in_title
from orpd_hybrid.solutions.layouts.groups import is_limit
from orpd_hybrid.solutions.layouts.runs import NumberLines, find_runs
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.spelling import Quantity
from orpd_hybrid.solutions.table import Entry, SolutionTable, skipped_limits_notice
from orpd_hybrid.tables.numbers import is_data_number, read_number, units_in

_MAX_VECTORS = 200
_SHUNT_UNIT = re.compile(
    r"^[^\w\n]*(?:shunts?|capacitors?|qc)(?: are)?(?: in|:)? \(?([a-z. -]{2,9})\)?[ \t.;,]*$", re.I | re.M
)
_UNIT_REMEDY = "add the line '% shunts in p.u.' or '% shunts in kvar' to the file"
_KILO = {"MW": "kw", "Mvar": "kvar"}
_KILO_FROM = 30  # A size is in kW or kvar if it is this many times the end of its range, or more.
_KINDS = {
    Quantity.GENERATOR_VOLTAGE: Kind.VOLTAGE,
    Quantity.VOLTAGE: Kind.VOLTAGE,
    Quantity.TAP: Kind.TAP,
    Quantity.ACTIVE_OUTPUT: Kind.OUTPUT,
    Quantity.SHUNT: Kind.SHUNT,
    Quantity.REACTIVE: Kind.SHUNT,
}

Order = tuple[Kind, ...]


class _Vector(NamedTuple):
    """The numbers of one solution, as text and without names."""

    heading: str
    line: int
    numbers: list[str]
    order: Order = ()  # The order of the kinds of control, if the file states it.
    units: tuple[str, ...] = ()  # The unit of each number, if the file states them.


def vector_tables(text: str, names: ControlNames, source: str) -> list[SolutionTable]:
    """Return a table for each vector in the text, or an empty list if the text is not a list of numbers."""
    shunt_units = units_in(" ".join(_SHUNT_UNIT.findall(text)))
    reader = _VectorReader(names, " and ".join(sorted(shunt_units)))
    runs = find_runs(_SHUNT_UNIT.sub("", text) if shunt_units else text)
    limits = [run for run in runs if is_limit(run.label)]
    runs = reader.joined([run for run in runs if not is_limit(run.label)])
    vectors = reader.by_kind(runs)
    skipped = []
    findings = []
    for run in runs:
        if found := reader.split(run):
            limits += [NumberLines(vector.heading, vector.line) for vector in found if is_limit(vector.heading)]
            vectors += [vector for vector in found if not is_limit(vector.heading)]
        elif run.label and not may_be_setting(run.label) and _is_figure(run):
            skipped.append(f"'{run.label[:40]}' (row {run.line})")
        elif not (vectors and vectors[0].units and reader.kind_of(run)):
            findings.append(f"row {run.line}: {reader.wrong_length(run)}")
    vectors = [vector for vector in vectors if not _is_count(vector.numbers)]
    findings += [
        f"row {vector.line}: these may be the buses of the other values. Write names such as {names.controls.names[0]}."
        for vector in vectors
        if len(vectors) > 1 and not any(map(is_data_number, vector.numbers))
    ]
    if not vectors and all(len(run.numbers) < 3 for run in runs):
        return []
    if len(vectors) > _MAX_VECTORS:
        findings.append(f"there are more than {_MAX_VECTORS} vectors. Copy the solution into a file of its own.")
    refuse_if_any(source, findings)
    notices = skipped_limits_notice([(run.label,) for run in limits])
    if skipped:
        notices += (f"Skipped as not controls: {abridge(skipped)}. To test a figure, use --claim.",)
    return [reader.table(vector, notices) for vector in vectors]


def _is_count(numbers: list[str]) -> bool:
    """Return whether the numbers are just an index that counts up from 0 or from 1."""
    return len(numbers) > 1 and any(numbers == [str(at + first) for at in range(len(numbers))] for first in (0, 1))


def _is_figure(run: NumberLines) -> bool:
    """Return whether these labelled numbers are a figure such as the loss, and not a partial or mistyped solution."""
    return len(run.numbers) < 3 and (is_summary(run.label) or not quantity_in_title(run.label))


class _VectorReader:
    """Finds solution vectors among a text's unnamed numbers, and assigns their values to the controls of one study."""

    def __init__(self, names: ControlNames, shunt_unit: str) -> None:
        """Work out the lengths that a solution vector may have, and the orders of voltages, taps and shunts in it.

        `shunt_unit` is the unit that the file states for shunts, or "".
        """
        self.shunt_unit = shunt_unit
        self.mvar_per_unit = float(unit_scales(Quantity.SHUNT, names.network.base_mva).get(shunt_unit, 1))
        self.controls = names.controls
        self.network = names.network
        self.members = {kind: each.tolist() for kind in Kind if len(each := self.controls.of_kind(kind))}
        # Orders with taps before voltages are not tried: their ranges are so alike that most vectors would fit both.
        self.orders = [order for order in permutations(self.members) if _is_usual(order)]
        if self.controls.sites:
            self.orders = self._with_sites([order for order in self.orders if order[-1:] == (Kind.SIZE,)])
        # Optimal power flow papers put the active outputs first, with or without the slack's.
        buses = self.network.generators if self.network.is_numbered else []
        fixed = [bus for bus in buses if not self.network.is_result(Quantity.ACTIVE_OUTPUT, str(bus))]
        # If active outputs are controls, the only extra value that may precede the controls in a vector is the slack's
        # output, and only if the slack is the first generator.
        if Kind.OUTPUT in self.members:
            buses = [bus for bus in buses[:1] if bus not in fixed]
            fixed = []
        # For each length that a vector may have, these are the buses whose active outputs precede the controls.
        self.outputs = {len(self.controls) + len(each): each for each in (buses, fixed, [])}

    def _with_sites(self, orders: list[Order]) -> list[Order]:
        """Return the orders in which the sites come last: site by site, or all places and then all sizes.

        An order without `Kind.SIZE` has each site's sizes after its place. If a site has two sizes, only that is tried.
        """
        orders = [order for order in orders if order[-2] == Kind.PLACE]
        has_one_size = len(self.members[Kind.SIZE]) == len(self.members[Kind.PLACE]) > 1
        return [*(order[:-1] for order in orders), *(orders if has_one_size else ())]

    def joined(self, runs: list[NumberLines]) -> list[NumberLines]:
        """Merge the blocks of numbers that are pieces of one solution vector into a single block.

        The pieces are either single numbers named x1, x2 and so on, or one unnamed array for each kind of control.
        """
        sizes = sorted(len(run.numbers) for run in runs)
        if (
            runs
            and not any(run.label for run in runs)
            and sizes == sorted(map(len, self.members.values())) != sizes[:1]
        ):
            return [NumberLines("", runs[0].line, [run.numbers for run in runs])]
        found = [
            re.fullmatch(r"x\W?_?(\d{1,9})\W?", run.label, re.I) if len(run.numbers) == 1 else None for run in runs
        ]
        parts = [run for run, each in zip(runs, found, strict=True) if each]
        numbers = [int(each[1]) for each in found if each]
        if not parts or numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(parts))):
            return runs
        others = [run for run, each in zip(runs, found, strict=True) if not each]
        return [NumberLines("x", parts[0].line, [run.numbers for run in parts]), *others]

    def kind_of(self, run: NumberLines) -> Kind | None:
        """Return the kind of control that an array's label, such as Vg, names, if the array has a value for each."""
        quantity = quantity_in_title(run.label)
        kind = _KINDS.get(quantity) if quantity else None
        return kind if kind in self.members and len(run.numbers) == len(self.members[kind]) else None

    def by_kind(self, runs: list[NumberLines]) -> list[_Vector]:
        """Return the solution given as one named vector for each kind of control, like `Vg = [...]`, if any."""
        parts = [(kind, run) for run in runs if (kind := self.kind_of(run))]
        order = tuple(kind for kind, _ in parts)
        if len(order) < 2 or len(order) != len(self.members) or set(order) != set(self.members):
            return []
        units = tuple(" and ".join(sorted(units_in(run.label))) for _, run in parts for _ in run.numbers)
        return [_Vector("", parts[0][1].line, [number for _, run in parts for number in run.numbers], order, units)]

    def split(self, run: NumberLines) -> list[_Vector]:
        """Return the solution vectors in a block of numbers: its rows, its columns, or all its lines together."""
        rows = run.rows
        widths = set(map(len, run.rows))
        if len(rows) > 1 and len(widths) == 1 and len(rows[0]) in self.outputs:
            return [_Vector("", run.line + at, row) for at, row in enumerate(rows)]
        if len(widths) == 1 and len(rows[0]) > 1 and len(rows) in self.outputs:
            columns = [list(column) for column in zip(*rows, strict=True)]
            if _is_count(columns[0]):
                columns = columns[1:]
            elif all(map(str.isdigit, columns[0])):
                return []  # The first column may hold bus numbers, in another order than the study's.
            headings = run.above[-len(columns) :] if len(run.above) in (len(columns), len(rows[0])) else []
            return [_Vector("".join(headings[at : at + 1]), run.line, each) for at, each in enumerate(columns)]
        by_size = {len(members): kind for kind, members in self.members.items()}
        # Each kind of control has a line of its own, which its length identifies.
        if len(by_size) == len(self.members) > 2 and sorted(map(len, rows)) == sorted(by_size):
            return [_Vector(run.label[:80], run.line, run.numbers, tuple(by_size[len(row)] for row in rows))]
        return [_Vector(run.label[:80], run.line, run.numbers)] if len(run.numbers) in self.outputs else []

    def wrong_length(self, run: NumberLines) -> str:
        """Return the error message for a block of numbers whose length does not fit the study's controls."""
        if self.controls.sites and not len(self.controls.adjustable):
            return (
                f"{len(run.numbers)} numbers with no known label, but the study has {len(self.controls)} controls. "
                "Put places and sizes under or after labels such as 'Bus' and 'Size (kW)'."
            )
        sizes = ", ".join(f"{len(members)} {kind.settings}" for kind, members in self.members.items())
        return (
            f"{len(run.numbers)} numbers with no name of a control, but the study has {len(self.controls)} controls "
            f"({sizes}). Check that this is the right study, or put each value beside its name, such as "
            f"{abridge(self.controls.names, 2)}."
        )

    def table(self, vector: _Vector, notices: tuple[str, ...]) -> SolutionTable:
        """Return an unnamed vector as a table with a control's name for each value.

        The order of voltages, taps and shunts is the one that puts every value in its control's range.
        If no order does, or several do, the table carries an error message.
        """
        buses = self.outputs[len(vector.numbers)]
        numbers = vector.numbers[len(buses) :]
        orders = [vector.order] if vector.order else self.orders
        out_of_range = {order: "" if vector.units else self._out_of_range(order, numbers) for order in orders}
        fitting = [order for order in orders if not out_of_range[order]]
        order = (fitting or orders)[0]
        faults = []
        remedy = f"Put each value beside its name, such as {abridge(self.controls.names, 2)}."
        if not fitting:
            readings = "; ".join(f"as {_words(order)}, {misfit}" for order, misfit in out_of_range.items())
            faults.append(f"the vector fits the controls' ranges in no usual order: {readings}. {remedy}")
        elif len(fitting) > 1:
            faults.append(f"the vector is ambiguous: it fits as {', and as '.join(map(_words, fitting))}. {remedy}")
        for kind in self.members if self.network.is_numbered else ():
            if (listed := self.network.controlled(kind)) != sorted(listed) and kind in (Kind.TAP, Kind.SHUNT):
                faults.append(
                    f"the vector is ambiguous: its {kind.settings} may be in the study's order ({abridge(listed)}) "
                    "or in ascending order. List them in ascending order in the study, or name each value."
                )
        labels = [*(f"PG{bus}" for bus in buses), *(self.controls.names[index] for index in self._indices(order))]
        shunts = {self.controls.names[index] for index in self.members.get(Kind.SHUNT, ())}
        units = dict.fromkeys(shunts, self.shunt_unit)
        if self._is_in_kilo(order, numbers):
            sizes = [self.controls[index] for index in self.members[Kind.SIZE]]
            units |= {each.name: _KILO.get(each.unit, "") for each in sizes}
            notices += ("The sizes are read in kW and kvar, since they fit their ranges only so.",)
        entries = [
            Entry(label, f"row {vector.line}, value {at}", [number], unit or units.get(label, ""))
            for at, (label, number, unit) in enumerate(
                zip_longest(labels, vector.numbers, vector.units, fillvalue=""), 1
            )
        ]
        notices += (self._notice(order, numbers, bool(buses), bool(vector.order)),)
        heading = (vector.heading,) if vector.heading else ()
        findings = tuple(f"row {vector.line}: {each}" for each in faults)
        return SolutionTable([heading], entries, faults=findings, notices=notices, unit_remedy=_UNIT_REMEDY)

    def _notice(self, order: Order, numbers: list[str], has_outputs: bool, is_stated: bool) -> str:
        parts = []
        if has_outputs:
            parts.append("the slack's output" if Kind.OUTPUT in order else "active outputs")
        for kind in order:
            listed = abridge(self.controls.names[index] for index in self._of_kind(kind, order))
            parts.append(f"{_words((kind,), order)} ({listed})")
        notice = f"The values have no names, and are read in this order: {', '.join(parts)}."
        if not is_stated and order[:2] == (Kind.VOLTAGE, Kind.TAP):
            taps_first = (Kind.TAP, Kind.VOLTAGE, *order[2:])
            if not self._out_of_range(taps_first, numbers):
                notice += " If the taps come first, which also fits, name the values."
        return notice

    def _indices(self, order: Order) -> list[int]:
        return [index for kind in order for index in self._of_kind(kind, order)]

    def _of_kind(self, kind: Kind, order: Order) -> list[int]:
        has_sizes = kind == Kind.PLACE and Kind.SIZE not in order
        return sorted([*self.members[kind], *self.members[Kind.SIZE]]) if has_sizes else self.members[kind]

    def _is_in_kilo(self, order: Order, numbers: list[str]) -> bool:
        """Return whether a site's size is so far past its range that the sizes must be in kW and kvar."""
        return any(
            (control := self.controls[index]).kind == Kind.SIZE
            and control.unit in _KILO
            and (printed := read_number(text)) is not None
            and abs(printed.number) >= _KILO_FROM * max(map(abs, control.span))
            for index, text in zip(self._indices(order), numbers, strict=True)
        )

    def _out_of_range(self, order: Order, numbers: list[str]) -> str:
        """Describe the first value outside its control's range, with the kinds of control in `order`, or return ""."""
        is_in_kilo = self._is_in_kilo(order, numbers)
        for index, text in zip(self._indices(order), numbers, strict=True):
            control = self.controls[index]
            printed = read_number(text)
            # A value may exceed its range by its rounding error, but by at most 0.005, or the whole numbers 0 and 2
            # would pass for tap ratios.
            scale = self.mvar_per_unit if control.kind == Kind.SHUNT else 1.0
            if is_in_kilo and control.kind == Kind.SIZE and control.unit in _KILO:
                scale = 0.001
            if printed and control.kind == Kind.PLACE and printed.number % 1:
                return f"{control.name} would be {text}, which is no whole number"
            slack = min(float(printed.half_digit), 0.005) * scale if printed else 0.0
            lower, upper = control.span
            if printed and not lower - slack <= float(printed.number) * scale <= upper + slack:
                return f"{control.name} would be {text}, outside {control.lower:g} to {control.upper:g}"
        return ""


def _is_usual(order: Order) -> bool:
    """Return whether the voltages come before every other kind except active outputs, as is usual in papers."""
    others = [kind for kind in order if kind != Kind.OUTPUT]
    return Kind.VOLTAGE not in order or others[0] == Kind.VOLTAGE


def _words(kinds: Order, order: Order = ()) -> str:
    """Name the kinds, which are a part of `order` if that is given."""
    is_by_site = Kind.SIZE not in (order or kinds)
    return "-".join("sites" if kind == Kind.PLACE and is_by_site else kind.settings for kind in kinds)
