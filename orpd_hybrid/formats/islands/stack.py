"""Joins several nets into one, in which each is an island, and gives each its own part of the results."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.formats.islands.tables import Columns, NetTables
from orpd_hybrid.util.arrays import Complexes, Floats, Ints

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_CHARACTERISTICS = {
    "trafo": "trafo_characteristic_table",
    "trafo3w": "trafo_characteristic_table",
    "shunt": "shunt_characteristic_table",
}
# pandapower lists the buses, and then an auxiliary bus for each row of the other tables here.
_TABLES_WITH_NODES = ("bus", "xward", "trafo3w")


class Stack:
    """One pandapower net, `net`, whose islands are the given nets. They must have the same tables and columns.

    A single net keeps its own indices. With several, each table's rows are numbered from 0, island after island.
    """

    def __init__(self, islands: Sequence[NetTables]) -> None:
        self.islands = islands
        first = islands[0]
        # For each table, these are the rows at which the islands begin, followed by the number of rows.
        self.starts = {name: [0, *accumulate(each.rows(name) for each in islands)] for name in first.tables}
        self._results: dict[tuple[str, str], Floats] = {}
        tables = first.tables if len(islands) == 1 else {name: self._joined(name) for name in first.tables}
        self.net = NetTables(first.sn_mva, first.f_hz, tables, first.splines).to_net()

    def __len__(self) -> int:
        return len(self.islands)

    def _joined(self, name: str) -> Columns:
        parts = [self._renumbered(at, name) for at in range(len(self))]
        arrays = {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
        return Columns(np.arange(self.starts[name][-1]), arrays)

    def _renumbered(self, at: int, name: str) -> dict[str, np.ndarray]:
        """Return the columns of one island's table, with every reference to a row changed to its row in the stack."""
        tables = self.islands[at].tables
        own = tables[name].arrays

        def rows_of(table: str, labels: np.ndarray) -> Ints:
            return self.starts[table][at] + _positions(tables[table].index, labels)

        def new_ids(table: str, ids: np.ndarray) -> Floats:
            listed = tables[table]["id_characteristic"]
            return np.where(np.isin(ids, listed), self.starts[table][at] + _positions(listed, ids), np.nan)

        new: dict[str, np.ndarray] = {column: rows_of("bus", own[column]) for column in _BUS_COLUMNS if column in own}
        if name == "switch":
            new["element"] = np.full(len(tables[name]), -1)
            for kind, table in _SWITCHED_TABLES.items():
                if (chosen := own["et"] == kind).any():
                    new["element"][chosen] = rows_of(table, own["element"][chosen])
        if name in _CHARACTERISTICS.values():
            new["id_characteristic"] = new_ids(name, own["id_characteristic"])
        if _CHARACTERISTICS.get(name) in tables and "id_characteristic_table" in own:
            new["id_characteristic_table"] = new_ids(_CHARACTERISTICS[name], own["id_characteristic_table"])
        return own | new

    def rows(self, at: int, table: str) -> slice:
        """Return the rows that one island has in a table."""
        starts = self.starts.get(table)
        return slice(starts[at], starts[at + 1]) if starts else slice(0, 0)

    @cached_property
    def island_of_bus(self) -> Ints:
        """The island of each bus, followed by those of the auxiliary buses of extended wards and star points."""
        tables = [name for name in _TABLES_WITH_NODES if name in self.starts]
        return np.concatenate([np.repeat(np.arange(len(self)), np.diff(self.starts[name])) for name in tables])

    @cached_property
    def island_of_node(self) -> Ints:
        """The island of each bus of pandapower's internal case. It is known once `runpp` has built that case."""
        from pandapower.pypower.idx_brch import F_BUS, T_BUS

        case = self.net._ppc
        if len(self) == 1:
            return np.zeros(len(case["bus"]), np.int64)
        island = np.full(len(case["bus"]), -1)
        island[self.net._pd2ppc_lookups["bus"]] = self.island_of_bus
        # The auxiliary bus at an open switch belongs to the island at the other end of its branch.
        ends = case["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64)
        np.maximum.at(island, ends, island[ends[:, ::-1]])
        return island

    @cached_property
    def node_of_bus(self) -> Ints:
        """For each row of the bus table, its bus in pandapower's internal case."""
        return self.net._pd2ppc_lookups["bus"][self.net["bus"].index.to_numpy()]

    def result(self, table: str, column: str) -> Floats:
        if (table, column) not in self._results:
            self._results[table, column] = self.net[f"res_{table}"][column].to_numpy(float)
        return self._results[table, column]

    @cached_property
    def equations(self) -> list[tuple[Ints, Any]]:
        """For each island, its energised nodes and their admittance matrix, which includes the SVCs and SSCs."""
        admittance = sparse.csr_array(self.net._ppc["internal"]["Ybus"])
        island = self.island_of_node[: admittance.shape[0]]
        return list(blocks(admittance, island, len(self), range(len(self))))


class Solved:
    """The results of `runpp` on one island of a stack."""

    def __init__(self, stack: Stack, at: int) -> None:
        self._stack = stack
        self._at = at
        self.given = stack.islands[at].tables

    @property
    def net(self) -> Any:
        """The solved pandapower net. Only a net that was solved alone has one of its own."""
        assert len(self._stack) == 1
        return self._stack.net

    def result(self, table: str, column: str) -> Floats:
        """Return a column of the table's results, such as `res_bus.vm_pu`. The array must not be changed."""
        if table not in self.given:
            return np.empty(0)
        return self._stack.result(table, column)[self._stack.rows(self._at, table)]

    def power_mva(self, table: str, side: str) -> Complexes:
        """Return the complex power that enters each branch of a table at one side."""
        return self.result(table, f"p_{side}_mw") + 1j * self.result(table, f"q_{side}_mvar")

    def bus_rows(self, buses: np.ndarray) -> Ints:
        """Return the positions in the bus table of the buses with these indices."""
        return _positions(self.given["bus"].index, buses)

    def l_index(self, load_buses: Ints, held_buses: Ints) -> float:
        """Return the L-index of voltage stability, max |1 - (F V_G)_j / V_j| over the load buses j.

        V_G holds the generator voltages, and F = -inv(Y_LL) Y_LG comes from the load (L) and generator (G) blocks of
        the admittance matrix. `held_buses` regulate their voltage, and so count as generator buses.
        """
        from pandapower.pypower.idx_bus import BUS_TYPE, PQ

        if not len(load_buses):
            return 0.0
        stack = self._stack
        solved = stack.net._ppc["internal"]
        nodes, admittance = stack.equations[self._at]
        node_of_row = stack.node_of_bus[stack.rows(self._at, "bus")]
        voltage = solved["V"][nodes]
        # pandapower marks the bus of an SVC, or of a generator at its Q limit, as PQ. For the L-index, such a bus
        # counts as a generator bus.
        free = solved["bus"][nodes, BUS_TYPE] == PQ
        free[np.searchsorted(nodes, node_of_row[self.bus_rows(held_buses)])] = False
        no_load = np.where(free, 0, voltage)
        no_load[free] = splu(_among(admittance, free)).solve(-(admittance @ no_load)[free])
        return float(abs(1 - no_load / voltage)[np.searchsorted(nodes, node_of_row[self.bus_rows(load_buses)])].max())


def _positions(index: np.ndarray, labels: np.ndarray) -> Ints:
    """Return the first position in `index` of each label. For a label that is not there, any position is returned."""
    order = index.argsort(kind="stable")
    return order[np.minimum(index.searchsorted(labels, sorter=order), len(index) - 1)]


def blocks(matrix: Any, island: Ints, count: int, wanted: Sequence[int]) -> Iterator[tuple[Ints, Any]]:
    """Split a square CSR or CSC matrix by the `island` of each row and column. No entry may link two islands.

    Yield the rows and the matrix of each island that is `wanted`. There are `count` islands.
    """
    order = island.argsort(kind="stable")
    starts = island[order].searchsorted(np.arange(count + 1)).tolist()
    rank = np.empty(len(order), matrix.indices.dtype)
    rank[order] = np.arange(len(order))
    ordered = matrix[order] if matrix.format == "csr" else matrix[:, order]
    ordered.sum_duplicates()
    indices = rank[ordered.indices]
    block = None
    for at in wanted:
        first, end = starts[at : at + 2]
        pointers = ordered.indptr[first : end + 1]
        entries = slice(pointers[0], pointers[-1])
        parts = ordered.data[entries], indices[entries] - first, pointers - pointers[0]
        if block is None or block.shape[0] != end - first:
            block = type(matrix)(parts, shape=(end - first, end - first))
        else:  # SciPy's checks of a new matrix take as long as solving a small one.
            block = copy.copy(block)
            block.data, block.indices, block.indptr = parts
        yield order[first:end], block


def _among(matrix: Any, chosen: np.ndarray) -> Any:
    """Return the chosen rows and columns of a CSR matrix, in CSC form. SciPy's indexing takes several times as long."""
    rows = np.repeat(np.arange(len(chosen)), np.diff(matrix.indptr))
    kept = np.flatnonzero(chosen[rows] & chosen[matrix.indices])
    kept = kept[matrix.indices[kept].argsort(kind="stable")]
    rank = np.cumsum(chosen, dtype=np.int32) - 1
    size = int(chosen.sum())
    pointers = rank[matrix.indices[kept]].searchsorted(np.arange(size + 1)).astype(np.int32)
    return sparse.csc_array((matrix.data[kept], rank[rows[kept]], pointers), shape=(size, size))
