"""The optimiser of campaign-own. The campaign holds a digest of this code, so never edit it."""

import numpy as np

BATCH = 20


def blind(bounds, objective, budget, seed):
    rng = np.random.default_rng(seed)
    for _ in range(budget // BATCH):
        objective(rng.uniform(bounds[:, 0], bounds[:, 1], (BATCH, len(bounds))))
