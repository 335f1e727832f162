"""Reads a solution for a problem with several operating states or with outages.

The input may be a result of this program, a table with a row or a column for each state, or one dispatch for all.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.errors import InputError, abridge, refuse_if_any, suggest
from orpd_hybrid.problem import Problem
from orpd_hybrid.solutions.choosing import Candidates, Offer, noting_encoding
from orpd_hybrid.solutions.false_changes import without_false_changes
from orpd_hybrid.solutions.layouts.by_state import find_tables_by_state, state_key
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.solution import find_solutions, read_solution
from orpd_hybrid.solutions.table import Entry, SolutionTable
from orpd_hybrid.solutions.values import Solution, read_values

# A table's heading may have several rows.
# An operating state's name is sought in these rows of the heading, in order of preference, where -1 is the lowest row.
_LEVELS = (-1, -2, -3, -4, 0, 1)
_SAME_NOTICE_CHARACTERS = 30  # Notices from two states count as the same if this many first characters agree.

Headed = list[tuple[Condition, Offer]]  # Each solution comes with the state or outage that its heading names.


def read_dispatch(
    problem: Problem, given: Any, column: str | int | None = None, encoding: str | None = None
) -> Solution:
    """Read a solution from a file or Python values, for any problem, with or without operating states and outages.

    `column` picks one of the table's solutions, by heading or number, to use in all states.
    Where each state has several solutions, it picks the heading that they share, such as "Optimal".
    """
    return without_false_changes(problem, _read_dispatch(problem, given, column, encoding))


def _read_dispatch(problem: Problem, given: Any, column: str | int | None, encoding: str | None) -> Solution:
    states = problem.states
    if not states.stated:
        return read_solution(problem, given, column, encoding)
    names = ControlNames(problem.system, with_states=True)
    conditions = {state_key(states.name_of(condition)): condition for condition in states.conditions}
    found = find_solutions(problem, names, given, encoding, partial(find_tables_by_state, keys=conditions))
    with noting_encoding(found.encoding_notice):
        if solution := _by_heading(states, names, conditions, found, column):
            return found.with_notices(solution)
        try:
            chosen, source = found.choose(column)
            own = next((conditions[key] for key in map(state_key, chosen.heading) if key in conditions), Condition(0))
            return found.with_notices(read_column(states, names, chosen.table, chosen.column, source, own.state))
        except InputError as error:
            if len(states) == 1 or column is not None:
                raise
            listed = abridge((each.name for each in states.items), 4)
            hint = f"For a dispatch by state, head a row or a column with each state's name: {listed}."
            raise InputError(f"{error}\n{hint}") from None


def shared_headings(problem: Problem, given: Any, encoding: str | None = None) -> list[str]:
    """Return the headings, such as "Optimal", that tell apart several solutions under each state's name."""
    states = problem.states
    conditions = {state_key(states.name_of(condition)): condition for condition in states.conditions}
    names = ControlNames(problem.system, with_states=True)
    found = find_solutions(problem, names, given, encoding, partial(find_tables_by_state, keys=conditions))
    return list(_variants(conditions, found.items)[0])


def read_column(
    states: States, names: ControlNames, table: SolutionTable, column: int, source: str, state: int = 0
) -> Solution:
    """Read one solution of a table, whose labels may name an operating state, as in VG1@peak.

    If no label names a state, the solution is used in every state. Any values that it gives for fixed settings, such as
    active outputs, must then match those of the state with the index `state`.
    """
    if any("@" in entry.label and names.read(entry.label) for entry in table.entries):
        return _by_suffix(states, names, table, column, source)
    one = _read(states, names, state, table, column, source)
    notices = list(one.notices)
    if len(states) > 1:
        notices.append("This one dispatch is used in every state.")
        if any(name.held for entry in table.entries if (name := names.read(entry.label))):
            notices.append(f"Its values that are no controls were compared only with '{states.items[state].name}'.")
    if states.corrective:
        notices.append("Nothing is set anew after an outage, since the solution gives no such values.")
    return Solution(source, states.from_rows(one.values), states.from_rows(one.half_digit), tuple(notices))


def _by_suffix(states: States, names: ControlNames, table: SolutionTable, column: int, source: str) -> Solution:
    """Read a solution with labels such as VG1@peak. A plain label covers the states with no value of their own."""
    by_condition: dict[str, dict[str, Entry]] = defaultdict(dict)
    for entry in table.entries:
        label, _, where = entry.label.partition("@") if names.read(entry.label) else (entry.label, "", "")
        if label in by_condition[where] and names.read(label):
            raise InputError(f"{source}: '{entry.label[:80]}' is given twice. Keep one.")
        by_condition[where][label] = Entry(label, entry.place, [entry.cells[column]], entry.unit, entry.fault)
    known = {states.name_of(condition): condition for condition in states.conditions}
    stray = [name for name in by_condition if name and name not in known]
    refuse_if_any(source, [f"there is no state '{name[:80]}'. {suggest(name, known)}" for name in stray[:3]])
    solutions = {}
    for name, condition in known.items():
        if name in by_condition or not condition.outage:
            entries = by_condition[""] | by_condition[states.items[condition.state].name] | by_condition[name]
            own = replace(table, headings=[table.headings[column]], entries=list(entries.values()))
            solutions[condition] = _read(states, names, condition.state, own, 0, f"{source}, {name}")
    return _joined(states, solutions, source)


def _by_heading(
    states: States,
    names: ControlNames,
    conditions: Mapping[str, Condition],
    found: Candidates,
    column: str | int | None,
) -> Solution | None:
    """Read a solution from a table that has a row or a column headed by each operating state's name.

    Return None if the table has no such headings, or if `column` picks one solution for all states.
    """
    variants, others = _variants(conditions, found.items)
    source = found.source
    if column is not None:
        wanted = " ".join(column.split()).casefold() if isinstance(column, str) and len(variants) > 1 else None
        variants = {name: headed for name, headed in variants.items() if name.casefold() == wanted}
        source = f"{source}, {column}"
    if not variants or (len(states) == 1 and others and column is None):
        return None
    if len(variants) > 1:
        raise InputError(
            f"{source}: there are several solutions for a state. Pick one with --column: "
            f"{abridge((repr(name) for name in variants), 12)}."
        )
    (headed,) = variants.values()
    skipped = [" ".join(each.heading) for each in others]
    _require_each_state_once(states, headed, skipped, source)
    solutions = {
        condition: _read(
            states, names, condition.state, each.table, each.column, f"{source}, {states.name_of(condition)}"
        )
        for condition, each in headed
    }
    joined = _joined(states, solutions, source)
    if skipped:
        return replace(joined, notices=(*joined.notices, f"Skipped as no states: {abridge(skipped)}."))
    return joined


def _variants(conditions: Mapping[str, Condition], candidates: list[Offer]) -> tuple[dict[str, Headed], list[Offer]]:
    """Return a table's solutions in two parts: those whose headings name an operating state or outage, and the rest.

    The first part is grouped by the remainder of the headings, such as "Initial" and "Optimal".
    If no state has more than one solution, there is one group, under "".
    """

    def condition_at(level: int, candidate: Offer) -> Condition | None:
        heading = candidate.heading
        return conditions.get(state_key(heading[level])) if -len(heading) <= level < len(heading) else None

    level = max(_LEVELS, key=lambda level: len({condition_at(level, each) for each in candidates} - {None}))
    headed = [(condition, each) for each in candidates if (condition := condition_at(level, each)) is not None]
    has_several = len({condition for condition, _ in headed}) < len(headed)
    variants: dict[str, Headed] = defaultdict(list)
    for condition, each in headed:
        rest = list(each.heading)
        del rest[level]
        variants[" ".join(rest) if has_several else ""].append((condition, each))
    return variants, [each for each in candidates if condition_at(level, each) is None]


def _require_each_state_once(states: States, headed: Headed, skipped: list[str], source: str) -> None:
    counts = Counter(condition for condition, _ in headed)
    if twice := [states.name_of(condition) for condition, count in counts.items() if count > 1]:
        raise InputError(f"{source}: state '{twice[0]}' is given twice. Keep one.")
    if missing := [state.name for at, state in enumerate(states.items) if Condition(at) not in counts]:
        raise InputError(
            f"{source}: there are no values for state {abridge(missing)}. Give every state, by its name, or pick one "
            "solution for all states with --column."
        )
    if "" in skipped or len(set(skipped)) < len(skipped):
        raise InputError(
            f"{source}: some solutions have no state's name, and may belong to the state beside them. Head each "
            "solution with its state, or remove it."
        )


def _read(states: States, names: ControlNames, state: int, table: SolutionTable, column: int, source: str) -> Solution:
    """Read the control values of one state from one solution of a table."""
    controls = states.base.controls
    cells = {entry.label: entry.cells[column] for entry in table.entries}
    # An unrounded result of this program, with exactly the controls' names, is converted directly.
    # That skips the slow parsing of labels and units, since a result may have thousands of operating states.
    if table.is_exact and not controls.sites and cells.keys() == set(controls.members.names):
        with suppress(ValueError):
            values = np.array([cells[name] for name in controls.members.names], float)
            if np.isfinite(values).all() and (values == controls.spread(values[: len(controls)])).all():
                return Solution(source, values[: len(controls)], np.zeros(len(controls)))
    if any(names.read(label) and not names.is_control(label) for label in cells):
        # Fixed settings, such as an active output, differ between operating states, so they are looked up in this
        # state's network.
        names = ControlNames(states.system(Condition(state)))
    try:
        # A control that the solution leaves out keeps the setting that it has in this state.
        system = states.base if states.max_changes is None else states.system(Condition(state))
        return read_values(system, names, table, column, source)
    except InputError as error:
        if states.make is None or "these lines:" not in str(error):
            raise
        raise InputError(f"{error}\n# Where the states give an output, correct it there instead.") from None


def _joined(states: States, solutions: Mapping[Condition, Solution], source: str) -> Solution:
    """Join the solutions of all states and outages into one. Refuse different values for a shared control."""
    intact = [solutions[Condition(at)] for at in range(len(states))]
    values = states.from_rows(np.array([each.values for each in intact]))
    # Each control gets the smallest rounding error that it has in any operating state: a value with fewer digits may
    # only have lost trailing zeros.
    half_digit = states.from_rows(np.min([each.half_digit for each in solutions.values()], axis=0))
    findings = {}
    corrective = list(states.corrective)
    plain = states.base.controls.names
    for condition, solution in solutions.items():
        columns = states.columns_of(condition)
        if condition.outage:
            values[columns[corrective]] = solution.values[corrective]
        for at in np.flatnonzero(abs(values[columns] - solution.values) > CONTROL_TOLERANCE).tolist():
            why = "is not corrective" if condition.outage else "is shared"
            findings[at] = (
                f"{plain[at]} {why}, but is {solution.values[at]:g} in '{states.name_of(condition)}' and "
                f"{values[columns[at]]:g} before. Give it one value, or change the study."
            )
    refuse_if_any(source, list(findings.values()))
    notices = dict.fromkeys(intact[0].notices)
    beginnings = {notice[:_SAME_NOTICE_CHARACTERS] for notice in notices}
    for notice in (notice for each in intact[1:] for notice in each.notices):
        if notice[:_SAME_NOTICE_CHARACTERS] not in beginnings:
            beginnings.add(notice[:_SAME_NOTICE_CHARACTERS])
            notices[notice] = None
    return Solution(source, values, half_digit, tuple(notices))
