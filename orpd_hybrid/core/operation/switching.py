"""Turns PV-to-PQ switching on or off in a System.

With switching, a generator that reaches a Q limit stays at that limit, and the voltage of its bus leaves the set point.
The Q limits then belong to the power flow (`Responses.q_range`), and it is the bus voltage that can break a limit.
"""

from dataclasses import replace

import numpy as np

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Bools, Floats


def with_switching(system: System) -> System:
    """Return the system with PV-to-PQ switching at every node in `system.can_switch` that has a Q limit."""
    grid = system.grid
    limits = system.limits
    if system.can_switch is None or grid.responses.q_range is not None:
        return system
    nodes = system.can_switch & grid.is_source & (np.isfinite(limits.q_min) | np.isfinite(limits.q_max))
    if not nodes.any():
        return system
    q_range = np.where(nodes[:, None], np.column_stack([limits.q_min, limits.q_max]), [-np.inf, np.inf])
    lowest_pu, highest_pu = set_point_ranges(system)
    # Without switching, the range of a voltage control is what keeps its bus within limits. With switching, the voltage
    # can leave the set point, so the bus needs that range as limits of its own.
    limits = replace(
        limits,
        vm_min=np.where(nodes, np.fmax(limits.vm_min, lowest_pu), limits.vm_min),
        vm_max=np.where(nodes, np.fmin(limits.vm_max, highest_pu), limits.vm_max),
        q_min=np.where(nodes, -np.inf, limits.q_min),
        q_max=np.where(nodes, np.inf, limits.q_max),
    )
    grid = replace(grid, responses=replace(grid.responses, q_range=q_range))
    return replace(system, grid=grid, limits=limits, replay=system.replay.with_switching(q_range))


def as_after_an_outage(system: System, load_vm_pu: tuple[float, float] | None) -> System:
    """Return the intact system with the PV-to-PQ switching that applies after an outage.

    `load_vm_pu` is the study's range for load voltages after an outage, which a bus also gets once it has switched.
    """
    if not system.switches_after_outage:
        return system
    system = with_switching(system)
    if load_vm_pu is None:
        return system
    nodes = system.grid.may_release_voltage
    limits = replace(
        system.limits,
        vm_min=np.where(nodes, np.minimum(system.limits.vm_min, load_vm_pu[0]), system.limits.vm_min),
        vm_max=np.where(nodes, np.maximum(system.limits.vm_max, load_vm_pu[1]), system.limits.vm_max),
        switched_vm_pu=load_vm_pu,
    )
    return replace(system, limits=limits)


def without_needless_switching(system: System, is_free: Bools) -> System:
    """Return the system for an optimiser's model, with Q limits in place of switching wherever the two are equivalent.

    They are equivalent if the set point can be chosen to be the voltage that the switched generator reaches. `is_free`
    marks the entries of `system.controls` that the optimiser chooses for this one power flow. The result's `replay` is
    not changed.
    """
    grid = system.grid
    if (q_range := grid.responses.q_range) is None:
        return system
    controls = system.controls
    is_own = is_free & (controls.effect == Effect.VOLTAGE) & np.array([not each.tied for each in controls], bool)
    limits = system.limits.enforced()
    lowest_pu, highest_pu = set_point_ranges(system)
    nodes = grid.may_release_voltage & np.isin(np.arange(len(grid)), controls.target[is_own])
    nodes &= (lowest_pu <= limits.vm_min) & (limits.vm_max <= highest_pu)
    limits = replace(
        system.limits,
        vm_min=np.where(nodes & (limits.vm_min == lowest_pu), -np.inf, limits.vm_min),
        vm_max=np.where(nodes & (limits.vm_max == highest_pu), np.inf, limits.vm_max),
        q_min=np.where(nodes, q_range[:, 0], limits.q_min),
        q_max=np.where(nodes, q_range[:, 1], limits.q_max),
        q_enforced=True,
    )
    others = np.where(nodes[:, None], [-np.inf, np.inf], q_range)
    responses = replace(grid.responses, q_range=others if np.isfinite(others).any() else None)
    return replace(system, grid=replace(grid, responses=responses), limits=limits)


def set_point_ranges(system: System) -> tuple[Floats, Floats]:
    """Return the lowest and the highest voltage set point of each node. Both are NaN where no control sets it."""
    controls = system.controls.members
    chosen = controls.with_effect(Effect.VOLTAGE)
    lowest_pu, highest_pu = np.full((2, len(system.grid)), np.nan)
    lowest_pu[controls.target[chosen]] = controls.lower[chosen]
    highest_pu[controls.target[chosen]] = controls.upper[chosen]
    return lowest_pu, highest_pu
