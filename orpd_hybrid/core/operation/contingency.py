"""Builds the grid, controls and limits after an outage. No element is removed, so every array keeps its indices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orpd_hybrid.core.controls import Control, Controls, Effect, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.operation.outage import Island, Outage
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class EmergencyLimits:
    """How the limits differ after an outage."""

    load_vm_pu: tuple[float, float] | None = None
    rating_scale: float = 1.0

    def applied_to(self, limits: Limits, grid: Grid) -> Limits:
        """Return the limits that apply after an outage.

        Where the network states its own limits for that time, they replace its normal limits, and a study can only
        tighten them.
        """
        scale = self.rating_scale
        limits = replace(
            limits, power_max=scale * limits.power_max, current_max=scale * limits.current_max, are_after_outage=True
        )
        if self.load_vm_pu is not None:
            is_star = np.isin(np.arange(len(grid)), limits.star_points)
            limits = _with_voltage_range(limits, grid.is_load & ~is_star, *self.load_vm_pu)
        if (own := limits.after_outage) is None:
            return limits
        is_in_study = grid.is_load & (self.load_vm_pu is not None)
        keeps_min = is_in_study | np.isnan(own.vm_min)
        keeps_max = is_in_study | np.isnan(own.vm_max)
        is_rated = ~np.isnan(own.current_max) & grid.branches.in_service[:, None]
        if own.power_max is not None:
            has_own = ~np.isnan(own.power_max) & grid.branches.in_service[:, None]
            limits = replace(limits, power_max=np.where(has_own, min(scale, 1) * own.power_max, limits.power_max))
        return replace(
            limits,
            vm_min=np.where(keeps_min, np.fmax(limits.vm_min, own.vm_min), own.vm_min),
            vm_max=np.where(keeps_max, np.fmin(limits.vm_max, own.vm_max), own.vm_max),
            current_max=np.where(is_rated, min(scale, 1) * own.current_max, limits.current_max),
        )


def without(system: System, outage: Outage) -> System:
    """Return the grid, controls and limits after this outage, which may cut off no bus but those of its island."""
    if outage.circuits > 1:
        return _without_one_circuit(system, outage)
    grid, limits = (_without_branches if outage.branches else _without_generators)(system, outage)
    if outage.island.nodes:
        grid, limits = _de_energised(replace(system, grid=grid, limits=limits), outage.island)
    controls = system.controls
    if idle := {each.name for each in controls.members if _is_lost(each, outage)}:
        controls = Controls([_idled(each, idle) for each in controls])
    if controls.sites:
        lost = outage.island.nodes, (*outage.opened, *outage.island.branches)
        groups = {each.group.first_site: each.group.without(*lost) for each in controls.sites.groups}
        controls = Controls([replace(c, site=groups[c.site.first_site]) if c.site else c for c in controls])
    return replace(system, grid=grid, controls=controls, limits=limits, replay=system.replay.without(outage))


def cut_off(grid: Grid, outages: Sequence[Outage]) -> Iterator[Bools]:
    """For each outage, yield a mask of the buses that it leaves with no path to a slack, outside its own island."""
    on_a_loop = _on_a_loop(grid)
    for outage in outages:
        if len(outage.opened) <= 1 and on_a_loop[list(outage.opened)].all():
            yield np.zeros(len(grid), bool)
        else:
            lost = _unsupplied(grid, outage) & ~grid.is_hidden
            lost[list(outage.island.nodes)] = False
            yield lost


def with_island(grid: Grid, outage: Outage) -> Outage:
    """Return the outage with everything that it cuts off as its island."""
    is_dead = _unsupplied(grid, outage)
    b = grid.branches
    branches = np.flatnonzero(is_dead[b.from_node] | is_dead[b.to_node])
    return replace(outage, island=Island(tuple(np.flatnonzero(is_dead).tolist()), tuple(branches.tolist())))


def _unsupplied(grid: Grid, outage: Outage) -> Bools:
    live = grid.branches.in_service
    return ~_supplied(grid, live & ~np.isin(np.arange(len(live)), outage.opened))


def _on_a_loop(grid: Grid) -> Bools:
    """Return a mask of the branches that are not bridges of the graph in which all the slacks are one node."""
    import networkx as nx

    node = np.where(grid.is_slack, -1, np.arange(len(grid)))
    b = grid.branches
    pairs = [frozenset(ends) for ends in zip(node[b.from_node].tolist(), node[b.to_node].tolist(), strict=True)]
    graph = nx.MultiGraph(tuple(pair) for pair, live in zip(pairs, b.in_service, strict=True) if live and len(pair) > 1)
    bridges = set(map(frozenset, nx.bridges(graph)))
    return np.array([pair not in bridges for pair in pairs], bool)


def _supplied(grid: Grid, live: Bools) -> Bools:
    ends = grid.branches.from_node[live], grid.branches.to_node[live]
    island = connected_components(sparse.coo_array((np.ones(live.sum()), ends), (len(grid),) * 2), False)[1]
    return np.isin(island, island[grid.is_slack])


def _without_one_circuit(system: System, outage: Outage) -> System:
    """Take out one of a branch's parallel circuits. The others keep their share of its admittances and ratings."""
    grid = system.grid
    limits = system.limits
    b = system.grid.branches
    share = np.ones(len(b))
    share[list(outage.branches)] = 1 - 1 / outage.circuits
    branches = replace(b, y_ff=share * b.y_ff, y_ft=share * b.y_ft, y_tf=share * b.y_tf, y_tt=share * b.y_tt)
    by_end = share[:, None]
    own = limits.after_outage
    limits = replace(
        limits,
        power_max=by_end * limits.power_max,
        current_max=by_end * limits.current_max,
        rated_current=None if limits.rated_current is None else by_end * limits.rated_current,
        after_outage=own and own._replace(current_max=by_end * own.current_max),
    )
    return replace(
        system,
        grid=replace(grid, branches=branches),
        controls=Controls([_with_scaled_curve(each, share) for each in system.controls]),
        limits=limits,
        replay=system.replay.without(outage),
    )


def _with_scaled_curve(control: Control, share: Floats) -> Control:
    if curve := control.curve:
        curve = replace(curve, coefficients=share[curve.branches, None] * curve.coefficients)
    return replace(control, curve=curve, tied=tuple(_with_scaled_curve(each, share) for each in control.tied))


def _without_branches(system: System, outage: Outage) -> tuple[Grid, Limits]:
    grid = system.grid
    limits = system.limits
    b = system.grid.branches
    is_out = ~b.in_service | np.isin(np.arange(len(b)), outage.opened)
    out: Ints = np.flatnonzero(is_out)
    entries = np.zeros((len(out), 4), complex)
    voltage = grid.voltage.copy()
    may_cut_off = outage.island.nodes or grid.is_hidden.any()
    reached = _supplied(grid, ~is_out) if may_cut_off else np.ones(len(grid), bool)
    # The outage would leave an island's bus, a transformer's star point or a line's open end without an equation. So
    # such a node copies a neighbour's voltage, through a one-way admittance that carries no current.
    while (reached[b.from_node[out]] != reached[b.to_node[out]]).any():
        for at, (start, end) in enumerate(zip(b.from_node[out], b.to_node[out], strict=True)):
            if reached[start] != reached[end]:
                entries[at] = (0, 0, -1, 1) if reached[start] else (1, -1, 0, 0)
                voltage[[start, end]] = voltage[start if reached[start] else end]
                reached[[start, end]] = True
    branches = replace(b.with_admittances(out, entries), ratio=np.where(is_out, 1.0, b.ratio))
    shunt = grid.shunt.copy()
    for node, admittance in outage.shunts if b.in_service[list(outage.branches)].any() else ():
        shunt[node] -= admittance
    return replace(grid, branches=branches, shunt=shunt, voltage=voltage), replace(
        limits,
        power_max=np.where(is_out[:, None], np.inf, limits.power_max),
        current_max=np.where(is_out[:, None], np.inf, limits.current_max),
        angle_min=np.where(is_out, -np.inf, limits.angle_min),
        angle_max=np.where(is_out, np.inf, limits.angle_max),
    )


def _de_energised(system: System, island: Island) -> tuple[Grid, Limits]:
    """Take all loads, shunts, generators and limits off the island's nodes, and make those nodes auxiliary."""
    grid = system.grid
    limits = system.limits
    responses = grid.responses
    dead = np.isin(np.arange(len(grid)), island.nodes)
    if responses.q_range is not None:
        responses = replace(responses, q_range=np.where(dead[:, None], [-np.inf, np.inf], responses.q_range))
    if responses.slack_share is not None:
        shares = np.where(dead, 0, responses.slack_share)
        responses = replace(responses, slack_share=shares / shares.sum())
    if responses.source_resistance is not None:
        responses = replace(responses, source_resistance=np.where(dead, 0, responses.source_resistance))
    dead_buses = [bus for bus, node in system.replay.node_of_bus().items() if dead[node]]
    grid = replace(
        grid,
        is_source=grid.is_source & ~dead,
        is_hidden=grid.is_hidden | dead,
        injection=np.where(dead, 0, grid.injection),
        generation=np.where(dead, np.nan, grid.generation),
        shunt=np.where(dead, 0, grid.shunt),
        responses=responses,
        units=grid.units.only(np.flatnonzero(~np.isin(grid.units.bus, dead_buses))),
    )
    if own := limits.after_outage:
        own = own._replace(vm_min=np.where(dead, np.nan, own.vm_min), vm_max=np.where(dead, np.nan, own.vm_max))
    limits = replace(
        limits,
        q_min=np.where(dead, -np.inf, limits.q_min),
        q_max=np.where(dead, np.inf, limits.q_max),
        after_outage=own,
    )
    return grid, _with_voltage_range(limits, dead, -np.inf, np.inf)


def _without_generators(system: System, outage: Outage) -> tuple[Grid, Limits]:
    grid = system.grid
    limits = system.limits
    responses = system.grid.responses
    node = outage.node
    here = np.arange(len(grid)) == node
    lost = np.array([_is_among(each, outage) for each in grid.units.ids], bool)
    if responses.q_range is not None:
        responses = replace(responses, q_range=np.where(here[:, None], [-np.inf, np.inf], responses.q_range))
    if responses.slack_share is not None:
        shares = np.where(here, 0, responses.slack_share)
        responses = replace(responses, slack_share=shares / shares.sum())
    # While the generator regulated the voltage, its control's range served as the node's voltage limits.
    held = [each for each in system.controls.members if each.kind == Kind.VOLTAGE and each.target == node]
    own = (held[0].lower, held[0].upper) if held else (limits.vm_min[node], limits.vm_max[node])
    limits = replace(limits, q_min=np.where(here, -np.inf, limits.q_min), q_max=np.where(here, np.inf, limits.q_max))
    return replace(
        grid,
        is_source=grid.is_source & ~here,
        injection=grid.injection - here * grid.units.offset_mw[lost].sum() / grid.base_mva,
        generation=np.where(here, np.nan, grid.generation),
        responses=responses,
        units=grid.units.only(np.flatnonzero(~lost)),
    ), _with_voltage_range(limits, here, *(outage.vm_pu or own))


def _with_voltage_range(limits: Limits, nodes: Bools, lower: float, upper: float) -> Limits:
    return replace(limits, vm_min=np.where(nodes, lower, limits.vm_min), vm_max=np.where(nodes, upper, limits.vm_max))


def _is_among(element: ElementId, outage: Outage) -> bool:
    return any(element[:2] == each[:2] for each in outage.elements)


def _is_lost(control: Control, outage: Outage) -> bool:
    if control.target in (outage.island.branches if control.acts_on_branch else outage.island.nodes):
        return True
    if control.kind == Kind.VOLTAGE:
        return control.target == outage.node
    return _is_among(control.element, outage)


def _idled(control: Control, idle: set[str]) -> Control:
    control = replace(control, tied=tuple(_idled(each, idle) for each in control.tied))
    return replace(control, modelled_as=Effect.NONE, curve=None) if control.name in idle else control
