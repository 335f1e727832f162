"""Tests that each record of an imported file responds correctly to study keys, states and outages.

PYPOWER's power flow on a grid edited by hand is the reference.
"""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pypower.api import ppoption, runpf

import orpd_hybrid as orpd
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.core.fingerprint import changed_inputs
from tests.formats.matpower.tiny_case import plain_tables
from tests.verify.plain_grids import GENERATOR, LOAD, SLACK, Branch, Bus, Gen, PlainGrid, by_pypower, write

pytestmark = pytest.mark.slow

TIGHT = (0.95, 1.05)


@pytest.fixture
def load(tmp_path):
    def load(grid, *arguments, **keys):
        path, reading = write(grid, tmp_path)
        return orpd.load(path, *arguments, **reading, **keys)

    return load


def two_buses(format_, far, branches, gens=(), slack_vm_pu=TIGHT):
    return PlainGrid(format_, {1: Bus(SLACK, vm_pu=slack_vm_pu), 2: far}, [Gen(1), *gens], branches)


def with_reactor(on=True):
    lines = [Branch(1, 2, 0.01, 0.2, 0.8, shunts=(0j, -0.45j), on=on), Branch(1, 2, 0.01, 0.2, 0.8)]
    return two_buses("raw", Bus(pd=40, vm_pu=TIGHT), lines)


def with_wind(p_mw=100.0):
    machine = Gen(2, p_mw, p_mw=(0, 100), wind_mode=2, power_factor=0.95)
    return two_buses("raw", Bus(GENERATOR, 60, 45, vm_pu=TIGHT), [Branch(1, 2, 0.02, 0.2)], [machine], (0.95, 1.02))


def with_generation(format_, scale=1.0):
    return two_buses(format_, Bus(LOAD, 60 * scale, 25 * scale), [Branch(1, 2, 0.02, 0.06)], [Gen(2, 50.0, 10.0)])


def with_admittance(scale=1.0):
    far = Bus(admittance_load=scale * (50 - 10j), vm_pu=(0.9, 1.05))
    return two_buses("raw", far, [Branch(1, 2, 0.02, 0.1, rating=70)])


def with_current_rating():
    grid = two_buses("raw", Bus(pd=96, qd=10, vm_pu=(0.9, 1.1)), [Branch(1, 2, 0.01, 0.05, rating=100)])
    return replace(grid, lines_in_current=True)


def with_star():
    buses = {1: Bus(SLACK), 2: Bus(pd=50, qd=10), 3: Bus(pd=10, qd=2), 11: Bus(vm_pu=(0.5, 1.5), is_star=True)}
    lines = [Branch(1, 3, 0.05, 0.9), Branch(1, 3, 0.05, 0.9)]
    windings = [Branch(bus, 11, 0.001, 0.04, tap=0.93) for bus in (1, 2, 3)]
    return PlainGrid("raw", buses, [Gen(1, vg=1.02)], lines + windings)


def with_swing_machines(format_="raw"):
    grid = two_buses(format_, Bus(pd=150, qd=10), [Branch(1, 2, 0.005, 0.03)])
    return replace(grid, gens=[Gen(1, p_mw=(0, 100)), Gen(1, p_mw=(20, 70))])


def with_fixed_tap(format_="raw", tap_data=(0, 0.98, 1.02, 3), ratio=1.0):
    buses = {1: Bus(SLACK, vm_pu=TIGHT), 2: Bus(), 3: Bus(pd=30, qd=10, bs=-10)}
    branches = [Branch(2, 3, 0.02, 0.1), Branch(1, 2, 0.003, 0.15, tap=ratio, tap_data=tap_data)]
    return PlainGrid(format_, buses, [Gen(1)], branches)


def with_three_generators():
    buses = {1: Bus(SLACK), 2: Bus(GENERATOR, 10, 3), 3: Bus(GENERATOR, 70, 40)}
    gens = [Gen(1, vg=1.02), Gen(2, 10.0, vg=1.02), Gen(3, 50.0, vg=1.02)]
    return PlainGrid("m", buses, gens, [Branch(1, 2, 0.02, 0.06), Branch(2, 3, 0.06, 0.2)])


def enforced(verdict):
    return [(each.kind, each.element) for each in verdict.violations if each.enforced]


def test_a_dispatch_is_secured_against_the_loss_of_a_line_with_its_reactor(load):
    result = orpd.solve(load(with_reactor(), outages={"branches": [1]}), "ipopt")
    after = with_reactor(on=False)
    after.gens[0].vg = result.controls["VG1"]
    assert result.feasible
    assert abs(by_pypower(after).voltage[2]) == pytest.approx(1.05, abs=1e-5)
    narrow = load(with_reactor(), outages={"branches": [1]}, generators={"vm_pu": [1.0, 1.05]})
    assert not narrow.evaluate([[1.0]]).feasible[0]


def test_a_generator_fails_at_its_own_bus_in_a_state_with_another_out(load):
    grid = with_three_generators()
    audit = orpd.check(load(grid, states=[{"outages": ["generators.2"]}], outages={"generators": [3]}))
    grid.gens[1].on = grid.gens[2].on = False
    assert not audit.feasible
    assert min(each.value for each in audit.violations) == pytest.approx(abs(by_pypower(grid).voltage[3]))


def test_a_generator_that_is_out_breaks_no_limit_and_hides_none(load):
    grid = with_three_generators()
    grid.gens[1].p_mw = (20, 50)
    states = [{"outages": ["generators.2"]}]
    assert load(grid, dispatch=True, states=states).as_it_stands.violations == ()
    tied = load(grid, tied=[["VG2", "VG3"]], buses={"vm_pu": {3: [0.95, 1.0]}}, states=states)
    assert enforced(tied.as_it_stands) == [("load_voltage", "bus 3")]


@pytest.mark.parametrize("format_", ["cdf", "csv"])
def test_generation_at_a_load_bus_is_neither_scaled_nor_replaced_nor_dispatched(format_, load):
    known_mw = by_pypower(with_generation(format_, 1.5)).loss_mw
    for keys in ({"states": [{"load_scale": 1.5}]}, {"loads": {"p_mw": {2: 90}, "q_mvar": {2: 37.5}}}):
        problem = load(with_generation(format_), dispatch=True, **keys)
        assert problem.names == ["VG1"]
        assert problem.as_it_stands.metrics["loss_mw"] == pytest.approx(known_mw)


def test_load_scale_multiplies_an_admittance_load(load):
    verdict = load(with_admittance(), states=[{"load_scale": 1.8}]).as_it_stands
    assert verdict.metrics["loss_mw"] == pytest.approx(by_pypower(with_admittance(1.8)).loss_mw)
    assert enforced(verdict) == [("branch_loading", "branch 1 (1-2)")]


def test_a_raw_machine_on_a_load_bus_is_off(load):
    grid = with_generation("raw")
    for dispatch in (False, True):
        problem = load(grid, dispatch=dispatch)
        assert problem.as_it_stands.metrics["loss_mw"] == pytest.approx(
            by_pypower(replace(grid, gens=[Gen(1)])).loss_mw
        )
        assert any("is off, as in PSS/E" in notice for notice in problem.system.notices)


@pytest.mark.parametrize(
    "keys",
    [
        {"states": pd.DataFrame({"PG2": [5.0]})},
        {"generators": {"p_mw": {2: 5}}},
        {"start": {"PG2": 5}},
        {"generators": {"dispatch": True, "p_range_mw": {"2": [5, 5]}}},
    ],
)
def test_a_wind_machines_limits_follow_its_output(keys, load):
    (broken,) = [each for each in load(with_wind(), **keys).as_it_stands.violations if each.enforced]
    assert (broken.kind, broken.limit) == ("generator_q", pytest.approx(5 * np.tan(np.arccos(0.95))))


@pytest.mark.parametrize("wind_mode", [2, 3])
def test_a_dispatched_wind_machine_keeps_its_power_factor(load, tmp_path, wind_mode):
    grid = with_wind()
    grid.gens[1].wind_mode = wind_mode
    # Wind is dear, so the machine gives only the P that it needs for the Q that keeps its bus's voltage up.
    result = orpd.solve(load(grid, "cost", generators={"cost": {1: [1, 0], 2: [9, 0]}}), "ipopt")
    p_mw = result.controls["PG2"]
    assert result.feasible
    assert result.curtailment_mw == {"PG2": pytest.approx(100 - p_mw)}

    result.write_network(tmp_path / "best.m")
    written = plain_tables((tmp_path / "best.m").read_text("utf-8"))
    solved, _ = runpf({"version": "2", "baseMVA": 100.0, **written}, ppoption(VERBOSE=0, OUT_ALL=0))
    most_mvar = p_mw * np.tan(np.arccos(0.95))
    assert (solved["gen"][1, 2], written["gen"][1, 3]) == pytest.approx((most_mvar, most_mvar), abs=1e-3)
    assert solved["bus"][:, 7] == pytest.approx([1.02, 0.95], abs=1e-6)
    assert load(grid, dispatch=True, fixed=["PG2"]).system.limits.q_max[1] == pytest.approx(np.tan(np.arccos(0.95)))


def test_a_rating_stated_as_a_current_limits_the_current(load, tmp_path):
    grid = with_current_rating()
    grid.gens[0].vg = 0.96
    (broken,) = load(grid).as_it_stands.violations
    assert (broken.value, broken.limit) == (pytest.approx(by_pypower(grid).broken[0][2]), 100)
    assert broken.value == pytest.approx(102.3, abs=0.05)

    # Read as MVA instead of as a current, a rating of 95 would be below the load itself.
    problem = load(grid, "tvd", branches={"rating_mva": {1: 95}})
    result = orpd.solve(problem, "ipopt")
    grid.gens[0].vg = result.controls["VG1"]
    assert result.feasible
    assert abs(96 + 10j) / abs(by_pypower(grid).voltage[2]) == pytest.approx(95, abs=2e-3)
    assert orpd.bound(load(grid, branches={"rating_mva": {1: 95}})).gap_percent < 0.01
    result.write_network(tmp_path / "best.m")
    assert orpd.check(orpd.load(tmp_path / "best.m")).feasible


def test_a_star_point_takes_no_range_of_the_load_buses(load):
    keys = {"loads": {"vm_pu": list(TIGHT)}, "outages": {"branches": [1], "load_vm_pu": list(TIGHT)}}
    assert abs(by_pypower(with_star()).voltage[11]) > 1.08
    assert orpd.check(load(with_star(), **keys)).feasible
    assert enforced(load(with_star(), buses={"vm_pu": {11: list(TIGHT)}}).as_it_stands) == [("load_voltage", "bus 11")]


def test_the_machines_at_a_raw_swing_bus_share_its_output(load):
    limited = {"slack_p_limits": True}
    assert load(with_swing_machines(), generators=limited).as_it_stands.violations == ()
    for grid, keys in (
        (with_swing_machines("m"), {}),  # in MATPOWER the first machine at the slack takes the whole imbalance
        (with_swing_machines(), {"start": {"PG1_2": 30}}),
        (with_swing_machines(), {"loads": {"p_mw": {2: 175}}}),
    ):
        assert enforced(load(grid, generators=limited, **keys).as_it_stands) == [("generator_p", "bus 1")]

    costs = {"cost": {"1_1": [10, 0], "1_2": [30, 0]}, "dispatch": False}
    # Both machines run at this same fraction of their output ranges.
    through = (150 + by_pypower(with_swing_machines()).loss_mw - 20) / 150
    cost = load(with_swing_machines(), "cost", generators=costs).as_it_stands.metrics["cost_per_h"]
    assert cost == pytest.approx(10 * 100 * through + 30 * (20 + 50 * through))


@pytest.mark.parametrize(
    ("grid", "steps"),
    [
        (with_fixed_tap(), [0.98, 1, 1.02]),
        (with_fixed_tap("cdf"), [0.98, 1, 1.02]),
        (with_fixed_tap(ratio=1.05), [0.98, 1, 1.02, 1.05]),
        (with_fixed_tap(tap_data=(0, 0.8, 1.05, 6)), [0.9, 0.95, 1, 1.05]),
        (with_fixed_tap(tap_data=(0, 0.9, 1.1, 33)), np.linspace(0.9, 1.1, 21)),
        (with_fixed_tap(tap_data=(0, -30, 30, 33)), np.linspace(0.9, 1.1, 21)),
        (with_fixed_tap(tap_data=(1, 0.9, 1.1, 1), ratio=0.97), [0.97]),
    ],
    ids=["raw", "cdf", "own ratio outside", "narrower above", "placeholders", "angles", "one position"],
)
def test_a_tap_keeps_within_the_range_that_the_file_states(grid, steps, load):
    np.testing.assert_allclose(load(grid).controls.steps(1), steps)


def test_a_notice_counts_the_fixed_devices_that_moved_and_gives_the_line_that_holds_them(load):
    (notice,) = [each for each in orpd.solve(load(with_fixed_tap()), "ipopt").notices if "as fixed" in each]
    assert "marks 2 of the devices that moved as fixed: T2, QC3" in notice
    assert load(with_fixed_tap(), fixed=json.loads(notice[notice.index("[") : notice.index("]") + 1])).names == ["VG1"]


@pytest.mark.parametrize(
    ("grid", "right", "wrong", "words"),
    [
        (with_reactor(), {"outages": {"branches": [2]}}, {"outages": {"branches": [1]}}, "line's shunts"),
        (with_reactor(), {"states": [{"outages": [2]}]}, {"states": [{"outages": [1]}]}, "line's shunts"),
        (with_admittance(), {"loads": {"p_mw": {2: 5}}}, {"states": [{"load_scale": 0.9}]}, "admittance load"),
        (with_generation("cdf"), {"states": [{"load_scale": 1}]}, {"states": [{"load_scale": 0.9}]}, "generated"),
        (with_generation("csv"), {"loads": {"p_mw": {1: 5}}}, {"loads": {"p_mw": {2: 5}}}, "generated"),
        (with_wind(), {"dispatch": True, "fixed": ["PG2"]}, {"dispatch": True}, "wind"),
        (with_wind(), {}, {"states": [{"p_mw": {2: 50}}]}, "wind"),
        (with_current_rating(), {"branches": {"ratings": False}}, {}, "current"),
        (with_star(), {"outages": {"branches": [1]}}, {"loads": {"vm_pu": list(TIGHT)}}, "star point"),
        (with_swing_machines(), {"dispatch": True}, {"generators": {"slack_p_limits": True}}, "swing bus"),
        (with_fixed_tap(), {"fixed": ["T2"]}, {}, "marks as fixed"),
        (
            with_three_generators(),
            {"states": [{"outages": ["generators.3"]}], "outages": {"generators": [2]}},
            {"states": [{"outages": ["generators.2"]}], "outages": {"generators": [3]}},
            "another generator out",
        ),
        (
            with_three_generators(),
            {"outages": {"generators": [2]}},
            {"outages": {"generators": [2]}, "generators": {"vm_pu": [0.9, 1.1]}},
            "as a load bus",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_correction_is_recorded_only_where_it_changes_the_problem(grid, right, wrong, words, load):
    assert ProblemRecord.of(load(grid, **right), None).corrections == []
    (correction,) = ProblemRecord.of(load(grid, **wrong), None).corrections
    assert words in correction


def test_the_digest_sees_what_only_a_state_or_an_outage_would_show(load):
    moved = with_reactor()
    moved.branches.reverse()
    as_load = with_reactor()
    as_load.branches[0].shunts = (0j, 0j)
    as_load.buses[2].admittance_load = -45j
    fixed_limits = with_wind()
    fixed_limits.gens[1] = replace(fixed_limits.gens[1], q_mvar=fixed_limits.gens[1].q_limits(), wind_mode=0)
    for one, other in (
        (with_reactor(), moved),
        (with_reactor(), as_load),
        (with_wind(), fixed_limits),
        (with_current_rating(), replace(with_current_rating(), lines_in_current=False)),
    ):
        assert changed_inputs(load(one).states.inputs, load(other).states.inputs)
