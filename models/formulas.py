"""Translates the expression graph of a user's objective or constraint into smooth Pyomo expressions.

`abs`, `max` and `min` have kinks. Where the model gains from making a maximum small, the maximum becomes a variable
that is at least each of its pieces (epigraph form), which is exact. Elsewhere the kink is rounded off.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.formulas.analysis import as_scale, signs_of
from orpd_hybrid.core.formulas.entry import Entry
from orpd_hybrid.core.formulas.graph import ELEMENTWISE, Node
from orpd_hybrid.core.formulas.traced import Formula

# A direction says how the model uses a term. With MINIMISED, a larger term is never better, so a variable that is at
# least the term may stand for it. With MAXIMISED, one that is at most the term may. With EXACT, neither may.
MINIMISED = 1
MAXIMISED = -1
EXACT = 0

FORMULA_EPIGRAPH = "formula"  # the first part of the index of this module's variables in a block's `epigraph`
# A kink of abs, max or min that cannot be put in epigraph form is rounded off over about this width.
_CORNER_PU = 1e-4
_UNDER_ROOT = 1e-16  # This is added under a square root, whose slope would otherwise be infinite at 0.
# An operand of a nonlinear operation gets a variable of its own if it has more than this many occurrences of
# variables. That keeps the Hessian sparse. A sum gets one only if it is far longer.
_MAX_NONLINEAR_LENGTH = 12
_MAX_SUM_LENGTH = 200_000


class Term(NamedTuple):
    """One entry of a node of an expression graph, in the Pyomo model."""

    value: Any  # a float or a Pyomo expression
    length: int = 1  # roughly how many occurrences of variables the expression has
    # Whether the expression has an epigraph variable, which only bounds the quantity that it stands for.
    has_epigraph: bool = False

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, float)


def _constant(value: Any) -> Term:
    return Term(float(value), 0)


def _combined(value: Any, terms: Sequence[Term]) -> Term:
    return Term(value, sum(each.length for each in terms), any(each.has_epigraph for each in terms))


def declare_auxiliaries(block: pyo.Block) -> None:
    """Add the empty containers for the variables that formulas need, and for the constraints that define those."""
    block.intermediate = pyo.Var(pyo.Any, dense=False)
    block.definition = pyo.ConstraintList()
    # Each entry is a variable and a list of expressions. The variable starts at the largest of their values.
    block.auxiliaries = []
    # This becomes true if an epigraph variable is the operand of a nonlinear operation, such as a logarithm.
    block.has_curved_epigraph = False
    # If a kink is rounded off, `corner[0]` is its width. An equation fixes it, so that a solver can change the width
    # without building the model again.
    block.corner = pyo.Var(pyo.Any, dense=False, initialize=_CORNER_PU)
    block.corner_width = pyo.Constraint(pyo.Any)


def start_auxiliaries(block: pyo.Block) -> None:
    """Set each variable in `block.auxiliaries` to the value that the block's other variables give it."""
    for variable, pieces in block.auxiliaries:
        start = 0.0
        with suppress(ArithmeticError, TypeError, ValueError):  # A formula need not be defined at a poor start.
            start = float(max(pyo.value(piece, exception=False) for piece in pieces))
        variable.set_value(start if math.isfinite(start) else 0.0, skip_validation=True)


class Auxiliaries:
    """Adds to one Pyomo block the variables that stand for maxima and for long expressions.

    Each method's `scale` is the size of one p.u. in the unit of its terms, and the new variables are in per unit.
    """

    def __init__(self, block: pyo.Block) -> None:
        self._block = block

    def largest(self, pieces: Sequence[Term], direction: int, scale: float) -> Term:
        """Return the largest of the pieces."""
        varying = [each for each in pieces if not each.is_constant]
        floor = max((each.value for each in pieces if each.is_constant), default=-math.inf)
        if not varying or floor == math.inf:
            return _constant(floor)
        pieces = varying if floor == -math.inf else [*varying, _constant(floor)]
        if direction == MINIMISED and len(pieces) > 1:
            return self._epigraph([each.value for each in pieces], MINIMISED, scale)
        if len(pieces) == 1:
            return pieces[0]
        half = len(pieces) // 2
        halves = (self.largest(each, direction, scale) for each in (pieces[:half], pieces[half:]))
        a, b = (self.short(each, direction, scale) for each in halves)
        corner = self.rounded_abs(_combined(a.value - b.value, [a, b]), direction, scale)
        return _combined((a.value + b.value + corner.value) / 2, [a, b, corner])

    def rounded_abs(self, term: Term, direction: int, scale: float) -> Term:
        """Return a smooth approximation of |term|.

        If `direction` is MAXIMISED, it is at most |term|, so that a lower limit on it holds for |term| too.
        """
        block = self._block
        if not len(block.corner_width):
            block.corner_width[0] = block.corner[0] == _CORNER_PU
            block.auxiliaries.append((block.corner[0], [_CORNER_PU]))
        squared = term.value**2
        root = pyo.sqrt(squared + (scale * block.corner[0]) ** 2)
        return _combined(squared / root if direction == MAXIMISED else root, [term, term])

    def short(self, term: Term, direction: int, scale: float, most: int = _MAX_NONLINEAR_LENGTH) -> Term:
        """Return the term if variables occur in it at most `most` times, or else a new variable that stands for it."""
        if term.length <= most:
            return term
        if term.has_epigraph:
            # The hybrid method builds quadratic approximations of this model, which allow no epigraph variable in an
            # equation. So the new variable is tied to the term by an inequality.
            return self._epigraph([term.value], direction, scale)
        block = self._block
        variable = block.intermediate[len(block.intermediate)]
        block.definition.add(term.value / scale == variable)
        block.auxiliaries.append((variable, [term.value / scale]))
        return Term(scale * variable)

    def _epigraph(self, values: Sequence[Any], direction: int, scale: float) -> Term:
        """Return a term that is at least each of the values or, with MAXIMISED, at most each of them."""
        block = self._block
        variable = block.epigraph[FORMULA_EPIGRAPH, len(block.auxiliaries)]
        pieces = [value / (direction * scale) for value in values]
        for piece in pieces:
            block.definition.add(piece <= variable)
        block.auxiliaries.append((variable, pieces))
        return Term(direction * scale * variable, has_epigraph=True)


class Translation:
    """Builds the Pyomo expressions for one formula in one block, entry by entry and only where they are needed.

    `read(name, position, direction)` returns one entry of an input of the graph, such as a voltage.
    """

    def __init__(self, formula: Formula, block: pyo.Block, read: Callable[[str, int, int], Term]) -> None:
        self._formula = formula
        self._block = block
        self._auxiliaries = Auxiliaries(block)
        self._read = read
        self._signs = signs_of(formula.nodes)
        self._scales = {node: as_scale(slopes) for node, slopes in formula.slopes.items()}
        self._terms: dict[tuple[Entry, int], Term] = {}

    def entry(self, position: int, direction: int) -> Term:
        return self._term(Entry.of(self._formula.root, position), direction)

    def has_floor_at_zero(self, position: int) -> bool:
        """Return whether this entry of the formula can never be negative, as max(x, 0) cannot."""
        return self._sign(Entry.of(self._formula.root, position)) > 0

    def zero_conditions(self, position: int) -> list[Any]:
        """Return expressions in p.u. that are all at most 0 exactly where the formula's entry at `position` is 0.

        That entry must be one that is never negative, such as max(x, 0).

        The constraint max(x, 0) <= 0 leaves Ipopt no interior, whereas the equivalent x <= 0 does.
        """
        return list(self._at_most_zero(Entry.of(self._formula.root, position)))

    def _at_most_zero(self, entry: Entry) -> Iterator[Any]:
        parts = entry.operands
        is_nonnegative = [self._sign(each) > 0 for each in parts]
        varying = [each for each in parts if each.op != "constant"]
        if entry.op in ("max", "maximum") or (entry.op in ("add", "sum") and all(is_nonnegative)):
            for part in parts:
                yield from self._at_most_zero(part)
        elif (
            entry.op in ("multiply", "divide", "power", "sqrt")
            and all(is_nonnegative)
            and self._is_scaling(entry.node, varying)
        ):
            yield from self._at_most_zero(varying[0])
        elif entry.op == "abs":
            value = self._term(parts[0], EXACT).value / self._scale(entry)
            yield from (value, -value)
        else:
            yield self._term(entry, MINIMISED).value / self._scale(entry)

    def _is_scaling(self, node: Node, varying: list[Entry]) -> bool:
        """Return whether the node, a product, quotient, power or root, is 0 only where its one varying operand is 0."""
        constants = [each for each in node.operands if each.op == "constant"]
        is_numerator = node.op != "divide" or node.operands[0].op != "constant"
        return (
            len(varying) == 1
            and is_numerator
            and all(((each.data > 0) & (each.data < np.inf)).all() for each in constants)
        )

    def _sign(self, entry: Entry) -> int:
        """Return 1 if the entry is never negative, -1 if it is never positive, and otherwise 0."""
        signs = self._signs[entry.node]
        return 1 if signs.is_nonnegative[entry.at] else -int(signs.is_nonpositive[entry.at])

    def _scale(self, entry: Entry) -> float:
        return float(self._scales[entry.node][entry.at])

    def _term(self, entry: Entry, direction: int) -> Term:
        key = entry, direction
        if key not in self._terms:
            term = self._built(entry, direction)
            self._terms[key] = _constant(pyo.value(term.value)) if _is_fixed_variable(term.value) else term
        return self._terms[key]

    def _short(self, entry: Entry, direction: int) -> Term:
        """Return an entry for use in a nonlinear operation, with a new variable in place of a long expression."""
        term = self._auxiliaries.short(self._term(entry, direction), direction, self._scale(entry))
        self._terms[entry, direction] = term
        self._block.has_curved_epigraph |= term.has_epigraph
        return term

    def _built(self, entry: Entry, direction: int) -> Term:
        if entry.op == "constant":
            return _constant(entry.node.data[entry.at])
        if entry.op == "input":
            return self._read(entry.node.data, entry.at, direction)
        parts = entry.operands
        scale = self._scale(entry)
        match entry.op:
            case "add" | "sum":
                total = self._sum([self._term(each, direction) for each in parts])
                return self._auxiliaries.short(total, direction, scale, _MAX_SUM_LENGTH)
            case "negative":
                term = self._term(parts[0], -direction)
                return term._replace(value=-term.value)
            case "maximum" | "max":
                return self._auxiliaries.largest([self._term(each, direction) for each in parts], direction, scale)
            case "abs":
                return self._abs(parts[0], direction, scale)
            case "multiply" | "divide":
                return self._product(entry.op, parts[0], parts[1], direction)
            case "power":
                return self._power(parts[0], self._term(parts[1], EXACT).value, direction)
        operand = self._short(parts[0], direction if entry.op in ("sqrt", "exp", "log") else EXACT)
        if operand.is_constant:
            return _folded(entry.op, operand)
        value = operand.value + _UNDER_ROOT if entry.op == "sqrt" else operand.value
        return operand._replace(value=getattr(pyo, entry.op)(value))

    def _sum(self, terms: list[Term]) -> Term:
        offset = sum(each.value for each in terms if each.is_constant)
        varying = [each for each in terms if not each.is_constant]
        if not (varying and math.isfinite(offset)):
            return _constant(offset)
        return _combined(sum((each.value for each in varying), offset), varying)

    def _abs(self, part: Entry, direction: int, scale: float) -> Term:
        if sign := self._sign(part):
            term = self._term(part, sign * direction)
            return term._replace(value=sign * term.value)
        term = self._term(part, EXACT) if direction == MINIMISED else self._short(part, EXACT)
        if term.is_constant:
            return _folded("abs", term)
        if direction == MINIMISED:
            return self._auxiliaries.largest([term, term._replace(value=-term.value)], direction, scale)
        return self._auxiliaries.rounded_abs(term, direction, scale)

    def _product(self, op: str, left: Entry, right: Entry, direction: int) -> Term:
        if op == "multiply" and left.op == "constant":
            left, right = right, left
        may_be_constant = op == "divide" or self._formula.slopes[right.node][right.at] == 0
        factor = self._term(right, EXACT) if may_be_constant else None
        if factor and factor.is_constant:
            weight = factor.value if op == "multiply" else _folded("divide", _constant(1), factor).value
            # An entry with a weight of 0 is not built, because nothing would bound its epigraph variables.
            if weight == 0:
                return _constant(0)
            term = self._term(left, direction if weight > 0 else -direction)
            return _folded(op, term, factor) if term.is_constant else term._replace(value=weight * term.value)
        # An operand may be replaced by an epigraph variable, which only bounds it, if the other operand's sign is
        # known. Such a bound keeps the operand's sign only if it errs away from 0. A divisor must keep its sign, and so
        # must both operands if both are replaced.
        left_direction = direction * self._sign(right)
        right_direction = direction * self._sign(left) * (1 if op == "multiply" else -1)
        right_keeps_sign = right_direction * self._sign(right) > 0
        if not right_keeps_sign and (left_direction or op == "divide"):
            right_direction = EXACT
        if right_direction and left_direction * self._sign(left) <= 0:
            left_direction = EXACT
        a = self._short(left, left_direction)
        b = self._short(right, right_direction)
        if a.is_constant and b.is_constant:
            return _folded(op, a, b)
        return _combined(a.value * b.value if op == "multiply" else a.value / b.value, [a, b])

    def _power(self, base: Entry, exponent: float, direction: int) -> Term:
        if exponent == 0:
            return _constant(1)
        if exponent == 1:
            return self._term(base, direction)
        if base.op == "abs" and exponent % 2 == 0:
            return self._power(base.operands[0], exponent, direction)
        # The power is monotonic in a base that never changes sign. An epigraph variable may replace that base only if
        # the variable errs away from 0, or else it could cross 0.
        sign = self._sign(base)
        grows_with_size = exponent > 0 and (sign > 0 or exponent % 2 == 0)
        term = self._short(base, sign if grows_with_size and direction == MINIMISED else EXACT)
        if term.is_constant:
            return _folded("power", term, _constant(exponent))
        value = term.value + _UNDER_ROOT if exponent % 1 else term.value
        return term._replace(value=value**exponent)


def _folded(op: str, *constants: Term) -> Term:
    with np.errstate(all="ignore"):
        return _constant(ELEMENTWISE[op](*(each.value for each in constants)))


def _is_fixed_variable(value: Any) -> bool:
    return not isinstance(value, float) and value.is_variable_type() and value.fixed
