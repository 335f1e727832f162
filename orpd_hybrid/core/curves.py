"""The admittances of a transformer as a function of its tap position, for taps that are more than a ratio."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from orpd_hybrid.util.arrays import Complexes, Floats, Ints

_ACCURACY = 1e-11  # the relative error that a fit may have, which is far below what any power flow resolves
# A fit tries these numbers of harmonics in turn, fewest first, because each harmonic adds terms to the Pyomo model.
_HARMONICS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
# For Ipopt, each corner of a piecewise linear table is rounded over this width of the tap's ratio. With much sharper
# corners, Ipopt does not converge if the optimum lies on one.
_CORNER_WIDTH = 2e-4


@dataclass(frozen=True, eq=False)
class TapCurve(ABC):
    """A transformer's admittances y as a weighted sum of terms, each a real function of the tap position.

    y(position) is the sum over k of coefficients[k] * terms(position)[k].

    This one formula serves every kind of tap changer, so no solver has to know a file format's transformer model.
    """

    branches: Ints  # the index of the transformer's branch, or of the three branches of a three-winding transformer
    lower: float
    upper: float
    # The axes are the term, the branch, and the admittance (y_ff, y_ft, y_tf, y_tt).
    coefficients: Complexes

    @abstractmethod
    def terms(self, position: float) -> Floats:
        """Return the value of each term at a tap position."""

    @abstractmethod
    def smooth_terms(self, position: Any, functions: Any) -> list[Any]:
        """Return the terms as smooth expressions of a model's variable. `functions` supplies `cos` and `sqrt`."""

    def at(self, position: float) -> Complexes:
        """Return y_ff, y_ft, y_tf and y_tt at a tap position, with a row for each of the transformer's branches.

        Outside the curve's range, which no feasible point reaches, the value at the nearest end is returned.
        """
        return np.tensordot(self.terms(min(max(position, self.lower), self.upper)), self.coefficients, 1)


@dataclass(frozen=True, eq=False)
class FittedCurve(TapCurve):
    """A trigonometric series that fits any smooth tap. Term k is cos(frequencies[k] * position + phases[k])."""

    frequencies: Floats
    phases: Floats

    @classmethod
    def fit(
        cls, branches: Ints, lower: float, upper: float, admittances: Callable[[Floats], Complexes]
    ) -> "FittedCurve | None":
        """Fit a curve between two tap positions. Return None if the admittances are too irregular to be fitted.

        `admittances` maps an array of positions to an array of the shape (positions, branches, 4).
        """
        middle = (lower + upper) / 2
        half = (upper - lower) / 2
        for count in _HARMONICS:
            # The series' period is twice the tap range, so the series need not join the range's two ends smoothly.
            frequencies = np.r_[0 : count + 1, 1 : count + 1] * np.pi / (2 * half)
            phases = np.r_[np.zeros(count + 1), np.full(count, -np.pi / 2)] - frequencies * middle
            positions = middle + half * np.cos(np.linspace(0, np.pi, 8 * count))
            basis = np.cos(np.outer(positions, frequencies) + phases)
            wanted = admittances(positions)
            if not np.isfinite(flat := wanted.reshape(len(positions), -1)).all():
                return None
            found = np.linalg.lstsq(basis, flat, rcond=1e-14)[0]
            if abs(basis @ found - flat).max() <= _ACCURACY * abs(flat).max():
                return cls(branches, lower, upper, found.reshape(-1, *wanted.shape[1:]), frequencies, phases)
        return None

    def terms(self, position: float) -> Floats:
        return np.cos(self.frequencies * position + self.phases)

    def smooth_terms(self, position: Any, functions: Any) -> list[Any]:
        return [functions.cos(w * position + phase) for w, phase in np.c_[self.frequencies, self.phases].tolist()]


@dataclass(frozen=True, eq=False)
class CorrectedCurve(TapCurve):
    """A tap whose position is its ratio t, and whose series impedance is multiplied by a factor f(t) from a table.

    The factor is linear between the table's points, and constant beyond them. The terms are the real part of 1 / f, its
    imaginary part and the number 1, each divided in turn by t^2, by t and by 1.
    """

    ratios: Floats
    factors: Complexes

    @classmethod
    def of(
        cls,
        branch: int,
        span: tuple[float, float],
        series: Complexes,
        charging: complex,
        ratios: Floats,
        factors: Complexes,
    ) -> "CorrectedCurve":
        """Return the curve of a branch between the two ratios of `span`.

        `series` holds the y_ff, y_ft, y_tf and y_tt that the series impedance gives with t = 1 and f = 1. `charging` is
        the shunt admittance at each end.
        """
        weights = np.array([series, 1j * series, [charging, 0, 0, charging]])
        # Each row marks the admittances that are divided by one power of t.
        by_power = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
        return cls(np.array([branch]), *span, (weights[:, None] * by_power).reshape(9, 1, 4), ratios, factors)

    def terms(self, position: float) -> Floats:
        factor = complex(np.interp(position, self.ratios, self.factors))
        return np.array(_corrected_terms(position, factor.real, factor.imag))

    def smooth_terms(self, position: Any, functions: Any) -> list[Any]:
        # A piecewise linear function is a constant plus, for each corner, half its change of slope times |t - corner|.
        slopes = np.r_[0, np.diff(self.factors) / np.diff(self.ratios), 0]
        middle = complex(self.factors[0] + self.factors[-1]) / 2
        real = middle.real
        imaginary = middle.imag
        for corner, weight in zip(self.ratios.tolist(), (np.diff(slopes) / 2).tolist(), strict=True):
            # This smooth form of |t - corner| is exact at the corner itself, where a tap often has one of its steps.
            squared = (position - corner) ** 2
            distance = 2 * functions.sqrt(squared + _CORNER_WIDTH**2) - functions.sqrt(squared + 4 * _CORNER_WIDTH**2)
            real += weight.real * distance
            imaginary += weight.imag * distance
        return _corrected_terms(position, real, imaginary)


def _corrected_terms(ratio: Any, real: Any, imaginary: Any) -> list[Any]:
    """Return the terms of a `CorrectedCurve` at this ratio, given the two parts of the impedance's factor there."""
    squared = real**2 + imaginary**2
    return [part / divisor for part in (real / squared, -imaginary / squared, 1) for divisor in (ratio**2, ratio, 1)]
