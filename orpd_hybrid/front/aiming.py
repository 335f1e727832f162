"""Finds the point of a Pareto front that is nearest to an aim: a target value for each of the objectives."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orpd_hybrid.core.objectives.aimed import Aimed
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.plan import carry_out
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.session import Session
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.problem import Problem, confirm, score_unrounded, with_objective, working_copy
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline
from orpd_hybrid.verify.verdict import Verdict

# A point counts as on a Pareto front if it is within this share of each objective's range along the front.
ON_FRONT = 1e-3
# For each point of the front, the hybrid method's ICOA gets this share of the evaluations of an ordinary solve, since
# the neighbouring points give it a good start.
_HYBRID_BUDGET_SHARE = 0.1
# For each new point of the front, Ipopt starts from this many of the nearest known points, if the objectives have local
# optima.
_STARTS = 2


@dataclass(frozen=True, eq=False)
class Point:
    """A feasible dispatch on a front, with the objectives' values as pandapower finds them."""

    values: dict[str, float]
    """Each objective's value, by name."""
    controls: dict[str, float]
    """Each control's value, by name."""
    violations: tuple[Violation, ...]
    """The limits that this dispatch violates. As it is feasible, they are limits that the study does not enforce."""
    feasible: bool = True
    """Always true, since a front has only feasible points."""

    @classmethod
    def of(cls, problem: Problem, parts: Sequence[Objective], x: Floats, verdict: Verdict) -> "Point | None":
        """Return the dispatch x as a point, or None if it is infeasible or one of the objectives is NaN there."""
        values = {part.name: value for part in parts if (value := verdict.value(part)) is not None}
        is_usable = verdict.feasible and len(values) == len(parts)
        return cls(values, problem.states.named(x), verdict.violations) if is_usable else None

    def to_dict(self) -> dict[str, object]:
        return {**vars(self), "violations": [each.to_dict() for each in self.violations]}


def values_of(points: Sequence[Point]) -> Floats:
    return np.array([list(point.values.values()) for point in points])


class ReferencePointSolver:
    """Finds the point of a Pareto front that is nearest to each of a series of targets in objective space.

    All solves share one compiled Ipopt model, and start from the `known` points of the front. Each objective's distance
    from its target is divided by its entry in `spans`.
    """

    def __init__(
        self,
        problem: Problem,
        parts: Sequence[Objective],
        known: Sequence[Point],
        spans: Floats,
        method: Method,
        seed: int,
    ) -> None:
        self._problem = working_copy(problem)
        self._parts = parts
        self._spans = spans
        self._method = method
        self._seed = seed
        self.cut_short = False  # This turns true once a time limit has ended any solve.
        # The problem whose compiled Ipopt model all solves share. It is kept here because the model lives only as long
        # as its problem does.
        self._compiled: Problem | None = None
        # This is the number of controls of the network without outages. The post-outage corrective controls come last
        # in the control vector, and are dropped from the starting points.
        intact = problem.states.with_outages(()).size
        self._starts: list[tuple[Floats, Floats | Optimum]] = [
            (values, np.array([point.controls[name] for name in problem.names])[:intact])
            for values, point in zip(values_of(known), known, strict=True)
        ]

    def solve(self, aim: Floats, deadline: Deadline, share: float = 1.0) -> Point | None:
        """Return the feasible point nearest to `aim`, the objectives' target values, or None if none is found.

        The search gets the fraction `share` of the time that is left until `deadline`.
        """
        problem = with_objective(self._problem, Aimed(self._parts, aim.tolist(), self._spans.tolist()))
        method = self._method
        budget = problem.evaluations if method.is_search else int(_HYBRID_BUDGET_SHARE * problem.evaluations)
        relax = partial(self._relaxation, aim)
        request = Request(method, budget, self._seed, relax=relax, near_enough=ON_FRONT, wants_verdict=False)
        is_one_model = not (problem.states.outage_conditions or problem.states.has_choice)
        if method.is_search:
            deadline = deadline.share(share)
            if method.polish and is_one_model:
                self._share_model(problem)
        elif is_one_model:
            # The continuous relaxation is solved first, because its run time decides how much time the search over the
            # discrete tap and shunt settings gets.
            began = time.monotonic()
            relaxed = relax(Run(problem, deadline=deadline), request)
            if relaxed.value is None:
                return None
            # Rounding to discrete settings takes about as long as the continuous relaxation did. It gets at least twice
            # that time if the deadline allows, because without rounding the relaxation would be wasted.
            seconds = max(share * deadline.seconds_left, 2 * (time.monotonic() - began))
            deadline = Deadline.after(min(seconds, deadline.seconds_left))
            request = replace(request, relax=lambda run, request: relaxed)
        outcome = carry_out(Run(problem, deadline=deadline), request)
        self.cut_short |= outcome.cut_short
        if not outcome.best.feasible:
            return None
        return Point.of(problem, self._parts, outcome.best.controls, confirm(problem, outcome.best.controls))

    def _relaxation(self, aim: Floats, run: Run, request: Request) -> Reference:
        """Find the point nearest to the target values `aim`, with all controls treated as continuous.

        Ipopt starts from known points of the front. The value returned is Ipopt's, and pandapower has not checked it.
        """
        self._share_model(run.problem)
        optimum = self._relax(run, aim)
        return Reference(optimum, optimum.objective if optimum.converged else None)

    def _share_model(self, problem: Problem) -> None:
        self._compiled = self._compiled or problem
        Session.of(problem).take_model_of(Session.of(self._compiled))

    def _relax(self, run: Run, aim: Floats) -> Optimum:
        """Start Ipopt from the known front points nearest to the target values `aim`, and return its best optimum."""

        def distance(start: tuple[Floats, object]) -> float:
            return float(((start[0] - aim) / self._spans).max())

        several = run.problem.objective_function.has_local_optima(run.problem.system.grid)
        found: list[Optimum] = []
        for _, start in sorted(self._starts, key=distance)[: _STARTS + 1]:
            warm = start if isinstance(start, Optimum) else None
            found.append(run.ipopt(start.controls if isinstance(start, Optimum) else start, warm=warm))
            if sum(each.converged for each in found) >= (_STARTS if several else 1) or run.deadline.passed:
                break
        best = min(found, key=lambda each: each.objective)
        if best.converged:
            flows = [score_unrounded(run.problem, best.controls[None], part)[0][0] for part in self._parts]
            self._starts.append((np.array(flows), best))
        return best
