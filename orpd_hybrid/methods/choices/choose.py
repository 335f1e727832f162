"""Solves a problem with sites or `max_changes`: it searches the choices, and settles the best of each count."""

import math
from dataclasses import dataclass, replace

import numpy as np

from orpd_hybrid.core.operation.security import Security
from orpd_hybrid.methods.choices.counts import Counts, CountSearch
from orpd_hybrid.methods.choices.menu import Choice, Menu
from orpd_hybrid.methods.choices.sizing import Sized, Sizing
from orpd_hybrid.methods.choices.stand_in import StandIn
from orpd_hybrid.methods.outcome import Candidate, CountBest, Outcome, Reference
from orpd_hybrid.methods.request import CarryOut, Request
from orpd_hybrid.methods.run import MIN_USEFUL_GAIN, ModelledPoint, Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, score_unrounded, with_states
from orpd_hybrid.util.arrays import Floats

_NO_CHOICE = "No choice of the allowed changes and devices was found that holds every limit."
_UNFINISHED = "There is no reference, because the time limit came before the search of the choices had ended."


def choose(run: Run, request: Request, carry_out: CarryOut) -> Outcome:
    """Find the best choice and its settings, and keep that dispatch in `run`. `carry_out` solves for a fixed choice.

    The outcome's reference is the best value with whole choices and continuous settings.
    """
    stand_in = StandIn(run.problem)
    if request.start is not None:
        with run.stage("start"):
            run.offer(run.problem.controls.clipped(request.start))
    with run.stage("choice") as tally:
        sizing, counts, value_without = _search(run, request, stand_in)
        found = sizing.best(counts.allowed[-1], _is_discrete(run.problem, request))
        tally.ends_at(found.objective if math.isfinite(found.objective) else None, not found.violation)
        if conditions := run.problem.states.outage_conditions:
            tally.note = f"{len(stand_in.outages)} of {len(conditions)} outages modelled"
    with run.stage("settings"):
        settler = _Settler(run, request, carry_out, sizing, stand_in)
        wanted = counts.allowed if request.wants_verdict else counts.allowed[-1:]
        by_count = [settler.settle(count, is_last=count == counts.allowed[-1]) for count in wanted]
        if not _gains(run.best, settler.best.candidate) or run.problem.states.max_changes == "fewest":
            run.replace_best(settler.best.candidate)
        run.note_model(settler.best.modelled)
        security = settler.best.security and replace(settler.best.security, value_without=value_without)
        value = settler.reference
        reference = Reference(None, value, "" if value is not None else _NO_CHOICE, security)
        if run.outcome(reference).cut_short:
            reference = Reference(None, None, _UNFINISHED, security)
        sufficient = None if counts.sufficient is None else settler.settle(counts.sufficient, is_last=False)
    listed = tuple(each for each in by_count if each.count)
    return replace(run.outcome(reference), by_count=listed, sufficient=sufficient)


def _is_discrete(problem: Problem, request: Request) -> bool:
    controls = problem.states.base.controls
    return problem.discrete and len(controls.stepped) > len(controls.places) and not request.stops_at_relaxation


def _search(run: Run, request: Request, stand_in: StandIn) -> tuple[Sizing, Counts, float | None]:
    """Search the stand-in, and again whenever outages that it lacks are violated.

    Return the last search with its counts, and the best objective without outages if that is known.
    """
    states = run.problem.states
    on_steps = _is_discrete(run.problem, request)
    is_fewest = states.max_changes == "fewest"
    changes = states.max_changes if isinstance(states.max_changes, int) else 0
    hints = [] if request.start is None else [Menu(states).choice_at(request.start)]
    hints = [each for each in hints if len(each) <= changes + len(states.base.controls.sites) or is_fewest]
    rng = np.random.default_rng(request.seed)
    budget = run.problem._usual_evaluations if request.stops_at_relaxation else request.budget
    value_without = None

    def spent(part: Run) -> int:
        return part.tally.evaluations if run.options.has_exact_budget else 0

    while True:
        share = TUNING.first_step_time_share if states.outage_conditions else TUNING.time_share
        part = run.on_part(stand_in.problem(), run.deadline.share(share))
        sizing = Sizing(part, changes, hints, rng)
        # A further pass keeps what the earlier ones found, and sizes a longer shortlist, so it never ends worse.
        for passes in range(1, math.ceil(request.method.effort) + 1):
            sizing.finalists = passes * TUNING.choice_finalists
            search = CountSearch(sizing, request, on_steps, budget - spent(part))
            counts = search.run(changes, is_fewest, goes_on=is_fewest or request.wants_verdict)
        run.tally.evaluations += part.tally.evaluations
        run.tally.ipopt_solves += part.tally.ipopt_solves
        budget -= spent(part)
        searched = [*counts.allowed[::-1], *filter(None, [counts.sufficient])]
        bests = list(dict.fromkeys(sizing.best(count, each) for count in searched for each in (on_steps, False)))
        if not (stand_in.outages or bests[0].violation or is_fewest) and stand_in.has_every_state:
            value_without = bests[0].objective
        secure_so_far = [each.x for each in bests if not each.violation]
        if run.deadline.passed or not stand_in.add_violated_outages(part.problem.states, secure_so_far):
            return sizing, counts, value_without
        hints = [each.choice for each in bests]


@dataclass(frozen=True, eq=False)
class _Settled:
    """A dispatch of the whole problem, with what is known of its origin."""

    candidate: Candidate
    modelled: ModelledPoint | None = None
    security: Security | None = None


def _gains(one: Candidate, other: Candidate) -> bool:
    """Return whether one dispatch is better than another by more than the solvers' tolerances."""
    if not (one.feasible and other.feasible):
        return one.violation < other.violation
    return one.objective < other.objective - 0.01 * MIN_USEFUL_GAIN * abs(other.objective)


class _Settler:
    """Turns the best choices of the stand-in into dispatches of the whole problem, for one count after another."""

    def __init__(self, run: Run, request: Request, carry_out: CarryOut, sizing: Sizing, stand_in: StandIn) -> None:
        self._run = run
        self._request = request
        self._carry_out = carry_out
        self._sizing = sizing
        self._stand_in = stand_in
        self._menu = Menu(run.problem.states)
        self._problem = run.problem
        if run.problem.states.max_changes is not None:
            self._problem = with_states(run.problem, run.problem.states.counting_changes())
            self._problem.evaluators = run.problem.evaluators
        changes = run.problem.states.max_changes
        self._limit = self._menu.site_count + changes if isinstance(changes, int) else len(self._menu)
        self._planned: set[Choice] = set()
        self.best = _Settled(self._scored(self._menu.start(())))
        self.reference: float | None = None

    def settle(self, count: int, is_last: bool) -> CountBest:
        """Return the best dispatch with at most `count` changes and devices. The counts must come in rising order."""
        states = self._problem.states
        on_steps = _is_discrete(self._problem, self._request)
        found = self._sizing.best(count, on_steps)
        if self._stand_in.has_every_state:
            self._take_reference(self._sizing.best(count, False))
            x = states.carried_from(self._sizing.menu.states, found.x)
            self._take(_Settled(self._scored(x), ModelledPoint(x, self._sizing.run.problem, found.optimum)))
        # The stand-in leaves these out: most states, limits on moves, some outages, and a search of the other steps.
        has_other_steps = on_steps and np.isin(self._menu.always_free, states.base.controls.stepped).any()
        relaxed = self._sizing.best(count, False)
        is_lost = not (relaxed.violation or self.best.candidate.feasible)
        is_open = bool(states.all_move_limits) or has_other_steps or is_lost or not self._stand_in.has_every_state
        is_small = len(states.base.grid) <= TUNING.max_small_grid_buses
        if is_open or (is_last and (states.outage_conditions or is_small)):
            finalists = self._sizing.ranked(count, False)[: TUNING.choices_settled if is_open and is_small else 0]
            first = relaxed if found.violation else found
            for each in (first, *finalists):
                if each is first or _gains(Candidate(each.x, each.objective, each.violation), self.best.candidate):
                    self._plan(each.choice)
        return CountBest(count, self.best.candidate)

    def _scored(self, x: Floats) -> Candidate:
        if self._request.stops_at_relaxation:
            (objective,), (violation,) = score_unrounded(self._problem, x[None], steps=False)
            return Candidate(x, float(objective), float(violation))
        return Candidate.best_of(self._problem.evaluate(x[None], self._run.options.evaluator))

    def _take(self, found: _Settled) -> None:
        if _gains(found.candidate, self.best.candidate):
            self.best = found
        elif found.security and not _gains(self.best.candidate, found.candidate):
            self.best = replace(self.best, security=found.security)
        elif np.array_equal(found.candidate.controls, self.best.candidate.controls):
            self.best = replace(found, security=self.best.security)

    def _take_reference(self, relaxed: Sized) -> None:
        """Lower the reference to this continuous optimum, if it holds in all states and pandapower confirms it."""
        if relaxed.violation or (self.reference is not None and self.reference <= relaxed.objective):
            return
        x = self._problem.states.carried_from(self._sizing.menu.states, relaxed.x)
        if not score_unrounded(self._problem, x[None], steps=False)[1][0]:
            self._lower_reference(self._sizing.run.verified_value(relaxed.x))

    def _lower_reference(self, value: float | None) -> None:
        self.reference = min((each for each in (self.reference, value) if each is not None), default=None)

    def _plan(self, choice: Choice) -> None:
        """Solve the whole problem with this choice fixed, as any problem without a choice is solved."""
        run = self._run
        request = self._request
        states = self._problem.states
        held = self._menu.held(choice)
        pinned = states.pinned(held, self._menu.start(choice))
        is_needed = not (self._stand_in.has_every_state or self._planned)
        if choice in self._planned or (run.deadline.passed and not is_needed) or len(held) == len(states.base.controls):
            return
        self._planned.add(choice)
        part = run.on_part(with_states(self._problem, pinned))
        method = replace(request.method, effort=1)
        own = Request(method, 0, request.seed, stops_at_relaxation=request.stops_at_relaxation, wants_verdict=False)
        if len(choice) > self._limit:  # Beyond the study's limit, any feasible steps will do.
            own = replace(own, near_enough=math.inf)
        outcome = self._carry_out(part, own)
        run.absorb(outcome.stages)
        self._lower_reference(outcome.reference.value)
        x = states.carried_from(pinned, outcome.best.controls)
        assert set(self._menu.choice_at(x)) <= set(choice), "a solve with a fixed choice must keep to that choice"
        modelled = part.modelled_best
        self._take(_Settled(self._scored(x), modelled and modelled._replace(x=x), outcome.reference.security))
