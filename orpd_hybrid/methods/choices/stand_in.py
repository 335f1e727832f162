"""The smaller problem on which choices are searched: it has a few of the states and outages, and no limit on moves."""

from collections.abc import Iterable

import numpy as np

from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.methods.choices.menu import Menu
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, admissible_start, with_states
from orpd_hybrid.util.arrays import Floats


class StandIn:
    """Builds the stand-in for a problem, and adds to it the outages that turn out to matter."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        states = problem.states
        self.outages: list[Condition] = []
        weights = _typical_states(problem)
        self.has_every_state = len(weights) == len(states)
        states = states.unlinked(states.shared)
        if not self.has_every_state:
            states = states.reweighted(weights)
        # The search keeps to the limit on changes by itself, and has to look beyond it if that limit is infeasible.
        self._whole = with_states(problem, states.counting_changes())

    def problem(self) -> Problem:
        return with_states(self._whole, self._whole.states.with_outages(self.outages))

    def add_violated_outages(self, solved: States, points: Iterable[Floats]) -> bool:
        """Add the outages that these control vectors of the states `solved` violate most. Return whether any is new."""
        whole = self._whole
        known = len(self.outages)
        for x in points if whole.states.outage_conditions else ():
            violations = whole.evaluators.screen(whole.states.carried_from(solved, x))
            violated = [each for each, excess in violations.items() if excess and each not in self.outages[:known]]
            worst = sorted(violated, key=violations.__getitem__, reverse=True)[: TUNING.first_outage_batch]
            if not set(worst) & set(self.outages):
                self.outages += worst
        del self.outages[TUNING.max_outages_in_choice :]
        return len(self.outages) > known


def _typical_states(problem: Problem) -> dict[int, float]:
    """Return the states to search on, each with the weight that it stands for. A small problem keeps all its states.

    The others are sorted by their loss at the network's own settings, and cut into runs of equal weight. Each run is
    represented by its middle state. The lightest, the heaviest and the most violating states are kept for their limits.
    """
    states = problem.states
    size = len(states.base.grid) + len(states.base.controls) + len(Menu(states))
    count = int(np.clip(TUNING.max_choice_size // size, 1, len(states)))
    if len(states) <= count + 3:
        return dict(enumerate(states.weights.tolist()))
    x = admissible_start(problem)
    flows = [problem.evaluators.of(Condition(at)).run(x[None, columns]) for at, columns in enumerate(states.columns)]
    order = np.argsort([each.loss_mw[0] for each in flows])
    extremes = order[0], order[-1], np.argmax([each.violation[0] for each in flows])
    weights = dict.fromkeys(map(int, extremes), 0.0)
    for middle in states.weights[order].cumsum().searchsorted((np.arange(count) + 0.5) / count).tolist():
        weights[int(order[middle])] = weights.get(int(order[middle]), 0.0) + 1 / count
    return dict(sorted(weights.items()))
