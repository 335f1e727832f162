"""Chooses the figures of a comparison, and gives each its data and its caption.

A figure is returned as a call that draws it. The call can be pickled, so any worker can run it.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from orpd_hybrid.campaign import statistics
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.convergence import FEASIBLE, ends_with_ipopt
from orpd_hybrid.explain.drawing import Level, Picture, shortened
from orpd_hybrid.report.comparison import plots, tables
from orpd_hybrid.report.comparison.column import LINE_IN, column_picture
from orpd_hybrid.report.comparison.overall import has_ranks
from orpd_hybrid.report.elements import listed
from orpd_hybrid.report.html.plots import reactive_power, voltages

Drawing = partial[Picture]
NAMES = ("runs", "mean", "best", "convergence", "targets", "voltages", "generators")
_BOX_ROW_IN = 0.2
_TARGET_ROW_IN = 0.9
_CURVES: dict[plots.Statistic, tuple[str, str]] = {
    "mean": ("mean", "The mean of the runs' best feasible values so far. A line begins once every run is feasible."),
    "best": ("best", "The best feasible value so far of any run."),
    "median": (
        "convergence",
        "The median of the runs' best feasible values so far. A line begins once more than half are feasible.",
    ),
}


def problem_drawings(comparison: Comparison, index: int) -> Iterator[Drawing]:
    """Yield the figures of the problem with this index. A figure that would be empty is left out."""
    campaign = comparison._campaign
    problem = campaign.experiment.problems[index]
    series = list(_series(comparison, index))
    lines = [
        ("reference" if tables.has_choice(problem) else "Ipopt's optimum", campaign.reference(index), "--"),
        ("best known", problem.known.best if problem.known else None, "-."),
        ("lower bound", campaign.bound(index), ":"),
    ]
    levels = [Level(label, value, dashes) for label, value, dashes in lines if value is not None]
    scale = plots.Scale(shortened(tables.quantity(problem), 36), tables.unit_of(problem).factor, levels)
    yield from _box_plot(series, scale)
    searches = [each.convergence for each in series if each.convergence]
    if any(np.isfinite(each.best[-1]) for each in searches):
        yield from _curves(series, problem.evaluations, scale)
        yield _reached(series, problem.evaluations)
    yield from _profiles(comparison, index)


def _series(comparison: Comparison, index: int) -> Iterator[plots.Series]:
    campaign = comparison._campaign
    for place, method in enumerate(campaign.experiment.methods):
        if runs := campaign.runs(index, place):
            excess_pu = np.array([run.excess_pu for run in runs if not run.feasible], float)
            yield plots.Series(
                label=method.label,
                place=place,
                runs=len(runs),
                values=np.array([run.value for run in runs if run.feasible], float),
                violations_pu=excess_pu[np.isfinite(excess_pu) & (excess_pu > 0)],
                convergence=comparison._convergences.get((index, place)),
                ends_with_ipopt=ends_with_ipopt(method),
            )


def _box_plot(series: Sequence[plots.Series], scale: plots.Scale) -> Iterator[Drawing]:
    sentences = []
    widths = []
    if any(len(each.values) for each in series):
        sentences.append(
            "Box plot of the feasible runs' results: the median, the quartiles, and whiskers to the furthest run "
            "within 1.5 times the box's length. Each dot is a run."
        )
        widths.append(2)
    if any(len(each.violations_pu) for each in series):
        sentences.append("Each cross is an infeasible run, at the sum of its violations.")
        widths.append(1)
    if any(len(each.values) < each.runs for each in series):
        sentences.append("In brackets: the feasible runs, of all runs.")
    if any(len(each.values) + len(each.violations_pu) < each.runs for each in series):
        sentences.append("A run that failed, or whose power flow diverges, is not drawn.")
    if widths:
        draw = partial(plots.boxes, series=series, scale=scale)
        height_in = _BOX_ROW_IN * max(len(series), 2)
        yield partial(column_picture, "runs", " ".join(sentences), draw, height_in, widths=widths)


def _curves(series: Sequence[plots.Series], budget: int, scale: plots.Scale) -> Iterator[Drawing]:
    for statistic, (name, caption) in _CURVES.items():
        if not any(np.isfinite(each.final(statistic)) for each in series):
            continue
        if statistic == "median" and sum(bool(each.convergence) for each in series) <= plots.MAX_BANDS:
            caption += " The band lies between the quartiles."
        if any(each.ends_with_ipopt for each in series):
            caption += f" A marker past the budget is the {statistic} after Ipopt, whose work is not in the budget."
        draw = partial(plots.convergence, series=series, statistic=statistic, budget=budget, scale=scale)
        yield partial(column_picture, name, caption, draw)


def _reached(series: Sequence[plots.Series], budget: int) -> Drawing:
    hits = [each.convergence.hits for each in series if each.convergence]
    targets = [target for target in hits[0] if any(np.isfinite(each[target]).any() for each in hits)]
    missed = [target for target in hits[0] if target not in targets]
    caption = "The share of all runs that have found a feasible point"
    if gaps := [target for target in targets if target != FEASIBLE]:
        caption += f", and one within {listed(gaps)} of the reference"
    caption += f". No search comes within {missed[0]}." if missed else "."
    if any(each.ends_with_ipopt for each in series):
        caption += " What Ipopt finds does not count."
    draw = partial(plots.reached, series=series, targets=targets, budget=budget)
    return partial(column_picture, "targets", caption, draw, _TARGET_ROW_IN * max(len(targets), 2), len(targets))


def _profiles(comparison: Comparison, index: int) -> Iterator[Drawing]:
    experiment = comparison._campaign.experiment
    problem = experiment.problems[index]
    best = comparison._campaign.best_runs(index)
    profiles = {
        place: (shortened(method.label) + ("" if run.feasible else " (not feasible)"), run.profile)
        for place, method in enumerate(experiment.methods)
        if (run := best.get(method.label)) and run.profile
    }
    if profiles and problem.envelope.loads:
        draw = partial(voltages, envelope=problem.envelope, before=problem.before, profiles=profiles)
        yield partial(column_picture, "voltages", "Load-bus voltages in each method's best run.", draw)
    if profiles:
        draw = partial(reactive_power, envelope=problem.envelope, profiles=profiles)
        yield partial(column_picture, "generators", "Generator Q in each method's best run.", draw)


def rank_drawings(comparison: Comparison) -> Iterator[Drawing]:
    """Yield the critical-difference diagram, if there are mean ranks over several problems."""
    if not has_ranks(comparison):
        return
    ranks = comparison.ranks
    problems = ranks.problems.iloc[0]
    difference = statistics.critical_difference(len(ranks), problems)
    caption = f"Critical-difference diagram of the mean ranks over {problems} problems, with the best on the left. "
    # Nemenyi's test is made only after Friedman's has found a difference.
    if ranks.p_value.iloc[0] >= statistics.ALPHA:
        groups = [(0, len(ranks) - 1)]
        caption += "Friedman's test does not show that the methods differ, so one bar joins them all."
    else:
        groups = statistics.unseparated(ranks.mean_rank.to_numpy(), difference)
        caption += "A bar joins methods that Nemenyi's test does not separate at the 5% level."
    by_label = dict(zip(ranks.method, ranks.mean_rank, strict=True))
    draw = partial(plots.mean_ranks, ranks=by_label, difference=difference, groups=groups)
    yield partial(column_picture, "ranks", caption, draw, LINE_IN * plots.rank_lines(len(ranks), len(groups)))
