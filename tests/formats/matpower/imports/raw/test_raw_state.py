"""Tests of which state a RAW file's base case is: the stored solution, or the schedule."""

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.formats.matpower import case as mp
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
