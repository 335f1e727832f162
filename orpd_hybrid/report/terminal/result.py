"""Formats the result of a solve as text for the terminal."""

from collections.abc import Container

from orpd_hybrid.core.violation import unenforced_note
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain import tables
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.counts import counts_table, enough_line
from orpd_hybrid.explain.choices.steps import short_list
from orpd_hybrid.explain.states import security_lines, state_tables
from orpd_hybrid.explain.words import (
    CUT_SHORT,
    at_q_limit_line,
    counted,
    gain_line,
    moved_line,
    nothing_binds_line,
    with_unit,
)
from orpd_hybrid.nlp.binding import has_ipopt
from orpd_hybrid.problem import Problem, black_boxes_in
from orpd_hybrid.result import Dispatch, Result
from orpd_hybrid.util.text import figure, full_stop

MAX_VIOLATIONS = 50
MAX_STATE_ROWS = 24
_GAP_DECIMALS = 8
_MAX_BINDING = 8
_MAX_BINDING_WITH_STATES = 5  # Fewer binding limits are printed for several states, whose own tables take room.


def most_violations(change: Change) -> int:
    """Return the most violations to list in the terminal.

    The number is lower if the study has operating states or outages, because their own tables give the overview.
    """
    return 12 if change.problem.states.stated else MAX_VIOLATIONS


def describe(result: Result) -> str:
    problem = result.problem
    kind = "discrete" if problem.discrete else "continuous"
    title = f"{problem.name}: least {problem.objective} by {result.method}, {kind} controls, seed {result.seed}"
    return in_full(result, title, _verdict_line(result))


def in_full(result: Result, title: str, verdict: str) -> str:
    """Return the full terminal text of a result, beginning with the objective's improvement over the starting point.

    `verdict`, the line that says whether the result is feasible, comes last so that it stays on the screen.
    """
    change = result._change
    document = result.to_dict()
    shown = [
        counts_table(change, document),
        *tables.moved_tables(change),
        *state_tables(change, MAX_STATE_ROWS),
        tables.stages_table(change, document),
        tables.metrics_table(change),
        tables.binding_table(change, _MAX_BINDING if len(result.problem.states) == 1 else _MAX_BINDING_WITH_STATES),
        tables.broken_table(change, most_violations(change)),
    ]
    reference = reference_line(result.problem, result.reference, result.gap_percent, result.notices)
    sections = [
        title,
        short_list(change).as_text(),
        "\n".join(filter(None, [gain_line(change), moved_line(change), at_q_limit_line(change)])),
        *(table.as_text() for table in shown),
        nothing_binds_line(change),
        "\n".join(security_lines(change)),
        "\n".join(filter(None, [reference, enough_line(change, document), verdict])),
    ]
    return "\n\n".join(filter(None, sections))


def reference_line(
    problem: Problem, reference: float | None, gap_percent: float | None, notices: Container[str] = ()
) -> str:
    if reference is None and (boxes := black_boxes_in(problem)):
        return f"Reference: none. Ipopt cannot be given the {abridge(boxes, 3)}."
    has_choice = problem.states.has_choice
    if reference is None and CUT_SHORT in notices:
        return "Reference: none. The time limit came before one was found."
    if reference is None and has_choice and has_ipopt():
        return "Reference: none. The search of the choices found none that is feasible."
    if reference is None:
        return (
            f"Reference: none. Ipopt {'found no feasible continuous optimum' if has_ipopt() else 'is not available'}."
        )
    if has_choice and gap_percent is not None:
        # The result is often the reference itself, solved twice, so its gap is only the solver's noise.
        gap_percent = round(gap_percent, _GAP_DECIMALS)
    gap = "" if gap_percent is None else f" Gap: {figure(gap_percent, 5)}%."
    return f"Reference: {with_unit(problem, reference)}, {reference_in_words(has_choice)}.{gap}"


def reference_in_words(has_choice: bool) -> str:
    if has_choice:
        return "the best value known with whole choices and continuous sizes (not a bound)"
    return "Ipopt's continuous optimum (local, not a bound)"


def _verdict_line(result: Result) -> str:
    if not result._verdict.converged:
        return "NOT FEASIBLE: no power flow converged at any point that was tried."
    value = with_unit(result.problem, result.value)
    if result.value is None:
        value = f"an undefined value of {result.problem.objective}"
    if is_best_for_the_rest(result):
        count = counted(len(result.insecure_outages), "outage", "outages")
        return f"NOT FEASIBLE: {count} cannot be secured. This is the best dispatch for the rest, at {full_stop(value)}"
    if not result.feasible:
        return f"NOT FEASIBLE: no feasible point was found. This is the least violating one, at {full_stop(value)}"
    return f"Feasible: {full_stop(value)} {confirmation(result)}"


def is_best_for_the_rest(result: Result) -> bool:
    """Return whether the result violates limits only after outages for which no feasible dispatch was found."""
    failed = [each for each in result._verdict.conditions if not each.feasible]
    only_those = all(each.is_outage and each.outages[-1] in result.insecure_outages for each in failed)
    return bool(failed) and only_those and all(each.state is not None for each in result.violations)


def confirmation(dispatch: Dispatch) -> str:
    """Say which limits pandapower confirms at a feasible dispatch, and what was not enforced or not checked."""
    note = unenforced_note(dispatch.violations, dispatch.not_judged)
    if dispatch.not_judged:
        return f"pandapower confirms the enforced limits in what it judged. {note}"
    if note:
        return f"pandapower confirms that every enforced limit holds. {note}"
    return "pandapower confirms that every limit holds."
