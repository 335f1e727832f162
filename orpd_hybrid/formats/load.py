"""`orpd.load`: from a name, a path or a pandapower net to a Problem."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from orpd_hybrid.core.objectives import OBJECTIVES
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, refuse_if_any, require_choice
from orpd_hybrid.formats.base import NetworkFormat
from orpd_hybrid.formats.registry import FORMATS, format_of
from orpd_hybrid.formats.selection import unsupported_keys
from orpd_hybrid.formats.summary import summary
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.file import read_study
from orpd_hybrid.study.locate import locate
from orpd_hybrid.study.schema import Study
from orpd_hybrid.verify.agreement import require_same_network


def load(study: str | os.PathLike[str] | Any, objective: str | None = None, discrete: bool = True) -> Problem:
    """Read a built-in study, a study file, a bare network file or a pandapower net. A net is not modified.

    `objective` is "loss", "tvd" or "lindex"; by default the study's own. With `discrete=False`, taps and shunts take
    any value in their ranges.
    """
    if objective is not None:
        require_choice("objective", objective, OBJECTIVES)
    if isinstance(study, str | os.PathLike):
        path = locate(study if isinstance(study, str) else Path(study))
        name, place, (settings, _, notices) = path.stem, str(path), read_study(path)
        system = read_system(settings, place)
        system = replace(system, notices=(*system.notices, *notices))
    else:
        settings, (format_, name, network) = Study(), _from_memory(study)
        system = _system(format_, network, settings, place := name)
    problem = Problem(name, system, objective or settings.objective, bool(discrete), settings.evaluations)
    require_same_network(system, problem.evaluator, problem.as_it_stands, place)
    return problem


def read_system(study: Study, place: str) -> System:
    """Read the study's network, and make its controls and limits."""
    path = Path(str(study.network))
    format_ = format_of(path)
    refuse_if_any(place, list(unsupported_keys(study, format_)))
    return _system(format_, format_.read_for(path, study), study, place)


def _from_memory(given: object) -> tuple[NetworkFormat, str, Any]:
    for each in FORMATS.values():
        if found := each.from_memory(given):
            return each, *found
    raise InputError(
        f"load: cannot read a {type(given).__name__}. Give a built-in study's name, a path or a pandapower net."
    )


def _system(format_: NetworkFormat, network: Any, study: Study, place: str) -> System:
    system = format_.system(network, study, place)
    return replace(system, format=format_.name, notices=(*summary(system, study, format_), *system.notices))
