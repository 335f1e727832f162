"""Stating sites and a limit on changes: the controls, the refusals, the verdict, and the networks that are written."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.fingerprint import states_fingerprint
from orpd_hybrid.problem import confirm
from orpd_models import build_model
from tests.formats.matpower.tiny_case import plain_tables
from tests.verify.outside_audit import pypower_flow

SHUNT = {"kind": "shunt", "count": 2, "q_mvar": [-5, 10]}
GENERATOR = {"kind": "generator", "count": 2, "p_mw": [0, 10], "q_mvar": [0, 3]}
SERIES = {"kind": "series", "count": 2, "compensation": [0, 0.4]}
EVERY_KIND = [SHUNT, GENERATOR, SERIES]


@pytest.fixture(scope="module")
def three_changes():
    return orpd.load("ieee30", max_changes=3)


@pytest.fixture(scope="module")
def banks():
    return orpd.load("feeder33", sites=[{"kind": "shunt", "count": 2, "q_mvar": [0.3, 2.1], "step": 0.15}])


def settings(problem, **changed):
    return [changed.get(name, value) for name, value in zip(problem.names, problem.initial, strict=True)]


def test_sites_are_numbered_through_all_groups_and_skip_sources_and_transformers():
    problem = orpd.load("ieee14", sites=[SHUNT | {"count": 1}, GENERATOR | {"count": 1}, SERIES | {"count": 1}])
    names = "site1.bus site1.q_mvar site2.bus site2.p_mw site2.q_mvar site3.branch site3.compensation"
    assert problem.names[-7:] == names.split()
    assert list(problem.controls.steps(problem.names.index("site1.bus"))) == [4, 5, 7, 9, 10, 11, 12, 13, 14]
    assert set(range(1, 21)) - set(problem.controls.steps(problem.names.index("site3.branch"))) == {8, 9, 10}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sites": [SHUNT | {"count": 10}]}, "only 9 candidate buses"),
        ({"sites": [SHUNT | {"buses": [1, 4]}]}, "bus 1 is the slack"),
        ({"sites": [SHUNT | {"buses": [4, 99]}]}, "no energised bus 99"),
        ({"sites": [SHUNT | {"buses": [4, 4]}]}, "listed twice"),
        ({"sites": [SHUNT | {"step": 20}]}, "no multiple of 20"),
        ({"sites": [SHUNT | {"p_mw": [0, 1]}]}, "'p_mw' does not apply"),
        ({"sites": [{"kind": "generator"}]}, "Add p_mw"),
        ({"sites": [GENERATOR | {"power_factor": 0.9}]}, "Keep one"),
        ({"sites": [SERIES | {"branches": [1, 8]}]}, "branch 8 is a transformer"),
        ({"sites": [SERIES | {"compensation": [0, 50]}]}, "For 50%"),
        ({"sites": [SERIES | {"compensation": [0, 0.5]}] * 2}, "all the reactance"),
        ({"sites": [SHUNT], "fixed": ["site1.bus"]}, "a site cannot be fixed"),
        ({"sites": [SHUNT], "tied": [["site1.q_mvar", "site2.q_mvar"]]}, "cannot be tied"),
        ({"sites": [SHUNT], "states": [{}, {}], "shared": ["site1.q_mvar"]}, "list all of"),
        ({"sites": [SERIES], "constraints": {"x": "x_pu[3] <= 1"}}, "where the series capacitors stand"),
        ({"max_changes": 1, "tied": [["T8", "T10"]]}, "a change already"),
        ({"max_changes": 10}, "only 9 controls"),
        ({"max_changes": -1}, "whole number from 0"),
        ({"max_changes": True}, "whole number from 0"),
        ({"max_changes": "few"}, '"fewest"'),
    ],
)
def test_a_faulty_choice_is_refused(keys, words):
    with pytest.raises(orpd.InputError, match=words):
        orpd.load("ieee14", **keys)


def test_an_unchanged_control_is_exempt_from_its_range_and_steps(three_changes):
    assert three_changes.initial[three_changes.names.index("T36")] == 1.068  # This lies between two steps.
    for evaluator in ("fast", "pandapower"):
        batch = three_changes.evaluate([settings(three_changes, T36=0.96)], evaluator)
        assert batch.controls[0].tolist() == settings(three_changes, T36=0.96)
        assert batch.feasible[0]
        assert batch.objective[0] == pytest.approx(5.655472, rel=1e-6)


def test_too_many_changes_are_a_violation(three_changes):
    x = np.array(settings(three_changes, T36=0.96, QC15=1, QC17=1, QC20=1))
    assert [(each.kind, each.value, each.limit) for each in confirm(three_changes, x).violations] == [("changes", 4, 3)]
    assert not three_changes.evaluate([x]).feasible[0]


def test_an_unchanged_set_point_still_has_to_keep_its_buss_limits():
    problem = orpd.load("ieee14", max_changes=1, generators={"vm_pu": [0.95, 1.08]})
    broken = {(each.kind, each.element) for each in confirm(problem, problem.initial).violations if each.enforced}
    assert broken == {("load_voltage", "bus 8")}


def test_a_site_is_unused_at_size_zero_or_on_a_taken_place(banks):
    batch = banks.evaluate([[30, 1.2, 12, 0], [30, 1.2, 30, 0.9], [30.2, 1.21, 12, 0], [30, 1.2, 12, 0.9]])
    assert batch.feasible.all()
    assert batch.objective[:3] == pytest.approx([0.1437000] * 3, rel=1e-6)
    assert batch.objective[3] != pytest.approx(batch.objective[0], rel=1e-3)


def test_a_place_is_whole_in_a_continuous_problem_too():
    problem = orpd.load("feeder33-capacitors", discrete=False)
    assert problem.evaluate([[12.4, 0.41, 23.6, 0.5, 30, 1]]).controls[0].tolist() == [12, 0.41, 24, 0.5, 30, 1]
    assert [each.kind for each in confirm(problem, np.array([12.4, 0.41, 24, 0.5, 30, 1])).violations] == [
        "control_step"
    ]


def test_sizes_that_look_like_kvar_get_a_notice(banks):
    in_kvar = orpd.load("feeder33", sites=[{"kind": "shunt", "q_mvar": [0, 2100]}])
    assert ["divide it" in " ".join(each.system.notices) for each in (in_kvar, banks)] == [True, False]


@pytest.mark.slow
def test_a_listed_setting_is_a_change_though_the_start_rounds_to_it(monkeypatch):
    monkeypatch.setattr("orpd_hybrid.audit.audit._reference", lambda *_: (None, ""))
    audit = orpd.check(orpd.load("ieee30", max_changes=1), {"T36": "0.96", "VG1": "1.1"})
    assert "changes" in {each.kind for each in audit.violations}
    assert audit.verdict == "infeasible"


def test_the_fingerprint_tells_choices_apart():
    variants = [{}, {"max_changes": 1}, {"max_changes": 2}, {"sites": [SHUNT]}, {"sites": [SHUNT | {"buses": [4, 5]}]}]
    assert len({states_fingerprint(orpd.load("ieee14", **keys).states) for keys in variants}) == len(variants)


def test_the_continuous_model_refuses_a_choice(banks):
    with pytest.raises(orpd.InputError, match="cannot choose sites"):
        build_model(banks)


@pytest.mark.slow
@pytest.mark.parametrize("is_net", [False, True])
def test_the_evaluator_agrees_with_pandapower_in_states_and_after_outages(is_net):
    outages = {"line": [0, 9, 12]} if is_net else {"branches": [1, 5, 16], "generators": [11]}
    keys = {"outages": outages | {"islands": "drop"}, "states": [{"load_scale": 1}, {"load_scale": 0.8}]}
    # Devices stand on lines that fail, and on a bus that is cut off.
    sites = [SHUNT, GENERATOR, SERIES | {"branches": [0, 9] if is_net else [1, 5]}]
    sites.append({"kind": "shunt", "buses": [10 if is_net else 13], "q_mvar": [1, 5]})
    problem = orpd.load(pn.case30() if is_net else "ieee30", "lindex", sites=sites, **keys)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (2, len(problem.names)))
    ours, theirs = problem.evaluate(x), problem.evaluate(x, "pandapower")
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.violation == pytest.approx(theirs.violation, rel=1e-5)
    confirm(problem, ours.controls[0])  # This raises an error if any voltage or flow differs.


@pytest.mark.slow
@pytest.mark.parametrize("shunt_model", ["admittance", "injection"])
def test_a_written_case_has_the_devices(shunt_model, tmp_path):
    problem = orpd.load("ieee14", sites=EVERY_KIND, shunt_model=shunt_model)
    result = orpd.check(problem, problem.evaluate([(problem.lower + 3 * problem.upper) / 4]).controls[0])
    with warnings.catch_warnings(action="ignore"):
        result.write_network(tmp_path / "built.m")
    flow = pypower_flow(plain_tables((tmp_path / "built.m").read_text("utf-8")))
    assert flow["branch"][:, [13, 15]].sum() == pytest.approx(result.value, rel=1e-7)


@pytest.mark.slow
def test_a_net_gets_the_devices_by_apply_and_in_its_file(tmp_path):
    net = pn.case33bw()
    pp.to_json(net, tmp_path / "feeder.json")
    sizes = [{"q_mvar": [0, 1]}, {"p_mw": [0, 1], "q_mvar": [0, 0.5]}, {}]
    problem = orpd.load(tmp_path / "feeder.json", sites=[a | b for a, b in zip(EVERY_KIND, sizes, strict=True)])
    given = {"site1.bus": 29, "site1.q_mvar": 0.6, "site3.bus": 13, "site3.p_mw": 0.5, "site3.q_mvar": 0.1}
    result = orpd.check(problem, settings(problem, **given, **{"site5.branch": 4, "site5.compensation": 0.25}))
    applied = copy.deepcopy(net)
    result.apply(applied)
    result.write_network(tmp_path / "built.json")
    for built in (applied, pp.from_json(tmp_path / "built.json")):
        assert built.shunt[["bus", "q_mvar"]].values.tolist() == [[29, -0.6]]
        assert [*built.shunt.name, *built.sgen.name] == ["site1", "site3"]
        assert built.sgen[["bus", "p_mw", "q_mvar"]].values.tolist() == [[13, 0.5, 0.1]]
        assert built.line.x_ohm_per_km[4] == pytest.approx(0.75 * net.line.x_ohm_per_km[4])
        pp.runpp(built, numba=False)
        assert built.res_line.pl_mw.sum() == pytest.approx(result.value, rel=1e-6)


@pytest.mark.slow
def test_applying_another_state_replaces_the_devices():
    net = pn.case33bw()
    sites = [{"kind": "shunt", "q_mvar": [0, 1]}, {"kind": "series", "compensation": [0, 0.5]}]
    problem = orpd.load(net, sites=sites, states=[{"name": "a"}, {"name": "b", "load_scale": 0.5}])
    given = {"site1.bus": 29, "site1.q_mvar@a": 0.9, "site1.q_mvar@b": 0.4, "site2.compensation@a": 0.5}
    result = orpd.check(problem, settings(problem, **given))
    own_ohm_per_km = net.line.x_ohm_per_km[0]
    for state, q_mvar, share in (("a", -0.9, 0.5), ("b", -0.4, 1), ("a", -0.9, 0.5)):
        result.apply(net, state)
        assert net.shunt.q_mvar.tolist() == [q_mvar]
        assert net.line.x_ohm_per_km[0] == pytest.approx(share * own_ohm_per_km)
