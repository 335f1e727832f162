"""Runs tasks on a Dask cluster. Every machine must have the caller's Python version and orpd-hybrid build."""

import logging
import pickle
import platform
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from functools import partial
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any

import cloudpickle

from orpd_hybrid.errors import InputError
from orpd_hybrid.workers.local import Pool, Task, on_one_thread

_CONNECT_SECONDS = 10
_PAUSED = (
    "every Dask worker is paused because it is near its memory limit, so nothing runs. Start workers with a higher "
    "--memory-limit, or with fewer --nworkers. The work goes on as soon as one joins."
)

# The version checks are sent to other machines as source text for `eval`, and call only library functions, which are
# pickled by name. A function of this package could not be loaded where the package is missing, and a function sent as
# bytecode can crash another version of Python.
_PYTHON = "'.'.join(python()[:2])"
_RELEASE = "next((each.version for each in distributions(name='orpd-hybrid')), None)"
_BUILD = "find_spec('orpd_hybrid.util.build') and import_module('orpd_hybrid.util.build').build_digest()"
_INSTALLED = f"{_PYTHON}, (release := {_RELEASE}), release and {_BUILD}"
_CHECKED_TASK = f"get_worker().address, (found := ({_INSTALLED})), loads(task)() if found == wanted else None"
_FUNCTIONS = {
    "python": platform.python_version_tuple,
    "distributions": metadata.distributions,
    "find_spec": find_spec,
    "import_module": import_module,
    "loads": pickle.loads,
}

# A machine's Python version, such as "3.12", and its release and build of this package. The release is None if the
# package is missing, and the build is None then and before release 1.0.0.
Installed = tuple[str, str | None, str | None]


class Cluster(Pool):
    """A pool of Dask workers, which may join, leave and die. Dask gives a dead worker's tasks to the others."""

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise InputError("A scheduler needs Dask. Install it: pip install distributed") from None
        self._address = address
        self._say = say
        self._worker_death_errors = (KilledWorker,)
        self._local_versions: Installed = eval(_INSTALLED, dict(_FUNCTIONS))
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{address}: no Dask scheduler answers there ({error}). "
                "Start one with `dask scheduler`, and give the address that it prints, such as tcp://HOST:8786."
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._is_paused = False
        self._count_workers()

    def _count_workers(self) -> None:
        """Set `count` to the number of worker threads, and tell the user if no worker can take a task."""
        workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
        self.count = max(sum(worker["nthreads"] for worker in workers), 1)
        was_paused = self._is_paused
        self._is_paused = {worker["status"] for worker in workers} == {"paused"}
        if not workers:
            self._say(f"waiting for a worker: start one with `dask worker {self._address}`")
        elif self._is_paused:
            self._say("waiting: every worker is paused, and needs a higher --memory-limit")
            # A pause of all Dask workers is logged too, since a Python caller may not display progress messages.
            if not was_paused:
                logging.getLogger(__name__).warning("%s: %s", self._address, _PAUSED)

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        """Submit the task, wrapped so that the worker first checks its versions of Python and of this package.

        The check is repeated for each task, because a worker may have joined after the whole cluster was checked.
        """
        from distributed import get_worker

        packed = cloudpickle.dumps(partial(on_one_thread, task))
        names = {**_FUNCTIONS, "get_worker": get_worker, "wanted": self._local_versions, "task": packed}
        return self._executor.submit(partial(eval, _CHECKED_TASK, names))

    def _result(self, future: Future[Any]) -> Any:
        worker, installed, result = future.result()
        self._require_same_versions(worker, "worker", installed)
        return result

    def _while_waiting(self) -> None:
        if self._client.status != "running":
            raise ConnectionError
        self._count_workers()

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
        with self._reporting_lost_connection():
            self._count_workers()
            yield from super().results(tasks)

    @contextmanager
    def _reporting_lost_connection(self) -> Iterator[None]:
        """Turn an exception that a lost connection to the scheduler caused into an InputError."""
        try:
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise InputError(
                f"{self._address}: the connection to the scheduler was lost. Start it again. "
                "Runs that were stored are kept, and the same command resumes."
            ) from None

    def require_the_same_release(self) -> None:
        """Check that the scheduler and the current workers have the caller's versions of Python and of this package."""
        with self._reporting_lost_connection():
            scheduler = self._client.run_on_scheduler(eval, _INSTALLED, _FUNCTIONS)
            workers = self._client.run(eval, _INSTALLED, _FUNCTIONS, on_error="return")
        self._require_same_versions(self._address, "scheduler", scheduler)
        for worker, installed in workers.items():
            self._require_same_versions(worker, "worker", installed)

    def _require_same_versions(self, address: str, role: str, theirs: Installed | Exception) -> None:
        """Raise InputError unless the remote Python version, release and build, `theirs`, equal the local ones."""
        python, release, build = self._local_versions
        if isinstance(theirs, Exception):
            cause = f"did not say what it has installed ({type(theirs).__name__}: {theirs})"
        elif theirs[0] != python:
            cause = f"runs Python {theirs[0]}"
        elif theirs[1] != release:
            cause = f"has orpd-hybrid {theirs[1]}" if theirs[1] else "lacks orpd-hybrid"
        elif theirs[2] != build:
            cause = f"has another build of orpd-hybrid {release} ({theirs[2] or 'unnamed'})"
        else:
            return
        raise InputError(
            f"{address}: this {role} {cause}. Start it again with Python {python} and orpd-hybrid {release}, "
            f"build {build}, as here. Runs that were stored are kept, and the same command resumes."
        )

    def close(self) -> None:
        self._client.close()
