"""Runs the compiled power flow for every operating state of a problem, both intact and after each outage."""

import numpy as np

from orpd_hybrid.core.limit_kinds import kinds_outside_kernels
from orpd_hybrid.core.limits import NO_POWER_FLOW_PU
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.operation.switching import as_after_an_outage
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.flow.evaluator import Evaluator
from orpd_hybrid.util.arrays import Complexes, Floats, Ints

# Evaluators are cached until their grids have this many nodes in total, to limit memory. Further evaluators are rebuilt
# whenever they are needed.
_MAX_KEPT_NODES = 150_000
# A batch of outage power flows is split so that candidates x outages x controls stays below about this number, which
# limits its memory.
_MAX_ENTRIES = 4_000_000


class ConditionEvaluators:
    """Evaluates candidates in every `Condition` of a problem: each operating state, intact and after each outage.

    An argument x holds the control values of all states together. Each condition has its own `Evaluator`, except that
    most outages of a single branch are solved by the intact state's evaluator, with one outage in each SIMD lane.
    """

    def __init__(self, states: States) -> None:
        self._states = states
        self._kept: dict[Condition, Evaluator] = {}
        self._for_outages: dict[int, tuple[Evaluator, Ints]] = {}

    def copy_for(self, states: States) -> "ConditionEvaluators":
        """Return a copy of this object for `states`, which must be a copy of this object's operating states.

        The cached evaluators are shared, but calling `start_at` on either object does not affect the other.
        """
        other = ConditionEvaluators(states)
        other._kept = dict(self._kept)
        other._for_outages = dict(self._for_outages)
        return other

    def of(self, condition: Condition) -> Evaluator:
        """Return the `Evaluator` of one operating state or outage, building it if it is not cached."""
        if (evaluator := self._kept.get(condition)) is None:
            system = self._states.system(condition)
            evaluator = Evaluator(system.grid, system.controls, system.limits)
            if condition.outage:
                evaluator = evaluator.started_like(self.of(Condition(condition.state)))
            if len(self._kept) * len(system.grid) <= _MAX_KEPT_NODES:
                self._kept[condition] = evaluator
        return evaluator

    def start_at(self, state: int, x: Floats, voltage: Complexes) -> None:
        """Make the state's later power flows start from `voltage`, which a solver found for the control values x."""
        started = self.of(Condition(state)).started_at(x[self._states.columns[state]], voltage)
        other_states = {condition: each for condition, each in self._kept.items() if condition.state != state}
        self._kept = other_states | {Condition(state): started}
        self._for_outages.pop(state, None)

    def voltage_at(self, x: Floats, condition: Condition) -> Complexes | None:
        """Return the node voltages in one state or outage at the controls x, or None if the power flow diverges."""
        flows = self.of(condition).run(x[None, self._states.columns_of(condition)], voltages=True)
        return flows.voltage[0] if flows.converged[0] else None

    def score(self, x: Floats, objective: Objective) -> tuple[Floats, Floats]:
        """Return the objective and the total limit violation for each row of control values in x.

        The violation is summed over all operating states and outages. Both results are infinite if the power flow of
        any intact (pre-outage) state diverges.
        """
        states = self._states
        if states.is_one_condition:
            values, flows = self.of(Condition(0)).score(x, objective)
            return values, flows.violation
        means = np.zeros((len(objective.terms), len(x)))
        violation = np.zeros(len(x))
        for state, weight in enumerate(states.weights):
            flows = self.of(Condition(state)).run_for(x[:, states.columns[state]], objective)
            grid = states.system(Condition(state)).grid
            violation = violation + flows.violation
            if weight:
                means += weight * np.where(flows.converged, [part.value(flows, grid) for _, part in objective.terms], 0)
            violation += self.outage_violations(x, state).sum(axis=1)
        return np.where(np.isfinite(violation), objective.of_parts(list(means)), np.inf), violation

    def outage_violations(self, x: Floats, state: int, from_intact: bool = False) -> Floats:
        """Return the limit violation of each candidate in x (rows) after each outage of this operating state (columns).

        With `from_intact`, the power flows of single-branch outages start from the pre-outage voltages of the first
        candidate.
        """
        states = self._states
        outages = self._states.items[state].outages
        found = np.zeros((len(x), len(outages)))
        if not outages:
            return found
        evaluator, branches = self._lanes(state)
        if from_intact and (voltage := self.voltage_at(x[0], Condition(state))) is not None:
            evaluator = evaluator.with_start_voltages(voltage)
        in_lanes = np.flatnonzero(branches >= 0)
        count = len(states.base.controls)
        for part in np.array_split(in_lanes, 1 + len(in_lanes) * len(x) * count // _MAX_ENTRIES):
            columns = np.broadcast_to(states.columns[state], (len(part), count))
            if states.corrective:
                columns = np.array([states.columns_of(Condition(state, outages[at])) for at in part], np.int64)
            rows = x[:, columns].reshape(len(x) * len(part), count)
            found[:, part] = evaluator.run(rows, outages=np.tile(branches[part], len(x))).violation.reshape(len(x), -1)
        for at in np.flatnonzero(branches < 0):
            condition = Condition(state, outages[at])
            found[:, at] = self.of(condition).run(x[:, states.columns_of(condition)]).violation
        return np.where(np.isfinite(found), found, NO_POWER_FLOW_PU)

    def screen(self, x: Floats) -> dict[Condition, float]:
        """Return the limit violation after each outage, for a single control vector x."""
        each = [self.outage_violations(x[None], state, from_intact=True)[0] for state in range(len(self._states))]
        return dict(zip(self._states.outage_conditions, np.concatenate(each).tolist(), strict=True))

    def margins(self, rows: Floats, condition: Condition, tolerance_share: float = 0.0) -> Floats:
        """Return by how much each limit of one state or outage is exceeded, in p.u., for each candidate in `rows`.

        `rows` holds only the controls of that state or outage. A negative value means that the limit holds. Each limit
        is first widened by `tolerance_share` times its feasibility tolerance. A row of the result is NaN if its power
        flow diverges.
        """
        states = self._states
        branch = -1
        if condition.outage:
            _, branches = self._lanes(condition.state)
            branch = branches[states.items[condition.state].outages.index(condition.outage)]
        if branch >= 0:
            evaluator = self._lanes(condition.state)[0]
            flows = evaluator.run(rows, outages=np.full(len(rows), branch), limited=True)
        else:
            evaluator = self.of(condition)
            flows = evaluator.run(rows, limited=True)
        lower, upper = evaluator.ranges(tolerance_share)
        return np.hstack(
            [(lower - flows.limited)[:, np.isfinite(lower)], (flows.limited - upper)[:, np.isfinite(upper)]]
        )

    def repair(self, x: Floats) -> Floats:
        """Return the candidates x with voltage set points moved to values that the generators can hold within Q limits.

        Each operating state is repaired without its outages. A set point that several states share is repaired in each
        of them in turn.
        """
        x = x.copy()
        for state, columns in enumerate(self._states.columns):
            x[:, columns] = self.of(Condition(state)).repair(x[:, columns])
        return x

    def _lanes(self, state: int) -> tuple[Evaluator, Ints]:
        """Return the evaluator that solves a state's outages in batches, and the branch index that each outage opens.

        The index is -1 for an outage that needs an evaluator of its own, because it does anything other than open one
        branch between two ordinary (not auxiliary) buses. The index is -1 for every outage if the state has a kind of
        limit that cannot be checked in such a batch.
        """
        if (found := self._for_outages.get(state)) is None:
            system = as_after_an_outage(self._states.system(Condition(state)), self._states.emergency.load_vm_pu)
            grid = system.grid
            b = system.grid.branches
            is_plain = (~grid.is_hidden[b.from_node] & ~grid.is_hidden[b.to_node]).tolist()
            branches = [
                each.opened[0] if len(each.opened) == 1 and is_plain[each.opened[0]] and not each.shunts else -1
                for each in self._states.items[state].outages
            ]
            limits = self._states.emergency.applied_to(system.limits, grid)
            if not all(kind.follows_an_opened_branch for kind in kinds_outside_kernels(grid, limits)):
                branches = [-1] * len(branches)
            found = self.of(Condition(state)).for_outages(grid, limits), np.array(branches, np.int64)
            if Condition(state) in self._kept:
                self._for_outages[state] = found
        return found
