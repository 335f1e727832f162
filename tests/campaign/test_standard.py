"""Tests that the standard set stays as it was released, and that its figures are true."""

from types import SimpleNamespace

import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid import api
from orpd_hybrid.campaign import problems
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.core.fingerprint import STUDY_KEY
from orpd_hybrid.study.standard import standard_folder, standard_problems
from orpd_hybrid.util.digests import value_digest
from tests.support import assert_pypower_confirms, published

# Each row has the study, the objective, the budget, the fingerprint and a digest of the study's keys. None may change.
RELEASED = [
    ("ieee30", "loss", 2000, "8274b76187bead62", "32f51c1e702a37e2"),
    ("ieee30", "tvd", 2000, "8274b76187bead62", "32f51c1e702a37e2"),
    ("ieee30", "lindex", 2000, "8274b76187bead62", "32f51c1e702a37e2"),
    ("ieee57", "loss", 6000, "de09ea70f8023b50", "a429560bc4553d32"),
    ("ieee57", "tvd", 6000, "de09ea70f8023b50", "a429560bc4553d32"),
    ("ieee57", "lindex", 6000, "de09ea70f8023b50", "a429560bc4553d32"),
    ("ieee118", "loss", 8000, "844332ac78d0d15b", "1f6a363adb6b9ce6"),
    ("ieee118", "tvd", 8000, "844332ac78d0d15b", "1f6a363adb6b9ce6"),
    ("ieee30-cost", "cost", 15000, "0f746c412e3b79e8", "12cda42b711473dc"),
    ("ieee30-valve", "cost", 15000, "02675871adfee20d", "41d21298f1a18895"),
    ("feeder33-dg", "loss", 3000, "950ec83af4f2c575", "37eaf91d14245d0e"),
    ("feeder69-capacitors", "loss", 3000, "1db9c62cc48d626b", "b615e0ff8b901074"),
]


@pytest.fixture(scope="module")
def standard():
    return problems.listed_problems("standard", {}, lambda *_: None)


@pytest.fixture
def only_ieee30_loss(monkeypatch):
    first = standard_problems()[:1]
    monkeypatch.setattr(problems, "standard_problems", lambda: first)
    return first


@pytest.mark.slow
def test_the_set_is_as_it_was_released(standard):
    found = []
    for problem, _ in standard:
        record = ProblemRecord.of(problem, None)
        keys = {name: each for name, each in record.inputs.items() if name.startswith(STUDY_KEY)}
        assert record.discrete and record.has_stated_budget and record.envelope.q_enforced
        found.append((*record.key, record.evaluations, record.fingerprint, value_digest(keys)))
    assert found == RELEASED


@pytest.mark.slow
def test_each_best_known_value_has_a_feasible_dispatch_above_the_bound(standard):
    table = pd.read_csv(standard_folder() / "dispatches.csv", float_precision="round_trip")
    dispatches = table.set_index("control").groupby(["study", "objective"]).value
    for problem, known in standard:
        controls = dispatches.get_group((problem.name, problem.objective)).to_dict()
        audit = orpd.check(problem, controls)
        assert audit.feasible
        assert known.bound < known.best == pytest.approx(audit.value, rel=1e-8)
        assert known.best_source and known.bound_source
        if problem.objective != "cost" and not problem.states.has_choice:  # The PYPOWER helper has no costs or sites.
            assert_pypower_confirms(problem, SimpleNamespace(controls=controls, value=known.best, feasible=True))


@pytest.mark.slow
def test_no_separately_found_value_is_better_than_the_best_known(standard):
    known = {(problem.name, problem.objective): known.best for problem, known in standard}
    others = published("optima").set_index(["study", "objective"]).best_known_discrete.to_dict()
    choices = published("choice-optima").set_index(["study", "devices", "count", "discrete"]).value_mw.to_dict()
    others["feeder33-dg", "loss"] = choices["feeder33", "P", 3, False]
    others["feeder69-capacitors", "loss"] = choices["feeder69", "capacitors", 3, True]
    shared = known.keys() & others.keys()
    assert len(shared) == 10
    for key in shared:
        assert known[key] <= others[key] * (1 + 1e-6)


@pytest.mark.parametrize(
    "option",
    [
        "--evaluations=9",
        "--objectives=loss",
        "--continuous",
        "--all-controls",
        "--no-dispatch",
        "--no-pv-pq",
        "--fixed=T*",
        "--max-changes=2",
    ],
)
def test_an_option_that_would_alter_the_set_is_refused(cli, tmp_path, option):
    outcome = cli("compare", "ieee14", "standard", option, "--out", tmp_path / "out")
    assert (outcome.status, list(tmp_path.iterdir())) == (2, [])
    assert "'standard' has fixed problems and budgets" in outcome.err


def test_the_set_cannot_be_renamed_or_edited(only_ieee30_loss):
    with pytest.raises(orpd.InputError, match="keep their own names"):
        orpd.compare({"mine": "standard"})
    only_ieee30_loss[0] = only_ieee30_loss[0]._replace(study="ieee30-b")
    with pytest.raises(orpd.InputError, match="its files have been edited"):
        orpd.compare("standard")


@pytest.mark.slow
def test_the_set_takes_over_runs_only_of_its_own_problems_and_budgets(only_ieee30_loss, tmp_path, monkeypatch):
    monkeypatch.setattr(api, "_publish", lambda *_: None)
    plan = {"methods": "ssa", "runs": 1, "jobs": 1}
    assert not orpd.compare("ieee30", out=tmp_path / "same", **plan)._campaign.experiment.is_standard
    assert "already held 1 of the 1 runs" in str(orpd.compare("standard", out=tmp_path / "same", **plan).notices)
    orpd.compare("ieee30", out=tmp_path / "same", **plan)
    experiment = api.rebuild(tmp_path / "same")._campaign.experiment
    assert experiment.is_standard
    assert experiment.problems[0].known.best == pytest.approx(4.513591, abs=1e-6)
    orpd.compare("ieee30", evaluations=40, out=tmp_path / "other", **plan)
    with pytest.raises(orpd.InputError, match="evaluations on ieee30: 40 there, 2000 here"):
        orpd.compare("standard", out=tmp_path / "other", **plan)


def test_cases_lists_the_set(cli):
    listing = cli("cases").out.partition("orpd compare standard")[2]
    rows = {tuple(line.split()[1:4]) for line in listing.splitlines()}
    assert rows >= {(study, objective, str(budget)) for study, objective, budget, *_ in RELEASED}
