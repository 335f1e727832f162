"""Linearises the limits of many states and outages by finite differences, and solves linear programs on them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orpd_hybrid.core.states import Condition
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Bools, Floats
from orpd_hybrid.util.differences import Measure, forward_differences

_DIFFERENCE_PU = 3e-5  # This finite-difference step balances truncation error against the power flow's noise.
# A limit's sensitivity to a control is mostly noise below this, and is set to zero to keep the linear programs sparse.
_LEAST_SLOPE = 1e-3
# At most this many sensitivities of limits to controls are stored. To stay below it, each state or outage keeps only
# the limits that are nearest to being violated.
_MAX_SLOPES = 30_000_000
# A limit that was left out of the linear program is added only if the solution violates it by more than this.
_HELD_PU = 1e-7
# A limit with less margin than this at one linear program's solution is included in the next program from the start.
_NEAR_PU = 1e-3


class Step(NamedTuple):
    """The solution of one linear program."""

    x: Floats
    excess_pu: dict[Condition, float]  # This has the largest linearised limit violation of each state or outage.
    # This has, for each state or outage, the sum of the Lagrange multipliers of its limits.
    multiplier: dict[Condition, float]


class LinearLimits:
    """The operating limits of some states and outages, linearised around the control vector x.

    A state or outage whose power flow diverges at x is left out.
    """

    def __init__(self, problem: Problem, x: Floats, conditions: Sequence[Condition]) -> None:
        self._problem = problem
        self._x = x
        self._gain = np.maximum(abs(problem.controls.gain), 1e-9)
        count = len(problem.states.base.controls)
        found = {}
        most = max(1, _MAX_SLOPES // (len(conditions) * count))
        for condition in conditions:
            margins, differences = self._differences(
                partial(problem.evaluators.margins, condition=condition), condition
            )
            if np.isfinite(differences).all():
                slopes = differences / _DIFFERENCE_PU
                kept = np.sort(np.argsort(-margins / (np.linalg.norm(slopes, axis=1) + 1e-9))[:most])
                found[condition] = kept, margins[kept], np.where(abs(slopes[kept]) > _LEAST_SLOPE, slopes[kept], 0)
        self.conditions = list(found)
        rows = max((len(each[0]) for each in found.values()), default=0)
        self._columns = np.array([problem.states.columns_of(condition) for condition in found], np.int64).reshape(
            -1, count
        )
        self._margins = np.full((len(found), rows), -np.inf)
        self._slopes = np.zeros((len(found), rows, count))
        # `_limit` numbers the limits so that one limit of one state has the same number in all that state's outages.
        self._limit = np.zeros((len(found), rows), np.int64)
        for at, (condition, (kept, margins, slopes)) in enumerate(found.items()):
            self._margins[at, : len(kept)] = margins
            self._slopes[at, : len(kept)] = slopes
            self._limit[at, : len(kept)] = kept * len(problem.states) + condition.state
        self._in_use: Bools = self._worst_of(self._margins + _NEAR_PU)

    def _differences(self, measure: Measure, condition: Condition) -> tuple[Floats, Floats]:
        """Return `measure` at x, and its forward differences for each control of this state or outage."""
        columns = self._problem.states.columns_of(condition)
        return forward_differences(measure, self._x[columns], _DIFFERENCE_PU / self._gain[columns])

    def _objective(self, rows: Floats, condition: Condition) -> Floats:
        """Return the objective in one state or outage for each row of control values, as a column.

        The objective is NaN where the power flow diverges.
        """
        values, flows = self._problem.evaluators.of(condition).score(rows, self._problem.objective_function)
        return np.where(flows.converged, values, np.nan)[:, None]

    def slopes_of_objective(self) -> Floats:
        """Return the objective's gradient with respect to the controls in p.u., scaled to a largest magnitude of 1."""
        problem = self._problem
        slopes = np.zeros(len(self._x))
        for state, (weight, columns) in enumerate(zip(problem.states.weights, problem.states.columns, strict=True)):
            condition = Condition(state)
            _, (differences,) = self._differences(partial(self._objective, condition=condition), condition)
            slopes[columns] += weight * differences if np.isfinite(differences).all() else 0
        return slopes / (abs(slopes).max() or 1.0)

    def minimise(self, prices: Mapping[Condition, float], radius_pu: float, cost: Floats | None = None) -> Step | None:
        """Solve a linear program for a change of the controls within `radius_pu`, or return None if that fails.

        It minimises `cost` times the change, plus the worst limit violation of each state or outage times its weight in
        `prices`. States and outages without a weight are ignored. Few limits matter, so the program starts with those
        that were nearly active in the previous call, and others are added when they are violated.
        """
        from scipy.optimize import linprog

        price = np.array([prices.get(condition, 0.0) for condition in self.conditions])
        size = len(self._x)
        controls = self._problem.controls
        travel_rows, travel_room = self._travel()
        ranges = (np.column_stack([controls.lower, controls.upper]) - self._x[:, None]) * self._gain[:, None]
        others = travel_rows.shape[1] - size
        bounds = np.vstack([ranges.clip(-radius_pu, radius_pu), np.tile([0, np.inf], (others, 1))])
        objective = np.concatenate([np.zeros(size) if cost is None else cost, price, np.zeros(others - len(price))])
        in_use = self._in_use & (price > 0)[:, None]
        while True:
            condition, row = np.nonzero(in_use)
            values = np.column_stack([self._slopes[condition, row], -np.ones(len(condition))])
            columns = np.column_stack([self._columns[condition], size + condition])
            at = np.nonzero(values)
            rows = sparse.csr_array((values[at], (at[0], columns[at])), (len(condition), len(objective)))
            room = np.append(-self._margins[condition, row], travel_room)
            found = linprog(objective, sparse.vstack([rows, travel_rows]), room, bounds=bounds)
            if not found.success:
                return None
            move = found.x[:size]
            excess = found.x[size : size + len(price)]
            over = self._margins + (self._slopes @ move[self._columns][:, :, None])[:, :, 0] - excess[:, None]
            over[price == 0] = -np.inf
            if not (broken := self._worst_of(np.where(in_use, -np.inf, over - _HELD_PU))).any():
                break
            in_use |= broken
        self._in_use = np.where((price > 0)[:, None], in_use & (over > -_NEAR_PU), self._in_use)
        multiplier = np.bincount(condition, -found.ineqlin.marginals[: len(condition)], len(price))
        x = np.clip(self._x + move / self._gain, controls.lower, controls.upper)
        return Step(x, *(dict(zip(self.conditions, each.tolist(), strict=True)) for each in (excess, multiplier)))

    def _worst_of(self, over: Floats) -> Bools:
        """Mark the most violated limit of each state or outage, and for each limit the outage that violates it most.

        `over` has the violations, with a row for each state or outage and a column for each limit.
        """
        worst = np.full(self._limit.max(initial=0) + 1, -np.inf)
        np.maximum.at(worst, self._limit[over > 0], over[over > 0])
        return (over > 0) & ((over == over.max(axis=1, keepdims=True, initial=0)) | (over == worst[self._limit]))

    def _travel(self) -> tuple[sparse.csr_array, Floats]:
        """Return A and b of the constraints A z <= b that limit tap and shunt switching operations over the states.

        z has the changes of the controls, then the violation of each state or outage, and then each limited control's
        absolute change between consecutive states.
        """
        limits = self._problem.states.move_limits
        first = len(self._x) + len(self.conditions)
        moves = len(self._problem.states) - (0 if self._problem.states.from_present else 1)
        width = first + moves * len(limits)
        rows = []
        room = [np.empty(0)]
        for order, limit in enumerate(limits):
            pick = sparse.eye_array(width, format="csr")
            path = pick[limit.columns] / self._gain[limit.columns[0]]
            own = pick[first + order * moves + np.arange(moves)]
            change = path[1:] - path[:-1]
            if limit.start is not None:
                change = sparse.vstack([path[:1], change], format="csr")
            now = limit.changes(self._x)[-moves:]
            rows += [change - own, -change - own, sparse.csr_array(own.sum(axis=0)[None])]
            room += [-now, now, np.array([limit.most * limit.step_size])]
        return sparse.vstack([sparse.csr_array((0, width)), *rows], format="csr"), np.concatenate(room)
