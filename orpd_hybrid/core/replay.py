"""The interface to the user's original network, on which a dispatch is verified and into which it is written."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from orpd_hybrid.core.appearance import Appearance
from orpd_hybrid.core.formulas.nameplate import Nameplate
from orpd_hybrid.core.limits import Readings
from orpd_hybrid.core.operation.outage import LostSupply, Outage
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.util.arrays import Bools, Complexes, Floats


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The result of pandapower's power flow, arranged by the grid's nodes and branches."""

    voltage: Complexes  # the node voltages in p.u.; NaN at auxiliary nodes such as star points
    readings: Readings  # the quantities that limits apply to, such as flows; NaN where pandapower reports nothing
    # This is the complex power in p.u. that enters each branch, with a column for each end. It is NaN where pandapower
    # reports nothing.
    branch_power: Complexes
    loss_mw: float
    l_index: float
    slack_p_mw: float
    unenforced: tuple[Violation, ...]  # violations of limits that the network states but `Limits` does not model


@dataclass(frozen=True)
class ControllerCheck:
    """What the network's own controllers would do to a dispatch. The power flows here do not run those controllers."""

    notices: tuple[str, ...] = ()
    # These are the set points, by name, at which the network's tap and shunt controllers would leave the dispatch
    # unchanged.
    set_points: Mapping[str, float] = field(default_factory=dict)


class Replay(Protocol):
    """Runs a dispatch in pandapower, as an independent check that shares no admittance code with the solvers."""

    def run(self, x: Floats) -> OperatingPoint | None:
        """Run pandapower's power flow at exactly these control values. Return None if it does not converge."""
        (point,) = self.run_all([(self, x)])
        return point

    @abstractmethod
    def run_all(self, points: Iterable[tuple["Replay", Floats]]) -> Iterator[OperatingPoint | None]:
        """Yield what `run` gives for each pair of a runner and control values, in far less time than one by one.

        The runners are this one, or those of its network's other states and outages. `points` is read a batch ahead.
        """

    @abstractmethod
    def start_first_at(self, voltage: Complexes) -> None:
        """Make later power flows try these node voltages before their usual starts.

        pandapower's own iteration still has to converge from there.
        """

    @abstractmethod
    def without(self, outage: Outage) -> "Replay":
        """Return a pandapower runner for the same network, with the outage's elements out of service."""

    @abstractmethod
    def lost_supply(self, x: Floats) -> LostSupply | None:
        """Return what this runner's outages de-energise at the control values x, or None if they cut no bus off."""

    @abstractmethod
    def why_not_dropped(self, nodes: Bools) -> str:
        """Return why the network cannot be judged with these nodes de-energised, or an empty string if it can."""

    @abstractmethod
    def with_switching(self, q_range: Floats) -> "Replay":
        """Return a pandapower runner for the same network, whose generators switch from PV to PQ at their Q limits.

        `q_range` has each node's lowest and highest Q in p.u. A node whose limits are both infinite does not switch.
        """

    @abstractmethod
    def appearance(self) -> Appearance:
        """Return the network's own names and geodata."""

    @abstractmethod
    def node_of_bus(self) -> Mapping[int, int]:
        """Return each energised bus's index in the Grid, by its number. Buses that a closed switch joins share one."""

    @abstractmethod
    def nameplate(self) -> Nameplate:
        """Return the network's own numbering and orientation of its branches."""

    def check_controllers(self, x: Floats, point: OperatingPoint) -> ControllerCheck:
        return ControllerCheck()

    @abstractmethod
    def check_destination(self, path: Path) -> None:
        """Refuse a path that `write` would refuse, so that a solve can fail before it starts."""

    @abstractmethod
    def write(self, path: Path, x: Floats) -> list[str]:
        """Write the network atomically in the format that it came in, with the study's changes and these settings.

        Return notices on where the file differs from the network or from the study in a way that a user may not expect.
        """

    @abstractmethod
    def apply(self, net: Any, x: Floats) -> None:
        """Put the study's changes, these settings and their results into the caller's net.

        If that fails, the net is left unchanged.
        """
