"""A result as text for the terminal."""

from collections.abc import Sequence

from orpd_hybrid.core.objectives import OBJECTIVES
from orpd_hybrid.core.violation import Violation, kind_in_words, unenforced_note
from orpd_hybrid.nlp.binding import has_ipopt
from orpd_hybrid.problem import Problem
from orpd_hybrid.result import Result, Stage
from orpd_hybrid.util.text import figure, full_stop, table
from orpd_hybrid.verify.verdict import Verdict

_MAX_CONTROLS = 200
_MAX_VIOLATIONS = 50


def describe(result: Result) -> str:
    """The long table comes first, so that the findings are what stays on the screen."""
    problem = result.problem
    kind = "discrete" if problem.discrete else "continuous"
    sections = [
        f"{problem.name}: least {problem.objective} by {result.method}, {kind} controls, seed {result.seed}",
        controls_table(problem, problem.initial.tolist(), list(result.controls.values())),
        stages_table(problem, result.stages),
        metrics_table({"Before": problem.as_it_stands, "After": result._verdict}),
        violations_table(result.violations),
        "\n".join([reference_line(problem, result.reference, result.gap_percent), _verdict_line(result)]),
    ]
    return "\n\n".join(filter(None, sections))


def with_unit(problem: Problem, value: float | None) -> str:
    return f"{figure(value)} {problem.objective_function.unit}".rstrip()


def controls_table(problem: Problem, before: Sequence[float], after: Sequence[float]) -> str:
    rows = [
        [control.name, *(figure(x, 6) for x in (old, new, control.lower, control.upper)), control.unit]
        for control, old, new in zip(problem.system.controls, before, after, strict=True)
    ]
    header = ["Control", "Before", "After", "Lowest", "Highest", "Unit"]
    return table(header, rows[:_MAX_CONTROLS], "lrrrrl") + _rest(len(rows), _MAX_CONTROLS)


def stages_table(problem: Problem, stages: Sequence[Stage]) -> str:
    rows = [
        [
            stage.name,
            with_unit(problem, stage.value) if stage.value is not None else "-",
            f"{stage.seconds:.2f}",
            str(stage.evaluations),
            str(stage.ipopt_solves),
            "; ".join(filter(None, ["" if stage.feasible else "not feasible", stage.note])),
        ]
        for stage in stages
    ]
    return table(["Stage", "Best so far", "Seconds", "Evaluations", "Ipopt solves", ""], rows, "lrrrrl")


def metrics_table(verdicts: dict[str, Verdict]) -> str:
    """One column for each verdict, by its heading."""
    rows = [
        [objective.title, *(figure(verdict.metrics[objective.metric]) for verdict in verdicts.values()), objective.unit]
        for objective in OBJECTIVES.values()
    ]
    slack = (figure(verdict.point.slack_p_mw if verdict.point else None) for verdict in verdicts.values())
    broken = (
        str(sum(violation.enforced for violation in verdict.violations)) if verdict.converged else "diverged"
        for verdict in verdicts.values()
    )
    rows += [["Slack output", *slack, "MW"], ["Limits broken", *broken, ""]]
    return table(["By pandapower", *verdicts, "Unit"], rows, f"l{'r' * len(verdicts)}l")


def violations_table(violations: Sequence[Violation]) -> str:
    rows = [
        [
            kind_in_words(violation.kind),
            violation.element,
            figure(violation.value),
            figure(violation.limit),
            figure(abs(violation.value - violation.limit), 5),
            violation.unit,
            "" if violation.enforced else "not enforced",
        ]
        for violation in violations[:_MAX_VIOLATIONS]
    ]
    header = ["Broken limit", "Element", "Value", "Limit", "Excess", "Unit", ""]
    return table(header, rows, "llrrrll") + _rest(len(violations), _MAX_VIOLATIONS) if rows else ""


def reference_line(problem: Problem, reference: float | None, gap_percent: float | None) -> str:
    if reference is None:
        return (
            f"Reference: none. Ipopt {'found no feasible continuous optimum' if has_ipopt() else 'is not available'}."
        )
    gap = "" if gap_percent is None else f" Gap: {figure(gap_percent, 5)}%."
    return f"Reference: {with_unit(problem, reference)}, Ipopt's continuous optimum (local, not a bound).{gap}"


def _verdict_line(result: Result) -> str:
    if result.value is None:
        return "NOT FEASIBLE: no power flow converged at any point that was tried."
    value = with_unit(result.problem, result.value)
    if not result.feasible:
        return f"NOT FEASIBLE: no feasible point was found. This is the least violating one, at {full_stop(value)}"
    return f"Feasible: {full_stop(value)} {confirmation(result.violations)}"


def confirmation(violations: Sequence[Violation]) -> str:
    """The sentence that says which limits pandapower confirms at a feasible point."""
    if note := unenforced_note(violations):
        return f"pandapower confirms that every enforced limit holds. {note}"
    return "pandapower confirms that every limit holds."


def _rest(count: int, shown: int) -> str:
    return f"\n... and {count - shown} more: --json has them all." if count > shown else ""
