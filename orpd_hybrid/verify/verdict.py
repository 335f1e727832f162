"""Computes the objectives and the violated limits for a set of control values, from pandapower's power flow alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np

from orpd_hybrid.core.controls import Effect, Kind
from orpd_hybrid.core.limit_kinds import LIMIT_KINDS
from orpd_hybrid.core.limit_kinds.branches import BranchLoading
from orpd_hybrid.core.limit_kinds.buses import GeneratorP, LoadVoltage
from orpd_hybrid.core.limits import CONTROL_TOLERANCE, POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.objectives import objectives_on, stored_objective
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.operation.outage import LostSupply, OutageKey
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.replay import ControllerCheck, OperatingPoint
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation, outside
from orpd_hybrid.flow.snapping import snap, snap_places
from orpd_hybrid.util.arrays import Complexes, Floats, Ints
from orpd_hybrid.verify.outputs import Generators
from orpd_hybrid.verify.stress import Stress

# Ipopt stops just below an output's upper limit. Rounding to this many decimals keeps that gap from showing as
# curtailment.
_CURTAILMENT_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Verdict:
    """The result of verifying one set of control values with pandapower: the objectives and the violated limits."""

    # pandapower's solved power flow. It is None if the power flow diverges, or if there are several operating states.
    point: OperatingPoint | None
    metrics: dict[str, float | None]
    # The violations of enforced limits come before those of unenforced limits, and each group is sorted worst first.
    violations: tuple[Violation, ...]
    # If the study lists operating states or outages, this field has the verification result of each state, followed by
    # the results of that state's outages.
    conditions: tuple["ConditionVerdict", ...] = ()
    # What the network's pandapower controllers would do at these control values. If the study lists operating states or
    # outages, this field is empty, and each entry of `conditions` has its own.
    controllers: ControllerCheck = field(default_factory=ControllerCheck)
    # `generators` and `x` are None if the study lists operating states or outages. `conditions` then has the results of
    # each state and outage.
    generators: Generators | None = None
    x: Floats | None = None  # the control values that were verified
    # This is the curtailed power of each dispatched sgen, wind or solar unit, by its control's name. Over several
    # operating states it is the weighted mean.
    curtailment_mw: dict[str, float] = field(default_factory=dict)

    @cached_property
    def intact(self) -> list["ConditionVerdict"]:
        return [each for each in self.conditions if not each.is_outage]

    @property
    def converged(self) -> bool:
        """Whether the power flow converges in every intact state. An outage that diverges counts as a violation."""
        return all(each.converged for each in self.intact) if self.conditions else self.point is not None

    @property
    def slack_p_mw(self) -> float | None:
        if self.conditions and self.converged:
            return sum(each.weight * each.slack_p_mw for each in self.intact)
        return self.point.slack_p_mw if self.point else None

    @property
    def feasible(self) -> bool:
        return self.converged and not any(violation.enforced for violation in self.violations)

    @property
    def excess_pu(self) -> float:
        """The sum of the amounts by which the enforced limits are exceeded, in p.u.

        The sum is infinite if the power flow of an intact state diverges.
        """
        return sum(each.excess_pu for each in self.violations if each.enforced) if self.converged else np.inf

    def value(self, objective: Objective | str) -> float | None:
        """Return the objective's value, or None if a power flow does not converge or the objective is not finite."""
        return stored_objective(objective).among(self.metrics)


@dataclass(frozen=True, eq=False)
class ConditionVerdict:
    """The result of verifying one operating state or outage with pandapower.

    Only a little of the power flow's solution is kept, since a problem may have thousands of states and outages.
    """

    state: str
    outages: tuple[OutageKey, ...]
    # Whether this result is for a contingency (an N-1 outage). It is False for an operating state before any
    # contingency, even if that state itself has elements out of service.
    is_outage: bool
    weight: float
    metrics: dict[str, float | None]
    violations: tuple[Violation, ...]
    buses: Ints  # the numbers of the network's energised buses, without auxiliary buses such as transformer star points
    voltage: Complexes | None  # the voltages at `buses`, or None if the power flow does not converge
    slack_p_mw: float  # the slack's active output, or NaN if the power flow does not converge
    generators: Generators
    # These are the control values, with which a state's branch flows are computed on demand. An outage keeps None.
    x: Floats | None
    notices: tuple[str, ...] = ()  # messages for the user about what was assumed or left out in this state only
    controllers: ControllerCheck = field(default_factory=ControllerCheck)
    curtailment_mw: dict[str, float] = field(default_factory=dict)  # as in `Verdict`, for this state or outage
    stress: Stress = field(default_factory=Stress)
    lost_supply: LostSupply | None = None  # what the outage de-energises, or None if it cuts no bus off

    @property
    def converged(self) -> bool:
        return self.voltage is not None

    @property
    def feasible(self) -> bool:
        return self.converged and not any(violation.enforced for violation in self.violations)


def power_flows(points: Iterable[tuple[System, Floats]]) -> Iterator[OperatingPoint | None]:
    """Yield pandapower's power flow for each system at its control values, or None where it diverges.

    The systems are states and outages of one network. They are solved in batches, so `points` is read ahead.
    """
    pairs = ((system.replay, x) for system, x in points)
    if first := next(pairs, None):
        yield from first[0].run_all(chain([first], pairs))


def judge(system: System, x: Floats, *, ranges: bool = True, steps: bool = False) -> Verdict:
    """Run pandapower's power flow at exactly the control values x, and return the objectives and violated limits."""
    return judge_point(system, x, system.replay.run(x), ranges=ranges, steps=steps)


def judge_point(
    system: System, x: Floats, point: OperatingPoint | None, *, ranges: bool = True, steps: bool = False
) -> Verdict:
    """Return the objectives and violated limits in `point`, which is pandapower's power flow at the control values x.

    With `steps`, a discrete control that is between its allowed settings is a violation too. A site's place always has
    to be a candidate. If `ranges` is false, a control's range is checked only if it is also an operating limit, such as
    a generator's voltage or output range.
    """
    violations = [*(off_range(system, x) if ranges else _past_operating_ranges(system, x))]
    violations += _off_step(system, x, steps) if ranges else ()
    grid = system.grid
    objectives = objectives_on(system.grid)
    metrics: dict[str, float | None] = dict.fromkeys(objective.metric for objective in objectives)
    flow = Quantities.measured(grid, system.controls, x, point) if point else None
    if point and flow:
        violations += operating_violations(system, flow)
        narrowed = grid.formulas.controls_narrowed_by({each.element for each in violations})
        violations = [each for each in violations if each.kind != "control_range" or each.element not in narrowed]
        known = {(each.kind, each.element) for each in violations}
        unenforced = [each for each in point.unenforced if not _has_a_stated_limit(system, each)]
        violations += [each for each in unenforced if (each.kind, each.element) not in known]
        values = {each.metric: float(each.value(flow, grid)) for each in objectives}
        metrics.update({metric: value for metric, value in values.items() if np.isfinite(value)})
    controllers = system.replay.check_controllers(x, point) if point else ControllerCheck()
    generators = Generators.of(system, flow)
    return Verdict(
        point,
        metrics,
        worst_first(violations),
        controllers=controllers,
        generators=generators,
        x=x.copy(),
        curtailment_mw=_curtailment_mw(system, x),
    )


def _curtailment_mw(system: System, x: Floats) -> dict[str, float]:
    """Return how far each dispatched sgen, wind or solar unit is below its highest output. A lost unit counts as 0."""
    controls = system.controls.members
    units = system.grid.units
    if not units.dispatched:
        return {}
    found = {each.name: 0.0 for each in controls if each.is_curtailable}
    settings = system.controls.spread(x)
    for at, highest_mw in zip(units.control.tolist(), units.range_mw[:, 1].tolist(), strict=True):
        if at >= 0 and controls[at].is_curtailable:
            found[controls[at].name] = round(max(highest_mw - float(settings[at]), 0.0), _CURTAILMENT_DECIMALS)
    return found


def _has_a_stated_limit(system: System, violation: Violation) -> bool:
    """Return whether the violation is an overload of a branch that has a current limit in `system.limits`.

    Such a limit, for example an emergency rating after an outage, takes the place of the branch's nameplate rating.
    """
    is_on_a_branch = violation.kind == BranchLoading.name and violation.position >= 0
    return is_on_a_branch and bool(np.isfinite(system.limits.current_max[violation.position]).any())


def worst_first(violations: Iterable[Violation]) -> tuple[Violation, ...]:
    return tuple(sorted(violations, key=lambda violation: (not violation.enforced, -violation.excess_pu)))


def operating_violations(system: System, flow: Quantities) -> Iterator[Violation]:
    """Yield a violation for each operating limit that `flow` exceeds by more than its tolerance."""
    for kind in LIMIT_KINDS.values():
        yield from kind.violations(flow, system.grid, system.limits)


def off_range(system: System, x: Floats, share: float = 1.0) -> Iterator[Violation]:
    """Yield a violation for each control in x that is outside its range by more than `share` times the tolerance."""
    controls = system.controls
    x = controls.sites.without_unused(x)
    tolerance = np.where(controls.exempt(x), np.inf, share * CONTROL_TOLERANCE)
    tolerance[controls.places] = np.inf  # `_off_step` checks the places.
    for index, value, limit, excess in outside(x, controls.lower, controls.upper, tolerance):
        control = controls[index]
        kind, element = "control_range", control.name
        if system.limits_changes and value == control.initial and control.effect == Effect.VOLTAGE:
            kind, element = LoadVoltage.name, system.grid.labels[control.target]
        elif system.limits_changes and value == control.initial and control.kind == Kind.OUTPUT:
            kind, element = GeneratorP.name, str(control.element)
        yield Violation(kind, element, value, limit, control.unit, excess * abs(control.gain))


def _past_operating_ranges(system: System, x: Floats) -> Iterator[Violation]:
    """Yield the violations of those control ranges that are also operating limits: generators' voltages and outputs."""
    x = system.controls.spread(x)
    controls = system.controls.members
    tolerance = np.where(controls.effect == Effect.VOLTAGE, VOLTAGE_TOLERANCE_PU, CONTROL_TOLERANCE)
    tolerance[controls.of_kind(Kind.OUTPUT)] = POWER_TOLERANCE_MVA
    tolerance[controls.with_effect(Effect.NONE)] = np.inf  # a device that is out of service breaks no limit
    for index, value, limit, excess in outside(x, controls.lower, controls.upper, tolerance):
        control = controls[index]
        if control.effect == Effect.VOLTAGE:
            # Where a generator may leave its set point, `system.limits` has the limits of the voltage that it reaches.
            if not system.grid.may_release_voltage[control.target]:
                yield Violation(LoadVoltage.name, system.grid.labels[control.target], value, limit, "p.u.", excess)
        elif control.kind == Kind.OUTPUT:
            yield Violation(GeneratorP.name, str(control.element), value, limit, "MW", excess * abs(control.gain))
        elif control.kind.effect == Effect.INJECTION:
            yield Violation("control_range", control.name, value, limit, control.unit, excess * abs(control.gain))


def _off_step(system: System, x: Floats, steps: bool) -> Iterator[Violation]:
    """Yield a violation for each discrete control whose value in x lies between two allowed settings.

    The violation gives the nearest allowed setting as its limit. Controls that are outside their range are skipped.
    Without `steps`, only the places of sites are checked.
    """
    controls = system.controls
    x = controls.sites.without_unused(x)
    nearest = snap(controls, x) if steps else snap_places(controls, x)
    in_range = abs(x - np.clip(x, controls.lower, controls.upper)) <= CONTROL_TOLERANCE
    in_range[controls.places] = True
    for index, value, limit, excess in outside(np.where(in_range, x, nearest), nearest, nearest, CONTROL_TOLERANCE):
        control = controls[index]
        yield Violation("control_step", control.name, value, limit, control.unit, excess * abs(control.gain))
