"""Generator outputs and branch flows, in frames, the JSON and `evaluate`, against pandapower and PYPOWER."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.formulas.flow import NAMES
from tests.explain.feeder import CABLE, feeder
from tests.formats.matpower.tiny_case import as_text, plain_tables
from tests.verify.outside_audit import plain_flow, pypower_flow
from tests.verify.outside_flows import differences, expected_of_case, expected_of_net, flow_mismatches, in_json
from tests.verify.random_networks import random_case

pytestmark = pytest.mark.slow

EVALUATORS = ("fast", "pandapower")


def net_with_a_shared_slack():
    """Return a net in which a gen shares the slack's work, on a bus with a DC line and a voltage-dependent load."""
    net = feeder()
    pp.create_gen(net, 8, 4, 0.98, min_q_mvar=-40, max_q_mvar=40, slack_weight=1)
    pp.create_dcline(net, 10, 7, 3, 1, 0.1, 1.0, 0.98, min_q_to_mvar=-5, max_q_to_mvar=5)
    net.line["max_i_ka"] = 2.0
    net.load["const_z_p_percent"] = 60.0
    pp.set_user_pf_options(net, distributed_slack=True)
    return net


def test_a_gen_that_shares_the_slack_has_one_output_in_all_three_engines():
    net = net_with_a_shared_slack()
    least_mw = orpd.solve(orpd.load(net, discrete=False), "ipopt").generators_frame.p_mw[8] + 0.02
    result = orpd.solve(orpd.load(net, discrete=False, constraints={"least": f"gen_p_mw[8] >= {least_mw}"}), "ipopt")
    result.apply(net)
    assert list(flow_mismatches(result, expected_of_net(net, plain_flow(net)))) == []
    assert result.feasible
    assert result.generators_frame.p_mw[8] == pytest.approx(least_mw, abs=1e-4)


def test_a_case_with_states_an_outage_and_a_branch_out_of_service(tmp_path):
    case = random_case(np.random.default_rng(1))
    case["branch"] = np.vstack([case["branch"], case["branch"][:2]])
    case["branch"][:2, 5] = 0, 80
    case["branch"][-1, 10] = 0
    (path := tmp_path / "case.m").write_text(as_text(case), encoding="utf-8")
    states = pd.DataFrame({"load_scale": [0.5, 1.0]}, ["night", "day"])
    result = orpd.solve(orpd.load(path, states=states, outages={"branches": [1]}), "icoa", evaluations=100)
    for entry in result.to_dict()["states"]:
        with warnings.catch_warnings(action="ignore"):
            result.write_network(tmp_path / "state.m", entry["name"])
        tables = plain_tables((tmp_path / "state.m").read_text("utf-8"))
        if entry["outages"]:
            tables["branch"][0, 10] = 0
        expected = expected_of_case(tables, pypower_flow(tables))
        assert list(differences(expected, in_json(entry))) == []
        assert entry["outages"] or list(flow_mismatches(result, expected, entry["name"])) == []
    assert result.branches_frame.loc["day"].loading_percent.isna()[[1, 2]].tolist() == [True, False]
    assert "generators" not in result.to_dict()
    result.save(tmp_path / "result.json")
    assert orpd.check(result.problem, tmp_path / "result.json").value == pytest.approx(result.value)


def test_the_frames_of_an_audit_have_names_and_open_branches():
    net = feeder()
    pp.create_switch(net, 7, pp.create_line(net, 4, 7, 9, CABLE), "l", closed=False)
    pp.create_line(net, 7, 4, 9, CABLE, "Spare", in_service=False)
    pp.create_impedance(net, 4, 7, 0.1, 0.5, 10)
    audit = orpd.check(orpd.load(net))
    assert list(flow_mismatches(audit, expected_of_net(net, plain_flow(net)))) == []
    branches = audit.branches_frame
    assert branches.name[["line.1", "line.2", "trafo.0"]].tolist() == ["Nord 20 to Mühle", "Spare", "T-A"]
    assert branches.index[branches.loading_percent.isna()].tolist() == ["impedance.0"]
    assert audit.generators_frame.name.to_dict() == {10: "Nord 110"}
    assert audit.to_dict()["generators"][0]["q_max_mvar"] is None


def test_a_dispatch_that_diverges_has_limits_but_no_outputs():
    net = feeder()
    net.ext_grid["max_q_mvar"] = 30.0
    net.load["p_mw"] *= 1000
    audit = orpd.check(orpd.load(net))
    assert audit.to_dict()["generators"] == [
        {"bus": 10, "p_mw": None, "q_mvar": None, "q_min_mvar": None, "q_max_mvar": 30}
    ]
    assert audit.branches_frame.p_from_mw.isna().tolist() == [True] * 3


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_every_name_has_a_row_for_each_candidate(evaluator):
    net = feeder()
    pp.create_poly_cost(net, 0, "ext_grid", 7)
    problem = orpd.load(copy.deepcopy(net), discrete=False)
    x = np.array([problem.initial, problem.initial])
    x[1, problem.names.index("sgen.0.q_mvar")] = -1e5
    batch = problem.evaluate(x, evaluator, flows=True)
    flows = batch.flows
    empty = problem.evaluate(x[:0], evaluator, flows=True).flows
    assert batch.converged.tolist() == [True, False]
    constants = {"initial", "load_buses", "gen_buses", "base_mva", "r_pu", "x_pu", "from_bus", "to_bus"}
    for name in set(NAMES) - constants - {"gen_q_min_mvar", "gen_q_max_mvar", "emission"}:
        values = np.asarray(getattr(flows, name))
        assert (np.isfinite(values[0]).all(), np.isnan(values[1]).all()) == (True, True), name
        assert np.shape(getattr(empty, name)) == (0, *values.shape[1:]), name
    solved = plain_flow(net)
    assert flows.loss[0] == pytest.approx(solved.res_line.pl_mw.sum() + solved.res_trafo.pl_mw.sum())
    assert flows.tvd[0] == pytest.approx(abs(solved.res_bus.vm_pu[[4, 7]] - 1).sum())
    assert flows.cost[0] == pytest.approx(7 * solved.res_ext_grid.p_mw[0])
    assert flows.lindex[0] == pytest.approx(problem.as_it_stands.metrics["l_index"])
    assert (sorted(flows.load_buses), flows.gen_buses.tolist(), flows.base_mva) == ([4, 7], [10], net.sn_mva)
    assert flows.controls["sgen.0.q_mvar"][0] == flows.initial["sgen.0.q_mvar"] == 0
    with pytest.raises(orpd.InputError, match="'emission' is not defined"):
        _ = flows.emission
