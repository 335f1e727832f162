"""Schedules that start from the present settings, and schedules with an infeasible state, against brute force."""

import copy
from functools import cache
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.operation.schedule import MoveLimit, rounded_path, within_move_limits
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.methods.hybrid.exhaustive import _least_travel
from tests.states.small_nets import feeder, ring
from tests.states.support import assert_pypower_agrees, loads

TAP = "trafo.0.tap_pos"
TAPS = range(-5, 4)


def feeder_at(tap):
    net = feeder()
    net.trafo[["tap_pos", "tap_min", "tap_max"]] = tap, TAPS[0], TAPS[-1]
    return net


@cache
def loss_by_tap(load_scale):
    """Return the feeder's loss at each tap position by a plain `runpp`, or infinity where a limit breaks."""
    net = feeder()
    net.load["scaling"] = load_scale
    found = {}
    for tap in TAPS:
        net.trafo["tap_pos"] = tap
        pp.runpp(net, numba=False)
        holds = net.res_bus.vm_pu[1:].between(0.95, 1.05).all() and net.res_line.loading_percent.max() <= 100
        found[tap] = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() if holds else np.inf
    return found


def least_loss(scales, most, present=None):
    before = [] if present is None else [present]
    paths = (path for path in product(TAPS, repeat=len(scales)) if abs(np.diff([*before, *path])).sum() <= most)
    return min(np.mean([loss_by_tap(scale)[tap] for scale, tap in zip(scales, path, strict=True)]) for path in paths)


@pytest.mark.parametrize("present", [None, 2.0, 1.4, -1.5, 6.0])
def test_rounded_and_repaired_paths_keep_their_limit_and_rounding_is_the_nearest(present):
    rng = np.random.default_rng(0)
    paths = np.array(list(product(range(5), repeat=3)))
    first = 0 if present is None else np.ceil(abs(paths[:, 0] - present))
    travel = first + abs(np.diff(paths)).sum(axis=1)
    for most in (2, 3, 5):
        limit = MoveLimit(0, "tap", np.arange(3), Steps(range(5)), most, present)
        np.testing.assert_array_equal(limit.travel(paths.astype(float), discrete=True), travel)
        wanted = rng.uniform(0, 4, (20, 3))
        for discrete in (True, False):
            repaired = within_move_limits([limit], wanted, discrete)
            assert (limit.travel(repaired, discrete) <= most + 1e-9).all()
            assert ((repaired >= 0) & (repaired <= 4)).all()
        for x in wanted:
            path = rounded_path(limit, x)
            assert limit.travel(path, discrete=True) <= most
            if limit.travel(x.round(), discrete=True) <= most:
                np.testing.assert_array_equal(path, x.round())
            lower, upper = np.sort(rng.integers(0, 5, (2, 3)), axis=0)
            inside = ((lower <= paths) & (paths <= upper)).all(axis=1)
            assert _least_travel(list(lower), list(upper), present) == travel[inside].min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scales", "most", "keys", "method"),
    [
        ((0.2, 0.6, 1.0), 3, {}, "hybrid"),
        ((0.2, 0.6, 1.0), 3, {}, "icoa"),
        ((0.2, 0.6), 2, {"shared": [TAP]}, "hybrid"),
        ((0.2,), 1, {}, "hybrid"),
        ((0.2, 0.2), 0, {}, "hybrid"),
    ],
)
def test_a_schedule_from_the_present_setting_is_the_best_that_its_moves_allow(scales, most, keys, method):
    schedule = {"max_moves": {TAP: most}, "from_present": True}
    problem = orpd.load(feeder_at(1), states=loads(*scales), schedule=schedule, **keys)
    result = orpd.solve(problem, method, evaluations=600 if method == "icoa" else None)
    assert result.feasible
    assert result.value == pytest.approx(least_loss(scales, most, 1), abs=1e-8)
    assert result.reference <= result.value + 1e-8
    assert result.value > least_loss(scales, most) + 1e-6 or most > 2


@pytest.mark.slow
def test_the_way_from_the_present_setting_is_judged_with_or_without_states():
    schedule = {"max_moves": {TAP: 2}, "from_present": True}
    for keys in ({}, {"states": loads(0.2, 0.6)}, {"states": loads(0.2, 0.6), "shared": [TAP]}):
        problem = orpd.load(feeder_at(2), schedule=schedule, **keys)
        audit = orpd.check(problem, {TAP: -1})
        assert [(each.kind, each.value, each.limit) for each in audit.violations] == [("control_moves", 3, 2)]
        assert "control_moves" not in [each.kind for each in orpd.check(problem).violations]
    with pytest.raises(orpd.InputError, match="stands at 7, and 2 moves take it to none of its steps"):
        orpd.load(feeder_at(7), schedule=schedule)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [True, False])
def test_a_case_s_taps_travel_from_their_ratios_in_the_file_and_survive_an_outage(discrete):
    table = loads(0.7, 1.0)
    keys = {"schedule": {"max_moves": {"T*": 2}, "from_present": True}, "branches": {"ratings": False}}
    outages = {"branches": [4], "load_vm_pu": [0.9, 1.1]}
    problem = orpd.load("ieee30", states=table, discrete=discrete, outages=outages, **keys)
    result = orpd.solve(problem, "ipopt")
    assert result.feasible
    assert_pypower_agrees(result, table, ratings=False, after_vm_pu=(0.9, 1.1))
    taps = [each for each in problem.system.controls if each.name.startswith("T")]
    travel = [
        abs(np.diff([each.initial, *result.schedule_frame[each.name]])).sum() / each.steps.widest_gap for each in taps
    ]
    assert 1.5 < max(travel) <= 2 + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "most", "present"),
    [
        ({"schedule": {"max_moves": {TAP: 4}}}, 4, None),
        ({"schedule": {"max_moves": {TAP: 2}, "from_present": True}}, 2, 1),
        ({"shared": [TAP]}, 0, None),
    ],
)
def test_an_infeasible_state_leaves_the_others_feasible_and_optimal(keys, most, present):
    assert min(loss_by_tap(1.9).values()) == np.inf
    result = orpd.solve(orpd.load(feeder_at(1), states=loads(0.2, 1.9, 0.6), **keys))
    frame = result.states_frame
    assert not result.feasible
    assert frame["feasible"].tolist() == [True, False, True]
    assert frame["value"].iloc[[0, 2]].mean() == pytest.approx(least_loss((0.2, 0.6), most, present), abs=1e-8)
    assert {each.state for each in result.violations if each.enforced} == {"s1"}


@pytest.mark.slow
def test_of_states_that_conflict_through_a_shared_tap_the_most_stay_feasible():
    states = pd.DataFrame({"ext_grid.0.vm_pu": [1.0, 1.0, 0.92], "load_scale": [0.5, 0.6, 0.5]})
    result = orpd.solve(orpd.load(feeder_at(0), states=states, shared=[TAP]))
    assert result.states_frame["feasible"].tolist() == [True, True, False]
    assert result.states_frame["value"][:2].mean() == pytest.approx(least_loss((0.5, 0.6), 0), abs=1e-8)


@pytest.mark.slow
def test_the_other_states_are_still_secured_against_outages():
    net = ring()
    pp.create_shunt(net, 2, -1, max_step=3)
    keys = {"shared": [TAP], "outages": {"line": [0, 2]}}
    result = orpd.solve(orpd.load(copy.deepcopy(net), states=loads(0.6, 5, 1.2), **keys))
    others = orpd.solve(orpd.load(net, states=loads(0.6, 1.2), **keys))
    frame = result.states_frame.drop("s1")
    assert others.feasible
    assert frame["feasible"].all()
    np.testing.assert_allclose(frame["value"], others.states_frame["value"], atol=1e-8)


def test_counting_from_the_present_without_a_limit_gets_a_notice():
    problem = orpd.load("ieee14", schedule={"from_present": True})
    assert "schedule.from_present limits nothing without max_moves." in problem.system.notices
