"""Tests that a default answer fits 45 lines of 80 columns with its notes, and that --verbose has the rest."""

import shlex

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT, lines_on_screen, load

pytestmark = pytest.mark.slow

FIELD = ROOT / "tests" / "audit" / "field"
STUDIES = {
    "day": 'extends = "ieee14"\nstates = "day.csv"',
    "n-1": 'extends = "ieee30"\n[outages]\nbranches = "all"',
    "insecure": 'extends = "ieee30"\n[outages]\nbranches = [4, 13, 36]',
    "narrow": 'extends = "ieee30"\n[branches.rating_mva]\n16 = 15',
    "hopeless": 'extends = "ieee57"\n[branches.rating_mva]\n' + "".join(f"{at} = 0.5\n" for at in range(1, 61)),
    "own": 'extends = "ieee30"\n[constraints]\n' + "".join(f'v{at} = "vm_pu[{at}] >= 1.2"\n' for at in range(1, 31)),
}
MANY_CLAIMS = " ".join(f"--claim loss={4 + at / 100:.4f}" for at in range(30))
QUICK = "--method ipopt --continuous"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in STUDIES.items():
        (tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
    day = pd.DataFrame({"state": [f"hour {at}" for at in range(12)], "load_scale": np.linspace(0.6, 1, 12)})
    day.to_csv("day.csv", index=False)
    problem = load("ieee30")
    columns = {f"method {at}": problem.initial for at in range(20)}
    pd.DataFrame(columns, index=pd.Index(problem.names, name="control")).to_csv("many.csv")
    pd.DataFrame({"loss": np.linspace(13, 15, 60), "tvd": np.linspace(0.9, 0.3, 60)}).to_csv("other.csv", index=False)


# Each case is a command, the start of its verdict, the start of its last line, and words that may not be lost.
@pytest.mark.parametrize(
    ("line", "verdict", "last", "kept"),
    [
        (f"solve ieee118 {QUICK}", "Feasible: every limit holds.", "Feasible: 114.", "% less loss"),
        (f"solve ieee57-paper {QUICK}", "Feasible, but", "Feasible: 22.", "not enforced"),
        (f"solve ieee57-cost {QUICK} --pv-pq", "Feasible", "Feasible: 4", "(PV to PQ)"),
        (f"solve ieee14 {QUICK} --bound", "Feasible", "The best found", "Proven bound"),
        (f"solve day.toml {QUICK} --jobs 1", "Feasible", "Feasible: ", "of 12 states"),
        (f"solve insecure.toml {QUICK}", "Infeasible: ", "except = [36]", "cuts a bus off: 13"),
        (f"solve narrow.toml {QUICK}", "Infeasible: 1 limit is violated (12 in", "16 = 20.3", "not proof"),
        (f"solve hopeless.toml {QUICK}", "Infeasible: ", "The least violating point is feasible", "not proof"),
        (f"solve own.toml {QUICK}", "Infeasible: ", "These hold, but", "constraint         30"),
        ("solve feeder33-capacitors --method ipopt", "Feasible", "Feasible: ", "Add a capacitor"),
        ("solve ieee30 --max-changes 1 --method ipopt", "Feasible", "Feasible: ", "Set T36"),
        ("check ieee300", "Infeasible: ", "INFEASIBLE: ", "Count"),
        ("check n-1.toml", "Infeasible: 470 limits", "INFEASIBLE: ", "38 of 41 contingencies"),
        (f"check ieee30 kien2021 --column 4 {MANY_CLAIMS}", "Feasible", "The claims are", "claims are NOT reproduced"),
        ("check ieee30 kien2021 --column 5", "Feasible only within rounding", "Within rounding", "generator Q"),
        ("check ieee30 many.csv --column all", "20 solutions: ", "0 of 20 solutions passed", "off their steps"),
        (f"check auto '{FIELD}/nothing-fits.tsv' --column 2", "No built-in variant", "The printed control", "Note"),
        ("refine ieee30 kien2021 --column 1 --continuous", "Feasible", "Feasible: ", "As given"),
        ("bound ieee14 --continuous", "Proven bound", "The best found", "Note"),
        (
            "pareto ieee14 --objectives loss,tvd --points 12 --continuous --against other.csv",
            "12 points",
            "It has no controls",
            "compromise\n",
        ),
    ],
    ids=lambda value: value[:40].partition(" '")[0],
)
def test_an_answer_fits_one_screen_and_leads_with_its_verdict(cli, folder, line, verdict, last, kept):
    outcome = cli(*shlex.split(line))
    assert outcome.status in (0, 1), outcome.err
    notes = [each for each in outcome.err.splitlines() if not each or each.startswith("Note: ")]
    assert lines_on_screen(outcome.out + "\n".join(notes)) <= 45
    lines = outcome.out.splitlines()
    assert any(each.startswith(verdict) for each in lines[:2]), outcome.out
    assert lines[-1].startswith(last), outcome.out
    assert kept in outcome.out + outcome.err


def test_verbose_lists_every_violation_and_ends_alike(cli):
    short = cli("check", "ieee30").out
    full = cli("check", "ieee30", "--verbose").out
    violations = cli("check", "ieee30", "--json").json["violations"]
    assert (short.count("\nload voltage"), full.count("\nload voltage")) == (1, len(violations))
    assert "Left out: the list of all violations. Add --verbose to see all." in short
    assert "Left out" not in full
    assert short.splitlines()[-1] == full.splitlines()[-1]


def test_verbose_lists_every_control_that_moved(cli):
    arguments = ["solve", "ieee118", *QUICK.split()]
    full = cli(*arguments, "--verbose").out
    assert full.count("\nVG") == 54
    assert "\nStage " in full
    assert "more: the JSON" not in full


def test_refine_names_both_of_its_starting_points(cli):
    text = cli("refine", "ieee30", "kien2021", "--column", "loss_discrete", "--max-changes", 1, "--verbose").out
    assert "MW in the solution as given." in text
    assert "makes 1 change (at most 1), counted from the base case:" in text
    assert "Row 0 is the base case, and not the solution as given." in text
    assert "As given    Refined" in text
