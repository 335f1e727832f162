"""Checks the arguments of a comparison of methods, and chooses the processes that execute its runs."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from orpd_hybrid.campaign.experiment import Experiment
from orpd_hybrid.campaign.problems import as_list
from orpd_hybrid.campaign.schedule import TaskQueue
from orpd_hybrid.errors import InputError, abridge, require_whole
from orpd_hybrid.methods.ipopt import untraceable_error, why_not_modelled
from orpd_hybrid.methods.spec import Method, parse_method
from orpd_hybrid.problem import Problem
from orpd_hybrid.search.base import require_count
from orpd_hybrid.search.registry import algorithms
from orpd_hybrid.study.schema import MAX_EVALUATIONS
from orpd_hybrid.workers.local import Processes, Workers

MAX_RUNS = 200_000  # the limit on a campaign's total runs, over all problems and methods
_MAX_METHODS = 100
_MAX_SEED = 2**62
_SECONDS_PER_PROCESS = 3  # one more worker process is started for each this many estimated seconds of work


def choose_all(given: Any, repair: bool, polish: bool) -> list[Method]:
    """Parse the methods that the user gave, and check that their labels differ.

    If `given` is None, every built-in metaheuristic is selected.
    """
    given = list(algorithms()) if given is None else given
    labelled = list(given.items()) if isinstance(given, Mapping) else [(None, each) for each in as_list(given)]
    if not 0 < len(labelled) <= _MAX_METHODS:
        raise InputError(f"There are {len(labelled)} methods to compare; give 1 to {_MAX_METHODS}.")
    methods = [parse_method(method, label, repair=repair, polish=polish) for label, method in labelled]
    for label, count in Counter(method.label for method in methods).items():
        if count > 1:
            raise InputError(
                f"{count} methods have the label '{label}'. Give each its own: like small=icoa:packs=2, or from "
                "Python in a dict by label."
            )
    return methods


def require_usable(methods: Iterable[Method], problems: Iterable[Problem]) -> None:
    """Refuse a method that needs Ipopt if a problem has a function that cannot be traced.

    `solve` runs ICOA in place of the hybrid method there, but in a comparison those runs would carry the wrong label.
    """
    with_ipopt = [f"'{method.label}'" for method in methods if method.polish or not method.is_search]
    for problem in problems if with_ipopt else ():
        if why_not_modelled(problem):
            raise untraceable_error(problem, f"Leave out {abridge(with_ipopt)} and compare searches without polish")


def require_counts(runs: int, evaluations: int | None, seed: int) -> None:
    require_whole("runs", runs, 1)
    require_count("seed", seed, 0, _MAX_SEED)
    if evaluations is not None:
        require_count("evaluations", evaluations, 1, MAX_EVALUATIONS)


def require_room(experiment: Experiment) -> None:
    """Refuse a campaign that is too large, counting what its folder holds already."""
    if len(experiment.methods) > _MAX_METHODS:
        raise InputError(
            f"That is {len(experiment.methods)} methods in all, past the limit of {_MAX_METHODS}. Split the campaign."
        )
    if experiment.size > MAX_RUNS:
        raise InputError(
            f"That is {experiment.size:,} runs in all, past the limit of {MAX_RUNS:,}. Split the campaign."
        )


def why_not_picklable(schedule: TaskQueue) -> str:
    """Return why a method or a problem cannot be sent to another process, or an empty string if all can."""
    for payload in schedule.method_payloads.values():
        try:
            _ = payload.packed
        except Exception as error:
            return f"'{payload.open().label}' cannot be sent to another process ({error})."
    for problem in schedule.problem_payloads.values():
        try:
            _ = problem.packed
        except Exception as error:
            return f"An objective or constraint of {problem.open().name} cannot be sent to another process ({error})."
    return ""


def local_workers(schedule: TaskQueue, jobs: int | None, notices: list[str]) -> Workers:
    """Choose between this process and a pool of local processes, by `jobs` or by the estimated run time left."""
    from loky import cpu_count

    if jobs is None:
        jobs = min(cpu_count(), int(schedule.seconds_left / _SECONDS_PER_PROCESS))
    jobs = min(jobs, schedule.runs_left)
    if jobs <= 1:
        return Workers()
    if refusal := why_not_picklable(schedule):
        notices.append(f"{refusal} Every run was made in this process.")
        return Workers()
    return Processes(int(jobs))
