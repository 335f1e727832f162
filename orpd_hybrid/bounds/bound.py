"""`orpd.bound`, which proves a lower bound on the objective of every feasible dispatch."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.bounds.choice import with_options
from orpd_hybrid.bounds.cliques import Clique
from orpd_hybrid.bounds.incumbent import Incumbent
from orpd_hybrid.bounds.model.forms import has_form, needs_cap
from orpd_hybrid.bounds.model.terms import Unrelaxable
from orpd_hybrid.bounds.relaxation import Relaxation, require_covered, system_to_relax, uncovered_physics, work
from orpd_hybrid.bounds.search import BoundSearch
from orpd_hybrid.core.fingerprint import are_the_same
from orpd_hybrid.core.objectives.loss import Loss
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.errors import InputError, VerificationError, abridge
from orpd_hybrid.methods.run import Progress, Run
from orpd_hybrid.methods.solve import solve
from orpd_hybrid.methods.states.chunks import for_each_state
from orpd_hybrid.problem import Problem, require_problem, with_states
from orpd_hybrid.result import ABOUT_ZERO, FORMAT, Result, proven_gap_percent
from orpd_hybrid.util.deadline import Deadline

# The proven bound is lowered by this share, which is the accuracy to which the relaxation's power flow equations are
# checked against pandapower.
_AGREEMENT = 1e-6
# To refute a claimed objective value, the search tries to prove a lower bound that is this share above the claim. The
# bound then still exceeds the claim after it has been lowered by its safety margin (_AGREEMENT) and rounded down.
_CLAIM_MARGIN = 3e-6
_DIGITS = 7  # the bound is rounded down to this many significant digits
# The user is told that the lower bound is weak if it is more than this share below the best known objective value.
_WEAK_SHARE = 0.05
_WEAK = (
    "This bound is weak, or the best dispatch known is poor: so wide a gap does not tell which. "
    "More time, given as a time limit, may tighten the bound."
)
_NOT_AIMED = "With states or outages the bound is not aimed at the claim. A time limit tightens it further."
_ANY_NUMBER_OF_CHANGES = (
    'With max_changes = "fewest", any number of changes is feasible, and the bound holds for them all. '
    "To bound the dispatches with few changes, set max_changes to a number."
)
# Without a time limit, bound tightening stops at this relative gap between the lower bound and the best known value.
_DEFAULT_GAP = 4.8e-5
# With a time limit, bound tightening stops at this relative gap between the lower bound and the best known value. The
# feasibility tolerances move the objective by about this much.
_MIN_GAP = 1e-5
# With sites or `max_changes`, branching stops at this relative gap. Devices can take so much off a feeder's loss that
# the tolerances move the rest by nearly this much.
_CHOICE_GAP = 1e-4

# The following limits trade run time for a tighter bound. Their seconds are not measured: `relaxation.work` estimates
# them from the size of the conic program.
_DEFAULT_WORK = 9.0  # the estimated seconds of bound tightening when there is no time limit
_MAX_DEFAULT_SOLVES = 70
_CHOICE_WORK = 12.0  # the estimated seconds of branching on sites or `max_changes` when there is no time limit
# A relaxation with larger cliques (semidefinite blocks) is tried only if the bound is more than this share below the
# best known value. A smaller gap closes sooner with many cheap solves than with a few tighter ones.
_MIN_GAP_FOR_LARGER_CLIQUES = 0.02
# The relaxation's cliques (semidefinite blocks) may be enlarged while the time budget still allows this many solves.
_WANTED_SOLVES = 25
_MIN_USEFUL_SOLVES = 8  # bound tightening is skipped if the budget allows fewer solves than this
# If one solve of the semidefinite relaxation is estimated to take more seconds than this, the second-order cone
# relaxation is used instead.
_MAX_SEMIDEFINITE_WORK = 60.0


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """A proven lower bound: no dispatch that pandapower finds feasible has an objective below `bound`."""

    problem: Problem
    """The problem that the bound is for."""
    bound: float | None
    """The proven lower bound. It is None if nothing is proven, or if the problem is infeasible."""
    best: float | None
    """The best objective value that pandapower has confirmed, or None if no feasible point is known."""
    infeasible: bool
    """Whether it is proven that no feasible dispatch exists."""
    relaxation: str
    """The relaxation that gave the bound: "semidefinite" or "cone"."""
    solves: int
    """The number of conic programs that were solved."""
    seconds: float
    """How long the whole call took."""
    notices: tuple[str, ...]
    """Sentences on what was assumed, and on why a bound is weak or missing."""
    best_result: Result | None = None
    """The result whose dispatch has the objective value `best`."""

    @property
    def gap_percent(self) -> float | None:
        """100 (best - bound) / abs(best), which is the most that any dispatch could still save, in percent."""
        return proven_gap_percent(self.best, self.bound)

    def rules_out(self, claimed: float, half_last_digit: float = 0.0) -> bool:
        """Return whether every objective value that rounds to a claimed one is proven impossible.

        Args:
            claimed: The claimed objective value.
            half_last_digit: The claim's largest rounding error, such as 0.005 for a value printed as 4.51.
        """
        return self.infeasible or (self.bound is not None and bool(claimed + abs(half_last_digit) < self.bound))

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the bound's JSON (docs/bounds.md)."""
        return {
            "format": FORMAT,
            "study": self.problem.name,
            "objective": self.problem.objective,
            "discrete": self.problem.discrete,
            "bound": self.bound,
            "best": self.best,
            "gap_percent": self.gap_percent,
            "infeasible": self.infeasible,
            "relaxation": self.relaxation,
            "solves": self.solves,
            "seconds": self.seconds,
            "notices": list(self.notices),
        }

    def __repr__(self) -> str:
        found = "infeasible" if self.infeasible else f"{self.problem.objective} >= {self.bound}, best {self.best}"
        return f"<Bound {self.problem.name}: {found}>"


def bound(
    problem: Problem,
    *,
    time_limit: float | None = None,
    best: Result | None = None,
    claim: float | None = None,
    progress: Progress | None = None,
) -> Bound:
    """Prove a lower bound on the problem's objective, by a convex relaxation (docs/bounds.md).

    Args:
        problem: The problem, from `load`. The bound is for discrete or continuous controls, as the problem has them.
        time_limit: The seconds for which bound tightening and branching go on. Without it, the number of conic solves
            does not depend on the clock, so the result is repeatable.
        best: A `Result` of the same problem, to compare the bound with. Without it, `solve` is called to get one. While
            the best value is more than 1% above the bound, the hybrid method searches for a better dispatch.
        claim: A claimed objective value. The first attempt is then to prove that the bound is above it, which may take
            several times as long.
        progress: A function that is called with the name of each stage, and with the share of it that is done or None.

    Returns:
        The bound, with the best value that is known and the gap between them.
    """
    began = time.perf_counter()
    require_problem(problem)
    if time_limit is not None and not (isinstance(time_limit, Real) and 0 < time_limit < math.inf):
        raise InputError(f"The time limit is {time_limit!r}; give a positive, finite number of seconds.")
    if best is not None and not (isinstance(best, Result) and _is_same(best.problem, problem)):
        raise InputError(f"bound: best is {best!r}, which is no Result of {problem!r}. Give one, or leave it out.")
    if claim is not None and not (isinstance(claim, Real) and math.isfinite(claim)):
        raise InputError(f"bound: claim is {claim!r}; give a finite number, or leave it out.")
    require_covered(problem)

    deadline = Deadline.after(time_limit)
    if best is None:
        best = solve(problem, time_limit=time_limit and time_limit / 2, progress=progress)
    incumbent = Incumbent(best, progress)
    with threadpool_limits(1):
        if problem.states.is_one_condition:
            aim = -math.inf if claim is None else claim + _CLAIM_MARGIN * abs(claim)
            prover = _Prover(problem, incumbent, deadline, progress or (lambda step, share: None), aim)
            proven, kind, solves, found = prover.result()
        else:
            proven, kind, solves, found = _of_the_states(problem, deadline, progress)
            if claim is not None:
                found.append(_NOT_AIMED)
            if math.isfinite(proven):
                incumbent.search_on(proven, deadline)
    value = incumbent.value
    infeasible = proven == math.inf
    lowest = _rounded_down(proven, problem.objective_function.lowest)
    if value is not None and (infeasible or (lowest is not None and lowest > value + ABOUT_ZERO**2)):
        raise VerificationError(
            f"{problem.name}: pandapower finds a feasible {problem.objective} of {value}, and the relaxation excludes "
            "it. No bound is given. Please report this with the network."
        )
    notices = [*problem.system.notices, *found]
    if lowest is not None and problem.states.max_changes == "fewest":
        notices.append(_ANY_NUMBER_OF_CHANGES)
    elif value is not None and lowest is not None and value - lowest > max(abs(value) * _WEAK_SHARE, ABOUT_ZERO):
        notices.append(_WEAK)
    seconds = time.perf_counter() - began
    best_result = None if value is None else incumbent.result
    return Bound(problem, lowest, value, infeasible, kind, solves, seconds, tuple(notices), best_result)


class _Proven(NamedTuple):
    """A lower bound before rounding, with the relaxation and the number of solves that proved it."""

    value: float  # the lower bound; inf if no feasible point exists, and -inf if nothing is proven
    relaxation: str
    solves: int
    notices: list[str]


def _of_the_states(problem: Problem, deadline: Deadline, progress: Progress | None) -> _Proven:
    """Return a lower bound for a problem with several states or outages: the weighted mean of the states' bounds.

    Each state (operating point) is bounded alone, without its outages. This is valid because shared controls, limits on
    switching between states, and outages can only raise the optimum. So each state may also choose its own sites and
    changes.
    """
    states = problem.states.with_outages(()).unlinked()
    if isinstance(states.max_changes, int) and not _starts_agree(problem.states):
        states = replace(states, max_changes=len(states.counted))
    run = Run(with_states(problem, states), deadline=deadline, progress=progress)
    each = for_each_state(run, [_of_one_state] * len(states), "bound", seconds_each=_DEFAULT_WORK)
    values = np.array([one.value for one in each])
    counted = states.weights > 0
    value = math.inf if (values == math.inf).any() else float(states.weights[counted] @ values[counted])
    notices = list(dict.fromkeys(notice for one in each for notice in one.notices))
    if len(problem.states.linked) or problem.states.outage_conditions:
        notices.append(
            "The bound takes each state alone and intact, so what links them and outages cost is in the gap."
        )
    kind = "cone" if any(one.relaxation == "cone" for one in each) else each[0].relaxation
    return _Proven(value, kind, sum(one.solves for one in each), notices)


def _starts_agree(states: States) -> bool:
    """Return whether each state alone counts the same settings as unchanged as the whole problem does."""
    initial = states.controls.initial[states.columns]
    return all((states.system(Condition(at)).controls.initial == row).all() for at, row in enumerate(initial))


def _of_one_state(run: Run) -> _Proven:
    best = solve(run.problem, time_limit=run.deadline.share(0.5).as_time_limit())
    return _Prover(run.problem, Incumbent(best), run.deadline, lambda step, share: None, searches_on=False).result()


def _is_same(one: Problem, other: Problem) -> bool:
    return (one.objective, one.discrete) == (other.objective, other.discrete) and are_the_same(one.states, other.states)


def _rounded_down(proven: float, floor: float) -> float | None:
    """Lower a proven bound by a small relative safety margin and round it down, but not below `floor`.

    Return None if `proven` is infinite.
    """
    if not math.isfinite(proven):
        return None
    lowest = float(Context(_DIGITS, ROUND_FLOOR).create_decimal(proven - _AGREEMENT * abs(proven)))
    return max(lowest, floor)


class _Prover:
    """Computes the lower bound for one state, choosing the convex relaxation and the number of solves to spend."""

    def __init__(
        self,
        problem: Problem,
        incumbent: Incumbent,
        deadline: Deadline,
        progress: Progress,
        aim: float = -math.inf,
        searches_on: bool = True,
    ) -> None:
        self._problem = problem
        self._incumbent = incumbent
        self._deadline = deadline
        self._progress = progress
        self._searches_on = searches_on
        self.kind = "cone"
        self.solves = 0
        self._aim = aim
        self.notices: list[str] = []

    @property
    def _best(self) -> float | None:
        return self._incumbent.value

    def result(self) -> _Proven:
        return _Proven(self._run(), self.kind, self.solves, self.notices)

    def _run(self) -> float:
        problem = self._problem
        best = self._best
        objective = self._problem.objective_function
        self._progress("bound: relaxation", None)
        if not has_form(objective):
            self.notices.append(f"There is no bound: '{objective.name}' has no relaxation.")
            return -math.inf
        if physics := uncovered_physics(system_to_relax(problem.system)):
            self.notices.append(f"There is no bound: the relaxation does not cover {abridge(physics)}.")
            return -math.inf
        most = problem.states.max_changes
        system, choice = with_options(problem.system, most if isinstance(most, int) else None)
        system = system_to_relax(system)
        self.notices += choice.notices
        if needs_cap(objective) and best is None:
            # The loss is bounded here only to test for infeasibility, so the value that the user claimed for the
            # problem's own objective does not apply.
            self._aim = -math.inf
            if self._prove(Relaxation(system, Loss(), problem.discrete, choice=choice)) == math.inf:
                return math.inf
            self.notices.append(
                f"There is no bound: bounding the {objective.title} needs a feasible dispatch to start from."
            )
            return -math.inf
        cap = max(1.001 * (best or 0.0), 1e-3)
        try:
            relaxation = Relaxation(system, objective, problem.discrete, cap, choice)
        except Unrelaxable as error:
            self.notices.append(f"There is no bound: '{objective.name}' uses {error}.")
            return -math.inf
        return self._prove(relaxation)

    def _prove(self, relaxation: Relaxation) -> float:
        """Return the highest lower bound proven by ever tighter relaxations, then by bound tightening and branching."""
        deadline = self._deadline
        objective = relaxation.objective
        ranges = relaxation.ranges
        self.notices += dict.fromkeys([*objective.notices, *relaxation.formulas.notices])
        if ranges.is_empty:
            return math.inf
        unlimited = relaxation.prove_ceilings(deadline)
        if unlimited and not deadline.passed:
            labels = self._problem.system.grid.labels
            raise InputError(
                f"{self._problem.name}: the bound needs a ceiling on every voltage, and none follows from the study at "
                f"{abridge(labels[node] for node in unlimited if node < len(labels))}. Give those buses upper limits."
            )
        proven = -math.inf
        for kind, cliques in self._relaxations(relaxation):
            if kind == "semidefinite" and work(cliques) > _MAX_SEMIDEFINITE_WORK:
                self.notices.append(
                    "The grid is too large for the semidefinite relaxation: this is the weaker cone one."
                )
                break
            relaxation.use(cliques)
            root = relaxation.solve(ranges, deadline)
            cost = work(cliques)
            self.solves = self.solves + 1
            if objective.value(root.bound) > proven:
                proven = objective.value(root.bound)
                self.kind = kind
            is_near = self._best is not None and self._best - proven < _MIN_GAP_FOR_LARGER_CLIQUES * abs(self._best)
            if deadline.passed or proven == math.inf or (kind == "semidefinite" and is_near):
                break
        has_choice = bool(ranges.quotas)
        if math.isfinite(proven) and self._searches_on and not has_choice:
            # A better dispatch lowers the objective cut-off, the value above which bound tightening may discard points.
            # The variables' ranges can then be narrowed further.
            self._incumbent.search_on(proven, deadline)
        if math.isfinite(proven) and not deadline.passed:
            most, enough = self._effort(cost, has_choice)
            if most >= _MIN_USEFUL_SOLVES:
                search = BoundSearch(relaxation, most, deadline, self._show_progress)
                proven = max(proven, search.improve(root, self._best, enough, self._aim))
                self.solves += search.solves
        if math.isfinite(proven) and self._searches_on and has_choice:
            # The first bound of a choice uses every option, so only the last one can show that the dispatch is poor.
            self._incumbent.search_on(proven, deadline)
        if proven == -math.inf:
            cause = "the time limit came first" if deadline.passed else "the solver gave nothing to prove one with"
            self.notices.append(f"There is no bound: {cause}.")
        return proven

    def _effort(self, cost: float, has_choice: bool) -> tuple[float, float]:
        """Return how many solves of this estimated cost may follow, and the relative gap at which they stop."""
        if math.isfinite(self._deadline.at):
            return math.inf, _CHOICE_GAP if has_choice else _MIN_GAP
        if has_choice:
            return _CHOICE_WORK // cost, _CHOICE_GAP
        return min(_MAX_DEFAULT_SOLVES, _DEFAULT_WORK // cost), _DEFAULT_GAP

    def _relaxations(self, relaxation: Relaxation) -> Iterator[tuple[str, list[Clique]]]:
        """Yield each convex relaxation to try: its name, and its cliques (the voltages in each semidefinite block).

        Each relaxation is tighter than the previous one, and takes longer to solve.
        """
        deadline = self._deadline
        if deadline.passed:
            return
        yield "cone", relaxation.cliques(semidefinite=False)
        # Branching on a choice takes many solves, so it gets the cheapest relaxation that is tight on its grid.
        has_choice = bool(relaxation.ranges.quotas)
        if has_choice and relaxation.is_radial:
            return
        usual = relaxation.cliques(semidefinite=True)
        yield "semidefinite", usual
        if has_choice:
            return
        budget = deadline.seconds_left if math.isfinite(deadline.at) else _DEFAULT_WORK
        larger = relaxation.cliques(True, min(budget / _WANTED_SOLVES, _MAX_SEMIDEFINITE_WORK))
        if larger != usual:
            yield "semidefinite", larger

    def _show_progress(self, share: float) -> None:
        self._progress("bound: tightening", None if math.isfinite(self._deadline.at) else share)
