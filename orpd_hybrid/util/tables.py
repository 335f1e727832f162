"""A table before it takes the form of terminal text, HTML or LaTeX, and numbers that line up in its columns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from orpd_hybrid.util.text import table

Mark = Literal["best", "bad"]
_MOST_DECIMALS = 10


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

    def as_text(self) -> str:
        """Without the caption, because the first heading says as much. Empty if there are no rows."""
        return "\n".join(filter(None, [table(self.header, self.rows, self.align), self.note])) if self.rows else ""


def decimals_for(number: float | None, digits: int) -> int:
    """The decimals that show this many significant digits of the number."""
    if not number or not math.isfinite(number):
        return digits - 1
    return min(max(digits - 1 - math.floor(math.log10(abs(number))), 0), _MOST_DECIMALS)


def fixed(numbers: Iterable[float | None], decimals: int) -> list[str]:
    """All with these decimals, and never a negative zero."""
    return ["-" if each is None or math.isnan(each) else f"{each:z.{decimals}f}" for each in numbers]


def trimmed(numbers: Iterable[float], most: int | None = None) -> list[str]:
    """All with the fewest decimals that lose nothing of `most` decimals: by default, of six digits of the largest."""
    numbers = list(numbers)
    finite = [each for each in numbers if math.isfinite(each)]
    most = decimals_for(max(map(abs, finite), default=0), 6) if most is None else most
    return fixed(numbers, max((len(text.partition(".")[2].rstrip("0")) for text in fixed(finite, most)), default=0))
