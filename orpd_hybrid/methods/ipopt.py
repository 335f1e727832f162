"""Runs Ipopt on a problem's Pyomo model, taking and returning the problem's controls."""

import copy
import threading
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import identify_variables

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limit_kinds.buses import LoadVoltage
from orpd_hybrid.core.states import Condition
from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.nlp.binding import require_ipopt
from orpd_hybrid.nlp.callbacks import Pull
from orpd_hybrid.nlp.corners import Corners
from orpd_hybrid.nlp.program import IpoptOutcome, Program
from orpd_hybrid.nlp.switching import SHARP_WIDTH_PU, SwitchedFlow, SwitchingGenerators, SwitchingSolver
from orpd_hybrid.problem import Problem, black_boxes_in
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints
from orpd_hybrid.util.deadline import NEVER, Deadline
from orpd_models.ac import build_model
from orpd_models.sites import standing
from orpd_models.values import set_start, to_controls, to_settings

NOTHING_FIXED = np.empty(0, np.int64)
FEASIBLE_EXCESS_PU = 1e-6  # a summed violation below this counts as feasible in Ipopt's model
# When Ipopt minimises the summed limit violation in p.u., this factor scales it to about the size of a loss in MW.
_EXCESS_SCALE = 100.0
# One Ipopt model may have at most this many buses, summed over its states. Each bus takes about 40 kB of memory.
_MAX_LINKED_BUSES = 300_000
# Where the objective is nearly flat around its optimum, Ipopt factorises several times in most iterations. So the
# estimate of computing time counts each such iteration as this many ordinary ones.
_FLAT_HARDNESS = 2.5
# This is Ipopt's first barrier parameter where an epigraph variable is under a function that may level off, such as a
# logarithm. The usual, larger one would push that variable far above the maximum that it stands for.
_CURVED_EPIGRAPH_BARRIER = 1e-4


@dataclass(frozen=True, eq=False)
class Optimum:
    """The point where Ipopt stopped. It is an optimum only if `converged` is true."""

    controls: Floats  # the controls in their own units, clipped to their ranges
    solution: IpoptOutcome

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def objective(self) -> float:
        """The objective that Ipopt minimised, or infinity if Ipopt did not converge.

        For the L-index of a single state, Ipopt minimises the square, so this is the L-index squared.
        """
        return self.solution.objective if self.converged else np.inf


class IpoptModel:
    """A problem compiled for Ipopt.

    Get it from the cache (`Run.model`), because its derivatives are costly to build.
    """

    def __init__(self, problem: Problem, least_violation: bool | Container[Condition] = False) -> None:
        require_ipopt()  # A missing Ipopt is reported first, since the model takes long to build.
        require_modellable(problem)
        self.problem = problem
        states = problem.states
        with PauseGC():  # millions of small objects are made and none is freed, so collection only wastes time
            self.pyomo = build_model(problem, least_violation=least_violation)
            self.program = Program(self.pyomo)
        self._model_in_use = threading.Lock()
        self._system = problem.system
        self.control_columns = self.program.columns(self.pyomo.setting.values())
        owners = dict.fromkeys([self.pyomo, *self.pyomo.blocks.values()])
        self.epigraph_columns = self.program.columns(each for block in owners for each in block.epigraph.values())
        blocks = self.pyomo.blocks.values()
        # These variables say where the sites stand, and probe the other places. Every solve fixes them.
        parameters = (each for block in blocks for part in (block.stands, block.probe) for each in part.values())
        self.parameter_columns = self.program.columns(parameters)
        self._corners = Corners(
            self.program.columns(each for block in blocks for each in block.corner.values()),
            self.program.rows(each for block in blocks for each in block.corner_width.values()),
        )
        self.switching = {
            condition: self._switching_in(condition)
            for condition, block in self.pyomo.blocks.items()
            if len(block.regulation)
        }
        self.counted_set_points = {condition: self._counted_set_points(condition) for condition in self.switching}
        self._is_soft = bool(least_violation)
        self._take_ranges(self.program, problem.controls.lower, problem.controls.upper)
        # The objective is a mean over the states, which divides each state's gradient by their count. Ipopt's
        # tolerances are absolute, so the objective is scaled up by that count.
        start = float(self.program.values(self.program.current_values())[0])
        scale = problem.objective_function.ipopt_scale(problem.system.grid, start) * len(states)
        self._scale = _EXCESS_SCALE if least_violation else scale
        is_flat = problem.objective_function.has_flat_optimum and not least_violation
        is_flat &= len(problem.system.grid) > TUNING.flat_above_buses
        self._options = {"mu_target": TUNING.flat_barrier} if is_flat else {}
        if any(block.has_curved_epigraph for block in blocks):
            self._options["mu_init"] = _CURVED_EPIGRAPH_BARRIER
        self._pull = Pull(self.control_columns, TUNING.flat_pull / self._scale) if is_flat else None

    def _switching_in(self, condition: Condition) -> SwitchingGenerators:
        system = self.problem.states.system(condition)
        block = self.pyomo.blocks[condition]
        program = self.program
        nodes = list(block.regulation)
        assert system.grid.responses.q_range is not None
        return SwitchingGenerators(
            nodes=np.array(nodes),
            vm_columns=program.columns(block.vm[node] for node in nodes),
            offset_columns=program.columns(block.vm_offset.values()),
            q_columns=program.columns(block.q_source[node] for node in nodes),
            rows=program.rows(block.regulation.values()),
            width_column=int(program.columns([block.switch_width])[0]),
            width_row=int(program.rows([block.switch_width_fixed])[0]),
            q_range=system.grid.responses.q_range[nodes],
            switched_vm_pu=system.limits.switched_vm_pu or (-np.inf, np.inf),
        )

    def _counted_set_points(self, condition: Condition) -> Ints:
        """Return the entry in the control vector of each switching generator's set point, if that counts as a change.

        Once such a set point changes, it can be the voltage that the generator reaches, so switching is not needed. The
        entry is -1 for any other generator, and for all after an outage.
        """
        states = self.problem.states
        controls = states.base.controls
        by_node = np.full(len(states.system(condition).grid), -1)
        for at in states.counted.tolist() if condition.outage is None else ():
            control = states.system(condition).controls[at]
            if control.effect == Effect.VOLTAGE and not (
                controls[at].tied or (at in states.shared and len(states) > 1)
            ):
                by_node[control.target] = states.columns[condition.state, at]
        return by_node[self.switching[condition].nodes]

    def _take_ranges(self, program: Program, lower: Floats, upper: Floats) -> None:
        ends = to_settings(self.problem, np.array([lower, upper]))
        program.lower[self.control_columns] = ends.min(axis=0)
        program.upper[self.control_columns] = ends.max(axis=0)

    def solve(
        self,
        x: Floats,
        fixed: Ints = NOTHING_FIXED,
        *,
        warm: Optimum | None = None,
        ranges: tuple[Floats, Floats] | None = None,
        flat: bool = False,
        hard_voltages: Bools | None = None,
        same_side: bool = False,
        keeps_choice: bool = True,
        options: dict[str, Any] | None = None,
        deadline: Deadline = NEVER,
    ) -> Optimum:
        """Optimise with the `fixed` controls held at their values in x. Start from `warm` if it is given, else from x.

        `ranges` has the lowest and highest value of every control, if those are narrower than the problem's. If the
        model minimises the limit violations, the nodes in `hard_voltages` may not exceed their voltage limits. With
        `same_side`, each generator that may switch from PV to PQ keeps the mode that it has at x.

        The sites always stay in the places that x gives them. With `keeps_choice`, the sites that x leaves unused and
        the controls that it leaves unchanged under `max_changes` are held too. A held control of those two kinds stays
        at the network's own setting, even outside its range.
        """
        program = self.program.copy()
        if keeps_choice and self.problem.states.has_choice:
            x = self.problem.states.without_unused(x)
            fixed = np.union1d(fixed, self.problem.states.kept_columns(x))
        x, fixed = self._with_its_choice(program, x, fixed)
        columns = self.control_columns[fixed]
        if ranges:
            self._take_ranges(program, *ranges)
        program.lower[columns] = program.upper[columns] = to_settings(self.problem, x)[fixed]
        if hard_voltages is not None:
            excesses = self.pyomo.excess.items()
            excess = [each for (kind, node), each in excesses if kind == LoadVoltage.name and hard_voltages[node]]
            program.upper[program.columns(excess)] = 0.0
        self._loosen_fixed_schedules(program, x, fixed)
        settings = {"obj_scaling_factor": self._scale, **({"max_iter": TUNING.warm_iterations} if warm else {})}
        start = warm.solution if warm else self._start_at(x, flat)
        settings |= {**self._options, **(options or {})}
        solve_once = partial(self._corners.solve, options=settings, deadline=deadline, pull=self._pull)
        if self.switching:
            groups = [
                self.switching[condition].without(program, (columns >= 0) & np.isin(columns, fixed, invert=True))
                for condition, columns in self.counted_set_points.items()
            ]
            solver = SwitchingSolver(groups, solve_once, self._switched_flows, self._is_soft)
            solution = solver.solve(program, start, same_side)
        else:
            solution = solve_once(program, start)
        solution = replace(solution, hardness=_FLAT_HARDNESS) if self._pull else solution
        found = to_controls(self.problem, solution.x[self.control_columns])
        found[fixed] = x[fixed]
        return Optimum(np.where(np.isfinite(found), found, x), solution)

    def _with_its_choice(self, program: Program, x: Floats, fixed: Ints) -> tuple[Floats, Ints]:
        """Put the sites of `program` where x has them. Return x within its ranges, and all the controls to fix."""
        states = self.problem.states
        controls = self.problem.controls
        may_stay = controls.may_stay | (states.max_changes is not None)
        stays = np.isin(np.arange(len(x)), fixed) & may_stay & controls.unchanged(x)
        x = np.where(stays, x, np.clip(x, controls.lower, controls.upper))
        if not len(controls.places):
            return x, fixed
        for condition, block in self.pyomo.blocks.items():
            columns = program.columns(standing(block, x[states.columns_of(condition)]))
            program.lower[columns] = program.upper[columns] = 1.0
        return x, np.union1d(fixed, controls.places)

    def _loosen_fixed_schedules(self, program: Program, x: Floats, fixed: Ints) -> None:
        """Relax the limit on switching operations of each tap or shunt that is fixed in every state.

        Ipopt cannot change such a control. If its fixed settings used all the allowed operations, the limit would be
        exactly active, and the feasible region would have no interior.
        """
        for limit in self.problem.states.move_limits:
            if np.isin(limit.columns, fixed).all():
                rows = program.rows(row for (at, _), row in self.pyomo.travel.items() if at == limit.control)
                room = limit.travel(x, discrete=False) + len(limit.columns)
                program.row_lower[rows] = -np.inf
                program.row_upper[rows] = room

    def _switched_flows(self, variables: Floats) -> list[SwitchedFlow]:
        """Run the power flow of each state or outage whose generators switch, at the controls among these variables."""
        problem = self.problem
        x = to_controls(problem, variables[self.control_columns])
        found = []
        for condition in self.switching:
            flows = problem.evaluators.of(condition).run(x[None, problem.states.columns_of(condition)], voltages=True)
            with np.errstate(all="ignore"):  # A power flow that diverged has no finite voltages.
                found.append(SwitchedFlow(flows.vm[0], flows.vm_set[0], flows.q[0], float(flows.violation[0])))
        return found

    def variables_at(self, x: Floats) -> Floats:
        """Return Ipopt's variables as the power flow has them at the control values x."""
        program = self.program.copy()
        self._with_its_choice(program, x, NOTHING_FIXED)
        variables = self._start_at(x, flat=False)
        variables[self.parameter_columns] = program.lower[self.parameter_columns]
        variables[[each.width_column for each in self.switching.values()]] = SHARP_WIDTH_PU
        return variables

    def voltages(self, optimum: Optimum) -> list[Complexes]:
        """Return the node voltages in Ipopt's solution, with one array for each operating state before any outage."""
        blocks = [block for condition, block in self.pyomo.blocks.items() if condition.outage is None]
        with self._model_in_use:
            self.program.store(optimum.solution)
            polar = [[[each.value for each in part.values()] for part in (block.vm, block.va)] for block in blocks]
        return [np.array(vm) * np.exp(1j * np.array(va)) for vm, va in polar]

    def position_of(self, holder: Any) -> int:
        """Return the index of a Pyomo variable or constraint, counting all variables first and then constraints."""
        if holder.is_variable_type():
            return int(self.program.columns([holder])[0])
        return len(self.program.lower) + int(self.program.rows([holder])[0])

    def value_at(self, optimum: Optimum, expression: Any) -> float:
        """Return the value of a number or a Pyomo expression at this optimum."""
        variables = list(identify_variables(expression, include_fixed=False))
        values = optimum.solution.x[self.program.columns(variables)].tolist()
        with self._model_in_use:
            for variable, value in zip(variables, values, strict=True):
                variable.set_value(value, skip_validation=True)
            return float(pyo.value(expression))

    def excess_pu(self, optimum: Optimum) -> dict[Condition, float]:
        """Return each state's and outage's summed limit violation, in a model that minimises those violations."""
        x = optimum.solution.x
        blocks = self.pyomo.blocks.items()
        return {condition: float(x[self.program.columns(block.excess.values())].sum()) for condition, block in blocks}

    def multiplier(self, optimum: Optimum) -> dict[Condition, float]:
        """Return a Lagrange multiplier for each outage, which is 0 unless one of the limits after that outage binds.

        It is the largest multiplier of the constraints that equate the controls before and after the outage.
        """
        multipliers = abs(optimum.solution.multipliers) * self._scale
        blocks = self.pyomo.blocks.items()
        rows = {condition: self.program.rows(block.follows.values()) for condition, block in blocks if condition.outage}
        return {condition: float(multipliers[own].max(initial=0)) for condition, own in rows.items()}

    def aimed_anew(self, problem: Problem) -> "IpoptModel":
        """Return a copy of this model for another point of the same Pareto front, without compiling again.

        `problem` may differ from the model's own problem only in the reference point of its `Aimed` objective.
        """
        objective = problem.objective_function
        other = self._copy_for(problem)
        other.program.row_upper[self.program.rows(self.pyomo.aim.values())] = objective.levels
        return other

    def for_state(self, problem: Problem) -> "IpoptModel":
        """Return a copy of this model with the injections and control ranges of `problem`, without compiling again.

        Both problems must have a single operating state, and the same `structure_fingerprint`.
        """
        other = self._copy_for(problem)
        change = problem.system.grid.injection - self._system.grid.injection
        for balance, part in ((self.pyomo.p_balance, change.real), (self.pyomo.q_balance, change.imag)):
            rows = self.program.rows(balance.values())
            other.program.row_lower[rows] = other.program.row_upper[rows] = part
        other._take_ranges(other.program, problem.controls.lower, problem.controls.upper)
        return other

    def _copy_for(self, problem: Problem) -> "IpoptModel":
        other = copy.copy(self)
        other.problem = problem
        other.program = self.program.copy()
        return other

    def _start_at(self, x: Floats, flat: bool) -> Floats:
        with self._model_in_use:
            set_start(self.pyomo, self.problem, x, flat)
            return self.program.current_values()


def why_not_modelled(problem: Problem) -> str:
    """Return a clause that says which of the user's functions keep Ipopt from solving the problem, or else ""."""
    if boxes := black_boxes_in(problem):
        return f"Ipopt cannot be given the {' or the '.join(boxes)}, which could not be traced"
    return ""


def untraceable_error(problem: Problem, remedy: str) -> InputError:
    """Return the error for a task that needs Ipopt, on a problem with a function that cannot be traced."""
    notices = "".join(f"\n  {each}" for each in problem.states.base.notices if "cannot be traced" in each)
    return InputError(f"{problem.name}: {why_not_modelled(problem)}. {remedy}, or rewrite it.{notices}")


def require_modellable(problem: Problem) -> None:
    """Refuse a problem with a function that cannot be traced, or with too many states and buses for one Ipopt model."""
    if why_not_modelled(problem):
        raise untraceable_error(problem, "Use a search such as 'icoa', without polish")
    count = len(problem.states)
    buses = len(problem.states.base.grid)
    if count > 1 and count * buses > _MAX_LINKED_BUSES:
        raise InputError(
            f"{problem.name}: {count:,} states times {buses:,} buses is past the limit of {_MAX_LINKED_BUSES:,} for "
            "states that share a control, a schedule or a front. Use fewer states with weights, or share nothing."
        )
