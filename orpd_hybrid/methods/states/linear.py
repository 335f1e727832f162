"""The limits of many cases, linearised in the controls by the evaluator, and linear programs on them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orpd_hybrid.core.states import Case
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Bools, Floats

_DIFFERENCE_PU = 3e-5  # finite-difference step: trades truncation error against the power flow's noise
_LEAST_SLOPE = 1e-3  # a smaller one is mostly noise, and would make the programs dense
_MAX_SLOPES = 30_000_000  # in all; past it, each case keeps only its nearest limits
_LEAST_ROWS = 20  # of those
_HELD_PU = 1e-7  # a row that is left out of a program holds if it is exceeded by no more
_NEAR_PU = 1e-3  # a row with less room than this after one program starts in the next


class Step(NamedTuple):
    x: Floats
    excess_pu: dict[Case, float]  # of each case's worst limit
    pressure: dict[Case, float]  # the summed multipliers of each case's limits


class LinearLimits:
    """A case whose power flow diverges at x is left out of `cases`."""

    def __init__(self, problem: Problem, x: Floats, cases: Sequence[Case]) -> None:
        self._problem, self._x, self._gain = problem, x, np.maximum(abs(problem.controls.gain), 1e-9)
        count, found = len(problem.states.base.controls), {}
        most = max(_LEAST_ROWS, _MAX_SLOPES // (len(cases) * count))
        for case in cases:
            margins = problem.evaluators.margins(x, case, self._moves(case))
            if np.isfinite(margins).all():
                slopes = (margins[1:] - margins[0]).T / _DIFFERENCE_PU
                kept = np.sort(np.argsort(-margins[0] / (np.linalg.norm(slopes, axis=1) + 1e-9))[:most])
                found[case] = kept, margins[0, kept], np.where(abs(slopes[kept]) > _LEAST_SLOPE, slopes[kept], 0)
        self.cases, rows = list(found), max((len(each[0]) for each in found.values()), default=0)
        self._columns = np.array([problem.states.columns_of(case) for case in found], np.int64).reshape(-1, count)
        self._margins, self._slopes = np.full((len(found), rows), -np.inf), np.zeros((len(found), rows, count))
        self._limit = np.zeros((len(found), rows), np.int64)  # equal for one limit of one state, over its outages
        for at, (case, (kept, margins, slopes)) in enumerate(found.items()):
            self._margins[at, : len(kept)], self._slopes[at, : len(kept)] = margins, slopes
            self._limit[at, : len(kept)] = kept * len(problem.states) + case.state
        self._in_use: Bools = self._worst_of(self._margins + _NEAR_PU)

    def _moves(self, case: Case) -> Floats:
        """No move, and then a small one of each control."""
        gain = self._gain[self._problem.states.columns_of(case)]
        return np.vstack([np.zeros(len(gain)), np.diag(_DIFFERENCE_PU / gain)])

    def slopes_of_objective(self) -> Floats:
        """By each entry of x in p.u., scaled so that the largest is 1."""
        problem, slopes = self._problem, np.zeros(len(self._x))
        for state, (weight, columns) in enumerate(zip(problem.states.weights, problem.states.columns, strict=True)):
            rows = self._x[columns] + self._moves(Case(state))
            values = problem.evaluators.of(Case(state)).score(rows, problem.objective_function)[0]
            slopes[columns] += weight * (values[1:] - values[0]) if np.isfinite(values).all() else 0
        return slopes / (abs(slopes).max() or 1.0)

    def minimise(self, prices: Mapping[Case, float], radius_pu: float, cost: Floats | None = None) -> Step | None:
        """Minimise `cost`, plus each case's worst excess at its price. Cases without a price do not count.

        Few of the rows matter, so the program starts with those that did last time, and gets others as they break.
        """
        from scipy.optimize import linprog

        price, size = np.array([prices.get(case, 0.0) for case in self.cases]), len(self._x)
        controls, (travel_rows, travel_room) = self._problem.controls, self._travel()
        ranges = (np.column_stack([controls.lower, controls.upper]) - self._x[:, None]) * self._gain[:, None]
        others = travel_rows.shape[1] - size
        bounds = np.vstack([ranges.clip(-radius_pu, radius_pu), np.tile([0, np.inf], (others, 1))])
        objective = np.concatenate([np.zeros(size) if cost is None else cost, price, np.zeros(others - len(price))])
        in_use = self._in_use & (price > 0)[:, None]
        while True:
            case, row = np.nonzero(in_use)
            values = np.column_stack([self._slopes[case, row], -np.ones(len(case))])
            columns, at = np.column_stack([self._columns[case], size + case]), np.nonzero(values)
            rows = sparse.csr_array((values[at], (at[0], columns[at])), (len(case), len(objective)))
            room = np.append(-self._margins[case, row], travel_room)
            found = linprog(objective, sparse.vstack([rows, travel_rows]), room, bounds=bounds)
            if not found.success:
                return None
            move, excess = found.x[:size], found.x[size : size + len(price)]
            over = self._margins + (self._slopes @ move[self._columns][:, :, None])[:, :, 0] - excess[:, None]
            over[price == 0] = -np.inf
            if not (broken := self._worst_of(np.where(in_use, -np.inf, over - _HELD_PU))).any():
                break
            in_use |= broken
        self._in_use = np.where((price > 0)[:, None], in_use & (over > -_NEAR_PU), self._in_use)
        pressure = np.bincount(case, -found.ineqlin.marginals[: len(case)], len(price))
        x = np.clip(self._x + move / self._gain, controls.lower, controls.upper)
        return Step(x, *(dict(zip(self.cases, each.tolist(), strict=True)) for each in (excess, pressure)))

    def _worst_of(self, over: Floats) -> Bools:
        """Among the positive entries: each case's worst limit, and each limit's worst case."""
        worst = np.full(self._limit.max(initial=0) + 1, -np.inf)
        np.maximum.at(worst, self._limit[over > 0], over[over > 0])
        return (over > 0) & ((over == over.max(axis=1, keepdims=True, initial=0)) | (over == worst[self._limit]))

    def _travel(self) -> tuple[sparse.csr_array, Floats]:
        """The rows of the limits on moves. Their columns: x, each case's excess, and then each move."""
        limits, first = self._problem.states.move_limits, len(self._x) + len(self.cases)
        moves = len(self._problem.states) - 1
        width, rows, room = first + moves * len(limits), [], [np.empty(0)]
        for order, limit in enumerate(limits):
            pick = sparse.eye_array(width, format="csr")
            path, own = (
                pick[limit.columns] / self._gain[limit.columns[0]],
                pick[first + order * moves + np.arange(moves)],
            )
            change, now = path[1:] - path[:-1], np.diff(self._x[limit.columns])
            rows += [change - own, -change - own, sparse.csr_array(own.sum(axis=0)[None])]
            room += [-now, now, np.array([limit.most * limit.step_size])]
        return sparse.vstack([sparse.csr_array((0, width)), *rows], format="csr"), np.concatenate(room)
