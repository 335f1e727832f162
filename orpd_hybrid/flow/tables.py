"""The arrays of the compiled power flow: the grid in LU elimination order, and scratch space for eight candidates."""

import copy
from typing import Any, NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Controls, Effect
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds.base import TOLERANCE_SHARE
from orpd_hybrid.core.limits import ANGLE_TOLERANCE_RAD, POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU, Limits
from orpd_hybrid.core.siting.sites import NOWHERE, SiteEffect
from orpd_hybrid.flow.lanes import complex_lanes, real_lanes
from orpd_hybrid.flow.lu.pattern import Indices, Pattern, analyse
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints

MISMATCH_PU = 5e-9  # a power flow has converged when the 2-norm of all nodes' mismatches is below this value
# A constraint that is stated by a formula has a tolerance of 1e-6 Mvar or so, which needs a more exact power flow.
_MISMATCH_WITH_CONSTRAINTS_PU = 1e-10


class Network(NamedTuple):
    """The grid's data for the compiled power flow, with the nodes in the elimination order of the LU factorisation.

    The first `taps` branches have a controlled ratio. The other branches have their ratio folded into their
    admittances.
    """

    taps: int
    # The first `scaled` branches have a ratio that differs between the candidates of a batch. They are the branches
    # with controlled taps, or all branches if each candidate has its own branch outage.
    scaled: int
    has_series_sites: bool  # whether the candidates of a batch may have series capacitors, each on a line of its own
    from_node: Indices
    to_node: Indices
    y_ff: Complexes
    y_ft: Complexes
    y_tf: Complexes
    y_tt: Complexes
    ft_slot: Indices
    tf_slot: Indices
    diagonal: Complexes  # the diagonal of the admittance matrix, without the terms that the controls change
    injection: Complexes
    holds_angle: Bools
    holds_voltage: Bools
    start: Complexes
    squared_tolerance: float
    # `responds` is true if any injection depends on the solution: through ZIP loads, a distributed slack or losses in
    # voltage sources. The next six fields describe those effects, and are read only if `responds` is true. A field is
    # zero where the grid lacks its effect.
    responds: bool
    generation: Floats
    current_share: Complexes
    impedance_share: Complexes
    slack_share: Floats
    slack_schedule: float
    source_resistance: Floats
    limited_nodes: Indices  # the generator nodes that switch from PV to PQ at a Q limit
    limited_vm: Floats  # the voltage set point of each of `limited_nodes`, unless a control sets it
    q_range: Floats


class Settings(NamedTuple):
    """The controls' data for the compiled power flow.

    The fields are those of `Controls`, but `target`, the node or branch that each control acts on, is renumbered to the
    order in `Network`.
    """

    effect: Ints
    target: Indices
    gain: Complexes
    offset: Floats
    lower: Floats
    upper: Floats
    # For each control, the factor that converts a distance outside its range into a limit violation in p.u.
    weight: Floats
    stays_at: Floats  # the value at which a control is exempt from its range, or NaN if there is none
    # For the size of a site, these are the index of the control with the site's place, and the `SiteEffect`. The kernel
    # gets that place as the index of a node or a branch in `Network`, or as NOWHERE.
    place: Ints
    site_effect: Ints


class Criteria(NamedTuple):
    """The data that the compiled power flow needs to compute the objectives and to check the enforced limits."""

    # Each node's shunt conductance in p.u. The power that it consumes counts as load, not as loss.
    shunt_conductance: Floats
    uncounted_branches: Indices  # the branches whose loss is left out of the grid's total active loss
    is_load: Bools
    # The slack nodes' indices in the LU elimination order, listed in the order that the original grid has them.
    slack_nodes: Indices
    vm_min: Floats
    vm_max: Floats
    # This is a further range for the voltage of a generator node that has switched from PV to PQ. It may be infinite.
    switched_vm_min: float
    switched_vm_max: float
    q_min: Floats
    q_max: Floats
    p_min: Floats
    p_max: Floats
    rated_branches: Indices
    power_max: Floats
    current_max: Floats
    limits_power: bool  # whether any branch has an apparent power limit; if none has, the kernel skips that check
    limits_current: bool
    angle_limited_branches: Indices
    angle_min: Floats
    angle_max: Floats
    angle_tolerance: float
    vm_tolerance: float
    power_tolerance: float
    base_mva: float


class LoadNetwork(NamedTuple):
    """The structure of Y_LL, the admittance matrix among the PQ nodes, in an elimination order of its own."""

    node: Indices  # the node index of each row of Y_LL, the admittance matrix among the PQ nodes
    inner_branches: Indices  # the branches that join two PQ nodes
    ft_slot: Indices
    tf_slot: Indices
    outer_branches: Indices  # the branches that join a PQ node to a PV or slack node
    outer_row: Indices


class Work(NamedTuple):
    """The compiled power flow's scratch arrays for eight candidates, one in each SIMD lane.

    Each array is indexed by node, unless its comment says otherwise.
    """

    # The candidates' control values, with a row for each control and a column for each candidate. If the candidates
    # have outages, one more row holds the index of the branch that is out of service.
    controls: Floats
    # For each branch whose tap ratio can differ between candidates, 1 / ratio. A 0 takes the branch out of service.
    inverse_ratio: Floats
    # For each branch, the change that a series capacitor makes to its series admittance. It is empty without any.
    series: Floats
    diagonal: Floats
    scheduled: Floats
    # The entry is 1 at a PQ node and 0 at other nodes. PV-to-PQ switching can make it differ between candidates.
    vm_is_free: Floats
    vm_set: Floats  # the voltage set point of each of `Network.limited_nodes`
    voltage: Floats
    power: Floats
    step: Floats  # the mismatch (P, Q), which the linear solve overwrites with the correction (angle, log magnitude)
    # The Jacobian or its LU factors. Each 2x2 block takes two complex entries, one for each of its columns, and the
    # blocks are in the storage order that `Pattern` defines.
    factors: Floats
    # The node voltages, generator outputs, branch overloads and branch angles, in the same order as their limits in
    # `KernelTables.ranges`.
    limited: Floats
    # Each power flow's convergence status, objectives, limit violation and slack outputs, in the rows that scores.py
    # names (STATUS, LOSS_MW and so on).
    outcome: Floats

    @classmethod
    def allocate(cls, network: Network, pattern: Pattern, controls: int) -> "Work":
        nodes = len(network.start)
        inverse_ratio = real_lanes(network.scaled)
        inverse_ratio[:] = 1
        return cls(
            controls=real_lanes(controls + 1),
            inverse_ratio=inverse_ratio,
            series=complex_lanes(len(network.from_node) if network.has_series_sites else 0),
            diagonal=complex_lanes(nodes),
            scheduled=complex_lanes(nodes),
            vm_is_free=real_lanes(nodes),
            vm_set=real_lanes(len(network.limited_nodes)),
            voltage=complex_lanes(nodes),
            power=complex_lanes(nodes),
            step=complex_lanes(nodes),
            factors=complex_lanes(2 * pattern.size),
            limited=real_lanes(3 * nodes + 2 * len(network.from_node)),
            outcome=real_lanes(5 + int(network.holds_angle.sum())),
        )


class KernelTables:
    """A grid, its controls and its limits as arrays for the compiled power flow, with nodes in LU elimination order."""

    def __init__(self, grid: Grid, controls: Controls, limits: Limits) -> None:
        self.position, self.pattern = analyse(len(grid), grid.branches.from_node, grid.branches.to_node)
        self.node_order = np.argsort(self.position)
        tapped = controls.target[controls.with_effect(Effect.RATIO)]
        self._branch_order = np.concatenate([tapped, np.setdiff1d(np.arange(len(grid.branches)), tapped)])
        self.branch_position = np.argsort(self._branch_order)
        self.network = self._network(grid, len(tapped), controls.sites.has(SiteEffect.SERIES))
        self._sites = []
        for group, places, _ in controls.sites.groups:
            position = np.append(self.branch_position if group.is_on_lines else self.position, NOWHERE)
            self._sites.append((group, places, position[group.targets]))
        self.settings = self._settings(controls)
        self.criteria = self._criteria(grid, limits.enforced())
        self.loads, self.load_pattern = self._load_network()

    def with_site_targets(self, x: Floats) -> Floats:
        """Return the candidates x with each site's place as the index of its node or branch in `Network`."""
        if not self._sites:
            return x
        x = x.copy()
        for group, places, targets in self._sites:
            x[:, places] = targets[group.positions(x[:, places])]
        return x

    def ranges(self, tolerance_share: float) -> tuple[Floats, Floats]:
        """Return the lower and upper limits on node voltages, generator Q and P, branch overloads and branch angles.

        Each limit is widened by `tolerance_share` times its feasibility tolerance.
        """
        c = self.criteria
        held = self.network.holds_voltage

        def ends(sign: int, vm: Floats, q: Floats, p: Floats, overload: float, angle: Floats) -> Floats:
            share = sign * tolerance_share
            powers = np.append(np.column_stack([q, p])[held], np.full(len(c.rated_branches), overload))
            return np.concatenate(
                [
                    vm + share * c.vm_tolerance,
                    powers + share * c.power_tolerance,
                    angle[c.angle_limited_branches] + share * c.angle_tolerance,
                ]
            )

        lower = ends(-1, c.vm_min, c.q_min, c.p_min, -np.inf, c.angle_min)
        upper = ends(1, c.vm_max, c.q_max, c.p_max, 0, c.angle_max)
        return lower, upper

    def with_limits(self, grid: Grid, limits: Limits) -> "KernelTables":
        other = copy.copy(self)
        other.criteria = self._criteria(grid, limits.enforced())
        return other

    def for_repair(self, network: Network) -> tuple[Network, Criteria]:
        """Return the network and the limits for a repair, which itself switches the generators that a control sets."""
        if not len(network.limited_nodes):
            return network, self.criteria
        controlled = np.isin(network.limited_nodes, self.settings.target[self.settings.effect == Effect.VOLTAGE])
        q_min = self.criteria.q_min.copy()
        q_max = self.criteria.q_max.copy()
        q_min[network.limited_nodes[controlled]] = network.q_range[controlled, 0]
        q_max[network.limited_nodes[controlled]] = network.q_range[controlled, 1]
        q_range = np.where(controlled[:, None], [-np.inf, np.inf], network.q_range)
        return network._replace(q_range=q_range), self.criteria._replace(q_min=q_min, q_max=q_max)

    def admittances(self, grid: Grid, taps: int) -> dict[str, Any]:
        """Return the fields of `Network` that depend on the branches' admittances, by field name."""
        branches = grid.branches
        order = self._branch_order
        ratio = branches.ratio[order]
        ratio[:taps] = 1
        y_ff = branches.y_ff[order] / ratio**2
        y_tt = branches.y_tt[order]
        diagonal = grid.shunt[self.node_order]
        np.add.at(diagonal, self.position[branches.from_node[order[taps:]]], y_ff[taps:])
        np.add.at(diagonal, self.position[branches.to_node[order]], y_tt)
        y_ft = branches.y_ft[order] / ratio
        y_tf = branches.y_tf[order] / ratio
        return {"y_ff": y_ff, "y_ft": y_ft, "y_tf": y_tf, "y_tt": y_tt, "diagonal": diagonal}

    def _network(self, grid: Grid, taps: int, has_series_sites: bool) -> Network:
        branches = grid.branches
        order = self._branch_order
        admittances = self.admittances(grid, taps)
        from_node = self.position[branches.from_node[order]]
        to_node = self.position[branches.to_node[order]]
        rounding_floor = 10 * np.finfo(float).eps * float(np.linalg.norm(admittances["y_tt"]))
        mismatch_pu = _MISMATCH_WITH_CONSTRAINTS_PU if grid.formulas.constraints else MISMATCH_PU
        return Network(
            taps=taps,
            scaled=taps,
            has_series_sites=has_series_sites,
            from_node=_indices(from_node),
            to_node=_indices(to_node),
            ft_slot=self.pattern.slots(from_node, to_node),
            tf_slot=self.pattern.slots(to_node, from_node),
            injection=grid.injection[self.node_order],
            holds_angle=grid.is_slack[self.node_order],
            holds_voltage=grid.is_source[self.node_order],
            start=grid.voltage[self.node_order],
            squared_tolerance=float(max(mismatch_pu, rounding_floor)) ** 2,
            **admittances,
            **self._responses(grid),
            **self.switching(grid),
        )

    def _responses(self, grid: Grid) -> dict[str, Any]:
        """Return, by name, the fields of `Network` for injections that depend on the power flow's solution.

        They describe ZIP loads, the distributed slack, and losses in voltage sources.
        """
        responses = grid.responses

        def by_node(values: np.ndarray | None, dtype: type = float) -> np.ndarray:
            return np.zeros(len(grid), dtype) if values is None else values[self.node_order].astype(dtype)

        return {
            "responds": bool(responses.stated().keys() - {"q_range"}),
            "generation": by_node(np.nan_to_num(grid.generation)),
            "current_share": by_node(responses.current_share, complex),
            "impedance_share": by_node(responses.impedance_share, complex),
            "slack_share": by_node(responses.slack_share),
            "slack_schedule": float(responses.slack_schedule),
            "source_resistance": by_node(responses.source_resistance),
        }

    def switching(self, grid: Grid) -> dict[str, Any]:
        """Return, by name, the fields of `Network` for PV-to-PQ switching."""
        limited = np.flatnonzero(grid.may_release_voltage)
        q_range = grid.responses.q_range
        return {
            "limited_nodes": _indices(self.position[limited]),
            "limited_vm": abs(grid.voltage[limited]),
            "q_range": np.empty((0, 2)) if q_range is None else q_range[limited],
        }

    def _settings(self, controls: Controls) -> Settings:
        is_tap = controls.effect == Effect.RATIO
        target = np.maximum(np.cumsum(is_tap) - 1, 0)
        at_a_node = ~is_tap & (controls.effect < Effect.TWO_PORT)
        target[at_a_node] = self.position[controls.target[at_a_node]]
        place, site_effect = np.zeros((2, len(controls)), np.int64)
        for group, places, sizes in controls.sites.groups:
            place[sizes] = places[:, None]
            site_effect[sizes] = group.effect
        is_place = controls.effect == Effect.PLACE
        # The arrays are copied to make them writable, because numba would compile the kernels again for read-only
        # arrays.
        return Settings(
            effect=controls.effect.copy(),
            target=_indices(target),
            gain=controls.gain.copy(),
            offset=controls.offset.copy(),
            lower=np.where(is_place, -np.inf, controls.lower),
            upper=np.where(is_place, np.inf, controls.upper),
            weight=abs(controls.gain),
            stays_at=np.where(controls.may_stay, controls.initial, np.nan),
            place=place,
            site_effect=site_effect,
        )

    def _criteria(self, grid: Grid, limits: Limits) -> Criteria:
        nodes = self.node_order
        branches = self._branch_order
        angle_min = limits.angle_min[branches]
        angle_max = limits.angle_max[branches]
        switched_vm_min, switched_vm_max = limits.switched_vm_pu or (-np.inf, np.inf)
        return Criteria(
            shunt_conductance=grid.shunt.real[nodes],
            uncounted_branches=_indices(np.flatnonzero(~grid.branches.counts_as_loss[branches])),
            is_load=grid.is_load[nodes],
            slack_nodes=_indices(self.position[grid.is_slack]),
            vm_min=limits.vm_min[nodes],
            vm_max=limits.vm_max[nodes],
            switched_vm_min=float(switched_vm_min),
            switched_vm_max=float(switched_vm_max),
            q_min=limits.q_min[nodes],
            q_max=limits.q_max[nodes],
            p_min=limits.p_min[nodes],
            p_max=limits.p_max[nodes],
            rated_branches=_indices(np.flatnonzero(np.isfinite(limits.flow_max[branches]).any(axis=1))),
            power_max=np.ascontiguousarray(limits.power_max[branches]),
            current_max=np.ascontiguousarray(limits.current_max[branches]),
            limits_power=bool(np.isfinite(limits.power_max).any()),
            limits_current=bool(np.isfinite(limits.current_max).any()),
            angle_limited_branches=_indices(np.flatnonzero(np.isfinite(angle_min) | np.isfinite(angle_max))),
            angle_min=angle_min,
            angle_max=angle_max,
            angle_tolerance=TOLERANCE_SHARE * ANGLE_TOLERANCE_RAD,
            vm_tolerance=TOLERANCE_SHARE * VOLTAGE_TOLERANCE_PU,
            power_tolerance=TOLERANCE_SHARE * POWER_TOLERANCE_MVA / grid.base_mva,
            base_mva=float(grid.base_mva),
        )

    def _load_network(self) -> tuple[LoadNetwork, Pattern]:
        free = ~self.network.holds_voltage
        start = self.network.from_node
        end = self.network.to_node
        inner = np.flatnonzero(free[start] & free[end])
        outer = np.flatnonzero(free[start] != free[end])
        row = np.cumsum(free) - 1
        position, pattern = analyse(int(free.sum()), row[start[inner]], row[end[inner]])
        row[free] = position
        from_row = row[start[inner]]
        to_row = row[end[inner]]
        loads = LoadNetwork(
            node=_indices(np.flatnonzero(free)[np.argsort(position)]),
            inner_branches=_indices(inner),
            ft_slot=pattern.slots(from_row, to_row),
            tf_slot=pattern.slots(to_row, from_row),
            outer_branches=_indices(outer),
            outer_row=_indices(row[np.where(free[start], start, end)[outer]]),
        )
        return loads, pattern


def _indices(array: Ints) -> Indices:
    return array.astype(np.uint32)
