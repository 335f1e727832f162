"""Tables 2 to 14 of the ICOA paper, run again: `python -m bench.paper_tables [DIR]`.

DIR gets one comparison for each study, and `tables.md` with the printed figures beside ours and Ipopt's. The same
command resumes. Without DIR, only the targets are shown.
"""

import sys
import tempfile
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import pandas as pd

import orpd_hybrid as orpd
from bench.common import Figure, report
from orpd_hybrid.cli.output import progress_display
from orpd_hybrid.report.exhibits import shown

RUNS = 50
KEYS = ["study", "objective", "method", "controls"]
TARGET_STUDIES = ("ieee30", "ieee57-paper", "ieee118-paper")


def printed() -> pd.DataFrame:
    """As text, so that each figure keeps its printed digits."""
    folder = Path(str(resources.files("orpd_cases"))) / "published"
    tables = [pd.read_csv(folder / name, dtype=str, keep_default_na=False) for name in ("packs.csv", "tables.csv")]
    rows = pd.concat(tables, ignore_index=True).astype({"table": int})
    # Four packs of four are the default, so Tables 2 to 4 share those runs with Tables 5 to 7.
    return rows.assign(written=rows.method, method=rows.method.str.removesuffix(":packs=4:coyotes=4"))


def run_campaign(folder: Path) -> pd.DataFrame:
    """One row for each distinct row of the paper's tables."""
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
        yield "| Method | Best, paper | Best, ours | Mean, paper | Mean, ours | Ipopt | Feasible %, paper | Ours |"
        yield "|---|--:|--:|--:|--:|--:|--:|--:|"
        for row in table.itertuples():
            name = row.written + (", discrete" if row.controls == "discrete" else "")
            name += f", {row.objective}" if len(objectives) > 1 else ""
            cells = [name, row.best_printed, shown(row.best), row.mean_printed, shown(row.mean), shown(row.reference)]
            yield f"| {' | '.join([*cells, row.success_percent_printed or '-', f'{row.success_percent:.0f}'])} |"
        yield ""


def rankings(rows: pd.DataFrame) -> Iterator[str]:
    yield "| Table | Problem | By mean, printed | By mean, ours |\n|--:|---|---|---|"
    compared = rows[rows.table.between(5, 13) & (rows.controls == "continuous")]
    for (number, study, objective), table in compared.groupby(["table", "study", "objective"]):
        means = table.mean_printed.astype(float), table["mean"]
        orders = [", ".join(table.method[mean.sort_values(kind="stable").index]) for mean in means]
        yield f"| {number} | `{study}`, {objective} | {' | '.join(orders)} |"
    yield ""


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
        ours, peer = f"{repaired} of {RUNS}", f"without repair {plain}"
        found.append(Figure(f"ieee118, {kind}: feasible with repair", ours, peer, "at least 45", bool(repaired >= 45)))
    return found


def figures(folder: Path | None = None) -> list[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = folder or Path(scratch)
        rows = beside_the_paper(run_campaign(folder))
        (folder / "tables.md").write_text("\n".join([*rankings(rows), *markdown(rows)]), encoding="utf-8")
        return targets(rows, folder)


if __name__ == "__main__":
    sys.exit(report(figures(*map(Path, sys.argv[1:2]))))
