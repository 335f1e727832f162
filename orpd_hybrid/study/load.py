"""`orpd.load`: from a name or a path to a Problem."""

import os
from pathlib import Path

from orpd_hybrid.errors import InputError, require_choice
from orpd_hybrid.network.matpower_file import read_case
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.file import locate, read_study
from orpd_hybrid.study.matpower import matpower_system
from orpd_hybrid.study.objectives import OBJECTIVES
from orpd_hybrid.study.schema import Study
from orpd_hybrid.study.system import System
from orpd_hybrid.verify.agreement import require_same_network


def load(study: str | os.PathLike[str], objective: str | None = None, discrete: bool = True) -> Problem:
    """Read a built-in study, a study file or a bare network file.

    `objective` is "loss", "tvd" or "lindex"; by default the study's own. With `discrete=False`, taps and shunts take
    any value in their ranges.
    """
    if objective is not None:
        require_choice("objective", objective, OBJECTIVES)
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"load: cannot read a {type(study).__name__}. Give a built-in study's name or a path.")
    path = locate(study if isinstance(study, str) else Path(study))
    settings = read_study(path) if path.suffix.lower() == ".toml" else Study(network=str(path))
    system = read_system(settings, str(path))
    problem = Problem(path.stem, system, objective or settings.objective, bool(discrete), settings.evaluations)
    require_same_network(problem, str(path))
    return problem


def read_system(study: Study, place: str) -> System:
    """Read the study's network, and make its controls and limits."""
    return matpower_system(read_case(Path(str(study.network))), study, place)
