"""Relaxes the expression graphs of objectives and constraints, by the rules of disciplined convex programming."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from orpd_hybrid.bounds.choice import Pool
from orpd_hybrid.bounds.conic import Constraints
from orpd_hybrid.bounds.model.entries import Entries
from orpd_hybrid.bounds.model.equations import Equations
from orpd_hybrid.bounds.model.fuel import CostForm, EmissionForm
from orpd_hybrid.bounds.model.lifting import Lifting
from orpd_hybrid.bounds.model.objectives import LossForm, ObjectiveForm
from orpd_hybrid.bounds.model.terms import Term, Terms, Unrelaxable, constant_term, sum_of
from orpd_hybrid.core.formulas.entry import Entry
from orpd_hybrid.core.limit_kinds.constraints import FormulaConstraint
from orpd_hybrid.errors import InputError, abridge

_CURVES = {"cost_per_h": ("cost", CostForm), "emission_t_per_h": ("emission", EmissionForm)}
# These are the words by which a notice names an operation or an input that has no relaxation.
_IN_WORDS = {
    "call": "a function that cannot be traced",
    "multiply": "a product of two quantities that vary",
    "divide": "a division by a quantity that varies",
    "power": "a power other than 0.5, 1 and 2",
    "va": "va_degree",
    "l_index": "lindex",
}


class OwnForm(ObjectiveForm):
    """A user's objective, as a linear expression in the variables of the convex relaxation.

    The constraints on those variables are kept by the `RelaxedFormulas` that built the expression.
    """

    def __init__(self, term: Term, lowest: float) -> None:
        self._lowest = lowest
        self.unit = term.unit or 1.0
        self.form = term.form * (1 / self.unit)

    def value(self, level: float) -> float:
        return max(level * self.unit, self._lowest)


class RelaxedFormulas:
    """The part of the relaxation that comes from `Grid.formulas`: its constraints, and any objective that is asked for.

    `notices` names the constraints that are left out.
    """

    def __init__(self, lifting: Lifting, equations: Equations, pools: Sequence[Pool]) -> None:
        self._lifting = lifting
        self._equations = equations
        self._entries = Entries(lifting.system.grid.formulas)
        self._relaxed: dict[Entry, Term] = {}
        self._curves: dict[str, ObjectiveForm] = {}
        self.terms = Terms(lifting, equations, pools)
        self.notices: list[str] = []
        # A constraint is broken where it takes the root of a negative number, so the relaxation may exclude such
        # points. A point is still feasible if only its objective is undefined.
        self._may_limit_radicands = True
        self._require_constraints()
        self._may_limit_radicands = False

    def objective(self, name: str) -> OwnForm:
        """Return the user's objective of this name. Raise Unrelaxable if it has no relaxation."""
        formula = self._lifting.system.grid.formulas.objectives[name]
        entry = Entry.of(formula.root, 0)
        term = sum_of([self._term(entry).curved(1), constant_term(-formula.noise[0])])
        return OwnForm(term, 0.0 if self._entries.has_sign(entry, 1) else -math.inf)

    def add_equations(self, rows: Constraints) -> None:
        self.terms.add_equations(rows)
        for curve in self._curves.values():
            curve.add_equations(rows, range(self._lifting.phasors))

    def _require_constraints(self) -> None:
        """Add each entry of each constraint that applies, widened by its tolerance and by the power flow's noise."""
        system = self._lifting.system
        formulas = system.grid.formulas
        lower, upper = (ends * formulas.scale for ends in FormulaConstraint().bounds(system.grid, system.limits))
        left_out: dict[str, dict[str, None]] = defaultdict(dict)
        for (constraint, at), lowest, highest in zip(formulas.entries, lower, upper, strict=True):
            entry = Entry.of(constraint.formula.root, at)
            margin = constraint.tolerance + constraint.formula.noise[at]
            try:
                self._require(entry, 1, highest + margin)
                self._require(entry, -1, margin - lowest)
            except Unrelaxable as error:
                place = f" at {constraint.entry_names[at]}" if constraint.entry_names[at] else ""
                left_out[str(error)][f"'{constraint.elements[at]}'{place}"] = None
        for cause, names in left_out.items():
            self.notices.append(
                f"The bound leaves out the constraint {abridge(names)}, which uses {cause}. "
                "The bound still holds, but may be weaker."
            )

    def _require(self, entry: Entry, sign: int, limit: float) -> None:
        """Add the constraint sign * entry <= limit.

        The formula's outer operations are first undone on both sides, as a / 2 <= 1 becomes a <= 2. That makes a limit
        on a quotient convex, such as one on a loading or on a power factor, although the quotient itself is not.
        """
        entries = self._entries
        if limit == math.inf:
            return
        operands = entry.operands
        varying = [each for each in operands if entries.constant(each) is None]
        if entries.constant(entry) is not None:
            self.terms.require(self._term(entry).times(sign), limit)
        elif (multiple := entries.as_multiple(entry)) and 0 < abs(multiple[0]) < math.inf:
            factor, operand = multiple
            self._require(operand, sign if factor > 0 else -sign, limit / abs(factor))
        elif entry.op == "add" and len(varying) == 1:
            self._require(varying[0], sign, limit - sign * sum(entries.constant(each) or 0.0 for each in operands))
        elif entry.op in ("max", "maximum") and sign > 0:
            for each in dict.fromkeys(operands):
                self._require(each, sign, limit)
        elif entry.op == "divide" and operands[1].op in ("input", "sqrt", "abs") and entries.has_sign(operands[1], 1):
            above, below = map(self._term, operands)
            self.terms.require(sum_of([above.times(sign), below.times(-limit)]), 0.0)
        else:
            self.terms.require(self._term(entry).times(sign), limit)

    def _term(self, entry: Entry) -> Term:
        if entry not in self._relaxed:
            self._relaxed[entry] = self._new_term(entry)
        return self._relaxed[entry]

    def _new_term(self, entry: Entry) -> Term:
        entries = self._entries
        operands = entry.operands
        if (value := entries.constant(entry)) is not None:
            return constant_term(value)
        if multiple := entries.as_multiple(entry):
            return self._term(multiple[1]).times(multiple[0])
        if base := entries.as_square(entry):
            return self.terms.square(self._no_larger_than(base))
        exponent = entries.constant(operands[1]) if entry.op == "power" else None
        match entry.op:
            case "input":
                return self._input(entry.node.data, entry.at)
            case "add" | "sum":
                return sum_of([self._term(each) for each in operands])
            case "maximum" | "max":
                return self.terms.largest([self._term(each) for each in operands], "max or min")
            case "abs":
                inner = self._no_larger_than(operands[0])._replace(curvature=0)
                return self.terms.largest([inner, inner.times(-1), constant_term(0)], "abs")
            case "power" if exponent == 1:
                return self._term(operands[0])
            case "sqrt" | "power" if exponent in (None, 0.5):
                squared = list(self._summed_squares(operands[0]))
                if None not in squared:
                    return self.terms.norm([each for each in squared if each])
                if self._may_limit_radicands:
                    return self.terms.root(self._term(operands[0]))
                raise Unrelaxable("sqrt of something other than a sum of squares")
        raise Unrelaxable(_IN_WORDS.get(entry.op, entry.op))

    def _no_larger_than(self, entry: Entry) -> Term:
        """Return a relaxed term for one number of a formula, whose magnitude is convex and at most that number's.

        Raise Unrelaxable if there is no such term.
        """
        term = self._term(entry)
        if term.curvature and not self._entries.has_sign(entry, term.curvature):
            raise term.not_convex()
        return term

    def _summed_squares(self, entry: Entry) -> Iterator[Term | None]:
        """Yield the terms whose squares add up to the entry, and None for each part of the entry that is no square."""
        entries = self._entries
        if (value := entries.constant(entry)) is not None:
            yield constant_term(math.sqrt(value)) if value >= 0 else None
        elif base := entries.as_square(entry):
            yield self._no_larger_than(base)
        elif (multiple := entries.as_multiple(entry)) and multiple[0] > 0:
            yield from (each and each.times(math.sqrt(multiple[0])) for each in self._summed_squares(multiple[1]))
        elif entry.op in ("add", "sum"):
            for operand in entry.operands:
                yield from self._summed_squares(operand)
        else:
            yield None

    def _input(self, name: str, at: int) -> Term:
        """Return an entry of the attribute `name` of a power flow's `Quantities`."""
        lifting = self._lifting
        equations = self._equations
        match name:
            case "vm":
                return self.terms.magnitude(at)
            case "setting":
                return self.terms.setting(at)
            case "q":
                return self.terms.reactive_output(at)
            case "p":
                return Term(equations.output[at].real, lifting.power_unit)
            case "p_flow" | "q_flow":
                power = equations.ends[at // 2][at % 2]
                return Term(power.real if name == "p_flow" else power.imag, lifting.power_unit)
            case "loss_mw":
                loss = LossForm(lifting, equations, math.inf)
                return Term(loss.form * loss.unit, loss.unit)
        if name not in _CURVES:
            raise Unrelaxable(_IN_WORDS.get(name, name))
        title, form_type = _CURVES[name]
        if name not in self._curves:
            try:
                self._curves[name] = form_type(lifting, equations, math.inf)
            except InputError:
                raise Unrelaxable(f"{title} without limits on every unit's output") from None
            self.notices += self._curves[name].notices
        curve = self._curves[name]
        return Term(curve.form * curve.unit, curve.unit, 1, title)
