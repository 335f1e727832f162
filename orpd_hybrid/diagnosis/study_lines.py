"""The study lines that widen broken limits just enough for the point that breaks them."""

import math
from collections.abc import Sequence

from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.formats.registry import FORMATS

# Room beyond the point itself, without which a solver would have to find that one point again.
_ROOM_PU = 0.001
_ROOM_SHARE = 0.01
_LOWEST_VM_PU, _HIGHEST_VM_PU = 0.001, 10.0  # a study's range of voltage has two ends
# The limits that a study can only switch on or off. Of the ratings, that is an impedance's.
_SWITCHES = {
    "generator_p": ("generators", "slack_p_limits"),
    "angle_difference": ("branches", "angle_limits"),
    "branch_loading": ("branches", "impedance_ratings"),
}


def relaxing_lines(system: System, violations: Sequence[Violation]) -> str:
    """TOML tables, with one line for each limit."""
    grid, limits, base_mva = system.grid, system.limits, system.grid.base_mva
    tables: dict[str, dict[int, list[float]]] = {}
    switched_off: dict[str, set[str]] = {}
    for broken in violations:
        at = broken.position
        if broken.kind == "load_voltage":
            table, element = "buses.vm_pu", grid.ids[at]
            lower, upper = _widened(broken, limits.vm_min[at], limits.vm_max[at], _ROOM_PU)
            ends = [max(lower, _LOWEST_VM_PU), upper if upper < math.inf else _HIGHEST_VM_PU]
        elif broken.kind == "generator_q":
            table, element = "generators.q_mvar", grid.ids[at]
            ends = _widened(broken, limits.q_min[at] * base_mva, limits.q_max[at] * base_mva, _room(broken))
        elif broken.kind == "branch_loading" and (
            ratings := FORMATS[system.format].rating_table(grid.branches.ids[at])
        ):
            table, element = ratings, grid.branches.ids[at]
            ends = _widened(broken, 0.0, broken.limit, _room(broken))[1:]
        else:
            table, key = _SWITCHES[broken.kind]
            switched_off.setdefault(table, set()).add(f"{key} = false\n")
            continue
        entries = tables.setdefault(table, {})
        # The three windings of a transformer share one limit.
        entries[element.number] = max(ends, entries.get(element.number, ends))
    lines = {table: sorted(keys) for table, keys in switched_off.items()}
    for table, entries in tables.items():
        lines[table] = [f"{number} = {_toml(entries[number])}\n" for number in sorted(entries)]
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
