"""Writes a study's changes into a pandapower net: outputs, limits, tap changers, shunts and starting values."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from orpd_hybrid.formats.dispatch import Unit
from orpd_hybrid.formats.pandapower.network.machines import MACHINES, Machine, QRule, q_limits, set_q_limits
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.formats.pandapower.network.topology import Topology
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Ints

RATED_TABLES = ("line", "trafo", "trafo3w")
# These are the (table, column) pairs that a control, or an entry of the study's [start] table, can set.
_SETTINGS = {*((each.table, each.vm_pu) for each in MACHINES), ("trafo", "tap_pos"), ("trafo3w", "tap_pos")}
_SETTINGS |= {("shunt", "step"), ("sgen", "q_mvar"), ("storage", "q_mvar")}
_SETTINGS |= {(table, "p_mw") for table in ("gen", "sgen", "storage")}


class Editor:
    """Applies a study to a copy of the net. Errors collect in `findings`, so that all are reported together."""

    def __init__(self, net: Net, topology: Topology, study: Study) -> None:
        self.net = net.copy()
        self.topology = topology
        self.study = study
        self.findings: list[str] = []
        self.notices: list[str] = []
        self.corrections: list[str] = []
        # For each transformer table, these rows had no tap_changer_type, and were given one so that the study can
        # control their taps.
        self.given_a_type: dict[str, list[int]] = defaultdict(list)
        # These are the units whose active output the dispatch chooses, by table and row.
        self.moving: dict[str, dict[int, Unit]] = defaultdict(dict)
        # These are the study's rules for the Q of inverters whose active output is a control.
        self.q_rules: list[QRule] = []

    def live(self, table: str) -> np.ndarray:
        """Return which rows of a table are live, that is, in service and energised."""
        if table == "bus":
            return self.topology.node_of_bus >= 0
        if table not in (*RATED_TABLES, "impedance"):
            buses = MODELLED[table].buses.split()
            return np.maximum.reduce([self.topology.nodes(self.net, table, bus) for bus in buses]) >= 0
        links = self.topology.links
        return np.isin(np.arange(len(self.net[table])), links["row"][links["table"] == table])

    def rows(self, table: str, indices: Collection[int], key: str) -> Iterator[tuple[int, int]]:
        """Yield the pandapower index and the row position of each element in `indices`.

        An element that is out of service or de-energised is recorded as an error under the study key `key`.
        """
        if not indices:
            return
        live = self.live(table)
        positions = {index: row for row, index in enumerate(self.net[table].index)}
        for index in indices:
            if index in positions and live[positions[index]]:
                yield index, positions[index]
            else:
                cause = "is out of service or not energised" if index in positions else "is not in the net"
                self.findings.append(f"{key}: {table} {index} {cause}. Use the index of a live row of net.{table}.")

    def nodes(self, buses: Collection[int], key: str) -> Iterator[tuple[int, int]]:
        """Yield the pandapower index and the Grid's index of each bus in `buses`.

        Record an error under the study key `key` for a de-energised bus, or for one that is listed twice, whether
        directly or through a closed bus-bus switch.
        """
        first: dict[int, int] = {}
        for bus, row in self.rows("bus", buses, key):
            node = int(self.topology.node_of_bus[row])
            if node in first:
                cause = "is listed twice" if first[node] == bus else f"is fused with bus {first[node]}"
                self.findings.append(f"{key}: bus {bus} {cause}. Keep one.")
            else:
                first[node] = bus
                yield bus, node

    def machines_at(self, node: int) -> dict[Machine, Ints]:
        found = {each: np.flatnonzero(self.topology.held_nodes(self.net, each) == node) for each in MACHINES}
        return {machine: rows for machine, rows in found.items() if len(rows)}

    def set_generators(self) -> None:
        """Write the study's active outputs and Q limits into the net, split equally among each bus's generators."""
        generators = self.study.generators
        for bus, node in self.nodes(generators.p_mw, "generators.p_mw"):
            if self.topology.is_slack[node]:
                self.findings.append(f"generators.p_mw: bus {bus} is a slack, whose output is free. Remove it.")
                continue
            for table, rows in self._generators_at(bus, node, "generators.p_mw").items():
                self.net.put(table, rows, "p_mw", generators.p_mw[bus] / len(rows))
                self.net.put(table, rows, "scaling", 1.0)
        for bus, node in self.nodes(generators.q_mvar, "generators.q_mvar"):
            machines = self._generators_at(bus, node, "generators.q_mvar")
            for table, rows in machines.items():
                shares = np.array(generators.q_mvar[bus]) / sum(map(len, machines.values()))
                set_q_limits(self.net, table, rows, *shares)

    def state_curves_as_limits(self) -> None:
        """Copy the Q limits from capability curves into min_q_mvar and max_q_mvar.

        `runpp` enforces a curve only if the net also has the curve's objects, and otherwise uses these two columns.
        """
        for table in ("gen", "sgen"):
            changed = np.zeros(len(self.net[table]), bool)
            for column, limits in zip(("min_q_mvar", "max_q_mvar"), q_limits(self.net, table), strict=True):
                if (differs := np.isfinite(limits) & (limits != self.net.numbers(table, column))).any():
                    self.net.put(table, differs, column, limits[differs])
                    changed |= differs
            if changed.any():
                self.notices.append(
                    f"The study sets min_q_mvar and max_q_mvar of {self.net.name(table, changed)} from its capability "
                    "curve, so that `runpp` enforces those limits."
                )

    def _generators_at(self, bus: int, node: int, key: str) -> dict[str, Ints]:
        if not (machines := {each.table: rows for each, rows in self.machines_at(node).items() if each.is_generator}):
            self.findings.append(f"{key}: bus {bus} has no gen or ext_grid in service. Use the index of such a bus.")
        return machines

    def set_ratings(self) -> None:
        """Write the study's loading limits into the net's lines and transformers."""
        loading = self.study.branches.max_loading_percent
        for table in RATED_TABLES:
            if loading.default and len(self.net[table]):
                unrated = self.net.numbers(table, "max_loading_percent", 0) == 0
                self.net.put(table, unrated, "max_loading_percent", loading.default)
            for index, row in self.rows(table, percent := getattr(loading, table), "branches.max_loading_percent"):
                self.net.put(table, row, "max_loading_percent", percent[index] if 0 < percent[index] < np.inf else 0)

    def set_start(self, outputs: bool) -> None:
        """Write the values of the study's [start] table into the net, even for settings that are not optimised.

        If `outputs` is true, only the active power outputs are written. If it is false, only the other values are.
        """
        for name, value in self.study.start.items():
            if name.endswith(".p_mw") != outputs:
                continue
            key = f"start.{name}"
            parts = re.fullmatch(r"(\w+)\.(\d{1,15})\.(\w+)", name, re.ASCII)
            if not parts or (parts[1], parts[3]) not in _SETTINGS:
                self.findings.append(
                    f"{key}: this is no control's name. Write, for example, gen.3.vm_pu or shunt.1.step."
                )
                continue
            table, index, column = name.split(".")
            machine = next((each for each in MACHINES if (each.table, each.vm_pu) == (table, column)), None)
            for _, row in self.rows(table, [int(index)], key):
                if machine is None or (node := self.topology.held_nodes(self.net, machine)[row]) < 0:
                    self.net.put(table, row, column, value)
                elif value <= 0:
                    self.findings.append(f"{key}: it is {value:g}; give a positive number.")
                else:
                    for holder, rows in self.machines_at(node).items():
                        self.net.put(holder.table, rows, holder.vm_pu, value)

    def add_shunt(self, bus: int) -> int:
        """Add a shunt of 1 Mvar per step, at step 0, under the next free index. Return its row position."""
        shunts = self.net["shunt"]
        values = {"bus": bus, "p_mw": 0.0, "q_mvar": -1.0, "step": 0.0, "max_step": 1.0, "in_service": True}
        values |= {"vn_kv": self.net["bus"].at[bus, "vn_kv"], "step_dependency_table": False}
        added = pd.DataFrame(values, [max(shunts.index, default=-1) + 1])
        shunts = shunts.assign(step_dependency_table=self.net.flags("shunt", "step_dependency_table"))
        self.net.tables["shunt"] = pd.concat([shunts, added]) if len(shunts) else added
        return len(shunts)
