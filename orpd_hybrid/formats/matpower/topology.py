"""Finds which parts of a MATPOWER case are energised, and which buses are PV or slack buses."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class CaseTopology:
    """The energised buses, generators and branches of a case, and the nodes that they connect to.

    Node i is row bus_rows[i] of the bus table. Branch k is row branch_rows[k] of the branch table.
    """

    bus_rows: Ints
    gen_rows: Ints
    branch_rows: Ints
    gen_node: Ints
    from_node: Ints
    to_node: Ints
    is_source: Bools
    is_slack: Bools
    # This mask marks the generators that share a slack bus's active output, which results from the power flow. It
    # always includes the first generator at each slack bus.
    sharing_gens: Bools
    notices: tuple[str, ...]

    def sum_by_node(self, per_generator: Floats) -> Floats:
        return np.bincount(self.gen_node, per_generator, len(self.bus_rows)).astype(float)

    def balancing_gens(self) -> Bools:
        """Return a mask of the generators that balance active power: the first at each slack bus, as in MATPOWER."""
        return _first_at_slacks(self.gen_node, self.is_slack)

    def start_vm_pu(self, case: mp.MatpowerCase) -> Floats:
        """Return the file's voltage magnitude at each node.

        At a PV or slack bus, this is the set point of the bus's last generator, as in MATPOWER.
        """
        vm_pu = case.bus[self.bus_rows, mp.VM]
        vm_pu[vm_pu <= 0] = 1.0
        holding = self.is_source[self.gen_node]
        vm_pu[self.gen_node[holding]] = case.gen[self.gen_rows[holding], mp.VG]
        return vm_pu


def _first_at_slacks(gen_node: Ints, is_slack: Bools) -> Bools:
    is_first = np.zeros(len(gen_node), bool)
    is_first[np.unique(gen_node, return_index=True)[1]] = True
    return is_first & is_slack[gen_node]


def build_topology(case: mp.MatpowerCase) -> CaseTopology:
    """Find the case's energised islands. An island with no slack gets its first PV bus as the slack."""
    kind = case.bus[:, mp.BUS_TYPE]
    numbers = case.bus[:, mp.BUS_I].astype(int)
    gen_at, from_at, to_at = map(
        case.bus_rows, (case.gen[:, mp.GEN_BUS], case.branch[:, mp.F_BUS], case.branch[:, mp.T_BUS])
    )
    in_use = kind != mp.ISOLATED
    live_gen = (case.gen[:, mp.GEN_STATUS] > 0) & in_use[gen_at]
    live_branch = (case.branch[:, mp.BR_STATUS] != 0) & in_use[from_at] & in_use[to_at]
    is_source = np.isin(np.arange(len(kind)), gen_at[live_gen]) & (kind != mp.PQ)
    if not is_source.any():
        raise InputError(
            f"{case.place}: no generator in service stands on a bus of type 2 or 3, so nothing holds a voltage. "
            "Put one in service on the reference bus."
        )

    links = sparse.coo_array((np.ones(live_branch.sum()), (from_at[live_branch], to_at[live_branch])), (len(kind),) * 2)
    island = connected_components(links, directed=False)[1]
    can_balance = is_source & np.isin(np.arange(len(kind)), gen_at[: case.generators][live_gen[: case.generators]])
    is_slack = can_balance & (kind == mp.REF)
    notices = []
    shared = is_slack & (np.bincount(island, is_slack)[island] > 1)
    if shared.any():
        notices.append(f"Bus {abridge(numbers[shared])}: several slacks share an island, and each holds its own angle.")
    candidates = np.flatnonzero(can_balance & ~np.isin(island, island[is_slack]))
    if len(candidates):
        promoted = candidates[np.unique(island[candidates], return_index=True)[1]]
        is_slack[promoted] = True
        notices.append(f"Bus {abridge(numbers[promoted])} acts as the slack of an island that has no live one.")
    energised = np.isin(island, island[is_slack])
    dead = in_use & ~energised
    if dead.any():
        notices.append(f"Bus {abridge(numbers[dead])} has no path to a generator that holds a voltage: left out.")

    terminal_at = gen_at[case.generators :]
    cut_off = terminal_at[~energised[terminal_at]]
    if len(cut_off):
        raise InputError(
            f"{case.place}: a DC line ends at bus {abridge(numbers[cut_off])}, on an island with no generator to "
            "balance it. Put one in service there, or set the line's status to 0."
        )

    node = np.cumsum(energised) - 1
    gen_rows = np.flatnonzero(live_gen & energised[gen_at])
    branch_rows = np.flatnonzero(live_branch & energised[from_at])
    return CaseTopology(
        bus_rows=np.flatnonzero(energised),
        gen_rows=gen_rows,
        branch_rows=branch_rows,
        gen_node=node[gen_at[gen_rows]],
        from_node=node[from_at[branch_rows]],
        to_node=node[to_at[branch_rows]],
        is_source=is_source[energised],
        is_slack=is_slack[energised],
        sharing_gens=_first_at_slacks(node[gen_at[gen_rows]], is_slack[energised]),
        notices=tuple(notices),
    )
