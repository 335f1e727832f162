"""The stage `feasible states`, which keeps an infeasible operating state from spoiling the other states.

It serves states that are linked by a shared control or by a limit on switching operations.

Minimising the sum of all violations would give up the other states' limits, and their objective, to lessen the
infeasible state's violation.
"""

import math
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.operation.schedule import move_violations
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.outcome import Candidate, Outcome, Reference
from orpd_hybrid.methods.request import CarryOut, Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.problem import with_states
from orpd_hybrid.util.arrays import Floats, Ints

# States may each be feasible alone, but not together. Each round then gives up one in this many of the violated states,
# starting with the worst.
_GIVEN_UP_ONE_IN = 3


def salvage_states(run: Run, request: Request, carry_out: CarryOut, relaxed: Reference) -> Reference:
    """If the best point breaks limits in some intact states, give those up as needed and optimise the others.

    The states that are given up then get the least violation that the others' settings allow. Return the continuous
    optimum `relaxed`, updated with the outages that bind or cannot be secured in the states that are kept.
    """
    problem = run.problem
    states = problem.states
    applies = len(states.linked) and problem.objective_function.is_additive and not request.stops_at_relaxation
    if not applies or run.best.feasible or run.deadline.passed:
        return relaxed
    before = _violations(run, run.best.controls)
    if not before.any():
        return relaxed
    spent = sum(stage.evaluations for stage in run.stages)
    request = Request(request.method, max(request.budget - spent, 0), request.seed, wants_verdict=False)
    with run.stage("feasible states") as tally:
        lost = _to_give_up(run, request, carry_out, before)
        kept = np.setdiff1d(np.arange(len(states)), lost)
        if not len(kept) or run.deadline.passed:
            return relaxed
        part = states.only(kept.tolist())
        outcome = _solved(run, part, request, carry_out)
        candidates = [
            _with_lost_states(run, x, lost, request, carry_out)
            for x in _schedules(run, _extended(states, part, outcome.best.controls, kept), kept)
        ]
        x = min(candidates, key=lambda each: _rank(_violations(run, each)))
        feasible = int(np.count_nonzero(_violations(run, x) == 0))
        if feasible < max(int(np.count_nonzero(before == 0)), 1):
            return relaxed
        run.replace_best(Candidate.best_of(problem.evaluate(x[None], run.options.evaluator)))
        tally.note = f"{feasible} of {len(states)}"
    security = outcome.reference.security
    return replace(relaxed, security=security and replace(security, value_without=None))


def _violations(run: Run, x: Floats) -> Floats:
    """Return the summed limit violation of each intact state at x. It is infinite where the power flow diverges."""
    problem = run.problem
    rows = x[problem.states.columns]
    return np.array([problem.evaluators.of(Condition(at)).run(row[None]).violation[0] for at, row in enumerate(rows)])


def _rank(violations: Floats) -> tuple[int, float]:
    return int(np.count_nonzero(violations)), float(violations.sum())


def _solved(run: Run, states: States, request: Request, carry_out: CarryOut) -> Outcome:
    outcome = carry_out(run.on_part(with_states(run.problem, states)), request)
    run.absorb(outcome.stages)
    return outcome


def _to_give_up(run: Run, request: Request, carry_out: CarryOut, violations: Floats) -> Ints:
    """Return the states that are infeasible even alone or, if there are none, the worst of the violated states."""
    broken = np.flatnonzero(violations)
    states = run.problem.states
    alone = states.with_outages(())
    lost = [
        at
        for at in broken.tolist()
        if not run.deadline.passed
        and not _solved(run, alone.only([at]), replace(request, budget=0), carry_out).best.feasible
    ]
    worst_first = broken[np.argsort(-violations[broken], kind="stable")]
    return np.sort(lost or worst_first[: math.ceil(len(broken) / _GIVEN_UP_ONE_IN)])


def _extended(states: States, part: States, x: Floats, kept: Ints) -> Floats:
    """Extend the control vector x of the `kept` states to all states, without adding a switching operation.

    A state that is not kept takes the settings of the last kept state before it, or else of the first one.
    """
    own = part.split(x)
    source = (np.searchsorted(kept, np.arange(len(states)), side="right") - 1).clip(0)
    parts = states.split(states.from_rows(x[part.columns][source]))
    for at, each in zip(kept.tolist(), own, strict=True):
        parts[at] = each
    return states.joined(parts)


def _schedules(run: Run, x: Floats, kept: Ints) -> list[Floats]:
    """Return the control vector x and, if it differs, a copy that aims to lessen the other states' violations.

    The copy spends on them the switching operations that the `kept` states leave unused.
    """
    problem = run.problem
    states = problem.states
    if not states.move_limits or run.deadline.passed:
        return [x]
    intact = run.on_part(with_states(problem, states.with_outages(())))
    run.tally.ipopt_solves += 1
    fixed = np.unique(states.columns[kept])
    nearest = intact.ipopt(x[: intact.problem.states.size], fixed, least_violation=True).controls
    wanted = snap(intact.problem.controls, nearest) if problem.discrete else nearest
    moved = x.copy()
    for limit in states.move_limits:
        if not any(move_violations([limit], wanted, problem.discrete)):
            moved[limit.columns] = wanted[limit.columns]
    return [x] if np.array_equal(moved, x) else [x, moved]


def _with_lost_states(run: Run, x: Floats, lost: Ints, request: Request, carry_out: CarryOut) -> Floats:
    """Return the control vector x with the infeasible states `lost` solved again on their own.

    The controls that are shared or have a limit on switching operations stay as in x.
    """
    states = run.problem.states
    if len(states.linked) == len(states.base.controls) or run.deadline.passed:
        return x
    held = states.holding(states.linked, x).only(lost.tolist())
    found = _solved(run, held, replace(request, budget=0), carry_out).best.controls
    parts = states.split(x)
    for at, each in zip(lost.tolist(), held.split(found), strict=True):
        parts[at] = each
    return states.joined(parts)
