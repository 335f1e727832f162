"""The study lines that widen broken limits just enough for the point that breaks them."""

import math
from collections.abc import Sequence

from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation

# Room beyond the point itself, without which a solver would have to find that one point again.
_ROOM_PU = 0.001
_ROOM_SHARE = 0.01
_LOWEST_VM_PU, _HIGHEST_VM_PU = 0.001, 10.0  # a study's range of voltage has two ends
# The limits that a study can only switch on or off, by kind or element.
_SWITCHES = {
    "generator_p": ("generators", "slack_p_limits"),
    "angle_difference": ("branches", "angle_limits"),
    "impedance": ("branches", "impedance_ratings"),
}


def relaxing_lines(system: System, violations: Sequence[Violation]) -> str:
    """TOML tables, one line a limit. Labels begin with the table and the number that a study uses."""
    limits, base_mva = system.limits, system.grid.base_mva
    node_of = {label: node for node, label in enumerate(system.grid.labels)}
    tables: dict[str, dict[str, list[float]]] = {}
    switched_off: dict[str, set[str]] = {}
    for broken in violations:
        element, number = broken.element.split()[:2]
        if switch := _SWITCHES.get(element, _SWITCHES.get(broken.kind)):
            switched_off.setdefault(switch[0], set()).add(f"{switch[1]} = false\n")
            continue
        if broken.kind == "load_voltage":
            node, table = node_of[broken.element], "buses.vm_pu"
            lower, upper = _widened(broken, limits.vm_min[node], limits.vm_max[node], _ROOM_PU)
            ends = [max(lower, _LOWEST_VM_PU), upper if upper < math.inf else _HIGHEST_VM_PU]
        elif broken.kind == "generator_q":
            node, table = node_of[broken.element], "generators.q_mvar"
            ends = _widened(broken, limits.q_min[node] * base_mva, limits.q_max[node] * base_mva, _room(broken))
        else:
            table = f"branches.max_loading_percent.{element}" if broken.unit == "%" else "branches.rating_mva"
            ends = _widened(broken, 0.0, broken.limit, _room(broken))[1:]
        entries = tables.setdefault(table, {})
        entries[number] = max(ends, entries.get(number, ends))  # the three windings of a transformer share one limit
    lines = {table: sorted(keys) for table, keys in switched_off.items()}
    for table, entries in tables.items():
        lines[table] = [f"{number} = {_toml(entries[number])}\n" for number in sorted(entries, key=int)]
    return "\n".join(f"[{table}]\n{''.join(lines[table])}" for table in sorted(lines))


def _room(broken: Violation) -> float:
    return _ROOM_SHARE * max(abs(broken.value), abs(broken.limit))


def _widened(broken: Violation, lower: float, upper: float, room: float) -> list[float]:
    """The broken end moves past the value by the room, and on to a round number."""
    unit = 10.0 ** math.floor(math.log10(room))
    if broken.value < broken.limit:
        return [math.floor((broken.value - room) / unit) * unit, upper]
    return [lower, math.ceil((broken.value + room) / unit) * unit]


def _toml(ends: list[float]) -> str:
    numbers = ", ".join(f"{end:.12g}" for end in ends)
    return f"[{numbers}]" if len(ends) > 1 else numbers
