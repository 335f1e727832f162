"""Builds the constraints that tie the reactive output of machines and inverters to their active output."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.formulas.quantities import by_node, picked, plus_groups, settings
from orpd_hybrid.core.formulas.symbolic import Symbolic, symbolic
from orpd_hybrid.core.formulas.traced import Constraint, Formula, MachineLimit
from orpd_hybrid.core.formulas.tracing import Sample, with_formulas
from orpd_hybrid.core.limit_kinds.buses import GeneratorQ
from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.system import System
from orpd_hybrid.formats.capability.polyline import Polyline
from orpd_hybrid.formats.dispatch import Unit
from orpd_hybrid.formats.selection import is_fixed
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Floats

CURVE = "capability curve"
POWER_FACTOR = "power factor"
_SIGNS = (-1, 1)  # A lower limit has the sign -1, and an upper limit has the sign 1.


class Capability(NamedTuple):
    """The lower and the upper Q limit of a generating unit, as functions of its active output."""

    unit: ElementId
    node: int
    cause: str  # what ties Q to P, for messages: CURVE or POWER_FACTOR
    ends: tuple[Polyline, Polyline]

    @classmethod
    def of(cls, unit: Unit, study: Study, cause: str, lower: Polyline, upper: Polyline) -> "Capability":
        """Return these limits without the corners that the unit's output cannot reach, which would only slow Ipopt."""
        if unit.balances:
            span_mw = unit.range_mw if study.limits_slack else (-np.inf, np.inf)
        else:
            # The network's own output may be outside its range, and the network is also judged as it stands.
            span_mw = min(unit.range_mw[0], unit.p_mw), max(unit.range_mw[1], unit.p_mw)
        return cls(unit.id, unit.node, cause, (lower.within(*span_mw), upper.within(*span_mw)))

    @property
    def is_constant(self) -> bool:
        return all(end.is_constant for end in self.ends)


def output_moves(unit: Unit, study: Study) -> bool:
    """Return whether a dispatch chooses the unit's active output, either as a control or as a slack's balance."""
    if unit.balances:
        return study.dispatches and (unit.controllable or not study.limits_slack)
    return study.dispatches and unit.controllable and not is_fixed(unit.name, study)


def with_machine_limits(system: System, machines: Sequence[Capability], others_mvar: Floats) -> System:
    """Return the system with Q limits that follow P, at the buses whose voltages these machines regulate.

    Only the sum of a bus's Q is limited. `others_mvar` has a row for each node, with the summed lower and upper Q limit
    of the machines that are not in `machines`. Where a limit becomes a constraint, it is removed from `system.limits`.
    """
    if not machines:
        return system
    grid = system.grid
    q_range = np.column_stack([system.limits.q_min, system.limits.q_max])
    constraints = []
    for end, sign in enumerate(_SIGNS):
        constant_mvar = others_mvar[:, end].copy()
        for each in machines:
            if each.ends[end].is_constant:
                constant_mvar[each.node] += each.ends[end].at(0)
        varying = [each for each in machines if not each.ends[end].is_constant]
        varying = [each for each in varying if np.isfinite(constant_mvar[each.node])]
        changed = [each.node for each in machines]
        q_range[changed, end] = constant_mvar[changed] / grid.base_mva
        if not varying:
            continue
        positions_at: dict[int, list[int]] = {}
        for position, each in enumerate(varying):
            positions_at.setdefault(each.node, []).append(position)
        nodes = np.array(list(positions_at))
        q_range[nodes, end] = sign * np.inf
        by_machine_mvar = _limits_mvar(system, varying, end)
        limit_mvar = plus_groups(symbolic(constant_mvar[nodes]), by_machine_mvar, positions_at.values())
        q_mvar = by_node("q", system)[nodes] * grid.base_mva
        elements = [f"{grid.labels[node]} ({varying[first].cause})" for node, (first, *_) in positions_at.items()]
        limit = MachineLimit(
            _formula(system, q_mvar),
            _formula(system, limit_mvar),
            is_convex=_is_convex(varying, end),
            remedy=GeneratorQ().remedy(system.limits),
        )
        constraint = _constraint(system, q_mvar - limit_mvar, sign, elements, "Mvar", limit)
        constraints.append(replace(constraint, tolerance=POWER_TOLERANCE_MVA, source_nodes=nodes))
    limits = replace(system.limits, q_min=q_range[:, 0].copy(), q_max=q_range[:, 1].copy())
    return with_formulas(replace(system, limits=limits), {}, constraints)


class Inverters:
    """Builds the constraints on inverters, whose Q is a control or a constant and does not result from the power flow.

    `own_q_mvar` has each inverter's Q in the network, which applies unless that Q is a control.
    """

    def __init__(self, system: System, own_q_mvar: dict[ElementId, float]) -> None:
        self._system = system
        self._own_q_mvar = own_q_mvar
        self._controls = system.controls.members
        self._q_control = {
            each.element: at for at, each in enumerate(self._controls) if each.kind in (Kind.INJECTION, Kind.STORAGE)
        }

    def q_limits(self, capabilities: Sequence[Capability]) -> list[Constraint]:
        """Return a constraint for the lower limits that depend on P, and one for the upper limits that do."""
        constraints = []
        for end, sign in enumerate(_SIGNS):
            if not (varying := [each for each in capabilities if not each.ends[end].is_constant]):
                continue
            units = [each.unit for each in varying]
            q_mvar = self._q_mvar(units)
            limit_mvar = _limits_mvar(self._system, varying, end)
            # One violation is listed for both this P-dependent Q limit and the range of the Q control, so it shows the
            # tighter of the two.
            range_mvar = np.append((self._controls.lower, self._controls.upper)[end], sign * np.inf)
            tightest_mvar = (np.maximum, np.minimum)[end](limit_mvar, range_mvar[self._positions(units)])
            limit = MachineLimit(
                _formula(self._system, q_mvar),
                _formula(self._system, tightest_mvar),
                is_convex=_is_convex(varying, end),
                controls=self._control_names(units),
            )
            elements = [f"{each.unit} ({each.cause})" for each in varying]
            constraints.append(_constraint(self._system, q_mvar - limit_mvar, sign, elements, "Mvar", limit))
        return constraints

    def ratings(self, sn_mva: dict[ElementId, float]) -> list[Constraint]:
        """Return the constraint that keeps the apparent power of these inverters within their ratings."""
        if not (units := list(sn_mva)):
            return []
        rating_mva = np.array(list(sn_mva.values()))
        squared = _outputs_mw(self._system, units) ** 2 + self._q_mvar(units) ** 2
        # Near the rating this equals the excess in MVA. Unlike the square root, it is smooth where P and Q are 0.
        excess_mva = (squared - rating_mva**2) / (2 * rating_mva)
        limit = MachineLimit(
            _formula(self._system, np.sqrt(squared)),
            _formula(self._system, symbolic(rating_mva)),
            controls=self._control_names(units),
        )
        return [_constraint(self._system, excess_mva, 1, [f"{each} (sn_mva)" for each in units], "MVA", limit)]

    def _positions(self, units: Sequence[ElementId]) -> np.ndarray:
        """Return the index of each inverter's Q control, or -1 if it has none."""
        return np.array([self._q_control.get(each, -1) for each in units])

    def _control_names(self, units: Sequence[ElementId]) -> list[str]:
        return [self._controls.names[at] if at >= 0 else "" for at in self._positions(units)]

    def _q_mvar(self, units: Sequence[ElementId]) -> Symbolic:
        positions = self._positions(units)
        fixed_mvar = np.where(positions < 0, [self._own_q_mvar[each] for each in units], 0.0)
        return picked(settings(self._system), positions) + fixed_mvar


def _outputs_mw(system: System, ids: Sequence[ElementId]) -> Symbolic:
    """Return the active outputs of these generating units, each of which is a control or a slack's share."""
    grid = system.grid
    position = {each: at for at, each in enumerate(grid.units.ids)}
    units = grid.units.only(np.array([position[each] for each in ids]))
    output_mw = symbolic(units.offset_mw)
    if (units.control >= 0).any():
        output_mw += picked(settings(system), units.control)
    if (units.slack >= 0).any():
        nodes = np.where(units.slack >= 0, np.flatnonzero(grid.is_slack)[units.slack], -1)
        output_mw += picked(by_node("p", system), nodes) * (units.slack_share * grid.base_mva)
    return output_mw


def _limits_mvar(system: System, capabilities: Sequence[Capability], end: int) -> Symbolic:
    """Return each unit's lower (`end` 0) or upper (`end` 1) Q limit at its active output.

    A polyline is written as a straight line plus a term bend * max(P - corner, 0) for each corner. The model states
    such a term exactly where the corner is convex, and otherwise rounds it off on the safe side.
    """
    lines = [each.ends[end] for each in capabilities]
    p_mw = _outputs_mw(system, [each.unit for each in capabilities])
    slopes = np.array([each.slopes[0] for each in lines])
    limit_mvar = p_mw * slopes + np.array([each.q_mvar[0] - each.slopes[0] * each.p_mw[0] for each in lines])
    corners_mw, bends = np.zeros((2, max(len(each.p_mw) for each in lines), len(lines)))
    for at, each in enumerate(lines):
        corners_mw[: len(each.p_mw), at] = each.p_mw
        bends[: len(each.p_mw), at] = each.bends
    for corner_mw, bend in zip(corners_mw, bends, strict=True):
        if bend.any():
            limit_mvar += np.maximum(p_mw - corner_mw, 0) * bend
    return limit_mvar


def _is_convex(capabilities: Sequence[Capability], end: int) -> bool:
    """Return whether every lower (`end` 0) or upper (`end` 1) limit encloses a convex region of P and Q."""
    return all((_SIGNS[end] * each.ends[end].bends <= 0).all() for each in capabilities)


def _formula(system: System, value: Symbolic) -> Formula:
    """Return a value in Mvar or MVA as a formula, scaled to per unit by the grid's base power.

    That scale does not depend on the power flow, so no power flow is run to measure it.
    """
    grid = system.grid
    controls = system.controls
    unsolved = Quantities.at(grid, controls, controls.initial, grid.voltage)
    formula = Sample(system, unsolved).formula(value)
    return replace(formula, slopes={**formula.slopes, formula.root: np.full(value.size, grid.base_mva)})


def _constraint(
    system: System, margin: Symbolic, sign: int, elements: Sequence[str], unit: str, limit: MachineLimit
) -> Constraint:
    """Return the constraint that `margin`, a quantity less its limit, is at most 0 or, with `sign` -1, at least 0."""
    zeros = np.zeros(margin.size)
    lower, upper = (zeros - np.inf, zeros) if sign > 0 else (zeros, zeros + np.inf)
    formula = _formula(system, margin)
    return Constraint(formula, lower, upper, elements, [""] * margin.size, unit, machine=limit)
