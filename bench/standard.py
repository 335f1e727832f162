"""Recompute the standard set's best known values and bounds, or show that its problems tell searches apart.

    python -m bench.standard values [--time-limit S] [STUDY[:OBJECTIVE]...]
    python -m bench.standard searches [--runs N]

`values` rewrites values.csv and dispatches.csv in cases/standard/. It replaces a stored figure only by a better one.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import pandas as pd

import orpd_hybrid as orpd
from bench.records import PATH as RECORDS
from orpd_hybrid.search.registry import algorithms
from orpd_hybrid.study.standard import STANDARD, StandardProblem, standard_folder, standard_problems
from orpd_hybrid.util.files import write_atomically

VALUES = standard_folder() / "values.csv"
DISPATCHES = standard_folder() / "dispatches.csv"
KEYS = ["study", "objective"]
SEEDS = range(3)
Dispatch = dict[str, float]


def by_problem(table: pd.DataFrame) -> dict[Any, Dispatch]:
    return {key: dict(zip(rows.control, rows.value, strict=True)) for key, rows in table.groupby(KEYS, sort=False)}


def candidates(problem: orpd.Problem, time_limit: float | None) -> tuple[list[tuple[Dispatch, str]], float, str]:
    """Return good dispatches with their sources, and a proven bound with its source."""
    results = [orpd.solve(problem, seed=seed) for seed in SEEDS]
    found = [
        (result.controls, f"the hybrid method with seed {seed}") for seed, result in zip(SEEDS, results, strict=True)
    ]
    records = by_problem(pd.read_csv(RECORDS, float_precision="round_trip"))
    if record := records.get((problem.name, problem.objective)):
        found.append((record, "the hybrid method, as kept in records.csv"))
    best = min((result for result in results if result.feasible), key=lambda result: result.value)
    proof = orpd.bound(problem, best=best, time_limit=time_limit)
    found.append((proof.best_result.controls, "the hybrid method, within orpd bound"))
    effort = "the default effort" if time_limit is None else f"a time limit of {time_limit:g} s"
    return found, proof.bound, f"orpd bound: the {proof.relaxation} relaxation, with {effort}"


def improve(listed: StandardProblem, time_limit: float | None) -> dict[str, Any]:
    """Solve and bound one problem, store whatever is better than its stored figures, and return its row."""
    key = listed.study, listed.objective
    problem = orpd.load(*key)
    found, bound, bound_source = candidates(problem, time_limit)
    rows = pd.read_csv(VALUES, float_precision="round_trip").set_index(KEYS).to_dict("index")
    dispatches = by_problem(pd.read_csv(DISPATCHES, float_precision="round_trip"))
    row = rows.setdefault(key, {"best": float("inf"), "best_source": "", "bound": bound, "bound_source": bound_source})
    for dispatch, source in found:
        audit = orpd.check(problem, dispatch)
        if audit.feasible and audit.value < row["best"] * (1 - 1e-9):
            row.update(best=audit.value, best_source=source)
            dispatches[key] = dispatch
    if bound > row["bound"]:
        row.update(bound=bound, bound_source=bound_source)
    order = [each[:2] for each in standard_problems() if each[:2] in rows]
    controls = [(*each, *control) for each in order for control in dispatches[each].items()]
    tables = {
        DISPATCHES: pd.DataFrame(controls, columns=[*KEYS, "control", "value"]),
        VALUES: pd.DataFrame([dict(zip(KEYS, each, strict=True)) | rows[each] for each in order]),
    }
    for path, table in tables.items():
        write_atomically(path, table.to_csv(index=False, lineterminator="\n"))
    return row


def values(names: list[str], time_limit: float | None) -> Iterator[str]:
    for listed in standard_problems():
        if not names or {listed.study, f"{listed.study}:{listed.objective}"} & set(names):
            row = improve(listed, time_limit)
            yield f"{listed.study}, {listed.objective}: best known {row['best']:.9g}, bound {row['bound']}"


def searches(runs: int) -> Iterator[str]:
    """Yield, for each problem, how many runs are feasible and how many pairs of built-in searches differ."""
    for repair in (False, True):
        comparison = orpd.compare(STANDARD, list(algorithms()), runs, repair=repair)
        feasible = comparison.runs.groupby(KEYS, sort=False).feasible.mean()
        for key, pairs in comparison.tests.groupby(KEYS, sort=False):
            differing = f"{(pairs.p_holm < 0.05).sum()} of {len(pairs)} pairs differ"
            yield f"{', '.join(key)}, repair={repair}: {feasible[key]:.0%} of the runs are feasible, and {differing}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["values", "searches"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--runs", type=int, default=15)
    given = parser.parse_intermixed_args()
    for line in values(given.names, given.time_limit) if given.part == "values" else searches(given.runs):
        print(line, flush=True)
