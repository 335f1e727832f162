"""Limits that a network states: enforced, or listed with the study line that enforces them."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.problem import confirm
from tests.formats.matpower import tiny_case
from tests.formats.pandapower.nets import base
from tests.support import with_violation

pytestmark = pytest.mark.slow


def cable_net(**sgen):
    """An sgen behind a thin cable, which the least loss overloads."""
    net = pp.create_empty_network(add_stdtypes=False)
    hv, far, mv, end = pp.create_buses(net, 4, [110, 110, 20, 20])
    pp.create_ext_grid(net, hv)
    pp.create_line_from_parameters(net, hv, far, 40, 0.19, 0.41, 9, 0.47)
    pp.create_transformer_from_parameters(net, far, mv, 40, 110, 20, 0.28, 16.2, 30, 0.05)
    pp.create_load(net, mv, 25, 12)
    pp.create_line_from_parameters(net, mv, end, 0.2, 0.313, 0.132, 216, 0.252)
    pp.create_sgen(net, end, **{"p_mw": 7, "controllable": True, "min_q_mvar": -7, "max_q_mvar": 7} | sgen)
    return net


def impedance_net(folder):
    net = cable_net()
    net.line.drop(1, inplace=True)
    pp.create_impedance(net, 2, 3, 0.001, 0.001, sn_mva=8)
    return saved(net, folder)


def inverter_net(folder):
    return saved(cable_net(p_mw=2, sn_mva=2.1, min_q_mvar=-2, max_q_mvar=2), folder)


def slack_net(folder):
    """The slack has to give a little more than it does at the least loss."""
    net = base()
    net.ext_grid["min_p_mw"] = orpd.solve(orpd.load(net), "ipopt").to_dict()["slack_p_mw"] + 0.02
    return saved(net, folder)


def angle_case(folder):
    case = tiny_case.tables()
    case["branch"][0, 11:13] = 1.75, 30
    return written(case, folder)


def saved(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def written(case, folder):
    (folder / "case.m").write_text(tiny_case.as_text(case), encoding="utf-8")
    return folder / "case.m"


@pytest.mark.parametrize(
    ("make", "worst", "value"),
    [
        (lambda folder: saved(cable_net(), folder), "branch loading at line 1 (2-3), 118.6", 0.3369317),
        (impedance_net, "branch loading at impedance 0 (2-3)", None),
        (inverter_net, "generator MVA at sgen 0 (bus 3), 2.828427 MVA against 2.1 MVA", None),
        (slack_net, "generator P at bus 7", None),
        (angle_case, "angle difference at branch 1 (1-2)", None),
    ],
)
def test_the_closing_line_names_the_worst_and_a_line_that_enforces_it(make, worst, value, tmp_path, cli, study):
    network = make(tmp_path)
    free = cli("solve", network, "--continuous")
    closing = free.out.splitlines()[-1]
    assert (free.status, worst in closing, "every limit holds" in closing) == (0, True, False), closing
    line, table = re.search(r"put (.*) under (\[\w+\])", closing).groups()
    problem = orpd.load(study(f'network = "{network.name}"\n{table}\n{line}'), discrete=False)
    held, unheld = orpd.solve(problem), orpd.solve(orpd.load(network, discrete=False))
    assert (held.feasible, held.violations) == (True, [])
    assert held.value > unheld.value
    assert held.value == pytest.approx(value or held.value, abs=1e-6)
    assert not problem.evaluate([list(unheld.controls.values())]).feasible[0]
    assert orpd.check(problem, unheld).verdict == "infeasible"
    assert unheld.value < orpd.bound(problem, best=held).bound <= held.value


@pytest.mark.parametrize("key", ["generators.slack_p_limits", "branches.angle_limits"])
def test_a_limit_that_cannot_be_held_is_diagnosed(key, tmp_path, study):
    case = tiny_case.tables()
    case["gen"][0, 8], case["branch"][0, 11:13] = 50, (-0.1, 0.1)
    first = f'network = "{written(case, tmp_path).name}"\n{key} = true'
    diagnosis = orpd.diagnose(orpd.solve(orpd.load(study(first))))
    assert diagnosis.cause == "limits"
    relaxed = orpd.load(study(f'extends = "mine.toml"\n{diagnosis.study_lines}', "relaxed.toml"))
    assert orpd.check(relaxed, diagnosis.controls).feasible


@pytest.mark.parametrize(("ends", "limited"), [((0, 360), 1), ((-360, 0), 1), ((0, 0), 0), ((-360, 360), 0)])
def test_a_single_zero_is_an_angle_limit(ends, limited, tmp_path):
    case = tiny_case.tables()
    case["branch"][0, 11:13] = ends
    audit = orpd.check(orpd.load(written(case, tmp_path)))
    assert sum("Angle difference limits" in notice for notice in audit.notices) == limited
    assert [each.kind for each in audit.violations] == ["angle_difference"] * (ends == (-360, 0))


def test_a_generators_bus_outside_its_limits_fails_the_check(tmp_path, cli):
    case = tiny_case.tables()
    case["gen"][1, [3, 5]], case["gen"][0, 4] = (900, 1.11), -900
    outcome = cli("check", written(case, tmp_path), "--json")
    found = [(each["element"], each["value"], each["limit"]) for each in outcome.json["violations"]]
    assert (outcome.status, outcome.json["verdict"], found) == (1, "infeasible", [("bus 2", 1.11, 1.1)])


@pytest.mark.parametrize("placeholder", [-1e9, -1e15, -1e20, -1e30, -np.inf])
def test_a_huge_q_limit_does_not_erase_the_q(placeholder):
    net = base()
    pp.runpp(net, numba=False)
    net.gen[["min_q_mvar", "max_q_mvar"]] = placeholder, -50
    (violation,) = orpd.check(orpd.load(net)).violations
    assert (violation.kind, violation.enforced) == ("generator_q", True)
    assert violation.value == pytest.approx(net.res_gen.q_mvar.iloc[0], abs=1e-5)


@pytest.mark.parametrize(("field", "cause"), [("q", "Q at bus"), ("p", "P at bus"), ("current", "current at line")])
def test_the_cross_check_compares_every_reading(field, cause, monkeypatch):
    problem = orpd.load(base())
    point = problem.as_it_stands.point
    wrong = point.readings._replace(**{field: getattr(point.readings, field) * 0.99})
    monkeypatch.setattr(type(problem.system.replay), "read", lambda *_: replace(point, readings=wrong))
    with pytest.raises(orpd.VerificationError, match=cause):
        confirm(problem, problem.initial)


def test_a_violation_that_only_the_evaluator_finds_is_a_disagreement(monkeypatch):
    problem = orpd.load(base())
    run = type(problem.evaluator).run
    monkeypatch.setattr(type(problem.evaluator), "run", lambda *x, **how: with_violation(run(*x, **how), 1.0))
    with pytest.raises(orpd.VerificationError, match="only the evaluator finds"):
        confirm(problem, problem.initial)


@pytest.mark.parametrize(("scaling", "q_mvar", "loss_mw"), [(2, 1, 0.0493825), (0.3, 0.3, 0.1196925)])
def test_a_scaled_sgen_keeps_its_limits_under_both_readings(scaling, q_mvar, loss_mw):
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, source)
    pp.create_line(net, source, end, 4, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, end, 10, 3)
    pp.create_sgen(net, end, 2, scaling=scaling, controllable=True, min_q_mvar=-1, max_q_mvar=1)
    result = orpd.solve(orpd.load(net))
    with warnings.catch_warnings(action="error", category=UserWarning):
        result.apply(net)
    assert (net.res_sgen.q_mvar[0], result.value) == pytest.approx((q_mvar, loss_mw), abs=1e-6)
    assert any("before and after its scaling" in notice for notice in result.notices)


def test_applying_or_writing_an_infeasible_result_warns(tmp_path):
    net = base()
    net.line["max_loading_percent"] = 1.0
    result = orpd.solve(orpd.load(net), "ipopt")
    with pytest.warns(UserWarning, match="not feasible: it violates branch_loading at line"):
        result.write_network(tmp_path / "best.json")
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="not feasible"):
        result.apply(net)
    assert net.res_bus.empty


def test_a_campaign_says_what_its_best_run_breaks():
    from orpd_hybrid.report.comparison.terminal import describe_comparison

    answer = describe_comparison(orpd.compare([orpd.load(cable_net())], ["ipopt"], 1), "report.html")
    assert "line 1 (2-3), 118.6" in answer.blocks()[0].text
