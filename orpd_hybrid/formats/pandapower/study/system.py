"""Builds the System for a study of a pandapower net, with controls and limits in the net's own indices and units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Controls, Effect, Kind
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, abridge, refuse_if_any
from orpd_hybrid.formats.choices import site_controls
from orpd_hybrid.formats.pandapower.files.net_file import NetFile
from orpd_hybrid.formats.pandapower.network.branches import TwoPorts, two_ports
from orpd_hybrid.formats.pandapower.network.grid import cut_off_load_mw, to_grid, with_start_voltages
from orpd_hybrid.formats.pandapower.network.legacy import legacy_notices
from orpd_hybrid.formats.pandapower.network.machines import Machine, MovingQLimits, controlled_rows, q_limits
from orpd_hybrid.formats.pandapower.network.net import Net
from orpd_hybrid.formats.pandapower.network.responses import compensated, load_shares
from orpd_hybrid.formats.pandapower.network.topology import Topology, build_topology
from orpd_hybrid.formats.pandapower.network.validation import validated_net
from orpd_hybrid.formats.pandapower.replay import PandapowerReplay
from orpd_hybrid.formats.pandapower.sites import places_of
from orpd_hybrid.formats.pandapower.study.capability import curves, nodes_with_curves, with_capabilities
from orpd_hybrid.formats.pandapower.study.controls import cells, choose_devices, device_controls, voltage_controls
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.formats.pandapower.study.limits import (
    current_limits_mva,
    impedance_limits_mva,
    p_limits_mw,
    pinned_slacks,
    q_limits_mvar,
    voltage_limits,
)
from orpd_hybrid.formats.pandapower.study.outage_limits import changed_ranges, load_bus_ranges, outage_limits
from orpd_hybrid.formats.pandapower.study.ratings import stated_ratings
from orpd_hybrid.formats.pandapower.study.units import dispatch
from orpd_hybrid.formats.pandapower.undoing import not_run
from orpd_hybrid.formats.selection import tie, without_fixed
from orpd_hybrid.formats.switching import FOLLOWS_OUTPUT, HAS_DEPENDENT_LOAD, Switches, with_pv_pq
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools, Floats


class StateNet(NamedTuple):
    """The net in one operating state, with data that can be reused from the unchanged network.

    `base` is the unchanged network's Grid. `topology` and `ports` (the branch admittances) are None if they must be
    computed again for this state.
    """

    net: Net
    base: Grid
    topology: Topology | None
    ports: TwoPorts | None


def pandapower_system(file: NetFile, study: Study, place: str, state: StateNet | None = None) -> System:
    """Apply the study to a copy of the net, or of the net in one operating `state`, and build the resulting System."""
    net, base, known_topology, known_ports = state or (file.net, None, None, None)
    editor = Editor(net, known_topology or build_topology(net, place if state else study.network or place), study)
    net = editor.net
    topology = editor.topology
    _note_what_is_left_out(editor, file)
    editor.set_generators()
    editor.set_ratings()
    # The active outputs are set before the Q controls are chosen, since an inverter's Q range may depend on its P.
    dispatcher = dispatch(editor, file.costs)
    devices = choose_devices(editor)
    editor.set_start(outputs=False)
    if net.options["enforce_q_lims"] or study.generators.pv_pq:
        editor.state_curves_as_limits()
    # The net is validated again, because a tap position from the study's [start] table may be missing from a
    # characteristic table, or give no positive ratio.
    if study.start:
        rest = {"sn_mva": net.sn_mva, "f_hz": net.f_hz, "user_pf_options": net.options, "characteristic": net.splines}
        validated_net({**net.tables, **rest}, place)

    ports = known_ports or two_ports(net, topology)
    grid = to_grid(net, topology, ports, place, base.base_mva if base else None, base if known_ports else None)
    as_load_buses = load_bus_ranges(editor)
    vm_min, vm_max = voltage_limits(editor)
    outputs = dispatcher.controls(grid.base_mva)
    found = [*outputs, *voltage_controls(editor, vm_min, vm_max), *device_controls(editor, grid, devices)]
    untied = Controls(without_fixed(found, study, editor.findings, editor.notices))
    if study.sites:
        untied = Controls([*untied, *site_controls(study, places_of(net, topology, grid), editor.findings)])
    controls = tie(untied, study, editor.findings, editor.notices)
    voltages = untied.of_kind(Kind.VOLTAGE)
    vm_pu = np.tile(abs(grid.voltage), (2, 1))
    vm_pu[:, untied.target[voltages]] = untied.lower[voltages], untied.upper[voltages]
    q_range_mvar = np.column_stack(q_limits_mvar(editor, vm_pu))
    q_range = q_range_mvar / grid.base_mva
    regulating = _regulating_nodes(editor, q_range)
    switches = _own_switching(editor, grid, untied, regulating)
    _note_responses(editor, grid)
    pinned = pinned_slacks(editor, dispatcher.units)
    limits = _limits(editor, grid, ports, untied, (vm_min, vm_max), q_range, pinned)
    ratings = stated_ratings(editor, ports, grid.base_mva, untied, pinned)
    grid = replace(grid, units=dispatcher.table(controls, grid.is_slack, limits.p_fixed * grid.base_mva, net.sn_mva))
    refuse_if_any(place, editor.findings)

    replay = PandapowerReplay(file, net, topology, ports, grid, controls, list(cells(editor, controls)), ratings)
    replay.load_bus_ranges = changed_ranges(editor, as_load_buses, np.column_stack([vm_min, vm_max]))
    replay.moving_q_limits = MovingQLimits(
        tuple(editor.q_rules), tuple(curves(editor, "gen")), tuple(curves(editor, "sgen"))
    )
    if replay.misleads_a_flat_start:
        editor.notices.append(
            "With an SVC or an SSC, a plain `runpp` starts from flat angles, and across this net's phase shifts it may "
            "then fail or find another solution. After `apply`, give it init='results'."
        )
    notices = tuple(editor.notices)
    system = System(
        grid, controls, limits, replay, notices, tuple(editor.corrections), not_judged=not_run(file.controllers)
    )
    has_dependent_load = np.asarray(load_shares(net, topology).any(axis=0))
    obstacles = {FOLLOWS_OUTPUT: nodes_with_curves(editor), HAS_DEPENDENT_LOAD: has_dependent_load}
    system = with_pv_pq(system, study, switches, regulating, obstacles, place)
    if not known_ports:
        system = _started_as_runpp(system, place)
    system = replace(system, grid=_without_controlled_parts(system.grid, untied))
    return with_capabilities(system, editor, q_range_mvar)


def _started_as_runpp(system: System, place: str) -> System:
    """Return the system with pandapower's solution as its start voltages, if pandapower finds one.

    A power flow can have several solutions. The one that matters is the one that the user's `runpp` finds.
    """
    replay = system.replay
    assert isinstance(replay, PandapowerReplay)
    try:
        point = replay.run(system.controls.initial)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if point is None:
        return system
    replay.grid = with_start_voltages(system.grid, point.voltage)
    return replace(system, grid=replay.grid)


def _limits(
    editor: Editor,
    grid: Grid,
    ports: TwoPorts,
    controls: Controls,
    vm_range: tuple[Floats, Floats],
    q_range: Floats,
    pinned: Bools,
) -> Limits:
    study = editor.study
    base_mva = grid.base_mva
    controlled = np.isin(np.arange(len(grid)), controls.target[controls.of_kind(Kind.VOLTAGE)])
    p_min_mw, p_max_mw, p_fixed_mw = p_limits_mw(editor, controls, pinned)
    limit_mva, rated_mva = current_limits_mva(editor, ports)
    impedance_mva = impedance_limits_mva(editor)
    return Limits(
        vm_min=np.where(controlled, -np.inf, vm_range[0]),
        vm_max=np.where(controlled, np.inf, vm_range[1]),
        q_min=q_range[:, 0].copy(),
        q_max=q_range[:, 1].copy(),
        q_enforced=study.generators.q_limits,
        p_min=p_min_mw / base_mva,
        p_max=p_max_mw / base_mva,
        p_fixed=p_fixed_mw / base_mva,
        p_enforced=study.limits_slack,
        power_max=impedance_mva / base_mva,
        current_max=np.minimum(limit_mva, impedance_mva) / base_mva,
        rated_current=rated_mva / base_mva,
        flow_enforced=study.branches.ratings,
        angle_min=np.full(len(grid.branches), -np.inf),
        angle_max=np.full(len(grid.branches), np.inf),
        angle_enforced=False,
        after_outage=outage_limits(editor, rated_mva, base_mva),
    )


def _note_what_is_left_out(editor: Editor, file: NetFile) -> None:
    if (dead := editor.net.flags("bus") & ~editor.live("bus")).any():
        net = editor.net
        buses, demand_mw = cut_off_load_mw(net, editor.topology)
        load_mw = demand_mw[np.isin(buses, net["bus"].index[dead])].clip(0).sum()
        lost = f" {load_mw:.6g} MW of load there is not supplied." if load_mw else ""
        editor.notices.append(f"Left out: {net.name('bus', dead)}, with no path to a slack.{lost}")
    if file.controllers:
        indices = abridge(each.index for each in file.controllers)
        editor.notices.append(f"Ignored: controller {indices}, as in a plain `runpp`.")
    editor.notices.extend(legacy_notices(editor.net))


def _regulating_nodes(editor: Editor, q_range: Floats) -> Bools:
    """Return a mask of the nodes with a Q limit whose voltage a gen or a DC line holds, other than a slack."""
    net = editor.net
    topology = editor.topology
    references = topology.total(net, "ext_grid", np.ones(len(net["ext_grid"]))) + topology.total(
        net, "gen", net.flags("gen", "slack") * 1.0
    )
    return np.isfinite(q_range).any(axis=1) & (references == 0) & ~compensated(net, topology)


def _own_switching(editor: Editor, grid: Grid, controls: Controls, regulating: Bools) -> Switches:
    """Return when the net's option `enforce_q_lims` makes generators switch from PV to PQ, and add notices on that.

    An optimised set point needs no switching in the intact grid. So if every node in the mask `regulating` has one,
    generators switch only after an outage.
    """
    net = editor.net
    generators = editor.study.generators
    q_mvar = net.numbers("sgen", "q_mvar")
    is_clipped = np.clip(q_mvar, *q_limits(net, "sgen")) != q_mvar
    controlled = controlled_rows(net, "sgen", controls, Kind.INJECTION)
    controlled[list(curves(editor, "sgen"))] = True
    if not net.options["enforce_q_lims"]:
        if generators.pv_pq and (outside := is_clipped & ~controlled & editor.live("sgen")).any():
            editor.notices.append(
                f"{net.name('sgen', outside)}: its q_mvar is outside its limits. pv_pq leaves it there, whereas "
                "`runpp` with enforce_q_lims clips it."
            )
        return Switches.NEVER
    if (bad := controlled & is_clipped).any():
        editor.findings.append(
            f"{net.name('sgen', bad)}: with enforce_q_lims in user_pf_options, pandapower clips its q_mvar. "
            "Put q_mvar within its limits, or remove that option."
        )
    limited = regulating & ~nodes_with_curves(editor)
    fixed = limited & ~np.isin(np.arange(len(grid)), controls.target[controls.of_kind(Kind.VOLTAGE)])
    if not fixed.any():
        if not generators.pv_pq:
            is_used = editor.study.outages.listed and generators.q_limits and generators.pv_pq is None
            editor.notices.append(
                f"Ignored: enforce_q_lims in user_pf_options, except for sgens{' and outages' if is_used else ''}. "
                "Q limits are judged, not enforced by the power flow, so `runpp` with that option agrees only where "
                "they hold."
            )
        return Switches.AFTER_OUTAGES
    if (bad := limited & load_shares(net, editor.topology).any(axis=0)).any():
        editor.findings.append(
            f"{grid.name_buses(bad)}: with enforce_q_lims, pandapower makes a gen's output there depend on the voltage "
            "like the bus's loads. Give those loads constant power, or remove that option."
        )
    editor.notices.append(
        f"With enforce_q_lims, the machines at {grid.name_buses(fixed)} hold their voltage only within their Q limits."
    )
    editor.corrections.append("under enforce_q_lims, a gen with a fixed set point now stops at its Q limit")
    return Switches.ALWAYS


def _note_responses(editor: Editor, grid: Grid) -> None:
    """Add notices on how voltage-dependent loads, DC lines, SVCs and SSCs are modelled."""
    net = editor.net
    topology = editor.topology
    if (dependent := np.asarray(load_shares(net, topology).any(axis=0))).any():
        editor.notices.append(
            f"Assumed, as in `runpp`: at {grid.name_buses(dependent)}, the loads' mean const_z and const_i shares "
            "apply to the bus's whole net demand. A plain `runpp` may need max_iteration=50 there."
        )
    for table in ("dcline", "svc", "ssc"):
        if (holding := editor.live(table) & Machine(table).holds(net)).any():
            editor.notices.append(
                f"{net.name(table, holding)}: its set points are fixed, unless buses under [generators] lists its bus. "
                "Its own losses do not count as loss."
            )


def _without_controlled_parts(grid: Grid, controls: Controls) -> Grid:
    """Subtract the controlled shunts and injections from the grid's fixed ones, since the controls add them back."""
    shunt = grid.shunt.copy()
    injection = grid.injection.copy()
    # Gens at a slack bus were never part of the fixed injections, so they are not subtracted.
    held = np.array([each.element.table != "gen" or not grid.is_slack[each.target] for each in controls], bool)
    for effect, fixed in ((Effect.ADMITTANCE, shunt), (Effect.INJECTION, injection)):
        chosen = held & (controls.effect == effect)
        np.subtract.at(fixed, controls.target[chosen], (controls.gain * controls.initial)[chosen])
    return replace(grid, shunt=shunt, injection=injection)
