"""Builds the tables of a comparison: summaries, pairwise tests, best controls and mean ranks."""

import pandas as pd

from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.campaign.statistics import ALPHA
from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.explain.units import Unit, unit_for
from orpd_hybrid.report.elements import percent, shown
from orpd_hybrid.report.terminal.bound import gap_text
from orpd_hybrid.report.terminal.result import reference_in_words
from orpd_hybrid.util.tables import Mark, Table
from orpd_hybrid.util.text import full_stop

_STAR_LEVELS = (ALPHA, 0.01, 0.001)
_PLACE_UNITS = ("bus", "branch")  # Only the place of a site has one of these as its unit.
_UNUSED = "A site is unused if its sizes are 0, or if an earlier site of its group has the same place."


def rows_of(frame: pd.DataFrame, problem: ProblemRecord) -> pd.DataFrame:
    """Select the rows of `frame` that belong to this problem."""
    return frame[(frame.study == problem.study) & (frame.objective == problem.objective)]


def _has_sites(problem: ProblemRecord) -> bool:
    return any(unit in _PLACE_UNITS for unit in problem.units)


def has_choice(problem: ProblemRecord) -> bool:
    """Return whether the stored problem has sites or limits the changes."""
    return _has_sites(problem) or "the study's key max_changes" in problem.inputs


def unit_of(problem: ProblemRecord) -> Unit:
    """Return the unit in which the problem's objective reads.

    A campaign does not store the grid's shape, so a grid with sites and a single source is taken for a feeder.
    """
    return unit_for(problem.objective, _has_sites(problem) and len(problem.envelope.generators) == 1)


def with_unit(problem: ProblemRecord, value: float | None, digits: int = 6) -> str:
    unit = unit_of(problem)
    return f"{shown(unit.of(value), digits)} {unit.name}".rstrip()


def quantity(problem: ProblemRecord) -> str:
    """Return the title of the problem's objective, with its unit in brackets."""
    title = stored_objective(problem.objective).title
    unit = unit_of(problem).name
    return f"{title} ({unit})" if unit else title


def feasible_runs(runs: int, success_percent: float) -> int:
    return round(runs * success_percent / 100)


def summary_table(campaign: Campaign, comparison: Comparison, index: int) -> Table:
    """Tabulate each method's feasible runs, values, gaps and times on the problem with this index."""
    problem = campaign.experiment.problems[index]
    summary = rows_of(comparison.summary, problem)
    factor = unit_of(problem).factor
    summary = summary.assign(**{name: summary[name] * factor for name in ("best", "mean", "worst", "std")})
    times = rows_of(comparison.times, problem).set_index("method")
    times = times.reindex(summary.method)
    columns = {
        "Method": list(summary.method),
        "Feasible": [
            f"{feasible_runs(*row)}/{row[0]}" for row in zip(summary.runs, summary.success_percent, strict=True)
        ],
        **{name.title(): [shown(value) for value in summary[name]] for name in ("best", "mean", "worst")},
        "Std": [shown(value, 3) for value in summary["std"]],
        "Best gap %": [percent(value) for value in summary.best_gap_percent],
        "Mean gap %": [percent(value) for value in summary.mean_gap_percent],
    }
    if campaign.bound(index) is not None:
        columns["Proven gap %"] = ["-" if pd.isna(gap) else gap_text(gap)[:-1] for gap in summary.proven_gap_percent]
    columns["Evaluations"] = ["-" if pd.isna(value) else f"{value:.0f}" for value in times.evaluations]
    columns["Seconds"] = [shown(value, 3) for value in times.seconds]
    if times.relative_time.notna().any():
        columns["Time / ICOA"] = [shown(value, 3) for value in times.relative_time]

    marks: dict[tuple[int, int], Mark] = {}
    most_often = summary.success_percent == summary.success_percent.max()
    # Only the methods with the highest success rate can have the best mean: a mean over fewer runs is not comparable.
    for column, name, eligible in ((2, "best", summary.success_percent > 0), (3, "mean", most_often)):
        lowest = shown(summary[name][eligible].min())
        for row, (text, counts) in enumerate(zip(columns[name.title()], eligible, strict=True)):
            if counts and text == lowest != "-" and len(summary) > 1:
                marks[row, column] = "best"
    marks.update({(row, 1): "bad" for row, success in enumerate(summary.success_percent) if success < 100})

    kind = "discrete" if problem.discrete else "continuous"
    reference = campaign.reference(index)
    bound = campaign.bound(index)
    note = "Values and gaps are over the feasible runs only. "
    if reference is None:
        note += "There is no reference."
    else:
        note += f"Gaps are to {with_unit(problem, reference)}, {reference_in_words(has_choice(problem))}."
    if bound is not None:
        note += full_stop(f" The proven gap is from the best run to the lower bound, {with_unit(problem, bound, 7)}")
    if problem.envelope.unenforced:
        note += f" This study does not enforce {problem.envelope.unenforced}."
    caption = f"{quantity(problem)} on {problem.study}, {kind} controls, budget {problem.evaluations:,} evaluations."
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table("summary", caption, list(columns), rows, "l" + "r" * (len(columns) - 1), note, marks)


def pairs(comparison: Comparison, problem: ProblemRecord) -> dict[tuple[str, str], tuple[float, float]]:
    """Map each ordered pair of methods to the chance that the first beats the second, and Holm's p-value."""
    found = {}
    for test in rows_of(comparison.tests, problem).itertuples():
        found[test.method, test.other] = test.effect_size, test.p_holm
        found[test.other, test.method] = 1 - test.effect_size, test.p_holm
    return found


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def pairs_table(comparison: Comparison, problem: ProblemRecord) -> Table | None:
    """Tabulate the rank-sum test of every pair of methods. Return None if there are no tests."""
    outcomes = pairs(comparison, problem)
    labels = list(rows_of(comparison.summary, problem).method)
    if not outcomes:
        return None
    rows = [[label] for label in labels]
    marks = dict[tuple[int, int], Mark]()
    for row, label in enumerate(labels):
        for column, other in enumerate(labels, start=1):
            effect, p_holm = outcomes.get((label, other), (None, 1.0))
            stars = "*" * sum(p_holm < level for level in _STAR_LEVELS)
            rows[row].append("" if effect is None else f"{effect:.2f}{stars}")
            if effect is not None and p_holm < ALPHA:
                marks[row, column] = "best" if effect > 0.5 else "bad"
    caption = f"Rank-sum tests on {problem.title}."
    note = (
        "Each cell is the chance that a run of the row's method beats one of the column's (Vargha and Delaney's A), "
        "with infeasible runs last. Stars are for two-sided p-values below 0.05, 0.01 and 0.001, after Holm's "
        "correction over all pairs. Bold: the row is significantly better."
    )
    return Table("tests", caption, ["Method", *labels], rows, "l" * (1 + len(labels)), note, marks)


def controls_table(campaign: Campaign, index: int) -> Table | None:
    """Tabulate the control settings of each method's best run. Return None if there are no runs."""
    problem = campaign.experiment.problems[index]
    best = campaign.best_runs(index)
    if not best:
        return None
    runs = list(best.values())
    own = unit_of(problem)
    rows = [
        ["Seed", "", "", "", *(str(run.seed) for run in runs)],
        ["Feasible", "", "", "", *("yes" if run.feasible else "NO" for run in runs)],
        [stored_objective(problem.objective).title, own.name, "", "", *(shown(own.of(run.value)) for run in runs)],
    ]
    settings = zip(problem.lower, problem.upper, *(run.controls for run in runs), strict=True)
    rows += [
        [name, unit, *(f"{value:.15g}" if unit in _PLACE_UNITS else shown(value) for value in values)]
        for name, unit, values in zip(problem.controls, problem.units, settings, strict=True)
    ]
    marks: dict[tuple[int, int], Mark] = {(1, 4 + column): "bad" for column, run in enumerate(runs) if not run.feasible}
    header = ["Control", "Unit", "Lowest", "Highest", *best]
    note = "Rounded here; controls.csv has full precision."
    note += f" {_UNUSED}" if _has_sites(problem) else ""
    caption = f"Each method's best run on {problem.title}."
    return Table("controls", caption, header, rows, "ll" + "r" * (2 + len(runs)), note, marks)


def ranks_table(comparison: Comparison) -> Table | None:
    """Tabulate the methods' mean ranks. Return None with fewer than two methods or two problems."""
    ranks = comparison.ranks
    if len(ranks) < 2 or ranks.problems.iloc[0] < 2:
        return None
    p_value = ranks.p_value.iloc[0]
    note = "On each problem, methods are placed by the mean rank of their runs, with infeasible runs last. "
    note += "Friedman's test needs three methods." if pd.isna(p_value) else f"Friedman's test: {p_text(p_value)}."
    rows = [[row.method, f"{row.mean_rank:.2f}"] for row in ranks.itertuples()]
    return Table(
        "ranks", f"Mean ranks over {ranks.problems.iloc[0]} problems.", ["Method", "Mean rank"], rows, "lr", note
    )
