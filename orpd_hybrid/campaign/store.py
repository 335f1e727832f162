"""Reads and writes the folder of a comparison of methods. Every other result file is made from its journal.

`campaign.json` holds the comparison's definition, and is replaced whole before a call adds anything to it.
`journal.jsonl` gains one line for each piece of finished work. A line counts only when it is complete, so an
interrupted write loses only that piece of work.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from orpd_hybrid.campaign.experiment import FORMAT, Experiment
from orpd_hybrid.campaign.growth import StoredExperiment, conflicts, grown
from orpd_hybrid.campaign.records import Campaign, Entry, RunsEntry, ValueEntry
from orpd_hybrid.campaign.sheets import CONTROL_COLUMNS, RUN_COLUMNS, control_rows, run_rows
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.tables.writing import to_csv
from orpd_hybrid.util.files import read_text, write_atomically

EXPERIMENT = "campaign.json"
JOURNAL = "journal.jsonl"
LOCK = ".lock"
_SHEETS = {"runs.csv": (RUN_COLUMNS, run_rows), "controls.csv": (CONTROL_COLUMNS, control_rows)}
_TABLES = ("summary", "times", "tests", "ranks", "versus", "curves", "targets")
_FILES = (JOURNAL, *_SHEETS, *(f"{name}.csv" for name in _TABLES), "report.html", "figures", "tables")
_MAX_EXPERIMENT_BYTES = 500_000_000
_ENTRY: TypeAdapter[RunsEntry | ValueEntry] = TypeAdapter(Entry)


@dataclass
class Journal:
    """The content of journal.jsonl, sorted into what fits the stored definition and what does not."""

    entries: list[RunsEntry | ValueEntry] = field(default_factory=list)
    strays: list[RunsEntry | ValueEntry] = field(default_factory=list)  # These name what the definition lacks.
    unreadable_lines: int = 0
    whole_bytes: int = 0  # the length of the file without an incomplete last line

    @classmethod
    def read(cls, path: Path, experiment: Experiment) -> "Journal":
        journal = cls()
        if not path.exists():
            return journal
        with path.open("rb") as stream:
            for line in stream:
                if not line.endswith(b"\n"):
                    break
                journal.whole_bytes += len(line)
                try:
                    entry = _ENTRY.validate_json(line)
                except ValueError:
                    journal.unreadable_lines += bool(line.strip())
                else:
                    (journal.entries if _fits(entry, experiment) else journal.strays).append(entry)
        return journal


def _fits(entry: RunsEntry | ValueEntry, experiment: Experiment) -> bool:
    fits = entry.problem < len(experiment.problems)
    if isinstance(entry, RunsEntry):
        fits &= entry.method < len(experiment.methods) and all(run.seed in experiment.seeds for run in entry.runs)
    return fits


class Store:
    """An open campaign folder. Create a Store through `opened`, which holds the folder's lock.

    `campaign` has the folder's results, and its experiment includes `wanted`. Nothing is written before `begin`.
    """

    def __init__(self, folder: Path, wanted: Experiment | None) -> None:
        self.folder = folder
        is_new = wanted is not None and not (folder / EXPERIMENT).exists()
        held = StoredExperiment(**dict(wanted)) if wanted and is_new else _read_experiment(folder / EXPERIMENT)
        journal = Journal.read(folder / JOURNAL, held)
        self._stored = _with_wanted(folder, held, wanted, journal) if wanted else held
        self._is_saved = not is_new and self._stored.model_dump() == held.model_dump()
        self._whole_bytes = journal.whole_bytes
        self.damaged_lines = journal.unreadable_lines + len(journal.strays)
        self.campaign = Campaign(self._stored.in_order())
        self._wanted_keys = {problem.key for problem in wanted.problems} if wanted else set()
        self._first_references: dict[int, ValueEntry] = {}
        # Sorting an order's positions inverts it, from the journal's positions to the campaign's.
        problems = np.argsort(self._stored.problem_order).tolist()
        methods = np.argsort(self._stored.method_order).tolist()
        for entry in journal.entries:
            self._take(_moved(entry, problems, methods))

    def begin(self) -> None:
        """Store the definition, and cut off the journal's incomplete last line. Call this before `append`."""
        if not self._is_saved:
            write_atomically(self.folder / EXPERIMENT, self._stored.model_dump_json() + "\n")
        with _as_input_errors(self.folder / JOURNAL), (self.folder / JOURNAL).open("ab") as stream:
            stream.truncate(self._whole_bytes)

    def _take(self, entry: RunsEntry | ValueEntry) -> None:
        """Add the entry to the campaign.

        A reference that was lowered from the best run is withdrawn when a better run comes. It is then lowered again
        from that run, as it would be if one call had made them all. That needs the problem, so it must be wanted.
        """
        campaign = self.campaign
        problem = entry.problem
        if entry.kind == "reference":
            self._first_references.setdefault(problem, entry)
        first = self._first_references.get(problem)
        is_lowered = campaign.references.get(problem) is not first
        is_wanted = campaign.experiment.problems[problem].key in self._wanted_keys
        may_withdraw = is_lowered and is_wanted and entry.kind == "runs"
        best_before = campaign.best_feasible(problem) if may_withdraw else None
        campaign.add(entry)
        if first and may_withdraw and campaign.best_feasible(problem) is not best_before:
            campaign.add(first)

    def append(self, entry: RunsEntry | ValueEntry) -> None:
        """Add finished work to the campaign, the journal and the sheets."""
        self._take(entry)
        line = _moved(entry, self._stored.problem_order, self._stored.method_order).model_dump_json()
        _append(self.folder / JOURNAL, line.encode() + b"\n", durably=True)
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

    `experiment` has the problems, methods and seeds that the folder is to include. With None, it gains nothing.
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
            store = Store(folder, experiment)
        yield store
    finally:
        lock.release()


def _with_wanted(folder: Path, held: StoredExperiment, wanted: Experiment, journal: Journal) -> StoredExperiment:
    """Return the folder's definition with `wanted` added. Refuse if that would give a stored run another meaning."""
    made = [entry for entry in journal.entries if isinstance(entry, RunsEntry)]
    if found := list(dict.fromkeys(conflicts(held, wanted, made))):
        raise InputError(
            f"{folder}: this folder holds a different experiment ({'; '.join(found[:6])}). Use what it holds, give a "
            "changed method or problem a new name, or choose another folder."
        )
    stored = grown(held, wanted, made)
    if any(_fits(entry, stored) for entry in journal.strays):
        raise InputError(
            f"{folder}: {JOURNAL} has work that {EXPERIMENT} does not define, and it would be taken for the new runs. "
            "Restore both files from the same time, or choose another folder."
        )
    return stored


def _moved(entry: RunsEntry | ValueEntry, problems: list[int], methods: list[int]) -> RunsEntry | ValueEntry:
    """Return the entry with the positions of its problem and its method looked up in these lists."""
    positions = {"problem": problems[entry.problem]}
    if isinstance(entry, RunsEntry):
        positions["method"] = methods[entry.method]
    return entry.model_copy(update=positions)


def _read_experiment(path: Path) -> StoredExperiment:
    text = read_text(path, _MAX_EXPERIMENT_BYTES)
    try:
        document = json.loads(text)
        if (found := document["format"]) == FORMAT:
            return StoredExperiment.model_validate(document)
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
