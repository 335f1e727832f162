"""Describes a comparison of methods in sentences. A method is called better only if a statistical test says so."""

from collections.abc import Iterator

from orpd_hybrid.campaign import statistics
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.convergence import is_search
from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.explain.words import counted
from orpd_hybrid.report.comparison.overall import has_ranks, problems_left_out
from orpd_hybrid.report.comparison.tables import feasible_runs, p_text, pairs, rows_of, with_unit
from orpd_hybrid.report.elements import listed, percent
from orpd_hybrid.result import gap_percent
from orpd_hybrid.util.text import full_stop


def overall_finding(comparison: Comparison) -> str:
    """Say which method has the best mean rank over all problems, and what Friedman's test finds."""
    ranks = comparison.ranks
    if not has_ranks(comparison):
        left_out = problems_left_out(comparison) if len(comparison._places.labels) > 1 else ""
        return left_out and f"{left_out} Too few are left to rank the methods."
    first = ranks.iloc[0]
    leaders = list(ranks.method[ranks.mean_rank == first.mean_rank])
    verb = "has" if len(leaders) == 1 else "share"
    words = f"Over {first.problems} problems, {listed(leaders)} {verb} the best mean rank, {first.mean_rank:.2f}."
    if first.p_value < statistics.ALPHA:
        return f"{words} Friedman's test finds that the methods differ ({p_text(first.p_value)})."
    if first.p_value <= 1:  # This skips a NaN p-value, which means that there are too few methods for Friedman's test.
        return f"{words} Friedman's test does not show that the methods differ ({p_text(first.p_value)})."
    return words


def findings(campaign: Campaign, comparison: Comparison, index: int) -> Iterator[str]:
    """Yield sentences on how the methods compare on the campaign's problem with this index."""
    problem = campaign.experiment.problems[index]
    reference = campaign.reference(index)
    summary = rows_of(comparison.summary, problem).set_index("method")
    if summary.empty:
        yield "No run has finished."
        return
    if not summary.success_percent.any():
        yield "No run ended feasible."
        yield from _least_violation(campaign, index)
        yield from _advice_on_feasibility(campaign, index)
        return

    def valued(value: float | None) -> str:
        gap = gap_percent(value, reference)
        return with_unit(problem, value) + ("" if gap is None else f" (gap {percent(gap)}%)")

    ranks = statistics.mean_ranks(statistics.scores(campaign, index))
    leaders = [label for label, rank in ranks.items() if rank == min(ranks.values())]
    leader = leaders[0]
    row = summary.loc[leaders[0]]
    feasible = feasible_runs(row.runs, row.success_percent)
    mean = f"a mean of {valued(row['mean'])}"
    if feasible < row.runs:
        mean += f" over its {counted(feasible, 'feasible run', 'feasible runs')}"
    if not feasible:
        mean = "no feasible run, but small violations"
    if len(ranks) == 1:
        yield f"{leader} has {mean}."
    elif len(leaders) > 1:
        yield f"{listed(leaders)} tie for first; {leader} has {mean}."
    else:
        yield f"{leader} ranks first, with {mean}."

    outcomes = {other: outcome for (label, other), outcome in pairs(comparison, problem).items() if label == leader}
    for words, wanted in (
        ("It is significantly better than", "+"),
        ("It is significantly worse than", "-"),
        ("The tests do not separate it from", "="),
    ):
        others = [other for other, outcome in outcomes.items() if statistics.outcome_of(*outcome) == wanted]
        if others:
            yield f"{words} {listed(others)}."
    if len(ranks) > 1 and not statistics.can_separate(list(summary.runs)):
        yield "With so few runs, no test can be significant."

    label, best = min(campaign.best_runs(index).items(), key=lambda item: item[1].sort_key)
    yield f"The best single run is {valued(best.value)}, by {label} with seed {best.seed}. {best.unenforced}".rstrip()
    if summary.runs.nunique() > 1:
        yield "The numbers of runs differ, and a method with more runs is more likely to have the best one."
    if (bound := campaign.bound(index)) is not None:
        yield full_stop(f"No feasible dispatch can go below {with_unit(problem, bound, 7)}")
    short = summary[summary.success_percent < 100]
    if len(short):
        counts = [
            f"{row.Index} ({feasible_runs(row.runs, row.success_percent)} of {row.runs})" for row in short.itertuples()
        ]
        yield f"Not always feasible: {listed(counts)}."
    yield from _advice_on_feasibility(campaign, index)
    if problem.envelope.unenforced:
        yield f"This study does not enforce {problem.envelope.unenforced}."


def _least_violation(campaign: Campaign, index: int) -> Iterator[str]:
    """Yield how the methods compare on a problem without a feasible run."""
    runs = {label: run for label, run in campaign.best_runs(index).items() if run.excess_pu}
    if not runs:
        return
    ranks = statistics.mean_ranks(statistics.scores(campaign, index))
    if len(set(ranks.values())) > 1:
        yield f"By their violations, the methods rank: {', '.join(sorted(ranks, key=ranks.__getitem__))}."
    label, run = min(runs.items(), key=lambda item: item[1].sort_key)
    yield f"The smallest violation is {run.excess_pu:.3g} p.u., by {label} with seed {run.seed}."


def _advice_on_feasibility(campaign: Campaign, index: int) -> Iterator[str]:
    """Yield the usual cure, if a search without repair ends feasible in at most half of the runs that did not fail."""
    seldom = []
    for place, method in enumerate(campaign.experiment.methods):
        feasible = [run.feasible for run in campaign.runs(index, place) if not run.error]
        is_repaired = method.settings.removesuffix("+polish").endswith("+repair")
        if is_search(method) and not is_repaired and feasible and 2 * sum(feasible) <= len(feasible):
            seldom.append(method.label)
    if not seldom:
        return
    words = f"Few runs of {listed(seldom)} are feasible."
    if campaign.experiment.problems[index].envelope.q_enforced:
        yield f"{words} The usual cure is --repair, which holds generators at their Q limits."
    else:
        yield f"{words} The usual cure, --repair, acts only on Q limits that are enforced. Try more evaluations."
