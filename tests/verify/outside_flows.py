"""Compares the quantities of a power flow with pandapower's res_ tables and with PYPOWER's solved case.

The expected values are dicts by a quantity's name in `flow`, and then by bus or branch. None of them comes from the
product.
"""

from collections import defaultdict

import numpy as np

from tests.verify.outside_audit import q_limits

_GENERATOR_COLUMNS = ("p_mw", "q_mvar", "q_min_mvar", "q_max_mvar")
_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
_BRANCH_COLUMNS = ("from_bus", "to_bus", *_FLOWS, "loading_percent")
_NO_LIMIT_MVAR = 1e8  # Limits beyond this are placeholders, whose sums are lost to rounding.


def _busbar(net, bus):
    """Return the bus and those that closed switches join to it."""
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed]
    joined = couplers[(couplers.bus == bus) | (couplers.element == bus)]
    return frozenset({bus, *joined.bus, *joined.element})


def _sources(net, solved):
    """Yield the bus, P, Q and Q limits of each element that holds a voltage. NaN marks a limit that is not compared."""
    for table in ("ext_grid", "gen"):
        lower, upper = q_limits(net, table)
        for index, row in solved[f"res_{table}"][net[table].in_service].iterrows():
            yield net[table].bus[index], row.p_mw, row.q_mvar, lower[index], upper[index]
    at_slack = {bus for slack in [*net.ext_grid.bus, *net.gen.bus[net.gen.slack]] for bus in _busbar(net, slack)}
    for index, row in solved.res_dcline[net.dcline.in_service].iterrows():
        for end in ("from", "to"):
            bus = net.dcline[f"{end}_bus"][index]
            yield bus, 0 if bus in at_slack else -row[f"p_{end}_mw"], -row[f"q_{end}_mvar"], np.nan, np.nan
    for table in ("svc", "ssc"):
        for index, row in solved[f"res_{table}"][net[table].in_service & net[table].controllable].iterrows():
            yield net[table].bus[index], 0, -row.q_mvar, np.nan, np.nan


def expected_of_net(net, solved):
    """Return the expected values for a net, of which `solved` is a copy after `runpp`."""
    live = solved.res_bus.dropna(subset="vm_pu")
    expected = defaultdict(dict, vm_pu=live.vm_pu.to_dict(), va_degree=live.va_degree.to_dict())
    totals = defaultdict(lambda: np.zeros(4))
    for bus, *values in _sources(net, solved):
        if bus in live.index:
            totals[_busbar(net, bus)] += values
    for at, name in enumerate(_GENERATOR_COLUMNS):
        expected[f"gen_{name}"] = {buses: values[at] for buses, values in totals.items()}
    for table, sides in (("line", ("from", "to")), ("impedance", ("from", "to")), ("trafo", ("hv", "lv"))):
        for index, result in solved[f"res_{table}"].iterrows():
            row = net[table].loc[index]
            if not {row[f"{side}_bus"] for side in sides} <= set(live.index):
                continue
            key = f"{table}.{index}"
            for end, side in zip(("from", "to"), sides, strict=True):
                expected[f"{end}_bus"][key] = row[f"{side}_bus"]
                expected[f"p_{end}_mw"][key] = np.nan_to_num(result[f"p_{side}_mw"])
                expected[f"q_{end}_mvar"][key] = np.nan_to_num(result[f"q_{side}_mvar"])
            expected["loading_percent"][key] = result.get("loading_percent", np.nan)
            if table == "line":
                per_ohm = net.sn_mva / net.bus.vn_kv[row.from_bus] ** 2 * row.length_km / row.parallel
                expected["r_pu"][key] = row.r_ohm_per_km * per_ohm
                expected["x_pu"][key] = row.x_ohm_per_km * per_ohm
    for index, result in solved.res_trafo3w.iterrows():
        for side in ("hv", "mv", "lv"):
            if net.trafo3w[f"{side}_bus"][index] in live.index:
                expected["p_from_mw"][f"trafo3w.{index}.{side}"] = np.nan_to_num(result[f"p_{side}_mw"])
                expected["q_from_mvar"][f"trafo3w.{index}.{side}"] = np.nan_to_num(result[f"q_{side}_mvar"])
        windings = frozenset(f"trafo3w.{index}.{side}" for side in ("hv", "mv", "lv"))
        if windings <= expected["p_from_mw"].keys():
            expected["loading_percent"][windings] = result.loading_percent
    return expected


def expected_of_case(case, solved):
    """Return the expected values for MATPOWER's tables, of which `solved` is PYPOWER's result."""
    bus = solved["bus"]
    branch = solved["branch"]
    expected = {name: dict(bus[:, [0, column]].tolist()) for name, column in (("vm_pu", 7), ("va_degree", 8))}
    gen = np.column_stack([solved["gen"][:, :3], case["gen"][:, [4, 3]]])[case["gen"][:, 7] > 0]
    sources = np.intersect1d(gen[:, 0], bus[bus[:, 1] > 1, 0])
    for at, name in enumerate(_GENERATOR_COLUMNS, 1):
        expected[f"gen_{name}"] = {frozenset({each}): gen[gen[:, 0] == each, at].sum() for each in sources.tolist()}
    columns = {"from_bus": 0, "to_bus": 1, "r_pu": 2, "x_pu": 3} | dict(zip(_FLOWS, range(13, 17), strict=True))
    expected |= {name: dict(enumerate(branch[:, column], 1)) for name, column in columns.items()}
    flow_mva = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T))
    expected["loading_percent"] = dict(enumerate(100 * flow_mva / np.where(branch[:, 5] > 0, branch[:, 5], np.nan), 1))
    return expected


def differences(expected, found):
    """Yield each way in which `found`, a dict by name and then by key, differs from the expected values.

    A frozenset of keys stands for buses that are joined, or for the windings of one transformer. The largest of their
    values counts.
    """
    for name, ours in found.items():
        theirs = expected.get(name, {})
        if name.startswith("gen_") and len(ours) != len(theirs):
            yield f"{name} has the buses {list(ours)}, not {list(theirs)}"
        for key, value in theirs.items():
            values = [ours[each] for each in (key if isinstance(key, frozenset) else [key]) if each in ours]
            if not values:
                yield f"{name} lacks {key}"
            elif not np.isnan(value) and not _is_close(name, max(values), value):
                yield f"{name}[{key}] is {max(values)}, not {value}"


def _is_close(name, ours, theirs):
    if name.endswith(("min_mvar", "max_mvar")) and abs(theirs) > _NO_LIMIT_MVAR:
        return ours is None or ours * np.sign(theirs) > _NO_LIMIT_MVAR
    return ours is not None and abs(ours - theirs) <= (1e-6 if name.endswith("_pu") else 1e-4)


def in_flows(flows, names):
    """Return the first candidate's quantities of these names, as dicts by key."""
    found = {}
    for name in names:
        if (vector := getattr(flows, name, None)) is not None:  # A grid without ratings has no loading_percent.
            found[name] = dict(zip(vector.keys(), np.atleast_2d(np.asarray(vector))[0].tolist(), strict=True))
    return found


def in_json(entry):
    """Return the generators of a result's JSON, or of one entry of its `states`, as dicts by name and bus."""
    return {f"gen_{name}": {row["bus"]: row[name] for row in entry["generators"]} for name in _GENERATOR_COLUMNS}


def flow_mismatches(dispatch, expected, state=None):
    """Yield how the frames, the JSON and both evaluators differ from the expected values, in one intact state."""
    problem = dispatch.problem
    generators = dispatch.generators_frame
    branches = dispatch.branches_frame
    sources = {}
    if state is None:
        sources["the JSON"] = in_json(dispatch.to_dict())
    else:
        generators = generators.loc[state]
        branches = branches.loc[state]
    sources["generators_frame"] = generators[list(_GENERATOR_COLUMNS)].add_prefix("gen_").to_dict()
    sources["branches_frame"] = branches[list(_BRANCH_COLUMNS)].to_dict()
    x = [[dispatch.controls[name] for name in problem.names]]
    for evaluator in ("fast", "pandapower"):
        batch = problem.evaluate(x, evaluator, flows=True)
        if batch.converged[0] and np.array_equal(batch.controls, x):
            sources[evaluator] = in_flows(batch.flows if state is None else batch.flows[state], list(expected))
    for source, found in sources.items():
        yield from (f"{source}: {each}" for each in differences(expected, found))
