"""`orpd.refine`: turns a given solution, feasible or not, into a feasible one that is at least as good."""

import time
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.errors import require_whole
from orpd_hybrid.explain.change import MOVED_PU, Change
from orpd_hybrid.methods.ipopt import untraceable_error, why_not_modelled
from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.plan import carry_out, reference
from orpd_hybrid.methods.polish import least_violating, polish
from orpd_hybrid.methods.reference import with_search
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Options, Progress, Run
from orpd_hybrid.methods.solve import as_result
from orpd_hybrid.methods.spec import parse_method
from orpd_hybrid.problem import Problem, budget_of, require_controls, verdict_on
from orpd_hybrid.result import Result
from orpd_hybrid.solutions.states import read_dispatch
from orpd_hybrid.verify.verdict import Verdict


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refinement(Result):
    """The Result of `refine`, which also holds the solution that it started from."""

    source: str
    """Where the given solution came from."""
    start: dict[str, float]
    """The controls of the given solution, by name."""
    _before: Verdict

    @property
    def moved(self) -> dict[str, float]:
        """The refined setting minus the starting setting, for each control that changed, by name."""
        gain = {each.name: abs(each.gain) for each in self.problem.system.controls.members}
        moves = {name: value - self.start[name] for name, value in self.controls.items()}
        return {name: move for name, move in moves.items() if abs(move) * gain[name.partition("@")[0]] > MOVED_PU}

    @property
    def _change(self) -> Change:
        return replace(
            super()._change,
            start=self.start,
            before=self._before,
            origin="the solution as given",
            headings=("As given", "Refined"),
        )

    def to_dict(self) -> dict[str, Any]:
        before = {
            "value": self._before.value(self.problem.objective_function),
            "feasible": self._before.feasible,
            "metrics": dict(self._before.metrics),
            "controls": dict(self.start),
            "violations": [violation.to_dict() for violation in self._before.violations],
        }
        return {**super().to_dict(), "before": before, "moved": self.moved}


def refine(
    problem: Problem,
    controls: object,
    *,
    column: str | int | None = None,
    encoding: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Refinement:
    """Make a solution feasible, round its taps and shunts to their discrete steps, and improve it by optimisation.

    Args:
        problem: The problem, from `load`.
        controls: The solution to start from, in any form that `check` takes.
        column: Which of a table's solutions to take, by heading or by number from 1.
        encoding: The encoding of a text file, such as "cp1251". By default it is detected or guessed.
        seed: The seed of the random numbers.
        progress: A function that is called with the name of each stage, and with the share of it that is done or None.

    Returns:
        The improved dispatch. A feasible solution never comes back worse. If no feasible point is found, the result is
            the least violating one.
    """
    began = time.perf_counter()
    require_controls(problem)
    require_whole("seed", seed, 0)
    if why_not_modelled(problem):
        raise untraceable_error(problem, "Refining needs Ipopt. Solve the problem with a search such as 'icoa'")
    solution = read_dispatch(problem, controls, column, encoding)
    given = solution.values
    start = problem.states.named(solution.values)
    if problem.system.grid.units.dispatched and not problem.has_separate_states:
        # Ipopt's optimum gives the power flows a second start, in case they diverge from the network's own voltages.
        reference(problem)
    before = verdict_on(problem, given)
    run = Run(problem, Options(has_exact_budget=budget_of(problem).is_stated), progress=progress)
    request = Request(parse_method("hybrid"), problem.evaluations, seed, start=given, relax=_from_the_solution)
    with threadpool_limits(1):
        result = as_result(problem, carry_out(run, request), "refine", seed, began)

    # The search ranks points by this package's fast power flow. The promise that a feasible solution never comes back
    # worse must hold for pandapower's figures too, so it is checked here.
    if before.feasible and not (
        result.feasible and _is_no_worse(result.value, before.value(problem.objective_function))
    ):
        result = replace(result, controls=start, binding_limits=None, _verdict=before, _security=None)
    result = replace(result, notices=(*solution.notices, *result.notices))
    inherited = {field.name: getattr(result, field.name) for field in fields(result) if field.init}
    return Refinement(**inherited, source=solution.source, start=start, _before=before)


def _is_no_worse(value: float | None, other: float | None) -> bool:
    """Return whether `value` is at most `other`. None stands for NaN, which is worse than any number."""
    return value is not None and (other is None or value <= other)


def _from_the_solution(run: Run, request: Request) -> Reference:
    """Polish the solution in `request.start` with Ipopt, and return an optimum of the continuous relaxation.

    That is the local optimum which Ipopt reaches from the solution, or the one found without it if that is better.
    """
    problem = run.problem
    assert request.start is not None
    x = np.clip(request.start, problem.lower, problem.upper)
    has_steps = problem.discrete and len(problem.controls.stepped)
    with run.stage("start") as tally:
        tally.note = "on the ranges and steps" if has_steps else "on the ranges"
        run.offer(x)
    if has_steps:
        with run.stage("polish") as tally:
            tally.note = "taps and shunts held"
            if not polish(run, x).converged:
                least_violating(run, x)
    with run.stage("relaxation") as tally:
        found = with_search(run.aside(run.deadline), request)
        local = run.confirmed(run.ipopt(x))
        if local.value is not None and (found.value is None or local.value <= found.value):
            found = local
        tally.note = found.note
        tally.ends_at(found.value)
    return found
