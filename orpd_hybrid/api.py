"""Defines `compare` and `rebuild`, which run benchmark campaigns and write their reports.

They import both the `campaign` and the `report` package, so they live outside the two.
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.campaign.experiment import Experiment, MethodRecord, ProblemRecord
from orpd_hybrid.campaign.plan import (
    choose_all,
    each_changed,
    local_workers,
    named_problems,
    require_sizes,
    require_usable,
    why_not_picklable,
)
from orpd_hybrid.campaign.records import Campaign, RunsEntry, ValueEntry
from orpd_hybrid.campaign.schedule import TaskQueue
from orpd_hybrid.campaign.store import JOURNAL, Store, opened
from orpd_hybrid.errors import InputError
from orpd_hybrid.flow.evaluator import thread_count
from orpd_hybrid.formats.load import reloaded
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.methods.solve import require_ipopt_for
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.problem import Problem
from orpd_hybrid.workers.cluster import Cluster
from orpd_hybrid.workers.local import Processes, Workers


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
    all_controls: bool = False,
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
    the same call resumes, and the report is written there. `jobs` counts local processes, by default up to one per
    core; `scheduler` is the address of a Dask scheduler to use instead. With `all_controls`, each problem is taken
    as if it had been loaded with that key.
    """
    if all_controls:
        problems = each_changed(problems, lambda problem: reloaded(problem, all_controls=True))
    listed = named_problems(problems)
    chosen = choose_all(methods, repair, polish)
    require_usable(chosen, listed)
    require_sizes(len(listed) * len(chosen), runs, evaluations, seed, jobs, scheduler)
    if not (out is None or (isinstance(out, str | os.PathLike) and os.fspath(out))):
        raise InputError(f"out is {out!r}; give the path of a folder.")
    for problem in listed if bound else ():
        from orpd_hybrid.bounds.relaxation import require_covered

        require_covered(problem)
    if not scheduler:  # A cluster's workers may have Ipopt even if this machine does not.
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
        campaign = store.campaign if store else Campaign(experiment)
        notices = _damage_notices(store)
        schedule = TaskQueue(campaign, dict(enumerate(listed)), dict(enumerate(chosen)), experiment.seeds)
        if kept := experiment.size - schedule.runs_left:
            notices.append(f"{out} already held {kept} of the {experiment.size} runs.")
        if cluster:
            cluster.require_the_same_release()
            if refusal := why_not_picklable(schedule):
                raise InputError(f"{refusal} Make it of parts that can be pickled, or run it without a scheduler.")
        workers = cluster or stack.enter_context(closing(local_workers(schedule, jobs, notices)))

        def record(entry: RunsEntry | ValueEntry) -> None:
            campaign.add(entry)
            if store:
                store.append(entry)

        if store:
            store.rewrite_sheets(skip_failed=True)
        schedule.work(workers, bound, record, say)
        if store:
            say("report", None)
            notices += store.rewrite_sheets()
        comparison = Comparison(campaign, notices)
        if store:
            _publish(store, comparison, workers)
        return comparison


def rebuild(folder: Path) -> Comparison:
    """Rewrite a benchmark campaign's result files and report from the runs stored in its folder, without solving."""
    with opened(folder) as store:
        problems = len(store.campaign.experiment.problems)
        comparison = Comparison(store.campaign, _damage_notices(store))
        write_errors = store.rewrite_sheets()
        with closing(Processes(min(problems, thread_count())) if problems > 4 else Workers()) as workers:
            _publish(store, comparison, workers)
        if write_errors:
            raise InputError("\n".join(write_errors))
        return comparison


def _publish(store: Store, comparison: Comparison, workers: Workers) -> None:
    # This import is slow, and is needed only when results are written to a folder.
    from orpd_hybrid.report.comparison.publish import publish

    with store.writing_results():
        publish(store.campaign, comparison, store.folder, workers)


def _damage_notices(store: Store | None) -> list[str]:
    if store and store.damaged_lines:
        return [f"{store.folder / JOURNAL}: {store.damaged_lines} damaged line(s) were left out."]
    return []
