"""Moves values into and out of a model's variables."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.grid import Grid, no_load_voltage
from orpd_hybrid.core.limit_kinds import enforced_kinds
from orpd_hybrid.core.limit_kinds.constraints import FormulaConstraint
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.states import ProblemData
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Complexes, Floats
from orpd_models.formulas import FORMULA_EPIGRAPH, start_auxiliaries
from orpd_models.fuel import scale_of_costs
from orpd_models.network import indices, setting_scale
from orpd_models.sites import start_sites


def to_settings(problem: ProblemData, x: Floats) -> Floats:
    """Convert the control values x from their own units, such as Mvar, to the per-unit variables in model.setting."""
    return problem.states.controls.offset + setting_scale(problem.states.controls) * x


def to_controls(problem: ProblemData, settings: Floats) -> Floats:
    """Convert values of the per-unit variables in model.setting to the controls' own units, clipped to their ranges."""
    controls = problem.states.controls
    return np.clip((settings - controls.offset) / setting_scale(controls), controls.lower, controls.upper)


def read_controls(model: pyo.ConcreteModel, problem: ProblemData) -> dict[str, float]:
    """Read a dispatch out of a Pyomo model.

    Args:
        model: A model from `build_model`, usually after it has been solved.
        problem: The problem that the model was built from.

    Returns:
        Each control's current value in its own unit, by name.
    """
    x = to_controls(problem, np.array([variable.value for variable in model.setting.values()]))
    return problem.states.named(x)


def set_start(model: pyo.ConcreteModel, problem: ProblemData, x: Floats, flat: bool = False) -> None:
    """Set the model's variables to the power flow's solution at the control values x.

    If that power flow diverges, an outage starts from the pre-outage solution, and an intact state from the network's
    stored voltages. With `flat`, the stored voltages are always used, but with a magnitude of 1 p.u. at the PQ buses.
    """
    states = problem.states
    intact = None
    for condition, block in model.blocks.items():
        solved = problem.voltage_at(x, condition)
        intact = intact if condition.outage else solved
        _start_block(
            block, states.system(condition), x[states.columns_of(condition)], intact if solved is None else solved, flat
        )
    if not states.is_one_condition:
        _assign(model.epigraph, {("aim", 0): 0.0})
        changes = {limit.control: abs(limit.changes(x)) / limit.step_size for limit in states.move_limits}
        _assign(model.move, {(at, state): changes[at][state] for at, state in model.move})


def _start_block(model: pyo.Block, system: System, x: Floats, solved: Complexes | None, flat: bool) -> None:
    grid = system.controls.applied_to(system.grid, x)
    controls = system.controls
    voltage = grid.voltage if solved is None else solved
    if flat:
        voltage = np.where(grid.is_source, grid.voltage, grid.voltage / abs(grid.voltage))
    generated = voltage * np.conj(grid.admittance() @ voltage) - grid.injection
    _assign(model.vm, abs(voltage))
    _assign(model.va, np.angle(voltage))
    _assign(model.p_slack, generated.real)
    _assign(model.q_source, generated.imag)
    _assign(model.member, controls.members.offset + setting_scale(controls.members) * controls.spread(x))
    start_sites(model, x)
    # The model may give a generator Q limits in place of PV-to-PQ switching. Its set point then starts at the voltage
    # that its bus reaches in the power flow.
    for node in indices(grid.may_release_voltage):
        model.vm[node].set_value(float(abs(voltage[node])), skip_validation=True)
    entries = np.column_stack([grid.branches.y_ff, grid.branches.y_ft, grid.branches.y_tf, grid.branches.y_tt])
    _assign(model.y_real, entries.real)
    _assign(model.y_imag, entries.imag)
    if (shares := grid.responses.slack_share) is not None:
        _assign(model.imbalance, np.array([generated.real[shares != 0].sum() - grid.responses.slack_schedule]))
    _assign(model.vm_inner, abs(voltage[grid.branches.from_node]) / grid.branches.ratio)
    if len(model.excess):
        found = Quantities.at(system.grid, controls, x, voltage)
        _start_excesses(model, system.grid, system.limits, found)
    epigraphs = {"tvd": abs(abs(voltage) - 1), "aim": np.zeros(1)}
    if hasattr(model, "e_real"):
        no_load = no_load_voltage(grid, voltage)
        no_load = voltage if no_load is None else no_load
        _assign(model.e_real, no_load.real)
        _assign(model.e_imag, no_load.imag)
        epigraphs["lindex"] = abs(1 - no_load / voltage)[grid.is_load].max(keepdims=True) ** 2
    if costs := grid.units.costs:
        output_mw = grid.units.output_mw(controls.spread(x), generated.real[grid.is_slack] * grid.base_mva)
        output_mw = np.clip(output_mw, *grid.units.range_mw.T)
        epigraphs |= {"lines": costs.smooth_part(output_mw) / scale_of_costs(grid)}
        epigraphs |= {"valve": costs.ripple(output_mw) / scale_of_costs(grid)}
        epigraphs["plant"] = epigraphs["lines"]
    for (kind, at), variable in model.epigraph.items():
        if kind != FORMULA_EPIGRAPH:
            variable.set_value(float(epigraphs[kind][at]), skip_validation=True)
    start_auxiliaries(model)


def _start_excesses(model: pyo.Block, grid: Grid, limits: Limits, found: Quantities) -> None:
    """Start each variable in model.excess at the amount by which the power flow `found` exceeds that variable's limit.

    If these variables start at 0, Ipopt can take minutes to reach a point that satisfies the relaxed limits.
    """
    # The excess over a constraint that is stated by a formula gets its start from `start_auxiliaries`.
    kinds = [kind for kind in enforced_kinds(grid, limits) if kind.name != FormulaConstraint.name]
    by_kind = {kind.name: kind.excess_pu(found, grid, limits) for kind in kinds}
    for (kind, element), variable in model.excess.items():
        if kind in by_kind:
            variable.set_value(float(by_kind[kind][element]))


def _assign(variables: Any, values: Any) -> None:
    for index, variable in variables.items():
        if not variable.fixed:
            variable.set_value(float(values[index]), skip_validation=True)
