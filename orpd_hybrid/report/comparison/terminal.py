"""Formats a comparison of methods for the terminal."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from orpd_hybrid.campaign import statistics
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain.tables import Column, from_columns
from orpd_hybrid.report.comparison.findings import findings, overall_finding
from orpd_hybrid.report.comparison.overall import ranks_table, versus_table
from orpd_hybrid.report.comparison.tables import feasible_runs, rows_of, summary_table, with_unit
from orpd_hybrid.report.terminal.screen import Form, Rank, Screen, Section, always, if_room
from orpd_hybrid.report.terminal.shortening import first_rows, table_section
from orpd_hybrid.util.tables import Table

_MAX_METHODS = 16
_MAX_PROBLEMS = 12
_MAX_NAMED = 6
_SPARE_COLUMNS = ("Time / ICOA", "Evaluations", "Worst", "Best gap %", "Seconds", "To best known %", "Std")


def describe_comparison(comparison: Comparison, page: Path) -> Screen:
    """Return the answer of `orpd compare`, which begins with the best method, and ends with the report's `page`."""
    has_one_problem = len(comparison._campaign.experiment.problems) == 1
    body = _one_problem(comparison) if has_one_problem else _several_problems(comparison)
    return Screen(body, [always(f"Report: {page}")])


def _about_problem(comparison: Comparison, index: int) -> tuple[list[str], Table]:
    """Return the title and the findings of the problem with this index, and its table of methods."""
    summary = summary_table(comparison._campaign, comparison, index)
    said = [words for words in findings(comparison._campaign, comparison, index) if words not in summary.note]
    return [summary.caption, *said], summary


def _one_problem(comparison: Comparison) -> list[Section]:
    lines, summary = _about_problem(comparison, 0)
    methods = partial(first_rows, summary)
    return [always(*lines), table_section(methods, "methods", Rank.ANSWER, _MAX_METHODS, _SPARE_COLUMNS, True)]


def _several_problems(comparison: Comparison) -> list[Section]:
    each_problem = []
    for index in range(len(comparison._campaign.experiment.problems)):
        lines, summary = _about_problem(comparison, index)
        each_problem += ["\n".join(lines), summary.as_text()]
    leaders = partial(first_rows, _leaders_table(comparison))
    sections = [
        always(overall_finding(comparison), *_caveats(comparison)),
        table_section(leaders, "problems", Rank.ANSWER, _MAX_PROBLEMS, is_needed=True),
        if_room("\n\n".join(filter(None, each_problem)), "each problem's table", Rank.DETAIL),
    ]
    if ranks := ranks_table(comparison):
        sections.append(if_room(_with_caption(ranks), "the mean ranks", Rank.SUPPORT))
    if versus := versus_table(comparison):
        sections.append(_versus_section(versus))
    return sections


def _with_caption(table: Table) -> str:
    return f"{table.caption}\n{table.as_text()}"


def _versus_section(versus: Table) -> Section:
    """Show the tests of the proposed method, or only their last row, which has the totals."""
    note = "Problems on which it is significantly better (+), not separated (=) and worse (-)."
    totals = replace(versus, header=["", *versus.header[1:]], rows=versus.rows[-1:], note=note)
    full = _with_caption(versus)
    forms = [Form(full), Form(_with_caption(totals), "the p-values"), Form("", "the tests against each rival")]
    return Section(full, forms, Rank.SUPPORT)


def _leaders_table(comparison: Comparison) -> Table:
    """Tabulate the method that ranks first on each problem, with its feasible runs and their mean."""
    campaign = comparison._campaign
    problems = campaign.experiment.problems
    firsts = []
    shares = []
    means = []
    for index, problem in enumerate(problems):
        summary = rows_of(comparison.summary, problem).set_index("method")
        if not summary.success_percent.any():
            firsts.append("no run has finished" if summary.empty else "no feasible run")
            shares.append("")
            means.append("")
            continue
        ranks = statistics.mean_ranks(statistics.scores(campaign, index))
        first, *tied = (label for label, rank in ranks.items() if rank == min(ranks.values()))
        row = summary.loc[first]
        feasible = feasible_runs(row.runs, row.success_percent)
        firsts.append(f"{first}, tied with {len(tied)}" if tied else first)
        shares.append(f"{feasible}/{row.runs:.0f}")
        means.append(with_unit(problem, row["mean"]) if feasible else "")
    columns: list[Column] = [
        ("Problem", "l", [problem.title for problem in problems]),
        ("Ranks first", "l", firsts),
        ("Feasible", "r", shares),
        ("Mean of those", "r", means),
    ]
    return from_columns("leaders", "", columns, "To rank first is not to be significantly better.")


def _feasible_line(comparison: Comparison) -> str:
    """Count the feasible runs over all problems, and name the methods that have others, least often feasible first."""
    runs = Counter[str]()
    feasible = Counter[str]()
    for row in comparison.summary.itertuples():
        runs[row.method] += row.runs
        feasible[row.method] += feasible_runs(row.runs, row.success_percent)
    total = f"{feasible.total()} of {runs.total()} runs are feasible."
    short = sorted(runs - feasible, key=lambda label: feasible[label] / runs[label])
    if not short or len(runs) == 1:
        return total
    counts = [f"{label} ({feasible[label]} of {runs[label]})" for label in short]
    return f"{total} Not always feasible: {abridge(counts, _MAX_NAMED)}."


def _caveats(comparison: Comparison) -> Iterator[str]:
    """Yield what a reader must know before trusting the ranks, summed over all the problems."""
    campaign = comparison._campaign
    problems = campaign.experiment.problems
    summaries = [rows_of(comparison.summary, problem) for problem in problems]
    yield _feasible_line(comparison)
    is_weak = [len(each) > 1 and not statistics.can_separate(list(each.runs)) for each in summaries]
    has_remark = [any(run.unenforced for run in campaign.best_runs(at).values()) for at in range(len(problems))]
    for what, applies in (
        ("No run is feasible on", [not each.success_percent.any() for each in summaries]),
        ("The runs are too few for any test to be significant on", is_weak),
        ("Some limits are not enforced on", [bool(each.envelope.unenforced) for each in problems]),
        ("A best run violates a limit that is not enforced, or was not judged in full, on", has_remark),
    ):
        if titles := [problem.title for problem, is_so in zip(problems, applies, strict=True) if is_so]:
            yield f"{what} {'every problem' if len(titles) == len(problems) else abridge(titles, 2)}."
