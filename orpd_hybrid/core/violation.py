"""Limit violations, and the comparison of values with their limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from orpd_hybrid.core.outage import OutageKey
from orpd_hybrid.util.arrays import Floats


@dataclass(frozen=True)
class Violation:
    """A broken limit. `value` and `limit` are in `unit`; `excess_pu` makes different kinds comparable."""

    kind: str
    element: str
    value: float
    limit: float
    enforced: bool = field(init=False)
    unit: str
    excess_pu: float
    remedy: str = ""  # for a limit that the study does not enforce: a sentence on how to enforce it
    position: int = field(default=-1, repr=False)  # of its node or branch in the Grid, if it is on one
    state: str | None = None  # where the study has states; None for a limit that spans them all
    outages: tuple[OutageKey, ...] = ()  # what is out of service there

    def __post_init__(self) -> None:
        object.__setattr__(self, "enforced", not self.remedy)

    def to_dict(self) -> dict[str, object]:
        keys = ("kind", "element", "value", "limit", "enforced", "unit", *(() if self.enforced else ("remedy",)))
        return {key: getattr(self, key) for key in keys}

    @property
    def place(self) -> str:
        """Its state and outages in words; empty if there are none."""
        return " without ".join(filter(None, [self.state, ", ".join(map(str, self.outages))]))


def to_enforce(table: str, *lines: str) -> str:
    """The remedy that tells the user to add these lines to a table of the study."""
    return f"To enforce it, put {' and '.join(lines)} under [{table}] in a study."


def outside(
    values: Floats, lower: Floats | float, upper: Floats | float, tolerance: Floats | float
) -> Iterator[tuple[int, float, float, float]]:
    """Yield index, value, broken limit and excess of each value outside its range. NaN breaks any finite limit."""
    nearest = np.clip(values, lower, upper)
    excess = abs(values - nearest)
    for index in np.flatnonzero(~(excess <= tolerance) & (np.isfinite(lower) | np.isfinite(upper))):
        yield int(index), float(values[index]), float(nearest[index]), float(excess[index])


def unenforced_note(violations: Sequence[Violation]) -> str:
    """The broken limits that the study does not enforce, with the worst one and its remedy. Empty if there are none."""
    if not (broken := [violation for violation in violations if not violation.enforced]):
        return ""
    worst, unit = broken[0], "%" if broken[0].unit == "%" else f" {broken[0].unit}"
    count = "1 limit that is not enforced is broken:"
    if len(broken) > 1:
        count = f"{len(broken)} limits that are not enforced are broken. The worst is"
    where = f" in {worst.place}" if worst.place else ""
    excess = f"{worst.value:.7g}{unit} against {worst.limit:.7g}{unit}"
    return f"But {count} the {kind_in_words(worst.kind)} at {worst.element}{where}, {excess}. {worst.remedy}"


def kind_in_words(kind: str) -> str:
    first, _, last = kind.partition("_")
    return f"{first} {last.upper() if first == 'generator' else last}"
