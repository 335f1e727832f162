"""Runs a function on each operating state alone. Consecutive states form chunks, which workers process in parallel."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np

from orpd_hybrid.errors import InputError
from orpd_hybrid.flow.evaluator import thread_count
from orpd_hybrid.methods.run import Options, Run
from orpd_hybrid.methods.session import WarmStart
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, with_states
from orpd_hybrid.util.deadline import Deadline
from orpd_hybrid.workers.local import Processes, Workers

T = TypeVar("T")
# A function of this type gets the one-state problems of a chunk with their results, and returns the results that count.
Finish = Callable[[list[Problem], list[Any]], list[Any]]


def for_each_state(
    run: Run, works: Sequence[Callable[[Run], T]], step: str, seconds_each: float = 0.0, finish: Finish | None = None
) -> list[T]:
    """Call `works[k]` with a run on operating state k alone, for every state, and return the results in that order.

    The functions have to be picklable to run in other processes. `step` is the text for the progress display.
    `seconds_each` is roughly what a call takes beyond an ordinary solve, which helps to choose the number of processes.
    `finish` does the work that is cheaper for several states at once.
    """
    problem = run.problem
    states = problem.states
    buses_each = len(states.base.grid) * len(states.conditions) / len(states)
    size = 1 if seconds_each else int(np.clip(TUNING.max_chunk_buses // buses_each, 1, TUNING.max_chunk_states))
    parts = [each.tolist() for each in np.array_split(np.arange(len(states)), math.ceil(len(states) / size))]
    found: dict[int, list[T]] = {}
    run.report(0.0, step)
    with _workers(run, works[0], len(parts), seconds_each) as workers:
        chunks = [
            _Chunk(
                first=part[0],
                problem=with_states(problem, states.only(part)),
                works=[works[at] for at in part],
                finish=finish,
                options=replace(run.options, is_one_of_many_states=True),
                ends_at=time.time() + run.deadline.seconds_left,
                states_left=(len(states) - part[0]) / workers.count,
                search_shares=_search_shares(len(states), len(parts)),
            )
            for part in parts
        ]
        for chunk, results in workers.results(chunks):
            if results is None:
                raise InputError(
                    f"{problem.name}: the worker process died at state {states.items[chunk.first].name} or soon after, "
                    "which usually means too little memory. Use fewer jobs."
                )
            found[chunk.first] = results
            run.report(len(found) / len(parts), step)
    return [result for first in sorted(found) for result in found[first]]


class _SearchShares(NamedTuple):
    """How long ICOA searches for better local optima in each state of a chunk, as fractions of a full search.

    `first` is for the chunk's first state, and `later` for the states after it.
    """

    first: float
    later: float
    # Once ICOA has found a better local optimum in one state of a chunk, each later state gets this fraction of a full
    # ICOA search.
    once_it_paid: float


def _search_shares(states: int, chunks: int) -> _SearchShares:
    """Divide ICOA's search for better local optima among the operating states.

    With few states, all get an equal share. With many, only the first state of each chunk is searched at first, since
    its optimum is the next state's starting point.
    """
    if states <= TUNING.max_searching_states:
        return _SearchShares(1 / states, 1 / states, 1 / states)
    return _SearchShares(1 / min(chunks, TUNING.max_searching_states), 0, 1 / TUNING.max_searching_states)


@dataclass(frozen=True, eq=False)
class _Chunk:
    """A task for one worker: some consecutive states, each of which starts from the optimum of the one before."""

    first: int  # This is the index of the chunk's first state in the whole problem.
    problem: Problem
    works: Sequence[Callable[[Run], Any]]
    finish: Finish | None
    options: Options
    ends_at: float  # This is the deadline as a `time.time()`, the only clock that workers on other machines share.
    # Each worker has about this many states still to solve when this chunk starts. The time left is divided by it.
    states_left: float
    search_shares: _SearchShares

    def __call__(self) -> list[Any]:
        states = self.problem.states
        warm_start = WarmStart()
        problems = []
        results = []
        for at, work in enumerate(self.works):
            share_of_time = min(1, TUNING.state_time_leeway / max(self.states_left - at, len(states) - at))
            deadline = Deadline.after(share_of_time * (self.ends_at - time.time()))
            options = replace(self.options, search_share=self._search_share(at, warm_start))
            problem = with_states(self.problem, states.only([at]))
            results.append(work(Run(problem, options, deadline, warm_start=warm_start)))
            problems += [problem] if self.finish else []
        return self.finish(problems, results) if self.finish else results

    def _search_share(self, at: int, warm_start: WarmStart) -> float:
        if at == 0:
            return self.search_shares.first
        return self.search_shares.once_it_paid if warm_start.search_paid else self.search_shares.later


@contextmanager
def _workers(run: Run, work: object, chunks: int, seconds_each: float) -> Iterator[Workers]:
    """Yield the workers that solve the states: a Dask cluster, a pool of local processes, or just this process.

    Unless the run's options choose, the estimated solving time decides how many processes are used.
    """
    jobs = run.options.jobs
    states = run.problem.states
    if jobs is None:
        seconds = (2 * len(states) + len(states.conditions)) * (0.05 + 3e-4 * len(states.base.grid))
        jobs = min(thread_count(), int((seconds + len(states) * seconds_each) / TUNING.seconds_per_process))
    if run.options.scheduler:
        from orpd_hybrid.workers.cluster import Cluster

        if not _can_be_sent(work):
            raise InputError("This optimiser cannot be sent to a scheduler. Make it of parts that can be pickled.")
        with closing(Cluster(run.options.scheduler, run.say)) as cluster:
            cluster.require_the_same_release()
            yield cluster
    else:
        is_parallel = min(jobs, chunks) > 1 and _can_be_sent(work)
        with closing(Processes(min(jobs, chunks)) if is_parallel else Workers()) as workers:
            yield workers


def _can_be_sent(work: object) -> bool:
    try:
        cloudpickle.dumps(work)
    except Exception:
        return False
    return True
