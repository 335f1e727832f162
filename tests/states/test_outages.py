"""Outages: the known optima, what cannot be secured, and the screening against power flows made one by one."""

import json

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.limits import NO_POWER_FLOW_PU
from orpd_hybrid.methods.states import contingency_set
from tests.states.support import MOVES, UNRATED, assert_pypower_agrees, known, loads
from tests.support import random_controls

ALL = {"branches": "all"}


@pytest.mark.slow
def test_preventive_outages_reach_the_known_optimum_and_say_what_they_cost():
    result = orpd.solve(orpd.load("ieee30", discrete=False, outages=ALL, **UNRATED))
    document = result.to_dict()
    assert result.feasible
    assert result.value == pytest.approx(known("preventive outages"), rel=2e-5)
    assert (document["skipped_outages"], document["insecure_outages"], len(document["states"])) == (
        [13, 16, 34],
        [],
        39,
    )
    assert list(result.controls) == orpd.load("ieee30").names
    assert document["security"]["cost"] == pytest.approx(4.532211 - 4.512810, abs=2e-6)
    assert_pypower_agrees(result, ratings=False)

    def value(rows):
        return orpd.solve(orpd.load("ieee30", discrete=False, outages={"branches": rows}, **UNRATED)).value

    binding = document["security"]["binding_outages"]
    assert value(binding) == pytest.approx(result.value, rel=1e-7)
    assert value(binding[1:]) < result.value - 1e-6


@pytest.mark.slow
def test_corrective_voltages_make_security_free():
    outages = {"branches": [1, 4, 11, 24, 35], "corrective": ["VG*"]}
    result = orpd.solve(orpd.load("ieee30", discrete=False, outages=outages, **UNRATED))
    assert result.value == pytest.approx(known("corrective outages"), rel=2e-5)
    assert {"T11", "VG1@base", "VG1@base without 4"} < set(result.controls)
    intact, *after = (each["controls"] for each in result.to_dict()["states"])
    assert {name[:2] for each in after for name in each if each[name] != intact[name]} == {"VG"}
    assert result.feasible
    assert_pypower_agrees(result, ratings=False)


@pytest.mark.slow
def test_corrective_taps_and_banks_are_on_their_steps():
    result = orpd.solve(orpd.load("ieee30", outages={"branches": [4, 11, 24], "corrective": ["T*", "QC*"]}))
    assert result.feasible
    taps = np.array([each["controls"]["T12"] for each in result.to_dict()["states"]])
    np.testing.assert_allclose(taps, taps.round(2), atol=1e-12)
    assert_pypower_agrees(result)


@pytest.mark.slow
def test_an_outage_that_cannot_be_secured_is_named_and_the_rest_are(cli, study):
    path = study('extends = "ieee30"\n[outages]\nbranches = [4, 11, 13, 24, 35, 36]\n')
    outcome = cli("solve", path, "--continuous", "--json")
    document = outcome.json
    assert (outcome.status, document["feasible"], document["insecure_outages"]) == (1, False, [36])
    assert document["value"] == pytest.approx(known("preventive outages with ratings"), rel=2e-5)
    assert [each["outages"] for each in document["states"] if not each["feasible"]] == [[36]]
    assert document["security"]["insecure"] == [{"state": "base", "outage": 36, "cause": "alone", "conflicts": []}]
    assert (document["diagnosis"]["cause"], document["violations"][0]["state"]) == ("outages", "base")
    assert "branch 13 (9-11)" in outcome.err
    mended = study(f"extends = {json.dumps(str(path))}\n{document['diagnosis']['study_lines']}", "mended.toml")
    assert cli("solve", mended, "--continuous").status == 0


@pytest.mark.slow
@pytest.mark.parametrize("forecast", [True, False], ids=["with the forecast", "by Ipopt alone"])
def test_outages_that_conflict_are_named(forecast, monkeypatch):
    def solved(rows):
        return orpd.solve(orpd.load("ieee118", discrete=False, outages={"branches": rows}))

    if not forecast:
        monkeypatch.setattr(contingency_set.Triage, "unsecurable", lambda *_: [])
        monkeypatch.setattr(
            contingency_set.Triage, "binding", lambda self, _: list(self._problem.states.outage_conditions)
        )
    result = solved([160, 161, 30])
    (insecure,) = result.to_dict()["security"]["insecure"]
    assert insecure["cause"] == "conflict"
    assert {insecure["outage"], *(each["outage"] for each in insecure["conflicts"])} == {160, 161}
    assert result.value == pytest.approx(solved([321 - insecure["outage"], 30]).value, rel=1e-6)
    assert_pypower_agrees(result)


@pytest.mark.slow
def test_generators_and_emergency_limits():
    outages = {"generators": "all", "branches": [1], "except": ["generators.13"]}
    outages |= {"load_vm_pu": [0.9, 1.105], "rating_scale": 1.3}
    result = orpd.solve(orpd.load("ieee30", outages=outages))
    keys = [each["outages"] for each in result.to_dict()["states"]]
    assert keys == [[], [1], *([f"generators.{bus}"] for bus in (2, 5, 8, 11))]
    assert result.feasible
    assert_pypower_agrees(result, after_vm_pu=(0.9, 1.105), rating_scale=1.3)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"schedule": MOVES, "discrete": False}], ids=["separate", "schedule"])
def test_states_outages_and_costs_combine(keys):
    table, outages = loads(0.7, 1.0), {"branches": [1, 5], "generators": [13], "corrective": ["VG2"]}
    result = orpd.solve(orpd.load("ieee30-cost", states=table, outages=outages, **keys))
    assert result.feasible
    assert result.to_dict()["security"]["cost"] > 1
    assert_pypower_agrees(result, table)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee30-cost", "ieee57", "ieee300"])
def test_the_lanes_find_what_one_power_flow_for_each_outage_does(name):
    problem = orpd.load(name, discrete=False, outages=ALL | {"rating_scale": 0.9, "load_vm_pu": [0.97, 1.04]})
    evaluators, x = problem.evaluators, random_controls(problem, 1, 0.05)[0]
    screened = evaluators.screen(x)
    alone = np.array([evaluators.of(case).run(x[None]).violation[0] for case in screened])
    np.testing.assert_allclose(
        list(screened.values()), np.minimum(alone, np.where(np.isinf(alone), NO_POWER_FLOW_PU, np.inf)), atol=1e-5
    )
    assert len(np.unique(alone.round(6))) > 30
    for case, violation in list(zip(screened, alone, strict=True))[:20]:
        margins = evaluators.margins(x[None], case)
        assert np.isinf(violation) or margins.clip(0).sum() == pytest.approx(violation, abs=1e-5)


@pytest.mark.slow
def test_an_outage_with_no_power_flow_is_a_violation():
    audit = orpd.check(orpd.load("ieee57", outages={"branches": [48]}))
    assert (audit.converged, audit.feasible) == (True, False)
    assert [(each.kind, each.outages) for each in audit.violations if each.outages] == [("power_flow", (48,))]


@pytest.mark.slow
def test_a_check_judges_the_outages_that_the_solver_never_saw(cli, study, tmp_path):
    orpd.solve(orpd.load("ieee30")).save(tmp_path / "plain.json")
    path = study('extends = "ieee30"\n[outages]\nbranches = [4, 24]\n')
    outcome = cli("check", path, tmp_path / "plain.json")
    assert outcome.status == 1
    assert "pandapower judged 2 contingencies: limits are violated after" in outcome.out
    assert cli("refine", path, tmp_path / "plain.json").status == 0


@pytest.mark.slow
def test_a_search_and_its_polish_hold_the_outages():
    problem = orpd.load("ieee30", outages={"branches": [4, 11, 24, 35]})
    plain, polished = (orpd.solve(problem, "icoa", polish=each) for each in (False, True))
    assert plain.reference < polished.value < plain.value
    assert polished.feasible
    assert_pypower_agrees(polished)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"outages": {"branches": [42]}}, "the network has no '42'"),
        ({"outages": {"branches": "every"}}, 'Write "all"'),
        ({"outages": {"line": [3]}}, "the network has no 'line.3'"),
        ({"outages": {"generators": [1]}}, "it is the slack"),
        ({"outages": {"generators": [3]}}, "the network has no 'generators.3'"),
        ({"outages": {"corrective": ["VG*"]}}, "none is listed"),
        ({"outages": ALL | {"corrective": ["VG3"]}}, "'VG3' names no control"),
        ({"outages": ALL | {"exept": [3]}}, "Did you mean 'except'"),
        ({"outages": ALL | {"except": [99]}}, "outages.except: the network has no '99'"),
        ({"states": [{"outages": [13]}]}, "the outage of branch 13 .* cuts bus 11 off"),
        ({"states": [{}, {}], "schedule": {"max_moves": {"VG1": 2}}}, "names no tap or bank"),
        ({"states": [{}, {}], "shared": ["T1"]}, "shared: 'T1' names no control"),
        ({"states": [{"weight": -1}]}, r"states\[0\].weight"),
        ({"states": [{"p_mw": {1: 5}}]}, "bus 1 is the slack"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(orpd.InputError, match=words):
        orpd.load("ieee30", **keys)


@pytest.mark.slow
def test_an_outage_may_cut_a_bus_off_in_one_state_only():
    problem = orpd.load(
        "ieee30", states=[{"name": "a"}, {"name": "b", "outages": [37]}], outages={"branches": [37, 38]}
    )
    assert [[each.key for each in state.outages] for state in problem.states.items] == [[37, 38], []]
    assert problem.states.skipped == (38,)
    assert any("branch 38 (27-30) in b" in notice for notice in problem.system.notices)
