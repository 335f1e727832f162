"""A verdict says what it did not cover: outages, controllers, and load that is cut off."""

import copy
import json

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DERController, DiscreteTapControl

import orpd_hybrid as orpd
from orpd_hybrid.report.terminal.audit import describe_audit
from orpd_hybrid.report.terminal.front import describe_front
from orpd_hybrid.report.terminal.result import describe
from tests.formats.matpower.tiny_case import as_text
from tests.states.small_nets import double_line, feeder, ring

pytestmark = pytest.mark.slow


def test_every_output_says_that_outages_were_not_judged(cli, study, tmp_path):
    net = feeder()
    tie = pp.create_line_from_parameters(net, 2, 3, 4, 0.313, 0.132, 216, 0.252)
    pp.create_switch(net, 2, tie, "l", closed=False)
    pp.to_json(net, str(tmp_path / "net.json"))
    path = study('network = "net.json"\n[outages]\nbranches = "all"\n')
    done = cli("solve", path, "--method", "ipopt", "--out", tmp_path / "r.json", "--report", tmp_path / "r.html")
    document = json.loads((tmp_path / "r.json").read_text())
    assert (done.status, document["feasible"]) == (0, True)
    assert document["not_judged"] == [
        {"kind": "outage", "element": key, "reason": "it cuts a bus off"} for key in ("line.0", "line.1", "trafo.0")
    ]
    assert "pandapower judged 1 of 4 contingencies: no limit is violated after those." in done.out
    audit = orpd.check(orpd.load(path), tmp_path / "r.json")
    last_lines = done.out.splitlines()[-1], describe_audit(audit).in_full.splitlines()[-1]
    for text in (*last_lines, (tmp_path / "r.html").read_text(), audit._repr_html_()):
        assert "But 3 contingencies were not judged: line.0, line.1, trafo.0." in text
        assert "every limit holds" not in text


def test_an_outage_of_a_case_is_written_as_its_row():
    audit = orpd.check(orpd.load("ieee14", outages={"branches": [14]}))
    assert [(each.kind, each.element) for each in audit.not_judged] == [("outage", 14)]
    assert "Not judged, because each cuts a bus off: 14 (7-8)." in describe_audit(audit).in_full


def test_an_outage_that_is_not_modelled_is_listed():
    net = double_line(50)
    pp.create_load(net, 2, 1, const_z_p_percent=50)
    (left_out,) = orpd.check(orpd.load(net, outages={"generators": "all"})).not_judged
    assert (left_out.element, "not modelled" in left_out.reason) == ("generators.2", True)


def test_the_outage_of_the_only_gen_with_a_slack_weight_is_listed():
    net = double_line(50)
    net.ext_grid["slack_weight"] = 0.0
    net.gen["slack_weight"] = 1.0
    pp.set_user_pf_options(net, distributed_slack=True)
    (left_out,) = orpd.check(orpd.load(net, outages={"line": [0], "generators": "all"})).not_judged
    assert (left_out.element, "slack_weight" in left_out.reason) == ("generators.2", True)


@pytest.mark.parametrize(("ext_grid", "gens", "left_out"), [(True, 1, 1), (False, 2, 1), (False, 1, 0)])
def test_a_gen_beside_the_slack_is_listed(ext_grid, gens, left_out):
    net = double_line(50)
    net.ext_grid["in_service"] = ext_grid
    for at in range(gens):
        pp.create_gen(net, 0, 10, vm_pu=1.02, slack=not ext_grid and at == 0)
    audit = orpd.check(orpd.load(net, outages={"generators": "all"}))
    assert [each.element for each in audit.not_judged] == ["generators.0"] * left_out


def test_a_second_generator_at_the_slack_of_a_case_is_listed(tmp_path):
    rest = [0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
    case = {
        "bus": [[1, 3, 0, 0, *rest], [2, 2, 10, 2, *rest]],
        "gen": [[bus, 3, 0, 99, -99, 1, 100, 1, 99, 0] for bus in (1, 1, 2)],
        "branch": [[1, 2, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 1]],
    }
    (tmp_path / "case.m").write_text(as_text(case), encoding="utf-8")
    audit = orpd.check(orpd.load(tmp_path / "case.m", outages={"generators": "all"}))
    assert describe_audit(audit).in_full.endswith("But 1 contingency was not judged: generators.1.")


def test_a_front_says_what_its_points_leave_out():
    net = feeder()
    pp.create_load(net, pp.create_bus(net, 20), 4)
    net.line["max_loading_percent"] = float("nan")
    net.line.loc[0, "max_i_ka"] = 0.1
    DiscreteTapControl(net, 0, 0.9, 0.92)
    front = orpd.pareto(orpd.load(net, discrete=False), ["loss", "tvd"], points=2, method="ipopt")
    assert len(front.points) == 2
    assert [each["element"] for each in front.to_dict()["not_judged"]] == ["controller.0"]
    text = describe_front(front).in_full
    assert "But 1 limit that is not enforced is violated" in text
    assert "4 MW of load at bus 4 is not supplied. 1 controller was not run" in text


def test_an_outage_that_only_one_state_leaves_out_names_that_state():
    states = pd.DataFrame({"outages": ["", "line.1"]}, ["normal", "repair"])
    (left_out,) = orpd.check(orpd.load(double_line(50), states=states, outages={"line": [0]})).not_judged
    assert left_out.reason == "it cuts a bus off, in state repair"


def test_a_controller_is_said_not_to_have_run():
    net = feeder()
    DERController(net, [0])
    DiscreteTapControl(net, 0, 0.9, 0.92, in_service=False)
    result = orpd.solve(orpd.load(net), "ipopt")
    assert [(each["kind"], each["element"]) for each in result.to_dict()["not_judged"]] == [
        ("controller", "controller.0")
    ]
    assert describe(result).in_full.endswith("in what it judged. But 1 controller was not run: controller.0.")
    assert "not judged" in repr(result)


def test_a_relay_is_checked_in_every_state_and_the_schedule_has_set_points_that_keep_it(tmp_path):
    net = feeder()
    DiscreteTapControl(net, 0, 1.0345, 1.0515)
    states = pd.DataFrame({"load_scale": [1, 0.5], "sgen.0.p_mw": [0, 5.0]}, ["a", "b"])
    problem = orpd.load(net, states=states, schedule={"max_moves": {"trafo.*": 4}})
    result = orpd.solve(problem)
    for name, row in result.schedule_frame.iterrows():
        (notice,) = [each for each in result.notices if each.startswith(f"State {name}:")]
        result.apply(applied := copy.deepcopy(net), name)
        pp.runpp(applied, run_control=True, numba=False)
        assert ("would move the tap" in notice) == (applied.trafo.tap_pos[0] != row["trafo.0.tap_pos"]) == (name == "b")
        for attribute in ("vm_lower_pu", "vm_upper_pu"):
            setattr(applied.controller.object[0], attribute, row[f"controller.0.{attribute}"])
        pp.runpp(applied, run_control=True, numba=False)
        assert applied.trafo.tap_pos[0] == row["trafo.0.tap_pos"]
    result.write_schedule(tmp_path / "plan.csv")
    for given in (tmp_path / "plan.csv", result.schedule_frame):
        audit = orpd.check(problem, given)
        assert audit.controls == result.controls
        assert any(each.startswith("State b: In `runpp(run_control=True)`") for each in audit.notices)


@pytest.mark.parametrize("columns", [["line.0.in_service", "line.1.in_service"], ["bus.2.in_service"]])
def test_load_that_a_state_cuts_off_is_listed_but_not_enforced(columns):
    audit = orpd.check(orpd.load(ring(), states=pd.DataFrame({column: [1, 0] for column in columns})))
    (listed,) = audit.to_dict()["violations"]
    wanted = {"kind": "unsupplied_load", "element": "bus 2", "value": 5, "unit": "MW", "enforced": False, "state": "2"}
    assert audit.feasible
    assert listed.items() >= wanted.items()
    assert describe_audit(audit).in_full.endswith(
        "enforced limit holds. But 5 MW of load at bus 2 is not supplied in state 2."
    )


def test_load_that_a_case_cuts_off_is_listed(tmp_path):
    rest = [0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
    case = {
        "bus": [[1, 3, 0, 0, *rest], [2, 1, 10, 2, *rest], [3, 1, 7, 1, *rest]],
        "gen": [[1, 0, 0, 99, -99, 1, 100, 1, 99, 0]],
        "branch": [[1, 2, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 1], [2, 3, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 0]],
    }
    (tmp_path / "case.m").write_text(as_text(case), encoding="utf-8")
    audit = orpd.check(orpd.load(tmp_path / "case.m"))
    assert [(each.kind, each.element, each.value) for each in audit.violations] == [("unsupplied_load", "bus 3", 7)]
    assert describe_audit(audit).in_full.endswith("But 7 MW of load at bus 3 is not supplied.")
