import math

import numpy as np
import pytest
from scipy import stats

from orpd_hybrid.campaign import statistics
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.records import ValueEntry
from orpd_hybrid.report.comparison.findings import findings
from orpd_hybrid.report.comparison.tables import summary_table
from tests.campaign.made_up import campaign_of


def test_infeasible_runs_flatter_nothing():
    campaign = campaign_of({"icoa": [5.0, 6.0, 7.0, 8.0, 9.0], "lucky": [4.4, -1, -1, -1, None], "never": [-1] * 5})
    comparison = Comparison(campaign)
    icoa, lucky, never = comparison.summary.to_dict("records")
    figures = {"best": 5, "mean": 7, "worst": 9, "std": math.sqrt(2.5), "best_gap_percent": 25, "mean_gap_percent": 75}
    assert {key: icoa[key] for key in figures} == pytest.approx(figures)
    assert (lucky["mean"], lucky["success_percent"], lucky["runs"]) == (4.4, 20, 5)
    assert np.isnan([lucky["std"], never["best"], never["mean_gap_percent"]]).all()
    assert list(comparison.ranks.method) == ["icoa", "lucky", "never"]
    # Against the runs of 'never', 'lucky' has one that wins, three that tie, and a failed one that loses.
    assert comparison.tests.effect_size.tolist() == pytest.approx([0.8, 1, 0.5])
    assert next(findings(campaign, comparison, 0)).startswith("icoa ranks first")
    assert summary_table(campaign, comparison, 0).marks[0, 3] == "best"
    assert comparison.times.relative_time.tolist() == [1, 2, 3]


def test_a_rank_sum_test_against_counting():
    # Of the 70 ways to split eight ranks into two samples of four, two separate the samples completely.
    assert statistics.rank_sum(np.arange(4.0), np.arange(4.0, 8)) == pytest.approx((2 / 70, 1))
    assert statistics.rank_sum(np.full(4, np.inf), np.full(4, np.inf)) == (1, 0.5)
    a, b = np.random.default_rng(0).choice([1, 2, 3, np.inf], (2, 30))
    assert statistics.rank_sum(a, b)[1] == pytest.approx((a[:, None] < b).mean() + (a[:, None] == b).mean() / 2)


def test_holm():
    assert statistics.holm(np.array([0.01, 0.04, 0.03, 0.005])) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert statistics.holm(np.array([0.6, 0.7])).tolist() == [1, 1]


def test_noise_in_the_last_digits_is_a_tie():
    tests = Comparison(campaign_of({"a": [5 + 1e-10] * 20, "b": [5 + 2e-10] * 20})).tests
    assert (tests.p_holm[0], tests.effect_size[0]) == (1, 0.5)


def test_friedman():
    same = {"a": [7.0], "b": [5.0], "c": [6.0]}
    ranks = Comparison(campaign_of(same, same, same)).ranks
    assert dict(zip(ranks.method, ranks.mean_rank, strict=True)) == {"b": 1, "c": 2, "a": 3}
    # Of the 6**3 ways to rank three methods on three problems, six rank them the same way on every problem.
    assert ranks.p_value[0] == pytest.approx(6 / 6**3)
    many = Comparison(campaign_of(*[same] * 11)).ranks
    # The chi-squared statistic is 22, with two degrees of freedom.
    assert many.p_value[0] == pytest.approx(math.exp(-22 / 2))


def test_friedmans_test_on_few_problems_against_counting():
    assert statistics.friedman_p_value(np.array([[1, 2.5, 2.5]] * 3)) == pytest.approx(3 / 27)
    assert statistics.friedman_p_value(np.array([[1, 2.5, 2.5]] * 3 + [[2, 2, 2]] * 20)) == pytest.approx(3 / 27)
    # These ranks have too many permutations to enumerate, so the test samples them at random.
    one_winner = np.array([[1, 4, 4, 4, 4, 4]] * 3)
    assert statistics.friedman_p_value(one_winner) == statistics.friedman_p_value(one_winner)
    assert statistics.friedman_p_value(one_winner) == pytest.approx(6 / 6**3, rel=0.1)


@pytest.mark.parametrize("seed", range(10))
def test_a_rank_sum_test_of_few_runs_with_ties_against_scipys_permutations(seed):
    rng = np.random.default_rng(seed)
    a, b = (rng.choice([1.0, 2, 3, 4], rng.integers(2, 7)) for _ in range(2))
    expected = stats.mannwhitneyu(a, b, method=stats.PermutationMethod(np.inf)).pvalue
    assert statistics.rank_sum(a, b)[0] == pytest.approx(expected)


def test_ties_make_no_false_significance():
    assert statistics.rank_sum(np.ones(3), np.full(3, np.inf))[0] == pytest.approx(2 / 20)
    four_feasible = np.r_[np.ones(4), np.full(46, np.inf)]
    expected = stats.fisher_exact([[4, 46], [0, 50]]).pvalue
    assert statistics.rank_sum(four_feasible, np.full(50, np.inf))[0] == pytest.approx(expected)


def test_a_bound_gives_a_proven_gap_unless_a_run_is_below_it():
    campaign = campaign_of({"a": [5.0, 6.0]})
    campaign.add(ValueEntry(kind="bound", problem=0, value=4.0))
    assert Comparison(campaign).summary.proven_gap_percent[0] == pytest.approx(20)
    campaign.add(ValueEntry(kind="bound", problem=0, value=5.5))
    assert Comparison(campaign).summary.bound.isna().all()
    assert "below the bound" in Comparison(campaign).notices[-1]
