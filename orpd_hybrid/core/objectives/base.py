"""The interface that every objective implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orpd_hybrid.core.grid import Grid
    from orpd_hybrid.core.readings import Quantities


class Objective(ABC):
    """An objective to minimise. The defaults suit a per-unit quantity that is summed over the load buses."""

    name: str  # the objective's name as users write it, such as "loss"
    metric: str  # the objective's key in a result's metrics
    title: str
    unit = ""
    is_own = False  # whether the user wrote the objective, so that its unit and its size are not known
    lowest = 0.0  # a lower bound on the objective that holds for every dispatch
    needs_load_buses = True
    needs_costs = False  # whether the objective reads the generating units' cost curves
    needs_outputs = False  # whether the objective reads the units' active outputs, which are then dispatched by default
    # The fast power flow returns the L-index and the node voltages only for objectives that ask for them with these
    # flags, since each takes extra time.
    needs_l_index = False
    needs_voltages = False
    has_flat_optimum = False  # whether most controls hardly change the objective near its optimum
    is_additive = True  # whether the value for several states is the weighted mean of each state's own value
    # Whether Ipopt minimises the objective's square, which is smoother, in a problem with one state.
    is_modelled_as_square = False
    # Only an objective for a Pareto point has levels: a target for each of its weighted terms. Ipopt then minimises the
    # largest amount by which a term exceeds its target.
    levels: tuple[float, ...] = ()

    @property
    def terms(self) -> tuple[tuple[float, "Objective"], ...]:
        """The weights and the parts of a sum of objectives. Any other objective has itself as its only part."""
        return ((1.0, self),)

    @property
    def may_be_large(self) -> bool:
        """Whether a value may reach 1,000, so that a comma in a printed one may mark thousands."""
        return self.needs_outputs or self.is_own

    @abstractmethod
    def value(self, flow: "Quantities", grid: "Grid") -> Any:
        """Return the objective's value for each power flow in `flow`."""

    def model_value(self, flow: Any, grid: "Grid") -> Any:
        """Return the objective as a smooth Pyomo expression. `flow` is an `orpd_models.quantities.ModelQuantities`.

        The default is the formula of `value`, which works if that uses only indexing, sums and smooth arithmetic.
        """
        return self.value(flow, grid)

    def model_square(self, flow: Any, grid: "Grid") -> Any:
        """Return the objective's square as a Pyomo expression. It is used only if `is_modelled_as_square` is set."""
        return self.model_value(flow, grid) ** 2

    def of_parts(self, values: Sequence[Any]) -> Any:
        """Return the objective's value, given the value of each single objective that it combines (see `terms`)."""
        return sum(weight * value for (weight, _), value in zip(self.terms, values, strict=True))

    def among(self, metrics: Mapping[str, float | None]) -> float | None:
        """Return the objective's value from a result's metrics, or None if the metrics lack it."""
        return metrics.get(self.metric)

    def obstacle(self, grid: "Grid") -> str:
        """Say why the objective is not defined on this grid, and how to remedy that. Return "" if it is defined."""
        return ""

    def black_boxes(self, grid: "Grid") -> list[Any]:
        """Return a `BlackBox` for each of the user's functions in this objective that has no Pyomo form for Ipopt."""
        return []

    def has_local_optima(self, grid: "Grid") -> bool:
        """Return whether the objective may have several local optima, so that Ipopt should try several starts."""
        return True

    def has_valve_points(self, grid: "Grid") -> bool:
        """Return whether the objective includes a generation cost that has valve points."""
        return self.needs_costs and grid.units.has_valve_points

    def typical_size(self, grid: "Grid") -> float:
        """Return the objective's order of magnitude.

        The evaluator and pandapower have to agree to a millionth of this size, or of the value if that is larger.
        """
        return 1.0

    def ipopt_scale(self, grid: "Grid", start: float) -> float:
        """Return the factor that brings the model's objective to about the size of a loss in MW.

        Ipopt needs this because its tolerances are absolute. `start` is the model's objective at the initial settings.
        """
        return 100.0

    def penalty(self, grid: "Grid", start: float) -> float:
        """Return a search's penalty per p.u. of violation, which must exceed what the violation can gain.

        `start` is the objective's value at the network's initial settings.
        """
        return 10.0
