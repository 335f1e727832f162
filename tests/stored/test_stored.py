"""What users stored must open in every later release. The files here are never made again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("resume", [False, True])
def test_a_campaign_of_format_1(cli, tmp_path, resume):
    for name in ("campaign.json", "journal.jsonl"):
        shutil.copy(HERE / "campaign-1" / name, tmp_path)
    plan = "--methods", "icoa,ipopt", "--runs", 1, "--evaluations", 300, "--continuous"
    outcome = cli(*(("compare", "ieee30", *plan, "--out") if resume else ("report",)), tmp_path, "--json")
    assert outcome.status == 0
    assert outcome.json["summary"][0]["bound"] == pytest.approx(4.5126, abs=1e-4)
    for name in ("runs.csv", "controls.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(HERE / "campaign-1" / name))


def test_a_result_of_format_1(cli):
    stored, outcome = (
        json.loads((HERE / "result-1.json").read_text()),
        cli("check", "ieee30", HERE / "result-1.json", "--json"),
    )
    assert (outcome.status, outcome.json["controls"]) == (0, stored["controls"])
    assert outcome.json["value"] == pytest.approx(stored["value"], rel=1e-9)
