"""Tests of the oddities of real case files, each in a tiny case on which four independent calculations must agree."""

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.notices import assumptions
from orpd_hybrid.methods.ipopt import IpoptModel
from orpd_hybrid.study.schema import Study
from orpd_hybrid.verify.verdict import judge
from tests.formats.matpower.tiny_case import as_text, plain_tables, pypower_loss_mw, tables
from tests.support import matpower_file, random_controls


def put(name, row, column, value):
    def change(case):
        case[name][row, column] = value

    return change


def add(name, like, **cells):
    def change(case):
        row = case[name][like].copy()
        row[[getattr(mp, column) for column in cells]] = list(cells.values())
        case[name] = np.vstack([case[name], row])

    return change


def renumber(case):
    numbers = np.array([0, 900, 7, 31, 10_000, 2])
    for name, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[name][:, columns] = numbers[case[name][:, columns].astype(int)]


def shorten(case):
    case["gen"], case["branch"] = case["gen"][:, :8], case["branch"][:, :11]


def island(kind):
    return [add("bus", 1, BUS_I=6, BUS_TYPE=kind), add("bus", 3, BUS_I=7), add("branch", 0, F_BUS=6, T_BUS=7)]


# Each entry has the changes to make to the case, and words of the notice that they must cause (or None).
TRAPS = {
    "gaps in bus numbers": ([renumber], None),
    "short rows": ([shorten], None),
    "baseKV 0": ([put("bus", slice(None), mp.BASE_KV, 0)], None),
    "isolated bus": ([add("bus", 3, BUS_I=6, BUS_TYPE=4), add("branch", 3, T_BUS=6), add("gen", 1, GEN_BUS=6)], None),
    "two islands": ([*island(3), add("gen", 1, GEN_BUS=6)], None),
    "island with no slack": ([*island(2), add("gen", 1, GEN_BUS=6)], "Bus 6 acts as the slack"),
    "dead island": (island(1), "Bus 6, 7 has no path"),
    "two slacks": ([put("bus", 1, mp.BUS_TYPE, 3), put("bus", 1, mp.VA, -2)], "several slacks"),
    "slack out of service": ([put("gen", 0, mp.GEN_STATUS, 0)], "Bus 2 acts as the slack"),
    "slack at an angle": ([put("bus", slice(None), mp.VA, 179)], None),
    "out of service": ([put("branch", 5, mp.BR_STATUS, 0), add("gen", 1, VG=1.08, GEN_STATUS=-1)], None),
    "generators on one bus": ([add("gen", 1, PG=15), add("gen", 0, PG=10)], None),
    "generators that disagree": ([add("gen", 1, VG=1.03)], "bus 2 disagree on Vg"),
    "PV bus with no generator": ([put("gen", 1, mp.GEN_STATUS, 0)], "Bus 2 has type 2 or 3 but no generator"),
    "generator on a PQ bus": ([add("gen", 1, GEN_BUS=4, PG=10, QG=7)], "bus 4 keep their Pg and Qg"),
    "phase shifters": ([put("branch", 3, mp.SHIFT, -4), put("branch", 1, mp.SHIFT, 3)], None),
    "tap on the low side": ([put("branch", 3, [0, 1], [4, 3])], None),
    "transformer with charging": ([put("branch", [3, 5], mp.BR_B, [0.08, -0.02])], None),
    "ratio 1": ([put("branch", 1, mp.TAP, 1)], None),
    "negative impedances": ([put("branch", 3, [2, 3], [-0.002, -0.03]), put("branch", 2, 3, -0.02)], None),
    "no reactance": ([put("branch", [2, 3], mp.BR_X, 0)], None),
    "parallel and reversed": ([add("branch", 3), add("branch", 0, F_BUS=2, T_BUS=1)], None),
    "reactor": ([put("bus", [1, 4], mp.BS, -8)], None),
    "infinite limits": ([put("gen", 1, [3, 4], [np.inf, -np.inf]), put("branch", 0, mp.RATE_A, np.inf)], None),
    "no start": ([put("bus", 0, mp.VM, 0.5)], None),
    "pinned voltage": ([put("bus", 0, [mp.VMIN, mp.VMAX], 1.02)], "Vmin equals Vmax at generator bus 1"),
    "angle limits": ([put("branch", 0, [11, 12], [-30, 30])], "Angle difference limits"),
}


def with_settings(case, names, x):
    """Write control values into the case tables, as MATPOWER's manual defines them.

    This also marks dead buses and missing slacks, which PYPOWER needs.
    """
    for name, value in zip(names, x, strict=True):
        if name.startswith("VG"):
            case["gen"][case["gen"][:, 0] == int(name[2:]), mp.VG] = value
        elif name.startswith("QC"):
            case["bus"][case["bus"][:, 0] == int(name[2:]), mp.BS] = value
        else:
            case["branch"][int(name[1:]) - 1, mp.TAP] = value
    if len(case["bus"]) == 7:
        case["bus"][5:, mp.BUS_TYPE] = (3, 1) if "VG6" in names else 4
    return case


@pytest.mark.slow
@pytest.mark.parametrize("trap", TRAPS)
def test_evaluator_model_pandapower_pypower_and_the_written_file_agree(trap, tmp_path):
    case, (changes, notice) = tables(), TRAPS[trap]
    for change in changes:
        change(case)
    (tmp_path / "trap.m").write_text(as_text(case), "utf-8")
    (tmp_path / "trap.toml").write_text("network = 'trap.m'\ngenerators.q_limits = false\nloads.vm_pu = [0.5, 1.5]")
    problem = orpd.load(tmp_path / "trap.toml", discrete=False)
    replay = problem.system.replay
    notices = " ".join(assumptions(replay.case, replay.topology, Study(), replay.moving_q))
    assert notices in " ".join(problem.system.notices)
    assert notice in notices if notice else not notices

    x = random_controls(problem, 1, reach=0.1)[0]
    loss_mw = pytest.approx(pypower_loss_mw(with_settings(case, problem.names, x)), abs=1e-5)
    assert problem.evaluate([x]).objective[0] == loss_mw
    assert judge(problem.system, x).metrics["loss_mw"] == loss_mw
    assert IpoptModel(problem).solve(x, np.arange(len(x)), flat=True).objective == loss_mw
    problem.system.replay.write(tmp_path / "out.m", x)
    assert pypower_loss_mw(plain_tables((tmp_path / "out.m").read_text("utf-8"))) == loss_mw


@pytest.mark.slow
def test_a_table_outside_the_format_gets_a_notice(tmp_path):
    (tmp_path / "a.m").write_text(as_text() + "mpc.branch_g = [0.1; 0];", "utf-8")
    assert "mpc.branch_g" in " ".join(orpd.load(tmp_path / "a.m").system.notices)


def study_of(folder, text):
    (folder / "a.m").write_text(as_text(), "utf-8")
    (folder / "a.toml").write_text(f"network = 'a.m'\n{text}")
    return orpd.load(folder / "a.toml")


@pytest.mark.slow
def test_a_voltage_that_is_no_control_is_still_judged(tmp_path):
    problem = study_of(
        tmp_path, "fixed = ['T*']\ngenerators.buses = [1]\nbuses.vm_pu = { 1 = [1, 1.04], 2 = [0.9, 1] }"
    )
    assert (problem.names, problem.upper.tolist()) == (["VG1", "QC3"], [1.04, 5])
    assert [(each.element, each.value) for each in problem.as_it_stands.violations] == [("bus 2", pytest.approx(1.01))]


def test_buses_that_cannot_be_chosen_are_all_named(tmp_path):
    with pytest.raises(orpd.InputError, match=r"(?s)bus 9 is not in.*bus 1 is listed twice.*voltage of bus 3"):
        study_of(tmp_path, "generators.buses = [1, 1, 3]\nbuses.vm_pu = { 9 = [1, 1.04] }")


@pytest.mark.slow
def test_a_branch_of_almost_no_impedance():
    # MATPOWER also converges on this case only with a looser tolerance, of 1e-6.
    assert orpd.load(matpower_file("case16am")).as_it_stands.metrics["loss_mw"] == pytest.approx(0.5114, abs=1e-5)
