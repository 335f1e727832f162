"""Random problems with a choice on six to ten buses, and their optima by trying every subset and every step."""

from itertools import combinations, product

import numpy as np

import orpd_hybrid as orpd
from orpd_hybrid.methods.ipopt import IpoptModel

MOST_SOLVES = 400


def random_case(rng, path):
    """Write a grid with two generators, two taps and one or two loops. Return its number of buses."""
    count = int(rng.integers(6, 11))
    lowest_pu = rng.choice([0.9, 0.95, 0.97])
    buses = ["1 3 0 0 0 0 1 1 0 110 1 1.08 0.95"]
    for number in range(2, count + 1):
        p_mw = rng.uniform(2, 16)
        q_mvar = p_mw * rng.uniform(0.1, 0.7)
        buses.append(f"{number} {2 if number == 3 else 1} {p_mw} {q_mvar} 0 0 1 1 0 110 1 1.06 {lowest_pu}")
    ends = [(int(rng.integers(max(1, at - 3), at)), at) for at in range(2, count + 1)]
    ends += [tuple(rng.permutation(count)[:2] + 1) for _ in range(rng.integers(1, 3))]
    branches = []
    for row, (start, end) in enumerate(ends):
        ratio = rng.choice([0.975, 1, 1.02]) if row in (2, 3) else 0
        impedance = f"{rng.uniform(0.01, 0.06)} {rng.uniform(0.04, 0.16)} {0.02 * (not ratio)}"
        branches.append(f"{start} {end} {impedance} {rng.choice([0, 0, 0, 60])} 0 0 {ratio} 0 1")
    generators = ["1 0 0 100 -45 1.02 100 1 200 0", f"3 15 0 {rng.uniform(8, 40)} -15 1.01 100 1 60 0"]
    tables = {"bus": buses, "gen": generators, "branch": branches}
    path.write_text("mpc.baseMVA = 100;\n" + "".join(f"mpc.{k} = [{';'.join(v)}];\n" for k, v in tables.items()))
    return count


def random_sites(rng):
    ranges = [
        {"kind": "shunt", "q_mvar": [float(rng.choice([0, -10])), 20], "step": 5},
        {"kind": "shunt", "q_mvar": [0, 15]},
        {"kind": "generator", "p_mw": [0, 30]},
        {"kind": "generator", "p_mw": [0, 30], "q_mvar": [-5, 10]},
        {"kind": "generator", "p_mw": [10, 30], "power_factor": 0.9, "step": 10},
        {"kind": "series", "compensation": [0, 0.6]},
    ]
    if rng.random() < 0.25:
        return [ranges[at] | {"count": 1} for at in rng.choice(len(ranges), 2, replace=False)]
    return [ranges[rng.integers(len(ranges))] | {"count": int(rng.integers(1, 4))}]


def random_keys(rng, buses):
    keys = {
        "taps": [{"branches": [3, 4], "ratio": [0.96, 1.04], "step": 0.02}],
        "shunts": [{"buses": [buses - 1, buses], "q_mvar": [0, 15], "step": 5}],
        "shunt_model": str(rng.choice(["admittance", "injection"])),
        "objective": str(rng.choice(["loss", "loss", "loss", "tvd", "lindex"])),
    }
    if rng.random() < 0.55:
        keys |= {"sites": random_sites(rng), "fixed": ["T*", "QC*", *(["VG*"] if rng.random() < 0.5 else [])]}
        if rng.random() < 0.25:
            price = "loss + 0.01*sum(controls['site*.[pqc]*']**2)"
            keys |= {"objective": "priced", "objectives": {"priced": price}}
    if "sites" not in keys or ("VG*" not in keys["fixed"] and rng.random() < 0.3):
        keys["max_changes"] = int(rng.integers(1, 2 if "sites" in keys else 4))
    if rng.random() < 0.2:
        keys |= {"states": [{"load_scale": 1.1}, {"load_scale": 0.6}], "shared": ["*"] if rng.random() < 0.5 else []}
    if rng.random() < 0.2:
        keys["outages"] = {"branches": [buses], "load_vm_pu": [0.93, 1.08]}
    if rng.random() < 0.2:
        keys["generators"] = {"pv_pq": True}
    return keys


def random_problem(seed, folder):
    rng = np.random.default_rng(seed)
    path = folder / "choices.m"
    buses = random_case(rng, path)
    while True:
        problem = orpd.load(path, discrete=rng.random() < 0.7, **random_keys(rng, buses))
        if sum(1 for _ in zip(range(MOST_SOLVES + 1), _tasks(problem), strict=False)) <= MOST_SOLVES:
            return problem


def _subsets(items, most):
    return [subset for count in range(most + 1) for subset in combinations(items, count)]


def _tasks(problem):
    """Yield each subset's size, a start with one setting of its steps, and the indices of the controls to hold."""
    controls = problem.controls
    states = problem.states
    base = states.base.controls
    changes = [base.adjustable] if states.max_changes is None else _subsets(base.adjustable, states.max_changes)
    placements = [_subsets(group.numbers, len(places)) for group, places, _ in base.sites.groups]
    for changed, *placed in product(changes, *placements):
        x = problem.initial
        free = list(changed)
        for numbers, (_, places, sizes) in zip(placed, base.sites.groups, strict=True):
            x[states.columns[0, places[: len(numbers)]]] = numbers
            free += sizes[: len(numbers)].ravel().tolist()
        columns = np.flatnonzero(np.isin(states.control_of, free))
        x[columns] = np.clip(x[columns], problem.lower[columns], problem.upper[columns])
        stepped = np.intersect1d(columns, controls.stepped) if problem.discrete else columns[:0]
        held = np.setdiff1d(np.arange(len(x)), np.setdiff1d(columns, stepped))
        count = sum(map(len, placed)) + (0 if states.max_changes is None else len(changed))
        for values in product(*map(controls.steps, stepped)):
            x[stepped] = values
            yield count, x.copy(), held


def brute_force(problem):
    """Return the least feasible value for each count from 0, which is infinite if there is none."""
    model = IpoptModel(problem)
    counts = []
    rows = []
    for count, x, held in _tasks(problem):
        counts.append(count)
        rows.append(x)
        if len(held) < len(x):
            rows[-1] = model.solve(x, held, keeps_choice=False, options={"max_iter": 60}).controls
    batch = problem.evaluate(rows)
    values = np.where(batch.feasible, batch.objective, np.inf)
    return [values[np.array(counts) <= count].min() for count in range(max(counts) + 1)]


def faults_against_brute_force(seed, folder):
    """Return how the default solve is worse than trying every subset, or None if no subset is feasible."""
    problem = random_problem(seed, folder)
    best = brute_force(problem)
    result = orpd.solve(problem)
    if best[-1] == np.inf:
        return None
    return [
        f"{problem}, count {each.count}: {each.value} ({each.feasible}), against {best[each.count]}"
        for each in result.by_count
        if best[each.count] < np.inf and not (each.feasible and each.value <= best[each.count] * (1 + 1e-5) + 1e-7)
    ]
