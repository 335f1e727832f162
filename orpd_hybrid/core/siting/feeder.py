"""The shape of a grid: whether it is a radial feeder, and an order of its nodes that keeps neighbours together."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.util.arrays import Ints


def _links(grid: Grid) -> sparse.csr_array:
    """Return a matrix with one entry for each pair of nodes that a branch in service joins."""
    branches = grid.branches
    ends = np.sort([branches.from_node, branches.to_node], axis=0)[:, branches.in_service]
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(grid), len(grid)))


def is_feeder(grid: Grid) -> bool:
    """Return whether the grid is radial and has one slack. Parallel branches count as one."""
    return bool(grid.is_slack.sum() == 1 and _links(grid).nnz == len(grid) - 1)


def depth_first(grid: Grid) -> Ints:
    """Return each node's position in a depth-first walk from the slacks. On a feeder, each lateral is one interval."""
    links = _links(grid)
    position = np.full(len(grid), len(grid))
    walked = 0
    for slack in np.flatnonzero(grid.is_slack).tolist():
        if position[slack] == len(grid):
            nodes = depth_first_order(links, slack, directed=False, return_predecessors=False)
            position[nodes] = walked + np.arange(len(nodes))
            walked += len(nodes)
    return position
