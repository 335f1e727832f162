"""Audit the ICOA paper's 18 solutions. When run as a script, this module writes its findings to docs/paper-audit.md."""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import orpd_hybrid as orpd
from bench.common import Figure, published, report
from orpd_hybrid.audit.audit import Audit
from orpd_hybrid.bounds.bound import Bound
from orpd_hybrid.bounds.proof import Proof
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.util.text import figure

PAGE = Path(__file__).parent.parent / "docs" / "paper-audit.md"
_VERDICTS = {"impossible": "**proven impossible**", "reached": "possible", "open": "not decided"}

_TEXT = """\
# The ICOA paper's solutions, audited

This page audits the 18 solutions in Appendix A of the paper on the Improved Coyote Optimization Algorithm (ICOA): Kien,
Hien and Nguyen, *Appl. Sci.* 2021, 11(12), 5378. `python -m bench.audit_paper` writes the page.

Each solution in the ICOA paper is tested with [`orpd check`](audit.md), which runs a power flow on the printed control
values. The network and its limits, including generator Q limits, come from the [built-in study](studies.md) of that
grid. Solutions that treat taps and shunts as continuous are checked with `--continuous`. The paper prints no table of
limits, so the limits are inferred from its text and from the data that it cites. The authors' own data may differ.

```console
$ orpd check ieee118 kien2021 --column loss_discrete --claim loss=114.8623   # status 1
INFEASIBLE: 114.8597 MW
```

## Values

A power flow on the printed controls reproduces {reproduced} of the ICOA paper's 18 objective values, [allowing for the
rounding of those controls](audit.md#rounding). Among the values that are not reproduced, {better} come out lower than
printed, and {far} differ by more than 1%. In the table below, "Nearest" is the objective value closest to the printed
one that was found by varying the controls within their rounding. Loss is in MW, and voltage deviation (`tvd`) in p.u.

{values}

## Limits

Of the ICOA paper's 18 solutions, {held} satisfy every limit, either as printed or after a change smaller than the
rounding of the printed controls. The other {broken} violate generator Q limits, by {least:.0f} to {most:.0f} Mvar at
the worst generator. The table below counts the violations with the controls exactly as printed. Its last column repeats
the check without generator Q limits, on the built-in studies `ieee57-paper` and `ieee118-paper`. `ieee57-paper` also
lets tap ratios go down to 0.80.

{limits}

## Beside Ipopt, and refined

The table below compares each of the ICOA paper's solutions with a *reference*: the local optimum that Ipopt finds with
continuous controls and all limits enforced. Of the paper's infeasible solutions, {below} have a lower objective value
than the reference. That is no real improvement, since they violate limits that the reference satisfies. "Refined" is
the result of `orpd refine`, which optimises further from the paper's solution. pandapower's power flow finds {refined}
of the 18 refined solutions feasible.

{gaps}

## Beside the proven bound

The table below compares the ICOA paper's 18 objective values with lower bounds that [`orpd check --bound`](bounds.md)
proves by convex relaxation. Each bound holds for this project's data and limits, which include generator Q limits. It
is computed with discrete or continuous controls, to match the paper's solution.

- Proven impossible: {impossible} values lie below the bound by more than half a unit of their last printed digit.
- Possible: for {reached} values, an equally good feasible dispatch is known, though it need not be the printed one.
- Not decided: for the remaining {open}, neither has been shown.

{bounds}
"""


class Finding(NamedTuple):
    """The audit of one published solution. `lenient` is its audit without Q limits, where such a study exists."""

    study: str
    column: str
    audit: Audit
    lenient: Audit | None
    refined: orpd.Result
    bound: Bound


@cache
def findings() -> list[Finding]:
    found = []
    for study, column, claimed in published("replay")[["study", "solution", "claimed"]].itertuples(index=False):
        objective, kind = column.split("_")
        problem = orpd.load(study, objective, kind == "discrete")
        audit = orpd.check(problem, "kien2021", column=column, claims={objective: claimed})
        lenient = None
        if study != "ieee30":
            lenient = orpd.check(orpd.load(f"{study}-paper", objective, problem.discrete), "kien2021", column=column)
        refined = orpd.refine(problem, "kien2021", column=column)
        claim = audit.claims[0]
        bound = orpd.bound(problem, best=refined, claim=claim.claimed + claim.half_digit)
        found.append(Finding(study, column, audit, lenient, refined, bound))
    return found


def figures() -> list[Figure]:
    pairs = list(zip(findings(), published("replay").to_dict("records"), strict=True))
    worst = max(abs(value - row[key]) for each, row in pairs for key, value in each.audit.metrics.items())
    same = sum(len(_excesses(each.audit, "generator_q")) == row["generators_past_q_limit"] for each, row in pairs)
    refined = sum(each.refined.feasible for each in findings())
    return [
        Figure("paper: objectives, worst difference", f"{worst:.1e}", "PYPOWER", "under 1e-5", worst < 1e-5),
        Figure("paper: same count past Q limits", f"{same} of 18", "PYPOWER", "18", same == 18),
        Figure("paper: feasible once refined", f"{refined} of 18", "", "18", refined == 18),
    ]


def page() -> str:
    found = findings()
    broken = [each.audit for each in found if each.audit.verdict == "infeasible"]
    worst_mvar = [max(_excesses(audit, "generator_q")) for audit in broken]
    claims = [each.audit.claims[0] for each in found]
    ratios = [(claim.value or 0) / claim.claimed for claim in claims if not claim.reproduced]
    return _TEXT.format(
        reproduced=len(found) - len(ratios),
        better=sum(ratio < 1 for ratio in ratios),
        far=sum(abs(ratio - 1) > 0.01 for ratio in ratios),
        values=_table(["Printed", "Power flow", "Nearest", "Reproduced"], map(_values, found)),
        held=len(found) - len(broken),
        broken=len(broken),
        least=min(worst_mvar),
        most=max(worst_mvar),
        limits=_table(
            [
                "Verdict",
                "Q violations",
                "Worst, Mvar",
                "Voltage violations",
                "Controls out of range",
                "Without Q limits",
            ],
            map(_limits, found),
        ),
        below=sum((audit.gap_percent or 0) < 0 for audit in broken),
        refined=sum(each.refined.feasible for each in found),
        gaps=_table(["Reference", "Gap as printed, %", "Refined", "Gap refined, %"], map(_gaps, found)),
        **{verdict: list(map(_verdict, found)).count(verdict) for verdict in _VERDICTS},
        bounds=_table(["Printed", "Bound", "Best feasible", "The printed value is"], map(_bounds, found)),
    )


def _excesses(audit: Audit, kind: str) -> list[float]:
    return [abs(violation.value - violation.limit) for violation in audit.violations if violation.kind == kind]


def _values(each: Finding) -> list[str]:
    claim = each.audit.claims[0]
    return [claim.printed, figure(claim.value), figure(claim.nearest), "yes" if claim.reproduced else "no"]


def _limits(each: Finding) -> list[str]:
    q_mvar = _excesses(each.audit, "generator_q")
    return [
        each.audit.verdict,
        str(len(q_mvar)),
        figure(max(q_mvar, default=None), 3),
        str(len(_excesses(each.audit, "load_voltage"))),
        str(len(_excesses(each.audit, "control_range"))),
        each.lenient.verdict if each.lenient else "-",
    ]


def _gaps(each: Finding) -> list[str]:
    gaps = [f"{round(gap or 0, 3) + 0.0:.3f}" for gap in (each.audit.gap_percent, each.refined.gap_percent)]
    return [figure(each.audit.reference, 6), gaps[0], figure(each.refined.value, 6), gaps[1]]


def _verdict(each: Finding) -> str:
    claim = each.audit.claims[0]
    proof = Proof(each.audit, (claim,), {claim.objective: each.bound}, ())
    if proof.rules_out(claim):
        return "impossible"
    return "reached" if proof.is_reached(claim) else "open"


def _bounds(each: Finding) -> list[str]:
    values = figure(each.bound.bound), figure(each.bound.best)
    return [each.audit.claims[0].printed, *values, _VERDICTS[_verdict(each)]]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = [[each.study, f"`{each.column}`", *row] for each, row in zip(findings(), rows, strict=True)]
    lines = [["Study", "Column", *header], ["---"] * (len(header) + 2), *body]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    write_atomically(PAGE, page())
    raise SystemExit(report(figures()))
