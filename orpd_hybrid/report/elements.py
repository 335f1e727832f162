"""Defines the number formats that the HTML, LaTeX and terminal reports share."""

import math
from typing import Any

from orpd_hybrid.util.text import figure


def shown(number: Any, digits: int = 6) -> str:
    """Format a number to `digits` significant digits. None and NaN become a dash."""
    return figure(None if number is None or math.isnan(number) else float(number), digits)


def percent(number: Any) -> str:
    """Format a percentage to three decimals, never as a negative zero. None and NaN become a dash."""
    return "-" if number is None or math.isnan(number) else f"{round(number, 3) + 0.0:.3f}"


def listed(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
