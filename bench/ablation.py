"""What each part of the hybrid gives: python -m bench.ablation [FAMILY ...] [CHANGE ...].

Each change takes out one neighbourhood or stage, or alters one tuning constant. It is tried on a family of problems on
which that part runs. The times are CPU times of a whole solve, with the problem's reference already cached.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import orpd_hybrid as orpd
from bench import states
from bench.common import wide_study
from bench.problems import changed
from bench.small_linked import random_problem
from orpd_hybrid.methods.hybrid import steps, valve_points
from orpd_hybrid.methods.hybrid.neighbourhoods import table, whole_grid
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.util.text import table as text_table

Change = AbstractContextManager[Any]


def without(name: str) -> Change:
    return patch.object(table, "NEIGHBOURHOODS", [each for each in table.NEIGHBOURHOODS if each.name != name])


def skipping(owner: object, function: str) -> Change:
    return patch.object(owner, function, lambda *given: None)


def tuned(**values: Any) -> Change:
    return patch.dict(vars(TUNING), values)


def removed(*names: str) -> dict[str, Change]:
    return {f"no {name}": without(name) for name in names}


def altered(**values: Any) -> dict[str, Change]:
    return {f"{name}={value}": tuned(**{name: value}) for name, value in values.items()}


class Family(NamedTuple):
    problems: list[orpd.Problem]
    changes: dict[str, Change]
    throughout: Change = nullcontext()  # This holds for the family's unchanged solves too.


def few_steps(folder: Path) -> Family:
    tight = changed(folder, "ieee57", "tight", 0.02, "step = 2", loads_pu=(0.96, 1.04))
    return Family(
        [orpd.load("ieee30", "tvd"), orpd.load("ieee57", "tvd"), orpd.load("ieee57", "lindex"), orpd.load(tight)],
        removed("far start", "relaxation", "all") | altered(finalists=1, reach=3, tree_nodes=3000),
    )


def many_steps(folder: Path) -> Family:
    studies = [wide_study(case, folder) for case in ("case60nordic", "case89pegase")]
    return Family(
        [orpd.load(study, "tvd") for study in (*studies, "ieee118")],
        removed("far start", "relaxation", "groups", "region")
        | {"no merge": skipping(whole_grid, "merge")}
        | altered(reach=1, max_coarse_at_once=100),
    )


def districts(folder: Path) -> Family:
    return Family(
        [orpd.load("ieee300"), orpd.load("ieee118", "tvd")],
        removed("district start", "slopes", "districts"),
        throughout=tuned(max_buses_one_model=0),
    )


def linked_states(folder: Path) -> Family:
    names = ("ten scenarios with shared devices", "day with limited moves")
    return Family(
        [orpd.load(**states.problems()[name]) for name in names],
        removed("path start", "paths") | altered(max_paired_paths=0),
    )


def small_linked(folder: Path) -> Family:
    return Family(
        [random_problem(seed, folder) for seed in range(6)],
        {"no branch and bound": tuned(max_exhaustive_buses=0), "no each state": skipping(steps, "each_state_stage")}
        | removed("inside"),
    )


def hard_to_round(folder: Path) -> Family:
    study = changed(folder, "ieee57", "very-coarse", 0.05, loads_pu=(0.97, 1.05))
    return Family([orpd.load(study)], {"no dive": skipping(steps, "dive")})


def with_valve_points(folder: Path) -> Family:
    problems = []
    for rng in map(np.random.default_rng, range(3)):
        deep = {bus: [rng.uniform(30, 80), 3 * rng.uniform(0.035, 0.085)] for bus in (1, 2, 5, 8, 11, 13)}
        problems.append(orpd.load("ieee30-valve", discrete=False, generators={"valve_point": deep}))
    return Family(
        problems,
        {"no valve points": skipping(valve_points, "_can_choose_valve_points")}
        | {"no moves between dips": skipping(valve_points._DipSearch, "by_moves")}
        | altered(valve_point_searches=1),
    )


FAMILIES: dict[str, Callable[[Path], Family]] = {
    each.__name__: each
    for each in (few_steps, many_steps, districts, linked_states, small_linked, hard_to_round, with_valve_points)
}


def values_and_seconds(problems: list[orpd.Problem]) -> np.ndarray:
    found = []
    for problem in problems:
        began = time.process_time()
        result = orpd.solve(problem, jobs=1)
        found.append((result.value if result.feasible else np.inf, time.process_time() - began))
    return np.array(found).T


def rows_of(family: Family, wanted: list[str]) -> Iterator[list[str]]:
    with family.throughout:
        for problem in family.problems:
            orpd.solve(problem, "icoa", evaluations=20, jobs=1)  # This caches the reference and its model.
        usual, usual_seconds = values_and_seconds(family.problems)
        for name, change in family.changes.items():
            if not wanted or name in wanted:
                with change:
                    values, seconds = values_and_seconds(family.problems)
                percent = 100 * (values - usual) / abs(usual)
                ratio = np.exp(np.log(seconds / usual_seconds).mean())
                yield [name, f"{percent.max():+.4f}%", f"{percent.mean():+.4f}%", f"{ratio:.2f}"]


def main(words: list[str]) -> None:
    changes = [word for word in words if word not in FAMILIES]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in [word for word in words if word in FAMILIES] or FAMILIES:
            for row in rows_of(FAMILIES[name](Path(folder)), changes):
                rows.append([name, *row])
                print(*rows[-1], file=sys.stderr, flush=True)
    print(text_table(["Family", "Change", "Worst loss", "Mean loss", "Time ratio"], rows, "llrrr"))


if __name__ == "__main__":
    main(sys.argv[1:])
