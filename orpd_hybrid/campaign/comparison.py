"""`Comparison`, the object that `orpd.compare` returns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.campaign import convergence, statistics
from orpd_hybrid.campaign.coverage import missing_runs
from orpd_hybrid.campaign.experiment import FORMAT
from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.campaign.sheets import CONTROL_COLUMNS, RUN_COLUMNS, control_rows, run_rows
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.methods.reference import beats_reference


class Comparison:
    """The results of a comparison, as DataFrames.

    If the comparison has an output folder, each DataFrame is also there as a CSV file of the same name.
    """

    notices: tuple[str, ...]
    """Sentences on what was assumed, and warnings about runs that are missing, failed or over their budget."""

    def __init__(self, campaign: Campaign, notices: Sequence[str] = (), proposed: str | None = None) -> None:
        self._campaign = campaign
        self._proposed = proposed_label([each.label for each in campaign.experiment.methods], proposed)
        assumed = (f"{each.study}: {notice}" for each in campaign.experiment.problems for notice in each.notices)
        self.notices = tuple(dict.fromkeys([*assumed, *notices, *caveats(campaign)]))

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A table with one row per study, objective and method. Values and gaps cover the feasible runs only."""
        return statistics.summary(self._campaign)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A table with one row per run. The column `error` says why a run failed, and is otherwise empty."""
        rows = [
            (*row, run.error)
            for entry in self._campaign.entries()
            for row, run in zip(run_rows(self._campaign, entry), entry.runs, strict=True)
        ]
        types = {"value": float, "gap_percent": float, "feasible": bool}
        return pd.DataFrame(rows, columns=[*RUN_COLUMNS, "error"]).astype(types)

    @cached_property
    def controls(self) -> pd.DataFrame:
        """A table of the control values that each run found, with one row per run and control."""
        rows = [row for entry in self._campaign.entries() for row in control_rows(self._campaign, entry)]
        return pd.DataFrame(rows, columns=list(CONTROL_COLUMNS))

    @cached_property
    def times(self) -> pd.DataFrame:
        """A table of each method's mean evaluations and seconds per run, and its time relative to ICOA's."""
        return statistics.times(self._campaign)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """A table of rank-sum tests for each pair of methods.

        `effect_size` is the probability that a run of `method` beats a run of `other`.
        """
        return statistics.pairwise_tests(self._campaign)

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """A table of the methods' Friedman mean ranks across the problems, best first, with the test's p-value."""
        return statistics.friedman(self._places)

    @cached_property
    def versus(self) -> pd.DataFrame:
        """A table of the tests of the proposed method against each rival. `outcome` is "+", "=" or "-"."""
        return statistics.versus(self.tests, self._proposed)

    @cached_property
    def curves(self) -> pd.DataFrame:
        """A table of each search's convergence, after each hundredth of the budget.

        It has the best, median and mean of the runs' best feasible values so far, and the shares of the runs that have
        reached each target. `mean` is empty until every run is feasible, and `median` until more than half are.
        """
        return convergence.curves(self._campaign, self._convergences)

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A table of how often and how soon each method is feasible, and within 10%, 1% and 0.1% of the reference."""
        return convergence.targets(self._campaign, self._convergences)

    @cached_property
    def _places(self) -> statistics.Places:
        return statistics.places_of(self._campaign)

    @cached_property
    def _convergences(self) -> convergence.Convergences:
        return convergence.convergences(self._campaign)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings, the main tables and the notices, as `orpd compare --json` prints them."""
        experiment = self._campaign.experiment
        failed = self.runs[self.runs.error != ""]
        tables = {
            "summary": self.summary,
            "times": self.times,
            "tests": self.tests,
            "ranks": self.ranks,
            "versus": self.versus,
            "targets": self.targets.replace(np.inf, np.nan),
            "failures": failed[["study", "objective", "method", "seed", "error"]],
        }
        shown = {"study", "objective", "discrete", "evaluations"}
        return {
            "format": FORMAT,
            "problems": [problem.model_dump(include=shown) for problem in experiment.problems],
            "methods": [method.label for method in experiment.methods],
            "runs": experiment.runs,
            "seed": experiment.seed,
            "standard": experiment.is_standard,
            **{name: each.astype(object).where(each.notna(), None).to_dict("records") for name, each in tables.items()},
            "notices": list(self.notices),
            "environments": [dict(each) for each in self._campaign.environments],
        }

    def __repr__(self) -> str:
        plan = self._campaign.experiment
        return f"<Comparison: {len(plan.problems)} problems x {len(plan.methods)} methods x {plan.runs} runs>"


def proposed_label(labels: Sequence[str], wanted: str | None) -> str:
    """Return the label of the method that is set against each rival. By default, it is the first."""
    if wanted is None:
        return labels[0]
    if wanted not in labels:
        raise InputError(
            f"The proposed method is {wanted!r}, but no method has that label. Give one of {abridge(labels)}."
        )
    return wanted


def caveats(campaign: Campaign) -> Iterator[str]:
    """Yield warnings about a comparison's results.

    They cover missing, coarse, failed and over-budget runs, runs made with different library versions or processors,
    and notes on Ipopt's reference optima, the proven lower bounds and the best known values.
    """
    experiment = campaign.experiment
    yield from missing_runs(campaign)
    if coarse := sum(bool(run.curve) for entry in campaign.entries() for run in entry.runs):
        yield (
            f"An earlier release stored {coarse} of the runs, with a point for each 1% of the budget only. "
            "Their evaluations to a target are rounded up to that."
        )
    if len(campaign.environments) > 1:
        yield "The runs were made with more than one set of versions or processor type, so they may not repeat exactly."
    for index, problem in enumerate(experiment.problems):
        if campaign.contradicts_bound(index):
            yield f"{problem.title}: a feasible run is below the bound, so none is shown. Please report this."
        best = campaign.best_feasible(index) if problem.known else None
        if problem.known and best and best.value is not None and beats_reference(best.value, problem.known.best):
            yield f"{problem.title}: {best.value:.7g} is a new best known value. It was {problem.known.best:.7g}."
        for found in (campaign.references.get(index), campaign.bounds.get(index)):
            if found and found.note:
                yield f"{problem.title}: {found.note}"
    for entry in campaign.entries():
        problem = experiment.problems[entry.problem]
        place = f"{problem.title}, {experiment.methods[entry.method].label}"
        most = max((run.evaluations for run in entry.runs), default=0)
        if most > problem.evaluations:
            yield f"{place}: runs took up to {most} evaluations, against the budget of {problem.evaluations}."
        if errors := Counter(run.error for run in entry.runs if run.error):
            yield f"{place}: {errors.total()} of {len(entry.runs)} runs failed. {errors.most_common(1)[0][0]}"
