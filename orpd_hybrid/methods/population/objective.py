"""The objective that a user's optimiser gets. It counts evaluations, and stops the optimiser at the budget."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.population.constraints import Constraints
from orpd_hybrid.methods.population.scoreboard import Scoreboard
from orpd_hybrid.problem import Batch
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline

DIVERGED = 1e30  # A diverged power flow gets this finite fitness, since many optimisers do arithmetic on it.


class BudgetExhausted(BaseException):
    """Stops an optimiser when its budget or time is spent. As a BaseException, it passes `except Exception`."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of one candidate, or of each row of a batch."""

    objective: Any  # This and `violation` are infinite where the power flow diverged.
    violation: Any  # This is the summed excess over the limits in p.u. It is 0 exactly where feasible.
    feasible: Any
    constraints: Floats  # This has a column for each limit, in p.u., which is at most 0 where the limit holds.
    controls: Floats  # These are the values that were evaluated: clipped, on their steps and, if asked, repaired.


class CountedObjective:
    """The objective that a user's optimiser calls, with one candidate or a batch. It clips them to the bounds.

    The members with an underscore are not for users. They serve the adapters in this package.
    """

    def __init__(self, board: Scoreboard, should_continue: Callable[[float], bool], deadline: Deadline) -> None:
        self._board = board
        self._go_on = should_continue
        self._deadline = deadline
        self._controls = board.problem.controls
        self._unscored = 0  # the number of evaluations that were spent on candidates with NaN

    @property
    def names(self) -> list[str]:
        return self._board.problem.names

    @property
    def initial(self) -> Floats:
        """The network's own settings, which may be outside the bounds or between steps."""
        return self._board.problem.initial

    @cached_property
    def steps(self) -> list[Floats | None]:
        """For each control, the ascending values to which it is snapped, or None if it is continuous."""
        controls = self._controls
        snapped = set((controls.stepped if self._board.problem.discrete else controls.places).tolist())
        return [
            np.array(each.steps) if at in snapped and each.steps is not None else None
            for at, each in enumerate(controls)
        ]

    @property
    def constraint_names(self) -> list[str]:
        """The name of each column of an evaluation's `constraints`."""
        return list(self._constraints.names)

    def __call__(self, x: ArrayLike) -> Any:
        given = self._checked(x)
        fitness = self._fitness(np.atleast_2d(given))
        return fitness if given.ndim == 2 else float(fitness[0])

    def evaluate(self, x: ArrayLike) -> Evaluation:
        """Score one candidate or a batch, with the objective and each limit apart. This counts against the budget."""
        given = self._checked(x)
        batch = self._evaluated(np.atleast_2d(given))
        constraints = self._constraints.of(batch)
        if given.ndim == 2:
            return Evaluation(batch.objective, batch.violation, batch.feasible, constraints, batch.controls)
        objective = float(batch.objective[0])
        violation = float(batch.violation[0])
        return Evaluation(objective, violation, bool(batch.feasible[0]), constraints[0], batch.controls[0])

    @cached_property
    def _constraints(self) -> Constraints:
        return Constraints(self._board.problem)

    def _score_despite_nan(self, rows: Floats) -> Floats:
        """Return the fitness of each row. A row with NaN costs an evaluation, and scores as a diverged power flow.

        Published optimisers make such rows now and then, and rely on their objective to let them pass.
        """
        if not np.count_nonzero(np.isnan(rows)):
            return self._fitness(rows)
        if len(rows) > 1:
            return np.concatenate([self._score_despite_nan(row[None]) for row in rows])
        self._allowed()
        self._board.used += 1
        self._unscored += 1
        return np.array([DIVERGED])

    def _fitness(self, rows: Floats) -> Floats:
        return np.fmin(self._board.fitness_of(self._evaluated(rows)), DIVERGED)

    def _allowed(self) -> int:
        """Return the number of evaluations that are left, or end the run if it may make no more."""
        used = int(self._board.used[0])
        budget = self._board.budget
        if used == budget or (used and not self._go_on(used / budget)):
            raise BudgetExhausted
        return budget - used

    def _evaluated(self, rows: Floats) -> Batch:
        board = self._board
        remaining = self._allowed()
        clipped = np.minimum(np.maximum(rows[:remaining], self._controls.lower), self._controls.upper)
        scored = clipped.copy() if board.repairs else clipped
        batch = board.evaluate(scored, np.array([len(scored)]))
        if len(rows) > remaining:
            raise BudgetExhausted
        if board.repairs and rows.flags.writeable:
            np.copyto(rows, scored, where=scored != clipped)
        return batch

    def _checked(self, x: ArrayLike) -> Floats:
        given = np.asarray(x, dtype=float)
        count = len(self._controls)
        if given.ndim not in (1, 2) or given.shape[-1] != count or not given.size:
            raise InputError(
                f"x has shape {given.shape}. Give one candidate as ({count},), or several as (n, {count})."
            )
        if np.isnan(given).any():
            raise InputError("x holds NaN, which is no setting. Give numbers.")
        return given

    def __deepcopy__(self, memo: dict[int, Any]) -> "CountedObjective":
        return self  # Some optimisers copy their problem, and the copy's evaluations must count too.

    def __reduce__(self) -> tuple[Any, ...]:
        raise InputError("The objective cannot be counted in another process. Turn off the optimiser's own workers.")
