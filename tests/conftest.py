import copy
import gc
import hashlib
import pickle
from functools import partial

import pandapower
import pytest

from orpd_hybrid.formats.matpower.replay import MatpowerReplay
from tests.support import run_cli


def pytest_collection_finish():
    # The imported libraries hold a million objects, which every full garbage collection would walk again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def pandapower_runs_each_point_once():
    """Hundreds of tests load the same cases and reach the same points, and each power flow takes 40 ms."""
    known, run = {}, MatpowerReplay.run

    def remembered(replay, x):
        if any(map(callable, vars(replay).values())):  # a test has replaced one of its methods
            return run(replay, x)
        # The replay holds the case, its controls and its outages. A test may replace `runpp`.
        key = hashlib.sha256(pickle.dumps((replay, x.tolist()))).digest(), pandapower.runpp
        if key not in known:
            known[key] = run(replay, x)
        return copy.deepcopy(known[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MatpowerReplay, "run", remembered)
        yield


@pytest.fixture
def cli(capfd):
    """Runs `orpd` in this process. Output is caught at the file descriptors, so that Ipopt's would show too."""
    return partial(run_cli, capfd)


@pytest.fixture
def study(tmp_path):
    """Writes a study file and gives its path."""

    def write(text, name="mine.toml"):
        path = tmp_path / name
        path.write_text(text, encoding="utf-8")
        return path

    return write
