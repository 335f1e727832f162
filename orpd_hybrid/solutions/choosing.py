"""Holds the solutions that were found in one file or Python object, and picks the one that `--column` asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from orpd_hybrid.errors import InputError
from orpd_hybrid.solutions.layouts.groups import Heading
from orpd_hybrid.solutions.table import SolutionTable
from orpd_hybrid.solutions.values import Solution

_MAX_LISTED = 40
BASE_CASE = "Base case"  # A column with this heading is chosen only if it is asked for, or stands alone.


class Offer(NamedTuple):
    """One of the solutions in a file or Python object: its heading and its place, with its values not yet parsed."""

    # The solution's heading, level by level. If the file has several tables, the top level is the sheet's title.
    heading: Heading
    table: SolutionTable
    column: int  # The solution's index among the solutions of its table.


@dataclass(frozen=True)
class Candidates:
    """All the solutions in one file or Python object, with the notices for the user that arose in finding them."""

    source: str
    items: list[Offer]
    notices: tuple[str, ...] = ()
    encoding_notice: str = ""
    # Whether `--column` can pick a solution. False for a mapping, a sequence or a JSON object, which hold only one.
    has_columns: bool = True

    def choose(self, column: str | int | None) -> tuple[Offer, str]:
        """Return the solution with this heading or this number (from 1), and its name for use in messages."""
        if column is not None and not self.has_columns:
            raise InputError(
                f"{self.source}: this is a single solution, so there is no column '{column}'. Leave that out."
            )
        at = _choose([each.heading for each in self.items], column, self.source)
        chosen = self.items[at]
        if len(self.items) == 1 and not (chosen.heading and chosen.table.notices):
            return chosen, self.source
        return chosen, f"{self.source}, {' '.join(chosen.heading) or f'solution {at + 1}'}"

    def with_notices(self, solution: Solution) -> Solution:
        return replace(solution, notices=(*filter(None, [self.encoding_notice]), *solution.notices, *self.notices))


@contextmanager
def noting_encoding(notice: str) -> Iterator[None]:
    """Append the notice about the file's encoding to any InputError, since a wrong encoding may be the cause."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}\n{notice}".rstrip()) from None


def _choose(levels: list[Heading], column: str | int | None, source: str) -> int:
    """Return the index of the heading that `column` selects. If it selects no single one, refuse and list them."""
    headings = [" ".join(heading) for heading in levels]
    if column is None:
        if len(headings) == 1:
            return 0
        if len(headings) == 2 and headings.count(BASE_CASE) == 1:
            return 1 - headings.index(BASE_CASE)
        cause = f"there are {len(headings)} solutions"
    else:
        wanted = " ".join(str(column).split())
        matches = [at for at, heading in enumerate(headings) if heading == wanted and isinstance(column, str)]
        if not matches and wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(headings):
            matches = [int(wanted) - 1]
        matches = matches or [at for at, heading in enumerate(headings) if heading.casefold() == wanted.casefold()]
        # Of a heading with several levels, such as "Case 1" over "PSO", the user may give just the lower, if unique.
        if not matches:
            tails = [{" ".join(heading[top:]).casefold() for top in range(len(heading))} for heading in levels]
            matches = [at for at, each in enumerate(tails) if wanted.casefold() in each]
            matches = matches if len(matches) == 1 else []
        if len(matches) == 1:
            return matches[0]
        cause = f"{len(matches)} solutions are headed '{wanted}'" if matches else f"there is no solution '{wanted}'"
    lines = [f"\n  {at}  {heading or '(no heading)'}" for at, heading in enumerate(headings[:_MAX_LISTED], 1)]
    rest = f"\n  and {len(headings) - len(lines)} more" if len(headings) > len(lines) else ""
    raise InputError(f"{source}: {cause}. Pick one with --column, by its heading or its number:{''.join(lines)}{rest}")
