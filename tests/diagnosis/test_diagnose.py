import json

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.diagnosis.diagnose import diagnose
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.methods.plan import reference
from orpd_hybrid.report.terminal.diagnosis import describe_diagnosis
from orpd_hybrid.report.terminal.screen import Screen
from tests.formats.matpower.tiny_case import as_text, tables
from tests.support import assert_pypower_confirms, load

TINY = "network = 'tiny.m'\n"
TIGHT = {
    "load_voltage": "extends = 'ieee30'\n[loads]\nvm_pu = [1.0, 1.01]",
    "generator_q": TINY + "[generators]\nq_mvar = { 1 = [-inf, -20], 2 = [-30, -20] }\nvm_pu = [1, 1.02]",
    "branch_loading": TINY + "[branches]\nrating_mva = { 1 = 20 }",
}


@pytest.fixture(autouse=True)
def tiny_file(tmp_path):
    (tmp_path / "tiny.m").write_text(as_text(), "utf-8")


def solved_as_advised(diagnosis, path, study):
    """The study that the terminal text ends with, pasted into a file."""
    problem = orpd.load(
        study(Screen(describe_diagnosis(diagnosis, str(path))).in_full.split("in this folder:")[1], "relaxed.toml")
    )
    assert problem.evaluate([list(diagnosis.controls.values())]).feasible.all()
    return orpd.solve(problem, evaluations=200)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TIGHT)
def test_limits_that_cannot_be_met_are_named_and_the_lines_relax_them(kind, study):
    path = study(TIGHT[kind])
    diagnosis = diagnose(orpd.solve(orpd.load(path), evaluations=200))
    assert (diagnosis.cause, diagnosis.violations[0].kind) == ("limits", kind)
    assert "local evidence, not proof" in diagnosis.summary
    assert json.loads(json.dumps(diagnosis.to_dict(), allow_nan=False))["study_lines"] == diagnosis.study_lines
    relaxed = solved_as_advised(diagnosis, path, study)
    assert_pypower_confirms(relaxed.problem, relaxed)


@pytest.mark.slow
def test_the_same_for_a_pandapower_net(study, tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    high, low, end = (
        pp.create_bus(net, kv, index=i, min_vm_pu=0.99, max_vm_pu=1.0) for i, kv in ((7, 110), (3, 20), (9, 20))
    )
    pp.create_ext_grid(net, high, max_q_mvar=1, min_q_mvar=-1)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", index=4, max_loading_percent=20)
    pp.create_line(net, low, end, 6, "NA2XS2Y 1x240 RM/25 12/20 kV", index=12, max_loading_percent=50)
    pp.create_load(net, end, 10, 3)
    pp.to_json(net, str(path := tmp_path / "my net.json"))
    diagnosis = diagnose(orpd.solve(orpd.load(path), evaluations=200))
    for line in ("[branches.max_loading_percent.line]\n12 =", ".trafo]\n4 =", "[generators.q_mvar]\n7 =", "[buses"):
        assert line in diagnosis.study_lines
    assert solved_as_advised(diagnosis, path, study).feasible


@pytest.mark.slow
@pytest.mark.parametrize(("element", "kind"), [("bus 29", "load_voltage"), ("VG2", "control_range")])
def test_relief_is_the_slope_of_the_least_excess(element, kind, study):
    def problem(widening):
        base = "extends = 'ieee30'\nloads.vm_pu = [1.0, 1.01]\n"
        if kind == "load_voltage":
            return orpd.load(study(f"{base}buses.vm_pu.29 = [1.0, {1.01 + widening}]"), discrete=False)
        text = f"{TINY}taps = []\ngenerators.vm_pu = [0.95, 1]\nloads.vm_pu = [1.05, 1.1]\n"
        return orpd.load(study(f"{text}buses.vm_pu.2 = [0.95, {1 + widening}]"), discrete=False)

    tight = problem(0)
    obstacle = next(each for each in diagnose(orpd.solve(tight)).obstacles if each.element == element)
    slope = (reference(tight).optimum.objective - reference(problem(1e-4)).optimum.objective) / 1e-4
    assert (obstacle.kind, obstacle.relief) == (kind, pytest.approx(slope, rel=0.02))


@pytest.mark.slow
def test_steps_that_miss_a_feasible_range(study):
    path = study(
        f"{TINY}taps = []\nfixed = ['VG*']\nbuses.vm_pu.4 = [1.02, 1.03]\n[[shunts]]\nbuses = [4]\nvalues = [0, 60]"
    )
    assert orpd.solve(orpd.load(path, discrete=False)).feasible
    diagnosis = diagnose(orpd.solve(orpd.load(path), evaluations=100))
    assert diagnosis.cause == "steps"
    assert solved_as_advised(diagnosis, path, study).feasible


@pytest.mark.slow
def test_a_search_that_missed_is_not_blamed_on_the_study():
    result = orpd.solve(load("ieee30"), "icoa", evaluations=1)
    diagnosis = diagnose(result)
    assert (result.feasible, diagnosis.cause, diagnosis.study_lines) == (False, "search", "")


def test_a_held_voltage_outside_its_limits(study):
    path = study(f"{TINY}fixed = ['VG2']\nbuses.vm_pu.2 = [0.95, 1.0]")
    diagnosis = diagnose(orpd.solve(orpd.load(path), evaluations=100))
    assert (diagnosis.cause, [each.element for each in diagnosis.violations]) == ("limits", ["bus 2"])
    assert solved_as_advised(diagnosis, path, study).feasible


@pytest.mark.slow
def test_a_load_that_no_setting_can_carry(tmp_path):
    case = tables()
    case["bus"][:, mp.PD] *= 1000
    (tmp_path / "kw.m").write_text(as_text(case), "utf-8")
    diagnosis = diagnose(orpd.solve(orpd.load(tmp_path / "kw.m")))
    assert (diagnosis.cause, diagnosis.study_lines, diagnosis.controls) == ("power_flow", "", None)
    assert "send out 135460 MW" in Screen(describe_diagnosis(diagnosis)).in_full


@pytest.mark.slow
def test_a_start_that_diverges_is_optimised_all_the_same(study):
    problem = orpd.load(study(f"{TINY}[start]\nVG1 = 0.2\nVG2 = 0.2"))
    result = orpd.solve(problem, "ipopt")
    assert (problem.as_it_stands.converged, result.feasible) == (False, True)
    assert Screen(describe_diagnosis(diagnose(result))).in_full == ""


@pytest.mark.slow
def test_no_time_is_no_evidence(study):
    result = orpd.solve(orpd.load(study(TIGHT["load_voltage"])), time_limit=1e-9)
    diagnosis = diagnose(result, time_limit=0)
    assert (diagnosis.cause, diagnosis.obstacles) == ("time_limit", ())
    assert np.isfinite(list(diagnosis.controls.values())).all()


@pytest.mark.slow
def test_no_time_is_no_evidence_against_the_steps():
    result = orpd.solve(load("ieee118"), "icoa", evaluations=20)  # whose reference is kept, and is feasible
    diagnosis = diagnose(result, time_limit=0)
    assert (diagnosis.cause, diagnosis.study_lines) == ("time_limit", "")
    assert diagnose(result).cause == "search"
