"""Tests comparisons on problems with the user's own objectives and constraints."""

import importlib
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.formats.load import reloaded
from tests.campaign import mutations
from tests.formats.pandapower import nets

CASE = mutations.FIELD / "16-six-matpower.m"
pytestmark = pytest.mark.slow


def compare(problems, folder=None, methods=("ssa",), **options):
    return orpd.compare(problems, methods, **{"runs": 1, "evaluations": 60, "out": folder, "jobs": 1} | options)


def traced(level):
    return lambda flow: np.sum((flow.vm_pu - level) ** 2)


def black_box(far_level):
    """Return an objective that cannot be traced. `far_level` acts only far from the network's own settings."""
    return lambda flow: float(np.median(flow.vm_pu)) + (1.0 if flow.vm_pu[4] > far_level else 0.0)


def changes(old, new):
    return list(ProblemRecord.of(old, 5).changes(ProblemRecord.of(new, 5)))


def test_each_change_of_meaning_is_named():
    def load(level=1.0, **constraints):
        return orpd.load(CASE, traced(level), constraints=constraints)

    stored = load(cap="vm_pu[4] <= 1.04")
    assert changes(stored, load(cap="1.04 >= vm_pu[ 4 ]")) == []
    for problem, words in (
        (load(1.0001, cap="vm_pu[4] <= 1.04"), "objective 'own' has changed"),
        (load(cap="vm_pu[4] <= 1.041"), "constraint 'cap' has changed"),
        (load(), "constraint 'cap' was removed"),
        (load(cap="vm_pu[4] <= 1.04", more="loss <= 99"), "constraint 'more' was added"),
    ):
        assert changes(stored, problem) == [f"in {CASE.stem}, the {words}"]


def test_a_sample_of_the_formulas_numbers():
    labels, count = mutations.missed(mutations.of_formulas(), every=4)
    assert (labels, count > 1) == ([], True)


def test_a_black_box_resumes_until_a_variable_that_it_reads_changes(tmp_path):
    first = compare(orpd.load(CASE, black_box(1.2)), tmp_path)
    assert first.runs.error.tolist() == [""] and first.summary.reference.isna().all()
    assert any("There is no reference" in notice for notice in first.notices)
    assert any("already held 1" in notice for notice in compare(orpd.load(CASE, black_box(1.2)), tmp_path).notices)
    with pytest.raises(orpd.InputError, match="the objective 'own' reads another far_level"):
        compare(orpd.load(CASE, black_box(1.3)), tmp_path)


@pytest.mark.parametrize("method", ["hybrid", "ipopt", "ssa+polish"])
def test_a_black_box_is_refused_for_methods_with_ipopt(method, tmp_path):
    with pytest.raises(orpd.InputError, match="Leave out"):
        compare(orpd.load(CASE, black_box(1.2)), tmp_path / "out", ["ssa", method])
    assert not (tmp_path / "out").exists()


def test_two_functions_under_one_name_are_never_merged():
    problems = [orpd.load(CASE, traced(level)) for level in (1.0, 1.05)]
    with pytest.raises(orpd.InputError, match="could not be told apart"):
        compare(problems)
    summary = compare(dict(zip("ab", problems, strict=True))).summary
    assert summary.study.tolist() == ["a", "b"] and summary.reference.nunique() == 2


def test_a_run_whose_objective_is_nan_has_failed():
    def corner(bounds, objective, budget, seed):
        objective(point)

    point = list(orpd.solve(orpd.load(CASE), "ipopt").controls.values())
    problem = orpd.load(CASE, "root", objectives={"root": "sqrt(1e-6 - sum(abs(controls - initial)))"})
    comparison = compare(problem, methods=[corner])
    assert "NaN or infinite" in comparison.runs.error[0] and comparison.summary.success_percent[0] == 0


def test_the_command_and_the_report_without_the_study(tmp_path, cli):
    study = tmp_path / "study.toml"
    study.write_text(f'network = "{CASE.as_posix()}"\n[objectives]\nHigh_V = "-sum(vm_pu)"\n')
    out = tmp_path / "out"
    options = ["--objectives", "High_V,loss + 2*High_V", "--methods", "ipopt,ssa", "--runs", 2, "--evaluations", 200]
    assert cli("compare", study, "--out", out, *options).status == 0
    study.unlink()
    summary = pd.read_csv(out / "summary.csv").set_index(["objective", "method"]).loc["High_V", "ipopt"]
    assert summary.reference <= summary.best + 1e-6 < 0
    assert summary.best_gap_percent == pytest.approx(100 * (summary.best / -summary.reference + 1), abs=1e-9)
    assert "High_V on study" in cli("report", out, "--verbose").out
    assert r"High\_V" in (out / "tables" / "study-high-v-summary.tex").read_text()


def test_a_function_travels_without_its_module(tmp_path, monkeypatch):
    (tmp_path / "my_goal.py").write_text("LEVEL = 2\ndef goal(flow):\n    return LEVEL * float(flow.loss)\n")
    monkeypatch.syspath_prepend(tmp_path)
    problem = orpd.load(CASE, importlib.import_module("my_goal").goal)
    packed = pickle.dumps(problem)
    del sys.modules["my_goal"]
    (tmp_path / "my_goal.py").unlink()
    loss = orpd.load(CASE).evaluate([problem.initial]).objective
    assert pickle.loads(packed).evaluate([problem.initial]).objective == pytest.approx(2 * loss)


def test_a_function_that_cannot_be_pickled_runs_in_this_process():
    lock = threading.Lock()
    comparison = compare(orpd.load(nets.base(), lambda flow: float(flow.loss) + lock.locked()), runs=2, jobs=2)
    assert comparison.runs.error.tolist() == ["", ""]
    assert any("Every run was made in this process" in notice for notice in comparison.notices)


def test_all_controls_keeps_the_meaning_that_a_function_had_when_it_was_loaded():
    weight = 1
    problem = orpd.load(CASE, lambda flow: weight * flow.loss)
    weight = 3
    rebuilt = reloaded(problem, all_controls=True)
    assert rebuilt.as_it_stands.value("own") == pytest.approx(rebuilt.as_it_stands.value("loss"))
