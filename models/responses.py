"""Models the injections that depend on the power flow's solution (docs/model.md, eqs. 13 to 16)."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.buses import GeneratorQ
from orpd_models.limits import bound_variable
from orpd_models.network import MIN_VM_PU, indices

# A generator's switch from PV to PQ at a Q limit is a kink, which is smoothed over this width in p.u. of voltage. The
# width must stay below the tolerance on voltages, but a sharper kink costs Ipopt more iterations.
_CORNER_PU = 5e-7


def add_responses(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Add voltage-dependent demand, voltage sources' losses, the distributed slack and PV-to-PQ switching.

    The first three change model.p_injected or model.q_injected, which must already include the controlled injections.
    """
    _add_voltage_dependence(model, grid)
    _add_source_losses(model, grid)
    _add_distributed_slack(model, grid)
    _add_q_limited_sources(model, grid)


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


def _add_q_limited_sources(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Model the generators that switch from PV to PQ at a Q limit.

    A fixed set point is held while Q is within its range. A set point that is a control may take only the values that
    the generator can hold within that range.
    """
    if (q_range := grid.responses.q_range) is None:
        return
    model.regulation = pyo.ConstraintList()
    stiffness = abs(grid.admittance().diagonal())
    for node in indices(grid.may_release_voltage):
        vm = model.vm[node]
        q = model.q_source[node]
        (lower, upper) = q_range[node].tolist()
        if not vm.fixed:
            bound_variable(model, (GeneratorQ.name, node), q, lower, upper)
            continue
        vm.unfix()
        vm.setlb(MIN_VM_PU)
        # PV-to-PQ switching is modelled by median(vm - set point, q - q_max, q - q_min) = 0. The two Q terms are
        # divided by the bus's self-admittance, so that all three terms are in p.u. of voltage.
        median = vm - float(abs(grid.voltage[node]))
        scale = float(stiffness[node])
        if upper < np.inf:
            median = _smooth_max(median, (q - upper) / scale)
        if lower > -np.inf:
            median = -_smooth_max(-median, (lower - q) / scale)
        model.regulation.add(median == 0)


def _smooth_max(a: Any, b: Any) -> Any:
    return (a + b + pyo.sqrt((a - b) ** 2 + _CORNER_PU**2)) / 2
