"""The probability distributions of the output that a wind or solar plant could give, in closed form.

Every output here is a share of the plant's rating. W is the available share, which is random, and s is the scheduled
share. docs/costs.md states the two models.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from orpd_hybrid.util.arrays import Floats

# A wind speed or a scheduled share is raised to this value where it is a divisor, or its logarithm is taken.
_NEARLY_ZERO = 1e-30
_MAX_HAZARD = 1e200  # The Weibull hazard is capped here against overflow. exp(-hazard) is 0 long before.
_NEGLIGIBLE_HAZARD = 1e-17  # Below this Weibull hazard, exp(-hazard) rounds to 1.


class Availability(ABC):
    """The distribution of a plant's available output W. The methods take scheduled shares from 0 to `most`."""

    most: float  # the largest share of its rating that the plant can ever give

    @property
    @abstractmethod
    def mean(self) -> float:
        """The expected available output, E[W]."""

    @abstractmethod
    def shortfall(self, share: Floats) -> Floats:
        """Return the expected shortfall E[max(s - W, 0)] at each scheduled share s."""

    @abstractmethod
    def probability(self, share: Floats) -> Floats:
        """Return the probability that the available output is below each scheduled share: the slope of `shortfall`."""

    @abstractmethod
    def density(self, share: Floats) -> Floats:
        """Return the probability density of the available output at each share, which is the slope of `probability`."""


@dataclass(frozen=True)
class Wind(Availability):
    """A wind farm under a Weibull wind speed.

    Its output rises linearly from the cut-in speed to the rated speed, stays rated up to the cut-out speed, and is zero
    at any other speed. A speed v is exceeded with the probability exp(-hazard), where hazard = (v / scale)^shape.
    """

    shape: float
    scale_m_s: float
    cut_in_m_s: float
    rated_m_s: float
    cut_out_m_s: float

    most = 1.0

    @cached_property
    def mean(self) -> float:
        return 1 - float(self.shortfall(np.array(1.0)))

    def shortfall(self, share: Floats) -> Floats:
        # The shortfall is the integral of `probability` from 0 to the scheduled share.
        exceeded_m_s = self._capped_mean_m_s(self._speed_m_s(share)) - self._capped_at_cut_in_m_s
        return (1 + self._storm_probability) * share - exceeded_m_s / self._ramp_m_s

    def probability(self, share: Floats) -> Floats:
        return self._storm_probability - np.expm1(-self._hazard(self._speed_m_s(share)))

    def density(self, share: Floats) -> Floats:
        speed_m_s = np.maximum(self._speed_m_s(share), _NEARLY_ZERO)
        hazard = self._hazard(speed_m_s)
        return hazard * np.exp(-hazard) * self.shape * self._ramp_m_s / speed_m_s

    @property
    def _ramp_m_s(self) -> float:
        return self.rated_m_s - self.cut_in_m_s

    @cached_property
    def _storm_probability(self) -> float:
        """The probability that the wind speed is above the cut-out speed."""
        return math.exp(-self._hazard(np.array(self.cut_out_m_s)))

    @cached_property
    def _capped_at_cut_in_m_s(self) -> float:
        return float(self._capped_mean_m_s(np.array(self.cut_in_m_s)))

    def _speed_m_s(self, share: Floats) -> Floats:
        """Return the wind speed, between the cut-in and the rated speed, at which the farm gives each share."""
        return self.cut_in_m_s + self._ramp_m_s * share

    def _hazard(self, speed_m_s: Floats) -> Floats:
        max_ratio = _MAX_HAZARD ** (1 / max(self.shape, 1))
        return np.minimum(speed_m_s / self.scale_m_s, max_ratio) ** self.shape

    def _capped_mean_m_s(self, cap_m_s: Floats) -> Floats:
        """Return E[min(speed, cap)], which is the integral of exp(-hazard) over the speeds from 0 to the cap."""
        mean_m_s = self.scale_m_s * math.gamma(1 + 1 / self.shape)
        # For the usual shape of 2, the incomplete gamma function is the error function, which is ten times as fast.
        if self.shape == 2:
            return mean_m_s * special.erf(cap_m_s / self.scale_m_s)
        hazard = self._hazard(cap_m_s)
        # With a large shape the hazard underflows, and the incomplete gamma function would then give 0.
        return np.where(hazard < _NEGLIGIBLE_HAZARD, cap_m_s, mean_m_s * special.gammainc(1 / self.shape, hazard))


@dataclass(frozen=True)
class Sun(Availability):
    """A solar plant under a lognormal irradiance G, whose logarithm has the mean `mu` and the deviation `sigma`.

    Its output, as a share of its rating, is G^2 / (G_standard * G_knee) below the knee irradiance G_knee, and G /
    G_standard above it, with no cap.
    """

    mu: float
    sigma: float
    knee_w_m2: float
    standard_w_m2: float

    most = math.inf

    @cached_property
    def mean(self) -> float:
        return float(self._mean_below(np.array(math.inf)))

    def shortfall(self, share: Floats) -> Floats:
        score = self._score(share)
        return share * special.ndtr(score) - self._mean_below(score)

    def probability(self, share: Floats) -> Floats:
        return special.ndtr(self._score(share))

    def density(self, share: Floats) -> Floats:
        score = self._score(share)
        exponent = np.where(score < self._knee_score, 2, 1)  # the power of G to which the output is proportional
        normal_density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        return normal_density / (exponent * self.sigma * np.maximum(share, _NEARLY_ZERO))

    @cached_property
    def _knee_score(self) -> float:
        return (math.log(self.knee_w_m2) - self.mu) / self.sigma

    def _score(self, share: Floats) -> Floats:
        """Return the standard score (log G - mu) / sigma of the irradiance G at which the plant gives each share."""
        log_linear = np.log(np.maximum(share, _NEARLY_ZERO) * self.standard_w_m2)
        log_quadratic = (log_linear + math.log(self.knee_w_m2)) / 2
        return (np.maximum(log_linear, log_quadratic) - self.mu) / self.sigma

    def _mean_below(self, score: Floats) -> Floats:
        """Return the part of E[W] that comes from the irradiances below the one with this standard score.

        For a lognormal G, that part of E[G^n] is exp(n mu + (n sigma)^2 / 2) Phi(score - n sigma).
        """
        sigma = self.sigma
        knee = self._knee_score
        quadratic = math.exp(2 * self.mu + 2 * sigma**2) * special.ndtr(np.minimum(score, knee) - 2 * sigma)
        above_knee = special.ndtr(np.maximum(score, knee) - sigma) - special.ndtr(knee - sigma)
        linear = math.exp(self.mu + sigma**2 / 2) * above_knee
        return (quadratic / self.knee_w_m2 + linear) / self.standard_w_m2
