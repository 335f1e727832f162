"""The reactive dispatch problem as a Pyomo model. It knows nothing of solvers or files."""

from importlib import import_module

import pyomo.core as pyo

from orpd_hybrid.core.states import ProblemData
from orpd_hybrid.errors import InputError
from orpd_models import ac
from orpd_models.values import read_controls

__all__ = ["build_model", "read_controls"]


def build_model(problem: ProblemData, *, least_violation: bool = False) -> pyo.ConcreteModel:
    """Build the problem's Pyomo model, for any solver or writer. Discrete controls are relaxed to continuous ones.

    Args:
        problem: The problem, from `load`. One with sites or `max_changes` is refused.
        least_violation: If true, the operating limits may be exceeded, and the model minimises the total violation.

    Returns:
        The model, whose variables start at the network's own settings. They are described in docs/model.md.
    """
    if problem.states.has_choice:
        raise InputError(
            f"{problem.name}: the Pyomo model is continuous, and cannot choose sites or count changes. Solve the "
            "problem with orpd.solve, or load it without `sites` and `max_changes`."
        )
    # This import registers Pyomo's solvers and writers. It is slow, and this package's own solves do not need it.
    import_module("pyomo.environ")
    return ac.build_model(problem, least_violation=least_violation)
