"""Limit violations, the comparison of values with their limits, and what a feasibility check does not cover."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from orpd_hybrid.core.operation.outage import OutageKey
from orpd_hybrid.errors import abridge
from orpd_hybrid.util.arrays import Floats

UNSUPPLIED_LOAD = "unsupplied_load"


class Wording(NamedTuple):
    """The words of a note on what "feasible" leaves out."""

    violated: str = "violated"
    contingency: str = "contingency"
    contingencies: str = "contingencies"


_SHOWN_WORDING = Wording()
# A note that goes into the JSON or into a campaign's folder keeps the words with which it was released.
STORED_WORDING = Wording("broken", "outage", "outages")


@dataclass(frozen=True)
class Violation:
    """A violated limit."""

    kind: str
    """The kind of limit, such as "load_voltage", "generator_q" or "branch_loading". docs/guide.md lists them."""
    element: str
    """The bus, branch, control or constraint that has the limit."""
    value: float
    """The value that pandapower finds."""
    limit: float
    """The limit that the value is beyond."""
    enforced: bool = field(init=False)
    """Whether the study enforces the limit. Only then does the violation make the dispatch infeasible."""
    unit: str
    """The unit of `value` and `limit`."""
    excess_pu: float
    """How far the value is beyond the limit in p.u., which makes different kinds of limit comparable."""
    remedy: str = ""
    """A sentence on how to enforce the limit. It is empty if the study enforces it."""
    position: int = field(default=-1, repr=False)  # the index of the node or branch in the Grid, or -1 if there is none
    state: str | None = None
    """The state's name. It is None if the study has no states, or if the limit spans them all."""
    outages: tuple[OutageKey, ...] = ()
    """The elements that are out of service where the violation occurs."""
    entry: str = ""
    """For a constraint on a vector, the entry that exceeds it most, such as "bus 12 and 3 more"."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "enforced", not self.remedy)

    def to_dict(self) -> dict[str, object]:
        keys = ("kind", "element", "value", "limit", "enforced", "unit", *(() if self.enforced else ("remedy",)))
        return {key: getattr(self, key) for key in keys} | ({"entry": self.entry} if self.entry else {})

    @property
    def label(self) -> str:
        """The element, with the worst entry of a constraint on a vector, as in "band (bus 12 and 3 more)"."""
        return f"{self.element} ({self.entry})" if self.entry else self.element

    @property
    def in_words(self) -> str:
        """The limit for a sentence, as in "generator_q at bus 2" or "the constraint band (bus 12)"."""
        return (
            f"the constraint {self.label}"
            if is_own_constraint(self.kind, self.unit)
            else f"{self.kind} at {self.label}"
        )

    @property
    def place(self) -> str:
        """The state and the outages in words, as in "peak without 4". It is empty if the violation has neither."""
        return " without ".join(filter(None, [self.state, ", ".join(map(str, self.outages))]))


@dataclass(frozen=True)
class NotJudged:
    """Something that the feasibility check does not cover: a requested outage, or a controller of the network."""

    kind: Literal["outage", "controller"]
    """Whether it is an "outage" or a "controller"."""
    element: OutageKey
    """The outage, such as "line.3", or the controller, such as "controller.0"."""
    reason: str
    """Why it was not checked."""

    def to_dict(self) -> dict[str, object]:
        return dict(vars(self))


def is_own_constraint(kind: str, unit: str) -> bool:
    """Return whether a limit of this kind and unit is a user's constraint, whose name is no element of the network.

    A machine's Q limit that depends on P has the same kind, but it also has a unit.
    """
    return kind == "constraint" and not unit


def unsupplied_load(buses: Sequence[int], load_mw: Floats, base_mva: float) -> tuple[Violation, ...]:
    """Return one violation for all the load at these buses, which have no path to a slack.

    Generation at the same buses does not offset that load. If the buses have no load, the tuple is empty.
    """
    loaded = [bus for bus, each_mw in zip(buses, load_mw, strict=True) if each_mw > 0]
    if not loaded:
        return ()
    total_mw = float(load_mw[load_mw > 0].sum())
    element = f"bus {abridge(dict.fromkeys(loaded))}"
    remedy = "Connect it to the grid, or take that load out of service."
    return (Violation(UNSUPPLIED_LOAD, element, total_mw, 0.0, "MW", total_mw / base_mva, remedy),)


def to_enforce(table: str, *lines: str) -> str:
    """Return the sentence that tells the user to add these lines to a table of the study."""
    return f"To enforce it, put {' and '.join(lines)} under [{table}] in a study."


def outside(
    values: Floats, lower: Floats | float, upper: Floats | float, tolerance: Floats | float
) -> Iterator[tuple[int, float, float, float]]:
    """Yield the index, the value, the violated limit and the excess for each value outside its range.

    NaN violates any finite limit.
    """
    nearest = np.minimum(np.maximum(values, lower), upper)  # np.clip takes several times as long on small arrays.
    excess = abs(values - nearest)
    if (holds := excess <= tolerance).all():
        return
    for index in np.flatnonzero(~holds & (np.isfinite(lower) | np.isfinite(upper))):
        yield int(index), float(values[index]), float(nearest[index]), float(excess[index])


def unenforced_note(
    violations: Sequence[Violation], not_judged: Sequence[NotJudged] = (), wording: Wording = _SHOWN_WORDING
) -> str:
    """Return a note on what "feasible" leaves out, or an empty string if it leaves out nothing.

    The note covers limits that are not enforced, load that is cut off, and outages and controllers that were not
    judged.
    """
    unenforced = [each for each in violations if not each.enforced]
    sentences = [
        _broken_limits_sentence([each for each in unenforced if each.kind != UNSUPPLIED_LOAD], wording),
        _unsupplied_sentence([each for each in unenforced if each.kind == UNSUPPLIED_LOAD]),
        *_not_judged_sentences(not_judged, wording),
    ]
    text = " ".join(filter(None, sentences))
    return f"But {text}" if text else ""


def _unsupplied_sentence(cut_off: Sequence[Violation]) -> str:
    if not cut_off:
        return ""
    worst = max(cut_off, key=lambda each: each.value)
    states = dict.fromkeys(each.state for each in cut_off)
    where = f" in state {worst.state}" if worst.state else ""
    # Load that an intact state has lost is listed again after each outage. The outages count only if they add to it.
    if worst.outages and not any(each.value == worst.value and not each.outages for each in cut_off):
        where += f" without {', '.join(map(str, worst.outages))}"
        if len(cut_off) > 1:
            where += f", the most of {len(cut_off)} such cases"
    elif len(states) > 1:
        where += f", the most of {len(states)} such states"
    return f"{worst.value:.7g} MW of load at {worst.element} is not supplied{where}."


def _not_judged_sentences(not_judged: Sequence[NotJudged], wording: Wording) -> Iterator[str]:
    for kind, one, several, verb in (
        ("outage", wording.contingency, wording.contingencies, "judged"),
        ("controller", "controller", "controllers", "run"),
    ):
        if elements := [each.element for each in not_judged if each.kind == kind]:
            subject = f"1 {one} was" if len(elements) == 1 else f"{len(elements)} {several} were"
            yield f"{subject} not {verb}: {abridge(elements, 4)}."


def _broken_limits_sentence(broken: Sequence[Violation], wording: Wording) -> str:
    """Return a sentence that counts these violations, names the worst, and says how a study can enforce its limit."""
    if not broken:
        return ""
    worst = broken[0]
    unit = "%" if broken[0].unit == "%" else f" {broken[0].unit}"
    count = f"1 limit that is not enforced is {wording.violated}:"
    if len(broken) > 1:
        count = f"{len(broken)} limits that are not enforced are {wording.violated}. The worst is"
    where = f" in {worst.place}" if worst.place else ""
    excess = f"{worst.value:.7g}{unit} against {worst.limit:.7g}{unit}"
    return f"{count} the {kind_in_words(worst.kind)} at {worst.element}{where}, {excess}. {worst.remedy}"


def kind_in_words(kind: str) -> str:
    """Spell a kind of limit for people: "generator_q" becomes "generator Q"."""
    return " ".join(word.upper() if len(word) == 1 or word == "mva" else word for word in kind.split("_"))
