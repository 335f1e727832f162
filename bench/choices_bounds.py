"""Measure the proven gap for one to three sites on the 33- and 69-bus feeders, with a time limit of 600 seconds.

The seconds are this process's CPU time for the bound alone, after the solve. With the argument `changes`, the script
instead gives the default gaps for `max_changes` on `ieee30`.
"""

import sys
import time
from collections.abc import Iterator
from itertools import product

import orpd_hybrid as orpd
from bench.common import Figure, report

TIME_LIMIT_SECONDS = 600
MAX_GAP_PERCENT = 0.1
DEVICES = {
    "capacitors": {"kind": "shunt", "q_mvar": [0, 3]},
    "capacitors in steps": {"kind": "shunt", "q_mvar": [0, 2.1], "step": 0.15},
    "generators of P": {"kind": "generator", "p_mw": [0, 3]},
    "generators of P and Q": {"kind": "generator", "p_mw": [0, 3], "q_mvar": [0, 3]},
}


def measured(name: str, problem: orpd.Problem, time_limit: float | None) -> tuple[Figure, float | None]:
    best = orpd.solve(problem)
    began = time.process_time()
    found = orpd.bound(problem, best=best, time_limit=time_limit)
    seconds = time.process_time() - began
    gap = found.gap_percent
    ours = "none" if gap is None else f"{found.bound}, gap {gap:.3f}%, {found.solves} solves, {seconds:.1f} s"
    print(name, ours, file=sys.stderr, flush=True)
    return Figure(name, ours, f"best {found.best and round(found.best, 8)}"), gap


def figures() -> Iterator[Figure]:
    for feeder, (devices, table), count in product(("feeder33", "feeder69"), DEVICES.items(), (1, 2, 3)):
        problem = orpd.load(feeder, sites=[{**table, "count": count}])
        figure, gap = measured(f"{feeder}, {devices}: {count}", problem, TIME_LIMIT_SECONDS)
        yield figure._replace(target=f"at most {MAX_GAP_PERCENT}%", met=gap is not None and gap <= MAX_GAP_PERCENT)


def change_figures() -> Iterator[Figure]:
    for most in (1, 2, 3, 4):
        yield measured(f"ieee30, max_changes: {most}", orpd.load("ieee30", max_changes=most), None)[0]


if __name__ == "__main__":
    sys.exit(report(list(change_figures() if sys.argv[1:] == ["changes"] else figures())))
