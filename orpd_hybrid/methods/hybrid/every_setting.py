"""Scores every combination of tap and shunt settings, for a small problem with a user's objective or constraint.

Such a formula may have any shape, so the best settings need not lie near the optimum of the continuous relaxation.
"""

import math
from itertools import product

import numpy as np

from orpd_hybrid.methods.hybrid.size import bus_count
from orpd_hybrid.methods.relaxation import NEAR_START
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import has_discrete_controls, has_own_formulas
from orpd_hybrid.util.work import LISTED_CANDIDATE


def every_setting_stage(run: Run, seed: int) -> None:
    """Run power flows for all discrete settings, and have Ipopt optimise the continuous controls of the best few.

    Each setting is tried with the best continuous controls so far, and with as many random ones as the limit on
    candidates allows. Nothing is done for a problem with too many settings or buses.
    """
    problem = run.problem
    if not (has_discrete_controls(problem) and has_own_formulas(problem)) or run.deadline.passed:
        return
    controls = problem.controls
    stepped = controls.stepped
    count = math.prod(len(controls.steps(at)) for at in stepped)
    most = int(TUNING.max_listed * run.options.search_share)
    if count > most or bus_count(problem) > TUNING.max_exhaustive_buses:
        return
    with run.stage("every setting"):
        has_continuous = np.delete(controls.upper > controls.lower, stepped).any()
        samples = min(most // count, TUNING.samples_per_setting) if has_continuous else 1
        x = np.random.default_rng(seed).uniform(controls.lower, controls.upper, (count, samples, len(controls)))
        x[:, 0] = run.best.controls
        x[:, :, stepped] = np.array(list(product(*map(controls.steps, stepped))))[:, None]
        batch = problem.evaluate(x.reshape(count * samples, -1))
        run.meter.work += count * samples * LISTED_CANDIDATE.work(bus_count(problem))
        ranked = np.lexsort((batch.objective, batch.violation))
        best_of_each = ranked[np.sort(np.unique(ranked // samples, return_index=True)[1])]
        run.offer(batch.controls[ranked[0]])
        finalists = math.ceil(TUNING.settings_polished * run.options.search_share) if has_continuous else 0
        options = NEAR_START | {"max_iter": TUNING.far_iterations}
        for row in best_of_each[:finalists]:
            if batch.converged[row] and not run.deadline.passed:
                run.offer_optimum(run.ipopt(batch.controls[row], stepped, options=options))
