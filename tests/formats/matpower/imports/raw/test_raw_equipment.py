"""Tests of the RAW reader's later revisions, DC links, correction tables and constant-current loads."""

import re

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import Role
from orpd_hybrid.formats.matpower.imports.raw.convert import convert
from tests.formats.matpower.imports.raw.samples import FIELD, edited, loss_mw, mismatch_mva, read
from tests.support import matpower_file

EVERYTHING = FIELD / "everything.raw"
# PSS/E wrote this file after solving its own sample case.
PSSE_SAMPLE = matpower_file("case9").parent.parent / "lib" / "t" / "t_psse_case3.raw"


@pytest.mark.parametrize(
    ("name", "expected_mw"), [("revision35", 0.820545), ("constant_current", 1.457587), ("correction_table", 0.825866)]
)
def test_the_loss_is_that_of_other_programs(name, expected_mw):
    assert loss_mw(FIELD / f"{name}.raw") == pytest.approx(expected_mw, abs=1e-6)


def test_the_equipment_balances_psses_own_solution():
    draft = convert(PSSE_SAMPLE.read_text(), "")
    draft.findings.clear()  # The FACTS devices and the multi-terminal link are at other buses than those tested.
    lacking = mismatch_mva(draft.raw_case())
    assert abs(lacking[152]) < 1  # 868 MW of constant-current load, and a corrected transformer that carries 1,430 MW
    assert abs(lacking[202]) < 0.1  # a phase shifter with a correction table
    assert abs(lacking[3018]) < 0.1  # a fixed ratio with a correction table
    assert abs(lacking[3022]) < 2  # an inverter that supplies 1,435 MW and draws 615 Mvar
    assert abs(lacking[301].real) < 1  # two rectifiers
    assert abs(lacking[3005]) < 0.1  # a VSC at a fixed power factor
    # The file stores no Q for the VSCs that hold a voltage.
    assert [lacking[bus].real for bus in (3008, 203, 205)] == pytest.approx([0, 0, 0], abs=0.2)


def test_what_revision_35_holds():
    case = read(EVERYTHING)
    assert case.branch[:, [mp.F_BUS, mp.T_BUS, mp.BR_STATUS]].tolist()[3:6] == [[3, 5, 1], [1, 5, 0], [3, 4, 1]]
    assert case.branch[[0, 3, 5, 6], mp.RATE_B].tolist() == [150, 220, 110, 70]
    assert case.gen[:, [mp.GEN_STATUS, mp.PMAX]].tolist() == [[1, 400], [1, 60], [1, 30], [0, 30]]
    assert list(case.imported.shunt_steps[4]) == [0, 5, 10, 13]
    assert case.equipment.attachments.total_mva(Role.INJECTION, 8)[3] == -5 + 1j
    assert case.equipment.three_winding_rows == ((6, 7, 8),)
    np.testing.assert_array_equal(case.equipment.emergency_vm_pu[2:4], [[0.92, 1.08], [np.nan, np.nan]])
    assert case.imported.circuits[:4] == ("A", "1", "1", "@1")
    elements = [ElementId("bus", 3), *(ElementId("branch", row) for row in (1, 4, 6, 9))]
    assert [case.imported.names[each] for each in elements] == [
        "ST JOHN'S",
        "COAST LINE",
        "COUPLER",
        "TOWN TX",
        "THREE",
    ]


@pytest.mark.parametrize(
    "omitted",
    [
        (),
        ("0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA\n", ""),
        ("SYSTEM SWITCHING DEVICE DATA\n0 / END OF SYSTEM SWITCHING DEVICE DATA, BEGIN ", ""),
    ],
    ids=["whole", "no system-wide data", "no switching devices"],
)
def test_revision_34_has_its_node_numbers_last(omitted, tmp_path):
    edits = (
        *(" 35, ", " 34, "),
        *("1.03,0,0,200.0,0,1,0,0,1,1,100,400,0,0,", "1.03,0,200.0,0,1,0,0,1,1,100,400,0,"),
        *("1.02,0,0,200.0,0,1,0,0,1,1,100,400,0,0,", "1.02,0,200.0,0,1,0,0,1,1,100,400,0,"),
        *("1,0,0,1.1,0.9,1.1,0.9,21,0,0,0,0", "1,0,1.1,0.9,1.1,0.9,21,0,0,0,0,0"),
    )
    ours = read(edited(tmp_path, "revision35", *edits, *omitted))
    known = read(FIELD / "revision35.raw")
    assert all(np.array_equal(getattr(ours, name), getattr(known, name)) for name in mp.TABLES)
    assert list(ours.imported.tap_steps[4]) == list(known.imported.tap_steps[4])


@pytest.mark.parametrize(
    ("order", "rectifier_mw", "inverter_mw"),
    [("2,5.0,100.0,200.0,0,0", 20.05, 20), ("1,5.0,-20,200.0,0,0", 20.05, 20), ("1,5.0,20,200.0,0,5", 20, 19.95)],
    ids=["amperes", "power at the inverter", "voltage at the rectifier"],
)
def test_the_power_of_a_two_terminal_link(order, rectifier_mw, inverter_mw, tmp_path):
    case = read(edited(tmp_path, "two_terminal_dc", "1,5.0,20.0,200.0,0,0", order))
    assert case.standard().bus[[0, 2], mp.PD] == pytest.approx([rectifier_mw, -inverter_mw])


def test_a_converter_with_no_solved_state_works_within_its_angles(tmp_path):
    edits = ("3,1,25.0,15.0,0,6.0,132.0,1.2,", "3,1,18.0,15.0,0,0,132.0,2.0,")
    p_mw, q_mvar = read(edited(tmp_path, "two_terminal_dc", *edits)).standard().bus[2, [mp.PD, mp.QD]]
    assert q_mvar == pytest.approx(-p_mw * np.tan(np.radians(18)))


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [True, False])
def test_a_solved_grid_with_everything_balances_at_every_bus(discrete, tmp_path):
    result = orpd.solve(orpd.load(EVERYTHING, discrete=discrete), method="ipopt")
    assert result.feasible
    assert result.value == pytest.approx(result.reference, rel=0.02 if discrete else 1e-6)
    result.write_network(tmp_path / "best.raw")
    lacking = mismatch_mva(read(tmp_path / "best.raw"))
    lacking[7] = lacking[7].real  # The file stores no Q for the VSC at this bus.
    assert np.abs(list(lacking.values())).max() < 1e-3


@pytest.mark.slow
def test_a_moved_tap_has_the_impedance_of_its_new_ratio(tmp_path):
    problem = orpd.load(FIELD / "correction_table.raw", discrete=False)
    table = "1, 0.9, 1.1, 1.0, 1.0, 1.1, 0.9\n"
    by_hand = edited(tmp_path, "correction_table", table, "", "0.003,0.09,", "0.00285,0.0855,", "0.97,0,", "1.05,0,")
    assert problem.evaluate(np.array([[1.03, 1.02, 1.05]])).objective[0] == pytest.approx(loss_mw(by_hand), abs=1e-8)


@pytest.mark.slow
def test_ipopt_finds_an_optimum_on_a_corner_of_a_correction_table(tmp_path):
    path = edited(tmp_path, "correction_table", "1.1, 1.0, 1.0, 1.1, 0.9", "1.3, 1.01, 1.0, 1.1, 1.3")
    result = orpd.solve(orpd.load(path, discrete=False), method="ipopt")
    assert result.reference == pytest.approx(result.value)
    assert result.controls["T4"] == pytest.approx(1.01, abs=1e-3)


@pytest.mark.slow
def test_load_scale_multiplies_a_constant_current_load(study, tmp_path):
    scaled = study(f'network = "{FIELD / "constant_current.raw"}"\n[[states]]\nname = "high"\nload_scale = 1.5')
    by_hand = edited(tmp_path, "constant_current", "15,5,", "22.5,7.5,", "65,22,20,6", "97.5,33,30,9")
    assert loss_mw(scaled) == pytest.approx(loss_mw(by_hand), abs=1e-8)


def test_a_controlled_injection_at_a_constant_current_load_is_refused(study):
    with pytest.raises(orpd.InputError, match="QC4: a controlled injection cannot share its bus"):
        orpd.load(study(f'network = "{EVERYTHING}"\nshunt_model = "injection"'))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.9,1.1,0.0,", "0.8,1.1,0.0,", "line 56: a correction table needs points with rising T"),
        ("'LINK',2,5.0,50.0", "'LINK',1,5.0,-9e3,200,0,5 /", "line 48: this DC link cannot carry"),
        ("7,2,1,8.0", "7,1,1,8.0", "line 52: one converter of a VSC link must have TYPE 1"),
        ("80.0,1.0,50", "80.0,1.2,50", "line 53: the power factor ACSET is 1.2"),
        ("1,1,25.0,5.0", "1,0,25.0,5.0", "line 49: a converter's NB, EBAS, TR and TAP must be positive"),
    ],
    ids=["table", "power", "types", "power factor", "bridges"],
)
def test_refusals(old, new, cause, tmp_path):
    with pytest.raises(orpd.InputError, match=re.escape(cause)):
        read(edited(tmp_path, "everything", old, new))
