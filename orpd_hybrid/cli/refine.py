"""Defines the command `orpd refine`."""

from typing import Annotated

from typer import Argument, Exit

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.answer import Answer, Network, Outputs, Schedule, State
from orpd_hybrid.cli.check import SOLUTION_HELP, Column, Encoding
from orpd_hybrid.cli.output import progress_display


def refine(
    study: options.Study,
    solution: Annotated[str, Argument(metavar="SOLUTION", help=SOLUTION_HELP)],
    column: Column = None,
    encoding: Encoding = None,
    objective: options.Objective = None,
    continuous: options.Continuous = False,
    all_controls: options.AllControls = False,
    dispatch: options.Dispatch = None,
    pv_pq: options.PvPq = None,
    fixed: options.Fixed = None,
    max_changes: options.MaxChanges = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    write_network: Network = None,
    state: State = None,
    schedule: Schedule = None,
    report: options.Report = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Make a solution feasible, move it to the steps and polish it."""
    keys = options.study_keys(all_controls, dispatch, pv_pq, fixed, max_changes)
    outputs = Outputs(json, out, report, write_network, schedule=schedule, state=state, verbose=verbose)
    with progress_display() as progress:
        problem = outputs.load(study, objective, continuous, progress, solution, **keys)
        result = orpd.refine(problem, solution, column=column, encoding=encoding, seed=seed, progress=progress)

        from orpd_hybrid.report.terminal.audit import describe_refinement

        answer = Answer(result, describe_refinement(result))
        answer.add_diagnosis(result, study)
    answer.deliver(outputs)
    raise Exit(0 if result.feasible else 1)
