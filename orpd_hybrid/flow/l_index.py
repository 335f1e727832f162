"""The L-index, computed by one sparse solve.

Y_LL E = -Y_LG V_G gives the no-load voltages E, and then L_j = |V_j - E_j| / |V_j|.
"""

from typing import Any

from orpd_hybrid.flow.lanes import broadcast, get, inlined, kernel, phasor, put, square_root, squared_magnitude, where
from orpd_hybrid.flow.lu.pattern import Pattern
from orpd_hybrid.flow.newton import inverse_ratio
from orpd_hybrid.flow.sites import mutual
from orpd_hybrid.flow.tables import Criteria, LoadNetwork, Network, Work
from orpd_hybrid.util.arrays import Floats


@kernel
def l_index(network: Network, loads: LoadNetwork, pattern: Pattern, criteria: Criteria, work: Work) -> Any:
    """Return the L-index of each candidate (one per SIMD lane), overwriting work.factors and work.step.

    The result is NaN where Y_LL, the admittance matrix among the load buses, cannot be factorised without pivoting.
    """
    matrix = work.factors
    no_load = work.step
    rows = len(loads.node)
    for slot in range(rows, rows + 2 * len(pattern.pivot)):
        put(matrix, slot, 0j)
    for row in range(rows):
        put(matrix, row, get(work.diagonal, loads.node[row]))
        put(no_load, row, 0j)
    for index, branch in enumerate(loads.inner_branches):
        inverse = inverse_ratio(network, work, branch)
        forward = loads.ft_slot[index]
        backward = loads.tf_slot[index]
        put(matrix, forward, get(matrix, forward) + mutual(network.y_ft, work, branch) * inverse)
        put(matrix, backward, get(matrix, backward) + mutual(network.y_tf, work, branch) * inverse)
    for index, branch in enumerate(loads.outer_branches):
        start = network.from_node[branch]
        end = network.to_node[branch]
        row = loads.outer_row[index]
        source = start if network.holds_voltage[start] else end
        y = mutual(network.y_tf if network.holds_voltage[start] else network.y_ft, work, branch)
        put(no_load, row, get(no_load, row) - y * get(work.voltage, source) * inverse_ratio(network, work, branch))
    _solve_in_place(pattern, matrix, no_load)

    worst = broadcast(0.0)
    total = broadcast(0.0)
    for row in range(rows):
        if criteria.is_load[loads.node[row]]:
            voltage = get(work.voltage, loads.node[row])
            squared = squared_magnitude(voltage - get(no_load, row)) / squared_magnitude(voltage)
            worst = where(squared > worst, squared, worst)
            total += squared
    # Adding 0 * total propagates a NaN, which the comparison that finds `worst` would drop.
    return square_root(worst) + 0.0 * total


@inlined
def _minus_product(total: Any, a: Any, b: Any) -> Any:
    """Return total - a * b for complex numbers."""
    return total - b * a.real - phasor(0.0 - b.imag, b.real) * a.imag


@kernel
def _solve_in_place(pattern: Pattern, matrix: Floats, right: Floats) -> None:
    """Solve a complex linear system by Gaussian elimination, overwriting the right-hand side `right` with the solution.

    `matrix` is a flat array of the nonzero entries, in the storage order that `pattern` defines. It is overwritten too.
    """
    rows = len(pattern.first_edge) - 1
    edges = len(pattern.pivot)
    pair = 0
    for row in range(rows):
        pivot = get(matrix, row)
        inverse = phasor(pivot.real, 0.0 - pivot.imag) * (1.0 / squared_magnitude(pivot))
        solved = get(right, row) * inverse
        put(right, row, solved)
        first = pattern.first_edge[row]
        last = pattern.first_edge[row + 1]
        for upper in range(rows + edges + first, rows + edges + last):
            put(matrix, upper, get(matrix, upper) * inverse)
        for edge in range(first, last):
            lower = get(matrix, rows + edge)
            other = pattern.other[edge]
            put(right, other, _minus_product(get(right, other), lower, solved))
            for upper in range(rows + edges + first, rows + edges + last):
                slot = pattern.updated[pair]
                pair += 1
                put(matrix, slot, _minus_product(get(matrix, slot), lower, get(matrix, upper)))
    for edge in range(edges - 1, -1, -1):
        row = pattern.pivot[edge]
        known = get(right, pattern.other[edge])
        put(right, row, _minus_product(get(right, row), get(matrix, rows + edges + edge), known))
