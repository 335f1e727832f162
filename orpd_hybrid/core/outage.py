"""The loss of one branch, or of one bus's generators."""

from dataclasses import dataclass

from orpd_hybrid.core.elements import ElementId

OutageKey = int | str  # as results list it: a MATPOWER branch row, "line.3", or "generators.2" for those at bus 2


@dataclass(frozen=True, eq=False)
class Outage:
    key: OutageKey
    label: str  # for people, such as "branch 36 (28-27)"
    elements: tuple[ElementId, ...]  # the rows of the network that go out of service
    branches: tuple[int, ...] = ()  # in the Grid; a three-winding transformer has several
    node: int = -1  # the node that stops holding its voltage, if generators are lost
    vm_pu: tuple[float, float] | None = None  # that node's limits from then on, where they change
