"""Defines the command `orpd compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.loading import announce_loading, require_studies
from orpd_hybrid.cli.output import progress_display, show_answer

if TYPE_CHECKING:
    from orpd_hybrid.campaign.comparison import Comparison

METHODS_HELP = (
    "Default: the seven searches, icoa,coa,coa1,coa2,sfoa,ssa,wca. Also hybrid, ipopt, lshade, pso, cmaes, "
    "a MATLAB function as GWO.m, a Python one as my.py:NAME, and niapy:algorithm=NAME. "
    "With a label and options: small=icoa:packs=2:coyotes=9+repair, gwo=GWO.m:population=50."
)
Proposed = Annotated[
    str | None, Option(metavar="LABEL", help="The method that is set against each rival. Default: the first.")
]


def compare(
    studies: Annotated[
        list[str], Argument(metavar="STUDY...", help="Built-in studies, study files, networks, or the set `standard`.")
    ],
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the results. Only the runs that it lacks are made.")
    ],
    objectives: Annotated[
        list[str] | None, Option(metavar="A,B", help=f"Any of {options.OBJECTIVE_NAMES}. Default: each study's own.")
    ] = None,
    methods: Annotated[list[str] | None, Option(metavar="A,B", help=METHODS_HELP)] = None,
    runs: Annotated[int, Option(metavar="N", help="Runs of each method on each problem.")] = 50,
    evaluations: options.Evaluations = None,
    seed: Annotated[int, Option(metavar="N", help="The first run's seed; the others count up from it.")] = 0,
    continuous: options.Continuous = False,
    all_controls: options.AllControls = False,
    dispatch: options.Dispatch = None,
    pv_pq: options.PvPq = None,
    fixed: options.Fixed = None,
    max_changes: options.MaxChanges = None,
    repair: options.Repair = False,
    polish: options.Polish = False,
    bound: options.Bound = False,
    proposed: Proposed = None,
    jobs: Annotated[int | None, Option(metavar="N", help="Local processes. Default: up to one a core.")] = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Compare methods over many seeded runs, and write a report."""
    with progress_display() as progress:
        require_studies(studies, options.split(objectives) or [])
        comparison = orpd.compare(
            studies,
            options.split(methods),
            runs,
            objectives=options.split(objectives),
            evaluations=evaluations,
            seed=seed,
            repair=repair,
            polish=polish,
            bound=bound,
            proposed=proposed,
            continuous=continuous,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
            progress=lambda step, share: announce_loading(progress) if step == "loading" else progress(step, share),
            **options.study_keys(all_controls, dispatch, pv_pq, fixed, max_changes),
        )
    show_comparison(comparison, out, json, verbose)
    raise Exit(0 if comparison.summary.success_percent.any() else 1)


def show_comparison(comparison: "Comparison", folder: Path, json: bool, verbose: bool) -> None:
    from orpd_hybrid.report.comparison.terminal import describe_comparison
    from orpd_hybrid.result import to_json

    answer = to_json(comparison.to_dict()) if json else describe_comparison(comparison, folder / "report.html")
    show_answer(answer, comparison.notices, verbose)
