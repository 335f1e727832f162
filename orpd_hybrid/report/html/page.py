"""Writes the HTML page for one result of `solve`, `refine` or `check`."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from orpd_hybrid.audit.audit import Audit
from orpd_hybrid.audit.summary import is_undecided, variant_name
from orpd_hybrid.explain import tables
from orpd_hybrid.explain.actions import Actions
from orpd_hybrid.explain.choices.counts import counts_picture, counts_table, enough_line
from orpd_hybrid.explain.choices.steps import short_list
from orpd_hybrid.explain.drawing import Picture, picture
from orpd_hybrid.explain.durations import are_in_sequence
from orpd_hybrid.explain.energy import energy_lines
from orpd_hybrid.explain.states import security_lines, state_tables
from orpd_hybrid.explain.tables import Document
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.explain.variants import NO_FIT, UNDECIDED, solutions_table, table_result_lines, tried_table
from orpd_hybrid.explain.words import gain_line, headline, moved_line, nothing_binds_line, with_unit
from orpd_hybrid.explain.worst_outages import ranked_outages, worst_outages_table
from orpd_hybrid.problem import Problem
from orpd_hybrid.report.elements import shown
from orpd_hybrid.report.html import plots
from orpd_hybrid.report.html.feeder_profile import feeder_picture
from orpd_hybrid.report.html.findings import FindingsSection, versions_table, write_findings
from orpd_hybrid.report.html.grid_picture import grid_picture, outage_picture
from orpd_hybrid.report.html.render import render
from orpd_hybrid.report.html.state_plots import state_pictures
from orpd_hybrid.report.html.timeline import timeline_pictures
from orpd_hybrid.report.terminal.audit import other_studies_lines
from orpd_hybrid.report.terminal.bound import gap_text
from orpd_hybrid.report.terminal.result import reference_line
from orpd_hybrid.result import Dispatch
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.util.text import full_stop
from orpd_hybrid.verify.profile import Envelope, Profile
from orpd_hybrid.verify.verdict import Verdict

_MAX_BINDING = 20
_MAX_STATE_ROWS = 200


def write_page(path: Path, subject: Dispatch, document: Document | None = None) -> None:
    """Write the page of a result or an audit.

    A caller that has added keys such as `bound` to `subject.to_dict()` passes that dictionary as `document`.
    """
    problem = subject.problem
    change = subject._change
    document = document or subject.to_dict()
    if not document.get("fits", True):
        sections = [_audit_section("", subject, document), FindingsSection("Summary", lines=[document["summary"]])]
        write_findings(path, f"auto: {document['source']}", sections, document["notices"])
        return
    kind = "discrete" if problem.discrete else "continuous"
    how = f"by {document['method']}, seed {document['seed']}" if "method" in document else "audit"
    verdict, tone = headline(change, document)
    source = getattr(subject, "source", None)
    findings = [source and f"Solution: {source}", *_findings(problem, document), nothing_binds_line(change)]
    findings += [document.get("summary")]
    outages = ranked_outages(change)
    page = render(
        "result.html",
        title=f"{problem.name}, {problem.objective}",
        subtitle=f"{how[0].upper()}{how[1:]}, {kind} controls. Every figure is from pandapower's power flow"
        + (", but for the savings of binding limits, which are Ipopt's." if change.binding else ".")
        + (
            f" The objective is the weighted mean of {len(problem.states)} states." if change.has_several_states else ""
        ),
        headline=verdict,
        tone=tone,
        short_list=short_list(change),
        enough=enough_line(change, document),
        counts=counts_table(change, document),
        leading_pictures=list(filter(None, [counts_picture(change, document), feeder_picture(change)])),
        energy=energy_lines(change),
        gain=gain_line(change),
        timeline=timeline_pictures(change),
        actions=Actions(change) if are_in_sequence(problem.states) and not change.is_one_point else None,
        outages=worst_outages_table(change, outages, _MAX_STATE_ROWS),
        security=list(security_lines(change)),
        outage_map=outage_picture(change, outages[0]) if outages else None,
        findings=list(filter(None, findings)),
        notices=document.get("notices", []),
        claims=tables.claims_table(problem, document),
        grid=grid_picture(change),
        moved_line=moved_line(change),
        moved=list(tables.moved_tables(change)),
        tables=[
            tables.metrics_table(change),
            *state_tables(change, _MAX_STATE_ROWS),
            tables.binding_table(change, _MAX_BINDING),
            tables.broken_table(change, _MAX_STATE_ROWS if problem.states.stated else None),
            tables.stages_table(change, document),
            tried_table(problem, document),
        ],
        pictures=[*state_pictures(change), *_pictures(problem, change.after)],
        generators=tables.generators_table(change),
        controls=list(tables.controls_tables(change)),
        versions=versions_table(),
    )
    write_atomically(path, page)


def write_solutions_page(path: Path, audits: Iterable[Dispatch], document: Document) -> None:
    """Write the HTML page of `orpd check --column all`, with a summary and a section for each solution in the table."""
    sections = [FindingsSection(lines=[document["summary"]], tables=[solutions_table(document)])]
    for audit, own in zip(audits, document["solutions"], strict=True):
        sections.append(_audit_section(own["column"], audit, own))
    write_findings(path, "Audit of every solution", sections, document["notices"])


def write_claims_page(path: Path, problem: Problem, document: Document) -> None:
    """Write the HTML page for claimed objective values without control settings, tested only against a lower bound."""
    section = FindingsSection(lines=[*_findings(problem, document), *_claims_not_ruled_out(document)])
    write_findings(path, f"{problem.name}, {problem.objective}", [section], document["notices"])


def _claims_not_ruled_out(document: Document) -> Iterator[str]:
    for claim in document["claims"]:
        stated = f"{claim['objective']} = {claim['claimed']}"
        if not claim["impossible"] and claim["bound"] is None:
            yield f"The claim {stated} is untested: there is no bound."
        elif not claim["impossible"]:
            yield f"No bound rules out the claim {stated}. That does not confirm it."


def _audit_section(heading: str, audit: Dispatch, document: Document) -> FindingsSection:
    if not document.get("fits", True):
        ending = UNDECIDED if isinstance(audit, Audit) and is_undecided(audit) else NO_FIT
        return FindingsSection(heading, ending, tables=[tried_table(audit.problem, document)])
    change = audit._change
    listed = short_list(change)
    lines = [f"Study: {variant_name(audit.problem)}.", *filter(None, [listed.lead, *listed.steps, listed.note])]
    lines += [*_findings(audit.problem, document), *security_lines(change)]
    shown_tables = [tables.claims_table(audit.problem, document), tables.broken_table(change, _MAX_STATE_ROWS)]
    return FindingsSection(heading, *headline(change, document), lines, shown_tables)


def _findings(problem: Problem, document: Document) -> Iterator[str]:
    """Yield the HTML page's sentences about a result or an audit, from its JSON `document`.

    They cover the gap to Ipopt's optimum, the proven lower bound, the claimed objective values, other built-in variants
    of the grid, and the diagnosis of infeasibility.
    """
    if document["reference"] is not None or "method" in document:
        yield reference_line(problem, document["reference"], document["gap_percent"], document.get("notices", ()))
        if not document["feasible"] and document["gap_percent"] is not None:
            yield "A point that violates a limit can lie below the reference, so its gap proves nothing."
    if document.get("bound") is not None:
        gap = document.get("proven_gap_percent")
        proven = "" if gap is None else f" Proven gap: {gap_text(gap)}."
        yield f"No feasible dispatch can go below {full_stop(with_unit(problem, document['bound']))}{proven}"
    if document.get("proven_infeasible"):
        yield "Proven: no dispatch holds every limit of this study."
    yield from table_result_lines(problem, document.get("table_results", ()), bool(document.get("converged")))
    for claim in document.get("claims", []):
        stated = f"{claim['objective']} = {claim['claimed']}"
        if not claim["decisive"]:
            low, high = (shown(end, 7) for end in claim["range"])
            side = "within" if claim["reproduced"] else "outside"
            yield f"Too few digits to tell: the controls allow {low} to {high}. The claim {stated} lies {side}."
        if claim.get("impossible"):
            controls = "discrete" if problem.discrete else "continuous"
            yield f"The claim {stated} is impossible under this study's data and limits, with {controls} controls."
    if "other_studies" in document:
        yield from map(str.strip, other_studies_lines(document, unit_of(problem)))
    if diagnosis := document.get("diagnosis"):
        yield from [diagnosis["summary"], *diagnosis["notes"]]
    if unenforced := Envelope.of(problem.system).unenforced:
        yield f"This study does not enforce {unenforced}."


def _pictures(problem: Problem, verdict: Verdict) -> Iterator[Picture]:
    envelope = Envelope.of(problem.system)
    before = Profile.of(problem.system, problem.as_it_stands)
    if not (profile := Profile.of(problem.system, verdict)):
        return
    profiles = {0: ("this dispatch", profile)}
    if envelope.loads:
        draw = partial(
            plots.voltages, envelope=envelope, before=None if before == profile else before, profiles=profiles
        )
        yield picture("voltages", "Load-bus voltages against their limits.", draw)
    draw = partial(plots.reactive_power, envelope=envelope, profiles=profiles)
    yield picture("generators", "Generator Q against its limits.", draw)
