"""Defines the command `orpd solve`."""

from typing import Annotated

from typer import Exit, Option

import orpd_hybrid as orpd
from orpd_hybrid.cli import options
from orpd_hybrid.cli.answer import Answer, Network, Outputs, Schedule, State
from orpd_hybrid.cli.output import progress_display
from orpd_hybrid.util.deadline import Deadline

METHOD_HELP = (
    "hybrid, ipopt, or a search: icoa, coa, coa1, coa2, wca, ssa, sfoa, lshade, pso or cmaes. "
    "Also a MATLAB function as GWO.m, a Python one as my.py:NAME, or niapy:algorithm=NAME. "
    "With options: wca:population=40."
)


def solve(
    study: options.Study,
    objective: options.Objective = None,
    method: Annotated[str, Option(metavar="M", help=METHOD_HELP)] = "hybrid",
    continuous: options.Continuous = False,
    all_controls: options.AllControls = False,
    dispatch: options.Dispatch = None,
    pv_pq: options.PvPq = None,
    fixed: options.Fixed = None,
    max_changes: options.MaxChanges = None,
    seed: options.Seed = 0,
    evaluations: options.Evaluations = None,
    evaluator: Annotated[str, Option(metavar="NAME", help="fast, or pandapower for every power flow.")] = "fast",
    repair: options.Repair = False,
    polish: options.Polish = False,
    bound: options.Bound = False,
    packs: Annotated[int | None, Option(metavar="N", help="Packs of coyotes. Default: 4.")] = None,
    coyotes: Annotated[int | None, Option(metavar="N", help="Coyotes in each pack. Default: 4.")] = None,
    penalty: Annotated[
        float | None,
        Option(metavar="X", help="A search's price for one p.u. past a limit; inf puts feasibility first."),
    ] = None,
    time_limit: options.TimeLimit = None,
    effort: Annotated[float, Option(metavar="N", help="The hybrid searches about N times as long.")] = 1,
    jobs: Annotated[
        int | None, Option(metavar="N", help="Processes for states that share nothing. Default: up to one a core.")
    ] = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    write_network: Network = None,
    state: State = None,
    schedule: Schedule = None,
    report: options.Report = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Find the best dispatch, and have pandapower confirm it."""
    keys = options.study_keys(all_controls, dispatch, pv_pq, fixed, max_changes)
    outputs = Outputs(json, out, report, write_network, bound, schedule, state, verbose)
    with progress_display() as progress:
        problem = outputs.load(study, objective, continuous, progress, **keys)
        result = orpd.solve(
            problem,
            method,
            seed,
            evaluations=evaluations,
            evaluator=evaluator,
            time_limit=time_limit,
            # A whole number makes the method's label show 3, not 3.0.
            effort=int(effort) if float(effort).is_integer() else effort,
            repair=repair,
            polish=polish,
            packs=packs,
            coyotes=coyotes,
            penalty=penalty,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )

        from orpd_hybrid.report.terminal.result import describe

        answer = Answer(result, describe(result))
        deadline = Deadline.after(time_limit).earlier_by(result.seconds)
        answer.add_diagnosis(result, study, deadline)
        if bound:
            from orpd_hybrid.methods.spec import parse_method

            is_hybrid = parse_method(method).name == "hybrid"
            answer.add_proof(progress, deadline, takes_a_better=is_hybrid and result.feasible)
    answer.deliver(outputs)
    raise Exit(0 if result.feasible else 1)
