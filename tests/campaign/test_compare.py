import inspect
import runpy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign import schedule, tasks
from orpd_hybrid.campaign.digests.fingerprint import optimiser_fingerprint
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.campaign.problems import listed_problems
from orpd_hybrid.cli.compare import compare as command
from orpd_hybrid.methods.plan import reference
from tests.support import ROOT, assert_pypower_confirms, load, with_violation


@pytest.mark.slow
def test_the_files_and_the_json(cli, tmp_path):
    arguments = "--methods", "icoa,small=coa:packs=2,ipopt", "--runs", 2, "--seed", 7, "--objectives", "loss,tvd"
    outcome = cli("compare", "ieee30", "--out", tmp_path, *arguments, "--repair", "--jobs", 1, "--json")
    assert outcome.status == 0
    runs, controls, summary = (
        pd.read_csv(tmp_path / f"{name}.csv", float_precision="round_trip") for name in ("runs", "controls", "summary")
    )
    assert " ".join(runs) == "study objective method seed value feasible gap_percent evaluations seconds"
    assert " ".join(controls) == "study objective method seed control value"
    assert " ".join(summary) == (
        "study objective method runs best mean worst std success_percent reference best_gap_percent mean_gap_percent"
    )
    assert list(summary.method) == ["icoa+repair", "small+repair", "ipopt"] * 2
    assert (list(runs.seed), list(runs.evaluations)) == ([7, 8] * 6, [2000, 2000, 2000, 2000, 0, 0] * 2)
    assert summary.reference[[0, 3]].tolist() == pytest.approx([4.512809, 0.086255], abs=2e-6)
    assert outcome.json["summary"] == summary.to_dict("records")
    answers = controls.groupby(["objective", "method", "seed"])
    for run in runs.itertuples():
        answer = answers.get_group((run.objective, run.method, run.seed)).set_index("control").value.to_dict()
        row = SimpleNamespace(controls=answer, value=run.value, feasible=run.feasible)
        assert_pypower_confirms(load("ieee30", run.objective), row)


def test_the_function_has_each_option_of_the_command_with_its_default():
    def defaults(function, own):
        parameters = inspect.signature(function).parameters
        return {name: each.default for name, each in parameters.items() if name not in own}

    # The options --json and --verbose only choose what the terminal shows.
    of_the_command = defaults(command, ["studies", "json", "verbose"]) | {"out": None}
    assert of_the_command == defaults(orpd.compare, ["problems", "progress"])


def test_the_command_passes_on_each_option(cli, monkeypatch, tmp_path):
    signature = inspect.signature(orpd.compare)
    passed = {}

    def compare(*arguments, **keywords):
        passed.update(signature.bind(*arguments, **keywords).arguments)
        raise orpd.InputError("That is far enough.")

    monkeypatch.setattr(orpd, "compare", compare, False)
    numbers = {"runs": 3, "evaluations": 40, "seed": 5, "max_changes": 2, "jobs": 6}
    valued = {**numbers, "scheduler": "a name", "proposed": "wca", "out": tmp_path}
    lists = {"objectives": ["loss", "tvd"], "methods": ["ssa", "wca"], "fixed": ["T*", "QC*"]}
    flags = dict.fromkeys(["continuous", "all_controls", "dispatch", "pv_pq", "repair", "polish", "bound"], True)
    words = [f"--{name.replace('_', '-')}" for name in flags]
    words += [f"--{name.replace('_', '-')}={value}" for name, value in valued.items()]
    words += [f"--{name}={','.join(values)}" for name, values in lists.items()]
    assert "far enough" in cli("compare", "ieee30", "ieee14", *words).err
    assert passed.keys() == signature.parameters.keys()
    assert passed == valued | lists | flags | {"problems": ["ieee30", "ieee14"], "progress": passed["progress"]}


def own_goal(flow):
    return flow.loss + 0.01 * flow.cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "arguments"),
    [
        ("ieee14", {"objectives": ["tvd"], "continuous": True}, {"objective": "tvd", "discrete": False}),
        ("ieee14", {"fixed": ["T*"], "pv_pq": True, "max_changes": 2}, None),
        ("ieee30-cost", {"objectives": ["loss"], "dispatch": False}, {"objective": "loss", "dispatch": False}),
        ("ieee30-cost", {"objectives": [own_goal]}, {"objective": own_goal}),
    ],
)
def test_an_option_acts_on_a_name_and_on_a_problem_as_in_load(name, options, arguments):
    expected = ProblemRecord.of(orpd.load(name, **arguments or options), None)
    assert expected != ProblemRecord.of(load(name), None)
    for given in (name, load(name)):
        ((problem, known),) = listed_problems(given, options, lambda *_: None)
        assert ProblemRecord.of(problem, None, known) == expected


@pytest.mark.slow
def test_studies_by_name_and_by_path(study):
    studies = {"first": "ieee14", "second": study('extends = "ieee14"')}
    comparison = orpd.compare(studies, "ssa", 1, objectives=["loss", "tvd"], fixed="T*", evaluations=40, jobs=1)
    assert comparison.runs[["study", "objective"]].sum(axis=1).tolist() == [
        name + objective for name in studies for objective in ("loss", "tvd")
    ]
    assert not comparison.controls.control.str.startswith("T").any()


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ([], {}, "There is no problem"),
        ([3], {}, "not a int"),
        ("ieee15", {}, "neither a built-in study nor a file"),
        ("ieee14", {"objectives": []}, "objectives is empty"),
        ("ieee14", {"objectives": "tdv"}, "Did you mean 'tvd'"),
        ("ieee14", {"max_changes": "few"}, "max_changes"),
    ],
)
def test_bad_problems_and_options_are_refused(given, options, words):
    with pytest.raises(orpd.InputError, match=words):
        orpd.compare(given, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wca", "icoa+polish", "hybrid", "ipopt"])
def test_a_row_is_what_solve_gives_for_its_seed(method):
    comparison = orpd.compare([load("ieee30")], [method], 2, evaluations=200, jobs=1)
    result = orpd.solve(load("ieee30"), method, 1, evaluations=200)
    assert comparison.controls.query("seed == 1").value.tolist() == list(result.controls.values())
    assert comparison.runs.loc[1, ["value", "evaluations"]].tolist() == [result.value, result.evaluations]


@pytest.mark.slow
def test_rows_do_not_depend_on_the_size_of_a_batch(monkeypatch):
    def rows():
        return orpd.compare([load("ieee30")], runs=3, evaluations=200, repair=True, jobs=1).controls

    together = rows()
    monkeypatch.setattr(schedule, "MAX_RUNS_IN_LOCKSTEP", 1)
    assert together.method.nunique() == 7
    assert together.equals(rows())


def test_a_run_that_fails_is_a_row():
    def unlucky(bounds, objective, budget, seed):
        if seed != 3:
            objective(bounds.mean(axis=1) * (np.nan if seed == 2 else 1))
        if seed == 1:
            raise ZeroDivisionError("by design")
        if seed == 4:
            raise SystemExit(1)

    comparison = orpd.compare([load("ieee30")], [unlucky], 5, jobs=1)
    runs = comparison.runs
    for error, words in zip(
        runs.error[1:], ["ZeroDivisionError: by design", "NaN", "never", "SystemExit"], strict=True
    ):
        assert words in error
    assert (runs.error[0], runs.evaluations[0], runs.value[1:].isna().all()) == ("", 1, True)
    assert not runs.feasible[1:].any()
    assert "4 of 5 runs failed" in comparison.notices[-1]
    assert len(comparison.to_dict()["failures"]) == 4


@pytest.mark.slow
def test_pandapower_has_the_last_word(monkeypatch):
    problem = orpd.load("ieee57")
    reference(problem)
    run = problem.evaluator.run
    monkeypatch.setattr(problem.evaluator, "run", lambda x, **how: with_violation(run(x, **how), 0.0))
    runs = orpd.compare([problem], ["icoa"], 2, evaluations=400, jobs=1).runs
    assert not runs.feasible.any()
    assert runs.error.str.contains("only pandapower finds").all()


@pytest.mark.slow
def test_a_run_that_beats_the_reference_lowers_it(monkeypatch):
    monkeypatch.setattr(tasks, "reference", lambda problem: replace(reference(problem), value=6.0))
    summary = orpd.compare([load("ieee30")], ["icoa"], 2, jobs=1).summary
    assert summary.reference[0] == pytest.approx(4.512809, abs=1e-5)
    assert summary.best_gap_percent[0] > 0


@pytest.mark.slow
def test_no_feasible_run_is_status_1(cli, study, tmp_path):
    path = study('extends = "ieee30"\n[branches.rating_mva]\n16 = 15')
    outcome = cli("compare", path, "--out", tmp_path / "out", "--runs", 2, "--evaluations", 50, "--json")
    assert outcome.status == 1
    assert {(row["best"], row["reference"], row["success_percent"]) for row in outcome.json["summary"]} == {
        (None, None, 0)
    }


@pytest.mark.slow
def test_a_bound_is_added_to_a_finished_campaign_and_kept(cli, tmp_path):
    command = "compare", "ieee30", "--out", tmp_path, "--methods", "icoa", "--runs", 2, "--continuous", "--json"
    assert "bound" not in cli(*command).json["summary"][0]
    (row,) = cli(*command, "--bound").json["summary"]
    assert 0.98 * row["reference"] < row["bound"] < row["reference"]
    assert row["proven_gap_percent"] == pytest.approx(100 * (1 - row["bound"] / row["best"]))
    assert "Proven gap" in cli("report", tmp_path).out
    assert "No feasible dispatch can go below" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--methods", "icoa,icoa"], "2 methods have the label 'icoa'"),
        (["--methods", "icoa,"], "Unknown method ''"),
        (["--objectives", "loss,tdv"], "Did you mean 'tvd'"),
        (["ieee30"], "given 2 times"),
        (["--runs", "0"], "runs is 0"),
        (["--runs", "1000000000"], "past the limit"),
        (["--evaluations", "0"], "evaluations is 0"),
        (["--proposed", "mine"], "no method has that label"),
        (["--jobs", "0"], "jobs is 0"),
        (["--seed", "-1"], "seed is -1"),
    ],
)
def test_bad_input_is_status_2_and_writes_nothing(cli, tmp_path, arguments, words):
    outcome = cli("compare", "ieee30", "--out", tmp_path / "out", *arguments)
    assert (outcome.status, outcome.out, list(tmp_path.iterdir())) == (2, "", [])
    assert words in outcome.err


def test_an_optimiser_is_known_by_its_code_and_settings():
    def fingerprint(scale=1, step="SCALE", calls=0, gap=""):
        names = {"__name__": "__main__"}
        source = f"SCALE, calls, log = {scale}, {calls}, [0] * {calls}{gap}\ndef step(): return {step}\n"
        exec(source + "def mine(b, o, n, s):\n global calls\n calls += 1\n log.append(step())", names)
        return optimiser_fingerprint(names["mine"])

    assert fingerprint() == fingerprint(calls=5, gap="\n# a comment")
    assert len({fingerprint(), fingerprint(scale=2), fingerprint(step="-SCALE")}) == 3


@pytest.mark.slow
@pytest.mark.parametrize("library", ["scipy", "pycma", "pymoo"])
def test_an_example_optimiser_spends_its_budget_and_gets_somewhere(library, monkeypatch):
    compare = orpd.compare
    monkeypatch.setattr(orpd, "compare", lambda problems, methods, runs: compare(problems, methods[1:2], 1), False)
    (run,) = runpy.run_path(str(ROOT / "examples" / f"compare_{library}.py"))["comparison"].runs.itertuples()
    assert (run.error, run.evaluations, run.feasible) == ("", 2000, True)
    problem = load("ieee30")
    blind = problem.evaluate(np.random.default_rng(0).uniform(problem.lower, problem.upper, (2000, len(problem.names))))
    assert run.value < blind.objective[blind.feasible].min()


@pytest.mark.parametrize(
    ("made", "used"),
    [
        ("argparse.Namespace(sigma=SIGMA, jobs=JOBS)", "settings.sigma"),
        ("dataclasses.make_dataclass('S', ['sigma'], namespace={'__module__': '__main__'})(SIGMA)", "settings.sigma"),
        ("argparse.Namespace(sigma=[SIGMA])", "vars(settings)"),
        ("np.full(3, SIGMA)", "settings"),
        ("[SIGMA]", "settings[0]"),
    ],
)
def test_an_optimiser_is_known_by_the_settings_that_it_reads(made, used):
    def fingerprint(sigma, jobs=1):
        names = {"__name__": "__main__", "SIGMA": sigma, "JOBS": jobs, "np": np}
        exec(f"import argparse, dataclasses\nsettings = {made}\ndef mine(b, o, n, s): return {used}", names)
        return optimiser_fingerprint(names["mine"])

    assert fingerprint(0.1) == fingerprint(0.1, jobs=2) != fingerprint(0.2)


def test_a_setting_counts_though_an_attribute_of_its_name_is_assigned():
    def fingerprint(sigma):
        names = {"__name__": "__main__", "sigma": sigma}
        exec("class Mine:\n def __init__(self, bounds, budget, seed): self.sigma = sigma", names)
        return optimiser_fingerprint(names["Mine"])

    assert fingerprint(0.1) != fingerprint(0.2)
