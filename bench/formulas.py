"""Measure users' own objectives and constraints: known optima, brute force, and the cost beside a built-in objective.

python -m bench.formulas [COUNT [FIRST_SEED]] compares COUNT random problems with brute force.
"""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import pandapower as pp

import orpd_hybrid as orpd
from bench.common import Figure, one_core, published, report
from tests.formulas.random_formulas import faults_of_the_default_solve
from tests.support import random_controls

PERCENT = 0.01
TVD = {"objective": "written", "objectives": {"written": "sum(abs(vm_pu[load_buses] - 1))"}}
# These are the least and the most Q at the feeder's interface, in Mvar, by brute force on `runpp` to two decimals.
INTERFACE_MVAR = {"gen_q_mvar[0]": 1.47, "-gen_q_mvar[0]": -4.67}


def within(name: str, result: orpd.Result, known: float) -> Figure:
    percent = 100 * (result.value / known - 1)
    is_met = result.feasible and abs(percent) <= PERCENT
    return Figure(name, f"{result.value:.7g}, {percent:+.5f}%", f"{known:.7g}", f"within {PERCENT}%", is_met)


def feeder() -> Any:
    """Return a transformer with a tap, three cables, two loads and a PV plant."""
    net = pp.create_empty_network()
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100)
    for start, end, length_km in (1, 2, 6), (2, 3, 6), (1, 4, 10):
        pp.create_line(net, start, end, length_km, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100)
    pp.create_load(net, 2, 0.5, 0.2)
    pp.create_load(net, 4, 5, 1.8)
    pp.create_sgen(net, 3, 6, sn_mva=7)
    return net


def optima() -> Iterator[Figure]:
    for name, expression, known in published("own-optima").itertuples(index=False):
        yield within(
            f"ieee30, {name}", orpd.solve(orpd.load("ieee30", name, False, objectives={name: expression})), known
        )
    for expression, known in INTERFACE_MVAR.items():
        problem = orpd.load(feeder(), "q", objectives={"q": expression}, sgens=[{"sgen": [0], "power_factor": 0.9}])
        result = orpd.solve(problem)
        is_met = result.feasible and abs(result.value - known) <= 0.01
        yield Figure(f"A feeder, {expression}", f"{result.value:.4f}", f"{known}", "within 0.01 Mvar", is_met)
    for study in ("ieee30", "ieee57", "ieee118"):
        for discrete, kind in ((False, "continuous"), (True, "steps")):
            known = orpd.solve(orpd.load(study, "tvd", discrete)).value
            yield within(
                f"{study}, tvd written out, {kind}", orpd.solve(orpd.load(study, discrete=discrete, **TVD)), known
            )


def time_ratio(written: Callable[[], Any], built_in: Callable[[], Any], repeats: int) -> float:
    """Return the median ratio of the two functions' CPU times. They take turns, so that a busy spell affects both."""
    ratios = []
    for _ in range(repeats):
        seconds = []
        for work in (written, built_in):
            began = time.process_time()
            work()
            seconds.append(time.process_time() - began)
        ratios.append(seconds[0] / seconds[1])
    return statistics.median(ratios)


def speed() -> Iterator[Figure]:
    written = orpd.load("ieee118", **TVD)
    built_in = orpd.load("ieee118", "tvd")
    for count in (20, 800):
        x = random_controls(built_in, count, reach=0.1)
        ratio = time_ratio(lambda x=x: written.evaluate(x), lambda x=x: built_in.evaluate(x), 51)
        yield Figure(f"ieee118, tvd written out: a batch of {count}", f"{ratio:.2f}x", "built in", "2x", ratio <= 2)
    ratio = time_ratio(
        lambda: orpd.solve(orpd.load("ieee118", **TVD)), lambda: orpd.solve(orpd.load("ieee118", "tvd")), 3
    )
    yield Figure("ieee118, tvd written out: load and solve", f"{ratio:.2f}x", "built in", "1.5x", ratio <= 1.5)


def against_brute_force(count: int, first_seed: int) -> Figure:
    feasible = equal = 0
    for seed in range(first_seed, first_seed + count):
        if (faults := faults_of_the_default_solve(seed)) is not None:
            feasible += 1
            equal += not faults
            for fault in faults:
                print(f"Seed {seed}: {fault}", file=sys.stderr, flush=True)
    return Figure("Random formulas equal to brute force", f"{equal} of {feasible}", "", "all", equal == feasible)


def main(count: int = 100, first_seed: int = 1000) -> int:
    with one_core():
        return report([*optima(), *speed(), against_brute_force(count, first_seed)])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
