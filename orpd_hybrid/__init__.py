"""Optimal reactive power dispatch by ICOA and Ipopt, with every result judged by pandapower.

The names below are the public interface. Each is imported on first use, so that `orpd --help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orpd_hybrid.api import compare
    from orpd_hybrid.audit.check import check
    from orpd_hybrid.audit.refine import refine
    from orpd_hybrid.bounds.bound import bound
    from orpd_hybrid.diagnosis.diagnose import diagnose
    from orpd_hybrid.errors import InputError, VerificationError
    from orpd_hybrid.formats.load import load
    from orpd_hybrid.front.pareto import pareto
    from orpd_hybrid.methods.population.matlab.function import matlab
    from orpd_hybrid.methods.solve import solve
    from orpd_hybrid.nlp.standalone import solve_model
    from orpd_hybrid.problem import Batch, Problem
    from orpd_hybrid.result import Result

__all__ = [
    "Batch",
    "InputError",
    "Problem",
    "Result",
    "VerificationError",
    "bound",
    "check",
    "compare",
    "diagnose",
    "load",
    "matlab",
    "pareto",
    "refine",
    "solve",
    "solve_model",
]

_HOMES = {
    "Batch": "problem",
    "InputError": "errors",
    "Problem": "problem",
    "Result": "result",
    "VerificationError": "errors",
    "bound": "bounds.bound",
    "check": "audit.check",
    "compare": "api",
    "refine": "audit.refine",
    "diagnose": "diagnosis.diagnose",
    "load": "formats.load",
    "matlab": "methods.population.matlab.function",
    "pareto": "front.pareto",
    "solve": "methods.solve",
    "solve_model": "nlp.standalone",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
