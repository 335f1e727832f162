import csv
import io
import json
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.solutions.solution import read_solution
from tests.support import load, published

PAPER = dict(published("kien2021-ieee30").set_index("control")["loss_continuous"])
LINES = [f"{name},{value}" for name, value in PAPER.items()]
DASHES = ["-", "\u2013", "\u2014", "\u2212", " - ", " \u2013 ", "_"]


@pytest.fixture
def read(tmp_path):
    def from_text(text, column=None, study="ieee30", name="solution.txt"):
        path = tmp_path / name
        path.write_bytes(
            text if isinstance(text, bytes) else (text if isinstance(text, str) else "\n".join(text)).encode()
        )
        return read_solution(load(study), path, column)

    return from_text


def refusal(read, *arguments, **keywords):
    with pytest.raises(orpd.InputError) as error:
        read(*arguments, **keywords)
    return str(error.value)


def assert_is_the_papers(solution):
    assert dict(zip(load("ieee30").names, solution.values, strict=True)) == PAPER


def spelling(rng, problem, name):
    """Return a random spelling of a control's name, and the factor from the control's unit to the unit in that
    spelling.
    """
    prefix, number = name.rstrip("0123456789"), name.lstrip("VGTQC")
    if prefix == "T":
        branch = problem.system.replay.case.branch[:, :2].astype(int).tolist()
        ends = branch[int(number) - 1]
        if branch.count(ends) == 1 and rng.random() < 0.6:
            number = rng.choice(DASHES).join(map(str, ends))
    prefix = rng.choice({"VG": ["VG", "V", "V_G", "V G"], "T": ["T", "Tap"], "QC": ["QC", "Q_C", "Qsh", "Q"]}[prefix])
    label = rng.choice(["{}{}", "{} {}", "{}_{}", "{}({})"]).format(prefix, number)
    unit = rng.choice(["(Mvar)", "[MVAR]", "(p.u.)", "(pu)"] if name[0] == "Q" else ["", "", "(p.u.)", "[pu]"])
    label = rng.choice([str.lower, str.upper, str])(label + rng.choice(["", " "]) + unit)
    return label, 0.01 if name[0] == "Q" and "p" in unit else 1


def random_file(rng, problem, path):
    """Write random solutions in a random format. Return the column to ask for, and the values that it holds."""
    form = rng.choice([",", ";", "\t", " ", "   ", " | ", "xlsx"])
    comma, minus = form != "xlsx" and rng.random() < 0.4, rng.choice("-\u2212\u2013")
    count, has_header, across = rng.choice([1, 1, 3]), rng.random() < 0.6, rng.random() < 0.3
    values = np.random.default_rng(rng.getrandbits(32)).uniform(
        problem.lower, problem.upper, (count, len(problem.names))
    )
    values = values.round(4)

    def written(value, factor):
        text = f"{value * factor:.{4 if factor == 1 else 6}f}"
        return float(text) if form == "xlsx" else text.replace("-", minus).replace(".", "," if comma else ".")

    rows = []
    for index, name in enumerate(problem.names):
        label, factor = spelling(rng, problem, name)
        rows.append([label, *(written(value, factor) for value in values[:, index])])
    rng.shuffle(rows)
    if rng.random() < 0.5:
        rows.append([rng.choice(["Ploss (MW)", "TVD", "L-index", "Loss"]), *[written(4.5128, 1)] * count])
    if has_header:
        rows.insert(0, [rng.choice(["Control", "Variable", "Name"]), *["PSO", "ICOA", "GWO"][:count]])
    if across:
        rows = [list(row) for row in zip(*rows, strict=True)]
    for _ in range(rng.choice([0, 3])):
        rows.insert(rng.randrange(len(rows)), [])
    if rng.random() < 0.5:
        rows[:0] = [["Table 7. R\u00e9sultats for the IEEE 30-bus system, case 2"], []]

    if form == "xlsx":
        book = openpyxl.Workbook()
        margin = [None] * rng.choice([0, 2])
        for row in rows:
            book.active.append(margin + row)
        book.save(path)
    else:
        stream = io.StringIO()
        if form in (",", ";", "\t"):
            csv.writer(stream, delimiter=form, lineterminator=rng.choice(["\n", "\r\n"])).writerows(rows)
        else:
            stream.write("\n".join(form.join(row) for row in rows))
        text, encoding = stream.getvalue(), rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        path.write_bytes((text.replace("\u2212", "\u2013") if encoding == "cp1252" else text).encode(encoding))
    return (None, values[0]) if count == 1 else ("icoa" if has_header else "2", values[1])


@pytest.mark.slow
@pytest.mark.parametrize("study", ["ieee30", "ieee57", "ieee118"])
def test_random_solutions_in_every_spelling_read_back(study, tmp_path):
    problem = load(study)
    for seed in range(150):
        column, values = random_file(random.Random(seed), problem, tmp_path / f"{seed}.dat")
        assert read_solution(problem, tmp_path / f"{seed}.dat", column).values.tolist() == values.tolist(), seed


def folded(separator):
    cells = [*([name, str(value)] for name, value in PAPER.items()), ["Power loss (MW)", "4.5128"]]
    rows = [[cell for pair in cells[at::7] for cell in pair] for at in range(7)]
    return [separator.join(row) for row in [["Variable", "Value"] * 3, *rows]]


NAMES, VALUES = list(PAPER), [str(value) for value in PAPER.values()]
FORMS = {
    "folded, tabs": folded("\t"),
    "folded, spaces": folded(" "),
    "a cell a line": ["Control", "Value", *(cell for line in LINES for cell in line.split(","))],
    "assignments": [", ".join(line.replace(",", " = ") for line in LINES)],
    "colons": [line.replace(",", ": ") for line in LINES],
    "markdown": ["| Control | ICOA |", "|---|---:|", *(f"| {line.replace(',', ' | ')} |" for line in LINES)],
    "latex": [rf"${n[0]}_{{{n[1:]}}}$ & {v} \\ \hline" for n, v in PAPER.items()],
    "numbered rows": [",control,value", *(f"{at},{line}" for at, line in enumerate(LINES))],
    "values first": [f"{value},{name}" for name, value in PAPER.items()],
    "tabs that line up": [name + "\t" * (5 - len(name)) + str(value) for name, value in PAPER.items()],
    "unit column": [f"{n},{v / 100:.6f},p.u." if n[0] == "Q" else f"{n},{v},-" for n, v in PAPER.items()],
    "unit after the value": [f"{n} {v} {'Mvar' if n[0] == 'Q' else 'pu'}" for n, v in PAPER.items()],
    "sections and a note": ["Voltages", *LINES[:6], "Shunts,", *LINES[6:], "Source: Kien et al.,2021"],
    "stray quote": ['"Best run', *LINES],
    "wrapped": [" ".join(part) for part in (NAMES[:10], VALUES[:10], NAMES[10:], VALUES[10:])],
    "counted taps": [line.replace("T11", "T1 (6-9)").replace("T12", "T12 (6-10)") for line in LINES],
    "subscripts": [line.replace("VG13", "V\u2081\u2083") for line in LINES],
    "full-width digits": [line.replace("1.1", "\uff11\uff0e\uff11") for line in LINES],
    "plain JSON": [json.dumps(PAPER)],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_that_people_keep(read, form):
    assert_is_the_papers(read(FORMS[form]))


@pytest.mark.slow
def test_every_fault_is_named_at_once_by_row_and_name(read):
    lines = [line for line in published("kien2021-ieee57").iloc[:, :2].to_csv(index=False).split() if line[:3] != "T19"]
    lines[1:4] = ["VG1,n/a", "VG99,1.0", "VG3,nan"]
    message = refusal(read, [*lines, "T4-18,1.0", "V 6,1.0", "Wind,3.5", "PG2,80"], study="ieee57")
    for finding in (
        "row 2, 'VG1': 'n/a' is no number",
        "row 3, 'VG99': this names no control",
        "row 4, 'VG3': 'nan' is no number",
        "row 28, 'T4-18': this is ambiguous: T19 and T20",
        "row 29, 'V 6': VG6 is repeated from row 5",
        "row 30, 'Wind': this names no control",
        "row 31, 'PG2' is 80 MW, not 0",
        "no value for VG2, T19",
    ):
        assert finding in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ([line.replace(".", ",") for line in LINES], "commas seem to part both"),
        ([line.replace("VG1,", "VG1 (kV),") for line in LINES], "marked 'kv'"),
        ([line.replace("T11", "T11 (6-10)") for line in LINES], "the brackets say otherwise"),
        ([line.replace("QC10,5.0", 'QC10,"1,200"') for line in LINES], "a decimal mark or a thousands separator"),
        ([line.replace("1.0943", "1.0943\u00b2") for line in LINES], "is no number"),
        ([line.replace("1.0943", "1e999") for line in LINES], "is no number"),
        (
            [line.replace(",", " ").replace("1.0943", "1.09 43") for line in LINES],
            "2 values where the other rows have 1",
        ),
        ([" ".join(NAMES), " ".join(VALUES[1:])], "18 values for 19 names"),
        ([",".join(NAMES), ",".join(["7", *VALUES])], "20 values for 19 names"),
        (["Wind,3.5", *LINES], "row 1, 'Wind'"),
        ([line.replace(",", " ") for line in ["Wind,3.5", *LINES]], "row 1, 'Wind'"),
        (VALUES[1:], "18 numbers with no name of a control"),
        (NAMES, "'VG1': it has no value"),
        ([",".join(NAMES)], "'VG1': it has no value"),
        ("", "no name of a control"),
        (json.dumps(PAPER).replace("{", '{"VG1": 1.0, '), "VG1 is repeated"),
        (json.dumps({**PAPER, "VG1": True}), "'True' is no number"),
        (json.dumps({"format": 2, "controls": PAPER}), "format 2 is not known"),
        ('{"VG1": ', "not valid JSON"),
        (b"%PDF-1.7", "a PDF"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        pytest.param(b"x" * 5_000_001, "past the limit of 5 MB", id="bytes"),
        pytest.param("\n".join(LINES) + "," * 500_000, "more than 500,000 cells", id="cells"),
    ],
)
def test_a_refusal_names_the_cause(read, text, cause):
    assert cause in refusal(read, text)


@pytest.mark.slow
def test_a_workbook_that_unpacks_too_far_is_refused(read):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 21_000_000)
    assert "unpacks to 21 MB" in refusal(read, stream.getvalue())


@pytest.mark.slow
def test_several_solutions_are_listed_and_picked(read):
    lines = [",Continuous,,Discrete,", "Control,loss,tvd,loss,tvd", *(f"{n},1.0,1.0,{v},1.0" for n, v in PAPER.items())]
    assert "2  Continuous tvd\n  3  Discrete loss" in refusal(read, lines)
    assert "there is no solution 'loss'" in refusal(read, lines, "loss")
    assert_is_the_papers(read(lines, "discrete loss"))
    assert_is_the_papers(read(lines, 3))


@pytest.mark.slow
def test_headings_that_cannot_be_told_apart_are_not_guessed(read):
    lines = ["Variable PSO Proposed ICOA", *(f"{name} 1.0 {value}" for name, value in PAPER.items())]
    assert "1  (no heading)" in refusal(read, lines, "Proposed")
    assert_is_the_papers(read(["Variable  PSO  Proposed ICOA", *lines[1:]], "Proposed ICOA"))
    assert_is_the_papers(read(["PSO,ICOA", *(line.replace(" ", ",") for line in lines[1:])], "ICOA"))


def test_headings_with_numbers(read):
    lines = [f"{name} 1.0 {value}" for name, value in PAPER.items()]
    assert_is_the_papers(read(["Control Case 1 Case 2", *lines], "case 2"))
    assert_is_the_papers(read([",C1,C2", *(line.replace(" ", ",") for line in lines)], "C2"))


def test_each_run_of_a_campaign_is_a_solution(read):
    lines = ["study,objective,method,seed,control,value", "ieee57,loss,icoa,0,VG3,1.0"]
    lines += [f"ieee30,loss,icoa,1,{line}" for line in LINES]
    assert "2  ieee30/loss/icoa/1" in refusal(read, lines)
    assert_is_the_papers(read(lines, "ieee30/loss/icoa/1"))


@pytest.mark.slow
def test_sheets_are_solutions_and_formats_show_digits(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title in ("Loss", "Flat"):
        sheet = book.create_sheet(title)
        for name, value in PAPER.items():
            sheet.append([name, value if title == "Loss" else 1])
            sheet.cell(sheet.max_row, 2).number_format = "0.00"
    book.save(tmp_path / "both.xlsx")
    assert_is_the_papers(read_solution(load("ieee30"), tmp_path / "both.xlsx", "Loss"))
    assert set(read_solution(load("ieee30"), tmp_path / "both.xlsx", "Flat").half_digit) == {0.005}


def test_precision_is_that_of_the_longest_number_of_each_kind(read):
    texts = {"VG": "1.1", "T": "1", "QC": "0.05 pu"}
    cells = {name: texts[name.rstrip("0123456789")] for name in PAPER} | {"VG2": "1.0943", "T12": "0.90"}
    lines = [f"{name},{cell}" for name, cell in cells.items()]
    half_digit = dict(zip(load("ieee30").names, read(lines).half_digit, strict=True))
    assert (half_digit["VG1"], half_digit["T11"], half_digit["QC10"]) == (0.00005, 0.005, 0.5)


@pytest.mark.slow
def test_what_is_inferred_is_said(read):
    per_unit = [f"{n},{v / 100:.6f}" if n[0] == "Q" else f"{n},{v}" for n, v in PAPER.items()]
    for marked in ([line.replace("QC10", "QC10 (pu)") for line in per_unit], ["Control,Value (p.u.)", *per_unit]):
        assert_is_the_papers(solution := read(marked))
        assert "Read as per unit" in solution.notices[-1]
    assert_is_the_papers(solution := read([line.replace("QC10,5.0", "QC10 (pu),0.05") for line in LINES]))
    assert "Read as Mvar: QC12" in solution.notices[-1]
    assert "Read as Mvar: QC10" in read(per_unit).notices[0]
    assert "'Time (s)' (row 20)" in read([*LINES, "Time (s),4.5128"]).notices[0]
    assert (
        "read as T36, whose ratio is on the side of bus 28"
        in read([x.replace("T36", "T27-28") for x in LINES]).notices[0]
    )
    assert read(LINES).notices == ()


@pytest.mark.slow
def test_solutions_from_python():
    problem = load("ieee30")
    ordered = [PAPER[name] for name in problem.names]
    for given in (PAPER, pd.Series(PAPER), ordered, tuple(ordered), np.array(ordered), pd.Series(ordered)):
        assert_is_the_papers(read_solution(problem, given))
    for given, cause in (
        (ordered[1:], "18 values, but ieee30 has 19"),
        (np.array([ordered]), "cannot read one solution"),
        (1.05, "cannot read one solution"),
        ([np.nan, *ordered[1:]], "'VG1': 'nan' is no number"),
        ("kien2020", "neither a file nor a built-in solution"),
    ):
        assert cause in refusal(read_solution, problem, given)
    assert "no solution for the network of ieee300" in refusal(read_solution, load("ieee300"), "kien2021")


def in_blocks(first, second, delimiter, beside):
    """Return a table of the paper's solution (headed PSO) and of all ones, with the shunts in a separate block."""
    blocks = [
        [["Var", *heads], *([name, *(f"{PAPER[name] if head == 'PSO' else 1:.4f}" for head in heads)] for name in part)]
        for heads, part in ((first, list(PAPER)[:10]), (second, list(PAPER)[10:]))
    ]
    rows = [a + b for a, b in zip(blocks[0], [*blocks[1], []], strict=True)] if beside else [*blocks[0], *blocks[1]]
    return [delimiter.join(row) for row in rows]


@pytest.mark.parametrize("beside", [False, True])
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_every_block_needs_the_same_solutions_in_the_same_order(read, delimiter, beside):
    assert_is_the_papers(read(in_blocks(["GA", "PSO"], ["GA", "PSO"], delimiter, beside), column=2))
    for second in (["PSO", "GA"], ["DE", "ABC"]):
        message = refusal(read, in_blocks(["GA", "PSO"], second, delimiter, beside), column=2)
        assert f"a block is headed {second[0]}" in message


@pytest.mark.parametrize(
    "between", ["Shunts,,", "Shunts,(Mvar),(Mvar)", "Shunts,Size,Size", "Name,ga (Mvar),pso (Mvar)"]
)
def test_a_subheading_is_no_other_solution(read, between):
    lines = in_blocks(["GA", "PSO"], ["GA", "PSO"], ",", beside=False)
    assert_is_the_papers(read([*lines[:11], between, *lines[12:]], column="PSO"))


def test_a_block_headed_kvar_is_converted(read):
    shunts = [f"{name},{1000 * value:.1f}" for name, value in PAPER.items() if name.startswith("QC")]
    solution = read(["Control,Value (p.u.)", *(line for line in LINES if line[0] != "Q"), "Bank,Size (kvar)", *shunts])
    assert_is_the_papers(solution)
    assert "Read as kvar" in solution.notices[-1]


@pytest.mark.parametrize(
    "row", [r"%s & 1.0 & \textbf{%s} \\", r"%s & 1.0 & {\bf %s}", r"%s & 1.0 & $\mathbf{%s}$", "| %s | 1.0 | **%s** |"]
)
def test_a_column_in_bold(read, row):
    assert_is_the_papers(read([row % pair for pair in PAPER.items()], column=2))


def test_a_column_of_marked_numbers_is_not_passed_over(read):
    lines = [f"{name},1.0,{value:.4f}#" for name, value in PAPER.items()]
    assert "there are 2 solutions" in refusal(read, lines)
    assert "is no number" in refusal(read, lines, column=2)
