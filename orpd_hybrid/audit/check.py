"""`orpd.check`: does a solution hold the limits, does it give its claimed value, and how far is it from Ipopt's?"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from orpd_hybrid.audit.claims import Claim, Claims, judge_claim, read_claims
from orpd_hybrid.audit.reader.solution import read_solution
from orpd_hybrid.audit.rounding import Box, coarse_kinds, feasible_point, rounding_box
from orpd_hybrid.errors import InputError
from orpd_hybrid.problem import Problem, confirm, require_problem
from orpd_hybrid.result import Dispatch
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.verdict import Verdict, judge


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit(Dispatch):
    """Someone's dispatch, replayed as given. Only `verdict` and the claims allow for rounding."""

    source: str | None  # None for the network as it stands
    allowance: dict[str, float]  # how far each control may be from its printed value
    witness: dict[str, float] | None  # if only rounding breaks a limit: a feasible point that rounds to the controls
    claims: tuple[Claim, ...]

    @property
    def converged(self) -> bool:
        return self._verdict.converged

    @property
    def verdict(self) -> str:
        return "feasible" if self.feasible else "infeasible" if self.witness is None else "within_rounding"

    @property
    def passed(self) -> bool:
        """The limits hold, at least within rounding, and every claim is reproduced."""
        return self.verdict != "infeasible" and all(claim.reproduced for claim in self.claims)

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "source": self.source,
            "verdict": self.verdict,
            "converged": self.converged,
            "claims": [claim.to_dict() for claim in self.claims],
            "allowance": dict(self.allowance),
            "witness": self.witness and dict(self.witness),
        }

    def __repr__(self) -> str:
        return f"<Audit {self.problem.name}: {self.problem.objective} {self.value}, {self.verdict}>"


def check(
    problem: Problem,
    controls: object = None,
    *,
    column: str | int | None = None,
    claims: Claims | None = None,
    encoding: str | None = None,
) -> Audit:
    """Have pandapower replay a solution exactly as given.

    `controls` is a mapping from names to values, a sequence in the order of `problem.names`, a Result, a path or
    "kien2021". Without it the network is judged as it stands, on operating limits only, and Ipopt is not called.
    `column` picks one of a file's solutions. `claims` is like {"loss": "4.5128"}; text keeps trailing zeros.
    `encoding` is that of a text file, such as "cp1251"; by default it is found or guessed.
    """
    require_problem(problem)
    claimed = read_claims(claims)

    def named(x: Floats) -> dict[str, float]:
        return dict(zip(problem.names, x.tolist(), strict=True))

    if controls is None:
        if column is not None:
            raise InputError(f"There is no solution to take the column '{column}' from. Give one, or leave that out.")
        verdict, x = problem.as_it_stands, problem.initial
        judged = tuple(judge_claim(problem, *claim, verdict, None) for claim in claimed)
        return Audit(
            problem=problem,
            source=None,
            controls=named(x),
            allowance=named(np.zeros(len(x))),
            witness=None,
            claims=judged,
            reference=None,
            notices=(*problem.system.notices, *(claim.hint for claim in judged if claim.hint)),
            _verdict=verdict,
        )

    solution = read_solution(problem, controls, column, encoding)
    x, box = solution.values, rounding_box(problem, solution)
    with threadpool_limits(1):
        verdict = judge(problem.system, x, steps=problem.discrete)
        if verdict.feasible:
            confirm(problem, x)  # the evaluator must agree; far outside the limits, the two may differ
        witness = feasible_point(problem, box) if verdict.converged and not verdict.feasible else None
        judged = tuple(judge_claim(problem, *claim, verdict, box) for claim in claimed)
        reference, note = _reference(problem, *(witness or (x, verdict)))
    notices = [*problem.system.notices, *solution.notices, *_too_few_digits(problem, box), *filter(None, [note])]
    return Audit(
        problem=problem,
        source=solution.source,
        controls=named(x),
        allowance=named(box.allowance),
        witness=named(witness[0]) if witness else None,
        claims=judged,
        reference=reference,
        notices=(*notices, *(claim.hint for claim in judged if claim.hint)),
        _verdict=verdict,
    )


def holds_all_but_steps(verdict: Verdict) -> bool:
    """Whether the point is feasible in the continuous problem, of which the reference is an optimum."""
    return verdict.converged and all(found.kind == "control_step" for found in verdict.violations if found.enforced)


def _reference(problem: Problem, x: Floats, verdict: Verdict) -> tuple[float | None, str]:
    """The reference value and its note.

    If x beats Ipopt's local optimum and is feasible apart from the steps, Ipopt restarts from x, so that a poor
    reference does not make the gap look too small.
    """
    from orpd_hybrid.methods.reference import reference, refined_reference
    from orpd_hybrid.methods.run import Candidate, Run

    known, run = reference(problem), Run(problem)
    value = verdict.value(problem.objective)
    if value is None or not holds_all_but_steps(verdict):
        return known.value, known.note
    run.best = Candidate(x, value, 0.0)
    found = refined_reference(run, known, value)
    return found, known.note if found is None else ""


def _too_few_digits(problem: Problem, box: Box) -> Iterator[str]:
    if coarse := [kind.settings for kind in coarse_kinds(problem, box)]:
        yield (
            f"The {' and '.join(coarse)} have too few digits to tell much: rounding alone can hide a broken limit "
            "or explain a wrong claim. Ask for more decimals, or write out the trailing zeros if the values are exact."
        )
