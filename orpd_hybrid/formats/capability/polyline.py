"""A machine's lower or upper Q limit as a piecewise linear function of its active output."""

from dataclasses import dataclass

import numpy as np

from orpd_hybrid.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Polyline:
    """A continuous piecewise linear function from MW to Mvar.

    It passes through the points (`p_mw`, `q_mvar`), in the order of rising P. `slopes` has the slope before each point,
    and then the slope after the last point.
    """

    p_mw: Floats
    q_mvar: Floats
    slopes: Floats

    @classmethod
    def corner(cls, p_mw: float, q_mvar: float, slope_before: float, slope_after: float) -> "Polyline":
        """Return two straight lines that meet at one point."""
        return cls(np.array([p_mw], float), np.array([q_mvar], float), np.array([slope_before, slope_after], float))

    @classmethod
    def constant(cls, q_mvar: float) -> "Polyline":
        """Return a limit that does not depend on P. It may be infinite."""
        return cls.corner(0, q_mvar, 0, 0)

    @classmethod
    def through(cls, p_mw: Floats, q_mvar: Floats) -> "Polyline":
        """Return the interpolation of points with strictly rising P. It is constant beyond the first and the last."""
        return cls(p_mw, q_mvar, np.concatenate([[0], np.diff(q_mvar) / np.diff(p_mw), [0]]))

    def __neg__(self) -> "Polyline":
        return Polyline(self.p_mw, -self.q_mvar, -self.slopes)

    @property
    def is_constant(self) -> bool:
        return not self.slopes.any()

    @property
    def bends(self) -> Floats:
        """The increase of the slope at each point."""
        return np.diff(self.slopes)

    def at(self, p_mw: float) -> float:
        before = self.slopes[0] * min(p_mw - self.p_mw[0], 0)
        after = self.slopes[-1] * max(p_mw - self.p_mw[-1], 0)
        return float(np.interp(p_mw, self.p_mw, self.q_mvar) + before + after)

    def extremes(self, lowest_mw: float, highest_mw: float) -> tuple[float, float]:
        """Return the function's smallest and largest value on a finite range of P."""
        values = [self.at(each) for each in (lowest_mw, highest_mw, *self.p_mw.clip(lowest_mw, highest_mw))]
        return min(values), max(values)

    def within(self, lowest_mw: float, highest_mw: float) -> "Polyline":
        """Return a function that is the same on this range of P, and has no corner at its ends or outside it."""
        first = int(np.searchsorted(self.p_mw, lowest_mw, "right"))
        end = int(np.searchsorted(self.p_mw, highest_mw, "left"))
        if first < end:
            return Polyline(self.p_mw[first:end], self.q_mvar[first:end], self.slopes[first : end + 1])
        nearest = max(first - 1, 0)
        return Polyline.corner(self.p_mw[nearest], self.q_mvar[nearest], self.slopes[first], self.slopes[first])
