"""A dispatch as DataFrames, at full precision."""

import numpy as np
import pandas as pd

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.explain.change import Change
from orpd_hybrid.verify.verdict import Verdict


def controls_frame(change: Change) -> pd.DataFrame:
    moved = {control.name for control in change.moved}
    before, after = change.settings
    groups = change.problem.system.controls
    tied_to = {other.name: each.name for each in groups for other in each.tied}
    rows = {
        each.name: (
            *(change.names.of(each.name), each.kind.noun, before[each.name], after[each.name]),
            *(each.name in moved, each.lower, each.upper, each.unit, tied_to.get(each.name, "")),
        )
        for each in change.members
    }
    columns = ["name", "kind", "before", "after", "moved", "lower", "upper", "unit", "tied_to"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="control"), columns)


def buses_frame(change: Change) -> pd.DataFrame:
    """A row for each energised bus. Buses that closed switches fuse have the same voltage and the same limits."""
    system = change.problem.system
    grid, controls = system.grid, change.members
    node_of = {grid.ids[node].number: node for node in np.flatnonzero(~grid.is_hidden).tolist()}
    node_of |= change.names.appearance.fused
    buses = sorted(node_of)
    nodes = [node_of[bus] for bus in buses]
    lowest, highest, held = system.limits.vm_min.copy(), system.limits.vm_max.copy(), controls.effect == Effect.VOLTAGE
    lowest[controls.target[held]], highest[controls.target[held]] = controls.lower[held], controls.upper[held]

    def voltage(verdict: Verdict) -> np.ndarray:
        return verdict.point.voltage[nodes] if verdict.point else np.full(len(nodes), np.nan)

    columns = {
        "name": [change.names.of(f"bus {bus}") for bus in buses],
        "vm_before_pu": abs(voltage(change.before)),
        "vm_pu": abs(voltage(change.after)),
        "va_degree": np.degrees(np.angle(voltage(change.after))),
        "min_vm_pu": lowest[nodes],
        "max_vm_pu": highest[nodes],
    }
    return pd.DataFrame(columns, pd.Index(buses, name="bus"))


def violations_frame(change: Change) -> pd.DataFrame:
    rows = [
        (each.kind, each.element, change.names.of(each.element), each.value, each.limit, each.unit, each.enforced)
        for each in change.after.violations
    ]
    frame = pd.DataFrame(rows, columns=["kind", "element", "name", "value", "limit", "unit", "enforced"])
    return frame.astype({"value": float, "limit": float, "enforced": bool})
