"""Helpers for the campaign tests: campaigns with invented results, and a reader of a real campaign's result files."""

import pandas as pd

from orpd_hybrid.campaign.experiment import Experiment, MethodRecord, ProblemRecord
from orpd_hybrid.campaign.records import Campaign, RunRecord, RunsEntry, ValueEntry
from tests.support import load


def campaign_of(*problems):
    """Build a campaign from invented results, in which every problem's reference optimum is 4.

    Each problem maps method labels to lists of run values. A value of -1 stands for an infeasible run with a low
    objective, and None for a failed run.
    """
    labels, record = list(problems[0]), ProblemRecord.of(load("ieee30"), None)
    experiment = Experiment(
        problems=[record.model_copy(update={"study": f"s{index}"}) for index in range(len(problems))],
        methods=[MethodRecord(label=label, name=label, settings=label) for label in labels],
        runs=len(problems[0][labels[0]]),
        seed=0,
    )
    campaign = Campaign(experiment)
    for problem, results in enumerate(problems):
        campaign.add(ValueEntry(kind="reference", problem=problem, value=4.0))
        for method, values in enumerate(results.values()):
            runs = [
                RunRecord(seed=seed, error="failed")
                if value is None
                else RunRecord(seed=seed, value=abs(value), feasible=value > 0, excess_pu=value < 0, seconds=method + 1)
                for seed, value in enumerate(values)
            ]
            campaign.add(RunsEntry(problem=problem, method=method, runs=runs))
    return campaign


def stored_rows(folder):
    """Return the text of the folder's result files, without the run times, which are not repeatable."""
    runs = pd.read_csv(folder / "runs.csv", dtype=str).drop(columns="seconds").to_csv()
    return runs, *((folder / f"{name}.csv").read_text() for name in ("controls", "summary", "tests"))
