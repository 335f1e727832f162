"""The state of one solve: the best point so far, the stages, the clock and the progress report."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.ipopt import NOTHING_FIXED, Optimum
from orpd_hybrid.methods.session import Session
from orpd_hybrid.problem import Batch, Problem
from orpd_hybrid.result import Stage
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import NEVER, Deadline

MIN_USEFUL_GAIN = 1e-6  # a smaller relative gain is not worth an Ipopt solve

Progress = Callable[[str, float | None], None]  # a stage's name, and the share of it that is done if that is known


@dataclass(frozen=True, eq=False)
class Candidate:
    controls: Floats
    objective: float
    violation: float

    @classmethod
    def best_of(cls, batch: Batch) -> "Candidate":
        """The best feasible one, else the least violating."""
        row = np.lexsort((batch.objective, batch.violation))[0]
        return cls(batch.controls[row], float(batch.objective[row]), float(batch.violation[row]))

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    def beats(self, other: "Candidate") -> bool:
        return (self.violation, self.objective) < (other.violation, other.objective)


@dataclass
class Tally:
    """The current stage's counts of evaluations and solves, and its note for the result."""

    name: str = ""
    evaluations: int = 0
    ipopt_solves: int = 0
    note: str = ""


class Run:
    def __init__(
        self, problem: Problem, evaluator: str = "fast", deadline: Deadline = NEVER, progress: Progress | None = None
    ) -> None:
        self.problem, self.evaluator, self.deadline = problem, evaluator, deadline
        self.session, self._progress = Session.of(problem), progress
        controls = problem.system.controls
        start = np.clip(controls.initial, controls.lower, controls.upper)
        self.start = snap(controls, start) if problem.discrete else start
        self.best = Candidate(self.start, np.inf, np.inf)
        self.best_optimum: Optimum | None = None  # Ipopt's solution at the best point, if that is one
        self.stages: list[Stage] = []
        self.tally = Tally()

    def offer(self, x: Floats) -> Batch:
        """Evaluate candidates, and keep the best if it beats the best so far."""
        batch = self.problem.evaluate(np.atleast_2d(x), self.evaluator)
        if (candidate := Candidate.best_of(batch)).beats(self.best):
            self.best = candidate
        return batch

    def note_optimum(self, optimum: Optimum) -> None:
        """Keep an optimum at fixed steps for its multipliers, if it is the best point."""
        if optimum.converged and np.array_equal(optimum.controls, self.best.controls):
            self.best_optimum = optimum

    def ipopt(self, x: Floats, fixed: Ints = NOTHING_FIXED, least_violation: bool = False, **how: Any) -> Optimum:
        """Call `IpoptModel.solve` under the run's deadline, and count the solve."""
        model = self.session.least_violation_model if least_violation else self.session.model
        self.tally.ipopt_solves += 1
        return model.solve(x, fixed, **{"deadline": self.deadline, **how})

    def report(self, share_done: float | None = None) -> None:
        if self._progress:
            self._progress(self.tally.name, share_done)

    @contextmanager
    def stage(self, name: str) -> Iterator[Tally]:
        began, self.tally = time.perf_counter(), Tally(name)
        self.report()
        yield self.tally
        tally, value = self.tally, self.best.objective if np.isfinite(self.best.objective) else None
        seconds = time.perf_counter() - began
        self.stages.append(
            Stage(name, value, self.best.feasible, seconds, tally.evaluations, tally.ipopt_solves, tally.note)
        )
