"""Tests that a folder which several calls have filled is the folder that one call would have made."""

import json
import os
import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid import api
from orpd_hybrid.campaign import plan, store, tasks
from orpd_hybrid.campaign.coverage import missing_runs
from orpd_hybrid.methods.plan import reference
from tests.stored.test_stored import CAMPAIGNS, HERE, copy_of
from tests.support import load

SMALL = {"evaluations": 60, "jobs": 1}
KEYS = ["study", "objective", "method", "seed"]
PUBLISH = api._publish


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(api, "_publish", lambda *_: None)


@pytest.fixture
def made(monkeypatch):
    """Provide the list of the runs that are really made."""
    runs, call = [], tasks.RunsTask.__call__

    def counted(task):
        problem = task.problem.open()
        runs.extend((problem.name, problem.objective, task.method.open().label, seed) for seed in task.seeds)
        return call(task)

    monkeypatch.setattr(tasks.RunsTask, "__call__", counted)
    return runs


def blind(bounds, objective, budget, seed):
    objective(np.random.default_rng(seed).uniform(*bounds.T, (budget, len(bounds))))


def assert_same(comparison, expected):
    pd.testing.assert_frame_equal(*(each.runs.drop(columns="seconds") for each in (comparison, expected)), rtol=0)
    for name in ("controls", "summary", "tests", "ranks", "versus", "curves", "targets"):
        pd.testing.assert_frame_equal(getattr(comparison, name), getattr(expected, name), check_exact=True)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_calls_equals_one_campaign(seed, tmp_path, made):
    rng = np.random.default_rng(seed)
    problems = [load("ieee14"), load("ieee14", "tvd"), load("ieee14-banks")]
    methods = {"icoa": "icoa", "small": "ssa:population=5", "blind": blind}

    def some(items, count):
        return [items[at] for at in rng.permutation(len(items))[:count]]

    def call(problem_count, method_count, runs):
        return some(problems, problem_count), dict(some(list(methods.items()), method_count)), runs

    def interrupt(step, share_done):
        if share_done:
            raise KeyboardInterrupt

    for _ in range(4):
        part = call(*rng.integers(1, 4, 3).tolist())
        try:
            orpd.compare(*part, seed=7, out=tmp_path, progress=interrupt if rng.random() < 0.3 else None, **SMALL)
        except KeyboardInterrupt:
            continue
        asked = product([(each.name, each.objective) for each in part[0]], part[1], range(7, 7 + part[2]))
        assert {(*problem, label, run) for problem, label, run in asked} <= set(made)
        assert sorted(api.rebuild(tmp_path).runs[KEYS].itertuples(index=False, name=None)) == sorted(made)
    everything = call(3, 3, 3)
    grown = orpd.compare(*everything, seed=7, out=tmp_path, **SMALL)
    assert len(made) == len(set(made)) == 27
    whole = orpd.compare(*everything, seed=7, **SMALL)
    assert_same(grown, whole)
    assert_same(api.rebuild(tmp_path), whole)


@pytest.mark.slow
def test_a_call_runs_only_what_it_names_and_says_what_is_missing(tmp_path, made, monkeypatch):
    monkeypatch.setattr(api, "_publish", PUBLISH)
    orpd.compare("ieee14", ["icoa", "ssa"], 3, out=tmp_path, **SMALL)
    made.clear()
    comparison = orpd.compare("ieee14", [blind], 2, objectives=["tvd", "loss"], out=tmp_path, **SMALL)
    assert {label for _, _, label, _ in made} == {"blind"}
    assert comparison.summary[["objective", "method", "runs"]].to_numpy().tolist() == [
        ["tvd", "blind", 2],
        ["loss", "icoa", 3],
        ["loss", "ssa", 3],
        ["loss", "blind", 2],
    ]
    first, *cells = missing_runs(comparison._campaign)
    assert first.startswith("Only 10 of 18 runs")
    assert cells == [
        "'icoa', 'ssa' have no runs on ieee14 (tvd).",
        "'blind' has 2 of 3 runs on ieee14 (tvd), ieee14 (loss).",
    ]
    assert any(notice.startswith("Only 10 of 18 runs") for notice in comparison.notices)
    assert "Only 10 of 18 runs" in (tmp_path / "report.html").read_text()
    # The store must know every result file, or it would overwrite another's file of that name.
    assert {path.name for path in tmp_path.iterdir()} - {store.EXPERIMENT, store.LOCK} <= set(store._FILES)


@pytest.mark.slow
def test_the_proposed_method_may_be_any_of_the_folder(tmp_path, cli):
    orpd.compare(load("ieee14"), ["icoa", "ssa"], 2, out=tmp_path, **SMALL)
    before = files(tmp_path)
    with pytest.raises(orpd.InputError, match="Give one of icoa, ssa, wca"):
        orpd.compare(load("ieee14"), "wca", 2, proposed="sas", out=tmp_path, **SMALL)
    assert files(tmp_path) == before
    grown = orpd.compare(load("ieee14"), "wca", 2, proposed="ssa", out=tmp_path, **SMALL)
    assert grown.versus.method.tolist() == ["ssa", "ssa"]
    assert {row["method"] for row in cli("report", tmp_path, "--proposed", "wca", "--json").json["versus"]} == {"wca"}


@pytest.mark.slow
def test_a_shorter_list_changes_nothing(tmp_path, made):
    whole = orpd.compare("ieee14", ["icoa", "ssa", "wca"], 2, objectives=["loss", "tvd"], out=tmp_path, **SMALL)
    before = files(tmp_path)
    made.clear()
    assert_same(orpd.compare("ieee14", ["wca", "icoa"], 1, objectives="tvd", out=tmp_path, **SMALL), whole)
    assert (made, files(tmp_path)) == ([], before)


@pytest.mark.slow
def test_a_count_that_no_method_reached_is_forgotten(tmp_path):
    def interrupt(step, share_done):
        if step == "runs":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        orpd.compare(load("ieee14"), "ssa", 500, out=tmp_path, progress=interrupt, **SMALL)
    assert orpd.compare(load("ieee14"), "ssa", 2, out=tmp_path, **SMALL).to_dict()["runs"] == 2


@pytest.mark.slow
def test_the_reference_is_lowered_from_the_best_run_of_all_calls(tmp_path, monkeypatch):
    """The restart is made to end at half the run's value, so the reference shows from which run it started."""
    monkeypatch.setattr(tasks, "reference", lambda problem: replace(reference(problem), value=100.0))
    monkeypatch.setattr(tasks, "lowered_reference", lambda run, known, x, value: replace(known, value=value / 2))
    references = []
    for methods in (["ssa"], ["ipopt"], ["wca"]):
        summary = orpd.compare(load("ieee14"), methods, 1, out=tmp_path, evaluations=200, jobs=1).summary
        assert summary.reference[0] == summary.best.min() / 2 == api.rebuild(tmp_path).summary.reference[0]
        references.append(summary.reference[0])
    assert references[0] > references[1] == references[2]
    assert (tmp_path / store.JOURNAL).read_text().count('"reference"') == 3


@pytest.mark.slow
def test_a_bound_stays_with_its_problem(tmp_path):
    orpd.compare(load("ieee14", "tvd"), "ssa", 1, out=tmp_path, **SMALL)
    bounded = orpd.compare(load("ieee14", discrete=False), "ssa", 1, bound=True, out=tmp_path, **SMALL).summary
    both = orpd.compare([load("ieee14", discrete=False), load("ieee14", "tvd")], "ssa", 1, out=tmp_path, **SMALL)
    assert bounded.bound.isna().tolist() == [True, False]
    assert both.summary.bound.isna().tolist() == [False, True]
    assert both.summary.bound[0] == bounded.bound[1] == pytest.approx(bounded.reference[1], rel=1e-3)


@pytest.mark.slow
def test_the_first_call_with_the_hybrid_decides_whether_its_budget_is_stated(tmp_path):
    problem = load("ieee14", discrete=False)
    stated = {"evaluations": problem.evaluations, "jobs": 1}
    orpd.compare(problem, "ssa", 1, out=tmp_path, jobs=1)
    orpd.compare(problem, "hybrid", 1, out=tmp_path, **stated)
    grown = orpd.compare(problem, "wca", 1, out=tmp_path, jobs=1)
    assert_same(grown, orpd.compare(problem, ["ssa", "hybrid", "wca"], 1, **stated))
    assert grown.runs.evaluations[1] == problem.evaluations
    with pytest.raises(orpd.InputError, match="the hybrid's budget on ieee14: stated there, the default here"):
        orpd.compare(problem, "more=hybrid:effort=2", 1, out=tmp_path, jobs=1)


@pytest.mark.slow
def test_a_changed_number_of_changes_is_named(tmp_path):
    orpd.compare("ieee14", "ssa", 1, max_changes=1, out=tmp_path, **SMALL)
    with pytest.raises(orpd.InputError, match="have changed: the study's key max_changes"):
        orpd.compare("ieee14", "wca", 1, max_changes=2, out=tmp_path, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"continuous": True}, {"fixed": "T*"}])
def test_another_study_under_a_new_objective_gets_a_notice(tmp_path, options):
    orpd.compare(load("ieee14"), "ssa", 1, out=tmp_path, **SMALL)
    notices = orpd.compare(load("ieee14", "tvd"), "ssa", 1, out=tmp_path, **options, **SMALL).notices
    assert any("for tvd than the folder has for loss" in notice for notice in notices) == bool(options)


@pytest.mark.slow
def test_a_folder_grows_from_its_state_at_any_write(tmp_path, monkeypatch):
    """The folder is copied around each write, which gives every state that `kill -9` can leave."""
    folder = tmp_path / "grown"
    orpd.compare(load("ieee14"), "ssa", 1, out=folder, **SMALL)
    everything = [load("ieee14", "tvd"), load("ieee14")], ["wca", "ssa"], 2
    states = []

    def with_copies(write):
        def copying(*arguments):
            states.append(files(folder))
            write(*arguments)
            states.append(files(folder))

        return copying

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", with_copies(os.fsync))
        patch.setattr(Path, "replace", with_copies(Path.replace))
        whole = orpd.compare(*everything, out=folder, **SMALL)
    distinct = {(each[store.EXPERIMENT], each[store.JOURNAL]): each for each in reversed(states)}
    assert len({definition for definition, _ in distinct}) == 2
    for number, state in enumerate(distinct.values()):
        copy = tmp_path / str(number)
        copy.mkdir()
        for name, content in state.items():
            (copy / name).write_bytes(content + b'{"kind":"ru' if name == store.JOURNAL else content)
        assert len(api.rebuild(copy).runs) >= 1
        assert_same(orpd.compare(*everything, out=copy, **SMALL), whole)
        assert_same(api.rebuild(copy), whole)


@pytest.mark.slow
def test_runs_of_a_lost_definition_are_not_taken_for_a_new_method(tmp_path):
    orpd.compare(load("ieee14"), "ssa", 1, out=tmp_path, **SMALL)
    shutil.copy(tmp_path / store.EXPERIMENT, tmp_path / "backup")
    orpd.compare(load("ieee14"), "wca", 1, out=tmp_path, **SMALL)
    shutil.copy(tmp_path / "backup", tmp_path / store.EXPERIMENT)
    with pytest.raises(orpd.InputError, match=r"has work that campaign\.json does not define"):
        orpd.compare(load("ieee14"), "coa", 1, out=tmp_path, **SMALL)
    definition = json.loads((tmp_path / "backup").read_text())
    (tmp_path / store.EXPERIMENT).write_text(json.dumps(definition | {"method_order": [1]}))
    with pytest.raises(orpd.InputError, match="damaged"):
        api.rebuild(tmp_path)


@pytest.mark.slow
def test_the_size_limit_counts_what_the_folder_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "MAX_RUNS", 3)
    orpd.compare(load("ieee14"), "ssa", 2, out=tmp_path, **SMALL)
    before = files(tmp_path)
    with pytest.raises(orpd.InputError, match="4 runs in all, past the limit"):
        orpd.compare(load("ieee14"), "wca", 1, out=tmp_path, **SMALL)
    assert files(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["campaign-own", "campaign-default", "campaign-states"])
def test_a_folder_of_an_earlier_release_grows(name, tmp_path, made):
    problems, _, runs, evaluations = CAMPAIGNS[name]()
    new = [load("ieee14"), problems[0]], "rival=wca", runs + 1
    grown = orpd.compare(*new, evaluations=evaluations, out=copy_of(name, tmp_path), jobs=1)
    assert len(made) == 2 * (runs + 1)
    rows = pd.read_csv(tmp_path / "runs.csv")
    kept = rows[rows.method != "rival"].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, pd.read_csv(HERE / name / "runs.csv"))
    alone = orpd.compare(*new, evaluations=evaluations, jobs=1)
    added = grown.runs[grown.runs.method == "rival"]
    assert added.set_index(KEYS).value.to_dict() == alone.runs.set_index(KEYS).value.to_dict()
