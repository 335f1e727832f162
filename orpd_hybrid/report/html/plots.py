"""Draws the voltages and the generators' Q of one or several dispatches, against their limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from orpd_hybrid.explain.drawing import BEFORE, LIMIT, Plot, look
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.profile import Envelope, Numbers, Profile

# The counts of markers and of dashes have no common factor, so 55 methods differ even in grey.
_MARKERS = "os^Dvp<h>PX"
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1)), (0, (7, 1.2, 1, 1.2, 1, 1.2)))
SITE = "#E8590C"  # the colour that marks a new device
_RANGE = "#DCE3EA"
_MAX_MARKERS = 150  # The voltage plot spreads about this many markers over all of its lines.


def style_of(place: int) -> dict[str, Any]:
    """Return the Matplotlib style of the method with this index. Every second method has hollow markers."""
    colour = look(place)["color"]
    return {
        "color": colour,
        "linestyle": _DASHES[place % len(_DASHES)],
        "marker": _MARKERS[place % len(_MARKERS)],
        "markersize": 3.2,
        "markeredgewidth": 0.6,
        "markerfacecolor": "white" if place % 2 else colour,
    }


# This maps each method's index to its label, and to the bus voltages and generator Q outputs of its solution.
Profiles = Mapping[int, tuple[str, Profile]]


def voltages(plot: Plot, envelope: Envelope, before: Profile | None, profiles: Profiles) -> None:
    axes = plot.axes
    buses = np.arange(len(envelope.loads))
    spacing = 1 + len(buses) * len(profiles) * min(len(profiles), 3) // _MAX_MARKERS
    for order, (place, (label, profile)) in enumerate(profiles.items()):
        marked = slice(order * spacing // len(profiles), None, spacing)
        (line,) = axes.plot(buses, _array(profile.vm_pu), markevery=marked, linewidth=0.9, **style_of(place))
        plot.legend.append((line, label))
    if before:
        (line,) = axes.plot(
            buses, _array(before.vm_pu), ":", color=BEFORE, marker=".", markersize=2.5, markevery=spacing, zorder=1.9
        )
        plot.legend.append((line, "base case"))
    voltage_limits(plot, envelope)


def voltage_limits(plot: Plot, envelope: Envelope) -> None:
    axes = plot.axes
    buses = np.arange(len(envelope.loads))
    for limit in (envelope.vm_min_pu, envelope.vm_max_pu):
        edges = np.repeat(buses, 2) + np.tile([-0.5, 0.5], len(buses))
        (line,) = axes.plot(edges, np.repeat(_array(limit), 2), color=LIMIT, linewidth=1, linestyle="--")
    plot.legend.append((line, "limits"))
    plot.label_buses(envelope.loads, "Load bus")
    axes.set(ylabel="Voltage (p.u.)")


def reactive_power(plot: Plot, envelope: Envelope, profiles: Profiles) -> None:
    """Plot each generator bus's reactive output in each method's solution, over a bar that shows its limits."""
    axes = plot.axes
    buses = np.arange(len(envelope.generators))
    outputs = np.array([_array(profile.q_mvar) for _, profile in profiles.values()])
    low = _array(envelope.q_min_mvar, -np.inf)
    high = _array(envelope.q_max_mvar, np.inf)
    # A very wide Q limit is allowed to run off the figure, so that it does not squeeze the other values.
    reach = 2 * max(float(np.nanmax(abs(outputs), initial=0)), 1)
    in_view = np.concatenate([outputs[np.isfinite(outputs)], *(end[abs(end) <= reach] for end in (low, high)), [0]])
    margin = 0.06 * max(np.ptp(in_view), 1)
    bottom = in_view.min() - margin
    top = in_view.max() + margin
    sides = np.column_stack([buses - 0.42, buses + 0.42, buses + 0.5]).ravel()
    low, high = (np.repeat(np.clip(end, bottom, top), 3) for end in (low, high))
    axes.fill_between(sides, low, high, where=list(np.arange(len(sides)) % 3 < 2), color=_RANGE, linewidth=0)
    size = 5 if outputs.size < 20 else 3.2 if outputs.size < 100 else 2
    for order, (place, (label, _)) in enumerate(profiles.items()):
        across = buses + 0.7 * ((order + 0.5) / len(profiles) - 0.5)
        (points,) = axes.plot(across, outputs[order], **style_of(place))
        points.set(linestyle="", markersize=size)
        plot.legend.append((points, label))
    ranges = Line2D([], [], color=_RANGE, linewidth=6, solid_capstyle="butt")
    plot.legend.append((ranges, "limits" if envelope.q_enforced else "limits (not enforced)"))
    plot.label_buses(envelope.generators, "Generator bus")
    axes.set(ylabel="Reactive output (Mvar)", ylim=(bottom, top))
    axes.grid(axis="x", visible=False)


def site_shape(noun: str) -> str:
    """Return the Matplotlib marker of a new device, such as a "generator"."""
    return "h" if noun == "generator" else "d" if noun.startswith("series") else "p"


def _array(values: Numbers, missing: float = np.nan) -> Floats:
    return np.array([missing if value is None else value for value in values], float)
