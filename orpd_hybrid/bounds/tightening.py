"""Bound tightening: narrows the variables' ranges that are estimated to cause most of the optimality gap.

Each new end of a range is proven with a dual certificate, like the lower bound on the objective itself.
"""

import cmath
import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from orpd_hybrid.bounds.conic import ConicProgram, Form
from orpd_hybrid.bounds.model.lifting import UNIT, Link
from orpd_hybrid.bounds.model.objectives import VoltageDeviationForm
from orpd_hybrid.bounds.ranges import Ranges, narrow
from orpd_hybrid.bounds.relaxation import Relaxation
from orpd_hybrid.bounds.solver import Outcome, least_ratio
from orpd_hybrid.bounds.vicinity import cutoff_within, within
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline

# Of the optimality gap that a branch with a tap is estimated to cause, this share is attributed to the width of the
# tap's own range.
_TAP_SHARE = 0.3
# A range is tightened on the nearby part of the grid alone only if that part has less than this share of the whole
# conic program's constraint rows.
_MAX_LOCAL_SHARE = 0.4
# A new limit for a variable is discarded if it is looser than plus or minus this value, because it would only spoil the
# solver's scaling.
_MAX_RANGE_END = 1e3


class RangeKind(IntEnum):
    """The kinds of quantity whose range can be tightened."""

    ANGLE = 0  # the voltage angle difference across a branch
    DROP = 1  # the drop in voltage magnitude across a branch
    SETTING = 2  # the setting of a control
    VOLTAGE = 3  # the magnitude of a voltage


class RangedQuantity(NamedTuple):
    """A quantity whose range can be tightened: its kind, and the index of its branch, control or voltage phasor."""

    what: RangeKind
    of: int


def gap_estimates(relaxation: Relaxation, outcome: Outcome, gap: float) -> dict[RangedQuantity, float]:
    """Estimate how much of the optimality `gap` each variable's range causes by being wide.

    The estimates are in the scaled units of the solver's objective. The relaxed point can be unphysical in three ways:
    a tap shifts the phase, a branch absorbs reactive power with no current to match, or a voltage above 1 p.u. counts
    for less than its deviation. The first two are valued at the nodes' shadow prices. Where a branch may absorb any
    amount, its shadow price is zero, so the rest of the gap is shared out in proportion to what each branch absorbs.
    """
    lifting = relaxation.lifting
    x = outcome.x
    gains = {}
    if not (np.isfinite(x).all() and np.isfinite(outcome.multipliers).all()):
        return {}
    prices = [price.at(outcome.multipliers) / lifting.power_unit for price in relaxation.prices]

    def w(first: int, second: int) -> complex:
        return lifting.product(first, second).at(x)

    absorbed_pu = np.zeros(len(lifting.links))
    for index, (near, far, admittance, tap) in enumerate(lifting.links):
        start = prices[tap.outer if tap else near]
        end = prices[far]
        spread = max(0.0, w(far, far).real - abs(w(far, near)) ** 2 / max(w(near, near).real, 1e-9))
        absorbed_pu[index] = admittance * spread
        absorbed = absorbed_pu[index] * abs((start + end).imag) / 2
        gains[RangedQuantity(RangeKind.DROP, index)] = absorbed
        if tap:
            shifted = admittance * abs(cmath.phase(w(far, near) * w(tap.outer, far))) * abs((start - end).real)
            gains[RangedQuantity(RangeKind.ANGLE, index)] = shifted
            gains[RangedQuantity(RangeKind.SETTING, tap.control)] = _TAP_SHARE * (shifted + absorbed)
    if isinstance(relaxation.objective, VoltageDeviationForm):
        for node, deviation in relaxation.objective.deviation.items():
            gains[RangedQuantity(RangeKind.VOLTAGE, node)] = (
                abs(math.sqrt(abs(w(node, node))) - 1) - deviation.at(x).real
            )
    # At the optimum, the constraints' multipliers pull each variable equally in both directions. So half the sum of
    # their magnitudes is the variable's shadow price.
    pull = abs(outcome.program.matrix).T @ abs(outcome.multipliers)
    for variable, phasor, error in relaxation.formulas.terms.errors_at(x):
        voltage = RangedQuantity(RangeKind.VOLTAGE, phasor)
        gains[voltage] = gains.get(voltage, 0.0) + error * pull[variable] / 2
    unexplained = gap - sum(gains.values())
    if 0 < unexplained < math.inf and absorbed_pu.any():
        for index, share in enumerate((absorbed_pu / absorbed_pu.sum()).tolist()):
            gains[RangedQuantity(RangeKind.DROP, index)] += share * unexplained
    return gains


class Tightener:
    """Narrows one variable's range at a time, by minimising and maximising the variable over the relaxation.

    Before each solve it asks `may_solve` for permission, passing the solve's size as a share of the whole relaxation.
    """

    def __init__(self, relaxation: Relaxation, may_solve: Callable[[float], bool], deadline: Deadline) -> None:
        self._relaxation = relaxation
        self._may_solve = may_solve
        self._deadline = deadline
        self._local_cut_from: Outcome | None = None

    def tighten(self, ranges: Ranges, quantity: RangedQuantity, outcome: Outcome, locally: bool) -> float:
        """Narrow one range in place, and return the share of its width that was removed.

        `outcome` is the relaxation's solution under these ranges, or under wider ones. With `locally`, only the nearby
        part of the grid is used, which is faster but narrows less.
        """
        what, index = quantity
        x = outcome.x
        self._local_cut_from = outcome if locally else None
        if what is RangeKind.VOLTAGE:
            return self._voltage(ranges, index)
        if what is RangeKind.SETTING:
            equations = self._relaxation.equations
            share = self._narrow(ranges, ranges.setting[index], equations.above[index], equations.below[index])
            ranges.narrow_setting(index, -math.inf, math.inf)
            if not ranges.is_empty:
                ranges.carry_across_taps()
            return share
        link = ranges.lifting.links[index]
        if index not in ranges.quotient:
            ranges.turn[index] = cmath.exp(-1j * cmath.phase(ranges.lifting.product(link.far, link.near).at(x)))
            ranges.quotient[index] = np.array([[-math.inf, math.inf]] * 2)
        box = ranges.quotient[index]
        turn = ranges.turn[index]
        # The cuts on a branch's voltage drop also need a finite range for the angle difference across the branch.
        if what is RangeKind.DROP and not np.isfinite(box).all():
            self._side(ranges, link, box[1], -1j * turn)
        side = 1 if what is RangeKind.ANGLE else ranges.wider_side(index)
        return self._side(ranges, link, box[side], turn * (1, -1j)[side])

    def _side(self, ranges: Ranges, link: Link, ends: Floats, axis: complex) -> float:
        return self._narrow(ranges, ends, axis * ranges.lifting.product(link.far, link.near), link.near)

    def _voltage(self, ranges: Ranges, phasor: int) -> float:
        squares = ranges.vm[phasor] ** 2
        share = self._narrow(ranges, squares, ranges.lifting.product(phasor, phasor), UNIT, phasor)
        lower, upper = np.sign(squares) * np.sqrt(abs(squares))
        ranges.narrow_vm(phasor, lower - 1e-12, upper + 1e-12)
        if not ranges.is_empty:
            ranges.carry_across_taps()
        return share

    def _program(self, ranges: Ranges, near: int) -> tuple[ConicProgram, float]:
        """Return the conic program for tightening a range, and its size as a share of the whole relaxation.

        The program limits the objective to `ranges.cutoff`. It may cover only the grid around the voltage phasor
        `near`.
        """
        relaxation = self._relaxation
        whole = self._relaxation.program(ranges)
        if near != UNIT and (outcome := self._local_cut_from):
            variables = relaxation.vicinities.variables_near(near)
            part = within(whole, variables)
            share = len(part.allowance) / len(whole.allowance)
            if share < _MAX_LOCAL_SHARE:
                return part + cutoff_within(outcome, relaxation.objective.level(ranges.cutoff), variables), share
        return whole + relaxation.cutoff(ranges), 1.0

    def _narrow(self, ranges: Ranges, ends: Floats, above: Form, below: int, near: int | None = None) -> float:
        """Narrow `ends` in place, the range of the expression `above` divided by |V[below]|**2.

        Return the share of the range's width that was removed.
        """
        if below != UNIT and ranges.vm[below, 0] <= 0:
            self._voltage(ranges, below)
        below_range = np.ones(2) if below == UNIT else ranges.vm[below] ** 2
        relaxation = self._relaxation
        width = ends[1] - ends[0]
        if ranges.is_empty or below_range[0] <= 0:
            return 0.0
        program, share = self._program(ranges, below if near is None else near)
        for sign in (1, -1):
            if ranges.is_empty or not self._may_solve(share):
                break
            squared = relaxation.equations.squared(below)
            reach = relaxation.reach(ranges)
            least = least_ratio(program, sign * above, squared, below_range, reach, self._deadline)
            if least > -_MAX_RANGE_END:
                if sign > 0:
                    narrow(ends, least, math.inf)
                else:
                    narrow(ends, -math.inf, -least)
        if not math.isfinite(ends[1] - ends[0]) or width <= 0:
            return 0.0
        return float(min(1.0, 1 - (ends[1] - ends[0]) / width))
