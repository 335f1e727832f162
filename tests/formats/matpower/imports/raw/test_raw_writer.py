"""Tests of writing a dispatch into its RAW file, and of the notices on regulating devices and replaced limits."""

import re

import numpy as np
import pandapower as pp
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.formats.islands.tables import empty_net
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.imports.raw.records import RawFile, with_items
from tests.formats.matpower.imports import six
from tests.formats.matpower.imports.raw.samples import FIELD, edited, loss_mw, read

REMOTE = FIELD / "remote.raw"
STATE = "[[states]]\nname = 'a'\nload_scale = 0.8\np_mw = { 2 = 24 }\noutages = [1]"
HIGH = {"VG1": 1.05, "VG3": 1.05, "T5": 1.0, "QC5": 60.0}


def changed_items(old, new):
    """Return the names of the items in which two RAW files differ, by section."""
    found = {}
    old_sections, new_sections = (RawFile(path.read_text("cp1252"), "").sections for path in (old, new))
    for section, records in old_sections.items():
        for old_record, new_record in zip(records, new_sections[section], strict=True):
            for one, other in zip(old_record, new_record, strict=True):
                if names := {name for name in one.positions if one.item(name) != other.item(name)}:
                    found[section] = found.get(section, set()) | names
    return found


@pytest.mark.parametrize(
    ("line", "items", "expected"),
    [
        ("1,'a, b',  2.50 ,3 / 4, 5", {2: "7"}, "1,'a, b',  7 ,3 / 4, 5"),
        ("1 , ,3", {1: "7"}, "1 , 7,3"),
        ("1 2/ c", {4: "7"}, "1 2,,,7 / c"),
        ("1,2,", {0: "6", 2: "7"}, "6,2,7 "),
    ],
)
def test_one_item_of_a_line_changes(line, items, expected):
    assert with_items(line, items) == expected


@pytest.mark.slow
def test_only_the_dispatch_and_its_solution_change(tmp_path):
    source = tmp_path / "grid.raw"
    source.write_bytes(REMOTE.read_text().replace("CITY", "CITÉ").replace("\n", "\r\n").encode("cp1252"))
    audit = orpd.check(orpd.load(source), HIGH)
    best = tmp_path / "best.RAW"
    assert audit.write_network(best) == []
    assert changed_items(source, best) == {
        "bus": {"VM", "VA"},
        "generator": {"PG", "QG", "VS"},
        "transformer": {"WINDV"},
        "switched shunt": {"BINIT"},
    }
    old_rest, new_rest = (re.sub(rb"[-0-9.]", b"", path.read_bytes()) for path in (source, best))
    assert old_rest == new_rest
    assert loss_mw(best) == pytest.approx(audit.value, abs=1e-7)
    plant = RawFile(best.read_text("cp1252"), "").sections["generator"][1][0]
    assert plant.value("VS") == read(best).bus[1, mp.VM] != 1.05


@pytest.mark.slow
def test_the_advised_bands_keep_the_dispatch(tmp_path):
    audit = orpd.check(orpd.load(REMOTE), HIGH)
    notices = " ".join(audit.to_dict()["notices"])
    lower, upper = re.search(r"tap T5, .*? VMI = ([\d.]+) and VMA = ([\d.]+)\.", notices).groups()
    (set_point,) = re.findall(r"([\d.]+) p.u. at bus 2", notices)
    assert "switched shunt QC5" in notices
    edits = ("1.01,0.99,17", f"{upper},{lower},17", "1.01,0.99,0", f"{upper},{lower},0", "1.02,2,", f"{set_point},2,")
    problem = orpd.load(edited(tmp_path, "remote", *edits))
    assert not re.search("undo|set point", " ".join(orpd.check(problem, HIGH).to_dict()["notices"]))
    audit.write_schedule(tmp_path / "schedule.csv")
    assert "controller.T5.vm_lower_pu" in (tmp_path / "schedule.csv").read_text()
    assert orpd.check(problem, tmp_path / "schedule.csv").value == pytest.approx(audit.value)


def test_a_device_at_the_end_of_its_range_cannot_undo_the_dispatch():
    low = {"VG1": 0.95, "VG3": 0.95, "T5": 1.1, "QC5": 60.0}
    notices = " ".join(orpd.check(orpd.load(REMOTE), low).to_dict()["notices"])
    assert "tap T5" in notices
    assert "shunt QC5" not in notices


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("network", "keys"),
    [
        (FIELD / "everything.raw", f"[loads]\np_mw = {{ 3 = 4 }}\n{STATE}"),
        (FIELD / "everything.raw", "[generators]\nbuses = [1, 2, 7]\n[branches]\nx_pu = { 2 = 0.2 }"),
        (six.FIELD / six.RAW, "shunt_model = 'injection'\n[[shunts]]\nbuses = [4, 5]\nq_mvar = [0, 9]"),
    ],
    ids=["state", "converter and line", "new shunt"],
)
def test_a_studys_changes_are_written(network, keys, study, tmp_path):
    problem = orpd.load(study(f'network = "{network}"\n{keys}'), discrete=False)
    audit = orpd.check(problem, dict(zip(problem.names, 0.3 * problem.lower + 0.7 * problem.upper, strict=True)))
    for name in ("out.raw", "out.m"):
        audit.write_network(tmp_path / name)
        assert loss_mw(tmp_path / name) == pytest.approx(audit.value, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [("[branches]\nx_pu = { 5 = 0.1 }", "x_pu of branch 5"), ("[[taps]]\nbranches = [1]", "gives branch 1 a tap")],
)
def test_what_raw_cannot_hold_is_refused_before_the_solve(keys, cause, study, tmp_path):
    with pytest.raises(orpd.InputError, match=cause):
        orpd.load(study(f'network = "{REMOTE}"\n{keys}')).system.replay.check_destination(tmp_path / "out.raw")


@pytest.mark.slow
def test_a_studys_limits_never_replace_a_machines_own_in_silence(study, tmp_path):
    audit = orpd.check(orpd.load(study(f'network = "{REMOTE}"\n[generators]\nq_mvar = {{ 3 = [-30, 80] }}')), HIGH)
    with pytest.warns(UserWarning, match="keeps the file's own limits"):
        audit.write_network(tmp_path / "out.raw")
    with pytest.warns(UserWarning, match="study's Q limits in place of the own limits of the generator at bus 3"):
        audit.write_network(tmp_path / "out.m")
    limits_mvar = [read(tmp_path / name).gen[1, [mp.QMIN, mp.QMAX]] for name in ("out.raw", "out.m")]
    np.testing.assert_array_equal(limits_mvar, [[-40, 90], [-30, 80]])


@pytest.mark.slow
def test_the_command_says_when_a_net_gets_the_studys_limits(cli, study, tmp_path):
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 1.0, min_q_mvar=-90, max_q_mvar=90)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.5, 1.0, 0.0, 1.0)
    pp.to_json(net, tmp_path / "net.json")
    path = study('network = "net.json"\n[generators]\nq_mvar = { 1 = [-50, 50] }')
    solved = cli("solve", path, "--method", "ipopt", "--write-network", tmp_path / "out.json")
    assert "out.json has the study's Q limits in place of the own limits of gen 0." in solved.err
