"""The interface that every kind of operating limit implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.violation import Violation, outside, to_enforce
from orpd_hybrid.util.arrays import Floats

# The fast power flow checks limits with this fraction of the feasibility tolerances. Rounding errors then cannot make a
# point pass that check and fail the final verification with pandapower.
TOLERANCE_SHARE = 0.99
LIMIT_DECIMALS = 9  # a limit is shown rounded to this, which removes the noise of its conversion from per unit


class ShownLimit(NamedTuple):
    """A limit in the unit that users see."""

    limit: float
    unit: str
    pu_per_unit: float  # how far the limit moves in per unit when it is eased by one `unit`
    # A binding limit's saving is stated for easing the limit by this much, in `unit`. None takes the default for that
    # unit.
    per: float | None = None


class LimitKind(ABC):
    """A quantity of a power flow that has to stay within a range at each element, such as each bus or each branch.

    A new kind sets `name` and `unit`, and defines `elements`, `values` and `bounds`. The rest has defaults.
    """

    # This identifies the kind in results and diagnoses. It is words joined by underscores, such as "load_voltage".
    name: str
    unit: str  # the unit in which users see values and limits
    checked_by_kernels = False  # whether the evaluator's compiled kernels check this kind; if not, NumPy does
    # Whether `bounds` needs no change when a branch opens, so that a batch of branch outages can be checked at once.
    follows_an_opened_branch = False
    study_switch: tuple[str, str] | None = None  # the study's table and key that turn this kind on and off
    # This names the study file's table that sets this limit for single elements. A diagnosis proposes wider limits in
    # that table.
    study_ranges = ""
    # The widest range that a study file may give one element for this kind of limit.
    widest_study_range = (-math.inf, math.inf)

    @abstractmethod
    def elements(self, grid: Grid) -> tuple[ElementId, ...]:
        """Return the elements that can have this limit, in the order of `values` and `bounds`."""

    @abstractmethod
    def values(self, flow: Any, grid: Grid) -> Any:
        """Return the limited quantity in per unit, with the elements on the last axis.

        `flow` has the attributes of `Quantities`. They hold pandapower's results, or the fast evaluator's with a
        leading axis for the candidates, or Pyomo expressions. So use only indexing and smooth arithmetic.
        """

    @abstractmethod
    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        """Return each element's lowest and highest allowed value in per unit, infinite where it has no limit."""

    def is_enforced(self, limits: Limits) -> bool:
        """Return whether solvers must satisfy this kind. Otherwise its violations are only reported."""
        return True

    def tolerance_pu(self, grid: Grid) -> float:
        """Return how far a value may be past its limit and still count as feasible."""
        return 1e-6

    def search_tolerance_pu(self, grid: Grid) -> Floats | float:
        """Return the slightly smaller tolerance that the fast power flow applies, for all elements or for each."""
        return TOLERANCE_SHARE * self.tolerance_pu(grid)

    def needs_l_index(self, grid: Grid) -> bool:
        """Return whether `values` reads the L-index, which the fast power flow computes only on demand."""
        return False

    def units_per_pu(self, grid: Grid) -> float:
        """Return the factor that converts from per unit to `unit`."""
        return 1.0

    def in_unit(self, grid: Grid, limits: Limits, element: int, value_pu: float) -> float:
        """Convert one element's value or limit from per unit to `unit`."""
        return float(value_pu * self.units_per_pu(grid))

    def widening_margin(self, violation: Violation) -> float:
        """Return how far past the violating value, in `unit`, a diagnosis proposes to move the limit."""
        return 0.01 * max(abs(violation.value), abs(violation.limit))

    def label(self, grid: Grid, element: int) -> str:
        """Return the name by which users know the element with this index."""
        return str(self.elements(grid)[element])

    def listed_as(self, grid: Grid, element: int) -> int:
        """Return the first element with the same label. Such elements are listed as one among the binding limits."""
        return element

    def applies(self, grid: Grid, limits: Limits) -> bool:
        """Return whether this kind is enforced, and some element has a finite limit."""
        return self.is_enforced(limits) and bool(np.isfinite(self.bounds(grid, limits)).any())

    def excess_pu(self, flow: Any, grid: Grid, limits: Limits) -> Floats:
        """Return how far each element is past its limit, or 0 where the limit is satisfied."""
        lower, upper = self.bounds(grid, limits)
        values = self.values(flow, grid)
        return np.maximum(lower - values, values - upper).clip(0)

    def shown_limit(self, grid: Grid, limits: Limits, element: int, limit_pu: float, column: int = 0) -> ShownLimit:
        """Convert one limit for display. `column` selects among an element's limits, if `bounds` gives it several."""
        limit = round(self.in_unit(grid, limits, element, limit_pu), LIMIT_DECIMALS)
        return ShownLimit(limit, self.unit, 1 / self.units_per_pu(grid))

    def violations(self, flow: Any, grid: Grid, limits: Limits, share: float = 1.0) -> Iterator[Violation]:
        """Yield the limits that one power flow exceeds by more than `share` times the feasibility tolerance."""
        lower, upper = self.bounds(grid, limits)
        tolerance_pu = share * self.tolerance_pu(grid)
        remedy = self.remedy(limits)
        for element, value_pu, limit_pu, excess_pu in outside(self.values(flow, grid), lower, upper, tolerance_pu):
            value = self.in_unit(grid, limits, element, value_pu)
            limit = self.shown_limit(grid, limits, element, limit_pu).limit
            yield Violation(self.name, self.label(grid, element), value, limit, self.unit, excess_pu, remedy, element)

    def remedy(self, limits: Limits) -> str:
        """Return a sentence on how to enforce this kind, or an empty string if it is enforced already."""
        if self.is_enforced(limits):
            return ""
        if self.study_switch is None:
            return "This study does not enforce it."
        table, key = self.study_switch
        return to_enforce(table, f"{key} = true")
