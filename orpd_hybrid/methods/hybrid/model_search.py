"""ICOA on a district's local model: each setting of its coarse controls is scored with the others re-optimised."""

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.methods.hybrid.local_model import LocalModel
from orpd_hybrid.search.base import Algorithm, Search, SearchSpace, clip
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Deadline

_REACH = 2  # steps either side of the centre
_SEEDS = 16  # members of the first population that start at or near the centre


def best_by_search(
    model: LocalModel,
    steps: DiscreteControls,
    chosen: Ints,
    centre: Floats,
    algorithm: Algorithm,
    budget: int,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Floats, int]:
    """The best setting of the `chosen` controls that a search from the centre finds, and its count of evaluations."""
    low, high = (end[chosen] for end in steps.window(chosen, centre, _REACH))
    seeds = np.tile((centre[chosen] - low) / np.where(high > low, high - low, 1), (_SEEDS, 1))
    seeds[1:] += rng.uniform(-0.2, 0.2, seeds[1:].shape)
    search = Search(algorithm, SearchSpace(len(chosen), budget, rng, clip(seeds)))
    searched = Controls([steps.controls[index] for index in chosen])
    scored: dict[bytes, tuple[float, Floats]] = {}

    def score(setting: Floats) -> float:
        if (key := setting.tobytes()) not in scored:
            x = centre.copy()
            x[chosen] = setting
            scored[key] = model.minimise(*steps.holding(chosen, x))
        return scored[key][0]

    while search.remaining and not deadline.passed:
        search.tell(np.array([score(setting) for setting in snap(searched, low + search.ask() * (high - low))]))
    best = min(scored.values(), key=lambda entry: entry[0])[1] if scored else snap(steps.controls, centre)
    return best, budget - search.remaining
