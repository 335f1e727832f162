"""The network's variables and equations."""

from itertools import product
from operator import mul
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.controls import Control, Controls, Effect
from orpd_hybrid.core.curves import TapCurve
from orpd_hybrid.core.grid import Branches, Grid
from orpd_hybrid.util.arrays import Bools, Floats

MIN_VM_PU = 0.05  # this bound keeps voltage magnitudes positive where a study sets no lower limit
# A variable that is constrained to equal another control gets bounds that are wider than the control's range, by about
# this fraction at each end, so that no bound is stated twice.
_SPARE_RANGE = 0.01


def indices(chosen: Bools) -> list[int]:
    return np.flatnonzero(chosen).tolist()


def setting_scale(controls: Controls) -> Floats:
    """Return the factors that convert the controls to per-unit variables: model.setting = offset + factor * control."""
    return np.where(np.isin(controls.effect, (Effect.VOLTAGE, Effect.RATIO)), controls.gain.real, abs(controls.gain))


def add_voltages(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Add the variables for the bus voltages' magnitudes and angles.

    The angle at a slack bus is fixed. So is the magnitude at a PV or slack bus, until `add_controls` makes it a
    control.
    """
    model.nodes = pyo.RangeSet(0, len(grid) - 1)
    model.vm = pyo.Var(model.nodes, bounds=(MIN_VM_PU, None))
    model.va = pyo.Var(model.nodes)
    for node in indices(grid.is_slack):
        model.va[node].fix(float(np.angle(grid.voltage[node])))
    for node in indices(grid.is_source):
        model.vm[node].fix(float(abs(grid.voltage[node])))


def add_sources(model: pyo.ConcreteModel, grid: Grid) -> None:
    model.p_slack = pyo.Var(indices(grid.is_slack))
    model.q_source = pyo.Var(indices(grid.is_source))


def add_controls(model: pyo.ConcreteModel, grid: Grid, tied: Controls) -> None:
    """Add the variable model.setting[c] for each control c (docs/model.md, eq. 1).

    A controlled shunt or injection is added to the fixed shunt or injection of its bus. A voltage control is the bus's
    voltage itself, unless the generator may switch from PV to PQ: then it is the variable model.vm_set[node].
    """
    controls = tied.members
    model.ratio = pyo.Var(controls.target[controls.with_effect(Effect.RATIO)].tolist())
    set_nodes = controls.target[controls.with_effect(Effect.VOLTAGE)]
    model.vm_set = pyo.Var(set_nodes[grid.may_release_voltage[set_nodes]].tolist())
    model.device = pyo.Var(indices(~np.isin(controls.effect, (Effect.VOLTAGE, Effect.RATIO))))
    g = grid.shunt.real.tolist()
    b = grid.shunt.imag.tolist()
    p = grid.injection.real.tolist()
    q = grid.injection.imag.tolist()
    settings = []
    values = []
    for index, (control, scale) in enumerate(zip(controls, setting_scale(controls).tolist(), strict=True)):
        target = int(control.target)
        if control.effect == Effect.VOLTAGE and target in model.vm_set:
            variable = model.vm_set[target]
        elif control.effect in (Effect.VOLTAGE, Effect.RATIO):
            variable = (model.vm if control.effect == Effect.VOLTAGE else model.ratio)[target]
            variable.unfix()
        else:
            variable = model.device[index]
            direction = complex(control.gain) / scale
        if control.effect in (Effect.ADMITTANCE, Effect.INJECTION):
            real, imaginary = (g, b) if control.effect == Effect.ADMITTANCE else (p, q)
            real[target] += direction.real * variable if direction.real else 0
            imaginary[target] += direction.imag * variable if direction.imag else 0
        variable.bounds = control_bounds(control, scale) if index < len(tied) else follower_bounds(control, scale)
        settings.append(variable)
        values.append((variable - control.offset) / scale if control.curve or controls is not tied else None)
    model.setting = pyo.Reference(settings[: len(tied)])
    model.member = pyo.Reference(settings)
    model.controls = tied
    model.scale = setting_scale(controls)
    model.tied = pyo.Constraint(range(len(tied), len(controls)), rule=lambda _, k: values[k] == values[tied.leader[k]])
    add_tap_curves(model, [(each.curve, value) for each, value in zip(controls, values, strict=True) if each.curve])
    # The nodes' shunts and injections are stored as plain lists, because most entries are numbers, which Pyomo folds
    # into the constraints as constants.
    model.g_shunt = g
    model.b_shunt = b
    model.p_injected = p
    model.q_injected = q
    model.compensation = {}  # the share that series capacitors take off a line's reactance, by branch


def control_bounds(control: Control, scale: float, spare: float = 0.0) -> list[float]:
    lower, upper = control.span
    return sorted(float(control.offset + scale * end) for end in (lower - spare, upper + spare))


def follower_bounds(control: Control, scale: float) -> list[float]:
    """Return the bounds for a control's variable that an equality constraint ties to another control's variable.

    The bounds are wider than the control's range. The other variable already has that range, and stating a bound twice
    would make the problem degenerate.
    """
    return control_bounds(control, scale, _SPARE_RANGE * (control.upper - control.lower + 1))


def add_tap_curves(model: pyo.ConcreteModel, curves: list[tuple[TapCurve, Any]]) -> None:
    """Add variables for the admittances of transformers whose tap changes more than a real turns ratio.

    An example is a tap that also shifts the phase. Constraints make each admittance a function of the tap position.
    """
    entries = [(k, entry) for curve, _ in curves for k in curve.branches.tolist() for entry in range(4)]
    model.y_real = pyo.Var(entries)
    model.y_imag = pyo.Var(entries)
    model.curve = pyo.ConstraintList()
    for curve, position in curves:
        terms = curve.smooth_terms(position, pyo)
        for (at, k), entry in product(enumerate(curve.branches.tolist()), range(4)):
            series = curve.coefficients[:, at, entry]
            for variable, weights in ((model.y_real, series.real), (model.y_imag, series.imag)):
                model.curve.add(variable[k, entry] == sum(map(mul, weights.tolist(), terms)))


def admittances(model: pyo.ConcreteModel, branches: Branches, k: int) -> list[Any]:
    """Return the admittances y_ff, y_ft, y_tf and y_tt of branch k, each as an object with a `real` and an `imag`.

    The admittances include the branch's tap ratio, unless that ratio is a variable of the model.
    """
    if (k, 0) in model.y_real:
        return [SimpleNamespace(real=model.y_real[k, entry], imag=model.y_imag[k, entry]) for entry in range(4)]
    ratio = 1.0 if k in model.ratio else branches.ratio[k]
    found = branches.y_ff[k] / ratio**2, branches.y_ft[k] / ratio, branches.y_tf[k] / ratio, branches.y_tt[k]
    if k not in model.compensation:
        return list(map(complex, found))
    z = -1 / complex(branches.y_ft[k])
    x = z.imag * (1 - model.compensation[k])
    g = z.real / (z.real**2 + x**2)
    b = -x / (z.real**2 + x**2)
    mutual = SimpleNamespace(real=-g, imag=-b)
    at_ends = [complex(own + branches.y_ft[k]) for own in (branches.y_ff[k], branches.y_tt[k])]
    y_ff, y_tt = (SimpleNamespace(real=each.real + g, imag=each.imag + b) for each in at_ends)
    return [y_ff, mutual, mutual, y_tt]


def add_branch_flows(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Add the P and Q flows at both ends of each branch (docs/model.md, eqs. 2 and 3).

    The voltage magnitude behind a controlled tap is a variable of its own, so that no flow depends on the ratio.
    """
    branches = grid.branches
    starts = branches.from_node.tolist()
    ends = branches.to_node.tolist()
    model.branches = pyo.RangeSet(0, len(branches) - 1)
    model.vm_inner = pyo.Var(list(model.ratio), bounds=_symmetry_breaking_bounds(model, grid))
    model.tap = pyo.Constraint(list(model.ratio), rule=lambda m, k: m.vm_inner[k] * m.ratio[k] == m.vm[starts[k]])

    p = {}
    q = {}
    for k, (start, end) in enumerate(zip(starts, ends, strict=True)):
        inner = model.vm_inner[k] if k in model.ratio else model.vm[start]
        vm = model.vm[end]
        angle = model.va[start] - model.va[end]
        # P and Q at both ends of the branch share the next two products, so each product is differentiated only once.
        in_phase = inner * vm * pyo.cos(angle)
        quadrature = inner * vm * pyo.sin(angle)
        y_ff, y_ft, y_tf, y_tt = admittances(model, branches, k)
        p[k, 0], q[k, 0] = _end_power(y_ff, y_ft, inner, in_phase, quadrature)
        p[k, 1], q[k, 1] = _end_power(y_tt, y_tf, vm, in_phase, -quadrature)
    model.p_flow = pyo.Expression(model.branches, (0, 1), initialize=p)
    model.q_flow = pyo.Expression(model.branches, (0, 1), initialize=q)


def _symmetry_breaking_bounds(model: pyo.ConcreteModel, grid: Grid) -> dict[int, tuple[float, None]]:
    """Return a different, redundant lower bound on vm_inner, the voltage behind the tap, for each controlled tap.

    Identical parallel transformers at equal ratios are often a saddle point, where an interior-point method that treats
    both alike stalls. Unequal bounds break the symmetry through the barrier term. They do not change the problem,
    because the bounds on the bus voltage and on the ratio already imply them.
    """
    shares = np.random.default_rng(0).uniform(0.05, 0.9, len(model.ratio)).tolist()
    floors = {}
    for share, (k, ratio) in zip(shares, model.ratio.items(), strict=True):
        vm = model.vm[int(grid.branches.from_node[k])]
        floors[k] = share * (vm.value if vm.fixed else vm.lb) / ratio.ub, None
    return floors


def _end_power(own: Any, mutual: Any, vm: Any, in_phase: Any, quadrature: Any) -> tuple[Any, Any]:
    """Return P and Q into one end of a branch: P + jQ = conj(own) vm^2 + conj(mutual) (in_phase + j quadrature).

    `own` and `mutual` are that end's self and mutual admittances. in_phase + j quadrature is that end's voltage times
    the conjugate of the other end's voltage.
    """
    squared = vm**2
    return (
        own.real * squared + mutual.real * in_phase + mutual.imag * quadrature,
        -own.imag * squared - mutual.imag * in_phase + mutual.real * quadrature,
    )


def branch_ends(grid: Grid) -> list[list[tuple[int, int]]]:
    """Return, for each node, the (branch, end) pairs that meet there. End 0 is the from end."""
    meeting: list[list[tuple[int, int]]] = [[] for _ in range(len(grid))]
    for end, nodes in enumerate((grid.branches.from_node, grid.branches.to_node)):
        for branch, node in enumerate(nodes.tolist()):
            meeting[node].append((branch, end))
    return meeting


def add_power_balance(model: pyo.ConcreteModel, grid: Grid) -> None:
    """Add each node's P and Q balance (docs/model.md, eq. 4).

    The power injected at a node equals the flow into its shunt and its branches.
    """
    meeting = branch_ends(grid)

    def active(m: Any, node: int) -> Any:
        injected = m.p_injected[node] + (m.p_slack[node] if grid.is_slack[node] else 0)
        return m.g_shunt[node] * m.vm[node] ** 2 + sum(m.p_flow[end] for end in meeting[node]) - injected == 0

    def reactive(m: Any, node: int) -> Any:
        injected = m.q_injected[node] + (m.q_source[node] if grid.is_source[node] else 0)
        return -m.b_shunt[node] * m.vm[node] ** 2 + sum(m.q_flow[end] for end in meeting[node]) - injected == 0

    model.p_balance = pyo.Constraint(model.nodes, rule=active)
    model.q_balance = pyo.Constraint(model.nodes, rule=reactive)
