"""Lists a pandapower net's branches as its own tables number and orient them."""

from collections.abc import Sequence

import numpy as np

from orpd_hybrid.core.formulas.nameplate import Nameplate
from orpd_hybrid.formats.pandapower.network.branches import TwoPorts, ports_by_table
from orpd_hybrid.formats.pandapower.network.grid import LOSS_TABLES, from_tapped_end
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.formats.pandapower.network.topology import Topology


def nameplate(net: Net, topology: Topology, ports: TwoPorts, opened: Sequence[int]) -> Nameplate:
    """Return the net's Nameplate. `opened` has the Grid's indices of the branches that an outage has removed.

    A transformer's from end is its hv side. Each winding of a trafo3w is listed as a branch, such as "trafo3w.0.mv",
    whose from end is the winding's terminal and whose to end carries nothing.
    """
    energised = net["bus"].index.to_numpy()[topology.node_of_bus >= 0]
    grid_ends = from_tapped_end(ports, np.arange(2 * len(topology.links)).reshape(-1, 2))
    # An end at an auxiliary node is a star point, or is open.
    grid_ends[topology.links[["start", "end"]].to_numpy() >= len(topology.bus_of_node)] = -1
    grid_ends[list(opened)] = -1
    keys: list[int | str] = []
    buses = []
    ends = []
    impedances = []
    with np.errstate(all="ignore"):  # Rows that are out of service may hold invalid numbers.
        for table, winding, every_row in ports_by_table(net):
            if table not in LOSS_TABLES:
                continue
            columns = [f"{winding}_bus"] * 2 if winding else MODELLED[table].buses.split()
            own_buses = np.column_stack([net.numbers(table, column) for column in columns]).astype(np.int64)
            branches, rows = topology.branches(table, winding)
            own_ends = np.full(own_buses.shape, -1)
            own_ends[rows] = grid_ends[branches, ::-1] if winding in ("mv", "lv") else grid_ends[branches]
            listed = np.isin(own_buses, energised).all(axis=1) | (own_ends >= 0).any(axis=1)
            keys += [".".join(filter(None, [table, str(index), winding])) for index in net[table].index[listed]]
            buses.append(own_buses[listed])
            ends.append(own_ends[listed])
            impedances.append((-net.sn_mva * np.exp(1j * every_row.shift_rad) / every_row.y_mva[:, 0, 1])[listed])
    return Nameplate(
        base_mva=net.sn_mva,
        branch_keys=keys,
        buses=np.vstack(buses),
        ends=np.vstack(ends),
        impedance_pu=np.concatenate(impedances),
    )
