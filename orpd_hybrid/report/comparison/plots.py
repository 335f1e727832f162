"""Draws a comparison's box plots, convergence curves, shares of runs that reach a target, and mean ranks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from orpd_hybrid.campaign.convergence import FEASIBLE, Convergence
from orpd_hybrid.explain.drawing import Level, shortened
from orpd_hybrid.report.comparison.column import WIDTH_IN, Panels, widest_in
from orpd_hybrid.report.html.plots import style_of
from orpd_hybrid.util.arrays import Floats

Statistic = Literal["best", "median", "mean"]
MAX_BANDS = 3  # With more searches than this, the bands between the quartiles would hide each other.
_MARKER_SPACING = 20  # A curve has a marker on one of this many points.
_TARGET_POINTS = 100
_BOX_HALF_HEIGHT = 0.3
_LEVEL_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.6}


@dataclass(frozen=True, eq=False)
class Series:
    """One method's runs on one problem. All values are in the objective's own unit."""

    label: str
    place: int  # The method's index, which gives it the same colour, dashes and marker in every figure.
    runs: int
    values: Floats  # the objective of each feasible run
    violations_pu: Floats  # the summed violation of each infeasible run that has a power flow
    convergence: Convergence | None
    ends_with_ipopt: bool

    def final(self, statistic: Statistic) -> float:
        """Return a statistic of the final values, in which a run that is not feasible counts as infinite."""
        values = np.append(self.values, np.full(self.runs - len(self.values), np.inf))
        return float(values.min() if statistic == "best" else getattr(np, statistic)(values))


@dataclass(frozen=True)
class Scale:
    """The axis of a problem's objective. `factor` converts values, also those of `levels`, to the unit in `title`."""

    title: str
    factor: float
    levels: Sequence[Level]

    def limits(self, values: Iterable[float]) -> tuple[float, float]:
        """Return a range for the axis that shows the levels and those of the values that are finite."""
        shown = np.array([*values, *(level.value for level in self.levels)]) * self.factor
        shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
        margin = max(0.05 * np.ptp(shown), 1e-4 * abs(shown).max()) or 1.0
        return shown.min() - margin, shown.max() + margin


def _line_style(each: Series, points: int) -> dict[str, Any]:
    """Return the style of a method's curve with this many points.

    The methods' markers are staggered, so that equal curves both show. The last point, which may be alone, has one.
    """
    staggered = range((7 * each.place + 3) % _MARKER_SPACING, points - _MARKER_SPACING // 4, _MARKER_SPACING)
    return {**style_of(each.place), "markevery": [*staggered, points - 1]}


def convergence(panels: Panels, series: Sequence[Series], statistic: Statistic, budget: int, scale: Scale) -> None:
    """Plot a statistic of each search's best values so far. A result after Ipopt is a lone marker past the budget."""
    axes = panels.axes
    curves = {each: getattr(each.convergence, statistic) for each in series if each.convergence}
    finals = {each: each.final(statistic) for each in series if each.ends_with_ipopt}
    # The first sixth of a curve may run off the figure, so that the differences at the end can be seen.
    late = [value for curve in curves.values() for value in curve[len(curve) // 6 :]]
    bottom, top = scale.limits([*late, *finals.values()])
    for each in series:
        style = style_of(each.place)
        if found := each.convergence:
            axes.plot(found.evaluations, curves[each] * scale.factor, **_line_style(each, len(found.evaluations)))
            if statistic == "median" and len(curves) <= MAX_BANDS:
                low, high = np.minimum(found.quartiles * scale.factor, top)
                where = list(np.isfinite(curves[each]))
                axes.fill_between(found.evaluations, low, high, where, color=style["color"], alpha=0.13, linewidth=0)
        else:
            style["linestyle"] = ""
        if each in finals:
            axes.plot(1.04 * budget, finals[each] * scale.factor, **style)
        label = shortened(each.label)
        if not np.isfinite(curves[each][-1] if found else finals[each]):
            label += " (no line)" if found else " (no marker)"
        panels.legend.append((Line2D([], [], **style), label))
    for level in scale.levels:
        line = axes.axhline(level.value * scale.factor, linestyle=level.dashes, **_LEVEL_STYLE)
        panels.legend.append((line, level.label))
    axes.set(
        xlabel="Evaluations", ylabel=scale.title, xlim=(0, budget * (1.07 if finals else 1.02)), ylim=(bottom, top)
    )
    axes.set_xticks(
        [
            tick
            for tick in MaxNLocator(5, steps=[1, 2, 5, 10], integer=True).tick_values(0, budget)
            if 0 <= tick <= budget
        ]
    )
    axes.locator_params("y", nbins=5)


def boxes(panels: Panels, series: Sequence[Series], scale: Scale) -> None:
    """Plot a row for each method: a box of its feasible runs' values, and beside it its other runs' violations."""
    if any(len(each.violations_pu) for each in series):
        _violations(panels.all[-1], series)
    if any(len(each.values) for each in series):
        _values(panels, series, scale)
    labels = [
        shortened(each.label, 24) + ("" if len(each.values) == each.runs else f" ({len(each.values)}/{each.runs})")
        for each in series
    ]
    for axes in panels.all:
        axes.set(yticks=[], ylim=(len(series) - 0.5, -0.5))
    panels.axes.set_yticks(range(len(series)), labels)


def _scattered(by_row: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the values of all rows, and for each a height within its row, spread evenly by the golden ratio."""
    heights = [row + 0.4 * ((np.arange(len(values)) * 0.618034 + 0.5) % 1 - 0.5) for row, values in enumerate(by_row)]
    return np.concatenate(by_row), np.concatenate(heights)


def _strokes(axes: Axes, strokes: Iterable[Sequence[tuple[float, float]]], **style: Any) -> None:
    """Draw separate black polylines as one Matplotlib line, which is much faster than a line for each."""
    points = np.array([point for stroke in strokes for point in (*stroke, (np.nan, np.nan))]).reshape(-1, 2)
    axes.plot(*points.T, color="black", **style)


def _values(panels: Panels, series: Sequence[Series], scale: Scale) -> None:
    axes = panels.axes
    by_row = [each.values * scale.factor for each in series]
    axes.plot(*_scattered(by_row), "o", color="#5B9BC8", markersize=2, markeredgewidth=0)
    outlines = []
    medians = []
    for row, values in enumerate(by_row):
        if len(values):
            (box,) = boxplot_stats(values)
            upper = row - _BOX_HALF_HEIGHT
            lower = row + _BOX_HALF_HEIGHT
            left = box["q1"]
            right = box["q3"]
            outlines.append([(left, upper), (right, upper), (right, lower), (left, lower), (left, upper)])
            for edge, end in ((left, box["whislo"]), (right, box["whishi"])):
                outlines.append([(edge, row), (end, row), (end, (row + upper) / 2), (end, (row + lower) / 2)])
            medians.append([(box["med"], upper), (box["med"], lower)])
    _strokes(axes, outlines, linewidth=0.5)
    _strokes(axes, medians, linewidth=1.4, solid_capstyle="butt")
    for level in scale.levels:
        line = axes.axvline(level.value * scale.factor, linestyle=level.dashes, **_LEVEL_STYLE)
        panels.legend.append((line, level.label))
    axes.set(xlabel=scale.title, xlim=scale.limits(np.concatenate([each.values for each in series])))
    axes.locator_params("x", nbins=4 if len(panels.all) == 1 else 3)


def _violations(axes: Axes, series: Sequence[Series]) -> None:
    powers, heights = _scattered([np.log10(each.violations_pu) for each in series])
    axes.plot(powers, heights, "x", color="black", markersize=3, markeredgewidth=0.5)
    lowest = math.floor(powers.min())
    highest = max(math.ceil(powers.max()), lowest + 1)
    ticks = range(lowest, highest + 1, math.ceil((highest - lowest) / 2))
    axes.set_xticks(ticks, [_power_of_ten(power) for power in ticks])
    margin = 0.15 * (highest - lowest)
    axes.set(xlabel="Violation (p.u.)", xlim=(lowest - margin, highest + margin))


def _power_of_ten(power: int) -> str:
    """Write a power of ten. A logarithmic axis of Matplotlib's own is slow to draw, and needs its TeX parser."""
    return f"{10.0**power:g}" if -3 <= power <= 3 else f"1e{power}"


def reached(panels: Panels, series: Sequence[Series], targets: Sequence[str], budget: int) -> None:
    """Plot, in a panel for each target, the share of each search's runs that have reached it."""
    searches = [(each, each.convergence) for each in series if each.convergence]
    earliest = min(found.hits[FEASIBLE].min() for _, found in searches)
    first_power = int(math.log10(max(earliest - 1, 1)))
    evaluations = np.geomspace(10**first_power, budget, _TARGET_POINTS).round().astype(np.int64)
    for axes, target in zip(panels.all, targets, strict=True):
        for each, found in searches:
            shares = found.reached_percent(target, evaluations)
            axes.plot(np.log10(evaluations), shares, drawstyle="steps-post", **_line_style(each, len(shares)))
        axes.set(title="Feasible" if target == FEASIBLE else f"Within {target}", ylabel="Runs (%)")
        axes.set(xlim=(first_power, math.log10(budget) + 0.02), ylim=(-5, 105), xticks=[], yticks=[0, 50, 100])
    multiples = (1, 2, 5) if budget < 10 ** (first_power + 3) else (1,)
    ticks = [multiple * 10**power for power in range(first_power, len(str(budget))) for multiple in multiples]
    ticks = [tick for tick in ticks if tick <= budget]
    panels.all[-1].set_xticks(np.log10(ticks), list(map(str, ticks)))
    panels.all[-1].set_xlabel("Evaluations")
    panels.legend += [(Line2D([], [], **style_of(each.place)), shortened(each.label)) for each, _ in searches]


def rank_lines(methods: int, groups: int) -> float:
    """Return the height of a critical-difference diagram, in lines of text."""
    return 3.3 + 0.4 * groups + math.ceil(methods / 2)


def mean_ranks(
    panels: Panels, ranks: Mapping[str, float], difference: float, groups: Sequence[tuple[int, int]]
) -> None:
    """Draw Demsar's critical-difference diagram. `ranks` is ascending, and a bar joins the ends of each group."""
    axes = panels.axes
    count = len(ranks)
    values = list(ranks.values())
    labels = [f"{shortened(label, 16)} ({rank:.2f})" for label, rank in ranks.items()]
    half = math.ceil(count / 2)
    left_in, right_in = (min(widest_in(side) + 0.16, 0.43 * WIDTH_IN) for side in (labels[:half], labels[half:]))
    ranks_per_in = (count - 1) / (WIDTH_IN - left_in - right_in)
    # The y axis counts lines of text downwards from the scale of ranks.
    strokes = [[(1.0, 0.0), (count, 0.0)]]
    for tick in range(1, count + 1, math.ceil(0.2 * ranks_per_in)):
        strokes.append([(tick, 0), (tick, -0.25)])
        axes.text(tick, -0.45, str(tick), ha="center")
    for order, (label, rank) in enumerate(zip(labels, values, strict=True)):
        is_left = order < half
        depth = 0.4 * len(groups) + 1 + (order if is_left else count - 1 - order)
        end = 1 - 0.05 * ranks_per_in if is_left else count + 0.05 * ranks_per_in
        strokes.append([(rank, 0), (rank, depth), (end, depth)])
        gap = 0.03 * ranks_per_in
        axes.text(end - gap if is_left else end + gap, depth + 0.25, label, ha="right" if is_left else "left")
    if difference <= count - 1:
        strokes += [[(1, -1.6), (1 + difference, -1.6)], *([(end, -1.45), (end, -1.75)] for end in (1, 1 + difference))]
    words = f"CD = {difference:.2f}" + ("" if difference <= count - 1 else ", more than the whole scale")
    axes.text(1, -1.95, words)
    _strokes(axes, strokes, linewidth=0.6)
    bars = [[(values[end], 0.4 * (order + 1)) for end in group] for order, group in enumerate(groups)]
    _strokes(axes, bars, linewidth=2.2, solid_capstyle="projecting")
    axes.set_xlim(1 - left_in * ranks_per_in, count + right_in * ranks_per_in)
    axes.set_ylim(rank_lines(count, len(groups)) - 2.7, -2.7)
    axes.set_axis_off()
