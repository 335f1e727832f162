"""Describes the runs that a campaign lacks, after an interruption or after calls that each named only a part of it."""

from collections import defaultdict
from collections.abc import Iterator

from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.errors import abridge

_MAX_LINES = 6


def missing_runs(campaign: Campaign) -> Iterator[str]:
    """Yield a notice of how many runs are missing, and then notices of which methods lack them on which problems."""
    experiment = campaign.experiment
    if len(campaign) >= experiment.size:
        return
    yield (
        f"Only {len(campaign)} of {experiment.size} runs are made, so the methods are not compared on equal terms. "
        f"To make the rest, compare again with every problem and method, and {experiment.runs} as the number of runs."
    )
    lines = list(_short_cells(campaign))
    yield from lines[:_MAX_LINES]
    if len(lines) > _MAX_LINES:
        yield "More runs are missing. The summary has the number of runs of each method on each problem."


def _short_cells(campaign: Campaign) -> Iterator[str]:
    """Yield one sentence for each group of methods that have the same, too small, count on the same problems."""
    experiment = campaign.experiment
    labels_of: dict[tuple[int, tuple[str, ...]], list[str]] = defaultdict(list)
    for index, method in enumerate(experiment.methods):
        titles_of = defaultdict(list)
        for position, problem in enumerate(experiment.problems):
            titles_of[len(campaign.runs(position, index))].append(f"{problem.study} ({problem.objective})")
        for count, titles in titles_of.items():
            if count < experiment.runs:
                labels_of[count, tuple(titles)].append(f"'{method.label}'")
    for (count, places), labels in labels_of.items():
        verb = "has" if len(labels) == 1 else "have"
        made = f"{count} of {experiment.runs} runs" if count else "no runs"
        yield f"{abridge(labels)} {verb} {made} on {abridge(places)}."
