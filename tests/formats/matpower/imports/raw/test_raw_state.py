"""Tests of which state a RAW file's base case is: the stored solution, or the schedule."""

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.corrections import SCHEDULE
from orpd_hybrid.formats.matpower.imports.raw.stored_state import CORRECTION
from tests.formats.matpower.imports.raw.samples import FIELD, edited, mismatch_mva, read


@pytest.mark.slow
def test_a_machine_at_its_q_limit_starts_where_the_file_has_it():
    problem = orpd.load(FIELD / "solved_at_q_limit.raw")
    audit = orpd.check(problem)
    assert audit.value == pytest.approx(1.699273, abs=1e-6)  # PYPOWER's loss with its Q limits enforced
    assert not audit.violations
    assert problem.system.corrections == (CORRECTION,)


@pytest.mark.parametrize(
    "edits",
    [
        ("1.00040,-0.9684", "1.0,0.0", "0.97434,-3.0820", "1.0,0.0"),
        ("1,1,1,90,40", "1,1,1,120,60"),
        ("40.000,15.000", "90.000,15.000"),
    ],
    ids=["flat", "load changed since", "output changed since"],
)
def test_a_file_that_stores_no_solution_keeps_its_schedule(edits, tmp_path):
    case = read(edited(tmp_path, "solved_at_q_limit", *edits))
    assert case.gen[:, mp.VG].tolist() == [1.02, 1.05]
    assert not case.corrections
    assert "is no solution" in case.imported.notices[-1]


def test_a_solved_file_on_its_schedule_is_the_problem_that_it_was(tmp_path):
    case = read(edited(tmp_path, "solved_at_q_limit", "15,-10,1.05", "50,-10,1.0006"))
    assert case.gen[:, mp.VG].tolist() == [1.02, 1.0006]
    assert not case.corrections


def test_a_stored_violation_is_not_hidden(tmp_path):
    audit = orpd.check(orpd.load(edited(tmp_path, "solved_at_q_limit", "15.000,15,", "15.000,14.9,")))
    assert [(each.kind, round(each.value, 1)) for each in audit.violations] == [("generator_q", 15)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_converter_at_its_q_limit_starts_where_the_file_has_it(tmp_path):
    path = tmp_path / "solved.raw"
    orpd.check(orpd.load(FIELD / "everything.raw")).write_network(path)
    q_mvar = mismatch_mva(read(path))[7].imag
    content = path.read_text()
    converter = "7,2,1,8.0,1.0,50,0.1,0,50,0,1,30,"
    assert converter in content
    path.write_text(content.replace(converter, f"7,2,1,8.0,1.04,50,0.1,0,50,0,1,{q_mvar},"))
    problem = orpd.load(path)
    assert abs(problem.system.grid.voltage[6]) == pytest.approx(1.0, abs=1e-6)
    assert CORRECTION in problem.system.corrections


PV_PQ = {"generators": {"pv_pq": True}}
WITH_OUTAGE = {"outages": {"branches": [3]}}
STATES = [{"name": "day"}, {"name": "night", "load_scale": 0.3}]


@pytest.mark.slow
@pytest.mark.parametrize("keys", [PV_PQ, PV_PQ | WITH_OUTAGE, {**PV_PQ, "fixed": ["VG2"]}])
@pytest.mark.parametrize("vs", ["1.05", "1.12"], ids=["in range", "above the range"])
def test_a_limited_machine_keeps_its_schedule_where_generators_switch(keys, vs, tmp_path):
    problem = orpd.load(edited(tmp_path, "solved_at_q_limit", "-10,1.05", f"-10,{vs}"), states=STATES, **keys)
    report = orpd.check(problem).to_dict()
    assert report["feasible"]
    intact = [each["value"] for each in report["states"] if not each["outages"]]
    assert intact == pytest.approx([1.699273, 0.151413], abs=1e-6)
    assert [each["generators"][1]["q_mvar"] for each in report["states"]] == pytest.approx([15] * len(report["states"]))
    assert SCHEDULE in problem.system.corrections


@pytest.mark.parametrize(
    ("edits", "keys", "words"),
    [
        ((), {}, "With pv_pq = true under [generators], it keeps VS"),
        ((), WITH_OUTAGE, "With pv_pq = true under [generators], it keeps VS"),
        ((), {**WITH_OUTAGE, "generators": {"pv_pq": False}}, "does not switch from PV to PQ here"),
        (("30,20,0,0", "30,19,0,1"), PV_PQ, "does not switch from PV to PQ here"),
        (("-10,1.05", "-10,0.95"), PV_PQ, "no Q limit keeps it from VS"),
        (("-10,1.05,0", "-10,1.05,3"), PV_PQ, "Its VS is not used"),
    ],
    ids=["default", "outages", "switching off", "constant-current load", "at the other limit", "regulates another bus"],
)
def test_a_notice_says_where_the_solved_voltage_replaces_the_schedule(edits, keys, words, tmp_path):
    system = orpd.load(edited(tmp_path, "solved_at_q_limit", *edits), **keys).system
    assert system.controls.initial[1] == pytest.approx(1.0004, abs=1e-4)
    assert words in " ".join(system.notices)


@pytest.mark.slow
def test_a_schedule_that_would_trap_a_neighbour_at_a_limit_is_not_used(tmp_path):
    """At VS, bus 2 would push a small machine at bus 3 to its Qmin, from which that machine never switches back."""
    neighbour = "3,'1 ',0,0,5,-5,0.97434,0,200.0,0,1,0,0,1,1,100,400,0,1,1.0\n0 / END OF GENERATOR"
    path = edited(tmp_path, "solved_at_q_limit", "132.0,1,", "132.0,2,", "0 / END OF GENERATOR", neighbour)
    problem = orpd.load(path, **PV_PQ)
    assert orpd.check(problem).value == pytest.approx(1.699273, abs=1e-4)
    assert "would not reach that state" in " ".join(problem.system.notices)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("edits", "q_mvar", "keeps_vs"),
    [((), {}, True), ((), {2: [-10, 5]}, False), (("-10,1.05,0", "-10,1.05,3"), {}, False)],
    ids=["own limit", "the study's limit", "regulates another bus"],
)
def test_a_result_with_a_machine_off_its_set_point_is_written(edits, q_mvar, keeps_vs, tmp_path):
    source = edited(tmp_path, "solved_at_q_limit", *edits)
    problem = orpd.load(source, generators={"pv_pq": True, "q_mvar": q_mvar})
    audit = orpd.check(problem, {"VG1": 1.03, "VG2": 1.08})
    audit.write_network(tmp_path / "out.raw")
    written = orpd.load(tmp_path / "out.raw", **PV_PQ)
    assert orpd.check(written).value == pytest.approx(audit.value, abs=1e-6)
    assert (written.system.controls.initial[1] == 1.08) == keeps_vs
