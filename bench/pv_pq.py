"""The cost of PV-to-PQ switching, as ratios of CPU time within one run: python -m bench.pv_pq [PART...]."""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import orpd_hybrid as orpd
from bench.common import Figure, matpower_file, one_core, report, run_command
from orpd_hybrid.core.states import Condition
from orpd_hybrid.flow.evaluator import Evaluator
from orpd_hybrid.formats.islands.stack import Solved, Stack

OPTIMUM_MW = 12.189475  # the least loss of case_ACTIVSg200 without outages, from a separate model
SAMPLE = 100


def cpu_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the CPU time of `work`, with that of any process that it starts, and what it returns."""

    def now() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    began = now()
    result = work()
    return now() - began, result


def secure_200_buses() -> Iterator[Figure]:
    intact = (
        f"network = '{matpower_file('case_ACTIVSg200')}'\ntaps = []\n"
        "[generators]\nvm_pu = [0.95, 1.05]\npv_pq = true\n[loads]\nvm_pu = [0.95, 1.05]\n"
    )
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for text in (intact, intact + '[outages]\nbranches = "all"\nload_vm_pu = [0.9, 1.1]\n'):
            (study := Path(folder) / "study.toml").write_text(text)
            spent, command = cpu_seconds(lambda path=study: run_command("solve", path, "--json"))
            seconds.append(spent)
    result = json.loads(command.out)
    gap_percent = 100 * (result["value"] / OPTIMUM_MW - 1)
    is_met = result["feasible"] and abs(gap_percent) <= 0.01
    outcome = f"{result['value']:.6f} MW, {'secure' if result['feasible'] else 'INSECURE'}"
    yield Figure("ACTIVSg200, every outage", outcome, f"{OPTIMUM_MW} MW", "within 0.01%", is_met)
    ratio = seconds[1] / seconds[0]
    times = f"{seconds[1]:.1f} s, {ratio:.1f} times", f"{seconds[0]:.1f} s without outages"
    yield Figure("  the whole command", *times, "at most 3 times", ratio <= 3)


def screen_2000_buses() -> Iterator[Figure]:
    import pandapower as pp

    outages = {"branches": "all", "load_vm_pu": [0.95, 1.1]}
    problem = orpd.load(matpower_file("case_ACTIVSg2000"), pv_pq=True, taps=[], shunts=[], outages=outages)
    seconds, violations = cpu_seconds(lambda: problem.evaluators.screen(problem.initial))
    conditions = list(violations)
    # Half of the sample is drawn from the outages that break a limit, as few do, so that both verdicts are tested.
    rng = np.random.default_rng(0)
    broken = rng.permutation(np.flatnonzero(list(violations.values())))[: SAMPLE // 2]
    others = rng.permutation(np.setdiff1d(np.arange(len(conditions)), broken))[: SAMPLE - len(broken)]
    sample = [conditions[at] for at in (*broken, *others)]

    replay = problem.system.replay
    net = replay.solved(problem.initial)
    start = {"init_vm_pu": net.res_bus.vm_pu.to_numpy(), "init_va_degree": net.res_bus.va_degree.to_numpy()}
    options = {"enforce_q_lims": True, "trafo_model": "pi", "lightsim2grid": False, **start}
    pp.runpp(net, **options)  # This call compiles pandapower's numba code.
    loop_seconds = 0.0
    agreeing = 0
    for condition in sample:
        stack = Stack([problem.states.system(condition).replay.tables(problem.initial)])
        net = stack.net
        began = time.process_time()
        try:
            pp.runpp(net, **options)
        except pp.LoadflowNotConverged:
            net.converged = False
        loop_seconds += time.process_time() - began
        agreeing += (net.converged and _holds_limits(problem, condition, Solved(stack, 0))) == (
            violations[condition] == 0
        )
    ours_ms = 1000 * seconds / len(conditions)
    theirs_ms = 1000 * loop_seconds / len(sample)
    times = f"{ours_ms:.1f} ms an outage, {theirs_ms / ours_ms:.0f} times as fast", f"{theirs_ms:.0f} ms by runpp"
    yield Figure(f"ACTIVSg2000, {len(conditions)} outages", *times, "10 times as fast", theirs_ms >= 10 * ours_ms)
    insecure = sum(violations[each] > 0 for each in sample)
    sampled = f"{len(sample)}, {insecure} of them insecure"
    yield Figure("  verdicts that agree", str(agreeing), sampled, "all", agreeing == len(sample))


def _holds_limits(problem: orpd.Problem, condition: Condition, solved: Solved) -> bool:
    """Return whether the solved net holds the limits on voltages, the slack's Q and the branches after this outage."""
    system = problem.states.system(condition)
    limits = system.limits
    readings = system.replay.read(solved, problem.initial).readings
    has_switched = system.grid.may_release_voltage & (abs(readings.vm - abs(system.grid.voltage)) > 1e-6)
    vm_min = np.where(has_switched, limits.switched_vm_pu[0], limits.vm_min)
    vm_max = np.where(has_switched, limits.switched_vm_pu[1], limits.vm_max)
    excess_pu = np.maximum(vm_min - readings.vm, readings.vm - vm_max).max()
    q_excess = np.maximum(limits.q_min - readings.q, readings.q - limits.q_max).max()
    excess_mva = max(q_excess, (readings.power - limits.power_max).max()) * system.grid.base_mva
    return bool(excess_pu <= 1e-6 and excess_mva <= 1e-3)


def candidates_on_118_buses() -> Iterator[Figure]:
    plain, switching = (orpd.load("ieee118", pv_pq=pv_pq) for pv_pq in (False, True))
    with patch.object(Evaluator, "run", autospec=True, side_effect=Evaluator.run) as run:
        orpd.solve(switching, "icoa")
    batches = [call.args[1] for call in run.call_args_list]
    count = sum(map(len, batches))

    def microseconds(evaluator: Evaluator) -> float:
        return 1e6 / count * min(cpu_seconds(lambda: list(map(evaluator.run, batches)))[0] for _ in range(3))

    ours, theirs = (microseconds(each.evaluator) for each in (switching, plain))
    times = f"{ours:.1f} µs, {ours / theirs:.1f} times", f"{theirs:.1f} µs without switching"
    yield Figure("A candidate of ICOA's, 118 buses", *times, "at most 4 times", ours <= 4 * theirs)


PARTS = {"200": secure_200_buses, "2000": screen_2000_buses, "118": candidates_on_118_buses}

if __name__ == "__main__":
    with one_core():
        sys.exit(report([figure for part in sys.argv[1:] or PARTS for figure in PARTS[part]()]))
