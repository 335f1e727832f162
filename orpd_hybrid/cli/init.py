"""Defines the command `orpd init`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from orpd_hybrid.cli import options
from orpd_hybrid.cli.loading import load
from orpd_hybrid.cli.output import progress_display, show, warn
from orpd_hybrid.errors import InputError
from orpd_hybrid.util.files import require_writable, write_atomically

if TYPE_CHECKING:
    from orpd_hybrid.study.schema import Study


def init(
    network: Annotated[
        Path, Argument(metavar="NETWORK", help="A network file, or a study with only network and [tables].")
    ],
    out: Annotated[
        Path | None, Option(metavar="STUDY.toml", help="Default: the network's name, in the current folder.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the study if it exists.")] = False,
    all_controls: options.AllControls = False,
) -> None:
    """Write a study file of a network's controls and limits."""
    network = network.expanduser()
    study = _only_tables(network)
    if study is None and network.suffix.lower() in ("", ".toml"):
        raise InputError(
            f"{network}: this is not a network file. Give a file such as .m, .raw, .json or .xlsx. "
            f'To build on a study, write a file with the line extends = "{network.as_posix()}".'
        )
    out = out or Path(f"{network.stem}.toml")
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a study's name ends in .toml. Give such a name to --out.")
    require_writable(out)
    if out.exists() and not force:
        raise InputError(f"{out}: this file exists. Give another name with --out, or replace it with --force.")
    with progress_display() as progress:
        problem = load(network, None, False, progress, all_controls=all_controls)

    from orpd_hybrid.formats.template import template

    tables = None
    if study is not None:
        network = Path(str(study.network))
        tables = study.tables
        tables = tables.model_copy(update={"lines": tables.lines and _as_seen_from(out, Path(tables.lines))})
    write_atomically(out, template(problem, _as_seen_from(out, network), tables, all_controls))
    for notice in problem.system.notices:
        warn(f"Note: {notice}")
    show(f"Wrote {out}. Edit it, then run orpd solve on it.")


def _only_tables(path: Path) -> "Study | None":
    """Return the study at `path` if it has only the keys `network` and `tables`, and otherwise None.

    A network given as bus and line tables may need such a study to be readable, so `init` accepts it as a network.
    """
    if path.suffix.lower() != ".toml" or not path.is_file():
        return None
    from orpd_hybrid.study.file import read_study

    study = read_study(path).study
    return study if study.model_fields_set == {"network", "tables"} else None


def _as_seen_from(study: Path, network: Path) -> str:
    """Return the network's path for use in a study file: relative if possible, so that both can move together."""
    whole = network.parent.resolve() / network.name
    try:
        text = Path(os.path.relpath(whole, study.parent.resolve())).as_posix()
    except ValueError:  # On Windows, a file on another drive has no relative path.
        text = whole.as_posix()
    if text != text.encode(errors="replace").decode():
        raise InputError(f"{network}: this path is not valid Unicode, so a study cannot hold it. Rename the file.")
    return f"./{text}" if text.startswith("~") else text
