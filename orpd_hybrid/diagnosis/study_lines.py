"""Writes the TOML lines for a study file that widen the violated limits just enough to make a dispatch feasible."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.limit_kinds import LIMIT_KINDS
from orpd_hybrid.core.limit_kinds.base import LimitKind
from orpd_hybrid.core.limit_kinds.branches import BranchLoading
from orpd_hybrid.core.limit_kinds.buses import LoadVoltage
from orpd_hybrid.core.limit_kinds.constraints import FormulaConstraint
from orpd_hybrid.core.states import States
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.formats.registry import FORMATS
from orpd_hybrid.verify.verdict import Verdict


def relaxing_lines(system: System, violations: Sequence[Violation]) -> str:
    """Return TOML tables with one line for each violated limit, or "" if a study cannot widen one of those limits."""
    grid = system.grid
    ranges: dict[str, dict[int, list[float]]] = {}
    switched_off: dict[str, set[str]] = {}
    for broken in violations:
        kind = LIMIT_KINDS[broken.kind]
        element = kind.elements(grid)[broken.position]
        table, switch = _study_keys(system, kind, element)
        if table:
            entries = ranges.setdefault(table, {})
            ends = _widened_entry(system, kind, broken)
            # A study has one entry for all the windings of a transformer and for all the states, so the widest range is
            # kept.
            known = entries.get(element.number, ends)
            highest = max(ends[-1], known[-1])
            entries[element.number] = [min(ends[0], known[0]), highest] if len(ends) > 1 else [highest]
        elif switch:
            table, key = switch
            switched_off.setdefault(table, set()).add(f"{key} = false\n")
        else:
            return ""
    lines = {table: sorted(keys) for table, keys in switched_off.items()}
    for table, entries in ranges.items():
        lines[table] = [f"{number} = {_toml(entries[number])}\n" for number in sorted(entries)]
    return "\n".join(f"[{table}]\n{''.join(lines[table])}" for table in sorted(lines))


def relaxing_lines_for_states(states: States, verdict: Verdict) -> str:
    """Return TOML tables for a study file that make a dispatch with several states or with outages feasible.

    They widen the violated pre-outage limits and limits on switching operations, and exclude the failed outages.

    Return "" if a study cannot widen one of those limits.
    """
    if any(each.kind == FormulaConstraint.name for state in verdict.intact for each in state.violations):
        return ""
    operating = located(states.base, [each for state in verdict.intact for each in state.violations if each.enforced])
    widened = relaxing_lines(states.base, operating)
    if operating and not widened:
        return ""
    tables = [widened]
    if moves := [each for each in verdict.violations if each.kind == "control_moves"]:
        lines = (f"{json.dumps(each.element)} = {math.ceil(each.value)}\n" for each in moves)
        tables.append(f"[schedule.max_moves]\n{''.join(lines)}")
    if failed := [each.outages[-1] for each in verdict.conditions if each.is_outage and not each.feasible]:
        tables.append(f"[outages]\nexcept = {json.dumps(list(dict.fromkeys([*states.excepted, *failed])))}\n")
    return "\n".join(filter(None, tables))


def located(system: System, violations: Sequence[Violation]) -> list[Violation]:
    """Return the violations of operating limits, each with its element's position in this system.

    A state may number its nodes differently from the base network, and the violation at a control that does not change
    has no position. So the positions are looked up by label.
    """
    positions = {
        (kind.name, str(element)): position
        for kind in LIMIT_KINDS.values()
        for position, element in enumerate(kind.elements(system.grid))
    }
    known = [each for each in violations if (each.kind, each.element) in positions]
    return [replace(each, position=positions[each.kind, each.element]) for each in known]


def _study_keys(system: System, kind: LimitKind, element: ElementId) -> tuple[str | None, tuple[str, str] | None]:
    """Return the study's table that can widen this element's limit, and the key that can switch that limit off."""
    if kind.name == BranchLoading.name:
        # Each network format has its own study tables for branch ratings. A pandapower `impedance` has no such table,
        # so its rating can only be switched off, with the key `impedance_ratings`.
        return FORMATS[system.format].rating_table(element), ("branches", "impedance_ratings")
    return kind.study_ranges, kind.study_switch


def _widened_entry(system: System, kind: LimitKind, broken: Violation) -> list[float]:
    """Return the study's entry for a widened limit: a rating alone, or else the two ends of a range."""
    margin = kind.widening_margin(broken)
    if kind.name == BranchLoading.name:
        return _widened(broken, 0.0, broken.limit, margin)[1:]
    element = broken.position
    bounds = kind.bounds(system.grid, system.limits)
    lower, upper = (kind.in_unit(system.grid, system.limits, element, end[element]) for end in bounds)
    if kind.name == LoadVoltage.name and lower == -math.inf and upper == math.inf:
        # A bus whose voltage is a control has no limits of its own, so the entry widens that control's range.
        for control in system.controls.members:
            if control.effect == Effect.VOLTAGE and control.target == element:
                lower, upper = control.lower, control.upper
    lower, upper = _widened(broken, lower, upper, margin)
    lowest, highest = kind.widest_study_range
    return [max(lower, lowest), upper if upper < math.inf else highest]


def _widened(broken: Violation, lower: float, upper: float, margin: float) -> list[float]:
    """Return the range with its violated end moved past the value by the margin, then rounded outwards.

    Without a margin, a solver would have to find exactly the same point again.
    """
    unit = 10.0 ** math.floor(math.log10(margin))
    if broken.value < broken.limit:
        return [math.floor((broken.value - margin) / unit) * unit, upper]
    return [lower, math.ceil((broken.value + margin) / unit) * unit]


def _toml(ends: list[float]) -> str:
    numbers = ", ".join(f"{end:.12g}" for end in ends)
    return f"[{numbers}]" if len(ends) > 1 else numbers
