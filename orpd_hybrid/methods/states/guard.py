"""Outages by constraint generation: the evaluator screens them all, and Ipopt models only those that it must."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.security import Cause, Insecure, Security, StateOutage
from orpd_hybrid.core.states import Case, States
from orpd_hybrid.methods.hybrid.dive import dive
from orpd_hybrid.methods.ipopt import FEASIBLE_EXCESS_PU, NOTHING_FIXED, IpoptModel, Optimum
from orpd_hybrid.methods.polish import least_violating
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.states.triage import Triage
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats

_FIRST_BATCH = 4  # outages that one round adds for each state. More take fewer rounds, but make larger models
_MAX_BATCH = 16
_FEW = 16  # with more outages than this to model, a forecast by linear programs takes less time than it saves
_QUICK = {"mu_oracle": "probing", "min_refinement_steps": 0}  # a quarter less time in the models of least violation
_BINDS = 1e-3  # an outage binds if its `pressure` is above this; one that does not shows about a millionth
_CONFLICTS = 0.05  # outages with this share of the largest pressure are tried first as the cause of a conflict
_NEAR = {"mu_strategy": "adaptive", "max_iter": 80}  # the last optimum is near, and a model may have no solution


class Settled(NamedTuple):
    run: Run  # on the states with the modelled outages
    optimum: Optimum
    x: Floats  # in the whole problem's layout


class Guard:
    """The outages that are modelled so far, and those that were found insecure."""

    def __init__(self, run: Run) -> None:
        self._run, self._states = run, run.problem.states
        self.modelled: list[Case] = []
        self.insecure: dict[Case, Insecure] = {}
        self._possible_alone: set[Case] = set()
        self._corrections: dict[Case, Floats] = {}
        self._dropped: set[Case] = set()
        self._binding: dict[Case, None] = {}
        # Where much can be corrected, few outages bind, and the forecast's programs would have far too many columns.
        self._may_triage = len(self._states.corrective) <= len(self._states.base.controls) / 4

    def settle(self, start: Settled, on_steps: bool = False) -> Settled | None:
        """Add outages and solve again, until the optimum survives all that are not insecure. None if that fails.

        With `on_steps`, the discrete controls stay as they are, and no outage is given up.
        """
        settled, most = start, _FIRST_BATCH
        while True:
            x, batch = self._violated(settled.x, most, on_steps)
            if not batch:
                self._note_binding(settled)
                return settled._replace(x=x)
            if self._run.deadline.passed:
                return None
            self._drop_idle(settled)
            if not on_steps and len(self.modelled) + len(batch) > _FEW and self._may_triage:
                x, batch = self._triage(x)
            found = self.solve([*self.modelled, *batch], x, on_steps)
            if self._may_triage and not (found or on_steps or self._run.deadline.passed):
                x, batch = self._triage(x)
                found = self.solve([*self.modelled, *batch], x)
            if found or on_steps:
                self.modelled += batch
            elif not self._run.deadline.passed and (accepted := self._sort_out(batch, x)) is not None:
                found = self.solve(self.modelled, accepted) or self.solve(self.modelled, accepted, patient=True)
            if not found:
                return None
            settled, most = found, min(2 * most, _MAX_BATCH) if self._may_triage else _MAX_BATCH
            self._run.report()

    def solve_again(self, x: Floats) -> Settled | None:
        """The continuous optimum after a change to the modelled outages."""
        self._binding.clear()
        found = self.solve(self.modelled, x)
        if not found and (accepted := self._sort_out(self._withdraw_newest(), x)) is not None:
            found = self.solve(self.modelled, accepted, patient=True)
        return found and self.settle(found)

    def _withdraw_newest(self) -> list[Case]:
        self.modelled, newest = self.modelled[:-_MAX_BATCH], self.modelled[-_MAX_BATCH:]
        return newest

    def give_up_on_steps(self, x: Floats) -> bool:
        """Give up the modelled outage that x, the least violating point on the steps, breaks most. False if none."""
        violations = self._run.problem.evaluators.screen(x)
        if not violations.get(worst := max(self.modelled, key=violations.__getitem__, default=Case(0))):
            return False
        self.modelled.remove(worst)
        self._give_up(worst, "steps", [case for case in self._binding if case in self.modelled])
        return True

    def security(self, value_without: float | None) -> Security:
        binding = sorted(self._binding.keys() - self.insecure.keys(), key=self._states.outage_cases.__getitem__)
        insecure = sorted(self.insecure, key=self._states.outage_cases.__getitem__)
        return Security(
            tuple(map(self._named, binding)), tuple(map(self.insecure.__getitem__, insecure)), value_without
        )

    # Screening

    def _violated(self, x: Floats, most: int, on_steps: bool) -> tuple[Floats, list[Case]]:
        """x with corrective settings where they help, and the worst outages of each state that it still breaks."""
        x, found, count = x.copy(), list[Case](), np.zeros(len(self._states), int)
        violations, known = self._run.problem.evaluators.screen(x), {*self.modelled, *self.insecure}
        # Between linked states, the worst state's outage often settles the same outage in the others.
        taken, most_in_all = set(), most * (1 + len(self._states) // 4)
        for case in sorted(violations, key=violations.__getitem__, reverse=True):
            if not violations[case] or len(found) == most_in_all:
                break
            is_open = case not in known and count[case.state] < most
            if (
                is_open
                and (case.outage, case.state * 4 // len(count)) not in taken
                and not self._correct(x, case, on_steps)
            ):
                found.append(case)
                taken.add((case.outage, case.state * 4 // len(count)))
                count[case.state] += 1
        return x, found

    def _correct(self, x: Floats, case: Case, on_steps: bool) -> bool:
        """Seek corrective settings that secure this outage with the rest of x as it is, and write them into x."""
        states, problem = self._states, self._run.problem
        if not states.corrective or self._run.deadline.passed:
            return False
        columns, corrective = states.columns_of(case), list(states.corrective)
        tried = x[columns]
        tried[corrective] = self._corrections.get(case, tried[corrective])
        held = np.where(np.isin(np.arange(len(tried)), corrective), np.nan, tried)
        alone = States(states.system(case), held=held[None])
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
            x[columns[corrective]] = self._corrections[case] = run.best.controls[corrective]
        return run.best.feasible

    # Ipopt

    def part(self, cases: Sequence[Case]) -> Run:
        return self._run.on_part(self._run.problem._with_states(self._states.with_outages(cases)))

    def solve(self, cases: Sequence[Case], x: Floats, on_steps: bool = False, patient: bool = False) -> Settled | None:
        part = self.part(cases)
        problem, self._run.tally.ipopt_solves = part.problem, self._run.tally.ipopt_solves + 1
        fixed = problem.controls.stepped if on_steps and problem.discrete else NOTHING_FIXED
        optimum = part.ipopt(problem.states.carried_from(self._states, x), fixed, options={} if patient else _NEAR)
        if not optimum.converged:
            return None
        return Settled(part, optimum, self._states.carried_from(problem.states, optimum.controls))

    def _least_violation(self, hard: Sequence[Case], soft: Collection[Case], x: Floats) -> tuple[IpoptModel, Optimum]:
        problem = self.part([*hard, *soft]).problem
        model, start = IpoptModel(problem, soft), problem.states.carried_from(self._states, x)
        for options in (_NEAR | _QUICK, {}):
            self._run.tally.ipopt_solves += 1
            if (optimum := model.solve(start, options=options, deadline=self._run.deadline)).converged:
                break
        return model, optimum

    def _drop_idle(self, settled: Settled) -> None:
        """Take outages that do not bind out of the model. Each goes only once, so that this cannot cycle."""
        pressure = settled.run.session.model.pressure(settled.optimum) if self.modelled else {}
        idle = {case for case, each in pressure.items() if each < _BINDS} - self._dropped
        self.modelled, self._dropped = [case for case in self.modelled if case not in idle], self._dropped | idle

    def _note_binding(self, settled: Settled) -> None:
        if settled.run.problem.states.outage_cases and settled.optimum.converged:
            pressure = settled.run.session.model.pressure(settled.optimum)
            self._binding |= dict.fromkeys(case for case, each in pressure.items() if each > _BINDS)

    # Outages that cannot be secured

    def _triage(self, x: Floats) -> tuple[Floats, list[Case]]:
        """Give up the misfits that Ipopt confirms. Returns a point near the optimum, and the outages to add there."""
        self._may_triage, triage = False, Triage(self._run.problem, x, set(self.insecure), self._run.deadline)
        left_out = triage.misfits(self.modelled)
        for case, guesses in triage.conflicts(left_out):
            self._run.report(len(self.insecure) / len(left_out))
            for others in guesses:
                if self._confirms(case, others, triage.x):
                    break
        binding = triage.binding(left_out)
        self.modelled = [case for case in self.modelled if case in binding]
        return triage.x, [case for case in binding if case not in self.modelled]

    def _confirms(self, case: Case, others: Sequence[Case], x: Floats) -> bool:
        """Give the outage up if Ipopt finds no point that secures it together with the others."""
        if not others and not self._is_possible_alone(case, x) and not self._run.deadline.passed:
            self._give_up(case, "alone", [])
        elif (others or len(self._states) > 1) and not self._run.deadline.passed:
            optimum = self._least_violation(others, [case], x)[1]
            if optimum.converged and optimum.objective > FEASIBLE_EXCESS_PU:
                self._give_up(case, "conflict", others)
        return case in self.insecure

    def _sort_out(self, batch: list[Case], x: Floats) -> Floats | None:
        """Model those of the batch that fit in, and give up some that do not. Returns a point for the model."""
        impossible = [case for case in batch if not self._is_possible_alone(case, x)]
        if self._run.deadline.passed:
            return None
        for case in impossible:
            self._give_up(case, "alone", [])
        batch = [case for case in batch if case not in impossible]
        while batch:
            model, optimum = self._least_violation(self.modelled, batch, x)
            if self._run.deadline.passed or (not optimum.converged and len(batch) == 1):
                return None
            excess = model.excess_pu(optimum) if optimum.converged else dict.fromkeys(batch, 1.0)
            broken = sorted((case for case in batch if excess[case] > FEASIBLE_EXCESS_PU), key=excess.__getitem__)
            if optimum.converged:
                x = self._states.carried_from(model.problem.states, optimum.controls)
            self.modelled += [case for case in batch if case not in broken]
            if len(broken) == 1:
                pressure = model.pressure(optimum)
                least = max(_BINDS, _CONFLICTS * max(map(pressure.__getitem__, self.modelled), default=0))
                few = [case for case in self.modelled if pressure[case] > least]
                if len(few) == len(self.modelled) or not self._confirms(broken[0], few, x):
                    self._give_up(broken[0], "conflict", self.modelled)
            # Several may be broken only because they pull against each other, so the least broken gets another try.
            batch = broken[:1] if len(broken) > 1 else []
        return x

    def _is_possible_alone(self, case: Case, x: Floats) -> bool:
        if case not in self._possible_alone:
            states = self._states.with_outages([case]).only([case.state])
            model = IpoptModel(self._run.problem._with_states(states), [case._replace(state=0)])
            start, middle = (
                states.from_rows(x[self._states.columns[case.state]]),
                (states.controls.lower + states.controls.upper) / 2,
            )
            for attempt in ({"x": start, "options": _NEAR}, {"x": middle, "flat": True}):
                self._run.tally.ipopt_solves += 1
                if model.solve(**attempt, deadline=self._run.deadline).objective < FEASIBLE_EXCESS_PU:
                    self._possible_alone.add(case)
                    break
        return case in self._possible_alone

    def _give_up(self, case: Case, cause: Cause, conflicts: Sequence[Case]) -> None:
        self.insecure[case] = Insecure(self._named(case), cause, tuple(map(self._named, conflicts)))

    def _named(self, case: Case) -> StateOutage:
        assert case.outage is not None
        return StateOutage(self._states.items[case.state].name, case.outage.key, case.outage.label)
