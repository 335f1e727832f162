"""Makes the figures of reports and notebooks. They use no pyplot state, and never read users' text as TeX."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

# These colours follow Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5B3A8E", "#7A6A00")
_DASHES = ("-", "--", "-.", ":")
LIMIT = "#B3261E"
BEFORE = "#8A8A8A"
_MAX_LABEL_CHARACTERS = 32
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
class Picture:
    """A drawn figure with its caption. `pdf` is empty if only the SVG was asked for."""

    name: str
    caption: str
    svg: bytes
    pdf: bytes = b""

    @property
    def data_uri(self) -> str:
        """The SVG as a data URI for an <img>. Unlike inline SVG, an image cannot run scripts or restyle the page."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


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


def picture(name: str, caption: str, draw: Callable[[Plot], None]) -> Picture:
    """Call `draw` on a new figure, add the legend, and save the figure as SVG."""
    with styled():
        figure = Figure(figsize=(7, 3.3), layout="constrained")
        plot = Plot(figure.add_subplot())
        draw(plot)
        plot.add_legend(figure, loc="outside right upper", ncols=1 + len(plot.legend) // 17)
        return Picture(name, caption, as_svg(figure))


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


def look(place: int) -> dict[str, Any]:
    """Return the colour and line style of the series with this index."""
    return {"color": _COLOURS[place % len(_COLOURS)], "linestyle": _DASHES[place // len(_COLOURS) % len(_DASHES)]}


def shortened(label: str, most: int = _MAX_LABEL_CHARACTERS) -> str:
    """Shorten a label to `most` characters by cutting out its middle, because labels tend to differ at their ends."""
    label = "".join(character if character.isprintable() else " " for character in label)
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-(most // 2 - 1) :]}"
