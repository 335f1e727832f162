"""A table that can be rendered as terminal text, HTML or LaTeX, and number formats for its columns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from orpd_hybrid.util.text import table

Mark = Literal["best", "bad"]
_MOST_DECIMALS = 10
_PLAIN_SIZES = (1e-7, 1e12)  # Numbers in this range of magnitudes are written without an exponent.


@dataclass(frozen=True)
class Table:
    """A table for display, with plain text in every cell. `align` has one letter per column: l (left) or r (right)."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    align: str
    note: str = ""
    marks: dict[tuple[int, int], Mark] = field(default_factory=dict)  # the cells to highlight, by (row, column)

    def as_text(self) -> str:
        """Return the table and its note as aligned text, or the empty string if there are no rows.

        The caption is left out, because the first column's heading says the same.
        """
        if not self.rows:
            return ""
        return "\n".join(filter(None, [table(self.header, self.rows, self.align), self.note]))


def decimals_for(number: float | None, digits: int) -> int:
    """Return how many decimals are needed to show `digits` significant digits of the number."""
    if not number or not math.isfinite(number):
        return digits - 1
    return min(max(digits - 1 - math.floor(math.log10(abs(number))), 0), _MOST_DECIMALS)


def fixed(numbers: Iterable[float | None], decimals: int) -> list[str]:
    """Format each number with this many decimals. None and NaN become "-", and a negative zero loses its sign."""
    return ["-" if each is None or math.isnan(each) else f"{each:z.{decimals}f}" for each in numbers]


def significant(numbers: Iterable[float | None], size: float | None, digits: int) -> list[str]:
    """Format all numbers alike, so that one of magnitude `size` has `digits` significant digits.

    If `size` is very small or very large, as a user's own objective may be, the numbers get an exponent.
    """
    if not size or not math.isfinite(size) or _PLAIN_SIZES[0] <= abs(size) < _PLAIN_SIZES[1]:
        return fixed(numbers, decimals_for(size, digits))
    return ["-" if each is None or math.isnan(each) else f"{each:z.{digits - 1}e}" for each in numbers]


def largest(numbers: Iterable[float | None]) -> float:
    """Return the largest magnitude among the finite numbers, or 0 if there is none."""
    return max((abs(each) for each in numbers if each is not None and math.isfinite(each)), default=0.0)


def trimmed(numbers: Iterable[float], most: int | None = None) -> list[str]:
    """Format all numbers with the same count of decimals, without the trailing zeros that they all share.

    `most` caps the count of decimals. By default, the cap shows six significant digits of the largest number.
    """
    numbers = list(numbers)
    finite = [each for each in numbers if math.isfinite(each)]
    if most is None:
        most = decimals_for(max(map(abs, finite), default=0), 6)
    fractions = [text.partition(".")[2].rstrip("0") for text in fixed(finite, most)]
    return fixed(numbers, max(map(len, fractions), default=0))
