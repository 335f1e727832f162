"""What a campaign stores of a problem's network as it stands, so that a report needs no network."""

from pydantic import BaseModel

from orpd_hybrid.core.controls import Control
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.explain.units import is_small_feeder
from orpd_hybrid.problem import Problem
from orpd_hybrid.verify.profile import Numbers, numbers


class BaseCase(BaseModel):
    """The network's own settings, pandapower's verdict on them, and how the controls and the objective are shown."""

    controls: Numbers
    value: float | None
    feasible: bool
    tap_buses: dict[str, str]  # the buses of each tap by the control's name, as in {"T11": "6-9"}
    is_small_feeder: bool

    @classmethod
    def of(cls, problem: Problem) -> "BaseCase":
        system = problem.states.base
        verdict = problem.as_it_stands
        return cls(
            controls=numbers(problem.initial, 15),
            value=verdict.value(problem.objective_function),
            feasible=verdict.feasible,
            tap_buses={each.name: buses for each in system.controls if (buses := _buses(each, system.grid))},
            is_small_feeder=is_small_feeder(problem),
        )


def _buses(control: Control, grid: Grid) -> str:
    """Return a tap's two buses, or the one bus of a winding that ends at a star point. Other controls get ""."""
    if not control.acts_on_branch:
        return ""
    branches = grid.branches
    ends = [grid.ids[nodes[control.target]] for nodes in (branches.from_node, branches.to_node)]
    buses = [end for end in ends if not end.part]
    return f"bus {buses[0].number}" if len(buses) == 1 else branches.ids[control.target].where
