"""Tests of `check` and `refine` on tables of devices, and of how `check auto` finds their feeder."""

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.audit import auto, feeders
from tests.support import load

pytestmark = pytest.mark.slow

KASHEM = {"Bus": [13, 24, 30], "Size (kW)": ["801.7", "1091.3", "1053.6"]}
BANKS = {"Bus": [12, 24, 30], "kvar": [450, 450, 1050]}
METHODS = """Method,Bus,Size (kW),Loss (kW)
A,13/24/30,801.7/1091.3/1053.6,72.7869
B,14/24/30,754.0/1099.4/1071.4,71.4572
C,14/24/30,754.0/1099.4/1071.4,70.1
"""


@pytest.fixture(autouse=True)
def no_reference_in_auto(monkeypatch):
    """The search for the reference takes most of an audit's time, and has tests of its own."""
    monkeypatch.setattr(auto, "with_reference", lambda audit: audit)


def test_auto_tells_the_two_33_bus_networks_apart(tmp_path):
    (path := tmp_path / "table.csv").write_text(METHODS)
    first, second, third = orpd.check("auto", path, column="all")
    assert (first.problem.name, first.fits, first.other_studies) == ("feeder33-kashem", True, ())
    assert (second.problem.name, second.fits, second.other_studies) == ("feeder33", True, ())
    assert [first.value, second.value] == pytest.approx([0.0727869, 0.0714572], abs=1e-7)
    assert (third.fits, third.passed, third.problem.name) == (False, False, "feeder33")
    assert "71.45718 kW" in third.summary


def test_without_a_loss_auto_gives_no_verdict(cli, tmp_path):
    (path := tmp_path / "table.txt").write_text("Location 13, 24, 30\nSize (kW) 801.7, 1091.3, 1053.6")
    shown = cli("check", "auto", path)
    assert shown.status == 1
    assert "No loss is given" in shown.out
    assert "feasible" not in shown.out.lower()
    document = cli("check", "auto", path, "--claim", "loss=72.79kW", "--json").json
    assert (document["study"], document["claims"][0]["claimed"]) == ("feeder33-kashem", 0.07279)


@pytest.mark.parametrize(
    ("devices", "loss_kw", "study", "sites"),
    [
        (BANKS, "132.37", "feeder33", "3 shunts of 0 to 2.1 Mvar in steps of 0.15"),
        ({61: 1330.0}, "152.04", "feeder69", "1 shunt of 0 to 3 Mvar"),
        ({"site1.bus": 6, "site1.p_mw": 2.5447, "site1.q_mvar": 1.7502}, "61.36", "feeder33", "MW and 0 to 3 Mvar"),
    ],
)
def test_the_sites_are_made_to_fit(devices, loss_kw, study, sites):
    audit = orpd.check("auto", devices, claims={"loss": loss_kw})
    assert (audit.problem.name, audit.passed, audit.tried[0].shunt_model) == (study, True, "injection")
    assert sites in audit.notices[0]
    assert "read in kW, since in MW" in audit.notices[-1]


def test_auto_finds_shunts_that_are_admittances_and_sizes_past_the_range():
    sites = [{"kind": "shunt", "q_mvar": [0, 5]}]
    (loss_mw,) = orpd.load("feeder69", sites=sites, shunt_model="admittance").evaluate([[9, 3.21]]).objective
    audit = orpd.check("auto", {"Bus": 9, "kvar": 3210}, claims={"loss": f"{loss_mw:.6f}"})
    assert (audit.problem.name, audit.passed, audit.tried[0].shunt_model) == ("feeder69", True, "admittance")


def test_a_named_feeder_gets_sites_and_points_to_its_twin():
    audit = orpd.check(load("feeder33"), KASHEM, claims=["loss=72.79 kW"])
    assert (audit.problem.name, audit.verdict, audit.passed) == ("feeder33", "feasible", False)
    assert [each.study for each in audit.other_studies] == ["feeder33-kashem"]


def test_a_claim_in_kw_with_a_doubtful_comma_is_refused():
    with pytest.raises(orpd.InputError, match="decimals or thousands"):
        orpd.check(load("feeder118"), claims=["loss=1,298kW"])


def test_auto_loads_no_feeder_for_a_transmission_grid(monkeypatch):
    monkeypatch.setattr(feeders, "with_sites", None)
    assert orpd.check("auto", dict(zip(load("ieee14").names, load("ieee14").initial, strict=True))).tried
    with pytest.raises(orpd.InputError, match="No built-in study can read"):
        orpd.check("auto", {"VG1": 1.05, "Bus": 10, "Mvar": 5})


def test_refine_starts_from_a_papers_devices():
    result = orpd.refine(load("feeder33-capacitors"), {"Bus": [6, 30], "kvar": [600, 900]})
    assert result.start["site2.q_mvar"] == 0.9
    assert result.value == pytest.approx(0.1323709, abs=1e-7)


def test_too_many_changes_are_not_hidden_by_rounding():
    problem = orpd.load("ieee30", max_changes=1)
    assert orpd.check(problem, {"T36": "0.96"}).verdict == "feasible"
    audit = orpd.check(problem, {"T36": "0.96", "VG2": "1.041"})
    assert (audit.verdict, [each.kind for each in audit.violations]) == ("infeasible", ["changes"])
