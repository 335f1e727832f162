"""Converts a dispatch to pandas DataFrames, at full precision."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.errors import InputError
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.counts import count_rows
from orpd_hybrid.explain.names import network_element
from orpd_hybrid.explain.tables import Document
from orpd_hybrid.problem import with_states
from orpd_hybrid.verify.outputs import GENERATOR_COLUMNS, branch_columns, solved_again
from orpd_hybrid.verify.verdict import Verdict


def controls_frame(change: Change) -> pd.DataFrame:
    """Return a row for each control, with its setting before and after, its range and its unit."""
    if change.has_several_states:
        return _by_state(change, controls_frame)
    before, after = change.settings
    groups = change.problem.system.controls
    tied_to = {other.name: each.name for each in groups for other in each.tied}
    rows = {
        each.name: (
            *(change.names.of(each.name), each.kind.noun, before[each.name], after[each.name]),
            *(change.has_moved(each), each.lower, each.upper, each.unit, tied_to.get(each.name, "")),
        )
        for each in change.members
    }
    columns = ["name", "kind", "before", "after", "moved", "lower", "upper", "unit", "tied_to"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="control"), columns)


def buses_frame(change: Change) -> pd.DataFrame:
    """Return a row for each energised bus. Buses fused by closed switches share their voltage and limits."""
    if change.has_several_states:
        return _by_state(change, buses_frame)
    system = change.problem.system
    grid = system.grid
    controls = change.members
    node_of = {grid.ids[node].number: node for node in np.flatnonzero(~grid.is_hidden).tolist()}
    node_of |= change.names.appearance.fused
    buses = sorted(node_of)
    nodes = [node_of[bus] for bus in buses]
    lowest = system.limits.vm_min.copy()
    highest = system.limits.vm_max.copy()
    held = controls.effect == Effect.VOLTAGE
    lowest[controls.target[held]] = controls.lower[held]
    highest[controls.target[held]] = controls.upper[held]

    def voltage(verdict: Verdict) -> np.ndarray:
        if verdict.conditions:
            # The result for a state or outage omits the auxiliary nodes, so it is indexed by bus and not by node.
            by_bus = verdict.conditions[0].voltage
            positions = np.cumsum(~grid.is_hidden)[nodes] - 1
            return np.full(len(nodes), np.nan) if by_bus is None else by_bus[positions]
        found = verdict.point.voltage if verdict.point else None
        return np.full(len(nodes), np.nan) if found is None else found[nodes]

    columns = {
        "name": [change.names.of(f"bus {bus}") for bus in buses],
        "vm_before_pu": abs(voltage(change.before)),
        "vm_pu": abs(voltage(change.after)),
        "va_degree": np.degrees(np.angle(voltage(change.after))),
        "min_vm_pu": lowest[nodes],
        "max_vm_pu": highest[nodes],
    }
    return pd.DataFrame(columns, pd.Index(buses, name="bus"))


def generators_frame(change: Change) -> pd.DataFrame:
    """Return a row for each bus with a source, with the summed output and Q limits of its machines."""
    if change.has_several_states:
        return _by_state(change, generators_frame)
    generators = change.generators
    frame = pd.DataFrame(generators.values, pd.Index(generators.buses, name="bus"), GENERATOR_COLUMNS, copy=True)
    frame.insert(0, "name", [change.names.of(f"bus {bus}") for bus in frame.index])
    frame["at_q_limit"] = generators.reached_limits
    return frame


def branches_frame(change: Change) -> pd.DataFrame:
    """Return a row for each branch, with the power that enters it at each end and its loading."""
    if change.has_several_states:
        return _by_state(change, branches_frame)
    system = change.problem.system
    point = change.after.point
    x = change.after.x
    if change.after.conditions:
        state = change.after.conditions[0]
        x = state.x
        if point is None and x is not None and state.voltage is not None:
            point = solved_again(system, x, state.voltage)
    assert x is not None
    frame = pd.DataFrame(branch_columns(system, x, point)).set_index("branch")
    frame.insert(0, "name", list(map(change.names.of_branch, frame.index, frame["from_bus"], frame["to_bus"])))
    return frame


def violations_frame(change: Change) -> pd.DataFrame:
    columns = ["kind", "element", "value", "limit", "unit", "enforced"]
    if change.problem.system.grid.formulas.constraints:
        columns.append("entry")
    frame = pd.DataFrame([vars(each) for each in change.after.violations], columns=columns)
    frame.insert(2, "name", [change.names.of(network_element(each)) for each in change.after.violations])
    if change.problem.states.stated:
        frame["state"] = [each.state for each in change.after.violations]
        frame["outages"] = [list(each.outages) for each in change.after.violations]
    return frame.astype({"value": float, "limit": float, "enforced": bool})


def binding_limits_frame(change: Change) -> pd.DataFrame:
    """Return a row for each binding limit. The frame is empty if the binding limits are not known."""
    limits = change.binding or ()
    columns = ["kind", "element", "side", "limit", "unit", "per", "saving", "shared"]
    if change.problem.states.stated:
        columns += ["state", "outage"]
    frame = pd.DataFrame([vars(each) for each in limits], columns=columns)
    frame.insert(2, "name", [change.names.of(network_element(each)) for each in limits])
    return frame


def by_count_frame(change: Change, document: Document) -> pd.DataFrame:
    """Return a row for each entry of the result's `by_count`."""
    counts = {each["count"] for each in document["by_count"]}
    rows = [each for each in count_rows(change, document) if each.at_most in counts]
    frame = pd.DataFrame(rows, columns=["count", "value", "gain", "feasible", "chosen"])
    return frame.astype({"count": int, "value": float, "gain": float, "feasible": bool}).set_index("count")


def schedule_rows(change: Change) -> Iterator[list[Any]]:
    """Yield a row of headings, then a row of control settings for each operating state.

    If some controls may change after an outage (corrective controls), each outage also gets a row.
    """
    states = change.problem.states
    controls = states.base.controls
    checks = [each.controllers for each in change.after.conditions] or [change.after.controllers]
    set_points = list(dict.fromkeys(name for check in checks for name in check.set_points))
    yield ["state", *controls.members.names, *set_points]
    for condition, check in zip(states.conditions, checks, strict=True):
        if states.corrective or not condition.outage:
            settings = controls.spread(change.x[states.columns_of(condition)]).tolist()
            yield [states.name_of(condition), *settings, *map(check.set_points.get, set_points)]


def schedule_frame(change: Change) -> pd.DataFrame:
    headings, *rows = schedule_rows(change)
    return pd.DataFrame(rows, columns=headings).set_index("state")


def states_frame(change: Change) -> pd.DataFrame:
    """Return a row for each state and outage, with its objective value, feasibility and voltage range."""
    verdict = change.after
    objective = change.problem.objective_function
    if not verdict.conditions:
        raise InputError(f"{change.problem.name} has no states or outages. Use `metrics` for its figures.")
    rows = []
    for each in verdict.conditions:
        lowest_pu, highest_pu = change.vm_range_pu(each)
        rows.append(
            {"state": each.state, "outages": list(each.outages), "weight": each.weight}
            | {"value": objective.among(each.metrics), "feasible": each.feasible, **each.metrics}
            | {"min_vm_pu": lowest_pu, "max_vm_pu": highest_pu}
        )
    frame = pd.DataFrame(rows).set_index("state")
    lost = [each.lost_supply for each in verdict.conditions]
    if any(lost):
        frame["lost_load_mw"] = [each.load_mw if each else 0.0 for each in lost]
        frame["lost_generation_mw"] = [each.generation_mw if each else 0.0 for each in lost]
    return frame


def _by_state(change: Change, frame_of: Callable[[Change], pd.DataFrame]) -> pd.DataFrame:
    """Call `frame_of` on each state separately, and stack the frames under a "state" index level."""
    problem = change.problem
    states = change.problem.states
    frames = {}
    start = change.x_of(change.start)[states.columns]
    after = change.x[states.columns]
    for at, (before, now) in enumerate(zip(change.before.intact, change.after.intact, strict=True)):
        one_state = with_states(problem, states.only([at]).with_outages(()))
        settings_before = states.base.controls.named(start[at])
        settings_after = states.base.controls.named(after[at])
        verdicts = Verdict(None, {}, (), (before,)), Verdict(None, {}, (), (now,))
        part = Change(one_state, settings_before, settings_after, *verdicts)
        if one_state.system.grid.ids == states.base.grid.ids:
            # Reuse the cached names of the network's elements, which are slow to look up.
            vars(part)["names"] = change.names
        frames[now.state] = frame_of(part)
    return pd.concat(frames, names=["state"])
