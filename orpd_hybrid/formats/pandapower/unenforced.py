"""Reports violations of the limits that a pandapower net states but its study does not enforce."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.core.limits import CONTROL_TOLERANCE, POWER_TOLERANCE_MVA
from orpd_hybrid.core.violation import Violation, outside
from orpd_hybrid.formats.islands.stack import Solved
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.util.arrays import Bools, Floats, Ints

RATING_TOLERANCE = 1e-6  # This tolerance is relative, because ratings can be as small as a few kVA.


@dataclass(frozen=True, eq=False)
class Rating:
    """One kind of unenforced limit on one table of the net. Each array has an entry for each row of the table."""

    kind: str  # The kind of violation to report if the limit is broken, such as "generator_p".
    table: str
    reading: str  # The name of the limited quantity, such as "loading", as a key of `_READINGS`.
    rows: Bools  # A mask of the rows of the pandapower table that the limit applies to.
    lower: Floats | float
    upper: Floats | float
    per_unit: Floats | float  # The factor that converts the limited quantity from its own unit, such as MW, to p.u.
    remedy: np.ndarray | str
    branches: Ints | None = None  # For each line or transformer, the index of one of its branches in the Grid.


def _output_mva(solved: Solved, table: str) -> Floats:
    return np.hypot(solved.result(table, "p_mw"), solved.result(table, "q_mvar"))


def _through_mva(solved: Solved, table: str) -> Floats:
    """Return each branch's largest flow in MVA, over both its ends.

    The flow at an end is the larger of its apparent power and its current, expressed as MVA at nominal voltage.
    """
    flows = []
    for end in ("from", "to"):
        kv = solved.given["bus"]["vn_kv"][solved.bus_rows(solved.given[table][f"{end}_bus"])]
        flows.append(np.hypot(solved.result(table, f"p_{end}_mw"), solved.result(table, f"q_{end}_mvar")))
        flows.append(np.sqrt(3) * kv * solved.result(table, f"i_{end}_ka"))
    return np.max(flows, axis=0)


# For each quantity that a limit can apply to, this gives its unit, its absolute tolerance (0 selects the relative
# RATING_TOLERANCE), and a function that reads it from a solved pandapower net.
_READINGS: dict[str, tuple[str, float, Callable[[Solved, str], Floats]]] = {
    "loading": ("%", 0.0, lambda solved, table: solved.result(table, "loading_percent")),
    "through": ("MVA", 0.0, _through_mva),
    "output": ("MVA", 0.0, _output_mva),
    "p": ("MW", POWER_TOLERANCE_MVA, lambda solved, table: solved.result(table, "p_mw")),
    "transfer": ("MW", POWER_TOLERANCE_MVA, lambda solved, table: abs(solved.given[table]["p_mw"])),
    "q": ("Mvar", CONTROL_TOLERANCE, lambda solved, table: solved.result(table, "q_mvar")),
    "q before scaling": ("Mvar", CONTROL_TOLERANCE, lambda solved, table: solved.given[table]["q_mvar"]),
    "tap_pos": ("position", CONTROL_TOLERANCE, lambda solved, table: solved.given[table]["tap_pos"]),
    "step": ("step", CONTROL_TOLERANCE, lambda solved, table: solved.given[table]["step"]),
}


def unenforced(ratings: tuple[Rating, ...], net: Net, solved: Solved) -> tuple[Violation, ...]:
    """Return the violations of the ratings, keeping the worst of each kind for each element."""
    found = sorted((each for rating in ratings for each in _violations(rating, net, solved)), key=lambda v: v.excess_pu)
    return tuple({(each.kind, each.element): each for each in found}.values())


def _violations(rating: Rating, net: Net, solved: Solved) -> Iterator[Violation]:
    if rating.table not in solved.given:
        return
    unit, tolerance, read = _READINGS[rating.reading]
    # The solved net has further rows at the end of a table if sites have added devices to it.
    values = read(solved, rating.table)[: len(rating.rows)]
    # An outage may have taken an element out of service since the ratings were listed.
    rows = rating.rows & np.isfinite(values) & (rating.table == "switch" or net.flags(rating.table))
    lower = np.where(rows, rating.lower, -np.inf)
    upper = np.where(rows, rating.upper, np.inf)
    per_unit, remedies = (np.broadcast_to(each, len(rows)) for each in (rating.per_unit, rating.remedy))
    for row, value, limit, excess in outside(values, lower, upper, tolerance or RATING_TOLERANCE * abs(upper)):
        excess_pu = excess * float(per_unit[row])
        position = -1 if rating.branches is None else int(rating.branches[row])
        element = _element(rating, net, row)
        yield Violation(rating.kind, element, value, limit, unit, excess_pu, str(remedies[row]), position)


def _element(rating: Rating, net: Net, row: int) -> str:
    table = rating.table
    index = net[rating.table].index[row]
    if rating.kind == "control_range":
        return f"{table}.{index}.{rating.reading}"
    buses = [f"{net[table][column].iat[row]:.0f}" for column in MODELLED[table].buses.split()]
    prefix = "bus " if len(buses) == 1 else ""
    return f"{table} {index} ({prefix}{'-'.join(buses)})"
