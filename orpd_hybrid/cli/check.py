"""Defines the command `orpd check`."""

from functools import partial
from typing import Annotated

from typer import Argument, Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.answer import Outputs, deliver
from orpd_hybrid.cli.loading import announce_loading, own_objectives_of
from orpd_hybrid.cli.output import progress_display
from orpd_hybrid.errors import InputError

SOLUTION_HELP = "A table of control values (CSV, Excel, pasted text), a result JSON, or kien2021 for the ICOA paper's."
Column = Annotated[str | None, Option(metavar="NAME", help="Which of several solutions, by heading or number.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Of a solution that is not UTF-8, such as cp1251 or gbk.")]


def check(
    study: Annotated[
        str, Argument(metavar="STUDY", help="A built-in study, a study file, a network, or auto to find the paper's.")
    ],
    solution: Annotated[
        str | None, Argument(metavar="SOLUTION", help=f"{SOLUTION_HELP} Default: the base case.")
    ] = None,
    column: Annotated[
        str | None, Option(metavar="NAME", help="Which of several solutions, by heading or number; or all.")
    ] = None,
    encoding: Encoding = None,
    objective: Annotated[
        str | None,
        Option(metavar="NAME", help=f"One of {options.OBJECTIVE_NAMES}. Default: the first claim's, else the study's."),
    ] = None,
    continuous: options.Continuous = False,
    all_controls: options.AllControls = False,
    dispatch: options.Dispatch = None,
    pv_pq: options.PvPq = None,
    fixed: options.Fixed = None,
    max_changes: options.MaxChanges = None,
    claim: Annotated[
        list[str] | None,
        Option(
            metavar="OBJECTIVE=VALUE",
            help="A value to test, with its printed digits, such as loss=72.79kW. Repeatable.",
        ),
    ] = None,
    bound: options.Bound = False,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="With --bound, prove for up to S seconds an objective.")
    ] = None,
    report: options.Report = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Audit a solution's limits, claims and gap to the optimum."""
    keys = options.study_keys(all_controls, dispatch, pv_pq, fixed, max_changes)
    outputs = Outputs(json, report=report, bound=bound)
    if time_limit is not None and not (bound and time_limit > 0):
        raise InputError(f"--time-limit {time_limit:g} is for the proof. Give a positive number, and add --bound.")
    is_auto = study == "auto"
    if is_auto and keys:
        flag = f"--{next(iter(keys)).replace('_', '-')}"
        raise InputError(f"{flag} does not go with auto, which tries the built-in studies as they are. Omit it.")
    outputs.check_inputs(None if is_auto else study, solution)

    from orpd_hybrid.audit.claims import read_claims
    from orpd_hybrid.cli import audits
    from orpd_hybrid.result import to_json

    claimed = read_claims(claim, {} if is_auto else own_objectives_of(study))
    if objective is None and claimed:
        objective = claimed[0][0]
    with progress_display() as progress:
        audit_on = partial(orpd.check, controls=solution, column=column, claims=claim, encoding=encoding)
        proving = audits.Proving(progress, time_limit) if bound else None
        if is_auto:
            announce_loading(progress)
            audit = audit_on("auto", objective=objective, discrete=False if continuous else None)
            found = audits.of_audits(audit, proving)
        else:
            problem = outputs.load(study, objective, continuous, progress, solution, **keys)
            progress("checking", None)
            if proving and claimed and solution is None and column is None:
                found = audits.of_claims_alone(problem, claimed, proving)
            else:
                found = audits.of_audits(audit_on(problem), proving)
    answer = to_json(found.document) if json else found.screen
    deliver(found.document["notices"], [(report, found.write_page)], answer, verbose)
    raise Exit(0 if found.passed else 1)
