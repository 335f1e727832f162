"""Writes the notices that open every problem: the controls found, the devices left fixed, and the assumptions."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.limits import VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.base import NetworkFormat
from orpd_hybrid.formats.choices import choice_notices
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools

_MAX_PLAUSIBLE_VM_PU = 10  # An upper voltage limit above this value gets a notice, since it may be in percent.


def summary(system: System, study: Study, format_: NetworkFormat) -> Iterator[str]:
    """Yield the notices that summarise the System's controls, and warn of settings that are probably mistakes."""
    grid = system.grid
    controls = system.controls
    limits = system.limits
    counts = {kind: len(controls.of_kind(kind)) for kind in Kind if kind not in (Kind.PLACE, Kind.SIZE)}
    found = [f"{count} {kind.noun}{'s' if count > 1 else ''}" for kind, count in counts.items() if count]
    active = "The slack's output is a result." if study.dispatches else "Active power stays as it is."
    yield f"Controls: {', '.join(found) or ('only the sites' if controls.sites else 'none')}. {active}"
    yield from choice_notices(system, study)

    held = grid.is_source & ~grid.is_hidden
    held[controls.members.target[controls.members.of_kind(Kind.VOLTAGE)]] = False
    fixed = [f"the voltage at {grid.name_buses(held)}"] if held.any() else []
    fixed += format_.left_fixed(system)
    if study.fixed:
        fixed.append(f"{abridge(study.fixed)}, as the study says")
    if fixed:
        yield f"Left fixed: {'; '.join(fixed)}."
    vm_pu = abs(grid.voltage)
    held = held & ~grid.may_release_voltage
    excess_pu = abs(vm_pu - np.clip(vm_pu, limits.vm_min, limits.vm_max))
    outside = held & (excess_pu > VOLTAGE_TOLERANCE_PU)
    if outside.any():
        yield (
            f"The fixed voltage at {grid.name_buses(outside)} is outside its limits, so no dispatch is feasible. "
            "Make it a control with buses under [generators], or widen vm_pu under [buses]."
        )

    if study.dispatches and (linked := _slacks_sharing_an_island(system)).any():
        yield (
            f"The slacks at {grid.name_buses(linked)} each hold their angle, so power cannot be shifted freely between "
            "them, and the optimum may cost far more. To free it, make all but one in each island generators."
        )

    ranges = [study.generators.vm_pu, study.loads.vm_pu, *study.buses.vm_pu.values()]
    if huge := [ends for ends in ranges if ends and ends[1] > _MAX_PLAUSIBLE_VM_PU]:
        yield f"The voltage range {huge[0]} has no real upper limit. If that is in percent, give it in per unit."

    if assumed := "; ".join(format_.assumed(system, study)):
        yield f"Assumed: {assumed}."


def _slacks_sharing_an_island(system: System) -> Bools:
    """Return a mask of the slack nodes that are in the same island as another slack."""
    grid = system.grid
    _, island = connected_components(abs(grid.admittance()), directed=False)
    return grid.is_slack & (np.bincount(island, grid.is_slack)[island] > 1)
