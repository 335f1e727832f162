"""The table of the kinds of operating limit.

pandapower's check, the fast power flow, the Pyomo model, the list of binding limits and the diagnosis all read it.
"""

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.base import LimitKind
from orpd_hybrid.core.limit_kinds.branches import AngleDifference, BranchLoading
from orpd_hybrid.core.limit_kinds.buses import GeneratorP, GeneratorQ, LoadVoltage
from orpd_hybrid.core.limit_kinds.constraints import FormulaConstraint
from orpd_hybrid.core.limits import Limits

LIMIT_KINDS: dict[str, LimitKind] = {
    each.name: each
    for each in (LoadVoltage(), GeneratorQ(), GeneratorP(), AngleDifference(), BranchLoading(), FormulaConstraint())
}


def enforced_kinds(grid: Grid, limits: Limits) -> list[LimitKind]:
    """Return the kinds of limit that the study enforces, and that some element of this grid has."""
    return [kind for kind in LIMIT_KINDS.values() if kind.applies(grid, limits)]


def kinds_outside_kernels(grid: Grid, limits: Limits) -> list[LimitKind]:
    """Return the enforced kinds of limit that are checked in NumPy, because the compiled power flow lacks them."""
    return [kind for kind in LIMIT_KINDS.values() if not kind.checked_by_kernels and kind.applies(grid, limits)]
