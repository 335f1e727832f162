"""`orpd refine`."""

from typing import Annotated

from typer import Argument, Exit

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.check import SOLUTION_HELP, Column
from orpd_hybrid.cli.output import progress_display, show, warn
from orpd_hybrid.files import require_writable


def refine(
    study: options.Study,
    solution: Annotated[str, Argument(metavar="SOLUTION", help=SOLUTION_HELP)],
    column: Column = None,
    objective: options.Objective = None,
    continuous: options.Continuous = False,
    seed: options.Seed = 0,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Make a solution feasible, move it to the steps and polish it."""
    if out:
        require_writable(out)
    with progress_display() as progress:
        progress("loading (the first run also compiles the evaluator)", None)
        problem = orpd.load(study, objective, discrete=not continuous)
        result = orpd.refine(problem, solution, column=column, seed=seed, progress=progress)

    from orpd_hybrid.report.audit import describe_refinement
    from orpd_hybrid.result import to_json

    for notice in result.notices:
        warn(f"Note: {notice}")
    try:
        if out:
            result.save(out)
    finally:  # a full disk must not cost the result, nor a closed pipe the file
        show(to_json(result.to_dict()) if json else describe_refinement(result))
    raise Exit(0 if result.feasible else 1)
