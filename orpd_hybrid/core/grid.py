"""A network in per unit, with nodes numbered from 0. The evaluator and the Pyomo model both read it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.formulas.traced import Formulas
from orpd_hybrid.core.responses import Responses
from orpd_hybrid.core.units import Units
from orpd_hybrid.errors import abridge
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Branches:
    """Two-ports behind an ideal transformer at the from end. With U = V_from / ratio:

    S_from = U conj(y_ff U + y_ft V_to),    S_to = V_to conj(y_tf U + y_tt V_to)
    """

    ids: tuple[ElementId, ...]
    from_node: Ints
    to_node: Ints
    y_ff: Complexes
    y_ft: Complexes
    y_tf: Complexes
    y_tt: Complexes
    ratio: Floats
    counts_as_loss: Bools

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.ids))

    @property
    def in_service(self) -> Bools:
        """Whether each branch is in service. After an outage a branch stays in the arrays, but no longer couples its
        ends.
        """
        return (self.y_ft != 0) & (self.y_tf != 0)

    def with_admittances(self, branches: Ints, entries: Complexes) -> "Branches":
        """Return a copy in which the given branches have the given y_ff, y_ft, y_tf and y_tt."""
        y = np.array([self.y_ff, self.y_ft, self.y_tf, self.y_tt])
        y[:, branches] = entries.T
        return replace(self, y_ff=y[0], y_ft=y[1], y_tf=y[2], y_tt=y[3])


@dataclass(frozen=True, eq=False)
class Grid:
    """The energised part of a network, in one operating state."""

    base_mva: float
    ids: tuple[ElementId, ...]
    is_slack: Bools  # whether the node has a fixed angle, and balances the active power
    is_source: Bools  # whether the node regulates its voltage magnitude, as a PV node or a slack does
    # Whether the node is internal to an element, as a star point is, so that no limit or objective applies to it.
    is_hidden: Bools
    # This is each node's fixed generation less its load in p.u., without the Q at PV and slack nodes or the P at slack
    # nodes.
    injection: Complexes
    # This is the generators' part of each node's active injection. It is NaN at slacks and at nodes without a
    # generator.
    generation: Floats
    shunt: Complexes  # fixed admittance to ground; a positive imaginary part is a capacitor
    # This is the voltage set point at PV and slack nodes, and elsewhere the starting voltage of a power flow.
    voltage: Complexes
    branches: Branches
    responses: Responses = field(default_factory=Responses)
    units: Units = field(default_factory=Units)
    # These are the starting voltages in the network file, if `voltage` has replaced them. They are kept because the
    # problem hashes stored with earlier results include them.
    filed_voltage: Complexes | None = None
    # These are the objectives and constraints that are stated as formulas. They have a digest of their own, so
    # `compare=False` keeps them out of the hash of the grid's fields.
    formulas: Formulas = field(default_factory=Formulas, compare=False)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.ids))

    @cached_property
    def bus_numbers(self) -> Ints:
        """The bus number in the user's network for each node, except auxiliary nodes such as star points."""
        return np.array([each.number for each in self.ids], np.int64)[~self.is_hidden]

    @property
    def is_load(self) -> Bools:
        """Whether each node is a PQ bus. The objectives `tvd` and `lindex` are computed over those buses."""
        return ~self.is_source & ~self.is_hidden

    @property
    def may_release_voltage(self) -> Bools:
        """Whether each node has a generator that switches from PV to PQ when it reaches a Q limit."""
        q_range = self.responses.q_range
        return np.zeros(len(self), bool) if q_range is None else np.isfinite(q_range[:, 0]) | np.isfinite(q_range[:, 1])

    def name_buses(self, chosen: Bools) -> str:
        """List the chosen buses' numbers, abridged for a message."""
        return f"bus {abridge(self.ids[node].number for node in np.flatnonzero(chosen))}"

    def admittance(self) -> sparse.csr_array:
        """Return the bus admittance matrix."""
        b = self.branches
        nodes = np.arange(len(self))
        rows = np.concatenate([b.from_node, b.from_node, b.to_node, b.to_node, nodes])
        columns = np.concatenate([b.from_node, b.to_node, b.from_node, b.to_node, nodes])
        values = np.concatenate([b.y_ff / b.ratio**2, b.y_ft / b.ratio, b.y_tf / b.ratio, b.y_tt, self.shunt])
        return sparse.csr_array((values, (rows, columns)), shape=(len(self), len(self)))


def no_load_voltage(grid: Grid, voltage: Complexes) -> Complexes | None:
    """Return the no-load voltages E that solve Y_LL E + Y_LG V_G = 0, or None if Y_LL is singular.

    G stands for the PV and slack nodes, which keep their entries of `voltage`, and L for all other nodes.
    """
    admittance = grid.admittance()
    free = ~grid.is_source
    no_load = voltage.copy()
    if free.any():
        try:
            factors = splu(admittance[free][:, free].tocsc())
        except RuntimeError:
            return None
        no_load[free] = factors.solve(-(admittance[free][:, ~free] @ voltage[~free]))
    return no_load
