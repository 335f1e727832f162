"""Reads the standard set of problems from cases/standard/. It imports little, so that `orpd cases` answers at once."""

import csv
from importlib import resources
from pathlib import Path
from typing import NamedTuple

STANDARD = "standard"


class StandardProblem(NamedTuple):
    """A built-in study with an objective and a budget. `fingerprint` is the hash that the loaded problem must have."""

    study: str
    objective: str
    evaluations: int
    fingerprint: str


def standard_folder() -> Path:
    return Path(str(resources.files("orpd_cases"))) / STANDARD


def standard_problems() -> list[StandardProblem]:
    return [
        StandardProblem(row["study"], row["objective"], int(row["evaluations"]), row["fingerprint"])
        for row in _rows("problems.csv")
    ]


def known_values() -> dict[tuple[str, str], dict[str, str]]:
    """Return each problem's best known value, its bound and their sources, by study and objective. Only for reports."""
    return {(row.pop("study"), row.pop("objective")): row for row in _rows("values.csv")}


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((standard_folder() / name).read_text("utf-8").splitlines()))
