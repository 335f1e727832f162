"""One solve of one problem: its fixed options, its best point so far, its clock and its log of stages.

The stages of a solve change a `Run` only through its methods, and pass on all other findings as return values.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final, NamedTuple

import numpy as np

from orpd_hybrid.core.states import Condition
from orpd_hybrid.flow.start import OTHER_SOLUTION_PU, is_lost
from orpd_hybrid.methods.ipopt import NOTHING_FIXED, IpoptModel, Optimum
from orpd_hybrid.methods.outcome import Candidate, Outcome, Reference
from orpd_hybrid.methods.session import Session, WarmStart
from orpd_hybrid.problem import (
    Batch,
    Problem,
    admissible_start,
    confirm,
    score_unrounded,
    start_flows_at,
    verdict_on,
    working_copy,
)
from orpd_hybrid.result import Stage
from orpd_hybrid.util.arrays import Complexes, Floats, Ints
from orpd_hybrid.util.deadline import NEVER, Deadline, Meter
from orpd_hybrid.verify.verdict import Verdict

# A candidate is not worth an Ipopt solve if it promises to lower the objective by less than this fraction.
MIN_USEFUL_GAIN = 1e-6

# A progress callback gets the name of a stage, and the share of it that is done, or None if that is not known.
Progress = Callable[[str, float | None], None]


@dataclass(frozen=True)
class Options:
    """The settings that hold throughout one solve.

    The solves of its subproblems, such as single states, inherit them.
    """

    evaluator: str = "fast"
    # This is true if the user set the number of evaluations, which must then be used in full. Otherwise the hybrid
    # method evaluates fewer candidates where they are costly.
    has_exact_budget: bool = False
    # This is the number of local processes that solve independent states. With None, the problem's size decides.
    jobs: int | None = None
    scheduler: str | None = None  # This is the address of a Dask scheduler whose workers solve independent states.
    # This is true if the run solves one of several independent states. It then skips work that would be repeated in
    # every state, such as pandapower's check of intermediate points.
    is_one_of_many_states: bool = False
    # This factor scales down ICOA's search for better local optima of the relaxation. 1 is the full search.
    search_share: float = 1.0


@dataclass
class Tally:
    """The counters of the solve's current stage, such as rounding.

    They become a `Stage` record when that stage ends.
    """

    name: str = ""
    evaluations: int = 0
    ipopt_solves: int = 0
    note: str = ""
    own_ending: tuple[float | None, bool] | None = None

    def ends_at(self, value: float | None, feasible: bool = True) -> None:
        """Log this objective value for the stage, in place of the value of the best dispatch so far.

        The relaxation stage uses this to log its continuous optimum.
        """
        self.own_ending = value, feasible and value is not None


class ModelledPoint(NamedTuple):
    """A dispatch, with the problem that Ipopt solved to find it. That problem may have only some of the outages."""

    x: Floats
    problem: Problem  # This is the problem that Ipopt solved to find x, which may have only some of the outages.
    optimum: Optimum | None  # This is Ipopt's solution, or None if x was put together from several solves.


class Run:
    """One solve in progress, with its best point so far, its deadline and its log of stages.

    It works on a copy of the problem, so that the caller's problem stays as it is.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options | None = None,
        deadline: Deadline = NEVER,
        progress: Progress | None = None,
        *,
        warm_start: WarmStart | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.problem: Final = working_copy(problem)
        self.options: Final = options or Options()
        self.deadline: Final = deadline
        self.warm_start: Final = warm_start
        self.meter: Final = meter or Meter()
        self.session: Final = Session.of(problem)
        self._progress = progress
        self._best: Candidate | None = None
        self._modelled: ModelledPoint | None = None
        self._best_optimum: tuple[float, Optimum | None] = np.inf, None
        self._last_verdict: tuple[Floats, bool, Verdict] | None = None
        self._stages: list[Stage] = []
        self._tally = Tally()
        self._whole: Run | None = None  # If this run solves a part of a problem, this is the run on the whole problem.
        self._is_cut_short = False

    # Runs within this run

    def on_part(self, problem: Problem, deadline: Deadline | None = None) -> "Run":
        """Return a new run for a subproblem, such as one with fewer outages.

        The new run shares this run's options, its count of computing work and its progress callback.
        """

        def progress(step: str, share_done: float | None) -> None:
            self.report(share_done)

        deadline = deadline or self.deadline
        part = Run(problem, self.options, deadline, progress, warm_start=self.warm_start, meter=self.meter)
        part._whole = self
        return part

    def aside(self, deadline: Deadline, evaluator: str = "fast") -> "Run":
        """Return a new run on the same problem, which reports no progress and has its own count of evaluations."""
        options = replace(self.options, evaluator=evaluator, has_exact_budget=False)
        return Run(self.problem, options, deadline, warm_start=self.warm_start)

    def absorb(self, stages: Iterable[Stage]) -> None:
        """Add the evaluations and Ipopt solves in a subproblem's stages to the counters of this run's current stage."""
        for stage in stages:
            self._tally.evaluations += stage.evaluations
            self._tally.ipopt_solves += stage.ipopt_solves

    # The best point

    @cached_property
    def start(self) -> Floats:
        """The network's own settings, clipped to the controls' ranges and, if discrete, rounded to allowed settings."""
        return admissible_start(self.problem)

    @property
    def best(self) -> Candidate:
        """The best point so far. Before any is evaluated, it is `start` with an infinite objective and violation."""
        return self._best or Candidate(self.start, np.inf, np.inf)

    def offer(self, x: Floats | Sequence[Floats]) -> Batch:
        """Evaluate candidates, and keep the best of them if it beats the best point so far."""
        batch = self.problem.evaluate(np.atleast_2d(x), self.options.evaluator)
        candidate = Candidate.best_of(batch)
        if candidate.beats(self.best):
            self._best = candidate
        return batch

    def offer_optimum(self, optimum: Optimum) -> None:
        """Evaluate the point where Ipopt stopped, and keep it if it beats the best point so far.

        That is safe even if Ipopt failed, because a power flow scores the point.
        """
        batch = self.offer(optimum.controls)
        if batch.violation[0] > OTHER_SOLUTION_PU and self.restart_flows(optimum):
            batch = self.offer(optimum.controls)
        if optimum.converged and batch.feasible[0] and batch.objective[0] < self._best_optimum[0]:
            self._best_optimum = float(batch.objective[0]), optimum
        self.note_optimum(optimum)

    def replace_best(self, candidate: Candidate) -> None:
        """Make this scored candidate the best point, even if it ranks below the present one."""
        self._best = candidate

    def note_optimum(self, optimum: Optimum) -> None:
        """Remember Ipopt's solution if it is the run's best point, so that its multipliers can name the binding limits.

        Any discrete controls must have been fixed in that solve.
        """
        if optimum.converged:
            self.note_model(ModelledPoint(optimum.controls, self.problem, optimum))

    def note_model(self, point: ModelledPoint | None) -> None:
        """Remember which Ipopt model produced this point, if the point is the run's best so far."""
        if point and np.array_equal(point.x, self.best.controls):
            self._modelled = point

    @property
    def modelled_best(self) -> ModelledPoint | None:
        """The best point with the Ipopt model that produced it, or None if no such model is known."""
        is_current = self._modelled and np.array_equal(self._modelled.x, self.best.controls)
        return self._modelled if is_current else None

    @property
    def best_optimum(self) -> Optimum | None:
        """The best feasible solution of Ipopt's that was offered. The best point may be a little better still."""
        return self._best_optimum[1]

    # pandapower

    def verdict(self, x: Floats, steps: bool = True, convergence: bool = True) -> Verdict:
        """Return pandapower's check of the dispatch x, cross-checked against the fast power flow if the run uses that.

        The last check is cached, since one over many outages takes long. The arguments are as for `problem.confirm`.
        """
        steps = steps and self.problem.discrete
        if self._last_verdict:
            last_x, last_steps, verdict = self._last_verdict
            if last_steps == steps and np.array_equal(last_x, x):
                return verdict
        if self.options.evaluator == "fast":
            verdict = confirm(self.problem, x, steps, convergence)
        else:
            verdict = verdict_on(self.problem, x, steps)
        if verdict.converged:
            self._last_verdict = x.copy(), steps, verdict
        return verdict

    def verified_value(self, x: Floats) -> float | None:
        """Return pandapower's objective at x, or None if x is infeasible.

        Taps and shunts may lie between their settings.

        When many states are solved one by one, the fast power flow's value is returned to save time. pandapower still
        checks each state's final dispatch.
        """
        (value,), (violation,) = score_unrounded(self.problem, x[None], steps=False)
        if violation > 0:
            return None
        if self.options.is_one_of_many_states and self.options.evaluator == "fast":
            return float(value)
        verdict = self.verdict(x, steps=False, convergence=False)
        return verdict.value(self.problem.objective_function) if verdict.feasible else None

    def confirmed(self, optimum: Optimum) -> Reference:
        """Return a continuous optimum with its objective from a power flow, or with None if it is infeasible."""
        value = self.verified_value(optimum.controls) if optimum.converged else None
        if value is None and self.restart_flows(optimum):
            value = self.verified_value(optimum.controls)
        return Reference(optimum, value)

    def restart_flows(self, optimum: Optimum) -> bool:
        """Start all later power flows from Ipopt's voltages, if one diverges or collapses at this optimum.

        Return whether that was done. The power flows' own iterations still have to converge from there.
        """
        if not optimum.converged:
            return False
        x = optimum.controls
        solved = list(enumerate(self.model.voltages(optimum)))
        lost = any(is_lost(self.problem.voltage_at(x, Condition(state)), voltage) for state, voltage in solved)
        # pandapower's convergence is tested here only if the fast evaluator is not in use. Otherwise `confirm` restarts
        # a failing pandapower from the fast evaluator's voltages.
        if not lost and self.options.evaluator != "fast":
            lost = any(is_lost(self._replayed_voltage(x, state), voltage) for state, voltage in solved)
        if lost:
            start_flows_at(self.problem, x, [voltage for _, voltage in solved])
            self._last_verdict = None
        return lost

    def _replayed_voltage(self, x: Floats, state: int) -> Complexes | None:
        states = self.problem.states
        point = states.system(Condition(state)).replay.run(x[states.columns[state]])
        return point.voltage if point else None

    # Ipopt

    @property
    def model(self) -> IpoptModel:
        """The problem's compiled Ipopt model."""
        return self.session.model(least_violation=False, warm_start=self.warm_start)

    @property
    def least_violation_model(self) -> IpoptModel:
        """The Ipopt model in which limits may be violated, and whose objective is the sum of the violations."""
        return self.session.model(least_violation=True, warm_start=self.warm_start)

    def ipopt(self, x: Floats, fixed: Ints = NOTHING_FIXED, least_violation: bool = False, **how: Any) -> Optimum:
        """Call `IpoptModel.solve` under the run's deadline, and count the solve."""
        model = self.least_violation_model if least_violation else self.model
        self._tally.ipopt_solves += 1
        optimum = model.solve(x, fixed, **{"deadline": self.deadline, **how})
        self.meter.work += optimum.solution.work
        return optimum

    # The log of stages

    @property
    def tally(self) -> Tally:
        return self._tally

    @property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(self._stages)

    def report(self, share_done: float | None = None, step: str = "") -> None:
        """Tell the progress callback how far the current stage is. `step` is shown if no stage is under way."""
        if self._progress:
            self._progress(self._tally.name or step, share_done)

    def say(self, step: str) -> None:
        """Show this text as the run's progress."""
        if self._progress:
            self._progress(step, None)

    @contextmanager
    def stage(self, name: str) -> Iterator[Tally]:
        """Time the body of the `with` block, and add it to the result's log of stages under this name."""
        began = time.perf_counter()
        tally = self._tally = Tally(name)
        self.report()
        yield tally
        best_value = self.best.objective if np.isfinite(self.best.objective) else None
        value, feasible = tally.own_ending or (best_value, self.best.feasible)
        seconds = time.perf_counter() - began
        self._stages.append(Stage(name, value, feasible, seconds, tally.evaluations, tally.ipopt_solves, tally.note))

    def note_cut_short(self) -> None:
        """Record that a search stopped before the deadline, because too little time was left to go on."""
        self._is_cut_short = True
        if self._whole:
            self._whole.note_cut_short()

    def outcome(self, reference: Reference) -> Outcome:
        """Return the run's best point and stages with the continuous optimum `reference`, before pandapower's check."""
        return Outcome(self.best, reference, self.stages, cut_short=self._is_cut_short or self.deadline.passed)
