"""The generating units: where each one's active output comes from, what it costs and what it emits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.renewables.plant import Plant
from orpd_hybrid.util.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Costs:
    """The generating units' costs per hour, as functions of their outputs in MW.

    A unit's cost is the sum of a polynomial, a piecewise linear part, a valve-point term and the expected cost of an
    uncertain output. Any of them may be zero.
    """

    polynomial: Floats  # the cost coefficients, with a row for each unit and the highest power of P first
    # This maps a unit's index to the segments of its convex piecewise linear cost, as rows of (slope, intercept).
    lines: Mapping[int, Floats]
    valve_point: Floats  # a row for each unit, with d, e and Pmin of the cost term |d sin(e (Pmin - P))|
    # This maps the index of each wind or solar unit to its expected cost. `compare=False` keeps the field out of the
    # hash of a whole grid, so that stored campaigns without plants still resume. `core/fingerprint.py` hashes the
    # plants separately.
    plants: Mapping[int, Plant] = field(default_factory=dict, compare=False)

    @cached_property
    def with_valve_points(self) -> Ints:
        return np.flatnonzero(self.valve_point[:, :2].all(axis=1))

    def only(self, kept: Ints) -> "Costs":
        """Return the costs of only the units in `kept`."""
        lines = {at: self.lines[unit] for at, unit in enumerate(kept.tolist()) if unit in self.lines}
        plants = {at: self.plants[unit] for at, unit in enumerate(kept.tolist()) if unit in self.plants}
        return Costs(self.polynomial[kept], lines, self.valve_point[kept], plants)

    def smooth_part(self, p_mw: Floats) -> Floats:
        """Return each unit's cost without its valve-point term. The units are on the last axis."""
        cost = np.zeros(p_mw.shape)
        for coefficients in self.polynomial.T:
            cost = cost * p_mw + coefficients
        for unit, lines in self.lines.items():
            cost[..., unit] += (p_mw[..., unit, None] * lines[:, 0] + lines[:, 1]).max(axis=-1)
        for unit, plant in self.plants.items():
            cost[..., unit] += plant.cost(p_mw[..., unit])
        return cost

    def ripple(self, p_mw: Floats) -> Floats:
        """Return each unit's valve-point term."""
        d, e, p_min_mw = self.valve_point.T
        return abs(d * np.sin(e * (p_min_mw - p_mw)))

    def __call__(self, p_mw: Floats) -> Floats:
        return self.smooth_part(p_mw) + (self.ripple(p_mw) if len(self.with_valve_points) else 0)


@dataclass(frozen=True, eq=False)
class Emissions:
    """The units' emissions in tonnes per hour: alpha + beta P + gamma P^2 + omega exp(mu P), for an output P in MW."""

    # A row for each unit has alpha, beta, gamma, omega and mu of alpha + beta P + gamma P^2 + omega exp(mu P).
    coefficients: Floats

    def __call__(self, p_mw: Floats) -> Floats:
        alpha, beta, gamma, omega, mu = self.coefficients.T
        return alpha + (beta + gamma * p_mw) * p_mw + omega * np.exp(mu * p_mw)


@dataclass(frozen=True, eq=False)
class Units:
    """The table of generating units.

    A unit's output in MW is `offset_mw`, plus its control's value if it has a control, plus its share of a slack's P.
    """

    ids: tuple[ElementId, ...] = ()
    bus: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # each unit's bus, by the network's own numbers
    # These are each unit's lowest and highest active output, which are infinite where there is no limit.
    range_mw: Floats = field(default_factory=lambda: np.empty((0, 2)))
    offset_mw: Floats = field(default_factory=lambda: np.empty(0))
    # The index of each unit's control in `Controls.members`, or -1 if it has none.
    control: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # The index of each unit's node among the slacks, or -1 if it is not at a slack.
    slack: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    slack_share: Floats = field(default_factory=lambda: np.empty(0))
    costs: Costs | None = None
    emissions: Emissions | None = None
    dispatched: bool = False  # whether the generators' active outputs are controls in this study
    priced: bool = False  # whether costs or emissions are part of the problem, and not only reported

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_valve_points(self) -> bool:
        """Whether any unit's cost has valve points."""
        return self.costs is not None and len(self.costs.with_valve_points) > 0

    @property
    def plants(self) -> Mapping[int, Plant]:
        """The wind and solar plants with uncertain output, by the unit's index."""
        return self.costs.plants if self.costs else {}

    def only(self, kept: Ints) -> "Units":
        """Return a table with only the units in `kept`."""
        arrays = ("bus", "range_mw", "offset_mw", "control", "slack", "slack_share")
        return replace(
            self,
            ids=tuple(self.ids[unit] for unit in kept),
            costs=self.costs and self.costs.only(kept),
            emissions=self.emissions and Emissions(self.emissions.coefficients[kept]),
            **{name: getattr(self, name)[kept] for name in arrays},
        )

    def output_mw(self, x: Floats, slack_mw: Floats) -> Floats:
        """Return each unit's output in MW, with the units on the last axis.

        On its last axis, `x` has the values of `Controls.members`, and `slack_mw` has the P at each slack node.
        """
        output = np.tile(self.offset_mw, (*x.shape[:-1], 1))
        controlled = self.control >= 0
        balancing = self.slack >= 0
        output[..., controlled] += x[..., self.control[controlled]]
        output[..., balancing] += slack_mw[..., self.slack[balancing]] * self.slack_share[balancing]
        return output

    def slopes(self, curve: Costs | Emissions) -> Floats:
        """Return the absolute marginal cost or emission per MW, with a row for each end of the units' output ranges."""
        ends = np.where(np.isfinite(self.range_mw), self.range_mw, self.offset_mw[:, None]).T
        return abs(curve(ends + 0.5) - curve(ends - 0.5))
