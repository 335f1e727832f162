"""Kernels that compute the loss, the voltage deviation and the limit violation of solved power flows."""

import math
from typing import Any

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.flow.lanes import (
    LANES,
    broadcast,
    get,
    inlined,
    kernel,
    maximum,
    put,
    square_root,
    squared_magnitude,
    times_conjugate,
    where,
)
from orpd_hybrid.flow.newton import inverse_ratio
from orpd_hybrid.flow.responses import extra_demand
from orpd_hybrid.flow.sites import mutual, own
from orpd_hybrid.flow.tables import Criteria, Network, Settings, Work
from orpd_hybrid.util.arrays import Floats

# These are the row indices of `Work.outcome`, the array of power flow results. From SLACK_MW on, there is one row for
# each slack node's active output.
STATUS, LOSS_MW, TVD_PU, L_INDEX, VIOLATION, SLACK_MW = range(6)

_ADMITTANCE = int(Effect.ADMITTANCE)


@inlined
def _excess(value: Any, lower: float, upper: float) -> Any:
    return maximum(maximum(lower - value, value - upper), 0.0)


@inlined
def _end_powers(network: Network, work: Work, branch: int) -> tuple[Any, Any]:
    """Return the complex power that enters the branch at its from end and at its to end."""
    inner = get(work.voltage, network.from_node[branch]) * inverse_ratio(network, work, branch)
    end = get(work.voltage, network.to_node[branch])
    return (
        times_conjugate(inner, own(network.y_ff, work, branch) * inner + mutual(network.y_ft, work, branch) * end),
        times_conjugate(end, mutual(network.y_tf, work, branch) * inner + own(network.y_tt, work, branch) * end),
    )


@inlined
def _if_in_service(network: Network, work: Work, branch: int, value: Any, otherwise: float) -> Any:
    inverse = inverse_ratio(network, work, branch)
    return where(inverse * inverse > 0.0, value, otherwise)


@inlined
def _overload(start_squared: Any, end_squared: Any, rating: Floats) -> Any:
    return maximum(square_root(start_squared) - rating[0], square_root(end_squared) - rating[1])


@inlined
def _past_rating(network: Network, criteria: Criteria, work: Work, branch: int) -> Any:
    """Return the branch's largest overload, over both ends and over its power and current ratings.

    The result is negative if the branch is within its ratings.
    """
    s_start, s_end = _end_powers(network, work, branch)
    at_start = squared_magnitude(s_start)
    at_end = squared_magnitude(s_end)
    over = broadcast(-math.inf)
    if criteria.limits_power:
        over = _overload(at_start, at_end, criteria.power_max[branch])
    if criteria.limits_current:
        at_start = at_start / squared_magnitude(get(work.voltage, network.from_node[branch]))
        at_end = at_end / squared_magnitude(get(work.voltage, network.to_node[branch]))
        over = maximum(over, _overload(at_start, at_end, criteria.current_max[branch]))
    return over


@inlined
def _angle_across(network: Network, work: Work, branch: int) -> Any:
    """Return the voltage angle across a branch, in radians, for the candidate in each SIMD lane.

    There is no SIMD atan2, so this function loops over the candidates, and uses work.step as scratch space.
    """
    start = get(work.voltage, network.from_node[branch])
    end = get(work.voltage, network.to_node[branch])
    put(work.step, 0, times_conjugate(start, end))
    for lane in range(LANES):
        work.step[0, 0, lane] = math.atan2(work.step[0, 1, lane], work.step[0, 0, lane])
    return get(work.step, 0).real


@kernel
def score(network: Network, settings: Settings, criteria: Criteria, work: Work) -> None:
    """Write each candidate's loss, voltage deviation, limit violation and slack outputs into work.outcome.

    The loss is all the active power that enters the network, less what the shunts consume.
    """
    loss = broadcast(0.0)
    tvd = broadcast(0.0)
    excess = broadcast(0.0)
    past_tolerance = broadcast(0.0)
    for node in range(len(work.voltage)):
        squared = squared_magnitude(get(work.voltage, node))
        power = get(work.power, node)
        loss += power.real - criteria.shunt_conductance[node] * squared
        vm = square_root(squared)
        if criteria.is_load[node]:
            tvd += maximum(vm - 1.0, 1.0 - vm)
        over = _excess(vm, criteria.vm_min[node], criteria.vm_max[node])
        excess += over
        past_tolerance = maximum(past_tolerance, over - criteria.vm_tolerance)
        if network.holds_voltage[node]:
            q = power.imag - get(work.scheduled, node).imag
            if network.responds:
                q = q - extra_demand(network, work, node).imag
            over = _excess(q, criteria.q_min[node], criteria.q_max[node])
            excess += over
            past_tolerance = maximum(past_tolerance, over - criteria.power_tolerance)
        if network.holds_angle[node]:
            over = _excess(power.real - get(work.scheduled, node).real, criteria.p_min[node], criteria.p_max[node])
            excess += over
            past_tolerance = maximum(past_tolerance, over - criteria.power_tolerance)

    if criteria.switched_vm_max < math.inf:
        for index, node in enumerate(network.limited_nodes):
            vm = square_root(squared_magnitude(get(work.voltage, node)))
            moved = maximum(vm - get(work.vm_set, index), get(work.vm_set, index) - vm)
            over = _excess(vm, criteria.switched_vm_min, criteria.switched_vm_max)
            over = where(moved > criteria.vm_tolerance, over, 0.0)
            # The part of this excess that is also past the node's own limits has been counted above.
            excess += maximum(over - _excess(vm, criteria.vm_min[node], criteria.vm_max[node]), 0.0)
            past_tolerance = maximum(past_tolerance, over - criteria.vm_tolerance)

    for slack, node in enumerate(criteria.slack_nodes):
        output = get(work.power, node).real - get(work.scheduled, node).real
        put(work.outcome, SLACK_MW + slack, output * criteria.base_mva)

    for branch in criteria.uncounted_branches:
        s_start, s_end = _end_powers(network, work, branch)
        loss = loss - s_start.real - s_end.real
    for branch in criteria.rated_branches:
        over = _if_in_service(network, work, branch, maximum(_past_rating(network, criteria, work, branch), 0.0), 0.0)
        excess += over
        past_tolerance = maximum(past_tolerance, over - criteria.power_tolerance)
    for branch in criteria.angle_limited_branches:
        over = _excess(_angle_across(network, work, branch), criteria.angle_min[branch], criteria.angle_max[branch])
        over = _if_in_service(network, work, branch, over, 0.0)
        excess += over
        past_tolerance = maximum(past_tolerance, over - criteria.angle_tolerance)

    for control in range(len(settings.effect)):
        value = get(work.controls, control)
        conductance = settings.gain[control].real
        over = _excess(value, settings.lower[control], settings.upper[control])
        change = value - settings.stays_at[control]
        over = where(maximum(change, 0.0 - change) <= CONTROL_TOLERANCE, 0.0, over)
        excess += over * settings.weight[control]
        past_tolerance = maximum(past_tolerance, over - CONTROL_TOLERANCE)
        if settings.effect[control] == _ADMITTANCE and conductance != 0:
            loss = loss - conductance * value * squared_magnitude(get(work.voltage, settings.target[control]))

    put(work.outcome, LOSS_MW, loss * criteria.base_mva)
    put(work.outcome, TVD_PU, tvd)
    put(work.outcome, VIOLATION, where(past_tolerance > 0.0, excess, 0.0))


@kernel
def read_limited(network: Network, criteria: Criteria, work: Work) -> None:
    """Fill work.limited with the node voltages, the generators' Q and P, and the branch overloads and angles.

    The order is the same as that of their limits in `KernelTables.ranges`.
    """
    nodes = len(work.voltage)
    at = 0
    for node in range(nodes):
        put(work.limited, node, square_root(squared_magnitude(get(work.voltage, node))))
    for node in range(nodes):
        if network.holds_voltage[node]:
            output = get(work.power, node) - get(work.scheduled, node)
            extra = extra_demand(network, work, node).imag if network.responds else broadcast(0.0)
            put(work.limited, nodes + at, output.imag - extra)
            put(work.limited, nodes + at + 1, output.real)
            at += 2
    at += nodes
    for branch in criteria.rated_branches:
        put(
            work.limited, at, _if_in_service(network, work, branch, _past_rating(network, criteria, work, branch), -1.0)
        )
        at += 1
    for branch in criteria.angle_limited_branches:
        within = min(max(0.0, criteria.angle_min[branch]), criteria.angle_max[branch])
        put(work.limited, at, _if_in_service(network, work, branch, _angle_across(network, work, branch), within))
        at += 1
