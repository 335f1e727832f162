import copy
import gc
import hashlib
import pickle
from functools import partial

import pandapower
import pytest

from orpd_hybrid.formats.matpower.replay import MatpowerReplay
from tests.support import ROOT, run_cli

# These folders and files test pandapower's own verdict, so pandapower runs every one of their power flows anew.
TESTS_OF_THE_VERDICT = (
    "verify",
    "states",
    "stored",
    "formats",
    "audit/test_check.py",
    "flow/test_evaluator.py",
    "methods/test_lost_optima.py",
)


def pytest_collection_finish():
    # The imported libraries hold a million objects, which every full garbage collection would walk again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def run_with_memory():
    """Returns a version of `MatpowerReplay.run_all` that runs pandapower only once for each network and point."""
    known = {}
    run_all = MatpowerReplay.run_all

    def remembered(first, points):
        points = list(points)
        if any(callable(each) for replay, _ in points for each in vars(replay).values()):
            return run_all(first, points)  # A test has replaced one of a replay's methods.
        # The replay holds the case, its controls and its outages. A test may replace `runpp`.
        keys = [(hashlib.sha256(pickle.dumps((each, x.tolist()))).digest(), pandapower.runpp) for each, x in points]
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in known}
        known.update(zip(new, run_all(first, new.values()), strict=True))
        return (copy.deepcopy(known[key]) for key in keys)

    return remembered


@pytest.fixture(autouse=True)
def remember_pandapowers_answers(request, run_with_memory):
    """Reuses pandapower's answers between tests, except in `TESTS_OF_THE_VERDICT`.

    Hundreds of tests load the same cases and reach the same points, and each power flow takes 40 ms.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not any(request.path.is_relative_to(ROOT / "tests" / place) for place in TESTS_OF_THE_VERDICT):
            patch.setattr(MatpowerReplay, "run_all", run_with_memory)
        yield


@pytest.fixture
def cli(capfd):
    """Runs `orpd` in this process. Output is caught at the file descriptors, so that Ipopt's would show too."""
    return partial(run_cli, capfd)


@pytest.fixture
def study(tmp_path):
    """Returns a function that writes a study file and returns the file's path."""

    def write(text, name="mine.toml"):
        path = tmp_path / name
        path.write_text(text, encoding="utf-8")
        return path

    return write
