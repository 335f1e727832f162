"""A dispatch beside the point that it is measured against."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.controls import Control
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
    binding: tuple[BindingLimit, ...] = ()
    origin: str = "the network as it stands"  # what `start` is, in words
    headings: tuple[str, str] = ("Before", "After")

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

    def move(self, control: Control) -> float:
        return self.controls[control.name] - self.start[control.name]

    @cached_property
    def moved(self) -> list[Control]:
        return [each for each in self.problem.system.controls if abs(self.move(each) * each.gain) > MOVED_PU]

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
