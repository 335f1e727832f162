"""Splits Pyomo expressions into a linear part and nonlinear terms, and groups those terms by shape.

A shape is a term's expression tree with placeholders for its variables and numbers. The model of a grid of any size has
only a few dozen shapes.
"""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import numeric_expr as expr
from pyomo.core.expr.numvalue import value

from orpd_hybrid.errors import InputError

# A shape is an expression tree of tuples, with numbered placeholders for its variables and numbers. Each tuple is
# ("var", placeholder), ("number", placeholder), ("power", base, exponent), ("external", placeholder, argument) or
# (operation, *operands). An external function has five numbers, from its placeholder on: its index in
# `Terms.externals`, and room for an argument and for the function's value, slope and curvature at that argument.
Shape = tuple[Any, ...]

_OPERATIONS = (
    (expr.SumExpression, "sum"),
    (expr.ProductExpression, "product"),
    (expr.DivisionExpression, "quotient"),
    (expr.NegationExpression, "negation"),
)
FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "atan")


class External(NamedTuple):
    """A Pyomo `ExternalFunction` of one argument, which is written in Python and supplies its own derivatives."""

    function: Any
    identifier: int

    def at(self, argument: float) -> tuple[float, float, float]:
        """Return the function's value, and its first and second derivatives."""
        result, gradient, hessian = self.function.evaluate_fgh([argument, self.identifier])
        return result, gradient[0], hessian[0]


@dataclass
class Group:
    """The nonlinear terms that share one expression tree, with each term's own variables and numbers."""

    variables: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)
    # Each entry (row, term, coefficient) says that the objective or constraint number `row` contains `coefficient`
    # times this group's nonlinear term number `term`.
    uses: list[tuple[int, int, float]] = field(default_factory=list)


class Terms:
    """A list of Pyomo expressions (rows), split into constants, linear entries and nonlinear terms.

    Expression r is the sum of constant[r], its entries in `linear`, and its multiples of nonlinear terms. Terms with
    the same expression tree form a `Group`, whose `uses` lists those multiples.
    """

    def __init__(self, rows: list[Any]) -> None:
        self.variables: list[Any] = []
        self.constant = [0.0] * len(rows)
        # Each entry (row, variable, coefficient) is a linear term of the objective or constraint number `row`.
        self.linear: list[tuple[int, int, float]] = []
        self.groups: dict[Shape, Group] = {}
        self.externals: list[External] = []
        self._columns: dict[int, int] = {}
        self._seen: dict[int, tuple[Group, int]] = {}
        self._known: dict[tuple[Any, ...], int] = {}
        for row, expression in enumerate(rows):
            self._split(expression, row, 1.0)

    def column(self, variable: Any) -> int:
        """Return a Pyomo variable's index in the solver's vector of variables. A new variable gets the next index."""
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def _split(self, node: Any, row: int, coefficient: float) -> None:
        """Add `coefficient` times the Pyomo expression `node` to expression number `row`.

        The constant, linear and nonlinear parts of `node` are recorded separately.
        """
        if coefficient == 0:
            return
        if _is_number(node):
            self.constant[row] += coefficient * value(node)
        elif node.is_variable_type():
            self.linear.append((row, self.column(node), coefficient))
        elif node.is_named_expression_type():
            self._split(node.expr, row, coefficient)
        elif isinstance(node, expr.SumExpression):
            for operand in node.args:
                self._split(operand, row, coefficient)
        elif isinstance(node, expr.NegationExpression):
            self._split(node.args[0], row, -coefficient)
        elif isinstance(node, expr.ProductExpression) and _is_number(node.args[0]):
            self._split(node.args[1], row, coefficient * value(node.args[0]))
        elif isinstance(node, expr.DivisionExpression) and _is_number(node.args[1]):
            self._split(node.args[0], row, coefficient / value(node.args[1]))
        else:
            group, term = self._seen.get(id(node)) or self._register(node)
            group.uses.append((row, term, coefficient))

    def _register(self, node: Any) -> tuple[Group, int]:
        """Record the nonlinear Pyomo expression `node` in the group of terms that have the same expression tree.

        Return that group and the term's index in it. Identical terms share one index.
        """
        variables: list[int] = []
        numbers: list[float] = []
        group = self.groups.setdefault(self._shape(node, variables, numbers), Group())
        term = self._known.setdefault((id(group), *variables, *numbers), len(group.variables))
        if term == len(group.variables):
            group.variables.append(variables)
            group.numbers.append(numbers)
        self._seen[id(node)] = group, term
        return group, term

    def _shape(self, node: Any, variables: list[int], numbers: list[float]) -> Shape:
        """Return the tree of the Pyomo expression `node`, with placeholders for its variables and numbers.

        The variables' indices and the numbers that the placeholders stand for are appended to the two lists.
        """
        if _is_number(node):
            numbers.append(value(node))
            return "number", len(numbers) - 1
        if node.is_variable_type():
            if (column := self.column(node)) not in variables:
                variables.append(column)
            return "var", variables.index(column)
        if node.is_named_expression_type():
            return self._shape(node.expr, variables, numbers)
        if isinstance(node, expr.PowExpression) and _is_number(node.args[1]):
            return "power", self._shape(node.args[0], variables, numbers), value(node.args[1])
        # Pyomo adds an identifier to the arguments of an external function that is written in Python.
        if isinstance(node, expr.ExternalFunctionExpression) and _is_in_python(node) and node.nargs() == 2:
            self.externals.append(External(node._fcn, value(node.args[1])))
            slot = len(numbers)
            numbers += [len(self.externals) - 1, math.nan, 0.0, 0.0, 0.0]
            return "external", slot, self._shape(node.args[0], variables, numbers)
        return _operation(node), *(self._shape(operand, variables, numbers) for operand in node.args)


def _is_number(node: Any) -> bool:
    if type(node) is float or type(node) is int:
        return True
    if not hasattr(node, "is_variable_type"):
        return isinstance(node, Real)
    return bool(node.fixed) if node.is_variable_type() else not node.is_potentially_variable()


def _is_in_python(call: Any) -> bool:
    return isinstance(call._fcn, PythonCallbackFunction)


def _operation(node: Any) -> str:
    for kind, name in _OPERATIONS:
        if isinstance(node, kind):
            return name
    if isinstance(node, expr.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
        return str(node.getname())
    raise InputError(f"The model holds {node}, which is not smooth or not supported. Use + - * / ** and {FUNCTIONS}.")
