"""The operating limits of a study, and the tolerances that define "feasible"."""

from dataclasses import dataclass, replace

import numpy as np

from orpd_hybrid.arrays import Floats

VOLTAGE_TOLERANCE_PU = 1e-6
POWER_TOLERANCE_MVA = 1e-3
CONTROL_TOLERANCE = 1e-9  # in the control's own unit: floating-point noise, and no more


@dataclass(frozen=True, eq=False)
class Limits:
    """All in per unit, and infinite where there is no limit."""

    vm_min: Floats  # by node; a controlled voltage has its control's range instead
    vm_max: Floats
    q_min: Floats  # by node: the summed output of the machines that hold its voltage
    q_max: Floats
    flow_max: Floats  # by branch and end (from, to)
    flow_is_current: bool  # else apparent power
    q_enforced: bool  # else reported only
    flow_enforced: bool
    flow_rated: Floats | None = None  # like flow_max: the flow at 100% loading, if loading is reported in percent

    def enforced(self) -> "Limits":
        """The limits that a solver has to hold: the reported-only ones are lifted."""
        return replace(
            self,
            q_min=np.where(self.q_enforced, self.q_min, -np.inf),
            q_max=np.where(self.q_enforced, self.q_max, np.inf),
            flow_max=np.where(self.flow_enforced, self.flow_max, np.inf),
            q_enforced=True,
            flow_enforced=True,
        )
