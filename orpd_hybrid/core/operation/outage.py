"""The loss of one branch, or of one bus's generators, and the part of the grid that is lost with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.util.arrays import Floats

# An outage as results list it: a MATPOWER branch row, "line.3", or "generators.2" for the generators at bus 2.
OutageKey = int | str

# These are the accepted reasons for leaving an element out of the outage list. An element that is left out for any
# other reason is a gap in the model, and results list its outage as not checked.
IS_OUT_OF_SERVICE = "it is out of service"
IS_THE_SLACK = "it is the slack, which takes up the output of the others"
SHARES_THE_SLACK_BUS = "it is at the slack's bus, where the loss of one of several machines is not modelled"
CUTS_A_DC_LINE_OFF = "it cuts off an end of a DC line, which is not modelled"


class NamedElement(NamedTuple):
    """A branch or a bus's generators, with everything by which a study may name their outage."""

    key: OutageKey
    buses: tuple[int, ...]  # the numbers of a branch's two or three buses; empty for generators
    names: tuple[str, ...]
    circuit: str = ""  # the file's identifier of a branch among those between the same buses, if the file has one


class Island(NamedTuple):
    """The part of a grid that an outage leaves with no path to a slack, and that is therefore de-energised."""

    nodes: tuple[int, ...] = ()
    branches: tuple[int, ...] = ()  # the branches that have an end at one of the nodes


class LostSupply(NamedTuple):
    """The buses that an outage de-energises, with the load (at nominal voltage) and the generation that they had."""

    buses: tuple[int, ...]
    load_mw: float
    generation_mw: float

    @classmethod
    def of(cls, buses: Sequence[int], loads_mw: Floats, output_mw: float) -> "LostSupply":
        """Sum the buses' loads. A negative load counts as generation, beside the generators' total `output_mw`."""
        generation_mw = output_mw - loads_mw[loads_mw < 0].sum()
        return cls(tuple(buses), float(loads_mw[loads_mw > 0].sum()), float(generation_mw))


@dataclass(frozen=True, eq=False)
class Outage:
    key: OutageKey
    label: str  # the name that people see, such as "branch 36 (28-27)"
    elements: tuple[ElementId, ...]  # the rows of the network that go out of service
    # The indices of the lost branches in `Grid.branches`; a three-winding transformer has several.
    branches: tuple[int, ...] = ()
    node: int = -1  # the node that changes from PV to PQ if generators are lost, or else -1
    # The voltage limits after the outage at the bus that loses its generators, if they change.
    vm_pu: tuple[float, float] | None = None
    circuits: float = 1  # the number of parallel circuits that the branch stands for, of which only one fails
    # The parts of Grid.shunt that go out of service with the branches, each with its node.
    shunts: tuple[tuple[int, complex], ...] = ()
    # This phrase names a bug that earlier releases had in modelling this outage, if any. It explains why stored results
    # no longer match (see `System.corrections`).
    correction: str = ""
    # This is what the outage de-energises: buses that the study lets it drop, or the star point of a three-winding
    # transformer that the grid has as an ordinary bus.
    island: Island = field(default_factory=Island)

    @property
    def opened(self) -> tuple[int, ...]:
        """The branches that no longer connect their ends: those that fail, followed by those of the island.

        A branch that cuts an island off is in both groups. So there is a single entry only if the outage opens one
        branch and leaves every node energised, which the evaluator relies on to solve such outages in batches.
        """
        return () if self.circuits > 1 else (*self.branches, *self.island.branches)
