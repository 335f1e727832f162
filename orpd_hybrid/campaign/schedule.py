"""Splits the runs, reference optima and lower bounds that a comparison still lacks into tasks, and executes them."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial

from orpd_hybrid.campaign.payload import Payload
from orpd_hybrid.campaign.records import Campaign, RunsEntry, ValueEntry
from orpd_hybrid.campaign.tasks import RunsTask, ValueTask, find_bound, find_reference, lower_reference
from orpd_hybrid.methods.reference import beats_reference
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.problem import Budget, Problem, budget_of
from orpd_hybrid.workers.local import Workers

# At most this many runs of a metaheuristic advance together in one task, with their power flows and verdicts in shared
# batches. More runs save overhead, but leave fewer tasks to distribute among the workers.
MAX_RUNS_IN_LOCKSTEP = 50
# The target run time of one worker task. Longer tasks have less overhead, but lose more if interrupted.
_SECONDS_PER_TASK = 10
_DIED = "its worker process died, which usually means a crash in compiled code or too little memory."


def rough_seconds(problem: Problem, method: Method, budget: int) -> float:
    """Estimate one run's time, in order to size tasks and choose the number of processes.

    No result depends on the estimate.
    """
    conditions = len(problem.states.conditions)
    nodes = conditions * len(problem.system.grid)
    verdict = 0.004 * conditions + 3e-5 * nodes
    ipopt = 1e-3 * nodes
    if method.is_search:
        evaluation = (5e-6 if method.algorithm else 2e-4) + 6e-8 * nodes * (6 if method.repair else 1)
        polish = ipopt if method.polish else 0.0
        return verdict + budget * evaluation + polish
    return verdict + ipopt * (30 * method.effort if method.name == "hybrid" else 1)


class TaskQueue:
    """The runs, reference optima and lower bounds that one call asks for, and that the campaign still lacks.

    `problems` and `methods` are keyed by their positions in the campaign, which may hold others from earlier calls.
    """

    def __init__(
        self, campaign: Campaign, problems: Mapping[int, Problem], methods: Mapping[int, Method], seeds: range
    ) -> None:
        if not all(method.is_search for method in methods.values()):
            # A copy of a problem has no cached reference optimum, so the runs' times include finding it.
            problems = {index: copy.copy(problem) for index, problem in problems.items()}
        self._campaign = campaign
        self._problems = problems
        self._methods = methods
        self._seeds = seeds
        self.runs_asked = len(problems) * len(methods) * len(seeds)
        self.problem_payloads = {index: Payload(problem, keep=True) for index, problem in problems.items()}
        self.method_payloads = {
            index: Payload(method, code=None if method.name else method.optimiser) for index, method in methods.items()
        }
        self._missing = {
            (problem, method): missing
            for problem in problems
            for method in methods
            if (missing := self._missing_seeds(problem, method))
        }
        self.runs_left = sum(map(len, self._missing.values()))

    def _missing_seeds(self, problem: int, method: int) -> list[int]:
        """Return the seeds that have no successful run yet.

        A failed run is tried again, because the machine may have caused the failure.
        """
        finished = {run.seed for run in self._campaign.runs(problem, method) if not run.error}
        return [seed for seed in self._seeds if seed not in finished]

    def _rough_seconds(self, problem: int, method: int) -> float:
        budget = self._campaign.experiment.problems[problem].evaluations
        return rough_seconds(self._problems[problem], self._methods[method], budget)

    @property
    def seconds_left(self) -> float:
        return sum(len(seeds) * self._rough_seconds(*indices) for indices, seeds in self._missing.items())

    def work(
        self, workers: Workers, bound: bool, keep: Callable[[RunsEntry | ValueEntry], None], progress: Progress
    ) -> None:
        """Compute the missing runs, reference optima (by Ipopt) and, with `bound`, lower bounds.

        Each result is passed to `keep`.
        """
        campaign = self._campaign
        payloads = self.problem_payloads.items()

        def find(step: str, tasks: list[ValueTask]) -> None:
            if tasks:
                progress(step, None)
            for task, entry in workers.results(tasks):
                entry = entry or task.failed(_DIED)
                if entry.value is not None or entry.kind == "bound" or campaign.reference(entry.problem) is None:
                    keep(entry)

        unknown = [(index, payload) for index, payload in payloads if campaign.reference(index) is None]
        find("references", [ValueTask(index, payload, "reference", find_reference) for index, payload in unknown])
        self._run(workers, keep, progress)
        find("references", [task for index, payload in payloads if (task := self._restart_task(index, payload))])
        unknown = [(index, payload) for index, payload in payloads if bound and campaign.bound(index) is None]
        find("bounds", [ValueTask(index, payload, "bound", find_bound) for index, payload in unknown])

    def _run(self, workers: Workers, keep: Callable[[RunsEntry], None], progress: Progress) -> None:
        """Execute the missing runs. If a worker dies on a task of several runs, those runs are retried one by one."""
        tasks = self._tasks(workers.count)
        size = self.runs_asked
        while tasks:
            progress("runs", 1 - self.runs_left / size)
            again = []
            for task, entry in workers.results(tasks):
                if entry is None and len(task.seeds) > 1:
                    again += task.one_by_one()
                    continue
                keep(entry or task.failed(f"The run failed: {_DIED}"))
                self.runs_left -= len(task.seeds)
                progress("runs", 1 - self.runs_left / size)
            tasks = again

    def _tasks(self, workers: int) -> list[RunsTask]:
        tasks = []
        for (problem, method), seeds in self._missing.items():
            most = min(
                1 if self._methods[method].optimiser or self._methods[method].name == "hybrid" else math.inf,
                MAX_RUNS_IN_LOCKSTEP,
                _SECONDS_PER_TASK / self._rough_seconds(problem, method),
                math.ceil(self.runs_left / workers),
            )
            count = math.ceil(len(seeds) / max(1, int(most)))
            payloads = self.problem_payloads[problem], self.method_payloads[method]
            budget = self._budget(problem)
            for part in range(count):
                share = seeds[part * len(seeds) // count : (part + 1) * len(seeds) // count]
                tasks.append(RunsTask((problem, method), *payloads, tuple(share), budget))
        return tasks

    def _budget(self, problem: int) -> Budget:
        record = self._campaign.experiment.problems[problem]
        is_stated = record.has_stated_budget
        # A folder from an earlier release does not record whether the user stated the number of evaluations, so that is
        # inferred.
        if is_stated is None:
            own = budget_of(self._problems[problem])
            is_stated = own.is_stated or own.evaluations != record.evaluations
        return Budget(record.evaluations, is_stated)

    def _restart_task(self, index: int, payload: Payload[Problem]) -> ValueTask | None:
        """Return a task that restarts Ipopt from the problem's best run, to improve the reference optimum.

        The reference optimum is Ipopt's value, against which gaps are measured. Return None if no run is feasible, or
        if that value exists and no run beats it.
        """
        best = self._campaign.best_feasible(index)
        known = self._campaign.reference(index)
        if best is None or best.value is None or not beats_reference(best.value, known):
            return None
        return ValueTask(index, payload, "reference", partial(lower_reference, best))
