"""Tests of `orpd check auto` and `--column all`.

`auto` tries the modelling choices that papers make, and must not call a solution infeasible when no built-in network
fits it.
"""

from pathlib import Path

import numpy as np
import pytest

import orpd_hybrid as orpd
from tests.support import PUBLISHED, load, pypower_flow

pytestmark = pytest.mark.slow

NO_STEPS = Path(__file__).parent / "field/no-steps.csv"
NOTHING_FITS = Path(__file__).parent / "field/nothing-fits.tsv"
THREE_BANKS = Path(__file__).parent.parent / "solutions/field/three-banks.txt"
ACCUSATIONS = ("infeasible", "not feasible", "broken", "breaks", "violated", "violates", "impossible")


def chosen(audit):
    return audit.tried[0].study, audit.tried[0].discrete, audit.tried[0].shunt_model


def with_result(tmp_path, result):
    (path := tmp_path / "table.csv").write_text(NO_STEPS.read_text().replace("4.5164", result))
    return path


def test_when_nothing_fits_no_output_accuses_the_paper(cli, tmp_path):
    arguments = "check", "auto", NOTHING_FITS, "--column", 1, "--claim", "loss=4.0", "--continuous", "--bound"
    shown = cli(*arguments, "--report", tmp_path / "audit.html")
    page = (tmp_path / "audit.html").read_text("utf-8")
    assert shown.status == 1
    for text in (shown.out + shown.err, page):
        assert "No built-in variant fits" in text
        assert "4.670306" in text
        assert not [word for word in ACCUSATIONS if word in text.lower()]
    assert "nothing follows about its limits" in shown.out.splitlines()[-1]


@pytest.mark.parametrize(("printed", "is_wrong"), [("4.5164", False), ("4.1000", True)])
def test_a_result_that_only_the_table_prints_leads_the_answer_and_meets_the_bound(printed, is_wrong, cli, tmp_path):
    shown = cli("check", "ieee30", with_result(tmp_path, printed), "--continuous", "--bound")
    assert ("The table's own loss is NOT reproduced." in shown.out.splitlines()[:4]) == is_wrong
    assert (f"CLAIM IMPOSSIBLE under this study's data and limits: loss = {printed}" in shown.out) == is_wrong


def test_when_nothing_fits_the_summary_gives_the_closest_value_of_any_variant():
    audit = orpd.check("auto", NOTHING_FITS, column=1, discrete=False)
    closest = min(each.distance_percent for each in audit.tried)
    assert not audit.fits
    assert closest < audit.tried[0].distance_percent - 0.1
    assert f"comes within {closest:.2g}% of that" in audit.summary


def test_when_nothing_fits_the_variants_are_ranked_by_distance_and_then_by_limits():
    audit = orpd.check("auto", NOTHING_FITS, column=1, claims={"loss": "4.5851"}, discrete=False)
    document = audit.to_dict()
    first, second, *_ = tried = document["tried"]
    assert (document["study"], document["fits"], audit.passed, len(tried)) == ("ieee30", False, False, 16)
    assert (first["value"], first["broken_limits"], first["pv_pq"]) == (pytest.approx(4.670306, abs=1e-6), 1, False)
    assert (second["study"], second["broken_limits"]) == ("ieee30-a-105", 25)
    distances = [round(abs(each["value"] - 4.5851), 6) for each in tried]
    assert distances == sorted(distances)
    assert not [word for word in ACCUSATIONS if word in f"{audit!r} {audit._repr_html_()} {audit.notices}".lower()]
    last = tried[-1]
    problem = orpd.load(last["study"], shunt_model=last["shunt_model"])
    assert last["value"] == pytest.approx(pypower_flow(problem, audit.controls).loss_mw, abs=1e-6)


def test_with_no_claim_the_nearest_breaks_its_limits_least():
    audit = orpd.check("auto", NOTHING_FITS, column=2)
    excess = [round(each.excess_pu, 7) for each in audit.tried]
    assert (audit.fits, audit.passed, excess) == (False, False, sorted(excess))


def test_pv_to_pq_switching_is_tried():
    audit = orpd.check("auto", NOTHING_FITS, column=2, claims={"loss": "6.3371"}, discrete=False)
    assert (audit.fits, audit.tried[0].pv_pq, audit.value) == (True, True, pytest.approx(6.337110, abs=1e-6))
    assert "PV-to-PQ switching" in audit.summary


def test_a_table_off_the_steps_is_taken_as_continuous(cli):
    outcome = cli("check", "auto", NO_STEPS, "--json")
    assert (outcome.status, outcome.json["study"], outcome.json["discrete"]) == (0, "ieee30", False)
    assert (outcome.json["value"], outcome.json["fits"]) == (pytest.approx(4.516378, abs=1e-6), True)
    assert [(each["claimed"], each["reproduced"]) for each in outcome.json["table_results"]] == [(4.5164, True)]
    assert not orpd.check("auto", NO_STEPS, discrete=True).passed


def test_a_table_on_the_steps_stays_discrete():
    audit = orpd.check("auto", PUBLISHED / "kien2021-ieee30.csv", column="loss_discrete")
    assert (chosen(audit), audit.passed) == (("ieee30", True, "admittance"), True)


@pytest.mark.parametrize(("study", "shunt_model"), [("ieee30-b", "admittance"), ("ieee30", "injection")])
def test_the_tables_own_result_chooses_the_variant(study, shunt_model, tmp_path):
    controls = {name: float(value) for name, value in np.loadtxt(NO_STEPS, str, delimiter=",")[1:-1]}
    loss_mw = pypower_flow(orpd.load(study, shunt_model=shunt_model), controls).loss_mw
    audit = orpd.check("auto", with_result(tmp_path, f"{loss_mw:.5f}"))
    assert (chosen(audit), audit.fits) == ((study, False, shunt_model), True)


def test_the_tables_own_result_does_not_set_the_status(cli, tmp_path):
    outcome = cli("check", "auto", with_result(tmp_path, "4.4000"))
    assert outcome.status == 0
    assert "The table itself gives loss = 4.4000; pandapower finds 4.516378, which differs" in outcome.out
    assert "No printed result confirms that this is the paper's network" in outcome.out.splitlines()[-1]


def test_a_deviation_that_agrees_does_not_outweigh_a_loss_that_is_missed(tmp_path):
    tvd = orpd.check(orpd.load("ieee30", objective="tvd"), NOTHING_FITS, column=1).value
    (path := tmp_path / "table.tsv").write_text(f"{NOTHING_FITS.read_text().rstrip()}\nTVD\t{tvd:.4f}\t1\n")
    audit = orpd.check("auto", path, column=1)
    assert not audit.fits
    assert not [word for word in ACCUSATIONS if word in audit.summary.lower()]


def test_a_variant_that_reproduces_fewer_results_does_not_fit(tmp_path):
    solved = orpd.solve(load("ieee30-cost", discrete=False), "ipopt")
    loss_mw = pypower_flow(solved.problem, solved.controls).loss_mw
    rows = {**solved.controls, "Ploss (MW)": loss_mw, "Cost ($/h)": solved.value}
    (path := tmp_path / "table.csv").write_text("".join(f"{name},{value:.4f}\n" for name, value in rows.items()))
    fitting = {each.study for each in orpd.check("auto", path).tried if each.fits}
    # The valve-point study is not in this set: its loss agrees with the table, but its cost does not.
    assert fitting == {"ieee30-cost", "ieee30-cost-wide"}


def test_three_banks_as_injections():
    audit = orpd.check("auto", THREE_BANKS, column="Proposed")
    assert (chosen(audit), audit.verdict) == (("ieee30-3banks", False, "injection"), "feasible")
    assert audit.value == pytest.approx(4.587826, abs=1e-6)
    assert (audit.tried[1].fits, audit.tried[1].broken_limits > 0) == (False, True)


def test_every_column_with_auto(cli, tmp_path):
    outcome = cli("check", "auto", THREE_BANKS, "--column", "all", "--json", "--report", tmp_path / "all.html")
    found = [(each["column"], each["verdict"], each["fits"]) for each in outcome.json["solutions"]]
    assert (outcome.status, found) == (1, [("Rival", "infeasible", True), ("Proposed", "feasible", True)])
    assert "control range at T12" in outcome.json["summary"]
    assert "<h2>Rival</h2>" in (tmp_path / "all.html").read_text("utf-8")


def test_every_column_on_a_named_study_equals_each_alone():
    problem = load("ieee30", discrete=False)
    audits = orpd.check(problem, "kien2021", column="all")
    assert len(audits) == len(audits.to_dict()["solutions"]) == 6
    assert audits[3].to_dict() == orpd.check(problem, "kien2021", column=audits.columns[3]).to_dict()


def test_a_column_that_cannot_be_read_costs_no_other(cli, tmp_path):
    lines = NO_STEPS.read_text().splitlines()
    other = ["<b>", "-", *(line.split(",")[1] for line in lines[2:])]
    (path := tmp_path / "two.csv").write_text("\n".join(map(",".join, zip(lines, other, strict=True))))
    outcome = cli("check", "ieee30", path, "--column", "all", "--continuous", "--report", tmp_path / "all.html")
    assert outcome.out.startswith("2 solutions: 1 feasible, 1 unreadable.")
    assert (outcome.status, "4.516378" in outcome.out, "VG1" in outcome.err) == (1, True, True)
    assert outcome.out.endswith("'<b>' could not be read.\n")
    assert "<b>" not in (tmp_path / "all.html").read_text("utf-8")


def test_all_of_one_solution_and_a_solution_headed_all(tmp_path):
    problem = load("ieee30", discrete=False)
    assert [audit.passed for audit in orpd.check(problem, NO_STEPS, column="all")] == [True]
    (path := tmp_path / "headed.tsv").write_text(NOTHING_FITS.read_text().replace("Deviation", "All"))
    assert orpd.check(problem, path, column="all").value == pytest.approx(7.411873, abs=1e-6)
    with pytest.raises(orpd.InputError, match="no value for"):
        orpd.check(load("ieee57"), NO_STEPS, column="all")


@pytest.mark.parametrize(("claim", "status"), [("4.0", 1), ("4.6", 0)])
def test_a_claim_alone_is_tested_against_the_bound_and_nothing_is_audited(cli, monkeypatch, claim, status):
    monkeypatch.setattr("orpd_hybrid.bounds.bound._MAX_DEFAULT_SOLVES", 0)
    arguments = "check", "ieee30", "--claim", f"loss={claim}", "--continuous", "--json"
    outcome = cli(*arguments, "--bound")
    assert (outcome.status, outcome.json["claims"][0]["impossible"]) == (status, status == 1)
    assert (outcome.json["verdict"], outcome.json["violations"]) == (None, [])
    assert outcome.json.keys() >= cli(*arguments).json.keys()


def test_every_solution_of_a_table_by_state(tmp_path):
    problem = orpd.load("ieee14", states=[{"name": "night", "load_scale": 0.8}, {"name": "day"}], discrete=False)
    controls = problem.system.controls
    lines = ["State,night,night,day,day", ",Initial,Optimal,Initial,Optimal"]
    for name, value in zip(controls.names, controls.initial, strict=True):
        optimal = 1.2 if name == "VG2" else value
        lines.append(f"{name},{value:.4f},{value:.4f},{value:.4f},{optimal:.4f}")
    (path := tmp_path / "states.csv").write_text("\n".join(lines))
    audits = orpd.check(problem, path, column="all")
    assert audits.columns == ("Initial", "Optimal")
    assert [audit.controls["VG2@day"] for audit in audits] == [1.045, 1.2]
