"""Builds the tables that describe one dispatch.

The argument `most` limits a table's rows, and a note under the table says how many were left out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.controls import Control, Kind
from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.core.violation import Violation, is_own_constraint, kind_in_words
from orpd_hybrid.explain.change import Change, count_broken
from orpd_hybrid.explain.names import Limit, Names, network_element
from orpd_hybrid.explain.units import as_read, unit_of
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.tables import Mark, Table, decimals_for, fixed, largest, significant, trimmed
from orpd_hybrid.verify.verdict import Verdict

Document = Mapping[str, Any]  # The JSON form of a result or an audit.
Column = tuple[str, str, Sequence[str]]  # A column is its heading, its alignment ("l" or "r") and its cells.

_MAX_MOVES_IN_FULL = 80
# When too many controls changed to list them all, this many of each kind are listed, largest change first.
_LARGEST_MOVES = 8
_SLOPE = "A saving is the slope for a small easing{}. A large one may save far less."
_SHARED = "A shared limit holds the same thing back as others do: eased alone, it may save nothing."


def from_columns(name: str, caption: str, columns: Sequence[Column], note: str = "", bad: Sequence[int] = ()) -> Table:
    """Build a table from its columns, leaving out empty ones. `bad` lists the rows to highlight as failures."""
    kept = [column for column in columns if any(column[2])]
    rows = [list(row) for row in zip(*(cells for _, _, cells in kept), strict=True)]
    marks: dict[tuple[int, int], Mark] = {(row, 0): "bad" for row in bad}
    return Table(name, caption, [each[0] for each in kept], rows, "".join(each[1] for each in kept), note, marks)


def rest_note(count: int, shown: int) -> str:
    """Return the note under a table that shows only `shown` of its `count` rows, or "" if it shows them all."""
    return f"... and {count - shown} more: the JSON has them all." if count > shown else ""


def moved_tables(change: Change, in_full: bool = False) -> Iterator[Table]:
    """Yield a table of the changed controls for each kind.

    If very many changed, only the largest changes appear, unless they are wanted `in_full`.
    """
    for controls in _by_kind([] if change.is_listed_in_full else change.moved):
        note = ""
        rest = len(controls) - _LARGEST_MOVES
        if not in_full and len(change.moved) > _MAX_MOVES_IN_FULL and rest > 0:
            controls = sorted(controls, key=lambda each: -abs(change.move(each)))[:_LARGEST_MOVES]
            note = f"... and {rest} more that moved no further: the JSON has them all."
        yield _controls(change, controls, " that moved", note)


def controls_tables(change: Change) -> Iterator[Table]:
    """Yield a table of settings for each kind of control, or nothing if there are several operating states."""
    # The place of a site is no setting. It stands beside the site's sizes, as their name.
    settings = [each for each in change.members if each.kind != Kind.PLACE]
    return (_controls(change, each) for each in _by_kind(settings) if not change.has_several_states)


def _by_kind(controls: Sequence[Control]) -> list[list[Control]]:
    """Group the controls by kind and unit, so that each group's table can have its own number of decimals."""
    groups: dict[object, list[Control]] = {}
    for control in controls:
        groups.setdefault((control.kind, control.unit), []).append(control)
    return list(groups.values())


def _controls(change: Change, controls: Sequence[Control], which: str = "", note: str = "") -> Table:
    kind = controls[0].kind
    sides = zip(change.headings, change.settings, strict=True)
    settings = [(heading, "r", trimmed(values[each.name] for each in controls)) for heading, values in sides]
    columns: list[Column] = [
        (kind.noun.capitalize(), "l", [change.names.label(each) for each in controls]),
        ("Name", "l", [change.names.short(each.name) for each in controls]),
        *(settings[:1] if change.is_one_point else settings),
        ("Lowest", "r", trimmed(each.lower for each in controls)),
        ("Highest", "r", trimmed(each.upper for each in controls)),
        ("Unit", "l", [each.unit for each in controls]),
    ]
    return from_columns("controls", f"{kind.settings.capitalize()}{which}.", columns, note)


def stages_table(change: Change, document: Document) -> Table:
    stages = document.get("stages", [])
    unit = unit_of(change.problem)
    values = significant((unit.of(stage["value"]) for stage in stages), unit.of(document["value"]), 7)
    notes = ["; ".join(filter(None, ["" if stage["feasible"] else "not feasible", stage["note"]])) for stage in stages]
    columns: list[Column] = [
        ("Stage", "l", [stage["name"] for stage in stages]),
        ("Best so far", "r", [value if value == "-" else f"{value} {unit.name}".rstrip() for value in values]),
        ("Seconds", "r", fixed((stage["seconds"] for stage in stages), 2)),
        ("Evaluations", "r", [str(stage["evaluations"]) for stage in stages]),
        ("Ipopt solves", "r", [str(stage["ipopt_solves"]) for stage in stages]),
        ("", "l", notes),
    ]
    return from_columns("stages", "Stages.", columns)


def metrics_table(change: Change) -> Table:
    """Tabulate pandapower's objective values, slack output and number of violations, before and after the dispatch.

    They have about as many decimals as the objective value in the line that reports feasibility. A user's objective
    may be of any size, so each one has its own decimals.
    """
    objectives = change.objectives
    objective = change.problem.objective_function
    decimals = min(max(decimals_for(change.after.value("loss" if objective.is_own else objective), 7), 4), 8)
    units = [unit_of(change.problem, each) for each in objectives]
    first_heading = "Means, by pandapower" if change.has_several_states else "By pandapower"
    may_curtail = bool(change.after.curtailment_mw)
    powers = ["Slack output", "Curtailment"] if may_curtail else ["Slack output"]
    later = change.broken_after_outages
    counts = (
        ["Limits violated"] if later is None else ["Limits violated, intact grid", "Limits violated, contingencies"]
    )
    titles = [*(each.title for each in objectives), *powers, *counts]
    columns: list[Column] = [(first_heading, "l", titles)]
    verdicts = [change.before] if change.is_one_point else [change.before, change.after]
    for heading, verdict in zip(change.headings, verdicts, strict=False):
        figures = [*(verdict.metrics[each.metric] for each in objectives), verdict.slack_p_mw]
        if may_curtail:
            figures.append(sum(verdict.curtailment_mw.values()))
        cells = fixed(figures, decimals)
        for row, each in enumerate(objectives):
            if each.is_own:
                cells[row] = significant([figures[row]], figures[row], 7)[0]
            elif units[row].name != each.unit:
                cells[row] = fixed([units[row].of(figures[row])], max(decimals - 3, 1))[0]
        columns.append((heading, "r", [*cells, *_broken_cells(change, verdict)]))
    columns.append(("Unit", "l", [*(each.name for each in units), *("MW" for _ in powers), *("" for _ in counts)]))
    return from_columns("metrics", "The power flow.", columns)


def _broken_cells(change: Change, verdict: Verdict) -> list[str]:
    """Count the verdict's violations. Those after outages are counted apart, if only the dispatch was judged there."""
    later = change.broken_after_outages
    is_dispatch = verdict is change.after
    count = count_broken(verdict) - (later if later and is_dispatch else 0)
    cells = [str(count) if verdict.converged else "diverged"]
    return cells if later is None else [*cells, str(later) if is_dispatch else "not judged"]


def generators_table(change: Change) -> Table:
    """Tabulate the output and the Q limits at each bus with a source. The table is empty for several states."""
    generators = change.generators
    count = 0 if change.has_several_states else len(generators.buses)
    labels = [f"bus {bus}" for bus in generators.buses[:count]]
    p_mw, q_mvar, q_min_mvar, q_max_mvar = generators.values[:count].T.tolist()
    decimals = max(decimals_for(largest([*p_mw, *q_mvar]), 5), 2)

    def limits(values: list[float]) -> list[str]:
        return trimmed((each if math.isfinite(each) else math.nan for each in values), decimals)

    columns: list[Column] = [
        ("Source", "l", labels),
        ("Name", "l", list(map(change.names.short, labels))),
        ("P, MW", "r", fixed(p_mw, decimals)),
        ("Q, Mvar", "r", fixed(q_mvar, decimals)),
        ("Lowest Q", "r", limits(q_min_mvar)),
        ("Highest Q", "r", limits(q_max_mvar)),
        ("At limit", "l", generators.reached_limits[:count]),
    ]
    note = "Each row sums the machines at one bus. A slack's row is the exchange at the interface."
    return from_columns("generators", "Generator outputs.", columns, note)


def limit_cells(
    limits: Sequence[Limit], numbers: Sequence[float], formatted: Callable[[list[float]], list[str]]
) -> list[str]:
    """Format one number for each limit. `formatted` gives the cells of the network's limits, which share decimals.

    A user's constraint may be of any size, so its number is formatted alone.
    """
    is_own = [is_own_constraint(each.kind, each.unit) for each in limits]
    shared = iter(formatted([number for number, own in zip(numbers, is_own, strict=True) if not own]))
    return [_alone(number) if own else next(shared) for number, own in zip(numbers, is_own, strict=True)]


def _alone(number: float) -> str:
    return "undefined" if math.isnan(number) else f"{number:z.9g}"


def violations_table(
    violations: Sequence[Violation], names: Names | None, most: int | None = None, fresh: Sequence[Violation] = ()
) -> Table:
    """Tabulate violations, with enough decimals to show the smallest amount by which a limit is exceeded.

    Those in `fresh` are marked as new, because those limits held at the starting point.
    """
    shown = violations[:most]
    is_fresh = set(fresh).__contains__
    excess = [abs(each.value - each.limit) for each in shown]
    in_the_network = [amount for amount, each in zip(excess, shown, strict=True) if network_element(each)]
    decimals = max((decimals_for(each, 3) for each in in_the_network), default=0)
    with_decimals = partial(fixed, decimals=decimals)
    notes = [("" if each.enforced else "not enforced", "new" if is_fresh(each) else "") for each in shown]
    columns: list[Column] = [
        ("Violated limit", "l", [kind_in_words(each.kind) for each in shown]),
        ("Element", "l", [each.label for each in shown]),
        ("Name", "l", [names.short(network_element(each)) if names else "" for each in shown]),
        ("State", "l", [each.place for each in shown]),
        ("Value", "r", limit_cells(shown, [each.value for each in shown], with_decimals)),
        ("Limit", "r", limit_cells(shown, [each.limit for each in shown], partial(trimmed, most=decimals))),
        ("Excess", "r", limit_cells(shown, excess, with_decimals)),
        ("Unit", "l", [each.unit for each in shown]),
        ("", "l", [", ".join(filter(None, note)) for note in notes]),
    ]
    bad = [row for row, each in enumerate(shown) if each.enforced]
    return from_columns("violations", "Violated limits.", columns, rest_note(len(violations), len(shown)), bad)


def violations_by_kind_table(
    violations: Sequence[Violation], names: Names | None, fresh: Sequence[Violation] = ()
) -> Table:
    """Tabulate the count and the worst of each kind of violation. Limits that are not enforced get their own rows."""
    groups: dict[tuple[str, bool], list[Violation]] = {}
    for each in violations:
        groups.setdefault((each.kind, each.enforced), []).append(each)
    # An undefined value is worse than any excess.
    worst = [max(own, key=lambda each: (math.isnan(each.excess_pu), each.excess_pu)) for own in groups.values()]
    table = violations_table(worst, names)
    if not worst:
        return table
    columns: list[Column] = [
        ("Worst" if heading == "Element" else heading, side, cells)
        for heading, side, cells in zip(table.header, table.align, zip(*table.rows, strict=True), strict=True)
        if heading
    ]
    columns.insert(1, ("Count", "r", [str(len(own)) for own in groups.values()]))
    is_fresh = set(fresh).__contains__
    new = [sum(map(is_fresh, own)) for own in groups.values()]
    columns.insert(2, ("New", "r", [str(count or "") for count in new]))
    columns.append(("", "l", ["" if each.enforced else "not enforced" for each in worst]))
    return from_columns("violations", "Violated limits, by kind.", columns)


def broken_table(change: Change, most: int | None = None) -> Table:
    return violations_table(change.after.violations, change.names, most, change.newly_broken)


def binding_table(change: Change, most: int | None = None) -> Table:
    """Tabulate the binding limits, each with the fall in the objective that relaxing it slightly would bring."""
    binding = change.binding or ()
    shown = binding[:most]
    controls = change.problem.system.controls
    names = change.names
    unit = unit_of(change.problem)

    def described(limit: BindingLimit) -> tuple[str, str]:
        side = "highest" if limit.side == "upper" else "lowest"
        if limit.kind == "control_range":
            control = controls[limit.position]
            output = " Q" if control.kind in (Kind.INJECTION, Kind.STORAGE) else ""
            return f"{side} {control.kind.noun}{output}", names.label(control)
        if limit.kind == "constraint":
            return f"constraint, at {'most' if limit.side == 'upper' else 'least'}", limit.element
        return f"{side} {kind_in_words(limit.kind)}", limit.element

    amounts = [each.saving * unit.factor for each in shown]
    savings = significant(amounts, min(amounts, default=0), 2)
    columns: list[Column] = [
        ("Binding limit", "l", [described(each)[0] for each in shown]),
        ("Element", "l", [described(each)[1] for each in shown]),
        ("Name", "l", [names.short(network_element(each)) for each in shown]),
        ("State", "l", [each.place for each in shown]),
        ("Limit", "r", limit_cells(shown, [each.limit for each in shown], trimmed)),
        ("Easing it saves", "r", [f"{saving} {unit.name}".rstrip() for saving in savings]),
        ("Per", "l", [f"{each.per:g} {each.unit}".rstrip() for each in shown]),
        ("", "l", ["shared" if each.shared else "" for each in shown]),
    ]
    held = ["the choice"] if change.problem.states.has_choice else []
    held += ["taps and shunts"] if change.holds_steps else []
    slope = _SLOPE.format(f", with {', '.join(held)} held" if held else "")
    notes = [rest_note(len(binding), len(shown)), slope]
    if any(each.shared for each in shown):
        notes.append(_SHARED)
    return from_columns("binding", "Limits that bind.", columns, "\n".join(filter(None, notes)))


def as_printed(claim: Document) -> str:
    """Format a claimed value with as many decimals as the claim was printed with."""
    return f"{claim['claimed']:.{max(decimals_for(claim['half_digit'], 1) - 1, 0)}f}"


def _claim_outcome(claim: Document) -> str:
    if not claim["reproduced"]:
        return "NO"
    return "yes" if claim["decisive"] else "cannot be told"


def claims_table(problem: Problem, document: Document) -> Table:
    """Tabulate each claimed value beside pandapower's value, and say whether the claim is reproduced."""
    claims = [as_read(problem, each) for each in document.get("claims", [])]
    decimals = max((decimals_for(each["value"], 7) for each in claims), default=0)
    stated = list(map(as_printed, claims))
    outcomes = list(map(_claim_outcome, claims))
    columns: list[Column] = [
        ("Claim", "l", [stored_objective(each["objective"]).title for each in claims]),
        ("Claimed", "r", [f"{text} +/- {each['half_digit']:g}" for text, each in zip(stated, claims, strict=True)]),
        ("As given", "r", fixed((each["value"] for each in claims), decimals)),
        ("Nearest within rounding", "r", fixed((each["nearest"] for each in claims), decimals)),
        ("Unit", "l", [each["unit"] for each in claims]),
        ("Reproduced", "l", outcomes),
    ]
    return from_columns("claims", "Claims.", columns, bad=[row for row, each in enumerate(outcomes) if each == "NO"])
