"""The first notices of every problem: which controls were found, which were left fixed, and what was assumed."""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.core.controls import DEFAULT_RATIO, Kind
from orpd_hybrid.core.limits import VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.study.schema import Study

_MOST_USEFUL_VM_PU = 10
_NOUNS = {Kind.VOLTAGE: "generator voltage", Kind.TAP: "tap", Kind.SHUNT: "shunt", Kind.INJECTION: "static generator"}


def summary(system: System, study: Study, is_matpower: bool) -> Iterator[str]:
    grid, controls, limits = system.grid, system.controls, system.limits
    counts = {kind: len(controls.of_kind(kind)) for kind in Kind}
    found = [f"{count} {_NOUNS[kind]}{'s' * (count > 1)}" for kind, count in counts.items() if count]
    yield f"Controls: {', '.join(found) or 'none'}. Active power stays as it is."

    held = grid.is_source & ~grid.is_hidden
    held[controls.target[controls.of_kind(Kind.VOLTAGE)]] = False
    fixed = [f"the voltage at {_buses(system, held)}"] if held.any() else []
    if is_matpower:  # a pandapower net's reader names its own, each with the reason
        off_nominal = np.setdiff1d(
            np.flatnonzero(grid.branches.ratio != 1), controls.target[controls.of_kind(Kind.TAP)]
        )
        rows = [grid.branches.labels[branch].split()[1] for branch in off_nominal]
        fixed += [f"the ratio of branch {abridge(rows)}"] if rows else []
        fixed += [f"the shunt at {_buses(system, grid.shunt.imag != 0)}"] if grid.shunt.imag.any() else []
    if study.fixed:
        fixed.append(f"{abridge(study.fixed)}, as the study says")
    if fixed:
        yield f"Left fixed: {'; '.join(fixed)}."
    vm_pu = abs(grid.voltage)
    if (outside := held & (abs(vm_pu - np.clip(vm_pu, limits.vm_min, limits.vm_max)) > VOLTAGE_TOLERANCE_PU)).any():
        yield (
            f"The fixed voltage at {_buses(system, outside)} is outside its limits, so no dispatch is feasible. "
            "Make it a control with buses under [generators], or widen vm_pu under [buses]."
        )

    ranges = [study.generators.vm_pu, study.loads.vm_pu, *study.buses.vm_pu.values()]
    if huge := [ends for ends in ranges if ends and ends[1] > _MOST_USEFUL_VM_PU]:
        yield f"The voltage range {huge[0]} has no real upper limit. If that is in percent, give it in per unit."

    assumed = []
    if is_matpower and study.taps is None and counts[Kind.TAP]:
        assumed.append(
            f"taps from {DEFAULT_RATIO[0]:.2f} to {DEFAULT_RATIO[1]:.2f} or the file's ratio, in steps of 0.01"
        )
    if is_matpower and study.shunts is None and counts[Kind.SHUNT]:
        assumed.append("shunts from 0 to the file's Bs, in steps of 0.1 Mvar")
    if assumed:
        yield f"Assumed: {'; '.join(assumed)}."


def _buses(system: System, nodes: np.ndarray) -> str:
    return f"bus {abridge(system.grid.labels[node].removeprefix('bus ') for node in np.flatnonzero(nodes))}"
