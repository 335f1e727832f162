"""Implements `orpd.check`, which tests a solution's limits and claimed objective values against pandapower.

It also reports how far the solution is from Ipopt's optimum.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from orpd_hybrid.audit.audit import Audit, audit_network, audit_solution, with_reference
from orpd_hybrid.audit.auto import best_variant
from orpd_hybrid.audit.claims import Claimed, Claims, read_claims, require_defined, with_evident_units
from orpd_hybrid.audit.columns import ALL, Audits, audit_all
from orpd_hybrid.audit.feeders import feeder_trials, feeders, lists_devices, probe, sites_in_words
from orpd_hybrid.audit.fitting import fitting, ranked, with_others
from orpd_hybrid.audit.variants import (
    Trial,
    UnreadSolution,
    is_as_built_in,
    is_built_in_feeder,
    other_trials,
    readers_hint,
    transmission_studies,
    with_data,
)
from orpd_hybrid.core.objectives import objective_named, own_objectives
from orpd_hybrid.core.objectives.own import OwnObjective
from orpd_hybrid.errors import InputError
from orpd_hybrid.problem import Problem, require_problem
from orpd_hybrid.solutions.states import read_dispatch
from orpd_hybrid.study.keywords import from_keywords, with_objective_key
from orpd_hybrid.study.locate import grid_of
from orpd_hybrid.study.schema import Study


def check(
    problem: Problem | Literal["auto"],
    controls: object = None,
    *,
    column: str | int | None = None,
    claims: Claims | None = None,
    encoding: str | None = None,
    objective: str | Callable[[Any], Any] | None = None,
    discrete: bool | None = None,
) -> Audit | Any:
    """Audit a solution: run pandapower's power flow on it exactly as given, and test its limits and claimed values.

    Args:
        problem: The problem, from `load`. With "auto", the solution is audited on the built-in study that fits it best
            (docs/variants.md).
        controls: The solution: a mapping from names to values, a sequence in the order of `problem.names`, a `Result`,
            the path of a table (docs/tables.md), or the name of built-in published solutions such as "kien2021". With
            several operating states, it has a row or a column for each, or names such as VG1@peak, or is one dispatch
            for all. Without it, the network's own settings are checked, on operating limits only, and Ipopt is not
            called.
        column: Which of a table's solutions to audit, by heading or by number from 1, or "all".
        claims: The objective values to test, as in `{"loss": "4.5128"}`. Give them as text to keep trailing zeros.
        encoding: The encoding of a text file, such as "cp1251". By default it is detected or guessed.
        objective: The objective, as for `load`; only with "auto". By default, the first claim's, or else each study's
            own.
        discrete: Whether taps and shunts must be on their steps; only with "auto". By default true, unless a tap or a
            shunt lies between two steps.

    Returns:
        An `Audit`. With "auto" it is an `AutoAudit`, and with `column="all"` it is an `Audits`.
    """
    given = UnreadSolution(controls, column, encoding)
    if isinstance(problem, str) and problem == "auto":
        return _check_auto(given, claims, objective, None if discrete is None else bool(discrete))
    require_problem(problem)
    if objective is not None or discrete is not None:
        raise InputError('check: objective and discrete go with "auto" only. For a problem, give them to orpd.load.')
    claimed = read_claims(claims, own_objectives(problem.system.grid))
    require_defined(problem, claimed)
    claimed, notices = with_evident_units(problem, claimed)
    if controls is None:
        if column is not None:
            raise InputError(f"There is no solution to take the column '{column}' from. Give one, or leave that out.")
        return _with_notices(audit_network(problem, claimed), notices)
    # A built-in feeder has no controls, so it gets the sites that the solution needs.
    needs_sites = not problem.states.size and is_built_in_feeder(problem.name) and is_as_built_in(problem)

    def audit(given: UnreadSolution) -> Audit:
        return _with_notices((_check_on_feeder if needs_sites else _check_named)(problem, given, claimed), notices)

    return audit_all([probe() if needs_sites else problem], given, audit) if column == ALL else audit(given)


def _with_notices(audit: Audit, notices: tuple[str, ...]) -> Audit:
    return replace(audit, notices=(*audit.notices, *notices))


def _check_auto(
    given: UnreadSolution, claims: Claims | None, asked: str | Callable[[Any], Any] | None, discrete: bool | None
) -> Audit | Audits:
    objective: str | Study | None
    if callable(asked):
        objective = from_keywords(with_objective_key({}, asked))
        claimed = read_claims(claims, {objective.objective: OwnObjective(objective.objective)})
    else:
        claimed = read_claims(claims, {})
        objective = objective_named(asked).name if asked else next((name for name, _ in claimed), None)
    audit = partial(best_variant, claimed=claimed, objective=objective, discrete=discrete)
    with threadpool_limits(1):
        if given.column != ALL:
            return audit(given)
        if isinstance(objective, Study):
            variants = with_data(transmission_studies(), None, discrete is not False, [])
        else:
            variants = with_data(transmission_studies(), objective, discrete is not False, claimed)
        return audit_all(_with_a_feeder(variants.values(), given), given, audit)


def _with_a_feeder(variants: Iterable[Problem], given: UnreadSolution) -> Iterator[Problem]:
    """Yield the variants, and then a feeder if the table lists devices. It is loaded only if no variant has served."""
    yield from variants
    if lists_devices(given):
        yield probe()


def _check_on_feeder(feeder: Problem, given: UnreadSolution, claimed: Claimed) -> Audit:
    """Audit a table of devices on a built-in feeder, with sites that are made to fit them."""
    discrete = None if feeder.discrete else False
    first, *others = feeder_trials([feeder.name], given, claimed, feeder.objective, discrete)
    if any(sites_in_words(each.problem) != sites_in_words(first.problem) for each in others):
        raise InputError(
            f"{first.solution.source}: the devices may be generators or capacitors. Write (kW) or (kvar) after the "
            "label of their sizes."
        )
    notice = f"{feeder.name} has no sites of its own, and is given these: {sites_in_words(first.problem)}."
    return _with_notices(_audited(first, given, claimed, is_a_feeder=True), (notice,))


def _check_named(problem: Problem, given: UnreadSolution, claimed: Claimed) -> Audit:
    """Audit the solution on the problem. If the audit fails, list the grid's other built-in studies that fit."""
    try:
        solution = read_dispatch(problem, *given)
    except InputError as error:
        raise InputError(f"{error}\n{readers_hint(problem, given)}".rstrip()) from None
    is_a_feeder = is_built_in_feeder(problem.name) and is_as_built_in(problem)
    return _audited(Trial(problem, solution), given, claimed, is_a_feeder)


def _audited(trial: Trial, given: UnreadSolution, claimed: Claimed, is_a_feeder: bool) -> Audit:
    """Audit a solution that has been read. `is_a_feeder` says that the network is that of a built-in feeder."""
    problem, solution = trial
    with threadpool_limits(1):
        _find_a_start(problem)
        audit = with_reference(audit_solution(problem, solution, claimed))
        if audit.passed:
            return audit
        trials = other_trials(problem, given, solution, claimed)
        # Several feeders hold the limits with the same devices, so only a claim that fails can point to another one.
        if is_a_feeder and not all(each.reproduced for each in audit.claims):
            with suppress(InputError):
                trials = feeder_trials(feeders(grid_of(problem.name)), given, claimed, problem.objective, None)
        return with_others(audit, ranked(fitting(trials, claimed)), trials)


def _find_a_start(problem: Problem) -> None:
    """Solve the continuous problem with Ipopt, so that a diverging power flow can restart from Ipopt's voltages."""
    from orpd_hybrid.methods.plan import reference

    reference(problem)
