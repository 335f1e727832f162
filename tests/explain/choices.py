"""Dispatches of problems with sites or a limit on changes, which are written out so that no search has to run."""

from functools import cache

import numpy as np

from orpd_hybrid.problem import verdict_on
from orpd_hybrid.result import BestOfCount, Result
from tests.support import load

# These are the best one, two and three capacitors on the 33-bus feeder.
CAPACITORS = [
    {"site1.bus": 30, "site1.q_mvar": 1.2},
    {"site1.bus": 30, "site1.q_mvar": 1.05, "site2.bus": 12, "site2.q_mvar": 0.45},
    {
        "site1.bus": 30,
        "site1.q_mvar": 1.05,
        "site2.bus": 12,
        "site2.q_mvar": 0.45,
        "site3.bus": 24,
        "site3.q_mvar": 0.45,
    },
]


def result_at(problem, settings, **others):
    """Return a Result with these settings, and the network's own for the rest. A name without "@" is for all states."""
    controls = {
        name: float(settings.get(name, settings.get(name.partition("@")[0], own)))
        for name, own in zip(problem.names, problem.initial, strict=True)
    }
    verdict = verdict_on(problem, np.array(list(controls.values())))
    given = {"reference": None, "notices": (), "method": "hybrid", "seed": 0, "stages": (), "seconds": 0.0} | others
    return Result(problem=problem, controls=controls, _verdict=verdict, **given)


def best_of(count, problem, settings):
    found = result_at(problem, settings)
    return BestOfCount(count, found.value, found.feasible, found.controls)


@cache
def three_capacitors():
    problem = load("feeder33-capacitors")
    by_count = tuple(best_of(count, problem, each) for count, each in enumerate(CAPACITORS, 1))
    return result_at(problem, CAPACITORS[-1], by_count=by_count, reference=0.1321726)
