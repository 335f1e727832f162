"""The records that the stages of a solve return: a scored dispatch, the continuous optimum and the overall outcome."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.operation.security import Security
from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.nlp.binding import HOW_TO_GET_IPOPT
from orpd_hybrid.problem import Batch
from orpd_hybrid.result import Stage
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.verify.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Candidate:
    """A setting of all the controls, with its objective and its summed limit violation in p.u."""

    controls: Floats
    objective: float
    violation: float

    @classmethod
    def best_of(cls, batch: Batch) -> "Candidate":
        """Return the batch's best feasible candidate or, if none is feasible, its least violating one."""
        row = np.lexsort((batch.objective, batch.violation))[0]
        return cls(batch.controls[row], float(batch.objective[row]), float(batch.violation[row]))

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    def beats(self, other: "Candidate") -> bool:
        return self.rank() < other.rank()

    def rank(self) -> tuple[float, float]:
        """Return a sort key that puts the smaller violation first, and then the smaller objective."""
        return self.violation, self.objective


@dataclass(frozen=True, eq=False)
class Reference:
    """The best optimum of the continuous relaxation that Ipopt has reached. It is local, and not a proven bound."""

    # This is Ipopt's solution. It is None if Ipopt is missing, or if the states or outages were solved with several
    # models, so that there is no single solution.
    _optimum: Optimum | None
    value: float | None  # This is the objective as confirmed by a power flow, or None if no feasible optimum was found.
    note: str = ""
    security: Security | None = None

    @property
    def optimum(self) -> Optimum:
        """Return Ipopt's optimum or, if `value` is None, the least violating point that Ipopt found."""
        if self._optimum is None:
            raise InputError(f"This needs Ipopt, which is not available. {HOW_TO_GET_IPOPT}")
        return self._optimum


NO_REFERENCE = Reference(None, None)


@dataclass(frozen=True, eq=False)
class Curve:
    """A run's convergence curve: each new best feasible objective, and the evaluation that found it, counting from 1.

    Curves can be added and multiplied by a weight, which gives the curve of a mean over operating states.
    """

    evaluations: Ints
    values: Floats

    @classmethod
    def of(cls, evaluations: ArrayLike, values: ArrayLike) -> "Curve":
        """Make a curve of feasible points that are in the order of their evaluations, by keeping the improvements."""
        values = np.asarray(values, float)
        so_far = np.minimum.accumulate(np.append(np.inf, np.where(np.isfinite(values), values, np.inf)))
        improves = so_far[1:] < so_far[:-1]
        return cls(np.asarray(evaluations, np.int64)[improves], values[improves])

    def at(self, evaluations: Ints) -> Floats:
        """Return the best feasible objective after each of these counts of evaluations, or infinity before any."""
        return np.append(np.inf, self.values)[np.searchsorted(self.evaluations, evaluations, side="right")]

    def first_at(self, target: float) -> float:
        """Return the first evaluation whose objective is at most `target`, or infinity if there is none."""
        reached = self.evaluations[self.values <= target]
        return float(reached[0]) if len(reached) else np.inf

    def __add__(self, other: "Curve") -> "Curve":
        evaluations = np.union1d(self.evaluations, other.evaluations)
        return Curve.of(evaluations, self.at(evaluations) + other.at(evaluations))

    def __rmul__(self, weight: float) -> "Curve":
        return Curve.of(self.evaluations, weight * self.values)


@dataclass(frozen=True, eq=False)
class Searched:
    """What one run of a population search has found."""

    best: Candidate
    curve: Curve
    evaluations: int


class CountBest(NamedTuple):
    """The best dispatch with at most `count` changes and devices, and pandapower's check once that has been made."""

    count: int  # type: ignore[assignment]
    best: Candidate
    verdict: Verdict | None = None

    @property
    def feasible(self) -> bool:
        """Whether both power flows find it feasible. pandapower may skip the outages of an infeasible dispatch."""
        return self.best.feasible and self.verdict is not None and self.verdict.feasible


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a solve has found: the best dispatch, the continuous optimum to compare it with, and the log of stages."""

    best: Candidate
    reference: Reference
    stages: tuple[Stage, ...]
    cut_short: bool  # This is true if a time limit ended some part of the solve.
    curve: Curve | None = None  # Only a population search has a convergence curve.
    # pandapower's check of the best dispatch, and the limits that bind there. Both are None unless
    # `Request.wants_verdict` is set.
    verdict: Verdict | None = None
    binding_limits: tuple[BindingLimit, ...] | None = None
    # These two are as in `Result`, for a problem with sites or `max_changes`.
    by_count: tuple[CountBest, ...] = ()
    sufficient: CountBest | None = None

    @property
    def evaluations(self) -> int:
        return sum(stage.evaluations for stage in self.stages)
