"""Tables and figures, before they take the form of HTML, LaTeX or terminal text."""

import base64
import math
from dataclasses import dataclass, field
from typing import Any, Literal

from orpd_hybrid.util.text import figure

Mark = Literal["best", "bad"]


@dataclass(frozen=True)
class Table:
    """Every cell is plain text. `align` has one letter per column: l or r."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    align: str
    note: str = ""
    marks: dict[tuple[int, int], Mark] = field(default_factory=dict)  # by row and column


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    svg: bytes
    pdf: bytes

    @property
    def data_uri(self) -> str:
        """A data URI for an <img>. Unlike inline SVG, an image cannot run scripts in the page or restyle it."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


def shown(number: Any, digits: int = 6) -> str:
    return figure(None if number is None or math.isnan(number) else float(number), digits)


def percent(number: Any) -> str:
    """A gap, to three decimals, and never as a negative zero."""
    return "-" if number is None or math.isnan(number) else f"{round(number, 3) + 0.0:.3f}"


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
