"""Runs a user's optimiser, in any of the forms that it can have."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.population.objective import BudgetExhausted, CountedObjective
from orpd_hybrid.methods.population.python_file import PythonFile
from orpd_hybrid.methods.population.scoreboard import Scoreboard
from orpd_hybrid.methods.population.seeding import seeded_globally
from orpd_hybrid.methods.spec import Method, is_ask_tell
from orpd_hybrid.util.deadline import Deadline


def run_optimiser(
    board: Scoreboard, method: Method, seed: int, should_continue: Callable[[float], bool], deadline: Deadline
) -> None:
    """Run a user's optimiser once.

    Its return value is ignored, because `board` records every candidate it evaluates.
    """
    problem = board.problem
    objective = CountedObjective(board, should_continue, deadline)
    bounds = np.column_stack([problem.lower, problem.upper])
    with opened(method.optimiser) as optimiser, seeded_globally(seed), suppress(BudgetExhausted):
        if is_ask_tell(optimiser):
            strategy = _call(optimiser, bounds=bounds, budget=board.budget, seed=seed)
            while board.used[0] < board.budget:
                asked = strategy.ask()
                x = np.array(asked, dtype=float)
                fitness = objective(x)
                strategy.tell(x if method.repair else asked, fitness)
        else:
            _call(optimiser, bounds=bounds, objective=objective, budget=board.budget, seed=seed)
    if not board.used[0]:
        raise InputError(f"'{method.label}' never called the objective. Only points that it evaluates can count.")
    if board.used[0] == objective._unscored:
        raise InputError(f"Every candidate of '{method.label}' held NaN. Look for a division of 0 by 0 in it.")


@contextmanager
def opened(optimiser: Any) -> Iterator[Any]:
    """Yield an optimiser as something to call. One from a Python file can be called only within the block."""
    if isinstance(optimiser, PythonFile):
        with optimiser.imported() as function:
            yield partial(function, **optimiser.keywords)
    else:
        yield optimiser


def _call(optimiser: Callable[..., Any], **arguments: Any) -> Any:
    """Call the optimiser with `arguments` as keywords if its parameters have those names, and otherwise by position."""
    parameters = inspect.signature(optimiser).parameters
    if all(name in parameters and parameters[name].kind != inspect.Parameter.POSITIONAL_ONLY for name in arguments):
        return optimiser(**arguments)
    return optimiser(*arguments.values())
