"""The verdict on a dispatch: its metrics and broken limits, from pandapower's power flow alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.arrays import Floats
from orpd_hybrid.study.limits import CONTROL_TOLERANCE, POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU
from orpd_hybrid.study.objectives import OBJECTIVES
from orpd_hybrid.study.system import System
from orpd_hybrid.verify.replay import OperatingPoint


@dataclass(frozen=True)
class Violation:
    """A broken limit. `value` and `limit` are in `unit`; `excess_pu` makes different kinds comparable."""

    kind: str
    element: str
    value: float
    limit: float
    enforced: bool
    unit: str
    excess_pu: float

    def to_dict(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in ("kind", "element", "value", "limit", "enforced", "unit")}


@dataclass(frozen=True, eq=False)
class Verdict:
    point: OperatingPoint | None  # None if the power flow does not converge
    metrics: dict[str, float | None]
    violations: tuple[Violation, ...]  # enforced ones first, then worst first

    @property
    def converged(self) -> bool:
        return self.point is not None

    @property
    def feasible(self) -> bool:
        return self.converged and not any(violation.enforced for violation in self.violations)

    @property
    def excess_pu(self) -> float:
        """The summed excess over the enforced limits."""
        return sum(violation.excess_pu for violation in self.violations if violation.enforced) if self.point else np.inf

    def value(self, objective: str) -> float | None:
        return self.metrics[OBJECTIVES[objective].metric]


def judge(system: System, x: Floats, *, ranges: bool = True, steps: bool = False) -> Verdict:
    """Replay x exactly as given. `ranges` and `steps` say whether the controls' own limits are judged too."""
    point = system.replay.run(x)
    violations = [*(_off_range(system, x) if ranges else ()), *(_off_step(system, x) if steps else ())]
    metrics: dict[str, float | None] = dict.fromkeys(objective.metric for objective in OBJECTIVES.values())
    if point is not None:
        violations += _operating_violations(system, point)
        tvd_pu = float(abs(abs(point.voltage[system.grid.is_load]) - 1).sum())
        metrics.update(loss_mw=point.loss_mw, tvd_pu=tvd_pu, l_index=point.l_index)
    violations.sort(key=lambda violation: (not violation.enforced, -violation.excess_pu))
    return Verdict(point, metrics, tuple(violations))


def _operating_violations(system: System, point: OperatingPoint) -> Iterator[Violation]:
    grid, limits, base_mva = system.grid, system.limits, system.grid.base_mva
    vm_pu = np.where(grid.is_hidden, 1.0, abs(point.voltage))
    for node, limit, excess in _outside(vm_pu, limits.vm_min, limits.vm_max, VOLTAGE_TOLERANCE_PU):
        yield Violation("load_voltage", grid.labels[node], float(vm_pu[node]), limit, True, "p.u.", excess)

    q_range_mvar = limits.q_min * base_mva, limits.q_max * base_mva
    for node, limit, excess in _outside(point.q_mvar, *q_range_mvar, POWER_TOLERANCE_MVA):
        q_mvar = float(point.q_mvar[node])
        yield Violation("generator_q", grid.labels[node], q_mvar, limit, limits.q_enforced, "Mvar", excess / base_mva)

    worse_end = np.arange(len(grid.branches)), np.argmax(point.flow - limits.flow_max, axis=1)
    flow_mva, rating_mva = point.flow[worse_end] * base_mva, limits.flow_max[worse_end] * base_mva
    for branch, limit, excess in _outside(flow_mva, -np.inf, rating_mva, POWER_TOLERANCE_MVA):
        label, value = grid.branches.labels[branch], float(flow_mva[branch])
        unit = "MVA"
        if limits.flow_rated is not None:
            rated = limits.flow_rated[branch]
            value, unit = float(100 * (point.flow[branch] / rated).max()), "%"
            limit = round(float(100 * limits.flow_max[branch, rated.argmin()] / rated.min()), 9)
        yield Violation("branch_loading", label, value, limit, limits.flow_enforced, unit, excess / base_mva)


def _off_range(system: System, x: Floats) -> Iterator[Violation]:
    controls = system.controls
    for index, limit, excess in _outside(x, controls.lower, controls.upper, CONTROL_TOLERANCE):
        control = controls[index]
        excess_pu = excess * abs(control.gain)
        yield Violation("control_range", control.name, float(x[index]), limit, True, control.unit, excess_pu)


def _off_step(system: System, x: Floats) -> Iterator[Violation]:
    """The limit is the nearest step. A control that is off its range is reported as that, once."""
    controls = system.controls
    nearest = controls.snap(x)
    in_range = abs(x - np.clip(x, controls.lower, controls.upper)) <= CONTROL_TOLERANCE
    for index, limit, excess in _outside(np.where(in_range, x, nearest), nearest, nearest, CONTROL_TOLERANCE):
        control = controls[index]
        excess_pu = excess * abs(control.gain)
        yield Violation("control_step", control.name, float(x[index]), limit, True, control.unit, excess_pu)


def _outside(
    values: Floats, lower: Floats | float, upper: Floats, tolerance: float
) -> Iterator[tuple[int, float, float]]:
    """Index, broken limit and excess of each value outside its range. NaN is never inside."""
    nearest = np.clip(values, lower, upper)
    excess = abs(values - nearest)
    for index in np.flatnonzero(~(excess <= tolerance)):
        yield int(index), float(nearest[index]), float(excess[index])
