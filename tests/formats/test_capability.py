"""Q limits that depend on a dispatched P, against PYPOWER's `runopf` and against pandapower's own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pypower.api import ppoption, runopf

import orpd_hybrid as orpd
from orpd_hybrid.explain.states import state_tables
from orpd_hybrid.explain.tables import metrics_table
from orpd_hybrid.formats.capability.polyline import Polyline
from orpd_hybrid.report.terminal.dispatch import leading_lines
from tests.formats.matpower.tiny_case import as_text, plain_tables
from tests.verify.outside_audit import plain_flow
from tests.verify.random_networks import empty_net

pytestmark = pytest.mark.slow

MVAR_PER_MW = np.tan(np.arccos(0.95))
POWER_FACTOR = {"sgens": [{"sgen": [0], "power_factor": 0.95}]}
CURVE = (0, 200, -100, 100, -20, 20)


def test_a_polyline_is_the_same_within_any_range():
    rng = np.random.default_rng(0)
    p_mw = np.arange(5.0)
    for _ in range(50):
        q_mvar = rng.integers(0, 3, 5).astype(float)
        ends = np.sort(rng.integers(-2, 12, 2)) / 2
        outputs = np.linspace(*ends, round(2 * np.ptp(ends)) * 2 + 1)
        expected = np.interp(outputs, p_mw, q_mvar)
        line = Polyline.through(p_mw, q_mvar).within(*ends)
        assert [line.at(each) for each in outputs] == pytest.approx(expected)
        assert line.extremes(*ends) == pytest.approx((expected.min(), expected.max()))


def feeder(offered_mw):
    """A cable feeder with a solar park at its far end, which earns 1 for each MWh."""
    net = pp.create_empty_network()
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100)
    for start, end, km in (1, 2, 6), (2, 3, 6), (1, 4, 10):
        pp.create_line(net, start, end, km, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100)
    pp.create_loads(net, [2, 4], [0.5, 5], [0.2, 1.8])
    pp.create_sgen(net, 3, offered_mw, sn_mva=13, min_p_mw=0, max_p_mw=offered_mw, controllable=True)
    pp.create_poly_cost(net, 0, "sgen", cp1_eur_per_mw=-1)
    return net


def test_a_solar_park_is_curtailed_at_its_power_factor():
    net = feeder(12)
    result = orpd.solve(orpd.load(net, "cost", **POWER_FACTOR))
    assert result.feasible
    assert (result.value, result.controls["trafo.0.tap_pos"]) == (pytest.approx(-6.667, abs=1e-3), 0)
    assert result.to_dict()["curtailment_mw"] == {"sgen.0.p_mw": pytest.approx(12 + result.value)}
    assert ("sgen 0 (power factor)", "lower") in {(each.element, each.side) for each in result.binding_limits}
    assert "5.33" in next(line for line in metrics_table(result._change).as_text().splitlines() if "Curtail" in line)
    assert leading_lines(result._change)[2].startswith("5.33")

    result.apply(net)
    result.apply(net)
    p_mw, q_mvar, *limits = net.sgen.loc[0, ["p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"]]
    assert limits == pytest.approx([-MVAR_PER_MW * p_mw, MVAR_PER_MW * p_mw], abs=1e-6)
    assert limits[0] <= q_mvar < limits[0] + 1e-6
    assert plain_flow(net).res_bus.vm_pu[3] == pytest.approx(1.05, abs=1e-6)


def test_each_state_has_its_own_highest_output():
    states = pd.DataFrame({"name": ["night", "dawn", "noon"], "sgen.0.max_p_mw": [0, 3, 12]})
    result = orpd.solve(orpd.load(feeder(4), "cost", states=states, **POWER_FACTOR))
    assert result.feasible
    assert result.value == pytest.approx(-(3 + 6.667) / 3, abs=1e-3)
    assert result.controls["sgen.0.q_mvar@night"] == 0
    by_state = [each["curtailment_mw"]["sgen.0.p_mw"] for each in result.to_dict()["states"]]
    assert by_state == pytest.approx([0, 0, 5.333], abs=1e-3)
    assert result.curtailment_mw["sgen.0.p_mw"] == pytest.approx(np.mean(by_state))
    assert "5.3329" in state_tables(result._change, 9)[1].as_text()


@pytest.mark.parametrize(
    ("keys", "p_mw", "q_mvar", "expected"),
    [
        (POWER_FACTOR, 3, -2, ("sgen 0 (power factor)", -2, -3 * MVAR_PER_MW, "Mvar")),
        (POWER_FACTOR, 3, -5, ("sgen 0 (power factor)", -5, -3 * MVAR_PER_MW, "Mvar")),
        ({"sgens": [{"sgen": [0], "within_sn_mva": True}]}, 4, -3, ("sgen 0 (sn_mva)", 5, 4.5, "MVA")),
        ({"generators": {"mva_limits": True}}, 5, None, ("sgen 0 (sn_mva)", 5, 4.5, "MVA")),
    ],
)
def test_a_check_lists_an_inverters_limit_once(keys, p_mw, q_mvar, expected):
    net = feeder(12)
    net.sgen["sn_mva"] = 4.5 if expected[3] == "MVA" else 13.0
    given = {"trafo.0.tap_pos": 0, "sgen.0.p_mw": p_mw} | ({"sgen.0.q_mvar": q_mvar} if q_mvar else {})
    audit = orpd.check(orpd.load(net, "cost", **keys), given)
    (broken,) = [each for each in audit.violations if each.element.startswith("sgen")]
    assert (broken.element, broken.value, broken.limit, broken.unit) == pytest.approx(expected)
    assert not audit.feasible


def test_an_output_that_a_state_gives_keeps_constant_limits():
    net = feeder(4)
    net.sgen["scaling"] = 0.5
    states = pd.DataFrame({"sgen.0.p_mw": [1.0, 3.0]})
    system = orpd.load(net, "cost", states=states, **POWER_FACTOR).system
    assert (system.grid.formulas.constraints, system.corrections) == ((), ())
    assert system.controls.upper[-1] == pytest.approx(4 * MVAR_PER_MW)


def machine_with_a_notch(slack=False):
    """A cheap gen that has to supply about 20 Mvar, which its curve allows only up to 25 MW and from 55 to 70 MW."""
    net = empty_net()
    pp.create_buses(net, 2, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, 1)
    pp.create_load(net, 1, 100, 21)
    limits = {"min_p_mw": 0, "max_p_mw": 100, "controllable": True}
    pp.create_gen(net, 0, 50, min_q_mvar=-1, max_q_mvar=1, slack=not slack, **limits)
    pp.create_gen(net, 1, 10, slack=slack, **limits)
    net.gen["reactive_capability_curve"] = [False, True]
    net.gen["id_q_capability_characteristic"] = pd.array([None, 0], "Int64")
    net.gen["curve_style"] = "straightLineYValues"
    points = {"p_mw": [0, 40, 60, 80], "q_min_mvar": -30.0, "q_max_mvar": [45, 5, 25, 15]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    pp.create_poly_costs(net, [0, 1], "gen", cp1_eur_per_mw=[5, 1])
    return net


@pytest.mark.parametrize("slack", [False, True])
def test_the_optimum_lies_beyond_a_notch_in_the_curve(slack):
    net = machine_with_a_notch(slack)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    result = orpd.solve(orpd.load(net, "cost"), "ipopt")
    result.apply(net)
    p_mw, q_mvar = plain_flow(copy.deepcopy(net)).res_gen.loc[1, ["p_mw", "q_mvar"]]
    assert result.feasible
    assert p_mw == pytest.approx(70, abs=0.1)
    assert (q_mvar, net.gen.max_q_mvar[1]) == pytest.approx([55 - p_mw / 2] * 2, abs=1e-3)


def test_a_curve_holds_after_a_line_outage_and_goes_with_its_gen():
    given = {"gen.1.p_mw": 40, "gen.0.vm_pu": 1, "gen.1.vm_pu": 1}
    problem = orpd.load(machine_with_a_notch(), "cost", outages={"line": [0], "generators": [1]})
    broken = [each for each in orpd.check(problem, given).violations if each.kind == "constraint"]
    assert {(each.element, each.outages, round(each.limit, 9)) for each in broken} == {
        ("bus 1 (capability curve)", (), 5),
        ("bus 1 (capability curve)", ("line.0",), 5),
    }


def test_a_curve_that_is_not_enforced_is_listed_and_read_by_formulas():
    keys = {"generators": {"q_limits": False}, "objectives": {"most": "gen_q_max_mvar[1]"}}
    result = orpd.solve(orpd.load(machine_with_a_notch(), "cost", **keys), "ipopt")
    assert result.feasible
    assert result.controls["gen.1.p_mw"] == pytest.approx(100, abs=0.1)
    assert result.metrics["most"] == pytest.approx(15)
    (broken,) = [each for each in result.violations if each.element.startswith("bus 1")]
    assert (broken.enforced, broken.limit) == (False, pytest.approx(15))


def gen(bus, q_mvar, p_mw, price, curve=(0,) * 6):
    """A row of mpc.gen at its lowest output, and its row of mpc.gencost."""
    at_lowest_mvar = sum(q_mvar) if p_mw[0] < 0 else 0
    row = [bus, p_mw[0], at_lowest_mvar, *q_mvar[::-1], 1, 100, 1, *p_mw[::-1], *curve, *[0] * 5]
    return row, [2, 0, 0, 2, price, 0]


WIDE_SLACK = gen(1, (-300, 300), (0, 300), 10)
LOAD = gen(2, (-50, 0), (-100, 0), 50)
CASES = {
    "a dispatchable load": ((0, 0), 0.25, [WIDE_SLACK, LOAD]),
    "a capacitive load": ((0, 0), 0.9, [gen(1, (-300, 300), (0, 40), 10), gen(2, (0, 20), (-100, 0), 50)]),
    "a load beside a generator": ((0, 0), 0.25, [WIDE_SLACK, gen(2, (-5, 5), (0, 10), 20), LOAD]),
    "a curve": ((150, 80), 0.01, [gen(1, (-0.1, 0.1), (0, 300), 50), gen(2, (-100, 100), (0, 200), 10, CURVE)]),
    "the slack's curve": ((150, 60), 0.01, [gen(1, (-90, 90), (0, 200), 10, CURVE), gen(2, (-1, 1), (0, 200), 50)]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_case_has_the_cost_of_runopf(name, tmp_path):
    demand_mva, x_pu, units = CASES[name]
    bus = [[1, 3, 0, 0], [2, 1, *demand_mva]]
    case = {
        "bus": np.array([[*row, 0, 0, 1, 1, 0, 230, 1, 1.05, 0.95] for row in bus], float),
        "gen": np.array([row for row, _ in units], float),
        "branch": np.array([[1, 2, 0.08 * x_pu, x_pu, 0, 900, 0, 0, 0, 0, 1, -360, 360]]),
        "gencost": np.array([cost for _, cost in units], float),
    }
    (tmp_path / "case.m").write_text(as_text(case).rpartition("mpc.gencost")[0], encoding="utf-8")
    problem = orpd.load(tmp_path / "case.m", "cost")
    result = orpd.solve(problem, "ipopt")
    theirs = runopf({"version": "2", "baseMVA": 100.0, **case}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert theirs["success"]
    assert (result.value, result.violations) == (pytest.approx(theirs["f"], rel=1e-5), [])
    assert len(problem.system.corrections) == 1
    if name == "a curve":
        assert 0.9 * result.value < orpd.bound(problem).bound <= result.value

    result.write_network(tmp_path / "best.m")
    written = plain_tables((tmp_path / "best.m").read_text("utf-8"))["gen"]
    is_load = case["gen"][:, 9] < 0
    assert written[is_load, 1:3] == pytest.approx(theirs["gen"][is_load, 1:3], abs=0.01)
