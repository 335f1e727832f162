"""Finds the best choice of a given count in one Ipopt model: the quadratic model proposes, and Ipopt sizes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.choices.directions import Directions
from orpd_hybrid.methods.choices.menu import Choice, Menu, without_options
from orpd_hybrid.methods.choices.pricing import Priced, Pricing
from orpd_hybrid.methods.choices.probing import Probe, best_probes, switched_set_points
from orpd_hybrid.methods.choices.subsets import SubsetSearch
from orpd_hybrid.methods.hybrid.expansion import SingularPoint, expand, expand_at_power_flow
from orpd_hybrid.methods.hybrid.size import bus_count
from orpd_hybrid.methods.ipopt import NOTHING_FIXED, Optimum
from orpd_hybrid.methods.relaxation import NEAR_START
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import score_unrounded
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.util.arrays import Bools, Floats, Ints
from orpd_hybrid.util.deadline import Allowance

# A choice that is predicted to violate its limits by less than this in all may still be feasible.
_NEARLY_FEASIBLE_PU = 0.02
_NO_EXCESS_PU = 1e-5
# Power flows try these shares of each step that the quadratic model proposes.
_SHORTENED_SHARES = (1.0, 0.5, 0.2)
# Many choices cannot hold the limits, and Ipopt's multipliers then grow without bound. That makes one factorisation on
# a large grid fifty times as slow. With this option, Ipopt seeks feasibility before that happens.
_MAY_BE_INFEASIBLE = {"expect_infeasible_problem": "yes"}


@dataclass(frozen=True, eq=False)
class Sized:
    """A choice with the best settings that were found for it, as the fast power flow scores them."""

    choice: Choice
    x: Floats
    objective: float
    violation: float
    optimum: Optimum | None = None  # This is Ipopt's solution, if x is an optimum.

    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective

    def gains_on(self, other: "Sized") -> bool:
        """Return whether this is better by more than the solvers' tolerances."""
        if self.violation or other.violation:
            return self.violation < (1 - TUNING.worthwhile_gain) * other.violation
        return self.objective < other.objective - MIN_USEFUL_GAIN * abs(other.objective)


class Sizing:
    """A search for the best choices of a problem that fits in one Ipopt model. It remembers every choice that it sizes.

    `changes` is the study's limit on changes. `hints` are choices that are worth a try, such as the best ones of a
    similar problem.
    """

    def __init__(self, run: Run, changes: int, hints: Sequence[Choice], rng: np.random.Generator) -> None:
        self.run = run
        self.menu = Menu(run.problem.states)
        self.finalists = TUNING.choice_finalists  # This many choices go from each search of the model to Ipopt.
        self._changes = changes
        self._hints = hints
        self._rng = rng
        self._directions = Directions(self.menu, run.model)
        self.is_large = bus_count(run.problem) > TUNING.max_buses_for_choice_finalists
        # There is one collection with continuous settings, and one with the discrete controls on their steps.
        self._sized: dict[bool, dict[Choice, Sized]] = {False: {}, True: {}}
        self._tasks: set[tuple[Choice, bytes]] = set()
        self._probed: set[tuple[Sized, int]] = set()
        self._model: tuple[Sized, Pricing] | None = None
        self._shortlisted: list[Choice] = []

    def ranked(self, count: int, on_steps: bool) -> list[Sized]:
        """Return the sized choices of at most `count` options, best first.

        A choice comes before a longer one that is no better but for the solvers' tolerances.
        """
        found = sorted((each for each in self._sized[on_steps].values() if len(each.choice) <= count), key=Sized.rank)
        as_good = [each for each in found if not found[0].gains_on(each)]
        first = min(as_good, key=lambda each: len(each.choice), default=None)
        return sorted(found, key=lambda each: each is not first)

    def best(self, count: int, on_steps: bool) -> Sized:
        if () not in self._sized[on_steps]:
            self.size((), self.best(0, False).x if on_steps else self.menu.start(()), on_steps)
        return self.ranked(count, on_steps)[0]

    def search(
        self, count: int, on_steps: bool, allowance: Allowance, algorithm: Algorithm | None = None, budget: int = 0
    ) -> None:
        """Seek the best choice of `count` options. The quadratic model moves to each new best choice, until none comes.

        With an `algorithm`, that first proposes far choices, with at most `budget` evaluations.
        """
        limits = self.menu.limits(count, self._changes)
        centre = self.best(count, False)
        if on_steps:
            is_put_off = self.is_large and self.has_many_steps(centre.choice)
            self._size_near(centre.choice, centre.x, on_steps, math.inf if is_put_off else centre.violation)
            if self._is_hopeless(centre.violation) or self.has_many_steps(centre.choice):
                return
            if not centre.gains_on(self.best(count, on_steps)):
                return
        best = self.best(count, on_steps)
        for choice in filter(lambda each: len(each) == count, self._hints):
            self.size(choice, self.menu.start(choice), on_steps)
        self._probe(count, limits, on_steps)
        for round_ in range(TUNING.max_choice_rounds):
            if self.run.deadline.passed or (round_ and allowance.passed) or not (model := self._model_at(centre)):
                break
            starts = [best.choice, *(each.choice for each in self.ranked(count, False)[: TUNING.pair_beam])]
            share = TUNING.hopeless_share if self._is_hopeless(centre.violation) else TUNING.proposal_share
            for search in self._subset_searches(model, count, limits, on_steps, allowance.share(share)):
                search.descend_from(dict.fromkeys([*starts, *self._shortlisted, *self._hints]))
                is_first = not (round_ or on_steps) and search.model is model
                if search.bases <= TUNING.max_bases_tried[0 if is_first else 1]:
                    search.try_all()
                else:
                    search.exchange_pairs()
                    if algorithm and budget and is_first and not self._is_hopeless(centre.violation):
                        is_exact = self.run.options.has_exact_budget
                        self.run.tally.evaluations += search.by_algorithm(algorithm, budget, self._rng, is_exact)
                self._size_shortlist(search, count, on_steps, allowance)
            self._probe(count, limits, on_steps, model)
            self.run.report()
            best = self.best(count, on_steps)
            if best is centre or (round_ and not best.gains_on(centre)) or self._is_hopeless(best.violation):
                break
            centre = best
        if on_steps:
            self._size_near(best.choice, best.x, False, best.violation)

    def drop_one(self, count: int, on_steps: bool) -> bool:
        """Size the best choice of one more option, less one of its options. Return whether that gains at `count`.

        This is the backward step of a floating search. It finds choices that are far from those of the counts before.
        """
        best = self.best(count, on_steps)
        longer = self.best(count + 1, on_steps)
        settings = self.menu.settings_of(longer.choice, longer.x)
        shorter = [without_options(longer.choice, each) for each in longer.choice] if longer is not best else []
        scored = [
            self._keep(choice, [self.menu.with_settings(choice, settings, longer.x)], on_steps)
            for choice in shorter
            if choice != best.choice
        ]
        for each in sorted(scored, key=Sized.rank)[: TUNING.pair_beam]:
            self.size(each.choice, each.x, on_steps)
        return self.best(count, on_steps).gains_on(best)

    def mend_rounding(self, rounded: Sized, count: int, allowance: Allowance) -> Sized:
        """Add continuous options to a choice that violates limits on its steps, up to `count`. Return the new choice.

        The discrete controls stay where they are. On a large grid, that is far faster than a search of their steps.
        """
        if not (model := self._model_at(rounded)):
            return rounded
        held = model.with_steps_held()
        search = SubsetSearch(held, count, self.menu.limits(count, self._changes), False, 1, allowance)
        search.descend_from([self.menu.choice_at(rounded.x)])
        if not search.shortlist:
            return rounded
        x = held.settings(search.shortlist[0])
        return min(rounded, self.size(self.menu.choice_at(x), x, True, may_hold=False), key=Sized.rank)

    def _subset_searches(
        self, model: Pricing, count: int, limits: Ints, on_steps: bool, allowance: Allowance
    ) -> Iterator[SubsetSearch]:
        """Yield a search with strict limits and, if limits matter, one in which a small violation costs little.

        The model's limits are linearised, so a choice that it finds slightly infeasible may be the best.
        """
        wanted = self.finalists * TUNING.screened_per_finalist
        yield SubsetSearch(model, count, limits, on_steps, wanted, allowance)
        for penalty in TUNING.excess_penalties[1:] if model.has_met_a_limit and not self.is_large else ():
            yield SubsetSearch(model.with_penalty(penalty), count, limits, on_steps, wanted // 2, allowance)

    def _size_shortlist(self, search: SubsetSearch, count: int, on_steps: bool, allowance: Allowance) -> None:
        """Size the choices that the model and the power flows rank best. A large problem stops at the first failure."""
        self._shortlisted = [each.choice for each in search.shortlist[: TUNING.pair_beam]]
        proposed = [*search.neighbours(self.best(count, on_steps).choice), *search.shortlist]
        ranked = self._by_power_flow(search.model, proposed, on_steps)
        wanted = search.wanted // TUNING.screened_per_finalist
        by_choice = {each.choice: each for each in ranked}
        finalists = dict.fromkeys(each.choice for each in (*ranked[:wanted], *search.shortlist[: wanted // 2]))
        for at, choice in enumerate(finalists):
            if self.run.deadline.passed or (at and allowance.passed):
                break
            best = self.best(count, on_steps)
            found = self._size_priced(search.model, by_choice[choice], on_steps)
            if self.is_large and not found.gains_on(best):
                break

    def _by_power_flow(self, model: Pricing, proposed: list[Priced], on_steps: bool) -> list[Priced]:
        """Return the proposed choices in the order of their power flows, which cost far less than Ipopt.

        Shorter steps than the model's are tried too, and replace one whose power flow diverges. A small violation
        counts for little, because Ipopt will remove it.
        """
        distinct = {each.choice: each for each in proposed}
        merits = {}
        for choice, priced in distinct.items():
            tried = [model.shortened(priced, share) for share in _SHORTENED_SHARES]
            rows, objective, violation = self._scores(choice, list(map(model.settings, tried)), on_steps)
            if not math.isfinite(violation[0]):
                distinct[choice] = tried[int(np.isfinite(violation).argmax())]
            merits[choice] = (objective + TUNING.excess_penalties[-1] * model.size * violation).min()
            self._remember(choice, rows, objective, violation, on_steps)
        return sorted(distinct.values(), key=lambda each: merits[each.choice])

    def _size_priced(self, model: Pricing, priced: Priced, on_steps: bool) -> Sized:
        return self._size_near(priced.choice, model.settings(priced), on_steps, priced.excess_pu)

    def _size_near(self, choice: Choice, x: Floats, on_steps: bool, excess_pu: float) -> Sized:
        """Size a choice from x, where about this violation is expected. A hopeless one is only scored."""
        if self._is_hopeless(excess_pu):
            return self._keep(choice, [x], on_steps)
        return self.size(choice, x, on_steps, may_hold=excess_pu < _NO_EXCESS_PU)

    def _is_hopeless(self, excess_pu: float) -> bool:
        return self.is_large and excess_pu > _NEARLY_FEASIBLE_PU

    def _stepped(self, choice: Choice) -> Ints:
        """Return the entries of the control vector that the choice leaves free, and that have steps."""
        return np.setdiff1d(self.run.problem.controls.stepped, self.menu.held_columns(choice))

    def has_many_steps(self, choice: Choice) -> bool:
        """Return whether the choice's own discrete controls are too many to search here, and are only rounded."""
        own = np.setdiff1d(self._stepped(choice), self._directions.always_free.columns)
        return len(np.unique(self.menu.states.control_of[own])) > TUNING.max_coarse_at_once

    def size(self, choice: Choice, x: Floats, on_steps: bool, may_hold: bool = True) -> Sized:
        """Have Ipopt find the best settings of a choice from x, or else the least violating ones.

        With `on_steps`, the discrete controls are rounded and held. Unless `may_hold`, Ipopt first minimises the
        violation, which is faster than failing. Ipopt gets no task twice.
        """
        run = self.run
        controls = run.problem.controls
        held = self.menu.held_columns(choice)
        stepped = np.setdiff1d(controls.stepped, held) if on_steps else NOTHING_FIXED
        x = np.where(np.isin(np.arange(len(x)), held), x, np.clip(x, controls.lower, controls.upper))
        x[stepped] = snap(controls, x)[stepped]
        fixed = np.union1d(held, stepped)
        task = choice, x[stepped].tobytes()
        if len(fixed) == len(x) or task in self._tasks or run.deadline.passed:
            return self._keep(choice, [x], on_steps)
        self._tasks.add(task)
        near = NEAR_START | _MAY_BE_INFEASIBLE if self.is_large else NEAR_START
        options = near | {"max_iter": TUNING.warm_iterations} if choice else {}
        # On a large grid, rounding off the kinks of switching generators takes Ipopt too many iterations.
        how = {"keeps_choice": False, "same_side": self.is_large}
        tried = [x]
        optimum = run.ipopt(x, fixed, options=options, **how) if may_hold else None
        if not ((optimum and optimum.converged) or run.deadline.passed):
            nearest = run.ipopt(x, fixed, least_violation=True, **how)
            tried.append(nearest.controls)
            if nearest.objective < _NO_EXCESS_PU:
                optimum = run.ipopt(nearest.controls, fixed, options=near, **how)
        return self._keep(choice, tried, on_steps, optimum if optimum and optimum.converged else None)

    def can_hold(self, choice: Choice, x: Floats) -> bool:
        """Return whether Ipopt finds continuous settings of the choice that hold every limit, starting from x."""
        held = self.menu.held_columns(choice)
        return self.run.ipopt(x, held, least_violation=True, keeps_choice=False).objective < _NO_EXCESS_PU

    def _keep(self, choice: Choice, tried: list[Floats], on_steps: bool, optimum: Optimum | None = None) -> Sized:
        """Score some settings of a choice, and Ipopt's optimum if there is one. Return the choice's best so far."""
        tried = [optimum.controls, *tried] if optimum else tried
        return self._remember(choice, *self._scores(choice, tried, on_steps), on_steps, optimum)

    def _scores(self, choice: Choice, tried: list[Floats], on_steps: bool) -> tuple[Floats, Floats, Floats]:
        """Return the settings as rows, rounded if `on_steps`, with their objectives and violations."""
        rows = np.array(tried)
        if on_steps:
            stepped = self._stepped(choice)
            rows[:, stepped] = snap(self.run.problem.controls, rows)[:, stepped]
        return rows, *score_unrounded(self.run.problem, rows)

    def _remember(
        self,
        choice: Choice,
        rows: Floats,
        objective: Floats,
        violation: Floats,
        on_steps: bool,
        optimum: Optimum | None = None,
    ) -> Sized:
        """Keep the best of a choice's known and new settings. `optimum` belongs to the first row, and wins a tie.

        A choice without discrete controls goes into both collections.
        """
        found = [
            Sized(choice, rows[at], float(objective[at]), float(violation[at]), None if at else optimum)
            for at in range(len(rows))
        ]
        for sized in [self._sized[on_steps]] if len(self._stepped(choice)) else self._sized.values():
            rivals = [*found, *filter(None, [sized.get(choice)])]
            best = min(rivals, key=Sized.rank)
            sized[choice] = next((each for each in rivals if each.optimum and not best.gains_on(each)), best)
        return self._sized[on_steps][choice]

    def _probe(self, count: int, limits: Ints, on_steps: bool, model: Pricing | None = None) -> None:
        """Add an option to the best choice, or exchange one, by power flows alone. Size the best of those.

        `model` is the quadratic model that has just been searched, if any.
        """
        menu = self.menu
        best = self.best(count, on_steps)
        if (best, count) in self._probed or not (is_worth_it := self._worth_probing(best, count, limits, model)).any():
            return
        self._probed.add((best, count))
        settings = menu.settings_of(best.choice, best.x)
        bases = [best.choice]
        if len(best.choice) == count:
            bases = [] if self.is_large else [without_options(best.choice, each) for each in best.choice]
        # Ipopt can remove a small violation of continuous settings, so that counts only as a cost.
        is_strict = on_steps or best.violation or self.is_large
        penalty = 0.0 if is_strict else TUNING.excess_penalties[-1] * abs(best.objective)
        found: list[Probe] = []
        for base in bases[: TUNING.counts_one_by_one]:
            is_open = menu.addable(base, limits) & menu.addable(best.choice, limits + 1) & is_worth_it
            x = menu.with_settings(base, settings, best.x)
            sizes = {int(menu.group[each]): settings[each] for each in best.choice if each not in base}
            found += best_probes(self.run, menu, base, x, is_open, on_steps, sizes, penalty)
        # A probe keeps the other options at their settings, so one that is no gain may still lead Ipopt to one.
        is_hopeful = best.violation or penalty
        if penalty:
            found = [each for each in found if each.choice not in self._sized[False] or each[:2] < best.rank()]
        for each in sorted(found, key=lambda each: each[:2])[: 1 if self.is_large else TUNING.pair_beam]:
            if each[:2] < best.rank() or (is_hopeful and math.isfinite(each.violation)):
                self._size_near(each.choice, each.x, on_steps, each.violation)

    def _worth_probing(self, best: Sized, count: int, limits: Ints, model: Pricing | None) -> Bools:
        """Mark the options to try by power flow. A large problem has time only for those that the model misjudges."""
        if not (self.is_large and math.isfinite(best.violation)):
            return np.ones(len(self.menu), bool)
        if best.violation:
            return switched_set_points(self.run.problem, self.menu, best.x)
        found = np.zeros(len(self.menu), bool)
        if model and len(best.choice) < count:
            # None of the model's proposals gained, as happens when they make generators switch from PV to PQ.
            bounds = model.bounds(best.choice, best.choice, limits)
            found[np.argsort(bounds, kind="stable")[: TUNING.max_probed_on_large_grids]] = True
        return found

    def _model_at(self, centre: Sized) -> Pricing | None:
        """Return the quadratic model around a sized choice, or None if its power flow diverges or is singular."""
        if self._model is None or self._model[0] is not centre:
            if not math.isfinite(centre.violation):
                return None
            model = self.run.model
            try:
                at = expand(model, centre.optimum) if centre.optimum else expand_at_power_flow(model, centre.x)
                self._model = centre, Pricing(self._directions, at, self.run.meter)
            except SingularPoint:
                return None
        return self._model[1]
