"""Defines the `orpd` command, which parses arguments, calls the library and sets the exit status.

Commands import the library inside their functions, so that `orpd --help` answers at once.
"""

import gc
import io
import sys
from typing import Annotated

import typer

from orpd_hybrid.cli.bound import bound
from orpd_hybrid.cli.cases import cases
from orpd_hybrid.cli.check import check
from orpd_hybrid.cli.compare import compare
from orpd_hybrid.cli.help import GroupedCommand
from orpd_hybrid.cli.init import init
from orpd_hybrid.cli.output import warn
from orpd_hybrid.cli.pareto import pareto
from orpd_hybrid.cli.refine import refine
from orpd_hybrid.cli.report import report
from orpd_hybrid.cli.solve import solve
from orpd_hybrid.errors import InputError, VerificationError

BAD_INPUT = 2
DISAGREEMENT = 3
INTERRUPTED = 130
# The garbage collector runs after this many net allocations of objects. Python's default is 700. A higher count
# collects less often, but lets more garbage wait in memory.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 1_000_000

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (solve, check, refine, pareto, compare, report, bound, init, cases):
    app.command(cls=GroupedCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        from orpd_hybrid.util.build import build_digest

        print(f"orpd-hybrid {version('orpd-hybrid')} (build {build_digest()})")
        raise typer.Exit


@app.callback()
def _orpd(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Optimal reactive power dispatch by ICOA and Ipopt, with every result judged by pandapower.

    Try `orpd solve ieee30`. `orpd COMMAND --help` has a command's options and examples.
    """


def run() -> None:
    """Run the command as a process of its own, with the garbage collector tuned for a short life.

    Importing the libraries makes a million objects that live until the end. Python's collector would search them for
    garbage again and again, and once more at the exit, which costs a fifth of a short command's time.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and turn refused input, failed verification and Ctrl-C into messages and exit statuses."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="orpd")
    except (InputError, VerificationError) as error:
        warn(f"Error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else DISAGREEMENT)
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            warn("Interrupted.")
        raise
    except Exception as error:
        # Ctrl-C inside compiled code, or during an import, surfaces as some other error.
        if not _was_interrupted(error):
            raise
        warn("Interrupted.")
        sys.exit(INTERRUPTED)


def _was_interrupted(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _was_interrupted(error.__cause__ or error.__context__)
    )
