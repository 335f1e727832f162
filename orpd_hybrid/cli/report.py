"""Defines the command `orpd report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from orpd_hybrid.cli import options
from orpd_hybrid.cli.compare import Proposed, show_comparison
from orpd_hybrid.cli.output import progress_display
from orpd_hybrid.errors import InputError


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that `orpd compare` wrote.")],
    proposed: Proposed = None,
    json: options.Json = False,
    verbose: options.Verbose = False,
) -> None:
    """Rebuild a comparison's report from its stored runs."""
    with progress_display() as progress:
        progress("report", None)
        if not folder.is_dir():  # This is checked before the library is imported, which takes seconds.
            raise InputError(f"{folder}: there is no campaign.json here. Give a folder that `orpd compare` wrote.")
        from orpd_hybrid.api import rebuild

        comparison = rebuild(folder, proposed)
    show_comparison(comparison, folder, json, verbose)
