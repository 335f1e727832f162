"""Writes a comparison's report, its figures and its tables into its folder."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from orpd_hybrid.campaign.comparison import Comparison, caveats
from orpd_hybrid.campaign.experiment import ProblemRecord
from orpd_hybrid.campaign.records import Campaign
from orpd_hybrid.campaign.sheets import frame_to_csv
from orpd_hybrid.errors import InputError
from orpd_hybrid.explain.drawing import Level, Picture, picture
from orpd_hybrid.methods.spec import WITH_IPOPT
from orpd_hybrid.report.comparison import tables
from orpd_hybrid.report.comparison.findings import findings, overall_finding
from orpd_hybrid.report.comparison.latex import to_latex
from orpd_hybrid.report.html import plots
from orpd_hybrid.report.html.render import render
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.util.tables import Table
from orpd_hybrid.workers.local import Workers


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
    for name in ("summary", "times", "tests", "ranks"):
        write_atomically(folder / f"{name}.csv", frame_to_csv(getattr(comparison, name)))

    problems = campaign.experiment.problems
    drawings = [list(_drawings(campaign, index)) for index in range(len(problems))]
    drawn = dict(workers.results(drawing for each in drawings for drawing in each))
    sections = [
        ProblemSection(
            slug=slug,
            title=problem.title,
            notices=problem.notices,
            findings=list(findings(campaign, comparison, index)),
            tables=[
                tables.summary_table(campaign, comparison, index),
                *filter(None, [tables.pairs_table(comparison, problem)]),
            ],
            pictures=[drawn[drawing] or drawing() for drawing in drawings[index]],
            controls=tables.controls_table(campaign, index),
        )
        for index, (problem, slug) in enumerate(zip(problems, _slugs(problems), strict=True))
    ]
    ranks = tables.ranks_table(comparison)
    page = render(
        "comparison.html",
        experiment=campaign.experiment,
        notices=list(dict.fromkeys(caveats(campaign))),
        has_choice=any(map(tables.has_choice, problems)),
        overall=overall_finding(comparison),
        ranks=ranks,
        sections=sections,
        repeating=list(_reproduction_tables(campaign)),
    )
    write_atomically(folder / "report.html", page)

    for name in ("figures", "tables"):
        try:
            (folder / name).mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder / name}: cannot be made ({error.strerror}). Fix that, and try again.") from None
    if ranks:
        write_atomically(folder / "tables" / "ranks.tex", to_latex(ranks))
    for section in sections:
        for table in filter(None, [*section.tables, section.controls]):
            write_atomically(folder / "tables" / f"{section.slug}-{table.name}.tex", to_latex(table))
        for each in section.pictures:
            write_atomically(folder / "figures" / f"{section.slug}-{each.name}.svg", each.svg)
            write_atomically(folder / "figures" / f"{section.slug}-{each.name}.pdf", each.pdf)


def _slugs(problems: list[ProblemRecord]) -> list[str]:
    """Return a distinct name for each problem that is safe as a file name and as an HTML anchor."""
    slugs = [
        "-".join(re.findall("[a-z0-9]+", f"{each.study[:60]} {each.objective[:120]}".lower())) for each in problems
    ]
    return [f"{slug}-{place}" if slugs.count(slug) > 1 else slug for place, slug in enumerate(slugs, start=1)]


def _drawings(campaign: Campaign, index: int) -> Iterator[partial[Picture]]:
    """Yield a call that draws each figure of one problem. The calls can be pickled, so any worker can run them."""
    problem = campaign.experiment.problems[index]
    best = campaign.best_runs(index)
    unit = tables.unit_of(problem)
    series = []
    profiles = {}
    for place, method in enumerate(campaign.experiment.methods):
        if runs := campaign.runs(index, place):
            values = {
                ok: [run.value * unit.factor for run in runs if run.value is not None and run.feasible == ok]
                for ok in (True, False)
            }
            points = max(len(run.curve) for run in runs)
            curves = [list(map(unit.of, run.curve)) or [None] * points for run in runs] if points else []
            with_ipopt = method.name in WITH_IPOPT or method.settings.endswith("+polish")
            series.append(plots.Series(method.label, place, values[True], values[False], len(runs), curves, with_ipopt))
        if (run := best.get(method.label)) and run.profile:
            profiles[place] = method.label + ("" if run.feasible else " (not feasible)"), run.profile
    if not series:
        return
    reference = "best known" if tables.has_choice(problem) else "Ipopt's optimum"
    lines = (reference, campaign.reference(index), "--"), ("lower bound", campaign.bound(index), ":")
    scale = {
        "levels": [Level(label, value * unit.factor, dashes) for label, value, dashes in lines if value is not None],
        "title": tables.quantity(problem),
    }

    caption = (
        "Convergence: the median of the best feasible value so far, with a band between the quartiles. "
        "A line begins once more than half of the runs are feasible."
    )
    if any(each.ends_with_ipopt for each in series):
        caption += " A marker at the end is the median after Ipopt."
    draw = partial(plots.convergence, series=series, budget=problem.evaluations, **scale)  # type: ignore[arg-type]
    yield partial(picture, "convergence", caption, draw)
    caption = "Each run's result, by pandapower. A bar is the median of the feasible runs."
    yield partial(picture, "runs", caption, partial(plots.results, series=series, **scale))  # type: ignore[arg-type]
    if profiles and problem.envelope.loads:
        draw = partial(plots.voltages, envelope=problem.envelope, before=problem.before, profiles=profiles)
        yield partial(picture, "voltages", "Load-bus voltages in each method's best run.", draw)
    if profiles:
        draw = partial(plots.reactive_power, envelope=problem.envelope, profiles=profiles)
        yield partial(picture, "generators", "Generator Q in each method's best run.", draw)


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
    environments = campaign.environments
    names = dict.fromkeys(name for each in environments for name in each)
    rows = [[name, ", ".join(dict.fromkeys(each.get(name, "none") for each in environments))] for name in names]
    yield Table("versions", "Versions.", ["Part", "Version"], rows, "ll")
