"""Helpers for the campaign tests: campaigns with invented results, and a reader of a real campaign's result files."""

from functools import cache

import pandas as pd

from orpd_hybrid.campaign.experiment import Experiment, MethodRecord, ProblemRecord
from orpd_hybrid.campaign.packing import packed
from orpd_hybrid.campaign.records import Campaign, RunRecord, RunsEntry, ValueEntry
from orpd_hybrid.methods.outcome import Curve
from tests.support import load

BUDGET = 1000


@cache
def _problem_record():
    return ProblemRecord.of(load("ieee30"), BUDGET).model_copy(update={"notices": []})


def campaign_of(*problems, reference=4.0):
    """Build a campaign from invented results, in which every problem has the same reference optimum.

    Each problem maps method labels to lists of runs. A positive number is a feasible run with that value. A negative
    one is an infeasible run with a low objective, which violates its limits by that much. None is a failed run, and a
    `RunRecord` stands for itself. A method that a problem does not list has no runs there.
    """
    labels = list(dict.fromkeys(label for results in problems for label in results))
    experiment = Experiment(
        problems=[_problem_record().model_copy(update={"study": f"s{index}"}) for index in range(len(problems))],
        methods=[MethodRecord(label=label, name=label, settings=label) for label in labels],
        runs=max(len(runs) for results in problems for runs in results.values()),
        seed=0,
    )
    campaign = Campaign(experiment)
    for problem, results in enumerate(problems):
        campaign.add(ValueEntry(kind="reference", problem=problem, value=reference))
        for label, values in results.items():
            method = labels.index(label)
            runs = [
                _run(value).model_copy(update={"seed": seed, "seconds": method + 1})
                for seed, value in enumerate(values)
            ]
            campaign.add(RunsEntry(problem=problem, method=method, runs=runs))
    return campaign


def _run(value):
    if value is None:
        return RunRecord(seed=0, error="failed")
    if isinstance(value, RunRecord):
        return value
    return searched({BUDGET: value}) if value > 0 else searched({}, value=1.0, feasible=False, excess_pu=-value)


def searched(improvements, **changes):
    """Return a feasible run with these improvements, by evaluation. `changes` replace any of its fields."""
    fields = {
        "evaluations": BUDGET,
        "value": min(improvements.values(), default=None),
        "feasible": True,
        "excess_pu": 0.0,
        "controls": _problem_record().lower,
        "improvements": packed(Curve.of(list(improvements), list(improvements.values()))),
    }
    return RunRecord(seed=0, **fields | changes)


def stored_rows(folder):
    """Return the text of the folder's result files, without the run times, which are not repeatable."""
    runs = pd.read_csv(folder / "runs.csv", dtype=str).drop(columns="seconds").to_csv()
    return runs, *(
        (folder / f"{name}.csv").read_text() for name in ("controls", "summary", "tests", "curves", "targets")
    )
