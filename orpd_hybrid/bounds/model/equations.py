"""The power flow equations and operating limits, which are linear or conic in the products of the voltage phasors."""

from collections.abc import Callable, Iterable

import numpy as np

from orpd_hybrid.bounds.conic import ONE, Constraints, Form, total
from orpd_hybrid.bounds.model.lifting import UNIT, Lifting
from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import ANGLE_TOLERANCE_RAD, POWER_TOLERANCE_MVA
from orpd_hybrid.util.arrays import Floats

MISMATCH_PU = 1e-8  # the mismatch that a converged power flow may leave at a node

Product = Callable[[int, int], Form]


def end_powers(lifting: Lifting, product: Product) -> list[tuple[Form, Form]]:
    """Return the power into each end of each branch (docs/model.md, eq. 3).

    A tap's ideal transformer passes power unchanged, so it does not appear.
    """
    b = lifting.system.grid.branches
    ends = []
    for k, (near, far, ratio) in enumerate(
        zip(lifting.inner.tolist(), b.to_node.tolist(), lifting.fixed_ratio, strict=True)
    ):
        start = np.conj(b.y_ff[k] / ratio**2) * product(near, near) + np.conj(b.y_ft[k] / ratio) * product(near, far)
        end = np.conj(b.y_tt[k]) * product(far, far) + np.conj(b.y_tf[k] / ratio) * product(far, near)
        ends.append((start, end))
    return ends


def node_powers(lifting: Lifting, product: Product, scaled: dict[int, Form]) -> list[Form]:
    """Return the power that flows from each node into its branches and shunts.

    `product(i, j)` gives the linear expression for V[i] conj(V[j]). `scaled` holds, for each controlled shunt, its
    setting times that product of its own node with itself.
    """
    grid = lifting.system.grid
    controls = lifting.system.controls
    parts = [[np.conj(shunt) * product(node, node)] for node, shunt in enumerate(grid.shunt)]
    for branch, (start, end) in enumerate(end_powers(lifting, product)):
        parts[grid.branches.from_node[branch]].append(start)
        parts[grid.branches.to_node[branch]].append(end)
    for index in controls.with_effect(Effect.ADMITTANCE).tolist():
        control = controls[index]
        node = int(controls.target[index])
        parts[node].append(control.offset * product(node, node) + np.conj(control.gain) * scaled[index])
    return [total(each) for each in parts]


def setting_variable(lifting: Lifting, index: int, first: int = UNIT, second: int = UNIT) -> Form:
    """Create a variable for a control's setting times a real product of two phasors.

    The variable is scaled internally to the size of a power.
    """
    control = lifting.system.controls[index]
    scale = abs(control.gain) / lifting.power_unit or 1.0
    largest = max(map(abs, control.span)) + 1e-6
    return lifting.variable(scale * largest, first, second) * (1 / scale)


class Equations:
    """The branch flows and the buses' generation, as linear expressions in the convex relaxation's variables.

    Its methods add the power balance and the operating limits as constraints.
    """

    def __init__(self, lifting: Lifting) -> None:
        grid = lifting.system.grid
        controls = lifting.system.controls
        product = lifting.product
        self._lifting = lifting
        self._limits = lifting.system.limits.enforced()
        # The relaxation represents the setting of a tap, shunt or injection as a quotient. This maps each control to
        # the numerator, a linear expression. The denominator is a squared voltage magnitude, or 1.
        self.above: dict[int, Form] = {}
        # A control's setting is represented as a quotient. This maps each control to the voltage phasor whose squared
        # magnitude is the denominator, or to UNIT if the denominator is 1.
        self.below: dict[int, int] = {}
        for tap in lifting.taps.values():
            control = controls[tap.control]
            ratio = product(tap.outer, tap.inner).real - control.offset * product(tap.inner, tap.inner)
            self.above[tap.control] = ratio * (1 / control.gain.real)
            self.below[tap.control] = tap.inner
        for index in np.flatnonzero(np.isin(controls.effect, (Effect.ADMITTANCE, Effect.INJECTION))).tolist():
            node = int(controls.target[index]) if controls.effect[index] == Effect.ADMITTANCE else UNIT
            self.above[index] = setting_variable(lifting, index, node, node)
            self.below[index] = node

        self.ends = end_powers(lifting, product)
        powers = node_powers(lifting, product, self.above)
        self.output = [power - fixed for power, fixed in zip(powers, grid.injection.tolist(), strict=True)]
        for index in controls.with_effect(Effect.INJECTION).tolist():
            control = controls[index]
            self.output[control.target] -= control.gain * self.above[index] + control.offset

    def squared(self, phasor: int) -> Form:
        return ONE if phasor == UNIT else self._lifting.product(phasor, phasor)

    def setting_at(self, control: int, x: Floats) -> float:
        """Return the setting of a tap, a shunt or an injection at the relaxation's point x."""
        return self.above[control].at(x).real / max(self.squared(self.below[control]).at(x).real, 1e-9)

    def add_balance(self, rows: Constraints, nodes: Iterable[int]) -> list[Form]:
        """Add each node's P and Q balance, with the generators' Q limits.

        Return each node's shadow prices, as P + jQ.
        """
        grid = self._lifting.system.grid
        limits = self._limits
        per_unit = 1 / self._lifting.power_unit
        mismatch = MISMATCH_PU * per_unit
        tolerance = POWER_TOLERANCE_MVA / grid.base_mva
        prices = []
        for node in nodes:
            output = self.output[node] * per_unit
            p_price = Form() if grid.is_slack[node] else rows.zero(output.real, mismatch)
            if grid.is_source[node]:
                lower = (limits.q_min[node] - tolerance) * per_unit
                upper = (limits.q_max[node] + tolerance) * per_unit
                prices.append(p_price + 1j * rows.between(lower, output.imag, upper, mismatch))
            else:
                prices.append(p_price + 1j * rows.zero(output.imag, mismatch))
        return prices

    def add_ratings(self, rows: Constraints) -> None:
        grid = self._lifting.system.grid
        limits = self._limits
        per_unit = 1 / self._lifting.power_unit
        for by_current, ratings in ((False, limits.power_max), (True, limits.current_max)):
            for branch, end in np.argwhere(np.isfinite(ratings)).tolist():
                rating = (ratings[branch, end] + POWER_TOLERANCE_MVA / grid.base_mva) * per_unit
                power = self.ends[branch][end] * (per_unit / max(rating, 1))
                radius = ONE * min(rating, 1)
                if by_current:
                    node = int((grid.branches.from_node, grid.branches.to_node)[end][branch])
                    rows.square_within(power, self.squared(node) * min(rating, 1), radius)
                else:
                    rows.within(power, radius)

    def add_slack_limits(self, rows: Constraints) -> None:
        grid = self._lifting.system.grid
        limits = self._limits
        per_unit = 1 / self._lifting.power_unit
        tolerance = POWER_TOLERANCE_MVA / grid.base_mva + MISMATCH_PU
        for node in np.flatnonzero(np.isfinite(limits.p_min) | np.isfinite(limits.p_max)).tolist():
            lower = (limits.p_min[node] - tolerance) * per_unit
            upper = (limits.p_max[node] + tolerance) * per_unit
            rows.between(lower, self.output[node].real * per_unit, upper)

    def add_angle_limits(self, rows: Constraints) -> None:
        """Add the limits on the angles across branches.

        A range of up to 180 degrees becomes two half-planes for V_from conj(V_to). A wider range is not convex, so it
        is skipped.
        """
        lifting = self._lifting
        to_node = self._lifting.system.grid.branches.to_node
        lower = np.maximum(self._limits.angle_min - ANGLE_TOLERANCE_RAD, -np.pi)
        upper = np.minimum(self._limits.angle_max + ANGLE_TOLERANCE_RAD, np.pi)
        for branch in np.flatnonzero(upper - lower <= np.pi).tolist():
            across = lifting.product(int(lifting.inner[branch]), int(to_node[branch]))
            rows.nonnegative((across * complex(np.exp(-1j * lower[branch]))).imag)
            rows.nonnegative(-(across * complex(np.exp(-1j * upper[branch]))).imag)
