"""Python's side of a run in Octave or MATLAB. The other side is bridge/orpd_serve.m."""

import math
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.population.objective import DIVERGED, BudgetExhausted, CountedObjective
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.deadline import NEVER
from orpd_hybrid.util.text import printable
from orpd_hybrid.workers.program import Program, borrowed_program

_BRIDGE = Path(__file__).parent / "bridge"
_MARK = b"<orpd>"
_START_SECONDS = 120
# A function has this long to end once it is told to, and to make its first evaluation if the time limit has passed.
_GRACE_SECONDS = 2
_MAX_SHOWN_BYTES = 100_000  # the most of a function's printing that is passed on in one run


class Call(NamedTuple):
    """What one run needs. `files` has the function `orpd_call(lb, ub, fobj)`, and everything that it uses."""

    files: Mapping[str, bytes]
    seed: int
    lower: Floats  # This and `upper` are matrices, in the shape that the function gets.
    upper: Floats
    # A candidate x of the function stands for the controls origin + scale * x.
    origin: Floats
    scale: Floats
    timeout: float


class Scorer:
    """Scores a function's candidates up to its budget. A user's plain function may stand for the objective."""

    def __init__(self, objective: Callable[[Floats], Any], budget: int) -> None:
        self._objective = objective
        self.budget = budget
        self.used = 0
        self.deadline = objective._deadline if isinstance(objective, CountedObjective) else NEVER

    def __call__(self, x: Floats) -> Floats:
        """Return the fitness of each row of x, or NaN if the run has to end."""
        rows = x[: self.budget - self.used]
        self.used += len(rows)
        with suppress(BudgetExhausted):
            fitness = self._fitness(rows) if len(rows) else rows
            if len(rows) == len(x):
                return fitness
        return np.full(len(x), np.nan)

    def _fitness(self, rows: Floats) -> Floats:
        if isinstance(self._objective, CountedObjective):
            return self._objective._score_despite_nan(rows)
        return np.fmin([DIVERGED if np.isnan(row).any() else self._objective(row) for row in rows], DIVERGED)


class Failure(NamedTuple):
    identifier: str
    message: str
    stack: tuple[tuple[str, int], ...] = ()  # the name in `Call.files` and the line of each call, innermost first


def matlab_command() -> tuple[str, ...]:
    """Return the command that starts the program named by ORPD_MATLAB, or else Octave, or else MATLAB."""
    wanted = os.environ.get("ORPD_MATLAB")
    program = next(filter(None, map(shutil.which, [wanted] if wanted else ["octave-cli", "octave", "matlab"])), None)
    if program is None and wanted:
        raise InputError(f"ORPD_MATLAB is '{wanted}', which is no program. Give the path of octave-cli or matlab.")
    if program is None:
        raise InputError(
            "An .m file needs Octave or MATLAB, and neither is on the path. Install Octave (https://octave.org), or "
            "set ORPD_MATLAB to the path of octave-cli or matlab."
        )
    program = os.path.abspath(program)
    if "matlab" in Path(program).name.lower():
        return program, "-singleCompThread", "-batch", "orpd_serve('matlab')"
    return program, "--quiet", "--norc", "--no-history", "--no-window-system", "--eval", "orpd_serve('octave')"


def run_call(call: Call, scorer: Scorer) -> Failure | None:
    """Run the function until it returns, or its budget or time is spent. Return its error, if it had one before."""
    with borrowed_program(matlab_command(), str(_BRIDGE)) as program, _folder_for(program, call.files) as folder:
        run = _Run(program, call, scorer)
        run.start(folder)
        failure = run.serve(folder)
    return None if run.is_stopped else failure


@contextmanager
def _folder_for(program: Program, files: Mapping[str, bytes]) -> Iterator[Path]:
    """Yield a new folder with these files. Each run has its own, so that none reads what another has written."""
    folder = Path(f"{program.scratch_prefix}{program.tasks}")
    folder.mkdir(mode=0o700)
    try:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        yield folder.resolve()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class _Run:
    def __init__(self, program: Program, call: Call, scorer: Scorer) -> None:
        self._program = program
        self._call = call
        self._scorer = scorer
        self._printed_bytes = 0
        self._ends_at = math.inf
        self.is_stopped = False  # whether the budget or the time is spent, so that nothing more can count

    def start(self, folder: Path) -> None:
        call = self._call
        seed = divmod(call.seed % 2**64, 2**32)
        for array in (list(str(folder).encode()), seed, call.lower, call.upper, len(call.origin)):
            matrix = np.atleast_2d(array)
            for numbers in (np.array(matrix.shape), matrix):
                if self._receive(time.monotonic() + _START_SECONDS) is None:
                    raise InputError(
                        f"{self._program.command[0]} did not start. Check that it runs by itself, or set ORPD_MATLAB "
                        "to the path of an octave-cli or a matlab that does."
                    )
                self._send(numbers)
        self._ends_at = max(self._scorer.deadline.at, time.monotonic() + _GRACE_SECONDS)

    def serve(self, folder: Path) -> Failure | None:
        """Score the function's candidates until it ends."""
        call = self._call
        while message := self._receive(min(time.monotonic() + call.timeout, self._ends_at)):
            kind, _, digits = message.partition(b" ")
            content = bytes.fromhex(digits.decode())
            if kind == b"ended":
                self._send(np.zeros(1))
                return _failure(content.decode(errors="replace"), folder)
            self._send(self._score(np.frombuffer(content).reshape(-1, len(call.origin))))
        self._program.close()
        if not self._program.timed_out:
            return Failure("", f"{Path(self._program.command[0]).name} crashed or was killed during the run")
        if time.monotonic() < self._ends_at:
            return Failure(
                "",
                f"it did not call fobj for {call.timeout:g} s, and was stopped. If it is only slow, give it a longer "
                "limit with the option timeout",
            )
        self.is_stopped |= self._scorer.used > 0
        return Failure("", "it did not call fobj within the time limit")

    def _score(self, x: Floats) -> Floats:
        scorer = self._scorer
        fitness = scorer(self._call.origin + self._call.scale * x)
        if not self.is_stopped and (math.isnan(fitness[0]) or scorer.used == scorer.budget):
            self.is_stopped = True
            self._ends_at = time.monotonic() + _GRACE_SECONDS
        return fitness

    def _send(self, numbers: Floats) -> None:
        self._program.write(numbers.astype(">f8").tobytes().hex().encode())

    def _receive(self, due: float) -> bytes | None:
        """Return the next message, or None if the program has ended. Pass on whatever it prints before that."""
        while line := self._program.read_line(due):
            printed, mark, message = line.rpartition(_MARK)
            if not (mark and message.startswith((b"score ", b"next ", b"ended ")) and message.endswith(b"\n")):
                self._show(line)
                continue
            if printed:
                self._show(printed)
            return message
        return None

    def _show(self, printed: bytes) -> None:
        room = _MAX_SHOWN_BYTES - self._printed_bytes
        self._printed_bytes += len(printed)
        if room >= 0 and sys.stderr:
            rest = "\n[The rest of this run's output is not shown.]\n" if len(printed) > room else ""
            text = printed[:room].decode(errors="replace").replace("\r", "").expandtabs()
            sys.stderr.write(printable(text) + rest)


def _failure(described: str, folder: Path) -> Failure | None:
    if "\0" not in described:
        return None
    prefix = f"{folder}{os.sep}"
    identifier, message, *frames = described.split("\0")
    calls = zip(frames[::2], frames[1::2], strict=False)
    stack = [(Path(file).relative_to(folder).as_posix(), int(line)) for file, line in calls if file.startswith(prefix)]
    return Failure(identifier, message.replace(prefix, ""), tuple(stack))
