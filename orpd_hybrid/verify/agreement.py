"""Checks this package's compiled power flow against pandapower. A disagreement is an error, and is never averaged."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.formulas.traced import Formulas
from orpd_hybrid.core.limit_kinds import LIMIT_KINDS
from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA, Limits
from orpd_hybrid.core.objectives import built_in_objectives
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.replay import OperatingPoint
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, VerificationError
from orpd_hybrid.flow.evaluator import Evaluator, Flows
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.verdict import Verdict, judge, off_range

# The results of this package's compiled power flow may differ from pandapower's by the following tolerances.
_VOLTAGE_PU = 1e-6
_RELATIVE = 1e-6
_POWER_PU = 5e-6
# Powers may always differ from pandapower's by this many MVA. pandapower rounds the Q of a generator without Q limits,
# with an error of about a hundredth of this value.
_POWER_MVA = 1e-5


def require_agreement(
    system: System, evaluator: Evaluator, x: Floats, verdict: Verdict, place: str, convergence: bool
) -> None:
    """Raise VerificationError unless the compiled power flow `evaluator` agrees with pandapower at the controls x.

    `verdict` holds pandapower's results at x. If `convergence` is false, it is no error that only one of the two power
    flows converges.
    """
    cause = _disagreement(system, evaluator, x, verdict, convergence)
    if cause and not (verdict.point and _agree_but_for_bus_types(system, x, verdict.point)):
        raise VerificationError(
            f"{place}: pandapower and the fast evaluator disagree: {cause}. No result is given. "
            "Try --evaluator pandapower, and please report this with the network."
        )


def _agree_but_for_bus_types(system: System, x: Floats, point: OperatingPoint) -> bool:
    """Return whether pandapower's solution `point` differs from the evaluator's only in which generators switched.

    No generator switches back from PQ to PV. So a generator that is exactly at a Q limit, or a Newton step that nearly
    diverges, can lead two correct power flows to different bus types. pandapower's voltages must still solve the
    equations, within the Q limits.
    """
    grid = system.grid
    may_switch = grid.may_release_voltage
    if not may_switch.any():
        return False
    theirs = Quantities.measured(grid, system.controls, x, point)
    q_range = system.q_range[may_switch]
    q_pu = theirs.q[may_switch, None]
    tolerance_pu = POWER_TOLERANCE_MVA / grid.base_mva
    is_at_limit = (abs(q_pu - q_range) <= tolerance_pu).any(axis=1)
    is_within = (q_range[:, 0] < q_pu[:, 0]) & (q_pu[:, 0] < q_range[:, 1])
    is_held = abs(theirs.vm - theirs.vm_set)[may_switch] <= _VOLTAGE_PU
    if is_held.all() or not (is_at_limit | (is_within & is_held)).all():
        return False
    # In this grid, the generators that switched in pandapower hold the voltages that they reached there.
    applied = system.controls.applied_to(grid, x)
    voltage = np.where(grid.is_hidden | (grid.is_source & ~may_switch), applied.voltage, point.voltage)
    held = replace(applied, voltage=voltage, responses=replace(grid.responses, q_range=None), formulas=Formulas())
    limits = Limits.unbounded(len(grid), len(grid.branches))
    flows = Evaluator(held, Controls([]), limits).run(np.empty((1, 0)), voltages=True)
    difference = np.where(grid.is_hidden, 0, abs(flows.voltage[0] - point.voltage))
    is_same_q = (abs(flows.q[0] - theirs.q)[may_switch] <= tolerance_pu).all()
    return bool(flows.converged[0] and difference.max() <= _VOLTAGE_PU and is_same_q)


def require_same_network(system: System, evaluator: Evaluator, as_it_stands: Verdict, place: str) -> None:
    """Raise InputError if this package's own model of the network gives different power flows than pandapower.

    The compiled power flow `evaluator` is compared with pandapower at the initial settings, where `as_it_stands` holds
    pandapower's results, and again with every control moved a little.
    """
    controls = system.controls
    span = controls.upper - controls.lower
    inward = np.where(controls.initial < controls.lower + span / 2, 1, -1)
    moved = controls.initial + inward * span * np.random.default_rng(0).uniform(0.005, 0.02, len(controls))
    for x, verdict in ((controls.initial, as_it_stands), (moved, judge(system, moved))):
        # If only one of the two power flows converges, that is no disagreement here. Whether Newton's method converges
        # from a poor start says nothing about whether the network's equations are right.
        if cause := _disagreement(system, evaluator, x, verdict, convergence=False):
            raise InputError(
                f"{place}: this network is not modelled exactly: {cause}. "
                "Look for an unusual element there and simplify it, and please report this with the network."
            )


def _disagreement(system: System, evaluator: Evaluator, x: Floats, verdict: Verdict, convergence: bool) -> str | None:
    """Describe how the compiled power flow `evaluator` differs from pandapower at the control values x.

    `verdict` holds pandapower's results at x. Return None if the two agree.
    """
    wanted: dict[str, Any] = {"l_index": True, "voltages": True}
    flows = evaluator.run(x[None], **wanted)
    if verdict.point is None:
        # pandapower's power flow has diverged. That is a disagreement only if the compiled power flow calls the point
        # feasible, because otherwise both reject the point.
        feasible = convergence and flows.violation[0] == 0
        return "the power flow converges only in the evaluator" if feasible else None
    cause = None
    if flows.converged[0] and not (cause := _difference(system, x, flows, verdict.point, verdict.metrics)):
        return None
    # From its own start voltages, the compiled power flow may diverge or reach another solution of the same equations.
    # pandapower's solution is the one that counts, so the compiled power flow is run again from there.
    flows = evaluator.with_start_voltages(verdict.point.voltage).run(x[None], **wanted)
    if not flows.converged[0]:
        return "the power flow converges only in pandapower" if convergence else cause
    return _difference(system, x, flows, verdict.point, verdict.metrics)


def _difference(
    system: System, x: Floats, flows: Flows, point: OperatingPoint, metrics: Mapping[str, float | None]
) -> str | None:
    """Describe the first difference between the converged `flows` and pandapower's `point` and `metrics`, if any."""
    grid = system.grid
    difference = np.where(grid.is_hidden, 0, abs(flows.voltage[0] - point.voltage))
    if not difference.max() <= _VOLTAGE_PU:
        return f"the voltage at {grid.labels[difference.argmax()]} differs by {difference.max():.3g} per unit"
    # A user's formula is the same code on both sides, so only the quantities that it can read are compared.
    for objective in built_in_objectives(grid):
        metric = objective.metric
        theirs = metrics[objective.metric]
        ours = objective.value(flows, grid)[0]
        floor = objective.typical_size(grid)
        if theirs is None or not abs(ours - theirs) <= _RELATIVE * max(abs(theirs), floor):
            return f"{metric} is {theirs} in pandapower and {ours} in the evaluator"
    measured = Quantities.measured(grid, system.controls, x, point)
    if cause := _differing_reading(system, x, flows, measured, float(difference.max())):
        return cause
    return _differing_feasibility(system, x, measured, float(flows.kernel_violation[0]))


def _differing_reading(
    system: System, x: Floats, ours: Flows, theirs: Quantities, voltage_error_pu: float
) -> str | None:
    """Describe the first generator output or branch flow on which this package's power flow and pandapower disagree.

    `ours` is this package's solution, and `theirs` is pandapower's. Return None if every difference is within the
    accuracy of the power flows.
    """
    grid = system.grid
    b = grid.branches
    floor_pu = max(_POWER_PU, _POWER_MVA / grid.base_mva)
    for name, labels, compared, one, other in (
        ("the generators' P", grid.labels, grid.is_slack, ours.p[0], theirs.p),
        ("the generators' Q", grid.labels, grid.is_source & ~grid.is_hidden, ours.q[0], theirs.q),
        ("the apparent power", b.labels, ~np.isnan(theirs.power), ours.power[0], theirs.power),
        ("the current", b.labels, ~np.isnan(theirs.current), ours.current[0], theirs.current),
        ("the complex power", b.labels, ~np.isnan(theirs.power), ours.branch_power[0], theirs.branch_power),
    ):
        allowed = floor_pu + _RELATIVE * abs(one)
        if not (compared & ~(abs(one - other) <= allowed)).any():
            continue
        # Across a branch of very low impedance, a tiny difference in voltage makes a larger one in power.
        at_node = abs(system.controls.applied_to(grid, x).admittance()).sum(axis=1)
        admittance = at_node if one.ndim == 1 else np.maximum(at_node[b.from_node], at_node[b.to_node])[:, None]
        allowed = allowed + 2 * admittance * voltage_error_pu
        if len(places := np.argwhere(compared & ~(abs(one - other) <= allowed))):
            at = tuple(places[0])
            return f"{name} at {labels[at[0]]} is {other[at]:.7g} p.u. in pandapower and {one[at]:.7g} in the evaluator"
    return None


def _differing_feasibility(system: System, x: Floats, theirs: Quantities, violation_pu: float) -> str | None:
    """Describe how pandapower and the compiled power flow disagree on whether the controls x are feasible, if they do.

    `theirs` is pandapower's solution, and `violation_pu` is the limit violation that the compiled power flow found. The
    compiled power flow has slightly tighter tolerances, so it may reject a point that pandapower only just accepts.
    """
    share = 1.0 if violation_pu == 0 else 0.5
    found = list(off_range(system, x, share))
    for kind in filter(lambda each: each.checked_by_kernels, LIMIT_KINDS.values()):
        found += kind.violations(theirs, system.grid, system.limits, share)
    broken = [each for each in found if each.enforced]
    if violation_pu == 0 and broken:
        return f"only pandapower finds a {broken[0].kind} violation at {broken[0].element}"
    if violation_pu > 0 and not broken:
        return f"only the evaluator finds a violation, of {violation_pu:.3g} per unit"
    return None
