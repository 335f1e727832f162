"""The convex program that contains every feasible point of a problem (docs/bounds.md, "The relaxation")."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from orpd_hybrid.bounds.choice import NO_CHOICE, Choice
from orpd_hybrid.bounds.cliques import Clique, chordal_cliques
from orpd_hybrid.bounds.conic import ConicProgram, Constraints, total
from orpd_hybrid.bounds.model.currents import NodeCurrents
from orpd_hybrid.bounds.model.cuts import add_cuts, add_ranges
from orpd_hybrid.bounds.model.equations import Equations
from orpd_hybrid.bounds.model.forms import form_of
from orpd_hybrid.bounds.model.formulas import RelaxedFormulas
from orpd_hybrid.bounds.model.lifting import Lifting
from orpd_hybrid.bounds.model.quotas import RelaxedQuotas
from orpd_hybrid.bounds.ranges import Ranges
from orpd_hybrid.bounds.solver import Outcome, minimise
from orpd_hybrid.bounds.vicinity import Vicinities
from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.operation.switching import without_needless_switching
from orpd_hybrid.core.siting.feeder import is_feeder
from orpd_hybrid.core.siting.sites import NOWHERE, SiteEffect
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import refuse_if_any
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline

# Larger cliques (semidefinite blocks) allow limits on more buses' currents. Whatever the time budget, the cliques may
# grow until a solve's estimated time has risen by this factor.
_STAR_COST_FACTOR = 1.6
# For voltages that have no upper limit, `prove_ceilings` first assumes that their mean squared magnitude is at most
# this value, in p.u., and then proves a lower figure.
_TRIAL_CEILING = 100.0


def require_covered(problem: Problem) -> None:
    refuse_if_any(problem.name, list(_not_covered(problem.system)))


def system_to_relax(system: System) -> System:
    """Return a system with the same operating points and, if the set points are free, no PV-to-PQ switching.

    A switched generator's voltage is then taken as its set point. That is wrong if a user's formula reads the controls,
    so such a system keeps its switching.
    """
    formulas = system.grid.formulas
    own = [*formulas.objectives.values(), *(each.formula for each in formulas.users_constraints)]
    if any("setting" in each.inputs for each in own):
        return system
    return without_needless_switching(system, np.ones(len(system.controls), bool))


def uncovered_physics(system: System) -> list[str]:
    """List the network's features that the convex relaxation does not model.

    With any of them, the relaxation's optimum is not a valid lower bound.
    """
    responses = system.grid.responses
    controls = system.controls
    present = {
        "voltage-dependent loads": responses.current_share is not None,
        "generators that release their voltage at a Q limit": responses.q_range is not None,
        "a distributed slack": responses.slack_share is not None,
        "the losses of an SSC": responses.source_resistance is not None,
        "taps with a table or a step angle": any(each.curve for each in controls.members),
        "elements that a state has out of service": not system.grid.branches.in_service.all()
        or Effect.NONE in controls.effect
        or any(NOWHERE in each.group.targets for each in controls.sites.groups),
        "series capacitors as sites": controls.sites.has(SiteEffect.SERIES),
        "tied controls": controls.members is not controls,
    }
    return [name for name, found in present.items() if found]


def _not_covered(system: System) -> Iterator[str]:
    """Yield a message for each control that the relaxation cannot represent."""
    tapped: dict[int, str] = {}
    for control in system.controls:
        if not math.isfinite(control.upper - control.lower):
            yield f"{control.name} has no finite range, and the bound needs one. Give it one."
        elif control.effect == Effect.RATIO:
            ends = (control.offset + control.gain.real * end for end in control.span)
            if min(ends) < 1e-3 or control.gain.imag or not control.gain.real:
                yield f"{control.name} does not set a real, positive ratio, which the bound needs. Hold it fixed."
            first = tapped.setdefault(control.target, control.name)
            if first != control.name:
                yield f"{first} and {control.name} act on one branch, which the bound does not cover. Hold one fixed."


class Relaxation:
    """A problem's convex relaxation.

    For the L-index objective, the relaxation contains only the points whose L-index is at most `cap`. A system with
    sites or `max_changes` comes from `with_options`, together with its `choice`.
    """

    def __init__(
        self, system: System, objective: Objective, discrete: bool, cap: float = 1.0, choice: Choice = NO_CHOICE
    ) -> None:
        assert choice.pools or not system.controls.sites, "a system with sites must come from `with_options`"
        self.lifting = lifting = Lifting(system)
        self.equations = Equations(lifting)
        self._currents = NodeCurrents(lifting, self.equations)
        self.formulas = RelaxedFormulas(lifting, self.equations, choice.pools)
        self.objective = form_of(objective, lifting, self.equations, self.formulas, cap)
        self.quotas = RelaxedQuotas(lifting, self.equations, choice)
        self.ranges = Ranges.of_study(lifting, discrete).with_quotas(choice.quotas)
        self.objective.limit_phasors(self.ranges)
        self.use(self.cliques(semidefinite=False))

    def cliques(self, semidefinite: bool, affordable: float = 0.0) -> list[Clique]:
        """Return the cliques: the sets of voltage phasors whose matrix of products must be positive semidefinite.

        With `semidefinite`, they are the cliques of a chordal extension of the grid. Otherwise there is one per branch,
        which gives the second-order cone relaxation.

        The chordal cliques are also enlarged to contain all the phasors that a bus's current depends on, smallest sets
        first, as long as one solve is estimated to take at most `affordable` seconds.
        """
        groups = self.lifting.groups()
        stars = self._currents.stars.values()
        if not semidefinite:
            return _maximal([*groups, *self.objective.groups()])

        def with_stars(size: int) -> list[Clique]:
            chordal = chordal_cliques([*groups, *(star for star in stars if len(star) <= size)])
            return _maximal([*chordal, *self.objective.groups()])

        found = with_stars(0)
        affordable = max(affordable, _STAR_COST_FACTOR * work(found))
        for size in sorted(set(map(len, stars))):
            larger = with_stars(size)
            if work(larger) > affordable:
                break
            found = larger
        return found

    def use(self, cliques: list[Clique]) -> None:
        """Give the relaxation one semidefinite block for each of these cliques of voltage phasors.

        This also builds all the constraints that do not depend on the variables' ranges.
        """
        rows = Constraints()
        self._cliques = cliques
        # On a feeder without taps, the cone relaxation is as tight as the semidefinite one on the chordal cliques.
        self.is_radial = is_feeder(self.lifting.system.grid) and all(len(clique) <= 2 for clique in cliques)
        self.vicinities = Vicinities(self.lifting, cliques)
        self._with_current_limits = self._currents.nodes_within(cliques)
        self.prices = self.equations.add_balance(rows, range(len(self.lifting.system.grid)))
        self.equations.add_ratings(rows)
        self.equations.add_slack_limits(rows)
        self.equations.add_angle_limits(rows)
        self.objective.add_equations(rows, range(self.lifting.phasors))
        self.formulas.add_equations(rows)
        self._add_cliques(rows)
        for phasor in range(self.lifting.phasors):
            self.lifting.product(phasor, phasor)
        self._fixed = rows.program(self.lifting.variables)

    def _add_cliques(self, rows: Constraints) -> None:
        lifting = self.lifting
        balanced = lifting.balanced_grams() if is_feeder(lifting.system.grid) else {}
        for clique in self._cliques:
            rows.semidefinite(balanced.get(clique) or lifting.gram(clique, clique))

    def program(self, ranges: Ranges) -> ConicProgram:
        """Return the conic program for these voltage and control ranges, without any upper limit on the objective."""
        rows = Constraints()
        add_ranges(rows, self.equations, ranges)
        add_cuts(rows, ranges)
        self._currents.add_limits(rows, ranges, self._with_current_limits)
        self.objective.add_ranges(rows, ranges)
        self.formulas.terms.add_ranges(rows, ranges)
        self.quotas.add_ranges(rows, ranges)
        return self._fixed + rows.program(self.lifting.variables)

    def solve(self, ranges: Ranges, deadline: Deadline) -> Outcome:
        """Prove a lower bound on the objective within these ranges."""
        return minimise(self.program(ranges), self.objective.form, self.reach(ranges), deadline, self.is_radial)

    def cutoff(self, ranges: Ranges) -> ConicProgram:
        """Return the constraint that the objective is at most `ranges.cutoff`."""
        rows = Constraints()
        rows.between(-math.inf, self.objective.form, self.objective.level(ranges.cutoff))
        return rows.program(self.lifting.variables)

    def reach(self, ranges: Ranges) -> Floats:
        """Return an upper bound on each variable's absolute value within these ranges."""
        return self.lifting.reach(ranges.vm[:, 1])

    def prove_ceilings(self, deadline: Deadline) -> list[int]:
        """Derive an upper limit, from the power balance, for each voltage magnitude that has none.

        Return the indices of the voltage phasors that are still unlimited.

        Let T be the sum of these phasors' squared magnitudes. The solver maximises T, and its dual certificate proves T
        <= c on the assumption that T is at most a large trial value. Suppose instead that T = k * trial with k >= 1. No
        variable of this program has a magnitude bound that grows faster than k, so the certificate gives
        k * trial <= k * c. If c < trial, no such point exists, so the assumption holds and T <= c. Formulas must stay
        out of this program, because the bound on a squared power grows faster.
        """
        ranges = self.ranges.copy()
        rows = Constraints()
        free = np.flatnonzero(np.isinf(ranges.vm[:, 1])).tolist()
        if not free:
            return []
        # The lower voltage limits are dropped, so that this program is feasible even if the study is not.
        ranges.vm[:, 0] = 0.0
        self.equations.add_balance(rows, [node for node in free if node < len(self.lifting.system.grid)])
        self.objective.add_equations(rows, free)
        self._add_cliques(rows)
        add_ranges(rows, self.equations, ranges)
        self.objective.add_ranges(rows, ranges)
        trial = _TRIAL_CEILING * len(free)
        summed = total(self.lifting.product(each, each) for each in free)
        ranges.vm[free, 1] = math.sqrt(trial) * (1 + 1e-9)
        proof = minimise(rows.program(self.lifting.variables), -summed, self.reach(ranges), deadline).proof
        ceiling = (max(-proof.dual_value, 0.0) + proof.charge) * (1 + 1e-9)
        if not ceiling < trial:
            return free
        self.ranges.vm[free, 1] = math.sqrt(ceiling)
        return []


def work(cliques: Iterable[Clique]) -> float:
    """Estimate the seconds that one conic solve takes, from the sizes of its semidefinite blocks (`cliques`).

    The estimate replaces a clock, so that results are repeatable.
    """
    rows = np.array([len(clique) * (2 * len(clique) + 1) for clique in cliques], float)
    return float(0.01 + 1.5e-5 * rows.sum() + 2e-8 * (rows**3).sum())


def _maximal(groups: Iterable[Clique]) -> list[Clique]:
    """Return the groups that are not a subset of another group."""
    kept: list[Clique] = []
    groups_with: dict[int, list[set[int]]] = {}
    for group in sorted({tuple(sorted(set(group))) for group in groups}, key=lambda group: (-len(group), group)):
        if not any(other.issuperset(group) for other in groups_with.get(group[0], [])):
            kept.append(group)
            for phasor in group:
                groups_with.setdefault(phasor, []).append(set(group))
    return kept
