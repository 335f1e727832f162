"""Reads the claimed values of objectives, and judges whether a solution reproduces them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal

from orpd_hybrid.audit.rounding import Box, coarse_kinds, crossing_point, furthest_point
from orpd_hybrid.core.objectives import OBJECTIVES, objective_named, objective_on
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.errors import InputError, refuse_if_any, suggest
from orpd_hybrid.explain.units import Unit
from orpd_hybrid.problem import Problem, score_unrounded, verdict_on, with_states
from orpd_hybrid.solutions.labels import in_own_unit
from orpd_hybrid.solutions.values import Solution
from orpd_hybrid.tables.numbers import Printed, may_be_thousands, plain_unit, read_number
from orpd_hybrid.tables.sheet import as_text
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.verdict import Verdict

Claims = Mapping[str, float | str] | Iterable[str]
Claimed = list[tuple[str, Printed]]  # Each claim is an objective's name and the value as printed.
# A claim that comes within this share of the true value after a change of unit is probably in that unit.
_UNIT_HINT_TOLERANCE = 0.1
# This relative margin is well above any difference in objective value between this package's fast power flow and
# pandapower's.
_EVALUATOR_MARGIN = 1e-5


@dataclass(frozen=True)
class Claim:
    """A claimed value of an objective, and whether the solution reproduces it."""

    objective: str
    """The name of the objective."""
    claimed: float
    """The claimed value."""
    printed: str
    """The claimed value as text, with the digits that it was given with."""
    half_digit: float
    """Half a unit in the last printed digit of the claimed value, which is its largest rounding error."""
    value: float | None
    """The objective value that pandapower finds at the controls as given."""
    nearest: float | None
    """The objective value nearest to the claimed one, among the points found that round to the printed controls."""
    reproduced: bool
    """Whether the solution gives the claimed value, allowing for the rounding of both."""
    range: tuple[float, float] | None = None
    """The lowest and highest objective values among the points that round to the printed controls. It is set only if
    they are too far apart to confirm or refute the claimed value.
    """
    hint: str = ""
    """The likely cause, such as a wrong unit, if the claimed value is not reproduced."""

    @property
    def decisive(self) -> bool:
        """Whether the controls are printed with enough digits to confirm or refute the claimed objective value."""
        return self.range is None

    def printed_in(self, unit: Unit) -> str:
        """Return the claimed value as text in the unit for display, with the digits that it was given with."""
        return f"{Decimal(self.printed).scaleb(round(math.log10(unit.factor))):f}"

    def to_dict(self) -> dict[str, object]:
        keys = ("objective", "claimed", "value", "reproduced", "half_digit", "nearest", "decisive")
        return {**{key: getattr(self, key) for key in keys}, "range": self.range and list(self.range)}


def read_claims(claims: Claims | None, own: Mapping[str, Objective]) -> Claimed:
    """Parse claims given as {"loss": "4.5128"} or ["loss=4.5128"]. `own` has the user's objectives by name."""
    known = [*OBJECTIVES, *own]
    if isinstance(claims, Mapping):
        claims = [f"{objective}={as_text(value)}" for objective, value in claims.items()]
    if not isinstance(claims, Iterable | None):
        raise InputError(f"claims: cannot read a {type(claims).__name__}. Give a mapping like {{'loss': '4.5128'}}.")
    found = []
    findings = []
    for claim in [claims] if isinstance(claims, str) else claims or []:
        objective, equals, number = (part.strip() for part in str(claim).partition("="))
        objective = re.sub(r"[A-Za-z_]\w*", lambda word: word[0] if word[0] in own else word[0].lower(), objective)
        printed = read_number(number)
        if not equals:
            findings.append(f"'{claim}' names no objective and value. Write it like loss=4.5128.")
        elif objective.isidentifier() and objective not in known:
            findings.append(f"'{claim}' has an unknown objective. {suggest(objective, known)}")
        elif printed is None:
            findings.append(f"in '{claim}', '{number}' is no number. Write it like loss=4.5128.")
        elif may_be_thousands(number) and (printed.unit == "kw" or objective_named(objective, own).may_be_large):
            findings.append(
                f"the comma in '{claim}' may mark decimals or thousands. Write it with a point, or with none."
            )
        elif (function := objective_named(objective, own)).is_own or _is_in_the_unit(printed, function):
            found.append((function.name, printed))
        elif printed.unit == "kw" and function.unit == "MW":
            found.append((function.name, Printed(printed.number.scaleb(-3), "mw")))
        else:
            findings.append(f"'{claim}' is in another unit. Convert it to {function.unit or 'p.u.'}")
    refuse_if_any("--claim", findings)
    return found


def _is_in_the_unit(printed: Printed, objective: Objective) -> bool:
    return printed.unit in ("", plain_unit(objective.unit) or "pu")


def with_evident_units(problem: Problem, claimed: Claimed) -> tuple[Claimed, tuple[str, ...]]:
    """Read a loss that is claimed without a unit in kW, if it cannot be in MW. Return the claims, and the notices."""
    grid = problem.system.grid
    read = [(name, in_own_unit(printed, objective_on(grid, name), grid) or printed) for name, printed in claimed]
    notices = (
        f"The claim {name}={old.number:f} is read in kW, since in MW it would exceed the feeder's whole load."
        for (name, old), (_, new) in zip(claimed, read, strict=True)
        if new != old
    )
    return read, tuple(notices)


def require_defined(problem: Problem, claimed: Claimed) -> None:
    """Refuse a claim whose objective cannot be computed on this problem's grid."""
    for name, _ in claimed:
        if obstacle := objective_on(problem.system.grid, name).obstacle(problem.system.grid):
            raise InputError(f"--claim: '{name}' is not defined on {problem.name}: {obstacle}.")


def table_results(problem: Problem, solution: Solution) -> Claimed:
    """Return the results that the table prints beside the solution, for the objectives defined on this problem."""
    grid = problem.system.grid
    return [
        (name, printed) for name, printed in solution.figures.items() if not objective_on(grid, name).obstacle(grid)
    ]


def untested_claim(objective: str, printed: Printed) -> Claim:
    """Return a `Claim` for an objective value that is claimed without a solution.

    No power flow can test such a value, but it can be compared with a proven lower bound on the objective.
    """
    half_digit = float(printed.half_digit)
    return Claim(objective, float(printed.number), f"{printed.number:f}", half_digit, None, None, reproduced=False)


def judge_claim(problem: Problem, objective: str, printed: Printed, verdict: Verdict, box: Box | None) -> Claim:
    """Test whether the solution reproduces a claimed objective value, allowing for the rounding of both.

    The claim is reproduced if some point that rounds to the printed controls has a value that rounds to the claim.
    """
    claimed = float(printed.number)
    half_digit = float(printed.half_digit)
    function = objective_on(problem.system.grid, objective)
    nearest = value = verdict.value(function)
    allowed = _allowed_error(problem, function, printed)
    span = None
    if value is not None and box is not None and box.allowance.any():
        is_coarse = bool(coarse_kinds(problem, box))
        if is_coarse:
            targets = [-math.inf, math.inf]
        elif abs(value - claimed) > allowed:
            targets = [claimed]
        else:
            targets = []
        intact = with_states(problem, problem.states.with_outages(()))
        points = [furthest_point(problem, box, function, target) for target in targets]
        may_jump = bool(function.black_boxes(problem.system.grid))
        if may_jump:
            points += [crossing_point(problem, function, box.centre, point, claimed) for point in points]
        ends = [
            verdict_on(intact, intact.states.carried_from(problem.states, point)).value(function) for point in points
        ]
        reached = [value, *(end for end in ends if end is not None)]
        low, high = min(reached), max(reached)
        # A continuous objective takes every value from `low` to `high` at some point that rounds to the printed
        # controls. A user's black-box function may jump, so only the values that were found count for it.
        nearest = min(reached, key=lambda each: abs(each - claimed)) if may_jump else min(max(claimed, low), high)
        span = (low, high) if is_coarse and high - low > 2 * allowed else None
    reproduced = nearest is not None and abs(nearest - claimed) <= allowed
    hint = (
        "" if reproduced or value is None or function.unit != "MW" else _unit_hint(problem, objective, printed, value)
    )
    return Claim(objective, claimed, f"{printed.number:f}", half_digit, value, nearest, reproduced, span, hint)


def may_reproduce(problem: Problem, objective: str, printed: Printed, x: Floats, box: Box) -> bool:
    """Return whether the solution x might give a claimed objective value, by this package's fast power flow alone.

    This is a quick filter: it passes every claim that the full test with pandapower, `judge_claim`, would accept.
    """
    function = objective_on(problem.system.grid, objective)

    def value_at(point: Floats) -> float:
        return float(score_unrounded(problem, point[None], function)[0][0])

    claimed = float(printed.number)
    reached = [value_at(x)]
    allowed = _allowed_error(problem, function, printed) + _EVALUATOR_MARGIN * max(abs(claimed), 1.0)
    if abs(reached[0] - claimed) > allowed and box.allowance.any():
        reached.append(value_at(furthest_point(problem, box, function, claimed)))
    return min(reached) - allowed <= claimed <= max(reached) + allowed


def _allowed_error(problem: Problem, objective: Objective, printed: Printed) -> float:
    """Return how far a value may be from a claim: half its last digit, but at least the power flow's accuracy."""
    # All the values of a user's objective may be far below 1. The power flow's error in them is then smaller in
    # proportion, and so is the tolerance.
    size = min(objective.typical_size(problem.system.grid), 1.0) if objective.is_own else 1.0
    return max(float(printed.half_digit), 1e-7 * max(abs(float(printed.number)), size))


def _unit_hint(problem: Problem, objective: str, printed: Printed, value_mw: float) -> str:
    """Return a hint if the claim seems to be in p.u. or kW instead of MW, and otherwise ""."""
    base_mva = float(problem.system.grid.base_mva)
    for unit, scale in ((f"p.u. on {base_mva:g} MVA", Decimal(str(base_mva))), ("kW", Decimal("0.001"))):
        converted = printed.number * scale.normalize()
        near = _UNIT_HINT_TOLERANCE * abs(value_mw) + float(printed.half_digit * scale)
        if converted and not 0.5 < scale < 2 and abs(float(converted) - value_mw) <= near:
            return (
                f"The claim {printed.number:f} looks like {unit}. If it is, claim it in MW: {objective}={converted:f}."
            )
    return ""
