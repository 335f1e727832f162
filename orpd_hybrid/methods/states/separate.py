"""Solves operating states that no control couples, each on its own, and joins their outcomes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.operation.security import Security
from orpd_hybrid.core.states import States
from orpd_hybrid.errors import abridge
from orpd_hybrid.methods.outcome import Candidate, Outcome, Reference
from orpd_hybrid.methods.request import CarryOut, Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.states.chunks import for_each_state
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, base_case_of, confirm_each, without_outages
from orpd_hybrid.result import Stage
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.conditions import Dispatch, combined, judge_dispatches
from orpd_hybrid.verify.verdict import Verdict


def solve_separate_states(run: Run, request: Request, carry_out: CarryOut) -> Outcome:
    """Solve each operating state on its own with `carry_out`, and join the outcomes into one for the whole problem."""
    states = run.problem.states
    base_case = base_case_of(run.problem)
    # pandapower takes as long to check the network's initial settings as to check the answer, so the parallel workers
    # do both checks.
    judges_base_case = request.wants_verdict and not base_case.is_judged
    starts = [None] * len(states) if request.start is None else states.split(request.start)
    each_state = replace(request, defers_verdict=run.options.evaluator == "fast")
    works = [
        partial(_solve_state, carry_out, replace(each_state, budget=budget, start=start))
        for budget, start in zip(_budgets(run, request), starts, strict=True)
    ]
    finish = partial(_with_verdicts, judges_base_case) if request.wants_verdict else None
    outcomes, base_verdicts = zip(*for_each_state(run, works, "states", finish=finish), strict=True)
    if judges_base_case:
        base_case.verdict = _joined_verdict(states, base_verdicts)

    stages = tuple(_joined_stages([each.stages for each in outcomes], states.weights))
    if request.method.is_search:  # One evaluation of a population search is a power flow in every state.
        stages = tuple(replace(each, evaluations=each.evaluations // len(states)) for each in stages)
    with np.errstate(invalid="ignore"):
        curve = _mean(states, [each.curve for each in outcomes])
    return Outcome(
        best=_joined_best(states, [each.best for each in outcomes]),
        reference=_joined_reference(states, [each.reference for each in outcomes]),
        stages=stages,
        cut_short=any(each.cut_short for each in outcomes),
        curve=curve,
        verdict=_joined_verdict(states, [each.verdict for each in outcomes]) if request.wants_verdict else None,
        binding_limits=_joined_binding_limits(states, [each.binding_limits for each in outcomes]),
    )


def _budgets(run: Run, request: Request) -> list[int]:
    """Return the number of evaluations for each operating state.

    A population search gets the request's whole budget in every state, whereas the hybrid method divides it.
    """
    count = len(run.problem.states)
    if request.method.is_search:
        return [request.budget] * count
    if not run.options.has_exact_budget:
        share = request.budget // count
        return [share if share >= TUNING.least_state_budget else 0] * count
    # If the user's number of evaluations is too small to be useful in every state, it goes to a few evenly spaced
    # states.
    searching = int(np.clip(request.budget // TUNING.least_state_budget, 1, count))
    budgets = [0] * count
    for order in range(searching):
        budgets[order * count // searching] = (request.budget + order) // searching
    return budgets


class _Solved(NamedTuple):
    outcome: Outcome
    base_case: Verdict | None = None


def _solve_state(carry_out: CarryOut, request: Request, run: Run) -> _Solved:
    outcome = carry_out(run, request)
    # Ipopt's solution is large, and nothing needs it once the state is solved.
    return _Solved(replace(outcome, reference=replace(outcome.reference, _optimum=None)))


def _with_verdicts(judges_base_case: bool, problems: list[Problem], solved: list[_Solved]) -> list[_Solved]:
    """Have pandapower judge the dispatches of several states at once, and then their initial settings."""
    outcomes = [each.outcome for each in solved]
    waiting = [at for at, outcome in enumerate(outcomes) if outcome.verdict is None]
    verdicts = confirm_each([(problems[at], outcomes[at].best.controls) for at in waiting])
    for at, verdict in zip(waiting, verdicts, strict=True):
        binding_limits = outcomes[at].binding_limits if verdict.feasible else None
        outcomes[at] = replace(outcomes[at], verdict=verdict, binding_limits=binding_limits)
    if not judges_base_case:
        return list(map(_Solved, outcomes))
    base_cases = judge_dispatches([Dispatch(without_outages(problem.states), None) for problem in problems])
    return list(map(_Solved, outcomes, base_cases))


def _mean(states: States, values: Sequence[Any]) -> Any:
    """Return the weighted mean of one number or array for each state, or None if a state has none."""
    if any(each is None for each in values):
        return None
    return np.tensordot(states.weights, values, 1)[()]


def _joined_best(states: States, bests: Sequence[Candidate]) -> Candidate:
    violation = sum(each.violation for each in bests)
    objective = float(_mean(states, [each.objective for each in bests])) if violation < np.inf else np.inf
    return Candidate(states.joined([each.controls for each in bests]), objective, violation)


def _joined_verdict(states: States, verdicts: Sequence[Verdict]) -> Verdict:
    return combined(states, [condition for each in verdicts for condition in each.conditions])


def _joined_reference(states: States, references: Sequence[Reference]) -> Reference:
    names_by_note: dict[str, list[str]] = {}
    for state, each in zip(states.items, references, strict=True):
        names_by_note.setdefault(each.note, []).append(state.name)
    if len(names_by_note) == 1:
        (note,) = names_by_note
    else:
        first_notes = list(names_by_note.items())[:5]
        note = " ".join(f"State {abridge(names)}: {text}" for text, names in first_notes if text)
    security = None
    if states.outage_conditions:
        by_state = [each.security or Security(value_without=each.value) for each in references]
        security = Security.joined(by_state, states.weights.tolist())
    value = _mean(states, [each.value for each in references])
    return Reference(None, None if value is None else float(value), note, security)


def _joined_binding_limits(
    states: States, by_state: Sequence[tuple[BindingLimit, ...] | None]
) -> tuple[BindingLimit, ...] | None:
    """Return all the states' binding limits, largest saving first, with each saving scaled by its state's weight."""
    joined = []
    for state, weight, limits in zip(states.items, states.weights.tolist(), by_state, strict=True):
        if limits is None:
            return None
        joined += [replace(each, state=state.name, saving=weight * each.saving) for each in limits if weight]
    return tuple(sorted(joined, key=lambda each: -each.saving))


def _joined_stages(by_state: Sequence[Sequence[Stage]], weights: Floats) -> Iterator[Stage]:
    """Merge the states' logs into one record for each stage, with summed times and counts and a mean objective.

    A state that skipped a stage contributes the objective from its previous stage.
    """
    longest_first = sorted(by_state, key=len, reverse=True)
    names = dict.fromkeys(stage.name for stages in longest_first for stage in stages)
    latest: list[Stage | None] = [None] * len(by_state)
    for name in names:
        own = [[stage for stage in stages if stage.name == name] for stages in by_state]
        latest = [now[-1] if now else before for now, before in zip(own, latest, strict=True)]
        ran = [stage for stages in own for stage in stages]
        count = sum(map(bool, own))
        values = np.array([each and each.value for each in latest], float)
        yield Stage(
            name,
            None if np.isnan(values).any() else float(weights @ values),
            all(each and each.feasible for each in latest),
            sum(each.seconds for each in ran),
            sum(each.evaluations for each in ran),
            sum(each.ipopt_solves for each in ran),
            note=f"in {count} of {len(own)} states" if count < len(own) else "",
        )
