"""Draws the grid before and after a dispatch, or after an outage, with its voltages, controls and limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.operation.outage import Outage
from orpd_hybrid.core.states import Condition
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.drawing import Picture, as_svg, shortened, styled
from orpd_hybrid.explain.names import network_element
from orpd_hybrid.explain.worst_outages import JudgedOutage, outage_name
from orpd_hybrid.report.html.layout import place_nodes
from orpd_hybrid.report.html.plots import SITE, site_shape
from orpd_hybrid.report.html.voltages import by_node, drawn_state
from orpd_hybrid.util.arrays import Complexes, Floats
from orpd_hybrid.verify.verdict import ConditionVerdict

_BROKEN = "#D7191C"
_IGNORED = "#F08C00"
_BINDING = "#D81BC0"
_EXTREME = "#0072B2"
_DEAD = "#7A828C"
_BRANCH = "#B4BAC2"
_INK = "#1C2430"
# The Matplotlib marker for each kind of control. Kinds that are not listed use _OTHER_SHAPE.
_SHAPES = {Kind.VOLTAGE: "s", Kind.TAP: "D", Kind.SHUNT: "^"}
_OTHER_SHAPE = "v"
# A grid with more buses than this is rasterised, so that the file's size does not grow with the grid.
_MAX_VECTOR_NODES = 400
_MAX_NUMBERED_NODES = 60
# The picture marks at most this many changed controls of each kind, because more would hide the voltages.
_MAX_MARKS = 40
_MAX_BINDING = 10
_MAX_LABELS = 5


def grid_picture(change: Change) -> Picture | None:
    """Draw the grid at the starting control settings and at the new dispatch.

    Return None if both power flows diverged. Of several states, one is drawn, and only to show where new devices stand.
    """
    if change.has_several_states and not change.choice.additions:
        return None
    system, sides, when = drawn_state(change)
    grid = system.grid
    solved = [each.vm_pu[~grid.is_hidden] for each in sides if each.vm_pu is not None]
    if not solved:
        return None
    points, from_geodata = place_nodes(grid, change.names.appearance)
    scale = Normalize(np.nanmin(solved) - 1e-3, np.nanmax(solved) + 1e-3)
    with styled():
        figure = Figure(figsize=(12 if len(sides) == 2 else 8, 5.4 * _aspect(points) + 1.1), layout="constrained")
        all_axes = figure.subplots(1, len(sides), squeeze=False, gridspec_kw={"wspace": 0.05})[0]
        panels = [_Panel(axes, change, grid, points) for axes in all_axes]
        for panel, side in zip(panels, sides, strict=True):
            dots = panel.voltages(side.heading, side.vm_pu, scale)
            panel.violations(side.violations)
        panels[-1].controls()
        panels[-1].sites()
        binding = [each for each in change.binding or () if each.outage is None and network_element(each) and not when]
        cut = f" (the {_MAX_BINDING} that cost most)" if len(binding) > _MAX_BINDING else ""
        panels[-1].limits(binding[:_MAX_BINDING], _BINDING, f"limit binds{cut}")
        svg = _finished(figure, panels, dots)
    return Picture("grid", f"The grid{when} {_layout_words(from_geodata)}", svg, b"")


def outage_picture(change: Change, judged: JudgedOutage) -> Picture:
    """Draw the grid after an outage, in the state where that outage is worst."""
    grid = change.problem.states.system(Condition(judged.worst.state)).grid
    verdict = judged.verdicts[0]
    vm = by_node(grid, verdict)
    scale = Normalize(0.9, 1.1) if vm is None else Normalize(np.nanmin(vm) - 1e-3, np.nanmax(vm) + 1e-3)
    points, from_geodata = place_nodes(grid, change.names.appearance)
    name = outage_name(change, judged.outage)
    when = f", in state {verdict.state}" if change.has_several_states else ""
    with styled():
        figure = Figure(figsize=(8, 6.2 * _aspect(points) + 0.9), layout="constrained")
        panel = _Panel(figure.add_subplot(), change, grid, points)
        dots = panel.voltages(f"Without {name or judged.outage.label}", vm, scale)
        panel.outage(judged.outage)
        panel.sites()
        panel.violations(verdict.violations)
        if vm is not None:
            panel.extremes(vm, verdict)
        svg = _finished(figure, [panel], None if vm is None else dots)
    what = f"{name}, {judged.outage.label}" if name else judged.outage.label
    return Picture(
        "outage", f"The worst contingency: {what}{when}. The grid is {_layout_words(from_geodata)}", svg, b""
    )


def _aspect(points: Complexes) -> float:
    return float(np.clip(np.ptp(points.imag) / max(np.ptp(points.real), 1e-12), 0.45, 1.2))


def _layout_words(from_geodata: bool) -> str:
    where = "at its own coordinates" if from_geodata else "in a computed layout, which is not geographic"
    return f"{where}. Each dot is a bus, coloured by its voltage."


def _finished(figure: Figure, panels: Sequence["_Panel"], dots: Any) -> bytes:
    """Add the panels' legend, and a colour bar for the scatter plot `dots` unless that is None. Return the SVG."""
    if dots is not None:
        figure.colorbar(dots, ax=figure.axes, label="Voltage (p.u.)", shrink=0.7, pad=0.01, aspect=30)
    if legend := {label: mark for panel in panels for label, mark in panel.legend.items()}:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=4)
    return as_svg(figure, dpi=170)


class _Panel:
    """One drawing of the grid, with the legend entries that it needs."""

    def __init__(self, axes: Axes, change: Change, grid: Grid, points: Complexes) -> None:
        self.axes = axes
        self.change = change
        self.points = points
        self.grid = grid
        self.size = float(np.clip(90 / np.sqrt(len(points)), 1.5, 13))  # The diameter of a bus's dot, in points.
        self.legend: dict[str, Any] = {}
        self._labelled: list[complex] = []
        self._ends = points[np.column_stack([self.grid.branches.from_node, self.grid.branches.to_node])]
        self._controls = {control.name: control for control in change.members}
        self._nodes = {label: node for node, label in enumerate(self.grid.labels)}
        self._branches = {label: branch for branch, label in enumerate(self.grid.branches.labels)}
        axes.set_axis_off()
        axes.set_aspect("equal", "datalim")
        # A rasterised grid is drawn without antialiasing, which would multiply the file's size.
        self._smooth = len(points) <= _MAX_VECTOR_NODES
        axes.set_rasterization_zorder(None if self._smooth else 2.5)

    def voltages(self, heading: str, vm: Floats | None, scale: Normalize) -> Any:
        """Draw the branches, and the buses coloured by voltage. Return the buses' scatter plot, for the colour bar.

        `vm` is None if the power flow does not converge.
        """
        self.axes.set_title(heading if vm is not None else f"{heading}: the power flow does not converge")
        self._lines(self._ends, _BRANCH, min(1.0, self.size / 5), 1)
        vm = np.full(len(self.grid), np.nan) if vm is None else vm
        dead = self.points[~self.grid.is_hidden & ~np.isfinite(vm)]
        self._marks(list(dead), "no voltage", "o", self.size, _DEAD, 0.8)
        buses = np.flatnonzero(~self.grid.is_hidden & np.isfinite(vm))
        # Buses with extreme voltages are drawn last, so that they lie on top.
        buses = buses[np.argsort(abs(vm[buses] - 1), kind="stable")]
        for node in buses if len(buses) <= _MAX_NUMBERED_NODES else ():
            at = self.points[node]
            ink = _INK if scale(vm[node]) > 0.55 else "white"
            if len(number := str(self.grid.ids[node].number)) < 4:
                self.axes.text(at.real, at.imag, number, size=6.5, color=ink, ha="center", va="center_baseline")
        at = self.points[buses]
        look: dict[str, Any] = {"norm": scale, "linewidths": 0, "zorder": 2, "antialiased": self._smooth}
        return self.axes.scatter(at.real, at.imag, self.size**2, vm[buses], **look)

    def controls(self) -> None:
        """Mark the controls whose settings the dispatch changed, with one marker shape for each kind of control."""
        for kind in Kind:
            moved = [each for each in self.change.moved if each.kind == kind]
            largest = sorted(moved, key=lambda each: -abs(self.change.move(each)))[:_MAX_MARKS]
            label = f"{kind.noun} moved"
            if len(moved) > _MAX_MARKS:
                label += f" ({_MAX_MARKS} furthest)"
            shape = _SHAPES.get(kind, _OTHER_SHAPE)
            size = {Kind.TAP: 0.5, Kind.VOLTAGE: 1.1}.get(kind, 1.7) * self.size
            self._marks([self._place(each.name) for each in largest], label, shape, size + 2, _INK, 0.7)

    def sites(self) -> None:
        """Mark the bus or the line of each new device. Where buses are drawn without numbers, name the place too."""
        additions = [each for each in self.change.choice.additions if np.isfinite(self._place(each.label))]
        self._lines(self._ends[[self._branches[each.label] for each in additions if each.is_on_a_line]], SITE, 3, 1.4)
        for noun in dict.fromkeys(each.noun for each in additions):
            places = [self._place(each.label) for each in additions if each.noun == noun]
            self._marks(places, f"new {noun}", site_shape(noun), 1.3 * self.size + 9, SITE, 2)
        for each in additions[:_MAX_MARKS] if len(self.grid) > _MAX_NUMBERED_NODES else ():
            self._label(each.place, self._place(each.label), SITE, 6)

    def limits(self, limits: Sequence[Violation | BindingLimit], colour: str, label: str) -> None:
        """Draw a ring around the element that each limit belongs to, and also colour the element if it is a branch.

        On a large grid, the first few of these elements are labelled with their names.
        """
        placed = [(name, at) for name in map(network_element, limits) if np.isfinite(at := self._place(name))]
        self._lines(self._ends[[self._branches[name] for name, _ in placed if name in self._branches]], colour, 2, 1.5)
        width = 1.4 if len(placed) <= _MAX_MARKS else 0.6
        self._marks([at for _, at in placed], label, "o", 1.3 * self.size + 3.5 * width, colour, width)
        for name, at in placed[:_MAX_LABELS] if len(self.grid) > _MAX_NUMBERED_NODES else ():
            self._label(self.change.names.short(name) or name, at, colour)

    def violations(self, broken: Sequence[Violation]) -> None:
        self.limits([each for each in broken if each.enforced], _BROKEN, "limit violated")
        self.limits([each for each in broken if not each.enforced], _IGNORED, "violated, not enforced")

    def outage(self, outage: Outage) -> None:
        """Cross out the branches or the generators that fail."""
        ends = self._ends[list(outage.branches)]
        self._lines(ends, _INK, 2, 1.6)
        at = ends.mean() if len(ends) else self.points[outage.node]
        self._marks([at], "out of service", "x", 14, _INK, 2.5)

    def extremes(self, vm: Floats, verdict: ConditionVerdict) -> None:
        """Mark the bus with the lowest voltage, and the branch with the worst loading."""
        lowest = int(np.nanargmin(vm))
        self._marks([self.points[lowest]], f"lowest voltage, {vm[lowest]:.4f} p.u.", "v", self.size + 8, _EXTREME, 1.4)
        if (loading := verdict.stress.loading) and np.isfinite(at := self._place(loading.branch)):
            self._marks([at], f"worst loading, {loading.percent:.1f}%", "s", self.size + 6, _EXTREME, 1.4)

    def _label(self, text: str, at: complex, colour: str, lift: float = 0) -> None:
        """Write the text above a point, and higher by `lift` points, unless it would overlap an earlier label."""
        span = max(np.ptp(self.points.real), np.ptp(self.points.imag))
        gaps = np.array(self._labelled, complex) - at
        if ((abs(gaps.real) < span / 5) & (abs(gaps.imag) < span / 25)).any():
            return
        self._labelled.append(at)
        box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
        look: dict[str, Any] = {"size": 8, "color": colour, "ha": "center", "bbox": box, "zorder": 5}
        self.axes.annotate(
            shortened(text, 48), (at.real, at.imag), (0, self.size + 4 + lift), textcoords="offset points", **look
        )

    def _place(self, label: str) -> complex:
        """Return where the bus, branch or control with this label is drawn, or NaN for any other element."""
        if (control := self._controls.get(label)) and control.site:
            places = (each.label for each in self.change.choice.additions if each.site == control.element.number)
            return self._place(next(places, ""))
        if control:
            return self._ends[control.target].mean() if control.acts_on_branch else self.points[control.target]
        if label in self._branches:
            return self._ends[self._branches[label]].mean()
        return self.points[self._nodes[label]] if label in self._nodes else complex(np.nan)

    def _lines(self, ends: Complexes, colour: str, width: float, layer: float) -> None:
        # All line segments are drawn as one polyline, in which NaN separates each segment from the next.
        path = np.column_stack([ends, np.full(len(ends), complex(np.nan, np.nan))]).ravel()
        self.axes.plot(path.real, path.imag, color=colour, linewidth=width, zorder=layer, antialiased=self._smooth)

    def _marks(self, places: list[complex], label: str, shape: str, size: float, colour: str, width: float) -> None:
        if places:
            look: dict[str, Any] = {"markersize": size, "markeredgewidth": width, "fillstyle": "none", "zorder": 3}
            # A large number of markers is rasterised with the grid, to bound the file's size.
            if len(places) > _MAX_MARKS:
                look |= {"zorder": 2.4, "antialiased": self._smooth}
            self.axes.plot(np.real(places), np.imag(places), shape, color=colour, **look)
            self.legend[label] = Line2D([], [], color=colour, marker=shape, markersize=8, fillstyle="none", ls="none")
