import re
from functools import cache

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.explain import tables
from orpd_hybrid.report.terminal.result import describe
from orpd_hybrid.util.tables import trimmed
from tests.explain.feeder import TAPS, feeder
from tests.formats.matpower.tiny_case import as_text
from tests.support import load


@cache
def solved(name):
    return orpd.solve(load(name), "ipopt")


@pytest.mark.parametrize(
    ("numbers", "cells"),
    [
        ([0.985, 1.04], ["0.985", "1.040"]),
        ([1.0999999999969, 0.95], ["1.10", "0.95"]),
        ([-3.0, -1e-12], ["-3", "0"]),
        ([1.2345678, float("inf")], ["1.23457", "inf"]),
    ],
)
def test_numbers_have_the_decimals_that_they_need(numbers, cells):
    assert trimmed(numbers) == cells


@pytest.mark.slow
def test_a_column_has_one_number_of_decimals():
    result, audit = solved("ieee30"), orpd.check(load("ieee57"), "kien2021", column="loss_discrete")
    change = result._change
    shown = [*tables.moved_tables(change), tables.binding_table(change), tables.broken_table(audit._change)]
    for table in [*shown, tables.stages_table(change, result.to_dict())]:
        assert len(table.rows) > 1
        for column, side in zip(zip(*table.rows, strict=True), table.align, strict=True):
            assert side == "l" or len({len(cell.split()[0].partition(".")[2]) for cell in column}) == 1, column
    assert re.search(r"\nT12 \(6-10\) +1\.069 +0\.90 +0\.9 +1\.1 +ratio\n", describe(result).in_full)


@pytest.mark.slow
def test_a_large_grid_lists_its_largest_moves_and_counts_the_rest():
    result = solved("ieee300")
    voltages = result.controls_frame.query("unit == 'p.u.' and moved")
    table = next(tables.moved_tables(result._change))
    assert [row[0] for row in table.rows] == list((voltages.after - voltages.before).abs().nlargest(8).index)
    assert f"{len(voltages) - 8} more" in table.note


@pytest.mark.slow
def test_elements_have_the_nets_own_names_and_a_tied_group_all_of_its():
    net = feeder()
    net.trafo["tap_min"] = -2
    text = describe(orpd.solve(orpd.load(net, discrete=False, tied=[TAPS]))).in_full
    for row in (
        r"Moved: 2 of 2 taps",
        r"trafo.0.tap_pos \(10-4\) +T-A +0 +-2 ",
        r"trafo.1.tap_pos \(10-4\) +Nord 110 to Nord 20 +0 +-2 ",
        r"sgen.0.q_mvar +Solar ",
        r"lowest tap +trafo.0.tap_pos \(10-4\), trafo.1.tap_pos \(10-4\) ",
    ):
        assert re.search(f"^{row}", text, re.M), row


@pytest.mark.slow
def test_a_device_past_a_limit_that_is_not_enforced_has_its_name():
    net = feeder()
    net.sgen["sn_mva"] = 0.5
    assert orpd.check(orpd.load(net)).violations_frame.query("not enforced").name.tolist() == ["Solar"]


@pytest.mark.slow
def test_the_bus_names_of_a_matpower_case(tmp_path):
    path = tmp_path / "named.m"
    path.write_text(as_text().replace("'B''s }';", "'B''s }'; % 'no name'\n'C'; \"D\"; 'E';"), "utf-8")
    assert orpd.check(orpd.load(path)).buses_frame.name.tolist() == ["A %1", "B's }", "C", "D", "E"]
    path.write_text(as_text(), "utf-8")  # This file has two names for five buses, so the names are ignored.
    assert set(orpd.check(orpd.load(path)).buses_frame.name) == {""}


@pytest.mark.slow
def test_a_name_cannot_pose_as_a_verdict_or_command_the_terminal():
    text = describe(orpd.solve(orpd.load(feeder(sgen="\x1b[2J\nFeasible: 0 MW." + "x" * 500)), "ipopt")).in_full
    (row,) = (line for line in text.splitlines() if line.startswith("sgen.0"))
    assert (r"\x1b[2J Feasible: 0 MW" in row, "\x1b" in text, len(row) < 120) == (True, False, True)
