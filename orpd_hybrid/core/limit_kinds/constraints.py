"""The kind of limit that is stated by a formula: a user's own constraint, or a machine's Q limit that depends on P."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.base import LimitKind, ShownLimit
from orpd_hybrid.core.limits import NO_POWER_FLOW_PU, Limits
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.util.arrays import Floats


class FormulaConstraint(LimitKind):
    """All the constraints in `Grid.formulas`. Each entry of each constraint counts as one element.

    An entry is converted to per unit by its `Formula.scale`, so that its excess compares with those of other kinds.
    """

    name = "constraint"
    unit = ""
    follows_an_opened_branch = True

    def elements(self, grid: Grid) -> tuple[ElementId, ...]:
        return tuple(ElementId(self.name, at) for at in range(len(grid.formulas.entries)))

    def label(self, grid: Grid, element: int) -> str:
        constraint, at = grid.formulas.entries[element]
        return constraint.elements[at]

    def listed_as(self, grid: Grid, element: int) -> int:
        constraint, at = grid.formulas.entries[element]
        return element - at + constraint.elements.index(constraint.elements[at])

    def values(self, flow: Any, grid: Grid) -> Any:
        return np.concatenate([each.formula(flow) for each in grid.formulas.constraints], axis=-1) / grid.formulas.scale

    def applies(self, grid: Grid, limits: Limits) -> bool:
        return bool(grid.formulas.constraints) and super().applies(grid, limits)

    def needs_l_index(self, grid: Grid) -> bool:
        return any(each.formula.needs_l_index for each in grid.formulas.constraints)

    def bounds(self, grid: Grid, limits: Limits) -> tuple[Floats, Floats]:
        return self._bounds(grid, limits, only_enforced=True)

    def _bounds(self, grid: Grid, limits: Limits, only_enforced: bool) -> tuple[Floats, Floats]:
        lower = [np.empty(0)]
        upper = [np.empty(0)]
        for each in grid.formulas.constraints:
            applies: Any = each.holds_after_outages or not limits.are_after_outage
            if only_enforced and each.remedy:
                applies = False
            if each.source_nodes is not None:
                applies = applies & grid.is_source[each.source_nodes]
            lower.append(np.where(applies, each.lower, -np.inf))
            upper.append(np.where(applies, each.upper, np.inf))
        return np.concatenate(lower) / grid.formulas.scale, np.concatenate(upper) / grid.formulas.scale

    def search_tolerance_pu(self, grid: Grid) -> Floats | float:
        # The searches' tolerance leaves room for the difference between two solvers' power flows. It never falls below
        # 0, or a constraint such as max(x, 0) <= 0 could not be met at all.
        each = [(0.9 * each.tolerance - each.formula.noise).clip(0) for each in grid.formulas.constraints]
        return np.concatenate(each) / grid.formulas.scale

    def shown_limit(self, grid: Grid, limits: Limits, element: int, limit_pu: float, column: int = 0) -> ShownLimit:
        constraint, _ = grid.formulas.entries[element]
        scale = float(grid.formulas.scale[element])
        return ShownLimit(
            float(f"{limit_pu * scale:.12g}"), constraint.unit, 1 / scale, per=float(f"{0.01 * scale:.3g}")
        )

    def violations(self, flow: Any, grid: Grid, limits: Limits, share: float = 1.0) -> Iterator[Violation]:
        """Yield one violation for each constraint that is broken, with the value of its worst entry."""
        formulas = grid.formulas
        lower, upper = self._bounds(grid, limits, only_enforced=False)
        if not np.isfinite([lower, upper]).any():
            return
        values = self.values(flow, grid)
        excess_pu = excess_over(values, lower, upper)
        broken: dict[str, list[int]] = {}
        for element in np.flatnonzero(excess_pu).tolist():
            constraint, at = formulas.entries[element]
            if excess_pu[element] * formulas.scale[element] > share * constraint.tolerance:
                broken.setdefault(constraint.elements[at], []).append(element)
        for name, elements in broken.items():
            worst = max(elements, key=lambda element: excess_pu[element] * formulas.scale[element])
            constraint, at = formulas.entries[worst]
            limit = float(constraint.upper[at] if np.isfinite(constraint.upper[at]) else constraint.lower[at])
            entry = constraint.entry_names[at] or (f"entry {at}" if constraint.elements.count(name) > 2 else "")
            if entry and len(elements) > 1:
                entry += f" and {len(elements) - 1} more"
            value = float(values[worst] * formulas.scale[worst])
            total_pu = float(excess_pu[elements].sum())
            if machine := constraint.machine:
                value = float(machine.quantity(flow)[at])
                limit = float(machine.limit(flow)[at])
            yield Violation(
                self.name, name, value, limit, constraint.unit, total_pu, constraint.remedy, worst, entry=entry
            )

    def excess_pu(self, flow: Any, grid: Grid, limits: Limits) -> Floats:
        return excess_over(self.values(flow, grid), *self.bounds(grid, limits))


def excess_over(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return how far each value is outside its range. NaN, or an infinite excess, counts as a large finite one."""
    with np.errstate(invalid="ignore"):
        below = np.where(np.isneginf(lower), 0.0, lower - values)
        above = np.where(np.isposinf(upper), 0.0, values - upper)
    excess = np.maximum(below, above).clip(0)
    return np.where(np.isfinite(excess), excess, NO_POWER_FLOW_PU)
