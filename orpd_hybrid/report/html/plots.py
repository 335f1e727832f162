"""Draws the plots of results and campaigns. They use no pyplot state, and never read users' text as TeX."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from orpd_hybrid.report.elements import Picture
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.profile import Envelope, Numbers, Profile

# These colours follow Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5B3A8E", "#7A6A00")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX"
LIMIT = "#B3261E"
BEFORE = "#8A8A8A"
_MAX_LABEL_CHARACTERS = 32
_MAX_MARKERS = 150  # With more buses than this, the voltage plot draws lines without markers.
_STYLE = {
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # Embed TrueType fonts, because publishers refuse Type 3 fonts.
    "svg.fonttype": "none",
    "svg.hashsalt": "orpd",
    "text.parse_math": False,
}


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


@dataclass(frozen=True)
class Level:
    """A horizontal line across a plot, such as Ipopt's optimum or the lower bound."""

    label: str
    value: float
    dashes: str


class Plot:
    """Matplotlib axes, together with the entries of the legend that is drawn beside them."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.legend: list[tuple[Any, str]] = []

    def add_legend(self, owner: Axes | Figure, most_characters: int = _MAX_LABEL_CHARACTERS, **placing: Any) -> None:
        """Draw the legend's entries, if there are any, as the legend of `owner`."""
        if not self.legend:
            return
        handles, labels = zip(*self.legend, strict=True)
        # Matplotlib omits a legend label that begins with an underscore, so the texts are set afterwards.
        legend = owner.legend(handles, ["-"] * len(labels), **placing)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(shortened(label, most_characters))

    def levels(self, levels: Sequence[Level]) -> None:
        for level in levels:
            line = self.axes.axhline(level.value, color="black", linestyle=level.dashes, linewidth=1)
            self.legend.append((line, level.label))

    def label_buses(self, labels: Sequence[str], title: str) -> None:
        self.label_places([shortened(label.removeprefix("bus "), 12) for label in labels], title)

    def label_places(self, labels: Sequence[str], title: str) -> None:
        """Label the x axis with the names of buses or operating states, evenly spaced in the order of `labels`."""
        names = [shortened(label, 20) for label in labels]
        longest = max(map(len, names), default=1)
        self.axes.xaxis.set_major_locator(MaxNLocator(max(3, 50 // (longest + 1)), integer=True))
        self.axes.xaxis.set_major_formatter(
            FuncFormatter(lambda at, _: names[int(at)] if at == int(at) and 0 <= at < len(names) else "")
        )
        self.axes.set(xlabel=title, xlim=(-0.7, len(names) - 0.3))


def picture(name: str, caption: str, draw: Callable[[Plot], None], with_pdf: bool = True) -> Picture:
    """Call `draw` on a new figure, add the legend, and save the figure as SVG and optionally as PDF."""
    with styled():
        figure = Figure(figsize=(7, 3.3), layout="constrained")
        plot = Plot(figure.add_subplot())
        draw(plot)
        plot.add_legend(figure, loc="outside right upper", ncols=1 + len(plot.legend) // 17)
        svg = as_svg(figure)
        pdf = io.BytesIO()
        if with_pdf:
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(name, caption, svg, pdf.getvalue())


def as_svg(figure: Figure, dpi: float = 100) -> bytes:
    """Lay the figure out and return it as SVG, with no date in it. `dpi` applies to its rasterised parts."""
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)  # Freeze the layout, or each savefig would draw the figure twice.
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=dpi, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return svg.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's Matplotlib style within the block, whatever the user's own settings are."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Matplotlib warns of glyphs that its font lacks, but a browser can show them.
        warnings.simplefilter("ignore", UserWarning)
        yield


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


def look(place: int) -> dict[str, Any]:
    """Return the colour and line style of the series with this index."""
    return {"color": _COLOURS[place % len(_COLOURS)], "linestyle": _DASHES[place // len(_COLOURS) % len(_DASHES)]}


def _array(values: Numbers, missing: float = np.nan) -> Floats:
    return np.array([missing if value is None else value for value in values], float)


def shortened(label: str, most: int = _MAX_LABEL_CHARACTERS) -> str:
    """Shorten a label to `most` characters by cutting out its middle, because labels tend to differ at their ends."""
    label = "".join(character if character.isprintable() else " " for character in label)
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-(most // 2 - 1) :]}"
