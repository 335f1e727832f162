"""The search for the best few changes and sites, against known optima and against trying every subset."""

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.explain.choices.counts import counts_table
from orpd_hybrid.methods.choices.menu import with_option
from orpd_hybrid.methods.choices.sizing import Sizing
from orpd_hybrid.methods.run import Run
from tests.choices.known import problem_of, sites
from tests.choices.small_choices import brute_force, faults_against_brute_force
from tests.methods.tuned import tune
from tests.support import published

pytestmark = pytest.mark.slow


def changed(result, controls=None):
    start = zip(result.problem.names, result.problem.initial, strict=True)
    return {name for name, value in start if abs((controls or result.controls)[name] - value) > 1e-9}


def known_values(study, devices, discrete):
    rows = published("choice-optima").query("study == @study and devices == @devices and discrete == @discrete")
    return dict(zip(rows["count"], rows["value_mw"], strict=True))


def test_the_best_four_changes_include_none_of_the_best_three():
    result = orpd.solve(orpd.load("ieee30", max_changes=4))
    values = {each.count: each.value for each in result.by_count if each.feasible}
    assert values == pytest.approx(known_values("ieee30", "changes", True), rel=1e-6)
    assert changed(result, result.by_count[2].controls) == {"T12", "T36", "QC24"}
    assert changed(result) == {"VG1", "VG2", "VG5", "VG8"}
    assert {each.element for each in result.binding_limits if each.kind == "control_range"} == {"VG1"}


def test_the_best_places_on_steps_differ_from_those_of_the_reference():
    result = orpd.solve(orpd.load("feeder33-capacitors"))
    assert [result.controls[f"site{number}.bus"] for number in (1, 2, 3)] == [12, 24, 30]
    assert result.value == pytest.approx(known_values("feeder33", "capacitors", True)[3], rel=1e-6)
    assert result.reference == pytest.approx(known_values("feeder33", "capacitors", False)[3], rel=1e-6)


@pytest.mark.parametrize(("study", "devices", "most"), [("feeder69", "PQ", 3.0), ("ieee30", "series", 0.5)])
def test_every_count_reaches_its_known_value(study, devices, most):
    known = known_values(study, devices, False)
    result = orpd.solve(problem_of(study, devices, most, max(known), False))
    assert {each.count: each.value for each in result.by_count} == pytest.approx(known, abs=1e-6 * known[1] + 5e-8)


@pytest.mark.parametrize("seed", [0, 1020, 1024, 1050, 1080])
def test_the_answer_equals_trying_every_subset(seed, tmp_path):
    """The quadratic model alone misses the best choice with the last four seeds."""
    assert faults_against_brute_force(seed, tmp_path) == []


def test_the_bounds_from_any_choice_are_below_the_prices():
    problem = orpd.load("ieee30", max_changes=3)
    sizing = Sizing(Run(problem), 3, [], np.random.default_rng(0))
    model = sizing._model_at(sizing.best(0, False))
    base = (1, 9)
    others = np.setdiff1d(np.arange(len(sizing.menu)), base).tolist()
    prices = np.array([model.price(with_option(base, each)).value for each in others])
    for at in (0, 7, 15):
        bounds = model.bounds(with_option(base, others[at]), base, sizing.menu.limits(3, 3))[others]
        assert (bounds <= prices + 1e-3 * (1 + abs(prices))).all()
        assert bounds[at] == pytest.approx(prices[at], rel=1e-3, abs=1e-3)


def test_the_fewest_changes_with_switching_generators():
    result = orpd.solve(orpd.load("ieee118", max_changes="fewest", pv_pq=True))
    assert result.feasible
    assert changed(result) == {"VG54", "VG76"}
    assert [each.feasible for each in result.by_count] == [False, True]


def test_where_the_limit_is_too_low_the_answer_says_how_many_changes_suffice():
    result = orpd.solve(orpd.load("ieee30", max_changes=0))
    assert not result.feasible
    assert changed(result) == set()
    assert (result.sufficient.count, changed(result, result.sufficient.controls)) == (1, {"T36"})
    assert any("max_changes = 1" in each for each in result.notices)


def test_on_a_large_grid_further_changes_mend_what_rounding_breaks(monkeypatch):
    """Two changes hold the limits only with a tap between its steps."""
    tune(monkeypatch, max_buses_for_choice_finalists=0, max_coarse_at_once=0)
    taps = [{"branches": [11, 12, 15, 36], "ratio": [0.9, 1.1], "step": 0.05}]
    result = orpd.solve(orpd.load("ieee30", max_changes=1, taps=taps, loads={"vm_pu": [0.98, 1.05]}))
    assert (result.sufficient.count, result.sufficient.feasible) == (3, True)


def test_a_price_keeps_a_device_from_being_built():
    def sizes(price):
        priced = {"priced": f"loss + {price}*sum(controls['site*.q_mvar'])"}
        result = orpd.solve(orpd.load("feeder33", "priced", objectives=priced, sites=sites("capacitors", 3, 1)))
        return result.controls["site1.q_mvar"]

    assert 0.5 < sizes(0.03) < 1.2  # Without a price, the best size is 1.25 Mvar.
    assert sizes(1) == 0


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_device_has_one_place_over_many_states(is_shared):
    scales = np.linspace(0.4, 1.1, 18).tolist()
    keys = {"states": [{"load_scale": each} for each in scales], "shared": ["site*"] if is_shared else []}
    result = orpd.solve(orpd.load("feeder33", sites=sites("capacitors", 3, 1), **keys))
    assert result.feasible
    assert result.controls["site1.bus"] == 30
    sizes = result.schedule_frame["site1.q_mvar"].to_numpy()
    assert np.ptp(sizes) == 0 if is_shared else sizes / scales == pytest.approx(1.25, rel=0.02)


@pytest.mark.parametrize("method", ["icoa", "icoa+repair+polish"])
def test_a_search_keeps_to_the_limit_and_gets_its_gap(method):
    problem = orpd.load("ieee30", max_changes=1)
    results = [orpd.solve(problem, method, evaluations=1500, seed=seed) for seed in range(4)]
    for result in results:
        assert len(changed(result)) == 1
        assert result.reference == pytest.approx(known_values("ieee30", "changes", False)[1], rel=1e-6)
        assert result.by_count == ()
    # About a quarter of the seeds settle on a control that cannot mend the grid, so only the best has to be optimal.
    best = min(each.value for each in results if each.feasible)
    assert best == pytest.approx(known_values("ieee30", "changes", True)[1], rel=1e-5)


def test_refine_moves_a_poorly_placed_device():
    problem = orpd.load("feeder33", sites=sites("P", 3, 1))
    result = orpd.refine(problem, {"site1.bus": 18, "site1.p_mw": 0.5})
    assert (result.controls["site1.bus"], result.value) == (6, pytest.approx(0.1039659, rel=1e-6))


def test_the_models_hopes_for_far_places_do_not_hide_a_near_gain():
    groups = [
        {"kind": "series", "compensation": [0, 0.5]},
        {"kind": "generator", "p_mw": [0, 30], "power_factor": -0.9},
    ]
    problem = orpd.load("ieee14", "lindex", max_changes=0, sites=groups)
    assert [each.value for each in orpd.solve(problem).by_count] == pytest.approx(brute_force(problem)[1:], rel=1e-6)


def test_a_search_that_is_cut_short_is_not_its_own_reference():
    result = orpd.solve(orpd.load("feeder69-dg"), time_limit=1e-9)
    assert (result.reference, result.gap_percent) == (None, None)
    assert [each.count for each in result.by_count] == [3]
    assert "may gain more than is shown" in counts_table(result._change, result.to_dict()).as_text()


def test_a_stated_budget_is_spent_exactly():
    assert orpd.solve(orpd.load("feeder33", sites=sites("P", 3, 1)), evaluations=321).evaluations == 321
