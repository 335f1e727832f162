"""States files as people save them, and solutions with a row or a column for each state."""

import datetime
import json
import re

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.study.states.table import read_states
from tests.states.support import DEVICES, MOVES, loads

PLAIN = "name,weight,load_scale,PG2\nnight,1,0.6,1040.5\npeak,3,1.0,-2\n"


def read(tmp_path, content):
    (path := tmp_path / "states.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_states(str(path), "study", lambda count: None)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "  "),
        "Winter day,,,\n\n# from SCADA\n" + PLAIN.replace("\n", ",,\n") + ",,,\n",
        'Scenario,Hours,Load scale (%),pg2 [kW]\nnight,1,60,"1,040,500"\npeak,3,100%,\u22122e3\n',
        ',name,probability,load_scale,PG2\n0,night,1,60%,"1,040.5"\n1,peak,3,1,-2\n',
        ",weight,load_scale,PG2\nnight,1,.6,1040.5\npeak,3,1,-2",
    ],
)
def test_the_same_states_however_they_are_saved(tmp_path, content):
    table = read(tmp_path, content)
    assert (table.names, table.weights.tolist(), table.headings) == (["night", "peak"], [1, 3], ["load_scale", "PG2"])
    np.testing.assert_allclose(table.changes, [[0.6, 1040.5], [1, -2]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("load_scale", "load_scales"), "no column 'load_scales'. Did you mean 'load_scale'"),
        (PLAIN.replace("PG2", "PG2 (GW)"), "the unit 'gw' is not known"),
        (PLAIN.replace("PG2", "hours"), "'weight' and 'hours' both give weight"),
        (PLAIN.replace("0.6", "0,6"), "row 2: a cell has no heading.* decimal commas"),
        (PLAIN.replace("0.6", ""), "row 2, 'load_scale': it is empty"),
        (PLAIN.replace(",-2", ""), "row 3, 'PG2': it is empty"),
        (PLAIN.replace("0.6", "nan"), "'nan' is no finite number"),
        (PLAIN.replace("0.6", "60"), "load_scale of 'night' is not from 0 to 10"),
        (PLAIN.replace("1040.5", '"1,040"'), "'1,040' may have a decimal mark or a thousands separator"),
        ("name;load_scale;PG2\na;0,6;1.040\n", "'1.040' may have a decimal mark"),
        (PLAIN.replace("peak", "night"), "'night' names several states"),
        (PLAIN.replace("peak", ""), "state 2 has no usable name"),
        (PLAIN + "Total,4,1.6,1038.5\n", "looks like a sum"),
        (PLAIN.replace(",3,", ",-3,"), "the weight of 'peak' is negative"),
        ("weight\n0\n0\n", "add up to 0"),
        ("name,load_scale\n", "no state below the headings"),
        ("0.6\n0.7\n", "there is no column '0.6'"),
        ("", "it is empty"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, content, words):
    with pytest.raises(orpd.InputError, match=words):
        read(tmp_path, content)


@pytest.mark.slow
def test_timestamps_name_the_states_in_a_frame_a_workbook_and_a_file(tmp_path):
    frame = pd.DataFrame({"load_scale": [0.6, 0.7]}, pd.date_range("2026-01-01", periods=2, freq="15min", name="time"))
    frame.to_excel(tmp_path / "day.xlsx")
    frame.to_csv(tmp_path / "day.csv")
    for given in (frame, frame.reset_index(), tmp_path / "day.xlsx", str(tmp_path / "day.csv")):
        states = orpd.load("ieee30", states=given).states
        assert [each.name for each in states.items] == ["2026-01-01 00:00:00", "2026-01-01 00:15:00"]
        assert states.index_of(datetime.datetime(2026, 1, 1, 0, 15)) == 1


@pytest.mark.parametrize(
    ("column", "words"),
    [("PD99", "no live bus 99"), ("PG3", "no such generator"), ("load.3.p_mw", "is for a pandapower net")],
)
def test_a_column_that_the_network_lacks_is_refused(column, words):
    with pytest.raises(orpd.InputError, match=words):
        orpd.load("ieee30", states=pd.DataFrame({column: [1.0]}))


@pytest.mark.slow
def test_a_load_that_a_state_gives_is_not_scaled_and_the_study_s_is():
    problem = orpd.load("ieee30", states=loads(0.5, PD7=[10], QD30=[1]), loads={"p_mw": {4: 20}})
    injection_mw = -100 * problem.system.grid.injection
    np.testing.assert_allclose(injection_mw[[3, 6, 29]], [10 + 0.8j, 10 + 5.45j, 5.3 + 1j])


@pytest.fixture(scope="module")
def solved():
    table = loads(0.6, 1.0, 0.8).set_axis(["=night", "2026-01-01 12:00", "<b>"])
    outages = {"branches": [4], "corrective": ["VG2"]}
    return orpd.solve(orpd.load("ieee30", states=table, shared=["T*"], schedule=MOVES, outages=outages), "ipopt")


@pytest.mark.slow
def test_a_result_reads_back_in_every_form(solved, tmp_path):
    solved.save(tmp_path / "result.json")
    solved.write_schedule(tmp_path / "rows.csv")
    solved.schedule_frame.T.to_csv(tmp_path / "columns.csv", sep=";", decimal=",")
    solved.schedule_frame[::-1].rename(lambda name: name.replace("=", "'=")).to_excel(tmp_path / "rows.xlsx")
    assert (tmp_path / "rows.csv").read_text().splitlines()[1].startswith("'=night,")
    assert json.loads((tmp_path / "result.json").read_text())["format"] == 1
    files = [tmp_path / name for name in ("result.json", "rows.csv", "columns.csv", "rows.xlsx")]
    for given in (solved, solved.controls, solved.schedule_frame, solved._x, *files):
        audit = orpd.check(solved.problem, given)
        assert audit.controls == pytest.approx(solved.controls, rel=1e-14), given
        assert audit.feasible


@pytest.mark.slow
def test_a_solution_that_does_not_fit_the_states_is_refused(solved):
    frame = solved.schedule_frame
    for given, words in (
        (frame.drop("<b>"), "no values for state <b>"),
        (pd.concat([frame, frame[:1]]), "'=night' is given twice"),
        (frame.assign(T11=np.linspace(1, 1.05, 6)), "T11 is (shared|not corrective)"),
        (solved.controls | {"VG1@noon": 1.0}, "there is no state 'noon'"),
    ):
        with pytest.raises(orpd.InputError, match=words):
            orpd.check(solved.problem, given)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [[], DEVICES], ids=["separate", "shared"])
def test_rounding_is_allowed_for_in_every_state(shared):
    problem = orpd.load("ieee30", states=loads(0.7, 1.0), shared=shared)
    result = orpd.solve(problem, "ipopt")
    printed = result.schedule_frame
    voltages = [name for name in printed if name.startswith("VG")]
    printed[voltages] = np.minimum((printed[voltages] + 4e-5).round(4), 1.1).map("{:.4f}".format)
    audit = orpd.check(problem, printed, claims={"loss": f"{result.value:.6f}"})
    assert (audit.verdict, audit.passed) == ("within_rounding", True)
    assert not orpd.check(problem, printed, claims={"loss": f"{result.value - 0.01:.6f}"}).passed


@pytest.mark.slow
def test_one_dispatch_stands_for_all_states():
    audit = orpd.check(orpd.load("ieee30", states=loads(1.0, 0.5)), "kien2021", column="loss_discrete")
    alone = orpd.check(orpd.load("ieee30"), "kien2021", column="loss_discrete")
    first, second = audit.to_dict()["states"]
    assert (first["value"], first["controls"]) == (pytest.approx(alone.value), second["controls"])
    assert (second["feasible"], audit.verdict) == (False, "infeasible")


@pytest.mark.slow
def test_the_frames_have_every_state(solved):
    assert solved.controls_frame.loc[("<b>", "VG1"), "after"] == solved.controls["VG1@<b>"]
    assert solved.buses_frame.loc[("=night", 1), "vm_pu"] == pytest.approx(solved.controls["VG1@=night"])
    assert (solved.states_frame.weight * solved.states_frame.value).sum() == pytest.approx(solved.value)
    assert "<b>&lt;b&gt;" not in (html := solved._repr_html_())
    assert "&lt;b&gt;" in html


@pytest.mark.slow
def test_the_command_shows_a_summary_and_writes_one_state(cli, study, tmp_path):
    loads(*np.linspace(0.6, 1, 30)).rename(index={"s3": "<script>"}).to_csv(tmp_path / "many.csv")
    path = study('extends = "ieee30"\nstates = "many.csv"\n')
    assert "Name it by --state" in cli("solve", path, "--write-network", tmp_path / "x.m").err
    assert "would overwrite it" in cli("solve", path, "--schedule", tmp_path / "many.csv").err
    files = ["--write-network", tmp_path / "s0.m", "--state", "s0", "--schedule", tmp_path / "plan.csv"]
    outcome = cli("solve", path, "--method", "ipopt", "--jobs", 1, "--report", tmp_path / "day.html", *files)
    assert outcome.status == 0
    assert "of 30 states" in outcome.out
    assert len(outcome.out.splitlines()) <= 45
    page = (tmp_path / "day.html").read_text()
    assert all(words in page for words in ("The voltages, taps, shunts", "The band of load-bus voltages", "&lt;script"))
    assert "<script>" not in page
    assert "10 of 30 rows are shown" in page
    assert "MWh" not in re.sub(r"base64,[^\"]*", "", page)
    row = pd.read_csv(tmp_path / "plan.csv", index_col="state").loc["s0"]
    alone = orpd.check(orpd.load("ieee30", states=loads(0.6)), row)
    assert orpd.check(orpd.load(tmp_path / "s0.m")).value == pytest.approx(alone.value, rel=1e-8)
