"""Explains why a solve found no feasible point. The evidence comes from local searches, so it is not proof."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.limit_kinds import LIMIT_KINDS
from orpd_hybrid.core.limit_kinds.buses import LoadVoltage
from orpd_hybrid.core.limit_kinds.constraints import FormulaConstraint
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.diagnosis.choices import of_a_choice
from orpd_hybrid.diagnosis.diagnosis import Cause, Diagnosis, Obstacle
from orpd_hybrid.diagnosis.states import of_many_conditions
from orpd_hybrid.diagnosis.study_lines import relaxing_lines
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.methods.hybrid.dive import dive
from orpd_hybrid.methods.ipopt import FEASIBLE_EXCESS_PU, Optimum, why_not_modelled
from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.plan import reference
from orpd_hybrid.methods.polish import least_violating
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.session import Session
from orpd_hybrid.methods.sparing import spare_voltages
from orpd_hybrid.problem import Problem
from orpd_hybrid.result import Result
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline
from orpd_hybrid.verify.verdict import Verdict, judge

# A satisfied limit is reported as a cause of infeasibility if its Lagrange multiplier exceeds this. A lower value also
# lists limits that barely matter.
_MIN_MULTIPLIER = 1e-2
# In a branch with an admittance above this, the flow's rounding error reaches the power flow's tolerance.
_NOISY_ADMITTANCE_PU = 1e7


def diagnose(result: Result, time_limit: float | None = None) -> Diagnosis:
    """Say why a result is not feasible, and how to relax its study (docs/infeasible.md).

    Args:
        result: A result of `solve` or `refine`.
        time_limit: The seconds that the diagnosis may take. It may be 0.

    Returns:
        The diagnosis. For a feasible result, its cause is "none".
    """
    if not isinstance(result, Result):
        raise InputError(f"diagnose: a Result is needed, not a {type(result).__name__}. Get one from orpd.solve(...).")
    if result.feasible:
        return Diagnosis("none")
    with threadpool_limits(1):
        run = Run(result.problem, deadline=Deadline.after(time_limit))
        if cause := why_not_modelled(result.problem):
            found = Diagnosis(
                "black_box", _enforced(result._verdict), controls=dict(result.controls), notes=(f"{cause}.",)
            )
        elif result.problem.states.has_choice:
            found = of_a_choice(result)
        elif result.problem.states.is_one_condition:
            found = _of_one_condition(run, result._x)
        else:
            found = of_many_conditions(result, run, _of_one_condition)
    return replace(found, notes=(*found.notes, *_constraint_notes(found.violations)))


def _constraint_notes(violations: Sequence[Violation]) -> Iterator[str]:
    """Yield a note on how far the broken constraints would have to be eased, since no study line can do that."""
    excess: dict[str, float] = {}
    for each in violations:
        if each.kind == FormulaConstraint.name:
            excess[each.element] = max(excess.get(each.element, 0.0), abs(each.value - each.limit))
    if excess:
        amounts = abridge(f"'{name}' by {amount:.4g}" for name, amount in excess.items())
        yield f"The least violating point that was found exceeds the constraint {amounts}."


def _of_one_condition(run: Run, x: Floats) -> Diagnosis:
    """Diagnose a problem with one state and no outages. `x` is the point that the solve found."""
    problem = run.problem
    system = run.problem.system
    relaxed = reference(problem, run.deadline)
    cut_short = run.deadline.passed and not relaxed.optimum.converged
    has_steps = problem.discrete and bool(len(system.controls.stepped))
    found = np.clip(x, problem.lower, problem.upper)
    run.offer(np.array([found, relaxed.optimum.controls]))
    if has_steps and not run.best.feasible:
        if not run.deadline.passed:
            least_violating(run, relaxed.optimum.controls)
        if relaxed.value is not None and not run.best.feasible and not run.deadline.passed:
            dive(run, relaxed.optimum.controls)
        # The time may also have run out after the relaxation, during the search over tap and shunt settings.
        cut_short |= run.deadline.passed and relaxed.value is not None
    spared = spare_voltages(run, found) if relaxed.value is None else np.zeros(len(system.grid), bool)
    best_found = judge(system, run.best.controls)
    continuous = judge(system, relaxed.optimum.controls)

    cause = "time_limit" if cut_short and not best_found.feasible else _cause(problem, relaxed, best_found, continuous)
    notes = list(_power_flow_notes(problem, cause))
    if not best_found.converged:
        return Diagnosis(cause, notes=tuple(notes))
    broken = _enforced(best_found)
    controls = system.controls.named(run.best.controls)
    lines = "" if cause == "time_limit" else relaxing_lines(system, broken)
    diagnosis = Diagnosis(cause, broken, (), lines, controls, tuple(notes))
    if cause != "limits":
        return diagnosis
    violated_if_continuous = {(each.kind, each.element) for each in _enforced(continuous)}
    if spared.any():
        notes.append(
            f"The voltage at {system.grid.name_buses(spared)} is kept within its limits, as it was at the start. "
            "Going past them would ease other broken limits, but not mend them all."
        )
    elif has_steps and (extra := sum((each.kind, each.element) not in violated_if_continuous for each in broken)):
        notes.append(f"Of the broken limits, {extra} would hold if taps and shunts could lie between their steps.")
    named = violated_if_continuous | {(each.kind, each.element) for each in broken}
    obstacles = [
        each for each in _obstacles(problem, relaxed.optimum, continuous) if (each.kind, each.element) not in named
    ]
    return replace(
        diagnosis, obstacles=tuple(sorted(_merged(obstacles), key=lambda each: -each.relief)), notes=tuple(notes)
    )


def _merged(obstacles: list[Obstacle]) -> list[Obstacle]:
    """Merge the obstacles to feasibility that are entries of the same vector constraint, and sum their `relief`."""
    relief: dict[Obstacle, float] = {}
    for each in obstacles:
        key = replace(each, relief=0.0)
        relief[key] = relief.get(key, 0.0) + each.relief
    return [replace(each, relief=total) for each, total in relief.items()]


def _cause(problem: Problem, relaxed: Reference, best_found: Verdict, continuous: Verdict) -> Cause:
    if best_found.feasible:
        return "search"
    if continuous.feasible:
        return "steps" if problem.discrete else "undecided"
    if not best_found.converged:
        return "undecided" if continuous.converged else "power_flow"
    # A fixed generator voltage is a constant in Ipopt's model, so Ipopt neither counts nor removes its violation.
    is_fixed = problem.system.grid.is_source & ~problem.system.grid.may_release_voltage
    fixed_voltage_violated = any(
        each.kind == LoadVoltage.name and is_fixed[each.position] for each in best_found.violations
    )
    return (
        "limits" if fixed_voltage_violated or FEASIBLE_EXCESS_PU < relaxed.optimum.objective < np.inf else "undecided"
    )


def _enforced(verdict: Verdict) -> tuple[Violation, ...]:
    return tuple(violation for violation in verdict.violations if violation.enforced)


def _obstacles(problem: Problem, optimum: Optimum, verdict: Verdict) -> Iterator[Obstacle]:
    """Yield the limits whose widening would reduce the total violation, going by Ipopt's Lagrange multipliers.

    `optimum` is the point at which Ipopt has minimised that violation.
    """
    if not optimum.converged or verdict.point is None:
        return
    model = Session.of(problem).model(least_violation=True)
    solution = optimum.solution
    system = problem.system
    multipliers = abs(solution.upper_multipliers - solution.lower_multipliers)[model.control_columns]
    for control, value, multiplier in zip(system.controls, optimum.controls, multipliers.tolist(), strict=True):
        if multiplier > _MIN_MULTIPLIER:
            nearer_end = control.lower if value - control.lower < control.upper - value else control.upper
            yield Obstacle("control_range", control.name, float(nearer_end), control.unit, multiplier)

    # Each limit has a slack variable for its violation, with a cost of 1. So the limit's multiplier and that of the
    # slack's lower bound of 0 add up to 1.
    excess = model.pyomo.excess
    multipliers = 1 - solution.lower_multipliers[model.program.columns(excess.values())]
    for (name, element), multiplier in zip(excess, multipliers.tolist(), strict=True):
        if multiplier > _MIN_MULTIPLIER:
            kind = LIMIT_KINDS[name]
            sides = model.pyomo.limits[name, element]
            rows = model.program.rows(each.holder for each in sides)
            active = sides[abs(solution.multipliers[rows]).argmax()]
            shown = kind.shown_limit(system.grid, system.limits, element, active.limit_pu, active.column)
            yield Obstacle(name, kind.label(system.grid, element), shown.limit, shown.unit, multiplier)


def _shortfall(problem: Problem) -> Iterator[str]:
    """Yield a note if all the generating units together cannot supply the load."""
    grid = problem.system.grid
    controls = problem.system.controls.members
    limits = problem.system.limits.enforced()
    outputs = controls.of_kind(Kind.OUTPUT)
    ends = controls.gain.real[outputs] * np.array([controls.lower, controls.upper])[:, outputs]
    most_mw = (ends.max(axis=0).sum() + limits.p_max[grid.is_slack].sum() + grid.injection.real.sum()) * grid.base_mva
    if most_mw < 0:
        yield (
            f"With every unit at its highest output, the load is {-most_mw:.6g} MW larger, before losses. "
            "Check the loads, or widen p_range_mw under [generators]."
        )


def _power_flow_notes(problem: Problem, cause: Cause) -> Iterator[str]:
    grid = problem.system.grid
    if not len(problem.system.controls):
        yield "The study has no controls, so the network can only be judged as it stands."
    if not problem.as_it_stands.converged:
        yield "The network's own power flow does not converge. The optimisation was tried all the same."
    if grid.units.dispatched:
        yield from _shortfall(problem)
    elif cause == "power_flow":
        balance_mw = float(grid.injection.real[~grid.is_slack].sum() * grid.base_mva)
        yield (
            f"Before losses, the slack must {'take in' if balance_mw > 0 else 'send out'} {abs(balance_mw):.6g} MW, "
            "since all other active power is fixed. Check the units of loads and impedances, and that generation "
            "matches load: p_mw under [generators] sets it."
        )
    admittance = abs(grid.branches.y_ft)
    if cause in ("power_flow", "undecided") and admittance.max(initial=0) > _NOISY_ADMITTANCE_PU:
        yield (
            f"The impedance of {grid.branches.labels[admittance.argmax()]} is {1 / admittance.max():.2g} p.u., so "
            "small that rounding errors can keep a power flow from converging. Raise it, or merge its buses."
        )
