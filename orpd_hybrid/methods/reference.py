"""The reference: Ipopt's optimum of the continuous relaxation. It is a local optimum, not a proven bound."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import VOLTAGE_TOLERANCE_PU
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.run import Reference, Run
from orpd_hybrid.methods.states.outages import secured
from orpd_hybrid.methods.states.separate import separately
from orpd_hybrid.nlp.binding import HOW_TO_GET_IPOPT, has_ipopt
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Bools, Floats
from orpd_hybrid.util.deadline import NEVER, Deadline

WITHOUT_IPOPT = f"There is no reference and no gap, because Ipopt is not available. {HOW_TO_GET_IPOPT}"
_MAX_NODES_FOR_EXTRA_STARTS = 400  # on larger grids, the extra starts are skipped to save time
_MAX_NODES_FOR_ALL_STARTS, _AGREEING_STARTS = 150, 4  # on larger ones, they end if the first few find one optimum
_MAX_NODES_IN_ALL = 1000  # the same, over the states of one model
NEAR_START = {"mu_init": 1e-4, "bound_push": 1e-5}  # keeps Ipopt near a start that is already good
# Without the two caps, Ipopt can wander far off on large grids, in very slow iterations. The last option saves time.
_FAR_START = {"mu_strategy": "adaptive", "mu_max": 100.0, "max_hessian_perturbation": 1e5, "min_refinement_steps": 0}
_EXTRA_STARTS = 6  # for an objective with several local optima; each costs one solve


def reference(problem: Problem, deadline: Deadline = NEVER) -> Reference:
    """Compute the reference. It depends on no method or seed, so it is cached unless a time limit cut it short."""
    return _relax(Run(problem, deadline=deadline))


def relaxation_stage(run: Run) -> Reference:
    with run.stage("relaxation") as tally:
        found = _relax(run)
        tally.note = found.note
    run.stages[-1] = replace(run.stages[-1], value=found.value, feasible=found.value is not None)
    return found


def beats_reference(value: float, reference: float | None) -> bool:
    """Whether a feasible value is lower by more than the limits' tolerances explain, or there is no reference."""
    return reference is None or value < reference - 1e-5 * abs(reference)


def refined_reference(run: Run, known: Reference, value: float | None) -> float | None:
    """Return the reference's value, solved again from the run's best point if that point beats it.

    Otherwise a poor local optimum as the reference would make the run's gap look better than it is.
    """
    if value is None or run.deadline.passed or not has_ipopt():
        return known.value
    if not beats_reference(value, known.value):
        return known.value
    run.given = run.best.controls
    return min((each for each in (_by_parts(run, _from_given).value, known.value) if each is not None), default=None)


def _from_given(run: Run) -> Reference:
    assert run.given is not None
    optimum = run.ipopt(run.given, options=NEAR_START)
    return Reference(optimum, verified_value(run, optimum))


def _by_parts(run: Run, relax: Callable[[Run], Reference]) -> Reference:
    """`relax` needs a problem that is one model. This extends it to separate states, and to outages."""
    problem = run.problem
    if problem.has_separate_states:
        return separately(_fresh(run), partial(_by_parts, relax=relax))
    return secured(_fresh(run), relax) if problem.states.outage_cases else relax(run)


def _fresh(run: Run) -> Run:
    """So that a run's own best point and stages stay as they are."""
    other = run.on_part(run.problem)
    other.given = run.given
    return other


def _relax(run: Run) -> Reference:
    if not has_ipopt():
        return Reference(None, None, WITHOUT_IPOPT)
    if run.session.reference:
        return run.session.reference
    found = _by_parts(run, _from_several_starts)
    if not run.deadline.passed:
        run.session.reference = found
    return found


def _from_several_starts(run: Run) -> Reference:
    problem = run.problem
    grid = problem.system.grid
    has_kinks = bool(grid.may_release_voltage.any())
    several = problem.objective_function.has_local_optima(grid) or has_kinks
    several &= len(grid) <= _MAX_NODES_FOR_EXTRA_STARTS and len(grid) * len(problem.states) <= _MAX_NODES_IN_ALL
    if not several and (found := _from_the_last_state(run)):
        return found
    best: Reference | None = None
    reached: list[float] = []
    for attempt, (x, how) in enumerate(_starts(problem, several, has_kinks), -has_kinks):
        optimum = run.ipopt(x, **how)
        if optimum.objective < (best.optimum.objective - 1e-7 * abs(best.optimum.objective) if best else np.inf):
            value = verified_value(run, optimum)
            best = best if value is None else Reference(optimum, value)
        reached.append(optimum.objective)
        several &= not (best is not None and len(grid) > _MAX_NODES_FOR_ALL_STARTS and _all_agree(reached))
        if run.deadline.passed or (best and not several and attempt >= 0) or (not best and attempt == 1):
            break
    if best:
        if run.session.relay and problem.states.is_one_case:
            run.session.relay.optimum = best.optimum
        return best
    if run.deadline.passed:
        return Reference(optimum, None, "The time limit came before Ipopt converged.")
    return _through_least_violation(run)


def _all_agree(objectives: list[float]) -> bool:
    return len(objectives) >= _AGREEING_STARTS and max(objectives) - min(objectives) <= 1e-6 * abs(min(objectives))


def _from_the_last_state(run: Run) -> Reference | None:
    relay = run.session.relay
    # The model comes first, because one that is built anew makes the last optimum useless.
    if not (relay and run.problem.states.is_one_case and run.session.model and relay.optimum):
        return None
    optimum = run.ipopt(relay.optimum.controls, warm=relay.optimum)
    if (value := verified_value(run, optimum)) is None:
        return None
    relay.optimum = optimum
    return Reference(optimum, value)


def _through_least_violation(run: Run) -> Reference:
    """Minimise the violation, which is always a feasible problem. If it reaches zero, optimise from that point."""
    nearest = run.ipopt(run.problem.initial, least_violation=True)
    if not nearest.converged:
        nearest = run.ipopt(_middle(run.problem), least_violation=True, flat=True)
    if len(run.problem.states) == 1 and (stuck := _fixed_outside_limits(run.problem)).any():
        buses = run.problem.system.grid.name_buses(stuck)
        return Reference(nearest, None, f"No dispatch is feasible: the voltage at {buses} is fixed outside its limits.")
    if nearest.objective < 1e-4:
        optimum = run.ipopt(nearest.controls, options=NEAR_START)
        if (value := verified_value(run, optimum)) is not None:
            return Reference(optimum, value)
        cause = "its optimum breaks a limit there" if optimum.converged else optimum.solution.message.rstrip(".")
        return Reference(nearest, None, f"Ipopt found no optimum that pandapower confirms: {cause}.")
    return Reference(nearest, None, "Ipopt found no point that holds every limit.")


def _fixed_outside_limits(problem: Problem) -> Bools:
    """The nodes whose voltage no control can bring within its limits. Ipopt's model has it as a constant."""
    grid, limits, controls = problem.system.grid, problem.system.limits, problem.system.controls
    excess_pu = np.maximum(limits.vm_min - abs(grid.voltage), abs(grid.voltage) - limits.vm_max)
    excess_pu[controls.target[controls.with_effect(Effect.VOLTAGE)]] = 0
    return grid.is_source & (excess_pu > VOLTAGE_TOLERANCE_PU)


def _starts(problem: Problem, several: bool, has_kinks: bool) -> Iterator[tuple[Floats, dict[str, Any]]]:
    # A generator that reaches its Q limit puts a kink into any objective, with an optimum on either side.
    if has_kinks:
        yield problem.initial, {"same_side": True}
    if problem.system.grid.units.dispatched:
        # The outputs in a file for optimal power flow seldom match its load, so their power flow is a poor start.
        yield _middle(problem), {"flat": True, "options": _FAR_START}
        yield problem.initial, {}
    else:
        yield problem.initial, {}
        yield _middle(problem), {"flat": True, "options": {"mu_strategy": "adaptive"}}
    rng, span = np.random.default_rng(0), problem.upper - problem.lower
    reach = span * np.where(problem.controls.effect == Effect.VOLTAGE, 0.1, 0.45)
    for attempt in range(_EXTRA_STARTS if several else 0):
        # With Ipopt's default initial barrier parameter, every start is drawn to the same optimum.
        options = {"mu_strategy": "adaptive"} if attempt % 2 else {"mu_init": 1e-3}
        yield (
            problem.lower
            + span / 2
            + reach * problem.states.from_rows(rng.uniform(-1, 1, len(problem.system.controls))),
            {"options": options, "same_side": has_kinks},
        )


def _middle(problem: Problem) -> Floats:
    """A start with the voltages in the middle of their ranges, and the other controls at their initial values."""
    is_voltage = problem.controls.effect == Effect.VOLTAGE
    return np.where(is_voltage, (problem.lower + problem.upper) / 2, problem.initial)


def verified_value(run: Run, optimum: Optimum) -> float | None:
    """pandapower's value at an optimum of the relaxation; None unless it finds that point feasible."""
    if not optimum.converged:
        return None
    if (value := run.verified_value(optimum.controls)) is None and run.problem.system.grid.units.dispatched:
        # The network's own dispatch may be far from this one, or have no power flow, and so be no use as a start.
        run.problem._start_flows_at(optimum.controls, run.session.model.voltages(optimum))
        return run.verified_value(optimum.controls)
    return value
