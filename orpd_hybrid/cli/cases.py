"""Defines the command `orpd cases`."""

import csv
import tomllib

from orpd_hybrid.cli.output import show
from orpd_hybrid.study.locate import built_in_studies, grid_of
from orpd_hybrid.study.standard import STANDARD, known_values, standard_problems
from orpd_hybrid.util.text import table


def cases() -> None:
    """List the built-in studies and the standard set of problems."""
    paths = built_in_studies()
    folder = next(iter(paths.values())).parent
    rows: list[list[str]] = []
    # Counting buses and controls would load every network, so the counts come from a file that a test checks.
    sizes = {name: counts for name, *counts in csv.reader((folder / "sizes.csv").read_text("utf-8").splitlines())}
    studies = {name: tomllib.loads(path.read_text("utf-8")) for name, path in paths.items()}
    for name, study in studies.items():
        if rows and name == grid_of(name):
            rows.append([""] * 5)
        description = study["description"]
        while "evaluations" not in study:
            study = studies[study["extends"]]
        rows.append([name, *sizes[name], str(study["evaluations"]), description])
    show(table(["Study", "Buses", "Controls", "Evaluations", "Description"], rows, "lrrrl"))
    show(f"\nThe fixed set that `orpd compare {STANDARD}` runs:\n\n{_standard_table()}")
    show(f"\nTheir files and sources are in {folder}")
    show("To find the one that a paper used: orpd check auto SOLUTION --claim loss=VALUE")


def _standard_table() -> str:
    values = known_values()
    rows = []
    for number, (study, objective, evaluations, _) in enumerate(standard_problems(), start=1):
        known = values[study, objective]
        rows.append([str(number), study, objective, str(evaluations), f"{float(known['best']):.7g}", known["bound"]])
    return table(["No.", "Study", "Objective", "Evaluations", "Best known", "Proven bound"], rows, "rllrrr")
