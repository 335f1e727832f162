"""Draws the plots of results and campaigns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.explain.drawing import BEFORE, LIMIT, Level, Plot, look, shortened
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.profile import Envelope, Numbers, Profile

_MARKERS = "osD^vPX"
SITE = "#E8590C"  # the colour that marks a new device
_MAX_MARKERS = 150  # With more buses than this, the voltage plot draws lines without markers.


@dataclass(frozen=True)
class Series:
    """One method's runs on one problem."""

    label: str
    place: int  # The method's index, which gives it the same colour and marker in every figure.
    values: list[float]  # The objective values of the feasible runs.
    infeasible: list[float]  # The objective values of the infeasible runs.
    runs: int
    curves: list[Numbers]  # For each run, the best feasible value so far at evenly spaced evaluation counts.
    ends_with_ipopt: bool


def band(curves: Sequence[Numbers]) -> Floats:
    """Return the lower quartile, median and upper quartile of the runs' convergence curves, at each point.

    A run that has no feasible value yet ranks last.
    """
    values = np.sort(np.nan_to_num(np.array(curves, float), nan=np.inf, posinf=np.inf), axis=0)
    places = (len(values) - 1) * np.array([0.25, 0.5, 0.75])
    return (values[np.floor(places).astype(int)] + values[np.ceil(places).astype(int)]) / 2


def convergence(plot: Plot, series: Sequence[Series], budget: int, levels: Sequence[Level], title: str) -> None:
    """Plot each method's median best value against evaluations, with a band between the quartiles."""
    axes = plot.axes
    in_view = [level.value for level in levels]
    bands = {each.place: band(each.curves) for each in series if each.curves}
    finals = {
        each.place: float(np.median(each.values + [np.inf] * (each.runs - len(each.values))))
        for each in series
        if each.ends_with_ipopt
    }
    for low, median, high in bands.values():
        in_view += [*low[-1:], *high[-1:], *median[len(median) // 6 :]]
    in_view = [value for value in [*in_view, *finals.values()] if np.isfinite(value)] or [0.0]
    margin = 0.06 * (max(in_view) - min(in_view)) or 0.01 * (abs(in_view[0]) or 1)
    bottom = min(in_view) - margin
    top = max(in_view) + 2 * margin

    for each in series:
        drawn_as = look(each.place)
        handles = []
        visible = np.isfinite(finals.get(each.place, np.inf))
        if each.place in bands:
            low, median, high = bands[each.place]
            evaluations = budget * np.arange(1, len(median) + 1) / len(median)
            drawn = np.isfinite(median)
            edges = (np.minimum(edge[drawn], top) for edge in (low, high))
            axes.fill_between(evaluations[drawn], *edges, color=drawn_as["color"], alpha=0.13, linewidth=0)
            handles += axes.plot(evaluations[drawn], median[drawn], **drawn_as)
            visible |= drawn.any()
        if each.place in finals:
            end = {
                "marker": _MARKERS[each.place % len(_MARKERS)],
                "linestyle": "",
                "color": drawn_as["color"],
                "zorder": 4,
            }
            handles += axes.plot([budget], [finals[each.place]], **end)
        if handles:
            plot.legend.append(
                (tuple(handles), each.label if visible else f"{shortened(each.label, 16)} (not feasible)")
            )
    plot.levels(levels)
    axes.set(xlabel="Evaluations", ylabel=title, xlim=(0, budget * 1.02), ylim=(bottom, top))


def results(plot: Plot, series: Sequence[Series], levels: Sequence[Level], title: str) -> None:
    """Plot each run's final value, in one column for each method, with a bar at the feasible runs' median."""
    axes = plot.axes
    crosses = None
    for column, each in enumerate(series):
        values = np.array(each.values + each.infeasible)
        # Golden-ratio jitter spreads the points evenly, with no random numbers.
        across = column + 0.5 * (np.arange(len(values)) * 0.618034 + 0.5) % 0.5 - 0.25
        count = len(each.values)
        colour = look(each.place)["color"]
        axes.plot(across[:count], values[:count], "o", color=colour, markersize=3, alpha=0.65, markeredgewidth=0)
        if each.infeasible:
            (crosses,) = axes.plot(across[count:], values[count:], "x", color=BEFORE, markersize=4, markeredgewidth=0.8)
        if each.values:
            axes.hlines(np.median(each.values), column - 0.35, column + 0.35, color=colour, linewidth=2)
    labels = [shortened(each.label) for each in series]
    crowded = len(labels) * (2 + max(map(len, labels), default=0)) > 70
    axes.set_xticks(range(len(labels)), labels, **({"rotation": 25, "ha": "right"} if crowded else {}))  # type: ignore[arg-type]
    axes.set(ylabel=title, xlim=(-0.6, len(labels) - 0.4))
    axes.grid(axis="x", visible=False)
    plot.levels(levels)
    if crosses:
        plot.legend.append((crosses, "not feasible"))


# This maps each method's index to its label, and to the bus voltages and generator Q outputs of its solution.
Profiles = Mapping[int, tuple[str, Profile]]


def voltages(plot: Plot, envelope: Envelope, before: Profile | None, profiles: Profiles) -> None:
    axes = plot.axes
    buses = np.arange(len(envelope.loads))
    size = 2.5 if len(buses) <= _MAX_MARKERS else 0
    for place, (label, profile) in profiles.items():
        (line,) = axes.plot(buses, _array(profile.vm_pu), marker="o", markersize=size, linewidth=0.9, **look(place))
        plot.legend.append((line, label))
    if before:
        (line,) = axes.plot(buses, _array(before.vm_pu), ":", color=BEFORE, marker=".", markersize=size, zorder=1.9)
        plot.legend.append((line, "as it stands"))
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
    ranges = axes.fill_between(
        sides, low, high, where=list(np.arange(len(sides)) % 3 < 2), color="#DCE3EA", linewidth=0
    )
    for order, (place, (label, _)) in enumerate(profiles.items()):
        across = buses + 0.7 * ((order + 0.5) / len(profiles) - 0.5)
        marks = {"color": look(place)["color"], "marker": _MARKERS[place % len(_MARKERS)], "markeredgewidth": 0}
        (points,) = axes.plot(across, outputs[order], linestyle="", markersize=5 if len(buses) < 20 else 3, **marks)
        plot.legend.append((points, label))
    plot.legend.append((ranges, "limits" if envelope.q_enforced else "limits (not enforced)"))
    plot.label_buses(envelope.generators, "Generator bus")
    axes.set(ylabel="Reactive output (Mvar)", ylim=(bottom, top))
    axes.grid(axis="x", visible=False)


def site_shape(noun: str) -> str:
    """Return the Matplotlib marker of a new device, such as a "generator"."""
    return "h" if noun == "generator" else "d" if noun.startswith("series") else "p"


def _array(values: Numbers, missing: float = np.nan) -> Floats:
    return np.array([missing if value is None else value for value in values], float)
