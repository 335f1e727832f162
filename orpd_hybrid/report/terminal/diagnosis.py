"""A diagnosis as text for the terminal."""

import json
import textwrap
from pathlib import Path

from orpd_hybrid.core.violation import kind_in_words
from orpd_hybrid.diagnosis.diagnose import Diagnosis
from orpd_hybrid.report.terminal.result import violations_table
from orpd_hybrid.result import Result
from orpd_hybrid.study.locate import built_in_studies
from orpd_hybrid.util.text import figure, table

_WIDTH = 110
_MAX_OBSTACLES = 10
_MAX_STUDY_LINES = 200


def describe_diagnosis(diagnosis: Diagnosis, study: str | None = None, shown: Result | None = None) -> str:
    """`study` is the name or path that the user gave. Violations of a result already `shown` are not repeated."""
    if diagnosis.cause == "none":
        return ""
    sections = [textwrap.fill(text, _WIDTH) for text in (f"Why: {diagnosis.summary}", *diagnosis.notes)]
    if diagnosis.violations and (shown is None or shown.controls != diagnosis.controls):
        sections.append(f"At the least violating point:\n{violations_table(diagnosis.violations)}")
    return "\n\n".join(filter(None, [*sections, _obstacles(diagnosis), _remedy(diagnosis, study)]))


def _obstacles(diagnosis: Diagnosis) -> str:
    rows = [
        [
            kind_in_words(each.kind),
            each.element,
            figure(each.limit),
            each.unit,
            figure(each.relief, 3),
        ]
        for each in diagnosis.obstacles[:_MAX_OBSTACLES]
    ]
    if not rows:
        return ""
    rest = len(diagnosis.obstacles) - len(rows)
    return (
        "These hold, but stand in the way. Relief is the fall of the summed excess for each widening, both in p.u.\n"
        + table(["Limit reached", "Element", "Limit", "Unit", "Relief"], rows, "llrlr")
        + (f"\n... and {rest} more: --json has them all." if rest else "")
    )


def _remedy(diagnosis: Diagnosis, study: str | None) -> str:
    lines = diagnosis.study_lines.splitlines()
    if not lines:
        return ""
    if len(lines) > _MAX_STUDY_LINES:
        return (
            f"It takes {len(lines)} study lines to relax the broken limits: --json has them, as study_lines. "
            "Wider vm_pu ranges,\nq_limits = false or ratings = false relax whole kinds at once."
        )
    if study is None:
        return "\n".join(["The least violating point is feasible in a study that adds:", "", *lines])
    key = "extends" if study in built_in_studies() or Path(study).suffix.lower() == ".toml" else "network"
    first = f"{key} = {json.dumps(study, ensure_ascii=False)}"
    return "\n".join(
        ["The least violating point is feasible in this study, saved in this folder:", "", first, "", *lines]
    )
