"""Reads and writes the folder of a comparison of methods. Every other result file is made from its journal.

`campaign.json` holds the comparison's definition, and is written once. `journal.jsonl` gains one line for each piece of
finished work. A line counts only when it is complete, so an interrupted write loses only that piece of work.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from orpd_hybrid.campaign.experiment import FORMAT, Experiment
from orpd_hybrid.campaign.records import Campaign, Entry, RunsEntry, ValueEntry
from orpd_hybrid.campaign.sheets import CONTROL_COLUMNS, RUN_COLUMNS, control_rows, run_rows
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.tables.writing import to_csv
from orpd_hybrid.util.files import read_text, write_atomically

EXPERIMENT = "campaign.json"
JOURNAL = "journal.jsonl"
LOCK = ".lock"
_SHEETS = {"runs.csv": (RUN_COLUMNS, run_rows), "controls.csv": (CONTROL_COLUMNS, control_rows)}
_FILES = (JOURNAL, *_SHEETS, "summary.csv", "times.csv", "tests.csv", "ranks.csv", "report.html", "figures", "tables")
_MAX_EXPERIMENT_BYTES = 500_000_000
_ENTRY: TypeAdapter[RunsEntry | ValueEntry] = TypeAdapter(Entry)


class Store:
    """An open campaign folder. Create a Store through `opened`, which holds the folder's lock."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder = folder
        self.campaign = Campaign(experiment)
        self.damaged_lines = 0
        self._read_journal()

    def _read_journal(self) -> None:
        """Load the valid lines of the results log, count its damaged lines, and cut off an incomplete last line."""
        with (self.folder / JOURNAL).open("a+b") as stream:
            stream.seek(0)
            whole = 0
            for line in stream:
                if not line.endswith(b"\n"):
                    break
                whole += len(line)
                if entry := self._entry(line):
                    self.campaign.add(entry)
                elif line.strip():
                    self.damaged_lines += 1
            stream.truncate(whole)

    def _entry(self, line: bytes) -> RunsEntry | ValueEntry | None:
        experiment = self.campaign.experiment
        try:
            entry = _ENTRY.validate_json(line)
        except ValueError:
            return None
        fits = entry.problem < len(experiment.problems)
        if isinstance(entry, RunsEntry):
            fits &= entry.method < len(experiment.methods) and all(run.seed in experiment.seeds for run in entry.runs)
        return entry if fits else None

    def append(self, entry: RunsEntry | ValueEntry) -> None:
        _append(self.folder / JOURNAL, entry.model_dump_json().encode() + b"\n", durably=True)
        if isinstance(entry, RunsEntry):
            for name, (_, rows) in _SHEETS.items():
                # Excel on Windows locks a file that it has open. A locked CSV file must not stop the runs, since the
                # CSV files are written again at the end.
                with suppress(InputError):
                    _append(self.folder / name, to_csv(rows(self.campaign, entry)))

    def rewrite_sheets(self, skip_failed: bool = False) -> list[str]:
        """Rewrite runs.csv and controls.csv, ordered by problem and method.

        Return a notice for each file that cannot be written. `skip_failed` leaves out the failed runs, which are about
        to be tried again.
        """
        entries = list(self.campaign.entries())
        notices = []
        if skip_failed:
            for entry in entries:
                entry.runs = [run for run in entry.runs if not run.error]
        for name, (columns, rows) in _SHEETS.items():
            blocks = (to_csv(rows(self.campaign, entry)) for entry in entries)
            try:
                with self.writing_results():
                    write_atomically(self.folder / name, b"".join([to_csv([columns]), *blocks]))
            except InputError as error:
                notices.append(str(error))
        return notices

    @contextmanager
    def writing_results(self) -> Iterator[None]:
        """Add advice to the error if a result file cannot be written.

        The usual cause is that another program has it open.
        """
        try:
            yield
        except InputError as error:
            if not isinstance(error.__context__, OSError):
                raise
            place = str(error).partition(": cannot be ")[0]
            raise InputError(
                f"{place}: cannot be written ({error.__context__.strerror}), so it is not up to date. If it is open in "
                "Excel or a viewer, close it; otherwise check its permissions and the room on its disk. The runs are "
                f"stored, and `orpd report {self.folder}` writes the result files again."
            ) from None


@contextmanager
def opened(folder: Path, experiment: Experiment | None = None) -> Iterator[Store]:
    """Lock and open the folder of a comparison of methods, creating it if needed.

    `experiment` defines the comparison's problems, methods and seeds. If it is None, the stored definition is used.
    """
    with _as_input_errors(folder):
        if experiment is None and not (folder / EXPERIMENT).is_file():
            raise InputError(f"{folder}: there is no {EXPERIMENT} here. Give a folder that `orpd compare` wrote.")
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: this is a file. Give the name of a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / EXPERIMENT).exists() and (taken := [name for name in _FILES if (folder / name).exists()]):
            raise InputError(
                f"{folder}: this holds {abridge(taken)} but no {EXPERIMENT}, so they are from other work and would "
                "be overwritten. Choose another folder."
            )
        lock = FileLock(folder / LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{folder}: another campaign is writing to this folder. Wait for it to end, or choose another folder."
            ) from None
    try:
        with _as_input_errors(folder):
            store = Store(folder, _stored_experiment(folder, experiment))
        yield store
    finally:
        lock.release()


def _stored_experiment(folder: Path, wanted: Experiment | None) -> Experiment:
    """Return the definition of the comparison (its problems, methods and seeds) that the folder holds.

    A new folder stores `wanted`, and a folder that holds a different definition is refused.
    """
    path = folder / EXPERIMENT
    if wanted and not path.exists():
        write_atomically(path, wanted.model_dump_json() + "\n")
        return wanted
    held = _read_experiment(path)
    if wanted and (differences := list(dict.fromkeys(held.differences(wanted)))):
        raise InputError(
            f"{folder}: this folder holds a different experiment ({'; '.join(differences[:6])}). "
            "Choose another folder, or repeat the first command to resume that one."
        )
    return held


def _read_experiment(path: Path) -> Experiment:
    text = read_text(path, _MAX_EXPERIMENT_BYTES)
    try:
        document = json.loads(text)
        if (found := document["format"]) == FORMAT:
            return Experiment.model_validate(document)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{path}: this file is damaged, or is not from `orpd compare`. Restore it, or choose another folder."
        ) from None
    raise InputError(f"{path}: its format is {found!r}, and this release reads format {FORMAT}. Upgrade orpd-hybrid.")


def _append(path: Path, content: bytes, durably: bool = False) -> None:
    """Append all of `content` to the file, or none of it if the write fails. With `durably`, also sync it to disk."""
    with _as_input_errors(path), path.open("ab", buffering=0) as stream:
        size = stream.tell()
        rest = memoryview(content)
        try:
            while rest:
                rest = rest[stream.write(rest) :]
            if durably:
                os.fsync(stream.fileno())
        except BaseException:
            stream.truncate(size)
            raise


@contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Check its permissions and the room on its disk. "
            "Runs that were stored are kept, and the same command resumes."
        ) from None
