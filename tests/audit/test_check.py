import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods.plan import reference
from orpd_hybrid.methods.session import Session
from tests.support import load, published, pypower_excess, pypower_flow

REPLAY = list(published("replay").itertuples())


def paper(study, column):
    return dict(published(f"kien2021-{study}").set_index("control")[column])


def assert_pypower_finds_feasible(problem, controls):
    voltages, powers = pypower_excess(problem, pypower_flow(problem, controls))
    assert voltages.max() <= 1e-6
    assert powers.max() <= 1e-3
    x = np.array([controls[name] for name in problem.names])
    assert (problem.lower <= x).all()
    assert (x <= problem.upper).all()


@pytest.mark.slow
@pytest.mark.parametrize("row", REPLAY, ids=lambda row: f"{row.study}-{row.solution}")
def test_the_papers_solutions_replay_as_in_pypower(row):
    problem = load(row.study, "loss", row.solution.endswith("discrete"))
    audit = orpd.check(problem, "kien2021", column=row.solution)
    assert audit.controls == paper(row.study, row.solution)
    assert audit.metrics == pytest.approx({key: getattr(row, key) for key in audit.metrics}, abs=1e-5)
    assert sum(found.kind == "generator_q" for found in audit.violations) == row.generators_past_q_limit
    assert audit.verdict in (("feasible", "within_rounding") if row.study == "ieee30" else ("infeasible",))
    assert audit.gap_percent == pytest.approx(100 * (row.loss_mw / audit.reference - 1), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("study", "objective"), [("ieee30", "tvd"), ("ieee57", "loss"), ("ieee118", "loss")])
@pytest.mark.parametrize("decimals", [2, 3, 4, 5])
def test_a_rounded_optimum_has_a_witness_that_rounds_to_it(study, objective, decimals):
    problem = load(study, objective, False)
    optimum = reference(problem)
    printed = {
        name: f"{value:.{decimals}f}" for name, value in zip(problem.names, optimum.optimum.controls, strict=True)
    }
    audit = orpd.check(problem, printed, claims={objective: f"{optimum.value:.6f}"})
    point = audit.controls if audit.feasible else audit.witness
    assert {name: float(f"{value:.{decimals}f}") for name, value in point.items()} == audit.controls
    assert_pypower_finds_feasible(problem, point)
    assert audit.feasible == (audit.violations == [])
    assert audit.claims[0].reproduced
    assert any("too few digits" in notice for notice in audit.notices) == (decimals <= 3)


@pytest.mark.slow
def test_more_digits_take_the_allowance_away():
    problem, controls = load("ieee30"), paper("ieee30", "tvd_discrete")
    audit = orpd.check(problem, controls)
    assert (audit.verdict, audit.feasible, audit.passed) == ("within_rounding", False, True)
    assert (audit.allowance["VG1"], audit.allowance["T11"], audit.allowance["QC12"]) == (0.00005, 0, 0)
    assert orpd.check(problem, {**controls, "VG1": "1.0135000"}).verdict == "infeasible"


@pytest.mark.slow
def test_a_step_with_more_digits_than_were_printed(study):
    problem = orpd.load(study("extends = 'ieee30'\n[[taps]]\nbranches = [11, 12, 15, 36]\nstep = 0.00625"))
    controls = {
        **paper("ieee30", "loss_discrete"),
        "VG1": 1.09,
        "VG2": 1.0845,
        "T11": 1.0313,
        "T15": 1.0,
        "T36": 0.9938,
    }
    audit = orpd.check(problem, controls)
    assert (audit.verdict, audit.witness["T11"], audit.witness["T36"]) == ("within_rounding", 1.03125, 0.99375)
    assert orpd.check(problem, {**controls, "T11": 1.0314}).verdict == "infeasible"


def test_values_are_never_clipped_or_snapped():
    problem, controls = load("ieee30"), {**paper("ieee30", "loss_discrete"), "VG1": 1.1001, "T11": 1.0434}
    audit = orpd.check(problem, controls)
    assert audit.value == pytest.approx(pypower_flow(problem, controls).loss_mw, abs=1e-7)
    assert {("control_range", "VG1"), ("control_step", "T11")} <= {(v.kind, v.element) for v in audit.violations}
    assert audit.verdict == "infeasible"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "column", "claim", "reproduced"),
    [
        ("ieee30", "loss_discrete", "loss=4.5138", True),
        ("ieee30", "loss_discrete", "loss=4.51", True),
        ("ieee30", "loss_discrete", "loss=4.5100", False),
        ("ieee30", "loss_discrete", "loss=4.5160", False),
        ("ieee30", "tvd_discrete", "tvd=0.0905", True),
        ("ieee57", "loss_discrete", "LOSS = 22,383 MW", True),
        ("ieee57", "tvd_continuous", "tvd=0.6051", False),
        ("ieee57", "lindex_discrete", "lindex=0.2583", False),
    ],
)
def test_a_claim(study, column, claim, reproduced):
    assert orpd.check(load(study), "kien2021", column=column, claims=[claim]).claims[0].reproduced == reproduced


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["loss", "tvd", "lindex"])
def test_the_value_of_any_point_is_reproduced_from_its_rounded_controls(objective):
    problem, rng = load("ieee30", "loss", False), np.random.default_rng(0)
    printed = paper("ieee30", f"{objective}_continuous")
    for _ in range(4):
        x = np.clip(
            [printed[name] + 4.9e-5 * rng.choice([-1, 1]) for name in problem.names], problem.lower, problem.upper
        )
        value = pypower_flow(problem, dict(zip(problem.names, x, strict=True))).value(objective)
        claims = [f"{objective}={value:.7f}", f"{objective}={value * 1.05:.7f}", f"{objective}={value * 0.95:.7f}"]
        assert [claim.reproduced for claim in orpd.check(problem, printed, claims=claims).claims] == [
            True,
            False,
            False,
        ]


@pytest.mark.slow
def test_a_poor_reference_is_solved_again_from_the_solution():
    problem = orpd.load("ieee30")
    Session.of(problem).reference = replace(reference(load("ieee30")), value=4.6)
    audit = orpd.check(problem, "kien2021", column="loss_discrete")
    assert audit.reference == pytest.approx(4.5128, abs=1e-4)
    assert audit.gap_percent > 0


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"T11": 0}, {"VG1": 0}, {"VG2": -1.1}, {"QC10": 1e90}, {"T36": -1}, {"VG2": 0.1}])
def test_wild_values_are_a_finding(cli, tmp_path, change):
    path = tmp_path / "wild.csv"
    path.write_text("\n".join(f"{n},{v}" for n, v in {**paper("ieee30", "loss_discrete"), **change}.items()))
    outcome = cli("check", "ieee30", path, "--claim", "loss=4.5138", "--json")
    assert (outcome.status, outcome.json["verdict"], outcome.json["claims"][0]["reproduced"]) == (
        1,
        "infeasible",
        False,
    )
    assert ("does not converge" in cli("check", "ieee30", path).out) == (outcome.json["value"] is None)


@pytest.mark.slow
def test_the_command_says_what_it_finds(cli):
    outcome = cli("check", "ieee57", "kien2021", "--column", "loss_discrete")
    assert outcome.status == 1
    assert "beats the reference by violating limits" in outcome.out
    outcome = cli("check", "ieee30", "kien2021", "--column", "loss_continuous")
    assert outcome.status == 1
    assert "--continuous" in outcome.out
    assert "violating limits" not in outcome.out
    outcome = cli("check", "ieee30", "kien2021", "--column", "loss_discrete", "--claim", "loss=4.4000")
    assert outcome.status == 1
    assert "CLAIM NOT REPRODUCED" in outcome.out


@pytest.mark.slow
def test_the_first_claim_names_the_objective(cli):
    outcome = cli("check", "ieee30", "kien2021", "--column", "tvd_discrete", "--claim", "tvd=0.0905", "--json")
    found = outcome.json
    assert (outcome.status, found["objective"], found["verdict"], found["feasible"]) == (
        0,
        "tvd",
        "within_rounding",
        False,
    )
    assert found["claims"][0].items() >= {"claimed": 0.0905, "value": found["value"], "reproduced": True}.items()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["kien2021"], "4  loss_discrete"),
        (["--column", "1"], "no solution to take the column"),
        (["missing.csv"], "cannot be read"),
        (["--claim", "4.5"], "names no objective"),
        (["--claim", "los=4.5"], "Did you mean 'loss'?"),
        (["--claim", "loss=nan"], "is no number"),
        (["--claim", "loss=0.045 pu"], "another unit"),
    ],
)
def test_bad_input(cli, arguments, cause):
    outcome = cli("check", "ieee30", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


@pytest.mark.slow
def test_our_own_result_is_exact(tmp_path):
    problem = load("ieee30")
    result = orpd.solve(problem, "ipopt")
    result.save(tmp_path / "result.json")
    for given in (result, tmp_path / "result.json", result.to_dict()):
        audit = orpd.check(problem, given)
        assert (audit.verdict, audit.controls, audit.value) == ("feasible", result.controls, result.value)
        assert not any(audit.allowance.values())


def test_the_network_as_it_stands_is_judged_on_operating_limits():
    audit = orpd.check(load("ieee30"))  # the network's own taps are off their steps, which must not count here
    assert (audit.verdict, audit.reference, audit.value) == ("infeasible", None, pytest.approx(5.7866, abs=1e-4))
    assert {violation.kind for violation in audit.violations} == {"load_voltage"}


@pytest.mark.slow
def test_the_network_as_it_stands_needs_no_ipopt():
    script = "import sys; sys.modules['cyipopt'] = None; from orpd_hybrid.cli import main; main(['check', 'ieee30'])"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "INFEASIBLE: 5.7865" in done.stdout
