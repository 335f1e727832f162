"""A power flow that is solved as one island among others gives bit for bit what a plain `runpp` gives alone."""

import threading
from dataclasses import astuple
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.pf import run_newton_raphson_pf

import orpd_hybrid as orpd
from orpd_hybrid.formats import runpp
from orpd_hybrid.problem import confirm, confirm_each
from orpd_hybrid.verify.verdict import power_flows
from tests.choices.test_random_audit import random_choices
from tests.formats.matpower.tiny_case import as_text
from tests.support import pypower_flow, random_controls
from tests.verify.random_changes import random_changes
from tests.verify.random_networks import random_case, random_case_with_dispatch
from tests.verify.test_random_networks import nested

pytestmark = pytest.mark.slow


def counting_calls():
    return patch("pandapower.runpp", side_effect=pp.runpp)


def numbers(point):
    arrays = point.voltage, *point.readings, point.branch_power, [point.loss_mw, point.l_index, point.slack_p_mw]
    return np.concatenate([np.ravel(each) for each in arrays if each is not None])


def differences(points):
    """Compare the power flows of one batch with separate calls."""
    for at, ((system, x), together) in enumerate(zip(points, power_flows(points), strict=True)):
        alone = system.replay.run(x)
        if alone is None or together is None:
            if alone is not together:
                yield f"point {at} converges only {'alone' if alone else 'in company'}"
        elif not np.array_equal(numbers(alone), numbers(together), equal_nan=True):
            yield f"point {at} differs by {np.nanmax(abs(numbers(alone) - numbers(together)))}"
        elif list(map(astuple, alone.unenforced)) != list(map(astuple, together.unenforced)):
            yield f"point {at} breaks other limits"


def random_points(problem, rng, count=8):
    conditions = problem.states.conditions
    systems = [problem.states.system(conditions[at]) for at in rng.integers(len(conditions), size=count)]
    return [(each, rng.uniform(each.controls.lower, each.controls.upper)) for each in systems]


def trial_with_islands_of_a_net(seed, folder=None):
    """States, outages, PV-to-PQ switching and sites on a random net. Returns the mismatches, and no dispatches."""
    rng = np.random.default_rng(seed)
    net, keys, states = random_changes(rng)
    keys = nested(keys | {"outages.islands": "drop"} | ({"generators.pv_pq": True} if seed % 2 else {}))
    if seed % 3 == 0:
        keys["sites"] = random_choices(rng, 4.0)["sites"]
    try:
        problem = orpd.load(net, discrete=False, states=states, **keys)
    except orpd.InputError:
        return [], []
    return list(differences(random_points(problem, rng))), []


def trial_with_islands_of_a_case(seed, folder):
    rng = np.random.default_rng(seed)
    (folder / "case.m").write_text(as_text((random_case_with_dispatch if seed % 4 == 3 else random_case)(rng)))
    keys = {"outages": {"branches": "all", "generators": "all", "islands": "drop"}, "pv_pq": bool(seed % 2)}
    keys["generators"] = {"dispatch": seed % 4 == 3}
    if seed % 3 == 0:
        keys["sites"] = random_choices(rng, 20.0)["sites"]
    try:
        problem = orpd.load(folder / "case.m", discrete=False, **keys)
    except orpd.InputError:
        return [], []
    return list(differences(random_points(problem, rng))), []


@pytest.mark.parametrize("trial", [trial_with_islands_of_a_net, trial_with_islands_of_a_case])
def test_random_networks_give_the_same_numbers_in_company(trial, tmp_path):
    with patch.object(runpp, "solve_all", side_effect=runpp.solve_all) as solve_all:
        assert [line for seed in range(4) for line in trial(seed, tmp_path)[0]] == []
    assert sum(len(call.args[0]) == 8 for call in solve_all.call_args_list) >= 2


@pytest.mark.parametrize(
    "load",
    [
        lambda: orpd.load("ieee57", pv_pq=True),
        lambda: orpd.load(pn.example_multivoltage(), all_controls=True),
    ],
    ids=["switching", "fused buses, open switches, star points and extended wards"],
)
def test_one_call_solves_all_points(load):
    problem = load()
    points = [(problem.system, x) for x in random_controls(problem, 5)]
    with counting_calls() as calls:
        assert all(power_flows(points))
    assert calls.call_count == 1
    assert list(differences(points)) == []


def test_islands_agree_with_pypower():
    problem = orpd.load("ieee30", discrete=False)
    rows = random_controls(problem, 6)
    theirs = [pypower_flow(problem, dict(zip(problem.names, x, strict=True))).loss_mw for x in rows]
    assert problem.evaluate(rows, "pandapower").objective == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize(("pv_pq", "vm_pu"), [(True, 0.05), (False, 1e200)])
def test_an_island_that_diverges_costs_only_its_own_calls(pv_pq, vm_pu):
    problem = orpd.load("ieee30", discrete=False, pv_pq=pv_pq)
    rows = random_controls(problem, 4)
    rows[1, [name.startswith("VG") for name in problem.names]] = vm_pu
    with counting_calls() as alone:
        assert problem.system.replay.run(rows[1]) is None
    with counting_calls() as together:
        points = list(power_flows((problem.system, x) for x in rows))
    assert [bool(each) for each in points] == [True, False, True, True]
    assert together.call_count == alone.call_count + 1
    assert points[2].loss_mw == problem.system.replay.run(rows[2]).loss_mw


def test_a_batch_is_limited_in_size(monkeypatch):
    problem = orpd.load("ieee30")
    monkeypatch.setattr(runpp, "MAX_ROWS", 130)
    with counting_calls() as calls:
        assert len(list(power_flows((problem.system, x) for x in random_controls(problem, 7)))) == 7
    assert [len(call.args[0].bus) for call in calls.call_args_list] == [90, 90, 30]


def test_the_fullest_batch_gives_the_same_numbers():
    problem = orpd.load("ieee118", discrete=False)
    rows = random_controls(problem, runpp.MAX_ROWS // 186)
    points = list(power_flows((problem.system, x) for x in rows))
    for at in (0, 41, -1):
        np.testing.assert_array_equal(numbers(points[at]), numbers(problem.system.replay.run(rows[at])))


def test_a_verdict_does_not_depend_on_the_other_dispatches():
    problem = orpd.load("ieee30", outages={"branches": [1, 5]})
    rows = list(random_controls(problem, 3))
    together = confirm_each([(problem, x) for x in rows])[1]
    alone = confirm(problem, rows[1])
    assert (together.metrics, together.excess_pu) == (alone.metrics, alone.excess_pu)
    assert [each.metrics for each in together.conditions] == [each.metrics for each in alone.conditions]


def test_pandapower_is_unchanged_for_other_threads_and_afterwards():
    problem = orpd.load("ieee30")
    newton = run_newton_raphson_pf.newtonpf
    plain = pp.runpp
    net = pn.case9()
    plain(net, numba=False, lightsim2grid=False)
    expected = net.res_bus.copy()
    net.res_bus[:] = np.nan

    def with_another_thread(stack, **options):
        thread = threading.Thread(target=plain, args=[net], kwargs={"numba": False, "lightsim2grid": False})
        thread.start()
        thread.join()
        plain(stack, **options)

    with patch("pandapower.runpp", side_effect=with_another_thread) as calls:
        assert all(power_flows((problem.system, x) for x in random_controls(problem, 2)))
    assert calls.call_count == 1
    assert net.res_bus.equals(expected)
    assert run_newton_raphson_pf.newtonpf is newton
