"""Figures and numbers, before they take the form of HTML, LaTeX or terminal text."""

import base64
import math
from dataclasses import dataclass
from typing import Any

from orpd_hybrid.util.text import figure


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
