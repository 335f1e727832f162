"""The stored results of a campaign, which is a comparison of methods over many runs.

The tables and the report are built from these records and the campaign's definition alone.
"""

import math
import platform
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, field_validator

from orpd_hybrid.campaign.experiment import Experiment
from orpd_hybrid.campaign.packing import packed, unpacked
from orpd_hybrid.core.violation import STORED_WORDING, unenforced_note
from orpd_hybrid.methods.outcome import Outcome
from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.problem import Problem
from orpd_hybrid.verify.profile import Numbers, Profile
from orpd_hybrid.verify.verdict import Verdict

Index = Annotated[int, Field(ge=0)]


class RunRecord(BaseModel):
    """The result of one run. `value`, `feasible` and `excess_pu` come from pandapower, at exactly these `controls`."""

    seed: int
    seconds: float = 0.0
    evaluations: int = 0
    value: float | None = None
    feasible: bool = False
    excess_pu: float | None = None
    controls: list[float] = []
    improvements: str = ""  # the convergence curve of a population search, as `packed` writes it
    # A run from an earlier release has this in place of `improvements`: the best feasible objective so far, after each
    # hundredth of the budget.
    curve: Numbers = []
    # The bus voltages and generator Q outputs of the run's dispatch. They are kept only for the best run of each batch
    # that a worker executes, which includes the best run overall.
    profile: Profile | None = None
    unenforced: str = ""  # a description of the violated limits that the study does not enforce
    error: str = ""

    @field_validator("improvements")
    @classmethod
    def _require_intact(cls, text: str) -> str:
        unpacked(text)
        return text

    @classmethod
    def of(cls, problem: Problem, seed: int, outcome: Outcome, verdict: Verdict, seconds: float) -> "RunRecord":
        """Record a finished run. `verdict` is pandapower's check of the outcome's best dispatch."""
        value = verdict.value(problem.objective_function)
        if verdict.feasible and value is None:
            error = f"The objective '{problem.objective}' is NaN or infinite at the best dispatch found."
            return cls(seed=seed, seconds=seconds, error=error)
        return cls(
            seed=seed,
            seconds=seconds,
            evaluations=outcome.evaluations,
            value=value,
            feasible=verdict.feasible,
            excess_pu=verdict.excess_pu if verdict.converged else None,
            controls=outcome.best.controls.tolist(),
            improvements="" if outcome.curve is None else packed(outcome.curve),
            profile=Profile.of(problem.system, verdict),
            unenforced=unenforced_note(verdict.violations, problem.states.base.not_judged, STORED_WORDING),
        )

    @property
    def sort_key(self) -> tuple[float, float, int]:
        """A key that sorts runs best first: feasible runs by value, then the others by their excess over the limits."""
        if self.value is None or self.excess_pu is None:
            return math.inf, math.inf, self.seed
        return self.excess_pu, self.value, self.seed


class RunsEntry(BaseModel):
    """A line of the comparison's results log (journal.jsonl), with finished runs of one method on one problem."""

    kind: Literal["runs"] = "runs"
    problem: Index
    method: Index
    runs: list[RunRecord]
    environment: dict[str, str] = {}


class ValueEntry(BaseModel):
    """A line of the comparison's results log, with one problem's reference optimum from Ipopt, or its lower bound."""

    kind: Literal["reference", "bound"]
    problem: Index
    value: float | None
    note: str = ""


Entry = Annotated[RunsEntry | ValueEntry, Field(discriminator="kind")]


@dataclass
class Campaign:
    """The results so far of a comparison of methods, indexed by each problem's and method's position in its list.

    A later entry replaces an earlier one for the same run, reference optimum or lower bound.
    """

    experiment: Experiment
    references: dict[int, ValueEntry] = field(default_factory=dict)
    bounds: dict[int, ValueEntry] = field(default_factory=dict)
    environments: list[dict[str, str]] = field(default_factory=list)
    _runs: dict[tuple[int, int], dict[int, RunRecord]] = field(default_factory=dict)

    def add(self, entry: RunsEntry | ValueEntry) -> None:
        if isinstance(entry, ValueEntry):
            (self.references if entry.kind == "reference" else self.bounds)[entry.problem] = entry
            return
        self._runs.setdefault((entry.problem, entry.method), {}).update((run.seed, run) for run in entry.runs)
        if entry.environment and entry.environment not in self.environments:
            self.environments.append(entry.environment)

    def runs(self, problem: int, method: int) -> list[RunRecord]:
        return [run for _, run in sorted(self._runs.get((problem, method), {}).items())]

    def names(self, problem: int, method: int) -> tuple[str, str, str]:
        """Return the study, the objective and the method's label, with which a row of any result table begins."""
        record = self.experiment.problems[problem]
        return record.study, record.objective, self.experiment.methods[method].label

    def entries(self) -> Iterator[RunsEntry]:
        """Yield all runs, as one entry per problem and method, in the order in which the user listed those."""
        for problem, method in sorted(self._runs):
            yield RunsEntry(problem=problem, method=method, runs=self.runs(problem, method))

    def best_runs(self, problem: int) -> dict[str, RunRecord]:
        """Return each method's best run on this problem, by the method's label. A method with no result is left out."""
        answered = {
            method.label: [run for run in self.runs(problem, index) if run.value is not None]
            for index, method in enumerate(self.experiment.methods)
        }
        return {label: min(runs, key=lambda run: run.sort_key) for label, runs in answered.items() if runs}

    def best_feasible(self, problem: int) -> RunRecord | None:
        feasible = [run for run in self.best_runs(problem).values() if run.feasible]
        return min(feasible, key=lambda run: run.sort_key, default=None)

    def reference(self, problem: int) -> float | None:
        return self.references[problem].value if problem in self.references else None

    def bound(self, problem: int) -> float | None:
        """Return the problem's proven lower bound, or None if there is none or a feasible run lies below it."""
        return None if self.contradicts_bound(problem) else self._claimed_bound(problem)

    def _claimed_bound(self, problem: int) -> float | None:
        """Return the higher of the bound that this campaign has found and the one that comes with the problem."""
        known = self.experiment.problems[problem].known
        found = self.bounds.get(problem)
        claims = [known.bound if known else None, found.value if found else None]
        return max((claim for claim in claims if claim is not None), default=None)

    def contradicts_bound(self, problem: int) -> bool:
        claimed = self._claimed_bound(problem)
        best = self.best_feasible(problem) if claimed is not None else None
        return bool(best and best.value is not None and claimed is not None and best.value < claimed)

    def __len__(self) -> int:
        return sum(map(len, self._runs.values()))


@cache
def environment() -> dict[str, str]:
    """Return the library versions and the processor model, on which results depend besides the experiment itself."""
    processor = platform.machine()
    details = Path("/proc/cpuinfo")
    lines = details.read_text(errors="replace").splitlines() if details.exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), None)
    return {**versions(), "processor": f"{processor} {model or platform.processor()}".strip()}
