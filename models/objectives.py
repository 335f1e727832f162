"""The objective of the model, and the quantities that objectives are made of, in smooth and sparse form."""

from typing import Any

import pyomo.core as pyo

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.objectives.aimed import OFFSET, TIE_BREAK
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.states import Condition, States
from orpd_models.network import admittances, branch_ends, indices


def loss(model: pyo.ConcreteModel, grid: Grid) -> Any:
    """Return the active loss in MW (docs/model.md, eq. 8)."""
    counted = indices(grid.branches.counts_as_loss)
    return grid.base_mva * sum(model.p_flow[k, 0] + model.p_flow[k, 1] for k in counted)


def voltage_deviation(model: pyo.ConcreteModel, grid: Grid) -> Any:
    """Return the total voltage deviation of the load buses (docs/model.md, eq. 9).

    The result is in epigraph form: a sum of auxiliary variables that are each at least |Vm - 1|.
    """
    loads = indices(grid.is_load)
    model.above = pyo.Constraint(loads, rule=lambda m, node: m.epigraph["tvd", node] >= m.vm[node] - 1)
    model.below = pyo.Constraint(loads, rule=lambda m, node: m.epigraph["tvd", node] >= 1 - m.vm[node])
    return sum(model.epigraph["tvd", node] for node in loads)


def squared_drops(model: pyo.ConcreteModel, grid: Grid) -> dict[int, Any]:
    """Return the squared L-index of each load bus j: |V_j - E_j|^2 / Vm_j^2, where E_j is the bus's no-load voltage."""
    _add_no_load_voltages(model, grid)
    drops = {}
    for node in indices(grid.is_load):
        real, imaginary = _rectangular(model, node)
        drops[node] = ((real - model.e_real[node]) ** 2 + (imaginary - model.e_imag[node]) ** 2) / model.vm[node] ** 2
    return drops


def squared_l_index(model: pyo.ConcreteModel, drops: dict[int, Any]) -> Any:
    """Return the squared L-index (docs/model.md, eq. 11), as an auxiliary variable that is at least each of `drops`."""
    model.l_index = pyo.Constraint(list(drops), rule=lambda m, node: drops[node] <= m.epigraph["lindex", 0])
    return model.epigraph["lindex", 0]


def summed_excess(model: pyo.ConcreteModel) -> Any:
    """Return the sum of the amounts by which the relaxed limits are exceeded, in per unit (docs/model.md, eq. 12)."""
    return sum(excess for block in model.blocks.values() for excess in block.excess.values())


def mean_objective(model: pyo.ConcreteModel, states: States, objective: Objective) -> Any:
    """Return the objective's Pyomo expression, averaged over the operating states (docs/model.md, eq. 21).

    Each term of the objective, such as the loss, is averaged with the states' weights. Outages do not contribute.
    """
    counted = []
    for state, share in enumerate(states.weights.tolist()):
        if share:
            grid = states.system(Condition(state)).grid
            counted.append((share, model.blocks[Condition(state)].quantities, grid))
    if is_squared(states, objective):
        ((_, flow, grid),) = counted
        return objective.model_square(flow, grid)
    weighted = [
        sum(_times(weight * share, part.model_value(flow, grid)) for share, flow, grid in counted)
        for weight, part in objective.terms
    ]
    return _largest_above_aim(model, weighted, objective) if objective.levels else sum(weighted)


def is_squared(states: States, objective: Objective) -> bool:
    """Return whether the model minimises the objective's square, as it does for the L-index.

    The square has the same optimum only if the objective is not a mean over several operating states.
    """
    return objective.is_modelled_as_square and len(states) == 1


def _times(weight: float, term: Any) -> Any:
    return term if weight == 1 else weight * term


def _largest_above_aim(model: pyo.ConcreteModel, parts: list[Any], objective: Objective) -> Any:
    """Return the objective for one point of a Pareto front (docs/model.md, eq. 20), in epigraph form.

    It is the largest amount by which any of the weighted objectives `parts` exceeds its target in `objective.levels`,
    plus a constant and a small tie-breaking term. The targets are the upper bounds of the constraints model.aim, so
    that changing the targets needs no new model.
    """
    largest = model.epigraph["aim", 0]
    model.aim = pyo.Constraint(range(len(parts)), rule=lambda _, k: (None, parts[k] - largest, objective.levels[k]))
    return OFFSET + largest + TIE_BREAK * (sum(parts) - sum(objective.levels))


def _rectangular(model: Any, node: int) -> tuple[Any, Any]:
    return model.vm[node] * pyo.cos(model.va[node]), model.vm[node] * pyo.sin(model.va[node])


def _add_no_load_voltages(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Add the no-load voltages E, from which the L-index is computed (docs/model.md, eq. 10).

    They satisfy Y_LL E + Y_LG V_G = 0, which says that no current is injected at any PQ node.
    """
    free = indices(~grid.is_source)
    branches = grid.branches
    meeting = branch_ends(grid)
    model.e_real = pyo.Var(free)
    model.e_imag = pyo.Var(free)

    def current(g: Any, b: Any, node: int) -> tuple[Any, Any]:
        real, imag = _rectangular(model, node) if grid.is_source[node] else (model.e_real[node], model.e_imag[node])
        return g * real - b * imag, g * imag + b * real

    model.no_load = pyo.ConstraintList()
    ratios = dict(model.ratio.items())
    for node in free:
        currents = [current(model.g_shunt[node], model.b_shunt[node], node)]
        for k, end in meeting[node]:
            ratio = ratios.get(k, 1)
            (y_ff, y_ft, y_tf, y_tt) = admittances(model, branches, k)
            own, mutual, own_divisor = (y_tt, y_tf, 1) if end else (y_ff, y_ft, ratio**2)
            other = int(branches.from_node[k] if end else branches.to_node[k])
            currents.append(current(own.real / own_divisor, own.imag / own_divisor, node))
            currents.append(current(mutual.real / ratio, mutual.imag / ratio, other))
        for parts in zip(*currents, strict=True):
            model.no_load.add(sum(parts) == 0)
