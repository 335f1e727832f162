"""The interface that every network format implements."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.operation.outage import NamedElement, Outage, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError
from orpd_hybrid.study.schema import Study, Tables
from orpd_hybrid.util.arrays import Bools, Floats


def refuse_tables(path: Path, tables: Tables, kind: str) -> None:
    """Raise InputError if the study has a [tables] section, which applies only to plain bus and line tables.

    `kind` describes the network's actual format, for the error message.
    """
    if tables.model_fields_set:
        raise InputError(f"{path}: this is {kind}, and [tables] describes only home-made tables. Remove [tables].")


class Variation(Protocol):
    """Applies the columns of a states table to one network, to build the System of each operating state."""

    # For each column of the states table, this says whether the column can change which outages are possible, or the
    # discrete settings of a tap or shunt.
    rewires: Bools

    @abstractmethod
    def system(self, changes: Floats, study: Study, base: System, place: str) -> System:
        """Build the System of one state from `changes`, its row of the states table. NaN leaves a value unchanged.

        `base` is the System of the unchanged network under the same study.
        """


class NetworkFormat(Protocol):
    """Reads one kind of network file, and builds a System from the network and a study.

    A "network" here is the format's own data structure. The System's Replay runs that network in pandapower to verify a
    result, and writes it back to a file.
    """

    name: str
    suffixes: tuple[str, ...]
    imports: tuple[str, ...] = ()  # descriptions of the other file types that this format can convert
    unsupported_keys: Mapping[str, str]  # study keys that this format rejects, each with advice on what to use instead

    @abstractmethod
    def read(self, path: Path) -> Any:
        """Parse a network file, without executing anything in it."""

    def accepts(self, path: Path) -> bool:
        return path.suffix.lower() in self.suffixes

    def read_for(self, path: Path, study: Study) -> Any:
        """Parse a network file like `read`. Override this if the format needs the study's [tables] to parse a file."""
        refuse_tables(path, study.tables, f"a {self.name}")
        return self.read(path)

    def conversion(self, system: System, path: Path) -> str:
        """Return the text that follows a written file's name if the network was converted to another format, or ""."""
        return ""

    def from_memory(self, given: object) -> tuple[str, Any] | None:
        """Return the name and a copy of an in-memory network, or None if the object is not of this format."""
        return None

    @abstractmethod
    def inputs(self, network: Any) -> Mapping[str, object]:
        """Return the network's data by name, to be hashed so that a later change to the network can be detected.

        Only data that cannot affect a result is left out.
        """

    @abstractmethod
    def system(self, network: Any, study: Study, place: str) -> System:
        """Apply the study to the network, with the format's defaults for whatever the study leaves out."""

    @abstractmethod
    def variation(self, network: Any, base: System, headings: Sequence[str], findings: list[str]) -> Variation:
        """Match a states table's columns to the network. Add an error to `findings` for each that matches nothing."""

    @abstractmethod
    def outages(self, system: System) -> dict[OutageKey, Outage | str]:
        """Map the key of each branch and generator bus to its Outage, or to the reason why it cannot be taken out."""

    @abstractmethod
    def named_elements(self, system: System) -> list[NamedElement]:
        """Return the buses and the names of each branch and generator, including those that are out of service."""

    def left_fixed(self, system: System) -> Iterable[str]:
        """Return phrases that name the devices which are not optimised, for the user's "Left fixed" notice.

        Devices that `system.notices` already names are left out.
        """
        return ()

    def assumed(self, system: System, study: Study) -> Iterable[str]:
        """Return phrases that name the default values which were used, for the user's "Assumed" notice.

        Defaults that `system.notices` already names are left out.
        """
        return ()

    def converter_nodes(self, system: System) -> Iterable[int]:
        """Return the indices of the buses whose voltage a device other than a generator holds, such as a converter.

        A study cannot set the output or the limits of such a device.
        """
        return ()

    @abstractmethod
    def template(self, system: System) -> dict[str, Iterable[str]]:
        """Return this format's lines of the study file that `orpd init` writes.

        The lines are keyed by their section of the file: "generators", "branches" or "devices".
        """

    @abstractmethod
    def rating_table(self, branch: ElementId) -> str | None:
        """Return the name of the study's table that sets this branch's rating, or None if no study can set it."""
