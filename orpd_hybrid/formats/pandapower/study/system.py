"""A study of a pandapower net: its controls and its limits, by the net's own indices and in its own units."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Effect, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, abridge, refuse_if_any
from orpd_hybrid.formats.pandapower.files.net_file import NetFile
from orpd_hybrid.formats.pandapower.network.branches import TwoPorts, two_ports
from orpd_hybrid.formats.pandapower.network.grid import shunt_step_mva, to_grid, with_start_voltages
from orpd_hybrid.formats.pandapower.network.taps import SIDES, changers
from orpd_hybrid.formats.pandapower.network.topology import MACHINES, build_topology
from orpd_hybrid.formats.pandapower.network.validation import validated_net
from orpd_hybrid.formats.pandapower.replay import Cells, PandapowerReplay
from orpd_hybrid.formats.pandapower.study.devices import Device, choose_devices
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.formats.pandapower.study.limits import (
    current_limits_mva,
    impedance_limits_mva,
    p_limits_mw,
    q_limits_mvar,
    voltage_limits,
)
from orpd_hybrid.formats.pandapower.study.ratings import stated_ratings
from orpd_hybrid.formats.selection import without_fixed
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Floats

# The column that each kind of control sets, and its unit.
_COLUMNS = {
    Kind.VOLTAGE: ("vm_pu", "p.u."),
    Kind.TAP: ("tap_pos", "position"),
    Kind.SHUNT: ("step", "step"),
    Kind.INJECTION: ("q_mvar", "Mvar"),
}


def pandapower_system(file: NetFile, study: Study, place: str) -> System:
    editor = Editor(file.net, build_topology(file.net, study.network or place), study)
    net, topology = editor.net, editor.topology
    _note_what_is_left_out(editor, file)
    editor.set_generators()
    editor.set_ratings()
    devices = choose_devices(editor)
    editor.set_start()
    if study.start:  # a new position may be missing from a characteristic table, or give no positive ratio
        validated_net({**net.tables, "sn_mva": net.sn_mva, "f_hz": net.f_hz, "user_pf_options": net.options}, place)

    ports = two_ports(net, topology)
    grid = to_grid(net, topology, ports, place)
    vm_min, vm_max = voltage_limits(editor)
    found = [*_voltages(editor, vm_min, vm_max), *_device_controls(editor, grid, devices)]
    controls = Controls(without_fixed(found, study, editor.findings))
    limits = _limits(editor, grid, ports, controls, vm_min, vm_max)
    controlled_sgens = net["sgen"].index.isin(
        [each.element.number for each in controls if each.element.table == "sgen"]
    )
    ratings = stated_ratings(editor, ports, grid.base_mva, controlled_sgens)
    refuse_if_any(place, editor.findings)

    replay = PandapowerReplay(file, net, topology, ports, grid, controls, list(_cells(editor, controls)), ratings)
    # A power flow can have several solutions. The one that matters is the one that the user's `runpp` finds.
    try:
        point = replay.run(controls.initial)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if point is not None:
        grid = with_start_voltages(grid, point.voltage)
        replay.start = grid.voltage
    grid = _without_controlled_parts(grid, controls)
    return System(grid, controls, limits, replay, tuple(editor.notices), tuple(editor.corrections))


def _limits(editor: Editor, grid: Grid, ports: TwoPorts, controls: Controls, vm_min: Floats, vm_max: Floats) -> Limits:
    study, base_mva = editor.study, grid.base_mva
    controlled = np.isin(np.arange(len(grid)), controls.target[controls.of_kind(Kind.VOLTAGE)])
    q_min_mvar, q_max_mvar = q_limits_mvar(editor)
    p_min_mw, p_max_mw, p_fixed_mw = p_limits_mw(editor)
    limit_mva, rated_mva = current_limits_mva(editor, ports)
    impedance_mva = impedance_limits_mva(editor)
    return Limits(
        vm_min=np.where(controlled, -np.inf, vm_min),
        vm_max=np.where(controlled, np.inf, vm_max),
        q_min=q_min_mvar / base_mva,
        q_max=q_max_mvar / base_mva,
        q_enforced=study.generators.q_limits,
        p_min=p_min_mw / base_mva,
        p_max=p_max_mw / base_mva,
        p_fixed=p_fixed_mw / base_mva,
        p_enforced=study.generators.slack_p_limits,
        power_max=impedance_mva / base_mva,
        current_max=np.minimum(limit_mva, impedance_mva) / base_mva,
        rated_current=rated_mva / base_mva,
        flow_enforced=study.branches.ratings,
        angle_min=np.full(len(grid.branches), -np.inf),
        angle_max=np.full(len(grid.branches), np.inf),
        angle_enforced=False,
    )


def _note_what_is_left_out(editor: Editor, file: NetFile) -> None:
    if (dead := editor.net.flags("bus") & ~editor.live("bus")).any():
        net = editor.net
        cut_off = net.flags("load") & dead[net.bus_rows("load")]
        load_mw = (net.numbers("load", "p_mw") * net.numbers("load", "scaling"))[cut_off].sum()
        lost = f" {load_mw:.6g} MW of load there is not supplied." if load_mw else ""
        editor.notices.append(f"Left out: {net.name('bus', dead)}, with no path to a slack.{lost}")
    if file.controllers:
        editor.notices.append(f"Ignored: controller {abridge(file.controllers)}, as in a plain `runpp`.")


def _voltages(editor: Editor, vm_min: Floats, vm_max: Floats) -> Iterator[Control]:
    """One voltage control per node, named after its first machine. By default, all of them must be controllable."""
    net = editor.net
    first: dict[int, tuple[str, int]] = {}
    pinned: set[int] = set()
    for table in reversed(MACHINES):
        nodes = editor.topology.nodes(net, table)
        live = sorted(zip(net[table].index[nodes >= 0], nodes[nodes >= 0].tolist(), strict=True), reverse=True)
        first |= {node: (table, index) for index, node in live}
        pinned |= set(nodes[~net.flags(table, "controllable")].tolist())
    if (buses := editor.study.generators.buses) is not None:
        listed = list(editor.nodes(buses, "generators.buses"))
        pinned = set(first) - {node for bus, node in listed if editor.required_machines(bus, node, "generators.buses")}
    for node in sorted(set(first) - pinned, key=first.__getitem__):
        table, index = first[node]
        vm_pu = net[table].at[index, "vm_pu"]
        yield _control(ElementId(table, int(index)), Kind.VOLTAGE, node, vm_min[node], vm_max[node], vm_pu)


def _control(element: ElementId, kind: Kind, target: int, *range_and_effect: Any) -> Control:
    column, unit = _COLUMNS[kind]
    return Control(f"{element.table}.{element.number}.{column}", kind, target, unit, *range_and_effect, element=element)


def _device_controls(editor: Editor, grid: Grid, devices: list[Device]) -> Iterator[Control]:
    net, topology = editor.net, editor.topology
    taps = {table: changers(net, table) for table in SIDES}
    links = topology.links[["table", "winding", "row"]].itertuples(index=False, name=None)
    branch_of = {link: branch for branch, link in enumerate(links)}
    nodes = {table: topology.nodes(net, table) for table in ("shunt", "sgen")}
    at_a_bus = {
        "shunt": (Kind.SHUNT, shunt_step_mva(net)),
        "sgen": (Kind.INJECTION, 1j * net.numbers("sgen", "scaling")),
    }
    for device in devices:
        table, row, span = device.table, device.row, (float(device.lower), float(device.upper))
        element = ElementId(table, int(net[table].index[row]))
        if table in at_a_bus:
            kind, gain_mva = at_a_bus[table]
            initial, gain = net[table][_COLUMNS[kind][0]].iat[row], gain_mva[row] / grid.base_mva
            yield _control(element, kind, nodes[table][row], *span, initial, device.steps, gain)
            continue
        tap = taps[table]
        branch = branch_of.get((table, tap.side[row] if table == "trafo3w" else "", row))
        gain, offset = tap.per_step[row], 1 - tap.per_step[row] * tap.neutral[row]
        if branch is None:
            editor.notices.append(f"Left fixed: {net.name(table, [row])} (the winding with its tap is not energised).")
        elif min(offset + gain * end for end in span) <= 0:
            editor.findings.append(f"{net.name(table, [row])}: its tap range reaches a ratio of 0. Narrow it.")
        else:
            initial = tap.position[row] if np.isnan(own := net.numbers(table, "tap_pos")[row]) else own
            yield _control(element, Kind.TAP, branch, *span, initial, device.steps, gain, offset)


def _cells(editor: Editor, controls: Controls) -> Iterator[Cells]:
    """A voltage control sets every machine at its node; any other control sets the cell that it is named after."""
    net, setter = editor.net, np.full(len(editor.topology) + 1, -1)  # dead machines index the extra entry
    voltages = controls.of_kind(Kind.VOLTAGE)
    setter[controls.target[voltages]] = voltages
    for table in MACHINES:
        by_row = setter[editor.topology.nodes(net, table)]
        if len(rows := np.flatnonzero(by_row >= 0)):
            yield Cells(table, "vm_pu", rows, by_row[rows])
    by_column = defaultdict(list)
    for at, control in enumerate(controls):
        if control.kind != Kind.VOLTAGE:
            table = control.element.table
            by_column[table, _COLUMNS[control.kind][0]].append((net[table].index.get_loc(control.element.number), at))
    for (table, column), pairs in by_column.items():
        yield Cells(table, column, *np.array(pairs).T)


def _without_controlled_parts(grid: Grid, controls: Controls) -> Grid:
    """Subtract the controlled shunts and injections from the grid's fixed ones, since the controls add them back."""
    shunt, injection = grid.shunt.copy(), grid.injection.copy()
    for effect, fixed in ((Effect.ADMITTANCE, shunt), (Effect.INJECTION, injection)):
        chosen = controls.with_effect(effect)
        np.subtract.at(fixed, controls.target[chosen], (controls.gain * controls.initial)[chosen])
    return replace(grid, shunt=shunt, injection=injection)
