"""Defines `compare` and `rebuild`, which run benchmark campaigns and write their reports.

They import both the `campaign` and the `report` package, so they live outside the two.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from orpd_hybrid.campaign.comparison import Comparison, proposed_label
from orpd_hybrid.campaign.experiment import Experiment, MethodRecord, ProblemRecord
from orpd_hybrid.campaign.growth import unlike_namesakes
from orpd_hybrid.campaign.plan import (
    choose_all,
    local_workers,
    require_counts,
    require_room,
    require_usable,
    why_not_picklable,
)
from orpd_hybrid.campaign.problems import as_list, listed_problems
from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.campaign.schedule import TaskQueue
from orpd_hybrid.campaign.store import EXPERIMENT, JOURNAL, Store, opened
from orpd_hybrid.errors import InputError
from orpd_hybrid.flow.evaluator import thread_count
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.methods.solve import require_placement, require_programs_for
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.problem import Problem
from orpd_hybrid.workers.cluster import Cluster
from orpd_hybrid.workers.local import Processes, Workers

Study = Problem | str | os.PathLike[str]
Goal = str | Callable[[Any], Any]


def compare(
    problems: Study | Iterable[Study] | Mapping[str, Study],
    methods: Iterable[Any] | Mapping[str, Any] | None = None,
    runs: int = 50,
    *,
    objectives: Goal | Iterable[Goal] | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    repair: bool = False,
    polish: bool = False,
    bound: bool = False,
    proposed: str | None = None,
    continuous: bool = False,
    all_controls: bool = False,
    dispatch: bool | None = None,
    pv_pq: bool | None = None,
    fixed: str | Iterable[str] | None = None,
    max_changes: int | str | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run each method on each problem many times, at equal budgets, and compare the results (docs/compare.md).

    A method is one of these (docs/optimisers.md):

    - a name, which may carry options: "icoa", "hybrid", "icoa:packs=2:coyotes=9+repair";
    - a MATLAB function, as "GWO.m" or `orpd.matlab(path)`, or a Python function in a file, as "my.py:NAME";
    - a function of (bounds, objective, budget, seed) that minimises `objective(x)`;
    - a class or function of (bounds, budget, seed) that makes an object with `ask()` and `tell(x, fitness)`;
    - a pair of one of those and a dict of options: `(my_optimiser, {"penalty": 1000, "polish": True})`. Options other
      than penalty, repair and polish become the function's keywords.

    Args:
        problems: One problem, a list of them, or a dict by name. Each is a `Problem`, a built-in study's name or a
            path. "standard" names the standard set, whose problems and budgets no option may change.
        methods: A list of methods, or a dict by label. By default, every built-in search.
        runs: The number of runs of each method on each problem.
        objectives: One objective or several, as for `load`. Each problem is run under each of them.
        evaluations: The number of candidates that each search evaluates in a run. By default, the study's.
        seed: The seed of the first run. The others have `seed + 1`, `seed + 2`, and so on.
        repair: Whether every search mends its candidates' Q violations, as in `solve`.
        polish: Whether Ipopt improves every search's answer, as in `solve`.
        bound: Whether to prove a lower bound for each problem too.
        proposed: The label of the method that is tested against each rival. By default, the first.
        continuous: If true, taps and shunts take any value in their ranges.
        all_controls: If true, the devices that a pandapower net leaves fixed by default are controls too.
        dispatch: Whether active power is a control, as for `load`.
        pv_pq: Whether generators switch from PV to PQ at their Q limits, as for `load`.
        fixed: The names of further controls to hold at their starting values, such as `["QC*"]`.
        max_changes: The most controls that may leave the network's own setting, or "fewest".
        out: A folder in which the runs are stored as they finish, and the report is written. A call makes only the runs
            that the folder lacks, so it can resume a comparison, or add methods, problems and runs to it.
        jobs: The number of local processes. By default, up to one per core.
        scheduler: The address of a Dask scheduler, whose workers make the runs instead.
        progress: A function that is called with the name of each stage, and with the share of it that is done or None.

    Returns:
        The results as tables. With `out`, they cover the whole folder.
    """
    chosen = choose_all(methods, repair, polish)
    require_counts(runs, evaluations, seed)
    require_placement(jobs, scheduler)
    if not (out is None or (isinstance(out, str | os.PathLike) and os.fspath(out))):
        raise InputError(f"out is {out!r}; give the path of a folder.")
    if out is None or not os.path.exists(Path(out) / EXPERIMENT):  # Otherwise the label may be one of the folder's.
        proposed_label([method.label for method in chosen], proposed)
    say = progress or (lambda step, share_done: None)
    options = {
        "objectives": None if objectives is None else as_list(objectives),
        "evaluations": evaluations,
        "continuous": continuous or None,
        "all_controls": all_controls or None,
        "dispatch": dispatch,
        "pv_pq": pv_pq,
        "fixed": None if fixed is None else as_list(fixed),
        "max_changes": max_changes,
    }
    listed = listed_problems(problems, options, say)
    loaded = [each.problem for each in listed]
    require_usable(chosen, loaded)
    for problem in loaded if bound else ():
        from orpd_hybrid.bounds.relaxation import require_covered

        require_covered(problem)
    if not scheduler:  # A cluster's workers may have Ipopt even if this machine does not.
        for method in chosen:
            require_programs_for(method)
        if bound:
            require_ipopt("A bound")
    experiment = Experiment(
        problems=[ProblemRecord.of(problem, evaluations, known) for problem, known in listed],
        methods=[MethodRecord.of(method) for method in chosen],
        runs=int(runs),
        seed=int(seed),
    )
    require_room(experiment)

    with ExitStack() as stack:
        cluster = stack.enter_context(closing(Cluster(scheduler, lambda step: say(step, None)))) if scheduler else None
        store = None if out is None else stack.enter_context(opened(Path(out), experiment))
        campaign = store.campaign if store else Campaign(experiment)
        require_room(campaign.experiment)
        proposed_label([method.label for method in campaign.experiment.methods], proposed)
        notices = [*_damage_notices(store), *unlike_namesakes(campaign.experiment, experiment)]
        problem_positions, method_positions = campaign.experiment.positions_of(experiment)
        schedule = TaskQueue(
            campaign,
            dict(zip(problem_positions, loaded, strict=True)),
            dict(zip(method_positions, chosen, strict=True)),
            experiment.seeds,
        )
        if kept := experiment.size - schedule.runs_left:
            notices.append(f"{out} already held {kept} of the {experiment.size} runs.")
        if cluster:
            cluster.require_the_same_release()
            if refusal := why_not_picklable(schedule):
                raise InputError(f"{refusal} Make it of parts that can be pickled, or run it without a scheduler.")
        workers = cluster or stack.enter_context(closing(local_workers(schedule, jobs, notices)))
        if store:
            store.begin()
            store.rewrite_sheets(skip_failed=True)
        schedule.work(workers, bound, store.append if store else campaign.add, say)
        if store:
            say("report", None)
            notices += store.rewrite_sheets()
        comparison = Comparison(campaign, notices, proposed)
        if store:
            _publish(store, comparison, workers)
        return comparison


def rebuild(folder: Path, proposed: str | None = None) -> Comparison:
    """Rewrite a benchmark campaign's result files and report from the runs stored in its folder, without solving."""
    with opened(folder) as store:
        problems = len(store.campaign.experiment.problems)
        comparison = Comparison(store.campaign, _damage_notices(store), proposed)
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
