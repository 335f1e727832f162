"""Gives each limit of a problem as a constraint g(x) <= 0, for optimisers that handle constraints themselves."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from orpd_hybrid.core.limit_kinds import enforced_kinds
from orpd_hybrid.core.limit_kinds.base import TOLERANCE_SHARE, LimitKind
from orpd_hybrid.core.limits import CONTROL_TOLERANCE, NO_POWER_FLOW_PU, VOLTAGE_TOLERANCE_PU
from orpd_hybrid.core.operation.schedule import STEP_PU, TOLERANCE_STEPS
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.states import Condition
from orpd_hybrid.core.system import System
from orpd_hybrid.problem import Batch, Problem
from orpd_hybrid.util.arrays import Floats


class Constraints:
    """The limits of a problem as columns. An entry is the excess over its limit in p.u., less the limit's tolerance."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        states = problem.states
        # Candidates are clipped to the problem's ranges, but a state or a tied device may have a narrower range.
        has_own_ranges = len(states) > 1 or states.base.controls.members is not states.base.controls
        self._parts = {each: _ConditionLimits(states.system(each), has_own_ranges) for each in states.conditions}

    @cached_property
    def names(self) -> list[str]:
        states = self._problem.states
        names = [name + self._suffix(each) for each, part in self._parts.items() for name in part.names]
        names += [f"max_moves of {each.name}" for each in states.all_move_limits]
        return [*names, "max_changes"] if isinstance(states.max_changes, int) else names

    def _suffix(self, condition: Condition) -> str:
        states = self._problem.states
        return "" if states.is_one_condition else f"@{states.name_of(condition)}"

    def values(self, x: Floats) -> Floats:
        """Return a row of constraints for each row of x, which has the controls as they were evaluated."""
        problem = self._problem
        states = problem.states
        columns = []
        for condition, part in self._parts.items():
            own = x[:, states.columns_of(condition)]
            flows = problem.evaluators.of(condition).run(own, l_index=part.needs_l_index, voltages=True)
            columns.append(part.values(own, flows))
        for limit in states.all_move_limits:
            columns.append(STEP_PU * (limit.travel(x, problem.discrete) - limit.most - TOLERANCE_STEPS))
        if isinstance(states.max_changes, int):
            columns.append(STEP_PU * (states.changed(x)[:, states.counted].sum(axis=1) - states.max_changes))
        return np.column_stack(columns)

    def of(self, batch: Batch) -> Floats:
        """Return the constraints of these candidates, which are all at most 0 exactly where the batch is feasible.

        They come from a second power flow, which may differ from the batch's in its last digits. An optimiser that
        converges onto a limit would see that, so the batch decides.
        """
        values = self.values(batch.controls)
        values[batch.feasible] = np.minimum(values[batch.feasible], 0)
        rows = np.flatnonzero(~batch.feasible & (values.max(axis=1) <= 0))
        values[rows, values[rows].argmax(axis=1)] = np.finfo(float).eps
        return values


class _Ends:
    """The finite lower and upper limits of one kind, in one state or outage."""

    def __init__(self, kind: LimitKind, system: System) -> None:
        grid = system.grid
        self._kind = kind
        self._grid = grid
        lower, upper = (np.array(each, float) for each in kind.bounds(grid, system.limits))
        tolerance = kind.search_tolerance_pu(grid)
        # The axes are the element, the side (lower or upper), and the element's quantities, as at a branch's two ends.
        self._ends = np.stack([tolerance - lower, upper + tolerance], axis=1).reshape(len(lower), 2, -1)
        self._elements, self._sides = np.nonzero(np.isfinite(self._ends).any(axis=2))
        self._ends = self._ends[self._elements, self._sides]
        self._signs = np.where(self._sides, 1.0, -1.0)[:, None]

    @property
    def names(self) -> Iterator[str]:
        for element, side in zip(self._elements.tolist(), self._sides.tolist(), strict=True):
            yield f"{'max' if side else 'min'} {self._kind.name} {self._label(element)}"

    def _label(self, element: int) -> str:
        """Name an element. The entries of a constraint on a vector share its label, and so are numbered."""
        kind = self._kind
        first = kind.listed_as(self._grid, element)
        count = len(kind.elements(self._grid))
        is_shared = first < element or (element + 1 < count and kind.listed_as(self._grid, element + 1) == first)
        return kind.label(self._grid, element) + (f" [{element - first}]" if is_shared else "")

    def values(self, flows: Quantities) -> Floats:
        values = self._kind.values(flows, self._grid)
        values = values.reshape(*values.shape[:2], -1)[:, self._elements]
        return np.where(np.isfinite(self._ends), self._signs * values - self._ends, -np.inf).max(axis=2)


class _ConditionLimits:
    """The constraints of one state, intact or after one outage."""

    def __init__(self, system: System, has_own_ranges: bool) -> None:
        grid = system.grid
        kinds = enforced_kinds(grid, system.limits)
        self._labels = grid.labels
        self._controls = system.controls if has_own_ranges else None
        self._kinds = [_Ends(kind, system) for kind in kinds]
        self._switched_vm_pu = system.limits.switched_vm_pu
        self._switching = np.flatnonzero(grid.may_release_voltage & (self._switched_vm_pu is not None))
        self.needs_l_index = any(kind.needs_l_index(grid) for kind in kinds)

    @property
    def names(self) -> list[str]:
        names = [name for each in self._kinds for name in each.names]
        names += [f"switched load_voltage {self._labels[node]}" for node in self._switching]
        return [*(names or ["power_flow"]), *([] if self._controls is None else ["control_range"])]

    def values(self, x: Floats, flows: Quantities) -> Floats:
        with np.errstate(all="ignore"):
            columns = [each.values(flows) for each in self._kinds]
            if len(self._switching):
                columns.append(self._past_switched_range(flows))
        # Without any limit, one column is still needed to show a diverged power flow.
        values = np.hstack(columns) if columns else np.zeros((len(x), 1))
        values = np.nan_to_num(values, nan=NO_POWER_FLOW_PU, posinf=NO_POWER_FLOW_PU, neginf=-NO_POWER_FLOW_PU)
        values[~flows.converged] = NO_POWER_FLOW_PU
        return values if self._controls is None else np.column_stack([values, self._past_ranges(x)])

    def _past_switched_range(self, flows: Quantities) -> Floats:
        """Return the constraints of the range that a generator's voltage has only once it has left its set point."""
        assert self._switched_vm_pu is not None
        lowest_pu, highest_pu = self._switched_vm_pu
        vm_pu = flows.vm[:, self._switching]
        moved_pu = abs(vm_pu - flows.vm_set[:, self._switching])
        excess_pu = np.maximum(lowest_pu - vm_pu, vm_pu - highest_pu)
        return np.minimum(moved_pu, excess_pu) - TOLERANCE_SHARE * VOLTAGE_TOLERANCE_PU

    def _past_ranges(self, x: Floats) -> Floats:
        assert self._controls is not None
        members = self._controls.members
        x = self._controls.spread(x)
        excess = abs(x - members.clipped(x))
        excess[:, members.places] = 0
        return excess.max(axis=1) - CONTROL_TOLERANCE
