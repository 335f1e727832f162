"""Tests that a bound on a problem with sites or `max_changes` is close to the best of all choices, and never above."""

from itertools import combinations, product

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.bounds import bound as module
from orpd_hybrid.bounds.choice import Quota
from orpd_hybrid.bounds.incumbent import Incumbent
from tests.formats.matpower.tiny_case import as_text, tables

NO_CONTROLS = {"generators": {"buses": []}, "taps": [], "shunts": []}
# The taps start between their steps, and the bank starts below its range.
COARSE = {
    "taps": [{"branches": [4, 6], "ratio": [0.92, 1.08], "step": 0.08}],
    "shunts": [{"buses": [3], "values": [9, 20, 40]}],
}
SHUNTS = {"kind": "shunt", "count": 2, "q_mvar": [-10, 20], "step": 10}
GENERATORS = {"kind": "generator", "count": 2, "p_mw": [30, 60], "q_mvar": [-30, 30], "step": 30}


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    """Keeps a poor incumbent poor, so that the objective cut-off does not reveal the optimum."""
    monkeypatch.setattr(Incumbent, "search_on", lambda *_: None)
    monkeypatch.setattr(module, "_CHOICE_WORK", 0.8)
    monkeypatch.setattr(module, "_DEFAULT_WORK", 0.2)  # This also keeps the states in one process.


@pytest.fixture
def tiny(study):
    """Returns a function that loads the five-bus case with random loads and lines, and with these study keys."""

    def load(seed=0, radial=False, **keys):
        case, rng = tables(), np.random.default_rng(seed)
        case["bus"][:, 2:4] *= rng.uniform(0.4, 1.0, (5, 2))
        case["branch"][:, 2:4] *= rng.uniform(0.5, 1.2, (6, 2))
        if radial:
            case["branch"] = case["branch"][[0, 2, 3, 5]]
            case["branch"][2, 9] = 30  # this phase shift changes no flow
        return orpd.load(study(as_text(case), "tiny.m"), **NO_CONTROLS | keys)

    return load


def least_of_all(problem):
    """Return the least feasible value over every place and step, with five values for each continuous control."""
    settings = []
    for control in problem.controls:
        has_steps = control.steps and (problem.discrete or control.unit == "bus")
        values = control.steps if has_steps else np.linspace(control.lower, control.upper, 5)
        settings.append(sorted({control.initial, *values}))
    batch = problem.evaluate(list(product(*settings)))
    return batch.objective[batch.feasible].min(initial=np.inf)


def bound_of(problem, **options):
    return orpd.bound(problem, best=orpd.solve(problem, "icoa", evaluations=10), **options)


def test_the_splits_of_a_quota_cover_every_subset_and_no_larger_one():
    for size, most in ((2, 1), (5, 2), (5, 4)):
        for at in range(1, size):
            splits = list(Quota(np.arange(size)[:, None], most).splits(at))
            for subset in (each for count in range(size + 1) for each in combinations(range(size), count)):
                fits = [all(np.isin(part.options, subset).sum() <= part.most for part in each) for each in splits]
                assert any(fits) == (len(subset) <= most)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "keys"),
    list(
        enumerate(
            [
                {"sites": [SHUNTS]},
                {"sites": [SHUNTS], "radial": True, "shunt_model": "injection"},
                {"sites": [GENERATORS], "radial": True},
                {"sites": [SHUNTS | {"count": 1, "buses": [2, 3, 4]}, GENERATORS | {"count": 1}]},
                {"sites": [{"kind": "generator", "count": 2, "p_mw": [0, 60], "step": 20, "power_factor": -0.9}]},
                {"max_changes": 1, **COARSE},
                {"max_changes": 2, **COARSE},
                {"max_changes": 1, "sites": [SHUNTS | {"count": 1}], **COARSE},
            ]
        )
    ),
)
def test_the_bound_is_just_below_the_best_of_every_choice(tiny, seed, keys):
    problem = tiny(seed, **keys)
    least = least_of_all(problem)
    assert 0.995 * least < bound_of(problem).bound <= least


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["tvd", "lindex"])
def test_other_objectives_get_a_true_bound(tiny, objective):
    problem = tiny(radial=True, objective=objective, sites=[SHUNTS | {"count": 1}])
    least = least_of_all(problem)
    assert 0.3 * least < bound_of(problem).bound <= least


@pytest.mark.slow
def test_a_continuous_size_is_either_zero_or_in_its_range(tiny):
    problem = tiny(radial=True, sites=[{"kind": "shunt", "count": 2, "q_mvar": [25, 30]}])
    least = least_of_all(problem)
    assert 0.999 * least < bound_of(problem).bound <= least


@pytest.mark.slow
@pytest.mark.parametrize("most", [0, 1])
def test_set_points_count_as_changes(tiny, most):
    keys = {"generators": {"vm_pu": [0.95, 1.1]}, "discrete": False}
    problem = tiny(max_changes=most, **keys)
    assert orpd.solve(tiny(**keys)).value * 1.05 < bound_of(problem).bound <= least_of_all(problem)


@pytest.mark.slow
def test_set_points_out_of_range_must_change(tiny):
    assert bound_of(tiny(max_changes=1, generators={"vm_pu": [1.03, 1.1]})).infeasible


@pytest.mark.slow
def test_a_set_point_that_its_bus_may_leave_is_not_counted(tiny):
    problem = tiny(max_changes=1, pv_pq=True, generators={"vm_pu": [0.95, 1.1], "q_mvar": {"2": [-1, 1]}})
    found = bound_of(problem)
    assert found.bound <= least_of_all(problem) < np.inf
    assert any("does not count the set points" in notice for notice in found.notices)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["injection", "admittance"])
def test_a_price_on_the_sizes_is_in_the_bound(tiny, model):
    priced = {"objectives": {"priced": "loss + 0.002*sum(controls['site*.q_mvar'])"}, "objective": "priced"}
    problem = tiny(radial=True, shunt_model=model, sites=[SHUNTS | {"q_mvar": [0, 20], "step": 5}], **priced)
    least = least_of_all(problem)
    assert 0.998 * least < bound_of(problem).bound <= least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sites": [{"kind": "series", "compensation": [0, 0.5]}]}, "series capacitors"),
        ({"sites": [SHUNTS], "objective": "far", "objectives": {"far": "controls['site1.bus']"}}, "place of a site"),
    ],
)
def test_what_is_not_covered_gets_no_bound(tiny, keys, cause):
    found = bound_of(tiny(**keys))
    assert found.bound is None and "There is no bound" in found.notices[-1] and cause in found.notices[-1]


@pytest.mark.slow
def test_the_bound_for_the_fewest_changes_holds_for_any_number(tiny):
    problem = tiny(max_changes="fewest", **COARSE)
    found = orpd.bound(problem)
    assert found.bound <= least_of_all(problem) and "set max_changes to a number" in found.notices[-1]


@pytest.mark.slow
def test_each_state_is_bounded_with_a_choice_of_its_own(tiny):
    states = [{"load_scale": 1.0}, {"load_scale": 0.6}]
    problem = tiny(radial=True, sites=[GENERATORS | {"count": 1}], states=states)
    found = bound_of(problem)
    assert 0.5 * least_of_all(problem) < found.bound <= least_of_all(problem)
    assert any("each state alone" in notice for notice in found.notices)


@pytest.mark.slow
def test_a_small_loss_on_a_feeder_is_proven_to_four_digits(monkeypatch):
    monkeypatch.setattr(module, "_CHOICE_WORK", 2.0)
    problem = orpd.load("feeder69", sites=[{"kind": "generator", "p_mw": [0, 3], "q_mvar": [0, 3]}])
    found = orpd.bound(problem, claim=0.0231)
    assert found.best == pytest.approx(0.0231695, rel=1e-5)
    assert found.gap_percent < 0.011 and found.rules_out(0.0231, 0.00005)
