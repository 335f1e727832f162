"""Tests of reading tables as papers print them: extra rows, other names, numbering from 1, sections and
bare vectors.
"""

import re
from pathlib import Path

import openpyxl
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.solution import read_solution
from tests.support import load, published

FIELD = Path(__file__).parent / "field"
PAPER = dict(published("kien2021-ieee30").set_index("control")["loss_continuous"])
LINES = [f"{name},{value:.4f}" for name, value in PAPER.items()]
V, T, Q = ([f"{value:.4f}" for name, value in PAPER.items() if name[0] == letter] for letter in "VTQ")
BUSES, ENDS, BANKS = (
    ["1", "2", "5", "8", "11", "13"],
    ["6-9", "6-10", "4-12", "28-27"],
    ["10", "12", "15", "17", "20", "21", "23", "24", "29"],
)


@pytest.fixture
def read(tmp_path):
    def from_lines(lines, column=None, study="ieee30"):
        (tmp_path / "table.txt").write_text("\n".join(lines), "utf-8")
        if "=" in study:
            (tmp_path / "study.toml").write_text(study if "extends" in study else f'extends = "ieee30"\n{study}')
        problem = orpd.load(tmp_path / "study.toml") if "=" in study else load(study)
        return read_solution(problem, tmp_path / "table.txt", column)

    return from_lines


def refusal(read, *arguments, **keywords):
    with pytest.raises(orpd.InputError) as error:
        read(*arguments, **keywords)
    return str(error.value)


def notices_of_the_papers(solution):
    assert solution.values.tolist() == [PAPER[name] for name in load("ieee30").names]
    return " ".join(solution.notices)


def rows(shape, *columns):
    return [shape.format(*cells) for cells in zip(*columns, strict=True)]


def counted(prefix, values):
    return [f"{prefix}{number},{value}" for number, value in enumerate(values, 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "notice"),
    [
        ("05-pg-rows.csv", "PG2 = 80.*results of the power flow, not controls: 'PG1"),
        ("08-mathjax-names.tsv", "^$"),
        ("09-bare-vector.txt", "order: voltages .*, taps .*, shunts"),
        ("10-sections.tsv", "'Transformer tap ratios' .row 9. as T"),
        ("12-ordinal-taps.csv", "T1 as T11, T2 as T12, T3 as T15, T4 as T36"),
    ],
)
def test_a_field_table_is_read_on_its_own_grid_only(name, notice):
    assert re.search(notice, notices_of_the_papers(read_solution(load("ieee30"), FIELD / name)))
    for other in ("ieee57", "ieee118"):
        refusal(read_solution, load(other), FIELD / name)


@pytest.mark.slow
def test_another_dispatch_is_refused_with_study_lines_that_match(read):
    lines = (FIELD / "06-pg-rows-other-dispatch.csv").read_text().splitlines()
    message = refusal(read, lines)
    assert "row 2, 'PG2 (MW)' is 75 MW, not 80" in message
    assert message.endswith("[generators]\np_mw = { 2 = 75, 5 = 40, 8 = 30, 11 = 25, 13 = 30 }")
    assert "PG2 = 75" in notices_of_the_papers(read(lines, study=message[message.index("[generators]") :]))


@pytest.mark.parametrize(
    ("extra", "notice"),
    [
        (["Pg(2),0.80", "P_G5,0.50"], "read as per unit"),
        (["PG2 (p.u.),0.8"], "PG2 = 80"),
        (counted("PG", [99.1, 80, 50, 20, 20, 20]), "PG3 as PG5"),
        (counted("QG", [-9.1, 8, 5, 2, 2, 2]), "results of the power flow, not controls: 'QG1'"),
        (["Q2,12.5", "V3,1.08", "VL30,1.07", "V1,1.1"], "'Q2' (row 20), 'V3' (row 21), 'VL30' (row 22), 'V1'"),
        (["Emission (t/h),0.2", "CO2,7", "Verluste,4.5", "F1,4.5", "Vmin (bus 30),1.07"], "'Verluste' (row 22)"),
        (["QC3,0.0000"], "QC3 = 0"),
    ],
)
def test_rows_that_change_nothing(read, extra, notice):
    assert notice in notices_of_the_papers(read([*LINES, *extra]))


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("PG2,0", "p_mw = { 2 = 0 }"),
        ("PG2,0.75", "p_mw = { 2 = 75 }"),
        ("PG3,20", "generators are at bus 1, 2, 5"),
        ("QG10,5", "write QC if it is a shunt"),
        ("QC3,0.4", "[start]\nQC3 = 0.4"),
        ("T1-2,1.02", "[start]\nT1 = 1.02"),
        *((f"{label},1.5", "names no control") for label in ("VG3", "V31", "Qx3", "SVC", "TCSC", "3", "Vslack")),
        ("New capacitor placed by us at bus 3,1.5", "names no control"),
    ],
)
def test_rows_that_would_change_the_answer(read, extra, cause):
    assert cause in refusal(read, [*LINES, extra])


def test_an_output_printed_once_holds_for_every_solution(read):
    lines = ["Name,A,B", "PG2,75,", *(f"{line},{line.split(',')[1]}" for line in LINES)]
    assert "p_mw = { 2 = 75 }" in refusal(read, lines, "B")


@pytest.mark.slow
def test_a_bare_q_at_a_generator_is_ambiguous_among_bare_shunts(read):
    assert "'Q2': this is ambiguous" in refusal(read, [*(line.replace("QC", "Q") for line in LINES), "Q2,3.0"])
    lines = [f"{name},1.0" for name in load("ieee57").names[:-3]]
    assert "'Q1': this is ambiguous" in refusal(read, [*lines, *counted("Q", [1, 2, 3])], study="ieee57")


@pytest.mark.slow
def test_fixed_settings_must_be_the_studys(read):
    fixed = 'fixed = ["VG1", "T11", "QC10"]\nshunt_model = "injection"\n'
    message = refusal(read, LINES, study=fixed)
    lines = re.findall(r"\[start\]\n(.*)", message)
    assert sorted(lines) == ["QC10 = 5", "T11 = 1.0434", "VG1 = 1.1"]
    for table in (LINES, [*counted("VG", V), *counted("T", T), *counted("QC", Q)]):
        solution = read(table, study=fixed + "\n".join(["[start]", *lines]))
        assert solution.values.tolist() == [float(value) for value in V[1:] + T[1:] + Q[1:]]
        assert all(line in solution.notices[-1] for line in lines)


SPELLINGS = {
    "VG13": r"Vg(13);|V13|;|V_{13}|;V at bus 13;Bus 13 voltage;Generator voltage at bus 13 (p.u.);V<sub>G13</sub>"
    r";$\left|V_{\mathrm{G}13}\right|$;V G 13 V_{G13};VG13VG13VG13;" + "\U0001d449\U0001d43a13;V\u2081\u2083",
    "T11": "Tap 6-9;T6,9;t_{6,9};TS11;Tap ratio 6 to 9;T6\u22129T6\u22129;T\u2086\u208b\u2089;Tap ratio (T6-9)",
    "QC10": r"Qsh10;QVAR10;Qsvc10;SVC10;Cap 10;Capacitor at bus 10 (MVAr);\(Q_{\text{C}\,10}\)",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    names, index = ControlNames(load("ieee30").system), load("ieee30").names.index(name)
    labels = SPELLINGS[name].split(";")
    assert [label for label in labels if not names.is_control(label) or names.read(label).control != index] == []


@pytest.mark.parametrize("gap", ["", " "])
def test_the_bars_of_a_magnitude_part_no_cells(read, gap):
    cells = [re.sub(r"VG(\d+)", r"|V\1|", line).split(",") for line in LINES]
    notices_of_the_papers(read([f"{gap}|{gap}".join(["", name, "1.0", value, ""]) for name, value in cells], 2))


@pytest.mark.slow
def test_counting_is_decided_for_a_whole_kind(read):
    lines = [*counted("V", V), *counted("T", T), *counted("Q", Q)]
    assert "V3 as VG5, V4 as VG8, V5 as VG11" in notices_of_the_papers(read(lines))
    assert "no value for" in refusal(read, lines[:5] + lines[6:])
    assert "VG5 as VG11" in notices_of_the_papers(read(rows("VG{} (bus {}),{}", range(1, 7), BUSES, V) + LINES[6:]))
    unsorted = "[[taps]]\nbranches = [36, 11, 12, 15]"
    assert "the study lists T36, T11, T12, T15, and the network T11" in refusal(read, lines, study=unsorted)
    assert "may be in the study's order" in refusal(read, V + T + Q, study=unsorted)


def sections(shape, tap_shape=None, ends=ENDS):
    voltages, taps, shunts = rows(shape, BUSES, V), rows(tap_shape or shape, ends, T), rows(shape, BANKS, Q)
    return ["Generator voltage", *voltages, "Tap settings", *taps, "Shunt capacitors (Mvar)", *shunts]


def padded(cells):
    return cells + [""] * (9 - len(cells))


SECTIONS = {
    "spaces": sections("Bus {} {}", "Line {} {}"),
    "decimal commas": [line.replace(".", ",") for line in sections("{};{}")],
    "from and to": sections("{}\t{}", ends=[ends.replace("-", "\t") for ends in ENDS]),
    "numbered": [*sections("{},{}")[:12], "Capacitors", *rows("{},{},{}", range(1, 10), BANKS[::-1], Q[::-1])],
    "load voltages": [*sections("{},{}"), "Load bus voltages", "3,1.08", "Generator reactive power", "2,9.5"],
    "at the left": [*rows("Voltage,{},{}", BUSES, V), *rows("Tap,{},{}", ENDS, T), *rows("Qc,{},{}", BANKS, Q)],
    "side by side": ["Bus,Vg,Line,Tap,Bus,Qc", *rows("{}," * 5 + "{}", *map(padded, (BUSES, V, ENDS, T, BANKS, Q)))],
    "across": [
        " ".join(row)
        for row in (["Bus", *BUSES], ["Vg", *V], ["Line", *ENDS], ["Tap", *T], ["Bus", *BANKS], ["Qc", *Q])
    ],
}


@pytest.mark.parametrize("form", SECTIONS)
def test_sections(read, form):
    assert "named after their titles" in notices_of_the_papers(read(SECTIONS[form]))


VECTORS = {
    "shunts before taps": [str(tuple(map(float, V + Q + T)))],
    "a vector for each kind": [f"Qc = [{' '.join(Q)}];", f"Vg = [{' '.join(V)}];", f"tap = [{' '.join(T)}];"],
    "an array for each kind": [f"[{' '.join(part)}]" for part in (T, V, Q)],
    "a kind in per unit": [" ".join(["V:", *V]), " ".join(["T:", *T]), "Qc (p.u.): " + " ".join(f"{q}e-2" for q in Q)],
    "limits and a figure": [f"lb = [{'0 ' * 19}]", f"x = np.array([{', '.join(V + T + Q)}])", "loss = 4.5128"],
    "a common factor": ["x =", "1.0e+02 *", *(f"{float(value) / 100:.6f}" for value in V + T + Q)],
    "numbered": rows("x({}) = {}", range(1, 20), V + T + Q),
    "active outputs first": [" ".join(["80 50 20 20 20", *V, *T, *Q])],
    "a title": ["Table 4. Best solution for the IEEE 30-bus system", " ".join(V + T + Q)],
}


@pytest.mark.parametrize("form", VECTORS)
def test_vectors(read, form):
    assert "are read in this order" in notices_of_the_papers(read(VECTORS[form]))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (V + ["1.0"] * 13, "fits as voltages-taps-shunts, and as voltages-shunts-taps"),
        (Q + V + T, "as voltages-taps-shunts, VG1 would be 5.0000, outside 0.95 to 1.1; as voltages-shunts-taps"),
        (V + T + Q + ["4.5128"], "20 numbers"),
        ([f"x = [{' '.join(V + T + Q)}]", "Pg = [75 40 30 25 30]"], "row 2: 5 numbers"),
        (rows("{} {}", [*BUSES, 11, 12, 15, 36, *BANKS], V + T + Q), "38 numbers"),
        ([" ".join(["Bus", *BUSES, *ENDS, *BANKS]), " ".join(V + T + Q)], "row 1: these may be the buses"),
        ([*V, "1.04x", *T[1:], *Q], "'1.04x' is no number"),
    ],
)
def test_a_vector_in_doubt_is_refused(read, lines, cause):
    assert cause in refusal(read, lines)


@pytest.mark.slow
def test_several_vectors_are_picked_by_heading(read, tmp_path):
    other = ["1.0"] * 10 + ["3.0"] * 9
    for lines in (
        ["GA,PSO", *rows("{},{}", other, V + T + Q)],
        [f"GA {' '.join(other)}", f"PSO {' '.join(V + Q + T)}"],
    ):
        assert refusal(read, lines).endswith("1  GA\n  2  PSO")
        assert "voltages" in notices_of_the_papers(read(lines, "PSO"))
    book = openpyxl.Workbook()
    book.active.append([float(value) for value in V + T + Q])
    book.save(tmp_path / "x.xlsx")
    assert "voltages" in notices_of_the_papers(read_solution(load("ieee30"), tmp_path / "x.xlsx"))


def test_a_python_sequence_is_in_the_order_of_the_names():
    assert read_solution(load("ieee30"), V + Q + T).values.tolist() == list(map(float, V + Q + T))


def test_a_figure_that_is_tested_is_not_called_skipped(read):
    solution = read([*LINES, "Loss (MW),4.5", "CO2,7"])
    assert list(solution.figures) == ["loss"]
    assert "Skipped as not controls: 'CO2' (row 21). " in " ".join(solution.notices)
