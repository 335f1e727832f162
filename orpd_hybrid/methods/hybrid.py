"""The hybrid, after the relaxation and its rounding: ICOA, Ipopt's polish, then a neighbourhood search."""

import numpy as np

from orpd_hybrid.arrays import Floats
from orpd_hybrid.methods.branching import best_settings
from orpd_hybrid.methods.discrete import DiscreteSearch
from orpd_hybrid.methods.optimiser import Optimum
from orpd_hybrid.methods.run import Run
from orpd_hybrid.search.base import Algorithm, Arena, Search, clip

_ICOA_REACH = 2  # steps either side of the relaxed optimum
_SEEDS = 16
_FINALISTS = 4
_NEIGHBOURHOOD_REACH = 3
_NEIGHBOURS = 8
_NEIGHBOURHOOD_NODES = 3000
_MOST_ROUNDS = 6
_MODEL_ERROR = 3e-4  # relative: a setting that the model puts this near the best may yet beat it


def improve(run: Run, relaxed: Optimum, rounded: Optimum, algorithm: Algorithm, budget: int, seed: int) -> None:
    discrete = DiscreteSearch(run, relaxed, rounded)
    icoa_stage(discrete, algorithm, budget, np.random.default_rng(seed))
    neighbourhood_stage(discrete)


def icoa_stage(discrete: DiscreteSearch, algorithm: Algorithm, budget: int, rng: np.random.Generator) -> None:
    """Search the coarse controls, each setting scored with the voltages following it. Polish the best few."""
    run, coarse, relaxed = discrete.run, discrete.coarse, discrete.relaxed.controls
    with run.stage("icoa") as tally:
        model, deadline = discrete.model_at(discrete.relaxed), run.deadline.share(0.3)
        low, high = (end[coarse] for end in discrete.window(relaxed, _ICOA_REACH))
        seeds = np.tile((relaxed[coarse] - low) / np.where(high > low, high - low, 1), (_SEEDS, 1))
        seeds[1:] += rng.uniform(-0.2, 0.2, seeds[1:].shape)
        search = Search(algorithm, Arena(len(coarse), budget, rng, clip(seeds)))
        scored: dict[bytes, tuple[float, Floats]] = {}

        def score(setting: Floats) -> float:
            key = setting[coarse].tobytes()
            if key not in scored:
                scored[key] = model.minimise(*discrete.holding_coarse(setting))
            return scored[key][0]

        while search.remaining and not deadline.passed:
            positions = search.ask()
            x = np.tile(relaxed, (len(positions), 1))
            x[:, coarse] = low + positions * (high - low)
            search.tell(np.array([score(setting) for setting in discrete.controls.snap(x)]))
            run.report(1 - search.remaining / budget)
        tally.evaluations, tally.note = budget - search.remaining, f"{len(scored)} distinct settings"
        for _, finalist in sorted(scored.values(), key=lambda entry: entry[0])[:_FINALISTS]:
            discrete.complete(finalist)


def neighbourhood_stage(discrete: DiscreteSearch) -> None:
    """Branch on the local model around the relaxed optimum, then around each new best, until none is found."""
    run, centre = discrete.run, discrete.relaxed
    with run.stage("neighbourhood"):
        for _ in range(_MOST_ROUNDS):
            if run.deadline.passed:
                break
            neighbours = best_settings(
                discrete.model_at(centre),
                discrete.controls,
                discrete.coarse,
                discrete.window(centre.controls, _NEIGHBOURHOOD_REACH),
                wanted=_NEIGHBOURS,
                cutoff=discrete.cutoff(_MODEL_ERROR),
                most_nodes=_NEIGHBOURHOOD_NODES,
                deadline=run.deadline.share(0.3),
            )
            for neighbour in neighbours:
                discrete.complete(neighbour)
            if discrete.best is centre or not discrete.best.converged:
                break
            centre = discrete.best
