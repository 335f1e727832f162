"""Loads a command's study. A missing file is reported first, because importing the library takes seconds."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import orpd_hybrid as orpd
from orpd_hybrid.cli.output import warn
from orpd_hybrid.core.objectives import objective_named, stored_objective
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.own import OwnObjective
from orpd_hybrid.study.locate import locate
from orpd_hybrid.study.standard import STANDARD
from orpd_hybrid.util.files import require_file


def input_files(study: str | Path) -> list[Path]:
    """Return every file that the study reads, after checking that the study's file and its network exist."""
    require_file(path := locate(study))
    if path.suffix.lower() != ".toml":
        return [path]
    from orpd_hybrid.study.file import read_study

    study_file = read_study(path)
    require_file(Path(str(study_file.study.network)))
    return study_file.paths


def own_objectives_of(study: str | Path) -> dict[str, Objective]:
    """Return the objectives that the study's file defines, by name, without reading its network."""
    require_file(path := locate(study))
    if path.suffix.lower() != ".toml":
        return {}
    from orpd_hybrid.study.file import read_study

    return {name: OwnObjective(name) for name in read_study(path).study.objectives}


def require_studies(studies: list[str], objectives: list[str]) -> None:
    """Refuse a missing file or a mistyped objective before any network is read."""
    for study in studies:
        if study != STANDARD:
            input_files(study)
            own = own_objectives_of(study)
            for objective in objectives:
                objective_named(objective, own)


def load(
    study: str | Path,
    objective: str | None,
    continuous: bool,
    progress: Callable[[str, float | None], None],
    **keys: Any,
) -> "orpd.Problem":
    """Load the problem, after the quick checks of the objective's name and of the files."""
    if objective is not None:
        stored_objective(objective)
    input_files(study)
    announce_loading(progress)
    return orpd.load(study, objective, discrete=not continuous, **keys)


def announce_loading(progress: Callable[[str, float | None], None]) -> None:
    """Report the "loading" step, and warn of the delay if the power flow has yet to be compiled."""
    progress("loading", None)
    from orpd_hybrid.flow.batch import run_batch
    from orpd_hybrid.flow.cache import is_compiled

    if not is_compiled(run_batch):
        warn("Compiling the power flow for this processor. That takes up to a minute, and later runs skip it.")
