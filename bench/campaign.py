"""Measure a campaign's run time: python -m bench.campaign [paper|short_runs|cores|more_runs].

The time is compared with `runpp`, on two cores with one, and with ten times the runs. This script needs Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

import orpd_hybrid as orpd
from bench.common import Figure, median_seconds, one_core, report, runpp_seconds
from bench.paper_tables import run_campaign

CORES_CAMPAIGN = ("ieee118-paper", "--objectives", "loss,tvd", "--runs", "50")
RUNS_CAMPAIGN = ("ieee118-paper", "--methods", "icoa,coa", "--jobs", "2")
FEW_RUNS = 50
SHORT_RUNS = 200


def timed_compare(*arguments: object) -> tuple[float, float]:
    """Run a whole `orpd compare` command. Return its seconds, and the peak memory of its largest process in GB."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        peak_bytes = 0
        command = [sys.executable, "-m", "orpd_hybrid", "compare", *map(str, arguments), "--out", folder]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak_bytes = max(peak_bytes, *(each.memory_info().rss for each in [process, *process.children()]))
            time.sleep(0.2)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return time.perf_counter() - began, peak_bytes / 1e9


def paper() -> list[Figure]:
    """Time the runs of the paper's Tables 2 to 14 on all cores, against one `runpp` call per evaluation.

    The time includes loading, references, verification and reports.
    """
    count = len(os.sched_getaffinity(0))
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        rows = run_campaign(Path(folder))
        seconds = time.perf_counter() - began
    evaluations = (rows.runs * rows.evaluations).groupby(rows.study).sum()
    with one_core():
        peer_seconds = sum(calls * runpp_seconds(orpd.load(study)) for study, calls in evaluations.items()) / count
    ratio = peer_seconds / seconds
    name = f"the paper's {rows.runs.sum():,} runs on {count} cores"
    peer = f"{evaluations.sum():,.0f} runpp calls: {peer_seconds / 3600:.1f} h"
    return [Figure(name, f"{seconds:.0f} s, 1/{ratio:,.0f}", peer, "at most 1/1,500", ratio >= 1500)]


def short_runs() -> list[Figure]:
    """Time runs of 100 evaluations on 30 buses on one core, with their verdicts and statistics."""
    problem = orpd.load("ieee30")
    with one_core():
        call = runpp_seconds(problem)
        seconds = median_seconds(lambda: orpd.compare([problem], ["icoa"], SHORT_RUNS, evaluations=100, jobs=1), 3)
        call = (call + runpp_seconds(problem)) / 2
    calls = seconds / SHORT_RUNS / call
    ours = f"{seconds / SHORT_RUNS * 1e3:.1f} ms, {calls:.2f} calls"
    return [
        Figure("a run of 100 evaluations, 30 buses", ours, f"runpp {call * 1e3:.1f} ms", "at most 0.3", calls <= 0.3)
    ]


def cores() -> list[Figure]:
    with one_core():
        one, _ = timed_compare(*CORES_CAMPAIGN, "--jobs", 1)
    two, _ = timed_compare(*CORES_CAMPAIGN, "--jobs", 2)
    ours = f"{two:.1f} s, {one / two:.2f}x"
    return [Figure("700 runs on two cores", ours, f"one core {one:.1f} s", "at least 1.7x", one / two >= 1.7)]


def more_runs() -> list[Figure]:
    few, _ = timed_compare(*RUNS_CAMPAIGN, "--runs", FEW_RUNS)
    many, peak_gb = timed_compare(*RUNS_CAMPAIGN, "--runs", 10 * FEW_RUNS)
    name = f"{20 * FEW_RUNS:,} runs"
    ours = f"{many:.1f} s, {many / few:.1f}x"
    return [
        Figure(name, ours, f"{2 * FEW_RUNS} runs {few:.1f} s", "at most 11x", many / few <= 11),
        Figure(f"{name}: largest process", f"{peak_gb:.2f} GB", "", "under 1 GB", peak_gb < 1),
    ]


PARTS = {each.__name__: each for each in (paper, short_runs, cores, more_runs)}


def figures(parts: Iterable[str] = PARTS) -> list[Figure]:
    orpd.solve(orpd.load("ieee30"), "icoa", evaluations=100)  # this solve fills numba's cache before any timing
    return [figure for part in parts for figure in PARTS[part]()]


if __name__ == "__main__":
    sys.exit(report(figures(sys.argv[1:] or PARTS)))
