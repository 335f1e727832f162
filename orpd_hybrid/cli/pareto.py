"""Defines the command `orpd pareto`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.answer import Outputs, deliver
from orpd_hybrid.cli.loading import own_objectives_of
from orpd_hybrid.cli.output import progress_display
from orpd_hybrid.cli.solve import METHOD_HELP
from orpd_hybrid.core.objectives import front_objectives


def pareto(
    study: options.Study,
    objectives: Annotated[list[str], Option(metavar="A,B[,C]", help=f"Two or three of {options.SINGLE_OBJECTIVES}.")],
    points: Annotated[int, Option(metavar="N", help="The most points on the front.")] = 30,
    method: Annotated[str, Option(metavar="M", help=METHOD_HELP)] = "hybrid",
    continuous: options.Continuous = False,
    all_controls: options.AllControls = False,
    dispatch: options.Dispatch = None,
    pv_pq: options.PvPq = None,
    fixed: options.Fixed = None,
    max_changes: options.MaxChanges = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    against: Annotated[
        str | None, Option(metavar="FRONT.csv", help="Judge this front: a column for each objective, and any controls.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FRONT.csv", help="Also write the points to this file.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Trace the Pareto front of two or three objectives."""
    names = [each.name for each in front_objectives(options.split(objectives) or (), own_objectives_of(study))]
    outputs = Outputs(json, out, report)
    keys = options.study_keys(all_controls, dispatch, pv_pq, fixed, max_changes)
    with progress_display() as progress:
        problem = outputs.load(study, " + ".join(names), continuous, progress, against, **keys)
        front = orpd.pareto(
            problem, names, points, method=method, seed=seed, time_limit=time_limit, against=against, progress=progress
        )

    from orpd_hybrid.report.terminal.front import describe_front
    from orpd_hybrid.util.files import write_atomically

    def write_page(path: Path) -> None:
        from orpd_hybrid.report.html.front import write_front_page

        write_front_page(path, front)

    as_json = out is not None and out.suffix.lower() == ".json"
    write_points = partial(write_atomically, content=front.to_json()) if as_json else front.write_csv
    answer = front.to_json() if json else describe_front(front)
    deliver(front.notices, [(out, write_points), (report, write_page)], answer, verbose)
    raise Exit(0 if front.points else 1)
