"""Load voltages and generator Q, with their limits, as plain lists that can be stored and drawn."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.core.system import System
from orpd_hybrid.verify.verdict import Verdict

Numbers = list[float | None]  # In such a list, None stands for NaN or an infinite value.


def numbers(values: Iterable[float], digits: int = 8) -> Numbers:
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values]


@dataclass(frozen=True)
class Profile:
    """The load buses' voltages and the generators' Q in one power flow."""

    vm_pu: Numbers  # the voltage magnitude at each load bus
    q_mvar: Numbers  # the generators' reactive output at each PV or slack bus

    @classmethod
    def of(cls, system: System, verdict: Verdict) -> "Profile | None":
        grid = system.grid
        point = verdict.point
        if point is None:
            return None
        q_mvar = point.readings.q[grid.is_source & ~grid.is_hidden] * grid.base_mva
        return cls(numbers(point.readings.vm[grid.is_load]), numbers(q_mvar))


@dataclass(frozen=True)
class Envelope:
    """The limits on the load buses' voltages and on the generators' Q, for display beside a power flow's `Profile`."""

    loads: list[str]
    vm_min_pu: Numbers
    vm_max_pu: Numbers
    generators: list[str]
    q_min_mvar: Numbers
    q_max_mvar: Numbers
    q_enforced: bool
    ratings_ignored: bool  # whether the network has branch ratings that the study does not enforce

    @classmethod
    def of(cls, system: System) -> "Envelope":
        grid = system.grid
        limits = system.limits
        loads = np.flatnonzero(grid.is_load)
        generators = np.flatnonzero(grid.is_source & ~grid.is_hidden)
        return cls(
            loads=[grid.labels[node] for node in loads],
            vm_min_pu=numbers(limits.vm_min[loads]),
            vm_max_pu=numbers(limits.vm_max[loads]),
            generators=[grid.labels[node] for node in generators],
            q_min_mvar=numbers(system.q_range[generators, 0] * grid.base_mva),
            q_max_mvar=numbers(system.q_range[generators, 1] * grid.base_mva),
            q_enforced=bool(limits.q_enforced),
            ratings_ignored=bool(not limits.flow_enforced and np.isfinite(limits.flow_max).any()),
        )

    @property
    def unenforced(self) -> str:
        """The names of the unenforced limits, "generator Q limits" and "branch ratings", or "" if there are none."""
        kinds = {"generator Q limits": not self.q_enforced, "branch ratings": self.ratings_ignored}
        return " and ".join(kind for kind, ignored in kinds.items() if ignored)
