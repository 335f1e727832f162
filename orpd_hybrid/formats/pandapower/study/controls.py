"""Builds the controls of a pandapower net, and finds the cells of its tables that they set."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Effect, Kind
from orpd_hybrid.core.curves import FittedCurve
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.formats.pandapower.network.characteristics import admittances_mva
from orpd_hybrid.formats.pandapower.network.grid import shunt_step_mva
from orpd_hybrid.formats.pandapower.network.machines import MACHINES, Machine
from orpd_hybrid.formats.pandapower.network.taps import SIDES, changers
from orpd_hybrid.formats.pandapower.replay import ControlledCells
from orpd_hybrid.formats.pandapower.study.devices import Device
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.formats.pandapower.study.inverters import choose_inverters, note_fixed_inverters
from orpd_hybrid.formats.pandapower.study.shunts import choose_shunts, note_fixed_shunts
from orpd_hybrid.formats.pandapower.study.taps import choose_taps, note_fixed_taps
from orpd_hybrid.util.arrays import Floats

# For each kind of control other than a voltage, this gives the pandapower column that it sets, and that column's unit.
_COLUMNS = {
    Kind.TAP: ("tap_pos", "position"),
    Kind.SHUNT: ("step", "step"),
    Kind.INJECTION: ("q_mvar", "Mvar"),
    Kind.STORAGE: ("q_mvar", "Mvar"),
    Kind.OUTPUT: ("p_mw", "MW"),
}
# The curve of a transformer's admittances over its tap position extends this far, in tap steps, past each end of the
# tap's range, because finite differences reach beyond the ends.
_CURVE_MARGIN = 0.01


def choose_devices(editor: Editor) -> list[Device]:
    """Return the taps, shunts and inverters that become controls.

    If the study gives a tap or shunt new discrete settings, its row in the net is rewritten to match.
    """
    chosen: dict[tuple[str, int], Device] = {}
    for key, device in (*choose_taps(editor), *choose_shunts(editor), *choose_inverters(editor)):
        if (device.table, device.row) in chosen:
            editor.findings.append(f"{key}: {editor.net.name(device.table, [device.row])} is listed twice. Keep one.")
        chosen[device.table, device.row] = device
    for note in (note_fixed_taps, note_fixed_shunts, note_fixed_inverters):
        note(editor, chosen.values())
    return list(chosen.values())


def voltage_controls(editor: Editor, vm_min: Floats, vm_max: Floats) -> Iterator[Control]:
    """Yield a voltage control for each bus that the study lists under `generators.buses`.

    Without that list, a bus gets a control if all the elements that hold its voltage are controllable gens or
    ext_grids. Each control is named after the first such element at its bus.
    """
    net = editor.net
    first: dict[int, tuple[Machine, int]] = {}
    pinned: set[int] = set()
    for machine in reversed(MACHINES):
        nodes = editor.topology.held_nodes(net, machine)
        live = sorted(zip(net[machine.table].index[nodes >= 0], nodes[nodes >= 0].tolist(), strict=True), reverse=True)
        first |= {node: (machine, index) for index, node in live}
        pinned |= set(nodes[~(net.flags(machine.table, "controllable") & machine.is_generator)].tolist())
    if (buses := editor.study.generators.buses) is not None:
        pinned = set(first)
        for bus, node in editor.nodes(buses, "generators.buses"):
            pinned.discard(node)
            if node not in first:
                editor.findings.append(
                    f"generators.buses: bus {bus} has no gen or ext_grid in service. Use the index of such a bus."
                )
    for node in sorted(set(first) - pinned, key=lambda node: (MACHINES.index(first[node][0]), first[node][1])):
        (table, _, column, _), index = first[node]
        span = (vm_min[node], vm_max[node])
        element = ElementId(table, int(index))
        yield Control(
            f"{table}.{index}.{column}",
            Kind.VOLTAGE,
            node,
            "p.u.",
            *span,
            net[table].at[index, column],
            element=element,
        )


def _control(element: ElementId, kind: Kind, target: int, *range_and_effect: Any) -> Control:
    column, unit = _COLUMNS[kind]
    return Control(f"{element.table}.{element.number}.{column}", kind, target, unit, *range_and_effect, element=element)


def device_controls(editor: Editor, grid: Grid, devices: list[Device]) -> Iterator[Control]:
    """Yield the control for each chosen shunt, inverter and tap."""
    net = editor.net
    topology = editor.topology
    taps = {table: changers(net, table) for table in SIDES}
    links = topology.links[["table", "winding", "row"]].itertuples(index=False, name=None)
    branch_of = {link: branch for branch, link in enumerate(links)}
    at_a_bus = {
        "shunt": (Kind.SHUNT, shunt_step_mva(net)),
        "sgen": (Kind.INJECTION, 1j * net.numbers("sgen", "scaling")),
        # A storage unit's power counts as consumed.
        "storage": (Kind.STORAGE, -1j * net.numbers("storage", "scaling")),
    }
    nodes = {table: topology.nodes(net, table) for table in at_a_bus}
    for device in devices:
        table = device.table
        row = device.row
        span = (float(device.lower), float(device.upper))
        element = ElementId(table, int(net[table].index[row]))
        if table in at_a_bus:
            kind, gain_mva = at_a_bus[table]
            initial = net[table][_COLUMNS[kind][0]].iat[row]
            gain = gain_mva[row] / grid.base_mva
            yield _control(element, kind, nodes[table][row], *span, initial, device.steps, gain)
            continue
        tap = taps[table]
        branch = branch_of.get((table, tap.side[row] if table == "trafo3w" else "", row))
        gain = tap.per_step[row]
        offset = 1 - tap.per_step[row] * tap.neutral[row]
        initial = tap.position[row] if np.isnan(own := net.numbers(table, "tap_pos")[row]) else own
        if branch is None:
            editor.notices.append(f"Left fixed: {net.name(table, [row])} (the winding with its tap is not energised).")
        elif tap.obstacle[row]:
            arms = [branch_of.get((table, side, row), -1) for side in (SIDES[table] if table == "trafo3w" else [""])]
            control = _control(element, Kind.TAP, branch, *span, initial, device.steps)
            yield from _with_curve(editor, grid, control, row, np.array(arms))
        elif min(offset + gain * end for end in span) <= 0:
            editor.findings.append(f"{net.name(table, [row])}: its tap range reaches a ratio of 0. Narrow it.")
        else:
            yield _control(element, Kind.TAP, branch, *span, initial, device.steps, gain, offset)


def _with_curve(editor: Editor, grid: Grid, control: Control, row: int, arms: np.ndarray) -> Iterator[Control]:
    """Yield the control of a tap that changes more than the magnitude of the ratio, such as the impedance or angle.

    The transformer's admittances are fitted as a curve over the tap position. `arms` has the indices of its branches in
    the Grid, with -1 for a branch that is not energised.
    """
    table = control.element.table
    lower = min(control.lower, control.initial) - _CURVE_MARGIN
    upper = max(control.upper, control.initial) + _CURVE_MARGIN

    def admittances_pu(positions: Floats) -> np.ndarray:
        return admittances_mva(editor.net, table, row, positions)[:, arms >= 0] / grid.base_mva

    if (curve := FittedCurve.fit(arms[arms >= 0], lower, upper, admittances_pu)) is None:
        editor.findings.append(
            f"{editor.net.name(table, [row])}: its ratio and impedance do not change smoothly with tap_pos, or give no "
            "transformer at some position. Check its tap data, or leave it fixed."
        )
        return
    change = abs(curve.at(upper) / curve.at(lower) - 1)[:, 1].max() / (upper - lower)
    yield replace(control, gain=max(float(change), 1e-4), modelled_as=Effect.TWO_PORT, curve=curve)


def cells(editor: Editor, tied: Controls) -> Iterator[ControlledCells]:
    """Yield the cells of the net's tables into which the controls' values are written.

    A voltage control sets the set point of every element that holds its bus's voltage. Any other control sets the one
    cell that it is named after, such as shunt.1.step.
    """
    net = editor.net
    controls = tied.members
    # `setter` holds the index of each bus's voltage control, or -1. Its extra last entry is for de-energised
    # generators, whose bus index is -1.
    setter = np.full(len(editor.topology) + 1, -1)
    voltages = controls.of_kind(Kind.VOLTAGE)
    setter[controls.target[voltages]] = tied.leader[voltages]
    for machine in MACHINES:
        by_row = setter[editor.topology.held_nodes(net, machine)]
        if len(rows := np.flatnonzero(by_row >= 0)):
            yield ControlledCells(machine.table, machine.vm_pu, rows, by_row[rows])
    by_column = defaultdict(list)
    for at, control in zip(tied.leader.tolist(), controls, strict=True):
        if control.kind in _COLUMNS:
            table = control.element.table
            by_column[table, _COLUMNS[control.kind][0]].append((net[table].index.get_loc(control.element.number), at))
    for (table, column), pairs in by_column.items():
        yield ControlledCells(table, column, *np.array(pairs).T)
