"""Tests of active power dispatch and costs in pandapower nets, against `runopp` and costs summed from a
plain `runpp`.
"""

import copy

import numpy as np
import pandapower as pp
import pytest

import orpd_hybrid as orpd
from tests.formats.pandapower.nets import options, put
from tests.formats.pandapower.test_known_optima import case9, changed, feeder, gen_with_a_curve
from tests.verify.outside_audit import plain_flow

pytestmark = pytest.mark.slow


def inverters(net):
    """Add a cheap sgen, a battery that is paid to charge, and a gen at the slack's bus, each with a cost."""
    pp.create_poly_cost(net, 0, "ext_grid", 50, cp2_eur_per_mw2=0.4)
    ranges = {"min_q_mvar": -1, "max_q_mvar": 1, "controllable": True}
    pp.create_sgen(net, 2, 2, 0.5, scaling=0.5, min_p_mw=0, max_p_mw=12, index=4, **ranges)
    pp.create_poly_cost(net, 4, "sgen", 30, cp0_eur=7, cp2_eur_per_mw2=3)
    pp.create_storage(net, 1, 0, 9, min_p_mw=-2, max_p_mw=3, **ranges)
    pp.create_poly_cost(net, 0, "storage", -90)
    pp.create_gen(net, 0, 4, min_p_mw=1, max_p_mw=9, min_q_mvar=-20, max_q_mvar=20, index=3)
    pp.create_poly_cost(net, 3, "gen", 20, cp2_eur_per_mw2=5)


def summed_cost(net):
    solved = plain_flow(net)
    outputs = ((row, solved[f"res_{row.et}"].p_mw[row.element]) for row in net.poly_cost.itertuples())
    return sum(row.cp0_eur + row.cp1_eur_per_mw * p_mw + row.cp2_eur_per_mw2 * p_mw**2 for row, p_mw in outputs)


def test_the_optimum_is_that_of_runopp():
    net = copy.deepcopy(case9())
    result = orpd.solve(orpd.load(net, "cost"))
    assert list(result.controls)[:2] == ["gen.0.p_mw", "gen.1.p_mw"]
    pp.runopp(net, numba=False)
    assert result.value == pytest.approx(net.res_cost, rel=1e-6)


def test_gens_sgens_and_storage_are_dispatched_applied_checked_and_bounded():
    net = changed(feeder, inverters)
    problem = orpd.load(net, "cost")
    assert problem.as_it_stands.metrics["cost_per_h"] == pytest.approx(summed_cost(net))
    result = orpd.solve(problem, evaluations=100)
    result.apply(net)
    assert (result.feasible, result.violations, net.sgen.scaling[4]) == (True, [], 1)
    assert result.value == pytest.approx(summed_cost(net))
    price = 50 + 0.8 * result.to_dict()["slack_p_mw"]
    # At the optimum, the gen's marginal cost equals the slack's.
    assert result.controls["gen.3.p_mw"] == pytest.approx((price - 20) / 10, abs=1e-4)
    # The sgen's marginal cost equals the slack's too, apart from the effect of losses.
    assert result.controls["sgen.4.p_mw"] == pytest.approx((price - 30) / 6, rel=0.03)
    assert result.controls["storage.0.p_mw"] == pytest.approx(3)
    assert orpd.check(problem, result.controls).value == result.value
    assert not orpd.check(problem, result.controls | {"sgen.4.p_mw": 12.1}).feasible
    with pytest.raises(orpd.InputError, match="needs limits on the output of ext_grid 0"):
        orpd.bound(problem)
    put("ext_grid", min_p_mw=0.0, max_p_mw=50.0)(net)
    assert 0.999 * result.value < orpd.bound(orpd.load(net, "cost")).bound <= result.value


def test_the_slacks_limit_counts_its_own_output_only():
    net = changed(feeder, inverters)
    result = orpd.solve(orpd.load(net, "cost", generators={"p_range_mw": {"0_1": [0, 15]}}), "ipopt")
    result.apply(net)
    assert (plain_flow(net).res_ext_grid.p_mw[0], net.ext_grid.max_p_mw[0]) == pytest.approx((15, 15), abs=1e-3)


@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
def test_a_piecewise_linear_cost_from_a_file(name, tmp_path):
    net = changed(feeder, inverters)
    net.poly_cost = net.poly_cost[net.poly_cost.et != "sgen"]
    pp.create_pwl_cost(net, 4, "sgen", [[1, 5, 20], [5, 12, 200]])
    (pp.to_json if name.endswith("json") else pp.to_excel)(net, str(tmp_path / name))
    result = orpd.solve(orpd.load(tmp_path / name, "cost"), "ipopt")
    result.write_network(tmp_path / f"out-{name}")
    written = (pp.from_json if name.endswith("json") else pp.from_excel)(str(tmp_path / f"out-{name}"))
    assert written.sgen.p_mw[4] == pytest.approx(5, abs=1e-5)
    assert result.value == pytest.approx(summed_cost(written) + 100, abs=1e-3)


def gen_with_a_step_in_its_curve(net):
    gen_with_a_curve(net)
    net.q_capability_curve_table["p_mw"] = 2.0
    put("gen", min_p_mw=0.0, max_p_mw=4.0)(net)


def gen_with_zip_loads(net):
    pp.create_gen(net, 2, 3, min_p_mw=0, max_p_mw=4)
    put("load", const_z_p_percent=50.0)(net)


@pytest.mark.parametrize(
    ("change", "keys", "name", "why"),
    [
        (gen_with_a_step_in_its_curve, {}, "gen.0.p_mw", "two points at one p_mw"),
        (lambda net: pp.create_gen(net, 2, 3, scaling=0, min_p_mw=0, max_p_mw=4), {}, "gen.0.p_mw", "scaling is 0"),
        (gen_with_zip_loads, {}, "gen.0.p_mw", "voltage-dependent loads"),
        (lambda net: pp.create_gen(net, 2, 3), {}, "gen.0.p_mw", "it needs min_p_mw and max_p_mw"),
    ],
)
def test_an_output_that_cannot_be_freed_is_left_with_the_reason(change, keys, name, why):
    problem = orpd.load(changed(feeder, change), dispatch=True, **keys)
    assert name not in problem.names
    assert why in " ".join(problem.system.notices)


def test_start_sets_an_output_and_fixed_holds_it():
    problem = orpd.load(changed(feeder, inverters), "cost", start={"sgen.4.p_mw": 6}, fixed=["sgen.*.p_mw"])
    orpd.solve(problem, "ipopt").apply(net := changed(feeder, inverters))
    assert plain_flow(net).res_sgen.p_mw[4] == 6


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_poly_cost(net, 1, "load", -9), "load 1: the cost of a load is not modelled"),
        (put("poly_cost", cq1_eur_per_mvar=[0, 1.0, 0, 0]), "sgen 4: it has a cost on its reactive power"),
        (put("poly_cost", cp1_eur_per_mw=[np.nan, 1, 1, 1]), "ext_grid 0: .*missing"),
        (put("poly_cost", element=[0, 5, 0, 3]), "sgen 5: it has a cost, but is no element"),
        (lambda net: pp.create_pwl_cost(net, 3, "gen", [[0, 9, 1]], check=False), "gen 3: it has two costs"),
        (lambda net: pp.create_pwl_cost(net, 0, "load", [[0, 1, 1], [2, 3, 2]]), "load 0"),
        (lambda net: pp.create_gen(net, 0, 0, slack=True), "several slacks on one bus"),
        (options(distributed_slack=True), "distributed_slack"),
    ],
)
def test_a_cost_that_is_not_modelled_is_refused_only_where_it_counts(change, words):
    change(net := changed(feeder, inverters))
    assert "cost_per_h" not in orpd.load(net).as_it_stands.metrics
    with pytest.raises(orpd.InputError, match=words):
        orpd.load(net, "cost")
