"""Tests of the short list, of what each further device gains, and of losses in kW."""

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.explain.actions import Actions
from orpd_hybrid.explain.choices.counts import count_rows
from orpd_hybrid.explain.choices.steps import short_list
from orpd_hybrid.explain.energy import energy_lines
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.explain.words import CUT_SHORT
from orpd_hybrid.report.terminal.result import describe
from tests.explain.choices import CAPACITORS, best_of, result_at, three_capacitors
from tests.explain.feeder import feeder
from tests.support import load

pytestmark = pytest.mark.slow
SERIES = {"kind": "series", "compensation": [0, 0.5]}


def steps(result):
    return list(short_list(result._change).steps)


def test_the_answer_leads_with_the_devices_and_their_gains_in_kw():
    result = three_capacitors()
    lead, listed, counts, *_, last = describe(result).in_full.split("\n\n")
    assert listed.splitlines() == [
        "This dispatch adds 3 devices (at most 3):",
        "  Add a capacitor of 0.45 Mvar at bus 12.",
        "  Add a capacitor of 0.45 Mvar at bus 24.",
        "  Add a capacitor of 1.05 Mvar at bus 30.",
    ]
    assert lead.splitlines()[2] == "34.7% less loss: 132.3709 kW, against 202.6771 kW in the base case."
    assert " ".join(counts.splitlines()[3].split()) == "1 143.7000 58.9772 yes capacitor at bus 30"
    assert "132.1726 kW, the best value known with whole choices and continuous settings" in last
    frame = result.by_count_frame
    assert list(frame.index) == [1, 2, 3]
    assert frame.value[3] == result.to_dict()["value"] == pytest.approx(0.1323709, abs=1e-7)
    assert frame.gain.sum() == pytest.approx(0.2026771 - 0.1323709, abs=1e-7)


def test_only_the_loss_of_a_small_radial_grid_reads_in_kw():
    assert [unit_of(load("feeder118"), each).name for each in ("loss", "tvd", "loss + tvd")] == ["kW", "p.u.", ""]
    assert unit_of(load("ieee30")).name == unit_of(orpd.load(feeder())).name == "MW"


def test_unused_sites_are_not_listed_and_do_not_move():
    result = result_at(load("feeder33-capacitors"), CAPACITORS[1] | {"site2.bus": 30, "site3.bus": 9})
    assert steps(result) == ["Add a capacitor of 1.05 Mvar at bus 30."]
    frame = result.controls_frame
    assert list(frame.index[frame.moved]) == ["site1.bus", "site1.q_mvar"]
    assert (frame.name["site2.q_mvar"], frame.after["site2.q_mvar"]) == ("unused", 0)
    assert result.by_count_frame.empty


def test_each_kind_of_device_has_its_words_and_free_controls_get_their_credit():
    generator = {"kind": "generator", "p_mw": [0, 9], "power_factor": 0.8}
    problem = orpd.load("ieee30", sites=[SERIES, {"kind": "shunt", "q_mvar": [-9, 9]}, generator])
    settings = {"site1.branch": 5, "site1.compensation": 0.236, "site2.q_mvar": -2, "site3.bus": 7, "site3.p_mw": 4}
    result = result_at(problem, settings, by_count=(best_of(1, problem, {"site3.p_mw": 4}),))
    assert steps(result) == [
        "Add a series capacitor that takes 23.6% off the reactance of line 5 (2-5).",
        "Add a reactor of 2 Mvar at bus 3.",
        "Add a generator of 4 MW and 3 Mvar at bus 7.",
    ]
    assert "NOT feasible" in short_list(result._change).lead
    assert "not that of the devices alone" in short_list(result._change).note
    assert [each.at_most for each in count_rows(result._change, result.to_dict())] == [1]


def test_no_gain_is_claimed_for_or_against_an_infeasible_count():
    problem = load("ieee30", max_changes=4)
    settings = [{"T36": 0.96}, {"T36": 0.97, "T12": 0.9}, {"VG1": 1.06}, {"T36": 0.97, "T12": 0.9}]
    by_count = tuple(best_of(count, problem, each) for count, each in enumerate(settings, 1))
    result = result_at(problem, settings[-1], by_count=by_count)
    assert steps(result) == ["Set T12 (6-10) from 1.069 to 0.9.", "Set T36 (28-27) from 1.068 to 0.97."]
    assert "Moved" not in describe(result).in_full
    frame = result.by_count_frame
    assert list(frame.feasible) == [True, True, False, True]
    assert list(np.isfinite(frame.gain)) == [False, True, False, False]


def test_a_size_varies_over_the_states_and_a_place_is_no_action():
    states = pd.DataFrame({"time": ["00:00", "12:00"], "load_scale": [0.4, 1]})
    result = result_at(orpd.load("feeder33-capacitors", states=states), CAPACITORS[0] | {"site1.q_mvar@00:00": 0.45})
    assert steps(result) == ["Add a capacitor of 0.45 to 1.2 Mvar at bus 30, with a setting that depends on the state."]
    actions = Actions(result._change)
    assert [(each.control.name, each.after) for each in actions.switchings + actions.set_points] == [
        ("site1.q_mvar", 0.45),
        ("site1.q_mvar", 1.2),
    ]
    assert " kWh saved in 24 h" in energy_lines(result._change).lead
    assert "site2" not in describe(result).in_full


def test_a_change_after_an_outage_is_listed():
    problem = orpd.load("ieee30", max_changes=2, outages={"branches": [6], "corrective": ["VG2"]})
    after_the_outage = problem.names[-1]
    assert steps(result_at(problem, {after_the_outage: 1.06})) == [
        "Keep VG2 at 1.04 p.u., and set it to 1.06 p.u. after a contingency."
    ]
    assert steps(result_at(problem, {"VG2": 1.05, after_the_outage: 1.06})) == [
        "Set VG2 from 1.04 to 1.05 p.u., and to 1.06 p.u. after a contingency."
    ]


def test_violations_after_outages_are_not_set_against_a_start_that_was_judged_without_them():
    problem = orpd.load("ieee30", max_changes=2, outages={"branches": [36]})
    result = result_at(problem, {"T36": 0.97, "T12": 0.9})
    later = len(result.violations)
    assert later and all(each.outages for each in result.violations)
    text = " ".join(describe(result).in_full.split())
    assert f"{later} after contingencies, and none in the intact grid, against 11 in the base case (no con" in text
    assert f"Limits violated, intact grid 11 0 Limits violated, contingencies not judged {later}" in text


def test_a_missing_reference_is_put_down_to_its_cause():
    problem = load("feeder33-capacitors")
    assert "found none that is feasible." in describe(result_at(problem, CAPACITORS[0])).in_full
    assert "The time limit came before" in describe(result_at(problem, CAPACITORS[0], notices=(CUT_SHORT,))).in_full
