"""Formats the diagnosis of an infeasible problem as text for the terminal."""

import json
from functools import partial
from pathlib import Path

from orpd_hybrid.core.violation import kind_in_words
from orpd_hybrid.diagnosis.diagnosis import Diagnosis
from orpd_hybrid.explain.names import Names, network_element
from orpd_hybrid.explain.tables import Column, from_columns, limit_cells, rest_note
from orpd_hybrid.report.terminal.dispatch import violations_section
from orpd_hybrid.report.terminal.screen import Form, Rank, Section, always
from orpd_hybrid.report.terminal.shortening import lines_section, table_section
from orpd_hybrid.result import Result
from orpd_hybrid.study.locate import built_in_studies
from orpd_hybrid.util.tables import Table, fixed, trimmed

_MAX_OBSTACLES = 5
_RELIEF = "These hold, but stand in the way. Relief is the fall of the total violation for each widening, both in p.u."


def describe_diagnosis(diagnosis: Diagnosis, study: str | None = None, shown: Result | None = None) -> list[Section]:
    """Explain why no feasible point was found, and how the study could be relaxed.

    `study` is the name or path that the user gave. `shown` is a result that was already printed, whose violations are
    not repeated.
    """
    if diagnosis.cause == "none":
        return []
    sections = [always(f"Why: {diagnosis.summary}"), lines_section(diagnosis.notes, "reasons", is_attached=True)]
    names = Names(shown.problem.system) if shown else None
    if shown is None or shown.controls != diagnosis.controls:
        sections.append(violations_section(diagnosis.violations, names, heading="At the least violating point:"))
    obstacles = partial(_obstacles, diagnosis, names)
    sections.append(table_section(obstacles, "limits in the way", Rank.SUPPORT, _MAX_OBSTACLES, ["Name"]))
    return [*sections, _remedy(diagnosis, study)]


def _obstacles(diagnosis: Diagnosis, names: Names | None, most: int | None) -> Table:
    """Tabulate the binding limits of an infeasible problem, which hold but keep other violations from being reduced."""
    shown = diagnosis.obstacles[:most]
    columns: list[Column] = [
        ("Limit reached", "l", [kind_in_words(each.kind) for each in shown]),
        ("Element", "l", [each.element for each in shown]),
        ("Name", "l", [names.short(network_element(each)) if names else "" for each in shown]),
        ("Limit", "r", limit_cells(shown, [each.limit for each in shown], trimmed)),
        ("Unit", "l", [each.unit for each in shown]),
        ("Relief", "r", fixed((each.relief for each in shown), 3)),
    ]
    note = "\n".join(filter(None, [rest_note(len(diagnosis.obstacles), len(shown)), _RELIEF]))
    return from_columns("obstacles", "", columns, note)


def _remedy(diagnosis: Diagnosis, study: str | None) -> Section:
    """Show the lines of a study file that would make the least violating point, or one with more changes, feasible.

    A part of those lines would not do that, so the screen has all of them or none.
    """
    lines = diagnosis.study_lines.splitlines()
    if not lines:
        return always()
    subject = "That choice" if diagnosis.cause == "count" else "The least violating point"
    if study is None:
        text = "\n".join([f"{subject} is feasible in a study that adds:", "", *lines])
    else:
        key = "extends" if study in built_in_studies() or Path(study).suffix.lower() == ".toml" else "network"
        first = f"{key} = {json.dumps(study, ensure_ascii=False)}"
        text = "\n".join([f"{subject} is feasible in this study, saved in this folder:", "", first, "", *lines])
    short = f"{subject} is feasible in a study with {len(lines)} more lines: --verbose prints them."
    return Section(text, [Form(text), Form(short, "the study lines")], Rank.REMEDY)
