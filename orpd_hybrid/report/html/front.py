"""Writes the HTML page of a Pareto front."""

from functools import partial
from itertools import combinations
from pathlib import Path

from orpd_hybrid.explain.drawing import Plot, picture
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.front.front import Front
from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.report.html.render import render
from orpd_hybrid.report.terminal.front import against_table, findings, heading, points_table, title
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.util.tables import Table

# Each point of a published front is drawn with the marker and colour of its status, such as "dominated". The markers
# differ, so that the plot can be read without colour.
_STYLES = {
    "on_front": ("s", "#009E73"),
    "dominated": ("^", "#8A8A8A"),
    "beyond_front": ("v", "#CC79A7"),
    "infeasible": ("x", "#B3261E"),
    "not_reproduced": ("+", "#D55E00"),
}


def write_front_page(path: Path, front: Front) -> None:
    headline, *rest = findings(front)
    pictures = [
        picture(f"{x}-{y}", f"The front: {y} against {x}.", partial(_draw, front, x, y))
        for x, y in combinations(front.objectives, 2)
        if front.points or front.against
    ]
    if not front.points:
        tone = "bad"
    elif any(point.violations for point in front.points):
        tone = "warn"
    else:
        tone = "good"
    page = render(
        "front.html",
        title=title(front),
        headline=headline,
        tone=tone,
        findings=rest,
        notices=front.notices,
        pictures=pictures,
        tables=[points_table(front), against_table(front)],
        versions=Table("versions", "Versions.", ["Part", "Version"], [list(row) for row in versions().items()], "ll"),
    )
    write_atomically(path, page)


def _draw(front: Front, x: str, y: str, plot: Plot) -> None:
    """Plot objective `y` against objective `x` for a Pareto front.

    The plot also marks the best compromise point, and the points of any published front that was checked against it.
    """
    factors = {name: unit_of(front.problem, name).factor for name in (x, y)}

    def marks(rows: list[dict[str, float]], label: str, marker: str, colour: str, **style: object) -> None:
        if rows:
            across, up = ([row[name] * factors[name] for row in rows] for name in (x, y))
            (line,) = plot.axes.plot(across, up, marker, color=colour, **style)  # type: ignore[arg-type]
            plot.legend.append((line, label))

    marks([point.values for point in front.points], "front", "o", "#0072B2", markersize=4)
    if front.compromise is not None:
        marks([front.points[front.compromise].values], "compromise", "*", "#E69F00", markersize=14, zorder=1.9)
    for status, (marker, colour) in _STYLES.items():
        rows = [each.values for each in front.against or () if each.status == status]
        marks(rows, f"given: {status.replace('_', ' ')}", marker, colour, markersize=6, fillstyle="none")
    plot.axes.set(xlabel=heading(front, x), ylabel=heading(front, y))
