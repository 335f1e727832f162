"""Fuel cost and emission as linear expressions, with constraints that make each a convex underestimate of its curve."""

from collections.abc import Callable, Iterable

import numpy as np

from orpd_hybrid.bounds.conic import ONE, Constraints, Form, total
from orpd_hybrid.bounds.model.equations import Equations
from orpd_hybrid.bounds.model.lifting import Lifting
from orpd_hybrid.bounds.model.objectives import ObjectiveForm
from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA
from orpd_hybrid.core.objectives.fuel import Cost, Emission, OfOutputs
from orpd_hybrid.errors import InputError
from orpd_hybrid.util.arrays import Floats

# A cost or emission curve that is not a convex parabola is replaced by this many tangents. The error falls with the
# square of their number.
_TANGENTS = 200
# Each straight line that underestimates a cost or emission curve is lowered by this relative amount, to cover the
# rounding of its coefficients.
_ROUNDING = 1e-12

Curve = Callable[[Floats], Floats]


class _OutputsForm(ObjectiveForm):
    """The base class of the relaxed objectives that depend on the generators' active power: fuel cost and emission."""

    def __init__(self, lifting: Lifting, equations: Equations, objective: OfOutputs) -> None:
        grid = lifting.system.grid
        self._lifting = lifting
        self._units = grid.units
        self.unit = lifting.power_unit * 100 / objective.ipopt_scale(grid, np.nan)
        self._output_mw = [ONE * offset for offset in grid.units.offset_mw.tolist()]
        slacks = np.flatnonzero(grid.is_slack).tolist()
        for unit in range(len(grid.units)):
            if (control := int(grid.units.control[unit])) >= 0:
                self._output_mw[unit] += equations.above[control]
            if (slack := int(grid.units.slack[unit])) >= 0:
                self._output_mw[unit] += equations.output[slacks[slack]].real * (
                    grid.units.slack_share[unit] * grid.base_mva
                )
        # Each pair is a linear expression, and a variable that is constrained to be at least that expression's square.
        self._squares: list[tuple[Form, Form]] = []
        self._nonnegative: list[Form] = []  # the linear expressions that are constrained to be nonnegative

    def _range_mw(self, unit: int) -> tuple[float, float]:
        """Return a range that contains the unit's active output at every feasible point."""
        units = self._units
        limits = self._lifting.system.limits.enforced()
        grid = self._lifting.system.grid
        lower = upper = units.offset_mw[unit]
        if units.control[unit] >= 0:
            lower, upper = units.range_mw[unit]
        elif units.slack[unit] >= 0:
            node = np.flatnonzero(grid.is_slack)[units.slack[unit]]
            scale = units.slack_share[unit] * grid.base_mva
            lower = lower + scale * limits.p_min[node]
            upper = upper + scale * limits.p_max[node]
        if not np.isfinite([lower, upper]).all():
            raise InputError(
                f"The bound needs limits on the output of {units.ids[unit]}. Give it p_range_mw under [generators], "
                "with slack_p_limits = true."
            )
        return float(lower - 2 * POWER_TOLERANCE_MVA), float(upper + 2 * POWER_TOLERANCE_MVA)

    def _polynomial(self, unit: int, coefficients: Floats) -> Form:
        """Return a linear expression that stands for a polynomial in the generating unit's active power.

        The relaxation is exact for a line or a convex parabola. Any other polynomial is replaced by lines below it.
        """
        coefficients = np.trim_zeros(coefficients, "f")
        p_mw = self._output_mw[unit]
        squared, slope, constant = np.append(np.zeros(3), coefficients)[-3:].tolist()
        if len(coefficients) <= 2:
            return p_mw * slope + constant
        lower, upper = self._range_mw(unit)
        if len(coefficients) == 3 and squared > 0:
            size = max(abs(lower), abs(upper))
            square = self._lifting.variable(1.0)
            self._squares.append((p_mw * (1 / size), square))
            return square * (squared * size**2) + p_mw * slope + constant
        # Where the polynomial in the output P is concave, adding bend * (P - lower)(P - upper) with a large enough
        # factor `bend` makes it convex. That term is never positive for P in [lower, upper], so the sum is an
        # underestimate.
        curvature = np.polyder(coefficients, 2)
        extremes = np.clip([lower, upper, *np.roots(np.polyder(curvature)).real], lower, upper)
        bend = max(0.0, -np.polyval(curvature, extremes).min() / 2) * (1 + 1e-9)
        convex = np.polyadd(coefficients, bend * np.poly([lower, upper]))
        return self._tangents(unit, np.poly1d(convex), np.poly1d(convex).deriv())

    def _tangents(self, unit: int, curve: Curve, slope: Curve) -> Form:
        p_mw = np.linspace(*self._range_mw(unit), _TANGENTS)
        return self._largest(unit, np.column_stack([slope(p_mw), curve(p_mw) - slope(p_mw) * p_mw]))

    def _largest(self, unit: int, lines: Floats) -> Form:
        """Return a linear expression that is constrained to lie above each of `lines` at the unit's active power.

        Each row of `lines` is (slope, intercept).
        """
        size = float((abs(lines) @ [max(map(abs, self._range_mw(unit))), 1]).max()) or 1.0
        top = self._lifting.variable(1.0 + 2 * _ROUNDING)
        self._nonnegative += [
            top - (self._output_mw[unit] * slope + at_zero) * (1 / size) for slope, at_zero in lines.tolist()
        ]
        return (top - _ROUNDING) * size

    def add_equations(self, rows: Constraints, phasors: Iterable[int]) -> None:
        # A program for only part of the grid does not limit the generators' outputs, so it gets none of the constraints
        # that model their cost or emission curves.
        if len(list(phasors)) < self._lifting.phasors:
            return
        for form, square in self._squares:
            rows.square_within(form, square, ONE)
        for form in self._nonnegative:
            rows.nonnegative(form)


class CostForm(_OutputsForm):
    """The fuel cost without its valve-point terms. Those terms only add to the cost, so the bound stays valid."""

    def __init__(self, lifting: Lifting, equations: Equations, cap: float) -> None:
        super().__init__(lifting, equations, Cost())
        costs = self._units.costs
        assert costs is not None
        parts = [self._polynomial(unit, row) for unit, row in enumerate(costs.polynomial)]
        parts += [self._largest(unit, lines) for unit, lines in costs.lines.items()]
        parts += [self._tangents(unit, plant.cost, plant.marginal_cost) for unit, plant in costs.plants.items()]
        self.form = total(parts) * (1 / self.unit)
        if self._units.has_valve_points:
            self.notices = ("The bound is that of the smooth part of the cost. It leaves out the valve points.",)


class EmissionForm(_OutputsForm):
    def __init__(self, lifting: Lifting, equations: Equations, cap: float) -> None:
        super().__init__(lifting, equations, Emission())
        assert self._units.emissions is not None
        parts = []
        for unit, (alpha, beta, gamma, omega, mu) in enumerate(self._units.emissions.coefficients.tolist()):
            parts.append(self._polynomial(unit, np.array([gamma, beta, alpha])))
            if omega:
                parts.append(self._exponential(unit, omega, mu))
        self.form = total(parts) * (1 / self.unit)

    def _exponential(self, unit: int, omega: float, mu: float) -> Form:
        if omega > 0:
            return self._tangents(unit, lambda p: omega * np.exp(mu * p), lambda p: mu * omega * np.exp(mu * p))
        # With omega < 0, the emission term omega * exp(mu * P) is concave, so its chord over the output range lies
        # below it.
        ends = np.array(self._range_mw(unit))
        return self._largest(unit, np.polyfit(ends, omega * np.exp(mu * ends), 1)[None])
