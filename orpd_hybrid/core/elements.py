"""The identity of a bus, a branch or a device in the user's network."""

from typing import NamedTuple


class ElementId(NamedTuple):
    """`str()` gives the label that users see, such as "line 3 (1-2)". Code uses the fields, and never parses it."""

    table: str  # as the network's format calls it
    number: int  # as a study selects it: a bus's number, a row or an index
    where: str = ""  # its buses, or its winding
    part: str = ""  # for a node inside the element, such as "star point"

    def __str__(self) -> str:
        name = f"{self.table} {self.number}"
        if self.part:
            return f"the {self.part} of {name}"
        return f"{name} ({self.where})" if self.where else name
