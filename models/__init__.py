"""The reactive dispatch problem as a Pyomo model. It knows nothing of solvers or files."""

from importlib import import_module

import pyomo.core as pyo

from orpd_hybrid.core.states import ProblemData
from orpd_hybrid.errors import InputError
from orpd_models import ac
from orpd_models.values import read_controls

__all__ = ["build_model", "read_controls"]


def build_model(problem: ProblemData, *, least_violation: bool = False) -> pyo.ConcreteModel:
    """Build the problem's Pyomo model, with discrete controls relaxed to continuous ones, for any solver or writer.

    With `least_violation`, the operating limits may be exceeded, and the model minimises the total violation.
    `ac.build_model` describes the model's blocks.
    """
    if problem.states.has_choice:
        raise InputError(
            f"{problem.name}: the Pyomo model is continuous, and cannot choose sites or count changes. Solve the "
            "problem with orpd.solve, or load it without `sites` and `max_changes`."
        )
    # This import registers Pyomo's solvers and writers. It is slow, and this package's own solves do not need it.
    import_module("pyomo.environ")
    return ac.build_model(problem, least_violation=least_violation)
