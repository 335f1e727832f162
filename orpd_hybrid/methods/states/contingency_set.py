"""Secures a dispatch against outages by constraint generation.

A fast power flow screens all the outages, and only those with violated limits are added to Ipopt's model.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.operation.security import Cause, Insecure, Security, StateOutage
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.methods.hybrid.dive import dive
from orpd_hybrid.methods.ipopt import FEASIBLE_EXCESS_PU, NOTHING_FIXED, IpoptModel, Optimum
from orpd_hybrid.methods.polish import least_violating
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.states.triage import Triage
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, with_states
from orpd_hybrid.util.arrays import Floats

# An outage binds if its Lagrange multiplier is above this. A non-binding outage's multiplier is about 1e-6.
_BINDING_MULTIPLIER = 1e-3
# With these options, Ipopt takes a quarter less time when it minimises limit violations.
_QUICK = {"mu_oracle": "probing", "min_refinement_steps": 0}
# These are Ipopt's options for a start near the previous optimum. If Ipopt needs more than `max_iter` iterations from
# there, the model is probably infeasible.
_NEAR = {"mu_strategy": "adaptive", "max_iter": TUNING.warm_iterations}


class SecureOptimum(NamedTuple):
    """Ipopt's optimum with some of the outages in its model."""

    problem: Problem  # This problem has all the operating states, but only the outages that are in Ipopt's model.
    optimum: Optimum
    x: Floats  # This is the optimum as a control vector of the full problem, which has all the outages.


class ContingencySet:
    """Tracks which outages are in Ipopt's model so far, and which were given up because they cannot be secured."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._states = run.problem.states
        self.modelled: list[Condition] = []
        self.insecure: dict[Condition, Insecure] = {}
        self._possible_alone: set[Condition] = set()
        self._corrections: dict[Condition, Floats] = {}
        self._dropped: set[Condition] = set()
        self._binding: dict[Condition, None] = {}
        # `Triage` predicts the binding outages by linear programs. It is skipped if many controls may change after an
        # outage, because few outages bind then, and the linear programs would be far too large.
        self._may_triage = len(self._states.corrective) <= len(self._states.base.controls) / 4
        # It is also skipped with PV-to-PQ switching. A switched generator's set point has no slope, so the linear
        # programs would take securable outages for unsecurable.
        self._may_triage &= not self._states.base.has_switching

    def secure(self, start: SecureOptimum, on_steps: bool = False) -> SecureOptimum | None:
        """Add violated outages to Ipopt's model and solve again, until the optimum survives every securable outage.

        Return None if that fails. With `on_steps`, the taps and shunts stay fixed, and no outage is declared
        unsecurable.
        """
        current = start
        most = TUNING.first_outage_batch
        while True:
            x, batch = self._next_batch(current.x, most, on_steps)
            if not batch:
                self._note_binding(current)
                return current._replace(x=x)
            if self._run.deadline.passed:
                return None
            self._drop_idle(current)
            if not on_steps and len(self.modelled) + len(batch) > TUNING.max_outage_batch and self._may_triage:
                x, batch = self._triage(x)
            found = self.solve([*self.modelled, *batch], x, on_steps)
            if self._may_triage and not (found or on_steps or self._run.deadline.passed):
                x, batch = self._triage(x)
                found = self.solve([*self.modelled, *batch], x)
            if found or on_steps:
                self.modelled += batch
            elif not self._run.deadline.passed and (accepted := self._model_or_give_up(batch, x)) is not None:
                found = self.solve(self.modelled, accepted) or self.solve(self.modelled, accepted, patient=True)
            if not found:
                return None
            current = found
            most = min(2 * most, TUNING.max_outage_batch) if self._may_triage else TUNING.max_outage_batch
            self._run.report()

    def solve_again(self, x: Floats) -> SecureOptimum | None:
        """Solve the continuous relaxation from x after the set of outages in Ipopt's model has changed.

        Return an optimum that survives every securable outage, or None on failure.
        """
        self._binding.clear()
        found = self.solve(self.modelled, x)
        if not found and (accepted := self._model_or_give_up(self._withdraw_newest(), x)) is not None:
            found = self.solve(self.modelled, accepted, patient=True)
        return found and self.secure(found)

    def _withdraw_newest(self) -> list[Condition]:
        """Take the most recently added outages out of the model, and return them."""
        newest = self.modelled[-TUNING.max_outage_batch :]
        self.modelled = self.modelled[: -TUNING.max_outage_batch]
        return newest

    def give_up_on_steps(self, x: Floats) -> bool:
        """Declare unsecurable the outage in Ipopt's model with the largest violation at x.

        Return False if none has any.

        x is the least violating dispatch that was found with taps and shunts at allowed settings.
        """
        violations = self._run.problem.evaluators.screen(x)
        worst = max(self.modelled, key=violations.__getitem__, default=Condition(0))
        if not violations.get(worst):
            return False
        self.modelled.remove(worst)
        self._give_up(worst, "steps", [condition for condition in self._binding if condition in self.modelled])
        return True

    def security(self, value_without: float | None) -> Security:
        """Return the outages that bind and those that cannot be secured, in the order in which the study lists them.

        `value_without` is the objective that is reached if outages are ignored.
        """
        binding = sorted(self._binding.keys() - self.insecure.keys(), key=self._states.outage_conditions.__getitem__)
        insecure = sorted(self.insecure, key=self._states.outage_conditions.__getitem__)
        return Security(
            tuple(map(self._named, binding)), tuple(map(self.insecure.__getitem__, insecure)), value_without
        )

    # Screening

    def _next_batch(self, x: Floats, most: int, on_steps: bool) -> tuple[Floats, list[Condition]]:
        """Screen the outages at the dispatch x, and return an updated x and the worst outages to add to Ipopt's model.

        An outage that post-outage (corrective) settings alone can secure is not returned. Those settings are written
        into the updated x instead. At most `most` outages are taken from each state.
        """
        x = x.copy()
        found = list[Condition]()
        count = np.zeros(len(self._states), int)
        violations = self._run.problem.evaluators.screen(x)
        known = {*self.modelled, *self.insecure}
        # Securing an outage in one operating state often secures it in similar states. So the list of states is split
        # into quarters, and each outage is added to Ipopt's model for at most one state per quarter at a time.
        taken = set()
        most_in_all = most * (1 + len(self._states) // 4)
        for condition in sorted(violations, key=violations.__getitem__, reverse=True):
            if not violations[condition] or len(found) == most_in_all:
                break
            is_open = condition not in known and count[condition.state] < most
            in_quarter = (condition.outage, condition.state * 4 // len(count))
            if is_open and in_quarter not in taken and not self._correct(x, condition, on_steps):
                found.append(condition)
                taken.add(in_quarter)
                count[condition.state] += 1
        return x, found

    def _correct(self, x: Floats, condition: Condition, on_steps: bool) -> bool:
        """Seek post-outage settings of the corrective controls that secure this outage, with all other controls fixed.

        Return whether such settings were found. If so, they are written into the control vector x.
        """
        states = self._states
        problem = self._run.problem
        if not states.corrective or self._run.deadline.passed:
            return False
        columns = states.columns_of(condition)
        corrective = list(states.corrective)
        tried = x[columns]
        tried[corrective] = self._corrections.get(condition, tried[corrective])
        held = np.where(np.isin(np.arange(len(tried)), corrective), np.nan, tried)
        alone = States(states.system(condition), held=held[None])
        run = Run(Problem(problem.name, alone, "loss", problem.discrete and on_steps, 1), deadline=self._run.deadline)
        run.offer(tried)
        if not run.best.feasible:
            nearest = run.ipopt(x[columns], least_violation=True)
            run.offer(nearest.controls)
            if nearest.objective < FEASIBLE_EXCESS_PU and not run.best.feasible:
                least_violating(run, nearest.controls)
            if nearest.objective < FEASIBLE_EXCESS_PU and not run.best.feasible:
                dive(run, nearest.controls)
        self._run.tally.ipopt_solves += run.tally.ipopt_solves
        if run.best.feasible:
            x[columns[corrective]] = self._corrections[condition] = run.best.controls[corrective]
        return run.best.feasible

    # Ipopt

    def problem_with(self, outages: Sequence[Condition]) -> Problem:
        """Return the problem with all its states, but only these outages."""
        return with_states(self._run.problem, self._states.with_outages(outages))

    def solve(
        self, conditions: Sequence[Condition], x: Floats, on_steps: bool = False, patient: bool = False
    ) -> SecureOptimum | None:
        """Run Ipopt from x with only these outages, and return the optimum, or None if Ipopt does not converge.

        Ipopt's iteration limit is low unless `patient` is set. With `on_steps`, the taps and shunts stay fixed.
        """
        part = self._run.on_part(self.problem_with(conditions))
        problem = part.problem
        self._run.tally.ipopt_solves += 1
        fixed = problem.controls.stepped if on_steps and problem.discrete else NOTHING_FIXED
        optimum = part.ipopt(problem.states.carried_from(self._states, x), fixed, options={} if patient else _NEAR)
        if not optimum.converged:
            return None
        return SecureOptimum(problem, optimum, self._states.carried_from(problem.states, optimum.controls))

    def _least_violation(
        self, hard: Sequence[Condition], soft: Collection[Condition], x: Floats
    ) -> tuple[IpoptModel, Optimum]:
        """Minimise the violation after the `soft` outages, while the limits after the `hard` ones have to hold."""
        problem = self.problem_with([*hard, *soft])
        model = IpoptModel(problem, soft)
        start = problem.states.carried_from(self._states, x)
        for options in (_NEAR | _QUICK, {}):
            self._run.tally.ipopt_solves += 1
            if (optimum := model.solve(start, options=options, deadline=self._run.deadline)).converged:
                break
        return model, optimum

    def _drop_idle(self, current: SecureOptimum) -> None:
        """Take outages that do not bind out of Ipopt's model.

        Each is dropped only once, so that none cycles in and out.
        """
        multiplier = self._multipliers(current) if self.modelled else {}
        idle = {condition for condition, each in multiplier.items() if each < _BINDING_MULTIPLIER} - self._dropped
        self.modelled = [condition for condition in self.modelled if condition not in idle]
        self._dropped |= idle

    def _multipliers(self, current: SecureOptimum) -> dict[Condition, float]:
        return self._run.on_part(current.problem).model.multiplier(current.optimum)

    def _note_binding(self, current: SecureOptimum) -> None:
        if current.problem.states.outage_conditions and current.optimum.converged:
            multiplier = self._multipliers(current)
            self._binding |= dict.fromkeys(
                condition for condition, each in multiplier.items() if each > _BINDING_MULTIPLIER
            )

    # Outages that cannot be secured

    def _triage(self, x: Floats) -> tuple[Floats, list[Condition]]:
        """Predict by linear programs which outages cannot be secured, and give up on those for which Ipopt agrees.

        Return a starting point for Ipopt, and the outages that are predicted to bind and are not yet in its model.
        """
        self._may_triage = False
        triage = Triage(self._run.problem, x, set(self.insecure), self._run.deadline)
        left_out = triage.unsecurable(self.modelled)
        for condition, guesses in triage.conflicts(left_out):
            self._run.report(len(self.insecure) / len(left_out))
            for others in guesses:
                if self._give_up_if_confirmed(condition, others, triage.x):
                    break
        binding = triage.binding(left_out)
        self.modelled = [condition for condition in self.modelled if condition in binding]
        return triage.x, [condition for condition in binding if condition not in self.modelled]

    def _give_up_if_confirmed(self, condition: Condition, others: Sequence[Condition], x: Floats) -> bool:
        """Mark the outage as unsecurable if Ipopt cannot secure it together with `others`.

        Return whether it is marked.
        """
        if not others and not self._is_possible_alone(condition, x) and not self._run.deadline.passed:
            self._give_up(condition, "alone", [])
        elif (others or len(self._states) > 1) and not self._run.deadline.passed:
            optimum = self._least_violation(others, [condition], x)[1]
            if optimum.converged and optimum.objective > FEASIBLE_EXCESS_PU:
                self._give_up(condition, "conflict", others)
        return condition in self.insecure

    def _model_or_give_up(self, batch: list[Condition], x: Floats) -> Floats | None:
        """Add to Ipopt's model the outages in `batch` that can be secured together with those already in it.

        Outages that Ipopt shows to be impossible, alone or with the others, are marked as unsecurable.

        Return a starting point for the enlarged model, or None if Ipopt fails or the time is up.
        """
        impossible = [condition for condition in batch if not self._is_possible_alone(condition, x)]
        if self._run.deadline.passed:
            return None
        for condition in impossible:
            self._give_up(condition, "alone", [])
        batch = [condition for condition in batch if condition not in impossible]
        while batch:
            model, optimum = self._least_violation(self.modelled, batch, x)
            if self._run.deadline.passed or (not optimum.converged and len(batch) == 1):
                return None
            excess = model.excess_pu(optimum) if optimum.converged else dict.fromkeys(batch, 1.0)
            broken = sorted(
                (condition for condition in batch if excess[condition] > FEASIBLE_EXCESS_PU), key=excess.__getitem__
            )
            if optimum.converged:
                x = self._states.carried_from(model.problem.states, optimum.controls)
            self.modelled += [condition for condition in batch if condition not in broken]
            if len(broken) == 1:
                multiplier = model.multiplier(optimum)
                least = max(
                    _BINDING_MULTIPLIER,
                    TUNING.conflict_share * max(map(multiplier.__getitem__, self.modelled), default=0),
                )
                few = [condition for condition in self.modelled if multiplier[condition] > least]
                if len(few) == len(self.modelled) or not self._give_up_if_confirmed(broken[0], few, x):
                    self._give_up(broken[0], "conflict", self.modelled)
            # Several outages may be violated only because they conflict with each other, so the least violated one is
            # tried again on its own.
            batch = broken[:1] if len(broken) > 1 else []
        return x

    def _is_possible_alone(self, condition: Condition, x: Floats) -> bool:
        """Return whether some dispatch survives this outage, if all other outages and operating states are ignored."""
        if condition not in self._possible_alone:
            states = self._states.with_outages([condition]).only([condition.state])
            model = IpoptModel(with_states(self._run.problem, states), [condition._replace(state=0)])
            start = states.from_rows(x[self._states.columns[condition.state]])
            middle = (states.controls.lower + states.controls.upper) / 2
            for attempt in ({"x": start, "options": _NEAR}, {"x": middle, "flat": True}):
                self._run.tally.ipopt_solves += 1
                if model.solve(**attempt, deadline=self._run.deadline).objective < FEASIBLE_EXCESS_PU:
                    self._possible_alone.add(condition)
                    break
        return condition in self._possible_alone

    def _give_up(self, condition: Condition, cause: Cause, conflicts: Sequence[Condition]) -> None:
        self.insecure[condition] = Insecure(self._named(condition), cause, tuple(map(self._named, conflicts)))

    def _named(self, condition: Condition) -> StateOutage:
        assert condition.outage is not None
        return StateOutage(self._states.items[condition.state].name, condition.outage.key, condition.outage.label)
