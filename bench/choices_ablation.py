"""Show what ICOA adds to the search of choices: python -m bench.choices_ablation [SEEDS].

The default is compared with three others on a fixed set of continuous problems. In `random`, random points take
ICOA's place with the same allowance of time. `none` leaves that part out. `greedy` adds one option at a time, and sizes
all of them again. Each cell has the mean excess over the best value of its row, and the mean CPU seconds.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import orpd_hybrid as orpd
from bench.common import matpower_file
from orpd_hybrid.methods.choices.sizing import Sizing
from orpd_hybrid.methods.choices.subsets import SubsetSearch
from orpd_hybrid.methods.plan import carry_out
from orpd_hybrid.methods.request import Request
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.search.base import Algorithm, Iterations, SearchSpace
from orpd_hybrid.search.coyote import ICOA
from orpd_hybrid.util.deadline import NEVER
from orpd_hybrid.util.text import table
from tests.choices.known import sites

FEEDER = {"generators": {"buses": []}, "shunt_model": "injection", "loads": {"vm_pu": [0.9, 1.05]}}
PROBLEMS = {
    "feeder69, 10 capacitors": ("feeder69", {"sites": sites("capacitors", 3, 10)}),
    "feeder85, 6 generators with Q": ("feeder85", {"sites": sites("PQ", 3, 6)}),
    "feeder118, 10 generators": ("feeder118", {"sites": sites("P", 5, 10)}),
    "case141, 8 generators": (matpower_file("case141"), {"sites": sites("P", 3, 8), **FEEDER}),
    "ieee30, 6 changes": ("ieee30", {"max_changes": 6}),
    "ieee57, 10 changes": ("ieee57", {"max_changes": 10}),
    "ieee57, 5 changes, tvd": ("ieee57", {"max_changes": 5, "objective": "tvd"}),
    "ieee118, 10 changes, no Q limits": ("ieee118", {"max_changes": 10, "generators": {"q_limits": False}}),
}


class RandomPoints(Algorithm):
    def steps(self, space: SearchSpace) -> Iterations:
        while True:
            yield space.first_population(20)


def by_the_plan(algorithm: Algorithm, uses_budget: bool, problem: orpd.Problem, seed: int) -> float:
    budget = problem.evaluations if uses_budget else 0
    best = carry_out(Run(problem), Request(Method("", "hybrid", algorithm), budget, seed, wants_verdict=False)).best
    return best.objective if best.feasible else np.inf


def greedy(problem: orpd.Problem, seed: int) -> float:
    changes = problem.states.max_changes or 0
    sizing = Sizing(Run(problem), changes, [], np.random.default_rng(seed))
    best = sizing.best(0, False)
    for count in range(1, changes + sizing.menu.site_count + 1):
        model = sizing._model_at(best)
        search = SubsetSearch(
            model, count, sizing.menu.limits(count, changes), False, 6, model.meter.allowing(np.inf, NEVER)
        )
        search._additions(best.choice, 6)
        best = min((sizing._size_priced(model, each, False) for each in search.shortlist), key=lambda each: each.rank())
    return np.inf if best.violation else best.objective


METHODS: dict[str, Callable[[orpd.Problem, int], float]] = {
    "ICOA": partial(by_the_plan, ICOA(), True),
    "random": partial(by_the_plan, RandomPoints(), True),
    "none": partial(by_the_plan, ICOA(), False),
    "greedy": greedy,
}
REPEATABLE = ("none", "greedy")  # These draw no random numbers.


def main(seeds: int = 3) -> None:
    rows = []
    for name, (study, keys) in PROBLEMS.items():
        problem = orpd.load(study, discrete=False, **keys)
        runs: dict[str, list[tuple[float, float]]] = {label: [] for label in METHODS}
        for label, method in METHODS.items():
            for seed in range(1 if label in REPEATABLE else seeds):
                began = time.process_time()
                runs[label].append((method(problem, seed), time.process_time() - began))
        best = min(value for each in runs.values() for value, _ in each)
        means = [np.mean(each, axis=0) for each in runs.values()]
        cells = [f"{100 * (value / best - 1):.3f}%, {seconds:.0f} s" for value, seconds in means]
        rows.append([name, f"{best:.7g}", *cells])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(table(["Problem", "Best", *METHODS], rows, "lrrrrr"))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
