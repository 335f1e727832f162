"""Builds tables from an audit's JSON: the studies that `check auto` tried, and the solutions of `--column all`."""

from collections.abc import Iterable

from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.explain.tables import Column, Document, as_printed, from_columns
from orpd_hybrid.explain.units import as_read, unit_of
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.tables import Table, decimals_for, fixed

NO_FIT = "No built-in variant fits this solution, so there is no verdict on its limits."
UNDECIDED = "No loss is given that could tell these feeders apart, so there is no verdict on the limits."


def tried_table(problem: Problem, document: Document) -> Table:
    """Tabulate the built-in studies that `check auto` tried a solution on. For other commands the table is empty."""
    rows = document.get("tried", [])
    unit = unit_of(problem)
    target = "the claim" if document.get("claims") else "the table"
    columns: list[Column] = [
        ("Variant", "l", [each["study"] for each in rows]),
        ("Controls", "l", ["discrete" if each["discrete"] else "continuous" for each in rows]),
        ("Capacitors", "l", [each["shunt_model"] for each in rows]),
        ("PV to PQ", "l", ["yes" if each.get("pv_pq") else "" for each in rows]),
        (unit.heading(document["objective"]), "r", _figures([unit.of(each["value"]) for each in rows])),
        (f"From {target}", "r", [_percent(each["distance_percent"]) for each in rows]),
        ("Violations", "r", fixed((each["broken_limits"] for each in rows), 0)),
        ("By, p.u.", "r", fixed((each["excess_pu"] for each in rows), 4)),
        ("Fits", "l", ["yes" if each["fits"] else "no" for each in rows]),
    ]
    note = "The values are replayed as printed. A variant that does not fit says nothing of the paper's limits."
    return from_columns("tried", "The variants that were tried.", columns, note)


def solutions_table(document: Document) -> Table:
    """Tabulate the audits of `--column all`, with a row for each solution."""
    rows = document["solutions"]
    printed = [
        {result["objective"]: result for result in each["table_results"]}.get(each["objective"]) for each in rows
    ]
    columns: list[Column] = [
        ("Solution", "l", [each["column"] for each in rows]),
        ("Study", "l", [_study(each) for each in rows]),
        ("Objective", "l", [_title(each["objective"]) for each in rows]),
        ("Replayed", "r", _figures([each["value"] if each.get("fits", True) else None for each in rows])),
        ("In the table", "r", [as_printed(each) if each else "" for each in printed]),
        ("Verdict", "l", [each["verdict"].replace("_", " ") if each.get("fits", True) else "none" for each in rows]),
    ]
    return from_columns("solutions", "The solutions.", columns)


def no_value(converged: bool) -> str:
    """Return a clause that says why an objective has no value, given whether the power flow converged."""
    return "it is NaN or infinite at these settings" if converged else "the power flow does not converge"


def table_result_lines(problem: Problem, results: Iterable[Document], converged: bool) -> list[str]:
    """Return a sentence for each objective value printed in the solution's table, comparing it with pandapower's."""
    lines = []
    for each in (as_read(problem, result) for result in results):
        found = no_value(converged) if each["value"] is None else f"pandapower finds {each['value']:#.7g}"
        if not each["reproduced"]:
            outcome = "which differs by more than rounding"
        else:
            outcome = "which agrees" if each["decisive"] else "and the controls have too few digits to tell"
        ending = "" if each["value"] is None else f", {outcome}"
        lines.append(f"The table itself gives {each['objective']} = {as_printed(each)}; {found}{ending}.")
    return lines


def _study(document: Document) -> str:
    """Name the study that a solution was audited on, and the models that were changed, such as "continuous"."""
    if not document.get("fits", True):
        return "no variant fits"
    changes = [] if document["discrete"] else ["continuous"]
    if document.get("shunt_model") == "injection":
        changes.append("injections")
    if document.get("pv_pq"):
        changes.append("PV to PQ")
    return ", ".join([document["study"], *changes])


def _title(objective: str) -> str:
    return ", ".join(filter(None, [objective, stored_objective(objective).unit]))


def _figures(values: list[float | None]) -> list[str]:
    return fixed(values, max((decimals_for(each, 7) for each in values if each is not None), default=0))


def _percent(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}%"
