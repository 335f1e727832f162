import json
import signal
import sys

import pytest

from orpd_hybrid.nlp.callbacks import Callbacks


@pytest.mark.slow
def test_json_is_one_document_and_the_file_is_the_same(cli, tmp_path):
    outcome = cli("solve", "ieee30", "--json", "--out", tmp_path / "result.json")
    result = outcome.json
    assert outcome.status == 0
    assert result == json.loads((tmp_path / "result.json").read_text())
    expected = {"format": 1, "study": "ieee30", "method": "hybrid", "objective": "loss", "discrete": True, "seed": 0}
    assert result.items() >= (expected | {"feasible": True, "violations": [], "evaluations": 2000}).items()
    assert result["value"] == result["metrics"]["loss_mw"] == pytest.approx(4.5136, abs=1e-4)
    assert result["gap_percent"] == pytest.approx(100 * (result["value"] / result["reference"] - 1))
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


def test_the_terminal_shows_limits_that_are_not_enforced(cli):
    outcome = cli("solve", "ieee57-paper", "--method", "ipopt", "--continuous", "--verbose")
    assert outcome.status == 0
    for words in ("27.86375", "22.23903 MW", "Gap:", "VG12", "generator Q", "not enforced", "every enforced limit"):
        assert words in outcome.out


@pytest.mark.slow
def test_no_feasible_point_is_status_1(cli, study):
    path = study('extends = "ieee30"\n[branches.rating_mva]\n16 = 15')
    outcome = cli("solve", path, "--json")
    assert (outcome.status, outcome.json["feasible"], outcome.json["reference"]) == (1, False, None)
    assert outcome.json["violations"][0].items() >= {"kind": "branch_loading", "limit": 15, "enforced": True}.items()
    assert "NOT FEASIBLE" in cli("solve", path).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ieee11"], "Did you mean 'ieee118'"),
        (["missing.toml"], "missing.toml: cannot be read"),
        (["ieee30", "--objective", "los"], "Did you mean 'loss'"),
        (["ieee30", "--method", "gwo"], "Unknown method 'gwo'"),
        (["ieee30", "--evaluator", "slow"], "Unknown evaluator"),
        (["ieee30", "--seed", "-1"], "seed is -1"),
        (["ieee30", "--evaluations", "0"], "evaluations is 0"),
        (["ieee30", "--packs", "1"], "packs is 1"),
        (["ieee30", "--time-limit", "nan"], "time limit is nan"),
        (["ieee30", "--out", "no/such/folder/result.json"], "cannot be written"),
        (["ieee30", "--out", "."], "folder"),
        (["ieee30", "--sed", "1"], "--seed"),
    ],
)
def test_bad_input_is_status_2(cli, arguments, words):
    outcome = cli("solve", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_inside_ipopt_ends_cleanly(cli, tmp_path, monkeypatch):
    hessian = Callbacks.hessian
    monkeypatch.setattr(Callbacks, "hessian", lambda *given: signal.raise_signal(signal.SIGINT) or hessian(*given))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        outcome = cli("solve", "ieee30", "--out", tmp_path / "result.json")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (outcome.status, outcome.out, outcome.err.splitlines()[-1]) == (130, "", "Interrupted.")
    assert not list(tmp_path.iterdir())
