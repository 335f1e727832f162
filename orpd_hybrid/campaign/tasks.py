"""The tasks that a worker process runs for a comparison of methods. A failure is returned as a result, not raised."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from orpd_hybrid.campaign.payload import Payload
from orpd_hybrid.campaign.records import RunRecord, RunsEntry, ValueEntry, environment
from orpd_hybrid.errors import InputError, VerificationError
from orpd_hybrid.methods.ipopt import why_not_modelled
from orpd_hybrid.methods.outcome import Searched
from orpd_hybrid.methods.plan import carry_out, lowered_reference, reference
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.reference import WITHOUT_IPOPT, by_ipopt_alone
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Options, Run
from orpd_hybrid.methods.session import Session
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.nlp.binding import has_ipopt, require_ipopt
from orpd_hybrid.problem import Budget, Problem, confirm_each, has_discrete_controls, working_copy

_MAX_ERROR_CHARACTERS = 500


@dataclass(frozen=True, eq=False)
class ValueTask:
    """A worker's task that computes a problem's proven lower bound, or its reference optimum from Ipopt."""

    index: int
    problem: Payload[Problem]
    kind: Literal["reference", "bound"]
    find: Callable[[Problem], tuple[float | None, str]]

    def __call__(self) -> ValueEntry:
        try:
            value, note = self.find(self.problem.open())
        except Exception as error:
            return self.failed(_error_message(error))
        return ValueEntry(kind=self.kind, problem=self.index, value=value, note=note)

    def failed(self, error: str) -> ValueEntry:
        return ValueEntry(kind=self.kind, problem=self.index, value=None, note=f"No {self.kind}: {error}")


def find_reference(problem: Problem) -> tuple[float | None, str]:
    if not has_ipopt():  # The check is made on the worker, because that is where Ipopt has to be installed.
        return None, WITHOUT_IPOPT
    _reference_seconds(problem, with_search=True)
    found = reference(problem)
    return found.value, found.note


def lower_reference(best: RunRecord, problem: Problem) -> tuple[float | None, str]:
    """Restart Ipopt from the run `best`, and return the new reference optimum with a note for the user.

    The reference optimum is Ipopt's value, against which the runs' gaps are measured. A poor one would make the gaps
    look too small.
    """
    found = lowered_reference(Run(problem), reference(problem), np.array(best.controls), best.value)
    return found.value, found.note if found.value is None else ""


def find_bound(problem: Problem) -> tuple[float | None, str]:
    from orpd_hybrid.bounds.bound import bound  # This is slow to import, and most campaigns do not need it.

    found = bound(problem)
    notices = [notice for notice in found.notices if notice not in problem.system.notices]
    return found.bound, "It is proven that no dispatch holds every limit." if found.infeasible else " ".join(notices)


def _reference_seconds(problem: Problem, with_search: bool = False) -> float:
    """Return the seconds that it takes to build the Ipopt model and solve it with continuous controls.

    With `with_search`, the seconds spent seeking better local optima are included. The runs of a comparison share this
    computation, but its time is added to each run, because a run on its own would have to do it.
    """
    session = Session.of(problem)
    if session.relaxation_seconds is None:
        require_ipopt()  # This imports Ipopt, so that the import is not timed.
        _warm_up(problem)
        began = time.perf_counter()
        if _is_one_model(problem):
            by_ipopt_alone(Run(problem))
        session.relaxation_seconds = time.perf_counter() - began
    if not with_search:
        return session.relaxation_seconds
    if session.search_seconds is None:
        _warm_up(problem, repair=True)
        began = time.perf_counter()
        reference(problem)
        session.search_seconds = time.perf_counter() - began
    return session.relaxation_seconds + session.search_seconds


def _warm_up(problem: Problem, repair: bool = False) -> None:
    """Load the libraries and the compiled code, so that no run's time includes that."""
    problem = working_copy(problem)
    _ = problem.as_it_stands, problem.evaluate(problem.initial[None])
    if repair:
        problem.evaluators.repair(problem.initial[None])


@dataclass(frozen=True, eq=False)
class RunsTask:
    """Runs one method on one problem with several seeds. What a run finds does not depend on the others in its task."""

    indices: tuple[int, int]
    problem: Payload[Problem]
    method: Payload[Method]
    seeds: tuple[int, ...]
    budget: Budget

    def __call__(self) -> RunsEntry:
        runs = self._attempt()
        best = min(runs, key=lambda run: run.sort_key)
        for run in runs:
            run.profile = run.profile if run is best else None
        return RunsEntry(problem=self.indices[0], method=self.indices[1], runs=runs, environment=environment())

    def _attempt(self) -> list[RunRecord]:
        began = time.perf_counter()
        try:
            return _runs(self.problem.open(), self.method.open(), self.seeds, self.budget)
        except (Exception, SystemExit) as error:
            words = _error_message(error)
        if len(self.seeds) == 1:
            return [RunRecord(seed=self.seeds[0], seconds=time.perf_counter() - began, error=words)]
        return [run for task in self.one_by_one() for run in task._attempt()]

    def one_by_one(self) -> list["RunsTask"]:
        return [replace(self, seeds=(seed,)) for seed in self.seeds]

    def failed(self, error: str) -> RunsEntry:
        runs = [RunRecord(seed=seed, error=error) for seed in self.seeds]
        return RunsEntry(problem=self.indices[0], method=self.indices[1], runs=runs)


def _runs(problem: Problem, method: Method, seeds: tuple[int, ...], budget: Budget) -> list[RunRecord]:
    """Run the method once for each seed, and check each run's dispatch with pandapower."""
    options = Options(has_exact_budget=budget.is_stated)
    searches, shared_seconds = _shared_work(working_copy(problem), method, seeds, budget.evaluations)
    outcomes = []
    seconds = []
    for seed, searched in zip(seeds, searches, strict=True):
        began = time.perf_counter()
        request = Request(method, budget.evaluations, seed, searched=searched, wants_verdict=False)
        outcomes.append(carry_out(Run(problem, options), request))
        seconds.append(time.perf_counter() - began)
    began = time.perf_counter()
    verdicts = confirm_each([(problem, outcome.best.controls) for outcome in outcomes])
    shared_seconds += (time.perf_counter() - began) / len(seeds)
    return [
        RunRecord.of(problem, seed, outcome, verdict, shared_seconds + own_seconds)
        for seed, outcome, verdict, own_seconds in zip(seeds, outcomes, verdicts, seconds, strict=True)
    ]


def _shared_work(
    problem: Problem, method: Method, seeds: tuple[int, ...], budget: int
) -> tuple[Sequence[Searched | None], float]:
    """Compute once what all runs of one method on one problem have in common.

    Return each seed's finished metaheuristic search (or None), and the seconds to add to each run's time. Population
    searches advance together, with one batch of power flows for all seeds. The other methods share Ipopt's solution
    with continuous controls. If the problem has several operating states with no control in common, each state is
    solved alone, and the runs share nothing.
    """
    _warm_up(problem, method.repair or method.name == "hybrid")
    is_one_model = _is_one_model(problem)
    not_searched = [None] * len(seeds)
    if problem.has_separate_states or not (method.is_search or is_one_model):
        return not_searched, 0.0
    if not method.is_search:
        return not_searched, _reference_seconds(
            problem, with_search=bool(method.algorithm) and has_discrete_controls(problem)
        )
    if problem.system.grid.units.dispatched and is_one_model and has_ipopt():
        # Finding Ipopt's reference optimum may change the starting point of the power flows. Every worker therefore
        # finds it first, so that the searches on all workers use the same starting point.
        _reference_seconds(problem, with_search=True)
    if method.polish and is_one_model:
        _reference_seconds(problem)  # This call builds the Ipopt model before the timing of the search begins.
    began = time.perf_counter()
    board = search(problem, method, seeds, budget)
    return [board.searched(index) for index in range(len(seeds))], (time.perf_counter() - began) / len(seeds)


def _is_one_model(problem: Problem) -> bool:
    """Return whether Ipopt solves the problem as one model that is known in advance."""
    states = problem.states
    return not (
        problem.has_separate_states or states.outage_conditions or states.has_choice or why_not_modelled(problem)
    )


def _came_from_ctrl_c(error: BaseException | None) -> bool:
    """Return whether Ctrl-C caused this error.

    In compiled code, Ctrl-C surfaces as some other exception, which must not be recorded as a failed run.
    """
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _error_message(error: BaseException) -> str:
    if _came_from_ctrl_c(error):
        raise KeyboardInterrupt from None
    words = str(error) if isinstance(error, InputError | VerificationError) else f"{type(error).__name__}: {error}"
    return " ".join(words.encode(errors="backslashreplace").decode().split())[:_MAX_ERROR_CHARACTERS]
