"""Implements `--column all`, which audits every solution in a table."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from orpd_hybrid.audit import summary
from orpd_hybrid.audit.audit import Audit
from orpd_hybrid.audit.auto import AutoAudit
from orpd_hybrid.audit.variants import UnreadSolution
from orpd_hybrid.errors import InputError
from orpd_hybrid.problem import Problem
from orpd_hybrid.result import FORMAT
from orpd_hybrid.solutions.solution import solution_headings
from orpd_hybrid.solutions.states import read_dispatch, shared_headings

ALL = "all"
_MAX_SOLUTIONS = 500

_Columns = Mapping[str, str | int | None]  # Maps each solution's name to the `column` argument that selects it.
_ONLY_ONE: _Columns = {"solution": None}


@dataclass(frozen=True, eq=False, repr=False)
class Audits:
    """The audits of all the solutions in a table, in the table's order. Indexing and iterating give `solutions`."""

    solutions: tuple[Audit, ...]
    """The audit of each solution that could be read."""
    columns: tuple[str, ...]
    """Each solution's heading, with its number if the heading is missing or repeated."""
    unread: dict[str, str]
    """The reason why each unreadable solution could not be read, by heading."""

    def __len__(self) -> int:
        return len(self.solutions)

    def __iter__(self) -> Iterator[Audit]:
        return iter(self.solutions)

    def __getitem__(self, index: int) -> Audit:
        return self.solutions[index]

    @property
    def passed(self) -> bool:
        """Whether every solution could be read, and passed its audit."""
        return not self.unread and all(audit.passed for audit in self)

    @property
    def summary(self) -> str:
        """A paragraph that summarises the audits, for a referee's report."""
        audits = (
            (f"'{column}'", audit, not isinstance(audit, AutoAudit) or audit.fits)
            for column, audit in zip(self.columns, self, strict=True)
        )
        return summary.of_several(audits, (f"'{column}'" for column in self.unread))

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the audits' JSON (docs/audit.md)."""
        return self.document([audit.to_dict() for audit in self])

    def document(self, solutions: list[dict[str, Any]]) -> dict[str, Any]:
        """Return the JSON form of all the audits, built from `solutions`, which has the JSON form of each.

        The caller supplies `solutions`, so that it can first add keys such as `bound` to them.
        """
        notices = [notice for each in solutions for notice in each["notices"]]
        return {
            "format": FORMAT,
            "solutions": [{"column": column, **each} for column, each in zip(self.columns, solutions, strict=True)],
            "unread": [{"column": column, "reason": reason} for column, reason in self.unread.items()],
            "notices": list(dict.fromkeys([*notices, *self.unread.values()])),
            "summary": self.summary,
        }

    def __repr__(self) -> str:
        return f"<Audits: {len(self)} solutions, {sum(audit.passed for audit in self)} passed>"


def audit_all(
    problems: Iterable[Problem], given: UnreadSolution, audit: Callable[[UnreadSolution], Audit]
) -> Audit | Audits:
    """Call `audit` on each solution in the table `given`.

    Finding a table's solutions needs the controls' names, which come from the first of `problems` that can read it.
    """
    columns = _ONLY_ONE
    for problem in problems:
        columns = _columns(problem, given) or columns
        if any(_is_readable(problem, given, column) for column in columns.values()):
            break
    # If a solution is itself headed "all", `--column all` selects that solution instead of every solution.
    if ALL in map(str.casefold, columns):
        return audit(given)
    audits = {}
    unread = {}
    for name, column in columns.items():
        try:
            audits[name] = audit(given._replace(column=column))
        except InputError as error:
            unread[name] = str(error)
    if not audits:
        raise InputError(next(iter(unread.values())))
    return Audits(tuple(audits.values()), tuple(audits), unread)


def _columns(problem: Problem, given: UnreadSolution) -> _Columns:
    """Map each solution that the problem finds in the table to the `column` argument that selects it."""
    if _is_readable(problem, given, None):
        return _ONLY_ONE
    columns: dict[str, str | int] = {}
    with suppress(InputError):
        shared = shared_headings(problem, given.controls, given.encoding) if problem.states.stated else []
        if len(shared) > 1:
            return {heading: heading for heading in shared}
        headings = solution_headings(problem, given.controls, given.encoding)
        for number, heading in enumerate(headings, 1):
            is_unique = heading and headings.count(heading) == 1
            columns[heading if is_unique else f"{heading or 'solution'} ({number})"] = number
    if len(columns) > _MAX_SOLUTIONS:
        raise InputError(
            f"{given.controls}: it has {len(columns):,} solutions, and --column all audits up to {_MAX_SOLUTIONS}. "
            "Split the table, or pick one solution."
        )
    return columns


def _is_readable(problem: Problem, given: UnreadSolution, column: str | int | None) -> bool:
    try:
        read_dispatch(problem, *given._replace(column=column))
    except InputError:
        return False
    return True
