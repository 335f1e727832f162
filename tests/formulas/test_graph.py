"""A formula means the same to NumPy, to the fast evaluator, to pandapower and to Ipopt."""

import pickle

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods.ipopt import IpoptModel
from tests.formulas.random_formulas import pypower_names, random_number
from tests.support import random_controls

LOADS = [4, 5, 7, 9, 10, 11, 12, 13, 14]
UNLIMITED = {"generators": {"q_limits": False}, "loads": {"vm_pu": [0.5, 1.5]}, "discrete": False}


def random_objectives(seed, count):
    rng = np.random.default_rng(seed)
    return {f"f{at}": random_number(rng, 3) for at in range(count)}


def test_random_expressions_have_pypowers_values():
    objectives = random_objectives(0, 40)
    problem = orpd.load("ieee14", objectives=objectives, **UNLIMITED)
    x = random_controls(problem, 2)
    fast, judged = (problem.evaluate(x, each, flows=True).flows for each in ("fast", "pandapower"))
    for row, controls in enumerate(x):
        names, _ = pypower_names(problem, dict(zip(problem.names, controls, strict=True)))
        for name, text in objectives.items():
            expected = pytest.approx(eval(text, names), rel=1e-5, abs=1e-5)
            assert (getattr(fast, name)[row], getattr(judged, name)[row]) == (expected, expected), text


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_with_every_control_held_ipopt_can_reach_only_the_true_value(seed):
    """An epigraph variable in a place where it is not exact would let Ipopt go below the true value."""
    objectives = random_objectives(seed + 1, 5)
    problem = orpd.load("ieee14", " + ".join(objectives), objectives=objectives, **UNLIMITED)
    x = random_controls(problem, 1, seed=seed)
    optimum = IpoptModel(problem).solve(x[0], np.arange(x.size))
    assert optimum.objective == pytest.approx(problem.evaluate(x).objective[0], rel=1e-4, abs=1e-4)


def running_total(flow):
    total = 0
    for bus in flow.load_buses:
        total += abs(flow.vm_pu[bus] - 1)
    return total


SPELLINGS_OF_TVD = [
    running_total,
    lambda flow: sum(abs(flow.vm_pu[bus] - 1) for bus in LOADS),
    lambda flow: np.abs(flow.vm_pu - 1)[LOADS].sum(),
    lambda flow: 9 * np.mean(np.fabs(1 - flow.vm_pu[np.array(LOADS)])),
    lambda flow: np.ones(9) @ np.maximum(flow.vm_pu[LOADS] - 1, 1 - flow.vm_pu[LOADS]),
    lambda flow: np.sum(np.array([np.sqrt((flow.vm_pu[bus] - 1) ** 2) for bus in LOADS])),
    lambda flow: np.sum([abs(each - 1) for each in flow.vm_pu[~np.isin(flow.vm_pu.keys(), flow.gen_buses)]]),
    lambda flow: np.sum(abs(np.concatenate([flow.vm_pu[LOADS[:4]], flow.vm_pu[LOADS][4:]]) - 1)),
    lambda flow: np.log(np.e**flow.tvd),
    lambda flow: np.max([flow.tvd, np.min([flow.tvd, 0.1])]),
    "sum(abs(vm_pu - 1)[load_buses])",
    "max(tvd,\n  -1)  # a comment",
    "sum(abs(vm_pu[4, 5, 7] - 1)) + sum(abs([vm_pu[[9, 10, 11]], vm_pu[load_buses][-3], vm_pu[[13, 14]]] - 1))",
]


def test_the_usual_ways_to_write_a_formula_are_all_traced():
    objectives = {f"f{at}": each for at, each in enumerate(SPELLINGS_OF_TVD)}
    problem = orpd.load("ieee14", objectives=objectives)
    metrics = problem.as_it_stands.metrics
    assert [notice for notice in problem.system.notices if "traced" in notice] == []
    assert {name: metrics[name] for name in objectives} == pytest.approx(dict.fromkeys(objectives, metrics["tvd_pu"]))


def with_a_changed_entry(flow):
    vm_pu = alias = flow.vm_pu.copy()
    vm_pu[14] = flow.vm_pu[3] / 2
    alias *= 2
    return vm_pu[14]


# Bus 3 has the lowest voltage, which its generator holds at 1.01 p.u., and branch 6 leaves it.
WAYS_TO_BUS_3 = [
    lambda flow: np.clip(flow.vm_pu, 0, None)[3],
    lambda flow: flow.vm_pu.clip(0).round(6).copy()[3],
    lambda flow: np.where(flow.vm_pu > 0, flow.vm_pu, 0)[3],
    lambda flow: flow.vm_pu[np.argmin(flow.vm_pu)],
    lambda flow: flow.vm_pu[np.argsort(flow.vm_pu)[:1]].sum(),
    lambda flow: flow.vm_pu[flow.vm_pu.argsort()[0]],
    lambda flow: flow.vm_pu[np.argmin(flow.vm_pu) + 1],
    lambda flow: flow.vm_pu[flow.from_bus[np.where(np.isin(flow.from_bus, [3]))[0]]].sum(),
    lambda flow: sum(flow.vm_pu[flow.from_bus[at]] for at in np.flatnonzero(flow.from_bus == 3)),
    lambda flow: flow.controls["VG3"] if "VG3" in flow.controls and 3 in flow.vm_pu else 0.0,
    lambda flow: dict(flow.vm_pu.items())[3],
    lambda flow: (pd.Series(0.0, range(1, 15)) + flow.vm_pu)[3],
    lambda flow: pd.Series(flow.vm_pu).min(),
    lambda flow: flow.vm_pu[:, None].min(),
    with_a_changed_entry,
    "sum(vm_pu[from_bus[(from_bus == 3) & (to_bus >= 4)]]) * cos(2*pi)",
]


def test_keys_and_positions_are_never_confused():
    objectives = {f"f{at}": each for at, each in enumerate(WAYS_TO_BUS_3)}
    metrics = orpd.load("ieee14", objectives=objectives).as_it_stands.metrics
    assert {name: metrics[name] for name in objectives} == pytest.approx(dict.fromkeys(objectives, 1.01))


@pytest.mark.parametrize("states", [{}, {"states": [{"load_scale": 0.9}, {"load_scale": 1.0}]}], ids=["one", "two"])
def test_a_problem_keeps_the_meaning_that_its_function_had_when_it_was_loaded(states):
    target = np.array([1.0])
    problem = orpd.load("ieee14", lambda flow: np.sum((flow.vm_pu[LOADS] - target) ** 2), **states)
    written = orpd.load("ieee14", "f", objectives={"f": "sum((vm_pu[load_buses] - 1)**2)"}, **states)
    target[0] = 2.0
    x = [written.initial]
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert each.evaluate(x).objective == pytest.approx(written.evaluate(x).objective)


def test_each_state_has_its_own_load_buses():
    states = [{"name": "all"}, {"name": "less", "outages": {"generators": [8]}}]
    problem = orpd.load("ieee14", objectives={"f": "sum(abs(vm_pu[load_buses] - 1))"}, states=states)
    intact, without = (each.metrics for each in problem.as_it_stands.intact)
    assert (intact["f"], without["f"]) == pytest.approx((intact["tvd_pu"], without["tvd_pu"]))


def test_an_objective_that_reads_the_cost_dispatches_active_power():
    costs = {"generators": {"cost": {1: [20, 0], 2: [30, 0]}}}
    for objective, objectives in ((lambda flow: flow.cost + flow.loss, {}), ("g", {"f": "cost", "g": "2*f"})):
        assert "PG2" in orpd.load("ieee14", objective, objectives=objectives, **costs).names
    assert "PG2" not in orpd.load("ieee14", objectives={"f": "cost"}, **costs).names


def test_a_function_with_a_built_in_name_does_not_take_its_place():
    def loss(flow):
        return 2 * flow.loss

    problem = orpd.load("ieee14", loss)
    metrics = problem.as_it_stands.metrics
    assert problem.objective == "own_loss"
    assert metrics["own_loss"] == pytest.approx(2 * metrics["loss_mw"])
