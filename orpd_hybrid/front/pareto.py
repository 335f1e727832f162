"""`orpd.pareto`, which traces the trade-off between two or three objectives."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.violation import STORED_WORDING, unenforced_note
from orpd_hybrid.errors import InputError, abridge, require_whole
from orpd_hybrid.explain.words import CUT_SHORT
from orpd_hybrid.formats.load import for_objectives
from orpd_hybrid.front.against import judge_row
from orpd_hybrid.front.aiming import Point, ReferencePointSolver, values_of
from orpd_hybrid.front.front import Front
from orpd_hybrid.front.geometry import ideal_and_spans, not_dominated
from orpd_hybrid.front.reader import read_front
from orpd_hybrid.front.spreading import coarse_to_fine, first_aims, widest_gap
from orpd_hybrid.methods.ipopt import require_modellable, why_not_modelled
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.methods.solve import method_for, require_time_limit, solve
from orpd_hybrid.methods.spec import parse_method
from orpd_hybrid.problem import Problem, require_controls, require_problem, with_objective, working_copy
from orpd_hybrid.result import Result
from orpd_hybrid.search.base import require_count
from orpd_hybrid.util.deadline import Deadline

MAX_POINTS = 1000
_CORNER_SHARE = 0.6  # the share of a time limit that is spent on optimising each objective alone
# When an end point of the front is solved again to improve the other objectives, none of its objective values may get
# worse by more than this share.
_STILL_OPTIMAL = 1e-7
# Tracing stops after this many fruitless solves per requested point. A solve is fruitless if it finds no new point, as
# happens when its target in objective space lies in a gap of the front.
_FRUITLESS_SOLVES_PER_POINT = 0.5


def pareto(
    problem: Problem,
    objectives: Iterable[str | Callable[[Any], Any]],
    points: int = 30,
    *,
    method: str | Callable[..., Any] = "hybrid",
    seed: int = 0,
    time_limit: float | None = None,
    against: Any = None,
    progress: Progress | None = None,
) -> Front:
    """Trace the Pareto front of two or three objectives (docs/fronts.md).

    Args:
        problem: The problem, from `load`. The objective that it was loaded with is not used.
        objectives: The objectives to trade off. Each is a name, built in or from the study's `objectives`, or a
            function of one power flow.
        points: The most points to find, up to 1,000. They are spread evenly along the front.
        method: The method that finds each point, as for `solve`.
        seed: The seed of the random numbers.
        time_limit: The seconds for all the points together.
        against: Another front to check: a CSV or Excel file, a DataFrame or a list of mappings, with a column for each
            objective and optionally one for each control.
        progress: A function that is called with the name of each stage, and with the share of it that is done or None.

    Returns:
        The front. pandapower has confirmed that each of its points is feasible.
    """
    began = time.perf_counter()
    report = progress or (lambda step, share: None)
    require_problem(problem)
    problem = for_objectives(problem, objectives)
    parts = [part for _, part in problem.objective_function.terms]
    require_controls(problem)
    require_count("points", points, len(parts), MAX_POINTS)
    if not why_not_modelled(problem):
        require_modellable(problem)
    require_whole("seed", seed, 0)
    require_time_limit(time_limit)
    asked = parse_method(method)
    chosen = method_for(problem, asked)
    names = tuple(part.name for part in parts)
    if taken := [name for name in names if name in problem.names]:
        raise InputError(
            f"'{taken[0]}' names both an objective and a control, so a front's columns would clash. Rename it."
        )
    rows, notices = ([], []) if against is None else read_front(problem, parts, against)
    if chosen is not asked:
        notices.append(
            f"ICOA traced the front alone, in place of '{asked.label}', because {why_not_modelled(problem)}. "
            "Its points may lie well behind the true front."
        )

    deadline = Deadline.after(time_limit)
    tracing = deadline.share(points / (points + len(rows)))
    optima = list(_optima(problem, parts, method, seed, tracing.share(_CORNER_SHARE), report))
    corners = [point for each in optima if (point := Point.of(problem, parts, each._x, each._verdict))]
    for each in optima:
        if not each.feasible:
            why = "Allow more time." if CUT_SHORT in each.notices else "`orpd solve` says why."
            notices.append(f"No feasible dispatch was found for {each.problem.objective} alone. {why}")
        elif undefined := [part.name for part in parts if each._verdict.value(part) is None]:
            notices.append(
                f"The front was not traced, because {abridge(undefined)} is NaN or infinite at the optimum of "
                f"{each.problem.objective}. Add a constraint that keeps it defined."
            )
    with threadpool_limits(1):
        found = corners
        solver = None
        if corners:
            solver = ReferencePointSolver(problem, parts, corners, ideal_and_spans(values_of(corners))[1], chosen, seed)
            found = (
                _trace(solver, corners, points, tracing, report)
                if len(corners) == len(parts)
                else _non_dominated(corners)
            )
        cut_short = tracing.passed or any(CUT_SHORT in each.notices for each in optima) or (solver and solver.cut_short)
        judged = []
        for row, given in enumerate(rows, 1):
            report("judging the other front", row / len(rows))
            judged.append(judge_row(problem, names, found, solver, row, given, deadline))
    if cut_short or deadline.passed:
        notices.append("The time limit cut the run short: the front may be incomplete, and its points may be improved.")
    elif len(found) == 1 and len(corners) == len(parts):
        notices.append("One dispatch is the best in every objective, so there is no trade-off.")
    elif 1 < len(found) < points:
        notices.append(f"Only {len(found)} distinct points were found that no other dominates.")
    if broken := [at for at, point in enumerate(found) if point.violations]:
        note = unenforced_note(found[broken[0]].violations, wording=STORED_WORDING)
        notices.append(f"Point {abridge(broken)} is feasible. {note}")
    seconds = time.perf_counter() - began
    notes = (*problem.system.notices, *notices)
    return Front(
        problem,
        names,
        tuple(found),
        chosen.label,
        int(seed),
        seconds,
        notes,
        None if against is None else tuple(judged),
    )


def _optima(
    problem: Problem,
    parts: Sequence[Objective],
    method: Any,
    seed: int,
    deadline: Deadline,
    report: Progress,
) -> Iterator[Result]:
    """Optimise each objective alone, and yield the results in turn."""
    for done, part in enumerate(parts):
        report(f"least {part.name}", None)
        limit = deadline.share(1 / (len(parts) - done)).as_time_limit()
        yield solve(with_objective(working_copy(problem), part), method, seed, time_limit=limit)


def _trace(
    solver: ReferencePointSolver, corners: list[Point], wanted: int, deadline: Deadline, report: Progress
) -> list[Point]:
    """Find up to `wanted` non-dominated points between the `corners`, the optima of the single objectives."""
    # An objective's optimum may be flat, as the L-index's often is, which leaves room to improve the other objectives.
    for own, values in enumerate(values_of(corners)):
        if not deadline.passed and (better := solver.solve(values, deadline, 1 / wanted)):
            new = values_of([better])[0]
            if (new <= values + _STILL_OPTIMAL * abs(values)).all():
                corners[own] = better
    found = _non_dominated(corners)
    best, spans = ideal_and_spans(values_of(corners))
    planned = first_aims((values_of(corners) - best) / spans, wanted) if len(found) > 1 else iter(())
    # With a time limit, the most widely spaced points are solved first, so that an unfinished front still spans its
    # whole range.
    if deadline.as_time_limit():
        planned = coarse_to_fine(list(planned), (values_of(corners) - best) / spans)
    fruitless = np.empty((0, len(spans)))
    while len(found) < wanted and len(fruitless) <= _FRUITLESS_SOLVES_PER_POINT * wanted and not deadline.passed:
        report("tracing the front", len(found) / wanted)
        aim = next(planned, None)
        if aim is None:
            aim = widest_gap((values_of(found) - best) / spans, fruitless)
        if aim is None:
            break
        point = solver.solve(best + aim * spans, deadline, 2 / (wanted - len(found) + 1))
        count = len(found)
        found = _non_dominated([*found, point]) if point else found
        if len(found) <= count:
            fruitless = np.vstack([fruitless, aim])
    return found


def _non_dominated(points: list[Point]) -> list[Point]:
    return [points[row] for row in not_dominated(values_of(points))]
