"""A cache, for each problem, of what all its runs share: the Ipopt models and the reference."""

import weakref
from functools import cached_property
from typing import TYPE_CHECKING

from orpd_hybrid.methods.ipopt import IpoptModel
from orpd_hybrid.problem import Problem

if TYPE_CHECKING:
    from orpd_hybrid.methods.reference import Reference

_sessions: "weakref.WeakKeyDictionary[Problem, Session]" = weakref.WeakKeyDictionary()


class Session:
    """Lives as long as its problem does, so that a second solve starts with the models and the reference at hand."""

    def __init__(self, problem: Problem) -> None:
        self._problem = weakref.proxy(problem)  # a strong reference would keep both alive forever
        self.reference: Reference | None = None
        self.reference_seconds: float | None = None  # a campaign adds this to the time of each run that uses it

    @classmethod
    def of(cls, problem: Problem) -> "Session":
        return _sessions.setdefault(problem, cls(problem))

    @cached_property
    def model(self) -> IpoptModel:
        return IpoptModel(self._problem)

    def take_model_of(self, other: "Session") -> None:
        """Use the compiled model of a problem that differs only in its aim on a Pareto front."""
        self.model = other.model.aimed_anew(self._problem)

    @cached_property
    def least_violation_model(self) -> IpoptModel:
        return IpoptModel(self._problem, least_violation=True)
