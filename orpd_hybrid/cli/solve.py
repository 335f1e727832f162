"""`orpd solve`."""

from typing import Annotated

from typer import Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.output import progress_display, show, warn
from orpd_hybrid.errors import InputError
from orpd_hybrid.files import require_writable

METHOD_HELP = "hybrid, ipopt, or a search: icoa, coa, coa1, coa2, wca, ssa or sfoa. With options: wca:population=40."


def solve(
    study: options.Study,
    objective: options.Objective = None,
    method: Annotated[str, Option(metavar="M", help=METHOD_HELP)] = "hybrid",
    continuous: options.Continuous = False,
    seed: options.Seed = 0,
    evaluations: options.Evaluations = None,
    evaluator: Annotated[str, Option(metavar="NAME", help="fast, or pandapower for every power flow.")] = "fast",
    repair: options.Repair = False,
    polish: options.Polish = False,
    packs: Annotated[int | None, Option(metavar="N", help="Packs of coyotes. Default: 4.")] = None,
    coyotes: Annotated[int | None, Option(metavar="N", help="Coyotes in each pack. Default: 4.")] = None,
    penalty: Annotated[
        float | None,
        Option(metavar="X", help="A search's price for one p.u. past a limit; inf puts feasibility first."),
    ] = None,
    time_limit: options.TimeLimit = None,
    out: options.Out = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Find the best dispatch, and have pandapower confirm it."""
    for path in filter(None, (out, report)):
        require_writable(path)
    if out and report and out.resolve() == report.resolve():
        raise InputError(f"{out}: --out and --report name the same file. Give each its own.")
    with progress_display() as progress:
        progress("loading (the first run also compiles the evaluator)", None)
        result = orpd.solve(
            orpd.load(study, objective, discrete=not continuous),
            method,
            seed,
            evaluations=evaluations,
            evaluator=evaluator,
            time_limit=time_limit,
            repair=repair,
            polish=polish,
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
        if report:
            from orpd_hybrid.report.page import write_page

            write_page(report, result)
    finally:  # a full disk must not cost the result, nor a closed pipe the file
        show(to_json(result.to_dict()) if json else describe(result))
    raise Exit(0 if result.feasible else 1)
