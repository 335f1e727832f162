"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from orpd_hybrid.errors import InputError

T = TypeVar("T")
Task = TypeVar("Task", bound=Callable[[], Any])
_THREAD_COUNTS = ("ORPD_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_CONNECT_SECONDS = 10
_ONE_TASK = threading.RLock()  # Ipopt and the global random generators cannot be shared by a worker's threads


def on_one_thread(task: Callable[[], T]) -> T:
    """Threads would compete with the other workers, and make dense algebra depend on the count of cores."""
    with _ONE_TASK, threadpool_limits(1):
        before, os.environ["ORPD_THREADS"] = os.environ.get("ORPD_THREADS"), "1"
        try:
            return task()
        finally:
            del os.environ["ORPD_THREADS"]
            if before is not None:
                os.environ["ORPD_THREADS"] = before


class Workers:
    """This process alone."""

    count = 1

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
        """Each task with its result, as they finish. The result is None if the task kills its worker."""
        return ((task, on_one_thread(task)) for task in tasks)

    def close(self) -> None:
        pass


class _Pool(Workers):
    _deaths: tuple[type[BaseException], ...] = (BrokenExecutor,)

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        raise NotImplementedError

    def _while_waiting(self) -> None:
        pass

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
        waiting, suspects = deque(tasks), deque[Task]()
        running: dict[Future[Any], Task] = {}
        on_trial = False
        while waiting or running or suspects:
            # A death takes innocent tasks with it, so each of them is tried again on its own.
            if not running:
                on_trial = bool(suspects)
            if on_trial and not running:
                task = suspects.popleft()
                running[self._submit(task)] = task
            while waiting and not (suspects or on_trial) and len(running) < 3 * self.count:
                task = waiting.popleft()
                running[self._submit(task)] = task
            finished, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            if not finished:
                self._while_waiting()
            for future in finished:
                task = running.pop(future)
                try:
                    result = future.result()
                except self._deaths:
                    result = None
                if result is not None or on_trial:
                    yield task, result
                else:
                    suspects.append(task)


class Processes(_Pool):
    """loky's, which need no `__main__` guard."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._executor: Any = None

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        from loky import ProcessPoolExecutor

        if self._executor:
            try:
                return self._executor.submit(on_one_thread, task)
            except BrokenExecutor:
                self.close()
        self._executor = ProcessPoolExecutor(
            self.count, initializer=_serve, initargs=(os.getpid(),), env=dict.fromkeys(_THREAD_COUNTS, "1")
        )
        return self._executor.submit(on_one_thread, task)

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Ctrl-C is the parent's to handle. If that is killed, its workers must not stay behind."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":
        # Libraries make locks on import. Under loky's method those have names, and ending a worker warns of a leak.
        multiprocessing.set_start_method("fork", force=True)
    import orpd_hybrid.campaign.tasks  # noqa: F401  while the first worker finds the reference


class Cluster(_Pool):
    """Workers may join, leave and die. Dask gives a dead worker's tasks to the others."""

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise InputError("A scheduler needs Dask. Install it: pip install distributed") from None
        self._address, self._say, self._deaths = address, say, (KilledWorker,)
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{address}: no Dask scheduler answers there ({error}). "
                "Start one with `dask scheduler`, and give the address that it prints, such as tcp://HOST:8786."
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._count_workers()

    def _count_workers(self) -> None:
        threads = sum(self._client.nthreads().values())
        self.count = max(threads, 1)
        if not threads:
            self._say(f"waiting for a worker: start one with `dask worker {self._address}`")

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        return self._executor.submit(on_one_thread, task)

    def _while_waiting(self) -> None:
        if self._client.status != "running":
            raise ConnectionError
        self._count_workers()

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
        with self._connected():
            self._count_workers()
            yield from super().results(tasks)

    @contextmanager
    def _connected(self) -> Iterator[None]:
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
        from importlib.metadata import version

        def installed() -> str:  # local, so that it travels by value to a worker that lacks this package
            from importlib.metadata import PackageNotFoundError, version

            try:
                return version("orpd-hybrid")
            except PackageNotFoundError:
                return "none"

        ours = version("orpd-hybrid")
        with self._connected():
            releases = self._client.run(installed, on_error="ignore")
        for worker, theirs in releases.items():
            if theirs != ours:
                raise InputError(f"{worker}: this worker's orpd-hybrid is {theirs}. Install release {ours} there.")

    def close(self) -> None:
        self._client.close()
