"""Formats a proven lower bound as text for the terminal."""

import math
from typing import TYPE_CHECKING

from orpd_hybrid.report.terminal.result import with_unit
from orpd_hybrid.report.terminal.screen import Screen, always
from orpd_hybrid.util.text import full_stop

if TYPE_CHECKING:
    from orpd_hybrid.bounds.bound import Bound


def bound_lines(bound: "Bound") -> str:
    """State what the bound proves, in one or two lines that other commands also append to their output."""
    problem = bound.problem
    kind = "discrete" if problem.discrete else "continuous"
    if bound.infeasible:
        return f"Proven: no {kind} dispatch holds every limit of this study."
    if bound.bound is None:
        return "No lower bound was proven."
    proven = (
        f"Proven bound: no feasible {kind} dispatch has {problem.objective} below {with_unit(problem, bound.bound)}"
    )
    if bound.best is None:
        found = "No feasible dispatch was found, and none was ruled out"
    elif bound.gap_percent is None:
        found = f"The best found is {with_unit(problem, bound.best)}"
    else:
        gap = gap_text(bound.gap_percent)
        found = f"The best found, {with_unit(problem, bound.best)}, is at most {gap} from the optimum"
    return f"{full_stop(proven)}\n{full_stop(found)}"


def describe_bound(bound: "Bound") -> Screen:
    """Return the answer of `orpd bound`."""
    solves = "1 solve" if bound.solves == 1 else f"{bound.solves} solves"
    heading = f"{bound.problem.name}: {bound.relaxation} relaxation, {solves}, {bound.seconds:.1f} s"
    proven, *found = bound_lines(bound).splitlines()
    return Screen([always(heading, proven)], [always(*found)])


def gap_text(percent: float) -> str:
    """Format a proven gap, rounded up so that the printed figure is still an upper bound."""
    decimals = 3 if percent < 1 else 1
    return f"{math.ceil(percent * 10**decimals) / 10**decimals:.{decimals}f}%"
