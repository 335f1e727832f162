"""Draws the voltages, the taps and the interface's reactive power over the operating states, on one time axis."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.drawing import BEFORE, LIMIT, Picture, Plot, as_svg, look, shortened, styled
from orpd_hybrid.explain.durations import are_in_sequence, durations_of, short_times
from orpd_hybrid.report.elements import listed
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.verify.outputs import GENERATOR_COLUMNS
from orpd_hybrid.verify.verdict import ConditionVerdict

TIMELINE_KINDS = (Kind.TAP, Kind.SHUNT)  # The settings of these kinds of control get a panel each.
_MAX_LINES = 8  # A panel shows at most this many taps or shunts, choosing those whose settings vary most.
# With more operating states than this, the lines are rasterised, so that the file's size stays bounded.
_MAX_VECTOR_STATES = 1000
_WIDE_INCHES = 10.0
_NARROW_INCHES = 4.2
_TICK_STRIDES = (1, 2, 3, 4, 6, 12, 24, 48, 96, 192)  # These put the ticks of a day's states on round hours.


def timeline_pictures(change: Change) -> tuple[Picture, Picture] | None:
    """Draw the plot for a wide and for a narrow screen. Return None if there is only one state."""
    if not change.has_several_states:
        return None
    timeline = _Timeline(change)
    return timeline.picture(is_narrow=False), timeline.picture(is_narrow=True)


def moving_most(rows: Floats, controls: Ints, count: int) -> list[int]:
    """Return, in order, the `count` controls whose settings vary most. `rows` has the settings of each state."""
    return np.sort(controls[np.argsort(-np.ptp(rows[:, controls], axis=0), kind="stable")[:count]]).tolist()


class _Timeline:
    """The panels of the plot, which share a time axis on which each state's width is its duration."""

    def __init__(self, change: Change) -> None:
        self._change = change
        self._system = change.problem.system
        states = change.problem.states
        self._is_sequence = are_in_sequence(states)
        durations = durations_of(states) if self._is_sequence else None
        self._edges = np.append(0, np.cumsum(durations.hours if durations else np.ones(len(states))))
        self._is_rasterised = len(states) > _MAX_VECTOR_STATES
        self._label = "base case" if change.is_one_point else "this dispatch"
        self._panels: dict[str, Callable[[Plot], None]] = {"voltages": self._voltages}
        for kind in TIMELINE_KINDS:
            if len(self._of_kind(kind)):
                self._panels[kind.settings] = partial(self._settings, kind)
        self._panels["the interface's Q"] = self._interface

    def picture(self, is_narrow: bool) -> Picture:
        count = len(self._panels)
        size = (_NARROW_INCHES, 2.3 * count + 0.4) if is_narrow else (_WIDE_INCHES, 1.65 * count + 0.4)
        legend: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1.05), "fontsize": 8}
        if is_narrow:
            legend |= {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "columnspacing": 1, "borderpad": 0}
        with styled():
            figure = Figure(figsize=size, layout="constrained")
            plots = list(map(Plot, figure.subplots(count, sharex=True)))
            for plot, draw in zip(plots, self._panels.values(), strict=True):
                draw(plot)
                plot.add_legend(plot.axes, 22 if is_narrow else 32, **legend)
            self._label_states(plots[-1], 30 if is_narrow else 75)
            figure.align_ylabels()
            svg = as_svg(figure)
        caption = f"The {listed(list(self._panels))} {'over time' if self._is_sequence else 'in each state'}."
        return Picture("timeline", f"{caption} Q is positive where the slack supplies it to the grid.", svg, b"")

    def _of_kind(self, kind: Kind) -> Ints:
        return np.intersect1d(self._system.controls.of_kind(kind), self._change.in_use)

    def _line(self, plot: Plot, values: Floats, **style: Any) -> Any:
        """Draw a staircase with one value for each state, and return its line."""
        steps = np.append(values, values[-1])
        return plot.axes.step(self._edges, steps, where="post", rasterized=self._is_rasterised, **style)[0]

    def _band(self, plot: Plot, lowest: Floats, highest: Floats, **style: Any) -> Any:
        """Fill the space between two values of each state. A state with NaN is left blank."""
        sides = np.repeat(self._edges, 2)[1:-1]
        ends = np.repeat([lowest, highest], 2, axis=1)
        return plot.axes.fill_between(sides, *ends, rasterized=self._is_rasterised, **style)

    def _voltages(self, plot: Plot) -> None:
        change = self._change
        grid = self._system.grid
        is_drawn = grid.is_load if grid.is_load.any() else ~grid.is_hidden
        is_drawn = is_drawn & ~np.isin(np.arange(len(grid)), self._system.limits.star_points)
        buses = grid.bus_numbers[is_drawn[~grid.is_hidden]]
        colour = look(0)["color"]
        ends = _voltage_ranges(change.after.intact, buses)
        plot.legend.append((self._band(plot, *ends, facecolor=(colour, 0.3), edgecolor=colour), self._label))
        if not change.is_one_point:
            before = _voltage_ranges(change.before.intact, buses)
            lines = [self._line(plot, end, color=BEFORE, linewidth=1, zorder=0.9) for end in before]
            plot.legend.append((lines[0], "base case"))
        limits = self._system.limits
        ranges = Counter(zip(limits.vm_min[is_drawn].tolist(), limits.vm_max[is_drawn].tolist(), strict=True))
        commonest, count = ranges.most_common(1)[0]
        lines = [plot.axes.axhline(end, color=LIMIT, linewidth=1, ls="--") for end in commonest if np.isfinite(end)]
        if lines:
            plot.legend.append((lines[0], "limits" if len(ranges) == 1 else f"limits of {count}/{len(buses)} buses"))
        is_broken = np.array([not each.feasible for each in change.after.intact])
        if is_broken.any():
            top = np.where(is_broken, 1.0, np.nan)
            style = {"color": LIMIT, "alpha": 0.12, "linewidth": 0, "transform": plot.axes.get_xaxis_transform()}
            plot.legend.append((self._band(plot, 0 * top, top, **style), "a limit is violated"))
        plot.axes.set(ylabel="Load voltages (p.u.)" if grid.is_load.any() else "Voltages (p.u.)")

    def _settings(self, kind: Kind, plot: Plot) -> None:
        change = self._change
        controls = self._system.controls
        rows = change.rows
        own = self._of_kind(kind)
        drawn = moving_most(rows, own, _MAX_LINES)
        for place, at in enumerate(drawn):
            name = controls.names[at]
            # Later lines are thinner, so that devices with the same setting all stay visible.
            width = 1.2 + 1.4 * (len(drawn) - 1 - place) / max(len(drawn) - 1, 1)
            line = self._line(plot, rows[:, at], linewidth=width, **look(place))
            plot.legend.append((line, change.names.short(name) or name))
        if (rows[:, drawn] == rows[:, drawn].round()).all():
            plot.axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        units = ", ".join(dict.fromkeys(controls[at].unit for at in drawn))
        which = f"\n{len(drawn)} of {len(own)} that move most" if len(drawn) < len(own) else ""
        plot.axes.set(ylabel=f"{kind.settings.capitalize()} ({units}){which}")

    def _interface(self, plot: Plot) -> None:
        change = self._change
        grid = self._system.grid
        slacks = grid.bus_numbers[grid.is_slack[~grid.is_hidden]]
        q_mvar = _interface_mvar(change.after.intact, slacks)
        plot.legend.append((self._line(plot, q_mvar, **look(0)), self._label))
        if not change.is_one_point:
            before = _interface_mvar(change.before.intact, slacks)
            plot.legend.append((self._line(plot, before, color=BEFORE, linewidth=1, zorder=1.9), "base case"))
        # A limit far from the flows is left out, so that it does not flatten them.
        reach_mvar = 2 * np.nanmax(abs(q_mvar), initial=0)
        ends = [_interface_mvar(change.after.intact, slacks, column) for column in ("q_min_mvar", "q_max_mvar")]
        near = [end for end in ends if (abs(end) <= reach_mvar).all()]
        if lines := [self._line(plot, end, color=LIMIT, linewidth=1, linestyle="--") for end in near]:
            plot.legend.append((lines[0], "limits" if self._system.limits.q_enforced else "limits (not enforced)"))
        plot.axes.set(ylabel="Interface Q (Mvar)" if len(slacks) == 1 else f"Q of all {len(slacks)}\nslacks (Mvar)")

    def _label_states(self, plot: Plot, room_characters: int) -> None:
        """Name as many states as fit: at their start if they follow one another in time, and else at their middle."""
        times, date = short_times([each.name for each in self._change.problem.states.items])
        names = ["\n".join(shortened(line, 20) for line in time.split("\n")) for time in times]
        places = self._edges[:-1] if self._is_sequence else self._edges[:-1] + 0.5
        longest = max(len(line) for name in names for line in name.split("\n"))
        span = self._edges[-1]
        least_gap = span * (longest + 2) / room_characters
        needed = int(np.ceil(least_gap / np.diff(self._edges).mean()))
        stride = next((each for each in _TICK_STRIDES if each >= needed), needed)
        ticks = [0]
        for at in range(stride, len(names), stride):
            if places[at] - places[ticks[-1]] >= 0.8 * least_gap:
                ticks.append(at)
        plot.axes.set_xticks(places[ticks], [names[at] for at in ticks])
        title = "Time" if self._is_sequence else "State"
        plot.axes.set(xlim=(0, span), xlabel=f"{title} on {date}" if date else title)


def _voltage_ranges(states: Sequence[ConditionVerdict], buses: np.ndarray) -> Floats:
    """Return a row with each state's lowest voltage among `buses`, and a row with its highest."""
    found = np.full((2, len(states)), np.nan)
    for at, each in enumerate(states):
        if each.voltage is not None and len(vm_pu := abs(each.voltage[np.isin(each.buses, buses)])):
            found[:, at] = vm_pu.min(), vm_pu.max()
    return found


def _interface_mvar(states: Sequence[ConditionVerdict], slacks: np.ndarray, column: str = "q_mvar") -> Floats:
    """Return each state's reactive output, or one of its limits, summed over the slack buses."""
    at = GENERATOR_COLUMNS.index(column)
    return np.array([each.generators.values[np.isin(each.generators.buses, slacks), at].sum() for each in states])
