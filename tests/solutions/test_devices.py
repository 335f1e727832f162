"""Tests of reading solutions that place devices, and solutions that change only a few controls."""

import json
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.audit.rounding import rounding_box
from orpd_hybrid.solutions.states import read_dispatch

GENERATORS = {"kind": "generator", "count": 3, "p_mw": [0, 3]}
SITES = {
    "dg": [GENERATORS],
    "pq": [GENERATORS | {"q_mvar": [-3, 3]}],
    "pf": [GENERATORS | {"power_factor": 0.8}],
    "banks": [{"kind": "shunt", "count": 3, "q_mvar": [0, 2.1], "step": 0.15}],
    "both": [GENERATORS, {"kind": "shunt", "count": 2, "q_mvar": [0, 2]}],
}
THREE = [(13, 0.8017, 0), (24, 1.0913, 0), (30, 1.0536, 0)]
BANKS = [(12, 0, 0.45), (24, 0, 0.45), (30, 0, 1.05)]


@cache
def feeder(sites):
    return orpd.load("feeder33", sites=SITES[sites])


@cache
def few_changes():
    return orpd.load("ieee30", max_changes=2)


@pytest.fixture
def read(tmp_path):
    def read(problem, given, column=None):
        problem = feeder(problem) if isinstance(problem, str) else problem
        if isinstance(given, str):
            (path := tmp_path / "table.txt").write_text(given, "utf-8")
            given = path
        solution = read_dispatch(problem, given, column)
        found = problem.system.controls.sites.devices(solution.values[problem.states.columns[0]])
        return [(each.number, round(each.p_mw, 6), round(each.q_mvar, 6)) for each in found], solution

    return read


@pytest.mark.parametrize(
    "text",
    [
        "Bus,Size (kW)\n13,801.7\n24,1091.3\n30,1053.6\nLoss (kW),72.79",
        "Optimal placement\n\nDG;Location;P (kW);Power loss (kW)\n1;13;801,7;72,79\n2;24;1091,3;\n3;30;1053,6;",
        "No.\tNode\tMW\nDG1\t13\t0.8017\nDG2\t24\t1.0913\nDG3\t30\t1.0536\nTotal\t\t2.9466\nPloss\t72.79 kW",
        "Bus no. DG size (kW)\n13 801.7\n24 1091.3\n30 1053.6\nTotal real power loss (kW) 72.79",
        "Sr. No. Bus No. DG size (kW)\n1 13 801.7\n2 24 1091.3\n3 30 1053.6\nTotal 2946.6\nLoss (kW) 72.79",
        "Method Bus Size (kW) Power loss (kW)\nPSO [12] 13 801.7 72.79\n24 1091.3\n30 1053.6",
        "Method\tBus\tSize\tLoss\n\t\t(kW)\t(kW)\nPSO\t13\t801.7\t72.79\n24\t1091.3\n30\t1053.6",
        "Location 13, 24, 30\nSize (kW) 801.7, 1091.3, 1053.6\nLoss (kW) 72.79",
        "Location: 13, 24 and 30\nSize: 801.7, 1,091.3 and 1,053.6 kW\nLoss: 72.79 kW",
        "Location,13/24/30\nSize (MW),0.8017/1.0913/1.0536\nLosses (MW),0.07279",
        "Bus,13,24,30\nSize (kW),801.7,1091.3,1053.6\nLoss (kW),72.79\nVmin (p.u.),0.9687",
        "Location 13 24 30\nSize 801.7 1091.3 1053.6\nLoss 72.79",
        "Location,13\n,24\n,30\nSize (kW),801.7\n,1091.3\n,1053.6\nLoss (kW),72.79",
        "DG1 bus,13\nDG1 size (MW),0.8017\nDG2 bus,24\nDG2 size (MW),1.0913\n"
        "DG3 bus,30\nDG3 size (MW),1.0536\nPL (kW),72.79",
        "DG 1 bus 13\nDG 2 bus 24\nDG 3 bus 30\nDG 1 kW 801.7\nDG 2 kW 1091.3\nDG 3 kW 1053.6\nLoss in kW 72.79",
        "Size in kW (bus) 801.7 (13), 1091.3 (24), 1053.6 (30)\nLoss (kW) 72.79",
        "Method,DG1,DG2,DG3,Loss (kW)\nPSO,13 (801.7),24 (1091.3),30 (1053.6),72.79",
        ",DG1,,DG2,,DG3,,\nMethod,Bus,kW,Bus,kW,Bus,kW,Loss (kW)\nPSO,13,801.7,24,1091.3,30,1053.6,72.79",
        "| Bus | **Size (kW)** |\n|---|---|\n| 13 | 801.7 |\n| 24 | 1091.3 |\n| 30 | 1053.6 |\n| Loss (kW) | 72.79 |",
        "\\toprule\nBus & $P_{DG}$ (kW) \\\\\n"
        "13 & 801.7 \\\\\n24 & 1091.3 \\\\\n30 & 1053.6 \\\\\nLoss (kW) & 72.79 \\\\",
        "site1.bus,13\nsite1.p_mw,0.8017\nsite2.bus,24\nsite2.p_mw,1.0913\n"
        "site3.bus,30\nsite3.p_mw,1.0536\nLoss (kW),72.79",
        '{"bus": [13, 24, 30], "size_kw": [801.7, 1091.3, 1053.6], "loss_kw": 72.79}',
    ],
)
def test_the_forms_of_papers_give_the_same_devices_and_loss(read, text):
    devices, solution = read("dg", text)
    assert devices == THREE
    assert float(solution.figures["loss"].number) == pytest.approx(0.07279)
    assert solution.half_digit.tolist() == pytest.approx([0, 5e-5] * 3)


@pytest.mark.parametrize(
    "given",
    [
        {13: 801.7, 24: 1091.3, 30: 1053.6},
        {"13": "0.8017 MW", "24": "1091.3 kW", "30": "1053.6 kW"},
        {"Location": (13, 24, 30), "Size (kW)": np.array([801.7, 1091.3, 1053.6])},
        [{"bus": bus, "p_mw": p_mw} for bus, p_mw, _ in THREE],
        json.dumps([{"bus": bus, "p_mw": p_mw} for bus, p_mw, _ in THREE]),
        pd.DataFrame({"Bus": [13, 24, 30], "P (kW)": [801.7, 1091.3, 1053.6]}),
        [13, 0.8017, 24, 1.0913, 30, 1.0536],
        "x = [13 0.8017 24 1.0913 30 1.0536]",
        "x = [13 24 30 801.7 1091.3 1053.6]",
        "13 801.7\n24 1091.3\n30 1053.6",
    ],
)
def test_python_values_and_vectors(read, given):
    assert read("dg", given)[0] == THREE


@pytest.mark.parametrize(
    "text",
    [
        'Item,Base,GA,PSO\nLocation,-,"6, 9","13, 24, 30"\n'
        'Size (kW),-,"10, 20","801.7, 1091.3, 1053.6"\nLoss (kW),211,9,72.79',
        "Item GA PSO\nLocation 6, 9 13, 24, 30\nSize (kW) 10, 20 801.7, 1091.3, 1053.6\nLoss (kW) 9 72.79",
        "Method,Bus,kW,Loss (kW)\nBase,-,-,211\nGA,6,10,9\n,9,20,\nPSO,13,801.7,\n,24,1091.3,72.79\n,30,1053.6,",
        "Method,Bus,kW,Loss (kW)\nGA,6,10,9\nga.,9,20,9\nPSO,13/24/30,801.7/1091.3/1053.6,72.79\nTotal,,2976.6,90.79",
        "Method,GA,,PSO,,\nBus,6,9,13,24,30\nkW,10,20,801.7,1091.3,1053.6\nLoss (kW),9,,72.79,,",
        ",GA,,PSO,\n,Bus,kW,Bus,kW\n,6,10,13,801.7\n,9,20,24,1091.3\n,,,30,1053.6\nLoss (kW),9,,72.79,",
        "Method;Buses;Sizes (kW);Loss (kW)\nGA;6/9;10/20;9\nPSO;13/24/30;801.7/1091.3/1053.6;72.79",
        "Bus,kW\nGA\n6,10\n9,20\nLoss (kW),9\nPSO\n13,801.7\n24,1091.3\n30,1053.6\nLoss (kW),72.79",
        ",GA,PSO\nkW (bus),10 (6),801.7 (13)\n,20 (9),1091.3 (24)\n,,1053.6 (30)\nLoss (kW),9,72.79",
    ],
)
def test_each_method_keeps_its_own_devices(read, text):
    devices, solution = read("dg", text, "PSO")
    assert (devices, float(solution.figures["loss"].number)) == (THREE, pytest.approx(0.07279))
    devices, solution = read("dg", text, "GA")
    assert (devices, float(solution.figures["loss"].number)) == ([(6, 0.01, 0), (9, 0.02, 0)], 0.009)
    assert any("unused: site3" in notice for notice in solution.notices)
    with pytest.raises(orpd.InputError, match="Pick one with --column"):
        read("dg", text)


def test_a_workbook_with_merged_cells_and_lines_in_a_cell(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Method", "Bus", "kVAr"],
        ["A", 12, 450],
        [None, 24, 450],
        [None, 30, 1050],
        ["B", "6\n9", "150\n300"],
    ]:
        book.active.append(row)
    book.active.merge_cells("A2:A4")
    book.save(path := tmp_path / "banks.xlsx")
    assert read("banks", path, "A")[0] == BANKS
    assert read("banks", path, "B")[0] == [(6, 0, 0.15), (9, 0, 0.3)]


@pytest.mark.parametrize(
    ("sites", "text", "devices"),
    [
        ("banks", "Capacitors (kvar) 450 (12), 450 (24), 1050 (30)", BANKS),
        ("banks", "Capacitors (kvar) 12 (450), 24 (450), 30 (1050)", BANKS),
        ("banks", "Location 12, 24, 30\nSize 450, 450, 1050", BANKS),
        ("dg", "Location 2, 24\nSize 2, 1", [(2, 2, 0), (24, 1, 0)]),
        ("banks", "Bus (kvar) 12 (30)", [(12, 0, 0.03)]),
        ("banks", "Sizes in kvar\nBus,Size\n12,4\n0,0", [(12, 0, 0.004)]),
        ("pq", "Bus,P (kW),Q (kVAr)\n6,2544.7,1750.2", [(6, 2.5447, 1.7502)]),
        ("pq", "Bus,Size (kW),pf\n6,800,0.8\n9,600,unity\n12,400,-0.8", [(6, 0.8, 0.6), (9, 0.6, 0), (12, 0.4, -0.3)]),
        ("pq", "Bus 6, 9\nSize (kVA) 1000, 500\nPower factor 0.8 lag", [(6, 0.8, 0.6), (9, 0.4, 0.3)]),
        ("pq", "Bus,kW,pf\n6,800,0.8\n9,400,", [(6, 0.8, 0.6), (9, 0.4, 0.3)]),
        ("pf", "Bus,Size (kVA)\n6,1000", [(6, 0.8, 0.6)]),
        ("pf", "Bus,kW,kvar\n6,800,600", [(6, 0.8, 0.6)]),
        ("both", "DG bus,6\nDG size,800\nCapacitor bus,30\nCapacitor size,900", [(6, 0.8, 0), (30, 0, 0.9)]),
        ("both", "Bus,DG (kW),Capacitor (kvar)\n6,800,300\n30,-,900", [(6, 0.8, 0), (6, 0, 0.3), (30, 0, 0.9)]),
        ("both", "Type,Bus,Size\nCapacitor,30,900\nDG,6,800", [(6, 0.8, 0), (30, 0, 0.9)]),
        ("dg", "site2.bus,2\nsite2.p_mw,1", [(2, 1, 0)]),
    ],
)
def test_kinds_of_device(read, sites, text, devices):
    assert read(sites, text)[0] == devices


@pytest.mark.parametrize(
    ("sites", "text", "message"),
    [
        ("dg", "Bus,kW\n6,1\n7,1\n8,1\n9,1", "row 5, 'Bus': there are 4 devices, at 6, 7, 8, 9, but the study has 3"),
        ("dg", "Bus,kW\n1,800", "row 2, 'Bus': bus 1 is the slack"),
        ("dg", "Bus,kW\n61,800", "bus 61 is not in the network"),
        ("dg", "Bus,kW\n13.4,800", "13.4 is no whole number"),
        ("dg", "site1.bus,13.4\nsite1.p_mw,1", "13.4 is no whole number"),
        ("dg", "site1.bus,13\nsite1.p_mw,1\nsite4.bus,5\nsite4.p_mw,1", "no such site"),
        ("dg", "site1.p_mw,1", "no value for site1.bus"),
        ("dg", "Bus,kW\n13,800\n13,100", "row 3, 'Bus': two devices are at 13"),
        ("dg", "Bus,Size\n13,15", "neither in MW nor in kW"),
        ("dg", "Bus,kW\n13,\n14,5", "the place 13 has no size"),
        ("dg", "Bus,kW\n,800\n14,5", "the size 800 has no place"),
        ("dg", "Bus 13, 24, 30\nSize (kW) 801.7, 1091.3", "one size for each place"),
        ("dg", "Bus,kW\n13,801,7", "'7' has no label"),
        ("dg", 'Bus,Size\n13,450\n30,"1,050"', "thousands separator"),
        ("dg", "Bus,Size (kW)\n13,0.8 MW", "another unit"),
        ("dg", "Bus,kW,kvar\n13,800,600", "has 0.6 Mvar, but the study gives it 0"),
        ("pf", "Bus,kW,pf\n13,800,0.95", "but the study gives it 0.6"),
        ("pq", "Bus,kW,pf\n13,800,0.85 lead", "known sign"),
        ("pq", "Bus,kVA\n13,800", "needs a power factor"),
        ("dg", "Bus,Capacitor (kvar)\n13,800", "only generator sites"),
        ("banks", "Bus,kW\n13,800", "only shunt sites"),
        ("both", "Bus,Size\n13,800", "may be a generator or a capacitor"),
        ("banks", "Capacitors (kvar) 12 (30)", "either number may be the bus"),
        ("dg", "Item,GA,PSO\nBus,6, 9,13, 24\nkW,10, 20,30, 40", "cannot be told which belong together"),
        ("dg", "Method,Bus,kW\n,6,10\nGA,9,20\n,10,30\n,11,10\nPSO,12,20\n,13,30", "may stand amid"),
        ("dg", "Bus,kW,Bus,kW\n6,10,9,20", "is repeated"),
        ("dg", "Open switches,7/9/14/32/37\nBus,13\nkW,800", "switches lines"),
        ("dg", "Bus,kW\n13,800\nQC10,2", "holds QC10 at 0"),
        ("pq", "Bus,kW,Q inj. (kvar)\n13,800,600", "may be a size of a device"),
        ("dg", "Knoten,Leistung\n13,800\n24,900\n30,5\n31,5", "such as 'Bus' and 'Size (kW)'"),
        ("dg", "Results\nnone", "no devices were found"),
    ],
)
def test_what_cannot_be_told_is_refused(read, sites, text, message):
    for column in (1, 2, 3) if "amid" in message else (1,):
        with pytest.raises(orpd.InputError) as caught:
            read(sites, text, column)
        assert message in str(caught.value)


def test_a_mapping_with_unknown_labels_is_not_taken_for_no_device(read):
    with pytest.raises(orpd.InputError, match="names no control"):
        read("dg", {"Knoten": 13, "Leistung": 800})


def test_what_is_inferred_gets_a_notice(read):
    assert "read in kW" in " ".join(read("dg", "Bus,Size\n13,801.7")[1].notices)
    assert "read in MW" in " ".join(read("dg", "Bus,Size\n13,0.8")[1].notices)
    devices, solution = read("dg", [13, 1, 13, 2, 30, 0])
    assert devices == [(13, 1, 0)]
    assert "site2.bus is 13, which an earlier site has too" in solution.notices[0]


def test_rounding_moves_no_place_and_builds_no_device(read):
    problem = orpd.load("feeder33-dg", discrete=False)
    box = rounding_box(problem, read(problem, "site1.bus,13\nsite1.p_mw,1\nsite2.bus,24\nsite2.p_mw,0")[1])
    assert (box.high > box.low).tolist() == [False, True, False, False, False, False]


@pytest.mark.slow
def test_a_series_capacitor_beside_the_grids_own_controls(read):
    problem = orpd.load("ieee30", max_changes=1, sites=[{"kind": "series", "compensation": [0, 0.5]}])
    for place in ("5", "2-5"):
        solution = read(problem, f"T36,0.96\nTCSC line,{place}\nCompensation (%),23.6")[1]
        named = problem.states.named(solution.values)
        assert (named["T36"], named["site1.branch"], named["site1.compensation"]) == (0.96, 5, 0.236)


@pytest.mark.slow
def test_sizes_by_state(read):
    states = pd.DataFrame({"name": ["low", "peak"], "load_scale": [0.5, 1.0]})
    problem = orpd.load("feeder33-capacitors", states=states)
    for text in (
        "site1.bus,30\nsite1.q_mvar@low,0.6\nsite1.q_mvar@peak,1.2",
        "Item,low,peak\nBus,30,30\nSize (kvar),600,1200",
    ):
        named = problem.states.named(read(problem, text)[1].values)
        assert [named[name] for name in ("site1.bus", "site1.q_mvar@low", "site1.q_mvar@peak")] == [30, 0.6, 1.2]
    with pytest.raises(orpd.InputError, match="bus is shared"):
        read(problem, "Item,low,peak\nBus,30,12\nSize (kvar),600,1200")


def changed(solution):
    problem = few_changes()
    return [name for name, each in zip(problem.names, problem.states.changed(solution.values), strict=True) if each]


def test_a_list_of_changes_leaves_the_rest_as_it_is(read):
    solution = read(few_changes(), "T11,1.1\nT36,0.96")[1]
    assert changed(solution) == ["T11", "T36"]
    box = rounding_box(few_changes(), solution)
    assert box.admissible
    assert (box.low == box.high).all()
    with pytest.raises(orpd.InputError, match="names no control"):
        read(few_changes(), "T36,0.96\nTapp,1.0")


def test_the_start_rounded_to_its_digits_is_no_change(read):
    problem = few_changes()
    values = dict(zip(problem.names, problem.initial, strict=True)) | {"T36": 0.96}
    solution = read(problem, "\n".join(f"{name},{value:.2f}" for name, value in values.items()))[1]
    assert changed(solution) == ["T36"]
    assert "T11 = 1.08 as 1.078" in " ".join(solution.notices)
    assert changed(read(problem, "T11,1.080\nT12,1.070\nT36,0.960")[1]) == ["T11", "T12", "T36"]
