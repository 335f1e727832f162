"""A broken limit, and how values are held against limits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.util.arrays import Floats


@dataclass(frozen=True)
class Violation:
    """A broken limit. `value` and `limit` are in `unit`; `excess_pu` makes different kinds comparable."""

    kind: str
    element: str
    value: float
    limit: float
    unit: str
    excess_pu: float
    remedy: str = ""  # for a limit that the study does not enforce: a sentence on how to hold it

    @property
    def enforced(self) -> bool:
        return not self.remedy

    def to_dict(self) -> dict[str, object]:
        keys = ("kind", "element", "value", "limit", "enforced", "unit", *(() if self.enforced else ("remedy",)))
        return {key: getattr(self, key) for key in keys}


def to_enforce(table: str, *lines: str) -> str:
    """The remedy that names these lines of a study."""
    return f"To enforce it, put {' and '.join(lines)} under [{table}] in a study."


def outside(
    values: Floats, lower: Floats | float, upper: Floats | float, tolerance: Floats | float
) -> Iterator[tuple[int, float, float, float]]:
    """Index, value, broken limit and excess of each value outside its range. NaN is inside no range that has an end."""
    nearest = np.clip(values, lower, upper)
    excess = abs(values - nearest)
    for index in np.flatnonzero(~(excess <= tolerance) & (np.isfinite(lower) | np.isfinite(upper))):
        yield int(index), float(values[index]), float(nearest[index]), float(excess[index])
