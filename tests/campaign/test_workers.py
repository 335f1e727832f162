import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign import workers
from tests.campaign.made_up import stored_rows
from tests.support import load


def test_a_task_that_kills_its_process_takes_no_other_with_it():
    tasks = [partial(abs, -1), partial(os._exit, 1), partial(abs, -2), partial(abs, -3)]
    with closing(workers.Processes(1)) as pool:
        results = dict(pool.results(tasks))
    assert [results[task] for task in tasks] == [1, None, 2, 3]


def test_an_optimiser_that_cannot_be_pickled_runs_here():
    lock = threading.Lock()

    def locked(bounds, objective, budget, seed):
        with lock:
            objective(bounds.mean(axis=1))

    comparison = orpd.compare([load("ieee30")], [locked], 2, jobs=2)
    assert comparison.runs.evaluations.tolist() == [1, 1]
    assert any("made in this process" in notice for notice in comparison.notices)


def test_an_address_with_no_scheduler(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        outcome = cli("compare", "ieee30", "--out", tmp_path / "out", "--scheduler", address)
    assert (outcome.status, list(tmp_path.iterdir())) == (2, [])
    assert f"{address}: no Dask scheduler answers" in outcome.err


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers on loopback, in a folder with none of the caller's files."""
    home, on_loopback = (
        tmp_path / "cluster",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    )
    home.mkdir()
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *on_loopback, "--scheduler-file", "scheduler.json"]
            process = stack.enter_context(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        processes = [start("scheduler", "--port", "0")]
        processes += [start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".") for _ in range(2)]
        while not ((home / "scheduler.json").exists() and (home / "scheduler.json").read_text().endswith("}")):
            assert processes[0].poll() is None
            time.sleep(0.05)
        yield json.loads((home / "scheduler.json").read_text())["address"], processes


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed_midway(cluster, tmp_path):
    address, (scheduler, *started) = cluster
    victim, here = tmp_path / "victim", os.getpid()

    def blind(bounds, objective, budget, seed):
        if seed == 2 and os.getpid() != here and not victim.exists():
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), 9)
        objective(np.random.default_rng(seed).uniform(*bounds.T, (budget, len(bounds))))

    compare = partial(orpd.compare, [load("ieee30")], ["icoa+repair", blind, "sfoa"], 4, evaluations=200)
    compare(out=tmp_path / "local", jobs=1)
    assert not compare(out=tmp_path / "dask", scheduler=address).runs.error.any()
    assert [worker.pid for worker in started if worker.poll() is not None] == [int(victim.read_text())]
    assert stored_rows(tmp_path / "dask") == stored_rows(tmp_path / "local")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(orpd.InputError, match="scheduler was lost"):
        patch.setattr(workers, "_CONNECT_SECONDS", 3)
        compare(scheduler=address, progress=lambda step, share_done: share_done == 0 and scheduler.kill())


@pytest.mark.skipif(sys.platform != "linux", reason="only there can a lock go without a name")
def test_a_workers_locks_leave_nothing_to_leak():
    def lock_names():
        import multiprocessing

        return [multiprocessing.Lock()._semlock.name]

    with closing(workers.Processes(1)) as pool:
        assert [names for _, names in pool.results([lock_names])] == [[None]]
