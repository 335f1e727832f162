"""Draws the voltage along a radial feeder, from its source to the end of each lateral."""

from functools import partial
from itertools import cycle
from operator import itemgetter
from typing import Any

import numpy as np

from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.siting.feeder import depth_first, is_feeder
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.drawing import BEFORE, LIMIT, Picture, Plot, look, picture
from orpd_hybrid.explain.units import is_small_feeder
from orpd_hybrid.report.html.plots import SITE, site_shape
from orpd_hybrid.report.html.voltages import DrawnState, drawn_state
from orpd_hybrid.util.arrays import Floats, Ints

# The number of a lateral's last bus needs this share of the plot's width and height to its right.
_ROOM = 0.06, 0.03
_MAX_DOTTED_BUSES = 150
_MAX_NAMED_SITES = 12
_OFFSETS_POINTS = ((-14, 16), (20, 22), (0, 36))  # The names of neighbouring sites take these offsets in turn.


def feeder_picture(change: Change) -> Picture | None:
    """Draw the voltages before and after a dispatch. Return None unless the grid is a feeder with a power flow."""
    if not is_small_feeder(change.problem):
        return None
    state = drawn_state(change)
    if not is_feeder(state.system.grid) or all(each.vm_pu is None for each in state.sides):
        return None
    caption = f"The voltage along the feeder{state.when} against its limits. Each lateral is a line of its own."
    return picture("feeder", caption, partial(_draw, change, state))


def _tree(grid: Grid) -> tuple[Ints, Ints]:
    """Return the bus upstream of each node, and the node's distance from the source in buses.

    The source is its own upstream bus. Auxiliary nodes, such as star points, are passed over.
    """
    position = depth_first(grid)
    ends = np.array([grid.branches.from_node, grid.branches.to_node])[:, grid.branches.in_service]
    nearer, further = np.take_along_axis(ends, position[ends].argsort(axis=0), axis=0)
    upstream = np.arange(len(grid))
    upstream[further] = nearer
    depth = np.zeros(len(grid), np.int64)
    for node in position.argsort()[1:].tolist():
        if grid.is_hidden[upstream[node]]:
            upstream[node] = upstream[upstream[node]]
        depth[node] = depth[upstream[node]] + 1
    return upstream, depth


def _draw(change: Change, state: DrawnState, plot: Plot) -> None:
    grid = state.system.grid
    upstream, depth = _tree(grid)
    buses = np.flatnonzero(~grid.is_hidden)
    dots: dict[str, Any] = {"marker": "o", "markersize": 2.5 if len(buses) <= _MAX_DOTTED_BUSES else 0}
    styles = [{"color": BEFORE, "linewidth": 0.9}, look(0)][-len(state.sides) :]

    def path(values: Floats | Ints) -> Floats:
        """Return the values at both ends of each branch, with NaN to part each branch from the next."""
        return np.column_stack([values[upstream[buses]], values[buses], np.full(len(buses), np.nan)]).ravel()

    for side, style in zip(state.sides, styles, strict=True):
        if side.vm_pu is not None:
            (line,) = plot.axes.plot(path(depth), path(side.vm_pu), **dots, **style)
            plot.legend.append((line, side.heading.lower()))
    _limits(plot, state, depth)
    if (vm_pu := state.sides[-1].vm_pu) is not None:
        _sites(plot, change, grid, depth, vm_pu)
        _name_ends(plot, grid, np.setdiff1d(buses, upstream[buses]), depth, vm_pu)
    plot.axes.locator_params("x", integer=True)
    plot.axes.set(xlabel="Branches from the source", ylabel="Voltage (p.u.)")


def _limits(plot: Plot, state: DrawnState, depth: Ints) -> None:
    """Draw each distinct limit on load voltages, across the distances at which some bus has it."""
    limits = state.system.limits
    loads = np.flatnonzero(state.system.grid.is_load)
    lines = []
    for ends_pu in (limits.vm_min[loads], limits.vm_max[loads]):
        for end_pu in np.unique(ends_pu[np.isfinite(ends_pu)]):
            own = depth[loads[ends_pu == end_pu]]
            lines += plot.axes.plot([own.min() - 0.5, own.max() + 0.5], [end_pu] * 2, "--", color=LIMIT, linewidth=1)
    if lines:
        plot.legend.append((lines[0], "limits"))


def _name_ends(plot: Plot, grid: Grid, ends: Ints, depth: Ints, vm_pu: Floats) -> None:
    """Write the number of each lateral's last bus beside it, where no other bus is in the way."""
    width, height_pu = np.multiply(_ROOM, [np.ptp(plot.axes.get_xlim()), np.ptp(plot.axes.get_ylim())])
    for node in ends.tolist():
        is_near = (depth >= depth[node]) & (depth <= depth[node] + width) & (abs(vm_pu - vm_pu[node]) < height_pu)
        if is_near.sum() == 1:
            at = depth[node], vm_pu[node]
            plot.axes.annotate(str(grid.ids[node].number), at, (5, 0), textcoords="offset points", size=7, va="center")


def _sites(plot: Plot, change: Change, grid: Grid, depth: Ints, vm_pu: Floats) -> None:
    """Mark each new device at its bus, or halfway along its line."""
    branches = grid.branches
    nodes_of = {label: [node] for node, label in enumerate(grid.labels)}
    nodes_of |= {label: [branches.from_node[at], branches.to_node[at]] for at, label in enumerate(branches.labels)}
    additions = [each for each in change.choice.additions if each.label in nodes_of]
    points = [
        (float(depth[nodes_of[each.label]].mean()), float(vm_pu[nodes_of[each.label]].mean())) for each in additions
    ]
    leader = {"arrowstyle": "-", "color": SITE, "linewidth": 0.6, "shrinkA": 0}
    text: dict[str, Any] = {"textcoords": "offset points", "size": 8, "color": SITE, "ha": "center"}
    marks = {}
    for (at, each), offset in zip(
        sorted(zip(points, additions, strict=True), key=itemgetter(0)), cycle(_OFFSETS_POINTS)
    ):
        (marks[each.noun],) = plot.axes.plot(*at, site_shape(each.noun), color=SITE, markersize=7)
        if len(additions) <= _MAX_NAMED_SITES:
            plot.axes.annotate(each.place, at, offset, arrowprops=leader, **text)
    plot.legend += [(mark, f"new {noun}") for noun, mark in marks.items()]
