"""ICOA on a local model: each setting of the coarse controls is scored with the other controls re-optimised."""

from collections.abc import Callable
from dataclasses import dataclass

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


@dataclass
class ModelSearch:
    """Runs searches on local models, and totals their evaluations."""

    steps: DiscreteControls
    algorithm: Algorithm
    rng: np.random.Generator
    on_progress: Callable[[int], None]
    evaluations: int = 0
    distinct: int = 0

    def ranked(self, model: LocalModel, chosen: Ints, centre: Floats, budget: int, deadline: Deadline) -> list[Floats]:
        """The settings of the `chosen` controls that the search tried, best first. It is seeded from the centre."""
        low, high = (end[chosen] for end in self.steps.window(chosen, centre, _REACH))
        seeds = np.tile((centre[chosen] - low) / np.where(high > low, high - low, 1), (_SEEDS, 1))
        seeds[1:] += self.rng.uniform(-0.2, 0.2, seeds[1:].shape)
        search = Search(self.algorithm, SearchSpace(len(chosen), budget, self.rng, clip(seeds)))
        searched = Controls([self.steps.controls[index] for index in chosen])
        scored: dict[bytes, tuple[float, Floats]] = {}

        def score(setting: Floats) -> float:
            if (key := setting.tobytes()) not in scored:
                x = centre.copy()
                x[chosen] = setting
                scored[key] = model.minimise(*self.steps.holding(chosen, x))
            return scored[key][0]

        while search.remaining and not deadline.passed:
            settings = snap(searched, low + search.ask() * (high - low))
            search.tell(np.array([score(setting) for setting in settings]))
            self.evaluations += len(settings)
            self.on_progress(self.evaluations)
        self.distinct += len(scored)
        return [x for _, x in sorted(scored.values(), key=lambda entry: entry[0])]
