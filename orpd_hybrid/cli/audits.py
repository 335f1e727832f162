"""Builds the output of `orpd check`: for one solution, all solutions in a table, or claimed objective values alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from orpd_hybrid.audit.audit import Audit
from orpd_hybrid.audit.auto import AutoAudit
from orpd_hybrid.audit.claims import Claimed, require_defined, untested_claim, with_evident_units
from orpd_hybrid.audit.columns import Audits
from orpd_hybrid.cli.answer import Answer, Writer
from orpd_hybrid.problem import Problem
from orpd_hybrid.report.terminal.audit import describe_audit
from orpd_hybrid.report.terminal.screen import Screen, always
from orpd_hybrid.report.terminal.solutions import describe_solutions
from orpd_hybrid.result import FORMAT
from orpd_hybrid.util.deadline import Deadline

_NO_BOUND = "No bound was sought: one on a network that does not fit would say nothing of the claim."
# These are the values of an audit's JSON keys when only claimed objective values were given, so that there were no
# control settings to run a power flow on.
_NOT_REPLAYED: dict[str, Any] = {
    **dict.fromkeys(("source", "verdict", "feasible", "converged", "value", "slack_p_mw"), None),
    **dict.fromkeys(("reference", "gap_percent", "witness"), None),
    **{key: {} for key in ("controls", "metrics", "allowance")},
    **{key: [] for key in ("violations", "not_judged", "table_results", "other_studies", "studies_tried")},
    **{key: [] for key in ("generators", "at_q_limit")},
}


class Proving(NamedTuple):
    """The options that control the proof of a lower bound under --bound."""

    progress: Callable[[str, float | None], None]
    time_limit: float | None


class Findings(NamedTuple):
    """What `orpd check` found: its JSON, its text, a function that writes its page, and whether it passed."""

    document: dict[str, Any]
    screen: Screen
    write_page: Writer
    passed: bool


def of_audits(found: Audit | Audits, proving: Proving | None) -> Findings:
    """Build the output for one audit or for several. With `proving`, also test each against a lower bound."""
    if isinstance(found, Audit):
        answer = _answer(found, proving)
        summary = always(found.summary if isinstance(found, AutoAudit) else "")
        return Findings(answer.document, answer.screen.ending_with([summary]), answer.write_page, found.passed)
    answers = [_answer(audit, proving) for audit in found]
    document = found.document([answer.document for answer in answers])

    def write_page(path: Path) -> None:
        from orpd_hybrid.report.html.page import write_solutions_page

        write_solutions_page(path, found, document)

    screen = describe_solutions(found, document, [answer.screen for answer in answers])
    return Findings(document, screen, write_page, found.passed)


def of_claims_alone(problem: Problem, claimed: Claimed, proving: Proving) -> Findings:
    """Test claimed objective values that come without control settings.

    The check passes if each claim's objective has a proven lower bound, and that bound does not rule the claim out.
    """
    from orpd_hybrid.bounds.proof import prove
    from orpd_hybrid.report.terminal.proof import describe_proof

    require_defined(problem, claimed)
    claimed, notices = with_evident_units(problem, claimed)
    claims = tuple(untested_claim(*claim) for claim in claimed)
    proof = prove(problem, claims, proving.time_limit, proving.progress)
    stated = {"format": FORMAT, "study": problem.name, "objective": problem.objective, "discrete": problem.discrete}
    document = proof.added_to({**stated, **_NOT_REPLAYED, "notices": (*problem.system.notices, *notices)})

    def write_page(path: Path) -> None:
        from orpd_hybrid.report.html.page import write_claims_page

        write_claims_page(path, problem, document)

    claims_found = document["claims"]
    impossible = sum(each["impossible"] for each in claims_found)
    untested = sum(each["bound"] is None and not each["impossible"] for each in claims_found)
    title = f"{problem.name}: claims without a solution, against a proven bound"
    verdict = f"Impossible claims: {impossible} of {len(claims_found)}."
    if untested:
        verdict += f" Untested, for want of a bound: {untested}."
    screen = Screen([always(title, verdict)], describe_proof(proof))
    passed = not (impossible or untested)
    return Findings(document, screen, write_page, passed)


def _answer(audit: Audit, proving: Proving | None) -> Answer:
    answer = Answer(audit, describe_audit(audit))
    if proving and isinstance(audit, AutoAudit) and not audit.fits:
        answer.document |= {"bound": None, "proven_gap_percent": None, "proven_infeasible": False}
        answer.document["claims"] = [each | {"bound": None, "impossible": False} for each in answer.document["claims"]]
        answer.document["notices"].append(_NO_BOUND)
    elif proving:
        answer.add_proof(proving.progress, Deadline.after(proving.time_limit))
    return answer
