"""What `solve` returns, and its JSON form."""

import json
import os
import platform
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from orpd_hybrid.files import write_atomically
from orpd_hybrid.problem import Problem
from orpd_hybrid.verify.verdict import Verdict, Violation

FORMAT = 1
_ABOUT_ZERO = 1e-6
_PACKAGES = (
    "orpd-hybrid",
    "pandapower",
    "pyomo",
    "cyipopt-wheels",
    "cyipopt",
    "casadi",
    "daqp",
    "numba",
    "numpy",
    "scipy",
)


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


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A dispatch. `value`, `metrics`, `violations` and `feasible` are pandapower's, on exactly these `controls`."""

    problem: Problem
    method: str
    seed: int
    controls: dict[str, float]
    reference: float | None  # Ipopt's continuous optimum: a local one, not a proven bound
    stages: tuple[Stage, ...]
    seconds: float
    notices: tuple[str, ...]
    _verdict: Verdict = field(repr=False)

    @property
    def value(self) -> float | None:
        """None only if no power flow converged."""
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
    def evaluations(self) -> int:
        return sum(stage.evaluations for stage in self.stages)

    def to_dict(self) -> dict[str, Any]:
        point = self._verdict.point
        return {
            "format": FORMAT,
            "study": self.problem.name,
            "method": self.method,
            "objective": self.problem.objective,
            "discrete": self.problem.discrete,
            "seed": self.seed,
            "value": self.value,
            "feasible": self.feasible,
            "metrics": self.metrics,
            "slack_p_mw": point.slack_p_mw if point else None,
            "controls": dict(self.controls),
            "violations": [violation.to_dict() for violation in self.violations],
            "reference": self.reference,
            "gap_percent": self.gap_percent,
            "stages": [asdict(stage) for stage in self.stages],
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "notices": list(self.notices),
            "versions": dict(versions()),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict()` as JSON."""
        write_atomically(Path(path), to_json(self.to_dict()))

    def __repr__(self) -> str:
        verdict = "feasible" if self.feasible else "NOT feasible"
        return f"<Result {self.problem.name}, {self.method}: {self.problem.objective} {self.value}, {verdict}>"


def gap_percent(value: float | None, reference: float | None) -> float | None:
    if value is None or reference is None or abs(reference) < _ABOUT_ZERO:
        return None
    return 100 * (value - reference) / abs(reference)


def to_json(document: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    finite = json.loads(json.dumps(document), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2, allow_nan=False) + "\n"


@cache
def versions() -> dict[str, str]:
    import cyipopt

    found = {"python": platform.python_version(), "ipopt": ".".join(map(str, cyipopt.IPOPT_VERSION))}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found
