"""The hybrid, after the relaxation and its rounding: ICOA with Ipopt's polish, then a neighbourhood search."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from orpd_hybrid.methods.hybrid.by_district import ByDistrict
from orpd_hybrid.methods.hybrid.discrete import DiscreteControls
from orpd_hybrid.methods.hybrid.dive import dive
from orpd_hybrid.methods.hybrid.local_model import SingularPoint
from orpd_hybrid.methods.hybrid.model_search import ModelSearch
from orpd_hybrid.methods.hybrid.whole_grid import WholeGrid
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.run import Run, Tally
from orpd_hybrid.problem import Problem
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.util.arrays import Floats

# Up to about this size, one dense local model of all the controls works better than one for each district.
MAX_CONTROLS_WHOLE = 250
MAX_NODES_WHOLE = 700


def fits_one_model(problem: Problem, controls: int) -> bool:
    return controls <= MAX_CONTROLS_WHOLE and len(problem.system.grid) <= MAX_NODES_WHOLE


def likely_steps(run: Run, relaxed: Optimum) -> Floats:
    """The local model's first choice of steps. Over many states, it saves Ipopt the nearest steps that are no good."""
    if fits_one_model(run.problem, len(run.problem.controls)):
        with suppress(SingularPoint):
            return WholeGrid(run, DiscreteControls(run.problem.controls), relaxed, relaxed).first_choice()
    return relaxed.controls


def improve(run: Run, relaxed: Optimum, rounded: Optimum, algorithm: Algorithm, budget: int, seed: int) -> None:
    """Offer the run better step settings than `rounded`. A budget of 0 leaves ICOA out."""
    problem, rng = run.problem, np.random.default_rng(seed)
    steps = DiscreteControls(problem.controls)
    if not run.best.feasible:
        with run.stage("dive"):
            rounded = dive(run, relaxed.controls) or rounded
    is_small = fits_one_model(problem, len(problem.controls))
    stages = WholeGrid(run, steps, relaxed, rounded) if is_small else ByDistrict(run, steps, relaxed, rng)
    if budget:
        with _stage(run, "icoa") as tally:
            search = ModelSearch(steps, algorithm, rng, lambda evaluations: run.report(evaluations / budget))
            stages.search(search, budget)
            tally.evaluations, tally.note = search.evaluations, f"{search.distinct} distinct settings"
    if not run.deadline.passed:
        with _stage(run, "neighbourhood"):
            stages.branch()


@contextmanager
def _stage(run: Run, name: str) -> Iterator[Tally]:
    with run.stage(name) as tally:
        try:
            yield tally
        except SingularPoint:
            tally.note = "stopped: the power flow is singular at this optimum"
