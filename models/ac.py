"""The AC model in polar voltages and per unit. docs/model.md numbers the equations."""

from collections.abc import Container

import pyomo.core as pyo

from orpd_hybrid.core.states import Condition, ProblemData
from orpd_hybrid.core.system import System
from orpd_models.formulas import declare_auxiliaries
from orpd_models.limits import add_bus_limits, add_constraints, add_other_limits, add_ratings, declare_limits
from orpd_models.links import add_links, add_move_limits, narrow_ranges
from orpd_models.network import add_branch_flows, add_controls, add_power_balance, add_sources, add_voltages
from orpd_models.objectives import mean_objective, summed_excess
from orpd_models.quantities import ModelQuantities
from orpd_models.responses import add_responses
from orpd_models.sites import add_sites
from orpd_models.values import set_start


def build_model(problem: ProblemData, *, least_violation: bool | Container[Condition] = False) -> pyo.ConcreteModel:
    """Build the problem's Pyomo model, with discrete controls relaxed, and start it at the network's own settings.

    A `Condition` is one operating state, either intact or after an outage. Condition k has the Pyomo block
    model.case[k], unless there is only one condition, whose variables are then in the model itself.

    With `least_violation`, the operating limits may be exceeded, in every condition or in the conditions given, and the
    objective is the sum of the amounts by which they are exceeded.
    """
    states = problem.states
    model = pyo.ConcreteModel(name=problem.name)
    if not states.is_one_condition:
        model.case = pyo.Block(range(len(states.conditions)))
    model.blocks = {
        condition: model if states.is_one_condition else model.case[k] for k, condition in enumerate(states.conditions)
    }
    for condition, block in model.blocks.items():
        is_soft = least_violation if isinstance(least_violation, bool) else condition in least_violation
        add_state(block, states.modelled_system(condition), is_soft)
    if states.is_one_condition:
        narrow_ranges(model, states)
    else:
        add_links(model, states)
        add_move_limits(model, states)
    expression = summed_excess(model) if least_violation else mean_objective(model, states, problem.objective_function)
    model.objective = pyo.Objective(expr=expression)
    set_start(model, problem, states.controls.clipped(states.controls.initial))
    return model


def add_state(block: pyo.Block, system: System, soft: bool) -> None:
    """Add the variables, equations and limits of one operating state. With `soft`, the limits may be exceeded."""
    grid = system.grid
    limits = system.limits.enforced()
    add_voltages(block, grid)
    add_sources(block, grid)
    add_controls(block, grid, system.controls)
    add_sites(block, system.controls)
    declare_limits(block)
    declare_auxiliaries(block)
    add_responses(block, grid)
    add_bus_limits(block, limits, soft)
    add_branch_flows(block, grid)
    add_power_balance(block, grid)
    add_ratings(block, grid, limits, soft)
    # These auxiliary variables bound non-smooth terms from above (epigraph form). They are indexed by the term's name,
    # such as "tvd", and by its bus or generator.
    block.epigraph = pyo.Var(pyo.Any, dense=False)
    block.quantities = ModelQuantities(block, grid)
    add_other_limits(block, grid, limits, soft)
    add_constraints(block, grid, limits, soft)
