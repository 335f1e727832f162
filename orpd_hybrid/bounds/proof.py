"""Compares a dispatch, and the values claimed for it, with proven lower bounds."""

from dataclasses import dataclass
from typing import Any

from orpd_hybrid.audit.claims import Claim
from orpd_hybrid.bounds.bound import Bound, bound
from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.run import Progress
from orpd_hybrid.problem import Problem
from orpd_hybrid.result import Dispatch, Result, proven_gap_percent


@dataclass(frozen=True)
class Proof:
    """The lower bounds that were proven for a dispatch or a problem, and the claimed values to compare with them."""

    # The dispatch that is compared with the bounds, or the Problem if there are only claimed values and no dispatch.
    subject: Dispatch | Problem
    claims: tuple[Claim, ...]
    # The bounds by objective name. An objective is missing if the relaxation does not cover the problem.
    bounds: dict[str, Bound]
    notices: tuple[str, ...]

    @property
    def dispatch(self) -> Dispatch | None:
        return self.subject if isinstance(self.subject, Dispatch) else None

    @property
    def problem(self) -> Problem:
        return self.subject.problem if isinstance(self.subject, Dispatch) else self.subject

    @property
    def bound(self) -> Bound | None:
        """The lower bound on the problem's own objective, or None if no bound on it was computed."""
        return self.bounds.get(self.problem.objective)

    @property
    def proven_gap_percent(self) -> float | None:
        """The proven gap, 100 (value - bound) / |value|, or None if the dispatch is infeasible or has no bound."""
        if not (self.bound and self.dispatch and self.dispatch.feasible):
            return None
        gap = proven_gap_percent(self.dispatch.value, self.bound.bound)
        return None if gap is None or gap < 0 else gap

    def rules_out(self, claim: Claim) -> bool:
        found = self.bounds.get(claim.objective)
        return found is not None and found.rules_out(claim.claimed, claim.half_digit)

    def is_reached(self, claim: Claim) -> bool:
        """Return whether a known feasible dispatch is as good as the claim, so that no bound can rule the claim out."""
        found = self.bounds.get(claim.objective)
        return found is not None and found.best is not None and found.best <= claim.claimed + claim.half_digit

    def added_to(self, document: dict[str, Any]) -> dict[str, Any]:
        """Return a copy of the JSON document of a result or an audit, with the proven lower bounds added."""
        added = {
            **document,
            "bound": self.bound.bound if self.bound else None,
            "proven_gap_percent": self.proven_gap_percent,
            "proven_infeasible": any(each.infeasible for each in self.bounds.values()),
            "notices": list(dict.fromkeys([*document["notices"], *self.notices])),
        }
        if self.claims:
            lowest = {objective: each.bound for objective, each in self.bounds.items()}
            added["claims"] = [
                {**claim.to_dict(), "bound": lowest.get(claim.objective), "impossible": self.rules_out(claim)}
                for claim in self.claims
            ]
        return added


def prove(
    subject: Dispatch | Problem,
    claims: tuple[Claim, ...] = (),
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Proof:
    """Prove a lower bound on the subject's objective, and on each objective that has a claimed value.

    The controls stay discrete or continuous, as the problem has them.
    """
    problem = subject if isinstance(subject, Problem) else subject.problem
    best = subject if isinstance(subject, Result) and subject.feasible else None
    bounds: dict[str, Bound] = {}
    notices: list[str] = []
    for objective in dict.fromkeys([problem.objective, *(claim.objective for claim in claims)]):
        try:
            same = objective == problem.objective
            asked = problem if same else Problem(problem.name, problem.states, objective, problem.discrete, None)
            aim = max((each.claimed + each.half_digit for each in claims if each.objective == objective), default=None)
            known = best if same else None
            bounds[objective] = bound(asked, time_limit=time_limit, best=known, claim=aim, progress=progress)
            notices += bounds[objective].notices
        except InputError as error:  # the dispatch is still reported, without a bound
            notices.append(f"There is no bound. {error}")
    return Proof(subject, claims, bounds, tuple(notices))
