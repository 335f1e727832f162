"""What each network format has to provide."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.system import System
from orpd_hybrid.study.schema import Study


class NetworkFormat(Protocol):
    """A "network" here is the format's own form of one. The System's Replay judges it, and writes it back."""

    name: str
    suffixes: tuple[str, ...]
    foreign_keys: Mapping[str, str]  # the study keys that do not apply, each with what to do instead

    @abstractmethod
    def read(self, path: Path) -> Any:
        """The network in a file, which is read as data."""

    def adopt(self, given: object) -> tuple[str, Any] | None:
        """The name and a copy of a network in memory; None if the object is not of this format."""
        return None

    @abstractmethod
    def system(self, network: Any, study: Study, place: str) -> System:
        """With the study's changes, controls and limits, and the format's defaults for what the study leaves out."""

    def left_fixed(self, system: System) -> Iterable[str]:
        """Phrases for the notice of what is no control, where the System's own notices do not say it."""
        return ()

    def assumed(self, system: System, study: Study) -> Iterable[str]:
        """Likewise, for the notice of what was assumed."""
        return ()

    @abstractmethod
    def template(self, system: System) -> dict[str, Iterable[str]]:
        """The format's own lines for `orpd init`, by section: "generators", "branches" and "devices"."""

    @abstractmethod
    def rating_table(self, branch: ElementId) -> str | None:
        """The study's table that sets this branch's rating; None if the study cannot set one."""
