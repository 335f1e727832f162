"""Runs tasks in this process, or in local processes."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from orpd_hybrid.workers.guard import delete_folders
from orpd_hybrid.workers.program import POOL_PREFIX, close_idle_programs, keeping_programs, new_scratch_prefix

T = TypeVar("T")
Task = TypeVar("Task", bound=Callable[[], Any])
_THREAD_COUNTS = ("ORPD_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
# This lock lets a process run one task at a time, since threads cannot share Ipopt or the global random generators.
_ONE_TASK = threading.RLock()


def on_one_thread(task: Callable[[], T]) -> T:
    """Run a task with its numerical libraries limited to one thread.

    More threads would compete with the other workers, and would make BLAS results depend on the number of cores.
    """
    with _ONE_TASK, threadpool_limits(1), keeping_programs():
        before = os.environ.get("ORPD_THREADS")
        os.environ["ORPD_THREADS"] = "1"
        try:
            return task()
        finally:
            del os.environ["ORPD_THREADS"]
            if before is not None:
                os.environ["ORPD_THREADS"] = before


class Workers:
    """Runs tasks in this process, one after another. Subclasses run them elsewhere."""

    count = 1

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
        """Yield each task with its result, in order of completion. The result is None if the task kills its worker."""
        return ((task, on_one_thread(task)) for task in tasks)

    def close(self) -> None:
        close_idle_programs()


class Pool(Workers):
    """Base class for workers in other processes. It retries the tasks that fail because a worker died."""

    _worker_death_errors: tuple[type[BaseException], ...] = (BrokenExecutor,)

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        raise NotImplementedError

    def _result(self, future: Future[Any]) -> Any:
        return future.result()

    def _while_waiting(self) -> None:
        """Do nothing by default. `results` calls this subclass hook after each second in which no task finished."""

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
        waiting = deque(tasks)
        suspects = deque[Task]()
        running: dict[Future[Any], Task] = {}
        retrying_alone = False
        while waiting or running or suspects:
            # When a worker dies, other tasks fail too. Each failed task is retried alone, to find which task caused the
            # crash.
            if not running:
                retrying_alone = bool(suspects)
            if retrying_alone and not running:
                task = suspects.popleft()
                running[self._submit(task)] = task
            while waiting and not (suspects or retrying_alone) and len(running) < 3 * self.count:
                task = waiting.popleft()
                running[self._submit(task)] = task
            finished, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            if not finished:
                self._while_waiting()
            for future in finished:
                task = running.pop(future)
                try:
                    result = self._result(future)
                except self._worker_death_errors:
                    result = None
                if result is not None or retrying_alone:
                    yield task, result
                else:
                    suspects.append(task)


class Processes(Pool):
    """A pool of local processes. It uses loky, which unlike multiprocessing needs no `__main__` guard in a script."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._executor: Any = None
        self._scratch_prefix = new_scratch_prefix()

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        from loky import ProcessPoolExecutor

        if self._executor:
            try:
                return self._executor.submit(on_one_thread, task)
            except BrokenExecutor:
                self.close()
        env = {**dict.fromkeys(_THREAD_COUNTS, "1"), POOL_PREFIX: self._scratch_prefix}
        self._executor = ProcessPoolExecutor(self.count, initializer=_init_worker, initargs=(os.getpid(),), env=env)
        return self._executor.submit(on_one_thread, task)

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
            delete_folders(self._scratch_prefix)


def _init_worker(parent: int) -> None:
    """Set up a worker to ignore Ctrl-C, which the parent handles, and to exit if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":
        # Libraries create multiprocessing locks on import. With loky's start method these are named semaphores, which
        # are reported as leaked when a worker is killed. With "fork" they have no name, and are not reported.
        multiprocessing.set_start_method("fork", force=True)
    # Import the solver now, so that the worker's first task does not wait for the import.
    import_module("orpd_hybrid.methods.solve")
