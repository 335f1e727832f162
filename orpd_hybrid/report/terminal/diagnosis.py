"""Formats the diagnosis of an infeasible problem as text for the terminal."""

import json
import textwrap
from pathlib import Path

from orpd_hybrid.core.violation import kind_in_words
from orpd_hybrid.diagnosis.diagnosis import Diagnosis
from orpd_hybrid.explain.names import Names, network_element
from orpd_hybrid.explain.tables import Column, from_columns, limit_cells, rest_note, violations_table
from orpd_hybrid.report.terminal.result import MAX_VIOLATIONS
from orpd_hybrid.result import Result
from orpd_hybrid.study.locate import built_in_studies
from orpd_hybrid.util.tables import fixed, trimmed

_WIDTH = 110
_MAX_OBSTACLES = 10
_MAX_STUDY_LINES = 200


def describe_diagnosis(diagnosis: Diagnosis, study: str | None = None, shown: Result | None = None) -> str:
    """Explain why no feasible point was found, and how the study could be relaxed.

    `study` is the name or path that the user gave. `shown` is a result that was already printed, whose violations are
    not repeated.
    """
    if diagnosis.cause == "none":
        return ""
    sections = [textwrap.fill(text, _WIDTH) for text in (f"Why: {diagnosis.summary}", *diagnosis.notes)]
    names = Names(shown.problem.system) if shown else None
    if diagnosis.violations and (shown is None or shown.controls != diagnosis.controls):
        broken = violations_table(diagnosis.violations, names, MAX_VIOLATIONS)
        sections.append(f"At the least violating point:\n{broken.as_text()}")
    return "\n\n".join(filter(None, [*sections, _obstacles(diagnosis, names), _remedy(diagnosis, study)]))


def _obstacles(diagnosis: Diagnosis, names: Names | None) -> str:
    """Tabulate the binding limits of an infeasible problem, which hold but keep other violations from being reduced."""
    if not (shown := diagnosis.obstacles[:_MAX_OBSTACLES]):
        return ""
    columns: list[Column] = [
        ("Limit reached", "l", [kind_in_words(each.kind) for each in shown]),
        ("Element", "l", [each.element for each in shown]),
        ("Name", "l", [names.short(network_element(each)) if names else "" for each in shown]),
        ("Limit", "r", limit_cells(shown, [each.limit for each in shown], trimmed)),
        ("Unit", "l", [each.unit for each in shown]),
        ("Relief", "r", fixed((each.relief for each in shown), 3)),
    ]
    return (
        "These hold, but stand in the way. Relief is the fall of the summed excess for each widening, both in p.u.\n"
        + from_columns("obstacles", "", columns, rest_note(len(diagnosis.obstacles), len(shown))).as_text()
    )


def _remedy(diagnosis: Diagnosis, study: str | None) -> str:
    """Show the lines of a study file that would make the least violating point, or one with more changes, feasible."""
    lines = diagnosis.study_lines.splitlines()
    if not lines:
        return ""
    if len(lines) > _MAX_STUDY_LINES:
        return (
            f"It takes {len(lines)} study lines to relax the broken limits: --json has them, as study_lines. "
            "Wider vm_pu ranges,\nq_limits = false or ratings = false relax whole kinds at once."
        )
    subject = "That choice" if diagnosis.cause == "count" else "The least violating point"
    if study is None:
        return "\n".join([f"{subject} is feasible in a study that adds:", "", *lines])
    key = "extends" if study in built_in_studies() or Path(study).suffix.lower() == ".toml" else "network"
    first = f"{key} = {json.dumps(study, ensure_ascii=False)}"
    return "\n".join([f"{subject} is feasible in this study, saved in this folder:", "", first, "", *lines])
