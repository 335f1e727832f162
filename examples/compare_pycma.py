"""pycma's CMA-ES against ICOA, as an ask/tell object. Needs `pip install cma`."""

from typing import Any

import cma

import orpd_hybrid as orpd


def cma_es(bounds: Any, budget: int, seed: int) -> cma.CMAEvolutionStrategy:
    lower, upper = bounds.T
    # To pycma, seed 0 means the clock.
    options = {"bounds": [lower, upper], "CMA_stds": upper - lower, "seed": seed + 1, "verbose": -9}
    return cma.CMAEvolutionStrategy((lower + upper) / 2, 0.25, options)


comparison = orpd.compare([orpd.load("ieee30")], methods=["icoa", cma_es], runs=3)
print(comparison.summary[["method", "best", "mean", "success_percent", "mean_gap_percent"]])
