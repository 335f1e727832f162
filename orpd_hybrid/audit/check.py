"""Implements `orpd.check`, which tests a solution's limits and claimed objective values against pandapower.

It also reports how far the solution is from Ipopt's optimum.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from orpd_hybrid.audit.audit import Audit, audit_network, audit_solution, with_reference
from orpd_hybrid.audit.auto import best_variant
from orpd_hybrid.audit.claims import Claimed, Claims, read_claims, require_defined
from orpd_hybrid.audit.columns import ALL, Audits, audit_all
from orpd_hybrid.audit.fitting import fitting, ranked, with_others
from orpd_hybrid.audit.variants import UnreadSolution, other_trials, readers_hint, with_data
from orpd_hybrid.core.objectives import objective_named, own_objectives
from orpd_hybrid.core.objectives.own import OwnObjective
from orpd_hybrid.errors import InputError
from orpd_hybrid.problem import Problem, require_problem
from orpd_hybrid.solutions.states import read_dispatch
from orpd_hybrid.study.keywords import from_keywords, with_objective_key
from orpd_hybrid.study.locate import built_in_studies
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
    """Run pandapower's power flow on a solution exactly as given, and check its limits and claimed objective values.

    `controls` is a mapping from names to values, a sequence in the order of `problem.names`, a Result, a path or
    "kien2021" (built-in published solutions).
    Without `controls`, the network's own settings are checked, on operating limits only, and Ipopt is not called.
    With several operating states, `controls` has a row or a column for each, or names such as VG1@peak, or is one
    dispatch for all.
    `column` picks one of a file's solutions. With "all", the returned object has an audit of each as `solutions`.
    `claims` gives the objective values to test, like {"loss": "4.5128"}. Give them as text to keep trailing zeros.
    `encoding` is that of a text file, such as "cp1251"; by default it is detected or guessed.

    If `problem` is "auto", the audit is on the built-in study that fits best; see its `fits`, `tried` and `summary`.
    `objective` (a name or a function; by default the first claim's, else each study's own) and `discrete` (by default
    true, unless a tap or shunt value lies between two steps) then take the place of `load`'s arguments.
    """
    given = UnreadSolution(controls, column, encoding)
    if isinstance(problem, str) and problem == "auto":
        return _check_auto(given, claims, objective, None if discrete is None else bool(discrete))
    require_problem(problem)
    if objective is not None or discrete is not None:
        raise InputError('check: objective and discrete go with "auto" only. For a problem, give them to orpd.load.')
    claimed = read_claims(claims, own_objectives(problem.system.grid))
    require_defined(problem, claimed)
    if controls is None:
        if column is not None:
            raise InputError(f"There is no solution to take the column '{column}' from. Give one, or leave that out.")
        return audit_network(problem, claimed)
    audit = partial(_check_named, problem, claimed=claimed)
    return audit_all([problem], given, audit) if column == ALL else audit(given)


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
            variants = with_data(built_in_studies(), None, discrete is not False, [])
        else:
            variants = with_data(built_in_studies(), objective, discrete is not False, claimed)
        return audit_all(variants.values(), given, audit)


def _check_named(problem: Problem, given: UnreadSolution, claimed: Claimed) -> Audit:
    """Audit the solution on the problem. If the audit fails, list the grid's other built-in studies that fit."""
    try:
        solution = read_dispatch(problem, *given)
    except InputError as error:
        raise InputError(f"{error}\n{readers_hint(problem, given)}".rstrip()) from None
    with threadpool_limits(1):
        _find_a_start(problem)
        audit = with_reference(audit_solution(problem, solution, claimed))
        if audit.passed:
            return audit
        trials = other_trials(problem, given, solution, claimed)
        return with_others(audit, ranked(fitting(trials, claimed)), trials)


def _find_a_start(problem: Problem) -> None:
    """Solve the continuous problem with Ipopt, so that a diverging power flow can restart from Ipopt's voltages."""
    from orpd_hybrid.methods.plan import reference

    reference(problem)
