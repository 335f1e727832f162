from dataclasses import replace

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.formats.matpower import system as matpower
from orpd_hybrid.methods.plan import reference
from orpd_hybrid.problem import confirm
from orpd_hybrid.verify.verdict import judge
from tests.support import load, matpower_file, published, pypower_flow


@pytest.mark.slow
@pytest.mark.parametrize("row", list(published("replay").itertuples()), ids=lambda row: f"{row.study}-{row.solution}")
def test_the_papers_vectors_give_the_replayed_figures(row):
    problem = load(row.study, discrete=False)
    x = published(f"kien2021-{row.study}").set_index("control")[row.solution][problem.names].to_numpy()
    verdict, flows = judge(problem.system, x), problem.evaluator.run(x[None], l_index=True)
    for metric, value in verdict.metrics.items():
        assert value == pytest.approx(getattr(row, metric), abs=1e-6)
        assert getattr(flows, metric)[0] == pytest.approx(getattr(row, metric), abs=1e-6)
    past = [abs(found.value - found.limit) for found in verdict.violations if found.kind == "generator_q"]
    assert len(past) == row.generators_past_q_limit
    assert max(past, default=0) == pytest.approx(row.worst_q_excess_mvar, abs=1e-3)


def test_ratings_are_judged_at_the_worse_end(study):
    problem = orpd.load(study('extends = "ieee30"\n[branches.rating_mva]\n1 = 10\n11 = 5'), discrete=False)
    x = problem.initial
    flow_mva = pypower_flow(problem, dict(zip(problem.names, x, strict=True))).flow_mva
    found = {v.element: (v.value, v.limit) for v in judge(problem.system, x).violations if v.kind == "branch_loading"}
    assert found == {
        "branch 1 (1-2)": (pytest.approx(flow_mva[0]), 10),
        "branch 11 (6-9)": (pytest.approx(flow_mva[10]), 5),
    }


def test_controls_are_judged_on_their_ranges_and_steps():
    problem = load("ieee30")
    x = np.array(list(orpd.solve(problem, "ipopt").controls.values()))
    x[problem.names.index("QC20")], x[problem.names.index("QC29")] = 3.51, -0.5
    found = [(v.kind, v.element, v.limit) for v in judge(problem.system, x, steps=True).violations]
    assert found == [("control_range", "QC29", 0), ("control_step", "QC20", 3.5)]


@pytest.mark.slow
def test_a_network_with_two_power_flow_solutions_is_not_refused():
    # With the controls moved a little, pandapower and the evaluator reach different solutions of the same equations.
    problem = orpd.load(matpower_file("case13659pegase"))
    assert orpd.check(problem).metrics["loss_mw"] == pytest.approx(8737.198, abs=1e-3)  # MATPOWER's runpf gives this.


def test_a_network_that_the_arrays_miss_is_refused(monkeypatch):
    exact = matpower.to_grid
    monkeypatch.setattr(matpower, "to_grid", lambda *given: replace(grid := exact(*given), shunt=grid.shunt + 1e-4j))
    with pytest.raises(orpd.InputError, match=r"not modelled exactly: the voltage at bus \d+ differs"):
        orpd.load("ieee30")


def test_a_disagreement_gives_no_result(monkeypatch, cli):
    problem = orpd.load("ieee30")
    read = problem.system.replay.read
    monkeypatch.setattr(
        problem.system.replay, "read", lambda *both: replace(point := read(*both), loss_mw=point.loss_mw + 0.01)
    )
    with pytest.raises(orpd.VerificationError, match="loss_mw is"):
        confirm(problem, problem.initial)
    monkeypatch.setattr("orpd_hybrid.formats.load.load", lambda *_, **__: problem)
    outcome = cli("solve", "ieee30", "--json")
    assert (outcome.status, outcome.out) == (3, "")
    assert "disagree" in outcome.err


@pytest.mark.slow
def test_a_solution_that_one_newton_run_misses_is_found_and_confirmed():
    problem = load("ieee300", discrete=False)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (4, len(problem.names)))[3]
    assert pypower_flow(problem, dict(zip(problem.names, x, strict=True))) is None
    verdict, batch = confirm(problem, x), problem.evaluate([problem.initial, x])
    assert batch.objective[1] == pytest.approx(verdict.metrics["loss_mw"])
    grid, voltage = problem.system.controls.applied_to(problem.system.grid, x), verdict.point.voltage
    mismatch = voltage * np.conj(grid.admittance() @ voltage) - grid.injection
    assert abs(mismatch[~grid.is_source]).max() < 1e-8
    assert not verdict.feasible


def test_pandapower_diverging_is_an_error_only_against_a_yes(monkeypatch):
    problem = orpd.load("ieee30")
    good = np.array(list(orpd.solve(problem, "icoa").controls.values()))
    monkeypatch.setattr(type(problem.system.replay), "run_all", lambda replay, points: (None for _ in points))
    assert not confirm(problem, problem.initial).converged
    with pytest.raises(orpd.VerificationError, match="converges only in the evaluator"):
        confirm(problem, good)
    assert reference(orpd.Problem("again", problem.system, "loss", False, None)).value is None


@pytest.mark.slow
def test_a_jacobian_that_cannot_be_factorised_is_divergence(monkeypatch):
    def fails(*_, **__):
        raise RuntimeError("failed to factorize matrix at line 110 in file dsnode_bmod.c")

    problem = load("ieee30")
    monkeypatch.setattr("pandapower.runpp", fails)
    assert not judge(problem.system, problem.lower).converged
