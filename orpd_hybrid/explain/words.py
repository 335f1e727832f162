"""Writes the sentences that say how a dispatch changed the objective and the controls, and whether it is feasible."""

from collections.abc import Mapping
from typing import Any

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.violation import unenforced_note
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain.change import Change, count_broken
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.tables import decimals_for
from orpd_hybrid.util.text import figure, full_stop

CUT_SHORT = "The time limit cut the run short: this is the best point found until then."
_RELATIVE_TOLERANCE = 1e-6  # A relative difference below this is within the power flow's tolerance, and counts as none.


def with_unit(problem: Problem, value: float | None, objective: str | None = None) -> str:
    """Format a value of the problem's objective, or of another one, in the unit in which it reads on this grid."""
    unit = unit_of(problem, objective)
    return f"{figure(unit.of(value))} {unit.name}".rstrip()


def counted(number: int, one: str, several: str) -> str:
    """Return a number with the singular or plural noun, such as "1 limit" or "3 limits"."""
    return f"{number} {one if number == 1 else several}"


def gain_line(change: Change) -> str:
    """Describe the improvement over the starting point, such as "19.4% less loss, 3 violations removed".

    For an infeasible dispatch, the sentence counts the violations and claims no improvement.
    """
    problem = change.problem
    before = change.before
    after = change.after
    old = before.value(problem.objective_function)
    new = after.value(problem.objective_function)
    if change.is_one_point or new is None:
        return ""
    if not after.feasible:
        return f"No gain is claimed: {violations_clause(change)}."
    if not before.converged:
        return f"The power flow now converges, which that of {change.origin} does not."
    if old is None:
        return f"No gain is claimed: {problem.objective} is undefined in {change.origin}."

    words = _difference(problem, old, new)
    removed = counted(count_broken(before), "violation", "violations")
    if not before.feasible:
        words += f", to remove {removed}" if new - old > _RELATIVE_TOLERANCE * abs(old) else f", {removed} removed"
    line = full_stop(f"{words}: {with_unit(problem, new)}, against {with_unit(problem, old)} in {change.origin}")
    if unenforced := len(change.newly_broken):
        line += f" But it violates {counted(unenforced, 'limit', 'limits')} that held there, which the study ignores."
    return line


def violations_clause(change: Change) -> str:
    """Count the violations of enforced limits, as in "2 limits are violated, 1 of them new (11 in the base case)"."""
    count = count_broken(change.after)
    clause = f"{counted(count, 'limit is', 'limits are')} violated"
    if change.is_one_point or not change.before.converged:
        return clause
    before = count_broken(change.before) or "none"
    new = sum(each.enforced for each in change.newly_broken)
    harm = f", {new} of them new" if new else ""
    if later := change.broken_after_outages:
        # The starting point was judged without contingencies, so only the intact grid compares with it.
        intact = f"{count - later or 'none'} in the intact grid{harm}"
        return f"{clause}: {later} after contingencies, and {intact}, against {before} in {change.origin}"
    if new == count:
        harm = ", which held before" if count == 1 else ", all of them new"
    return f"{clause}{harm} ({before} in {change.origin})"


def _difference(problem: Problem, old: float, new: float) -> str:
    """Describe the change of the objective from `old` to `new`, such as "19.4% less loss".

    A user's objective "falls" or "rises". "Less reserve" would mislead if the formula is the negative of a reserve.
    """
    objective = problem.objective_function
    is_same = abs(new - old) <= _RELATIVE_TOLERANCE * abs(old)
    if objective.name in problem.states.base.grid.formulas.objectives:
        verb = "falls" if new < old else "rises"
        change = "stays the same" if is_same else f"{verb} by {_amount(problem, old, new)}"
        return f"The objective {objective.name} {change}"
    title = objective.title
    noun = title[0].lower() + title[1:] if title[1].islower() else title
    direction = "less" if new < old else "more"
    return f"The same {noun}" if is_same else f"{_amount(problem, old, new)} {direction} {noun}"


def _amount(problem: Problem, old: float, new: float) -> str:
    """Format the size of the objective's change from `old` to `new`, as a percentage where that has a meaning."""
    if min(old, new) <= 0:
        return with_unit(problem, abs(new - old))
    percent = 100 * abs(new - old) / old
    percent = min(percent, 99.9) if new < old else percent  # A reduction must never round up to 100%.
    return f"{percent:.{max(decimals_for(percent, 2), 1)}f}%"


def moved_line(change: Change) -> str:
    """Say how many controls of each kind moved, and which moved furthest. Return "" if a short list says it all."""
    if change.is_one_point or change.has_several_states or change.is_listed_in_full:
        return ""
    parts = []
    for kind in Kind:
        if moved := [control for control in change.moved if control.kind == kind]:
            most = max(moved, key=lambda control: abs(change.move(control)))
            count = f"{len(moved)} of {len(change.members.of_kind(kind))} {kind.settings}"
            parts.append(f"{count} (most: {most.name} by {change.move(most):+.4g})")
    start = "" if change.starts_from_the_network else f" from {change.origin}"
    return f"Moved{start}: {', '.join(parts) or 'nothing'}."


def at_q_limit_line(change: Change) -> str:
    """Name the generators that are at a Q limit in any intact state. Return "" unless generators switch from PV to PQ.

    Without switching, the binding limits or the violations name those generators.
    """
    if not (change.after.converged and change.problem.system.has_switching):
        return ""
    buses: dict[str, set[int]] = {"max": set(), "min": set()}
    for generators in [each.generators for each in change.after.intact] or [change.generators]:
        for bus, side in zip(generators.buses.tolist(), generators.reached_limits, strict=True):
            if side:
                buses[side].add(bus)
    parts = [f"Q{side} at bus {abridge(sorted(own), 12)}" for side, own in buses.items() if own]
    where = " in some state" if change.has_several_states else ""
    return f"Generators at a Q limit{where} (PV to PQ): {'; '.join(parts) or 'none'}."


def nothing_binds_line(change: Change) -> str:
    """Return a sentence that explains why no limit binds in a discrete problem.

    Binding limits are found with taps and shunts fixed, which hides the limits that restrict those devices.
    Return "" if a limit binds, if the binding limits are unknown, or if no control is discrete. Return "" for a choice
    of a few too, since continuous controls would not free that choice.
    """
    if change.binding != () or not change.holds_steps or change.problem.states.has_choice:
        return ""
    return "No limit binds with taps and shunts held on their steps. Continuous controls show what holds those back."


def headline(change: Change, document: Mapping[str, Any]) -> tuple[str, str]:
    """Return a sentence with the feasibility and the objective value, and its tone: "good", "warn" or "bad"."""
    problem = change.problem
    verdict = change.after
    if not verdict.converged:
        return "Not feasible: the power flow does not converge.", "bad"
    value = f"{problem.objective_function.title} {with_unit(problem, document['value'])}".rstrip(".")
    if problem.objective in problem.states.base.grid.formulas.objectives:
        value = f"The objective {problem.objective} is {figure(document['value'])}"
    if document["value"] is None:
        value = f"The objective {problem.objective} is undefined here"
    if verdict.feasible:
        words = f"Feasible. {value}."
        tone = "warn" if document["value"] is None else "good"
    elif document.get("verdict") == "within_rounding":
        words = f"Feasible only within the rounding of its printed digits. {value}."
        tone = "warn"
    else:
        words = f"Not feasible: {counted(count_broken(verdict), 'limit is', 'limits are')} violated. {value}."
        tone = "bad"
    if tone != "bad" and (note := unenforced_note(verdict.violations, problem.states.base.not_judged)):
        words = f"{words} {note}"
        tone = "warn"
    if not all(claim["reproduced"] for claim in document.get("claims", [])):
        return f"{words} A claim is not reproduced.", "bad"
    if not all(claim["decisive"] for claim in document.get("claims", [])):
        return f"{words} A claim cannot be told: the controls have too few digits.", "bad" if tone == "bad" else "warn"
    return words, tone
