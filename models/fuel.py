"""The objectives that depend on the generators' active outputs: fuel cost and emission."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.objectives.fuel import Cost
from orpd_hybrid.core.renewables.plant import Plant
from orpd_hybrid.core.units import Units
from orpd_models.network import indices


def outputs_mw(model: pyo.ConcreteModel, grid: Grid) -> list[Any]:
    """Return each generating unit's active output in MW (docs/model.md, eq. 17).

    An output is a constant if it is fixed, an expression of its control variable if it is dispatched, or a share of its
    slack bus's P.
    """
    units = grid.units
    slacks = indices(grid.is_slack)
    outputs: list[Any] = units.offset_mw.tolist()
    for unit in indices(units.control >= 0):
        outputs[unit] += model.member[int(units.control[unit])] / float(model.scale[units.control[unit]])
    for unit in indices(units.slack >= 0):
        outputs[unit] += float(units.slack_share[unit] * grid.base_mva) * model.p_slack[slacks[units.slack[unit]]]
    return outputs


def cost(model: pyo.ConcreteModel, grid: Grid, largest_of: Callable[[list[Any]], Any] | None = None) -> Any:
    """Return the generation cost per hour (docs/model.md, eq. 18).

    To keep the model smooth, each piecewise linear cost and each valve-point term is an auxiliary variable that is
    constrained to lie above its pieces (epigraph form). So is the cost of a wind or solar plant whose output can pass a
    kink of that cost. If the function `largest_of` is given, it is called on each such term's pieces, and its result
    takes the place of the auxiliary variable.
    """
    costs = grid.units.costs
    outputs = outputs_mw(model, grid)
    scale = scale_of_costs(grid)
    assert costs is not None
    if largest_of is None:
        model.cost_curves = pyo.ConstraintList()

    def largest(kind: str, unit: int, pieces: list[Any]) -> Any:
        if all(isinstance(piece, float) for piece in pieces):
            return max(pieces)
        if largest_of:
            return largest_of(pieces)
        for piece in pieces:
            model.cost_curves.add(piece / scale <= model.epigraph[kind, unit])
        return scale * model.epigraph[kind, unit]

    terms = [_polynomial(row, p_mw) for row, p_mw in zip(costs.polynomial.tolist(), outputs, strict=True)]
    for unit, lines in costs.lines.items():
        terms.append(largest("lines", unit, [slope * outputs[unit] + at_zero for slope, at_zero in lines.tolist()]))
    for unit in costs.with_valve_points.tolist():
        d, e, p_min_mw = costs.valve_point[unit].tolist()
        ripple = d * pyo.sin(e * (p_min_mw - outputs[unit]))
        terms.append(largest("valve", unit, [ripple, -ripple]))
    for unit, plant in costs.plants.items():
        pieces = _pieces_of_expected_cost(model, grid.units, unit, plant, outputs[unit])
        terms.append(largest("plant", unit, pieces) if len(pieces) > 1 else pieces[0])
    return sum(terms)


def _pieces_of_expected_cost(model: pyo.ConcreteModel, units: Units, unit: int, plant: Plant, p_mw: Any) -> list[Any]:
    """Return smooth expressions whose maximum is the exact expected cost of a wind or solar plant."""
    if isinstance(p_mw, float):
        return [float(plant.cost(np.array(p_mw)))]

    def with_derivatives(arguments: list[float], *_: object) -> tuple[float, list[float], list[float]]:
        value, slope, curvature = plant.smooth_shortfall_mw(arguments[0])
        return value, [slope], [curvature]

    # The expected shortfall needs the incomplete gamma or the error function, and Pyomo has neither.
    shortfall_mw = pyo.ExternalFunction(fgh=with_derivatives)
    model.add_component(f"shortfall_mw_{unit}", shortfall_mw)
    shortfalls_mw = [shortfall_mw(p_mw)]
    # The cost has kinks at an output of 0 and at the most that can be available. A controlled output's bounds keep it
    # between them, but a slack's output may have no limits. There is no shortfall below the first kink, and no surplus
    # above the second.
    if units.slack[unit] >= 0:
        shortfalls_mw += [0.0, p_mw - plant.mean_mw]
    return [plant.cost_with(p_mw, each) for each in shortfalls_mw]


def emission(model: pyo.ConcreteModel, grid: Grid) -> Any:
    """Return the generators' emission in tonnes per hour (docs/model.md, eq. 19)."""
    assert grid.units.emissions is not None
    curves = zip(grid.units.emissions.coefficients.tolist(), outputs_mw(model, grid), strict=True)
    return sum(
        _polynomial([gamma, beta, alpha], p_mw) + (omega * pyo.exp(mu * p_mw) if omega else 0)
        for (alpha, beta, gamma, omega, mu), p_mw in curves
    )


def scale_of_costs(grid: Grid) -> float:
    """Return the rough cost per hour of one p.u. of generation.

    The model divides its cost variables by this value, so that they are about as large as its per-unit variables.
    """
    return 100.0 / Cost().ipopt_scale(grid, np.nan)


def _polynomial(coefficients: list[float], p_mw: Any) -> Any:
    powers = [1.0, p_mw, *(p_mw**power for power in range(2, len(coefficients)))]
    return sum(factor * power for factor, power in zip(reversed(coefficients), powers, strict=False) if factor)
