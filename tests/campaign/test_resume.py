import errno
import json
import os
import signal
import sys
import time
from pathlib import Path

import psutil
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign import store
from tests.campaign.made_up import stored_rows
from tests.support import ROOT, load

SMALL = {"methods": ["icoa", "ssa", "wca"], "runs": 2, "evaluations": 100, "jobs": 1}


@pytest.fixture
def finished(tmp_path):
    orpd.compare([load("ieee30")], out=tmp_path / "whole", **SMALL)
    return tmp_path / "whole"


# This script has no __main__ guard and defines its own optimiser. One run waits while the file "hold" exists.
SCRIPT = """
import pathlib, time
import numpy as np
import orpd_hybrid as orpd

def blind(bounds, objective, budget, seed):
    while seed == 3 and pathlib.Path("hold").exists():
        time.sleep(0.05)
    objective(np.random.uniform(*bounds.T, (budget, len(bounds))))

orpd.compare([orpd.load("ieee30")], ["icoa+polish", blind, "wca"], 4, evaluations=200, out=OUT, jobs=JOBS)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_killed_campaign_resumes_to_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(SCRIPT, {"__name__": "__main__", "OUT": "whole", "JOBS": 1})
    (tmp_path / "hold").touch()
    (tmp_path / "script.py").write_text("OUT, JOBS = 'cut', 2" + SCRIPT)
    sheet = tmp_path / "cut" / "runs.csv"
    process = psutil.Popen([sys.executable, "script.py"], env={**os.environ, "PYTHONPATH": str(ROOT)})
    try:
        # Wait until runs.csv has its header and 11 of the 12 runs.
        while not (sheet.exists() and len(sheet.read_text().splitlines()) == 12):
            assert process.poll() is None
            time.sleep(0.05)
        with pytest.raises(orpd.InputError, match="cut: another campaign is writing"):
            exec(SCRIPT, {"__name__": "__main__", "OUT": "cut", "JOBS": 1})
        workers = process.children()
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert len(workers) >= 2
    # The workers must exit by themselves, although the file "hold" still exists.
    while any(alive(worker) for worker in workers):
        time.sleep(0.05)

    before = sheet.read_text().splitlines()
    (tmp_path / "hold").unlink()
    exec(SCRIPT, {"__name__": "__main__", "OUT": "cut", "JOBS": 1})
    assert stored_rows(tmp_path / "cut") == stored_rows(tmp_path / "whole")
    # The old rows keep their run times too, which shows that none was run again.
    assert set(before) < set(sheet.read_text().splitlines())


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_finished(finished, tmp_path, cli):
    def interrupt(step, share_done):
        if share_done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        orpd.compare([load("ieee30")], out=tmp_path / "cut", progress=interrupt, **SMALL)
    assert "Only 2 of 6 runs" in cli("report", tmp_path / "cut").err
    resumed = orpd.compare([load("ieee30")], out=tmp_path / "cut", **SMALL)
    assert any("already held 2 of the 6 runs" in notice for notice in resumed.notices)
    assert stored_rows(tmp_path / "cut") == stored_rows(finished)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [0, 2, 4, 6, 9, 15])
def test_a_full_disk_at_any_write(finished, tmp_path, monkeypatch, writes):
    room, fsync = iter(range(writes)), os.fsync

    def filling(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(orpd.InputError, match="No space left"):
        patch.setattr(os, "fsync", filling)
        orpd.compare([load("ieee30")], out=tmp_path / "cut", **SMALL)
    orpd.compare([load("ieee30")], out=tmp_path / "cut", **SMALL)
    assert stored_rows(tmp_path / "cut") == stored_rows(finished)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-1],
        lambda text: text[: len(text) // 2],
        lambda text: text.replace('"seed":1', '"seed":\0', 1),
    ],
)
def test_a_torn_or_damaged_journal(finished, damage):
    expected, journal = stored_rows(finished), finished / store.JOURNAL
    journal.write_text(damage(journal.read_text()))
    (finished / "runs.csv").write_text("study,obj")
    for _ in range(2):
        resumed = orpd.compare([load("ieee30")], out=finished, **SMALL)
        assert stored_rows(finished) == expected
    assert any("already held 6 of the 6 runs" in notice for notice in resumed.notices)


def test_a_failed_run_is_tried_again(tmp_path):
    def needs_a_file(bounds, objective, budget, seed):
        objective(bounds.mean(axis=1) * float((tmp_path / "scale").read_text()))

    assert orpd.compare([load("ieee30")], [needs_a_file], 1, out=tmp_path).runs.error[0]
    (tmp_path / "scale").write_text("1")
    assert orpd.compare([load("ieee30")], [needs_a_file], 1, out=tmp_path).runs.error.tolist() == [""]
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 2


@pytest.mark.slow
def test_a_different_experiment_is_refused_and_left_alone(finished, study):
    with (finished / store.JOURNAL).open("a") as journal:
        journal.write('{"kind":"ru')
    before = {path: path.read_bytes() for path in finished.glob("*.*")}
    changed = orpd.load(study('extends = "ieee30"\n[loads]\nvm_pu = [0.95, 1.09]'))
    for problem, change, words in [
        (load("ieee30"), {"seed": 1}, "seed: 0 there, 1 here"),
        (load("ieee30"), {"evaluations": 99}, "100 there, 99 here"),
        (load("ieee30"), {"methods": ["icoa=icoa:packs=2", "ssa", "wca"]}, "options of 'icoa'"),
        (load("ieee30"), {"methods": ["coa", "ssa=wca"], "runs": 3}, "options of 'ssa'"),
        (load("ieee30"), {"methods": ["coa"], "objectives": ["tvd", "loss"], "fixed": "T*"}, "key fixed"),
        (load("ieee30"), {"max_changes": 2}, "key max_changes"),
        (load("ieee30", discrete=False), {}, "discrete there, continuous here"),
        (changed, {}, "limits of ieee30 have changed"),
    ]:
        with pytest.raises(orpd.InputError, match=f"whole: this folder holds a different experiment.*{words}"):
            orpd.compare({"ieee30": problem}, out=finished, **SMALL | change)
    assert before == {path: path.read_bytes() for path in finished.glob("*.*")}


@pytest.mark.slow
def test_other_folders_are_refused(finished, tmp_path, cli):
    assert "there is no campaign.json" in cli("report", tmp_path / "nowhere").err
    experiment = finished / store.EXPERIMENT
    experiment.write_text(json.dumps({"format": 2}))
    assert "Upgrade" in cli("report", finished).err
    experiment.write_text("[")
    assert "damaged" in cli("report", finished).err
    experiment.unlink()
    for out, words in [(finished, "would be overwritten"), (finished / "runs.csv", "this is a file")]:
        with pytest.raises(orpd.InputError, match=words):
            orpd.compare([load("ieee30")], out=out, **SMALL)


@pytest.fixture
def locked(monkeypatch):
    """Provide a set of file names that can be neither written nor replaced, as if Excel on Windows had them open."""
    names, real_open, real_replace = set(), Path.open, Path.replace

    def unless_locked(path):
        if Path(path).name in names:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return path

    monkeypatch.setattr(Path, "open", lambda path, *how, **more: real_open(unless_locked(path), *how, **more))
    monkeypatch.setattr(Path, "replace", lambda path, target: real_replace(path, unless_locked(target)))
    return names


@pytest.mark.slow
def test_a_sheet_that_is_open_for_a_while_costs_nothing(finished, tmp_path, locked):
    def progress(step, share_done):
        locked.add("runs.csv") if step == "runs" else locked.clear()

    comparison = orpd.compare([load("ieee30")], out=tmp_path / "watched", progress=progress, **SMALL)
    assert not any("runs.csv" in notice for notice in comparison.notices)
    assert stored_rows(tmp_path / "watched") == stored_rows(finished)


@pytest.mark.slow
def test_a_sheet_that_stays_open_is_named_with_its_remedy(finished, tmp_path, locked, cli):
    out = tmp_path / "watched"
    locked.add("runs.csv")
    comparison = orpd.compare([load("ieee30")], out=out, **SMALL)
    assert any("runs.csv" in notice and "Excel" in notice for notice in comparison.notices)
    assert (out / "report.html").exists()
    for name in ("runs.csv", "summary.csv"):
        locked.add(name)
        outcome = cli("report", out)
        assert outcome.status == 2
        assert f"{name}: cannot be written" in outcome.err and "Excel" in outcome.err
    locked.clear()
    assert cli("report", out).status == 0
    assert stored_rows(out) == stored_rows(finished)
