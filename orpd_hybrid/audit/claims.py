"""A claimed value of an objective, and whether the solution gives it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from orpd_hybrid.audit.printed import Printed, plain_unit, read_number
from orpd_hybrid.audit.rounding import Box, furthest_value
from orpd_hybrid.audit.solution import as_text
from orpd_hybrid.errors import InputError, refuse_if_any, suggest
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.objectives import OBJECTIVES
from orpd_hybrid.verify.verdict import Verdict

Claims = Mapping[str, float | str] | Iterable[str]


@dataclass(frozen=True)
class Claim:
    objective: str
    claimed: float
    printed: str  # the claim with the digits that it was given in
    half_digit: float  # half of the last of them
    value: float | None  # pandapower's, at the controls as given
    nearest: float | None  # the nearest to the claim that was found among the points that round to those controls
    reproduced: bool

    def to_dict(self) -> dict[str, object]:
        keys = ("objective", "claimed", "value", "reproduced", "half_digit", "nearest")
        return {key: getattr(self, key) for key in keys}


def read_claims(claims: Claims | None) -> list[tuple[str, Printed]]:
    """From {"loss": "4.5128"} or ["loss=4.5128"]."""
    if isinstance(claims, Mapping):
        claims = [f"{objective}={as_text(value)}" for objective, value in claims.items()]
    if not isinstance(claims, Iterable | None):
        raise InputError(f"claims: cannot read a {type(claims).__name__}. Give a mapping like {{'loss': '4.5128'}}.")
    found, findings = [], []
    for claim in [claims] if isinstance(claims, str) else claims or []:
        objective, equals, number = (part.strip() for part in str(claim).partition("="))
        objective, printed = objective.lower(), read_number(number)
        if not equals:
            findings.append(f"'{claim}' names no objective and value. Write it like loss=4.5128.")
        elif objective not in OBJECTIVES:
            findings.append(f"'{claim}' has an unknown objective. {suggest(objective, OBJECTIVES)}")
        elif printed is None:
            findings.append(f"in '{claim}', '{number}' is no number. Write it like loss=4.5128.")
        elif printed.unit not in ("", plain_unit(OBJECTIVES[objective].unit) or "pu"):
            findings.append(f"'{claim}' is in another unit. Convert it to {OBJECTIVES[objective].unit or 'p.u.'}")
        else:
            found.append((objective, printed))
    refuse_if_any("--claim", findings)
    return found


def judge_claim(problem: Problem, objective: str, printed: Printed, verdict: Verdict, box: Box | None) -> Claim:
    """Reproduced if some point that rounds to the controls has a value that rounds to the claim."""
    claimed, half_digit = float(printed.number), float(printed.half_digit)
    nearest = value = verdict.value(objective)
    # Digits past the power flow's own accuracy cannot be held against a claim.
    allowed = max(half_digit, 1e-7 * max(abs(claimed), 1.0))
    if value is not None and abs(value - claimed) > allowed and box is not None and box.allowance.any():
        furthest = furthest_value(problem, box, objective, claimed)
        if furthest is not None:  # every value between the two is taken on the way there
            nearest = min(max(claimed, min(value, furthest)), max(value, furthest))
    reproduced = nearest is not None and abs(nearest - claimed) <= allowed
    return Claim(objective, claimed, f"{printed.number:f}", half_digit, value, nearest, reproduced)
