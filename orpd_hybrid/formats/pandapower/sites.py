"""The places that a pandapower net offers to sites, and the net with their devices in it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.siting.sites import Device, SiteEffect
from orpd_hybrid.formats.choices import ON_THE_SLACK, Place, Places
from orpd_hybrid.formats.pandapower.network.net import CellChange, Net
from orpd_hybrid.formats.pandapower.network.topology import Topology

_NEW_ROWS = ("shunt", "sgen")


def places_of(net: Net, topology: Topology, grid: Grid) -> Places:
    """Return the net's buses and lines as candidates for sites.

    Of the buses that closed switches fuse into one node, only the one that names the node is a usual candidate.
    """
    buses = {}
    for number, node in zip(net["bus"].index.tolist(), topology.node_of_bus.tolist(), strict=True):
        if node >= 0:
            is_usual = not grid.is_source[node] and grid.ids[node].number == number
            buses[number] = Place(node, ON_THE_SLACK if grid.is_slack[node] else "", is_usual)
    x_ohm_per_km = net.numbers("line", "x_ohm_per_km")
    lines = {}
    for branch, row in zip(*topology.branches("line", ""), strict=True):
        obstacle = "" if x_ohm_per_km[row] > 0 else "has no inductive reactance to compensate"
        lines[int(net["line"].index[row])] = Place(int(branch), obstacle)
    return Places(buses, lines, "line", SiteEffect.ADMITTANCE, grid.base_mva)


def with_devices(net: Net, devices: Iterable[Device]) -> Net:
    """Return the net with a new shunt or sgen for each device on a bus, and less reactance on a compensated line.

    The tables that do not change are shared with `net`.
    """
    tables = dict(net.tables)
    for device in devices:
        if device.group.is_on_lines:
            line = tables["line"] = tables["line"].copy()
            own_ohm_per_km = net["line"].at[device.number, "x_ohm_per_km"]
            line.loc[device.number, "x_ohm_per_km"] -= device.compensation * own_ohm_per_km
            continue
        row: dict[str, object] = {"name": f"site{device.site}", "bus": device.number, "in_service": True}
        if device.group.kind == "shunt":
            vn_kv = net["bus"].at[device.number, "vn_kv"]
            row |= {"p_mw": 0.0, "q_mvar": -device.q_mvar, "step": 1.0, "max_step": 1.0, "vn_kv": vn_kv}
            tables["shunt"] = _with_row(tables["shunt"], row | {"step_dependency_table": False})
        else:
            row |= {"p_mw": device.p_mw, "q_mvar": device.q_mvar, "scaling": 1.0, "controllable": False}
            tables["sgen"] = _with_row(tables["sgen"], row | {"reactive_capability_curve": False})
    return replace(net, tables=tables)


def device_names(net: Net, final: Net) -> Iterator[CellChange]:
    """Yield the names of the devices that `with_devices` has added to `net` to make `final`."""
    for table in _NEW_ROWS:
        if len(added := final[table].iloc[len(net[table]) :]):
            yield CellChange(table, "name", added["name"].astype(object))


def without_devices(given: Any, net: Net) -> dict[str, pd.DataFrame]:
    """Return those tables of the caller's net `given` to which `apply` has added devices, without those rows."""
    found: dict[str, pd.DataFrame] = {}
    for name in _NEW_ROWS:
        table = given.get(name)
        if isinstance(table, pd.DataFrame) and "name" in table:
            is_added = table["name"].astype(str).str.fullmatch(r"site\d+") & ~table.index.isin(net[name].index)
            found |= {name: table[~is_added]} if is_added.any() else {}
    return found


def _with_row(table: pd.DataFrame, row: dict[str, object]) -> pd.DataFrame:
    """Return the table with this row under the next free index. A flag that either of the two lacks is false."""
    added = pd.DataFrame(row, [max(table.index, default=-1) + 1])
    if not len(table):
        return added
    flags = [name for each in (table, added) for name, dtype in each.dtypes.items() if dtype == np.dtype(bool)]
    return pd.concat([each.assign(**{name: False for name in flags if name not in each}) for each in (table, added)])
