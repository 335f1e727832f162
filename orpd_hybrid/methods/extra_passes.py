"""Extra searching that a user can ask of the hybrid method, with the `effort` option or an exact evaluation budget."""

import math
from collections.abc import Callable
from dataclasses import replace

from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.population.search import polish_best, search_once
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.spec import Method


def repeat_for_effort(run: Run, request: Request, one_pass: Callable[[Run, Request], Reference]) -> Reference:
    """Call `one_pass` as many times as the user's `effort` option says, each with a new seed, and keep the best point.

    Return the continuous optimum of the best pass. A problem with one state and no outages gets only one pass, because
    there `effort` lengthens the search over tap and shunt settings instead.
    """
    effort = request.method.effort
    if run.problem.states.is_one_condition or effort == 1:
        return one_pass(run, request)
    request = replace(request, method=replace(request.method, effort=1))
    relaxed = one_pass(run, request)
    if run.deadline.passed:
        return relaxed
    with run.stage("further search"):
        for repeat in range(1, math.ceil(effort)):
            part = run.on_part(run.problem)
            found = one_pass(part, replace(request, seed=request.seed + repeat))
            run.absorb(part.stages)
            if run.deadline.passed:
                break
            # Between two infeasible points, a smaller violation must not be bought with a worse objective.
            is_no_trade = part.best.feasible or part.best.objective <= run.best.objective
            if part.best.beats(run.best) and is_no_trade:
                run.replace_best(part.best)
                run.note_model(part.modelled_best)
                relaxed = found
    return relaxed


def spend_rest_of_budget(run: Run, request: Request) -> None:
    """Run ICOA on all the controls, with any evaluations that the hybrid method has left of a user's exact budget."""
    algorithm = request.method.algorithm
    left = request.budget - sum(stage.evaluations for stage in run.stages)
    if algorithm is None or not run.options.has_exact_budget or left <= 0 or run.deadline.passed:
        return
    if run.problem.states.max_changes == "fewest":  # ICOA alone would not keep the changes few.
        return
    with run.stage("rest of the budget") as tally:
        searched = search_once(run, Method("icoa", "icoa", algorithm, repair=True), left, request.seed)
        tally.evaluations = searched.evaluations
        # An infeasible best point was chosen with care for which limits and outages it leaves violated. So ICOA's point
        # replaces the best point only if ICOA's is feasible.
        if searched.best.feasible and searched.best.beats(run.best):
            run.replace_best(searched.best)
            polish_best(run)
