"""What `solve` returns, and its JSON form."""

import json
import os
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain.change import Change
from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.verify.verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
ABOUT_ZERO = 1e-6


@dataclass(frozen=True)
class Stage:
    """One step of a method. `value` is the best so far; for the relaxation, the continuous optimum."""

    name: str
    value: float | None
    feasible: bool
    seconds: float
    evaluations: int = 0  # candidates that a search scored
    ipopt_solves: int = 0
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dispatch:
    """A dispatch. `value`, `metrics`, `violations` and `feasible` come from pandapower, at exactly these controls."""

    problem: Problem
    controls: dict[str, float]
    reference: float | None  # Ipopt's continuous optimum: a local one, not a proven bound
    notices: tuple[str, ...]
    _verdict: Verdict

    @property
    def value(self) -> float | None:
        """None if the power flow does not converge."""
        return self._verdict.value(self.problem.objective)

    @property
    def feasible(self) -> bool:
        return self._verdict.feasible

    @property
    def metrics(self) -> dict[str, float | None]:
        return dict(self._verdict.metrics)

    @property
    def violations(self) -> list[Violation]:
        return list(self._verdict.violations)

    @property
    def gap_percent(self) -> float | None:
        return gap_percent(self.value, self.reference)

    @property
    def _x(self) -> Floats:
        return np.array([self.controls[name] for name in self.problem.names])

    @property
    def _change(self) -> Change:
        return Change.from_the_network(self.problem, self.controls, self._verdict)

    @property
    def controls_frame(self) -> "pd.DataFrame":
        """Each control with its name, its range, and its setting before and after."""
        from orpd_hybrid.explain.frames import controls_frame

        return controls_frame(self._change)

    @property
    def buses_frame(self) -> "pd.DataFrame":
        """Each energised bus with its name, its voltage limits, and pandapower's voltage before and after."""
        from orpd_hybrid.explain.frames import buses_frame

        return buses_frame(self._change)

    @property
    def violations_frame(self) -> "pd.DataFrame":
        from orpd_hybrid.explain.frames import violations_frame

        return violations_frame(self._change)

    def _repr_html_(self) -> str:
        from orpd_hybrid.explain.notebook import notebook_html

        return notebook_html(self._change, self.to_dict())

    def apply(self, net: Any) -> None:
        """Put these settings and their power flow into the pandapower net that was loaded."""
        self._warn_unless_feasible("the net")
        self.problem.system.replay.apply(net, self._x)

    def write_network(self, path: str | os.PathLike[str]) -> None:
        """Write the network with these settings, in the format that it came in."""
        self._warn_unless_feasible(os.fspath(path))
        self.problem.system.replay.write(Path(path), self._x)

    def _warn_unless_feasible(self, destination: str) -> None:
        """Call this before changing anything, because the caller may have turned warnings into errors."""
        if not self.feasible:
            broken = [f"{each.kind} at {each.element}" for each in self.violations if each.enforced]
            cause = f"it breaks {abridge(broken, 3)}" if self._verdict.converged else "its power flow does not converge"
            warnings.warn(f"The dispatch that goes into {destination} is not feasible: {cause}.", stacklevel=3)

    def to_dict(self) -> dict[str, Any]:
        point = self._verdict.point
        return {
            "format": FORMAT,
            "study": self.problem.name,
            "objective": self.problem.objective,
            "discrete": self.problem.discrete,
            "value": self.value,
            "feasible": self.feasible,
            "reference": self.reference,
            "gap_percent": self.gap_percent,
            "metrics": self.metrics,
            "slack_p_mw": point.slack_p_mw if point else None,
            "controls": dict(self.controls),
            "violations": [violation.to_dict() for violation in self.violations],
            "notices": list(self.notices),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict()` as JSON."""
        write_atomically(Path(path), to_json(self.to_dict()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Dispatch):
    """The dispatch that a method found."""

    method: str
    seed: int
    stages: tuple[Stage, ...]
    seconds: float
    binding_limits: tuple[BindingLimit, ...] | None = None  # None unless this is a feasible optimum of Ipopt's

    @property
    def _change(self) -> Change:
        return replace(super()._change, binding=self.binding_limits, headings=("Before", "After"))

    @property
    def evaluations(self) -> int:
        return sum(stage.evaluations for stage in self.stages)

    def to_dict(self) -> dict[str, Any]:
        binding = self.binding_limits
        return {
            **super().to_dict(),
            **({} if binding is None else {"binding_limits": [each.to_dict() for each in binding]}),
            "method": self.method,
            "seed": self.seed,
            "stages": [asdict(stage) for stage in self.stages],
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "versions": dict(versions()),
        }

    def __repr__(self) -> str:
        verdict = "feasible" if self.feasible else "NOT feasible"
        if self.feasible and self.violations:
            verdict += f", but past {len(self.violations)} limit(s) not enforced"
        return f"<Result {self.problem.name}, {self.method}: {self.problem.objective} {self.value}, {verdict}>"


def proven_gap_percent(value: float | None, bound: float | None) -> float | None:
    """100 (value - bound) / |value|: the most that any dispatch could still save."""
    gap = gap_percent(bound, value)
    return None if gap is None else -gap + 0.0


def gap_percent(value: float | None, reference: float | None) -> float | None:
    if value is None or reference is None or abs(reference) < ABOUT_ZERO:
        return None
    return 100 * (value - reference) / abs(reference)


def to_json(document: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    finite = json.loads(json.dumps(document), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2, allow_nan=False) + "\n"
