"""Turns the studies and problems that the user gave to `compare`, with the options that change them, into problems."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from orpd_hybrid.campaign.experiment import KnownValues
from orpd_hybrid.core.fingerprint import states_fingerprint
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.formats.load import load, reloaded
from orpd_hybrid.methods.ipopt import require_modellable, why_not_modelled
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.problem import Problem, budget_of, require_controls
from orpd_hybrid.study.standard import STANDARD, known_values, standard_problems
from orpd_hybrid.util.text import printable


class Listed(NamedTuple):
    """A problem of a comparison. Its known values are kept beside it, where no solver can read them."""

    problem: Problem
    known: KnownValues | None = None


def as_list(given: Any) -> list[Any]:
    """Return the items of a collection, or else the one item that was given."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def listed_problems(given: Any, options: Mapping[str, Any], progress: Progress) -> list[Listed]:
    """Load and check the problems. No two may share both name and objective.

    `options` has those arguments of `compare` that change a problem or its budget, with None for one that is not given.
    """
    options = {name: value for name, value in options.items() if value is not None}
    named = list(given.items()) if isinstance(given, Mapping) else [(None, each) for each in as_list(given)]
    if not named:
        raise InputError("There is no problem to compare on. Give at least one.")
    for name, source in named:
        _require_source(name, source, options)
    if not all(isinstance(source, Problem) for _, source in named):
        progress("loading", None)
    keys = {name: value for name, value in options.items() if name != "evaluations"}  # That one is given to each run.
    listed: list[Listed] = []
    for name, source in named:
        if source == STANDARD:
            listed += _standard()
        else:
            listed += (Listed(_named(problem, name)) for problem in _problems_of(source, **keys))
    for (name, objective), count in Counter((each.problem.name, each.problem.objective) for each in listed).items():
        if count > 1:
            raise InputError(
                f"'{name}' with the objective {objective} is given {count} times, and their rows could not be told "
                "apart. Give it once, rename a study's file, or from Python give a dict of problems by name."
            )
    return listed


def _require_source(name: object, source: object, options: Mapping[str, Any]) -> None:
    if not isinstance(source, Problem | str | os.PathLike):
        raise InputError(
            f"A Problem, or a study's name or path, is needed, not a {type(source).__name__}. "
            "Make a Problem with orpd.load(...)."
        )
    if source == STANDARD and name is not None:
        raise InputError(f"The problems of '{STANDARD}' keep their own names. Give it in a list, not in a dict.")
    if source == STANDARD and options:
        raise InputError(
            f"'{STANDARD}' has fixed problems and budgets, so it cannot be given with {abridge(options)}. "
            "Leave that out, or name the studies themselves, which `orpd cases` lists."
        )


def _problems_of(
    source: Any, objectives: Sequence[Any] = (None,), continuous: bool = False, **keys: Any
) -> Iterator[Problem]:
    """Yield the study or the loaded problem under each objective. `keys` are keywords of `load`."""
    if not objectives:
        raise InputError("The list of objectives is empty. Give at least one, or leave it out for each study's own.")
    for goal in objectives:
        if not isinstance(source, Problem):
            problem = load(source, goal, not continuous, **keys)
        elif goal is not None or continuous or keys:
            problem = reloaded(source, goal, not continuous, **keys)
        else:
            problem = source
        require_controls(problem)
        if not (problem.has_separate_states or why_not_modelled(problem)):
            require_modellable(problem)
        yield problem


def _standard() -> Iterator[Listed]:
    values = known_values()
    for each in standard_problems():
        problem = load(each.study, each.objective, evaluations=each.evaluations)
        if states_fingerprint(problem.states) != each.fingerprint:
            raise InputError(
                f"The built-in study {each.study} is not as '{STANDARD}' defines it, so its files have been edited. "
                "Reinstall orpd-hybrid, and keep your changes in a study that extends it."
            )
        yield Listed(problem, KnownValues.model_validate(values[each.study, each.objective]))


def _named(problem: Problem, name: object) -> Problem:
    name = printable(str(problem.name if name is None else name)).replace("\n", " ")
    if name == problem.name:
        return problem
    return Problem(name, problem.states, problem.objective_function, problem.discrete, budget_of(problem))
