"""Formats the result of `orpd check` (an audit) or of `orpd refine` as text for the terminal."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from orpd_hybrid.audit.audit import Audit, holds_all_but_steps
from orpd_hybrid.audit.claims import Claim
from orpd_hybrid.audit.summary import capacitor_model, is_undecided, variant_name
from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.core.violation import unenforced_note
from orpd_hybrid.explain import tables
from orpd_hybrid.explain.units import Unit, unit_of
from orpd_hybrid.explain.variants import NO_FIT, UNDECIDED, no_value, table_result_lines, tried_table
from orpd_hybrid.explain.words import at_q_limit_line, counted, with_unit
from orpd_hybrid.problem import Problem
from orpd_hybrid.report.elements import listed
from orpd_hybrid.report.terminal import dispatch
from orpd_hybrid.report.terminal.result import confirmation, reference_line, result_screen
from orpd_hybrid.report.terminal.screen import Form, Rank, Screen, Section, always
from orpd_hybrid.report.terminal.shortening import first_rows, lines_section, table_section
from orpd_hybrid.util.text import figure, full_stop

if TYPE_CHECKING:  # Importing `refine` loads Ipopt, which a check of the network's own settings does not need.
    from orpd_hybrid.audit.refine import Refinement

_MAX_VARIANTS = 8


def describe_audit(audit: Audit) -> Screen:
    problem = audit.problem
    change = audit._change
    document = audit.to_dict()
    if not document.get("fits", True):
        return _describe_no_fit(audit, document)
    subject = "base case, operating limits only" if audit.source is None else f"{audit.source}, {_kind(problem)}"
    if "shunt_model" in document and (model := capacitor_model(problem)):
        subject += f", {model}"
    if document.get("pv_pq"):
        subject += ", PV-to-PQ switching"
    claims = partial(first_rows, tables.claims_table(problem, document))
    verdict = dispatch.leading_lines(change, audit.verdict == "within_rounding")
    body = [
        always(f"{problem.name}: {subject}", *verdict, _claims_in_brief(audit), at_q_limit_line(change)),
        dispatch.choice_section(change),
        dispatch.violations_section(change.after.violations, change.names, change.newly_broken),
        *dispatch.contingency_sections(change),
        *dispatch.state_sections(change),
        dispatch.metrics_section(change),
        table_section(claims, "claims' figures", Rank.DETAIL, spare=["Unit", "Nearest within rounding"]),
    ]
    closing = [always(*findings(audit)), _claims_section(audit), _other_studies_section(audit, document)]
    return Screen(body, closing)


def _claims_in_brief(audit: Audit) -> str:
    """Count the claims that fail or cannot be tested, and name the table's own results that fail. It may be ""."""
    parts = []
    if failed := sum(not each.reproduced for each in audit.claims):
        parts.append(f"{counted(failed, 'claim is', 'claims are')} NOT reproduced.")
    if vague := sum(each.reproduced and not each.decisive for each in audit.claims):
        parts.append(f"The controls have too few digits to test {counted(vague, 'claim', 'claims')}.")
    if wrong := [each.objective for each in audit._unclaimed_results if not each.reproduced]:
        parts.append(f"The table's own {listed(wrong)} {'is' if len(wrong) == 1 else 'are'} NOT reproduced.")
    return " ".join(parts)


def _claims_section(audit: Audit) -> Section:
    lines = [_claim_line(audit, each) for each in audit.claims]
    return lines_section(lines, "claims", lambda line: not line.startswith("Claim reproduced"), is_attached=True)


def _other_studies_section(audit: Audit, document: Mapping[str, Any], is_attached: bool = False) -> Section:
    """Say which other variants the solution fits. A short form counts them, and keeps the conclusion."""
    lines = list(other_studies_lines(document, unit_of(audit.problem)))
    full = "\n".join(lines)
    forms = [Form(full)]
    if len(lines) > 2:
        forms.append(Form(f"{full_stop(lines[0].removesuffix(':'))}\n{lines[-1]}", "the other variants that fit"))
    return Section(full, forms, Rank.SUPPORT, is_attached)


def _describe_no_fit(nearest: Audit, document: Mapping[str, Any]) -> Screen:
    """Describe a published solution that matches none of the built-in variants of its test grid.

    The text lists what each variant gives, but does not call the solution feasible or infeasible. Limits that are
    violated on a different network are not the paper's fault.
    """
    tried = partial(first_rows, tried_table(nearest.problem, document))
    spare = ["By, p.u.", "Fits", "Controls", "Violations"]
    body = [
        always(f"auto: {nearest.source}", UNDECIDED if is_undecided(nearest) else NO_FIT),
        table_section(tried, "variants tried", Rank.OVERVIEW, _MAX_VARIANTS, spare),
    ]
    if is_undecided(nearest):
        return Screen(body)
    closing = [always(f"The nearest variant is {variant_name(nearest.problem)}.", *_table_result_lines(nearest))]
    if nearest.claims:
        closing += [_claims_section(nearest), _other_studies_section(nearest, document, is_attached=True)]
    return Screen(body, closing)


def findings(audit: Audit) -> Iterator[str]:
    """Yield sentences on an audited solution, ending with its verdict."""
    if audit.source is not None:
        yield _allowance_line(audit)
        yield reference_line(audit.problem, audit.reference, audit.gap_percent)
        yield from _about_the_gap(audit)
    off_step = sum(violation.kind == "control_step" for violation in audit.violations)
    if off_step and audit.verdict == "infeasible":
        yield (
            f"{counted(off_step, 'control is', 'controls are')} off the steps. If the solution treats taps and "
            "shunts as continuous, check it with --continuous."
        )
    yield from _table_result_lines(audit)
    yield _verdict_line(audit)


def _table_result_lines(audit: Audit) -> list[str]:
    """Compare the table's own results with pandapower's, in the units in which they read on this grid."""
    return table_result_lines(audit.problem, [each.to_dict() for each in audit.table_results], audit.converged)


def other_studies_lines(document: Mapping[str, Any], unit: Unit | None = None) -> Iterator[str]:
    """Yield sentences on the built-in variants of the grid, besides the audited one, that the solution also fits.

    `document` is the audit's JSON. `unit` is that for its objective's values, and by default the objective's own.
    """
    tried = document["studies_tried"]
    others = document["other_studies"]
    claims = document["claims"]
    if not tried:
        return
    passed = document["verdict"] != "infeasible" and all(claim["reproduced"] for claim in claims)
    subject = {0: "The limits hold", 1: "The claim is reproduced"}.get(len(claims), "The claims are reproduced")
    fits_the_table = any(each["reproduced"] and each["decisive"] for each in document["table_results"])
    if "fits" in document and fits_the_table and not claims:
        subject = "The table's own result is reproduced"
    among = f"of the other built-in variants with these controls ({len(tried)} tried)"
    if not others:
        yield f"{subject} on none {among}."
        return
    yield f"{subject} on {len(others)} {among}:"
    unit = unit or Unit(stored_objective(document["objective"]).unit)
    for each in others:
        verdict = "INFEASIBLE" if each["verdict"] == "infeasible" else each["verdict"].replace("_", " ")
        outcome = f"{verdict}, {figure(unit.of(each['value']))} {unit.name}".rstrip()
        if not each["decisive"]:
            outcome += ", too few digits to tell"
        yield full_stop(f"  {each['study']}: {outcome}; it has {'; '.join(each['differences']) or 'other steps'}")
    if passed:
        gap = "" if document["gap_percent"] is None else f" The gap is that of {document['study']} only."
        yield f"So the solution alone cannot tell which of them the paper used.{gap}"
    elif all(each["verdict"] == "infeasible" for each in others):
        yield "The solution violates limits there, so none of those makes it a valid result."
    else:
        yield f"That suggests the paper's network, but does not prove it. The verdict above is for {document['study']}."


def _claim_line(audit: Audit, claim: Claim) -> str:
    unit = unit_of(audit.problem, claim.objective)
    shown = "" if unit.factor == 1 else f" {unit.name}"
    stated = f"{claim.objective} = {claim.printed_in(unit)}{shown}"
    found = f"pandapower finds {figure(unit.of(claim.value))}{shown}"
    if claim.value is None:
        found = no_value(audit.converged)
    if claim.range is None:
        outcome = "Claim reproduced" if claim.reproduced else "CLAIM NOT REPRODUCED"
        return f"{outcome}: {stated}; {found}. {claim.hint}".rstrip()
    allowed = f"they allow {figure(unit.of(claim.range[0]))} to {figure(unit.of(claim.range[1]))}{shown}"
    if claim.reproduced:
        return (
            f"Claim cannot be told: {stated}. The controls have too few digits to tell: {allowed}. As given, {found}."
        )
    return (
        f"CLAIM NOT REPRODUCED: {stated}; {found}. The controls have too few digits to tell the value, "
        f"but {allowed}, and the claim lies outside. {claim.hint}"
    ).rstrip()


def _kind(problem: Problem) -> str:
    return "discrete controls" if problem.discrete else "continuous controls"


def _allowance_line(audit: Audit) -> str:
    """Say how far each kind of control may be from its printed value because of rounding."""
    if not any(audit.allowance.values()):
        return "Rounding allowance: none. The values are taken as exact."
    controls = audit.problem.system.controls
    parts = []
    for kind in Kind:
        if of_kind := [control for control in controls if control.kind == kind]:
            names = {control.name for control in of_kind}
            allowance = max(each for name, each in audit.allowance.items() if name.partition("@")[0] in names)
            unit = " or ".join(dict.fromkeys(each.unit for each in of_kind)) if kind == Kind.SIZE else of_kind[0].unit
            unit = "" if unit == "ratio" else unit
            parts.append(
                f"{kind.settings} +/- {allowance:g} {unit}".rstrip() if allowance else f"{kind.settings} exact"
            )
    return full_stop(f"Rounding allowance: {', '.join(parts)}")


def _about_the_gap(audit: Audit) -> Iterator[str]:
    """Yield a caveat if the solution's gap to Ipopt's optimum could mislead: it is negative, or limits are violated."""
    if audit.value is None or audit.reference is None:
        return
    is_lower = audit.value < audit.reference
    if audit.verdict == "within_rounding":
        if is_lower:
            yield "It is below the reference only as printed, where it violates a limit. That is no gain."
    elif not holds_all_but_steps(audit._verdict):
        if is_lower:
            yield "This solution beats the reference by violating limits that the reference holds. That is no gain."
        else:
            yield "The gap is that of a point that violates limits: the reference holds them."
    elif is_lower:
        yield "It is below the reference: that optimum is local, and a feasible point may use the limits' tolerances."


def _value_in_words(problem: Problem, value: float | None) -> str:
    return f"no finite value of {problem.objective}" if value is None else with_unit(problem, value)


def _verdict_line(audit: Audit) -> str:
    if not audit.converged:
        return "INFEASIBLE: pandapower's power flow does not converge at these settings."
    value = _value_in_words(audit.problem, audit.value)
    violated = counted(sum(violation.enforced for violation in audit.violations), "limit is", "limits are")
    if audit.verdict == "feasible":
        return f"Feasible: {full_stop(value)} {confirmation(audit)}"
    if audit.verdict == "within_rounding":
        return (
            f"Within rounding: {full_stop(value)} As printed, {violated} violated, "
            "but pandapower confirms a feasible point that rounds to the same digits. "
            + unenforced_note(audit.violations, audit.not_judged)
        ).rstrip()
    rounding = " No feasible point was found within rounding." if any(audit.allowance.values()) else ""
    return f"INFEASIBLE: {value}, but {violated} violated.{rounding}"


def describe_refinement(result: "Refinement") -> Screen:
    problem = result.problem
    title = f"{problem.name}: {result.source}, refined for least {problem.objective}, {_kind(problem)}"
    return result_screen(result, title, _outcome_line(result))


def _outcome_line(result: "Refinement") -> str:
    """Say whether the result of `orpd refine` is feasible, with its objective value and the value it started from."""
    problem = result.problem
    before = result._before
    if result.value is None:
        return "NOT FEASIBLE: no power flow converged at any point that was tried."
    value = with_unit(problem, result.value)
    was = _value_in_words(problem, before.value(problem.objective_function))
    if not result.feasible:
        return f"NOT FEASIBLE: no feasible point was found. This is the least violating one, at {full_stop(value)}"
    if not before.converged:
        was = "a point with no power flow"
    elif not before.feasible:
        was += f" with {counted(sum(found.enforced for found in before.violations), 'limit', 'limits')} violated"
    return f"Feasible: {value}, from {full_stop(was)} {confirmation(result)}"
