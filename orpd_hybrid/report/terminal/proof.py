"""Formats the lines that `--bound` adds to the terminal text of a result or an audit."""

from orpd_hybrid.audit.audit import Audit
from orpd_hybrid.bounds.proof import Proof
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.report.terminal.bound import bound_lines, gap_text
from orpd_hybrid.report.terminal.screen import Section, always
from orpd_hybrid.report.terminal.shortening import lines_section
from orpd_hybrid.util.text import figure

_OFF_THE_STEPS = "That holds on the steps, and this solution is off them. To test a continuous claim, add --continuous."


def describe_proof(proof: Proof) -> list[Section]:
    bound = proof.bound
    kind = "discrete" if proof.problem.discrete else "continuous"
    about_the_bound = [bound_lines(bound) if bound else "No lower bound was proven."]
    dispatch = proof.dispatch
    if bound and dispatch and proof.proven_gap_percent is not None and dispatch.value != bound.best:
        about_the_bound.append(f"This dispatch is at most {gap_text(proof.proven_gap_percent)} from the optimum.")
    is_off_step = dispatch is not None and any(each.kind == "control_step" for each in dispatch.violations)
    lines = []
    # A result that only the table prints is mentioned if a bound rules it out, and otherwise left alone.
    printed = dispatch._unclaimed_results if isinstance(dispatch, Audit) else []
    for claim in [*proof.claims, *filter(proof.rules_out, printed)]:
        found = proof.bounds.get(claim.objective)
        unit = unit_of(proof.problem, claim.objective)
        suffix = "" if unit.factor == 1 else f" {unit.name}"
        stated = f"{claim.objective} = {claim.printed_in(unit)}{suffix}"
        if found and proof.rules_out(claim):
            lowest = f"the {kind} bound is {figure(unit.of(found.bound))}{suffix}"
            why = "no dispatch is feasible" if found.infeasible else lowest
            lines.append(f"CLAIM IMPOSSIBLE under this study's data and limits: {stated}, but {why}.")
            if is_off_step:
                lines.append(_OFF_THE_STEPS)
            if claim.hint:
                lines.append(claim.hint)
        elif found and proof.is_reached(claim):
            best = f"{figure(unit.of(found.best))}{suffix}"
            lines.append(
                f"No bound rules out the claim {stated}: a feasible dispatch has {best}. "
                "That does not confirm the solution that was printed with it."
            )
        elif found is None or found.bound is None:
            lines.append(f"The claim {stated} is untested: there is no bound on {claim.objective}.")
        else:
            lines.append(f"No bound rules out the claim {stated}. That does not confirm it.")
    claims = lines_section(lines, "lines on claims", lambda line: line.startswith("CLAIM"), is_attached=True)
    return [always(*about_the_bound), claims]
