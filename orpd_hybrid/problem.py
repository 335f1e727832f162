"""The optimisation problem: a system, an objective, and whether the controls keep to their steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orpd_hybrid.core.objectives import objective_named
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, require_choice
from orpd_hybrid.flow.evaluator import Evaluator
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.util.arrays import Bools, Complexes, Floats
from orpd_hybrid.verify.agreement import require_agreement
from orpd_hybrid.verify.verdict import Verdict, judge

EVALUATORS = ("fast", "pandapower")


@dataclass(frozen=True, eq=False)
class Batch:
    """Results, one entry per candidate. Where the power flow diverged, `objective` and `violation` are infinite."""

    controls: Floats  # as evaluated, that is, after snapping
    objective: Floats
    violation: Floats  # summed excess over the enforced limits in p.u.; zero exactly where feasible
    feasible: Bools
    converged: Bools


class Problem:
    """Made by `orpd.load`. `names`, `lower`, `upper` and `initial` have one entry per control, in its own unit."""

    _source: object = None  # what `load` made it from; a pickled copy has none

    def __init__(
        self, name: str, system: System, objective: str | Objective, discrete: bool, evaluations: int | None
    ) -> None:
        self._name, self._system, self._objective, self._discrete = name, system, objective_named(objective), discrete
        self.evaluations = evaluations or min(max(2000, 100 * len(system.controls)), 20_000)
        if self.objective_function.needs_load_buses and not system.grid.is_load.any():
            raise InputError(f"{name}: every bus holds its voltage, so '{self.objective}' is not defined. Use 'loss'.")
        if obstacle := self.objective_function.obstacle(system.grid):
            raise InputError(f"{name}: '{self.objective}' is not defined: {obstacle}.")

    # These are read-only, because solvers cache what they derive from them.
    @property
    def name(self) -> str:
        return self._name

    @property
    def system(self) -> System:
        return self._system

    @property
    def objective(self) -> str:
        return self._objective.name

    @property
    def objective_function(self) -> Objective:
        return self._objective

    @property
    def discrete(self) -> bool:
        return self._discrete

    @property
    def names(self) -> list[str]:
        return list(self.system.controls.names)

    @property
    def lower(self) -> Floats:
        return self.system.controls.lower.copy()

    @property
    def upper(self) -> Floats:
        return self.system.controls.upper.copy()

    @property
    def initial(self) -> Floats:
        """The network's own settings, which may be outside the ranges or between steps."""
        return self.system.controls.initial.copy()

    def evaluate(self, x: ArrayLike, evaluator: str = "fast") -> Batch:
        """Run a power flow for each row of x, which is (candidates, controls).

        In a discrete problem, taps and shunts are snapped to their nearest steps. Nothing else is changed: a
        continuous value outside its range is evaluated as given, and counts as a violation.
        """
        require_choice("evaluator", evaluator, EVALUATORS)
        candidates = self._candidates(x)
        candidates = snap(self.system.controls, candidates) if self.discrete else candidates.copy()
        if evaluator == "pandapower":
            return self._replayed(candidates)
        objective, flows = self.evaluator.score(candidates, self.objective_function)
        return Batch(candidates, objective, flows.violation, flows.violation == 0, flows.converged)

    def _replayed(self, candidates: Floats) -> Batch:
        objective, violation = np.full((2, len(candidates)), np.inf)
        for index, candidate in enumerate(candidates):
            verdict = judge(self.system, candidate)
            if verdict.converged:
                objective[index], violation[index] = verdict.value(self._objective), verdict.excess_pu
        return Batch(candidates, objective, violation, violation == 0, np.isfinite(objective))

    def _candidates(self, x: ArrayLike) -> Floats:
        count = len(self.system.controls)
        try:
            if np.iscomplexobj(x):
                raise TypeError("it is complex")
            candidates = np.asarray(x, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"evaluate: x is not an array of real numbers ({error}). Give one.") from None
        if candidates.ndim != 2 or candidates.shape[1] != count:
            raise InputError(
                f"evaluate: x has shape {candidates.shape}, but {self.name} needs (candidates, {count}): one row a "
                "candidate, in the order of problem.names. For a single candidate, pass [x]."
            )
        if not np.isfinite(candidates).all():
            row, column = np.argwhere(~np.isfinite(candidates))[0]
            raise InputError(
                f"evaluate: x[{row}, {column}] ({self.names[column]}) is {candidates[row, column]}, and NaN or "
                "infinity is no setting. Give finite numbers."
            )
        return candidates

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.system.grid, self.system.controls, self.system.limits)

    @cached_property
    def as_it_stands(self) -> Verdict:
        """The verdict on the network's own settings. It checks the operating limits only."""
        return judge(self.system, self.system.controls.initial, ranges=False)

    def voltage_at(self, x: Floats) -> Complexes | None:
        """The evaluator's node voltages at exactly these controls; None if its power flow diverges."""
        flows = self.evaluator.run(x[None], voltages=True)
        return flows.voltage[0] if flows.converged[0] else None

    def _with_objective(self, objective: str | Objective) -> "Problem":
        """The same system and controls under another objective. The two share their evaluator."""
        other = Problem(self.name, self.system, objective, self.discrete, self.evaluations)
        other.evaluator, other.as_it_stands = self.evaluator, self.as_it_stands
        return other

    def _start_flows_at(self, x: Floats, voltage: Complexes) -> None:
        """From now on, start both power flows from these voltages, which a solver has found for x."""
        self.evaluator = self.evaluator.started_at(x, voltage)
        self.system.replay.start_first_at(voltage)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.name, self.system, self.objective, self.discrete, self.evaluations)

    def __repr__(self) -> str:
        kind = "discrete" if self.discrete else "continuous"
        return f"<Problem {self.name}: {self.objective}, {len(self.system.controls)} controls, {kind}>"


def confirm(problem: Problem, x: Floats, steps: bool = True, convergence: bool = True) -> Verdict:
    """pandapower's verdict on x, after checking that the evaluator finds the same.

    Without `convergence`, it is no error if only one of them converges.
    """
    verdict = judge(problem.system, x, steps=steps and problem.discrete)
    require_agreement(problem.system, problem.evaluator, x, verdict, problem.name, convergence)
    return verdict


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"A Problem is needed, not a {type(problem).__name__}. Make one with orpd.load(...).")


def require_controls(problem: Problem) -> None:
    require_problem(problem)
    if not len(problem.system.controls):
        reasons = "".join(f"\n  {each}" for each in problem.system.notices if each.startswith("Left fixed"))
        raise InputError(
            f"{problem.name}: this grid has no controls, so there is nothing to optimise. Make a voltage, a tap or a "
            "shunt controllable in the network or its study; `orpd check` judges the grid as it stands." + reasons
        )
