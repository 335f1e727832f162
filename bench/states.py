"""Benchmark problems with states, schedules and outages: python -m bench.states [PART].

The parts are optima, day, outages, check_outages, screening, week_on_one_core and week.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import orpd_hybrid as orpd
from bench.common import (
    Figure,
    median_seconds,
    one_core,
    published,
    report,
    run_command,
    runpp_seconds,
    wide_study,
)
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.problem import confirm, with_states

DATA = Path(str(resources.files("orpd_cases"))) / "states"
SCENARIOS = DATA / "wind-solar.toml"
DEVICES = ["T*", "QC*"]
FEEDER = "1-MV-rural--0-sw"
WEEK = 672


def problems() -> dict[str, dict[str, Any]]:
    """Return the arguments of `orpd.load` for each problem that states-optima.csv names."""
    table = pd.read_csv(DATA / "scenarios.csv")
    day = {"study": "ieee30", "states": DATA / "day.csv"}
    likely = {"study": SCENARIOS, "states": table[table.probability >= 0.01]}
    unrated = {"branches": {"ratings": False}}
    return {
        "scenarios alone": {"study": SCENARIOS},
        "scenarios with shared devices": {"study": SCENARIOS, "shared": DEVICES},
        "ten scenarios with everything shared": {**likely, "shared": ["*"]},
        "ten scenarios with shared devices": {**likely, "shared": DEVICES},
        "scenarios with everything shared and no Q limits": {
            "study": SCENARIOS,
            "shared": ["*"],
            "generators": {"q_limits": False},
        },
        "day with free devices": day,
        "day with limited moves": {"study": DATA / "day.toml"},
        "day with one setting": {**day, "shared": DEVICES},
        "preventive outages": {"study": "ieee30", "outages": {"branches": "all"}, **unrated},
        "corrective outages": {"study": "ieee30", "outages": {"branches": "all", "corrective": ["VG*"]}, **unrated},
        "preventive outages with ratings": {"study": "ieee30", "outages": {"branches": "all", "except": [36]}},
    }


def optima(folder: Path) -> Iterator[Figure]:
    for name, objective, continuous, in_steps in published("states-optima").itertuples(index=False):
        for discrete, known, allowed in ((False, continuous, 0.002), (True, in_steps, 0.0)):
            if not np.isnan(known):
                result = orpd.solve(orpd.load(objective=objective, discrete=discrete, **problems()[name]))
                above = 100 * (result.value / known - 1) if result.feasible and result.value else np.inf
                title = f"{name}, {objective}, steps" if discrete else f"{name}, {objective}"
                ours = f"{result.value:.7g} ({above:+.4f}%)"
                yield Figure(title, ours, f"{known:.7g}", f"at most +{allowed}%", above <= allowed)
    audit = orpd.check(orpd.load(SCENARIOS), DATA.parent / "published" / "biswas2019-scenarios.csv")
    yield Figure("the authors' solution", f"{audit.value:.7g}, {audit.verdict}", "2.251534", "feasible", audit.feasible)
    conflicts = orpd.diagnose(orpd.solve(orpd.load(SCENARIOS, discrete=False, shared=["*"]))).conflicts
    yield Figure(
        "scenarios with everything shared", f"conflict: {conflicts}", "s09 and s11", "none feasible", bool(conflicts)
    )


def day(folder: Path) -> Iterator[Figure]:
    with one_core():
        turns = [[run_command("solve", each, "--json") for each in ("ieee30", DATA / "day.toml")] for _ in range(3)]
    one, whole = np.median([[each.seconds for each in turn] for turn in turns], axis=0)
    result = json.loads(turns[0][1].out)
    gap = result["gap_percent"] if result["feasible"] else np.inf
    yield Figure(
        "the day on steps", f"{result['value']:.7g} MW (+{gap:.4f}%)", f"{result['reference']:.7g}", "0.1%", gap <= 0.1
    )
    yield Figure("its whole command", f"{whole:.1f} s, {whole / one:.2f}x", f"{one:.1f} s", "under 5x", whole < 5 * one)


def timed(problem: orpd.Problem, *arguments: object) -> tuple[Any, float]:
    """Run an `orpd` command on one core. Return it with the time of a `runpp` call, averaged from before and after."""
    with one_core():
        before = runpp_seconds(problem)
        command = run_command(*arguments)
        return command, (before + runpp_seconds(problem)) / 2


def outages(folder: Path) -> Iterator[Figure]:
    for name, line in (("preventive", ""), ("corrective", 'corrective = ["VG*"]')):
        study = folder / "n-1.toml"
        study.write_text(f'extends = "ieee118"\n[outages]\nbranches = "all"\n{line}\n')
        command, call = timed(orpd.load("ieee118"), "solve", study, "--out", folder / "n-1.json")
        result = json.loads((folder / "n-1.json").read_text())
        calls = command.seconds / call
        ours = f"{command.seconds:.0f} s, {calls:,.0f} calls"
        yield Figure(f"ieee118, all outages, {name}", ours, f"{call * 1e3:.1f} ms", "under 3,000", calls < 3000)
        insecure = result["security"]["insecure"]
        failed = [each["outages"] for each in result["states"] if not each["feasible"]]
        alone = sum(each["cause"] == "alone" for each in insecure)
        named = all(each["cause"] == "alone" or each["conflicts"] for each in insecure)
        ours = f"{result['value']:.7g} MW; {len(result['security']['binding_outages'])} bind, "
        ours += f"{alone} fail alone, {len(insecure) - alone} conflict"
        yield Figure(
            "  its outages",
            ours,
            "",
            "each failure explained",
            named and failed == [[each["outage"]] for each in insecure],
        )


def check_outages(folder: Path) -> Iterator[Figure]:
    """Time what every outage adds to `check`, of the network as it stands and of a solution."""
    intact = orpd.load("ieee118")
    problem = orpd.load("ieee118", outages={"branches": "all"})
    count = len(problem.states.outage_conditions)

    def judge_solution(each: orpd.Problem) -> None:
        confirm(with_states(each, each.states), each.initial)  # The new problem has no evaluators yet.

    for name, work, target in (("check", orpd.check, 0.2), ("  a solution's verdict", judge_solution, None)):
        with one_core():
            call = runpp_seconds(intact)
            seconds = median_seconds(partial(work, problem), 3) - median_seconds(partial(work, intact), 3)
            call = (call + runpp_seconds(intact)) / 2
        calls = seconds / count / call
        ours = f"{seconds / count * 1e3:.1f} ms, {calls:.2f} calls an outage"
        verdict = (f"at most {target}", calls <= target) if target else ()
        yield Figure(f"{name} with {count} outages of ieee118", ours, f"{call * 1e3:.1f} ms", *verdict)


def lightsim_analysis(problem: orpd.Problem, rows: list[int]) -> tuple[Callable[[], None], Callable[[], np.ndarray]]:
    """Set up lightsim2grid's contingency analysis of these branch rows, with KLU and starting from the intact voltages.

    Return one function that runs the analysis, and one that returns its voltages in the order of `rows`.
    """
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    case = problem.system.replay.case
    start = problem.voltage_at(problem.initial)
    bus = case.bus.copy()
    bus[:, mp.BASE_KV] = 100
    grid = init_from_matpower({"baseMVA": case.base_mva, "bus": bus, "gen": case.gen, "branch": case.branch})
    is_trafo = (case.branch[:, mp.TAP] != 0) | (case.branch[:, mp.SHIFT] != 0)
    # lightsim2grid numbers all lines before the transformers.
    ids = np.argsort(np.argsort(is_trafo, kind="stable"))[np.array(rows) - 1]
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm(AlgorithmType.NR_KLU)
    for each in ids.tolist():
        analysis.add_n1(each)
    return (
        lambda: analysis.compute(start.copy(), 20, 1e-8 * case.base_mva),
        lambda: np.array(analysis.get_voltages())[np.argsort(np.argsort(ids))],
    )


def screening(folder: Path) -> Iterator[Figure]:
    for name in ("ieee118", "case1354pegase"):
        problem = orpd.load(name if name == "ieee118" else wide_study(name, folder), outages={"branches": "all"})
        x = problem.initial
        cases = list(problem.states.outage_conditions)
        compute, voltages = lightsim_analysis(problem, [case.outage.key for case in cases])
        with one_core():
            turns = [
                [median_seconds(work, 3) for work in (partial(problem.evaluators.screen, x), compute)] for _ in range(5)
            ]
        ours, peer = np.median(turns, axis=0) / len(cases)
        for case, theirs in list(zip(cases, voltages(), strict=True))[::10]:
            if (voltage := problem.voltage_at(x, case)) is not None:
                np.testing.assert_allclose(abs(theirs[: len(voltage)]), abs(voltage), atol=1e-6)
        title = f"screening {len(cases):,} outages of {name}"
        yield Figure(
            title,
            f"{ours * 1e6:.1f} us each, {peer / ours:.1f}x",
            f"{peer * 1e6:.1f} us",
            "at least 5x",
            peer >= 5 * ours,
        )


def write_week(folder: Path) -> Callable[[int, str], Path]:
    """Write the SimBench feeder into `folder`.

    Return a function that writes a study of the feeder's first `count` quarter hours from 1 June.
    """
    import pandapower as pp
    import simbench

    net = simbench.get_simbench_net(FEEDER)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    table = pd.concat(
        [
            each.rename(columns=f"{kind}.{{}}.{column}".format)
            for (kind, column), each in profiles.items()
            if len(each.columns)
        ],
        axis=1,
    )
    table.index = pd.date_range("2016-01-01", periods=len(table), freq="15min", name="time")
    del net["profiles"]
    pp.to_json(net, str(folder / "feeder.json"))

    def study(count: int, shared: str) -> Path:
        table["2016-06-01":][:count].to_csv(folder / f"{count}.csv")
        path = folder / (f"week-{count}-shared.toml" if shared else f"week-{count}.toml")
        path.write_text(
            f'network = "feeder.json"\nstates = "{count}.csv"\nall_controls = true\n{shared}\n'
            f"[[sgens]]\nsgen = {net.sgen.index.tolist()}\npower_factor = 0.95\n"
        )
        return path

    return study


def week_on_one_core(folder: Path) -> Iterator[Figure]:
    study = write_week(folder)
    command, call = timed(orpd.load(study(1, "")), "solve", study(WEEK, ""))
    calls = command.seconds / call / WEEK
    ours = f"{command.seconds:.0f} s, {calls:.2f} calls a state, {command.peak_gb:.2f} GB"
    yield Figure("a week on one core", ours, f"{call * 1e3:.1f} ms", "at most 4", calls <= 4 and command.status == 0)


def week(folder: Path) -> Iterator[Figure]:
    study = write_week(folder)
    one = orpd.load(study(1, ""))
    for name, shared in (("nothing shared", ""), ("shared taps", 'shared = ["trafo.*"]')):
        (few, _), (many, call) = (timed(one, "solve", study(count, shared)) for count in (WEEK // 10, WEEK))
        calls = many.seconds / call / WEEK
        ratio = many.seconds / few.seconds
        ours = f"{many.seconds:.0f} s, {calls:.2f} calls a state, {many.peak_gb:.2f} GB"
        target = ("", None) if shared else ("at most 4", calls <= 4 and many.status == 0)
        yield Figure(f"a week on one core, {name}", ours, f"{call * 1e3:.1f} ms", *target)
        peer = f"{few.seconds:.0f} s, {few.peak_gb:.2f} GB"
        yield Figure("  against a tenth of it", f"{ratio:.1f}x", peer, "at most 12x", ratio <= 12 and many.status == 0)
        if not shared:
            every = run_command("solve", study(WEEK, shared))
            calls = every.seconds / call / WEEK
            ours = f"{every.seconds:.0f} s, {calls:.2f} calls a state"
            yield Figure("  the week on every core", ours, "", "at most 5", calls <= 5 and every.status == 0)


PARTS = {each.__name__: each for each in (optima, day, outages, check_outages, screening, week_on_one_core, week)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        statuses = [report(list(PARTS[part](Path(scratch)))) for part in sys.argv[1:] or PARTS]
    sys.exit(max(statuses))
