import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from functools import partial
from importlib.metadata import version

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods.spec import parse_method
from orpd_hybrid.workers import cluster
from tests.campaign.made_up import stored_rows
from tests.support import load

pytestmark = pytest.mark.slow

ON_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]

# Each of these snippets runs first in a Dask process, to make that process look like a different installation.
OTHER_PYTHON = "import platform; platform.python_version_tuple = lambda: ('3', '99', '0')"
OTHER_RELEASE = "import sys; sys.path.insert(0, 'older')"
OTHER_BUILD = "import orpd_hybrid.util.build as b; b.PACKAGES = b.PACKAGES[:1]"
NO_PACKAGE = (
    "import importlib.metadata as m, sys; sys.modules['orpd_hybrid'] = None; every = m.distributions; "
    "m.distributions = lambda **query: () if query.get('name') == 'orpd-hybrid' else every(**query)"
)
ALWAYS_PAUSED = "import dask; dask.config.set({'distributed.worker.memory.pause': 1e-6})"


class Dask:
    """Starts real Dask processes on the loopback interface, in a folder that has none of the caller's files."""

    def __init__(self, home, stack):
        self._home, self._stack = home, stack

    def scheduler(self, disguise=""):
        process, file = self._start(disguise, "scheduler", "--port", "0"), self._home / "scheduler.json"
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]
        return process

    def worker(self, disguise=""):
        return self._start(disguise, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")

    def _start(self, disguise, *arguments):
        script = f"from dask.__main__ import main\n{disguise}\nmain()"
        command = [sys.executable, "-c", script, *arguments, *ON_LOOPBACK, "--scheduler-file", "scheduler.json"]
        process = self._stack.enter_context(subprocess.Popen(command, cwd=self._home, stderr=subprocess.DEVNULL))
        self._stack.callback(process.kill)
        return process


@pytest.fixture
def dask(tmp_path):
    older = tmp_path / "cluster/older/orpd_hybrid-0.0.7.dist-info"
    older.mkdir(parents=True)
    (older / "METADATA").write_text("Metadata-Version: 2.1\nName: orpd-hybrid\nVersion: 0.0.7\n")
    with ExitStack() as stack:
        yield Dask(tmp_path / "cluster", stack)


def test_an_address_with_no_scheduler(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        outcome = cli("compare", "ieee30", "--out", tmp_path / "out", "--scheduler", address)
    assert (outcome.status, list(tmp_path.iterdir())) == (2, [])
    assert f"{address}: no Dask scheduler answers" in outcome.err


def median_voltage(flow):
    return np.median(flow.vm_pu)


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed_midway(dask, tmp_path):
    scheduler, started, address = dask.scheduler(), [dask.worker(), dask.worker()], dask.address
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

    # The files are gone before the workers run them.
    (tmp_path / "sibling.py").write_text("def middle(bounds): return bounds.mean(axis=1)")
    (tmp_path / "mine.py").write_text("import sibling\ndef once(b, objective, n, s): objective(sibling.middle(b))")
    (tmp_path / "mine.m").write_text("function mine(N, T, lb, ub, dim, fobj)\nfobj(lb + rand * (ub - lb));")
    names = ["mine.py:once", "mine.m"] if shutil.which("octave-cli") else ["mine.py:once"]
    from_files = partial(orpd.compare, load("ieee30"), [parse_method(tmp_path / name) for name in names], 2)
    for name in ("sibling.py", "mine.py", "mine.m"):
        (tmp_path / name).unlink()
    assert not from_files(out=tmp_path / "sent", scheduler=address).runs.error.any()
    from_files(out=tmp_path / "kept", jobs=1)
    assert stored_rows(tmp_path / "sent") == stored_rows(tmp_path / "kept")

    # The workers have to call this function, because it cannot be traced.
    own = partial(orpd.compare, orpd.load("ieee30", median_voltage), ["ssa"], 1, evaluations=60)
    assert own(scheduler=address).runs.value[0] == own(jobs=1).runs.value[0]

    day = orpd.load("ieee30", states=[{"load_scale": 0.7}, {"load_scale": 0.9}])
    assert orpd.solve(day, "ipopt", scheduler=address).controls == orpd.solve(day, "ipopt", jobs=1).controls

    with pytest.MonkeyPatch.context() as patch, pytest.raises(orpd.InputError, match="scheduler was lost"):
        patch.setattr(cluster, "_CONNECT_SECONDS", 3)
        compare(scheduler=address, progress=lambda step, share_done: share_done == 0 and scheduler.kill())


def test_a_scheduler_without_the_package_is_refused(dask, cli, tmp_path):
    dask.scheduler(NO_PACKAGE)
    outcome = cli("compare", "ieee30", "--out", tmp_path / "out", "--scheduler", dask.address)
    assert outcome.status == 2
    assert f"{dask.address}: this scheduler lacks orpd-hybrid" in outcome.err
    assert f"orpd-hybrid {version('orpd-hybrid')}" in outcome.err


@pytest.mark.parametrize(
    ("disguise", "cause"),
    [
        (OTHER_PYTHON, "runs Python 3.99"),
        (OTHER_RELEASE, "has orpd-hybrid 0.0.7"),
        (OTHER_BUILD, "has another build"),
        (NO_PACKAGE, "lacks orpd-hybrid"),
    ],
    ids=["python", "release", "build", "none"],
)
def test_a_worker_that_differs_is_refused_unharmed_whenever_it_joins(dask, tmp_path, disguise, cause):
    dask.scheduler()
    with closing(cluster.Cluster(dask.address, lambda step: None)) as pool:
        pool.require_the_same_release()
        late = dask.worker(disguise)
        with pytest.raises(orpd.InputError, match=f"this worker {cause}"):
            list(pool.results([(tmp_path / "ran").touch]))
        with pytest.raises(orpd.InputError, match=f"this worker {cause}"):
            pool.require_the_same_release()
    assert late.poll() is None
    assert not (tmp_path / "ran").exists()


def test_paused_workers_are_named_and_the_work_goes_on_with_a_new_one(dask, caplog):
    dask.scheduler()
    dask.worker(ALWAYS_PAUSED)
    rescuers = []

    def say(step):
        if "paused" in step and not rescuers:
            rescuers.append(dask.worker())

    with closing(cluster.Cluster(dask.address, say)) as pool:
        # Wait until the worker has paused. A task could otherwise start before the worker has measured its memory.
        while not rescuers:
            list(pool.results([]))
            time.sleep(0.1)
        assert [result for _, result in pool.results([os.getpid])] == [rescuers[0].pid]
    (message,) = (each.message for each in caplog.records if each.name == cluster.__name__)
    assert "every Dask worker is paused" in message
    assert "--memory-limit" in message
