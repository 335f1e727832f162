"""Statistics of a campaign's runs.

An infeasible run is left out of the objective's means. In every test it ranks after the feasible runs, by its
violation.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from orpd_hybrid.campaign.records import Campaign, RunRecord
from orpd_hybrid.result import gap_percent, proven_gap_percent
from orpd_hybrid.util.arrays import Floats

ALPHA = 0.05
# Values that agree to this many significant digits are tied. Later digits reflect only the solvers' tolerances.
_TIE_DIGITS = 7
# With up to about this many runs or problems, the usual approximations of the rank-sum and Friedman tests give too
# small a p-value.
_SMALL_SAMPLE = 10
# The exact rank-sum test is used only if the smaller sample's size times the total size is at most this. The test's
# time grows with the square of that product.
_MAX_EXACT_SIZE = 10_000
_PERMUTATIONS = 50_000
_KEYS = ["study", "objective", "method"]
_SUMMARY = ["best", "mean", "worst", "std", "success_percent", "reference", "best_gap_percent", "mean_gap_percent"]


def _groups(campaign: Campaign) -> Iterator[tuple[int, list[str], list[RunRecord]]]:
    for entry in campaign.entries():
        yield entry.problem, list(campaign.names(entry.problem, entry.method)), entry.runs


def _frame(rows: list[list[Any]], names: list[str], figures: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*names, *figures]).astype(dict.fromkeys(figures, float))


def summary(campaign: Campaign) -> pd.DataFrame:
    has_known = any(each.known for each in campaign.experiment.problems)
    has_bounds = has_known or bool(campaign.bounds)
    rows = []
    for problem, keys, runs in _groups(campaign):
        values = np.array([run.value for run in runs if run.feasible])
        reference = campaign.reference(problem)
        best = None
        mean = None
        worst = None
        std = None
        success = 100 * len(values) / len(runs)
        if len(values):
            best = values.min()
            worst = values.max()
            # Subtracting the best value makes equal values give an exact mean, and a standard deviation of zero.
            above = values - best
            mean = best + above.mean()
            std = above.std(ddof=1) if len(values) > 1 else None
        gaps = gap_percent(best, reference), gap_percent(mean, reference)
        row = [*keys, len(runs), best, mean, worst, std, success, reference, *gaps]
        if has_bounds:
            bound = campaign.bound(problem)
            row += [bound, proven_gap_percent(best, bound)]
        if has_known:
            known = campaign.experiment.problems[problem].known
            row += [known.best, gap_percent(best, known.best)] if known else [None, None]
        rows.append(row)
    bound_columns = ["bound", "proven_gap_percent"] if has_bounds else []
    known_columns = ["best_known", "best_known_gap_percent"] if has_known else []
    return _frame(rows, [*_KEYS, "runs"], [*_SUMMARY, *bound_columns, *known_columns])


def times(campaign: Campaign) -> pd.DataFrame:
    """Tabulate the mean evaluations and seconds of the runs that did not fail.

    `relative_time` is relative to the first ICOA method, if there is one.
    """
    rows: list[list[Any]] = [
        [*keys, np.mean([run.evaluations for run in ended]), np.mean([run.seconds for run in ended])]
        for _, keys, runs in _groups(campaign)
        if (ended := [run for run in runs if not run.error])
    ]
    icoa = next((method.label for method in campaign.experiment.methods if method.name == "icoa"), None)
    unit = {(study, objective): seconds for study, objective, label, _, seconds in rows if label == icoa}
    rows = [[*row, row[-1] / unit[row[0], row[1]] if (row[0], row[1]) in unit else None] for row in rows]
    return _frame(rows, _KEYS, ["evaluations", "seconds", "relative_time"])


def _standing(run: RunRecord) -> tuple[int, float]:
    """Return a key that sorts feasible runs by value, then infeasible ones by violation, and then all the others."""
    figure = run.value if run.feasible else run.excess_pu
    if figure is None or math.isinf(figure):
        return 2, 0.0
    return 0 if run.feasible else 1, float(f"{figure:.{_TIE_DIGITS}g}")


def scores(campaign: Campaign, problem: int) -> dict[str, Floats]:
    """Return the rank tests' samples by method label: each run's rank among all the runs on this problem."""
    standings = {
        method.label: [_standing(run) for run in runs]
        for index, method in enumerate(campaign.experiment.methods)
        if (runs := campaign.runs(problem, index))
    }
    counts = Counter(key for keys in standings.values() for key in keys)
    ranks = {}
    ahead = 0
    for key, count in sorted(counts.items()):
        ranks[key] = ahead + (count + 1) / 2
        ahead += count
    return {label: np.array([ranks[key] for key in keys]) for label, keys in standings.items()}


def mean_ranks(samples: dict[str, Floats]) -> dict[str, float]:
    return {label: float(ranks.mean()) for label, ranks in samples.items()}


def rank_sum(a: Floats, b: Floats) -> tuple[float, float]:
    """Return the two-sided p-value of the rank-sum test, and Vargha and Delaney's effect size A.

    A is the probability that a run from `a` beats a run from `b`, with a tie counting as half.
    """
    ranks = stats.rankdata(np.concatenate([a, b]))
    if (ranks == ranks[0]).all():
        return 1.0, 0.5
    outcome = stats.mannwhitneyu(ranks[: len(a)], ranks[len(a) :], alternative="two-sided")
    p_value = _exact_rank_sum(ranks, len(a)) if _needs_exact_test(ranks, len(a)) else outcome.pvalue
    return float(p_value), 1 - float(outcome.statistic) / (len(a) * len(b))


def _needs_exact_test(ranks: Floats, first_size: int) -> bool:
    """Return whether the rank-sum test needs its exact p-value, and can afford it.

    The normal approximation fails for a small sample, and also when all but a few runs tie.
    """
    smaller = min(first_size, len(ranks) - first_size)
    untied = len(ranks) - np.unique(ranks, return_counts=True)[1].max()
    return min(smaller, untied) < _SMALL_SAMPLE and smaller * len(ranks) <= _MAX_EXACT_SIZE


def _exact_rank_sum(ranks: Floats, first_size: int) -> float:
    """Return the exact two-sided p-value, over every way to split the ranks into the two samples.

    SciPy's exact method does not allow for ties.
    """
    doubled = np.rint(2 * ranks).astype(int)  # tied ranks may end in .5, so doubling makes them all integers
    sample = min(doubled[:first_size], doubled[first_size:], key=len)
    # ways[k, s] counts the subsets of k doubled ranks whose sum is s.
    ways = np.zeros((len(sample) + 1, len(sample) * doubled.max() + 1))
    ways[0, 0] = 1
    for rank in doubled:
        ways[1:, rank:] = ways[1:, rank:] + ways[:-1, :-rank]
    chances = ways[-1] / ways[-1].sum()
    return min(1.0, 2 * min(chances[: sample.sum() + 1].sum(), chances[sample.sum() :].sum()))


def holm(p_values: Floats) -> Floats:
    """Return the p-values adjusted for multiple comparisons by Holm's step-down method."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(p_values), 0, -1))
    return np.minimum(adjusted, 1)


def pairwise_tests(campaign: Campaign) -> pd.DataFrame:
    """Tabulate a rank-sum test for every pair of methods on each problem.

    Holm's correction is applied over all the pairs of one problem.
    """
    rows = []
    for index, problem in enumerate(campaign.experiment.problems):
        samples = scores(campaign, index)
        pairs = list(combinations(samples, 2))
        outcomes = [rank_sum(samples[a], samples[b]) for a, b in pairs]
        adjusted = holm(np.array([p_value for p_value, _ in outcomes]))
        for pair, (p_value, effect), p_holm in zip(pairs, outcomes, adjusted, strict=True):
            rows.append([problem.study, problem.objective, *pair, p_value, p_holm, effect])
    return _frame(rows, [*_KEYS, "other"], ["p_value", "p_holm", "effect_size"])


def can_separate(runs: Sequence[int]) -> bool:
    """Return whether methods with these numbers of runs can have a significant pair at all, after Holm's correction."""
    *_, second, first = sorted(runs)
    return 2 * math.comb(len(runs), 2) / math.comb(first + second, first) < ALPHA


def versus(tests: pd.DataFrame, proposed: str) -> pd.DataFrame:
    """Select the tests of one method against each rival, and mark its wins with +, its losses with - and others with =.

    The p-values stay corrected over all pairs, so the method may be chosen after the results are known.
    """
    rows = []
    for test in tests[(tests.method == proposed) | (tests.other == proposed)].itertuples():
        is_first = test.method == proposed
        rival = test.other if is_first else test.method
        effect = test.effect_size if is_first else 1 - test.effect_size
        outcome = outcome_of(effect, test.p_holm)
        rows.append([test.study, test.objective, proposed, rival, outcome, test.p_value, test.p_holm, effect])
    return _frame(rows, [*_KEYS, "other", "outcome"], ["p_value", "p_holm", "effect_size"])


def outcome_of(effect: float, p_holm: float) -> str:
    """Return "+" if the first method of a pair is significantly better, "-" if significantly worse, and else "="."""
    if p_holm >= ALPHA:
        return "="
    return "+" if effect > 0.5 else "-"


class Places(NamedTuple):
    """The places of the methods on the problems that count for the mean ranks, and how many problems do not count."""

    labels: list[str]  # the methods that have any runs
    table: Floats  # one row for each problem that counts, and one column for each method
    tied: int  # the problems on which all methods tie
    incomplete: int  # the problems on which some method has no runs


def places_of(campaign: Campaign) -> Places:
    """Place the methods on each problem by the mean rank of their runs.

    A problem on which all tie would pull every mean rank to the middle, so it counts only if all problems are like it.
    """
    by_problem = [mean_ranks(scores(campaign, index)) for index in range(len(campaign.experiment.problems))]
    labels = [each.label for each in campaign.experiment.methods if any(each.label in ranks for ranks in by_problem)]
    complete = [stats.rankdata(list(ranks.values())) for ranks in by_problem if ranks and len(ranks) == len(labels)]
    counted = [row for row in complete if np.ptp(row) > 0] or complete
    return Places(labels, np.array(counted), len(complete) - len(counted), len(by_problem) - len(complete))


def friedman(places: Places) -> pd.DataFrame:
    """Tabulate each method's mean rank, best first. The test needs three methods and two problems."""
    labels = places.labels
    problems = len(places.table)
    rows = []
    if problems:
        p_value = friedman_p_value(places.table) if len(labels) >= 3 and problems >= 2 else None
        rows = [[label, problems, rank, p_value] for label, rank in zip(labels, places.table.mean(axis=0), strict=True)]
    return _frame(sorted(rows, key=lambda row: row[2]), ["method", "problems"], ["mean_rank", "p_value"])


def critical_difference(methods: int, problems: int) -> float:
    """Return the least difference of two mean ranks that Nemenyi's test finds significant (Demsar, JMLR 7, 2006)."""
    q_alpha = stats.studentized_range.ppf(1 - ALPHA, methods, np.inf) / math.sqrt(2)
    return float(q_alpha * math.sqrt(methods * (methods + 1) / (6 * problems)))


def unseparated(ranks: Floats, difference: float) -> list[tuple[int, int]]:
    """Return the first and last index of each longest group of ascending mean ranks that differ by less than this."""
    firsts: dict[int, int] = {}
    for first, rank in enumerate(ranks):
        firsts.setdefault(int(np.searchsorted(ranks, rank + difference)) - 1, first)
    return [(first, last) for last, first in firsts.items() if last > first]


def friedman_p_value(places: Floats) -> float:
    """Return the p-value of Friedman's test, for ranks with one row per problem and one column per method.

    The chi-squared approximation needs many problems that are not all ties. With fewer, a permutation test is used.
    """
    places = places[np.ptp(places, axis=1) > 0]
    problems, methods = places.shape
    if problems > _SMALL_SAMPLE:
        return float(stats.friedmanchisquare(*places.T).pvalue)
    if problems < 2:
        return 1.0
    # The first problem's ranks need not be permuted, since relabelling the methods does not change the statistic.
    sums = places[:1]
    if math.factorial(methods) ** (problems - 1) <= _PERMUTATIONS:
        for row in places[1:]:
            sums = (sums[:, None] + np.array(list(permutations(row)))).reshape(-1, methods)
    else:
        rng = np.random.default_rng(0)
        for row in places[1:]:
            sums = sums + rng.permuted(np.tile(row, (_PERMUTATIONS, 1)), axis=1)
        # The observed ranking is included among the permutations, so that the p-value is never 0.
        sums = np.vstack([sums, places.sum(axis=0)])
    return float(np.mean((sums**2).sum(axis=1) >= (places.sum(axis=0) ** 2).sum()))
