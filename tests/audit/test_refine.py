import json

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods import plan
from orpd_hybrid.methods.outcome import Candidate
from tests.support import assert_pypower_confirms, load, published, random_controls


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "discrete"])
@pytest.mark.parametrize("objective", ["loss", "tvd", "lindex"])
@pytest.mark.parametrize("study", ["ieee57", "ieee118"])
def test_the_papers_infeasible_solutions_become_feasible(study, objective, kind):
    problem = load(study, objective, kind == "discrete")
    result = orpd.refine(problem, "kien2021", column=f"{objective}_{kind}")
    assert not result.to_dict()["before"]["feasible"]
    assert_pypower_confirms(problem, result)
    assert orpd.check(problem, result).verdict == "feasible"
    assert -1e-3 < result.gap_percent < 2


@pytest.mark.slow
def test_a_feasible_solution_never_comes_back_worse():
    problem = load("ieee30")
    result = orpd.refine(problem, "kien2021", column="loss_discrete")
    assert result.value < 4.513840
    assert orpd.refine(problem, result, seed=1).value <= result.value


@pytest.mark.slow
def test_nor_when_the_solvers_go_astray(monkeypatch):
    def astray(run, request, relaxed):
        run.replace_best(Candidate(run.start, 0.0, 0.0))
        return relaxed

    monkeypatch.setattr(plan, "_steps", astray)
    given = dict(published("kien2021-ieee30").set_index("control")["loss_discrete"])
    result = orpd.refine(load("ieee30"), given)
    assert (result.feasible, result.controls, result.moved) == (True, given, {})


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0, 1, 50])
def test_any_start_will_do(factor):
    problem = load("ieee30")
    assert_pypower_confirms(problem, orpd.refine(problem, factor * random_controls(problem, 1, reach=1)[0]))


def test_the_command_shows_before_and_after(cli, tmp_path):
    out = tmp_path / "refined.json"
    outcome = cli("refine", "ieee30", "kien2021", "--column", "loss_continuous", "--out", out)
    saved = json.loads(out.read_text())
    assert (outcome.status, saved["method"], saved["feasible"]) == (0, "refine", True)
    assert saved["before"]["controls"]["T11"] + saved["moved"]["T11"] == pytest.approx(saved["controls"]["T11"])
    assert "VG1" not in saved["moved"]
    assert "from 4.512828 MW with 7 limits violated" in outcome.out


@pytest.mark.slow
def test_a_study_with_no_feasible_point_says_so(cli, study):
    path = study("extends = 'ieee30'\n[loads]\nvm_pu = [1.0, 1.001]")
    outcome = cli("refine", path, "kien2021", "--column", "loss_discrete", "--json")
    assert (outcome.status, outcome.json["feasible"], outcome.json["reference"]) == (1, False, None)
