"""Lays out a figure for one column of a journal, and saves it as PDF and SVG.

A comparison has many figures. Matplotlib's layout engine and its legend would each cost about as much as the drawing,
so the margins and the legend are placed here, from the widths of their texts.
"""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from orpd_hybrid.explain.drawing import Picture, Plot, styled

WIDTH_IN = 3.5
LINE_IN = 0.15  # the height of a line of text
_PLOT_HEIGHT_IN = 1.9
_FONT_PT = 8
_WIDER_FONT = 1.2  # DejaVu Serif, a usual fallback, is this much wider than Times.
_EDGE_IN = 0.03
_RIGHT_MARGIN_IN = 0.14
_TICK_IN = 0.08  # the room between the axes and the label of a tick
_KEY_IN = 0.3  # the length of a line in the legend
# STIX matches the Times of most journals, and is embedded in a PDF three times as fast as Matplotlib's default font.
_STYLE = {
    "axes.grid": False,
    "axes.linewidth": 0.6,
    "axes.titlepad": 3,
    "axes.titlesize": _FONT_PT,
    "axes.titley": 1.0,
    "font.family": "serif",
    "font.serif": ["STIXGeneral", "Times New Roman", "Liberation Serif"],
    "font.size": _FONT_PT,
    "lines.linewidth": 0.9,
    "xtick.major.pad": 2,
    "xtick.major.size": 2.5,
    "ytick.major.pad": 2,
    "ytick.major.size": 2.5,
}


class Panels(Plot):
    """The axes of a figure, row by row, with one legend below them. `axes` is the first, and every key is a line."""

    def __init__(self, all_axes: Sequence[Axes]) -> None:
        super().__init__(all_axes[0])
        self.all = all_axes


def column_picture(
    name: str,
    caption: str,
    draw: Callable[[Panels], None],
    height_in: float = _PLOT_HEIGHT_IN,
    rows: int = 1,
    widths: Sequence[float] = (1,),
) -> Picture:
    """Call `draw` on a new figure, and save it. Its panels are `height_in` high in all, and `widths` are shares."""
    with styled(), matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure()
        grid = figure.add_gridspec(rows, len(widths), width_ratios=widths, wspace=0.1, hspace=0.25)
        panels = Panels([figure.add_subplot(cell) for cell in grid])  # type: ignore[attr-defined]
        draw(panels)
        _lay_out(figure, panels, height_in)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        pdf = io.BytesIO()
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(name, caption, svg.getvalue(), pdf.getvalue())


@lru_cache(maxsize=1000)
def _width_in(text: str) -> float:
    font = FontProperties(family="STIXGeneral", size=_FONT_PT)
    return float(text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]) / 72


def widest_in(texts: Iterable[str]) -> float:
    """Return the room that the widest of these texts needs, also in a browser that shows the SVG in a wider font."""
    return _WIDER_FONT * max(map(_width_in, texts), default=0.0)


def _lay_out(figure: Figure, panels: Panels, height_in: float) -> None:
    """Size the figure, set the margins around the panels, and draw the legend."""
    first = panels.axes
    left_in = right_in = top_in = bottom_in = _EDGE_IN
    if first.axison:
        ticks = first.yaxis.get_major_formatter().format_ticks(list(first.yaxis.get_majorticklocs()))
        left_in += widest_in(ticks) + _TICK_IN + (LINE_IN if first.get_ylabel() else 0)
        right_in = _RIGHT_MARGIN_IN
        top_in = LINE_IN
        bottom_in += _TICK_IN + 2 * LINE_IN
    bottom_in += _add_legend(figure, panels.legend)
    total_in = top_in + height_in + bottom_in
    figure.set_size_inches(WIDTH_IN, total_in)
    figure.subplots_adjust(left_in / WIDTH_IN, bottom_in / total_in, 1 - right_in / WIDTH_IN, 1 - top_in / total_in)
    # Matplotlib measures every tick again in each format, unless an axis title is given its place.
    for axes in panels.all:
        box = axes.get_position()
        centre_x_in = (box.x0 + box.x1) / 2 * WIDTH_IN
        centre_y_in = (box.y0 + box.y1) / 2 * total_in
        axes.xaxis.set_label_coords(centre_x_in, bottom_in - _TICK_IN - LINE_IN + 0.02, figure.dpi_scale_trans)
        axes.yaxis.set_label_coords(_EDGE_IN + LINE_IN - 0.03, centre_y_in, figure.dpi_scale_trans)


def _add_legend(figure: Figure, entries: Sequence[tuple[Line2D, str]]) -> float:
    """Draw the legend along the bottom of the figure, in as many columns as fit, and return its height in inches."""
    if not entries:
        return 0.0
    rows = 1
    while sum(widths_in := _column_widths_in(entries, rows)) > WIDTH_IN and rows < len(entries):
        rows += 1
    start_in = max(WIDTH_IN - sum(widths_in), 0) / 2 + _EDGE_IN
    for order, (line, label) in enumerate(entries):
        column, row = divmod(order, rows)
        x_in = start_in + sum(widths_in[:column])
        y_in = _EDGE_IN + (rows - row - 0.5) * LINE_IN
        key = Line2D([x_in, x_in + _KEY_IN / 2, x_in + _KEY_IN], [y_in] * 3)
        key.update_from(line)
        key.set(transform=figure.dpi_scale_trans, clip_on=False, markevery=[1], drawstyle="default")
        figure.add_artist(key)
        figure.text(x_in + _KEY_IN + 0.05, y_in - 0.035, label, transform=figure.dpi_scale_trans)
    return rows * LINE_IN


def _column_widths_in(entries: Sequence[tuple[Line2D, str]], rows: int) -> list[float]:
    columns = (entries[rows * column : rows * (column + 1)] for column in range(math.ceil(len(entries) / rows)))
    return [_KEY_IN + 0.12 + widest_in(label for _, label in column) for column in columns]
