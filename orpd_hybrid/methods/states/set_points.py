"""Makes a result with PV-to-PQ switching one that real voltage regulators would keep.

pandapower switches all generators that are past a Q limit at once, and none back. A generator can thus end at its
highest Q with its voltage above its set point, where a real regulator would lower the Q, and a search may exploit that.
A regulator does keep the same power flow if the set point is moved to the voltage that the generator reaches.
"""

import math
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.states import Condition
from orpd_hybrid.methods.outcome import Candidate
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats

# Each set point is put this far beyond the voltage reached, so that the generator stays at its limit.
_BEYOND_PU = 1e-7


def with_reached_set_points(run: Run, best: Candidate) -> Candidate:
    """Return the dispatch with each switched generator's set point at the voltage that it reaches.

    The dispatch is returned unchanged if that would raise the objective or the violation, as it may where states or
    outages share the set point.
    """
    problem = run.problem
    if not (problem.states.base.grid.may_release_voltage.any() and math.isfinite(best.violation)):
        return best
    x = best.controls.copy()
    for state in range(len(problem.states)):
        _move_set_points(problem, state, x)
    kept = np.union1d(problem.states.kept_columns(best.controls), np.flatnonzero(problem.lower == problem.upper))
    x[kept] = best.controls[kept]
    if np.array_equal(x, best.controls):
        return best
    moved = Candidate.best_of(problem.evaluate([x], run.options.evaluator))
    is_no_worse = moved.objective <= best.objective + MIN_USEFUL_GAIN * abs(best.objective)
    is_no_worse &= moved.violation <= best.violation * (1 + 1e-3)
    return replace(best, controls=x) if is_no_worse else best


def _move_set_points(problem: Problem, state: int, x: Floats) -> None:
    """Move one state's set points in the control vector x to the voltages that its switched generators reach.

    This is done only if some generator is at its highest Q with its voltage above the set point, or the reverse.
    """
    system = problem.states.system(Condition(state))
    controls = system.controls
    q_range = system.grid.responses.q_range
    columns = problem.states.columns[state]
    flows = problem.evaluators.of(Condition(state)).run(x[None, columns], voltages=True)
    if q_range is None or not flows.converged[0]:
        return
    chosen = controls.with_effect(Effect.VOLTAGE)
    nodes = controls.target[chosen]
    offset_pu = flows.vm[0, nodes] - x[columns[chosen]]
    # This is 1 for a generator at its highest Q, and -1 for one at its lowest.
    side = np.where(q_range[nodes, 1] - flows.q[0, nodes] < flows.q[0, nodes] - q_range[nodes, 0], 1, -1)
    if (side * offset_pu > _BEYOND_PU).any():
        switched = abs(offset_pu) > _BEYOND_PU
        reached = np.clip(flows.vm[0, nodes] + side * _BEYOND_PU, controls.lower[chosen], controls.upper[chosen])
        x[columns[chosen[switched]]] = reached[switched]
