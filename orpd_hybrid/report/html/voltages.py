"""Picks the voltages that a drawing of the grid shows, before and after a dispatch."""

from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.states import Condition
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.explain.change import Change
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.verdict import ConditionVerdict, Verdict


class Side(NamedTuple):
    """The power flow of the intact grid, either before or after a dispatch."""

    heading: str
    vm_pu: Floats | None  # the voltage at each node, or None if the power flow does not converge
    violations: tuple[Violation, ...]


class DrawnState(NamedTuple):
    system: System
    sides: list[Side]  # There is only one side if there is no dispatch to compare.
    when: str  # a clause for a caption that names the state, or "" if there is only one


def drawn_state(change: Change) -> DrawnState:
    """Return the only state, or else the one in which a voltage is furthest from 1 p.u. before or after."""
    verdicts = [change.before] if change.is_one_point else [change.before, change.after]
    headed = list(zip(change.headings, verdicts, strict=False))
    if not change.has_several_states:
        return DrawnState(change.problem.system, [_only_side(*each) for each in headed], "")
    ends_pu = np.array([[change.vm_range_pu(each) for each in verdict.intact] for verdict in verdicts])
    at = int(np.nan_to_num(abs(ends_pu - 1)).max(axis=(0, 2)).argmax())
    system = change.problem.states.system(Condition(at))
    states = [(heading, verdict.intact[at]) for heading, verdict in headed]
    sides = [Side(heading, by_node(system.grid, each), each.violations) for heading, each in states]
    return DrawnState(system, sides, f" in state {states[0][1].state}, whose voltages stray furthest,")


def _only_side(heading: str, verdict: Verdict) -> Side:
    violations = verdict.conditions[0].violations if verdict.conditions else verdict.violations
    return Side(heading, verdict.point.readings.vm if verdict.point else None, violations)


def by_node(grid: Grid, verdict: ConditionVerdict) -> Floats | None:
    """Return each node's voltage magnitude, with NaN where the verdict has none. Return None if it diverged."""
    if verdict.voltage is None:
        return None
    _, ours, theirs = np.intersect1d(grid.bus_numbers, verdict.buses, return_indices=True)
    vm = np.full(len(grid), np.nan)
    vm[np.flatnonzero(~grid.is_hidden)[ours]] = abs(verdict.voltage[theirs])
    return vm
