"""`orpd.compare`: problems x methods x seeded runs, each verified by pandapower."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from orpd_hybrid.campaign.cluster import Cluster
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.records import Campaign, Experiment, MethodRecord, ProblemRecord, RunsEntry, ValueEntry
from orpd_hybrid.campaign.schedule import Schedule
from orpd_hybrid.campaign.store import JOURNAL, Store, opened
from orpd_hybrid.campaign.workers import Processes, Workers
from orpd_hybrid.errors import InputError, require_whole
from orpd_hybrid.flow.evaluator import thread_count
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.methods.solve import MOST_EVALUATIONS, require_ipopt_for
from orpd_hybrid.methods.spec import Method, choose
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.problem import Problem, require_controls
from orpd_hybrid.search.base import require_count
from orpd_hybrid.search.registry import algorithms
from orpd_hybrid.util.text import printable

MOST_RUNS = 200_000  # in all
MOST_JOBS = 1024
_MOST_METHODS = 100
_MOST_SEED = 2**62
_SECONDS_A_PROCESS = 3  # the work that makes one more process worth starting


def compare(
    problems: Problem | Iterable[Problem] | Mapping[str, Problem],
    methods: Iterable[Any] | Mapping[str, Any] | None = None,
    runs: int = 50,
    *,
    evaluations: int | None = None,
    seed: int = 0,
    repair: bool = False,
    polish: bool = False,
    bound: bool = False,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run each method on each problem with the seeds `seed`, `seed + 1`, ... and equal budgets.

    `methods` is a list, or a dict by label; by default, every built-in search. A method is one of:

    - a name, which may carry options: "icoa", "hybrid", "icoa:packs=2:coyotes=9+repair";
    - a function of (bounds, objective, budget, seed) that minimises `objective(x)`;
    - a class or function of (bounds, budget, seed) that makes an object with `ask()` and `tell(x, fitness)`;
    - a pair of one of those and a dict of options: (my_optimiser, {"penalty": 1000, "polish": True}).

    `evaluations` is each search's budget, by default the study's. `repair` and `polish` apply to every search.
    `bound` adds a proven lower bound for each problem. With `out`, runs are stored in that folder as they finish,
    the same call resumes, and the report is written there. `jobs` counts local processes, by default up to one a
    core; `scheduler` is the address of a Dask scheduler to use instead.
    """
    listed, chosen = _problems(problems), choose_all(methods, repair, polish)
    require_sizes(len(listed) * len(chosen), runs, evaluations, seed, jobs, scheduler)
    if not (out is None or (isinstance(out, str | os.PathLike) and os.fspath(out))):
        raise InputError(f"out is {out!r}; give the path of a folder.")
    for problem in listed if bound else ():
        from orpd_hybrid.bounds.relaxation import require_covered

        require_covered(problem)
    if not scheduler:  # a cluster's workers may have Ipopt though this machine has none
        for method in chosen:
            require_ipopt_for(method)
        if bound:
            require_ipopt("A bound")
    say = progress or (lambda step, share_done: None)
    experiment = Experiment(
        problems=[ProblemRecord.of(problem, evaluations) for problem in listed],
        methods=[MethodRecord.of(method) for method in chosen],
        runs=int(runs),
        seed=int(seed),
    )

    with ExitStack() as stack:
        cluster = stack.enter_context(closing(Cluster(scheduler, lambda step: say(step, None)))) if scheduler else None
        store = None if out is None else stack.enter_context(opened(Path(out), experiment))
        campaign, notices = store.campaign if store else Campaign(experiment), _damage(store)
        schedule = Schedule(campaign, listed, chosen)
        if kept := experiment.size - schedule.runs_left:
            notices.append(f"{out} already held {kept} of the {experiment.size} runs.")
        if cluster:
            cluster.require_the_same_release()
            if refusal := _cannot_travel(schedule):
                raise InputError(f"{refusal} Make it of parts that can be pickled, or run it without a scheduler.")
        workers = cluster or stack.enter_context(closing(_local_workers(schedule, jobs, notices)))

        def keep(entry: RunsEntry | ValueEntry) -> None:
            campaign.add(entry)
            if store:
                store.append(entry)

        if store:
            store.rewrite_sheets(skip_failed=True)
        schedule.work(workers, bound, keep, say)
        if store:
            say("report", None)
            notices += store.rewrite_sheets()
        comparison = Comparison(campaign, notices)
        if store:
            _publish(store, comparison, workers)
        return comparison


def rebuild(folder: Path) -> Comparison:
    """Make every result file again from the journal, with no network and no solver."""
    with opened(folder) as store:
        problems = len(store.campaign.experiment.problems)
        comparison, unwritten = Comparison(store.campaign, _damage(store)), store.rewrite_sheets()
        with closing(Processes(min(problems, thread_count())) if problems > 4 else Workers()) as workers:
            _publish(store, comparison, workers)
        if unwritten:
            raise InputError("\n".join(unwritten))
        return comparison


def _publish(store: Store, comparison: Comparison, workers: Workers) -> None:
    from orpd_hybrid.report.comparison.publish import publish

    with store.writing_results():
        publish(store.campaign, comparison, store.folder, workers)


def _damage(store: Store | None) -> list[str]:
    if store and store.damaged_lines:
        return [f"{store.folder / JOURNAL}: {store.damaged_lines} damaged line(s) were left out."]
    return []


def _problems(given: Any) -> list[Problem]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    problems = list(given.values() if isinstance(given, Mapping) else given) if several else [given]
    for problem in problems:
        require_controls(problem)
    if not problems:
        raise InputError("There is no problem to compare on. Give at least one.")
    names = given if isinstance(given, Mapping) else [problem.name for problem in problems]
    problems = [_named(problem, name) for problem, name in zip(problems, names, strict=True)]
    for (name, objective), count in Counter((problem.name, problem.objective) for problem in problems).items():
        if count > 1:
            raise InputError(
                f"'{name}' with the objective {objective} is given {count} times, and their rows could not be told "
                "apart. Give it once, rename a study's file, or from Python give a dict of problems by name."
            )
    return problems


def _named(problem: Problem, name: object) -> Problem:
    name = printable(str(name)).replace("\n", " ")
    if name == problem.name:
        return problem
    return Problem(name, problem.system, problem.objective, problem.discrete, problem.evaluations)


def choose_all(given: Any, repair: bool, polish: bool) -> list[Method]:
    given = list(algorithms()) if given is None else given
    if isinstance(given, Mapping):
        labelled = list(given.items())
    else:
        labelled = [
            (None, each) for each in (given if isinstance(given, Iterable) and not isinstance(given, str) else [given])
        ]
    if not 0 < len(labelled) <= _MOST_METHODS:
        raise InputError(f"There are {len(labelled)} methods to compare; give 1 to {_MOST_METHODS}.")
    methods = [choose(method, label, repair=repair, polish=polish) for label, method in labelled]
    for label, count in Counter(method.label for method in methods).items():
        if count > 1:
            raise InputError(
                f"{count} methods have the label '{label}'. Give each its own: like small=icoa:packs=2, or from "
                "Python in a dict by label."
            )
    return methods


def require_sizes(
    pairs: int, runs: int, evaluations: int | None, seed: int, jobs: int | None, scheduler: str | None
) -> None:
    require_whole("runs", runs, 1)
    require_count("seed", seed, 0, _MOST_SEED)
    if evaluations is not None:
        require_count("evaluations", evaluations, 1, MOST_EVALUATIONS)
    if jobs is not None:
        require_count("jobs", jobs, 1, MOST_JOBS)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler is {scheduler!r}; give its address, such as tcp://HOST:8786.")
    if jobs is not None and scheduler:
        raise InputError("jobs counts local processes, and a scheduler has workers of its own. Give one or the other.")
    if pairs * runs > MOST_RUNS:
        raise InputError(f"That is {pairs * runs:,} runs in all, past the limit of {MOST_RUNS:,}. Split the campaign.")


def _cannot_travel(schedule: Schedule) -> str:
    for parcel in schedule.method_parcels:
        try:
            _ = parcel.packed
        except Exception as error:
            return f"'{parcel.open().label}' cannot be sent to another process ({error})."
    return ""


def _local_workers(schedule: Schedule, jobs: int | None, notices: list[str]) -> Workers:
    from loky import cpu_count

    if jobs is None:
        jobs = min(cpu_count(), int(schedule.seconds_left / _SECONDS_A_PROCESS))
    if (jobs := min(jobs, schedule.runs_left)) <= 1:
        return Workers()
    if refusal := _cannot_travel(schedule):
        notices.append(f"{refusal} Every run was made in this process.")
        return Workers()
    return Processes(int(jobs))
