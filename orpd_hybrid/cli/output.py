"""Results go to standard output; progress and warnings go to standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from orpd_hybrid.util.text import printable

if TYPE_CHECKING:
    from orpd_hybrid.report.terminal.screen import Screen

_SECONDS_BETWEEN_LOG_LINES = 10


def show(text: str) -> None:
    print(printable(text.rstrip("\n")), flush=True)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show_answer(answer: "Screen | str", notices: Sequence[str], verbose: bool) -> None:
    """Print an answer with its notices. An answer that is a string, such as JSON, is never shortened, nor are they."""
    if isinstance(answer, str):
        for notice in notices:
            warn(f"Note: {notice}")
        show(answer)
        return
    from orpd_hybrid.report.terminal.shortening import notes_section

    for block in answer.with_notes(notes_section(notices)).blocks(verbose):
        (warn if block.is_note else show)(block.text)


@contextmanager
def progress_display() -> Iterator[Callable[[str, float | None], None]]:
    """Show progress on standard error.

    Yield a function that takes the current step's name, and the fraction of it that is done (None if unknown).
    """
    if not sys.stderr.isatty():
        yield _progress_log()
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:

        def update(step: str, share_done: float | None) -> None:
            if bar.tasks and bar.tasks[0].description != step:
                bar.remove_task(bar.tasks[0].id)
            task = bar.tasks[0].id if bar.tasks else bar.add_task(step, total=None)
            if share_done is not None:
                bar.update(task, total=1, completed=share_done)

        yield update


def _progress_log() -> Callable[[str, float | None], None]:
    """Return a progress function for a log file, which prints a line now and then, and none for short work."""
    last_line = time.monotonic()

    def update(step: str, share_done: float | None) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LOG_LINES:
            last_line = time.monotonic()
            warn(f"{step} ..." if share_done is None else f"{step}: {share_done:.0%}")

    return update
