"""The quantities that objectives and limits read, computed from the voltages of solved power flows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from orpd_hybrid.core.controls import Controls, Effect
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.replay import OperatingPoint
from orpd_hybrid.core.siting.sites import SiteEffect
from orpd_hybrid.util.arrays import Complexes, Floats, Ints


class FlowEquations:
    """Computes branch flows and generator outputs from node voltages, for any values of a grid's controls.

    `controls` must list tied controls separately (`Controls.members`). Arrays may have a leading axis for candidates.
    """

    def __init__(self, grid: Grid, controls: Controls) -> None:
        self.grid = grid
        self.controls = controls

    @cached_property
    def ends(self) -> Ints:
        """The node at each end of each branch, with a column for the from end and one for the to end."""
        return np.column_stack([self.grid.branches.from_node, self.grid.branches.to_node])

    def branch_power(self, setting: Floats, voltage: Complexes) -> Complexes:
        """Return the complex power in p.u. that enters each branch, with its two ends on the last axis."""
        b = self.grid.branches
        controls = self.controls
        taps = controls.with_effect(Effect.RATIO)
        inner = voltage[..., b.from_node] * (1 / b.ratio)
        tapped = controls.target[taps]
        inner[..., tapped] *= b.ratio[tapped] / (controls.offset[taps] + controls.gain[taps].real * setting[..., taps])
        end = voltage[..., b.to_node]
        y_ff, y_ft, y_tf, y_tt = self._admittances(setting)
        return np.stack([inner * np.conj(y_ff * inner + y_ft * end), end * np.conj(y_tf * inner + y_tt * end)], axis=-1)

    def _admittances(self, setting: Floats) -> Any:
        """Return y_ff, y_ft, y_tf and y_tt. A tap curve or a series capacitor makes them differ by candidate."""
        b = self.grid.branches
        if not len(self.controls.with_effect(Effect.TWO_PORT)):
            return self.controls.sites.admittances(b, setting)
        admittances = np.empty((4, *setting.shape[:-1], len(b)), complex)
        for row in np.ndindex(setting.shape[:-1]):
            own = self.controls.with_curves(b, setting[row])
            admittances[:, *row] = self.controls.sites.admittances(own, setting[row])
        return admittances

    def output(self, setting: Floats, voltage: Complexes, branch_power: Complexes) -> Complexes:
        """Return the complex power in p.u. that each node supplies beyond its fixed and its controlled injections."""
        grid = self.grid
        vm = abs(voltage)
        effects = (self.controls.offset + self.controls.gain * setting).T
        shunt = grid.shunt + (self._to_nodes[Effect.ADMITTANCE] @ effects).T
        injection = grid.injection + (self._to_nodes[Effect.INJECTION] @ effects).T
        if sites := self.controls.sites:
            shunt = shunt + sites.added(setting, SiteEffect.ADMITTANCE, len(grid))
            injection = injection + sites.added(setting, SiteEffect.INJECTION, len(grid))
        into_branches = (self._ends_to_nodes @ branch_power.reshape(*vm.shape[:-1], self.ends.size).T).T
        output = np.conj(shunt) * vm**2 - injection + into_branches
        current = grid.responses.current_share
        impedance = grid.responses.impedance_share
        if current is not None and impedance is not None:
            factor = current * (vm - 1) + impedance * (vm**2 - 1)
            output.imag -= injection.imag * factor.imag
            # pandapower reports the output of a machine that balances power as if its bus's load did not vary.
            share = grid.responses.slack_share
            balances = grid.is_slack if share is None else grid.is_slack | (share != 0)
            output.real -= np.where(balances, 0, injection.real - np.nan_to_num(grid.generation)) * factor.real
        return output

    @cached_property
    def _to_nodes(self) -> dict[Effect, sparse.csr_array]:
        """For shunts and for injections, the matrix that sums the controls' effects by node."""
        matrices = {}
        for effect in (Effect.ADMITTANCE, Effect.INJECTION):
            chosen = self.controls.with_effect(effect)
            entries = np.ones(len(chosen)), (self.controls.target[chosen], chosen)
            matrices[effect] = sparse.csr_array(entries, (len(self.grid), len(self.controls)))
        return matrices

    @cached_property
    def _ends_to_nodes(self) -> sparse.csr_array:
        count = self.ends.size
        return sparse.csr_array((np.ones(count), (self.ends.ravel(), np.arange(count))), (len(self.grid), count))


class Quantities:
    """The results of one power flow, or of a batch with a leading axis for the candidates.

    They include the fields of `Readings`, in per unit and radians. Each is computed when it is first read. `setting`
    has the value of each control in `equations.controls`.
    """

    converged: Any = True
    loss_mw: Any = np.nan
    tvd_pu: Any = np.nan
    l_index: Any = np.nan  # the largest L-index of any load bus
    # If each power flow of a batch is for the outage of one branch, these are the indices of those branches.
    opened: Ints | None = None

    def __init__(self, equations: FlowEquations, setting: Floats, voltage: Complexes) -> None:
        self._equations = equations
        self.setting = setting
        self.voltage = voltage

    @classmethod
    def at(cls, grid: Grid, controls: Controls, x: Floats, voltage: Complexes) -> "Quantities":
        """Return the results at these voltages and the control values x, in which tied controls share one value."""
        return cls(FlowEquations(grid, controls.members), controls.spread(x), voltage)

    @classmethod
    def measured(cls, grid: Grid, controls: Controls, x: Floats, point: OperatingPoint) -> "Quantities":
        """Return pandapower's results at the control values x, without computing any of them from the voltages."""
        flow = cls.at(grid, controls, x, point.voltage)
        vars(flow).update(point.readings._asdict())
        flow.branch_power = point.branch_power
        flow.p_shared = point.readings.p - np.nan_to_num(grid.generation)
        flow.loss_mw = point.loss_mw
        flow.tvd_pu = float(abs(point.readings.vm[grid.is_load] - 1).sum())
        flow.l_index = point.l_index
        return flow

    @classmethod
    def of_points(
        cls, grid: Grid, controls: Controls, x: Floats, points: Sequence[OperatingPoint | None]
    ) -> "Quantities":
        """Return pandapower's results for the rows of x as one batch. A point is None where the power flow diverged."""
        batch = cls.at(grid, controls, x, np.ones((len(x), len(grid)), complex))
        batch.converged = np.array([each is not None for each in points], bool)
        rows = [cls.measured(grid, controls, row, point) for row, point in zip(x, points, strict=True) if point]
        for name in ("voltage", "branch_power", "p", "q", "p_shared", "loss_mw", "l_index"):
            values = np.array(getattr(batch, name) if name not in ("loss_mw", "l_index") else np.zeros(len(x)))
            if rows:
                values[batch.converged] = [getattr(each, name) for each in rows]
            setattr(batch, name, values)
        return batch

    @cached_property
    def vm(self) -> Floats:
        return abs(self.voltage)

    @cached_property
    def vm_set(self) -> Floats:
        """The voltage set point of each node that has a source. A generator at a Q limit may have left it."""
        controls = self._equations.controls
        chosen = controls.with_effect(Effect.VOLTAGE)
        vm_set = np.broadcast_to(abs(self._equations.grid.voltage), self.voltage.shape).copy()
        vm_set[..., controls.target[chosen]] = self.setting[..., chosen]
        return vm_set

    @cached_property
    def va(self) -> Floats:
        return np.angle(self.voltage)

    @cached_property
    def angle(self) -> Floats:
        at_ends = self.voltage[..., self._equations.ends]
        return np.angle(at_ends[..., 0] * np.conj(at_ends[..., 1]))

    @cached_property
    def branch_power(self) -> Complexes:
        """The complex power that enters each branch, with its from end and its to end on the last axis."""
        power = self._equations.branch_power(self.setting, self.voltage)
        if self.opened is not None:
            power[np.arange(len(power)), self.opened] = 0
        return power

    @cached_property
    def p_flow(self) -> Floats:
        return self.branch_power.real

    @cached_property
    def q_flow(self) -> Floats:
        return self.branch_power.imag

    @cached_property
    def power(self) -> Floats:
        return abs(self.branch_power)

    @cached_property
    def current(self) -> Floats:
        return self.power / self.vm[..., self._equations.ends]

    @cached_property
    def _output(self) -> Complexes:
        return self._equations.output(self.setting, self.voltage, self.branch_power)

    @cached_property
    def p(self) -> Floats:
        return self._output.real

    @cached_property
    def q(self) -> Floats:
        return self._output.imag

    @cached_property
    def p_shared(self) -> Floats:
        """The share of a distributed slack's imbalance that each node other than the slack supplies."""
        return self._output.real

    @cached_property
    def slack_mw(self) -> Floats:
        grid = self._equations.grid
        return self.p[..., grid.is_slack] * grid.base_mva

    @cached_property
    def output_mw(self) -> Floats:
        """The active output of each generating unit in `Grid.units`."""
        return self._equations.grid.units.output_mw(self.setting, np.nan_to_num(self.slack_mw, posinf=0))

    @cached_property
    def cost_per_h(self) -> Floats:
        costs = self._equations.grid.units.costs
        assert costs is not None
        return costs(self.output_mw).sum(axis=-1)

    @cached_property
    def emission_t_per_h(self) -> Floats:
        emissions = self._equations.grid.units.emissions
        assert emissions is not None
        return emissions(self.output_mw).sum(axis=-1)
