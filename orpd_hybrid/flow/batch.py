"""The entry points of the compiled power flow, which solve any number of candidates, eight at a time in SIMD lanes."""

import numpy as np

from orpd_hybrid.flow.l_index import l_index
from orpd_hybrid.flow.lanes import LANES, get, kernel, put, where
from orpd_hybrid.flow.lu.pattern import Pattern
from orpd_hybrid.flow.newton import (
    CONVERGED,
    NEEDS_PIVOTING,
    apply_controls,
    factorise_jacobian,
    put_back_branches,
    solve,
    take_out_branches,
)
from orpd_hybrid.flow.scores import L_INDEX, STATUS, read_limited, score
from orpd_hybrid.flow.tables import Criteria, LoadNetwork, Network, Settings, Work
from orpd_hybrid.util.arrays import Complexes, Floats


@kernel
def load_candidates(network: Network, x: Floats, first: int, work: Work) -> None:
    """Copy rows first..first+7 of x, each a candidate's control values, into the eight SIMD lanes of `work`.

    Each lane also gets the network's start voltages. If x has fewer rows left, the spare lanes repeat its last row.
    """
    for lane in range(LANES):
        row = min(first + lane, len(x) - 1)
        for control in range(x.shape[1]):
            work.controls[control, lane] = x[row, control]
    for node in range(len(network.start)):
        put(work.voltage, node, network.start[node])


@kernel
def _load_starts(starts: Complexes, first: int, work: Work) -> None:
    """Copy rows first..first+7 of `starts` into the SIMD lanes as start voltages."""
    for lane in range(LANES):
        for node, start in enumerate(starts[min(first + lane, len(starts) - 1)]):
            work.voltage[node, 0, lane] = start.real
            work.voltage[node, 1, lane] = start.imag


@kernel
def run_batch(
    network: Network,
    pattern: Pattern,
    settings: Settings,
    criteria: Criteria,
    loads: LoadNetwork,
    load_pattern: Pattern,
    shared_factors: Complexes,
    work: Work,
    x: Floats,
    reuse_ratio: float,
    with_l_index: bool,
    outcomes: Floats,
    voltages: Complexes,
    from_voltages: bool,
) -> None:
    """Solve the power flow for each row of control values in x, and write the results into that row of `outcomes`.

    The results are the convergence status, the objectives, the limit violation and the slack outputs. If `outcomes` has
    further columns, they get the quantities that have limits, such as voltages and generator Q.

    The node voltages are written into `voltages`, unless that array is empty. With `from_voltages`, each power flow
    also starts from its own row of `voltages`.

    If x has one more column than there are controls, the last column names a branch to take out of service.
    """
    has_outages = x.shape[1] > len(settings.effect)
    figures = len(work.outcome)
    for first in range(0, len(x), LANES):
        load_candidates(network, x, first, work)
        if from_voltages:
            _load_starts(voltages, first, work)
        apply_controls(network, settings, work)
        if has_outages:
            take_out_branches(network, work)
        status = solve(network, pattern, shared_factors, work, reuse_ratio)
        put(work.outcome, STATUS, status)
        score(network, settings, criteria, work)
        put(work.outcome, L_INDEX, np.nan)
        if with_l_index:
            index = l_index(network, loads, load_pattern, criteria, work)
            status = get(work.outcome, STATUS)
            put(work.outcome, L_INDEX, index)
            put(work.outcome, STATUS, where((index < np.inf) | (status < CONVERGED), status, NEEDS_PIVOTING))
        if figures < outcomes.shape[1]:
            read_limited(network, criteria, work)
        if has_outages:
            put_back_branches(work)
        for lane in range(min(LANES, len(x) - first)):
            converged = work.outcome[STATUS, lane] == CONVERGED
            for row in range(len(work.outcome)):
                outcomes[first + lane, row] = work.outcome[row, lane] if converged or row == STATUS else np.inf
            for row in range(outcomes.shape[1] - figures):
                outcomes[first + lane, figures + row] = work.limited[row, lane] if converged else np.nan
            if len(voltages):
                for node in range(len(work.voltage)):
                    voltages[first + lane, node] = complex(work.voltage[node, 0, lane], work.voltage[node, 1, lane])


@kernel
def factorise_solution(network: Network, pattern: Pattern, work: Work) -> None:
    """Factorise the Jacobian of the most recently solved power flows into work.factors."""
    factorise_jacobian(network, pattern, work)
