"""`orpd.load`: from a name, a path or a pandapower net to a Problem."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, refuse_if_any, require_choice
from orpd_hybrid.formats.matpower.file import read_case
from orpd_hybrid.formats.matpower.system import matpower_system
from orpd_hybrid.formats.pandapower.files.net_file import copy_net, read_net
from orpd_hybrid.formats.pandapower.study.system import pandapower_system
from orpd_hybrid.formats.selection import foreign_keys
from orpd_hybrid.formats.summary import summary
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.file import locate, read_study
from orpd_hybrid.study.objectives import OBJECTIVES
from orpd_hybrid.study.schema import Study
from orpd_hybrid.verify.agreement import require_same_network

_PANDAPOWER_SUFFIXES = (".json", ".xlsx")
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")


def load(study: str | os.PathLike[str] | Any, objective: str | None = None, discrete: bool = True) -> Problem:
    """Read a built-in study, a study file, a bare network file or a pandapower net, which is left as it is.

    `objective` is "loss", "tvd" or "lindex"; by default the study's own. With `discrete=False`, taps and shunts take
    any value in their ranges.
    """
    if objective is not None:
        require_choice("objective", objective, OBJECTIVES)
    if isinstance(study, str | os.PathLike):
        path = locate(study if isinstance(study, str) else Path(study))
        name, place = path.stem, str(path)
        settings = read_study(path) if path.suffix.lower() == ".toml" else Study(network=place)
        system = read_system(settings, place)
    elif "pandapower" in sys.modules and isinstance(study, sys.modules["pandapower"].pandapowerNet):
        name = place = (study.get("name").strip() if isinstance(study.get("name"), str) else "") or "net"
        settings = Study()
        system = _summarised(pandapower_system(copy_net(study, place), settings, place), settings, is_matpower=False)
    else:
        raise InputError(
            f"load: cannot read a {type(study).__name__}. Give a built-in study's name, a path or a pandapower net."
        )
    problem = Problem(name, system, objective or settings.objective, bool(discrete), settings.evaluations)
    require_same_network(problem, place)
    return problem


def read_system(study: Study, place: str) -> System:
    """Read the study's network, and make its controls and limits."""
    path = Path(str(study.network))
    if path.suffix.lower() in _PICKLE_SUFFIXES:
        raise InputError(f"{path}: a pickle can run any code, so it is not read. Save the net with pandapower.to_json.")
    is_matpower = path.suffix.lower() not in _PANDAPOWER_SUFFIXES
    refuse_if_any(place, list(foreign_keys(study, "MATPOWER case" if is_matpower else "pandapower net")))
    if is_matpower:
        return _summarised(matpower_system(read_case(path), study, place), study, is_matpower)
    return _summarised(pandapower_system(read_net(path), study, place), study, is_matpower)


def _summarised(system: System, study: Study, is_matpower: bool) -> System:
    return replace(system, notices=(*summary(system, study, is_matpower), *system.notices))
