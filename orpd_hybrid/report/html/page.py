"""The HTML page for one result of `solve`, `refine` or `check`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from orpd_hybrid.core.objectives import OBJECTIVES
from orpd_hybrid.core.violation import kind_in_words, unenforced_note
from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.problem import Problem
from orpd_hybrid.report.elements import Mark, Picture, Table, shown
from orpd_hybrid.report.html import plots
from orpd_hybrid.report.html.render import render
from orpd_hybrid.report.terminal.audit import other_studies_lines
from orpd_hybrid.report.terminal.bound import gap_text
from orpd_hybrid.report.terminal.result import reference_line, with_unit
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.util.text import full_stop
from orpd_hybrid.verify.profile import Envelope, Profile
from orpd_hybrid.verify.verdict import Verdict

Document = dict[str, Any]


class Judged(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def _verdict(self) -> Verdict: ...

    def to_dict(self) -> Document: ...


def write_page(path: Path, subject: Judged, document: Document | None = None) -> None:
    """`document` replaces `subject.to_dict()`, for a caller that has added keys such as `bound` to it."""
    problem, verdict, document = subject.problem, subject._verdict, document or subject.to_dict()
    kind = "discrete" if problem.discrete else "continuous"
    how = f"by {document['method']}, seed {document['seed']}" if "method" in document else "audit"
    headline, tone = _headline(problem, verdict, document)
    tables = [_claims(document), _metrics(problem, verdict), _violations(verdict), _stages(document)]
    source = getattr(subject, "source", None)
    page = render(
        "result.html",
        title=f"{problem.name}, {problem.objective}",
        subtitle=f"{how[0].upper()}{how[1:]}, {kind} controls. Every figure is from pandapower's power flow.",
        headline=headline,
        tone=tone,
        findings=[*([f"Solution: {source}"] if source else []), *_findings(problem, document)],
        notices=document.get("notices", []),
        tables=[table for table in tables if table.rows],
        pictures=list(_pictures(problem, verdict)),
        controls=_controls(problem, document),
        versions=Table("versions", "Versions.", ["Part", "Version"], [list(row) for row in versions().items()], "ll"),
    )
    write_atomically(path, page)


def _headline(problem: Problem, verdict: Verdict, document: Document) -> tuple[str, str]:
    if not verdict.converged:
        return "Not feasible: the power flow does not converge.", "bad"
    value = f"{OBJECTIVES[problem.objective].title} {with_unit(problem, document['value'])}".rstrip(".")
    broken = sum(violation.enforced for violation in verdict.violations)
    if verdict.feasible:
        words, tone = f"Feasible. {value}.", "good"
    elif document.get("verdict") == "within_rounding":
        words, tone = f"Feasible only within the rounding of its printed digits. {value}.", "warn"
    else:
        words, tone = f"Not feasible: {broken} {'limit is' if broken == 1 else 'limits are'} broken. {value}.", "bad"
    if tone != "bad" and (note := unenforced_note(verdict.violations)):
        words, tone = f"{words} {note}", "warn"
    if not all(claim["reproduced"] for claim in document.get("claims", [])):
        return f"{words} A claim is not reproduced.", "bad"
    if not all(claim["decisive"] for claim in document.get("claims", [])):
        return f"{words} A claim cannot be told: the controls have too few digits.", "bad" if tone == "bad" else "warn"
    return words, tone


def _findings(problem: Problem, document: Document) -> Iterator[str]:
    if document["reference"] is not None or "method" in document:
        yield reference_line(problem, document["reference"], document["gap_percent"])
        if not document["feasible"] and document["gap_percent"] is not None:
            yield "A point that breaks a limit can lie below the reference, so its gap proves nothing."
    if document.get("bound") is not None:
        gap = document.get("proven_gap_percent")
        proven = "" if gap is None else f" Proven gap: {gap_text(gap)}."
        yield f"No feasible dispatch can go below {full_stop(with_unit(problem, document['bound']))}{proven}"
    if document.get("proven_infeasible"):
        yield "Proven: no dispatch holds every limit of this study."
    for claim in document.get("claims", []):
        stated = f"{claim['objective']} = {claim['claimed']}"
        if not claim["decisive"]:
            low, high = (shown(end, 7) for end in claim["range"])
            side = "within" if claim["reproduced"] else "outside"
            yield f"Too few digits to tell: the controls allow {low} to {high}. The claim {stated} lies {side}."
        if claim.get("impossible"):
            yield f"The claim {stated} is impossible under this study's data and limits."
    if "other_studies" in document:
        yield from map(str.strip, other_studies_lines(document))
    if diagnosis := document.get("diagnosis"):
        yield from [diagnosis["summary"], *diagnosis["notes"]]
    if unenforced := Envelope.of(problem.system).unenforced:
        yield f"This study does not enforce {unenforced}."


def _claims(document: Document) -> Table:
    claims = document.get("claims", [])
    rows = [[claim["objective"], str(claim["claimed"]), shown(claim["value"], 7), _outcome(claim)] for claim in claims]
    marks: dict[tuple[int, int], Mark] = {
        (row, 3): "bad" for row, claim in enumerate(claims) if not claim["reproduced"]
    }
    return Table("claims", "Claims.", ["Objective", "Claimed", "Found", "Reproduced"], rows, "lrrl", marks=marks)


def _outcome(claim: Document) -> str:
    return "NO" if not claim["reproduced"] else "yes" if claim["decisive"] else "cannot be told"


def _metrics(problem: Problem, verdict: Verdict) -> Table:
    sides = problem.as_it_stands, verdict
    rows = [
        [objective.title, *(shown(side.metrics[objective.metric], 7) for side in sides), objective.unit]
        for objective in OBJECTIVES.values()
    ]
    broken = (str(sum(found.enforced for found in side.violations)) if side.converged else "-" for side in sides)
    rows.append(["Slack output", *(shown(side.point and side.point.slack_p_mw, 7) for side in sides), "MW"])
    rows.append(["Limits broken", *broken, ""])
    return Table("metrics", "The power flow.", ["Figure", "As it stands", "This dispatch", "Unit"], rows, "lrrl")


def _violations(verdict: Verdict) -> Table:
    rows = [
        [
            kind_in_words(found.kind),
            found.element,
            shown(found.value, 7),
            shown(found.limit, 7),
            found.unit,
            "yes" if found.enforced else "no",
        ]
        for found in verdict.violations
    ]
    marks: dict[tuple[int, int], Mark] = {
        (row, 2): "bad" for row, found in enumerate(verdict.violations) if found.enforced
    }
    header = ["Kind", "Element", "Value", "Limit", "Unit", "Enforced"]
    return Table("violations", "Broken limits.", header, rows, "llrrll", marks=marks)


def _stages(document: Document) -> Table:
    rows = [
        [
            stage["name"],
            shown(stage["value"], 7),
            "yes" if stage["feasible"] else "no",
            f"{stage['seconds']:.2f}",
            str(stage["evaluations"]),
            str(stage["ipopt_solves"]),
            stage["note"],
        ]
        for stage in document.get("stages", [])
    ]
    header = ["Stage", "Best so far", "Feasible", "Seconds", "Evaluations", "Ipopt solves", "Note"]
    return Table("stages", "Stages.", header, rows, "lrlrrrl")


def _controls(problem: Problem, document: Document) -> Table:
    rows = [
        [
            each.name,
            shown(each.initial),
            repr(document["controls"][each.name]),
            shown(each.lower),
            shown(each.upper),
            each.unit,
        ]
        for each in problem.system.controls
    ]
    header = ["Control", "As it stands", "This dispatch", "Lowest", "Highest", "Unit"]
    return Table("controls", "The controls, at full precision.", header, rows, "lrrrrl")


def _pictures(problem: Problem, verdict: Verdict) -> Iterator[Picture]:
    envelope, before = Envelope.of(problem.system), Profile.of(problem.system, problem.as_it_stands)
    if not (profile := Profile.of(problem.system, verdict)):
        return
    profiles = {0: ("this dispatch", profile)}
    if envelope.loads:
        draw = partial(
            plots.voltages, envelope=envelope, before=None if before == profile else before, profiles=profiles
        )
        yield plots.picture("voltages", "Load-bus voltages against their limits.", draw, with_pdf=False)
    draw = partial(plots.reactive_power, envelope=envelope, profiles=profiles)
    yield plots.picture("generators", "Generator Q against its limits.", draw, with_pdf=False)
