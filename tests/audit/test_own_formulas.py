"""Tests `check` and `refine` with the user's own objectives and constraints."""

import json

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.report.terminal.audit import describe_audit
from tests.campaign.mutations import FIELD

CASE = FIELD / "16-six-matpower.m"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def printed():
    """A feasible dispatch inside every range, printed with four decimals."""
    problem = orpd.load(CASE, loads={"vm_pu": [0.97, 1.04]}, generators={"vm_pu": [1.0, 1.045]})
    return {name: f"{value:.4f}" for name, value in orpd.solve(problem, "ipopt").controls.items()}


def test_a_claim_and_a_tables_row_by_the_command(printed, tmp_path, cli):
    study = tmp_path / "study.toml"
    study.write_text(f'network = "{CASE.as_posix()}"\n[objectives]\nGain2 = "-2*loss"\ndeviation = "3*loss"\n')
    loss = orpd.check(orpd.load(CASE), printed).value
    rows = [*printed.items(), ("Gain2 (MW)", f"{-2 * loss:.3f}"), ("Deviation", "0.1")]
    (tmp_path / "table.txt").write_text("".join(f"{label} {value}\n" for label, value in rows))
    check = ["check", study, tmp_path / "table.txt"]
    document = json.loads(cli(*check, "--claim", f"Gain2={-2 * loss:.3f}", "--json").out)
    assert (document["objective"], document["claims"][0]["reproduced"]) == ("Gain2", True)
    assert document["value"] == pytest.approx(-2 * loss) and document["gap_percent"] > 0
    results = {each["objective"]: each["reproduced"] for each in document["table_results"]}
    assert results == {"Gain2": True, "deviation": False}
    wrong = cli(*check, "--claim", "LOSS + deviation=1.0", "--report", tmp_path / "page.html")
    assert wrong.status == 1 and "CLAIM NOT REPRODUCED: loss + deviation" in wrong.out
    assert "Gain2" in cli(*check, "--claim", "Gain=1").err


@pytest.mark.parametrize(("below", "verdict"), [(3e-5, "within_rounding"), (7e-5, "infeasible")])
def test_rounding_explains_a_broken_constraint(printed, below, verdict):
    problem = orpd.load(CASE, constraints={"cap": f"1000*vm_pu[2] <= {1000 * (float(printed['VG2']) - below)}"})
    audit = orpd.check(problem, printed)
    assert (audit.verdict, audit.violations[0].element) == (verdict, "cap")


@pytest.mark.parametrize(("claim", "reproduced"), [("1.000", True), ("0.500", False)])
def test_a_black_box_that_jumps_takes_no_value_in_between(printed, claim, reproduced):
    edge = float(printed["VG2"]) + 5e-6
    problem = orpd.load(CASE, objectives={"jump": lambda flow: float(flow.vm_pu[2] > edge)})
    assert orpd.check(problem, printed, claims={"jump": claim}).claims[0].reproduced == reproduced


def test_a_smooth_black_box_is_reproduced_within_rounding_and_cannot_be_refined(printed):
    problem = orpd.load(CASE, lambda flow: float(flow.vm_pu[2]))
    audit = orpd.check(problem, printed, claims={"own": f"{float(printed['VG2']) + 2e-5:.6f}"})
    assert audit.claims[0].reproduced and audit.reference is None
    with pytest.raises(orpd.InputError, match="Refining needs Ipopt"):
        orpd.refine(problem, printed)


def test_a_tiny_objective_does_not_reproduce_every_claim(printed):
    problem = orpd.load(CASE, objectives={"tiny": "1e-9*vm_pu[2]"})
    assert not orpd.check(problem, printed, claims={"tiny": "2.000e-9"}).claims[0].reproduced


def test_an_objective_that_is_nan_is_not_called_a_divergence(printed):
    problem = orpd.load(CASE, "root", objectives={"root": "sqrt(1e-6 - sum(abs(controls - initial)))"})
    text = describe_audit(orpd.check(problem, printed, claims={"root": "1"})).in_full
    assert "root = 1; it is NaN or infinite" in text and "converge" not in text


def test_refine_holds_a_constraint(printed):
    limit = float(printed["VG2"]) - 0.005
    problem = orpd.load(CASE, lambda flow: -flow.vm_pu[2], constraints={"cap": f"vm_pu[2] <= {limit}"})
    result = orpd.refine(problem, printed)
    assert result.feasible and result.value == pytest.approx(-limit, abs=2e-6)


def test_auto_takes_a_function():
    def doubled(flow):
        return 2 * flow.loss

    named = orpd.solve(orpd.load("ieee14"), "ipopt")
    audit = orpd.check("auto", named.controls, objective=doubled, claims={"doubled": f"{2 * named.value:.4f}"})
    assert audit.fits and audit.value == pytest.approx(2 * named.value)
