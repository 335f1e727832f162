"""The reactive dispatch problem as a Pyomo model. It knows nothing of solvers or files."""

from orpd_models.ac import build_model
from orpd_models.values import read_controls

__all__ = ["build_model", "read_controls"]
