"""Builds the tables of one problem of a comparison: its summary, targets, pairwise tests and best controls."""

import math
from collections.abc import Iterator

import pandas as pd

from orpd_hybrid.campaign.base_case import BaseCase
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.convergence import FEASIBLE, ends_with_ipopt, target_base
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.campaign.records import Campaign, RunRecord
from orpd_hybrid.campaign.statistics import ALPHA
from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.explain.units import Unit, unit_for
from orpd_hybrid.report.elements import listed, percent, shown
from orpd_hybrid.report.terminal.bound import gap_text
from orpd_hybrid.report.terminal.result import reference_in_words
from orpd_hybrid.solutions.choosing import BASE_CASE
from orpd_hybrid.util.tables import Mark, Table, fixed, largest, significant, trimmed
from orpd_hybrid.util.text import full_stop
from orpd_hybrid.verify.profile import Numbers, Profile

INFEASIBLE_RANKING = "Infeasible runs rank after feasible ones, by their violation."
_STAR_LEVELS = (ALPHA, 0.01, 0.001)
_PLACE_UNITS = ("bus", "branch")  # Only the place of a site has one of these as its unit.
_COUNTING_UNITS = (*_PLACE_UNITS, "position", "step")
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

    A folder from an earlier release does not say whether the grid is a small feeder, so its losses stay in MW.
    """
    return unit_for(problem.objective, bool(problem.base and problem.base.is_small_feeder))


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


def feasible_text(summary: pd.DataFrame) -> list[str]:
    """Return the feasible runs and all runs of each row of a summary, as in "9/10"."""
    return [f"{feasible_runs(row.runs, row.success_percent)}/{row.runs}" for row in summary.itertuples()]


def summary_in_unit(comparison: Comparison, problem: ProblemRecord) -> pd.DataFrame:
    """Return the problem's rows of the summary, with the objective in the unit in which it reads."""
    summary = rows_of(comparison.summary, problem)
    factor = unit_of(problem).factor
    return summary.assign(**{name: summary[name] * factor for name in ("best", "mean", "worst", "std")})


def leaders(summary: pd.DataFrame, statistic: str) -> list[str]:
    """Return the methods whose "best" or "mean" is the lowest as printed, in the summary of one problem.

    A best of more runs, or a mean of only the luckier runs, is not comparable. So a best needs equal numbers of runs,
    and a mean counts only at the highest share of feasible runs.
    """
    if len(summary) < 2 or (statistic == "best" and summary.runs.nunique() > 1):
        return []
    if statistic == "mean":
        summary = summary[summary.success_percent == summary.success_percent.max()]
    lowest = shown(summary[statistic].min())
    return [
        label for label, value in zip(summary.method, summary[statistic], strict=True) if shown(value) == lowest != "-"
    ]


def summary_table(campaign: Campaign, comparison: Comparison, index: int) -> Table:
    """Tabulate each method's feasible runs, values, gaps and times on the problem with this index."""
    problem = campaign.experiment.problems[index]
    summary = summary_in_unit(comparison, problem)
    times = rows_of(comparison.times, problem).set_index("method")
    times = times.reindex(summary.method)
    columns = {
        "Method": list(summary.method),
        "Feasible": feasible_text(summary),
        **{name.title(): [shown(value) for value in summary[name]] for name in ("best", "mean", "worst")},
        "Std": [shown(value, 3) for value in summary["std"]],
        "Best gap %": [percent(value) for value in summary.best_gap_percent],
        "Mean gap %": [percent(value) for value in summary.mean_gap_percent],
    }
    if problem.known:
        columns["To best known %"] = [percent(value) for value in summary.best_known_gap_percent]
    if campaign.bound(index) is not None:
        columns["Proven gap %"] = ["-" if pd.isna(gap) else gap_text(gap)[:-1] for gap in summary.proven_gap_percent]
    columns["Evaluations"] = ["-" if pd.isna(value) else f"{value:.0f}" for value in times.evaluations]
    columns["Seconds"] = [shown(value, 3) for value in times.seconds]
    if times.relative_time.notna().any():
        columns["Time / ICOA"] = [shown(value, 3) for value in times.relative_time]

    marks = dict[tuple[int, int], Mark]()
    for column, name in ((2, "best"), (3, "mean")):
        marks |= {(columns["Method"].index(label), column): "best" for label in leaders(summary, name)}
    marks.update({(row, 1): "bad" for row, success in enumerate(summary.success_percent) if success < 100})

    kind = "discrete" if problem.discrete else "continuous"
    reference = campaign.reference(index)
    bound = campaign.bound(index)
    note = "Values and gaps are over the feasible runs only. "
    if reference is None:
        note += "There is no reference."
    else:
        note += f"Gaps are to {with_unit(problem, reference)}, {reference_in_words(has_choice(problem))}."
    if problem.known:
        note += full_stop(f" The best known value is {with_unit(problem, problem.known.best, 7)}")
    if bound is not None:
        note += full_stop(f" The proven gap is from the best run to the lower bound, {with_unit(problem, bound, 7)}")
    if problem.envelope.unenforced:
        note += f" This study does not enforce {problem.envelope.unenforced}."
    caption = f"{quantity(problem)} on {problem.study}, {kind} controls, budget {problem.evaluations:,} evaluations."
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table("summary", caption, list(columns), rows, "l" + "r" * (len(columns) - 1), note, marks)


def targets_table(comparison: Comparison, index: int) -> Table | None:
    """Tabulate each method's expected evaluations to each target. Return None if there are no runs."""
    campaign = comparison._campaign
    problem = campaign.experiment.problems[index]
    targets = rows_of(comparison.targets, problem)
    if targets.empty:
        return None
    with_ipopt = {method.label for method in campaign.experiment.methods if ends_with_ipopt(method)}
    rows: dict[tuple[str, bool], list[str]] = {}
    for each in targets.itertuples():
        if not math.isnan(each.expected_evaluations):
            expected = "never" if math.isinf(each.expected_evaluations) else f"{each.expected_evaluations:,.0f}"
            reached = feasible_runs(each.runs, each.reached_percent)
            rows.setdefault((each.method, False), [each.method]).append(f"{expected} ({reached}/{each.runs})")
        if each.method in with_ipopt:
            reached = feasible_runs(each.runs, each.final_percent)
            rows.setdefault((each.method, True), [f"{each.method}, at the end"]).append(f"({reached}/{each.runs})")
    header = ["Method", *("Feasible" if name == FEASIBLE else f"Within {name}" for name in targets.target.unique())]
    note = " ".join(_notes_on_targets(campaign, index, targets, with_ipopt))
    caption = f"Expected evaluations to each target on {problem.title}."
    return Table("targets", caption, header, list(rows.values()), "l" + "r" * (len(header) - 1), note)


def _notes_on_targets(campaign: Campaign, index: int, targets: pd.DataFrame, with_ipopt: set[str]) -> Iterator[str]:
    problem = campaign.experiment.problems[index]
    yield (
        "Each cell is the evaluations of all runs, each until it reached the target or ended, over the number of runs "
        "that reached it (ERT). In brackets: those runs, of all runs."
    )
    base = target_base(campaign, index)
    if base is None:
        fault = "missing" if campaign.reference(index) is None else "about 0"
        yield f"The reference is {fault}, so no gap is a target."
    else:
        source = "the reference" if base == campaign.reference(index) else "the best run, which beats the reference"
        yield f"Gaps are to {with_unit(problem, base)}, {source}."
    if with_ipopt.intersection(targets.method):
        yield "Ipopt's work is not counted in evaluations, so what it reaches shows only in a row 'at the end'."
    if coarse := list(targets.method[targets.resolution > 1].unique()):
        step = targets.resolution.max()
        yield f"Some or all runs of {listed(coarse)} were stored coarsely, so they count up to {step:.0f} too many."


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
        "Each cell is the chance that a run of the row's method beats one of the column's (Vargha and Delaney's A). "
        f"{INFEASIBLE_RANKING} Stars are for two-sided p-values below 0.05, 0.01 and 0.001, after Holm's "
        "correction over all pairs. Bold: the row is significantly better."
    )
    return Table("tests", caption, ["Method", *labels], rows, "l" * (1 + len(labels)), note, marks)


def controls_table(campaign: Campaign, index: int) -> Table | None:
    """Tabulate the controls and the generators' Q of each method's best run, beside the base case.

    Return None if there are no runs.
    """
    problem = campaign.experiment.problems[index]
    best = campaign.best_runs(index)
    if not best:
        return None
    base = problem.base
    points: list[RunRecord | BaseCase] = [*best.values(), *([base] if base else [])]
    own = unit_of(problem)
    rows = [
        ["Seed", "", "", "", *(str(each.seed) if isinstance(each, RunRecord) else "" for each in points)],
        ["Feasible", "", "", "", *("yes" if each.feasible else "NO" for each in points)],
        [stored_objective(problem.objective).title, own.name, "", "", *(shown(own.of(each.value)) for each in points)],
    ]
    for at, (name, unit) in enumerate(zip(problem.controls, problem.units, strict=True)):
        settings = _settings([each.controls[at] for each in points], unit)
        rows.append([_label(problem, name), unit, *_limits(problem.lower[at], problem.upper[at]), *settings])
    profiles = [*(run.profile for run in best.values()), *([problem.before] if base else [])]
    outputs = list(_reactive_rows(problem, profiles))
    marks: dict[tuple[int, int], Mark] = {(1, 4 + at): "bad" for at, each in enumerate(points) if not each.feasible}
    header = ["Control", "Unit", "Min", "Max", *best, *([BASE_CASE] if base else [])]
    note = "Rounded here; controls.csv has full precision."
    if outputs:
        note += " QG is a result: the generators' reactive output at that bus."
        note += "" if problem.envelope.q_enforced else " Its limits are not enforced."
    note += "" if base else " The base case is missing, because an earlier release did not store it."
    note += f" {_UNUSED}" if _has_sites(problem) else ""
    caption = f"Each method's best run on {problem.title}."
    return Table("controls", caption, header, rows + outputs, "ll" + "r" * (len(header) - 2), note, marks)


def _label(problem: ProblemRecord, control: str) -> str:
    """Return the control's name. A tap's has its buses too, before any state, as in "T11 (6-9)@peak"."""
    name, at, state = control.partition("@")
    buses = problem.base.tap_buses.get(name) if problem.base else None
    return f"{name} ({buses}){at}{state}" if buses else control


def _limits(lower: float | None, upper: float | None) -> list[str]:
    return trimmed(math.nan if limit is None else limit for limit in (lower, upper))


def _settings(values: Numbers, unit: str) -> list[str]:
    """Format one control's values alike. Trailing zeros stay, since a reader takes the last digit for the precision."""
    if unit in _COUNTING_UNITS and all(value is None or value % 1 == 0 for value in values):
        return fixed(values, 0)
    return significant(values, largest(values), 6)


def _reactive_rows(problem: ProblemRecord, profiles: list[Profile | None]) -> Iterator[list[str]]:
    """Yield a row for each generator bus. A problem with operating states or outages stores no profiles."""
    envelope = problem.envelope
    for at, bus in enumerate(envelope.generators if any(profiles) else ()):
        limits = _limits(envelope.q_min_mvar[at], envelope.q_max_mvar[at])
        outputs = fixed([profile.q_mvar[at] if profile else None for profile in profiles], 3)
        yield [f"QG{bus.removeprefix('bus ')}", "Mvar", *limits, *outputs]
