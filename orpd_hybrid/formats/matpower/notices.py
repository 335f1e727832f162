"""Writes the notices about a MATPOWER case: how ambiguous data is read, and which data is not used."""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.dc_lines import live_rows
from orpd_hybrid.formats.matpower.file import OPF_EXTENSIONS
from orpd_hybrid.formats.matpower.topology import CaseTopology
from orpd_hybrid.formats.matpower.units import MovingQ
from orpd_hybrid.study.schema import Study


def assumptions(case: mp.MatpowerCase, topology: CaseTopology, study: Study, moving: MovingQ) -> Iterator[str]:
    """Yield every notice about how the case was interpreted, including those from its importer."""
    yield from case.imported.notices
    yield from topology.notices
    if case.shunts_inject:
        yield "Shunts are fixed injections: they supply their Mvar whatever the voltage."
    yield from _generator_notices(case, topology, moving)
    yield from _unused_data_notices(case, topology, study.limits_angles, moving)
    if case.terminals and not case.equipment.dc_lines_regulate:
        yield (
            f"The DC lines in mpc.dcline row {abridge(live_rows(case) + 1)} keep their flows, and their voltages "
            "where those are no controls: buses under [generators] lists the ones that are. Their own losses do not "
            "count as loss. MATPOWER itself uses them only after toggle_dcline."
        )
    if case.idle_dc_lines:
        yield (
            f"The DC lines in mpc.dcline row {abridge(row + 1 for row in case.idle_dc_lines)} carry no power and are "
            "left out, as in MATPOWER without toggle_dcline. To have one hold the voltage of a load bus, list that "
            "bus in buses under [generators]."
        )
    rows = topology.gen_rows[topology.gen_rows < case.generators]
    gen = case.gen[rows]
    p_min_mw, p_max_mw = mp.p_limits_mw(gen)
    loads = (p_min_mw < 0) & (p_max_mw == 0) & gen[:, [mp.QMIN, mp.QMAX]].any(axis=1)
    loads &= ~np.isin(rows, [*moving.mvar_per_mw, *moving.wind])
    if study.dispatches and loads.any():
        yield (
            f"The dispatchable loads at bus {abridge(gen[loads, mp.GEN_BUS].astype(int))} may take any Q within their "
            "limits. A load keeps its power factor only in a MATPOWER case whose own Qmin or Qmax for it is 0."
        )


def _generator_notices(case: mp.MatpowerCase, topology: CaseTopology, moving: MovingQ) -> Iterator[str]:
    bus = case.bus[topology.bus_rows]
    gen = case.gen[topology.gen_rows]
    node = topology.gen_node
    numbers = bus[:, mp.BUS_I].astype(int)
    nodes = np.arange(len(bus))
    overruled = topology.is_source[node] & (gen[:, mp.VG] != topology.start_vm_pu(case)[node])
    is_fixed = np.isin(topology.gen_rows, case.equipment.fixed_generators)
    is_wind = np.isin(topology.gen_rows, list(case.equipment.power_factors.keys() - moving.wind.keys()))
    has_power_factor = np.isin(topology.gen_rows, list(moving.mvar_per_mw))
    for chosen, notice in (
        (
            np.isin(nodes, node[overruled]),
            "The generators on bus {} disagree on Vg: the last one's is the start, as in MATPOWER.",
        ),
        (
            (bus[:, mp.BUS_TYPE] != mp.PQ) & ~topology.is_source,
            "Bus {} has type 2 or 3 but no generator in service: it counts as a load bus.",
        ),
        (
            np.isin(nodes, node[is_fixed]),
            "The generation at load bus {} is fixed. It is no part of the load, so load_scale leaves it as it is.",
        ),
        (
            topology.sum_by_node(topology.sharing_gens.astype(float)) > 1,
            "The machines at slack bus {} share its output, and its P limits are the sums of theirs.",
        ),
        (
            np.isin(nodes, node[is_wind & topology.balancing_gens()]),
            "The wind machine at slack bus {} keeps the Q limits of its output in the file, whatever the slack gives.",
        ),
        (
            np.isin(nodes, node[has_power_factor]) & ~topology.is_source,
            "Bus {} is a PQ bus, since the Q of its units follows their P at a constant power factor.",
        ),
        (
            np.isin(nodes, node[~is_fixed & ~has_power_factor]) & ~topology.is_source,
            "The generators on bus {} keep their Pg and Qg, since the bus has type 1. Give it type 2 to control them.",
        ),
        (
            topology.is_source & (bus[:, mp.VMIN] == bus[:, mp.VMAX]),
            "Vmin equals Vmax at generator bus {}, so its voltage cannot move. To free it, set vm_pu under "
            "[generators] in a study.",
        ),
    ):
        if chosen.any():
            yield notice.format(abridge(numbers[chosen]))


def _unused_data_notices(
    case: mp.MatpowerCase, topology: CaseTopology, angles_enforced: bool, moving: MovingQ
) -> Iterator[str]:
    gen = case.gen[topology.gen_rows]
    branch = case.branch[topology.branch_rows]
    count = np.isfinite(mp.angle_limits_rad(branch)).any(axis=0).sum()
    if count and not angles_enforced:
        yield f"Angle difference limits (angmin, angmax) are not enforced: {count} of the branches have them."
    is_used = np.isin(topology.gen_rows, list(moving.rows)) | np.isin(topology.gen_node, list(moving.nodes))
    if gen.shape[1] > mp.PC2 and (sloped := (gen[:, mp.PC1] != gen[:, mp.PC2]) & ~is_used).any():
        rows = abridge(topology.gen_rows[sloped] + 1)
        yield f"The capability curve of mpc.gen row {rows} is not used: Qmin and Qmax are the limits."
    if case.unread_fields:
        names = abridge(f"mpc.{name}" for name in case.unread_fields)
        yield f"Not used, as in MATPOWER's own power flow: {names}."
    for name in sorted(OPF_EXTENSIONS.keys() & case.unread_fields):
        yield f"The user's {OPF_EXTENSIONS[name]} in mpc.{name} play no part here, though MATPOWER's OPF applies them."


def limited_generator_notices(limited: list[int], switching: list[int], study: Study) -> Iterator[str]:
    """Yield notices on the set points of the generators that a solved file stores at a Q limit.

    `limited` has the numbers of their buses, and `switching` of those where they keep their scheduled voltage.
    """
    opening = (
        "The file is solved, and its base case is its stored state. There the generator at bus {} is at a Q limit."
    )
    if switching:
        yield f"{opening.format(abridge(switching))} It keeps VS as its set point."
    if holding := [bus for bus in limited if bus not in switching]:
        may_ask = study.generators.q_limits and not study.generators.pv_pq
        remedy = " With pv_pq = true under [generators], it keeps VS." if may_ask else ""
        yield (
            f"{opening.format(abridge(holding))} It does not switch from PV to PQ here, so its solved voltage replaces "
            f"VS as its set point, and under other loads or settings its Q differs from PSS/E's.{remedy}"
        )
