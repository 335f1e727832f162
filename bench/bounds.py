"""Measure the default lower bound's gap to the best known value, and its run time, on grids of up to 1,354 buses.

Each measurement is a whole `orpd bound` command on one core. With the argument `long`, the script instead gives the
objectives `tvd` and `lindex` five minutes each. With `own`, it bounds some formulas on `ieee30`.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import orpd_hybrid as orpd
from bench.common import Figure, one_core, report, run_command, runpp_seconds, wide_study

STUDIES = ("ieee30", "ieee57", "ieee57-paper", "ieee118", "ieee118-paper", "ieee118-paper-wide", "ieee300")
MAX_GAP_PERCENT = {"ieee30": 0.2, "ieee57": 0.3, "ieee118": 2.5, "ieee300": 0.1}
LONG_SECONDS = 300
LONG_GAP_PERCENT = {
    ("ieee30", "tvd"): 1,
    ("ieee57", "tvd"): 3,
    ("ieee118", "tvd"): 19.5,
    ("ieee30", "lindex"): 14.5,
    ("ieee57", "lindex"): 25.5,
    ("ieee118", "lindex"): 4.85,
}
OWN_OBJECTIVES = {
    "target": "sum((vm_pu[load_buses] - 1.02)**2)",
    "reserve": "sum(((2*gen_q_mvar - gen_q_max_mvar - gen_q_min_mvar) / (gen_q_max_mvar - gen_q_min_mvar))**2)",
    "priced_q": "loss + 0.001*sum(gen_q_mvar**2)",
    "priced_capacitors": "loss + 0.01*sum(controls['QC*'])",
    "deviation": "sum(abs(vm_pu[load_buses] - 1))",
}
OWN_CONSTRAINTS = ("sum(controls['QC*']) <= 10", "tvd <= 0.5", "abs(gen_q_mvar[1] - 10) <= 2")


def measured(study: str | Path, objective: str, discrete: bool, runpp_s: float) -> list[Figure]:
    flags = () if discrete else ("--continuous",)
    command = run_command("bound", study, "--objective", objective, "--json", *flags)
    found = json.loads(command.out)
    calls = command.seconds / runpp_s
    name = " ".join([Path(study).stem, objective, *flags])
    gap = found["gap_percent"]
    target: tuple[str, bool] | tuple[()] = ("a bound", gap is not None) if objective == "loss" else ()
    if objective == "loss" and not discrete and (most := MAX_GAP_PERCENT.get(str(study))):
        target = f"at most {most}%", gap is not None and gap <= most
    ours = "none" if gap is None else f"{found['bound']}, gap {gap:.3f}%, {found['relaxation']}"
    cost = f"{command.seconds:.1f} s, {calls:,.0f} calls, {command.peak_gb:.2f} GB", f"runpp {runpp_s * 1e3:.1f} ms"
    has_limit = (study, objective) == ("ieee118", "loss")
    limit = ("under 1,000 calls and 2 GB", calls < 1000 and command.peak_gb < 2) if has_limit else ()
    return [Figure(f"{name}: bound", ours, f"best {found['best']}", *target), Figure(f"{name}: cost", *cost, *limit)]


def figures() -> list[Figure]:
    found = []
    with tempfile.TemporaryDirectory() as folder, one_core():
        studies: list[str | Path] = [*STUDIES, wide_study("case1354pegase", Path(folder))]
        for study in studies:
            runpp_s = runpp_seconds(orpd.load(study))
            asked = [("loss", False)]
            if (study, "tvd") in LONG_GAP_PERCENT:
                asked += [("loss", True), ("tvd", False), ("lindex", False)]
            found += [figure for each in asked for figure in measured(study, *each, runpp_s)]
    return found


def long_figures() -> Iterator[Figure]:
    for (study, objective), most in LONG_GAP_PERCENT.items():
        with one_core():
            flags = "--objective", objective, "--continuous", "--time-limit", LONG_SECONDS, "--json"
            found = json.loads(run_command("bound", study, *flags).out)
        gap = found["gap_percent"]
        shown = f"gap {gap:.3f}%, {found['solves']} solves, {found['seconds']:.0f} s", f"best {found['best']:.6f}"
        print(study, objective, *shown, file=sys.stderr, flush=True)
        yield Figure(f"{study} {objective}: in {LONG_SECONDS} s", *shown, f"under {most}%", gap < most)


def own_figures() -> Iterator[Figure]:
    problems = {name: orpd.load("ieee30", name, discrete=False, objectives=OWN_OBJECTIVES) for name in OWN_OBJECTIVES}
    for text in OWN_CONSTRAINTS:
        problems[f"loss with {text}"] = orpd.load("ieee30", discrete=False, constraints={"own": text})
    for name, problem in problems.items():
        found = orpd.bound(problem)
        shown = f"{found.bound}, gap {found.gap_percent:.3f}%, {found.solves} solves", f"best {found.best:.7g}"
        print(name, *shown, file=sys.stderr, flush=True)
        yield Figure(f"ieee30 {name}: bound", *shown)


if __name__ == "__main__":
    if sys.argv[1:] == ["own"]:
        sys.exit(report(list(own_figures())))
    sys.exit(report(list(long_figures()) if sys.argv[1:] == ["long"] else figures()))
