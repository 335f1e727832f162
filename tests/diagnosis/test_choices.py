"""Tests of the diagnosis of problems with sites or a limit on changes."""

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.report.terminal.diagnosis import describe_diagnosis
from orpd_hybrid.report.terminal.result import describe
from orpd_hybrid.report.terminal.screen import Screen
from tests.explain.choices import best_of, result_at

pytestmark = pytest.mark.slow
ONE_CHANGE = "extends = 'ieee30'\nmax_changes = 1\n"
SMALL_SITE = "extends = 'feeder33'\n[loads]\nvm_pu = [0.93, 1.05]\n[[sites]]\nkind = 'shunt'\nq_mvar = [0, 0.1]\n"


def as_advised(diagnosis, path, study):
    return orpd.load(
        study(Screen(describe_diagnosis(diagnosis, str(path))).in_full.split("in this folder:")[1], "relaxed.toml")
    )


def test_the_answer_says_how_many_changes_suffice(study):
    path = study(ONE_CHANGE)
    enough = {"T36": 0.97, "T12": 0.9}
    sufficient = best_of(2, orpd.load("ieee30", max_changes=2), enough)
    result = result_at(orpd.load(path), {"T12": 0.9}, sufficient=sufficient)
    assert "but 2 changes do (T12, T36), at 5.367398 MW." in describe(result).in_full
    diagnosis = orpd.diagnose(result)
    assert diagnosis.cause == "count"
    assert result_at(as_advised(diagnosis, path, study), enough).feasible


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (SMALL_SITE, {"site1.bus": 18, "site1.q_mvar": 0.1}),
        (ONE_CHANGE, {"T12": 0.9, "T11": 1.0}),
        (ONE_CHANGE + "[generators]\nvm_pu = [0.95, 1.045]", {"T36": 0.96}),
        (ONE_CHANGE + "[outages]\nbranches = [36]", {"T36": 0.96, "T12": 0.9}),
    ],
    ids=["a small site", "too many changes", "an unchanged voltage", "an outage"],
)
def test_the_diagnosis_keeps_the_choice_and_its_lines_make_that_feasible(text, settings, study):
    path = study(text)
    result = result_at(orpd.load(path), settings)
    diagnosis = orpd.diagnose(result)
    assert (diagnosis.cause, diagnosis.controls, diagnosis.obstacles) == ("choice", result.controls, ())
    assert ("site1.q_mvar" in " ".join(diagnosis.notes)) == (text == SMALL_SITE)
    assert ("no dispatch can secure" in " ".join(diagnosis.notes)) == ("outages" in text)
    assert "0.001," not in diagnosis.study_lines
    assert ("1 = [0.95, 1.051]" in diagnosis.study_lines) == ("1.045" in text)
    assert result_at(as_advised(diagnosis, path, study), settings).feasible


@pytest.mark.parametrize(("discrete", "cause"), [(True, "steps"), (False, "search")])
def test_a_feasible_reference_proves_feasibility_only_without_steps(discrete, cause):
    problem = orpd.load("ieee30", max_changes=1, discrete=discrete)
    assert orpd.diagnose(result_at(problem, {}, reference=5.65283)).cause == cause
