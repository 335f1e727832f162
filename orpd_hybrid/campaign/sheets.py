"""Builds the rows of a campaign's CSV files."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from orpd_hybrid.campaign.records import Campaign, RunsEntry
from orpd_hybrid.result import gap_percent
from orpd_hybrid.tables.writing import to_csv

RUN_COLUMNS = ("study", "objective", "method", "seed", "value", "feasible", "gap_percent", "evaluations", "seconds")
CONTROL_COLUMNS = ("study", "objective", "method", "seed", "control", "value")
Row = Sequence[Any]


def run_rows(campaign: Campaign, entry: RunsEntry) -> Iterator[Row]:
    names = campaign.names(entry.problem, entry.method)
    reference = campaign.reference(entry.problem)
    for run in entry.runs:
        gap = gap_percent(run.value, reference)
        yield *names, run.seed, run.value, run.feasible, gap, run.evaluations, run.seconds


def control_rows(campaign: Campaign, entry: RunsEntry) -> Iterator[Row]:
    names = campaign.names(entry.problem, entry.method)
    controls = campaign.experiment.problems[entry.problem].controls
    for run in entry.runs:
        for control, value in zip(controls, run.controls, strict=False):  # a failed run has no control values
            yield *names, run.seed, control, value


def frame_to_csv(frame: pd.DataFrame) -> bytes:
    return to_csv([list(frame.columns), *frame.itertuples(index=False)])
