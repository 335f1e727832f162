"""Looks up a network's elements by the bus and branch numbers that papers print, and gives their fixed values."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.system import System
from orpd_hybrid.solutions.spelling import Quantity

_BUS_AND_SHUNT = [0, 5]  # These columns of a MATPOWER bus table hold the bus number and Bs.


class Held(NamedTuple):
    """A setting that the study holds fixed, and so is not one of its controls."""

    quantity: Quantity
    number: int  # The bus number or, for a tap, the branch's row.
    value: float  # The fixed value, in MW, Mvar, p.u. of voltage, or as a ratio.
    unit: int = 0  # Which of several generators on the bus this is, counted from 1. It is 0 if there is only one.

    @property
    def name(self) -> str:
        name = f"{self.quantity.value}{self.number}"
        return f"{name}_{self.unit}" if self.unit else name


class NetworkLookup:
    """Finds a network's buses, branches and generators by the numbers that its MATPOWER case or a paper gives them."""

    def __init__(self, system: System) -> None:
        self._grid = system.grid
        self._controls = system.controls
        self.base_mva = system.grid.base_mva
        self._case = getattr(system.replay, "case", None)  # Only a network in MATPOWER's form has a `case`.
        # True if the controls have the literature's names, such as VG1. A pandapower net's controls are named after its
        # tables instead.
        self.is_numbered = self._case is not None

    @cached_property
    def _shunts_mvar(self) -> dict[int, float]:
        """Each bus's shunt in Mvar, by bus number.

        They are read from the MATPOWER case, because the internal grid counts a fixed-injection shunt as a load.
        """
        rows = self._case.bus[:, _BUS_AND_SHUNT].tolist() if self._case else []
        return {int(bus): mvar for bus, mvar in rows if mvar}

    @cached_property
    def _nodes(self) -> dict[str, int]:
        return {str(bus.number): node for node, bus in enumerate(self._grid.ids) if bus.table == "bus"}

    @cached_property
    def _branches(self) -> dict[str, list[int]]:
        """The branches' indices, keyed by row number and by their end buses in both orders, as in "6-9"."""
        found = defaultdict(list)
        for at, branch in enumerate(self._grid.branches.ids):
            start, end = self.ends(at)
            for where in {str(branch.number), f"{start}-{end}", f"{end}-{start}"}:
                found[where].append(at)
        return found

    @cached_property
    def generators(self) -> list[int]:
        """The numbers of the generator buses, in ascending order."""
        grid = self._grid
        return sorted(grid.ids[node].number for node in np.flatnonzero(grid.is_source | ~np.isnan(grid.generation)))

    def ends(self, branch: int) -> tuple[int, int]:
        ids = self._grid.ids
        branches = self._grid.branches
        return ids[branches.from_node[branch]].number, ids[branches.to_node[branch]].number

    def is_on(self, row: int, ends: str) -> bool:
        """Return whether the branch in this row joins the buses in `ends`, which is written like "6-9"."""
        return self._branches[str(row)][0] in self._branches.get(ends, [])

    def line_between(self, ends: str) -> str:
        """Return the row of the only branch between the buses in `ends`, written like "6-9". Otherwise return ""."""
        found = self._branches.get(ends, []) if self.is_numbered and "-" in ends else []
        return str(self._grid.branches.ids[found[0]].number) if len(found) == 1 else ""

    def why_no_candidate(self, bus: str) -> str:
        """Return a phrase that says why a bus can take no new device."""
        if (node := self._nodes.get(bus)) is None:
            return "is not in the network"
        return "is the slack" if self._grid.is_slack[node] else "is no candidate of this site"

    def controlled(self, kind: Kind) -> list[int]:
        """Return the bus numbers (for taps, the branch rows) of this kind's controls, as the study orders them."""
        return [control.element.number for control in self._controls if control.kind == kind]

    def present(self, kind: Kind) -> list[int]:
        """Return the buses or branch rows of all devices of this kind, controlled or fixed, in ascending order."""
        grid = self._grid
        if kind == Kind.TAP:
            fixed = [grid.branches.ids[at].number for at in np.flatnonzero(grid.branches.ratio != 1)]
        elif kind == Kind.VOLTAGE:
            fixed = [grid.ids[node].number for node in np.flatnonzero(grid.is_source)]
        else:
            fixed = list(self._shunts_mvar)
        return sorted({*fixed, *self.controlled(kind)})

    def is_result(self, quantity: Quantity, where: str) -> bool:
        """Return whether this quantity at the bus `where` is a result of the power flow, rather than an input."""
        if (node := self._nodes.get(where)) is None:
            return False
        grid = self._grid
        results = {
            # A label such as VL3 is a result at any bus, since papers also use it for the third load bus.
            Quantity.LOAD_VOLTAGE: True,
            Quantity.VOLTAGE: self.is_numbered and not grid.is_source[node],
            Quantity.REACTIVE_OUTPUT: grid.is_source[node],
            Quantity.ACTIVE_OUTPUT: grid.is_slack[node],
        }
        return bool(results.get(quantity))

    @cached_property
    def _units_at(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for at, bus in enumerate(self._grid.units.bus.tolist() if self.is_numbered else ()):
            found[str(bus)].append(at)
        return found

    def has_several_free_units(self, where: str) -> bool:
        """Return whether the bus has several generators, of which at least one has its output as a control."""
        units = self._units_at.get(where, [])
        return len(units) > 1 and bool((self._grid.units.control[units] >= 0).any())

    def unit_at(self, bus: int, count: int) -> Held | bool | None:
        """Look up the generator numbered `count` (from 1) on a bus, whose output is not a control.

        Return its fixed output, True if it is the slack, or None if there is no such generator.
        """
        units = self._grid.units
        here = self._units_at.get(str(bus), [])
        if not 1 <= count <= len(here):
            return None
        at = here[count - 1]
        if units.slack[at] >= 0:
            return True
        return Held(Quantity.ACTIVE_OUTPUT, bus, float(units.offset_mw[at]), count if len(here) > 1 else 0)

    def held(self, quantity: Quantity, where: str) -> list[Held]:
        """Return the study's fixed values at a bus or branch: usually one, but several for parallel branches."""
        grid = self._grid
        node = self._nodes.get(where)
        if quantity == Quantity.TAP and self.is_numbered:
            branches = grid.branches
            found = self._branches.get(where, [])
            return [Held(quantity, branches.ids[at].number, float(branches.ratio[at])) for at in found]
        if node is None:
            return []
        value = np.nan
        if quantity == Quantity.ACTIVE_OUTPUT:
            value = grid.generation[node] * grid.base_mva
        elif quantity == Quantity.GENERATOR_VOLTAGE and self.is_numbered and grid.is_source[node]:
            value = abs(grid.voltage[node])
        elif quantity == Quantity.SHUNT and self.is_numbered:
            value = self._shunts_mvar.get(int(where), 0.0)
        return [] if np.isnan(value) else [Held(quantity, int(where), float(value))]
