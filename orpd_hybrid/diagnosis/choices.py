"""Explains why a result with sites or a limit on changes is infeasible, from what its solve has found.

Ipopt is not asked again. It would free every control and leave the sites where they are, which is another problem.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.diagnosis.diagnosis import Cause, Diagnosis
from orpd_hybrid.diagnosis.study_lines import located, relaxing_lines, relaxing_lines_for_states
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain.choices.choice import Choice
from orpd_hybrid.result import Result

_AT_THE_END = 1e-4  # A size within this share of its range from an end has reached that end.


def of_a_choice(result: Result) -> Diagnosis:
    """Diagnose a result whose problem has a choice. The violations are those of the result's own dispatch."""
    broken = tuple(each for each in result.violations if each.enforced)
    cause = _cause(result)
    if result.sufficient:
        x = np.array([result.sufficient.controls[name] for name in result.problem.names])
        lines = f"max_changes = {len(Choice(result.problem, x).adjustments)}\n"
    else:
        lines = _relaxing_lines(result, broken) if result._verdict.converged else ""
    notes = tuple(_notes(result)) if cause == "choice" else ()
    conflicts = () if len(result.problem.states) > 1 else None
    return Diagnosis(cause, broken, (), lines, dict(result.controls), notes, conflicts)


def _cause(result: Result) -> Cause:
    if result.sufficient:
        return "count"
    # The reference is an allowed choice that is feasible with continuous sizes, unless it gave up some outages.
    if result.reference is None or result.insecure_outages:
        return "choice"
    return "steps" if result._change.holds_steps else "search"


def _relaxing_lines(result: Result, broken: Sequence[Violation]) -> str:
    """Return the study's lines that make the result's own dispatch feasible, or "" if there are none."""
    states = result.problem.states
    changes = [f"max_changes = {round(each.value)}\n" for each in broken if each.kind == "changes"]
    others = [each for each in broken if each.kind != "changes"]
    if states.stated:
        tables = relaxing_lines_for_states(states, result._verdict)
    else:
        operating = located(states.base, others)
        tables = relaxing_lines(states.base, operating) if len(operating) == len(others) else ""
    return "\n".join(filter(None, [*changes, tables])) if tables or not others else ""


def _notes(result: Result) -> Iterator[str]:
    verdict = result._verdict
    if not verdict.converged:
        yield "No power flow converged at any choice that was tried, so wider limits would not help."
        return
    spans_the_states = any(each.enforced and each.state is None for each in verdict.violations)
    if verdict.conditions and all(each.feasible for each in verdict.intact) and not spans_the_states:
        yield "This choice holds every limit while nothing fails."
    if any(each.is_outage and not each.feasible for each in verdict.conditions):
        yield (
            "A contingency may be one that no dispatch can secure, and then a wider choice does not help. "
            "A solve without max_changes and sites names any such contingency."
        )
    if ends := list(_sizes_at_an_end(result)):
        yield f"At the least violating choice, these sizes are at an end of their range: {abridge(ends)}."


def _sizes_at_an_end(result: Result) -> Iterator[str]:
    """Yield the name of each size that reaches an end of its range, other than 0, in some state."""
    controls = result.problem.system.controls
    rows = result._change.rows
    for at in controls.of_kind(Kind.SIZE).tolist():
        control = controls[at]
        ends = np.array([end for end in (control.lower, control.upper) if end])
        if (abs(rows[:, [at]] - ends) <= _AT_THE_END * (control.upper - control.lower)).any():
            yield control.name
