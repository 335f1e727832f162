"""Defines the common structure that every table of solutions is parsed into, however its cells were arranged."""

from dataclasses import dataclass, field
from typing import NamedTuple

from orpd_hybrid.errors import abridge
from orpd_hybrid.solutions.layouts.groups import Heading
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.tables.numbers import is_data_number, units_in
from orpd_hybrid.tables.sheet import Row


@dataclass(frozen=True)
class Entry:
    """One label of a table, normally a control's name, with its cell in each solution."""

    label: str
    place: str
    cells: list[str]
    unit: str = ""  # The unit, if it is given in a separate cell.
    fault: str = ""  # The reason why the entry cannot be read, or "" if it can.
    half_digit: float | None = None  # The value's rounding error, if it was converted and its digits do not show that.


class ListedSize(NamedTuple):
    """One size of a device, or its power factor, as a table prints it."""

    text: str
    unit: str
    here: str  # The cell's row and label, for messages.


class ListedDevice(NamedTuple):
    """A new device that a table lists, before it is put on one of the study's sites."""

    here: str
    place: str
    kind: str  # The kind of site, or "" if the table does not say.
    number: str  # The number in its labels, as in "DG1 bus", or "".
    sizes: dict[str, ListedSize]  # Each size is under its quantity, such as "p_mw", or under "" if that is not known.


@dataclass(frozen=True)
class SolutionTable:
    """A table of one or more solutions, with its cells still as text."""

    headings: list[Heading]  # Each solution's heading, which is empty if it has none.
    entries: list[Entry]
    units: set[str] = field(default_factory=set)  # The units that the title, the headings and the notes mention.
    faults: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    # Advice for messages, on how the user can state the shunts' unit in this kind of table.
    unit_remedy: str = "write (p.u.) or (kvar) after each name"
    is_exact: bool = False  # True for a result of this program, whose values are not rounded.
    # If the table lists devices by place and size, these are its only solution's, and `entries` has its other values.
    devices: tuple[ListedDevice, ...] | None = None


def units_around(rows: list[Row], names: ControlNames) -> set[str]:
    """Return the units mentioned in the table's title, headings and notes."""
    labels = (cell for row in rows if not any(map(is_data_number, row.cells)) for cell in row.cells)
    return units_in(" ".join(label for label in labels if not names.read(label)))


def skipped_limits_notice(skipped: list[Heading]) -> tuple[str, ...]:
    """Return a notice for the columns or rows that were skipped because they hold limits, if there are any."""
    listed = abridge(dict.fromkeys(" ".join(heading) for heading in skipped))
    return (f"Skipped as limits, not solutions: {listed}. The study's own limits apply.",) if skipped else ()
