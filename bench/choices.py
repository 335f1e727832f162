"""Measure the choice of a few changes or sites: python -m bench.choices [PART...].

The parts are `optima` (known values on ten seeds), `subsets` (small random problems against brute force) and `speed`.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import orpd_hybrid as orpd
from bench.common import Figure, matpower_file, median_seconds, one_core, published, report, run_command
from tests.choices.known import problem_of, sites
from tests.choices.small_choices import faults_against_brute_force
from tests.support import random_controls

PERCENT = 0.001
HALF_A_DIGIT_MW = 5e-8  # The known values are rounded.


def on_each_seed(problem: orpd.Problem, seeds: int) -> Iterator[orpd.Result]:
    """Yield a result for each seed. One is enough if ICOA did not run, since nothing else draws random numbers."""
    for seed in range(seeds):
        yield (result := orpd.solve(problem, seed=seed))
        if not result.evaluations:
            break


def optima(seeds: int = 10) -> Iterator[Figure]:
    """Solve each known problem at its highest count, and compare every count's value."""
    known = published("choice-optima").fillna({"most": 0})
    for (study, devices, most, discrete), rows in known.groupby(["study", "devices", "most", "discrete"], sort=False):
        problem = problem_of(study, devices, float(most), int(rows["count"].max()), bool(discrete))
        worst = -np.inf
        for result in on_each_seed(problem, seeds):
            for count, value_mw in zip(rows["count"], rows["value_mw"], strict=True):
                found = result.by_count[count - 1]
                worst = max(worst, 100 * ((found.value - HALF_A_DIGIT_MW) / value_mw - 1) if found.feasible else np.inf)
        name = f"{study}, {devices}{', on steps' if discrete else ''}, counts {rows['count'].tolist()}"
        yield Figure(name, f"{worst:+.5f}% at worst", "a separate model", f"{PERCENT}%", worst <= PERCENT)
    band = {"vm_pu": [0.95, 1.05]}
    outages = {"branches": "all", "load_vm_pu": [0.9, 1.1]}
    secure = {"taps": [], "generators": band, "loads": band, "outages": outages}
    for name, study, keys, most in (
        ("ieee118", "ieee118", {}, 2),
        ("ACTIVSg200", matpower_file("case_ACTIVSg200"), secure, 1),
    ):
        problem = orpd.load(study, max_changes="fewest", pv_pq=True, **keys)
        results = on_each_seed(problem, seeds)
        changes = max(problem.states.changed(each._x).sum() if each.feasible else np.inf for each in results)
        yield Figure(f"{name}, the fewest changes", f"{changes} at worst", str(most), "no more", changes <= most)


def subsets(count: int = 100, first_seed: int = 2000) -> Iterator[Figure]:
    feasible = equal = 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first_seed, first_seed + count):
            if (faults := faults_against_brute_force(seed, Path(folder))) is not None:
                feasible += 1
                equal += not faults
                for fault in faults:
                    print(f"Seed {seed}: {fault}", file=sys.stderr, flush=True)
    yield Figure("Random choices equal to brute force", f"{equal} of {feasible}", "", "all", equal == feasible)


def whole_commands() -> Iterator[Figure]:
    large = matpower_file("case_ACTIVSg2000")
    with tempfile.TemporaryDirectory() as folder:
        feeder = Path(folder) / "case1197.toml"
        feeder.write_text(
            f"network = '{matpower_file('case1197')}'\ntaps = []\ngenerators.buses = []\nloads.vm_pu = [0.9, 1.1]\n"
            "[[sites]]\nkind = 'generator'\ncount = 10\np_mw = [0, 0.2]\n"
        )
        on_69 = {name: [name] for name in ("feeder69-capacitors", "feeder69-dg")}
        on_large = {
            "ACTIVSg2000, ten changes": [large, "--max-changes", 10],
            "ACTIVSg2000, ten changes, PV to PQ": [large, "--max-changes", 10, "--pv-pq"],
            "case1197, ten sites": [feeder],
        }
        run_command("solve", "feeder33-dg")  # This compiles the power flow, if need be.
        for plain, cases, most in (("ieee118", on_69, 1.5), (large, on_large, 3)):
            peer = run_command("solve", plain, "--json").seconds
            for name, arguments in cases.items():
                ours = run_command("solve", *arguments, "--json")
                times = f"{ours.seconds:.1f} s, {ours.seconds / peer:.2f}x{', infeasible' if ours.status else ''}"
                yield Figure(
                    name, times, f"{peer:.1f} s for {Path(plain).stem}", f"{most}x", ours.seconds <= most * peer
                )


def series_capacitor() -> Iterator[Figure]:
    """Compare a candidate with one series capacitor as its only control, and one with a single tap."""
    none = {"generators": {"buses": []}, "shunts": []}
    for study, tap in (("ieee30", 11), ("ieee118", 8)):
        problems = [
            orpd.load(study, discrete=False, taps=[], sites=sites("series", 0.5, 1), **none),
            orpd.load(study, discrete=False, taps=[{"branches": [tap], "ratio": [0.9, 1.1]}], **none),
        ]
        ours, peer = (
            median_seconds(lambda p=each, x=random_controls(each, 800, reach=0.5): p.evaluate(x), 51) / 800 * 1e6  # noqa: B008
            for each in problems
        )
        yield Figure(
            f"{study}, a series capacitor", f"{ours:.2f} µs", f"{peer:.2f} µs for a tap", "3x", ours <= 3 * peer
        )


def speed() -> Iterator[Figure]:
    with one_core():
        yield from series_capacitor()
        yield from whole_commands()


PARTS = {"optima": optima, "subsets": subsets, "speed": speed}

if __name__ == "__main__":
    sys.exit(max(report(list(PARTS[part]())) for part in sys.argv[1:] or PARTS))
