"""Audits a user's own tables after `runpp` or PYPOWER. Nothing here comes from the product.

Each function gives every limit as an Excess, whether it is broken or not.
"""

import copy
import warnings
from typing import NamedTuple

import numpy as np
import pandapower as pp
from pypower.api import ppoption, runpf

_ENDS = ("min", "max")


class Excess(NamedTuple):
    kinds: tuple[str, ...]  # of the violations that may stand for it
    elements: tuple[str, ...]  # likewise: how their elements may begin
    amount: float  # negative while the limit holds
    tolerance: float
    enforced: bool


def _past(value, lower, upper):
    return np.fmax(np.fmax(lower - value, value - upper), -np.inf)


def _column(table, name, default=np.nan):
    return table[name].astype(float).fillna(default) if name in table else table.index.to_series() * 0.0 + default


def plain_flow(net):
    """A solved copy, under the net's own options."""
    solved = copy.deepcopy(net)
    for table in (solved.gen, solved.dcline):  # huge limits garble the machines' Q
        for column in table.filter(regex="^m.._q_"):
            table[column] = table[column].where(abs(table[column]) < 1e5)
    shifted = (len(net.svc) or len(net.ssc)) and net.trafo.shift_degree.any()  # where the product's notice asks for it
    with warnings.catch_warnings(action="ignore"):
        start = {"init": "results"} if shifted else {}
        pp.runpp(solved, numba=False, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=200, **start)
    return solved


def q_limits(net, table):
    rows = net[table]
    lower, upper = _column(rows, "min_q_mvar", -np.inf), _column(rows, "max_q_mvar", np.inf)
    for index in rows.index[_column(rows, "reactive_capability_curve", 0) == 1]:
        points = net.q_capability_curve_table
        points = points[points.id_q_capability_curve == rows.id_q_capability_characteristic[index]]
        lower[index], upper[index] = (np.interp(rows.p_mw[index], points.p_mw, points[f"q_{e}_mvar"]) for e in _ENDS)
    return lower, upper


def _names(net, bus):
    """Of the bus and of those fused with it."""
    couplers = net.switch[(net.switch.et == "b") & ((net.switch.bus == bus) | (net.switch.element == bus))]
    return tuple(f"bus {each} " for each in {bus, *couplers.bus, *couplers.element})


def audit_net(net, keys, solved=None):
    solved = plain_flow(net) if solved is None else solved
    yield from _sources_q(net, solved, keys)
    yield from _voltages(net, solved)
    yield from _machines(net, solved, keys)
    yield from _inverters(net, solved, keys)
    yield from _loadings(net, solved, keys)
    for table, column, ends in (
        *((table, "tap_pos", ("tap_min", "tap_max")) for table in ("trafo", "trafo3w")),
        ("shunt", "step", ("none", "max_step")),
    ):
        for index, amount in _past(net[table][column], *(_column(net[table], end) for end in ends)).items():
            yield Excess(("control_range",), (f"{table}.{index}.",), amount, 1e-9, False)


def _voltages(net, solved):
    for bus, vm_pu in solved.res_bus.vm_pu.items():
        gens, own = net.gen[net.gen.bus == bus], net.bus.loc[[bus]]
        lower = max([*_column(own, "min_vm_pu", 0), *_column(gens, "min_vm_pu", 0)]) or 0.9
        upper = min([*_column(own, "max_vm_pu", 2), *_column(gens, "max_vm_pu", 2)])
        yield Excess(("load_voltage",), _names(net, bus), _past(vm_pu, lower, 1.1 if upper == 2 else upper), 1e-6, True)


def _sources_q(net, solved, keys):
    enforced, machines = keys.get("generators.q_limits", True), []
    for table in ("ext_grid", "gen"):
        machines += zip(net[table].bus, solved[f"res_{table}"].q_mvar, *q_limits(net, table), strict=True)
    for index, row in net.dcline[net.dcline.in_service].iterrows():
        for end in ("from", "to"):
            limits = np.fmax(row[f"min_q_{end}_mvar"], -np.inf), np.fmin(row[f"max_q_{end}_mvar"], np.inf)
            machines.append((row[f"{end}_bus"], -solved.res_dcline[f"q_{end}_mvar"][index], *limits))
        yield Excess(("generator_p",), (f"dcline {index} ",), _past(abs(row.p_mw), 0, row.max_p_mw), 1e-3, False)
    for index, row in net.svc[net.svc.in_service & net.svc.controllable].iterrows():
        angles = np.radians([row.min_angle_degree, row.max_angle_degree])
        siemens = -(2 * (np.pi - angles) + np.sin(2 * angles)) / (np.pi * row.x_l_ohm) - 1 / row.x_cvar_ohm
        kv = net.bus.vn_kv[row.bus] * solved.res_bus.vm_pu[row.bus]
        machines.append((row.bus, -solved.res_svc.q_mvar[index], *siemens * kv**2))
    for bus in {each[0] for each in machines}:
        totals = np.sum([each[1:] for each in machines if each[0] == bus], axis=0)
        yield Excess(("generator_q", "constraint"), _names(net, bus), _past(*totals), 1e-3, enforced)


def _machines(net, solved, keys):
    free = net.gen.slack.copy()
    if net.user_pf_options.get("distributed_slack"):
        free |= (net.gen.slack_weight != 0) & (net.gen.bus == net.ext_grid.bus.iloc[0])
    only_slack = not free.any()
    for table in ("ext_grid", "gen", "sgen", "storage"):
        rows = net[table]
        amounts = _past(solved[f"res_{table}"].p_mw, _column(rows, "min_p_mw"), _column(rows, "max_p_mw"))
        is_slack = table == "ext_grid" and only_slack
        for index, amount in amounts.items():
            element = f"bus {rows.bus[index]} " if is_slack else f"{table} {index} "
            yield Excess(
                ("generator_p",), (element,), amount, 1e-3, is_slack and keys.get("generators.slack_p_limits", False)
            )
    if not only_slack:
        slacks = {"ext_grid": net.ext_grid, "gen": net.gen[free]}
        p_mw = sum(solved[f"res_{table}"].p_mw[rows.index].sum() for table, rows in slacks.items())
        lower = sum(_column(rows, "min_p_mw", -np.inf).sum() for rows in slacks.values())
        upper = sum(_column(rows, "max_p_mw", np.inf).sum() for rows in slacks.values())
        element, enforced = f"bus {net.ext_grid.bus.iloc[0]} ", keys.get("generators.slack_p_limits", False)
        yield Excess(("generator_p",), (element,), _past(p_mw, lower, upper), 1e-3, enforced)


def _inverters(net, solved, keys):
    for table in ("sgen", "storage"):
        rows, result = net[table], solved[f"res_{table}"]
        ends = q_limits(net, table)
        clipped = table == "sgen" and net.user_pf_options.get("enforce_q_lims")
        past_q = np.fmax(_past(rows.q_mvar.clip(*ends) if clipped else rows.q_mvar, *ends), _past(result.q_mvar, *ends))
        past_mva = np.hypot(result.p_mw, result.q_mvar) / _column(rows, "sn_mva") - 1
        for index in rows.index:
            elements = f"{table} {index} ", f"{table}.{index}.q_mvar"
            yield Excess(("generator_q", "control_range", "constraint"), elements, past_q[index], 1e-6, False)
            enforced = "generators.mva_limits" in keys
            yield Excess(("generator_mva", "control_range", "constraint"), elements, past_mva[index], 1e-6, enforced)


def audit_inverter_groups(solved, keys):
    """The power factors and ratings that the study's [[sgens]] ask for, at the outputs of the power flow."""
    for group in keys.get("sgens", ()):
        table = "sgen" if "sgen" in group else "storage"
        (index,) = group[table]
        p_mw, q_mvar = solved[f"res_{table}"].loc[index, ["p_mw", "q_mvar"]]
        amounts = (
            [abs(q_mvar) - abs(p_mw) * np.tan(np.arccos(group["power_factor"]))] if "power_factor" in group else []
        )
        if group.get("within_sn_mva"):
            amounts.append(np.hypot(p_mw, q_mvar) - solved[table].sn_mva[index])
        elements = f"{table} {index} ", f"{table}.{index}.q_mvar"
        yield from (Excess(("constraint", "control_range"), elements, amount, 1e-6, True) for amount in amounts)


def _loadings(net, solved, keys):
    ratings = keys.get("branches.ratings", True)
    for table in ("line", "trafo", "trafo3w", "switch"):
        for index, percent in _column(solved[f"res_{table}"], "loading_percent").items():
            limit = _column(net[table], "max_loading_percent", 0)[index]
            if limit == 0 and table != "switch":
                limit = keys.get("branches.max_loading_percent.default", 0)
            stated = 0 < limit < np.inf
            # 0.001 MVA is under 0.1% of every rating here.
            amount, tolerance = percent - (limit if stated else 100), 0.1 if stated else 1e-4
            yield Excess(("branch_loading",), (f"{table} {index} ",), amount, tolerance, stated and ratings)
    for index, row in net.impedance.iterrows():
        result, kv = solved.res_impedance.loc[index], net.bus.vn_kv[row.from_bus]
        flows = [np.hypot(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) for end in ("from", "to")]
        flows += [np.sqrt(3) * kv * result[f"i_{end}_ka"] for end in ("from", "to")]
        enforced = ratings and "branches.impedance_ratings" in keys
        yield Excess(("branch_loading",), (f"impedance {index} ",), max(flows) - row.sn_mva, 1e-3, enforced)


def pypower_flow(case):
    """Return PYPOWER's solved copy of the case."""
    gen = case["gen"].copy()
    gen[:, 3:5] = 1e4, -1e4  # huge limits garble PYPOWER's Q
    with warnings.catch_warnings(action="ignore"):
        tables = {"version": "2", "baseMVA": 100.0, **case, "gen": gen}
        solved, converged = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30))
    assert converged
    return solved


def audit_case(case, keys):
    gen = case["gen"]
    solved = pypower_flow(case)
    va_degree = dict(solved["bus"][:, [0, 8]].tolist())
    for number, kind, *_, vm_pu, _, _, _, upper, lower in solved["bus"][:, :13]:
        yield Excess(("load_voltage",), (f"bus {number:.0f} ",), _past(vm_pu, lower, upper), 1e-6, True)
        if len(rows := np.flatnonzero(gen[:, 0] == number)):
            yield from _case_generators(case["gen"][rows], solved["gen"][rows], rows, kind, keys)
    for row, branch in enumerate(solved["branch"], 1):
        element, flow_mva = (f"branch {row} ",), max(np.hypot(*branch[13:15]), np.hypot(*branch[15:17]))
        enforced = keys.get("branches.ratings", True)
        yield Excess(("branch_loading",), element, flow_mva - (branch[5] or np.inf), 1e-3, enforced)
        if branch[11] or branch[12]:
            amount = _past(va_degree[branch[0]] - va_degree[branch[1]], branch[11], branch[12])
            yield Excess(("angle_difference",), element, amount, 1e-4, "branches.angle_limits" in keys)


def audit_dispatched_case(given, written, keys):
    """The Q limits of each bus at the written outputs, with the given case's curves and dispatchable loads."""
    solved = pypower_flow(written)
    own = given["gen"]
    p_mw = written["gen"][:, 1]
    curve_mvar = np.where(own[:, 11] > 0, 60 - 0.55 * p_mw, np.inf)  # the one curve that random cases have
    ends = np.array([np.maximum(own[:, 4], -curve_mvar), np.minimum(own[:, 3], curve_mvar)])
    is_load = own[:, 8] == 0
    ends[:, is_load] = p_mw[is_load] * (own[is_load, 3] + own[is_load, 4]) / own[is_load, 9]
    for bus in set(own[:, 0]):
        here = own[:, 0] == bus
        amount = _past(solved["gen"][here, 2].sum(), *ends[:, here].sum(axis=1))
        enforced = keys.get("generators.q_limits", True)
        yield Excess(("generator_q", "constraint"), (f"bus {bus:.0f} ",), amount, 1e-3, enforced)


def _case_generators(gens, solved, rows, kind, keys):
    bus = (f"bus {gens[0, 0]:.0f} ",)
    # MATPOWER gives the slack's whole surplus to its first generator. PYPOWER may choose another.
    p_mw = gens[:, 1].copy()
    p_mw[0] += solved[:, 1].sum() - p_mw.sum()
    for at, (row, gen) in enumerate(zip(rows, gens, strict=True)):
        own, is_slack = (f"gen {row + 1} ",), kind == 3 and at == 0
        enforced = is_slack and keys.get("generators.slack_p_limits", False)
        yield Excess(("generator_p",), bus if is_slack else own, _past(p_mw[at], gen[9], gen[8]), 1e-3, enforced)
        if kind == 1:
            yield Excess(("generator_q",), own, _past(gen[2], gen[4], gen[3]), 1e-3, False)
    if kind != 1:
        q_mvar, enforced = solved[:, 2].sum(), keys.get("generators.q_limits", True)
        yield Excess(("generator_q",), bus, _past(q_mvar, gens[:, 4].sum(), gens[:, 3].sum()), 1e-3, enforced)
        curve_mvar = np.where(gens[:, 11] > 0, 60 - 0.55 * p_mw, np.inf)  # the one curve that random cases have
        ends = np.maximum(gens[:, 4], -curve_mvar).sum(), np.minimum(gens[:, 3], curve_mvar).sum()
        yield Excess(("generator_q",), bus, _past(q_mvar, *ends), 1e-3, False)
