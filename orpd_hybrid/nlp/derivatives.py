"""Exact sparse first and second derivatives of a model's expressions.

Nonlinear terms with the same expression tree form a group. CasADi differentiates each group's tree once, and evaluates
the result for all of the group's terms.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from orpd_hybrid.nlp.terms import External, Group, Shape, Terms
from orpd_hybrid.util.arrays import Floats, Ints


class Derivatives:
    """The values and sparse derivatives of a vector function r(x), such as a model's objective and constraints.

    `hessian` returns the lower triangle of the Hessian of the weighted sum of r's entries, sum(weights[i] * r[i]).
    """

    def __init__(self, terms: Terms) -> None:
        self.shape = rows, columns = len(terms.constant), len(terms.variables)
        self._constant = np.array(terms.constant)
        self._linear = _matrix(terms.linear, self.shape)
        self._groups = [_MappedGroup(shape, group, rows, terms.externals) for shape, group in terms.groups.items()]
        self._uses = sparse.hstack([sparse.csr_array((rows, 0)), *(group.uses for group in self._groups)], format="csr")
        self._uses_transposed = self._uses.T.tocsr()

        linear = self._linear.tocoo()
        self._linear_entries = linear.data
        fixed = linear.row, linear.col, np.arange(linear.nnz), np.ones(linear.nnz), linear.nnz
        self.jacobian_pattern, self._to_jacobian = _assembly([fixed, *(g.jacobian() for g in self._groups)], columns)
        self.hessian_pattern, self._to_hessian = _assembly([g.hessian() for g in self._groups], columns)

    def values(self, x: Floats) -> Floats:
        terms = np.concatenate([np.empty(0), *(group.value(x) for group in self._groups)])
        return self._constant + self._linear @ x + self._uses @ terms

    def jacobian(self, x: Floats) -> Floats:
        return self._to_jacobian @ np.concatenate([self._linear_entries, *(g.gradient(x) for g in self._groups)])

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        by_term = self._uses_transposed @ weights
        first = 0
        pieces = [np.empty(0)]
        for group in self._groups:
            count = len(group.variables)
            pieces.append((group.curvature(x).reshape(count, -1) * by_term[first : first + count, None]).ravel())
            first += count
        return self._to_hessian @ np.concatenate(pieces)


# This tuple says where a group of terms enters a sparse Jacobian or Hessian. Its fields are
# (row, column, source, weight, count). The group yields `count` derivative values, and weight[i] * values[source[i]] is
# added to the matrix entry (row[i], column[i]).
_Contribution = tuple[Ints, Ints, Ints, Floats, int]


class _MappedGroup:
    """The value, gradient and Hessian of all nonlinear terms that have one expression tree."""

    def __init__(self, shape: Shape, group: Group, rows: int, externals: list[External]) -> None:
        self.variables = np.array(group.variables, dtype=np.int64)
        numbers = np.array(group.numbers, dtype=float)
        self.uses = _matrix(group.uses, (rows, len(numbers)))
        x = ca.SX.sym("x", self.variables.shape[1])
        p = ca.SX.sym("p", numbers.shape[1])
        term = ca.SX(_symbolic(shape, x, p))
        gradient = ca.densify(ca.gradient(term, x)) if x.numel() else ca.SX(0, 1)
        hessian = ca.tril(ca.jacobian(gradient, x))
        self._pairs = hessian.sparsity().get_triplet()

        def mapped(output: Any, calls: Sequence[_ExternalCalls] = ()) -> _Mapped:
            return _Mapped(ca.Function("term", [x, p], [output], {"cse": True}), self.variables, numbers, calls)

        calls = [
            _ExternalCalls(mapped(ca.densify(_symbolic(argument, x, p))), numbers[:, slot : slot + 5], externals)
            for _, slot, argument in _external_nodes(shape)
        ]
        self.value = mapped(ca.densify(term), calls)
        self.gradient = mapped(gradient, calls)
        self.curvature = mapped(hessian, calls)

    def jacobian(self) -> _Contribution:
        uses = self.uses.tocoo()
        width = self.variables.shape[1]
        source = (uses.col[:, None] * width + np.arange(width)).ravel()
        rows = np.repeat(uses.row, width)
        weights = np.repeat(uses.data, width)
        return rows, self.variables.ravel()[source], source, weights, self.variables.size

    def hessian(self) -> _Contribution:
        a, b = (self.variables[:, slots].ravel() for slots in self._pairs)
        return np.maximum(a, b), np.minimum(a, b), np.arange(len(a)), np.ones(len(a)), len(a)


class _ExternalCalls:
    """One call of an external function in an expression tree, for all the nonlinear terms that have that tree.

    CasADi sees the function as its second-order Taylor polynomial, whose coefficients are among the terms' numbers.
    `update` expands it at the current argument, so that the value and both derivatives are exact there.
    """

    def __init__(self, arguments: Callable[[Floats], Floats], numbers: Floats, externals: list[External]) -> None:
        self._arguments = arguments
        self._functions = [externals[int(index)] for index in numbers[:, 0]]
        self._expansions = numbers[:, 1:]  # a view, with each term's argument, value, slope and curvature

    def update(self, x: Floats) -> None:
        arguments = self._arguments(x)
        for term in np.flatnonzero(arguments != self._expansions[:, 0]).tolist():
            argument = float(arguments[term])
            self._expansions[term] = argument, *self._functions[term].at(argument)


class _Mapped:
    """Evaluates one CasADi function for many nonlinear terms that differ only in their variables and constants.

    The inputs and outputs are in preallocated buffers, because CasADi's ordinary calls spend too long copying.
    """

    def __init__(self, function: Any, variables: Ints, numbers: Floats, calls: Sequence[_ExternalCalls]) -> None:
        self._calls = calls
        self._variables = variables
        self._numbers = numbers
        self._input = np.zeros(variables.shape)
        self._output = np.zeros(len(variables) * function.nnz_out(0))
        self._buffer, self._run = function.map(len(variables)).buffer()
        self._buffer.set_arg(0, self._input.data)
        self._buffer.set_arg(1, self._numbers.data)
        self._buffer.set_res(0, self._output.data)

    def __call__(self, x: Floats) -> Floats:
        for call in self._calls:
            call.update(x)
        x.take(self._variables, out=self._input)
        self._run()
        return self._output


def _external_nodes(shape: Shape) -> Iterator[Shape]:
    """Yield the calls of external functions in an expression tree. Each comes after the calls in its own argument."""
    for operand in shape[1:]:
        if isinstance(operand, tuple):
            yield from _external_nodes(operand)
    if shape[0] == "external":
        yield shape


def _symbolic(shape: Shape, x: Any, p: Any) -> Any:
    """Build the CasADi expression for an expression tree, with the variables x and the numeric parameters p."""
    match shape:
        case "var", slot:
            return x[slot]
        case "number", slot:
            return p[slot]
        case "power", base, exponent:
            return _symbolic(base, x, p) ** exponent
        case "external", slot, argument:
            step = _symbolic(argument, x, p) - p[slot + 1]
            return p[slot + 2] + p[slot + 3] * step + p[slot + 4] * step**2 / 2
    operation = shape[0]
    first, *others = [_symbolic(operand, x, p) for operand in shape[1:]]
    match operation:
        case "sum":
            return sum(others, first)
        case "product":
            return first * others[0]
        case "quotient":
            return first / others[0]
        case "negation":
            return -first
    return getattr(ca, operation)(first)


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    table = np.array(entries, dtype=float).reshape(-1, 3)
    return sparse.csr_array((table[:, 2], (table[:, 0].astype(int), table[:, 1].astype(int))), shape=shape)


def _assembly(contributions: list[_Contribution], columns: int) -> tuple[tuple[Ints, Ints], sparse.csr_array]:
    """Return the sparsity pattern of a Jacobian or Hessian, sorted by row, and a matrix that assembles its nonzeros.

    Multiplying that matrix by the concatenated derivatives of the individual terms gives the nonzero entries.
    """
    keys = [np.empty(0, np.int64)]
    sources = [np.empty(0, np.int64)]
    weights = [np.empty(0)]
    count = 0
    for row, column, source, weight, size in contributions:
        keys.append(row.astype(np.int64) * columns + column)
        sources.append(source + count)
        weights.append(weight)
        count += size
    distinct, entry = np.unique(np.concatenate(keys), return_inverse=True)
    summing = sparse.csr_array((np.concatenate(weights), (entry, np.concatenate(sources))), (len(distinct), count))
    return (distinct // columns, distinct % columns), summing
