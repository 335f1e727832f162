"""Searches the quadratic model for the best choices of one count: all if they are few, and else by exchanges."""

import math
from bisect import insort
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from orpd_hybrid.methods.choices.menu import Choice, with_option, without_options
from orpd_hybrid.methods.choices.pricing import Priced, Pricing
from orpd_hybrid.methods.population.driver import run_algorithm
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.search.base import Algorithm, SearchSpace
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Allowance

_LEAST_GAIN = 1e-9


class SubsetSearch:
    """Collects in `shortlist` the `wanted` cheapest choices of `count` options, within each group's limit."""

    def __init__(
        self, model: Pricing, count: int, limits: Ints, on_steps: bool, wanted: int, allowance: Allowance
    ) -> None:
        self.model = model
        self.shortlist: list[Priced] = []
        self._menu = model.menu
        self._count = count
        self._limits = limits
        self._on_steps = on_steps
        self.wanted = wanted
        self._allowance = allowance
        self._listed: set[Choice] = set()
        self._paired: Choice = ()  # This is the last choice from which the exchanges of pairs have been tried.
        self._left: set[Choice] = set()  # These are the choices from which the exchanges have been tried.

    @property
    def _cutoff(self) -> float:
        return self.shortlist[-1].value if len(self.shortlist) == self.wanted else math.inf

    def _price(self, choice: Choice, to_beat: float = -math.inf) -> float:
        """Return the choice's price, and shortlist it if it is cheap enough.

        A price that is above both `to_beat` and the shortlist may be too low, because the steps are then ignored.
        """
        priced = self.model.price(choice)
        if len(choice) < self._count:
            return priced.value
        if self._on_steps and priced.value < (cutoff := max(self._cutoff, to_beat)):
            priced = self.model.price_on_steps(choice, cutoff) or priced._replace(value=math.inf)
        if priced.value < self._cutoff and choice not in self._listed:
            self._listed.add(choice)
            insort(self.shortlist, priced, key=lambda each: each.value)
            del self.shortlist[self.wanted :]
        return priced.value

    def _additions(
        self, base: Choice, wanted: int = 1, to_beat: float = math.inf, known: Choice | None = None, first: int = 0
    ) -> list[tuple[float, Choice]]:
        """Return the `wanted` cheapest ways to add one option to `base` that cost less than `to_beat`, best first.

        The options are priced in the order of their lower bounds, and each price raises the others' bounds. `known` is
        a priced choice that contains `base`. Options before `first` are left out.
        """
        model = self.model
        is_open = self._menu.addable(base, self._limits)
        is_open[:first] = False
        if not is_open.any():
            return []
        bounds = np.where(is_open, model.bounds(known or base, base, self._limits), np.inf)
        found: list[tuple[float, Choice]] = []
        for _ in range(TUNING.max_additions_priced):
            option = int(bounds.argmin())
            if len(found) >= wanted:
                to_beat = found[wanted - 1][0]
            enough = max(to_beat, self._cutoff) if len(base) + 1 == self._count else to_beat
            if bounds[option] >= enough or (self._allowance.passed and to_beat < math.inf):
                break
            choice = with_option(base, option)
            if (value := self._price(choice, to_beat)) < to_beat:
                insort(found, (value, choice))
            bounds[option] = np.inf
            if model.price(choice).value >= enough or not known:
                bounds = np.maximum(bounds, model.bounds(choice, base, self._limits))
        return found[:wanted]

    def neighbours(self, choice: Choice) -> list[Priced]:
        """Return the cheapest choices that add an option to this one, or exchange one, whether shortlisted or not.

        The model is most accurate there, and too hopeful prices of far choices may have kept them off the shortlist.
        """
        is_full = len(choice) == self._count
        bases = [without_options(choice, each) for each in choice] if is_full else [choice]
        found = []
        for base in filter(lambda each: len(each) + 1 == self._count, bases):
            if not (is_full and self._allowance.passed):
                found += self._additions(base, 2 if is_full else TUNING.choice_finalists, known=choice)
        priced = [
            self.model.price_on_steps(each, math.inf) if self._on_steps else self.model.price(each) for _, each in found
        ]
        return list(filter(None, priced))

    @property
    def bases(self) -> int:
        """The number of choices that lack one option, which is what trying every choice costs."""
        return math.comb(len(self._menu), self._count - 1)

    def try_all(self) -> None:
        """Try every choice, by adding a last option to each choice that lacks one."""
        for base in combinations(range(len(self._menu)), self._count - 1):
            if self._allowance.is_out_of_time:
                break
            if self._is_allowed(base):
                self._additions(base, to_beat=-math.inf, first=base[-1] + 1 if base else 0)

    def _is_allowed(self, choice: Choice) -> bool:
        return bool((np.bincount(self._menu.group[list(choice)], minlength=len(self._limits)) <= self._limits).all())

    def descend_from(self, starts: Iterable[Choice]) -> None:
        """Bring each start to the right count, and exchange one option at a time for as long as that gains."""
        for start in starts:
            if self.shortlist and self._allowance.passed:
                break
            self._descend(self._resized(start))

    def _resized(self, choice: Choice) -> Choice:
        """Drop the least useful options of the choice, or add the most useful ones, until it has the right count."""
        while len(choice) > self._count or not self._is_allowed(choice):
            fewer = [without_options(choice, each) for each in choice]
            allowed = list(filter(self._is_allowed, fewer)) or fewer
            choice = min(allowed, key=lambda each: self.model.price(each).value)
        while (missing := self._count - len(choice)) > TUNING.max_added_singly:
            choice = tuple(sorted((*choice, *self._for_different_limits(choice, missing // 2))))
        while len(choice) < self._count and (found := self._additions(choice)):
            choice = found[0][1]
        return choice

    def _for_different_limits(self, choice: Choice, most: int) -> list[int]:
        """Return up to `most` of the most promising options to add together, of which no two serve the same limit."""
        options = np.flatnonzero(self._menu.addable(choice, self._limits))
        options = options[np.argsort(self.model.bounds(choice, choice, self._limits)[options], kind="stable")]
        first = np.unique(self.model.main_limits(choice)[options], return_index=True)[1]
        return options[np.sort(first)][:most].tolist()

    def _descend(self, choice: Choice) -> None:
        value = self._price(choice, math.inf)
        while choice not in self._left and len(choice) == self._count:
            self._left.add(choice)
            for option in choice:
                if self._allowance.passed:
                    return
                if found := self._additions(without_options(choice, option), 1, value - _LEAST_GAIN, choice):
                    value, choice = found[0]
                    break

    def exchange_pairs(self) -> None:
        """Replace two options of the best choice at once, and descend from there, until no such exchange gains."""
        while self.shortlist and self.shortlist[0].choice != self._paired:
            best = self._paired = self.shortlist[0].choice
            for pair in combinations(best, 2):
                if self._allowance.passed or self.shortlist[0].choice != best:
                    break
                for _, base in self._additions(without_options(best, *pair), TUNING.pair_beam):
                    found = self._additions(base, to_beat=self._cutoff)
                    self.descend_from(choice for value, choice in found if value <= self.shortlist[0].value)

    def by_algorithm(self, algorithm: Algorithm, budget: int, rng: np.random.Generator, is_exact: bool) -> int:
        """Run ICOA on the choices, descend from the best of each of its runs, and return the number of evaluations.

        A coyote has a coordinate for each option that it takes. With `is_exact`, the whole budget is spent.
        """
        runs = min(TUNING.choice_searches, budget)
        spaces = [SearchSpace(self._count, (budget + at) // runs, rng) for at in range(runs)]
        best: list[tuple[float, Choice]] = [(math.inf, ())] * runs
        limit = self._allowance.share(TUNING.choice_algorithm_share)

        def score(positions: Floats, counts: Ints) -> Floats:
            choices = list(map(self._choice_at, positions))
            values = [self._price(each) for each in choices]
            for run, found in zip(np.repeat(np.arange(runs), counts), zip(values, choices, strict=True), strict=True):
                best[run] = min(best[run], found)
            return np.array(values)

        spent = run_algorithm(
            algorithm, spaces, score, lambda _: not (limit.is_out_of_time if is_exact else limit.passed)
        )
        self.descend_from(choice for _, choice in sorted(best))
        self.exchange_pairs()
        return spent

    def _choice_at(self, position: Floats) -> Choice:
        """Map a point of the unit cube to a choice. Each coordinate picks among the options that are still open."""
        order = self._menu.by_nearness
        choice: Choice = ()
        for coordinate in position.tolist():
            is_open = np.flatnonzero(self._menu.addable(choice, self._limits)[order])
            nearest = min(int(is_open.searchsorted(int(coordinate * len(order)))), len(is_open) - 1)
            choice = with_option(choice, int(order[is_open[nearest]]))
        return choice
