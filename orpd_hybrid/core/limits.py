"""The operating limits of a study, and the tolerances that define "feasible"."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.util.arrays import Floats

VOLTAGE_TOLERANCE_PU = 1e-6
POWER_TOLERANCE_MVA = 1e-3
ANGLE_TOLERANCE_RAD = math.radians(1e-4)
# A control may be this far from its range or from an allowed setting, in its own unit. The margin allows only for
# floating-point noise.
CONTROL_TOLERANCE = 1e-9
# An outage whose power flow diverges counts as a limit violation of this size, which is large but finite so that
# candidates can still be ranked.
NO_POWER_FLOW_PU = 10.0
MAX_VM_PU = 3.0  # a lower voltage limit above this must have been given in percent or in kV by mistake


class Readings(NamedTuple):
    """The quantities that limits apply to, in per unit and radians."""

    vm: Floats  # the voltage magnitude at each node
    p: Floats  # the summed active output of the machines at each node, which matters only at a slack
    q: Floats  # the summed reactive output of the machines that regulate each node's voltage
    power: Floats  # the apparent power, with a row for each branch and a column for each end (from, to)
    current: Floats  # the current magnitude, with a row for each branch and a column for each end (from, to)
    angle: Floats  # each branch's voltage angle at the from end less that at the to end, from -pi to pi


class OutageLimits(NamedTuple):
    """The limits that a network itself states for the time after an outage. They are NaN where it states none."""

    vm_min: Floats  # the lowest voltage allowed at each node after an outage, in p.u.
    vm_max: Floats
    current_max: Floats  # the highest current allowed after an outage in p.u., for each branch and each of its ends
    power_max: Floats | None = None  # the highest apparent power, laid out like `current_max`; None if none is stated


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits on the fields of `Readings`, which are infinite where there is no limit.

    Limits that are not enforced are only reported. `core/limit_kinds` says how each kind is checked and shown.
    """

    # This is each node's lowest allowed voltage in p.u. It is minus infinity where the voltage is a control, whose own
    # range applies instead.
    vm_min: Floats
    vm_max: Floats
    q_min: Floats
    q_max: Floats
    q_enforced: bool
    p_min: Floats
    p_max: Floats
    # This is the part of a slack node's active output, and of its limits, that comes from machines with a fixed output.
    p_fixed: Floats
    p_enforced: bool
    power_max: Floats
    current_max: Floats
    rated_current: Floats | None  # the current at 100% loading, where loading is reported in percent
    flow_enforced: bool
    angle_min: Floats
    angle_max: Floats
    angle_enforced: bool
    after_outage: OutageLimits | None = None
    # These are the star points of three-winding transformers that count as load buses. A study's general voltage range
    # for load buses does not apply to them.
    star_points: tuple[int, ...] = ()
    # Whether these are the limits for the time after a contingency, when a user's own constraints do not apply.
    are_after_outage: bool = field(default=False, compare=False)
    # This voltage range applies to a node, besides its own limits, once its generators have switched to PQ and left
    # their set point.
    switched_vm_pu: tuple[float, float] | None = field(default=None, compare=False)

    @classmethod
    def unbounded(cls, nodes: int, branches: int) -> "Limits":
        """Return limits that nothing can violate, for a power flow that is not judged."""
        by_node = np.full(nodes, np.inf)
        by_branch = np.full(branches, np.inf)
        by_end = np.full((branches, 2), np.inf)
        return cls(
            vm_min=-by_node,
            vm_max=by_node,
            q_min=-by_node,
            q_max=by_node,
            q_enforced=False,
            p_min=-by_node,
            p_max=by_node,
            p_fixed=np.zeros(nodes),
            p_enforced=False,
            power_max=by_end,
            current_max=by_end,
            rated_current=None,
            flow_enforced=False,
            angle_min=-by_branch,
            angle_max=by_branch,
            angle_enforced=False,
        )

    @property
    def flow_max(self) -> Floats:
        """The tighter of the limits on power and on current, at 1 p.u. of voltage."""
        return np.minimum(self.power_max, self.current_max)

    def enforced(self) -> "Limits":
        """Return a copy with only the limits that a solver must satisfy. The other limits become infinite."""
        return replace(
            self,
            q_min=np.where(self.q_enforced, self.q_min, -np.inf),
            q_max=np.where(self.q_enforced, self.q_max, np.inf),
            p_min=np.where(self.p_enforced, self.p_min, -np.inf),
            p_max=np.where(self.p_enforced, self.p_max, np.inf),
            power_max=np.where(self.flow_enforced, self.power_max, np.inf),
            current_max=np.where(self.flow_enforced, self.current_max, np.inf),
            angle_min=np.where(self.angle_enforced, self.angle_min, -np.inf),
            angle_max=np.where(self.angle_enforced, self.angle_max, np.inf),
        )

    def ends(self) -> tuple[Readings, Readings]:
        """Return the lower and the upper limits on voltages, generator outputs, branch flows and angles."""
        no_floor = np.full(self.power_max.shape, -np.inf)
        return (
            Readings(self.vm_min, self.p_min, self.q_min, no_floor, no_floor, self.angle_min),
            Readings(self.vm_max, self.p_max, self.q_max, self.power_max, self.current_max, self.angle_max),
        )
