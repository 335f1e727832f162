"""Models the injections that depend on the power flow's solution (docs/model.md, eqs. 13 to 16)."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.grid import Grid
from orpd_models.network import indices

# A generator's switch from PV to PQ at a Q limit is a kink, which is smoothed over this width in p.u. of voltage. The
# width is below the tolerance on voltages.
_CORNER_PU = 5e-7


def add_responses(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Add voltage-dependent demand, voltage sources' losses, the distributed slack and PV-to-PQ switching.

    The first three change model.p_injected or model.q_injected, which must already include the controlled injections.
    """
    _add_voltage_dependence(model, grid)
    _add_source_losses(model, grid)
    _add_distributed_slack(model, grid)
    _add_switching(model, grid)


def _add_voltage_dependence(model: pyo.ConcreteModel, grid: Grid) -> None:
    model.p_dependent = {}  # the change in a node's active injection that its voltage causes, by node
    current = grid.responses.current_share
    impedance = grid.responses.impedance_share
    if current is None or impedance is None:
        return
    generation = np.nan_to_num(grid.generation).tolist()
    for node in indices((current != 0) | (impedance != 0)):
        vm = model.vm[node]
        i = complex(current[node])
        z = complex(impedance[node])
        model.p_dependent[node] = (model.p_injected[node] - generation[node]) * (
            i.real * (vm - 1) + z.real * (vm**2 - 1)
        )
        model.p_injected[node] += model.p_dependent[node]
        model.q_injected[node] *= 1 + i.imag * (vm - 1) + z.imag * (vm**2 - 1)


def _add_source_losses(model: pyo.ConcreteModel, grid: Grid) -> None:
    if (resistance := grid.responses.source_resistance) is not None:
        for node in indices(resistance != 0):
            q = model.q_source[node]
            product = q * float(resistance[node]) / model.vm[node] ** 2
            model.p_injected[node] -= 2 * product * q / (1 + pyo.sqrt(1 - 4 * product**2))


def _add_distributed_slack(model: pyo.ConcreteModel, grid: Grid) -> None:
    if (shares := grid.responses.slack_share) is None:
        return
    model.imbalance = pyo.Var([0])
    for node in indices((shares != 0) & ~grid.is_slack):
        model.p_injected[node] += float(shares[node]) * model.imbalance[0]
    (slack,) = indices(grid.is_slack)
    output = grid.responses.slack_schedule + float(shares[slack]) * model.imbalance[0]
    model.slack_output = pyo.Constraint(expr=model.p_slack[slack] == output)


def _add_switching(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Model the generators that hold their set point only while their Q is within its range.

    model.vm_offset[node] is the node's voltage less its set point.
    """
    nodes = indices(grid.may_release_voltage)
    model.vm_offset = pyo.Var(nodes)
    model.set_point = pyo.Constraint(nodes)
    model.regulation = pyo.Constraint(nodes)
    if (q_range := grid.responses.q_range) is None:
        return
    # An equation fixes the width, so that a solver can change the width without building the model again.
    model.switch_width = pyo.Var(initialize=_CORNER_PU)
    model.switch_width_fixed = pyo.Constraint(expr=model.switch_width == _CORNER_PU)
    stiffness = abs(grid.admittance().diagonal())
    for node in nodes:
        vm = model.vm[node]
        vm.unfix()
        vm_set = model.vm_set[node] if node in model.vm_set else float(abs(grid.voltage[node]))
        model.set_point[node] = model.vm_offset[node] == vm - vm_set
        model.auxiliaries.append((model.vm_offset[node], [vm - vm_set]))
        # PV-to-PQ switching is modelled by median(vm - set point, q - q_max, q - q_min) = 0. The two Q terms are
        # divided by the bus's self-admittance, so that all three terms are in p.u. of voltage.
        q = model.q_source[node]
        lower, upper = q_range[node].tolist()
        scale = float(stiffness[node])
        median = model.vm_offset[node]
        if upper < np.inf:
            median = _smooth_max(median, (q - upper) / scale, model.switch_width)
        if lower > -np.inf:
            median = -_smooth_max(-median, (lower - q) / scale, model.switch_width)
        model.regulation[node] = median == 0


def _smooth_max(a: Any, b: Any, width: Any) -> Any:
    return (a + b + pyo.sqrt((a - b) ** 2 + width**2)) / 2
