"""A dispatch beside the point that it is measured against."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.controls import Control, Controls
from orpd_hybrid.core.objectives import objectives_on
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.explain.names import Names
from orpd_hybrid.problem import Problem
from orpd_hybrid.verify.verdict import Verdict

MOVED_PU = 1e-6  # a smaller change is not reported as a move: Ipopt stops this far inside a bound


@dataclass(frozen=True, eq=False)
class Change:
    problem: Problem
    start: Mapping[str, float]
    controls: Mapping[str, float]
    before: Verdict
    after: Verdict
    binding: tuple[BindingLimit, ...] | None = None  # None where they are not known
    origin: str = "the network as it stands"  # what `start` is, in words
    headings: tuple[str, str] = ("Before", "After")

    @classmethod
    def from_the_network(cls, problem: Problem, controls: Mapping[str, float], after: Verdict) -> "Change":
        groups, before = problem.system.controls, problem.as_it_stands
        start = dict(zip(groups.members.names, groups.members.initial.tolist(), strict=True))
        # The power flow before has each tied group at one value, which the network itself may not have.
        origin = cls.origin if start == groups.named(groups.initial) else "the network with tied controls set alike"
        return cls(problem, start, controls, before, after, None, origin, ("As it stands", "As given"))

    @cached_property
    def names(self) -> Names:
        return Names(self.problem.system)

    @property
    def objectives(self) -> list[Objective]:
        """The figures to show. A network's costs are left out where they play no part."""
        grid = self.problem.system.grid
        return [
            each for each in objectives_on(grid) if grid.units.dispatched or grid.units.priced or not each.needs_outputs
        ]

    @property
    def is_one_point(self) -> bool:
        """Whether the network is only judged as it stands."""
        return self.before is self.after

    @property
    def holds_steps(self) -> bool:
        return self.problem.discrete and len(self.problem.system.controls.stepped) > 0

    @property
    def members(self) -> Controls:
        """Every control that people see: each one of a tied group counts."""
        return self.problem.system.controls.members

    @cached_property
    def settings(self) -> tuple[dict[str, float], dict[str, float]]:
        """Of all `members`, before and after. A tied control that is not given has its group's value."""

        def filled(given: Mapping[str, float]) -> dict[str, float]:
            return {
                **self.problem.system.controls.named(np.array([given[name] for name in self.problem.names])),
                **given,
            }

        return filled(self.start), filled(self.controls)

    def move(self, control: Control) -> float:
        before, after = self.settings
        return after[control.name] - before[control.name]

    @cached_property
    def moved(self) -> list[Control]:
        return [each for each in self.members if abs(self.move(each) * each.gain) > MOVED_PU]

    @cached_property
    def newly_broken(self) -> list[Violation]:
        """The operating limits that held before, enforced or not. None is known to, without a power flow before."""
        was_broken = {(each.kind, each.element) for each in self.before.violations}
        return [
            each
            for each in self.after.violations
            if self.before.converged
            and not each.kind.startswith("control_")
            and (each.kind, each.element) not in was_broken
        ]


def count_broken(verdict: Verdict) -> int:
    return sum(violation.enforced for violation in verdict.violations)
