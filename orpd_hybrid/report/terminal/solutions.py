"""Formats the audits of all the solutions in a table, for `orpd check --column all`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

from orpd_hybrid.audit.columns import Audits
from orpd_hybrid.explain.tables import Document
from orpd_hybrid.explain.variants import solutions_table
from orpd_hybrid.explain.words import counted
from orpd_hybrid.report.terminal.screen import Form, Rank, Screen, Section, always, only_verbose
from orpd_hybrid.report.terminal.shortening import first_rows, table_section

_MAX_ROWS = 16
_VERDICTS = {
    "feasible": "feasible",
    "within_rounding": "feasible only within rounding",
    "infeasible": "infeasible",
    "no_fit": "with no verdict, since no variant fits",
    "unread": "unreadable",
}


def describe_solutions(audits: Audits, document: Document, each_audit: Sequence[Screen]) -> Screen:
    """Count the verdicts and tabulate the solutions. `--verbose` adds the answer for each, from `each_audit`."""
    solutions = document["solutions"]
    verdicts = Counter(each["verdict"] if each.get("fits", True) else "no_fit" for each in solutions)
    verdicts["unread"] = len(audits.unread)
    total = counted(verdicts.total(), "solution", "solutions")
    tally = ", ".join(f"{verdicts[key]} {words}" for key, words in _VERDICTS.items() if verdicts[key])
    judged = [each for each in solutions if each.get("fits", True)]
    caveats = [f"{what}: {counted(count, 'solution', 'solutions')}." for what, count in _caveats(judged) if count]
    table = solutions_table(document)
    spare = ["Objective", "Study"]
    # A column that differs between the rows is needed to read them.
    spare = [each for each in spare if len({row[table.header.index(each)] for row in table.rows}) == 1]
    passed = f"{sum(audit.passed for audit in audits)} of {total} passed the check."
    summary = Section(audits.summary, [Form(audits.summary), Form(passed, "the paragraph for a report")], Rank.REMEDY)
    body = [
        always(f"{total}: {tally}.", *caveats),
        only_verbose("\n\n".join(each.in_full for each in each_audit), "each solution's audit"),
        table_section(partial(first_rows, table), "solutions", Rank.ANSWER, _MAX_ROWS, spare, is_needed=True),
    ]
    return Screen(body, [summary])


def _is_off_step(solution: Document) -> bool:
    return any(each["kind"] == "control_step" for each in solution["violations"])


def _caveats(solutions: Sequence[Document]) -> Iterator[tuple[str, int]]:
    """Yield each finding that qualifies a verdict, with the number of solutions that it applies to."""
    printed = [[*each["claims"], *each["table_results"]] for each in solutions]
    yield "A printed value is not reproduced", sum(any(not each["reproduced"] for each in own) for own in printed)
    yield "Too few digits to test a printed value", sum(any(not each["decisive"] for each in own) for own in printed)
    yield (
        "A claim is impossible by the proven bound",
        sum(any(claim.get("impossible") for claim in each["claims"]) for each in solutions),
    )
    yield (
        "A limit that is not enforced is violated, or load is not supplied",
        sum(any(not found["enforced"] for found in each["violations"]) for each in solutions),
    )
    yield (
        "Controls are off their steps, which --continuous allows",
        sum(each["verdict"] == "infeasible" and _is_off_step(each) for each in solutions),
    )
    yield "Other built-in variants fit too", sum(bool(each["other_studies"]) for each in solutions)
    yield "A contingency or a controller was not judged", sum(bool(each["not_judged"]) for each in solutions)
