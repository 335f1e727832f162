"""Adds to a random net: tap tables and angles, capability curves, responding loads, converters and compensators."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from tests.verify.random_networks import NAN, pick, q_limits


def _held_vm_pu(net):
    """By bus, the set point of whatever holds it."""
    columns = [("ext_grid", "bus", "vm_pu"), ("gen", "bus", "vm_pu"), ("svc", "bus", "set_vm_pu")]
    columns += [("ssc", "bus", "set_vm_pu"), ("dcline", "from_bus", "vm_from_pu"), ("dcline", "to_bus", "vm_to_pu")]
    return {bus: vm for table, *pair in columns for bus, vm in net[table][pair].itertuples(index=False)}


def _parallel_transformer(rng, net, keys):
    if len(net.trafo):
        net.trafo = pd.concat([net.trafo, net.trafo.set_axis([7])])
        if rng.random() < 0.7:
            net.trafo["tap_changer_type"] = "Ratio"
            keys["tied"] = [["trafo.7.tap_pos", "trafo.0.tap_pos"]]


def _special_tap(rng, net, keys):
    name = "trafo" if len(net.trafo) else "trafo3w"
    table, kind = net[name], pick(rng, "table", "table", "angle", "ideal")
    table["tap_changer_type"], table["tap_pos"] = "Ratio", float(rng.integers(-3, 4))
    if "tied" in keys:
        keys["all_controls"] = True
    if name == "trafo3w":
        table["tap_side"] = pick(rng, "hv", "mv", "lv")
        table["tap_at_star_point"] = kind != "ideal" and rng.random() < 0.3
    if kind == "angle":
        table["tap_step_degree"] = pick(rng, 30.0, 90.0, -60.0)
    elif kind == "ideal":
        table["tap_changer_type"], table["tap_step_percent"], table["tap_step_degree"] = "Ideal", NAN, 0.4
    else:
        steps = rng.permutation(np.arange(-3, 4))
        rows = {"id_characteristic": 4, "step": steps, "voltage_ratio": 1 + 0.015 * steps + rng.normal(0, 0.002, 7)}
        rows["angle_deg"] = pick(rng, 0.0, 0.3) * steps
        for pair in [""] if name == "trafo" else ["_hv", "_mv", "_lv"]:
            rows[f"vk{pair}_percent"] = table[f"vk{pair}_percent"].iloc[0] * (1 + rng.uniform(0, 0.02) * steps)
            rows[f"vkr{pair}_percent"] = rng.uniform(0.28, 0.32, 7)
        net["trafo_characteristic_table"] = pd.DataFrame(rows)
        table["tap_dependency_table"], table["id_characteristic_table"] = True, pd.array([4] * len(table), "Int64")


def _capability_curves(rng, net, keys):
    curves = []
    for table, size in (("gen", 30), ("sgen", 1.5)):
        if len(rows := net[table]):
            rows["reactive_capability_curve"] = chosen = rng.random(len(rows)) < 0.7
            numbers = 10 * len(curves) + np.arange(len(rows))
            rows["id_q_capability_characteristic"] = pd.array(np.where(chosen, numbers, None), "Int64")
            rows["curve_style"] = "straightLineYValues"
            for number in numbers[chosen]:
                lower, upper = size * rng.uniform(0.1, 1, (2, 3))
                points = {"p_mw": [0, size / 10, size / 5], "q_min_mvar": -lower, "q_max_mvar": upper}
                curves.append(pd.DataFrame({"id_q_capability_curve": number, **points}))
    if curves:
        net["q_capability_curve_table"] = pd.concat(curves, ignore_index=True)
        if rng.random() < 0.7:
            create_q_capability_characteristics_object(net)


def _storage(rng, net, keys):
    bus, scaling = rng.choice(net.bus.index[net.bus.vn_kv < 100]), pick(rng, 1, 1, 0.5, 2)
    more = {"min_q_mvar": -1.2, "max_q_mvar": 0.8, "controllable": True, "scaling": scaling}
    row = pp.create_storage(net, bus, rng.uniform(-1, 1), 5, rng.uniform(-0.3, 0.3), 2.5, index=12, **more)
    if rng.random() < 0.5:
        keys["sgens"] = [{"storage": [int(row)], **pick(rng, {}, {"power_factor": 0.9}, {"within_sn_mva": True})}]


def add_dispatch(rng, net):
    """Give the net units whose Q limits depend on their dispatched P. Return the study's keys for them."""
    keys = {"dispatch": True, "generators.slack_p_limits": False, "sgens": []}
    net.gen["slack"] = False
    _capability_curves(rng, net, keys)
    _storage(rng, net, {})
    for table, lowest_mw, highest_mw in (("gen", 0, 9), ("sgen", 0, 3), ("storage", -2, 3)):
        net[table]["min_p_mw"] = np.full(len(net[table]), lowest_mw, float)
        net[table]["max_p_mw"] = rng.uniform(0.7, 1, len(net[table])) * highest_mw
        net[table]["controllable"] = True
        net[table]["scaling"] = 1.0
    for table in ("sgen", "storage"):
        net[table]["sn_mva"] = rng.uniform(2, 3, len(net[table]))
        net[table]["min_q_mvar"] = np.full(len(net[table]), -1.5)
        net[table]["max_q_mvar"] = np.full(len(net[table]), 1.2)
        net[table]["q_mvar"] *= 0.1
        for index in net[table].index.tolist():
            rules = {"power_factor": 0.9}, {"within_sn_mva": True}, {"power_factor": 0.7, "within_sn_mva": True}
            if rule := pick(rng, *rules, None):
                keys["sgens"].append({table: [index], **rule})
    return keys


def _dependent_loads(rng, net, keys):
    for bus in rng.choice(net.bus.index, 2):
        pp.create_load(net, bus, rng.uniform(0, 2), rng.uniform(0, 1), in_service=rng.random() < 0.7)
    for column in (f"const_{kind}_{part}_percent" for kind in "zi" for part in "pq"):
        net.load[column] = rng.choice([0.0, 20.0, 50.0], len(net.load))


def _dcline(rng, net, keys):
    ends = rng.choice(net.bus.index, 2, replace=False)
    vm_pu = [_held_vm_pu(net).get(bus, rng.uniform(0.99, 1.03)) for bus in ends]
    limits = {f"{key[:5]}_{end}_mvar": value for end in ("from", "to") for key, value in q_limits(rng, 40).items()}
    more = {"max_p_mw": pick(rng, NAN, 2.0), "in_service": rng.random() < 0.9, "index": 3}
    pp.create_dcline(net, *ends, rng.uniform(-4, 4), 1.5, 0.02, *vm_pu, **limits, **more)


def _compensator(rng, net, keys):
    if not (free := net.bus.index.difference(list(_held_vm_pu(net))).tolist()):
        return
    bus, vm_pu = pick(rng, *free), rng.uniform(0.99, 1.02)
    more = {"controllable": rng.random() < 0.75, "in_service": rng.random() < 0.9, "index": 5}
    ohm = net.bus.vn_kv[bus] ** 2 / 40
    if rng.random() < 0.5:
        angles = pick(rng, {}, {"min_angle_degree": 110, "max_angle_degree": 130})
        pp.create_svc(net, bus, ohm / 2, -ohm, vm_pu, rng.uniform(110, 120), **angles, **more)
    else:
        pp.create_ssc(net, bus, pick(rng, 0, 0.005) * ohm, 0.2 * ohm, vm_pu, 1.01, 0, **more)
        if not more["controllable"]:  # on which pandapower fails if the bus indices have gaps
            pp.toolbox.create_continuous_bus_index(net)


def _fused_bus(rng, net, keys):
    bus = rng.choice(net.load.bus)
    twin = pp.create_bus(net, net.bus.vn_kv[bus])
    net.bus.loc[twin] = net.bus.loc[bus]
    pp.create_switch(net, bus, twin, "b")
    pp.create_load(net, twin, 1, 0.5, const_z_p_percent=pick(rng, 0, 70))


def _distributed_slack(rng, net, keys):
    net.gen["slack_weight"] = rng.choice([0.0, 0.5, 2.0], len(net.gen))
    net.ext_grid["slack_weight"] = pick(rng, 1.0, 0.0) if net.gen.slack_weight.any() else 1.0
    pp.set_user_pf_options(net, distributed_slack=True)


def _enforced_q_limits(rng, net, keys):
    net.gen["controllable"] = rng.random(len(net.gen)) < 0.4
    pp.set_user_pf_options(net, enforce_q_lims=True)


def _every_voltage(rng, net, keys):
    on = {table: net[table][net[table].in_service] for table in ("dcline", "svc", "ssc")}
    buses = [
        *net.gen.bus,
        *on["dcline"].to_bus,
        *(bus for t in ("svc", "ssc") for bus in on[t].bus[on[t].controllable]),
    ]
    keys["generators.buses"] = sorted({int(bus) for bus in buses})


def add_elements(rng, net):
    """Changes the net, and gives the study keys that go with it."""
    keys = {"all_controls": True} if rng.random() < 0.7 else {}
    additions = _parallel_transformer, _special_tap, _capability_curves, _storage, _dependent_loads, _dcline
    for add in (*additions, _compensator, _fused_bus, _distributed_slack, _enforced_q_limits, _every_voltage):
        if rng.random() < 0.3:
            add(rng, net, keys)
    return keys
