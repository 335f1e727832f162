"""Rerun Tables 2 to 14 of the ICOA paper, and write docs/paper-tables.md: `python -m bench.paper_tables [DIR]`.

If DIR is given, each study's comparison and report are kept there, and repeating the command resumes the runs.
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import pandas as pd

import orpd_hybrid as orpd
from bench.common import Figure, report
from orpd_hybrid.cli.output import progress_display
from orpd_hybrid.report.elements import shown
from orpd_hybrid.util.files import write_atomically

RUNS = 50
KEYS = ["study", "objective", "method", "controls"]
TARGET_STUDIES = ("ieee30", "ieee57-paper", "ieee118-paper")
PAGE = Path(__file__).parent.parent / "docs" / "paper-tables.md"

_TEXT = """\
# The ICOA paper's tables, run again

This page repeats the experiments in Tables 2 to 14 of the paper on the Improved Coyote Optimization Algorithm (ICOA):
Kien, Hien and Nguyen, *Appl. Sci.* 2021, 11(12), 5378. `python -m bench.paper_tables` writes the page.

In the tables on this page, "ours" means 50 runs of [this project's implementation of each algorithm](searches.md), with
the number of evaluations that the ICOA paper used. Nothing was tuned to match the paper's results. Our best and mean
values cover only the runs whose result is feasible in pandapower's power flow. The 57- and 118-bus
[problems](studies.md) used here do not enforce generator Q limits. Taps and shunts are continuous, except in rows
marked "discrete".

## Where the ranking differs

The ICOA paper's Tables 5 to 13 each compare several algorithms on one problem. Ranked by mean objective value, ICOA
comes first in {first_printed} of those tables as printed, but in {first_ours} when we rerun them. In the reruns, first
place goes to {winners}. ICOA makes two changes to the original Coyote Optimization Algorithm (`coa`), and `coa1` and
`coa2` each make only one of them. Tables 8 to 10 do not include `coa1` or `coa2`.

{rankings}
## The tables

Each table below sets the ICOA paper's printed results beside those of our reruns, and beside the local optimum that
Ipopt finds with continuous controls. Loss is in MW, and voltage deviation (`tvd`) in p.u. The L-index values that the
paper prints in its Table 14 are ten times those of its other tables.

{tables}"""


def printed() -> pd.DataFrame:
    """Return the paper's tables with the numbers as text, so that each keeps its printed digits."""
    folder = Path(str(resources.files("orpd_cases"))) / "published"
    tables = [pd.read_csv(folder / name, dtype=str, keep_default_na=False) for name in ("packs.csv", "tables.csv")]
    rows = pd.concat(tables, ignore_index=True).astype({"table": int})
    # Four packs of four coyotes are the default, so Tables 2 to 4 share those runs with Tables 5 to 7.
    return rows.assign(written=rows.method, method=rows.method.str.removesuffix(":packs=4:coyotes=4"))


def run_campaign(folder: Path) -> pd.DataFrame:
    """Run the comparisons, and return a summary with one row for each distinct row of the paper's tables."""
    found = []
    with progress_display() as progress:
        for (study, controls), rows in printed().groupby(["study", "controls"], sort=False):
            name = f"{study}-{controls}"
            comparison = orpd.compare(
                [orpd.load(study, objective, controls == "discrete") for objective in rows.objective.unique()],
                list(rows.method.unique()),
                RUNS,
                out=folder / name,
                progress=lambda step, share_done, name=name: progress(f"{name}: {step}", share_done),
            )
            found.append(comparison.summary.merge(comparison.times).assign(controls=controls))
    return pd.concat(found, ignore_index=True)


def beside_the_paper(ours: pd.DataFrame) -> pd.DataFrame:
    return printed().merge(ours, on=KEYS, suffixes=("_printed", ""))


def markdown(rows: pd.DataFrame) -> Iterator[str]:
    for (number, study), table in rows.groupby(["table", "study"]):
        objectives = list(table.objective.unique())
        yield f"### Table {number}: `{study}`, {', '.join(objectives)}\n"
        yield (
            "| Method | Best, paper | Best, ours | Mean, paper | Mean, ours | Ipopt "
            "| Feasible %, paper | Feasible %, ours |"
        )
        yield "|---|--:|--:|--:|--:|--:|--:|--:|"
        for row in table.itertuples():
            name = row.written + (", discrete" if row.controls == "discrete" else "")
            if len(objectives) > 1:
                name += f", {row.objective}"
            cells = [name, row.best_printed, shown(row.best), row.mean_printed, shown(row.mean), shown(row.reference)]
            yield f"| {' | '.join([*cells, row.success_percent_printed or '-', f'{row.success_percent:.0f}'])} |"
        yield ""


def page(rows: pd.DataFrame) -> str:
    lines = ["| Table | Problem | By mean, printed | By mean, ours |", "|--:|---|---|---|"]
    firsts = []
    compared = rows[rows.table.between(5, 13) & (rows.controls == "continuous")]
    for (number, study, objective), table in compared.groupby(["table", "study", "objective"]):
        means = table.mean_printed.astype(float), table["mean"]
        orders = [list(table.method[mean.sort_values(kind="stable").index]) for mean in means]
        lines.append(f"| {number} | `{study}`, {objective} | {' | '.join(map(', '.join, orders))} |")
        firsts.append([order[0] for order in orders])
    first_printed, first_ours = (Counter(side) for side in zip(*firsts, strict=True))
    return _TEXT.format(
        first_printed=first_printed["icoa"],
        first_ours=first_ours["icoa"],
        winners=", ".join(f"`{method}` in {count}" for method, count in first_ours.most_common()),
        rankings="\n".join([*lines, ""]),
        tables="\n".join(markdown(rows)),
    )


def targets(rows: pd.DataFrame, folder: Path) -> list[Figure]:
    wanted = (rows.written == "icoa") & (rows.controls == "continuous") & (rows.objective != "lindex")
    found = [
        Figure(
            f"{row.study}, {row.objective}: ICOA's mean",
            f"{shown(row.mean)} ({row.mean / float(row.mean_printed) - 1:+.1%}), {row.success_percent:.0f}% feasible",
            f"paper {row.mean_printed}",
            "at most 5% above",
            bool(row.mean <= 1.05 * float(row.mean_printed)),
        )
        for row in rows[wanted & rows.study.isin(TARGET_STUDIES)].itertuples()
    ]
    for kind in ("continuous", "discrete"):
        problem = orpd.load("ieee118", discrete=kind == "discrete")
        runs = orpd.compare([problem], ["icoa", "icoa+repair"], RUNS, out=folder / f"ieee118-{kind}").runs
        plain, repaired = runs.groupby("method").feasible.sum()[["icoa", "icoa+repair"]]
        ours = f"{repaired} of {RUNS}"
        peer = f"without repair {plain}"
        found.append(Figure(f"ieee118, {kind}: feasible with repair", ours, peer, "at least 45", bool(repaired >= 45)))
    return found


def figures(folder: Path | None = None) -> list[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = folder or Path(scratch)
        rows = beside_the_paper(run_campaign(folder))
        write_atomically(PAGE, page(rows))
        return targets(rows, folder)


if __name__ == "__main__":
    sys.exit(report(figures(*map(Path, sys.argv[1:2]))))
