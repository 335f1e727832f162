"""Checks each point of a published Pareto front against the front that this package has traced."""

from collections.abc import Sequence

import numpy as np

from orpd_hybrid.audit.audit import audit_solution
from orpd_hybrid.audit.claims import Claim
from orpd_hybrid.core.violation import kind_in_words
from orpd_hybrid.front.aiming import ON_FRONT, Point, ReferencePointSolver, values_of
from orpd_hybrid.front.front import Judged
from orpd_hybrid.front.geometry import ideal_and_spans
from orpd_hybrid.front.reader import PublishedPoint
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import Deadline


def judge_row(
    problem: Problem,
    names: Sequence[str],
    front: Sequence[Point],
    solver: ReferencePointSolver | None,
    row: int,
    given: PublishedPoint,
    deadline: Deadline,
) -> Judged:
    """Classify one point of a published front: infeasible, not reproduced, dominated, on the front or beyond it.

    `solver` is None if no feasible point was found, so that there is no front to compare with.
    """
    stated = {name: float(each.number) for name, each in zip(names, given.values, strict=True)}
    values = np.array(list(stated.values()))
    verified = given.solution is not None
    if given.solution is not None:
        audit = audit_solution(problem, given.solution, list(zip(names, given.values, strict=True)))
        if audit.verdict == "infeasible":
            worst = next((each for each in audit.violations if each.enforced), None)
            reason = f"{kind_in_words(worst.kind)} at {worst.label}" if worst else "the power flow diverges"
            return Judged(row, "infeasible", stated, verified, reason=reason)
        if wrong := [_as_found(each) for each in audit.claims if not each.reproduced]:
            return Judged(row, "not_reproduced", stated, verified, reason=", ".join(wrong))
        # The objective values that were recomputed from the published controls are more accurate than the published
        # values, which have few digits.
        values = np.array([each.nearest for each in audit.claims])
    if solver is None:
        return Judged(row, "beyond_front", stated, verified, reason="no feasible point was found")
    known = values_of(front)
    best, spans = ideal_and_spans(known)
    # A front of one point has no extent to scale by, so distances are relative to that point's values.
    if len(front) == 1:
        spans = np.maximum(abs(best), spans)
    # A published point that the traced front already dominates needs no further solve.
    if _dominance_margin(values, known, spans) <= ON_FRONT and not deadline.passed:
        found = solver.solve(values, deadline)
        if found:
            known = np.vstack([known, values_of([found])])
    distance = _dominance_margin(values, known, spans)
    # Beyond the end of the front, a point may match the best value of one objective and still be far worse than
    # necessary in another.
    if distance >= -ON_FRONT and ((values - best) / spans).max() > 1 + ON_FRONT:
        distance = max(distance, _weak_dominance_margin(values, known, spans))
    if distance > ON_FRONT:
        status = "dominated"
    elif distance >= -ON_FRONT:
        status = "on_front"
    else:
        status = "beyond_front"
    reason = "the time limit came before a solve aimed at it" if deadline.passed and status != "dominated" else ""
    return Judged(row, status, stated, verified, distance, reason)


def _as_found(claim: Claim) -> str:
    return f"{claim.objective} is {'not finite' if claim.value is None else format(claim.value, '.7g')}"


def _dominance_margin(values: Floats, known: Floats, spans: Floats) -> float:
    """Return the largest margin by which one `known` point beats `values` in every objective at once.

    Each objective's difference is divided by its entry in `spans`.
    """
    return float(((values - known) / spans).min(axis=1).max())


def _weak_dominance_margin(values: Floats, known: Floats, spans: Floats) -> float:
    """Return the largest margin by which a `known` point beats `values` in one objective, while no worse in the others.

    Each objective's difference is divided by its entry in `spans`. A scaled difference within the tolerance ON_FRONT
    counts as no worse.
    """
    gains = (values - known) / spans
    return float(gains[gains.min(axis=1) >= -ON_FRONT].max(initial=-np.inf))
