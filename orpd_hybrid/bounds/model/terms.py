"""The convex functions from which formulas are relaxed. Each is a new variable, with constraints on that variable."""

import math
from collections.abc import Iterator, Sequence
from itertools import product as every_pair
from typing import NamedTuple

import numpy as np

from orpd_hybrid.bounds.choice import Pool, followed_set_points
from orpd_hybrid.bounds.conic import ONE, Constraints, Form, total
from orpd_hybrid.bounds.model.equations import Equations
from orpd_hybrid.bounds.model.lifting import UNIT, Lifting
from orpd_hybrid.bounds.ranges import Ranges
from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import CONTROL_TOLERANCE, POWER_TOLERANCE_MVA
from orpd_hybrid.util.arrays import Floats

_MARGIN = 1e-12  # this margin covers the rounding error of a voltage magnitude that is solved from a linear expression
# A linear expression may have this many terms. Like terms are never merged, so without a limit a formula that reuses
# its parts could grow exponentially.
_MAX_TERMS = 1_000_000


class Unrelaxable(Exception):
    """A formula has no convex relaxation here. The message is a noun phrase for the operation that prevents one."""


class Term(NamedTuple):
    """One number of a formula, as a linear expression in the relaxation's variables.

    Every feasible dispatch has values of the variables at which `form` equals the number if `curvature` is 0, is at
    most the number if `curvature` is 1 (convex), and is at least the number if `curvature` is -1 (concave).
    """

    form: Form
    unit: float = 0.0  # the typical size of the number's changes, which only serves to scale the program
    curvature: int = 0
    curved_by: str = ""  # the operation that makes the term convex or concave, such as "abs"

    def times(self, factor: float) -> "Term":
        if not math.isfinite(factor):
            raise Unrelaxable("a constant that is not finite")
        curvature = self.curvature * int(np.sign(factor))
        return Term(self.form * factor, self.unit * abs(factor), curvature, self.curved_by)

    def curved(self, curvature: int) -> "Term":
        """Return this term. Raise Unrelaxable if it has the opposite of this curvature."""
        if self.curvature == -curvature:
            raise self.not_convex()
        return self

    def not_convex(self) -> Unrelaxable:
        return Unrelaxable(f"{self.curved_by} in a way that is not convex")


def constant_term(value: float) -> Term:
    return Term(ONE).times(value)


def sum_of(terms: Sequence[Term]) -> Term:
    curved = max(terms, key=lambda term: (abs(term.curvature), term.curvature))
    if curved.curvature:
        terms = [term.curved(curved.curvature) for term in terms]
    if sum(len(term.form.terms) for term in terms) > _MAX_TERMS:
        raise Unrelaxable(f"a sum of more than {_MAX_TERMS:,} terms")
    return curved._replace(form=total(term.form for term in terms), unit=max(term.unit for term in terms))


class Terms:
    """Creates the variables that formulas need, and collects constraints on them that hold at every feasible point."""

    def __init__(self, lifting: Lifting, equations: Equations, pools: Sequence[Pool]) -> None:
        self._lifting = lifting
        self._equations = equations
        self._pools = pools
        self._sizes: dict[int, Term] = {}  # the variable for the size of a site, by control
        self._zero: list[Form] = []
        self._nonnegative: list[Form] = []
        self._norms: list[tuple[list[Form], Form]] = []  # each vector's norm is at most the expression beside it
        self._magnitudes: dict[int, Form] = {}  # the variable for a node's voltage magnitude, by node
        self._node_of_variable: dict[int, int] = {}
        self._settings: dict[int, Term] = {}  # the variable for a tap's or a shunt's setting, by control
        # Each entry is a node, a voltage c, and an expression that is at least max(v - c, 0) for the node's voltage v.
        self._hinges: list[tuple[int, float, Form]] = []

    def magnitude(self, node: int) -> Term:
        """Return a term for a node's voltage magnitude v.

        The relaxation's own variable is w = v^2, so v is held below sqrt(w) and above a chord of sqrt(w).
        """
        if node not in self._magnitudes:
            self._magnitudes[node] = vm = self._lifting.variable(1.0, node)
            self._node_of_variable[vm.terms[0][0]] = node
            self._square_at_most(vm, self._equations.squared(node))
            self._hinges.append((node, 0.0, vm))
        return Term(self._magnitudes[node], 1.0)

    def setting(self, control: int) -> Term:
        controls = self._lifting.system.controls
        size = max(map(abs, controls[control].span)) + 1e-6
        if controls.effect[control] == Effect.PLACE:
            raise Unrelaxable(f"the place of a site ({controls.names[control]})")
        if controls.effect[control] == Effect.SIZE:
            return self._size(control, size)
        if controls.effect[control] == Effect.VOLTAGE:
            node = int(controls.target[control])
            if control not in followed_set_points(self._lifting.system):
                raise Unrelaxable(f"a set point that its bus does not follow ({controls.names[control]})")
            vm = sum_of([self.magnitude(node), constant_term(-controls.offset[control].real)])
            return vm.times(1 / controls.gain[control].real)
        if self._equations.below[control] == UNIT:
            return Term(self._equations.above[control], size)
        if control not in self._settings:
            self._settings[control] = Term(self._lifting.variable() * size, size)
        return self._settings[control]

    def _size(self, control: int, unit: float) -> Term:
        """Return a term for the size of a site, which is tied to the grid only through the sum over its group."""
        if control not in self._sizes:
            pool = next(each for each in self._pools if control in each.sites)
            lower, upper = self._lifting.system.controls[control].span
            shares = [self._lifting.variable() for _ in pool.sites]
            for site, share in zip(pool.sites.tolist(), shares, strict=True):
                self._sizes[site] = Term(share * unit, unit)
                self._nonnegative += [share - (lower - 2 * CONTROL_TOLERANCE) / unit]
                self._nonnegative += [(upper + 2 * CONTROL_TOLERANCE) / unit - share]
            built = total(self.setting(candidate).form for candidate in pool.candidates.tolist())
            self._zero.append(total(shares) - built * (1 / unit))
        return self._sizes[control]

    def reactive_output(self, node: int) -> Term:
        """Return the Q that a node's generators supply, in p.u.

        Q gets a variable of its own if it has limits. The proof of the lower bound deducts an error that grows with
        each variable's largest magnitude, and the Q limits cap Q far lower than the voltage limits cap its expression.
        """
        system = self._lifting.system
        limits = system.limits.enforced()
        unit = self._lifting.power_unit
        output = self._equations.output[node].imag
        largest = max(abs(limits.q_min[node]), abs(limits.q_max[node])) + 2 * POWER_TOLERANCE_MVA / system.grid.base_mva
        if not (system.grid.is_source[node] and math.isfinite(largest)):
            return Term(output, unit)
        variable = self._lifting.variable((largest + 1e-6) / unit)
        self._zero.append(variable - output * (1 / unit))
        return Term(variable * unit, unit)

    def largest(self, pieces: Sequence[Term], name: str) -> Term:
        """Return the maximum of convex terms. `name` is the operation as the user wrote it."""
        unit = max(piece.unit for piece in pieces) or 1.0
        forms = [piece.curved(1).form * (1 / unit) for piece in pieces]
        top = self._lifting.variable_up_to(forms)
        self._nonnegative += [top - form for form in forms]
        floors = [form.at(np.ones(1)).real for form in forms if not any(column for column, _ in form.terms)]
        for form in forms if floors else []:
            if (line := self._line_in_a_voltage(form)) and line[1] > 0:
                node, slope, at_zero = line
                self._hinges.append((node, (max(floors) - at_zero) / slope, (top - max(floors)) * (1 / slope)))
        return Term(top * unit, unit, 1, name)

    def square(self, term: Term) -> Term:
        """Return a convex term for the square of `term`.

        The term's linear expression must never be larger in magnitude than the true value that it stands for.
        """
        if not term.curvature and (line := self._line_in_a_voltage(term.form)):
            node, slope, at_zero = line
            form = slope**2 * self._equations.squared(node) + 2 * slope * at_zero * self._magnitudes[node] + at_zero**2
            return Term(form, slope**2)
        unit = term.unit or 1.0
        scaled = term.form * (1 / unit)
        square = self._lifting.variable_up_to([scaled], power=2)
        self._square_at_most(scaled, square)
        return Term(square * unit**2, unit**2, 1, "a square")

    def norm(self, terms: Sequence[Term]) -> Term:
        """Return a convex term for the Euclidean norm of `terms`.

        No term's linear expression may be larger in magnitude than the true value that it stands for.
        """
        unit = max(term.unit for term in terms) or 1.0
        forms = [term.form * (1 / unit) for term in terms]
        norm = self._lifting.variable_up_to([total(forms)])
        self._norms.append((forms, norm))
        return Term(norm * unit, unit, 1, "sqrt")

    def root(self, term: Term) -> Term:
        """Return the square root of a concave term. This excludes the points at which the term is negative."""
        unit = term.unit or 1.0
        scaled = term.curved(-1).form * (1 / unit)
        root = self._lifting.variable_up_to([scaled], power=0.5)
        self._square_at_most(root, scaled)
        return Term(root * math.sqrt(unit), math.sqrt(unit), -1, "sqrt")

    def require(self, term: Term, limit: float) -> None:
        """Add the constraint that a convex term is at most `limit`."""
        room = sum_of([constant_term(limit), term.curved(1).times(-1)]).form
        self._nonnegative.append(room * (1 / (max(term.unit, abs(limit)) or 1.0)))
        # An upper limit on one voltage magnitude is stated on its square too. The square is a variable of the
        # relaxation, so that limit is exact.
        if (line := self._line_in_a_voltage(room)) and line[1] < 0:
            node, slope, at_zero = line
            highest = max(-at_zero / slope + _MARGIN, 1e-3)
            self._nonnegative.append(1 - self._equations.squared(node) * highest**-2)

    def _square_at_most(self, form: Form, ceiling: Form) -> None:
        self._norms.append(([ceiling - 1, 2 * form], ceiling + 1))

    def _line_in_a_voltage(self, form: Form) -> tuple[int, float, float] | None:
        """Return (node, a, b) if the expression is a v + b for one node's voltage magnitude v, and otherwise None."""
        columns = {column for column, _ in form.terms} - {0}
        if len(columns) != 1 or (node := self._node_of_variable.get(min(columns))) is None:
            return None
        slope = math.fsum(value.real for column, value in form.terms if column)
        return node, slope, math.fsum(value.real for column, value in form.terms if not column)

    def add_equations(self, rows: Constraints) -> None:
        """Add the constraints that do not depend on the ranges of the voltages and controls."""
        for form in self._zero:
            rows.zero(form)
        for form in self._nonnegative:
            rows.nonnegative(form)
        for forms, radius in self._norms:
            rows.norm_within(forms, radius)

    def add_ranges(self, rows: Constraints, ranges: Ranges) -> None:
        """Add the chords under voltage magnitudes, and McCormick's inequalities for the settings of taps and shunts."""
        equations = self._equations
        for node, corner, hinge in self._hinges:
            lower, upper = np.maximum(ranges.vm[node], corner)
            if 0 < upper < math.inf:
                chord = (equations.squared(node) + lower * upper) * (1 / (lower + upper))
                rows.nonnegative(hinge + corner + _MARGIN - chord)
        for control, (setting, size, *_) in self._settings.items():
            squared = equations.squared(equations.below[control])
            ends = zip((1, -1), ranges.setting[control], strict=True)
            squared_ends = zip((1, -1), ranges.vm[equations.below[control]] ** 2, strict=True)
            for (sign, end), (other_sign, squared_end) in every_pair(ends, squared_ends):
                if math.isfinite(squared_end):
                    product = equations.above[control] - end * squared - squared_end * (setting - end)
                    rows.nonnegative(product * (sign * other_sign / size))

    def errors_at(self, x: Floats) -> Iterator[tuple[int, int, float]]:
        """Yield how far each variable for a voltage magnitude or a setting is from its true value at the point x.

        Each item is the variable's index, the voltage phasor whose wide range allows the error, and the error.
        """
        equations = self._equations
        for variable, node in self._node_of_variable.items():
            yield variable, node, math.sqrt(abs(equations.squared(node).at(x))) - x[variable]
        for control, (setting, size, *_) in self._settings.items():
            phasor = equations.below[control]
            yield setting.terms[0][0], phasor, abs(equations.setting_at(control, x) - setting.at(x).real) / size
