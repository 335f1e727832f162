"""Solves a program in which generators switch from PV to PQ at their Q limits.

The switch is a kink, and at an optimum many generators are on it, where Ipopt converges slowly. So Ipopt first solves
with rounded kinks. A power flow at that solution then says which generators are PV and which PQ, and Ipopt solves again
with those bus types fixed. That second program is smooth and exact. It also follows the power flow where that keeps a
generator at a limit which the switching equation would let it leave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.nlp.program import IpoptOutcome, Program
from orpd_hybrid.util.arrays import Bools, Floats, Ints

_WIDTH_PU = 3e-4  # The kinks are rounded off over this width. A sharper kink costs Ipopt more iterations.
# A switching equation that fixed bus types have replaced is smoothed over this width, so that it has almost no
# curvature.
_UNUSED_WIDTH_PU = 1.0
# With this width, the derivatives of a switching equation are those of the generator's present bus type.
SHARP_WIDTH_PU = 1e-13
_AT_SET_POINT_PU = 1e-9  # a generator whose voltage is this near its set point is still PV
_MAX_FIXED_SOLVES = 5  # Ipopt solves with fixed bus types at most this many times, until a power flow agrees.
# If Ipopt fails with rounded kinks, the bus types of its start are tried, provided that the start's violation is below
# this. The rounding costs a little voltage, which may be all the margin that there is.
_NEARLY_FEASIBLE_PU = 1e-3


class SwitchedFlow(NamedTuple):
    """A power flow's results by node, and its summed limit violation, which is infinite if the power flow diverges."""

    vm_pu: Floats
    vm_set_pu: Floats
    q_pu: Floats
    violation_pu: float


@dataclass(frozen=True, eq=False)
class SwitchingGenerators:
    """The generators of one state or outage that switch from PV to PQ. Each array has an entry for each of them."""

    nodes: Ints
    vm_columns: Ints
    offset_columns: Ints  # the positions of the variables for the voltage less the set point
    q_columns: Ints
    rows: Ints  # the positions of the smoothed switching equations
    width_column: int  # the position of the variable for the width over which those equations are smoothed
    # This is the position of the equation that fixes the variable for the smoothing width.
    width_row: int
    q_range: Floats
    switched_vm_pu: tuple[float, float]  # a range that applies to a voltage only once it has left its set point

    def smooth(self, program: Program, width_pu: float) -> None:
        """Round off the kinks of the switching equations over this width."""
        # The variable for the smoothing width is fixed by its bounds and not by its equation, so that Ipopt treats it
        # as a constant.
        program.row_lower[self.width_row] = -np.inf
        program.row_upper[self.width_row] = np.inf
        program.lower[self.width_column] = program.upper[self.width_column] = width_pu

    def without(self, program: Program, is_pv: Bools) -> "SwitchingGenerators":
        """Make the marked generators PV in the program, with limits on their Q, and return the others."""
        program.row_lower[self.rows[is_pv]] = -np.inf
        program.row_upper[self.rows[is_pv]] = np.inf
        program.lower[self.offset_columns[is_pv]] = program.upper[self.offset_columns[is_pv]] = 0.0
        program.lower[self.q_columns[is_pv]], program.upper[self.q_columns[is_pv]] = self.q_range[is_pv].T
        arrays = ("nodes", "vm_columns", "offset_columns", "q_columns", "rows", "q_range")
        return replace(self, **{name: getattr(self, name)[~is_pv] for name in arrays})

    def fix_types(self, program: Program, flow: SwitchedFlow) -> None:
        """Replace the switching equations by the bus types that the generators have in this power flow.

        A generator at its set point becomes PV, with limits on its Q. Any other becomes PQ, at its nearer Q limit.
        """
        vm_pu = flow.vm_pu[self.nodes]
        vm_set_pu = flow.vm_set_pu[self.nodes]
        q_pu = flow.q_pu[self.nodes]
        lowest_pu, highest_pu = self.switched_vm_pu
        cannot_switch = (np.minimum(vm_pu, vm_set_pu) > highest_pu) | (np.maximum(vm_pu, vm_set_pu) < lowest_pu)
        is_pv = (abs(vm_pu - vm_set_pu) < _AT_SET_POINT_PU) | cannot_switch
        self.smooth(program, _UNUSED_WIDTH_PU)
        program.row_lower[self.rows] = -np.inf
        program.row_upper[self.rows] = np.inf

        lower, upper = self.q_range.T
        is_at_upper = upper - q_pu < q_pu - lower
        limit = np.where(is_at_upper, upper, lower)
        program.lower[self.q_columns] = np.where(is_pv, lower, limit)
        program.upper[self.q_columns] = np.where(is_pv, upper, limit)

        # If its voltage came back past the set point, a generator would no longer reach the limit, and so not switch.
        stays_above: Bools = (lower < upper) & ~is_at_upper & (vm_pu > vm_set_pu)
        stays_below: Bools = (lower < upper) & is_at_upper & (vm_pu < vm_set_pu)
        program.lower[self.offset_columns[is_pv | stays_above]] = 0.0
        program.upper[self.offset_columns[is_pv | stays_below]] = 0.0
        switched = self.vm_columns[~is_pv]
        program.lower[switched] = np.maximum(program.lower[switched], lowest_pu)
        program.upper[switched] = np.minimum(program.upper[switched], highest_pu)


@dataclass(frozen=True, eq=False)
class SwitchingSolver:
    """Runs Ipopt on a program whose generators switch from PV to PQ."""

    groups: Sequence[SwitchingGenerators]
    solve_once: Callable[[Program, Floats | IpoptOutcome], IpoptOutcome]
    # Given the program's variables, this runs a power flow at their control values for each state or outage whose
    # generators switch.
    flows_at: Callable[[Floats], list[SwitchedFlow]]
    is_soft: bool  # whether the program minimises the limit violation, which therefore need not be 0

    def solve(self, program: Program, start: Floats | IpoptOutcome, same_side: bool) -> IpoptOutcome:
        """Return an optimum at which the power flows hold their limits or, failing that, the last one that was found.

        With `same_side`, the generators first keep the bus types that they have at the start.
        """
        start_x = start.x if isinstance(start, IpoptOutcome) else start
        if same_side:
            return self._with_fixed_types(program, start, self.flows_at(start_x)) or self.solve(program, start, False)
        rounded = program.copy()
        for group in self.groups:
            group.smooth(rounded, _WIDTH_PU)
        smoothed = self.solve_once(rounded, start)
        flows = self.flows_at(smoothed.x if smoothed.converged else start_x)
        exact = None
        if smoothed.converged:
            exact = self._with_fixed_types(program, smoothed, flows)
        elif sum(each.violation_pu for each in flows) < _NEARLY_FEASIBLE_PU:
            exact = self._with_fixed_types(program, start, flows)
        return replace(exact, iterations=exact.iterations + smoothed.iterations) if exact else smoothed

    def _with_fixed_types(
        self, program: Program, start: Floats | IpoptOutcome, flows: list[SwitchedFlow]
    ) -> IpoptOutcome | None:
        """Solve with each generator fixed as PV or PQ, as it is in the power flows `flows`.

        While the power flows at the solution break a limit, solve again with their bus types.

        Return the last solution that converged, or None if none did.
        """
        found = None
        iterations = 0
        for _ in range(_MAX_FIXED_SOLVES):
            if not all(np.isfinite(each.violation_pu) for each in flows):
                break
            fixed = program.copy()
            for group, flow in zip(self.groups, flows, strict=True):
                group.fix_types(fixed, flow)
            solution = self.solve_once(fixed, self._without_switching_multipliers(found or start))
            iterations += solution.iterations
            if not solution.converged:
                break
            found = solution
            flows = self.flows_at(found.x)
            violation_pu = sum(each.violation_pu for each in flows)
            if violation_pu == 0 or (self.is_soft and found.objective > _NEARLY_FEASIBLE_PU):
                break
        if found is None:
            return None
        # The derivatives at the solution must show each generator's bus type, which so wide a rounding would blur.
        x = found.x.copy()
        x[[group.width_column for group in self.groups]] = SHARP_WIDTH_PU
        return replace(found, x=x, iterations=iterations)

    def _without_switching_multipliers(self, start: Floats | IpoptOutcome) -> Floats | IpoptOutcome:
        if not isinstance(start, IpoptOutcome):
            return start
        multipliers = start.multipliers.copy()
        for group in self.groups:
            multipliers[group.rows] = 0.0
        return replace(start, multipliers=multipliers)
