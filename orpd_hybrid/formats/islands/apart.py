"""Keeps the islands of a stack from affecting each other within `runpp`.

In a few steps, pandapower mixes the islands of a net. It adds up loads by one running sum, picks one of several fused
buses by their indices, orders one factorisation for all equations, and iterates until the last island converges. The
first three change the last digits, and the last fails all islands if one diverges. While a stack is solved, each of
those functions of pandapower's is therefore wrapped, and applied island by island. The equations, the Newton steps and
the tolerance stay pandapower's own, and an island gets the very numbers that a plain `runpp` gives it alone.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.formats.islands.stack import Stack, blocks
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints

# pandapower reads these tables to choose the bus that stands for a group of fused buses.
_TABLES_THAT_RANK_BUSES = ("ext_grid", "gen", "load", "motor", "sgen", "shunt", "ward", "xward")


class Apart:
    """The wrappers for one call of `runpp` on a stack. Each gets pandapower's function, and then its arguments.

    Afterwards, `converged` marks the islands whose results are valid.
    """

    def __init__(self, stack: Stack) -> None:
        self.converged: Bools = np.zeros(len(stack), bool)
        self._stack = stack
        self._is_given_up = np.zeros(len(stack), bool)
        self._gens_on = np.full(len(stack), -1)  # each island's number of generators that are not held at a Q limit
        self._voltage: Complexes = np.empty(0, complex)
        self._island_of_unknown: Ints = np.empty(0, np.int64)
        self._tolerance = 0.0
        self._other_results: list[Any] = []

    @contextmanager
    def wrapping(self) -> Iterator[None]:
        """Wrap pandapower's functions for this thread. The caller must keep other threads from doing so meanwhile."""
        with ExitStack() as undo:
            for module, name, wrapper in (
                ("build_bus", "create_bus_lookup_numpy", self._fuse_buses),
                ("build_bus", "_sum_by_group", self._sum_by_bus),
                ("pf.run_dc_pf", "dcpf", self._dc_power_flow),
                ("pypower.dcpf", "spsolve", self._solve),
                ("pf.run_newton_raphson_pf", "newtonpf", self._newton),
                ("pypower.newtonpf", "_evaluate_Fx", self._mismatch),
                ("pypower.newtonpf", "spsolve", self._solve),
            ):
                undo.enter_context(_wrapped(import_module(f"pandapower.{module}"), name, wrapper))
            yield

    def _fuse_buses(self, fuse: Callable[..., Any], net: Any, buses: Ints, closed: Bools) -> tuple[Ints, Bools]:
        """Fuse the buses of each island under their own indices, on which pandapower's choice among them depends."""
        stack = self._stack
        lookup, is_merged = fuse(net, buses, np.zeros_like(closed))
        for at, island in enumerate(stack.islands):
            switches = stack.rows(at, "switch")
            if not closed[switches].any():
                continue
            own = _Tables(
                switch={name: pd.Series(island.tables["switch"][name]) for name in ("bus", "element", "z_ohm")}
            )
            own["_is_elements"] = {}
            for name in _TABLES_THAT_RANK_BUSES:
                own[name] = {"bus": pd.Index(island.tables[name]["bus"] if island.rows(name) else buses[:0])}
                own["_is_elements"][name] = net["_is_elements"][name][stack.rows(at, name)]
            index = island.tables["bus"].index
            own_lookup, own_is_merged = fuse(own, index, closed[switches])
            rows = stack.rows(at, "bus")
            lookup[rows] = rows.start + own_lookup[index]
            is_merged[rows] = own_is_merged[index]
            net._fused_bb_switches[switches] = own._fused_bb_switches
        return lookup, is_merged

    def _sum_by_bus(self, add: Callable[..., Any], buses: Ints, p: Floats, q: Floats) -> list[np.ndarray]:
        island = self._stack.island_of_bus[buses]
        order = island.argsort(kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(island[order])) + 1)
        sums = [add(buses[rows], p[rows], q[rows]) for rows in groups]
        return [np.concatenate(parts) for parts in zip(*sums, strict=True)]

    def _dc_power_flow(
        self, run: Callable[..., Any], b: Any, p: Floats, va: Floats, ref: Ints, pv: Ints, pq: Ints
    ) -> Any:
        self._island_of_unknown = self._stack.island_of_node[np.concatenate([pv, pq])]
        return run(b, p, va, ref, pv, pq)

    def _solve(self, spsolve: Callable[..., Any], matrix: Any, right_side: Floats, **options: Any) -> Floats:
        """Solve the linear equations of each island that has not converged yet."""
        island = self._island_of_unknown
        wanted = np.flatnonzero(self._count(island).astype(bool) & ~self.converged).tolist()
        solution = np.zeros(len(right_side))
        for rows, block in blocks(matrix, island, len(self._stack), wanted):
            solution[rows] = spsolve(block, right_side[rows], **options)
        return solution

    def _mismatch(self, evaluate: Callable[..., Any], admittance: Any, voltage: Complexes, *others: Any) -> Floats:
        """Keep the voltages of each island that has just converged. From then on, its mismatch counts as 0."""
        mismatch = evaluate(admittance, voltage, *others)
        island = self._island_of_unknown
        has_converged = (self._count(island) > 0) & (self._count(island[~(abs(mismatch) < self._tolerance)]) == 0)
        is_new = (has_converged & ~self.converged)[self._stack.island_of_node[: len(voltage)]]
        self._voltage[is_new] = voltage[is_new]
        self.converged |= has_converged
        return np.where(self.converged[island], 0, mismatch)

    def _newton(
        self,
        newton: Callable[..., Any],
        admittance: Any,
        injection: Complexes,
        start: Complexes,
        ref: Ints,
        pv: Ints,
        pq: Ints,
        case: dict[str, Any],
        options: dict[str, Any],
        *others: Any,
    ) -> tuple[Any, ...]:
        """Run Newton's method on the islands that need it, and report success, so that `runpp` gives results.

        With Q limits, pandapower calls this again until no island has a further generator to switch.
        """
        from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, QMAX, QMIN

        island = self._stack.island_of_node[: len(start)]
        gen = case["gen"][case["gen"][:, GEN_STATUS] > 0]
        island_of_gen = island[gen[:, GEN_BUS].astype(np.int64)]
        gens_on = self._count(island_of_gen)
        # pandapower rounds a generator's Q in sharing it out by the Q ranges, unless the net has no other generator.
        self._is_given_up |= (gens_on == 1) & (self._count(island_of_gen[gen[:, QMIN] != gen[:, QMAX]]) == 1)
        is_active = (gens_on != self._gens_on) & ~self._is_given_up
        self._gens_on = gens_on
        self.converged &= ~(is_active | self._is_given_up)
        if not len(self._voltage):
            self._voltage = start.copy()
        pv = pv[is_active[island[pv]]]
        pq = pq[is_active[island[pq]]]
        if len(pv) + len(pq) or not self._other_results:
            self._island_of_unknown = island[np.concatenate([pv, pq, pq])]
            self._tolerance = options["tolerance_mva"]
            _, _, *self._other_results = newton(admittance, injection, start, ref, pv, pq, case, options, *others)
        self._is_given_up |= ~self.converged
        return self._voltage.copy(), True, *self._other_results

    def _count(self, islands: Ints) -> Ints:
        return np.bincount(islands, minlength=len(self._stack))


class _Tables(dict[str, Any]):
    """The few columns of a net that pandapower reads to fuse buses. It leaves its findings in an attribute."""

    _fused_bb_switches: Bools


@contextmanager
def _wrapped(module: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    original = getattr(module, name)
    thread = threading.get_ident()

    def replacement(*arguments: Any, **options: Any) -> Any:
        if threading.get_ident() == thread:
            return wrapper(original, *arguments, **options)
        return original(*arguments, **options)

    setattr(module, name, replacement)
    try:
        yield
    finally:
        setattr(module, name, original)
