"""Holds the fast evaluator against pandapower. A disagreement is an error, never something to average."""

import numpy as np

from orpd_hybrid.arrays import Floats
from orpd_hybrid.errors import InputError, VerificationError
from orpd_hybrid.problem import Problem
from orpd_hybrid.verify.verdict import Verdict, judge

_VOLTAGE_PU = 1e-6
_RELATIVE = 1e-6


def confirm(problem: Problem, x: Floats, steps: bool = True, convergence: bool = True) -> Verdict:
    """pandapower's verdict on x, after checking that the evaluator finds the same.

    Without `convergence`, it is no error if only one of them converges.
    """
    verdict = judge(problem.system, x, steps=steps and problem.discrete)
    if cause := _disagreement(problem, x, verdict, convergence):
        raise VerificationError(
            f"{problem.name}: pandapower and the fast evaluator disagree: {cause}. No result is given. "
            "Try --evaluator pandapower, and please report this with the network."
        )
    return verdict


def require_same_network(problem: Problem, place: str) -> None:
    """Refuse a network that holds something the arrays miss: compare at the start, and with every control moved."""
    controls = problem.system.controls
    span = controls.upper - controls.lower
    inward = np.where(controls.initial < controls.lower + span / 2, 1, -1)
    moved = controls.initial + inward * span * np.random.default_rng(0).uniform(0.005, 0.02, len(controls))
    for x, verdict in ((controls.initial, problem.as_it_stands), (moved, judge(problem.system, moved))):
        # Whether Newton converges from a poor start says nothing of the equations.
        if cause := _disagreement(problem, x, verdict, convergence=False):
            raise InputError(
                f"{place}: this network is not modelled exactly: {cause}. "
                "Look for an unusual element there and simplify it, and please report this with the network."
            )


def _disagreement(problem: Problem, x: Floats, verdict: Verdict, convergence: bool) -> str | None:
    flows = problem.evaluator.run(x[None], l_index=True, voltages=True)
    if verdict.point is None:
        feasible = convergence and flows.violation[0] == 0  # otherwise both say no
        return "the power flow converges only in the evaluator" if feasible else None
    if not flows.converged[0]:  # which may be the fault of its start, and not of its equations
        flows = problem.evaluator.started_at(verdict.point.voltage).run(x[None], l_index=True, voltages=True)
    if not flows.converged[0]:
        return "the power flow converges only in pandapower" if convergence else None
    grid = problem.system.grid
    difference = np.where(grid.is_hidden, 0, abs(flows.voltage[0] - verdict.point.voltage))
    if not difference.max() <= _VOLTAGE_PU:
        return f"the voltage at {grid.labels[difference.argmax()]} differs by {difference.max():.3g} per unit"
    # Each bus adds its own share of the power flows' tolerance to the voltage deviation.
    floors = {"loss_mw": grid.base_mva, "tvd_pu": max(1.0, 0.05 * grid.is_load.sum()), "l_index": 1.0}
    for metric, theirs in verdict.metrics.items():
        ours, floor = getattr(flows, metric)[0], floors[metric]
        if theirs is None or not abs(ours - theirs) <= _RELATIVE * max(abs(theirs), floor):
            return f"{metric} is {theirs} in pandapower and {ours} in the evaluator"
    broken = [found for found in verdict.violations if found.enforced and found.kind != "control_step"]
    if flows.violation[0] == 0 and broken:
        return f"only pandapower finds a {broken[0].kind} violation at {broken[0].element}"
    return None
