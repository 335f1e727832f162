"""Implements `orpd.load`, which builds a Problem from a built-in study's name, a path or a pandapower net."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from orpd_hybrid.core.formulas.source import Source
from orpd_hybrid.core.objectives import OBJECTIVES, front_objectives, own_objectives, stored_objective
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.own import OwnObjective
from orpd_hybrid.core.objectives.weighted import WeightedSum
from orpd_hybrid.core.states import FIRST_STATE, States
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, refuse_if_any, suggest
from orpd_hybrid.formats.base import NetworkFormat, refuse_tables
from orpd_hybrid.formats.choices import with_max_changes
from orpd_hybrid.formats.formulas import with_frozen_functions, with_names_read, with_own_formulas
from orpd_hybrid.formats.inputs import input_digests
from orpd_hybrid.formats.registry import FORMATS, format_of
from orpd_hybrid.formats.selection import unsupported_keys
from orpd_hybrid.formats.states import states_of
from orpd_hybrid.formats.summary import summary
from orpd_hybrid.problem import Budget, Problem, budget_of, has_discrete_controls, with_objective, with_states
from orpd_hybrid.study.file import read_study
from orpd_hybrid.study.keywords import from_keywords, merged, with_objective_key
from orpd_hybrid.study.locate import built_in_studies, locate
from orpd_hybrid.study.schema import Study
from orpd_hybrid.verify.agreement import require_same_network


class ProblemSource(NamedTuple):
    """The inputs that a Problem was built from, kept so that it can be rebuilt with other study keys."""

    format: NetworkFormat
    network: Any
    study: Study
    place: str
    notices: list[str]
    frame: Any  # the DataFrame of states if the caller gave one, or else None
    functions: Mapping[str, object]  # the caller's own objectives by name; `study` holds copies of the functions


def load(
    study: str | os.PathLike[str] | Any,
    objective: str | Callable[[Any], Any] | None = None,
    discrete: bool = True,
    *,
    dispatch: bool | None = None,
    pv_pq: bool | None = None,
    **keys: Any,
) -> Problem:
    """Build a problem from a built-in study, a study file, a network file or a pandapower net.

    Args:
        study: A built-in study's name, the path of a study or a network file, or a pandapower net, which is not
            modified.
        objective: What to minimise: "loss", "tvd", "lindex", "cost", "emission", a sum such as "cost + 40*loss", or a
            function of one power flow (docs/formulas.md). By default, the study's objective.
        discrete: Whether taps and shunts keep to their steps. If false, they take any value in their ranges.
        dispatch: Whether active power is a control. By default, as the study says, or else only if the objective reads
            cost or emission.
        pv_pq: Whether a generator that reaches a Q limit stays there and lets its voltage move (PV-to-PQ switching). By
            default, as the study or the network says.
        **keys: Any other key of a study file (docs/study-keys.md), such as `fixed=["T11"]` or `generators={"p_mw": {2:
            60}}`. They override the study as a file that extends it would: tables merge key by key, and lists are
            replaced, except that `fixed` adds to the study's list. If `study` is a network, `extends` names a study
            whose keys are applied to it. `states` may be a DataFrame, and `objectives` and `constraints` may hold
            functions.

    Returns:
        The problem, for `solve`, `check` and the other functions.
    """
    if objective is not None:
        keys = with_objective_key(keys, objective)
    frame = keys.pop("states").copy() if hasattr(keys.get("states"), "columns") else None
    given = _given(keys, dispatch, pv_pq)
    if isinstance(study, str | os.PathLike):
        path = locate(study if isinstance(study, str) else Path(study))
        name = path.stem
        place = str(path)
        settings, notices = _settings(path, given)
        format_ = format_of(Path(str(settings.network)))
        refuse_if_any(place, list(unsupported_keys(settings, format_)))
        network = format_.read_for(Path(str(settings.network)), settings)
    else:
        settings, notices = _settings(None, given)
        format_, name, network = _from_memory(study)
        place = name
        refuse_if_any(place, list(unsupported_keys(settings, format_)))
        refuse_tables(Path(place), settings.tables, f"a {format_.name}")
    _require_known_objective(settings, place if objective is None else "")
    if not all(each.is_text for each in settings.objectives.values()):
        settings = with_names_read(settings, format_.system(network, settings, place))
    functions = {name: each.function for name, each in settings.objectives.items()}
    source = ProblemSource(format_, network, settings, place, notices, frame, functions)
    problem = _problem(source, name, settings.objective, bool(discrete), settings.evaluations)
    problem._budget = _budget_by_study(problem, settings)
    return problem


def _given(keys: Mapping[str, Any], dispatch: bool | None, pv_pq: bool | None) -> Study:
    """Return a study that has only the keys that `load`'s arguments set."""
    given = from_keywords(keys)
    for key, value in {"dispatch": dispatch, "pv_pq": pv_pq}.items():
        if value is not None:
            given = merged(given, from_keywords({"generators": {key: value}}))
    return given


def _budget_by_study(problem: Problem, study: Study) -> Budget:
    """Return the problem's budget of evaluations as its study sets it, or else the default for its size."""
    if not study.evaluations:
        return Budget(problem._usual_evaluations, is_stated=False)
    # A built-in study takes its budget of evaluations from a paper that solves one operating state, with discrete taps
    # and shunts, no outages and no choice of a few. For any other problem, that budget counts as a default and not as
    # the user's own.
    is_as_in_papers = has_discrete_controls(problem) and problem.states.is_one_condition
    is_default = study._has_built_in_budget and (problem.states.has_choice or not is_as_in_papers)
    return Budget(study.evaluations, is_stated=not is_default)


def _require_known_objective(study: Study, place: str) -> None:
    """Refuse an objective with an unknown name. `place` is empty if the caller gave it, and not the study."""
    known = [*OBJECTIVES, *study.objectives]
    for _, part in stored_objective(study.objective).terms:
        if part.name not in known:
            cause = f"{place}: objective: there is no objective" if place else "Unknown objective"
            raise InputError(f"{cause} '{part.name[:60]}'. {suggest(part.name, known)}")


def reloaded(
    problem: Problem,
    objective: str | Callable[[Any], Any] | None = None,
    discrete: bool = True,
    *,
    dispatch: bool | None = None,
    pv_pq: bool | None = None,
    **keys: Any,
) -> Problem:
    """Return the problem as `load` would have built it with these arguments too. No file is read again.

    A continuous problem stays continuous, and a budget that the caller has assigned to the problem is kept.
    """
    source = problem._source
    if not isinstance(source, ProblemSource):
        raise InputError(
            f"{problem.name}: this problem is a copy, so its objective and controls cannot be chosen again. "
            "Give those options to orpd.load."
        )
    functions = dict(source.functions)
    if callable(objective):
        objective = _name_among(functions, objective)
        keys["objectives"] = {name: each for name, each in functions.items() if name not in source.functions}
    if objective is not None:
        keys = with_objective_key(keys, objective)
    study = _overridden(source.study, _given(keys, dispatch, pv_pq))
    study._has_built_in_budget = source.study._has_built_in_budget
    _require_known_objective(study, "")
    refuse_if_any(source.place, list(unsupported_keys(study, source.format)))
    if keys.get("objectives"):
        study = with_names_read(study, source.format.system(source.network, study, source.place))
    changed = source._replace(study=study, functions=functions)
    goal = problem.objective_function if objective is None else study.objective
    other = _problem(changed, problem.name, goal, discrete and problem.discrete, None)
    is_assigned = budget_of(problem) != _budget_by_study(problem, source.study)
    other._budget = budget_of(problem) if is_assigned else _budget_by_study(other, study)
    return other


def for_objectives(problem: Problem, objectives: Iterable[str | Callable[[Any], Any]]) -> Problem:
    """Return the problem with the sum of a Pareto front's objectives, each a name or a function, as its objective.

    The problem is rebuilt to add a new function, or if the sum reads cost or emission, because active power may then
    become a control.
    """
    source = problem._source
    own = own_objectives(problem.states.base.grid)
    functions: dict[str, Any] = {}
    if isinstance(objectives, Iterable) and not isinstance(objectives, str):
        loaded = source.functions if isinstance(source, ProblemSource) else {}
        functions = dict.fromkeys(own) | dict(loaded)
        objectives = [_name_among(functions, each) if callable(each) else each for each in objectives]
    added = {name: Source(each) for name, each in functions.items() if name not in own}
    parts = front_objectives(objectives, own | {name: OwnObjective(name) for name in added})
    objective = WeightedSum([(1.0, part) for part in parts])
    if not isinstance(source, ProblemSource):
        if added:
            raise InputError(
                f"{problem.name}: this problem is a copy, so no function can be added to it. "
                "Give the function to orpd.load under `objectives`, and its name here."
            )
        return with_objective(problem, objective)
    study = source.study
    if added:
        study = study.model_copy(update={"objectives": study.objectives | added})
        study = with_names_read(study, source.format.system(source.network, study, source.place))
    for_the_sum = study.model_copy(update={"objective": objective.name})
    if for_the_sum.reads_outputs and problem.objective != objective.name:
        study = for_the_sum
    elif not added:
        return with_objective(problem, objective)
    return _problem(source._replace(study=study), problem.name, objective.name, problem.discrete, budget_of(problem))


def _name_among(functions: dict[str, Any], function: object) -> str:
    """Return the function's name in `functions`, after adding the function under a free name if it is not there."""
    keys = with_objective_key({"objectives": functions}, function)
    functions.update(keys["objectives"])
    return str(keys["objective"])


def _settings(path: Path | None, given: Study) -> tuple[Study, list[str]]:
    """Return the study at `path`, overridden by `load`'s keywords in `given`, and the notices from reading it.

    `path` is None for a pandapower net in memory.
    """
    is_study = path is not None and path.suffix.lower() == ".toml"
    if given.network is not None and not is_study:
        raise InputError("load: network: the first argument is the network already. Leave the keyword out.")
    if given.extends is not None and is_study:
        raise InputError(f"load: extends: {path} is a study already. Put that key into its file, or leave it out.")
    settings, _, notices, origins = read_study(path) if path else (Study(), [], [], {})
    if given.extends is not None:
        parent, _, notices, origins = read_study(locate(given.extends))
        settings = merged(parent, settings)
    combined = _overridden(settings, given)
    is_built_in = origins.get("evaluations") in built_in_studies().values()
    combined._has_built_in_budget = is_built_in and given.evaluations is None
    return combined, notices


def _overridden(study: Study, given: Study) -> Study:
    """Return the study with `load`'s keywords in `given` applied. The names in `fixed` are added to the study's."""
    if given.fixed:
        given = merged(given, Study(fixed=list(dict.fromkeys([*study.fixed, *given.fixed]))))
    combined = merged(study, given)
    added = (each for each in given.fixed if "*" in each and each not in study.fixed)
    combined._optional_fixed = (*study._optional_fixed, *added)
    return combined


def _problem(
    source: ProblemSource, name: str, objective: Objective | str, discrete: bool, evaluations: int | Budget | None
) -> Problem:
    """Build the Problem from its inputs, and check that this package's power flow agrees with pandapower's."""

    def system_of(study: Study) -> System:
        system = _system(source.format, source.network, study, source.place)
        system = with_own_formulas(system, study, source.place)
        return replace(system, notices=(*system.notices, *source.notices))

    states = states_of(source.format, source.network, source.study, source.frame, source.place, system_of)
    states = replace(states, inputs=input_digests(source.format.inputs(source.network), source.study, states))
    problem = Problem(name, states, objective, discrete, evaluations)
    # One operating state is enough to check that this package's power flow matches pandapower's on this network. The
    # other states are compared with pandapower later, when a solution is verified.
    first = with_states(problem, States(states.system(FIRST_STATE))) if states.stated else problem
    require_same_network(first.system, first.evaluator, first.as_it_stands, source.place)
    # A rebuilt problem must mean the same, even if the caller has since changed a variable that a function reads.
    problem._source = source._replace(study=with_frozen_functions(source.study, states.base))
    return problem


def read_system(study: Study, place: str) -> System:
    """Read the study's network, and return it as a System with the study's controls and limits."""
    path = Path(str(study.network))
    format_ = format_of(path)
    refuse_if_any(place, list(unsupported_keys(study, format_)))
    return _system(format_, format_.read_for(path, study), study, place)


def _from_memory(given: object) -> tuple[NetworkFormat, str, Any]:
    """Return the format, the name and a copy of a network that was given as a Python object."""
    for each in FORMATS.values():
        if found := each.from_memory(given):
            return each, *found
    raise InputError(
        f"load: cannot read a {type(given).__name__}. Give a built-in study's name, a path or a pandapower net."
    )


def _system(format_: NetworkFormat, network: Any, study: Study, place: str) -> System:
    system = with_max_changes(format_.system(network, study, place), study)
    return replace(system, format=format_.name, notices=(*summary(system, study, format_), *system.notices))
