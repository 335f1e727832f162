"""Check that each available public grid is read as its own program reads it, and that solving it ends properly.

python -m bench.grids [check] [solve] [--record FILE] [--only WORD]

Each outcome is appended to the record file at once, and grids that are already in that file are not run again.
"""

import argparse
import json
import re
import sys
import tempfile
import time
import traceback
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import orpd_hybrid as orpd
from bench.common import Figure, matpower_file, report
from bench.grids_peers import case_files, matpower_loss_mw, pandapower_loss_mw, pandapower_networks
from orpd_hybrid.diagnosis.diagnose import diagnose
from orpd_hybrid.formats.matpower.file import read_case

MAX_PGLIB_BUSES = 10_000
MAX_BUSES_SOLVED = 600
TOLERANCE_MW = 1e-4
TIME_LIMIT_S = 60.0
FAULTS = ("MISREAD", "CONVERGES IN ONE ONLY", "WRITTEN WRONG", "RELAXED WRONG", "TRACEBACK")

Outcome = dict[str, Any]


def check_file(path: Path) -> Outcome:
    ours = orpd.check(orpd.load(path)).metrics["loss_mw"]
    theirs = matpower_loss_mw(path)
    if ours is None or theirs is None:
        outcome = "converges in neither" if ours is theirs else "CONVERGES IN ONE ONLY"
    else:
        outcome = "matches" if abs(ours - theirs) <= TOLERANCE_MW else "MISREAD"
    return {"outcome": outcome, "ours": ours, "theirs": theirs}


def solve_net(make: Callable[[], Any]) -> Outcome:
    import pandapower as pp

    net = make()
    if len(net.bus) > MAX_BUSES_SOLVED:
        return {"outcome": "too large for this run"}
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, f"{folder}/net.json")
        return solve_file(Path(folder) / "net.json")


def solve_file(path: Path) -> Outcome:
    """Solve a network file, and check the outcome independently.

    A feasible dispatch must reproduce its value in the written network. Otherwise, the study lines that the diagnosis
    suggests must make its dispatch feasible.
    """
    problem = orpd.load(path)
    result = orpd.solve(problem, time_limit=TIME_LIMIT_S)
    found = {"value": result.value, "gap_percent": result.gap_percent, "cut_short": result.seconds >= TIME_LIMIT_S}
    with tempfile.TemporaryDirectory() as folder:
        if result.value is not None and result.feasible:
            written = Path(folder) / path.name
            result.write_network(written)
            theirs = matpower_loss_mw(written) if path.suffix == ".m" else pandapower_loss_mw(written)
            agrees = theirs is not None and abs(theirs - result.value) <= TOLERANCE_MW
            return {"outcome": "verified dispatch" if agrees else "WRITTEN WRONG", "theirs": theirs, **found}
        diagnosis = diagnose(result, TIME_LIMIT_S)
        outcome = f"no feasible point ({diagnosis.cause})"
        if diagnosis.study_lines:
            study = Path(folder) / "relaxed.toml"
            study.write_text(f"network = '{path}'\n{diagnosis.study_lines}")
            relaxed = orpd.load(study)
            if not orpd.check(relaxed, diagnosis.controls).feasible:
                return {"outcome": "RELAXED WRONG", **found}
            solved = orpd.solve(relaxed, time_limit=TIME_LIMIT_S).feasible
            outcome += ", solved once relaxed" if solved else ", not solved once relaxed"
        return {"outcome": outcome, **found}


def jobs(task: str) -> Iterator[tuple[str, str, Callable[[], Outcome]]]:
    """Yield each grid's collection and name, with a function that runs the task on that grid."""
    for collection, paths in case_files().items():
        for path in paths:
            buses = _buses(path)
            if task == "check" and (collection == "matpower" or buses <= MAX_PGLIB_BUSES):
                yield collection, path.stem, partial(check_file, path)
            elif task == "solve" and buses <= MAX_BUSES_SOLVED:
                yield collection, path.stem, partial(solve_file, path)
    if task == "solve":
        for name, make in pandapower_networks().items():
            yield "pandapower", name, partial(solve_net, make)


def _buses(path: Path) -> int:
    table = re.search(r"^mpc\.bus = \[.*?^\];", path.read_text("latin-1"), re.MULTILINE | re.DOTALL)
    return len(re.findall(r"^\s*\d", table[0], re.MULTILINE)) if table else 0


def run(task: str, record: Path, only: str = "") -> list[Outcome]:
    lines = record.read_text().splitlines() if record.exists() else []
    done = {(row["task"], row["collection"], row["grid"]): row for row in map(json.loads, lines)}
    rows = []
    for collection, grid, work in jobs(task):
        if only not in f"{collection}/{grid}":
            continue
        if (row := done.get((task, collection, grid))) is None:
            row = {"task": task, "collection": collection, "grid": grid, **_attempt(work)}
            with record.open("a") as stream:
                stream.write(json.dumps(row) + "\n")
            print(f"{task} {collection}/{grid}: {row['outcome']}", file=sys.stderr, flush=True)
        rows.append(row)
    return rows


def _attempt(work: Callable[[], Outcome]) -> Outcome:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work()
    except orpd.InputError as error:
        return {"outcome": "refused", "message": str(error)}
    except Exception:
        return {"outcome": "TRACEBACK", "message": traceback.format_exc()}


def counts(task: str, rows: list[Outcome]) -> Iterator[Figure]:
    for collection in dict.fromkeys(row["collection"] for row in rows):
        tally = Counter(row["outcome"] for row in rows if row["collection"] == collection)
        for outcome, count in tally.most_common():
            yield Figure(f"{task}, {collection}: {outcome}", str(count), "")
    faults = sum(row["outcome"] in FAULTS for row in rows)
    yield Figure(f"{task}: faults in {len(rows)} grids", str(faults), "", "0", faults == 0)


def reading_growth() -> Iterator[Figure]:
    """Compare the time and memory per byte of reading a 19 MB case file with those of reading a 2.9 MB one."""
    costs = []
    for path in map(matpower_file, ("case_ACTIVSg10k", "case_ACTIVSg70k")):
        began = time.process_time()
        read_case(path)
        seconds = time.process_time() - began
        tracemalloc.start()
        read_case(path)
        costs.append((seconds / path.stat().st_size, tracemalloc.get_traced_memory()[1] / path.stat().st_size))
        tracemalloc.stop()
    for what, unit, scale, small, large in zip(("time", "memory"), ("s/MB", "MB/MB"), (1e6, 1), *costs, strict=True):
        ours = f"{large * scale:.3g} {unit}"
        peer = f"{small * scale:.3g} {unit} at 10,000"
        yield Figure(f"reading {what} at 70,000 buses", ours, peer, "<= 1.5 times", large <= 1.5 * small)


def figures(tasks: tuple[str, ...] = ("check", "solve"), record: Path | None = None, only: str = "") -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        rows = {task: run(task, record or Path(folder) / "grids.jsonl", only) for task in tasks}
    growth = reading_growth() if "check" in tasks and not only else ()
    return [*(figure for task in tasks for figure in counts(task, rows[task])), *growth]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", metavar="check|solve")
    parser.add_argument("--record", type=Path, help="a JSON Lines file to add to and resume from")
    parser.add_argument("--only", default="", help="only grids with this in collection/name")
    arguments = parser.parse_args()
    if set(arguments.tasks) - {"check", "solve"}:
        parser.error("the tasks are check and solve")
    sys.exit(report(figures(tuple(arguments.tasks) or ("check", "solve"), arguments.record, arguments.only)))
