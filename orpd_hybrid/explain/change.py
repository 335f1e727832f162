"""Compares a dispatch with its starting point: which controls moved, and which limits are newly violated."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.controls import Control, Controls, Kind
from orpd_hybrid.core.objectives import objectives_on
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.operation.security import Security
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.explain.choices.choice import Choice
from orpd_hybrid.explain.names import Names
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.verify.outputs import Generators
from orpd_hybrid.verify.verdict import ConditionVerdict, Verdict

# A control that changes by less than this is not reported as moved, because Ipopt stops this far inside a bound.
MOVED_PU = 1e-6


@dataclass(frozen=True, eq=False)
class Change:
    """A dispatch (`controls`) and its starting point (`start`), with pandapower's figures and violations for each."""

    problem: Problem
    start: Mapping[str, float]
    controls: Mapping[str, float]
    before: Verdict
    after: Verdict
    binding: tuple[BindingLimit, ...] | None = None  # None if the binding limits were not computed.
    # Messages use this phrase for the starting point that the dispatch is compared with.
    origin: str = "the base case"
    headings: tuple[str, str] = ("Base case", "Result")
    security: Security | None = None

    @cached_property
    def star_buses(self) -> list[int]:
        """The numbers of the fictitious buses that stand for the star points of three-winding transformers."""
        base = self.problem.states.base
        return [base.grid.ids[node].number for node in base.limits.star_points]

    def bus_vm_pu(self, verdict: ConditionVerdict) -> Floats:
        """Return the voltage at each of the verdict's buses. It is NaN at star points, and if there is no solution."""
        if verdict.voltage is None:
            return np.full(len(verdict.buses), np.nan)
        return np.where(np.isin(verdict.buses, self.star_buses), np.nan, abs(verdict.voltage))

    def vm_range_pu(self, verdict: ConditionVerdict) -> tuple[float, float]:
        """Return the verdict's lowest and highest voltage outside star points, or NaN if there is no solution."""
        vm_pu = self.bus_vm_pu(verdict)
        return float(np.fmin.reduce(vm_pu)), float(np.fmax.reduce(vm_pu))

    @classmethod
    def from_the_network(cls, problem: Problem, controls: Mapping[str, float], after: Verdict) -> "Change":
        """Compare `controls` with the network's own settings. `after` is pandapower's check of `controls`."""
        groups = problem.system.controls
        before = problem.as_it_stands
        start = dict(zip(groups.members.names, groups.members.initial.tolist(), strict=True))
        # Where the study ties controls to one value, the base-case power flow sets them alike, although the network
        # file may give them different values. The phrase for the starting point then says so.
        origin = cls.origin if start == groups.named(groups.initial) else "the base case with tied controls set alike"
        if problem.states.outage_conditions:
            origin += " (no contingencies)"
        return cls(problem, start, controls, before, after, None, origin, ("Base case", "As given"))

    @cached_property
    def names(self) -> Names:
        return Names(self.problem.system, {each.site: each.place for each in self.choice.additions})

    @cached_property
    def choice(self) -> Choice:
        """The dispatch's new devices, and its changes that count against `max_changes`."""
        return Choice(self.problem, self.x)

    @property
    def starts_from_the_network(self) -> bool:
        return self.before is self.problem.as_it_stands

    @property
    def is_listed_in_full(self) -> bool:
        """Whether the short list of the changes and the new devices leaves nothing to say about moved controls."""
        states = self.problem.states
        is_limited = states.max_changes is not None and self.starts_from_the_network
        return states.has_choice and (is_limited or not len(self.members.adjustable))

    @cached_property
    def in_use(self) -> Ints:
        """The indices of the controls whose settings are worth following over the states.

        That leaves out the places of sites, the sizes of unused sites, and the controls that `max_changes` keeps still.
        """
        controls = self.problem.system.controls
        sites = {each.site for each in self.choice.additions}
        sizes = [at for at in controls.of_kind(Kind.SIZE).tolist() if controls[at].element.number in sites]
        changed = [each.position for each in self.choice.adjustments]
        free = controls.adjustable.tolist() if self.problem.states.max_changes is None else []
        return np.array([*free, *changed, *sizes], np.int64)

    @property
    def objectives(self) -> list[Objective]:
        """The objectives whose values are shown. Cost and emission need active dispatch or priced generators."""
        grid = self.problem.system.grid
        has_outputs = grid.units.dispatched or grid.units.priced
        return [each for each in objectives_on(grid) if has_outputs or not each.needs_outputs or each.is_own]

    @property
    def generators(self) -> Generators:
        """The generators' outputs at the dispatch, in the first operating state and without outages."""
        return self.after.generators or self.after.conditions[0].generators

    @property
    def is_one_point(self) -> bool:
        """Whether there is no dispatch to compare, because only the network's own settings were judged."""
        return self.before is self.after

    @property
    def holds_steps(self) -> bool:
        """Whether the problem is discrete and has at least one control, such as a tap, with discrete settings."""
        controls = self.problem.system.controls
        return self.problem.discrete and len(controls.stepped) > len(controls.places)

    @property
    def members(self) -> Controls:
        """Every individual control. Controls that the study ties to one value are listed separately."""
        return self.problem.system.controls.members

    @cached_property
    def settings(self) -> tuple[dict[str, float], dict[str, float]]:
        """The setting of every control in the first operating state, by name, as (before, after).

        Where controls are tied to one value, a control that was given no value takes that of its group.
        """

        def filled(given: Mapping[str, float]) -> dict[str, float]:
            found = self.problem.system.controls.named(self.x_of(given)[self.problem.states.columns[0]])
            # The sizes of an unused site are 0, whatever was given for them.
            sizes = {each.name for each in self.members if each.site}
            return {name: value if name in sizes else given.get(name, value) for name, value in found.items()}

        return filled(self.start), filled(self.controls)

    def x_of(self, given: Mapping[str, float]) -> Floats:
        """Convert named settings to the problem's control vector. A name without "@state" applies to all states."""
        return np.array(
            [given[name if name in given else name.partition("@")[0]] for name in self.problem.states.names]
        )

    @cached_property
    def x(self) -> Floats:
        return self.x_of(self.controls)

    @cached_property
    def rows(self) -> Floats:
        """The dispatch's settings, with a row for each intact state. The sizes of an unused site are 0."""
        return self.problem.system.controls.sites.without_unused(self.x[self.problem.states.columns])

    @property
    def has_several_states(self) -> bool:
        return len(self.problem.states) > 1

    def move(self, control: Control) -> float:
        """Return the control's setting after, minus its setting before, in the control's own unit."""
        before, after = self.settings
        return after[control.name] - before[control.name]

    @cached_property
    def moved(self) -> list[Control]:
        """The network's own controls whose settings changed. It is empty with several states, which get a table."""
        return [each for each in self.members if not self.has_several_states and not each.site and self.has_moved(each)]

    def has_moved(self, control: Control) -> bool:
        """Return whether the control's setting changed. A site's place moves only with a device in it."""
        if control.kind != Kind.PLACE:
            return abs(self.move(control) * control.gain) > MOVED_PU
        sizes = [each.name for each in self.members if each.element == control.element and each.kind == Kind.SIZE]
        before, after = (side[control.name] if any(map(side.get, sizes)) else None for side in self.settings)
        return before != after

    @cached_property
    def broken_after_outages(self) -> int | None:
        """The count of enforced limits that the dispatch violates after outages, if its start was judged without them.

        These violations have no counterpart at the start. The count is None if both were judged alike.
        """
        outages = {(each.state, each.outages) for each in self.after.conditions if each.is_outage}
        if not outages or any(each.is_outage for each in self.before.conditions):
            return None
        return sum(each.enforced and (each.state, each.outages) in outages for each in self.after.violations)

    @cached_property
    def newly_broken(self) -> list[Violation]:
        """The violations of operating limits, enforced or not, that the starting point did not have.

        The list is empty if the power flow of the starting point did not converge.
        """
        was_broken = {(each.kind, each.element, each.place) for each in self.before.violations}
        judged = {(each.state, each.outages) for each in self.before.conditions} | {(None, ())}
        return [
            each
            for each in self.after.violations
            if self.before.converged
            and not each.kind.startswith("control_")
            and (each.state, each.outages) in judged
            and (each.kind, each.element, each.place) not in was_broken
        ]


def count_broken(verdict: Verdict) -> int:
    """Count the violations of enforced limits."""
    return sum(violation.enforced for violation in verdict.violations)
