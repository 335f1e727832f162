"""A network with a study's controls and limits, independent of the objective."""

from dataclasses import dataclass

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.replay import Replay
from orpd_hybrid.core.violation import NotJudged
from orpd_hybrid.util.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class System:
    """The grid, controls and limits of one operating state, which is everything that one power flow needs."""

    grid: Grid  # the grid without the controlled shunts and injections, which the controls add
    controls: Controls
    limits: Limits
    replay: Replay  # runs a dispatch on the same network in pandapower, as an independent check
    notices: tuple[str, ...]  # sentences for the user on what was assumed or left out when the network was read
    # These phrases name the bug fixes since earlier releases that change this problem. They explain why its hash
    # differs from one that such a release stored.
    corrections: tuple[str, ...] = ()
    format: str = ""  # the name of the network's format
    # These are the things that the feasibility check does not cover: the network's controllers and, in `States.base`,
    # also the outages that could not be modelled.
    not_judged: tuple[NotJudged, ...] = ()
    # This marks the nodes whose generators would switch from PV to PQ at a Q limit, if switching were on.
    can_switch: Bools | None = None
    # Whether the generators at the nodes in `can_switch` switch from PV to PQ after an outage.
    # `grid.may_release_voltage` says which of them switch in the intact grid.
    switches_after_outage: bool = False
    # Whether the study has `max_changes`, so that a control's range applies only once that control changes.
    limits_changes: bool = False

    @property
    def has_switching(self) -> bool:
        """Whether any generator switches from PV to PQ, in the intact grid or after an outage."""
        return self.switches_after_outage or bool(self.grid.may_release_voltage.any())

    @property
    def q_range(self) -> Floats:
        """Each node's lowest and highest Q in p.u.

        It includes both the limits that are checked and those at which generators switch from PV to PQ.
        """
        judged = np.column_stack([self.limits.q_min, self.limits.q_max])
        switching = self.grid.responses.q_range
        return judged if switching is None else np.where(self.grid.may_release_voltage[:, None], switching, judged)
