"""Why a result is not feasible, as data."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from orpd_hybrid.core.violation import Violation

Cause = Literal[
    "none",
    "limits",
    "steps",
    "search",
    "power_flow",
    "time_limit",
    "black_box",
    "undecided",
    "outages",
    "count",
    "choice",
]

_SUMMARIES: dict[Cause, str] = {
    "none": "The dispatch is feasible.",
    "limits": "Ipopt minimised the excess over the limits, and found no point that holds them all together. "
    "This is local evidence, not proof.",
    "steps": "Every limit can be held if taps and shunts take any value in their ranges, but no setting on their "
    "steps was found that holds them. One may still exist: try other seeds of the hybrid, more evaluations, finer "
    "steps or continuous controls.",
    "search": "The study is feasible: pandapower confirms a point that Ipopt found. This run missed it. "
    "Use the hybrid, or give a search more evaluations, repair or polish.",
    "outages": "Every limit can be held while nothing fails. For some outages Ipopt found no point, alone or together "
    "with others. This is local evidence, not proof.",
    "count": "No choice within max_changes was found that holds every limit, but pandapower confirms one with more "
    "changes. That the allowed changes are too few is evidence from a search, not proof.",
    "choice": "No allowed choice of changes and sites was found that holds every limit. This is evidence from a "
    "search, not proof. Try the hybrid with more effort or time, or allow more changes, more sites or larger sizes.",
    "power_flow": "No power flow converged at any setting that was tried, Ipopt's included, so wider limits would "
    "not help. The network may be unable to carry its load. This is local evidence, not proof.",
    "time_limit": "The time limit came before Ipopt could tell whether the limits can be held. Allow more time.",
    "black_box": "The search found no feasible point, and Ipopt cannot look for one. One may still exist: try more "
    "evaluations or other seeds.",
    "undecided": "Ipopt found neither a feasible point nor a least violating one that pandapower confirms, so this "
    "says little about whether the limits can be held.",
}


@dataclass(frozen=True)
class Obstacle:
    """A limit that is satisfied, but whose widening would reduce the violations of other limits."""

    kind: str
    """The kind of limit, such as "load_voltage" or "control_range"."""
    element: str
    """The bus, branch or control that has the limit."""
    limit: float
    """The limit's value."""
    unit: str
    """The unit of `limit`."""
    relief: float
    """How much the total violation falls per unit that this limit is widened, both in p.u."""


@dataclass(frozen=True)
class Diagnosis:
    """The likely cause of an infeasible result, with the evidence and a way to relax the study."""

    cause: Cause
    """One of the causes in docs/infeasible.md, such as "limits" or "steps"."""
    violations: tuple[Violation, ...] = ()
    """The violations that pandapower finds at the least violating dispatch."""
    obstacles: tuple[Obstacle, ...] = ()
    """The binding limits that keep those violations from being removed."""
    study_lines: str = ""
    """TOML for the study file that widens the limits until the least violating dispatch is feasible or, for the cause
    "count", allows enough changes. It is empty if no such lines exist.
    """
    controls: dict[str, float] | None = None
    """The least violating dispatch, by control name. In a discrete problem, its taps and shunts are on their steps."""
    notes: tuple[str, ...] = ()
    """Further remarks, as sentences."""
    conflicts: tuple[tuple[str, ...], ...] | None = None
    """Each entry names a set of states that have no feasible point together. It is None if there is only one state."""

    @property
    def summary(self) -> str:
        """The cause, explained in a few sentences."""
        return _SUMMARIES[self.cause]

    def to_dict(self) -> dict[str, Any]:
        """Return the content of `diagnosis` in an infeasible result's JSON."""
        return {
            "cause": self.cause,
            "summary": self.summary,
            "notes": list(self.notes),
            "violations": [each.to_dict() | ({"state": each.state} if each.state else {}) for each in self.violations],
            "obstacles": [asdict(obstacle) for obstacle in self.obstacles],
            "study_lines": self.study_lines,
            "controls": self.controls,
            **({} if self.conflicts is None else {"conflicting_states": [list(each) for each in self.conflicts]}),
        }
