"""Audits one solution on one problem: its limits, its claimed values, and its gap to Ipopt's optimum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orpd_hybrid.audit.claims import Claim, Claimed, judge_claim, table_results
from orpd_hybrid.audit.rounding import Box, coarse_kinds, feasible_point, rounding_box
from orpd_hybrid.core.controls import Kind
from orpd_hybrid.explain.change import Change
from orpd_hybrid.problem import Problem, confirm, working_copy
from orpd_hybrid.result import Dispatch
from orpd_hybrid.solutions.held import unit_scales
from orpd_hybrid.solutions.spelling import Quantity
from orpd_hybrid.solutions.values import Solution
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.conditions import own_settings_verdict, verdict_notices
from orpd_hybrid.verify.switching import switching_notices
from orpd_hybrid.verify.verdict import Verdict

# Rounding the voltages, taps and shunts moves the slack's output by less than this share of the loss.
_LOSS_SHARE = 0.02


@dataclass(frozen=True)
class OtherStudy:
    """Another built-in study of the audited grid that the solution fits.

    The solution fits if it gives the claimed objective values there or, without claims, if it holds the limits.
    """

    study: str
    """The name of the built-in study."""
    verdict: str
    """The outcome of the limit check there, as in `Audit.verdict`."""
    value: float | None
    """The objective's value there."""
    differences: tuple[str, ...]
    """Phrases that say how this variant differs from the audited study."""
    decisive: bool
    """False if the controls are printed with too few digits to confirm or refute a claimed objective value."""

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "differences": list(self.differences)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit(Dispatch):
    """The outcome of checking a given dispatch with pandapower's power flow, at exactly the given control values.

    Only `verdict` and the tests of claimed objective values allow for the rounding of the printed digits.
    """

    source: str | None
    """Where the solution came from, or None if the network's own settings were audited."""
    allowance: dict[str, float]
    """How far each control may be from its printed value because of rounding, by name."""
    witness: dict[str, float] | None
    """A feasible point that rounds to the given controls, if those are infeasible and such a point was found."""
    claims: tuple[Claim, ...]
    """The test of each claimed objective value."""
    table_results: tuple[Claim, ...] = ()
    """The objective values that the solution's table prints. They are tested like claims, but a mismatch does not fail
    the audit.
    """
    other_studies: tuple[OtherStudy, ...] = ()
    """The other built-in studies of the same grid whose data and limits the solution fits, best fit first."""
    studies_tried: tuple[str, ...] = ()
    """The names of the other built-in studies of the same grid that the solution was tried on."""
    # A feasible control vector that rounds to the printed, infeasible one, and pandapower's check of that vector.
    _witnessed: tuple[Floats, Verdict] | None = None

    @property
    def _change(self) -> Change:
        change = super()._change
        return replace(change, before=change.after) if self.source is None else change

    @property
    def _unclaimed_results(self) -> list[Claim]:
        """The objective values printed in the solution's table that the user did not also ask to test as claims."""
        claimed = {(claim.objective, claim.printed) for claim in self.claims}
        return [each for each in self.table_results if (each.objective, each.printed) not in claimed]

    @property
    def converged(self) -> bool:
        """Whether pandapower's power flow converges at the given controls."""
        return self._verdict.converged

    @property
    def verdict(self) -> str:
        """The outcome of the limit check: "feasible", "within_rounding" or "infeasible".

        "within_rounding" means that the printed controls violate a limit, but some feasible point rounds to them.
        """
        if self.feasible:
            return "feasible"
        return "infeasible" if self.witness is None else "within_rounding"

    @property
    def passed(self) -> bool:
        """Whether the limits hold and every claimed objective value is reproduced, allowing for printed rounding."""
        return self.verdict != "infeasible" and all(claim.reproduced for claim in self.claims)

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "source": self.source,
            "verdict": self.verdict,
            "converged": self.converged,
            "claims": [claim.to_dict() for claim in self.claims],
            "table_results": [each.to_dict() for each in self.table_results],
            "allowance": dict(self.allowance),
            "witness": self.witness and dict(self.witness),
            "other_studies": [each.to_dict() for each in self.other_studies],
            "studies_tried": list(self.studies_tried),
        }

    def __repr__(self) -> str:
        return f"<Audit {self.problem.name}: {self.problem.objective} {self.value}, {self.verdict}{self._left_out}>"


def audit_network(problem: Problem, claimed: Claimed) -> Audit:
    """Audit the network at its own settings, against the operating limits only."""
    verdict = own_settings_verdict(problem.states) if problem.states.outage_conditions else problem.as_it_stands
    x = problem.states.from_rows(problem.system.controls.initial)
    judged = tuple(judge_claim(problem, *claim, verdict, None) for claim in claimed)
    return Audit(
        problem=problem,
        source=None,
        controls=_named(problem, x),
        allowance=_named(problem, np.zeros(len(x))),
        witness=None,
        claims=judged,
        reference=None,
        notices=(*_notices_of(problem, x, verdict), *(claim.hint for claim in judged if claim.hint)),
        _verdict=verdict,
    )


def audit_solution(problem: Problem, solution: Solution, claimed: Claimed) -> Audit:
    """Check a solution's limits and claimed objective values with pandapower.

    Ipopt's continuous optimum, the slowest part of an audit, is not computed here. `with_reference` adds it.
    """
    x = solution.values
    # Where a power flow diverges from its usual start, this copy of the problem may hold a better start from Ipopt.
    working = working_copy(problem)
    box = rounding_box(problem, solution)
    # Far outside the limits, this package's fast power flow and pandapower's may differ, so their agreement is checked
    # only at a feasible point.
    verdict = confirm(problem, x, only_feasible=True)
    witness = feasible_point(working, box) if verdict.converged and not verdict.feasible else None
    judged = tuple(judge_claim(working, *claim, verdict, box) for claim in claimed)
    hints = [*(claim.hint for claim in judged if claim.hint), *_other_slack_output(problem, solution, verdict)]
    return Audit(
        problem=problem,
        source=solution.source,
        controls=_named(problem, x),
        allowance=_named(problem, box.allowance),
        witness=_named(problem, witness[0]) if witness else None,
        claims=judged,
        table_results=tuple(judge_claim(working, *each, verdict, box) for each in table_results(problem, solution)),
        reference=None,
        notices=(*_notices_of(problem, x, verdict), *solution.notices, *_too_few_digits(problem, box), *hints),
        _verdict=verdict,
        _witnessed=witness,
    )


def with_reference(audit: Audit) -> Audit:
    """Return the audit with `reference` set to the objective value of Ipopt's optimum with continuous controls."""
    reference, note = _reference(audit.problem, *(audit._witnessed or (audit._x, audit._verdict)))
    return replace(audit, reference=reference, notices=(*audit.notices, *filter(None, [note])))


def _notices_of(problem: Problem, x: Floats, verdict: Verdict) -> tuple[str, ...]:
    notices = [*problem.system.notices, *verdict_notices(verdict), *switching_notices(problem.states, x, verdict)]
    if verdict.converged and verdict.value(problem.objective_function) is None:
        notices.append(f"The objective '{problem.objective}' is NaN or infinite at these settings.")
    return tuple(notices)


def _named(problem: Problem, x: Floats) -> dict[str, float]:
    return problem.states.named(x)


def holds_all_but_steps(verdict: Verdict) -> bool:
    """Return whether pandapower found the point feasible, except that taps and shunts may lie between their steps.

    That is the feasibility which Ipopt's continuous problem requires.
    """
    return verdict.converged and all(found.kind == "control_step" for found in verdict.violations if found.enforced)


def _reference(problem: Problem, x: Floats, verdict: Verdict) -> tuple[float | None, str]:
    """Return the objective value of Ipopt's continuous optimum, and a note on that value for the user.

    x is the audited control vector. If x beats Ipopt's local optimum and holds every limit (taps and shunts may lie
    between their steps), Ipopt restarts from x, so that a poor local optimum does not make x look nearly optimal.
    """
    from orpd_hybrid.methods.plan import lowered_reference, reference
    from orpd_hybrid.methods.run import Run

    value = verdict.value(problem.objective_function) if holds_all_but_steps(verdict) else None
    found = lowered_reference(Run(problem), reference(problem), x, value)
    return found.value, found.note if value is None or found.value is None else ""


def _other_slack_output(problem: Problem, solution: Solution, verdict: Verdict) -> Iterator[str]:
    """Yield a notice if the slack output in the solution's table differs from the power flow's.

    A table that understates the slack's output understates its cost and loss too.
    """
    grid = problem.system.grid
    if not verdict.point or len(solution.slack_outputs) != 1 or grid.is_slack.sum() != 1:
        return
    (printed,) = solution.slack_outputs
    found_mw = verdict.point.slack_p_mw
    scales = unit_scales(Quantity.ACTIVE_OUTPUT, grid.base_mva)
    units = [printed.unit] if printed.unit and printed.unit in scales else ["mw", "pu"]
    scale = min((float(scales[unit]) for unit in units), key=lambda each: abs(float(printed.number) * each - found_mw))
    rounding_mw = (
        solution.half_digit[problem.system.controls.of_kind(Kind.OUTPUT)].sum() + float(printed.half_digit) * scale
    )
    if abs((given_mw := float(printed.number) * scale) - found_mw) > rounding_mw + _LOSS_SHARE * verdict.point.loss_mw:
        yield f"The table gives the slack {given_mw:.7g} MW, but the power flow needs {found_mw:.7g} MW from it."


def _too_few_digits(problem: Problem, box: Box) -> Iterator[str]:
    """Yield a notice if some controls are printed so coarsely that rounding could hide a violation."""
    if coarse := [kind.settings for kind in coarse_kinds(problem, box)]:
        yield (
            f"The {' and '.join(coarse)} have too few digits to tell much: rounding alone can hide a broken limit "
            "or explain a wrong claim. Ask for more decimals, or write out the trailing zeros if the values are exact."
        )
