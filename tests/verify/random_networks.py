"""Small random networks with random limits, placeholders and scalings, and random study lines for them."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

NAN, INF = np.nan, np.inf


@cache
def _empty():
    return pp.create_empty_network(add_stdtypes=False)


def empty_net():
    return copy.deepcopy(_empty())


def pick(rng, *options):
    return options[rng.integers(len(options))]


def _limit(rng, real, sign=1):
    """The real limit about half of the time, else one of the ways in which people say that there is none."""
    return real if rng.random() < 0.55 else sign * pick(rng, NAN, NAN, INF, 9999, 1e9, 1e15, 1e20, 1e30)


def q_limits(rng, size):
    lower, upper = -size * rng.uniform(0.1, 1.5), size * rng.uniform(0.1, 1.5)
    return {"min_q_mvar": _limit(rng, lower, -1), "max_q_mvar": _limit(rng, upper)}


def _p_limits(rng, size):
    return {
        "min_p_mw": _limit(rng, size * rng.uniform(-1, 0.6), -1),
        "max_p_mw": _limit(rng, size * rng.uniform(0.6, 3)),
    }


def _vm_limits(rng):
    return {"min_vm_pu": pick(rng, NAN, 0.0, 0.9, 0.95, 0.98), "max_vm_pu": pick(rng, NAN, 2.0, 1.1, 1.05, 1.03)}


def _loading(rng):
    return {"max_loading_percent": pick(rng, NAN, NAN, 0, INF, 80, 100, 150, 1e9)}


def _tap(rng):
    return {
        "tap_side": pick(rng, "hv", "lv"),
        "tap_changer_type": pick(rng, "Ratio", "Ratio", None),
        "tap_neutral": 0,
        "tap_min": -3,
        "tap_max": 3,
        "tap_step_percent": 1.5,
        "tap_pos": int(rng.integers(-3, 5)),
    }


def _branches(rng, net, high, low):
    for buses, most_ka in ((high, 0.25), (low, 0.6)):
        pairs = [(rng.choice(buses[:at]), buses[at]) for at in range(1, len(buses))]
        for start, end in pairs + [rng.choice(buses, 2, replace=False)] * int(rng.integers(2)):
            if rng.random() < 0.25:
                sn_mva = rng.uniform(3, 30)
                pp.create_impedance(net, start, end, 0.0003 * sn_mva, 0.0015 * sn_mva, sn_mva)
                continue
            rating = {"df": pick(rng, 1, 1, 0.8), "parallel": pick(rng, 1, 1, 2), **_loading(rng)}
            max_i_ka = pick(rng, *rng.uniform(0.04, most_ka, 5), 99999)
            length_km = rng.uniform(1, 25 if buses is high else 4)
            line = pp.create_line_from_parameters(net, start, end, length_km, 0.12, 0.35, 15, max_i_ka, **rating)
            if rng.random() < 0.15:
                pp.create_switch(net, end, line, "l", in_ka=rng.uniform(0.02, most_ka))
    sn_mva, more = rng.uniform(8, 30), _loading(rng) | _tap(rng)
    if rng.random() < 0.75:
        pp.create_transformer_from_parameters(
            net, high[-1], low[0], sn_mva, 112, 20, 0.3, 0.5 * sn_mva, 10, 0.1, **more
        )
        return
    pp.create_load(net, third := pp.create_bus(net, 10), 3, 1)
    ratings = 110, 20, 10, sn_mva, sn_mva, rng.uniform(2, 6), 8, 3, 4, 0.3, 0.3, 0.3, 10, 0.1
    pp.create_transformer3w_from_parameters(net, high[-1], low[0], third, *ratings, **more)


def _machines(rng, net, high, low):
    vm_pu = {bus: rng.uniform(0.97, 1.06) for bus in [*high, *low]}
    limits = q_limits(rng, 60) | _p_limits(rng, 15)
    pp.create_ext_grid(net, high[0], np.clip(vm_pu[high[0]], 0.99, 1.04), controllable=rng.random() < 0.7, **limits)
    vm_pu[high[0]] = net.ext_grid.vm_pu.iloc[0]
    for bus in rng.choice([*high, low[-1]], rng.integers(0, 3)):
        limits = q_limits(rng, 40) | _p_limits(rng, 6) | (_vm_limits(rng) if rng.random() < 0.4 else {})
        flags = {"controllable": rng.random() < 0.85, "slack": bus == high[0] and rng.random() < 0.5}
        pp.create_gen(net, bus, rng.uniform(0, 8), vm_pu[bus], scaling=pick(rng, 1, 1, 0.5, 1.5), **flags, **limits)
    for bus in rng.choice(low, rng.integers(0, 3)):
        limits = q_limits(rng, 2) if rng.random() < 0.4 else {"min_q_mvar": rng.uniform(-3, 0.4), "max_q_mvar": 1.5}
        more = {"sn_mva": pick(rng, NAN, 2.1, 3, 5), "scaling": pick(rng, 1, 1, 0, 0.3, 2, -1), **_p_limits(rng, 2)}
        more["controllable"] = rng.random() < 0.7 and not max(map(abs, limits.values())) > 1e3
        pp.create_sgen(net, bus, rng.uniform(0, 2), rng.uniform(-1.5, 1.5), **more, **limits)
    if rng.random() < 0.25:
        limits = q_limits(rng, 1) | _p_limits(rng, 1)
        pp.create_storage(net, low[-1], rng.uniform(-1, 1), 5, rng.uniform(-1, 1), rng.uniform(0.5, 2), **limits)


def random_net(rng):
    net = empty_net()
    net.sn_mva = pick(rng, 1.0, 100.0)
    indices = rng.permutation(20).tolist()
    high, low = (
        [pp.create_bus(net, kv, index=indices.pop(), **_vm_limits(rng)) for _ in range(rng.integers(2, 4))]
        for kv in (110, 20)
    )
    _branches(rng, net, high, low)
    _machines(rng, net, high, low)
    for bus in [*high[1:], *low]:
        pp.create_load(net, bus, rng.uniform(0, 7), rng.uniform(-1, 3), scaling=pick(rng, 1, 1, 0.6, 1.3))
    pp.create_shunt(net, rng.choice(low), -0.5, step=int(rng.integers(0, 6)), max_step=4)
    return net


def random_case(rng):
    count = int(rng.integers(3, 8))
    numbers = rng.permutation(30)[:count] + 1
    bus = np.array([[number, 1, *rng.uniform(0, (40, 15)), 0, 0, 1, 1, 0, 110, 1, 0, 0] for number in numbers])
    bus[:, 11], bus[:, 12] = rng.choice([1.03, 1.05, 1.1, 2], count), rng.choice([0.9, 0.95, 0.98], count)
    bus[rng.integers(count), 5] = 8
    gen = []
    for at in [0, *rng.integers(0, count, rng.integers(0, 4))]:
        bus[at, 1] = 3 if at == 0 else pick(rng, 2, 2, 2, 1)
        limits = np.nan_to_num(
            [*q_limits(rng, 90).values(), *_p_limits(rng, 40).values()], nan=0, posinf=INF, neginf=-INF
        )
        curve = [0, 100, -60, 60, -5, 5] if rng.random() < 0.2 else [0] * 6
        q_min, q_max, p_min, p_max = *limits[:2], *sorted(limits[2:])
        outputs = rng.uniform((0, -20), (40, 20))
        gen.append(
            [numbers[at], *outputs, q_max, q_min, 0.97 + 0.1 * at / count, 100, 1, p_max, p_min, *curve, *[0] * 5]
        )
    branch = []
    for start, end in [(rng.integers(at), at) for at in range(1, count)] + [rng.permutation(count)[:2]]:
        rate_a, ratio = pick(rng, 0, 0, 9900, *rng.uniform(30, 150, 2)), pick(rng, 0, 0, 0.97, 1.02)
        angles = pick(rng, (0, 0), (-360, 360), (-360, 360), (0, 360), (-360, 0), (-2, 3), (-30, 30), (0, 4))
        impedance, shift = rng.uniform((0.005, 0.03, 0), (0.03, 0.12, 0.04)), pick(rng, 0, 0, 0, 2)
        branch.append([numbers[start], numbers[end], *impedance, rate_a, 0, 0, ratio, shift, 1, *angles])
    return {"bus": bus, "gen": np.array(gen), "branch": np.array(branch)}


def random_case_with_dispatch(rng):
    """A case with finite ranges of P, capability curves on most generators, and dispatchable loads."""
    case = random_case(rng)
    gen = case["gen"]
    gen[:, 8:10] = np.outer(rng.uniform(50, 100, len(gen)), [1, 0])
    gen[:, 3:5] = rng.uniform((20, -70), (70, -20), (len(gen), 2))
    gen[:, 10:16] = np.outer(rng.random(len(gen)) < 0.7, [0, 100, -60, 60, -5, 5])
    for bus in rng.choice(case["bus"][:, 0], rng.integers(0, 3)):
        p_mw = -rng.uniform(5, 30)
        q_mvar = p_mw * rng.uniform(-0.3, 0.6)
        same_bus = gen[gen[:, 0] == bus]
        vm_pu = same_bus[0, 5] if len(same_bus) else 1
        gen = np.vstack([gen, [bus, p_mw, q_mvar, max(q_mvar, 0), min(q_mvar, 0), vm_pu, 100, 1, 0, p_mw, *[0] * 11]])
    return case | {"gen": gen}


def random_keys(rng, optional):
    """Switches of a study: half of the time none, else each of them away from its default now and then."""
    switches = {"generators.q_limits": False, "branches.ratings": False, "generators.slack_p_limits": True}
    switches |= optional
    return {key: value for key, value in switches.items() if rng.random() < 0.4} if rng.random() < 0.5 else {}
