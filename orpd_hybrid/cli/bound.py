"""Defines the command `orpd bound`."""

from typing import Annotated

from typer import Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.loading import load
from orpd_hybrid.cli.output import progress_display, show_answer


def bound(
    study: options.Study,
    objective: options.Objective = None,
    continuous: options.Continuous = False,
    all_controls: options.AllControls = False,
    dispatch: options.Dispatch = None,
    pv_pq: options.PvPq = None,
    fixed: options.Fixed = None,
    max_changes: options.MaxChanges = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Tighten and branch for up to S seconds. Default: a fixed effort.")
    ] = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Prove a value that no feasible dispatch can get below."""
    keys = options.study_keys(all_controls, dispatch, pv_pq, fixed, max_changes)
    with progress_display() as progress:
        problem = load(study, objective, continuous, progress, **keys)
        found = orpd.bound(problem, time_limit=time_limit, progress=progress)

    from orpd_hybrid.report.terminal.bound import describe_bound
    from orpd_hybrid.result import to_json

    show_answer(to_json(found.to_dict()) if json else describe_bound(found), found.notices, verbose)
    raise Exit(0 if found.bound is not None and found.best is not None else 1)
