"""Formats the result of a solve as text for the terminal."""

from collections.abc import Container
from functools import partial

from orpd_hybrid.core.violation import unenforced_note
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain import tables
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.counts import counts_table, enough_line
from orpd_hybrid.explain.words import (
    CUT_SHORT,
    at_q_limit_line,
    counted,
    moved_line,
    nothing_binds_line,
    with_unit,
)
from orpd_hybrid.nlp.binding import has_ipopt
from orpd_hybrid.problem import Problem, black_boxes_in
from orpd_hybrid.report.terminal import dispatch
from orpd_hybrid.report.terminal.screen import Rank, Screen, Section, always, if_room, only_verbose
from orpd_hybrid.report.terminal.shortening import first_rows, table_section
from orpd_hybrid.result import Dispatch, Result
from orpd_hybrid.util.text import figure, full_stop

_NOISE_PERCENT = 1e-4
_MAX_BINDING = 5


def describe(result: Result) -> Screen:
    problem = result.problem
    kind = "discrete" if problem.discrete else "continuous"
    title = f"{problem.name}: least {problem.objective} by {result.method}, {kind} controls, seed {result.seed}"
    return result_screen(result, title, _verdict_line(result))


def result_screen(result: Result, title: str, last_line: str) -> Screen:
    """Return the answer of `solve` or `refine`, which begins with the verdict and the gain.

    `last_line` gives the verdict again with the objective's value, for a reader or a script that looks at the end.
    """
    change = result._change
    document = result.to_dict()
    counts = partial(first_rows, counts_table(change, document))
    binding = partial(tables.binding_table, change)
    body = [
        always(title, *dispatch.leading_lines(change)),
        if_room(moved_line(change), "what moved", Rank.SUPPORT, is_attached=True),
        always(at_q_limit_line(change), is_attached=True),
        dispatch.choice_section(change),
        dispatch.violations_section(change.after.violations, change.names, change.newly_broken),
        *dispatch.contingency_sections(change),
        table_section(counts, "gains by count", Rank.SUPPORT, spare=["Chosen"]),
        *dispatch.state_sections(change),
        _moved_section(change),
        only_verbose(tables.stages_table(change, document).as_text(), "the stages"),
        dispatch.metrics_section(change),
        table_section(binding, "binding limits", Rank.DETAIL, _MAX_BINDING, ["Name"]),
        if_room(nothing_binds_line(change), "the binding limits", Rank.DETAIL),
    ]
    reference = reference_line(result.problem, result.reference, result.gap_percent, result.notices)
    return Screen(body, [always(reference, enough_line(change, document), last_line)])


def _moved_section(change: Change) -> Section:
    text = "\n\n".join(table.as_text() for table in tables.moved_tables(change, in_full=True))
    return if_room(text, f"the {counted(len(change.moved), 'control', 'controls')} that moved", Rank.DETAIL)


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
    if has_choice and gap_percent is not None and abs(gap_percent) < _NOISE_PERCENT:
        # The result is often the reference itself, solved twice, so its gap is only the solver's noise.
        gap_percent = 0.0
    gap = "" if gap_percent is None else f" Gap: {figure(gap_percent, 5)}%."
    return f"Reference: {with_unit(problem, reference)}, {reference_in_words(has_choice)}.{gap}"


def reference_in_words(has_choice: bool) -> str:
    if has_choice:
        return "the best value known with whole choices and continuous settings (not a bound)"
    return "Ipopt's continuous optimum (local, not a bound)"


def _verdict_line(result: Result) -> str:
    if not result._verdict.converged:
        return "NOT FEASIBLE: no power flow converged at any point that was tried."
    value = with_unit(result.problem, result.value)
    if result.value is None:
        value = f"an undefined value of {result.problem.objective}"
    if is_best_for_the_rest(result):
        count = counted(len(result.insecure_outages), "contingency", "contingencies")
        return f"NOT FEASIBLE: {count} cannot be secured. This is the best dispatch for the rest, at {full_stop(value)}"
    if not result.feasible:
        return f"NOT FEASIBLE: no feasible point was found. This is the least violating one, at {full_stop(value)}"
    return f"Feasible: {full_stop(value)} {confirmation(result)}"


def is_best_for_the_rest(result: Result) -> bool:
    """Return whether the result violates limits only after outages for which no feasible dispatch was found."""
    failed = [each for each in result._verdict.conditions if not each.feasible]
    only_those = all(each.is_outage and each.outages[-1] in result.insecure_outages for each in failed)
    return bool(failed) and only_those and all(each.state is not None for each in result.violations)


def confirmation(subject: Dispatch) -> str:
    """Say which limits pandapower confirms at a feasible dispatch, and what was not enforced or not checked."""
    note = unenforced_note(subject.violations, subject.not_judged)
    if subject.not_judged:
        return f"pandapower confirms the enforced limits in what it judged. {note}"
    if note:
        return f"pandapower confirms that every enforced limit holds. {note}"
    return "pandapower confirms that every limit holds."
