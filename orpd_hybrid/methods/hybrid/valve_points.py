"""The hybrid method's search among the local optima that valve-point loading creates in the generation cost.

Each unit's cost has a dip at every valve point, and Ipopt stays in the dips that it starts in. ICOA chooses the dips,
scoring by power flows with the other controls fixed. Ipopt then optimises all controls from the best few choices.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.states import Condition
from orpd_hybrid.flow.evaluator import Evaluator
from orpd_hybrid.methods.hybrid.size import bus_count, default_work
from orpd_hybrid.methods.ipopt import Optimum
from orpd_hybrid.methods.outcome import Reference
from orpd_hybrid.methods.population.driver import run_algorithm
from orpd_hybrid.methods.population.search import default_penalty
from orpd_hybrid.methods.relaxation import NEAR_START
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem
from orpd_hybrid.search.base import Algorithm, SearchSpace
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.work import LISTED_CANDIDATE


def valve_point_stage(run: Run, relaxed: Reference, algorithm: Algorithm, budget: int, seed: int) -> Reference:
    """Search the local optima of valve-point generation costs, and return the best continuous optimum found.

    If the costs have no valve points, return `relaxed`, the known continuous optimum, without logging a stage.
    """
    if relaxed.value is None or run.deadline.passed or not _can_choose_valve_points(run.problem):
        return relaxed
    with run.stage("valve points") as tally:
        search = _DipSearch(run, relaxed.optimum)
        rng = np.random.default_rng(seed)
        searches = TUNING.valve_point_searches
        for done in range(searches):
            allowance = run.meter.allowing(default_work(run.problem), run.deadline)
            search.by_algorithm(algorithm, (budget + done) // searches, rng)
            while not allowance.passed and search.by_moves():
                run.report()
            run.report((done + 1) / searches)
        if search.best is not relaxed.optimum and (found := run.confirmed(search.best)).value is not None:
            relaxed = found
        tally.ends_at(relaxed.value)
    return relaxed


def _can_choose_valve_points(problem: Problem) -> bool:
    """Return whether the objective has valve points, and some generator's active output is a control."""
    has_outputs = len(problem.controls.of_kind(Kind.OUTPUT)) > 0
    return has_outputs and problem.objective_function.has_valve_points(problem.system.grid)


class _Scored(NamedTuple):
    """Candidate vectors of generator active outputs, one in each row, with their penalised objective values."""

    fitness: Floats
    p_mw: Floats
    # For each candidate, this holds the index of each generator's nearest valve point in each operating state. The
    # slack generator is included.
    dips: Floats


class _Flow(NamedTuple):
    """The power flow evaluator of one operating state or outage, and the valve points of its generators' costs."""

    evaluator: Evaluator
    condition: Condition
    columns: Ints  # These are the indices of this state's or outage's controls in the whole problem's control vector.
    units: Ints  # These are the indices of the generators whose costs have valve points.
    first_mw: Floats  # Each unit's first valve point is at this output.
    period_mw: Floats  # Each unit's valve points are this far apart.


def _flow_of(problem: Problem, condition: Condition, x: Floats) -> _Flow:
    """Return the power flow evaluator and valve points of one state or outage, started at the control vector `x`.

    The evaluator ignores voltage and Q limits, because Ipopt restores them afterwards.
    """
    system = problem.states.system(condition)
    columns = problem.states.columns_of(condition)
    costs = system.grid.units.costs
    assert costs is not None
    unlimited = np.full(len(system.grid), np.inf)
    limits = replace(system.limits, vm_min=-unlimited, vm_max=unlimited, q_enforced=False)
    evaluator = Evaluator(system.grid, system.controls, limits).started_at(x[columns], problem.voltage_at(x, condition))
    _, frequency, first_mw = costs.valve_point[costs.with_valve_points].T
    return _Flow(evaluator, condition, columns, costs.with_valve_points, first_mw, np.pi / abs(frequency))


class _DipSearch:
    """A search for the generators' best active outputs under valve-point costs. `best` is the best optimum so far."""

    def __init__(self, run: Run, start: Optimum) -> None:
        problem = run.problem
        self._run = run
        self.best = start
        self._flows = [_flow_of(problem, condition, start.controls) for condition in problem.states.conditions]
        self._outputs = problem.controls.of_kind(Kind.OUTPUT)
        self._lower = problem.controls.lower[self._outputs]
        self._upper = problem.controls.upper[self._outputs]
        # Each generator's cost has local minima at `_origin_mw` plus multiples of `_step_mw`. For a generator without
        # valve points, the two ends of its output range take the place of those minima.
        self._origin_mw = self._lower.copy()
        self._step_mw = np.maximum(self._upper - self._lower, 1e-9)
        for flow in self._flows:
            system = problem.states.system(flow.condition)
            for at, control in enumerate(system.grid.units.control[flow.units].tolist()):
                if control >= 0:
                    own = self._outputs == flow.columns[system.controls.leader[control]]
                    self._origin_mw[own] = flow.first_mw[at]
                    self._step_mw[own] = flow.period_mw[at]
        self._most_listed = max(1, TUNING.max_listed // len(self._flows))
        self._penalty = default_penalty(problem)
        self._tried = set[bytes]()

    def by_algorithm(self, algorithm: Algorithm, budget: int, rng: np.random.Generator) -> None:
        """Run ICOA over the generators' full active output ranges, and start Ipopt from the best valve points found."""
        if not budget or self._run.deadline.passed:
            return
        found: list[_Scored] = []

        def score(positions: Floats, counts: Ints) -> Floats:
            p_mw = self._lower + positions * (self._upper - self._lower)
            found.append(self._score(self._pulled(p_mw, TUNING.valve_point_pull)))
            return found[-1].fitness

        space = SearchSpace(len(self._outputs), budget, rng)
        run_algorithm(algorithm, [space], score, lambda share_done: not self._run.deadline.passed)
        # With few generators, ICOA converges early and may miss an isolated good combination of valve points. Uniform
        # random draws then cover all the combinations.
        drawn = rng.uniform(self._lower, self._upper, (min(budget, self._most_listed), len(self._outputs)))
        found.append(self._score(np.unique(self._pulled(drawn, pull=0.5), axis=0)))
        self._polish(_Scored(*map(np.concatenate, zip(*found, strict=True))))

    def by_moves(self) -> bool:
        """Try moving one or two generators to their adjacent valve points, and return whether the cost fell."""
        now = self.best.controls[self._outputs]
        before = self.best
        steps = (now - self._origin_mw) / self._step_mw
        targets = self._origin_mw + self._step_mw * np.array([np.ceil(steps - 1.01), np.floor(steps + 1.01)])
        down, up = (np.diag(each - now) for each in np.clip(targets, self._lower, self._upper))
        moves = np.stack([down, up], axis=1).reshape(-1, len(now))
        moves = moves[abs(moves).max(axis=1) > 1e-3]
        # Changes of generator outputs that are close in the control vector are paired first, since those generators
        # tend to belong to the same operating state. Only a limited number of pairs is scored.
        pairs = ((first, first + apart) for apart in range(1, len(moves)) for first in range(len(moves) - apart))
        listed = np.array(list(islice(pairs, self._most_listed)), int).reshape(-1, 2)
        if len(moves):
            moves = np.vstack([moves, moves[listed].sum(axis=1)])
            self._polish(self._score(np.clip(now + moves, self._lower, self._upper)))
        return self.best is not before

    def _pulled(self, p_mw: Floats, pull: float) -> Floats:
        """Return the outputs `p_mw`, with each one that is near a valve point or an output limit moved onto that point.

        Most outputs lie at such points in an optimum. `pull` is the distance that counts as near, as a fraction of the
        gap between two such points. At 0.5, every output moves to the nearest point.
        """
        below = self._origin_mw + self._step_mw * np.floor((p_mw - self._origin_mw) / self._step_mw)
        above = np.minimum(below + self._step_mw, self._upper)
        below = np.maximum(below, self._lower)
        share = (p_mw - below) / np.maximum(above - below, 1e-9)
        return below + (above - below) * np.clip((share - pull) / max(1 - 2 * pull, 1e-9), 0, 1)

    def _score(self, p_mw: Floats) -> _Scored:
        """Score each row of generator outputs by power flows, with the other controls as in the best optimum so far."""
        problem = self._run.problem
        objective = problem.objective_function
        x = np.tile(self.best.controls, (len(p_mw), 1))
        x[:, self._outputs] = p_mw
        means = np.zeros((len(objective.terms), len(x)))
        violation = np.zeros(len(x))
        dips = []
        for flow in self._flows:
            flows = flow.evaluator.run_for(x[:, flow.columns], objective)
            violation += flows.violation
            # Outages add limit violations only. The objective is computed from the states without an outage.
            if flow.condition.outage is None:
                grid = problem.states.system(flow.condition).grid
                values = np.where(flows.converged, [part.value(flows, grid) for _, part in objective.terms], 0)
                means += problem.states.weights[flow.condition.state] * values
                # Adding zero turns -0.0 into 0.0, so that equal valve point indices give equal bytes when used as a set
                # key.
                dips.append(np.round((flows.output_mw[:, flow.units] - flow.first_mw) / flow.period_mw) + 0.0)
        self._run.tally.evaluations += len(x)
        self._run.meter.work += len(x) * LISTED_CANDIDATE.work(bus_count(problem))
        return _Scored(objective.of_parts(list(means)) + self._penalty * violation, p_mw, np.hstack(dips))

    def _polish(self, scored: _Scored) -> None:
        """Start Ipopt from the best few candidates whose combination of valve points has not been tried yet."""
        run = self._run
        left = TUNING.finalists
        for row in np.argsort(scored.fitness, kind="stable"):
            if not left or run.deadline.passed or not np.isfinite(scored.fitness[row]):
                break
            if (key := scored.dips[row].tobytes()) not in self._tried:
                self._tried.add(key)
                left -= 1
                x = self.best.controls.copy()
                x[self._outputs] = scored.p_mw[row]
                # With its default barrier parameter and initial push away from the bounds, Ipopt would move the
                # generators off the valve points at which they start.
                found = run.ipopt(x, options={**NEAR_START, "bound_frac": NEAR_START["bound_push"]})
                if found.objective < self.best.objective - MIN_USEFUL_GAIN * abs(self.best.objective):
                    self.best = found
