"""Campaigns with given results, and what several tests of real ones share."""

import pandas as pd

from orpd_hybrid.campaign.records import (
    Campaign,
    Experiment,
    MethodRecord,
    ProblemRecord,
    RunRecord,
    RunsEntry,
    ValueEntry,
)
from tests.support import load


def campaign_of(*problems):
    """Each problem is values by label: -1 is an infeasible run with a low value, None a failure. The reference is 4."""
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
    """The text of every result that has to repeat."""
    runs = pd.read_csv(folder / "runs.csv", dtype=str).drop(columns="seconds").to_csv()
    return runs, *((folder / f"{name}.csv").read_text() for name in ("controls", "summary", "tests"))
