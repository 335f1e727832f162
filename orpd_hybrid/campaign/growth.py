"""Adds the problems, methods and runs of a new call to the definition that a campaign's folder holds.

The journal refers to problems and methods by their positions in the stored lists, so those lists grow only at their
ends, and the order of the tables is stored apart. A definition is therefore valid for every journal line that was
written before it, and replacing it is the only write that growth needs.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Self

from pydantic import Field, model_validator

from orpd_hybrid.campaign.experiment import Experiment, ProblemRecord
from orpd_hybrid.campaign.records import RunsEntry
from orpd_hybrid.core.fingerprint import changed_inputs


class StoredExperiment(Experiment):
    """The content of campaign.json, with the problems and methods in the order in which they joined the folder."""

    # These list the stored positions in the order of the tables. A folder from an earlier release has neither.
    problem_order: list[int] = Field(default_factory=list)
    method_order: list[int] = Field(default_factory=list)

    @model_validator(mode="after")
    def _with_whole_orders(self) -> Self:
        for order, records in ((self.problem_order, self.problems), (self.method_order, self.methods)):
            if not order:
                order.extend(range(len(records)))
            if sorted(order) != list(range(len(records))):
                raise ValueError("an order must have each position once")
        return self

    def in_order(self) -> Experiment:
        """Return the experiment as the tables show it."""
        return Experiment(
            problems=[self.problems[position] for position in self.problem_order],
            methods=[self.methods[position] for position in self.method_order],
            runs=self.runs,
            seed=self.seed,
        )


def conflicts(held: Experiment, wanted: Experiment, made: Sequence[RunsEntry]) -> Iterator[str]:
    """Describe each change from `held` ("there") to `wanted` ("here") that keeps their runs from sharing a folder.

    `made` has the runs in the folder's journal.
    """
    if held.seed != wanted.seed:
        yield f"seed: {held.seed} there, {wanted.seed} here"
    problems = {problem.key: problem for problem in wanted.problems}
    with_hybrid_runs = _with_hybrid_runs(held, made)
    for position, old in enumerate(held.problems):
        if new := problems.get(old.key):
            yield from old.changes(new)
            if _needs_its_budget(new, wanted) and (old.known or position in with_hybrid_runs):
                yield from old.changes_for_the_hybrid(new)
    methods = {method.label: method for method in wanted.methods}
    for was in held.methods:
        if was.label in methods:
            yield from was.changes(methods[was.label])


def grown(held: StoredExperiment, wanted: Experiment, made: Sequence[RunsEntry]) -> StoredExperiment:
    """Return the definition that has everything in `held` and in `wanted`, which must have no conflicts."""
    new_problems = {problem.key: problem for problem in wanted.problems}
    with_hybrid_runs = _with_hybrid_runs(held, made)
    problems = []
    for position, old in enumerate(held.problems):
        new = new_problems.pop(old.key, old)
        update: dict[str, object] = {"known": new.known or old.known, "base": old.base or new.base}
        if _needs_its_budget(new, wanted) and position not in with_hybrid_runs:
            update["has_stated_budget"] = new.has_stated_budget
        problems.append(old.model_copy(update=update))
    problems += new_problems.values()
    labels = {method.label for method in held.methods}
    methods = [*held.methods, *(method for method in wanted.methods if method.label not in labels)]
    # A count that an interrupted call asked for, and that no method reached, does not bind later calls.
    reached = max((run.seed - held.seed + 1 for entry in made for run in entry.runs), default=0)
    return StoredExperiment(
        problems=problems,
        methods=methods,
        runs=max(wanted.runs, reached),
        seed=held.seed,
        problem_order=_order(
            held.problem_order, [each.key for each in problems], [each.key for each in wanted.problems]
        ),
        method_order=_order(
            held.method_order, [each.label for each in methods], [each.label for each in wanted.methods]
        ),
    )


def unlike_namesakes(whole: Experiment, wanted: Experiment) -> Iterator[str]:
    """Yield a notice for a wanted problem whose study is not the one that has its name under another objective.

    That is allowed, since they are two problems. But an option may have been forgotten, or the study's file edited.
    """
    named = {problem.key for problem in wanted.problems}
    others = {problem.study: problem for problem in whole.problems if problem.key not in named}
    for new in wanted.problems:
        old = others.get(new.study)
        if old and (old.discrete != new.discrete or changed_inputs(old.inputs, new.inputs)):
            yield (
                f"{new.study} has another network, other controls or other limits for {new.objective} than the folder "
                f"has for {old.objective}. Check that this is meant."
            )


def _order(before: list[int], stored: Sequence[Hashable], named: Sequence[Hashable]) -> list[int]:
    """Return the call's order if it names everything that is stored, and else the earlier order with the new last."""
    if len(named) < len(stored):
        return [*before, *range(len(before), len(stored))]
    positions = {key: position for position, key in enumerate(stored)}
    return [positions[key] for key in named]


def _with_hybrid_runs(held: Experiment, made: Sequence[RunsEntry]) -> set[int]:
    return {entry.problem for entry in made if held.methods[entry.method].name == "hybrid"}


def _needs_its_budget(problem: ProblemRecord, wanted: Experiment) -> bool:
    """Return whether it matters to the call if the problem's budget is stated or only the default.

    Only the hybrid method tells the two apart, and the standard set states its budgets.
    """
    return bool(problem.known) or any(method.name == "hybrid" for method in wanted.methods)
