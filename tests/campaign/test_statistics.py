import math

import numpy as np
import pytest
from scipy import stats

from orpd_hybrid.campaign import statistics
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.experiment import KnownValues
from orpd_hybrid.campaign.records import ValueEntry
from orpd_hybrid.errors import InputError
from orpd_hybrid.report.comparison import overall
from orpd_hybrid.report.comparison.findings import findings, overall_finding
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


def test_known_values_join_the_summary():
    campaign = campaign_of({"a": [5.0, 6.0]}, {"a": [5.0, 6.0]})
    problem = campaign.experiment.problems[0]
    problem.known = KnownValues(best=4.0, best_source="", bound=3.0, bound_source="")
    campaign.add(ValueEntry(kind="bound", problem=0, value=2.5))
    figures = Comparison(campaign).summary[["best_known", "best_known_gap_percent", "bound", "proven_gap_percent"]]
    np.testing.assert_allclose(figures, [[4, 25, 3, 40], [np.nan] * 4])
    assert not Comparison(campaign).notices
    problem.known.best = 5.5
    assert "5 is a new best known value" in Comparison(campaign).notices[0]


def test_infeasible_runs_rank_by_their_violation():
    campaign = campaign_of({"far": [-0.5, -0.6, -0.7, -0.8], "near": [-0.1, -0.2, -0.3, -0.55], "failed": [None] * 4})
    comparison = Comparison(campaign)
    assert list(comparison.ranks.method) == ["near", "far", "failed"]
    expected = stats.mannwhitneyu([0.5, 0.6, 0.7, 0.8], [0.1, 0.2, 0.3, 0.55], method="exact").pvalue
    assert comparison.tests.p_value[0] == pytest.approx(expected)
    words = " ".join(findings(campaign, comparison, 0))
    assert "rank: near, far, failed. The smallest violation is 0.1 p.u." in words
    assert "Few runs of far and near are feasible. The usual cure is --repair" in words


def test_repair_is_advised_only_to_a_search_that_lacks_it():
    campaign = campaign_of({"a+repair": [-1, -1, 5.0], "ipopt": [-1] * 3, "mostly": [5.0, 5.0, -1]})
    assert "--repair" not in " ".join(findings(campaign, Comparison(campaign), 0))


def test_problems_that_tie_or_lack_a_method_do_not_dilute_the_ranks():
    decided = {"a": [5.0], "b": [6.0], "c": [7.0]}
    tied = dict.fromkeys("abc", (5.0,))
    comparison = Comparison(campaign_of(decided, tied, decided, tied, {"c": [1.0], "a": [2.0]}))
    assert comparison.ranks[["problems", "mean_rank"]].to_numpy().tolist() == [[2, 1], [2, 2], [2, 3]]
    assert "2 problems on which all methods tie, and 1 problem on which some" in overall.ranks_table(comparison).note
    assert "Too few are left" in overall_finding(Comparison(campaign_of(decided, tied)))
    assert "a, b and c share the best mean rank" in overall_finding(Comparison(campaign_of(tied, tied)))


def test_the_critical_difference_against_demsars_paper():
    # Table 5a has the critical values for 2, 5 and 10 methods, and section 3.2.2 the example of 4 on 14 data sets.
    for methods, q_alpha in {2: 1.960, 5: 2.728, 10: 3.164}.items():
        assert statistics.critical_difference(methods, methods * (methods + 1) / 6) == pytest.approx(q_alpha, abs=1e-3)
    assert statistics.critical_difference(4, 14) == pytest.approx(1.25, abs=0.005)
    assert statistics.unseparated(np.array([1, 1.5, 2.2, 2.3, 5]), 1) == [(0, 1), (1, 3)]


def test_one_method_against_each_rival():
    low, high = list(np.arange(1.0, 9)), list(np.arange(11.0, 19))
    campaign = campaign_of({"a": low, "b": high, "c": high}, {"a": high, "b": low})
    assert list(Comparison(campaign).versus.outcome) == ["+", "+", "-"]
    comparison = Comparison(campaign, proposed="b")
    assert comparison.versus[["other", "outcome", "effect_size"]].to_numpy().tolist() == [
        ["a", "-", 0],
        ["c", "=", 0.5],
        ["a", "+", 1],
    ]
    # The exact p-value is 2 in 12,870, and Holm's correction triples it on the problem with three pairs.
    assert overall.versus_table(comparison).rows == [
        ["s0, loss", "4.7e-04 (-)", "1.000 (=)"],
        ["s1, loss", "1.6e-04 (+)", "n/a"],
        ["+/=/-", "1/0/1", "0/1/0"],
    ]
    with pytest.raises(InputError, match="Give one of a, b, c"):
        Comparison(campaign, proposed="d")


def test_the_table_of_all_problems_marks_only_what_is_comparable():
    table = overall.results_table(
        Comparison(campaign_of({"a": [5.0, 7.0], "b": [4.0, -1]}, {"a": [5.0, 7.0], "b": [5.5]}))
    )
    assert [row[1:] for row in table.rows[:4]] == [
        ["Best", "5.00000", "4.00000"],
        ["Mean", "6.00000", "4.00000"],
        ["Std", "1.41", "-"],
        ["Feasible", "2/2", "1/2"],
    ]
    assert set(table.marks) == {(0, 3), (1, 2), (5, 3)}


@pytest.mark.parametrize(("methods", "runs"), [(2, 3), (2, 4), (3, 4), (4, 5), (5, 5)])
def test_the_report_says_when_no_test_can_be_significant(methods, runs):
    comparison = Comparison(
        campaign_of({f"m{order}": list(order + 1 + np.arange(runs) / 9) for order in range(methods)})
    )
    assert ("too few" in overall.versus_table(comparison).note) == (comparison.tests.p_holm.min() >= 0.05)
