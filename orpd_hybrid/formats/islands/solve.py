"""Calls `runpp` on as many nets at once as can share a call."""

import threading
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from orpd_hybrid.formats.islands.stack import Solved, Stack
from orpd_hybrid.formats.islands.tables import NetTables

# A stack has at most this many buses and this many branches, which takes about 40 MB. Larger stacks are hardly faster.
# From 16,384 complex numbers on, NumPy also reuses temporary arrays, which changes the last digit of their products.
MAX_ROWS = 15_000
# An island that needs more Newton steps than this is solved again alone, so that it does not hold up the others.
_ITERATIONS_IN_COMPANY = 10
_START_VOLTAGES = ("init_vm_pu", "init_va_degree")
_LOAD_SHARES = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")

# The nets share their empty tables, and a stack wraps functions of pandapower's, so threads take turns.
_ONE_AT_A_TIME = threading.RLock()


class PowerFlow(NamedTuple):
    """A net, with the arguments of `runpp`."""

    net: NetTables
    options: dict[str, Any]


def size(net: NetTables) -> int:
    """Return a bound on the number of buses, and on the number of branches, that pandapower makes of a net."""
    both = net.rows("xward") + net.rows("switch") + 3 * net.rows("trafo3w")
    return both + max(net.rows("bus"), net.rows("line") + net.rows("trafo") + net.rows("impedance"))


def solve_all(flows: Sequence[PowerFlow]) -> list[Solved | None]:
    """Return what `runpp` gives on each net alone, or None where it diverges. Their sizes must fit in `MAX_ROWS`.

    Only a plain call on a single net can find that it diverges, or raise an error.
    """
    groups: dict[Hashable, list[int]] = {}
    for at, flow in enumerate(flows if len(flows) > 1 else ()):
        if _can_be_an_island(flow):
            groups.setdefault(_kind(flow), []).append(at)
    found: dict[int, Solved | None] = {}
    for group in groups.values():
        if len(group) > 1:
            found.update(zip(group, _solve_together([flows[at] for at in group]), strict=True))
    return [found.get(at) or solve_alone(flow) for at, flow in enumerate(flows)]


def solve_alone(flow: PowerFlow, start: Solved | None = None) -> Solved | None:
    """Return the results of a plain `runpp`, or None if it diverges. `start` has the results for init="results"."""
    import pandapower as pp

    stack = Stack([flow.net])
    if start:
        stack.net.update({name: table.copy() for name, table in start.net.items() if name.startswith("res_")})
    try:
        _runpp(stack, flow.options)
    except (pp.LoadflowNotConverged, FloatingPointError):
        return None
    except RuntimeError as error:  # SuperLU fails to factorise some Jacobians of a diverging power flow.
        if "factorize" not in str(error):
            raise
        return None
    return Solved(stack, 0)


def _solve_together(flows: Sequence[PowerFlow]) -> list[Solved | None]:
    """Solve nets of one kind as islands of one net. Return None for each that has to be tried alone."""
    from orpd_hybrid.formats.islands.apart import Apart  # This imports pandas, which is slow.

    options = flows[0].options | {"max_iteration": min(flows[0].options["max_iteration"], _ITERATIONS_IN_COMPANY)}
    for name in _START_VOLTAGES:
        if name in options:
            by_island = [np.broadcast_to(each.options[name], each.net.rows("bus")) for each in flows]
            options[name] = np.concatenate(by_island).tolist()
    try:
        stack = Stack([each.net for each in flows])
        apart = Apart(stack)
        with _ONE_AT_A_TIME, apart.wrapping():
            _runpp(stack, options)
    except Exception:  # The net that is at fault raises its error again when it is solved alone.
        return [None] * len(flows)
    return [Solved(stack, at) if converged else None for at, converged in enumerate(apart.converged)]


def _runpp(stack: Stack, options: dict[str, Any]) -> None:
    import pandapower as pp

    with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # A diverging power flow warns about singular matrices.
        pp.runpp(stack.net, **options)


def _kind(flow: PowerFlow) -> Hashable:
    """Return what the nets of one stack have in common: the options but for the start voltages, and the columns."""
    net = flow.net
    options = [(name, None if name in _START_VOLTAGES else value) for name, value in flow.options.items()]
    columns = [
        (name, *table.arrays, *(each.dtype for each in table.arrays.values())) for name, table in net.tables.items()
    ]
    return net.sn_mva, net.f_hz, *options, *columns


def _can_be_an_island(flow: PowerFlow) -> bool:
    """Return whether pandapower models this net in the same way among other islands as it does alone."""
    net, options = flow
    # A distributed slack is one unknown for the whole net, and "auto" is one decision for it.
    if options.get("distributed_slack") or options.get("calculate_voltage_angles") == "auto":
        return False
    # An SVC or an SSC has unknowns of its own, and the splines of two nets could have the same index.
    if net.rows("svc") or net.rows("ssc") or net.splines:
        return False
    # pandapower's time to read voltage-dependent loads grows with the square of their number.
    loads = net.tables.get("load") if options.get("voltage_depend_loads", True) else None
    if loads and any(loads[column].any() for column in _LOAD_SHARES):
        return False
    return not _has_line_to_a_dead_bus(net)


def _has_line_to_a_dead_bus(net: NetTables) -> bool:
    """Return whether a line in service ends at a bus out of service, in a net with several nominal voltages.

    pandapower can give the open end of one such line the nominal voltage of another's.
    """
    bus = net.tables["bus"]
    if bus["in_service"].all() or "line" not in net.tables or np.ptp(bus["vn_kv"]) == 0:
        return False
    line = net.tables["line"]
    dead = bus.index[~bus["in_service"]]
    return bool((line["in_service"] & (np.isin(line["from_bus"], dead) != np.isin(line["to_bus"], dead))).any())
