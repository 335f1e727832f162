"""Splits a large grid's coarse controls into districts of neighbours."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.util.arrays import Ints

# Controls of each kind in one district. More make its local model more accurate, and slower to solve.
_MAX_COARSE = 12
_MAX_CONTINUOUS = 50
_MAX_FINE = 40


class District(NamedTuple):
    coarse: Ints
    part: Ints  # the coarse controls, and the nearest continuous and fine ones, which can compensate for their moves


def districts(grid: Grid, steps: DiscreteControls, rng: np.random.Generator) -> list[District]:
    """Each coarse control is in one district. Distance is impedance along the shortest path."""
    controls, branches = steps.controls, grid.branches
    ends, nodes = (branches.from_node, branches.to_node), (len(grid),) * 2
    graph = sparse.csr_array((abs(branches.y_ft) + abs(branches.y_tf), ends), nodes)
    graph.data = 2 / graph.data
    node, taps = controls.target.copy(), controls.of_kind(Kind.TAP)
    node[taps] = branches.from_node[node[taps]]
    continuous = np.setdiff1d(np.arange(len(controls)), controls.stepped)
    # A fine control too small to matter would only take the place of one that does.
    size_pu = ((controls.upper - controls.lower) * abs(controls.gain))[steps.fine]
    fine = steps.fine[size_pu >= np.quantile(size_pu, 0.7)] if len(size_pu) > 5 * _MAX_FINE else steps.fine

    def nearest(among: Ints, to: Ints, count: int) -> Ints:
        distance = dijkstra(graph, directed=False, indices=node[to], min_only=True)
        return among[np.argsort(distance[node[among]], kind="stable")[:count]]

    left, found = rng.permutation(steps.coarse), []
    while len(left):
        coarse = nearest(left, left[:1], _MAX_COARSE)
        followers = nearest(continuous, coarse, _MAX_CONTINUOUS), nearest(fine, coarse, _MAX_FINE)
        found.append(District(coarse, np.concatenate([coarse, *followers])))
        left = left[~np.isin(left, coarse)]
    return found
