"""The expected cost of a wind or solar plant, as a function of its scheduled output."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orpd_hybrid.core.renewables.availability import Availability
from orpd_hybrid.util.arrays import Floats


@dataclass(frozen=True)
class Plant:
    """A wind or solar plant that is scheduled for S MW, and could give a random W MW.

    It costs direct * S + reserve * E[max(S - W, 0)] + penalty * E[max(W - S, 0)] per hour, with prices per MWh. That
    cost is convex in S. It has a kink at 0 and at `most_mw` if W takes those values with a positive probability, as
    wind does.
    """

    direct: float
    reserve: float
    penalty: float
    rating_mw: float
    availability: Availability

    @property
    def mean_mw(self) -> float:
        """The expected available output, E[W]."""
        return self.rating_mw * self.availability.mean

    @property
    def most_mw(self) -> float:
        """The largest output that can ever be available."""
        return self.rating_mw * self.availability.most if self.rating_mw else 0.0

    def cost(self, p_mw: Floats) -> Floats:
        """Return the expected cost per hour of each scheduled output, which may be any number."""
        return self.cost_with(p_mw, self.shortfall_mw(p_mw))

    def cost_with(self, p_mw: Any, shortfall_mw: Any) -> Any:
        """Return the expected cost per hour, given the expected shortfall. Both may be arrays or Pyomo expressions."""
        surplus_mw = shortfall_mw - p_mw + self.mean_mw
        return self.direct * p_mw + self.reserve * shortfall_mw + self.penalty * surplus_mw

    def marginal_cost(self, p_mw: Floats) -> Floats:
        """Return the slope of `cost`. At a kink, return the slope on one of its two sides."""
        probability = self.availability.probability(self._share(p_mw))
        probability = np.where(p_mw < 0, 0, np.where(p_mw >= self.most_mw, 1, probability))
        return self.direct + self.reserve * probability - self.penalty * (1 - probability)

    def shortfall_mw(self, p_mw: Floats) -> Floats:
        """Return the expected shortfall E[max(S - W, 0)] of each scheduled output S."""
        return self.rating_mw * self.availability.shortfall(self._share(p_mw)) + np.maximum(p_mw - self.most_mw, 0)

    def smooth_shortfall_mw(self, p_mw: float) -> tuple[float, float, float]:
        """Return the expected shortfall without its kinks, and its first and second derivatives.

        The value is exact from 0 to `most_mw`. Outside that range it follows the tangent at the nearer end.
        """
        if not self.rating_mw:
            return p_mw, 1.0, 0.0
        share = self._share(np.array(p_mw))
        beyond_mw = p_mw - min(max(p_mw, 0.0), self.most_mw)
        slope = float(self.availability.probability(share))
        value = self.rating_mw * float(self.availability.shortfall(share)) + slope * beyond_mw
        # The density of W may be infinite at 0, so the curvature at either end is that of the tangent.
        is_inside = 0 < p_mw < self.most_mw
        return value, slope, float(self.availability.density(share)) / self.rating_mw if is_inside else 0.0

    def _share(self, p_mw: Floats) -> Floats:
        """Return each output as a share of the rating, clipped to the range in which the available output lies."""
        return np.minimum(np.maximum(p_mw, 0), self.most_mw) / (self.rating_mw or 1.0)
