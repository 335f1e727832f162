"""`orpd solve`."""

from typing import Annotated

from typer import Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.output import progress_display, show, warn
from orpd_hybrid.files import require_writable


def solve(
    study: options.Study,
    objective: options.Objective = None,
    method: Annotated[str, Option(metavar="M", help="hybrid, ipopt or icoa.")] = "hybrid",
    continuous: options.Continuous = False,
    seed: options.Seed = 0,
    evaluations: options.Evaluations = None,
    evaluator: Annotated[str, Option(metavar="NAME", help="fast, or pandapower for every power flow.")] = "fast",
    packs: Annotated[int, Option(metavar="N", help="ICOA's packs.")] = 4,
    coyotes: Annotated[int, Option(metavar="N", help="Coyotes in each pack.")] = 4,
    penalty: Annotated[
        float | None,
        Option(metavar="X", help="A search's price for one p.u. past a limit; inf puts feasibility first."),
    ] = None,
    time_limit: options.TimeLimit = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Find the best dispatch, and have pandapower confirm it."""
    if out:
        require_writable(out)
    with progress_display() as progress:
        progress("loading (the first run also compiles the evaluator)", None)
        result = orpd.solve(
            orpd.load(study, objective, discrete=not continuous),
            method,
            seed,
            evaluations=evaluations,
            evaluator=evaluator,
            time_limit=time_limit,
            packs=packs,
            coyotes=coyotes,
            penalty=penalty,
            progress=progress,
        )

    from orpd_hybrid.report.terminal import describe
    from orpd_hybrid.result import to_json

    for notice in result.notices:
        warn(f"Note: {notice}")
    try:
        if out:
            result.save(out)
    finally:  # a full disk must not cost the result, nor a closed pipe the file
        show(to_json(result.to_dict()) if json else describe(result))
    raise Exit(0 if result.feasible else 1)
