"""`orpd.refine`: from a given solution, feasible or not, to a feasible one that is at least as good."""

import time
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.audit.reader.solution import read_solution
from orpd_hybrid.errors import require_whole
from orpd_hybrid.explain.change import Change
from orpd_hybrid.methods.polish import least_violating, polish
from orpd_hybrid.methods.reference import Reference, reference
from orpd_hybrid.methods.run import Progress, Run
from orpd_hybrid.methods.solve import conclude, from_relaxation
from orpd_hybrid.methods.spec import parse_method
from orpd_hybrid.problem import Problem, confirm, require_controls
from orpd_hybrid.result import Result
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.verdict import Verdict, judge


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refinement(Result):
    """A Result that also holds where it started."""

    source: str
    start: dict[str, float]  # the controls as given
    _before: Verdict

    @property
    def moved(self) -> dict[str, float]:
        """The change of each control that changed."""
        change = self._change
        return {each.name: change.move(each) for each in change.moved}

    @property
    def _change(self) -> Change:
        return replace(super()._change, start=self.start, before=self._before, origin="the solution as given")

    def to_dict(self) -> dict[str, Any]:
        before = {
            "value": self._before.value(self.problem.objective),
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
    """Restore a solution's feasibility, move it to the steps and polish it. A feasible one never comes back worse.

    `controls`, `column` and `encoding` are as for `check`. If no feasible point is found, the result is the least
    violating one.
    """
    began = time.perf_counter()
    require_controls(problem)
    require_whole("seed", seed, 0)
    solution = read_solution(problem, controls, column, encoding)
    given, start = solution.values, problem.system.controls.named(solution.values)
    if problem.system.grid.units.dispatched:
        reference(problem)  # which gives the power flows a start, where the network's own voltages are none
    before = judge(problem.system, given, steps=problem.discrete)
    x, run = np.clip(given, problem.lower, problem.upper), Run(problem, progress=progress)
    has_steps = problem.discrete and len(problem.system.controls.stepped) > 0

    with threadpool_limits(1):
        with run.stage("start") as tally:
            tally.note = "on the ranges and steps" if has_steps else "on the ranges"
            run.offer(x)
        if has_steps:
            with run.stage("polish") as tally:
                tally.note = "taps and shunts held"
                if not polish(run, x).converged:
                    least_violating(run, x)
        relaxed = _relaxation_stage(run, x)
        relaxed = from_relaxation(run, relaxed, parse_method("hybrid"), problem.evaluations, seed)
        result = conclude(run, "refine", seed, relaxed, began)

    # The run ranks points by the fast evaluator, but "never worse" must hold for pandapower's figures.
    if before.feasible and not (result.feasible and _is_no_worse(result.value, before.value(problem.objective))):
        result = replace(result, controls=start, binding_limits=None, _verdict=before)
    result = replace(result, notices=(*solution.notices, *result.notices))
    inherited = {field.name: getattr(result, field.name) for field in fields(result) if field.init}
    return Refinement(**inherited, source=solution.source, start=start, _before=before)


def _is_no_worse(value: float | None, other: float | None) -> bool:
    return value is not None and other is not None and value <= other


def _relaxation_stage(run: Run, x: Floats) -> Reference:
    """The continuous optimum that Ipopt reaches from x, or the usual reference where that is better."""
    problem = run.problem
    with run.stage("relaxation") as tally:
        found, local = reference(problem), run.ipopt(x)
        if local.converged and problem.evaluator.run(local.controls[None]).violation[0] == 0:
            verdict = confirm(problem, local.controls, steps=False)
            value = verdict.value(problem.objective)
            if verdict.feasible and (found.value is None or _is_no_worse(value, found.value)):
                found = Reference(local, value)
        tally.note = found.note
    run.stages[-1] = replace(run.stages[-1], value=found.value, feasible=found.value is not None)
    return found
