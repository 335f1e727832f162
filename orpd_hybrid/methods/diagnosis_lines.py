"""The study lines that widen broken limits just enough for the point that breaks them."""

import math
from collections.abc import Sequence

from orpd_hybrid.study.system import System
from orpd_hybrid.verify.verdict import Violation

# Room beyond the point itself, without which a solver would have to find that one point again.
_ROOM_PU = 0.001
_ROOM_SHARE = 0.01
_LOWEST_VM_PU, _HIGHEST_VM_PU = 0.001, 10.0  # a study's range of voltage has two ends


def relaxing_lines(system: System, violations: Sequence[Violation]) -> str:
    """TOML tables, one line a limit. Labels begin with the table and the number that a study uses."""
    limits, base_mva = system.limits, system.grid.base_mva
    node_of = {label: node for node, label in enumerate(system.grid.labels)}
    tables: dict[str, dict[str, list[float]]] = {}
    for broken in violations:
        element, number = broken.element.split()[:2]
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
    return "\n".join(
        f"[{table}]\n" + "".join(f"{number} = {_toml(entries[number])}\n" for number in sorted(entries, key=int))
        for table, entries in sorted(tables.items())
    )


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
