"""The objectives, by name. This package imports no NumPy, so that the command's help can list them quickly."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.fuel import Cost, Emission
from orpd_hybrid.core.objectives.l_index import LIndex
from orpd_hybrid.core.objectives.loss import Loss
from orpd_hybrid.core.objectives.own import OwnObjective
from orpd_hybrid.core.objectives.voltage_deviation import VoltageDeviation
from orpd_hybrid.core.objectives.weighted import WeightedSum
from orpd_hybrid.errors import InputError, require_choice

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid

OBJECTIVES: dict[str, Objective] = {
    each.name: each for each in (Loss(), VoltageDeviation(), LIndex(), Cost(), Emission())
}

_LONGEST_SUM = 400  # the most characters in an objective that is written as a sum, such as "cost + 40*loss"
_WEIGHT = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"\s*(?:({_WEIGHT})\s*[*\u00d7]?\s*)?([A-Za-z_]\w*)\s*(?:[*\u00d7]\s*({_WEIGHT})\s*)?", re.ASCII)
_PLUS = re.compile(r"(?<![\d.][eE])\+")  # this matches a plus between terms, but not the sign of an exponent


def own_objectives(grid: "Grid") -> dict[str, Objective]:
    """Return the objectives that the user has defined for this grid, by name."""
    found: dict[str, Objective] = {}
    for name, formula in grid.formulas.objectives.items():
        reads = [each.name for each in OBJECTIVES.values() if each.metric in formula.inputs]
        found[name] = OwnObjective(name, [*reads, LIndex.name] if formula.needs_l_index else reads)
    return found


def built_in_objectives(grid: "Grid") -> list[Objective]:
    """Return the built-in objectives that this grid has the data for."""
    return [each for each in OBJECTIVES.values() if not each.obstacle(grid)]


def objectives_on(grid: "Grid") -> list[Objective]:
    """Return the built-in objectives that this grid has the data for, and then the user's own.

    A result lists the values of all of them under `metrics`.
    """
    return [*built_in_objectives(grid), *own_objectives(grid).values()]


def objective_named(text: object, own: Mapping[str, Objective] | None = None) -> Objective:
    """Return the objective that users write as "loss", or as a sum such as "cost + 40*loss".

    `own` has the user's objectives, whose names may be used too.
    """
    if isinstance(text, Objective):
        return text
    known = {**OBJECTIVES, **own} if own else OBJECTIVES
    terms = []
    for name, weight in _weights(text, known).items():
        require_choice("objective", name, known)
        if weight:
            terms.append((weight, known[name]))
    return terms[0][1] if len(terms) == 1 and terms[0][0] == 1 else WeightedSum(terms)


def objective_on(grid: "Grid", text: object) -> Objective:
    """Return the objective with this name or sum, among the built-in ones and the user's own for this grid."""
    return objective_named(text, own_objectives(grid))


def stored_objective(text: object) -> Objective:
    """Return an objective for showing values that are known already, such as those in a stored result.

    Any name that is not built in is taken for a user's objective, so only the syntax of a sum can be wrong.
    """
    if isinstance(text, Objective):
        return text
    names = _weights(text, OBJECTIVES)
    return objective_named(text, {name: OwnObjective(name) for name in names if name not in OBJECTIVES})


def front_objectives(names: Iterable[str], own: Mapping[str, Objective] | None = None) -> list[Objective]:
    """Return the objectives of a Pareto front, from a list of names or from one string of comma-separated names.

    `own` has the user's objectives, whose names may be used too.
    """
    known = {**OBJECTIVES, **(own or {})}
    if isinstance(names, str):
        names = [word.strip() for word in names.split(",")]
    listed = list(names) if isinstance(names, Iterable) else [names]
    for name in listed:
        require_choice("objective", name, known)
    if not 2 <= len(set(listed)) == len(listed) <= 3:
        raise InputError(
            f"A front needs two or three different objectives, not {listed}. Write, for example, loss,tvd."
        )
    return [known[name] for name in listed]


def _weights(text: object, known: Iterable[str]) -> dict[str, float]:
    """Return the weight of each name in a sum of objectives. `known` is only for the message if the text is no sum."""
    if not isinstance(text, str) or not text.strip():
        require_choice("objective", text, known)
    text = str(text)
    if text.isidentifier():
        return {text: 1.0}
    if len(text) > _LONGEST_SUM:
        raise InputError(f"The objective '{text[:40]}...' is longer than {_LONGEST_SUM} characters. Shorten it.")
    weights: dict[str, float] = {}
    for part in _PLUS.split(text):
        if not (term := _TERM.fullmatch(part)):
            raise InputError(
                f"Unknown objective '{text}': '{part.strip()}' is no objective with a weight of 0 or more. "
                'Write one name, or a sum such as "cost + 40*loss". Any other formula needs a name under [objectives].'
            )
        weights[term[2]] = weights.get(term[2], 0.0) + float(term[1] or 1) * float(term[3] or 1)
    if not any(weights.values()) or not all(map(math.isfinite, weights.values())):
        raise InputError(f"The objective '{text}' has no weight above 0, or an infinite one. Correct its weights.")
    return weights
