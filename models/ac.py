"""The AC model in polar voltages and per unit. docs/model.md numbers the equations."""

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.system import ProblemData, System
from orpd_models.limits import add_angle_limits, add_bus_limits, add_ratings
from orpd_models.network import add_branch_flows, add_controls, add_power_balance, add_sources, add_voltages
from orpd_models.objectives import objective_term, summed_excess
from orpd_models.responses import add_responses
from orpd_models.values import set_start


def build_model(problem: ProblemData, *, least_violation: bool = False) -> pyo.ConcreteModel:
    """The continuous relaxation of the problem, started at the network's own settings.

    With `least_violation`, each operating limit may be exceeded, and the objective is the summed excess.
    """
    system, model = problem.system, pyo.ConcreteModel(name=problem.name)
    add_state(model, system, soft=least_violation)
    expression = (
        summed_excess(model) if least_violation else objective_term(model, system.grid, problem.objective_function)
    )
    model.objective = pyo.Objective(expr=expression)
    set_start(model, problem, np.clip(system.controls.initial, system.controls.lower, system.controls.upper))
    return model


def add_state(block: pyo.Block, system: System, soft: bool) -> None:
    """The variables, equations and limits of one operating state."""
    grid, limits = system.grid, system.limits.enforced()
    add_voltages(block, grid)
    add_sources(block, grid)
    add_controls(block, grid, system.controls)
    add_responses(block, grid)
    add_bus_limits(block, limits, soft)
    add_branch_flows(block, grid)
    add_power_balance(block, grid)
    add_ratings(block, grid, limits, soft)
    add_angle_limits(block, grid, limits, soft)
    block.ceiling = pyo.Var(pyo.Any, dense=False)  # the objectives' epigraph variables, by kind and element
