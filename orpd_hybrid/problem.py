"""The optimisation problem: a network with its controls and limits, an objective, and whether it is discrete."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.formulas.flow import Flow, FlowValues
from orpd_hybrid.core.formulas.quantities import symbols_of
from orpd_hybrid.core.objectives import objective_on
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.operation.schedule import excess_moves
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.states import FIRST_STATE, Condition, States
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, require_choice
from orpd_hybrid.flow.conditions import ConditionEvaluators
from orpd_hybrid.flow.evaluator import Evaluator
from orpd_hybrid.flow.snapping import snap, snap_places
from orpd_hybrid.flow.start import OTHER_SOLUTION_PU, is_lost
from orpd_hybrid.util.arrays import Bools, Complexes, Floats
from orpd_hybrid.verify.agreement import require_agreement
from orpd_hybrid.verify.conditions import Case, Dispatch, judge_dispatches, own_settings_verdict
from orpd_hybrid.verify.verdict import Verdict, judge, power_flows

EVALUATORS = ("fast", "pandapower")
_MAX_JUDGED_NODES = 100_000


@dataclass(frozen=True, eq=False)
class Batch:
    """The scores of some candidates. Where the power flow diverged, `objective` and `violation` are infinite."""

    controls: Floats
    """The control values as evaluated, with a row for each candidate. A discrete problem has them on their steps."""
    objective: Floats
    """Each candidate's objective value."""
    violation: Floats
    """Each candidate's summed excess over the enforced limits, in p.u. It is 0 exactly where feasible."""
    feasible: Bools
    """Whether each candidate holds every enforced limit."""
    converged: Bools
    """Whether each candidate's power flow converged."""
    flows: Flow | dict[str, Flow] | None = None
    """With `flows=True`, the quantities that a formula can read, with a row for each candidate. For several states, it
    is a dict of them by the state's name.
    """


class Budget(NamedTuple):
    """The default number of candidate evaluations for solving a problem, and whether the user chose that number."""

    evaluations: int
    # This is true if the user set the number, which the hybrid method then uses in full. Otherwise the number is only
    # an upper limit.
    is_stated: bool


class BaseCase:
    """pandapower's check of the network's initial settings, computed on first use and shared by related problems."""

    def __init__(self, states: States) -> None:
        self._states = states

    @cached_property
    def verdict(self) -> Verdict:
        return own_settings_verdict(without_outages(self._states))

    @property
    def is_judged(self) -> bool:
        return "verdict" in vars(self)


class Problem:
    """An ORPD problem, made by `orpd.load`. No solve changes it.

    `names`, `lower`, `upper` and `initial` have one entry per control, in that control's own unit.
    """

    # This is the user's input from which `orpd.load` made the problem. It is None in a pickled copy.
    _source: object = None
    _is_working_copy = False
    _working_copy: "Problem | None" = None

    def __init__(
        self,
        name: str,
        system: System | States,
        objective: str | Objective,
        discrete: bool,
        evaluations: int | Budget | None,
    ) -> None:
        self._states = states = system if isinstance(system, States) else States(system)
        self._name = name
        self._objective = objective_on(states.base.grid, objective)
        self._discrete = discrete
        self._base_case = BaseCase(states)
        searched = len(states.base.controls) if self.has_separate_states else states.size
        self._usual_evaluations = min(max(2000, 100 * searched), 20_000)
        if not isinstance(evaluations, Budget):
            evaluations = Budget(evaluations or self._usual_evaluations, is_stated=bool(evaluations))
        self._budget = evaluations
        if self.objective_function.needs_load_buses and not states.base.grid.is_load.any():
            raise InputError(f"{name}: every bus holds its voltage, so '{self.objective}' is not defined. Use 'loss'.")
        if obstacle := self.objective_function.obstacle(states.base.grid):
            raise InputError(f"{name}: '{self.objective}' is not defined: {obstacle}.")

    @property
    def evaluations(self) -> int:
        """The default number of evaluations for a solve. If a value is assigned, the hybrid method uses it in full."""
        return self._budget.evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._budget = Budget(count, is_stated=True)

    # All properties but `evaluations` are read-only, because solvers cache what they derive from them.
    @property
    def name(self) -> str:
        """The name of the study or the network."""
        return self._name

    @property
    def states(self) -> States:
        return self._states

    @property
    def system(self) -> System:
        """The grid, controls and limits of the only state or, with several states, of the base network."""
        return self.states.system(Condition(0)) if len(self.states) == 1 else self.states.base

    @property
    def controls(self) -> Controls:
        """The controls, one for each entry of the problem's control vector."""
        return self.states.controls

    @property
    def has_separate_states(self) -> bool:
        """Whether there are several operating states that nothing couples, so that each can be solved on its own."""
        return len(self.states) > 1 and not len(self.states.linked) and self._objective.is_additive

    @property
    def objective(self) -> str:
        """The objective's name, such as "loss" or "cost + 40*loss"."""
        return self._objective.name

    @property
    def objective_function(self) -> Objective:
        return self._objective

    @property
    def discrete(self) -> bool:
        """Whether taps and shunts keep to their steps."""
        return self._discrete

    @property
    def names(self) -> list[str]:
        """The controls' names, in the order of a candidate's values."""
        return list(self.states.names)

    @property
    def lower(self) -> Floats:
        """Each control's lowest value."""
        return self.controls.lower.copy()

    @property
    def upper(self) -> Floats:
        """Each control's highest value."""
        return self.controls.upper.copy()

    @property
    def initial(self) -> Floats:
        """The network's own settings, which may be outside the ranges or between steps."""
        return self.controls.initial.copy()

    def evaluate(self, x: ArrayLike, evaluator: str = "fast", *, flows: bool = False) -> Batch:
        """Run a power flow for each candidate dispatch, and score it.

        In a discrete problem, taps and shunts are snapped to their nearest steps. The place of a site is always snapped
        to its nearest candidate. Nothing else is changed: a continuous value outside its range is evaluated as given,
        and counts as a violation.

        Args:
            x: A row for each candidate, with a column for each control in the order of `names`.
            evaluator: Which power flow to run: "fast", or "pandapower", which is thousands of times slower.
            flows: Whether to give the voltages, outputs and branch flows too. That takes a second power flow.

        Returns:
            The candidates' scores.
        """
        require_choice("evaluator", evaluator, EVALUATORS)
        candidates = self._candidates(x)
        candidates = (snap if self.discrete else snap_places)(self.controls, candidates)
        objective, violation = score_unrounded(self, candidates) if evaluator == "fast" else self._replayed(candidates)
        found = self._flows(candidates, evaluator) if flows else None
        return Batch(candidates, objective, violation, violation == 0, np.isfinite(violation), found)

    def _flows(self, candidates: Floats, evaluator: str) -> Flow | dict[str, Flow]:
        by_state = {}
        for at, state in enumerate(self.states.items):
            system = self.states.system(Condition(at))
            x = candidates[:, self.states.columns[at]]
            if evaluator == "fast":
                solved: Quantities = self.evaluators.of(Condition(at)).run(x, l_index=True, voltages=True)
            else:
                points = list(power_flows((system, row) for row in x))
                solved = Quantities.of_points(system.grid, system.controls, x, points)
            by_state[state.name] = FlowValues(symbols_of(system), solved).of_all_rows()
        return by_state if len(by_state) > 1 else by_state.popitem()[1]

    def _replayed(self, candidates: Floats) -> tuple[Floats, Floats]:
        objective, violation = np.full((2, len(candidates)), np.inf)
        # The candidates are judged in groups, to bound the memory that their verdicts take.
        at_once = max(1, _MAX_JUDGED_NODES // (len(self.states.conditions) * len(self.states.base.grid)))
        dispatches = [Dispatch(self.states, x) for x in candidates]
        groups = (dispatches[first : first + at_once] for first in range(0, len(candidates), at_once))
        verdicts = (verdict for group in groups for verdict in judge_dispatches(group, self.discrete))
        for index, verdict in enumerate(verdicts):
            if verdict.converged:
                value = verdict.value(self._objective)
                objective[index] = np.inf if value is None else value
                violation[index] = verdict.excess_pu
        return objective, violation

    def _candidates(self, x: ArrayLike) -> Floats:
        count = self.states.size
        try:
            if np.iscomplexobj(x):
                raise TypeError("it is complex")
            candidates = np.asarray(x, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"evaluate: x is not an array of real numbers ({error}). Give one.") from None
        if candidates.ndim != 2 or candidates.shape[1] != count:
            raise InputError(
                f"evaluate: x has shape {candidates.shape}, but {self.name} needs (candidates, {count}): one row a "
                "candidate, in the order of problem.names. For a single candidate, pass [x]."
            )
        if np.count_nonzero(np.isfinite(candidates)) < candidates.size:  # This is faster than `all` on a small batch.
            row, column = np.argwhere(~np.isfinite(candidates))[0]
            raise InputError(
                f"evaluate: x[{row}, {column}] ({self.names[column]}) is {candidates[row, column]}, and NaN or "
                "infinity is no setting. Give finite numbers."
            )
        return candidates

    @cached_property
    def evaluators(self) -> ConditionEvaluators:
        return ConditionEvaluators(self.states)

    @property
    def evaluator(self) -> Evaluator:
        """The fast evaluator of the first state, without outages."""
        return self.evaluators.of(Condition(0))

    @property
    def as_it_stands(self) -> Verdict:
        """pandapower's check of the network's own settings, in each state but without outages."""
        return self._base_case.verdict

    def voltage_at(self, x: Floats, case: Condition = FIRST_STATE) -> Complexes | None:
        """Return the evaluator's node voltages at exactly these controls, or None if its power flow diverges."""
        return self.evaluators.voltage_at(x, case)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.name, self.states, self._objective, self.discrete, self._budget)

    def __repr__(self) -> str:
        states = self.states
        parts = [self.objective, f"{states.size} controls"]
        if len(states) > 1:
            parts.append(f"{len(states)} states")
        if states.outage_conditions:
            parts.append(f"{len(states.outage_conditions)} outages")
        parts.append("discrete" if self.discrete else "continuous")
        return f"<Problem {self.name}: {', '.join(parts)}>"


def without_outages(states: States) -> States:
    return states.with_outages(()) if states.outage_conditions else states


def has_discrete_controls(problem: Problem) -> bool:
    """Return whether the problem has a control, such as a tap, that is restricted to discrete settings."""
    return problem.discrete and bool(len(problem.states.base.controls.stepped))


def has_own_formulas(problem: Problem) -> bool:
    """Return whether the problem has a constraint, or an objective, that the user has written."""
    return problem.objective_function.is_own or bool(problem.states.base.grid.formulas.users_constraints)


def black_boxes_in(problem: Problem) -> list[str]:
    """Name the problem's objectives and constraints that could not be traced, and so keep Ipopt from solving it."""
    grid = problem.states.base.grid
    in_constraints = [box for each in grid.formulas.constraints for box in each.formula.black_boxes]
    return list(dict.fromkeys(box.what for box in (*problem.objective_function.black_boxes(grid), *in_constraints)))


def score_unrounded(
    problem: Problem, x: Floats, objective: Objective | None = None, steps: bool = True
) -> tuple[Floats, Floats]:
    """Return the fast evaluator's objective and violation for each row of x, without rounding taps or shunts.

    With `steps=False`, switching operations are counted as in the continuous relaxation.
    """
    values, violation = problem.evaluators.score(x, objective or problem._objective)
    if limits := problem.states.all_move_limits:
        violation = violation + excess_moves(limits, x, steps and problem.discrete)
    if problem.states.max_changes is not None:
        violation = violation + problem.states.excess_changes(x)
    return values, violation


def with_objective(problem: Problem, objective: str | Objective) -> Problem:
    """Return the same states and controls under another objective. The two problems share their evaluators."""
    other = Problem(problem.name, problem.states, objective, problem.discrete, problem._budget)
    other.evaluators = problem.evaluators
    other._base_case = problem._base_case
    other._is_working_copy = problem._is_working_copy
    return other


def with_states(problem: Problem, states: States) -> Problem:
    """Return a problem with the same objective and options but other operating states, such as a subset of its own."""
    other = Problem(problem.name, states, problem._objective, problem.discrete, problem._budget)
    other._is_working_copy = problem._is_working_copy
    return other


def budget_of(problem: Problem) -> Budget:
    return problem._budget


def working_copy(problem: Problem) -> Problem:
    """Return the private copy of a problem that all its solves and checks use. Given that copy, return it unchanged.

    Where a power flow fails from its usual start voltages, a solver stores better ones. That changes only this copy.
    """
    if problem._is_working_copy:
        return problem
    if problem._working_copy is None:
        states = problem.states.with_own_replays()
        other = Problem(problem.name, states, problem.objective_function, problem.discrete, problem._budget)
        other.evaluators = problem.evaluators.copy_for(states)
        other._base_case = problem._base_case
        other._is_working_copy = True
        problem._working_copy = other
    return problem._working_copy


def start_flows_at(problem: Problem, x: Floats, voltages: Sequence[Complexes]) -> None:
    """Make the fast power flow and pandapower start from these voltages, which Ipopt found for each state at x.

    Only the problem's private copy (`working_copy`) is changed.
    """
    problem = working_copy(problem)
    for state, voltage in enumerate(voltages):
        problem.evaluators.start_at(state, x, voltage)
        problem.states.system(Condition(state)).replay.start_first_at(voltage)


def base_case_of(problem: Problem) -> BaseCase:
    return problem._base_case


def admissible_start(problem: Problem) -> Floats:
    """Return the network's own settings, clipped to their ranges and, if discrete, rounded to allowed settings."""
    controls = problem.controls
    start = controls.clipped(controls.initial)
    return snap(controls, start) if problem.discrete else start


def verdict_on(problem: Problem, x: Floats, steps: bool = True) -> Verdict:
    """Return pandapower's check of the dispatch x in every state and outage.

    With `steps`, a discrete control that is not at an allowed setting also counts as a violation.
    """
    (verdict,) = judge_dispatches([Dispatch(working_copy(problem).states, x)], steps and problem.discrete)
    return verdict


def confirm(
    problem: Problem, x: Floats, steps: bool = True, convergence: bool = True, only_feasible: bool = False
) -> Verdict:
    """Return pandapower's check of the dispatch x, and raise an error if the fast evaluator disagrees with it.

    `steps` is as for `verdict_on`. With `convergence=False`, it is no error if only one of the two power flows
    converges. With `only_feasible`, they have to agree only where pandapower finds no violation.
    """
    (verdict,) = confirm_each([(problem, x)], steps, convergence, only_feasible, keeps_starts=True)
    return verdict


def confirm_each(
    dispatches: Sequence[tuple[Problem, Floats]],
    steps: bool = True,
    convergence: bool = True,
    only_feasible: bool = False,
    keeps_starts: bool = False,
) -> list[Verdict]:
    """Do as `confirm` does for several dispatches at once. No verdict depends on the other dispatches.

    Their problems are one and the same, or have different states of one problem. With `keeps_starts`, start voltages
    that pandapower turns out to need also serve that problem's later power flows.
    """
    problems = [working_copy(problem) for problem, _ in dispatches]
    on_steps = steps and any(problem.discrete for problem in problems)

    def confirmed(case: Case, verdict: Verdict) -> Verdict:
        at, condition, system, x = case
        problem = problems[at]
        states = problem.states
        evaluator = problem.evaluators.of(condition)
        if not verdict.feasible and (voltage := _better_start(evaluator, x, verdict)) is not None:
            replay = system.replay if keeps_starts else copy.copy(system.replay)
            replay.start_first_at(voltage)
            verdict = judge(replace(system, replay=replay), x, steps=on_steps)
        place = f"{problem.name}, state {states.name_of(condition)}" if states.stated else problem.name
        # An outage with no solution in pandapower is not feasible, whatever the evaluator finds.
        if verdict.feasible or not (only_feasible or (condition.outage and not verdict.converged)):
            require_agreement(system, evaluator, x, verdict, place, convergence)
        return verdict

    judged = [Dispatch(problem.states, x) for problem, (_, x) in zip(problems, dispatches, strict=True)]
    return judge_dispatches(judged, on_steps, confirmed)


def _better_start(evaluator: Evaluator, x: Floats, verdict: Verdict) -> Complexes | None:
    """Return the fast evaluator's voltages, if pandapower fails or collapses where those are feasible.

    pandapower's own iteration still has to converge from there.
    """
    flows = evaluator.run(x[None], voltages=True)
    found = verdict.point.voltage if verdict.point else None
    if flows.violation[0] > OTHER_SOLUTION_PU or not is_lost(found, flows.voltage[0]):
        return None
    return flows.voltage[0]


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"A Problem is needed, not a {type(problem).__name__}. Make one with orpd.load(...).")


def require_controls(problem: Problem) -> None:
    require_problem(problem)
    if not problem.states.size:
        reasons = "".join(f"\n  {each}" for each in problem.system.notices if each.startswith("Left fixed"))
        raise InputError(
            f"{problem.name}: this grid has no controls, so there is nothing to optimise. Make a voltage, a tap or a "
            "shunt controllable in the network or its study; `orpd check` judges the grid as it stands." + reasons
        )
