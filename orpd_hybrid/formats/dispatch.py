"""Applies a study's active power keys in every format: the units' output ranges, costs, emissions and controls."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.renewables.availability import Sun, Wind
from orpd_hybrid.core.renewables.plant import Plant
from orpd_hybrid.core.units import Costs, Emissions, Units
from orpd_hybrid.errors import abridge
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools, Floats

# A piecewise linear cost may deviate from convexity by this fraction of its largest value, because the printed points
# of a straight line are rounded.
_CONVEX_WITHIN = 1e-6
_MAX_EXPONENT = 200  # the largest exponent accepted in an emission curve; exp() overflows at 709


@dataclass(eq=False)
class Unit:
    """A generating unit in service, as its network describes it.

    `Dispatcher` then writes the study's values into it.
    """

    id: ElementId
    name: str  # the name of the unit's active power control
    bus: int
    node: int
    p_mw: float
    range_mw: tuple[float, float]
    balances: bool  # whether the unit is a slack, whose output results from the power flow
    controllable: bool = True
    # The MW injected at the unit's bus for each MW of `p_mw`. It is -1 for a storage unit, which counts consumption.
    supply: float = 1.0
    # The cost polynomial has its highest power first. It is None if the unit has no polynomial cost.
    polynomial: Sequence[float] | None = None
    points: Floats | None = None  # the (MW, cost) points of a piecewise linear cost, one per row
    valve_point: Sequence[float] = field(default=(0.0, 0.0))
    emission: Sequence[float] | None = None
    plant: Plant | None = None  # the expected cost of the unit, if it is a wind or solar plant with uncertain output
    unmodelled: str = ""  # why the unit's cost cannot be modelled; empty if it can
    is_curtailable: bool = False  # whether the network marks the unit as an sgen or as a wind machine


class Dispatcher:
    """Applies a study to a network's generating units, and builds their controls, costs and emissions.

    Errors are appended to `findings`, and notices to `notices`. `elsewhere` lists the network's elements that have a
    cost which cannot be modelled, even if the study gives the units new costs. It maps each such element to the reason.
    """

    def __init__(
        self,
        units: Sequence[Unit],
        study: Study,
        findings: list[str],
        notices: list[str],
        elsewhere: Mapping[ElementId, str] | None = None,
    ) -> None:
        self._elsewhere = elsewhere or {}
        self.units = units
        self._study = study
        self._findings = findings
        self._notices = notices
        self._at_bus: dict[int, list[Unit]] = {}
        for unit in units:
            self._at_bus.setdefault(unit.bus, []).append(unit)
        generators = study.generators
        for unit, ends in self._listed("p_range_mw", generators.p_range_mw):
            unit.range_mw = tuple(ends)
            unit.controllable = True
        with_study_cost: dict[Unit, str] = {}  # This maps a unit to the key by which the study gives it a cost.
        for unit, coefficients in self._listed("cost", generators.cost):
            with_study_cost[unit] = "cost"
            unit.polynomial = coefficients
            unit.points = None
            unit.unmodelled = ""
        for unit, coefficients in self._listed("valve_point", generators.valve_point):
            with_study_cost.setdefault(unit, "valve_point")
            unit.valve_point = coefficients
        for unit, coefficients in self._listed("emission", generators.emission):
            unit.emission = coefficients
        self._make_plants(with_study_cost)
        free = [unit for unit in units if study.dispatches and unit.controllable and not unit.balances]
        pinned = [
            unit for unit in free if unit.range_mw[0] == unit.range_mw[1] and unit.name not in study._kept_controls
        ]
        moved = [
            f"{each.id} from {each.p_mw:g} to {each.range_mw[0]:g} MW"
            for each in pinned
            if each.p_mw != each.range_mw[0]
        ]
        if moved:
            notices.append(
                f"Moved to the only output in its range, even in the network as it stands: {abridge(moved)}."
            )
        for unit in pinned:
            unit.p_mw = unit.range_mw[0]
            unit.controllable = False

    def _make_plants(self, with_study_cost: dict[Unit, str]) -> None:
        """Give each unit under generators.wind and generators.solar its expected cost, in place of the network's cost.

        `with_study_cost` maps each unit that has a cost from the study to the key that gives it. The plants are added.
        """
        generators = self._study.generators
        replaced = []
        for key, entries in (("wind", generators.wind), ("solar", generators.solar)):
            for unit, entry in self._listed(key, entries):
                if fault := _why_no_plant(unit, entry.model_dump(), with_study_cost.get(unit)):
                    self._findings.append(f"generators.{key}: {unit.id} {fault}.")
                    continue
                with_study_cost[unit] = key
                if any(unit.polynomial or ()) or unit.points is not None or unit.unmodelled:
                    replaced.append(unit.id)
                unit.plant = _plant(key, entry.model_dump(), unit.range_mw[1])
                unit.polynomial = [0.0]
                unit.points = None
                unit.unmodelled = ""
        if replaced:
            self._notices.append(
                f"The expected cost of wind or sun replaces the network's cost of {abridge(replaced)}."
            )

    def _listed(self, key: str, by_unit: Mapping[str, Any]) -> Iterator[tuple[Unit, Any]]:
        """Yield (unit, value) for each entry of the study's generators.<key>, and record an error for a bad entry.

        An entry's key is a bus number, or `<bus>_<k>` for the k-th of several units at that bus.
        """
        seen = set()
        for where, value in by_unit.items():
            bus, _, count = where.partition("_")
            here = self._at_bus.get(int(bus), [])
            place = f"generators.{key}: bus {bus}"
            if not here:
                self._findings.append(f"{place} has no generator in service. Use the number of a generator's bus.")
            elif int(count or 1) > len(here) or (len(here) > 1 and not count):
                keys = f"{bus}_1 to {bus}_{len(here)}" if len(here) > 1 else bus
                self._findings.append(f"{place} has {len(here)} in service, so '{where}' names none. Write {keys}.")
            elif (unit := here[int(count or 1) - 1]) in seen:
                self._findings.append(f"{place}: '{where}' names a unit twice. Keep one.")
            else:
                seen.add(unit)
                yield unit, value

    def controls(self, base_mva: float) -> Iterator[Control]:
        """Yield an active power control for each controllable non-slack unit, if the study optimises active power."""
        if not self._study.dispatches:
            return
        for unit in self.units:
            if unit.controllable and not unit.balances:
                lower, upper = unit.range_mw
                if not -np.inf < lower <= upper < np.inf:
                    self._findings.append(
                        f"{unit.id}: {lower:g} to {upper:g} MW is no usable range for its output. Correct the network, "
                        "or set p_range_mw under [generators]."
                    )
                gain = unit.supply / base_mva
                yield Control(
                    unit.name,
                    Kind.OUTPUT,
                    unit.node,
                    "MW",
                    lower,
                    upper,
                    unit.p_mw,
                    gain=gain,
                    is_curtailable=unit.is_curtailable or unit.plant is not None,
                    element=unit.id,
                )

    def table(self, controls: Controls, is_slack: Bools, other_mw: Floats, emission_base_mva: float) -> Units:
        """Return the generating units' data as the arrays that the solvers use.

        `other_mw` holds, for each slack bus, the part of its active power that does not come from its slack units.
        """
        units = self.units
        members = controls.members
        index = {members[at].element: at for at in members.of_kind(Kind.OUTPUT).tolist()}
        control = np.array([index.get(unit.id, -1) for unit in units], np.int64)
        node = np.array([unit.node for unit in units], int)
        balances = np.array([unit.balances for unit in units], bool)
        share = balances / np.maximum(np.bincount(node, balances, len(is_slack))[node], 1)
        fixed_mw = np.where(control >= 0, 0, [unit.p_mw for unit in units])
        return Units(
            ids=tuple(unit.id for unit in units),
            bus=np.array([unit.bus for unit in units], np.int64),
            range_mw=np.array([unit.range_mw for unit in units], float).reshape(-1, 2),
            offset_mw=np.where(balances, -share * other_mw[node], fixed_mw),
            control=control,
            slack=np.where(balances, np.cumsum(is_slack)[node] - 1, -1),
            slack_share=share,
            costs=self._costs(),
            emissions=self._emissions(emission_base_mva),
            dispatched=self._study.dispatches,
            priced=self._study.reads_outputs,
        )

    def _costs(self) -> Costs | None:
        """Return the units' costs, or None if there are none or if some cost cannot be modelled.

        A cost that cannot be modelled is an error only if the objective includes cost, or the study gives costs itself.
        """
        units = self.units
        generators = self._study.generators
        asked = self._study.reads_cost or generators.gives_costs
        free = [unit for unit in units if unit.polynomial is None and unit.points is None and not unit.unmodelled]
        if len(free) == len(units) and not generators.valve_point and not self._elsewhere:
            return None
        lines = {at: _cost_segments(unit) for at, unit in enumerate(units) if unit.points is not None}
        valve_point = np.array([(*unit.valve_point, unit.range_mw[0]) for unit in units], float)
        valve_point[~valve_point[:, :2].all(axis=1)] = 0
        for at in np.flatnonzero(~np.isfinite(valve_point[:, 2])).tolist():
            units[at].unmodelled = "its valve points count from its lowest output, and it has none"
        causes: dict[str, list[ElementId]] = {}
        unmodelled = {unit.id: unit.unmodelled for unit in units if unit.unmodelled} | dict(self._elsewhere)
        for element, cause in unmodelled.items():
            causes.setdefault(cause, []).append(element)
        for cause, ids in causes.items():
            if asked:
                other = "" if ids[0] in self._elsewhere else ", or give cost under [generators]"
                self._findings.append(f"{abridge(ids)}: {cause}. Change that in the network{other}.")
            elif self._study.dispatches:
                self._notices.append(f"No cost is reported, because of {abridge(ids)}: {cause}.")
        if causes:
            return None
        if free and (asked or self._study.dispatches):
            self._notices.append(f"Assumed: the output of {abridge(unit.id for unit in free)} is free: it has no cost.")
        polynomial = np.zeros((len(units), max(len(unit.polynomial or ()) for unit in units)))
        for row, unit in zip(polynomial, units, strict=True):
            row[len(row) - len(unit.polynomial or ()) :] = unit.polynomial or ()
        return Costs(polynomial, lines, valve_point, {at: unit.plant for at, unit in enumerate(units) if unit.plant})

    def _emissions(self, base_mva: float) -> Emissions | None:
        """Return the study's emission curves, converted from P in p.u. to P in MW, or None if it gives none."""
        if not self._study.generators.emission:
            return None
        if clean := [unit.id for unit in self.units if unit.emission is None and not unit.plant]:
            self._notices.append(f"Assumed: no emission from {abridge(clean)}, for want of a curve.")
        if emitting := [unit.id for unit in self.units if unit.plant and any(unit.emission or ())]:
            self._notices.append(
                f"An emission curve applies to the wind or solar output of {abridge(emitting)}. To remove it, give "
                "five zeros under generators.emission."
            )
        per_unit = np.array([unit.emission or [0.0] * 5 for unit in self.units], float)
        coefficients = per_unit / base_mva ** np.array([0, 1, 2, 0, 1])
        for unit, mu in zip(self.units, coefficients[:, 4], strict=True):
            if max(mu * p_mw for p_mw in (unit.p_mw, *unit.range_mw) if np.isfinite(p_mw)) > _MAX_EXPONENT:
                self._findings.append(
                    f"generators.emission: exp(mu P) of {unit.id} overflows. Give mu for P in p.u. on {base_mva:g} MVA."
                )
        return Emissions(coefficients)


def _why_no_plant(unit: Unit, keys: Mapping[str, Any], other_key: str | None) -> str:
    """Say why the unit cannot be the wind or solar plant that `keys` describe, with a remedy. Return "" if it can.

    `other_key` is the key under [generators] that gives the unit a cost already, if there is one.
    """
    lowest_mw, rating_mw = unit.range_mw
    remedy = "Correct the network, or set p_range_mw under [generators]"
    if missing := [key for key, value in keys.items() if value is None]:
        return f"lacks {', '.join(missing)}. Give all of {', '.join(keys)}"
    if other_key:
        return f"is under generators.{other_key} too, and a unit has one kind of cost. Keep one"
    if unit.supply < 0:
        return "is a storage unit. Name a generator"
    if not 0 <= rating_mw < np.inf:
        return f"needs a finite Pmax of 0 or more as its rating, and has {rating_mw:g} MW. {remedy}"
    if -np.inf < lowest_mw < 0:
        return f"has a Pmin of {lowest_mw:g} MW, but wind and sun cannot be scheduled below 0. {remedy}"
    return ""


def _plant(kind: str, keys: Mapping[str, Any], rating_mw: float) -> Plant:
    """Return the plant that one entry of the study describes. `kind` is "wind" or "solar"."""
    availability = (
        Wind(keys["shape"], keys["scale"], *keys["speeds"])
        if kind == "wind"
        else Sun(keys["mu"], keys["sigma"], *keys["irradiances"])
    )
    return Plant(keys["direct"], keys["reserve"], keys["penalty"], rating_mw, availability)


def _cost_segments(unit: Unit) -> Floats:
    """Return the slope and intercept of each segment of the unit's piecewise linear cost.

    The first and last segments extend beyond the points, as in MATPOWER. If the points are out of order or not convex,
    this sets `unit.unmodelled`.
    """
    assert unit.points is not None
    p_mw, cost = unit.points.T
    if len(p_mw) < 2 or not (np.diff(p_mw) > 0).all():
        unit.unmodelled = "its piecewise linear cost needs two points or more, in the order of rising MW"
        return np.zeros((1, 2))
    slopes = np.diff(cost) / np.diff(p_mw)
    intercepts = cost[:-1] - slopes * p_mw[:-1]
    if ((np.outer(p_mw, slopes) + intercepts).max(axis=1) - cost).max() > _CONVEX_WITHIN * abs(cost).max():
        unit.unmodelled = "its piecewise linear cost is not convex, which is not modelled"
    return np.column_stack([slopes, intercepts])
