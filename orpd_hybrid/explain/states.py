"""Summarises a dispatch over several states and outages. The JSON and the DataFrames hold the full detail."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from orpd_hybrid.core.operation.outage import OutageKey
from orpd_hybrid.core.operation.security import Insecure
from orpd_hybrid.core.violation import NotJudged
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.tables import Column, from_columns, rest_note
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.explain.words import counted, with_unit
from orpd_hybrid.util.tables import Table, decimals_for, fixed, largest, significant, trimmed
from orpd_hybrid.util.text import full_stop
from orpd_hybrid.verify.verdict import ConditionVerdict

_MAX_INSECURE = 25
_MAX_NAMED = 40
_MAX_ISLANDS = 6
_MAX_WITH_BUSES = 8  # A longer list of outages gives only their keys, to stay short.


def state_tables(change: Change, most: int) -> list[Table]:
    """Return the tables that summarise a dispatch over operating states and outages, with about `most` rows each.

    They show the controls' settings, each state's results, and the outages that cannot be secured.
    A problem with one state and no outages has none of them.
    """
    several = [schedule_table(change, most), states_table(change, most)] if change.has_several_states else []
    return [table for table in (*several, insecure_table(change, max(most, _MAX_INSECURE))) if table.rows]


def schedule_table(change: Change, most: int | None) -> Table:
    """Tabulate each control's lowest and highest setting over the operating states, and its switching operations."""
    states = change.problem.states
    controls = change.problem.system.controls
    rows = change.rows
    in_use = change.in_use.tolist()
    # Taps and shunt banks are listed first, because switching wears them out.
    shown = sorted(in_use, key=lambda at: (controls[at].steps is None, at not in states.linked))[:most]

    def travel(at: int) -> str:
        if (steps := controls[at].steps) is None or (at in states.shared and not states.from_present):
            return ""
        if rows[:, at].min() < steps[0] or rows[:, at].max() > steps[-1]:
            steps = states.steps_in_any_state(at)
        path = states.move_limit(at, steps, 0)
        limit = f" of {states.max_moves[at]}" if at in states.max_moves else ""
        return f"{round(float(path.travel(change.x, change.problem.discrete)), 2):g}{limit}"

    columns: list[Column] = [
        ("Control", "l", [change.names.label(controls[at]) for at in shown]),
        ("Name", "l", [change.names.short(controls[at].name) for at in shown]),
        ("Lowest set", "r", trimmed(rows[:, shown].min(axis=0).tolist(), 4)),
        ("Highest set", "r", trimmed(rows[:, shown].max(axis=0).tolist(), 4)),
        ("Unit", "l", [controls[at].unit for at in shown]),
        ("Steps moved", "r", [travel(at) for at in shown]),
        ("", "l", ["shared" if at in states.shared else "" for at in shown]),
    ]
    return from_columns("schedule", "The controls over the states.", columns, rest_note(len(in_use), len(shown)))


def states_table(change: Change, most: int | None) -> Table:
    """Tabulate up to `most` states, preferring those with the most violations, then the highest objective values."""
    intact = change.after.intact
    objective = change.problem.objective_function
    broken = dict[str | None, int]()
    for violation in change.after.violations:
        broken[violation.state] = broken.get(violation.state, 0) + violation.enforced
    unit = unit_of(change.problem)
    values = [unit.of(objective.among(each.metrics)) for each in intact]
    order = sorted(range(len(intact)), key=lambda at: (-broken.get(intact[at].state, 0), -(values[at] or 0)))
    shown = sorted(order[:most])
    ranges_pu = [change.vm_range_pu(intact[at]) for at in shown]
    curtailment_mw = [sum(intact[at].curtailment_mw.values()) for at in shown]
    columns: list[Column] = [
        ("State", "l", [intact[at].state for at in shown]),
        ("Weight", "r", fixed((intact[at].weight for at in shown), decimals_for(1 / len(intact), 3))),
        (unit.heading(objective.title), "r", significant((values[at] for at in shown), largest(values), 6)),
        ("Curtailment, MW", "r", fixed(curtailment_mw, 4) if change.after.curtailment_mw else [""] * len(shown)),
        ("Lowest voltage", "r", fixed((lowest for lowest, _ in ranges_pu), 4)),
        ("Highest voltage", "r", fixed((highest for _, highest in ranges_pu), 4)),
        ("Violations", "r", [str(broken.get(intact[at].state) or "") for at in shown]),
    ]
    rest = len(intact) - len(shown)
    note = f"... and {rest} more, none of them worse: the JSON has them all." if rest else ""
    bad = [row for row, at in enumerate(shown) if broken.get(intact[at].state)]
    return from_columns("states", "The states.", columns, note, bad)


def insecure_table(change: Change, most: int | None) -> Table:
    """Tabulate the outages that cannot be secured, each with its states and the reason."""
    by_outage: dict[Any, list[Insecure]] = {}
    for each in change.security.insecure if change.security else ():
        by_outage.setdefault(each.condition.outage, []).append(each)
    shown = list(by_outage.values())[:most]
    columns: list[Column] = [
        ("Insecure contingency", "l", [first.condition.label for first, *_ in shown]),
        ("Name", "l", [change.names.short(first.condition.label) for first, *_ in shown]),
        (
            "State",
            "l",
            [abridge((each.condition.state for each in own), 3) if change.has_several_states else "" for own in shown],
        ),
        ("Ipopt finds no point for it", "l", [_insecure_reason(change, first) for first, *_ in shown]),
    ]
    note = rest_note(len(by_outage), len(shown))
    return from_columns("insecure", "Contingencies that cannot be secured.", columns, note, range(len(shown)))


def _insecure_reason(change: Change, insecure: Insecure) -> str:
    """Say when Ipopt finds no feasible point for the outage: alone, with discrete controls, or with other outages."""
    others = _outage_list(change, (each.outage for each in insecure.conflicts), 12)
    if insecure.cause == "alone":
        return "even alone"
    if insecure.cause == "steps":
        return f"on the steps, together with {others}" if others else "on the steps"
    return f"together with {others or 'the other states'}"


def _outage_list(change: Change, keys: Iterable[OutageKey], most: int | None) -> str:
    """List up to `most` outages by their keys. A short list also gives each branch's buses, as in "36 (28-27)"."""
    distinct = list(dict.fromkeys(keys))
    most = most or len(distinct)
    if len(distinct) > _MAX_WITH_BUSES:
        return abridge(distinct, most)
    return abridge((_with_buses(change, key) for key in distinct), most)


def _with_buses(change: Change, key: OutageKey) -> str:
    """Return an outage's key, followed by its buses if it is the outage of a branch."""
    states = change.problem.states
    # A three-winding transformer's three buses are only in the label of its outage.
    outages = (each for state in states.items for each in state.outages if each.branches)
    of_outages = (each.label for each in outages if each.key == key)
    branches = states.base.grid.branches.ids
    of_branches = (str(each) for each in branches if key in (each.number, f"{each.table}.{each.number}"))
    buses = re.search(r" \([\d-]+\)$", next(of_outages, "") or next(of_branches, ""))
    return f"{key}{buses[0]}" if buses else str(key)


def _judged_line(
    change: Change,
    outages: Sequence[ConditionVerdict],
    failed: Sequence[OutageKey],
    left_out: Sequence[NotJudged],
    most: int | None,
) -> str:
    """Say how many outages pandapower checked, and after which of them limits are violated."""
    judged = {each.outages[-1] for each in outages}
    asked = judged | {each.element for each in left_out}
    count = counted(len(asked), "contingency", "contingencies")
    if len(judged) < len(asked):
        count = f"{len(judged)} of {count}"
    if change.has_several_states:
        count += " in every state" if len(outages) == len(judged) * len(change.problem.states) else " in some states"
    if failed:
        named = _outage_list(change, failed, most)
        return f"pandapower judged {count}: limits are violated after {len(failed)}, namely {named}."
    limit = "enforced limit" if any(each.violations for each in outages) else "limit"
    return f"pandapower judged {count}: no {limit} is violated{' after those' if left_out else ''}."


def _island_lines(change: Change, outages: Sequence[ConditionVerdict], most: int | None) -> Iterator[str]:
    """Yield a sentence on the outages that cut buses off, with the most load and generation that each one loses."""
    worst: dict[OutageKey, tuple[float, float]] = {}
    for each in outages:
        if lost := each.lost_supply:
            load_mw, generation_mw = worst.get(each.outages[-1], (0.0, 0.0))
            worst[each.outages[-1]] = max(load_mw, lost.load_mw), max(generation_mw, lost.generation_mw)

    def described(key: OutageKey) -> str:
        parts = [f"{mw:.6g} MW of {what}" for mw, what in zip(worst[key], ("load", "generation"), strict=True) if mw]
        return f"{_with_buses(change, key)} with {' and '.join(parts) or 'no load'}"

    if worst:
        largest_first = sorted(worst, key=worst.__getitem__, reverse=True)
        named = abridge(map(described, largest_first), min(most, _MAX_ISLANDS) if most else len(worst))
        yield f"Judged without the buses that each cuts off: {named}."


def security_lines(change: Change, most: int | None = _MAX_NAMED) -> Iterator[str]:
    """Yield sentences on the outages: which pandapower checked, which it did not, and which constrain the optimum.

    The last sentence says how much withstanding the outages adds to the objective. A sentence names at most `most`
    outages, or all for None.
    """
    problem = change.problem
    security = change.security
    outages = [each for each in change.after.conditions if each.is_outage]
    left_out = [each for each in problem.states.base.not_judged if each.kind == "outage"]
    failed = dict.fromkeys(each.outages[-1] for each in outages if not each.feasible)
    if outages:
        yield _judged_line(change, outages, list(failed), left_out, most)
    yield from _island_lines(change, outages, most)
    if skipped := problem.states.skipped:
        yield f"Not judged, because each cuts a bus off: {_outage_list(change, skipped, most)}."
    unmodelled = [each for each in left_out if each.element not in skipped]
    for reason in dict.fromkeys(each.reason for each in unmodelled):
        keys = [each.element for each in unmodelled if each.reason == reason]
        yield f"Not judged: {_outage_list(change, keys, most)} ({reason})."
    if not outages or security is None or (value := change.after.value(problem.objective_function)) is None:
        return
    if security.binding:
        yield f"Binding contingencies: {_outage_list(change, (each.outage for each in security.binding), most)}."
    given_up = {each.condition.outage for each in security.insecure}
    if (without := security.value_without) is not None and failed.keys() <= given_up:
        share = f" ({100 * (value - without) / abs(without):z.3f}%)" if without else ""
        which = "Securing the others" if failed else "Security"
        unit = unit_of(problem)
        cost = f"{significant([unit.of(value - without)], unit.of(value), 7)[0]} {unit.name}".rstrip()
        yield full_stop(f"{which} costs {cost}{share}, against {with_unit(problem, without)} without contingencies")
