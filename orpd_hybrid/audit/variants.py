"""Loads the variants of a grid (built-in studies that differ in data or limits), and reads a solution for each."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from orpd_hybrid.audit.claims import Claimed, require_defined
from orpd_hybrid.core.controls import Effect, Kind
from orpd_hybrid.core.fingerprint import are_the_same
from orpd_hybrid.core.limit_kinds.buses import GeneratorQ
from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.core.siting.sites import SiteEffect
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.formats.formulas import with_own_formulas
from orpd_hybrid.formats.load import read_system
from orpd_hybrid.problem import Problem, budget_of
from orpd_hybrid.result import Result
from orpd_hybrid.solutions.solution import read_solution
from orpd_hybrid.solutions.values import Solution
from orpd_hybrid.study.file import read_study
from orpd_hybrid.study.locate import built_in_studies, grid_of
from orpd_hybrid.study.schema import Study

ADMITTANCE, INJECTION = "admittance", "injection"  # These are the values of a study's `shunt_model`.


class UnreadSolution(NamedTuple):
    """A solution as the user gave it, such as a path, not yet parsed.

    Parsing is put off, because the solution may be tried on several studies, each with its own controls.
    """

    controls: object
    column: str | int | None
    encoding: str | None

    @property
    def is_file(self) -> bool:
        return isinstance(self.controls, str | os.PathLike)


class Trial(NamedTuple):
    """A built-in study to try a solution on, and that solution as parsed for the study's controls."""

    problem: Problem
    solution: Solution


def shunt_model_of(problem: Problem) -> str:
    """Return whether the problem models its capacitors as fixed injections or as admittances."""
    controls = problem.system.controls
    injects = any(each.kind == Kind.SHUNT and each.effect == Effect.INJECTION for each in controls)
    sites_inject = controls.sites.has(SiteEffect.INJECTION) and not controls.sites.has(SiteEffect.ADMITTANCE)
    return INJECTION if injects or (sites_inject and not len(controls.adjustable)) else ADMITTANCE


def has_capacitors(problem: Problem) -> bool:
    return any(each.kind == Kind.SHUNT or (each.site and each.site.kind == "shunt") for each in problem.system.controls)


def is_built_in_feeder(name: str) -> bool:
    """Return whether a built-in study is a feeder, which is tried with sites that fit the solution, not as it is."""
    return name.startswith("feeder")


def transmission_studies() -> list[str]:
    return [name for name in built_in_studies() if not is_built_in_feeder(name)]


def is_as_built_in(problem: Problem) -> bool:
    """Return whether the problem is a built-in study. A user's own file may have the name of one."""
    if problem.name not in built_in_studies() or problem.states.stated or problem.system.grid.formulas.objectives:
        return False
    own = built_in(problem.name, problem.objective, problem.discrete)
    return own is not None and are_the_same(own.states, problem.states)


def switches(problem: Problem) -> bool:
    """Return whether the problem's generators switch from PV to PQ at their Q limits."""
    return bool(problem.system.grid.may_release_voltage.any())


@cache
def built_in(
    name: str, objective: str | None, discrete: bool, shunt_model: str = ADMITTANCE, pv_pq: bool = False
) -> Problem | None:
    """Load a built-in study as `orpd.load` does, but skip the pandapower power flows with which `load` checks it.

    Return None if the study lacks the data that the objective needs.
    """
    study = read_study(built_in_studies()[name]).study
    wanted = stored_objective(objective or study.objective)
    # A study with no cost curves cannot have this objective. Checking that first avoids reading its network.
    if wanted.needs_outputs and not study.generators.gives_costs:
        return None
    changes = {"objective": wanted.name} | ({} if shunt_model == ADMITTANCE else {"shunt_model": shunt_model})
    study = study.model_copy(update=changes)
    if pv_pq:
        study = study.model_copy(update={"generators": study.generators.model_copy(update={"pv_pq": True})})
    system = read_system(study, name)
    return None if wanted.obstacle(system.grid) else Problem(name, system, wanted, discrete, study.evaluations)


def with_data(names: Iterable[str], objective: str | None, discrete: bool, claimed: Claimed) -> dict[str, Problem]:
    """Load the named built-in studies, keeping those on which the objective and every claim can be computed."""
    found = {name: each for name in names if (each := built_in(name, objective, discrete))}
    objectives = [stored_objective(name) for name, _ in claimed]
    return {name: each for name, each in found.items() if not any(one.obstacle(each.system.grid) for one in objectives)}


def every_trial(given: UnreadSolution, claimed: Claimed, objective: str | None, discrete: bool | None) -> list[Trial]:
    """Pair the solution with each built-in study whose controls it matches, once for each capacitor model.

    The models are admittance and fixed injection. If `discrete` is None, taps and shunts are treated as discrete unless
    the solution has a value between two of their steps. A study on which the solution passes a Q limit is also tried
    with PV-to-PQ switching.
    """
    if not (given.is_file or isinstance(given.controls, Result) or hasattr(given.controls, "items")):
        raise InputError("auto finds the grid from the controls' names. Give a solution: a file, mapping or Result.")
    variants = with_data(transmission_studies(), objective, discrete is not False, claimed)
    readings = list(_read(variants.values(), given))
    grids = list(dict.fromkeys(grid_of(each.problem.name) for each in readings))
    if not grids:
        raise _unreadable(given, variants.values())
    if len(grids) > 1:
        raise InputError(f"{given.controls}: it can be read for {abridge(grids)}. Name one of them in place of auto.")
    trials = []
    for shunt_model in (ADMITTANCE, INJECTION):
        for reading in readings:
            has_steps = not _is_off_the_steps(reading) if discrete is None else discrete
            if problem := built_in(reading.problem.name, objective, has_steps, shunt_model):
                trials.append(Trial(problem, reading.solution))
    for problem, solution in list(filter(_would_switch, trials)):
        if switching := built_in(problem.name, objective, problem.discrete, shunt_model_of(problem), pv_pq=True):
            trials.append(Trial(switching, solution))
    return trials


def _would_switch(trial: Trial) -> bool:
    """Return whether the solution, as printed, takes a generator other than the slack past an enforced Q limit."""
    system = trial.problem.system
    flows = trial.problem.evaluator.run(trial.solution.values[None], voltages=True)
    if not (flows.converged[0] and system.limits.q_enforced and system.can_switch is not None):
        return False
    kind = GeneratorQ()
    return bool(
        (kind.excess_pu(flows, system.grid, system.limits)[0, system.can_switch] > kind.tolerance_pu(system.grid)).any()
    )


def with_own_objective(given: UnreadSolution, trials: list[Trial], own: Study, claimed: Claimed) -> list[Trial]:
    """Return the trials with the user's objective that `own` defines and selects.

    A study is left out if it lacks data that the objective or a claim reads. If all do, the first error is raised.
    """
    found = []
    errors = []
    for problem, _ in trials:
        try:
            system = with_own_formulas(problem.system, own, problem.name)
            changed = Problem(problem.name, system, own.objective, problem.discrete, budget_of(problem))
            require_defined(changed, claimed)
        except InputError as error:
            errors.append(error)
        else:
            # The solution is read again, since its table may have a row for the user's objective.
            found.append(Trial(changed, read_solution(changed, *given)))
    if not found:
        raise errors[0]
    return found


def other_trials(problem: Problem, given: UnreadSolution, solution: Solution, claimed: Claimed) -> list[Trial]:
    """Pair the solution with each other built-in study of the same grid. Return [] for a user's own study."""
    variants = _other_variants(problem, claimed)
    return list(_read(variants, given) if given.is_file else _by_name(variants, problem, solution))


def readers_hint(problem: Problem, given: UnreadSolution) -> str:
    """Return a hint that names the grid's other built-in studies whose controls match the solution file, or "".

    It is added to the error for a file that cannot be read for `problem`.
    """
    names = [trial.problem.name for trial in _read(_other_variants(problem, []), given)] if given.is_file else []
    return f"It can be read for {abridge(names)}. Give auto as the study to find the best of those." if names else ""


def _is_off_the_steps(trial: Trial) -> bool:
    """Return whether a tap or shunt value lies between two discrete steps, by more than its printed rounding.

    Values outside the control's range are ignored.
    """
    controls = trial.problem.controls
    values = trial.solution.values
    is_off = abs(snap(controls, values) - values) > trial.solution.half_digit + CONTROL_TOLERANCE
    return bool((is_off & (controls.lower <= values) & (values <= controls.upper)).any())


def _other_variants(problem: Problem, claimed: Claimed) -> list[Problem]:
    """Return the other built-in studies of the same grid, or none if the problem is not a built-in study."""
    names = [name for name in transmission_studies() if grid_of(name) == grid_of(problem.name) and name != problem.name]
    if not (names and is_as_built_in(problem)):
        return []
    return list(with_data(names, problem.objective, problem.discrete, claimed).values())


def _read(variants: Iterable[Problem], given: UnreadSolution) -> Iterator[Trial]:
    for variant in variants:
        # A study is skipped if the solution's controls or fixed active outputs differ from that study's.
        with suppress(InputError):
            yield Trial(variant, read_solution(variant, *given))


def _by_name(variants: Iterable[Problem], problem: Problem, solution: Solution) -> Iterator[Trial]:
    """Yield each study in `variants` that has the controls of `problem`, with the solution in that study's order.

    A solution given as Python values cannot just be parsed again for each study: it may be a bare sequence, whose order
    fits only `problem`.
    """
    for variant in variants:
        if set(variant.names) == set(problem.names):
            order = list(map(problem.names.index, variant.names))
            yield Trial(
                variant, replace(solution, values=solution.values[order], half_digit=solution.half_digit[order])
            )


def _unreadable(given: UnreadSolution, variants: Iterable[Problem]) -> InputError:
    """Return the error for a solution whose controls match no built-in study.

    The solution is read for each grid's default study, and the error with the fewest faults is returned, since that
    grid is most likely the solution's.
    """
    refusals = {}
    first = dict[tuple[str, bool, bool], Problem]()
    for each in variants:
        units = each.system.grid.units
        first.setdefault((grid_of(each.name), units.dispatched, bool(units.plants)), each)
    for each in first.values():
        try:
            read_solution(each, *given)
        except InputError as error:
            refusals[each.name] = str(error)
    if len(set(refusals.values())) == 1:
        return InputError(refusals.popitem()[1])
    grid = min(refusals, key=lambda grid: (refusals[grid].count("\n"), len(refusals[grid])))
    return InputError(
        f"{refusals[grid]}\nNo built-in study can read this solution; the above is for {grid}. For another grid or "
        "other controls, give a network or a study file in place of auto."
    )
