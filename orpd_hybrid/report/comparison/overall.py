"""Builds the tables that cover all of a comparison's problems: the results, the wins of one method, and mean ranks."""

from collections import Counter

import pandas as pd

from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.statistics import can_separate
from orpd_hybrid.report.comparison.tables import (
    INFEASIBLE_RANKING,
    feasible_text,
    leaders,
    p_text,
    rows_of,
    summary_in_unit,
    unit_of,
)
from orpd_hybrid.report.elements import shown
from orpd_hybrid.util.tables import Mark, Table

_OUTCOME_MARKS: dict[str, Mark] = {"+": "best", "-": "bad"}


def results_table(comparison: Comparison) -> Table | None:
    """Tabulate every method's results on every problem. Return None unless there are several problems."""
    experiment = comparison._campaign.experiment
    if len(experiment.problems) < 2:
        return None
    labels = [method.label for method in experiment.methods]
    is_uniform = comparison.summary.runs.nunique() == 1 and (comparison.summary.success_percent == 100).all()
    rows: list[list[str]] = []
    marks = dict[tuple[int, int], Mark]()
    for problem in experiment.problems:
        summary = summary_in_unit(comparison, problem)
        cells = {name.title(): [shown(value) for value in summary[name]] for name in ("best", "mean")}
        cells["Std"] = [shown(value, 3) for value in summary["std"]]
        if not is_uniform:
            cells["Feasible"] = feasible_text(summary)
        for offset, name in enumerate(("best", "mean")):
            marks |= {(len(rows) + offset, 2 + labels.index(label)): "best" for label in leaders(summary, name)}
        unit = unit_of(problem).name
        # The study and the objective take a line each, which keeps the first column narrow.
        titles = [problem.study, f"{problem.objective} ({unit})" if unit else problem.objective, "", ""]
        for title, (name, texts) in zip(titles, cells.items(), strict=False):
            by_label = dict(zip(summary.method, texts, strict=True))
            rows.append([title, name, *(by_label.get(label, "-") for label in labels)])
    if is_uniform:
        note = f"Each method has {comparison.summary.runs.iloc[0]} runs on a problem, and all are feasible. "
    else:
        note = "Values are over the feasible runs only. "
    note += (
        "Bold: the lowest best where the numbers of runs are equal, and the lowest mean of those most often feasible."
    )
    return Table(
        "results", "Results on all problems.", ["Problem", "", *labels], rows, "ll" + "r" * len(labels), note, marks
    )


def totals(comparison: Comparison) -> dict[str, Counter[str]]:
    """Count the proposed method's outcomes against each rival that shares a problem with it."""
    versus = comparison.versus
    labels = [method.label for method in comparison._campaign.experiment.methods]
    return {label: counts for label in labels if (counts := Counter(versus.outcome[versus.other == label]))}


def versus_table(comparison: Comparison) -> Table | None:
    """Tabulate the proposed method's tests against each rival, with totals. Return None if there are no tests."""
    counts = totals(comparison)
    if not counts:
        return None
    rows: list[list[str]] = []
    marks = dict[tuple[int, int], Mark]()
    for problem in comparison._campaign.experiment.problems:
        cells = dict.fromkeys(counts, "n/a")
        for test in rows_of(comparison.versus, problem).itertuples():
            p_value = f"{test.p_holm:.1e}" if test.p_holm < 0.001 else f"{test.p_holm:.3f}"
            cells[test.other] = f"{p_value} ({test.outcome})"
            if mark := _OUTCOME_MARKS.get(test.outcome):
                marks[len(rows), 1 + list(counts).index(test.other)] = mark
        rows.append([problem.title, *cells.values()])
    rows.append(["+/=/-", *("/".join(str(each[outcome]) for outcome in "+=-") for each in counts.values())])
    proposed = comparison._proposed
    note = (
        "Each cell is the p-value of a two-sided rank-sum test, after Holm's correction over all pairs of methods on "
        f"that problem. At the 5% level, {proposed} is better (+), worse (-) or not separated (=). {INFEASIBLE_RANKING}"
    )
    if any("n/a" in row[1:] for row in rows):
        note += " n/a: one of the two has no runs."
    counts_of_runs = comparison.summary.groupby(["study", "objective"]).runs.agg(list)
    if weak := sum(len(runs) > 1 and not can_separate(runs) for runs in counts_of_runs):
        note += f" On {weak} of the problems the runs are too few for any test to be significant."
    caption = f"{proposed} against each rival."
    return Table("versus", caption, ["Problem", *counts], rows, "l" + "r" * len(counts), note, marks)


def has_ranks(comparison: Comparison) -> bool:
    """Return whether there are mean ranks of at least two methods over at least two problems."""
    ranks = comparison.ranks
    return len(ranks) >= 2 and ranks.problems.iloc[0] >= 2


def problems_left_out(comparison: Comparison) -> str:
    """Say how many problems do not count for the mean ranks, and why. Return "" if all count."""
    places = comparison._places
    reasons = {"all methods tie": places.tied, "some method has no runs": places.incomplete}
    parts = [f"{count} problem{'' if count == 1 else 's'} on which {why}" for why, count in reasons.items() if count]
    return f"The mean ranks leave out {', and '.join(parts)}." if parts else ""


def ranks_table(comparison: Comparison) -> Table | None:
    if not has_ranks(comparison):
        return None
    ranks = comparison.ranks
    p_value = ranks.p_value.iloc[0]
    sentences = [
        "On each problem, methods are placed by the mean rank of their runs.",
        INFEASIBLE_RANKING,
        problems_left_out(comparison),
        "Friedman's test needs three methods." if pd.isna(p_value) else f"Friedman's test: {p_text(p_value)}.",
    ]
    rows = [[row.method, f"{row.mean_rank:.2f}"] for row in ranks.itertuples()]
    caption = f"Mean ranks over {ranks.problems.iloc[0]} problems."
    return Table("ranks", caption, ["Method", "Mean rank"], rows, "lr", " ".join(filter(None, sentences)))
