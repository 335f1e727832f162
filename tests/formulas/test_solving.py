"""Solves with users' objectives and constraints, against optima from a separate model, PYPOWER and brute force."""

import numpy as np
import pytest

import orpd_hybrid as orpd
from tests.formulas.random_formulas import faults_of_the_default_solve
from tests.support import published, pypower_flow

BUDGET = {"budget": "sum(controls['QC*']) <= 10"}


def by_ipopt(study="ieee14", **keys):
    return orpd.solve(orpd.load(study, discrete=False, **keys), "ipopt")


@pytest.mark.slow
@pytest.mark.parametrize("row", list(published("own-optima").itertuples()), ids=lambda row: row.name)
def test_the_optima_of_a_separate_model_are_met(row):
    result = by_ipopt("ieee30", objective=row.name, objectives={row.name: row.expression})
    assert result.feasible
    assert result.value == pytest.approx(row.value, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 45, 80])
def test_a_small_random_problem_equals_brute_force(seed):
    assert faults_of_the_default_solve(seed) == []


@pytest.mark.slow
def test_kinks_are_exact_where_they_are_convex():
    """The cap is met by the least loss on the front of loss against deviation, which a separate model gives."""
    written = by_ipopt("ieee30", constraints={"cap": "sum(abs(vm_pu[load_buses] - 1)) <= 0.2"})
    assert written.feasible
    assert written.value == pytest.approx(5.077640, rel=1e-6)


@pytest.mark.slow
def test_a_kink_that_is_not_convex_is_rounded_in_the_model_but_not_in_the_verdict():
    result = by_ipopt(constraints={"dead band": "abs(gen_q_mvar[6] - 10) >= 12"})
    sides = [by_ipopt(constraints={"side": side}).value for side in ("gen_q_mvar[6] <= -2", "gen_q_mvar[6] >= 22")]
    assert result.feasible
    assert abs(pypower_flow(result.problem, result.controls).q_mvar[6] - 10) >= 12 - 1e-6
    assert result.value == pytest.approx(min(sides), rel=1e-6)


@pytest.mark.slow
def test_a_constraint_that_returns_its_violation_can_be_met():
    as_penalty = by_ipopt(constraints={"c": lambda flow: 1000 * np.sum(np.maximum(flow.gen_q_mvar - 20, 0) ** 2)})
    plain = by_ipopt(constraints={"c": lambda flow: flow.gen_q_mvar <= 20})
    assert as_penalty.feasible
    assert as_penalty.value == pytest.approx(plain.value, rel=1e-6)


@pytest.mark.slow
def test_a_binding_constraints_saving_is_that_of_solving_again():
    result, eased = (by_ipopt(constraints={"cap": f"vm_pu[load_buses] <= {cap}"}) for cap in (1.06, 1.06001))
    (limit,) = [each for each in result.binding_limits if each.kind == "constraint"]
    assert (limit.element, limit.side, limit.limit, limit.per) == ("cap", "upper", 1.06, 0.01)
    assert limit.saving / limit.per == pytest.approx((result.value - eased.value) / 1e-5, rel=0.02)


def test_a_broken_constraint_is_one_violation_under_its_name():
    constraints = {"floor": "vm_pu[load_buses] >= 1.03", "ours": lambda flow: flow.controls["QC9"] - 10}
    problem = orpd.load("ieee14", discrete=False, constraints=constraints)
    flow = pypower_flow(problem, {})
    found = {each.element: each for each in problem.as_it_stands.violations}
    assert {each.kind for each in found.values()} == {"constraint"}
    assert (found["floor"].value, found["floor"].limit) == pytest.approx((flow.load_vm_pu.min(), 1.03))
    assert found["floor"].entry == "bus 4 and 1 more"
    assert (found["ours"].value, found["ours"].limit) == pytest.approx((9, 0))
    fast, judged = (problem.evaluate([problem.initial], each).violation for each in ("fast", "pandapower"))
    assert fast == pytest.approx(judged)


@pytest.mark.slow
def test_a_constraint_holds_in_every_state_but_not_after_an_outage():
    keys = {"states": [{"load_scale": 0.8}, {"load_scale": 1.0}], "shared": ["T*"], "outages": {"branches": [17]}}
    result = orpd.solve(orpd.load("ieee14", constraints=BUDGET | {"floor": "vm_pu[14] >= 1.05"}, **keys), "ipopt")
    assert result.feasible
    assert max(result.controls["QC9@1"], result.controls["QC9@2"]) <= 10
    at_14 = {(each.state, each.is_outage): abs(each.voltage[-1]) for each in result._verdict.conditions}
    assert min(at_14["1", False], at_14["2", False]) >= 1.05 - 1e-6
    assert at_14["2", True] < 1.05


@pytest.mark.slow
def test_separate_states_do_not_reuse_a_model_whose_formula_has_other_constants():
    keys = {"objective": "f", "objectives": {"f": "(gen_q_mvar[2] - 0.5*gen_p_mw[2])**2 + loss"}, "discrete": False}
    states = [{"p_mw": {2: 20}}, {"p_mw": {2: 60}}]
    together = orpd.solve(orpd.load("ieee14", states=states, **keys), "ipopt", jobs=1)
    alone = [orpd.solve(orpd.load("ieee14", generators=state, **keys), "ipopt").value for state in states]
    assert together.value == pytest.approx(np.mean(alone), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("states", [{}, {"states": [{"load_scale": 0.9}, {}]}], ids=["one", "two"])
def test_the_diagnosis_names_an_impossible_constraint_and_offers_no_lines_that_would_not_help(states):
    diagnosis = orpd.diagnose(by_ipopt(constraints={"wish": "loss <= 5"}, **states))
    assert diagnosis.cause == "limits"
    assert "wish" in {each.element for each in diagnosis.violations}
    assert diagnosis.study_lines == ""
    assert any("'wish' by" in note for note in diagnosis.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "most_mw"),
    [("minimum(controls['QC9'], 19 - controls['QC9']) <= 0", 12.2803), ("sqrt(1.07 - vm_pu[1]) >= 0", 13.1)],
)
def test_a_constraint_that_ipopt_finds_hard_does_not_leave_the_start_as_the_answer(constraint, most_mw):
    result = orpd.solve(orpd.load("ieee14", discrete=False, constraints={"c": constraint}))
    assert result.feasible
    assert result.value < most_mw


def median_voltage(flow):
    return -np.median(flow.vm_pu[flow.load_buses])


def test_a_function_that_cannot_be_traced_is_searched_as_a_black_box():
    problem = orpd.load("ieee14", median_voltage, constraints=BUDGET)
    result = orpd.solve(problem, evaluations=400)
    assert (result.method, result.feasible, result.reference) == ("icoa+repair", True, None)
    assert result.value == pytest.approx(-np.median(pypower_flow(problem, result.controls).load_vm_pu))
    assert result.value < problem.as_it_stands.metrics["median_voltage"]
    line = median_voltage.__code__.co_firstlineno + 1
    assert any(f"line {line} of test_solving.py" in each and "numpy.median" in each for each in result.notices)
    for method in ("ipopt", "icoa+polish"):
        with pytest.raises(orpd.InputError, match="Ipopt cannot be given the objective 'median_voltage'"):
            orpd.solve(problem, method)


def test_a_black_box_constraint_is_judged_and_diagnosed():
    problem = orpd.load("ieee14", constraints={"wish": lambda flow: float(flow.loss) - 5})
    result = orpd.solve(problem, "icoa", evaluations=100)
    assert not result.feasible
    assert orpd.diagnose(result).cause == "black_box"


def test_a_function_whose_result_does_not_follow_from_its_arithmetic_is_a_black_box():
    def forgiving(flow):
        try:
            return {True: 1.0, False: 2.0}[isinstance(flow.loss, float)] * flow.loss
        except Exception:
            return 0.0

    problem = orpd.load("ieee14", forgiving)
    assert any("black box" in each for each in problem.system.notices)
    assert problem.as_it_stands.metrics["forgiving"] == problem.as_it_stands.metrics["loss_mw"]


@pytest.mark.slow
def test_a_black_box_that_is_only_reported_leaves_ipopt_in():
    result = by_ipopt(objectives={"median": median_voltage})
    assert result.reference == pytest.approx(result.value)
    assert result.metrics["median"] < -1
