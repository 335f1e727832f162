"""Linear expressions (the class `Form`), and conic constraints on them. Variable 0 is the constant 1."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import sparse

from orpd_hybrid.util.arrays import Floats


class Form:
    """A linear expression in real variables, with complex coefficients.

    Like terms are never merged, so the sum of their magnitudes bounds the rounding error, even under cancellation.
    """

    __slots__ = ("terms",)
    __array_ufunc__ = None  # this makes NumPy defer to Form, so that a NumPy number times a Form is a Form

    def __init__(self, terms: Iterable[tuple[int, complex]] = ()) -> None:
        self.terms = list(terms)

    def __add__(self, other: "Form | complex") -> "Form":
        return Form(self.terms + (other.terms if isinstance(other, Form) else [(0, other)]))

    def __mul__(self, factor: complex) -> "Form":
        factor = complex(factor)
        return Form([(column, factor * value) for column, value in self.terms])

    def __neg__(self) -> "Form":
        return self * -1

    def __sub__(self, other: "Form | complex") -> "Form":
        return self + -other

    def __rsub__(self, other: complex) -> "Form":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def real(self) -> "Form":
        return Form([(column, value.real) for column, value in self.terms if value.real])

    @property
    def imag(self) -> "Form":
        return Form([(column, value.imag) for column, value in self.terms if value.imag])

    def at(self, x: Floats) -> complex:
        return complex(sum(value * x[column] for column, value in self.terms))


ONE = Form([(0, 1.0)])


def total(forms: Iterable[Form]) -> Form:
    return Form(term for form in forms for term in form.terms)


class Cone(Enum):
    ZERO = "zero"
    NONNEGATIVE = "nonnegative"
    SECOND_ORDER = "second order"  # in this cone, the first row's value is at least the norm of the other rows
    # A positive semidefinite matrix. The cone's rows hold its upper triangle, column by column, with the off-diagonal
    # entries multiplied by sqrt(2).
    SEMIDEFINITE = "semidefinite"


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """A set of conic constraints.

    At every feasible point x, each row of `matrix @ x` is within its `allowance` of lying in its cone.
    """

    matrix: sparse.csr_array
    # For each coefficient of the constraint matrix, this holds the sum of the magnitudes of the terms that were added
    # to form it. That sum bounds the coefficient's rounding error.
    sizes: sparse.csr_array
    allowance: Floats
    cones: tuple[tuple[Cone, int], ...]  # each cone with its number of rows, in the order of the rows

    def __add__(self, other: "ConicProgram") -> "ConicProgram":
        return ConicProgram(
            sparse.vstack([self.matrix, other.matrix], format="csr"),
            sparse.vstack([self.sizes, other.sizes], format="csr"),
            np.concatenate([self.allowance, other.allowance]),
            self.cones + other.cones,
        )


class Constraints:
    """Collects the constraints of a conic program, as rows of linear expressions.

    An equation or inequality uses only the real part of a complex expression, while a norm or a Hermitian matrix also
    uses its imaginary part.
    """

    def __init__(self) -> None:
        self._rows: list[Form] = []
        self._allowance: list[float] = []
        self._cones: list[tuple[Cone, int]] = []

    def _add(self, cone: Cone, rows: Sequence[Form], allowance: float = 0.0) -> Form:
        self._rows += rows
        self._allowance += [allowance] * len(rows)
        joins = cone in (Cone.ZERO, Cone.NONNEGATIVE) and self._cones and self._cones[-1][0] is cone
        self._cones.append((cone, len(rows) + (self._cones.pop()[1] if joins else 0)))
        return Form([(len(self._rows) - 1, 1.0)])

    def nonnegative(self, form: Form) -> None:
        self._add(Cone.NONNEGATIVE, [form])

    def zero(self, form: Form, allowance: float = 0.0) -> Form:
        """Add the constraint form == 0. Return its shadow price, as a linear expression in the multipliers."""
        return self._add(Cone.ZERO, [form], allowance)

    def between(self, lower: float, form: Form, upper: float, allowance: float = 0.0) -> Form:
        """Add the constraint lower <= form <= upper.

        Return the constraint's shadow price, as a linear expression in the Lagrange multipliers.
        """
        sides = [(sign, limit) for sign, limit in ((1, lower), (-1, upper)) if math.isfinite(limit)]
        return total(sign * self._add(Cone.NONNEGATIVE, [sign * (form - limit)], allowance) for sign, limit in sides)

    def within(self, form: Form, radius: Form) -> None:
        """Add the second-order cone constraint |form| <= radius."""
        self.norm_within([form.real, form.imag], radius)

    def norm_within(self, forms: Sequence[Form], radius: Form) -> None:
        """Add the constraint that the Euclidean norm of these real expressions is at most `radius`."""
        self._add(Cone.SECOND_ORDER, [radius, *forms])

    def square_within(self, form: Form, first: Form, second: Form) -> None:
        """Add the rotated cone constraint |form|**2 <= first * second, with first >= 0 and second >= 0."""
        self._add(Cone.SECOND_ORDER, [first + second, first - second, 2 * form.real, 2 * form.imag])

    def semidefinite(self, matrix: Sequence[Sequence[Form]]) -> None:
        """Constrain a Hermitian matrix H to be positive semidefinite.

        H is so exactly when the real matrix [[Re H, -Im H], [Im H, Re H]] is.
        """
        order = len(matrix)
        if order == 1:
            return self.nonnegative(matrix[0][0])
        if order == 2:
            return self.square_within(matrix[0][1], matrix[0][0], matrix[1][1])
        rows = []
        for column in range(2 * order):
            for row in range(column + 1):
                entry = matrix[row % order][column % order]
                if row < order <= column:
                    entry = Form() if column - row == order else -entry.imag
                rows.append(entry.real * (1.0 if row == column else math.sqrt(2)))
        self._add(Cone.SEMIDEFINITE, rows)

    def program(self, variables: int) -> ConicProgram:
        matrix, sizes = as_rows(self._rows, variables)
        return ConicProgram(matrix, sizes, np.array(self._allowance), tuple(self._cones))


def as_rows(forms: Sequence[Form], variables: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the coefficients of these linear expressions as two sparse matrices, with one row per expression.

    The first holds the coefficients' real parts. The second holds the summed magnitudes of the terms that make up each
    coefficient, which bound its rounding error.
    """
    rows = np.repeat(np.arange(len(forms)), [len(form.terms) for form in forms])
    columns = np.array([column for form in forms for column, _ in form.terms], int)
    values = np.array([value for form in forms for _, value in form.terms], complex)
    shape = len(forms), variables
    matrix, sizes = (sparse.csr_array((part, (rows, columns)), shape=shape) for part in (values.real, abs(values)))
    matrix.eliminate_zeros()
    return matrix, sizes
