"""Runs another program, such as Octave, that serves many tasks through its pipes and never outlives this process."""

import math
import os
import secrets
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from orpd_hybrid.workers import guard

# A program is closed after this long without a task. Nothing else tells a Dask worker that a campaign has ended.
_IDLE_SECONDS = 20
_WATCH_SECONDS = 0.1
# More threads would compete with the other workers, and would make results depend on the number of cores.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A pool gives its workers this variable, so that it can delete their scratch folders after it has killed them.
POOL_PREFIX = "ORPD_SCRATCH_PREFIX"


def new_scratch_prefix() -> str:
    """Return the beginning of a path in the temporary folder that nothing else uses."""
    start = os.environ.get(POOL_PREFIX) or os.path.join(tempfile.gettempdir(), "orpd-")
    return f"{start}{secrets.token_hex(6)}-"


class Program:
    """A running program. Its standard output and standard error are read as one stream."""

    def __init__(self, command: tuple[str, ...], folder: str) -> None:
        self.command = command
        self.tasks = 0  # the number of tasks that it has finished
        self.timed_out = False
        # Folders whose paths start with this are deleted if this process dies.
        self.scratch_prefix = new_scratch_prefix()
        self._due = math.inf
        self._closed = threading.Event()
        self._killing = threading.Lock()
        pipe = subprocess.PIPE
        # In sessions of their own, the two processes do not get the terminal's Ctrl-C, which this process handles.
        self._process = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.STDOUT,
            cwd=folder,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )
        script = [sys.executable, "-I", "-S", guard.__file__, str(self._process.pid), self.scratch_prefix]
        self._guard = subprocess.Popen(script, stdin=pipe, stdout=subprocess.DEVNULL, start_new_session=True)
        assert self._process.stdin and self._process.stdout
        self._input = self._process.stdin
        self._output = self._process.stdout
        threading.Thread(target=self._watch, daemon=True).start()

    def write(self, content: bytes) -> None:
        """Send bytes to the program. If it has died, the next `read_line` shows that."""
        try:
            self._input.write(content)
            self._input.flush()
        except OSError:
            self._kill()

    def read_line(self, due: float) -> bytes:
        """Return the program's next line, or nothing if it has ended.

        If `time.monotonic()` reaches `due` first, the program is killed, and `timed_out` is set.
        """
        self._due = due
        line = self._output.readline()
        self._due = math.inf
        # A program that prints without a pause is seldom being waited for when the watcher looks.
        if time.monotonic() > due:
            self._time_out()
        return b"" if self.timed_out else line

    @property
    def is_alive(self) -> bool:
        return not self._closed.is_set() and self._process.poll() is None

    def close(self) -> None:
        self._kill()
        for process in (self._process, self._guard):
            with suppress(OSError), process:  # Leaving the block closes the pipes, and waits.
                process.kill()

    def _kill(self) -> None:
        with self._killing:
            if not self._closed.is_set():
                guard.kill_with_children(self._process.pid)
                self._closed.set()

    def _time_out(self) -> None:
        self.timed_out = True
        self._kill()

    def _watch(self) -> None:
        while not self._closed.wait(_WATCH_SECONDS):
            if time.monotonic() > self._due:
                self._time_out()
            with _lock:
                if time.monotonic() > _idle.get(self, math.inf) + _IDLE_SECONDS:
                    del _idle[self]
                    self.close()


_idle: dict[Program, float] = {}  # the programs that have no task, each with the time at which its last one ended
_lock = threading.Lock()
_is_keeping = ContextVar("is_keeping", default=False)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_idle.clear)


@contextmanager
def borrowed_program(command: tuple[str, ...], folder: str) -> Iterator[Program]:
    """Yield an idle program with this command, or else start one in `folder`.

    It is kept for the next task, unless the block raises an exception or closes it.
    """
    with _lock:
        found = next((each for each in _idle if each.command == command and each.is_alive), None)
        if found:
            del _idle[found]
    program = found or Program(command, folder)
    try:
        yield program
    except BaseException:
        program.close()
        raise
    program.tasks += 1
    if program.is_alive:
        with _lock:
            _idle[program] = time.monotonic()
    else:
        program.close()


@contextmanager
def keeping_programs() -> Iterator[None]:
    """Make `close_idle_programs` do nothing within the block, in which a task is one of many to come."""
    token = _is_keeping.set(True)
    try:
        yield
    finally:
        _is_keeping.reset(token)


def close_idle_programs() -> None:
    with _lock:
        while _idle and not _is_keeping.get():
            _idle.popitem()[0].close()
