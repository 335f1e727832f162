"""Tests that the evaluator, the Pyomo model and a plain `runpp` agree on each feature of a pandapower net.

The controls are set away from their neutral positions.
"""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pyomo.environ as pyo
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.formats.islands.solve import solve_alone
from orpd_hybrid.verify.verdict import judge
from orpd_models.ac import build_model
from orpd_models.values import set_start
from tests.formats.pandapower.nets import FEATURES, base, having, loss_mw, put, run, tap_table, trafo
from tests.support import random_controls


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_the_three_engines_agree(feature):
    net = having(feature)
    problem = orpd.load(net, discrete=False)
    grid, x = problem.system.grid, random_controls(problem, 1, reach=0.2, seed=3)[0]
    theirs = run(net, dict(zip(problem.names, x, strict=True)))

    flows = problem.evaluator.run(x[None], voltages=True)
    buses = theirs.res_bus.loc[[grid.ids[node].number for node in np.flatnonzero(~grid.is_hidden)]]
    voltage = (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy()
    np.testing.assert_allclose(flows.voltage[0, ~grid.is_hidden], voltage, rtol=0, atol=1e-7)
    assert flows.loss_mw[0] == pytest.approx(loss_mw(theirs), abs=1e-6)

    model = build_model(problem)
    set_start(model, problem, x)
    equations = [*model.p_balance.values(), *model.q_balance.values(), *model.tap.values()]
    assert max(abs(row.slack()) for row in equations) < 1e-7
    assert pyo.value(model.objective) == pytest.approx(loss_mw(theirs), abs=1e-6)

    loading = {}
    # Each rating constraint is (S^2 - (I V)^2) / I for a rated current I, and every loading limit here is 100%.
    for (_, branch, end), row in model.rating.items():
        rated, node = problem.system.limits.flow_max[branch, end], (grid.branches.from_node, grid.branches.to_node)[end]
        percent = 100 * np.sqrt(max(1 + pyo.value(row.body) / rated / model.vm[node[branch]].value ** 2, 0))
        element = tuple(grid.branches.labels[branch].split()[:2])
        loading[element] = max(percent, loading.get(element, 0))
    assert len(loading) >= 4
    for (table, index), percent in loading.items():
        assert percent == pytest.approx(theirs[f"res_{table}"].loading_percent[int(index)], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["loss", "tvd", "lindex"])
def test_a_net_with_much_in_it_is_solved(objective):
    parts = (
        "lv tap",
        "trafo3w, mv tap",
        "fused buses",
        "open line",
        "controllable sgens",
        "shunts",
        "xward",
        "impedance",
    )
    net = having(*parts)
    problem = orpd.load(net, objective)
    result = orpd.solve(problem, evaluations=200)
    theirs = run(net, result.controls)
    assert result.feasible
    assert result.value < problem.as_it_stands.value(objective)
    assert result.reference <= result.value + 1e-6
    assert result.metrics["loss_mw"] == pytest.approx(loss_mw(theirs), abs=1e-7)
    assert result.metrics["tvd_pu"] == pytest.approx(abs(theirs.res_bus.vm_pu[[3, 20, 21, 40, 41]] - 1).sum())
    assert all(value == round(value) for name, value in result.controls.items() if name.endswith(("pos", "step")))


@pytest.mark.slow
def test_controls_have_the_nets_own_names_and_ranges():
    problem = orpd.load(having("trafo3w, lv tap", "fused buses", "shunts", "controllable sgens", "two slacks"))
    assert dict(zip(problem.names, zip(problem.lower, problem.initial, problem.upper, strict=True), strict=True)) == {
        "ext_grid.3.vm_pu": (0.92, 1.0, 1.08),
        "gen.1.vm_pu": (0.95, 1.03, 1.08),
        "trafo.4.tap_pos": (-4, 3, 6),
        "trafo3w.6.tap_pos": (-4, 3, 6),
        "shunt.3.step": (0, 2, 5),
        "shunt.8.step": (0, 0, 2),
        "shunt.1.step": (0, 1, 3),
        "sgen.4.q_mvar": (-2, 0.4, 3),
        "sgen.11.q_mvar": (-2, 0.4, 3),
    }


@pytest.mark.slow
def test_broken_limits_are_in_pandapowers_units():
    net = having("lv tap")
    net.line.loc[30, "max_loading_percent"], net.trafo["max_loading_percent"] = 30, 20
    net.gen["max_q_mvar"], net.bus.loc[7, "max_vm_pu"] = -30, 1.01
    problem, theirs = orpd.load(net), run(net)
    found = {broken.element: (broken.value, broken.limit, broken.unit) for broken in problem.as_it_stands.violations}
    assert found == {
        "line 30 (20-21)": (pytest.approx(theirs.res_line.loading_percent[30]), 30, "%"),
        "trafo 4 (3-20)": (pytest.approx(theirs.res_trafo.loading_percent[4]), 20, "%"),
        "bus 12": (pytest.approx(theirs.res_gen.q_mvar[5]), pytest.approx(-30), "Mvar"),
        "bus 7": (pytest.approx(1.02), 1.01, "p.u."),
    }
    assert problem.evaluate([problem.initial]).violation[0] == pytest.approx(problem.as_it_stands.excess_pu)
    assert "The fixed voltage at bus 7 is outside its limits" in " ".join(problem.system.notices)


@pytest.mark.slow
def test_a_current_limit_binds_where_pandapower_says():
    net = having("lv tap", "shunts")
    free = run(net, orpd.solve(orpd.load(net, discrete=False), "ipopt").controls).res_line.loading_percent[8]
    net.line.loc[8, "max_loading_percent"] = free - 0.05
    result = orpd.solve(orpd.load(net, discrete=False), "ipopt")
    assert result.feasible
    assert run(net, result.controls).res_line.loading_percent[8] == pytest.approx(free - 0.05, abs=2e-3)


@pytest.mark.slow
def test_the_callers_net_is_left_alone_and_not_shared():
    net = having("shunts")
    net.shunt["vn_kv"] = np.nan  # `runpp` would fill in this missing value if it ran on the caller's net
    net["mine"] = lambda: None  # pickle would fail on this entry if the problem kept it
    before = copy.deepcopy(net)
    problem = orpd.load(net)
    assert pp.toolbox.nets_equal(net, before, exclude_elms=["mine"])
    assert net.shunt.vn_kv.isna().all()
    assert net.res_bus.empty
    net.load["p_mw"] *= 2
    again = pickle.loads(pickle.dumps(problem))
    assert judge(again.system, again.initial).metrics["loss_mw"] == pytest.approx(loss_mw(run(before)), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (FEATURES["ignored tap"], "trafo 4 (pandapower ignores its tap_pos. Set tap_changer_type to 'Ratio'; "),
        (FEATURES["trafo3w, ignored star tap"], "trafo3w 6 (pandapower ignores its tap_pos. Set tap_step_degree to 0)"),
        (put("trafo", tap_max=np.nan), "trafo 4 (it has no tap range. Set tap_min and tap_max)"),
        (FEATURES["phase-shifting hv tap"], "trafo 4 (its tap shifts the phase; --all-controls frees it)"),
        (FEATURES["fixed gen"], "Left fixed: the voltage at bus 7, 12"),
        (FEATURES["dead parts"], "Left out: bus 62, 63"),
        (FEATURES["switch with impedance"], "0.90 to 1.10 p.u. where min_vm_pu or max_vm_pu is missing, at bus 50."),
        (lambda net: pp.create_sgen(net, 21, 1, controllable=True), "sgen 0 (it has no Q range"),
        (lambda net: pp.control.DiscreteTapControl(net, 4, 0.99, 1.01), "Ignored: controller 0"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=True), "Ignored: enforce_q_lims"),
    ],
)
def test_what_is_assumed_or_ignored_is_said(change, words):
    net = base()
    change(net)
    assert words in "\n".join(orpd.load(net).system.notices)


def _shared_table(net):
    trafo(net, 3, 20, 5, tap_pos=2)
    tap_table(net)


def _stranded(net):
    FEATURES["trafo3w, hv tap"](net)
    pp.create_bus(net, 110, index=70, in_service=False)
    pp.create_impedance(net, 3, 70, 0.01, 0.1, 50)
    net.trafo3w["hv_bus"] = 70


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (put("load", const_i_q_percent=60.0, const_z_q_percent=50.0), "load 9, 2: its const_z and const_i shares"),
        (put("load", p_mw=[1, np.nan]), "load 2: p_mw is nan"),
        (put("load", p_mw=["1,5", 2]), "load 9: p_mw is '1,5'. Make it a number"),
        (put("load", bus=[21, 99]), "load 2: bus is not in the bus table"),
        (put("line", in_service=[True, None, "no"]), "line 1, 30: in_service is 'None'"),
        (put("line", r_ohm_per_km=0.0, x_ohm_per_km=[1, 0, 1]), "line 1: r_ohm_per_km and x_ohm_per_km are both 0"),
        (put("line", length_km=[1, 0, 1]), "line 1: length_km is 0"),
        (put("trafo", vkr_percent=20.0), "trafo 4: vk_percent is 0, or below"),
        (put("trafo", tap_min=-200.0), "trafo 4: its tap range reaches a ratio of 0"),
        (put("trafo", tap_min=7.0), "tap_min to tap_max: the range of trafo 4 is reversed"),
        (put("trafo", tap_max=1e300), "trafo 4 would have more than 1,000,000 settings"),
        (put("trafo", tap_changer_type="Ideal", tap_step_degree=1.0), "trafo 4: an 'Ideal' tap changer"),
        (put("trafo", tap_dependency_table=True), "trafo 4: trafo_characteristic_table has no full row"),
        (_shared_table, "trafo 4, 5: they share an id_characteristic_table"),
        (_stranded, "trafo3w 6: in service on a bus that is not"),
        (put("gen", reactive_capability_curve=True), "gen 5: its reactive_capability_curve is not in"),
        (put("gen", min_q_mvar=50.0), "gen 5: min_q_mvar to max_q_mvar is no usable range"),
        (put("gen", min_vm_pu=1.09), "bus 12: min_vm_pu is above max_vm_pu"),
        (put("ext_grid", in_service=False), "nothing in service is a slack"),
        (lambda net: pp.create_gen(net, 7, 1, 1.0), "ext_grid 2 and gen 6: they hold bus 7 at different vm_pu"),
        (lambda net: pp.create_switch(net, 3, 20, "b"), "switch 0: it fuses buses whose vn_kv differ"),
        (lambda net: net.line.drop(columns="parallel", inplace=True), "line: the column parallel is missing"),
        (lambda net: net.load.rename(index={9: 2}, inplace=True), "load 2: an index must be a whole number"),
        (lambda net: net.gen.rename(index={5: 10**12}, inplace=True), "gen 1000000000000: an index must be"),
        (lambda net: net.update(sn_mva=0), "sn_mva is 0"),
        (lambda net: net.update(widget=net.load), "widget 9, 2: this kind of element is not modelled"),
        (lambda net: pp.set_user_pf_options(net, trafo_loading="power"), "trafo 4: loading is limited by current"),
    ],
)
def test_a_fault_is_refused_by_table_and_index(change, words):
    net = base()
    change(net)
    with pytest.raises(orpd.InputError) as caught:
        orpd.load(net)
    assert words in str(caught.value)


@pytest.mark.slow
def test_all_that_is_not_modelled_is_refused_at_once():
    net = base()
    pp.create_tcsc(net, 7, 12, 1, -10, 5, 140, index=3)
    pp.set_user_pf_options(net, tdpf=True, tolerance_mva=1e-3)
    net.load.loc[9, "const_z_p_percent"] = 150
    with pytest.raises(orpd.InputError, match=r"(?s)3 problems.*tdpf.*tcsc 3.*load 9"):
        orpd.load(net)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_lv", "case145"])
def test_pandapowers_own_networks(name):
    net = getattr(pn, name)()
    problem = orpd.load(net)
    assert problem.evaluate([problem.initial]).objective[0] == pytest.approx(loss_mw(run(net)), rel=1e-6)
    assert bool(problem.names) == (name != "create_cigre_network_lv")


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["trafo3w, mv tap", "xward", "open line", "dead parts", "fused buses"])
def test_every_start_works_on_a_net_with_hidden_nodes(feature):
    problem = orpd.load(having(feature), discrete=False)
    replay, x = problem.system.replay, random_controls(problem, 1)[0]
    expected = replay.run(x).loss_mw
    for solved in (solve_alone(replay._job(x).attempts[1]), replay._by_continuation(x)):
        assert replay.read(solved, x).loss_mw == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_net_with_hidden_nodes_that_diverges_is_a_finding():
    net = having("trafo3w, mv tap")
    net.load["scaling"] = 1000.0
    audit = orpd.check(orpd.load(net))
    assert (audit.converged, audit.verdict) == (False, "infeasible")


@pytest.mark.slow
def test_machines_that_share_a_bus_get_a_notice():
    notices = [" ".join(orpd.load(having(feature)).system.notices) for feature in ("gen at the slack", "hv tap")]
    assert ["machines on bus 7 share their Q" in each for each in notices] == [True, False]
