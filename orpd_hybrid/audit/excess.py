"""How far candidates are past each limit, as smooth figures that can be linearised."""

import numpy as np

from orpd_hybrid.arrays import Floats, Ints
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.limits import POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU


def limit_excess(problem: Problem, x: Floats, limits_wanted: Ints | slice = slice(None)) -> Floats:
    """By candidate and enforced limit: how far the limit and most of its tolerance are exceeded, in p.u."""
    system, limits = problem.system, problem.system.limits.enforced()
    flows, rows = problem.evaluator.run(x, voltages=True), []
    upper = np.concatenate([limits.vm_max, limits.q_max, limits.flow_max.ravel()])
    lower = np.concatenate([limits.vm_min, limits.q_min, np.full(limits.flow_max.size, -np.inf)])
    tolerance = np.full(len(upper), 0.9 * POWER_TOLERANCE_MVA / system.grid.base_mva)
    tolerance[: len(system.grid)] = 0.9 * VOLTAGE_TOLERANCE_PU
    for candidate, voltage in zip(x, np.where(flows.converged[:, None], flows.voltage, 1.0), strict=True):
        grid = system.controls.applied_to(system.grid, candidate)
        b = grid.branches
        inner, end = voltage[b.from_node] / b.ratio, voltage[b.to_node]
        power = np.column_stack(
            [inner * np.conj(b.y_ff * inner + b.y_ft * end), end * np.conj(b.y_tf * inner + b.y_tt * end)]
        )
        ends = np.column_stack([b.from_node, b.to_node])
        q = np.bincount(ends.ravel(), power.imag.ravel(), len(grid))
        q = q - grid.shunt.imag * abs(voltage) ** 2 - grid.injection.imag
        flow = abs(power) / (abs(voltage[ends]) if limits.flow_is_current else 1.0)
        reading = np.concatenate([abs(voltage), q, flow.ravel()])
        over, under = reading - upper - tolerance, lower - reading - tolerance
        rows.append(np.concatenate([over[np.isfinite(upper)], under[np.isfinite(lower)]])[limits_wanted])
    return np.where(flows.converged[:, None], rows, np.nan)
