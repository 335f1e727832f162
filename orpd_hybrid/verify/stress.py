"""Measures how near one of pandapower's power flows comes to the limits on voltages and on branch loadings."""

from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.limits import Limits, Readings
from orpd_hybrid.core.system import System


class Loading(NamedTuple):
    """One branch's loading and its limit, in percent of the rated current if there is one, and else of the limit."""

    branch: str  # the branch's label, such as "line 3 (1-2)"
    percent: float
    limit_percent: float

    @property
    def share(self) -> float:
        """The loading as a share of its limit."""
        return self.percent / self.limit_percent


class Stress(NamedTuple):
    """How near a power flow comes to its limits, by which a report ranks outages."""

    # This is the largest distance of a bus's voltage from the middle of its range, where 1 is at either limit.
    voltage_share: float = 0.0
    # This is the loading that is highest against its own limit. It is None if no branch has a rating.
    loading: Loading | None = None

    @classmethod
    def of(cls, system: System, readings: Readings) -> "Stress":
        return cls(_voltage_share(system.limits, readings), _worst_loading(system, readings))

    @property
    def share(self) -> float:
        """The largest share of its limit that any voltage or loading uses."""
        return max(self.voltage_share, self.loading.share if self.loading else 0.0)


def _voltage_share(limits: Limits, readings: Readings) -> float:
    has_range = np.isfinite(limits.vm_min) & np.isfinite(limits.vm_max) & (limits.vm_min < limits.vm_max)
    has_range[list(limits.star_points)] = False
    lowest_pu = limits.vm_min[has_range]
    highest_pu = limits.vm_max[has_range]
    shares = abs(2 * readings.vm[has_range] - lowest_pu - highest_pu) / (highest_pu - lowest_pu)
    return float(np.nanmax(shares, initial=0.0))


def _worst_loading(system: System, readings: Readings) -> Loading | None:
    limits = system.limits
    rated_pu = np.full(limits.current_max.shape, np.inf) if limits.rated_current is None else limits.rated_current
    # A rated current stands in for the limit of a branch that has no other.
    is_limited = np.isfinite(limits.flow_max)
    current_max_pu = np.where(is_limited, limits.current_max, rated_pu)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.fmax(readings.power / limits.power_max, readings.current / current_max_pu)
    shares[~np.isfinite(shares) | ~(is_limited | np.isfinite(rated_pu))] = -1.0
    if shares.max(initial=-1.0) < 0:
        return None
    branch, end = np.unravel_index(shares.argmax(), shares.shape)
    limit_percent = 100.0
    if np.isfinite(rated_pu[branch, end]) and np.isfinite(current_max_pu[branch, end]):
        limit_percent = float(100 * current_max_pu[branch, end] / rated_pu[branch, end])
    return Loading(system.grid.branches.labels[branch], float(shares[branch, end] * limit_percent), limit_percent)
