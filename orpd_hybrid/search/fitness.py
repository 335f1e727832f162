"""One number to rank candidates by."""

import math

import numpy as np

from orpd_hybrid.util.arrays import Floats

_ABOVE_ANY_OBJECTIVE = 1e15


def fitness(objective: Floats, violation: Floats, penalty: float) -> Floats:
    """objective + penalty * violation (eq. 31 of Kien et al.). An infinite penalty ranks feasibility first."""
    if math.isinf(penalty):
        return np.where(violation > 0, _ABOVE_ANY_OBJECTIVE * (1 + violation), objective)
    return objective + penalty * violation
