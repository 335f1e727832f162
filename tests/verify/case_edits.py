"""A change stated in a study, a state or an outage must give what the same change gives in the source file.

A trial draws a grid and a study. For each state and outage it edits its own description of the grid, and compares the
product's verdict with that on a file written from the edited description, and with PYPOWER's.
"""

import copy
import random
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

import orpd_hybrid as orpd
from orpd_hybrid.core.states import Condition
from orpd_hybrid.problem import confirm
from tests.verify.plain_grids import (
    FORMATS,
    GENERATOR,
    LOAD,
    SLACK,
    Branch,
    Bus,
    Gen,
    Outcome,
    PlainGrid,
    by_pypower,
    write,
)

_BASE_STATE = {"name": "base", "outages": []}


class Draw(random.Random):
    def between(self, lower, upper):
        return round(self.uniform(lower, upper), 4)

    def chance(self, probability):
        return self.random() < probability

    def some(self, items, most=2):
        items = list(items)
        return self.sample(items, min(len(items), self.randint(1, most)))

    def voltage_range(self):
        return [self.between(0.92, 0.995), self.between(1.02, 1.1)]


def random_grid(draw, format_):
    """A ring with chords, and sometimes a spur, whose outage cuts a bus off."""
    numbers = draw.sample(range(1, 40), draw.randint(5, 7))
    buses = {number: _random_bus(draw, format_) for number in numbers}
    slack, *others = draw.sample(numbers, 4)
    gens = []
    for number in (slack, *others):
        buses[number].kind = SLACK if number == slack else LOAD if draw.chance(0.25) else GENERATOR
        count = 1 if format_ in ("cdf", "csv") else draw.choice([1, 1, 2])
        vg = draw.between(1.0, 1.03)
        gens += [_random_gen(draw, format_, number, buses[number].kind, vg) for _ in range(count)]
    if format_ not in ("cdf", "csv"):
        draw.shuffle(gens)
    if format_ == "csv" and any(bus.bs for bus in buses.values()):
        buses[draw.choice(numbers)].injected_mvar = draw.between(1, 8)
    ring = numbers[:-1] if draw.chance(0.3) else numbers
    pairs = [*zip(ring, ring[1:] + ring[:1], strict=True), (numbers[-1], numbers[1]), draw.sample(ring, 2)]
    branches = [_random_branch(draw, format_, *ends, draw.chance(0.3)) for ends in pairs]
    branches.sort(key=lambda each: bool(each.tap))
    if format_ == "raw" and draw.chance(0.5):
        star = 10 ** len(str(max(numbers))) + 1
        buses[star] = Bus(vm_pu=(0.5, 1.5), is_star=True)
        legs = [_random_branch(draw, format_, number, star, True) for number in draw.sample(numbers, 3)]
        legs[1].shunts = legs[2].shunts = (0j, 0j)
        branches += legs
    if format_ not in ("cdf", "csv") and draw.chance(0.4):  # equipment that is out of service shifts the rows
        gens.insert(0, replace(_random_gen(draw, format_, draw.choice(numbers), GENERATOR, 1.0), on=False))
    if format_ != "cdf" and draw.chance(0.3):
        branches.insert(0, replace(_random_branch(draw, format_, *draw.sample(numbers, 2), False), on=False))
    in_current = [format_ == "raw" and draw.chance(0.5) for _ in range(2)]
    costs = [draw.between(10, 50) for _ in gens] if format_ in ("m", "py") else []
    return PlainGrid(format_, buses, gens, branches, *in_current, costs)


def _random_bus(draw, format_):
    bus = Bus(pd=draw.between(5, 30), qd=draw.between(0, 12))
    if format_ != "cdf":
        bus.vm_pu = tuple(draw.voltage_range())
    if draw.chance(0.25):
        bus.bs = draw.between(2, 12)
    if format_ == "raw" and draw.chance(0.3):
        bus.admittance_load = complex(draw.between(2, 15), -draw.between(0, 6))
    return bus


def _random_gen(draw, format_, bus, kind, vg):
    gen = Gen(bus, draw.between(5, 25), draw.between(-3, 6), (-draw.between(10, 90), draw.between(15, 90)), vg=vg)
    gen.p_mw = (0.0, draw.between(50, 160) if kind == SLACK else 50.0)
    if format_ == "raw" and kind == GENERATOR and draw.chance(0.4):
        gen.wind_mode = draw.choice([2, 2, 2, 3])
        gen.power_factor = draw.choice([-1, 1]) * draw.between(0.5, 0.95)
    return gen


def _random_branch(draw, format_, start, end, has_tap):
    branch = Branch(start, end, draw.between(0.005, 0.03), draw.between(0.05, 0.16))
    branch.rating = draw.choice([0, draw.between(20, 120)])
    if has_tap:
        branch.tap = draw.choice([-1, 1]) * draw.between(0.002, 0.03) + 1
    if not (has_tap and format_ == "raw") and draw.chance(0.7):
        branch.b = draw.between(0.01, 0.08)
    if format_ == "raw" and draw.chance(0.4):
        at_start, at_end = (complex(draw.between(0, 0.01), draw.between(-0.12, 0.04)) for _ in range(2))
        branch.shunts = (at_start, 0j if has_tap else at_end)
    if format_ in ("m", "py") and draw.chance(0.3):
        branch.degrees = (-draw.between(1, 5), draw.between(1, 5))
    return branch


def _real_buses(grid):
    return [number for number, bus in grid.buses.items() if not bus.is_star]


def _live_rows(grid):
    return [row for row, branch in enumerate(grid.branches, 1) if branch.on]


def _regulating(grid, dispatch):
    """The buses beside the slack whose generators hold the voltage. In a MATPOWER case, dispatch makes all do so."""
    kinds = (GENERATOR, LOAD) if dispatch and grid.format in ("m", "py") else (GENERATOR,)
    return [number for number, bus in grid.buses.items() if bus.kind in kinds and grid.gens_at(number)]


def _with_set_output(grid):
    kinds = (GENERATOR,) if grid.format == "raw" else (GENERATOR, LOAD)
    return [number for number, bus in grid.buses.items() if bus.kind in kinds and grid.gens_at(number)]


def random_study(draw, grid):
    dispatch = draw.chance(0.35)
    # A dispatched machine with WMOD 3 makes a PQ bus, which the reference here does not model. Other tests cover that.
    for gen in grid.gens if dispatch else ():
        gen.wind_mode = min(gen.wind_mode, 2)
    regulating = _regulating(grid, dispatch)
    slack = next(number for number, bus in grid.buses.items() if bus.kind == SLACK)
    buses = _real_buses(grid)
    rows = _live_rows(grid)
    with_charging = [row for row in rows if not (grid.format == "raw" and grid.branches[row - 1].tap)]
    choices = {
        ("loads", "p_mw"): {bus: draw.between(0, 35) for bus in draw.some(buses)},
        ("loads", "q_mvar"): {bus: draw.between(-5, 15) for bus in draw.some(buses)},
        ("loads", "vm_pu"): draw.voltage_range(),
        ("buses", "vm_pu"): {bus: draw.voltage_range() for bus in draw.some(buses)},
        ("generators", "vm_pu"): draw.voltage_range(),
        ("generators", "p_mw"): {bus: draw.between(1, 40) for bus in draw.some(_with_set_output(grid))},
        ("generators", "q_mvar"): {
            bus: [-draw.between(5, 60), draw.between(5, 60)] for bus in draw.some(regulating, 1)
        },
        ("generators", "slack_p_limits"): True,
        ("branches", "rating_mva"): {row: draw.between(15, 90) for row in draw.some(rows)},
        ("branches", "x_pu"): {row: draw.between(0.05, 0.2) for row in draw.some(rows)},
        ("branches", "b_pu"): {row: draw.between(0.01, 0.1) for row in draw.some(with_charging)},
    }
    keys = {"generators": {"dispatch": dispatch}}
    for (table, key), value in choices.items():
        if draw.chance(0.3):
            keys.setdefault(table, {})[key] = value
    if grid.format == "cdf":  # whose files have no P limits
        keys["generators"]["p_range_mw"] = {str(bus): list(grid.gens_at(bus)[0].p_mw) for bus in (slack, *regulating)}
    if draw.chance(0.15):
        keys["shunt_model"] = "injection"
    groups = [[f"VG{bus}" for bus in (slack, *regulating)], [f"T{row}" for row in rows if grid.branches[row - 1].tap]]
    keys["start"] = {name: draw.between(0.96, 1.05) for names in groups for name in names if draw.chance(0.2)}
    keys["fixed"] = [name for name in keys["start"] if name != f"VG{slack}" and draw.chance(0.5)]
    groups = [[name for name in names if name not in keys["fixed"]] for names in groups]
    keys["tied"] = [draw.sample(names, 2) for names in groups if len(names) > 1 and draw.chance(0.3)]
    if draw.chance(0.8):
        keys["outages"] = _random_outages(draw, rows, regulating)
    if draw.chance(0.3):
        keys["shared"] = [draw.choice(["T*", "QC*", "VG*"])]
    return keys, _random_states(draw, grid, regulating) if draw.chance(0.85) else None


def _random_outages(draw, rows, regulating):
    outages = {"branches": draw.some(rows)}
    if regulating and draw.chance(0.6):
        outages["generators"] = draw.some(regulating)
    for key, value in (("load_vm_pu", draw.voltage_range()), ("rating_scale", 1.2), ("corrective", ["VG*", "T*"])):
        if draw.chance(0.3):
            outages[key] = value
    return outages


def _random_states(draw, grid, regulating):
    columns = {"load_scale": (0.4, 1.5)} if draw.chance(0.7) else {}
    for prefix, buses, ends in (
        ("PD", _real_buses(grid), (0, 35)),
        ("QD", _real_buses(grid), (-5, 15)),
        ("PG", _with_set_output(grid), (1, 40)),
    ):
        for bus in draw.some(buses) if draw.chance(0.5) else ():
            is_one_of_two = prefix == "PG" and len(grid.gens_at(bus)) == 2 and draw.chance(0.5)
            columns[f"PG{bus}_{draw.randint(1, 2)}" if is_one_of_two else f"{prefix}{bus}"] = ends
    states = []
    for name in ("early", "late")[: draw.randint(1, 2)]:
        out = [f"generators.{bus}" for bus in draw.some(regulating) if draw.chance(0.4)]
        row = draw.choice(_live_rows(grid))
        if draw.chance(0.5) and _without(grid, [row]).is_connected():
            out.append(row)
        states.append({"name": name, **{key: draw.between(*ends) for key, ends in columns.items()}, "outages": out})
    return states


# The same changes, made in the description


def _without(grid, outages):
    grid = copy.deepcopy(grid)
    for key in outages:
        if isinstance(key, int):
            grid.branches[key - 1].on = False
        else:
            for gen in grid.gens_at(int(key.partition(".")[2])):
                gen.on = False
    # A three-winding transformer fails whole. Its branches come last, so removing them renumbers no others.
    ends = {grid.branches[key - 1].end for key in outages if isinstance(key, int)}
    for star in [number for number in ends if grid.buses[number].is_star]:
        grid.branches[:] = [each for each in grid.branches if each.end != star]
        del grid.buses[star]
    return grid


def _as_listed(grid, outage):
    """Return the key under which results list an outage, which for a winding is its transformer's first row."""
    if isinstance(outage, int) and grid.buses[star := grid.branches[outage - 1].end].is_star:
        return [each.end for each in grid.branches].index(star) + 1
    return outage


def _set(grid, name, value):
    """Set what a control or a column of the states is named for."""
    prefix, number, unit = re.fullmatch(r"([A-Z]+)(\d+)_?(\d*)", name).groups()
    number = int(number)
    gens = grid.gens_at(number)
    if prefix == "T":
        grid.branches[number - 1].tap = value
    elif prefix == "VG":
        for gen in gens:
            gen.vg = value
    elif prefix == "PG":
        gens = [gens[int(unit) - 1]] if unit else gens
        for gen in gens:
            gen.p = value / len(gens)
    else:
        setattr(grid.buses[number], {"PD": "pd", "QD": "qd", "QC": "bs"}[prefix], value)


def _with_study(grid, keys):
    grid = copy.deepcopy(grid)
    for number in _regulating(grid, keys["generators"]["dispatch"]):
        grid.buses[number].kind = GENERATOR
    for table, key, prefix in (("loads", "p_mw", "PD"), ("loads", "q_mvar", "QD"), ("generators", "p_mw", "PG")):
        for number, value in keys.get(table, {}).get(key, {}).items():
            _set(grid, f"{prefix}{number}", value)
    for name, value in keys["start"].items():
        _set(grid, name, value)
    for number, q_mvar in keys["generators"].get("q_mvar", {}).items():
        for gen in grid.gens_at(number):
            gen.q_mvar = tuple(limit / len(grid.gens_at(number)) for limit in q_mvar)
            gen.wind_mode = 0
    for key, field in (("rating_mva", "rating"), ("x_pu", "x"), ("b_pu", "b")):
        for row, value in keys.get("branches", {}).get(key, {}).items():
            setattr(grid.branches[row - 1], field, value)
    return grid


def edited(grid, keys, state, outage, settings):
    """The grid in one state, after one outage or none, with these settings of the controls."""
    grid = _with_study(grid, keys)
    for bus in grid.buses.values():
        scale = state.get("load_scale", 1)
        bus.pd *= scale
        bus.qd *= scale
        bus.admittance_load *= scale
    for name, value in {**settings, **state}.items():
        if name[0].isupper():
            _set(grid, name, value)
    grid = _without(grid, [*state["outages"], *([outage] if outage else [])])
    emergency = keys["outages"] if outage else {}
    for branch in grid.branches:
        branch.rating *= emergency.get("rating_scale", 1)
    for number in _real_buses(grid):
        is_load = not grid.holds_voltage(number)
        ranges = (
            is_load and emergency.get("load_vm_pu"),
            keys.get("buses", {}).get("vm_pu", {}).get(number),
            keys.get("loads" if is_load else "generators", {}).get("vm_pu"),
            grid.buses[number].vm_pu,
        )
        grid.buses[number].vm_pu = tuple(next(filter(None, ranges)))
    return grid


def _settings(values, keys, state, outage):
    """The controls' values in one case, under their plain names."""
    found = {}
    for suffix in ("", f"{state}", f"{state} without {outage}"):
        found |= {name.partition("@")[0]: value for name, value in values.items() if name.partition("@")[2] == suffix}
    return found | {follower: found[leader] for leader, follower in keys["tied"]}


def _expected_outages(grid, keys, state):
    listed = keys.get("outages", {})
    outages = [*listed.get("branches", []), *(f"generators.{bus}" for bus in listed.get("generators", []))]
    already_out = [_as_listed(grid, each) for each in state["outages"]]
    outages = [each for each in dict.fromkeys(_as_listed(grid, each) for each in outages) if each not in already_out]
    return [each for each in outages if _without(grid, [*state["outages"], each]).is_connected()]


# The comparison


def _outcome(buses, voltage, verdict):
    if voltage is None:
        return None
    broken = [
        (each.kind.replace("constraint", "generator_q"), re.findall(r"[\d-]+", each.element)[-1], each.value)
        for each in verdict.violations
        if each.enforced
    ]
    cost = verdict.metrics.get("cost_per_h")
    return Outcome(dict(zip(buses.tolist(), voltage, strict=True)), verdict.metrics["loss_mw"], sorted(broken), cost)


def _as_it_stands(path, **keys):
    problem = orpd.load(path, **keys)
    verdict = problem.as_it_stands
    return _outcome(problem.system.grid.bus_numbers, verdict.point and verdict.point.voltage, verdict)


def _differences(ours, theirs, compares_slack_output=True):
    if ours is None or theirs is None:
        if ours is not theirs:
            yield "only one of the power flows converges"
        return
    if (error := max(abs(ours.voltage[bus] - each) for bus, each in theirs.voltage.items())) > 1e-6:
        yield f"a voltage differs by {error:.3g} p.u."
    elif abs(ours.loss_mw - theirs.loss_mw) > 1e-5:
        yield f"the loss is {ours.loss_mw} MW against {theirs.loss_mw}"
    elif theirs.cost is not None and abs(ours.cost - theirs.cost) > 1e-3:
        yield f"the cost is {ours.cost} against {theirs.cost}"
    elif [each[:2] for each in ours.broken] != [each[:2] for each in theirs.broken] or any(
        abs(one[2] - other[2]) > 1e-4
        for one, other in zip(ours.broken, theirs.broken, strict=True)
        if compares_slack_output or one[0] != "generator_p"
    ):
        yield f"the broken limits are {ours.broken} against {theirs.broken}"


def _can_be_written(grid):
    """RAW can take only one of a transformer's three windings out."""
    return sum(not each.on for each in grid.branches if grid.buses[each.end].is_star) < 2


def _random_point(draw, problem):
    """Near the network's own settings, where the power flow converges and some limits hold."""
    anywhere = np.array([draw.uniform(*ends) for ends in zip(problem.lower, problem.upper, strict=True)])
    return 0.8 * np.clip(problem.initial, problem.lower, problem.upper) + 0.2 * anywhere


def _is_bound_above(problem, result):
    proof = orpd.bound(problem, best=result, time_limit=1)
    return proof.infeasible or (proof.bound or 0) > result.value + 1e-5


def trial(seed, folder, solves=False):
    """The differences found, and a count of what was tried. With `solves`, the point is Ipopt's, not a random one."""
    draw = Draw(seed)
    grid = random_grid(draw, FORMATS[seed % len(FORMATS)])
    keys, states = random_study(draw, grid)
    path, reading = write(grid, folder)
    frame = states and pd.DataFrame([each | {"outages": " ".join(map(str, each["outages"]))} for each in states])
    # The reference keeps every generator PV, whereas those of a RAW file switch after an outage by default.
    problem = orpd.load(path, discrete=False, pv_pq=False, **reading, **keys, **({"states": frame} if states else {}))
    found, tally = [], Counter({grid.format: 1})
    if solves:
        result = orpd.solve(problem, "ipopt")
        x = np.array([result.controls[name] for name in problem.names])
        if result.feasible and not problem.states.stated and _is_bound_above(problem, result):
            found.append("the lower bound is above a feasible point")
    else:
        x = _random_point(draw, problem)
    verdict = confirm(problem, x)
    if verdict.converged and abs((excess := problem.evaluate([x]).violation[0]) - verdict.excess_pu) > 1e-3:
        found.append(f"the evaluator's violation is {excess} p.u. against {verdict.excess_pu}")

    judged = {(each.state, each.outages[-1] if each.is_outage else None): each for each in verdict.conditions}
    outcomes = {case: _outcome(each.buses, each.voltage, each) for case, each in judged.items()}
    if not judged:
        outcomes["base", None] = _outcome(problem.system.grid.bus_numbers, verdict.point.voltage, verdict)
    values = dict(zip(problem.names, x.tolist(), strict=True))
    for at, state in enumerate(states or [_BASE_STATE]):
        for outage in (None, *_expected_outages(grid, keys, state)):
            place = f"{grid.format}, {state['name']} without {outage}"
            if (state["name"], outage) not in outcomes:
                found.append(f"{place}: it is not judged")
                continue
            ours = outcomes.pop((state["name"], outage))
            changed = edited(grid, keys, state, outage, _settings(values, keys, state["name"], outage))
            written = None if outage else folder / "written.m"
            if written:
                problem.states.system(Condition(at)).replay.write(written, x[problem.states.columns[at]])
            found += [f"{place}, {line}" for line in _compared(ours, changed, keys, written, folder)]
            tally.update(cases=1, feasible=bool(ours and not ours.broken))
            tally.update({kind for kind, *_ in ours.broken} if ours else ["diverged"])
    found += _as_it_stands_differences(problem, grid, keys, states or [_BASE_STATE])
    found += [f"{case} is judged, though the grid has no such case" for case in outcomes]
    return found, tally


def _as_it_stands_differences(problem, grid, keys, states):
    """Only feasibility is compared, since tied voltages are judged by the range that they have in common."""
    own = _with_study(grid, keys)
    settings = {
        follower: own.branches[int(leader[1:]) - 1].tap if leader[0] == "T" else own.gens_at(int(leader[2:]))[0].vg
        for leader, follower in keys["tied"]
    }
    for state, verdict in zip(states, problem.as_it_stands.intact or [problem.as_it_stands], strict=True):
        known = _by_pypower(edited(grid, keys, state, None, settings), keys)
        if verdict.feasible != bool(known and not known.broken):
            yield f"{grid.format}, {state['name']} as it stands: {verdict.violations} against {known and known.broken}"


def _by_pypower(grid, keys):
    dispatch = keys["generators"]["dispatch"]
    return by_pypower(
        grid,
        shunts_inject="shunt_model" in keys,
        slack_limits=keys["generators"].get("slack_p_limits", dispatch),
        slack_shared=grid.format == "raw" and not dispatch,
        angle_limits=dispatch,
    )


def _compared(ours, grid, keys, written, folder):
    yield from (f"against PYPOWER: {line}" for line in _differences(ours, _by_pypower(grid, keys)))

    dispatch = keys["generators"]["dispatch"]
    slack_limits = keys["generators"].get("slack_p_limits", dispatch)
    shared = grid.format == "raw" and not dispatch  # a MATPOWER case then names only the first machine's share
    switches = {"generators": {"slack_p_limits": slack_limits}, "branches": {"angle_limits": dispatch}}
    if written:
        differences = _differences(ours, _as_it_stands(written, **switches), compares_slack_output=not shared)
        yield from (f"against the written network: {line}" for line in differences)
    if not _can_be_written(grid):
        return
    path, reading = write(grid, folder, "edited")
    if "shunt_model" in keys:
        reading["shunt_model"] = "injection"
    if grid.format == "raw":
        switches["generators"]["dispatch"] = dispatch
    if grid.format == "cdf":  # whose files have no place for these limits
        reading["buses"] = {"vm_pu": {number: list(bus.vm_pu) for number, bus in grid.buses.items()}}
        ranges = keys["generators"]["p_range_mw"]
        switches["generators"]["p_range_mw"] = {bus: ends for bus, ends in ranges.items() if grid.gens_at(int(bus))}
    theirs = _as_it_stands(path, **reading, **switches)
    yield from (f"against the edited file: {line}" for line in _differences(ours, theirs))
