"""The places that a MATPOWER case offers to sites, and the case with their devices in it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.siting.sites import NOWHERE, Device, SiteEffect
from orpd_hybrid.formats.choices import ON_THE_SLACK, Place, Places
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.editor import CaseEditor
from orpd_hybrid.formats.matpower.grid import current_loads


def places_of(editor: CaseEditor, controls: Controls) -> Places:
    """Return the case's buses and branch rows as candidates for sites. `controls` are the case's own controls."""
    case = editor.case
    topology = editor.topology
    loads = current_loads(case, topology)
    buses = {}
    for number, node in editor.node_of_bus.items():
        obstacle = ""
        if topology.is_slack[node]:
            obstacle = ON_THE_SLACK
        elif editor.is_star[node]:
            obstacle = "is the star point of a transformer"
        elif loads and loads.current_mva[node]:
            obstacle = "has a constant-current load, beside which no device is modelled"
        buses[number] = Place(node, obstacle, is_usual=not topology.is_source[node])
    tapped = set(controls.target[controls.on_branches].tolist())
    lines = {}
    for row, branch in editor.branch_of_row.items():
        obstacle = ""
        if case.branch[row - 1, [mp.TAP, mp.SHIFT]].any() or branch in tapped:
            obstacle = "is a transformer, and not a line"
        elif case.branch[row - 1, mp.BR_X] <= 0:
            obstacle = "has no inductive reactance to compensate"
        lines[row] = Place(branch, obstacle)
    shunt_effect = SiteEffect.INJECTION if case.shunts_inject else SiteEffect.ADMITTANCE
    return Places(buses, lines, "branch", shunt_effect, case.base_mva)


def with_devices(case: mp.MatpowerCase, devices: Iterable[Device]) -> mp.MatpowerCase:
    """Return the case with a shunt added to Bs, a generator taken off Pd and Qd, and a series capacitor off x."""
    bus = case.bus.copy()
    branch = case.branch.copy()
    for device in devices:
        if device.target == NOWHERE:
            continue
        if device.group.is_on_lines:
            branch[device.number - 1, mp.BR_X] -= device.compensation * case.branch[device.number - 1, mp.BR_X]
            continue
        row = case.bus_rows(np.array([device.number]))[0]
        if device.group.kind == "shunt":
            bus[row, mp.BS] += device.q_mvar
        else:
            bus[row, [mp.PD, mp.QD]] -= device.p_mw, device.q_mvar
    return replace(case, bus=bus, branch=branch)


def device_notices(devices: Iterable[Device], path: object) -> list[str]:
    """Return a notice on the devices that a written case holds only as a part of their buses' demand."""
    buses = sorted({each.number for each in devices if each.group.effect == SiteEffect.INJECTION})
    if not buses:
        return []
    return [f"{path} has the new devices at bus {', '.join(map(str, buses))} as negative load, in Pd and Qd."]
