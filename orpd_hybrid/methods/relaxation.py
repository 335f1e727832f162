"""Solves the continuous relaxation with Ipopt, starting from the network's own settings, mid-range or random ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.states import FIRST_STATE
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, score_unrounded
from orpd_hybrid.util.arrays import Bools, Floats
from orpd_hybrid.verify.verdict import Verdict

NEAR_START = {"mu_init": 1e-4, "bound_push": 1e-5}  # These options keep Ipopt near a start that is already good.
# These are Ipopt's options for a start far from the optimum. Without `mu_max` and `max_hessian_perturbation`, Ipopt can
# wander far off on large grids, in very slow iterations. `min_refinement_steps` only saves time.
_FAR_START = {"mu_strategy": "adaptive", "mu_max": 100.0, "max_hessian_perturbation": 1e5, "min_refinement_steps": 0}


def from_usual_starts(run: Run) -> Reference:
    """Solve the continuous relaxation from standard starting points, and return the best optimum that is feasible.

    A power flow confirms each optimum. All the problem's states and outages have to fit in one Ipopt model.
    """
    problem = run.problem
    grid = problem.system.grid
    has_kinks = bool(problem.states.modelled_system(FIRST_STATE).grid.may_release_voltage.any())
    # Ipopt tries several starting points if the problem may have several local optima.
    several = problem.objective_function.has_local_optima(grid) or has_kinks or grid.formulas.may_be_nonconvex
    several &= (
        len(grid) <= TUNING.max_small_grid_buses and len(grid) * len(problem.states) <= TUNING.max_small_model_buses
    )
    if not several and (found := _from_the_last_state(run)):
        return found
    best: Reference | None = None
    unconfirmed: Optimum | None = None
    reached: list[float] = []
    # Attempts 0 and 1 start from the network's own settings and from mid-range voltages. If generators may switch from
    # PV to PQ, attempt -1 comes first, and keeps each generator in its initial mode.
    for attempt, (x, how) in enumerate(_starts(problem, several, has_kinks), -1 if has_kinks else 0):
        optimum = run.ipopt(x, **how)
        to_beat = best.optimum.objective - 1e-7 * abs(best.optimum.objective) if best else np.inf
        if optimum.objective < to_beat:
            if (found := run.confirmed(optimum)).value is None:
                unconfirmed = optimum
            else:
                best = found
        reached.append(optimum.objective)
        if best and len(grid) > TUNING.max_buses_for_all_starts and _all_agree(reached):
            several = False
        is_enough = best and not several and attempt >= 0
        is_hopeless = not best and attempt == 1
        if run.deadline.passed or is_enough or is_hopeless:
            break
    if best:
        if run.warm_start and problem.states.is_one_condition:
            run.warm_start.optimum = best.optimum
        return best
    if run.deadline.passed:
        return Reference(optimum, None, "The time limit came before Ipopt converged.")
    return _through_least_violation(run, unconfirmed)


def _all_agree(objectives: list[float]) -> bool:
    """Return whether Ipopt has tried at least half of its planned starting points, and all gave the same objective."""
    is_half = 2 * len(objectives) >= 2 + TUNING.extra_starts
    return is_half and max(objectives) - min(objectives) <= 1e-6 * abs(min(objectives))


def _from_the_last_state(run: Run) -> Reference | None:
    """Start Ipopt from the optimum of the state that was solved before this one. Return None if that fails."""
    warm_start = run.warm_start
    # `run.model` is read before `warm_start.optimum`, because building a new Ipopt model discards the optimum that was
    # kept from the previous operating state.
    if not (warm_start and run.problem.states.is_one_condition and run.model and warm_start.optimum):
        return None
    found = run.confirmed(run.ipopt(warm_start.optimum.controls, warm=warm_start.optimum))
    if found.value is None:
        return None
    warm_start.optimum = found.optimum
    return found


def _through_least_violation(run: Run, unconfirmed: Optimum | None) -> Reference:
    """Minimise the violation, which always has a solution. If no violation is left, optimise from that point.

    `unconfirmed` is an optimum from an earlier starting point, which a power flow then found infeasible or could not
    solve.
    """
    nearest = run.ipopt(run.problem.initial, least_violation=True)
    if not nearest.converged:
        nearest = run.ipopt(_middle(run.problem), least_violation=True, flat=True)
    if len(run.problem.states) == 1 and (stuck := _fixed_outside_limits(run.problem)).any():
        buses = run.problem.system.grid.name_buses(stuck)
        return Reference(nearest, None, f"No dispatch is feasible: the voltage at {buses} is fixed outside its limits.")
    note = "Ipopt found no point that holds every limit."
    if nearest.objective < 1e-4:
        optimum = run.ipopt(nearest.controls, options=NEAR_START)
        if (found := run.confirmed(optimum)).value is not None:
            return found
        unconfirmed = optimum if optimum.converged else unconfirmed
        note = f"Ipopt did not converge to an optimum: {optimum.solution.message.rstrip('.')}."
    if unconfirmed:
        x = unconfirmed.controls
        converges = np.isfinite(score_unrounded(run.problem, x[None])[1][0])
        note = _why_unconfirmed(run.verdict(x, steps=False, convergence=False), converges)
    return Reference(nearest, None, note)


def _why_unconfirmed(verdict: Verdict, evaluator_converges: bool) -> str:
    """Return a message on why an optimum of Ipopt's was rejected, naming the power flow that failed to confirm it.

    `verdict` is pandapower's check of that optimum.
    """
    if not verdict.converged:
        cause = "pandapower's power flow does not converge there, even from Ipopt's own voltages"
    elif not verdict.feasible:
        worst = verdict.violations[0]
        cause = f"pandapower finds a {worst.kind} violation there, at {worst.label}"
    elif evaluator_converges:
        cause = "the fast evaluator finds a limit violated there, though pandapower does not"
    else:
        cause = "the fast evaluator's power flow does not converge there, though pandapower's does"
    return f"Ipopt found an optimum, but {cause}. So it is not used as the reference."


def _fixed_outside_limits(problem: Problem) -> Bools:
    """Mark the nodes whose voltage is a constant in Ipopt's model, and lies outside its limits."""
    grid = problem.system.grid
    limits = problem.system.limits
    controls = problem.system.controls
    excess_pu = np.maximum(limits.vm_min - abs(grid.voltage), abs(grid.voltage) - limits.vm_max)
    excess_pu[controls.target[controls.with_effect(Effect.VOLTAGE)]] = 0
    return grid.is_source & ~grid.may_release_voltage & (excess_pu > VOLTAGE_TOLERANCE_PU)


def _starts(problem: Problem, several: bool, has_kinks: bool) -> Iterator[tuple[Floats, dict[str, Any]]]:
    """Yield Ipopt's starting points, each with its keywords for `IpoptModel.solve`.

    `several` adds random points. `has_kinks` means that some generator may switch from PV to PQ.
    """
    # A generator that reaches its Q limit puts a kink into any objective, with an optimum on either side.
    if has_kinks:
        yield problem.initial, {"same_side": True}
    if problem.system.grid.units.dispatched:
        # The generator outputs in an OPF case file seldom match its load, so a power flow at those outputs is a poor
        # starting point. Ipopt tries a flat start first.
        yield _middle(problem), {"flat": True, "options": _FAR_START}
        yield problem.initial, {}
    else:
        yield problem.initial, {}
        yield _middle(problem), {"flat": True, "options": {"mu_strategy": "adaptive"}}
    rng = np.random.default_rng(0)
    span = problem.upper - problem.lower
    reach = span * np.where(problem.controls.effect == Effect.VOLTAGE, 0.1, 0.45)
    for attempt in range(TUNING.extra_starts if several else 0):
        # With Ipopt's default initial barrier parameter, every start is drawn to the same optimum.
        options = {"mu_strategy": "adaptive"} if attempt % 2 else {"mu_init": 1e-3}
        offsets = problem.states.from_rows(rng.uniform(-1, 1, len(problem.system.controls)))
        yield problem.lower + span / 2 + reach * offsets, {"options": options, "same_side": has_kinks}


def _middle(problem: Problem) -> Floats:
    """Return a start with the voltages in the middle of their ranges, and the other controls as in the network."""
    is_voltage = problem.controls.effect == Effect.VOLTAGE
    return np.where(is_voltage, (problem.lower + problem.upper) / 2, problem.initial)
