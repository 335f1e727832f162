"""Obtains Ipopt's Lagrange multipliers at the best dispatch of a solve, to tell which limits bind there."""

import math

import numpy as np

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.methods.binding import binding_limits
from orpd_hybrid.methods.hybrid.size import bus_count
from orpd_hybrid.methods.ipopt import NOTHING_FIXED, Optimum
from orpd_hybrid.methods.relaxation import NEAR_START
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import score_unrounded

# Two points with the same objective count as one optimum, which may be flat, if no control differs by more than this
# share of its range.
_SAME_POINT_SHARE = 0.1


def binding_limits_at_best(run: Run, method: Method, value: float | None) -> tuple[BindingLimit, ...] | None:
    """Return the limits that bind at the run's best dispatch. `value` is pandapower's objective at that dispatch.

    The result is None unless the dispatch is a feasible optimum of Ipopt's, since only then do multipliers exist.
    """
    if value is None or (method.is_search and not method.polish):
        return None
    modelled = run.modelled_best
    part = run.on_part(modelled.problem if modelled else run.problem)
    optimum = modelled.optimum if modelled else None
    if optimum is None and not run.deadline.passed:
        optimum = _optimum_at_best(run, part)
    if optimum is None:
        return None
    return binding_limits(part.problem, part.model, optimum, value)


def _optimum_at_best(run: Run, part: Run) -> Optimum | None:
    """Run Ipopt from the best dispatch of `run`, with taps and shunts fixed, to get the multipliers at that dispatch.

    `part` has the problem to model, which may lack some outages. Return None if Ipopt ends at a different objective.
    This is needed where the dispatch was put together from several solves, as for states that share a control.
    """
    problem = part.problem
    states = problem.states
    # An Ipopt model with all the outages would take far longer to solve than finding the dispatch did. So would one for
    # a large problem with a choice.
    if problem is run.problem and states.outage_conditions:
        return None
    if states.has_choice and bus_count(problem) > TUNING.max_buses_for_choice_finalists:
        return None
    x = problem.states.carried_from(run.problem.states, run.best.controls)
    fixed = problem.controls.stepped if problem.discrete else NOTHING_FIXED
    # A rounded point often beats Ipopt's solution from it by a hair, and that solution then has the multipliers.
    known = run.best_optimum if problem is run.problem and not states.has_choice else None
    if known and np.array_equal(known.controls[fixed], x[fixed]) and _is_as_good(run, part, known):
        span = problem.controls.upper - problem.controls.lower
        if (abs(known.controls - x) <= _SAME_POINT_SHARE * span).all():
            return known
    optimum = part.ipopt(x, fixed, options=NEAR_START)
    return optimum if optimum.converged and _is_as_good(run, part, optimum) else None


def _is_as_good(run: Run, part: Run, optimum: Optimum) -> bool:
    """Return whether Ipopt's solution of `part` has the objective of the best dispatch of `run`."""
    objective = float(score_unrounded(part.problem, np.array([optimum.controls]))[0][0])
    return math.isclose(objective, run.best.objective, rel_tol=10 * MIN_USEFUL_GAIN)
