"""Writes a comparison's report, its figures and its tables into its folder."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from orpd_hybrid.campaign.comparison import Comparison, caveats
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.campaign.sheets import frame_to_csv
from orpd_hybrid.errors import InputError
from orpd_hybrid.explain.drawing import Picture
from orpd_hybrid.report.comparison import figures, overall, tables
from orpd_hybrid.report.comparison.findings import findings, overall_finding
from orpd_hybrid.report.comparison.latex import to_latex
from orpd_hybrid.report.html.render import render
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.util.tables import Table
from orpd_hybrid.workers.local import Workers

_FRAMES = ("summary", "times", "tests", "ranks", "versus", "curves", "targets")
_OVERALL_TABLES = ("results", "versus", "ranks")
_PROBLEM_TABLES = ("summary", "targets", "tests", "controls")
# If a table is split for its width, each part repeats this many columns, or else one. The controls keep all of their
# columns together, so that `orpd check` can read them.
_FIXED_COLUMNS = {"results": 2, "controls": None}


@dataclass(frozen=True)
class ProblemSection:
    """One problem's part of the report."""

    slug: str
    title: str
    notices: list[str]
    findings: list[str]
    tables: list[Table]
    pictures: list[Picture]
    controls: Table | None


def publish(campaign: Campaign, comparison: Comparison, folder: Path, workers: Workers) -> None:
    """Write the comparison's CSV files, HTML report, LaTeX tables and figures into `folder`."""
    for name in _FRAMES:
        write_atomically(folder / f"{name}.csv", frame_to_csv(getattr(comparison, name)))

    problems = campaign.experiment.problems
    drawings = [list(figures.problem_drawings(comparison, index)) for index in range(len(problems))]
    drawings.append(list(figures.rank_drawings(comparison)))
    drawn = dict(workers.results(drawing for each in drawings for drawing in each))
    *pictures, overall_pictures = ([drawn[drawing] or drawing() for drawing in each] for each in drawings)
    sections = [
        ProblemSection(
            slug=slug,
            title=problem.title,
            notices=problem.notices,
            findings=list(findings(campaign, comparison, index)),
            tables=_present(
                tables.summary_table(campaign, comparison, index),
                tables.targets_table(comparison, index),
                tables.pairs_table(comparison, problem),
            ),
            pictures=pictures[index],
            controls=tables.controls_table(campaign, index),
        )
        for index, (problem, slug) in enumerate(zip(problems, _slugs(problems), strict=True))
    ]
    overall_tables = _present(
        overall.results_table(comparison), overall.versus_table(comparison), overall.ranks_table(comparison)
    )
    page = render(
        "comparison.html",
        experiment=campaign.experiment,
        is_complete=len(campaign) == campaign.experiment.size,
        notices=list(dict.fromkeys(caveats(campaign))),
        has_choice=any(map(tables.has_choice, problems)),
        overall=overall_finding(comparison),
        tables=overall_tables,
        pictures=overall_pictures,
        sections=sections,
        repeating=list(_reproduction_tables(campaign)),
    )
    write_atomically(folder / "report.html", page)

    _write_tables(folder / "tables", "", _OVERALL_TABLES, overall_tables)
    _write_pictures(folder / "figures", "", ["ranks"], overall_pictures)
    for each in sections:
        _write_tables(folder / "tables", f"{each.slug}-", _PROBLEM_TABLES, _present(*each.tables, each.controls))
        _write_pictures(folder / "figures", f"{each.slug}-", figures.NAMES, each.pictures)


def _present(*some: Table | None) -> list[Table]:
    return [table for table in some if table]


def _write_tables(folder: Path, prefix: str, names: Sequence[str], made: Sequence[Table]) -> None:
    texts = {table.name: to_latex(table, _FIXED_COLUMNS.get(table.name, 1)) for table in made}
    for name in names:
        _update(folder / f"{prefix}{name}.tex", texts.get(name))


def _write_pictures(folder: Path, prefix: str, names: Sequence[str], made: Sequence[Picture]) -> None:
    pictures = {picture.name: picture for picture in made}
    for name in names:
        picture = pictures.get(name)
        _update(folder / f"{prefix}{name}.svg", picture.svg if picture else None)
        _update(folder / f"{prefix}{name}.pdf", picture.pdf if picture else None)


def _update(path: Path, content: str | bytes | None) -> None:
    """Write the file or, if there is no content, delete it. One from before the folder grew would now be wrong."""
    try:
        path.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot be made ({error.strerror}). Fix that, and try again.") from None
    if content is not None:
        write_atomically(path, content)
        return
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be deleted ({error.strerror}). It is out of date, so delete it.") from None


def _slugs(problems: list[ProblemRecord]) -> list[str]:
    """Return a distinct name for each problem that is safe as a file name and as an HTML anchor."""
    slugs = [
        "-".join(re.findall("[a-z0-9]+", f"{each.study[:60]} {each.objective[:120]}".lower())) for each in problems
    ]
    return [f"{slug}-{place}" if slugs.count(slug) > 1 else slug for place, slug in enumerate(slugs, start=1)]


def _reproduction_tables(campaign: Campaign) -> Iterator[Table]:
    """Yield the tables that a reader needs to reproduce the campaign: its problems, methods and versions."""
    experiment = campaign.experiment
    rows = [
        [
            each.study,
            each.objective,
            "discrete" if each.discrete else "continuous",
            str(each.evaluations),
            f"{each.default_penalty:.6g}",
            each.fingerprint,
        ]
        for each in experiment.problems
    ]
    header = ["Study", "Objective", "Controls", "Budget", "Default penalty", "Fingerprint"]
    yield Table(
        "problems",
        "Problems.",
        header,
        rows,
        "lllrrl",
        "A fingerprint is a digest of the network, controls and limits.",
    )
    yield Table(
        "methods", "Methods.", ["Label", "Settings"], [[each.label, each.settings] for each in experiment.methods], "ll"
    )
    rows = [
        [each.title, kind, tables.with_unit(each, value, 7), source]
        for each in experiment.problems
        if (known := each.known)
        for kind, value, source in (("best", known.best, known.best_source), ("bound", known.bound, known.bound_source))
    ]
    if rows:
        yield Table("known", "Best known values and lower bounds.", ["Problem", "", "Value", "Source"], rows, "llrl")
    environments = campaign.environments
    names = dict.fromkeys(name for each in environments for name in each)
    rows = [[name, ", ".join(dict.fromkeys(each.get(name, "none") for each in environments))] for name in names]
    yield Table("versions", "Versions.", ["Part", "Version"], rows, "ll")
