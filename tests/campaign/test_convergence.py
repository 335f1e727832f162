import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.packing import MAX_POINTS, packed, unpacked
from orpd_hybrid.campaign.records import RunRecord, ValueEntry
from orpd_hybrid.methods.outcome import Curve
from orpd_hybrid.report.comparison.tables import targets_table
from tests.campaign.made_up import campaign_of, searched
from tests.support import load


def column(campaign, name):
    return Comparison(campaign).targets[name].tolist()


def test_expected_evaluations_by_hand():
    """The targets are 4.4, 4.04 and 4.004. One run stops early, and a failed one counts for the whole budget."""
    runs = [searched({3: 9.0, 100: 4.3, 777: 4.03}), searched({50: 5.0, 200: 4.1}, evaluations=400), -1, None]
    campaign = campaign_of({"a": runs})
    assert column(campaign, "reached_percent") == [50, 50, 25, 0]
    assert column(campaign, "expected_evaluations") == [(3 + 50 + 2000) / 2, (100 + 200 + 2000) / 2, 777 + 2400, np.inf]
    assert column(campaign, "median_evaluations") == [np.inf] * 4
    assert Comparison(campaign).to_dict()["targets"][3]["expected_evaluations"] is None
    assert targets_table(Comparison(campaign), 0).rows == [
        ["a", "1,026 (2/4)", "1,150 (2/4)", "3,177 (1/4)", "never (0/4)"]
    ]


def test_a_mean_waits_for_every_run_and_a_median_for_most():
    runs = [searched({1: 5.0}, evaluations=15), searched({20: 7.0, 31: 6.0}), searched({25: 10.0})]
    curves = Comparison(campaign_of({"a": runs})).curves
    expected = [[10, 5, np.nan, np.nan], [20, 5, 7, np.nan], [30, 5, 7, 22 / 3], [40, 5, 6, 7]]
    np.testing.assert_allclose(curves[["evaluations", "best", "median", "mean"]][:4], expected)
    assert curves.feasible_percent[:3].tolist() == pytest.approx([100 / 3, 200 / 3, 100])
    assert Comparison(campaign_of({"a": [*runs, None]})).curves["mean"].isna().all()


def test_pandapower_has_the_last_word():
    rejected = searched({10: 4.0}, feasible=False, excess_pu=0.1)
    higher = searched({10: 4.03, 20: 4.0}, value=4.1)
    assert column(campaign_of({"a": [rejected, higher]}), "reached_percent") == [50, 50, 0, 0]


def test_what_ipopt_finds_is_not_credited_to_evaluations():
    polished = [searched({10: 4.3}, value=4.0), searched({}, value=4.0)]
    campaign = campaign_of({"a+polish": polished, "hybrid": [4.0, 4.1]})
    np.testing.assert_equal(column(campaign, "expected_evaluations"), [1010, 1010, np.inf, np.inf, *[np.nan] * 4])
    assert column(campaign, "final_percent") == [100] * 6 + [50] * 2
    curves = Comparison(campaign).curves
    assert (set(curves.method), curves.best.min()) == ({"a+polish"}, pytest.approx(4.3))
    labels = [row[0] for row in targets_table(Comparison(campaign), 0).rows]
    assert labels == ["a+polish", "a+polish, at the end", "hybrid, at the end"]


@pytest.mark.parametrize(("reference", "words"), [(None, "is missing"), (1e-9, "is about 0")])
def test_without_a_reference_only_feasibility_is_a_target(reference, words):
    comparison = Comparison(campaign_of({"a": [5.0]}, reference=reference))
    assert list(comparison.targets.target) == ["feasible"]
    assert comparison.curves.within_10_percent.isna().all()
    assert words in targets_table(comparison, 0).note


def test_targets_lie_above_a_negative_reference_and_follow_a_lowered_one():
    campaign = campaign_of({"a": [searched({1: -8.0, 2: -9.5, 3: -9.95, 4: -10.0})]}, reference=-10.0)
    assert column(campaign, "expected_evaluations") == [1, 2, 3, 4]
    campaign.add(ValueEntry(kind="reference", problem=0, value=-11.0))
    assert column(campaign, "expected_evaluations") == [1, 3, np.inf, np.inf]
    # A reference that a run has beaten is no measure.
    campaign.add(ValueEntry(kind="reference", problem=0, value=-8.0))
    assert column(campaign, "expected_evaluations") == [1, 2, 3, 4]


def test_old_runs_mix_with_new_ones_and_count_late():
    old = searched({}, value=4.0, evaluations=995, curve=[None, *[4.3] * 98, 4.0])
    comparison = Comparison(campaign_of({"mixed": [old, searched({7: 4.0})], "new": [searched({7: 4.0})] * 2}))
    assert comparison.targets.expected_evaluations.tolist() == [13.5, 13.5, 501, 501, 7, 7, 7, 7]
    assert comparison.targets.resolution.tolist() == [10] * 4 + [1] * 4
    assert "An earlier release stored 1 of the runs" in comparison.notices[0]
    assert "runs of mixed were stored coarsely" in targets_table(comparison, 0).note


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("count", [0, 1, 300, 50_000])
def test_a_packed_curve_is_small_and_never_better(count, scale):
    rng = np.random.default_rng(count)
    curve = Curve.of(rng.integers(1, 30, count).cumsum(), scale * (3 - rng.random(count).cumsum() / 20))
    text = packed(curve)
    stored = unpacked(text)
    assert len(text) <= 30 + 6 * min(count, MAX_POINTS)
    assert (stored.at(curve.evaluations) >= curve.values).all()
    assert stored.evaluations[:1].tolist() == curve.evaluations[:1].tolist()
    later = curve.evaluations if count <= MAX_POINTS else curve.evaluations * 1.01
    assert (stored.at(later) <= curve.values + 2e-7 * abs(curve.values)).all()


def test_the_stored_form_of_a_curve():
    curve = unpacked("eJxjzmVgYBAEYsYJAgwMDvUADBQB4g==")
    assert (curve.evaluations.tolist(), curve.values.tolist()) == ([3, 70_000], [4.5, -1.25])
    for damaged in ("eJxjzmVgYBAEYsYJAgwMDvUADBQB4g=="[:-4], "text?"):
        with pytest.raises(ValueError, match="improvements"):
            RunRecord(seed=0, improvements=damaged)


def test_the_curve_of_separate_states_is_their_weighted_mean():
    curve = np.tensordot([0.25, 0.75], [Curve.of([2, 9], [8, 4]), Curve.of([5], [12])], 1)[()]
    assert (curve.evaluations.tolist(), curve.values.tolist()) == ([5, 9], [11, 10])


@pytest.mark.slow
def test_curves_and_targets_against_what_an_optimiser_saw():
    problem, seen = load("ieee30"), {}

    def near_the_top(bounds, objective, budget, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(bounds[:, 0], bounds[:, 1], (budget, len(bounds)))
        x[:, :6] = rng.uniform(1.05, 1.09, (budget, 1)) + rng.uniform(0, 0.01, (budget, 6))
        seen[seed] = x.copy()
        objective(x)

    comparison = orpd.compare(problem, [near_the_top], 4, evaluations=300, jobs=1)
    batches = [problem.evaluate(x) for x in seen.values()]
    so_far = np.minimum.accumulate([np.where(each.feasible, each.objective, np.inf) for each in batches], axis=1)
    np.testing.assert_allclose(comparison.curves["mean"].fillna(np.inf), so_far.mean(axis=0)[2::3], rtol=1e-6)
    assert comparison.curves["mean"].iloc[-1] == pytest.approx(comparison.summary["mean"][0], rel=1e-12)
    for row, target in enumerate([1e9, 1.1 * comparison.summary.reference[0]]):
        reached = (so_far[:, -1] <= target).sum()
        assert reached
        assert comparison.targets.expected_evaluations[row] == pytest.approx((so_far > target).sum() / reached + 1)
