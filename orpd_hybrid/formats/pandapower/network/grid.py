"""Converts a pandapower net to the per-unit arrays of a Grid."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Branches, Grid
from orpd_hybrid.errors import abridge, refuse_if_any
from orpd_hybrid.flow.start import dc_angles
from orpd_hybrid.formats.pandapower.network.branches import TwoPorts
from orpd_hybrid.formats.pandapower.network.machines import MACHINES, dcline_output_mw, sgen_q_mvar, svc_supply_mvar
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.formats.pandapower.network.responses import responses, slack_weights
from orpd_hybrid.formats.pandapower.network.topology import INNER_SOURCES, Topology
from orpd_hybrid.util.arrays import Bools, Complexes, Floats

LOSS_TABLES = ("line", "trafo", "trafo3w", "impedance")
# For each table of loads, these are the columns to which its P and Q are proportional.
LOADS = {
    "load": ("p_mw", "q_mvar"),
    "asymmetric_load": ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"),
    "motor": ("loading_percent",),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
}
_BASE_RANGE_MVA = 1e-3, 100.0
_SET_POINT_TOLERANCE = 1e-9  # Machines on one node conflict if their set points differ by more than this.


def to_grid(
    net: Net, topology: Topology, ports: TwoPorts, place: str, base_mva: float | None = None, like: Grid | None = None
) -> Grid:
    """Build the Grid at the net's present settings, with each controllable tap at its branch's from end.

    `like` is a grid with the same branches and slack angles. If it is given, its voltages start the power flow.
    """
    ids = like.branches.ids if like else _branch_ids(net, topology)
    findings = []
    if (bad := ~np.isfinite(ports.y_mva).all(axis=(1, 2))).any():
        names = abridge(ids[branch] for branch in np.flatnonzero(bad))
        findings.append(f"{names}: its impedance comes to 0 or to no number. Correct it.")
    vm_pu, va_degree = _set_points(net, topology, findings)
    if net.options["distributed_slack"] and not slack_weights(net, topology).sum() > 0:
        findings.append(
            "distributed_slack: no live machine has a positive slack_weight. Give one, or remove the option."
        )
    refuse_if_any(place, findings)

    injection_mva = _injection_mva(net, topology)
    shunt_mva = _shunt_mva(net, topology)
    base_mva = base_mva or _base_mva(topology, ports, float(abs(injection_mva).sum() + abs(shunt_mva).sum()))
    ends = from_tapped_end(ports, topology.links[["start", "end"]].to_numpy())
    y = np.where(ports.tap_at_end[:, None, None], ports.y_mva[:, ::-1, ::-1], ports.y_mva) / base_mva
    start_vm_pu = np.where(topology.is_source, vm_pu, abs(like.voltage) if like else vm_pu[topology.is_source].mean())
    if like:
        start_rad = np.angle(like.voltage)
    else:
        start_rad = _start_angles(topology, ports, (injection_mva - shunt_mva).real, np.radians(va_degree))
    return Grid(
        base_mva=base_mva,
        ids=topology.ids,
        is_slack=topology.is_slack,
        is_source=topology.is_source,
        is_hidden=np.arange(len(topology)) >= len(topology.bus_of_node),
        injection=injection_mva / base_mva,
        generation=_generation_mw(net, topology) / base_mva,
        shunt=shunt_mva / base_mva,
        voltage=start_vm_pu * np.exp(1j * start_rad),
        responses=responses(net, topology, base_mva),
        branches=Branches(
            ids=ids,
            from_node=ends[:, 0].copy(),
            to_node=ends[:, 1].copy(),
            y_ff=y[:, 0, 0].copy(),
            y_ft=y[:, 0, 1].copy(),
            y_tf=y[:, 1, 0].copy(),
            y_tt=y[:, 1, 1].copy(),
            ratio=ports.ratio,
            counts_as_loss=topology.links["table"].isin(LOSS_TABLES).to_numpy(),
        ),
    )


def with_start_voltages(grid: Grid, voltage: Complexes) -> Grid:
    """Return the grid with these bus voltages as the start of its power flow.

    The voltages of auxiliary buses, such as transformer star points, are derived from them. Set points are kept.
    """
    start = np.where(grid.is_hidden, grid.voltage, voltage)
    inner = grid.is_hidden & ~grid.is_source
    admittance = grid.admittance()
    for branch in np.flatnonzero((grid.is_hidden & grid.is_source)[grid.branches.to_node]):
        start[grid.branches.to_node[branch]] = start[grid.branches.from_node[branch]]
    start = np.where(grid.is_source, start * abs(grid.voltage / start), start)
    # No current is injected at a transformer's star point or an open branch end, so the voltages there follow from
    # those of the other buses.
    if inner.any():
        with suppress(RuntimeError):
            start[inner] = splu(admittance[inner][:, inner].tocsc()).solve(
                -admittance[inner][:, ~inner] @ start[~inner]
            )
    return replace(grid, voltage=np.where(grid.is_slack, grid.voltage, start))


def _base_mva(topology: Topology, ports: TwoPorts, size_mva: float) -> float:
    """Choose the base power: a power of ten near the net's total power. net.sn_mva is no guide, as it defaults to 1.

    Solvers stop at a per-unit mismatch, which causes the largest voltage error at the weakest bus. So the base is
    capped at ten times that bus's short-circuit power, estimated along its lowest-impedance path to a source.
    """
    links = topology.links.assign(strength=abs(ports.y_mva[:, 0, 1])).groupby(["start", "end"])["strength"].sum()
    ends = links.index.get_level_values(0).to_numpy(np.int32), links.index.get_level_values(1).to_numpy(np.int32)
    impedances = sparse.csr_array((1 / links.to_numpy(), ends), (len(topology),) * 2)
    farthest = dijkstra(impedances, False, np.flatnonzero(topology.is_source), min_only=True).max()
    wanted_mva = min(size_mva or 1.0, 10 / farthest if farthest else np.inf)
    return float(10 ** np.floor(np.log10(np.clip(wanted_mva, *_BASE_RANGE_MVA))))


def from_tapped_end(ports: TwoPorts, by_end: np.ndarray) -> np.ndarray:
    """Reorder an array indexed by (branch, end) from pandapower's order of the ends to the Grid's, tapped end first."""
    return np.where(ports.tap_at_end[:, None], by_end[:, ::-1], by_end)


def shunt_step_mva(net: Net) -> Complexes:
    """Return the admittance of one step of each shunt. pandapower counts a shunt's power as consumed."""
    return net.complex_numbers("shunt", "p_mw", "q_mvar").conj() * _shunt_scale(net)


def _shunt_scale(net: Net) -> Floats:
    return (net.kv("shunt") / net.numbers("shunt", "vn_kv")) ** 2


def _generation_mw(net: Net, topology: Topology) -> Floats:
    """Return the scheduled output of gens and DC lines by node, or NaN at a slack or where there is none."""
    count = topology.total(net, "gen", np.ones(len(net["gen"])))
    p_mw = topology.total(net, "gen", net.numbers("gen", "p_mw") * net.numbers("gen", "scaling"))
    converters_mw = _converters_mw(net, topology)
    return np.where(
        topology.is_slack, np.nan, np.where((count > 0) | (converters_mw != 0), p_mw + converters_mw, np.nan)
    )


def _converters_mw(net: Net, topology: Topology) -> Floats:
    """Return the active power that DC lines inject at each node."""
    ends = zip(("from_bus", "to_bus"), dcline_output_mw(net), strict=True)
    return np.sum([topology.total(net, "dcline", p_mw, bus) for bus, p_mw in ends], axis=0)


def _powers_mva(net: Net) -> dict[str, Complexes]:
    """Return the P + jQ of loads and inverters before `scaling`, by table, in each table's own sign convention."""
    powers = {table: net.complex_numbers(table, "p_mw", "q_mvar") for table in ("load", "storage")}
    powers["sgen"] = net.numbers("sgen", "p_mw") + 1j * sgen_q_mvar(net)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        powers[table] = np.sum(
            [net.complex_numbers(table, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"], axis=0
        )
    motor_mw = net.numbers("motor", "pn_mech_mw") * net.numbers("motor", "loading_percent")
    motor_mw = motor_mw / net.numbers("motor", "efficiency_percent")
    powers["motor"] = motor_mw + 1j * abs(motor_mw) * np.tan(np.arccos(net.numbers("motor", "cos_phi")))
    return powers


def cut_off_load_mw(net: Net, topology: Topology) -> tuple[list[int], Floats]:
    """Return the bus, and the demand at nominal voltage, of each load in service that has no path to a slack."""
    buses: list[int] = []
    demand_mw: list[float] = []
    if (topology.node_of_bus < 0).any():
        powers = _powers_mva(net)
        for table in LOADS:
            if table in powers:
                p_mw = powers[table].real * net.numbers(table, "scaling")
            else:
                p_mw = net.numbers(table, "ps_mw") + net.numbers(table, "pz_mw")
            is_cut_off = net.flags(table) & (topology.nodes(net, table) < 0)
            buses += net.numbers(table, "bus")[is_cut_off].astype(int).tolist()
            demand_mw += p_mw[is_cut_off].tolist()
    return buses, np.array(demand_mw)


def generation_at_mw(net: Net, is_chosen_bus: Bools) -> float:
    """Return the summed active output of the generators in service at the chosen rows of the bus table.

    Storage counts while it discharges.
    """
    outputs = {table: power.real for table, power in _powers_mva(net).items() if "gen" in table}
    outputs["gen"] = net.numbers("gen", "p_mw")
    outputs["storage"] = (-net.numbers("storage", "p_mw")).clip(0)
    return sum(
        float((p_mw * net.numbers(table, "scaling"))[net.flags(table) & is_chosen_bus[net.bus_rows(table)]].sum())
        for table, p_mw in outputs.items()
    )


def _injection_mva(net: Net, topology: Topology) -> Complexes:
    powers = _powers_mva(net)
    powers["gen"] = np.where(topology.is_slack[topology.nodes(net, "gen")], 0j, net.numbers("gen", "p_mw"))

    injection = np.zeros(len(topology), complex)
    for table, power in powers.items():
        injection += topology.total(net, table, power * net.numbers(table, "scaling")) * (1 if "gen" in table else -1)
    for table in ("ward", "xward"):
        injection -= topology.total(net, table, net.complex_numbers(table, "ps_mw", "qs_mvar"))
    return injection + _converters_mw(net, topology)


def _shunt_mva(net: Net, topology: Topology) -> Complexes:
    listed = net.characteristic("shunt", "step", "p_mw") - 1j * net.characteristic("shunt", "step", "q_mvar")
    stepped = shunt_step_mva(net) * net.numbers("shunt", "step")
    banks = np.where(net.flags("shunt", "step_dependency_table"), listed * _shunt_scale(net), stepped)
    wards = (
        topology.total(net, table, net.complex_numbers(table, "pz_mw", "qz_mvar").conj()) for table in ("ward", "xward")
    )
    fixed_svcs = np.where(net.flags("svc", "controllable"), 0, svc_supply_mvar(net, "thyristor_firing_angle_degree"))
    return sum(wards, topology.total(net, "shunt", banks)) + 1j * topology.total(net, "svc", fixed_svcs)


def _set_points(net: Net, topology: Topology, findings: list[str]) -> tuple[Floats, Floats]:
    """Return, by node, the voltage magnitude that each source holds and the angle that each slack holds."""
    vm_pu = np.ones(len(topology))
    va_degree = np.zeros(len(topology))
    for table, column in INNER_SOURCES.items():
        branches, rows = topology.branches(table)
        vm_pu[topology.links["end"].to_numpy()[branches]] = net.numbers(table, column)[rows]
    magnitudes = [(each, each.vm_pu) for each in MACHINES]
    angles = [(MACHINES[0], "va_degree")] if net.options["calculate_voltage_angles"] else []
    for held, column, stated in ((vm_pu, "vm_pu", magnitudes), (va_degree, "va_degree", angles)):
        wanted = [(each.table, topology.held_nodes(net, each), net.numbers(each.table, name)) for each, name in stated]
        for _, nodes, values in wanted:
            held[nodes[nodes >= 0]] = values[nodes >= 0]
        clashes = [
            node for _, at, values in wanted for node in at[(at >= 0) & (abs(values - held[at]) > _SET_POINT_TOLERANCE)]
        ]
        for node in sorted(set(clashes)):
            names = " and ".join(net.name(table, nodes == node) for table, nodes, _ in wanted if node in nodes)
            findings.append(f"{names}: they hold {topology.ids[node]} at different {column}. Give them the same.")
    return vm_pu, va_degree


def _start_angles(topology: Topology, ports: TwoPorts, p_mw: Floats, slack_rad: Floats) -> Floats:
    """Return start angles from a DC power flow, because a flat start fails across shifts such as 150 degrees."""
    series = -ports.y_mva[:, 0, 1] * np.exp(-1j * ports.shift_rad)
    weight = abs(series) * np.where(series.imag > 0, -1, 1)
    ends = topology.links[["start", "end"]].to_numpy(np.int64)
    return dc_angles(ends, weight, ports.shift_rad, p_mw, topology.is_slack, slack_rad)


def _branch_ids(net: Net, topology: Topology) -> tuple[ElementId, ...]:
    ids = np.empty(len(topology.links), object)
    for (table, winding), links in topology.links.groupby(["table", "winding"]):
        rows = net[str(table)].iloc[links["row"]]
        columns = ["bus", "element"] if table == "switch" else MODELLED[str(table)].buses.split()
        for branch, (index, *buses) in zip(links.index, rows[columns].itertuples(), strict=True):
            ids[branch] = ElementId(str(table), index, str(winding) or "-".join(f"{bus:.0f}" for bus in buses))
    return tuple(ids)
