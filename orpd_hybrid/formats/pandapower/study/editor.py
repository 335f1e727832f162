"""What a study changes in a pandapower net: outputs, limits, tap changers, shunts and starting values."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from orpd_hybrid.formats.pandapower.network.net import Net
from orpd_hybrid.formats.pandapower.network.topology import MACHINES, Topology
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Ints

RATED_TABLES = ("line", "trafo", "trafo3w")
_CONTROL_NAME = re.compile(
    r"(?:ext_grid|gen)\.\d{1,15}\.vm_pu|trafo(?:3w)?\.\d{1,15}\.tap_pos|shunt\.\d{1,15}\.step|sgen\.\d{1,15}\.q_mvar",
    re.ASCII,
)


class Editor:
    """Applies a study to a copy of the net. Errors collect in `findings`, so that all are reported together."""

    def __init__(self, net: Net, topology: Topology, study: Study) -> None:
        self.net, self.topology, self.study = net.copy(), topology, study
        self.findings: list[str] = []
        self.notices: list[str] = []
        self.corrections: list[str] = []

    def live(self, table: str) -> np.ndarray:
        """Which rows of a table are in service and energised."""
        if table == "bus":
            return self.topology.node_of_bus >= 0
        if table not in (*RATED_TABLES, "impedance"):
            return self.topology.nodes(self.net, table) >= 0
        links = self.topology.links
        return np.isin(np.arange(len(self.net[table])), links["row"][links["table"] == table])

    def rows(self, table: str, indices: Collection[int], key: str) -> Iterator[tuple[int, int]]:
        """The index and the position of each listed element that is live."""
        if not indices:
            return
        live, positions = self.live(table), {index: row for row, index in enumerate(self.net[table].index)}
        for index in indices:
            if index in positions and live[positions[index]]:
                yield index, positions[index]
            else:
                cause = "is out of service or not energised" if index in positions else "is not in the net"
                self.findings.append(f"{key}: {table} {index} {cause}. Use the index of a live row of net.{table}.")

    def nodes(self, buses: Collection[int], key: str) -> Iterator[tuple[int, int]]:
        """The index and the node of each listed bus that is live. Fused buses count as one."""
        first: dict[int, int] = {}
        for bus, row in self.rows("bus", buses, key):
            node = int(self.topology.node_of_bus[row])
            if node in first:
                cause = "is listed twice" if first[node] == bus else f"is fused with bus {first[node]}"
                self.findings.append(f"{key}: bus {bus} {cause}. Keep one.")
            else:
                first[node] = bus
                yield bus, node

    def machines_at(self, node: int) -> dict[str, Ints]:
        found = {table: np.flatnonzero(self.topology.nodes(self.net, table) == node) for table in MACHINES}
        return {table: rows for table, rows in found.items() if len(rows)}

    def set_generators(self) -> None:
        generators = self.study.generators
        for bus, node in self.nodes(generators.p_mw, "generators.p_mw"):
            if self.topology.is_slack[node]:
                self.findings.append(f"generators.p_mw: bus {bus} is a slack, whose output is free. Remove it.")
                continue
            for table, rows in self.required_machines(bus, node, "generators.p_mw").items():
                self.net.put(table, rows, "p_mw", generators.p_mw[bus] / len(rows))
                self.net.put(table, rows, "scaling", 1.0)
        for bus, node in self.nodes(generators.q_mvar, "generators.q_mvar"):
            machines = self.required_machines(bus, node, "generators.q_mvar")
            for table, rows in machines.items():
                shares = np.array(generators.q_mvar[bus]) / sum(map(len, machines.values()))
                self.set_q_limits(table, rows, *shares)

    def set_q_limits(self, table: str, rows: Ints | int, lower: float, upper: float) -> None:
        self.net.put(table, rows, "min_q_mvar", np.nan if lower == -np.inf else lower)
        self.net.put(table, rows, "max_q_mvar", np.nan if upper == np.inf else upper)
        if table != "ext_grid" and "reactive_capability_curve" in self.net[table]:
            self.net.put(table, rows, "reactive_capability_curve", False)

    def required_machines(self, bus: int, node: int, key: str) -> dict[str, Ints]:
        if not (machines := self.machines_at(node)):
            self.findings.append(f"{key}: bus {bus} has no gen or ext_grid in service. Use the index of such a bus.")
        return machines

    def set_ratings(self) -> None:
        loading = self.study.branches.max_loading_percent
        for table in RATED_TABLES:
            if loading.default and len(self.net[table]):
                unrated = self.net.numbers(table, "max_loading_percent", 0) == 0
                self.net.put(table, unrated, "max_loading_percent", loading.default)
            for index, row in self.rows(table, percent := getattr(loading, table), "branches.max_loading_percent"):
                self.net.put(table, row, "max_loading_percent", percent[index] if 0 < percent[index] < np.inf else 0)

    def set_start(self) -> None:
        """Change the net's own values, whether or not this study makes them controls."""
        for name, value in self.study.start.items():
            key = f"start.{name}"
            if not _CONTROL_NAME.fullmatch(name):
                self.findings.append(
                    f"{key}: this is no control's name. Write, for example, gen.3.vm_pu or shunt.1.step."
                )
                continue
            table, index, column = name.split(".")
            for _, row in self.rows(table, [int(index)], key):
                if table not in MACHINES:
                    self.net.put(table, row, column, value)
                elif value <= 0:
                    self.findings.append(f"{key}: it is {value:g}; give a positive number.")
                else:
                    for holder, rows in self.machines_at(self.topology.nodes(self.net, table)[row]).items():
                        self.net.put(holder, rows, column, value)

    def add_shunt(self, bus: int) -> int:
        """Add a shunt of 1 Mvar per step, at step 0, under the next free index. Returns its row position."""
        shunts = self.net["shunt"]
        values = {"bus": bus, "p_mw": 0.0, "q_mvar": -1.0, "step": 0.0, "max_step": 1.0, "in_service": True}
        values |= {"vn_kv": self.net["bus"].at[bus, "vn_kv"], "step_dependency_table": False}
        added = pd.DataFrame(values, [max(shunts.index, default=-1) + 1])
        shunts = shunts.assign(step_dependency_table=self.net.flags("shunt", "step_dependency_table"))
        self.net.tables["shunt"] = pd.concat([shunts, added]) if len(shunts) else added
        return len(shunts)
