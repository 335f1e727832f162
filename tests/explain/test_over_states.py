"""Tests of the energy, the actions and the worst outages that a report gives, against pandapower's own results."""

import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.states import State
from orpd_hybrid.explain.actions import Actions
from orpd_hybrid.explain.durations import are_in_sequence, durations_of
from orpd_hybrid.explain.energy import energy_lines
from orpd_hybrid.explain.states import security_lines, state_tables
from orpd_hybrid.explain.worst_outages import ranked_outages, worst_outages_table
from tests.explain.feeder import TAPS, day_audit, feeder, meshed_feeder
from tests.formats.matpower.imports.raw.samples import FIELD
from tests.support import load


def states_named(names, weights=None):
    items = tuple(State(str(name), weight) for name, weight in zip(names, weights or [1] * len(names), strict=True))
    return replace(load("ieee14").states, items=items)


@pytest.mark.parametrize(
    ("names", "hours"),
    [
        (["00:00", "06:00", "18:00", "22:00"], [6, 12, 4, 2]),
        (["08:00", "09:00", "12:00"], [1, 3, 3]),
        (["23:30", "0:00", "0:30"], [0.5] * 3),
        (["2026-06-01 23:45:00", "2026-06-02 00:00:00"], [0.25] * 2),
        (["31.05.2016 23:45", "01.06.2016 00:00"], [0.25] * 2),
        (["2026-03-29 01:00+01:00", "2026-03-29 03:00+02:00"], [1, 1]),
        (range(1, 25), [1] * 24),
        (range(96), [0.25] * 96),
        ([f"h{hour:02}" for hour in range(24)], [1] * 24),
        ([f"s{number}" for number in range(24)], None),
        (range(25), None),
        (["winter", "summer"], None),
        (["2026-01-15 12:00", "2026-07-15 12:00"], None),
        (["12:00", "06:00", "03:00"], None),
        (["2026-06-01 01:00", "2026-06-01 02:00+00:00"], None),
    ],
)
def test_durations_come_from_names_only_where_those_tell_the_time(names, hours):
    states = states_named(names)
    found = durations_of(states)
    assert (found and found.hours.tolist()) == hours
    assert are_in_sequence(states) == (hours is not None)


def test_weights_that_contradict_the_times_leave_the_durations_unknown():
    assert durations_of(states_named(["00:00", "01:00"], [0.9, 0.1])) is None
    assert not are_in_sequence(states_named(range(24), range(1, 25)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heading", "hours"), [("Hours", [6000, 2760]), ("weight (h)", [6000, 2760]), ("weight", None)]
)
def test_weights_are_durations_only_if_their_heading_says_so(heading, hours):
    table = pd.DataFrame({"name": ["low", "high"], heading: [6000, 2760], "load_scale": [0.5, 1]})
    states = orpd.load("ieee14", states=table).states
    found = durations_of(states)
    assert (found and found.hours.tolist()) == hours
    assert not are_in_sequence(states)


def loss_mw(load_scale, tap):
    net = feeder()
    net.load["scaling"] = load_scale
    net.trafo["tap_pos"] = tap
    pp.runpp(net)
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


@pytest.mark.slow
def test_the_energy_saved_is_pandapowers_and_names_a_base_case_that_breaks_limits():
    lines = energy_lines(day_audit((-1, -1, -2))._change)
    before_mwh = np.dot([6, 2, 2], [loss_mw(scale, 0) for scale in (0.5, 0.6, 1.2)])
    after_mwh = np.dot([6, 2, 2], [loss_mw(0.5, -1), loss_mw(0.6, -1), loss_mw(1.2, -2)])
    figures = [float(each) for each in re.findall(r"([\d.]+) MWh", lines.lead)]
    assert figures == pytest.approx([before_mwh - after_mwh, after_mwh, before_mwh], abs=1e-4)
    assert "MWh saved in 10 h" in lines.lead
    assert "violates limits in 1 of 3 states" in lines.caveats


@pytest.mark.slow
def test_an_infeasible_or_lossier_day_saves_nothing():
    infeasible = energy_lines(day_audit((-9, -9, -9))._change).lead
    change = day_audit((-1, -1, -2))._change
    lossier = energy_lines(replace(change, before=day_audit((-9, -9, -9))._change.after)).lead
    assert "No saving is claimed" in infeasible
    assert "more is lost" in lossier
    assert "saved" not in infeasible + lossier


@pytest.mark.slow
def test_actions_are_listed_by_time_and_name_from_the_present_setting():
    (table,) = Actions(day_audit((-1, -1, -2))._change).tables
    moves = [(time, before, after) for time, _, _, before, after, _ in table.rows]
    assert moves == [("00:00", "0", "-1"), ("08:00", "-1", "-2")]
    assert table.rows[0][1].startswith("T-A, Nord 110 to Nord 20")
    assert table.rows[0][1].endswith(", ".join(TAPS))


@pytest.mark.slow
def test_the_worst_outages_have_pandapowers_voltages_and_loadings():
    change = orpd.check(orpd.load(meshed_feeder(), outages={"branches": "all"}))._change
    ranked = ranked_outages(change)
    table = worst_outages_table(change, ranked, 10)
    loadings = []
    for judged, row in zip(ranked, table.rows[1:], strict=True):
        net = meshed_feeder()
        kind, index = judged.outage.key.split(".")
        net[kind].loc[int(index), "in_service"] = False
        pp.runpp(net)
        loadings.append(max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()))
        assert row[2].split("\n") == [f"{net.res_bus.vm_pu.min():.4f}", "Mühle"]
        assert row[4].startswith(f"{loadings[-1]:.1f}%")
    assert len(loadings) == 4
    assert loadings[0] == pytest.approx(max(loadings))
    assert table.rows[1][0].startswith("T-A")
    assert (1, 4) in table.marks
    assert table.rows[-1][1] == "Limits hold"


@pytest.mark.slow
def test_an_outage_that_cuts_load_off_is_not_said_to_hold():
    change = orpd.check(orpd.load(feeder(), outages={"line": [0], "islands": "drop"}))._change
    name, result, lowest, *_ = worst_outages_table(change, ranked_outages(change), 10).rows[1]
    assert name.startswith("Cable 7")
    assert result == "10 MW of load cut off\n1 MW of generation cut off"
    assert lowest.endswith("Nord 20")


@pytest.mark.slow
def test_a_star_point_is_no_extreme_voltage_and_outages_show_their_buses():
    states = [{"name": "day"}, {"name": "night", "load_scale": 0.5}]
    problem = orpd.load(FIELD / "everything.raw", states=states, outages={"branches": "all"})
    change = orpd.check(problem)._change
    (star,) = change.star_buses
    conditions = [
        replace(each, voltage=np.where(each.buses == star, 1.4321, each.voltage)) if each.converged else each
        for each in change.after.conditions
    ]
    assert star in conditions[0].buses
    change = replace(change, after=replace(change.after, conditions=tuple(conditions)))
    tables = [*state_tables(change, 10), worst_outages_table(change, ranked_outages(change), 10)]
    assert {"states", "outages"} <= {table.name for table in tables}
    assert "1.4321" not in str([table.rows for table in tables])
    assert re.search(r"cuts a bus off: \d+ \(\d+-\d+", " ".join(security_lines(change)))
