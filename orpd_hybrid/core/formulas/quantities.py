"""Defines each quantity that a formula can name, in the user's units and numbering, for one operating state."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.formulas.flow import NAMES, Unavailable
from orpd_hybrid.core.formulas.graph import flow_input
from orpd_hybrid.core.formulas.labelled import Labelled
from orpd_hybrid.core.formulas.labels import Labels
from orpd_hybrid.core.formulas.nameplate import Nameplate
from orpd_hybrid.core.formulas.symbolic import Symbolic, joined, symbolic
from orpd_hybrid.core.objectives import OBJECTIVES
from orpd_hybrid.core.siting.sites import SiteEffect
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Bools, Floats, Ints


def symbols_of(system: System) -> dict[str, Any]:
    """Return each name that a formula can read, with its symbolic value or, if it is constant, its numbers."""
    nameplate = system.replay.nameplate()
    own = {name: Symbolic(each.root, is_number=True) for name, each in system.grid.formulas.objectives.items()}
    symbols = {
        **_bus_symbols(system),
        **generator_symbols(system),
        **branch_symbols(system, nameplate),
        **_control_symbols(system),
        **_objective_symbols(system),
        "base_mva": nameplate.base_mva,
    }
    return {name: symbols[name] for name in NAMES} | own


def by_node(name: str, system: System) -> Symbolic:
    """Return an attribute of a power flow's `Quantities` that has an entry for each node, such as "vm" or "q"."""
    return Symbolic(flow_input(name, len(system.grid)))


def settings(system: System) -> Symbolic:
    """Return the value of each control in its own unit, in the order of `Controls.members`."""
    return Symbolic(flow_input("setting", len(system.controls.members)))


def _labelled(vector: Symbolic, labels: Labels) -> Symbolic:
    return Symbolic(vector.node, labels=labels)


def picked(vector: Symbolic, positions: Ints, otherwise: float = 0.0) -> Symbolic:
    """Return the vector's entries at these positions, and the value `otherwise` where a position is -1."""
    return (joined([vector, otherwise]) if (positions < 0).any() else vector)[positions]


def plus_groups(total: Symbolic, vector: Symbolic, groups: Collection[Sequence[int]]) -> Symbolic:
    """Add to each entry of `total` the vector's entries at the positions in its group. A group may be empty."""
    # Each pass adds one more member of every group that has several.
    for rank in range(max(map(len, groups))):
        total += picked(vector, np.array([each[rank] if rank < len(each) else -1 for each in groups]))
    return total


def _bus_symbols(system: System) -> dict[str, Any]:
    grid = system.grid
    node_of_bus = system.replay.node_of_bus()
    buses = Labels("bus", list(node_of_bus))
    nodes = np.array(list(node_of_bus.values()), np.int64)
    return {
        "vm_pu": _labelled(by_node("vm", system)[nodes], buses),
        "va_degree": _labelled(by_node("va", system)[nodes] * np.degrees(1.0), buses),
        "load_buses": grid.bus_numbers[grid.is_load[~grid.is_hidden]],
    }


def generator_symbols(system: System) -> dict[str, Any]:
    """Return the generators' quantities that a formula can read, such as gen_q_mvar, by name.

    Each has an entry for every bus whose voltage a source regulates.
    """
    grid = system.grid
    nodes = np.flatnonzero(grid.is_source & ~grid.is_hidden)
    position = {node: at for at, node in enumerate(nodes.tolist())}
    aliases = {bus: position[node] for bus, node in system.replay.node_of_bus().items() if node in position}
    # Where closed switches join several buses, the entry is named after the bus that the generator stands on.
    numbers = [grid.ids[node].number for node in nodes]
    for element, bus in reversed(list(zip(grid.units.ids, grid.units.bus.tolist(), strict=True))):
        if element.table in ("gen", "ext_grid") and bus in aliases:
            numbers[aliases[bus]] = bus
    labels = Labels("generator bus", numbers, aliases)
    q_min_mvar, q_max_mvar = (system.q_range[nodes] * grid.base_mva).round(9).T
    return {
        "gen_p_mw": _labelled(_active_outputs_mw(system, nodes), labels),
        "gen_q_mvar": _labelled(by_node("q", system)[nodes] * grid.base_mva, labels),
        "gen_q_min_mvar": _q_limits_mvar(system, nodes, q_min_mvar, labels, is_upper=False),
        "gen_q_max_mvar": _q_limits_mvar(system, nodes, q_max_mvar, labels, is_upper=True),
        "gen_buses": np.array(numbers, np.int64),
    }


def _q_limits_mvar(system: System, nodes: Ints, constant_mvar: Floats, labels: Labels, is_upper: bool) -> Any:
    """Return the lower or upper Q limit at each of these nodes. The result is symbolic if some limit depends on P."""
    for each in system.grid.formulas.constraints:
        if each.machine and each.source_nodes is not None and np.isfinite(each.upper).all() == is_upper:
            entry_of = {node: len(nodes) + at for at, node in enumerate(each.source_nodes.tolist())}
            positions = np.array([entry_of.get(node, at) for at, node in enumerate(nodes.tolist())])
            return _labelled(joined([constant_mvar, Symbolic(each.machine.limit.root)])[positions], labels)
    return Labelled(constant_mvar, labels)


def _active_outputs_mw(system: System, nodes: Ints) -> Symbolic:
    """Return the summed active output of the generators at each of these nodes."""
    grid = system.grid
    controls = system.controls.members
    is_slack = grid.is_slack[nodes]
    fixed_mw = np.nan_to_num(grid.generation) * grid.base_mva
    dispatched: dict[int, list[int]] = {node: [] for node in nodes.tolist()}
    for at in controls.of_kind(Kind.OUTPUT).tolist():
        control = controls[at]
        if control.element.table == "gen" and control.target in dispatched:
            dispatched[control.target].append(at)
            fixed_mw[control.target] -= control.initial
    output_mw = symbolic(np.where(is_slack, 0.0, fixed_mw[nodes].round(9)))
    output_mw += picked(by_node("p", system), np.where(is_slack, nodes, -1)) * grid.base_mva
    if grid.responses.slack_share is not None:
        shares = ~is_slack & (grid.responses.slack_share[nodes] != 0)
        output_mw += picked(by_node("p_shared", system), np.where(shares, nodes, -1)) * grid.base_mva
    return plus_groups(output_mw, settings(system), dispatched.values())


def branch_symbols(system: System, nameplate: Nameplate) -> dict[str, Any]:
    """Return the branch quantities that a formula can read, such as p_from_mw, by name."""
    grid = system.grid
    branches = Labels("branch", nameplate.branch_keys)
    p_pu = Symbolic(flow_input("p_flow", 2 * len(grid.branches)))
    q_pu = Symbolic(flow_input("q_flow", 2 * len(grid.branches)))
    symbols: dict[str, Any] = {
        "r_pu": Labelled(nameplate.impedance_pu.real, branches),
        "x_pu": Labelled(nameplate.impedance_pu.imag, branches),
        "loading_percent": _loading_percent(system, nameplate, p_pu, q_pu),
    }
    if system.controls.sites.has(SiteEffect.SERIES):
        symbols["x_pu"] = Unavailable(
            "a line's reactance depends on where the series capacitors stand, which a formula cannot follow. Use the "
            "lines' flows and voltages in its place"
        )
    for end, side in enumerate(("from", "to")):
        symbols[f"{side}_bus"] = Labelled(nameplate.buses[:, end], branches)
        symbols[f"p_{side}_mw"] = _labelled(picked(p_pu, nameplate.ends[:, end]) * grid.base_mva, branches)
        symbols[f"q_{side}_mvar"] = _labelled(picked(q_pu, nameplate.ends[:, end]) * grid.base_mva, branches)
    return symbols


def ratings_pu(system: System, nameplate: Nameplate) -> Floats:
    """Return the power or current at 100% loading for both ends of each branch, infinite where there is no rating."""
    limits = system.limits
    ratings = limits.flow_max if limits.rated_current is None else limits.rated_current
    return np.append(ratings.ravel(), np.inf)[nameplate.ends]


def lacks_a_rating(system: System, nameplate: Nameplate) -> Bools:
    """Return a mask of the network's branches that are in service without a rating, and so have no loading."""
    is_live = np.append(np.repeat(system.grid.branches.in_service, 2), False)[nameplate.ends].any(axis=1)
    return np.asarray(np.isinf(ratings_pu(system, nameplate)).all(axis=1) & is_live)


def _loading_percent(system: System, nameplate: Nameplate, p_pu: Symbolic, q_pu: Symbolic) -> Symbolic | Unavailable:
    """Return each branch's loading at its more loaded end. A branch without a rating counts as 0."""
    grid = system.grid
    limits = system.limits
    ratings = ratings_pu(system, nameplate)
    remedy = "Give ratings in the network, or under [branches] in a study"
    if np.isinf(ratings).all():
        return Unavailable(f"no branch has a rating. {remedy}")
    is_by_current = (limits.current_max < limits.power_max).ravel() | (limits.rated_current is not None)
    nodes = np.column_stack([grid.branches.from_node, grid.branches.to_node]).ravel()
    by_end = []
    for ends, rating in zip(nameplate.ends.T, ratings.T, strict=True):
        rated = np.where(np.isfinite(rating), ends, -1)
        vm_pu = picked(by_node("vm", system), np.where((rated >= 0) & is_by_current[ends], nodes[ends], -1), 1.0)
        by_end.append(np.sqrt(picked(p_pu, rated) ** 2 + picked(q_pu, rated) ** 2) / vm_pu * (100 / rating))
    unrated = [nameplate.branch_keys[at] for at in np.flatnonzero(lacks_a_rating(system, nameplate)).tolist()]
    refused = {key: f"Branch {key} has no rating, and so no loading. {remedy}." for key in unrated}
    return _labelled(np.maximum(*by_end), Labels("branch", nameplate.branch_keys, refused=refused))


def _control_symbols(system: System) -> dict[str, Any]:
    controls = system.controls.members
    labels = Labels("control", controls.names)
    return {"controls": _labelled(settings(system), labels), "initial": Labelled(controls.initial, labels)}


def _objective_symbols(system: System) -> dict[str, Any]:
    grid = system.grid
    symbols: dict[str, Any] = {}
    for name, objective in OBJECTIVES.items():
        obstacle = objective.obstacle(grid)
        if objective.needs_load_buses and not grid.is_load.any():
            obstacle = "every bus holds its voltage"
        if obstacle:
            symbols[name] = Unavailable(obstacle)
        elif name == "tvd":
            # The voltage deviation is written as a sum of absolute values, so that the Pyomo model can choose an
            # epigraph form or a smoothed form for each, according to how the formula uses the sum.
            symbols[name] = np.sum(abs(by_node("vm", system)[grid.is_load] - 1))
        else:
            symbols[name] = Symbolic(flow_input(objective.metric, 1), is_number=True)
    return symbols
