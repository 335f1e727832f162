"""The AC model in polar voltages and per unit. docs/model.md numbers the equations."""

import numpy as np
import pyomo.environ as pyo

from orpd_hybrid.problem import Problem
from orpd_models.limits import add_angle_limits, add_bus_limits, add_ratings
from orpd_models.network import add_branch_flows, add_controls, add_power_balance, add_sources, add_voltages
from orpd_models.objectives import add_l_index_objective, add_loss_objective, add_tvd_objective, add_violation_objective
from orpd_models.values import set_start

_OBJECTIVES = {"loss": add_loss_objective, "tvd": add_tvd_objective, "lindex": add_l_index_objective}


def build_model(problem: Problem, *, least_violation: bool = False) -> pyo.ConcreteModel:
    """The continuous relaxation of the problem, started at the network's own settings.

    With `least_violation`, each operating limit may be exceeded, and the objective is the summed excess.
    """
    grid, controls, limits = problem.system.grid, problem.system.controls, problem.system.limits.enforced()
    model = pyo.ConcreteModel(name=problem.name)
    add_voltages(model, grid)
    add_sources(model, grid)
    add_controls(model, grid, controls)
    add_bus_limits(model, limits, soft=least_violation)
    add_branch_flows(model, grid)
    add_power_balance(model, grid)
    add_ratings(model, grid, limits, soft=least_violation)
    add_angle_limits(model, grid, limits, soft=least_violation)
    (add_violation_objective if least_violation else _OBJECTIVES[problem.objective])(model, grid)
    set_start(model, problem, np.clip(controls.initial, controls.lower, controls.upper))
    return model
