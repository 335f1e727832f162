"""A Pareto front, and its JSON and CSV forms."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orpd_hybrid.core.violation import NotJudged
from orpd_hybrid.front import geometry
from orpd_hybrid.front.aiming import Point, values_of
from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.problem import Problem
from orpd_hybrid.result import FORMAT, to_json
from orpd_hybrid.tables.writing import write_table

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Judged:
    """The result of checking one point of a published Pareto front against the front that this package traced."""

    row: int
    """The row's number in the published table, counted from 1 without the heading row."""
    status: str
    """One of "dominated", "on_front", "beyond_front", "infeasible" and "not_reproduced" (docs/fronts.md)."""
    values: dict[str, float]
    """The objective values as published, by objective name."""
    verified: bool
    """Whether the published row included control values, which were then checked by a power flow."""
    distance: float | None = None
    """How far the point lies behind the traced front, as a share of the front's range. It is negative beyond the front.
    """
    reason: str = ""
    """A remark on why the point has that status. It may be empty."""


@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """A Pareto front.

    Its points are feasible according to pandapower, non-dominated, and sorted by the first objective.
    """

    problem: Problem
    """The problem that the front belongs to."""
    objectives: tuple[str, ...]
    """The objectives' names."""
    points: tuple[Point, ...]
    """The points of the front."""
    method: str
    """The label of the method that found each point."""
    seed: int
    """The seed of the random numbers."""
    seconds: float
    """How long the whole call took."""
    notices: tuple[str, ...]
    """Sentences on what was assumed, and on why the front may be incomplete."""
    against: tuple[Judged, ...] | None = None
    """The check of each point of the other front, or None if none was given."""

    @property
    def compromise(self) -> int | None:
        """The index of the best compromise point by fuzzy membership, or None if the front is empty."""
        return geometry.compromise(values_of(self.points)) if self.points else None

    @property
    def hypervolume(self) -> float:
        """The hypervolume that the front dominates, up to a reference point of 1.1 in each scaled objective.

        Each objective is scaled from 0 at the front's best value to 1 at its worst.
        """
        values = values_of(self.points)
        return geometry.hypervolume(geometry.scaled(values, values)) if self.points else 0.0

    @property
    def not_judged(self) -> list[NotJudged]:
        """The outages and controllers that were left out when pandapower checked the front's dispatches."""
        return list(self.problem.states.base.not_judged)

    @property
    def frame(self) -> "pd.DataFrame":
        """A DataFrame with one row per point, holding the point's objective values and then its controls."""
        import pandas as pd

        return pd.DataFrame([point.values | point.controls for point in self.points], columns=self._columns)

    @property
    def _columns(self) -> list[str]:
        return [*self.objectives, *self.problem.states.named(np.zeros(self.problem.states.size))]

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the front's JSON (docs/fronts.md)."""
        return {
            "format": FORMAT,
            "study": self.problem.name,
            "objectives": list(self.objectives),
            "discrete": self.problem.discrete,
            "points": [point.to_dict() for point in self.points],
            "compromise": self.compromise,
            "hypervolume": self.hypervolume,
            "not_judged": [each.to_dict() for each in self.not_judged],
            **({} if self.against is None else {"against": [dict(vars(each)) for each in self.against]}),
            "method": self.method,
            "seed": self.seed,
            "seconds": self.seconds,
            "notices": list(self.notices),
            "versions": versions(),
        }

    def to_json(self) -> str:
        """Return `to_dict()` as JSON text."""
        return to_json(self.to_dict())

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the points at full precision, in the form that `pareto(against=...)` reads.

        Args:
            path: The file to write. It is a workbook if its name ends in .xlsx, and otherwise CSV.
        """
        rows = [[*point.values.values(), *point.controls.values()] for point in self.points]
        write_table(Path(path), [self._columns, *rows])

    def __repr__(self) -> str:
        return f"<Front {self.problem.name}: {', '.join(self.objectives)}, {len(self.points)} points>"
