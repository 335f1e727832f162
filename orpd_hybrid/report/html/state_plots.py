"""Plots a dispatch over several operating states and outages: control settings, voltage ranges and objective values."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.drawing import BEFORE, LIMIT, Picture, Plot, look, picture
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.report.html.plots import voltage_limits
from orpd_hybrid.report.html.timeline import TIMELINE_KINDS, moving_most
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.profile import Envelope
from orpd_hybrid.verify.verdict import ConditionVerdict

# A plot of settings over the operating states shows at most this many controls, choosing those whose settings vary
# most.
_MAX_LINES = 12
# With more operating states than this, plotted lines are rasterised, so that the file's size stays bounded.
_MAX_VECTOR_STATES = 1000


def state_pictures(change: Change) -> Iterator[Picture]:
    problem = change.problem
    controls = change.problem.system.controls
    if change.has_several_states:
        rows = change.rows
        for kind in Kind:
            own = np.intersect1d(controls.of_kind(kind), change.in_use)
            if kind in TIMELINE_KINDS or not len(own):
                continue
            drawn = moving_most(rows, own, _MAX_LINES)
            which = f", the {len(drawn)} of {len(own)} that move most" if len(drawn) < len(own) else ""
            caption = f"The schedule of the {kind.settings}{which}."
            yield picture(f"schedule-{kind.name.lower()}", caption, partial(_schedule, change, rows, drawn))
        yield picture("states", f"{problem.objective_function.title} in each state.", partial(_values, change))
    if change.after.conditions and problem.system.grid.is_load.any():
        yield picture("band", "The band of load-bus voltages, against their limits.", partial(_band, change))


def _steps(plot: Plot, values: Floats, label: str, **style: Any) -> None:
    """Draw a staircase line with one value for each operating state, such as each hour of a day."""
    edges = np.arange(len(values) + 1) - 0.5
    many = len(values) > _MAX_VECTOR_STATES
    (line,) = plot.axes.step(edges, np.append(values, values[-1]), where="post", rasterized=many, **style)
    plot.legend.append((line, label))


def _schedule(change: Change, rows: Floats, drawn: list[int], plot: Plot) -> None:
    controls = change.problem.system.controls
    for place, at in enumerate(drawn):
        name = change.names.short(controls.names[at]) or controls.names[at]
        _steps(plot, rows[:, at], f"{name}, {controls[at].unit}" if controls[at].site else name, **look(place))
    plot.label_places([each.state for each in change.after.intact], "State")
    plot.axes.set(ylabel=f"Setting ({', '.join(dict.fromkeys(controls[at].unit for at in drawn))})")


def _values(change: Change, plot: Plot) -> None:
    """Plot the objective's value in each operating state, at the starting control settings and at the new dispatch."""
    objective = change.problem.objective_function
    unit = unit_of(change.problem)
    sides = [(change.after, change.headings[1], look(0))]
    if not change.is_one_point:
        sides.append((change.before, change.headings[0], {"color": BEFORE}))
    for verdict, label, style in sides:
        values = np.array([unit.of(objective.among(each.metrics)) for each in verdict.intact], float)
        _steps(plot, values, label, **style)
    plot.label_places([each.state for each in change.after.intact], "State")
    plot.axes.set(ylabel=unit.heading(objective.title))


def _band(change: Change, plot: Plot) -> None:
    """Plot the range of each load bus's voltage over the states, and over the outages, against its limits."""
    system = change.problem.system
    outages = [each for each in change.after.conditions if each.is_outage]
    loads = system.grid.bus_numbers[system.grid.is_load[~system.grid.is_hidden]]
    edges = np.repeat(np.arange(len(loads)), 2) + np.tile([-0.5, 0.5], len(loads))
    for conditions, label, place, alpha in (
        (outages, "after a contingency", 1, 0.25),
        (change.after.intact, "the states", 0, 0.6),
    ):
        if conditions:
            colour = look(place)["color"]
            ends = np.repeat(_extremes(conditions, loads), 2, axis=1)
            plot.legend.append((plot.axes.fill_between(edges, *ends, color=colour, alpha=alpha, linewidth=1), label))
    if outages and (emergency := change.problem.states.emergency.load_vm_pu):
        lines = [plot.axes.axhline(end, color=LIMIT, linewidth=1, linestyle=":") for end in emergency]
        plot.legend.append((lines[0], "limits after a contingency"))
    voltage_limits(plot, Envelope.of(system))


def _extremes(conditions: Sequence[ConditionVerdict], buses: np.ndarray) -> Floats:
    """Return the lowest and highest voltage of each of `buses` over these operating states and outages.

    A state or outage may lack some of the buses.
    """
    found = np.full((2, len(buses)), np.nan)
    for each in conditions:
        if each.voltage is not None:
            _, ours, theirs = np.intersect1d(buses, each.buses, assume_unique=True, return_indices=True)
            vm_pu = abs(each.voltage[theirs])
            found[:, ours] = np.fmin(found[0, ours], vm_pu), np.fmax(found[1, ours], vm_pu)
    return found
