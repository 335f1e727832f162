import gc
from functools import partial

import pytest

from tests.support import run_cli


def pytest_collection_finish():
    # The imported libraries hold a million objects, which every full garbage collection would walk again.
    gc.freeze()
    gc.set_threshold(50_000)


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
