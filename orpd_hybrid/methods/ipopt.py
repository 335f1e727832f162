"""Ipopt on a problem's Pyomo model, in terms of the problem's controls."""

import copy
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from orpd_hybrid.core.objectives.aimed import Aimed
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.nlp.program import Program, Solution
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints
from orpd_hybrid.util.deadline import NEVER, Deadline
from orpd_models.ac import build_model
from orpd_models.values import set_start, to_controls, to_settings

FEASIBLE_EXCESS_PU = 1e-6  # a summed violation below this counts as feasible in Ipopt's model
_EXCESS_SCALE = 100.0  # makes the summed excess, in p.u., about as large as a loss in MW
_AT_SET_POINT_PU = 1e-9
NOTHING_FIXED = np.empty(0, np.int64)
_WARM_ITERATIONS = 80  # a warm start that needs more is taken to be at an infeasible setting, and is stopped


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where Ipopt stopped. Use it as an optimum only if `converged`."""

    controls: Floats  # exactly within their ranges
    solution: Solution

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def objective(self) -> float:
        """The model's objective, which for `lindex` is the index squared; infinite unless converged."""
        return self.solution.objective if self.converged else np.inf


class IpoptModel:
    """A problem compiled for Ipopt. Get it from a run's session, because its derivatives are costly to build."""

    def __init__(self, problem: Problem, least_violation: bool = False) -> None:
        require_ipopt()  # before the model, which takes long to build
        self.problem = problem
        with PauseGC():  # millions of small objects are made and none is freed, so collection only wastes time
            self.pyomo = build_model(problem, least_violation=least_violation)
            self.program = Program(self.pyomo)
        self._model_in_use = threading.Lock()
        self.control_columns = self.program.columns(self.pyomo.setting.values())
        self.ceiling_columns = self.program.columns(self.pyomo.ceiling.values())
        start = float(self.program.values(self.program.current_values())[0])
        self._scale = (
            _EXCESS_SCALE if least_violation else problem.objective_function.ipopt_scale(problem.system.grid, start)
        )

    def solve(
        self,
        x: Floats,
        fixed: Ints = NOTHING_FIXED,
        *,
        warm: Optimum | None = None,
        flat: bool = False,
        hard_voltages: Bools | None = None,
        same_side: bool = False,
        options: dict[str, Any] | None = None,
        deadline: Deadline = NEVER,
    ) -> Optimum:
        """Optimise with the `fixed` controls held at their values in x. Start from `warm`, else from x.

        In the model of least violation, the nodes in `hard_voltages` may not exceed their voltage limits. With
        `same_side`, each generator that may release its voltage stays as it is at the start: at a Q limit, or not.
        """
        controls = self.problem.system.controls
        x = np.clip(x, controls.lower, controls.upper)
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        lower[self.control_columns[fixed]] = upper[self.control_columns[fixed]] = to_settings(self.problem, x)[fixed]
        if hard_voltages is not None:
            excess = [each for (kind, at), each in self.pyomo.excess.items() if kind == "vm" and hard_voltages[at]]
            upper[self.program.columns(excess)] = 0.0
        settings = {"obj_scaling_factor": self._scale, **({"max_iter": _WARM_ITERATIONS} if warm else {})}
        start = warm.solution if warm else self._start_at(x, flat)
        if same_side:
            self._keep_sides(x, lower, upper)
        solution = self.program.solve(start, (lower, upper), {**settings, **(options or {})}, deadline)
        found = to_controls(self.problem, solution.x[self.control_columns])
        found[fixed] = x[fixed]
        return Optimum(np.where(np.isfinite(found), found, x), solution)

    def _keep_sides(self, x: Floats, lower: Floats, upper: Floats) -> None:
        """Narrow these bounds. Ipopt keeps to bounds at every step, whereas it may step across a kink in a row."""
        grid, voltage = self.problem.system.grid, self.problem.voltage_at(x)
        if voltage is None or (q_range := grid.responses.q_range) is None:
            return
        for node in np.flatnonzero(grid.may_release_voltage).tolist():
            vm, q = self.program.columns([self.pyomo.vm[node], self.pyomo.q_source[node]])
            if vm in self.control_columns:
                continue
            set_point = abs(grid.voltage[node])
            if abs(abs(voltage[node]) - set_point) < _AT_SET_POINT_PU:
                lower[q], upper[q] = q_range[node]
            elif abs(voltage[node]) < set_point:
                upper[vm] = np.clip(set_point, lower[vm], upper[vm])
            else:
                lower[vm] = np.clip(set_point, lower[vm], upper[vm])

    def voltage(self, optimum: Optimum) -> Complexes:
        """The model's own node voltages."""
        with self._model_in_use:
            self.program.store(optimum.solution)
            vm, va = ([each.value for each in variables.values()] for variables in (self.pyomo.vm, self.pyomo.va))
        return np.array(vm) * np.exp(1j * np.array(va))

    def aimed_anew(self, problem: Problem) -> "IpoptModel":
        """This model for a problem that differs only in the aim of its `Aimed` objective. Nothing is compiled."""
        objective, other = problem.objective_function, copy.copy(self)
        assert isinstance(objective, Aimed)
        other.problem, other.program = problem, copy.copy(self.program)
        other.program.row_upper = self.program.row_upper.copy()
        other.program.row_upper[self.program.rows(self.pyomo.aim.values())] = objective.levels
        return other

    def _start_at(self, x: Floats, flat: bool) -> Floats:
        with self._model_in_use:
            set_start(self.pyomo, self.problem, x, flat)
            return self.program.current_values()
