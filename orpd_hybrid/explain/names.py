"""Looks up the name that the network file gives to an element, from a label such as "bus 7"."""

from collections.abc import Mapping
from typing import Protocol

from orpd_hybrid.core.controls import Control
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import is_own_constraint
from orpd_hybrid.errors import abridge
from orpd_hybrid.util.text import printable

_MAX_CHARACTERS = 48


class Limit(Protocol):
    """A limit that is violated, that binds, or that stands in the way of a feasible point."""

    @property
    def kind(self) -> str: ...

    @property
    def element(self) -> str: ...

    @property
    def unit(self) -> str: ...


def network_element(limit: Limit) -> str:
    """Return the label of the network's element that a limit belongs to.

    The label is empty for a user's constraint, even if its name happens to be that of a bus or a control.
    """
    return "" if is_own_constraint(limit.kind, limit.unit) else limit.element


class Names:
    """The names that the user's network gives to its buses, branches, devices and controls, by label."""

    def __init__(self, system: System, sites: Mapping[int, str] | None = None) -> None:
        """`sites` has the place of each site in use, by the site's number. Its controls are named after that place."""
        self._grid = system.grid
        self.appearance = system.replay.appearance()
        own = {element: name.strip() for element, name in self.appearance.names.items()}
        self._own = {element: name for element, name in own.items() if name and name != str(element.number)}
        self._by_label = {str(element): name for element, name in self._own.items()}
        for branch, element in enumerate(self._grid.branches.ids if self._own else ()):
            self._by_label[str(element)] = self._of_element(element) or self._of_ends(branch)
        for control in system.controls.members:
            if control.site:
                self._by_label[control.name] = "" if sites is None else sites.get(control.element.number, "unused")
                continue
            at = self._grid.branches.labels if control.acts_on_branch else self._grid.labels
            self._by_label[control.name] = self._of_element(control.element) or self.of(at[control.target])

    def of(self, label: str) -> str:
        """Return the name of the bus, branch, device or control with this label, or "" if there is none.

        An unnamed branch is named after its two buses, and an unnamed control after the bus or branch that it acts on.
        """
        # A label may end with a device's bus or with a kind of limit, as in "sgen 3 (bus 7)" or "bus 2 (power factor)".
        before = " (" if label.startswith(("bus ", "sgen ", "storage ")) else " (bus "
        return self._by_label.get(label) or self._by_label.get(label.partition(before)[0], "")

    def of_branch(self, key: int | str, from_bus: int, to_bus: int) -> str:
        """Return the name of a branch, in service or not, from its row in a case file or a key such as "line.3"."""
        table, number = key.split(".")[:2] if isinstance(key, str) else ("branch", key)
        ends = [self.of(f"bus {bus}") for bus in dict.fromkeys((from_bus, to_bus))]
        return self._of_element(ElementId(str(table), int(number))) or (" to ".join(ends) if all(ends) else "")

    def short(self, label: str) -> str:
        """Return the element's name as one short, printable line.

        A name from a user's file then cannot break a table, or pass for a line of this program's own output.
        """
        name = printable(" ".join(self.of(label).split()))
        half = _MAX_CHARACTERS // 2
        return name if len(name) <= _MAX_CHARACTERS else f"{name[: half - 1]}...{name[2 - half :]}"

    def label(self, control: Control) -> str:
        """Return a control's label for tables.

        A tap also shows its two buses, as in "T11 (6-9)". Controls that are tied to one value are listed together.
        """
        where = self._grid.branches.ids[control.target].where if control.acts_on_branch else ""
        own = f"{control.name} ({where})" if where else control.name
        return abridge([own, *map(self.label, control.tied)], 3) if control.tied else own

    def _of_element(self, element: ElementId) -> str:
        return "" if element.part else self._own.get(ElementId(element.table, element.number), "")

    def _of_ends(self, branch: int) -> str:
        """Name a branch after its two buses, as "A to B". Return "" unless both buses have names."""
        branches = self._grid.branches
        ends = [self._of_element(self._grid.ids[nodes[branch]]) for nodes in (branches.from_node, branches.to_node)]
        return " to ".join(ends) if all(ends) else ""
