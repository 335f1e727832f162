"""The default bound's gap to the best value and its cost, up to 1,354 buses. Each is a whole command on one core."""

import json
import sys
import tempfile
from pathlib import Path

import orpd_hybrid as orpd
from bench.common import Figure, one_core, report, run_command, runpp_seconds, wide_study

STUDIES = ("ieee30", "ieee57", "ieee57-paper", "ieee118", "ieee118-paper", "ieee118-paper-wide", "ieee300")
MAX_GAP_PERCENT = {"ieee30": 0.2, "ieee57": 0.3, "ieee118": 2.5}


def measured(study: str | Path, objective: str, discrete: bool, runpp_s: float) -> list[Figure]:
    flags = () if discrete else ("--continuous",)
    command = run_command("bound", study, "--objective", objective, "--json", *flags)
    found, calls = json.loads(command.out), command.seconds / runpp_s
    name, gap = " ".join([Path(study).stem, objective, *flags]), found["gap_percent"]
    target: tuple[str, bool] | tuple[()] = ("a bound", gap is not None) if objective == "loss" else ()
    if objective == "loss" and not discrete and (most := MAX_GAP_PERCENT.get(str(study))):
        target = f"at most {most}%, goal 0.1%", gap is not None and gap <= most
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
            runpp_s, asked = runpp_seconds(orpd.load(study)), [("loss", False)]
            if study in MAX_GAP_PERCENT:
                asked += [("loss", True), ("tvd", False), ("lindex", False)]
            found += [figure for each in asked for figure in measured(study, *each, runpp_s)]
    return found


if __name__ == "__main__":
    sys.exit(report(figures()))
