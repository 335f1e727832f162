"""The kinds of limit that apply at a node: its voltage, and the output of its generators."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.base import LimitKind
from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU, Limits
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.util.arrays import Floats


class LoadVoltage(LimitKind):
    """The voltage magnitude at any bus whose voltage is not a control, or may leave its set point."""

    name = "load_voltage"
    unit = "p.u."
    checked_by_kernels = True
    study_ranges = "buses.vm_pu"
    widest_study_range = (0.001, 10.0)  # a study's voltage range must be positive and finite

    def elements(self, grid: Grid) -> tuple[ElementId, ...]:
        return grid.ids

    def values(self, flow: Any, grid: Grid) -> Any:
        return flow.vm

    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        return limits.vm_min, limits.vm_max

    def tolerance_pu(self, grid: Grid) -> float:
        return VOLTAGE_TOLERANCE_PU

    def widening_margin(self, violation: Violation) -> float:
        return 0.001

    def violations(self, flow: Any, grid: Grid, limits: Limits, share: float = 1.0) -> Iterator[Violation]:
        if limits.switched_vm_pu is not None:
            has_moved = grid.may_release_voltage & (abs(flow.vm - flow.vm_set) > share * VOLTAGE_TOLERANCE_PU)
            lowest_pu, highest_pu = limits.switched_vm_pu
            limits = replace(
                limits,
                vm_min=np.where(has_moved, np.maximum(limits.vm_min, lowest_pu), limits.vm_min),
                vm_max=np.where(has_moved, np.minimum(limits.vm_max, highest_pu), limits.vm_max),
            )
        return super().violations(flow, grid, limits, share)


class _GeneratorOutput(LimitKind):
    checked_by_kernels = True

    def elements(self, grid: Grid) -> tuple[ElementId, ...]:
        return grid.ids

    def tolerance_pu(self, grid: Grid) -> float:
        return POWER_TOLERANCE_MVA / grid.base_mva

    def units_per_pu(self, grid: Grid) -> float:
        return grid.base_mva


class GeneratorQ(_GeneratorOutput):
    """The summed reactive output of the generators that regulate a node's voltage."""

    name = "generator_q"
    unit = "Mvar"
    study_switch = ("generators", "q_limits")
    study_ranges = "generators.q_mvar"

    def values(self, flow: Any, grid: Grid) -> Any:
        return flow.q

    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        return limits.q_min, limits.q_max

    def is_enforced(self, limits: Limits) -> bool:
        return limits.q_enforced


class GeneratorP(_GeneratorOutput):
    """The active output at a slack. It is shown without the part that comes from generators with a fixed output."""

    name = "generator_p"
    unit = "MW"
    study_switch = ("generators", "slack_p_limits")

    def values(self, flow: Any, grid: Grid) -> Any:
        return flow.p

    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        return limits.p_min, limits.p_max

    def is_enforced(self, limits: Limits) -> bool:
        return limits.p_enforced

    def in_unit(self, grid: Grid, limits: Limits, element: int, value_pu: float) -> float:
        return super().in_unit(grid, limits, element, value_pu - limits.p_fixed[element])
