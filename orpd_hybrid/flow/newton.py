"""The Newton power flow for eight candidates at once, one in each SIMD lane.

A factorised Jacobian is reused for as long as it reduces a candidate's mismatch quickly. The first factorisation is
that of the starting point, which all candidates share, so small changes of the controls need no factorisation of their
own. A candidate that has converged, or needs a new factorisation, waits until the same is true of the other seven. Its
iterates therefore do not depend on the other candidates.

PV-to-PQ switching follows pandapower: solve, switch every generator that is past a Q limit, and solve again, without
ever switching one back. Here each of those solves stops as soon as it is clear which generators are past their limits.
"""

from typing import Any

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.flow.lanes import (
    LANES,
    any_lane,
    broadcast,
    get,
    inlined,
    kernel,
    maximum,
    phasor,
    put,
    square_root,
    squared_magnitude,
    times_conjugate,
    where,
)
from orpd_hybrid.flow.lu.block_lu import factorise, substitute
from orpd_hybrid.flow.lu.pattern import Pattern
from orpd_hybrid.flow.responses import add_demand_slopes, add_responses
from orpd_hybrid.flow.sites import add_device, clear_series, compensate_lines, mutual
from orpd_hybrid.flow.tables import Network, Settings, Work
from orpd_hybrid.util.arrays import Complexes

COLLAPSED = -1.0  # the power flow diverged only after generators had switched from PV to PQ, so no retry can help
DIVERGED = 0.0
CONVERGED = 1.0
NEEDS_PIVOTING = 2.0
MAX_FACTORISATIONS = 15
_MAX_FACTORISATIONS_AFTER_SWITCHING = 10  # this is lower, because the iteration then starts from a nearby solution
# These are the two values for the argument `reuse_ratio` of `solve`. With REUSE_RATIO, the Jacobian's LU factors are
# reused while each Newton iteration cuts the mismatch sevenfold. With PLAIN, they are never reused.
REUSE_RATIO = 1 / 7**2
PLAIN = 0.0

_VOLTAGE, _RATIO, _ADMITTANCE, _INJECTION, *_ = map(int, Effect)
_SIZE = int(Effect.SIZE)
_DIVERGED_NORM = 1e24  # a power flow counts as diverged once its squared mismatch reaches this value
_POOR_PIVOT = 1e5**2  # a failed power flow is retried with pivoting if a squared LU multiplier exceeded this value
# Generators may switch from PV to PQ once the squared mismatch is below `_NEAR_NORM`. Their Q is then taken to be
# within `_Q_ERROR_PER_MISMATCH` times the mismatch of its final value.
_NEAR_NORM = 1e-3**2
_Q_ERROR_PER_MISMATCH = 20.0


@inlined
def _set_magnitude(work: Work, node: int, vm: Any) -> None:
    start = get(work.voltage, node)
    put(work.voltage, node, start * (vm / square_root(squared_magnitude(start))))


@kernel
def apply_controls(network: Network, settings: Settings, work: Work) -> None:
    """Set the admittances, injections and voltage set points of each candidate in `work` from its control values.

    The control values are in work.controls. work.voltage must already hold the start voltages.
    """
    for node in range(len(network.start)):
        put(work.diagonal, node, network.diagonal[node])
        put(work.scheduled, node, network.injection[node])
        put(work.vm_is_free, node, 0.0 if network.holds_voltage[node] else 1.0)
    # The start voltages may come from a solution in which these generators had switched to PQ at a Q limit, so their
    # voltage magnitudes are reset to the set points.
    for index, node in enumerate(network.limited_nodes):
        _set_magnitude(work, node, network.limited_vm[index])
    clear_series(work)
    for control in range(len(settings.effect)):
        effect = settings.effect[control]
        target = settings.target[control]
        size = settings.offset[control] + settings.gain[control] * get(work.controls, control)
        if effect == _VOLTAGE:
            _set_magnitude(work, target, size.real)
        elif effect == _RATIO:
            inverse = 1.0 / size.real
            node = network.from_node[target]
            put(work.inverse_ratio, target, inverse)
            put(work.diagonal, node, get(work.diagonal, node) + network.y_ff[target] * (inverse * inverse))
        elif effect == _ADMITTANCE:
            put(work.diagonal, target, get(work.diagonal, target) + size)
        elif effect == _INJECTION:
            put(work.scheduled, target, get(work.scheduled, target) + size)
        elif effect == _SIZE:
            add_device(settings, work, control)
    compensate_lines(network, work)
    for index, node in enumerate(network.limited_nodes):
        put(work.vm_set, index, square_root(squared_magnitude(get(work.voltage, node))))


@kernel
def take_out_branches(network: Network, work: Work) -> None:
    """Take one branch out of service for each candidate in `work`. The last row of work.controls gives its index.

    Call this function after `apply_controls`.
    """
    for lane in range(LANES):
        branch = int(work.controls[-1, lane])
        y_ff = network.y_ff[branch] * work.inverse_ratio[branch, lane] ** 2
        y_tt = network.y_tt[branch]
        if network.has_series_sites:
            change = complex(work.series[branch, 0, lane], work.series[branch, 1, lane])
            y_ff += change
            y_tt += change
        work.diagonal[network.from_node[branch], 0, lane] -= y_ff.real
        work.diagonal[network.from_node[branch], 1, lane] -= y_ff.imag
        work.diagonal[network.to_node[branch], 0, lane] -= y_tt.real
        work.diagonal[network.to_node[branch], 1, lane] -= y_tt.imag
        work.inverse_ratio[branch, lane] = 0.0


@kernel
def put_back_branches(work: Work) -> None:
    """Put back in service the branches that `take_out_branches` opened, so that the arrays in `work` can be reused."""
    for lane in range(LANES):
        work.inverse_ratio[int(work.controls[-1, lane]), lane] = 1.0


@inlined
def inverse_ratio(network: Network, work: Work, branch: int) -> Any:
    return get(work.inverse_ratio, branch) if branch < network.scaled else broadcast(1.0)


@inlined
def _add_product(totals: Any, node: int, y: Any, v: Any) -> None:
    put(totals, node, get(totals, node) + v * y.real + phasor(0.0 - v.imag, v.real) * y.imag)


@kernel
def mismatch(network: Network, work: Work) -> Any:
    """Put S = V conj(Y V) into work.power and the mismatch into work.step. Return the mismatch's squared norm."""
    voltage = work.voltage
    current = work.power
    for node in range(len(voltage)):
        put(current, node, get(work.diagonal, node) * get(voltage, node))
    for branch in range(len(network.from_node)):
        start = network.from_node[branch]
        end = network.to_node[branch]
        v_start = get(voltage, start)
        v_end = get(voltage, end)
        if branch < network.scaled:
            inverse = get(work.inverse_ratio, branch)
            v_start = v_start * inverse
            v_end = v_end * inverse
        _add_product(current, start, mutual(network.y_ft, work, branch), v_end)
        _add_product(current, end, mutual(network.y_tf, work, branch), v_start)
    norm = broadcast(0.0)
    for node in range(len(voltage)):
        power = times_conjugate(get(voltage, node), get(current, node))
        put(work.power, node, power)
        residual = get(work.scheduled, node) - power
        residual = phasor(
            residual.real * (0.0 if network.holds_angle[node] else 1.0), residual.imag * get(work.vm_is_free, node)
        )
        put(work.step, node, residual)
        norm += squared_magnitude(residual)
    return add_responses(network, work) if network.responds else norm


@inlined
def _add_coupling(blocks: Any, slot: int, term: Any) -> None:
    put(blocks, 2 * slot, get(blocks, 2 * slot) + phasor(term.imag, 0.0 - term.real))
    put(blocks, 2 * slot + 1, get(blocks, 2 * slot + 1) + term)


@kernel
def factorise_jacobian(network: Network, pattern: Pattern, work: Work) -> Any:
    """Build and factorise the Jacobian. With T_ik = V_i conj(Y_ik V_k), and D = diag(S):

    dS/d(angle) = j (D - T),    dS/d(log Vm) = D + T
    """
    nodes = len(work.voltage)
    blocks = work.factors
    for column in range(2 * nodes, len(blocks)):
        put(blocks, column, 0j)
    for node in range(nodes):
        own = get(work.diagonal, node)
        power = get(work.power, node)
        term = phasor(own.real, 0.0 - own.imag) * squared_magnitude(get(work.voltage, node))
        put(blocks, 2 * node, phasor(term.imag - power.imag, power.real - term.real))
        put(blocks, 2 * node + 1, power + term)
    for branch in range(len(network.from_node)):
        v_start = get(work.voltage, network.from_node[branch]) * inverse_ratio(network, work, branch)
        v_end = get(work.voltage, network.to_node[branch])
        y_ft = mutual(network.y_ft, work, branch)
        y_tf = mutual(network.y_tf, work, branch)
        _add_coupling(blocks, network.ft_slot[branch], times_conjugate(v_start, y_ft * v_end))
        _add_coupling(blocks, network.tf_slot[branch], times_conjugate(v_end, y_tf * v_start))
    if network.responds:
        add_demand_slopes(network, work)
    return factorise(pattern, blocks, network.holds_angle, work.vm_is_free)


@kernel
def _advance(work: Work, moving: Any) -> None:
    """Apply the Newton correction in work.step to the voltages of the candidates that the SIMD mask `moving` selects.

    With the corrections da of the angle and dm of the log magnitude, V becomes V (1 + dm) (1 + j da/2) / (1 - j da/2).
    This polar update needs no trigonometry, and it leaves a fixed voltage magnitude unchanged.
    """
    for node in range(len(work.voltage)):
        step = get(work.step, node)
        voltage = get(work.voltage, node)
        quarter = 0.25 * step.real * step.real
        turn = phasor(1.0 - quarter, step.real) * ((1.0 + step.imag) / (1.0 + quarter))
        put(work.voltage, node, where(moving, voltage * turn, voltage))


@kernel
def solve(network: Network, pattern: Pattern, shared_factors: Complexes, work: Work, reuse_ratio: float) -> Any:
    """Run Newton's method from work.voltage, and return each candidate's status, such as CONVERGED or DIVERGED.

    The iteration begins with the Jacobian's LU factors in `shared_factors`, unless that array is empty. LU factors are
    reused while each iteration cuts the squared mismatch to `reuse_ratio` times its previous value. With `reuse_ratio`
    0 this is plain Newton.
    """
    growth = broadcast(0.0)
    previous = broadcast(1e300)
    factorisations = 0
    factorisations_left = broadcast(MAX_FACTORISATIONS)
    failure = broadcast(DIVERGED)
    moving = broadcast(len(shared_factors)) > 0.0
    has_moved = broadcast(1.0) > 0.0
    while True:
        norm = mismatch(network, work)
        is_near = has_moved & (norm < _NEAR_NORM)
        if len(network.limited_nodes) and any_lane(is_near):
            added = _switch_at_q_limits(network, work, is_near, norm)
            norm += added
            # The Jacobian changes with a node's type, so a candidate with a switched generator waits for new factors.
            moving = moving & (added <= 0.0)
            factorisations_left = where(added > 0.0, _MAX_FACTORISATIONS_AFTER_SWITCHING, factorisations_left)
            failure = where(added > 0.0, COLLAPSED, failure)
        pending = (norm > network.squared_tolerance) & (norm < _DIVERGED_NORM)
        moving = moving & pending & (norm < reuse_ratio * previous)
        if not any_lane(moving):
            pending = pending & (factorisations_left > 0.0)
            if not any_lane(pending):
                failure = where(growth > _POOR_PIVOT, NEEDS_PIVOTING, failure)
                return where(norm <= network.squared_tolerance, CONVERGED, failure)
            latest = factorise_jacobian(network, pattern, work)
            # `growth`, the largest squared LU multiplier, detects a poor pivot. Only the first two factorisations
            # count, because once the iterates have diverged, every pivot looks poor and pivoting would not help.
            growth = where(pending, maximum(growth, latest), growth) if factorisations < 2 else growth
            factorisations += 1
            factorisations_left = factorisations_left - 1.0
            moving = pending
        if factorisations:
            substitute(pattern, work.factors, work.step)
        else:
            substitute(pattern, shared_factors, work.step)
        _advance(work, moving)
        has_moved = moving
        previous = norm


@kernel
def _switch_at_q_limits(network: Network, work: Work, chosen: Any, norm: Any) -> Any:
    """Switch from PV to PQ each generator that is past a Q limit, in the candidates of the SIMD mask `chosen`.

    A candidate is left as it is while its squared mismatch `norm` leaves in doubt whether some generator is past a
    limit. The switched nodes' Q mismatches are put into work.step, and the sum of their squares is returned.
    """
    error = where(norm > network.squared_tolerance, _Q_ERROR_PER_MISMATCH * square_root(norm), 0.0)
    for index, node in enumerate(network.limited_nodes):
        q = get(work.power, node).imag - get(work.scheduled, node).imag
        excess = maximum(network.q_range[index, 0] - q, q - network.q_range[index, 1])
        chosen = chosen & ((get(work.vm_is_free, node) > 0.5) | (error <= maximum(excess, 0.0 - excess)))
    added = broadcast(0.0)
    if not any_lane(chosen):
        return added
    for index, node in enumerate(network.limited_nodes):
        scheduled = get(work.scheduled, node)
        is_free = get(work.vm_is_free, node)
        q = get(work.power, node).imag - scheduled.imag
        lower = network.q_range[index, 0]
        upper = network.q_range[index, 1]
        is_past = chosen & (is_free < 0.5) & ((q < lower) | (q > upper))
        limit = where(q < lower, lower, upper)
        # This is rounded exactly as in `mismatch`, which recomputes it if the candidate has to wait for the others.
        residual = where(is_past, (scheduled.imag + limit) - get(work.power, node).imag, 0.0)
        put(work.scheduled, node, where(is_past, scheduled + phasor(0.0, limit), scheduled))
        put(work.vm_is_free, node, where(is_past, 1.0, is_free))
        put(work.step, node, get(work.step, node) + phasor(0.0, residual))
        added += residual * residual
    return added
