"""Finds NiaPy's algorithms by name, checks their parameters, and runs them."""

import inspect
import logging
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from orpd_hybrid.errors import InputError, abridge, suggest
from orpd_hybrid.util.arrays import Floats

# A run ends after this many iterations in a row without an evaluation, as when its population has died out.
_MAX_IDLE_ITERATIONS = 1000
_NOT_OPTIONS = ("self", "seed", "callbacks")


@contextmanager
def _logging_left_alone() -> Iterator[None]:
    """Keep NiaPy's import from configuring logging: its `basicConfig` does nothing while the root has a handler."""
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)


def algorithm_classes() -> dict[str, Any]:
    """Return NiaPy's algorithms by the names of their classes."""
    with _logging_left_alone():
        groups = [import_module(f"niapy.algorithms.{group}") for group in ("basic", "modified", "other")]
    base = import_module("niapy.algorithms").Algorithm
    members = {name: each for group in groups for name, each in vars(group).items()}
    return {name: each for name, each in sorted(members.items()) if inspect.isclass(each) and issubclass(each, base)}


def _class_named(name: object) -> Any:
    classes = algorithm_classes()
    if not name:
        raise InputError(f"name its algorithm, like niapy:algorithm=GreyWolfOptimizer. It has {', '.join(classes)}.")
    wanted = str(name).lower()
    found = [each for each in classes if each.lower() == wanted]
    found = found or [each for each, kind in classes.items() if wanted in map(str.lower, kind.Name)]
    if len(found) > 1:
        raise InputError(f"'{name}' stands for several algorithms. Choose from: {abridge(found)}.")
    if not found:
        raise InputError(f"NiaPy has no algorithm '{name}'. {suggest(name, classes)}")
    return classes[found[0]]


def _defaults(kind: Any) -> dict[str, Any]:
    """Return the parameters of an algorithm and of its base classes, with their defaults."""
    defaults = {}
    for each in reversed(kind.__mro__[:-1]):
        for name, parameter in inspect.signature(each.__init__).parameters.items():
            if parameter.default is not parameter.empty and name not in _NOT_OPTIONS:
                defaults[name] = parameter.default
    return defaults


def _as_parameter(kind: Any, key: str, value: Any, default: Any) -> Any:
    """Check an option against its default. An operator, such as a crossover, is looked up by its function's name."""
    if callable(default) and not callable(value):
        members = vars(sys.modules[default.__module__]) | vars(sys.modules[kind.__module__])
        operators = {name: each for name, each in members.items() if inspect.isfunction(each)}
        if value not in operators:
            raise InputError(
                f"{key} is {value!r}, which is no function of {kind.__name__}. {suggest(value, operators)}"
            )
        return operators[value]
    if isinstance(default, int | float) and (value is None or isinstance(value, str)):
        raise InputError(f"{key} is {value!r}; give a number.")
    return value


def made(name: str, parameters: Mapping[str, Any], seed: int) -> Any:
    """Return one of NiaPy's algorithms, ready to run. NiaPy itself would ignore a misspelt parameter."""
    kind = _class_named(name)
    defaults = _defaults(kind)
    if unknown := [key for key in parameters if key not in defaults]:
        raise InputError(f"{kind.__name__} has no parameter '{unknown[0]}'. {suggest(unknown[0], defaults)}")
    given = {key: _as_parameter(kind, key, value, defaults[key]) for key, value in parameters.items()}
    try:
        return kind(seed=seed, **given)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"{kind.__name__} does not take these parameters ({error}). Change them.") from None


def minimise(algorithm: Any, score: Callable[[Floats], Any], dimensions: int, budget: int) -> None:
    """Run an algorithm on the unit cube until the budget is spent."""
    from niapy.problems import Problem
    from niapy.task import Task

    class Cube(Problem):
        def _evaluate(self, x: Floats) -> float:
            return float(score(x))

    class Budgeted(Task):
        """A task that ends by its evaluations, and keeps `max_iters` at the number of iterations that they will last.

        Algorithms such as Harris hawks narrow their search by `max_iters`, and would never do so if it were infinite.
        """

        idle_iterations = 0
        last_evals = 0

        def next_iter(self) -> None:
            super().next_iter()
            self.idle_iterations = self.idle_iterations + 1 if self.evals == self.last_evals else 0
            self.last_evals = self.evals
            self.max_iters = max(self.iters + 1, math.ceil(self.iters * budget / max(self.evals, 1)))

        def stopping_condition(self) -> bool:
            return self.evals >= budget or self.idle_iterations >= _MAX_IDLE_ITERATIONS

    try:
        with np.errstate(all="ignore"):
            algorithm.run(Budgeted(Cube(dimensions, 0.0, 1.0), max_evals=budget, max_iters=budget))
        if algorithm.exception is not None:  # Outside the main thread, NiaPy stores an exception and goes on.
            raise algorithm.exception
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"NiaPy's {type(algorithm).__name__} failed ({type(error).__name__}: {error}). "
            "Try other parameters, or another algorithm."
        ) from error
