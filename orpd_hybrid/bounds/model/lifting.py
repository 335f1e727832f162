"""Numbers a network's voltage phasors V, and creates the convex relaxation's variables W[i, j] = V[i] conj(V[j])."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from orpd_hybrid.bounds.cliques import Clique
from orpd_hybrid.bounds.conic import Form
from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Bools, Floats

UNIT = -1  # this index stands for the constant 1 wherever a phasor's index is expected
# Cuts are added for every pair of taps at a bus. If a bus has more taps than this, only consecutive pairs get cuts,
# which keeps the semidefinite blocks small.
_MAX_TAPS_PAIRED_IN_FULL = 3
# In `balanced_grams`, a branch's drop is scaled by this times the root of its admittance, which was found by trial.
_DROP_SCALE = 3.0


class Tap(NamedTuple):
    """A controlled tap, as an ideal transformer with V[outer] = ratio * V[inner].

    The rest of the branch is a two-port that joins phasor `inner` to phasor `far`.
    """

    control: int
    outer: int
    inner: int
    far: int


class Link(NamedTuple):
    """A link: the voltage phasors at the two ends of a branch, or of several parallel branches with fixed ratios."""

    near: int
    far: int
    admittance: float
    tap: Tap | None


class Lifting:
    """Numbers the voltage phasors V, and creates the relaxation's variable for each V[i] conj(V[j]) on first use.

    Phasors 0..n-1 are the voltages of the n buses. Each controlled tap adds the voltage behind its ideal transformer.
    """

    def __init__(self, system: System) -> None:
        grid = system.grid
        controls = system.controls
        branches = system.grid.branches
        self.system = system
        self.phasors = len(grid)
        self.inner = branches.from_node.copy()
        self.fixed_ratio = branches.ratio.copy()
        self.taps: dict[int, Tap] = {}  # the controlled taps, by branch index
        for control in controls.with_effect(Effect.RATIO).tolist():
            branch = int(controls.target[control])
            tap = Tap(control, int(branches.from_node[branch]), self.new_phasor(), int(branches.to_node[branch]))
            self.taps[branch] = tap
            self.inner[branch] = tap.inner
            self.fixed_ratio[branch] = 1.0
        self.links = list(self._links())
        self.tap_pairs = list(self._tap_pairs())
        self.slack_pairs = list(self._slack_pairs())
        # Powers are rescaled to keep the solver well conditioned, whatever the network's own MVA base.
        self.power_unit = float(np.median([link.admittance for link in self.links] or [10]) / 10) or 1.0
        self.products: dict[tuple[int, int], Form] = {}
        self._sizes: list[tuple[float, int, int]] = [(1.0, UNIT, UNIT)]
        # Each entry has the index of a variable that `variable_up_to` has created, and the arguments of that call.
        self._derived: list[tuple[int, Sequence[Form], float]] = []

    def new_phasor(self) -> int:
        self.phasors += 1
        return self.phasors - 1

    def variable(self, factor: float = 1.0, first: int = UNIT, second: int = UNIT) -> Form:
        """Create a real variable whose absolute value is known to be at most factor * |V[first]| * |V[second]|.

        A voltage magnitude below 1 p.u. counts as 1 in that limit.
        """
        self._sizes.append((factor, first, second))
        return Form([(len(self._sizes) - 1, 1.0)])

    def variable_up_to(self, forms: Sequence[Form], power: float = 1.0) -> Form:
        """Create a real variable whose absolute value is known to be at most the largest size of `forms`, to a power.

        The size of a linear expression is the sum of its terms' absolute values.
        """
        self._derived.append((self.variables, forms, power))
        return self.variable()

    def product(self, first: int, second: int) -> Form:
        """Return the linear expression for V[first] * conj(V[second]), creating its variables on first use."""
        if (first, second) not in self.products:
            real = self.variable(1.0, first, second)
            imaginary = Form() if first == second else 1j * self.variable(1.0, first, second)
            self.products[first, second] = real + imaginary
            self.products[second, first] = real - imaginary
        return self.products[first, second]

    def gram(self, rows: Sequence[int], columns: Sequence[int]) -> list[list[Form]]:
        return [[self.product(row, column) for column in columns] for row in rows]

    def balanced_grams(self) -> dict[Clique, list[list[Form]]]:
        """Return, for the two phasors of each branch, a matrix that is semidefinite exactly if their `gram` is.

        It holds the products of the near voltage and a multiple of the drop along the branch. The plain matrix of a
        short line is so close to singular that the solver cannot resolve the line's loss.
        """
        b = self.system.grid.branches
        product = self.product
        found: dict[Clique, list[list[Form]]] = {}
        for k, (near, far) in enumerate(zip(self.inner.tolist(), b.to_node.tolist(), strict=True)):
            if near != far and b.y_tt[k] and b.y_tf[k]:
                no_load = complex(-b.y_tf[k] / b.y_tt[k] / self.fixed_ratio[k])
                scale = _DROP_SCALE * math.sqrt(abs(b.y_tf[k]) / self.power_unit)
                squared = product(near, near)
                mixed = (no_load * squared - product(far, near)) * scale
                drop = abs(no_load) ** 2 * squared + product(far, far) - 2 * (no_load * product(near, far)).real
                found[min(near, far), max(near, far)] = [
                    [squared, mixed.real - 1j * mixed.imag],
                    [mixed, drop * scale**2],
                ]
        return found

    @property
    def variables(self) -> int:
        return len(self._sizes)

    def reach(self, ceilings: Floats) -> Floats:
        """Return an upper bound on each variable's absolute value, given upper limits on the phasors' magnitudes."""
        factor, first, second = np.array(self._sizes).T
        magnitudes = np.append(np.maximum(ceilings, 1.0), 1.0)
        reach: Floats = factor * magnitudes[first.astype(int)] * magnitudes[second.astype(int)]
        for variable, forms, power in self._derived:
            size = max(math.fsum(abs(value) * reach[column] for column, value in form.terms) for form in forms)
            reach[variable] = size**power * (1 + 1e-9)
        return reach

    def variables_within(self, phasors: Iterable[int]) -> Bools:
        first, second = np.isin(np.array(self._sizes)[:, 1:], [UNIT, *phasors]).T
        return first & second

    def groups(self) -> list[Clique]:
        """Return the sets of voltage phasors whose pairwise products appear in the constraints."""
        return [
            *((link.near, link.far) for link in self.links),
            *((tap.outer, tap.inner, tap.far) for tap in self.taps.values()),
            *((first.outer, first.inner, second.inner) for first, second in self.tap_pairs),
            *self.slack_pairs,
        ]

    def _links(self) -> Iterator[Link]:
        branches = self.system.grid.branches
        fixed: dict[tuple[int, int], float] = defaultdict(float)
        for branch, (near, far) in enumerate(zip(self.inner.tolist(), branches.to_node.tolist(), strict=True)):
            admittance = float(abs(branches.y_ft[branch]))
            if branch in self.taps:
                yield Link(near, far, admittance, self.taps[branch])
            elif near != far:
                fixed[min(near, far), max(near, far)] += admittance
        yield from (Link(*ends, admittance, None) for ends, admittance in fixed.items())

    def _tap_pairs(self) -> Iterator[tuple[Tap, Tap]]:
        """Yield pairs of taps at the same bus. The voltages behind two such taps are in phase."""
        by_node = defaultdict(list)
        for tap in self.taps.values():
            by_node[tap.outer].append(tap)
        for taps in by_node.values():
            yield from combinations(taps, 2) if len(taps) <= _MAX_TAPS_PAIRED_IN_FULL else pairwise(taps)

    def _slack_pairs(self) -> Iterator[tuple[int, int]]:
        """Yield pairs of slack nodes in the same island, whose angles differ by a known amount."""
        grid = self.system.grid
        slacks = np.flatnonzero(grid.is_slack)
        island = connected_components(abs(grid.admittance()), directed=False)[1][slacks]
        for each in np.unique(island):
            yield from pairwise(slacks[island == each].tolist())
