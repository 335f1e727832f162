"""End-to-end tests of imported networks, through `orpd.load` and the commands."""

import numpy as np
import pytest

import orpd_hybrid as orpd
from tests.formats.matpower.imports.six import BUSES, CDF, FIELD, LINES, PYPOWER, RAW, SAADAT, TEN, text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss_mw"), [(SAADAT, 2.3374), (CDF, 2.3346), (RAW, 2.3346), (PYPOWER, 2.3346), (TEN, 2.3374)]
)
def test_each_file_has_pypowers_loss_and_the_same_controls(name, loss_mw):
    problem = orpd.load(FIELD / name)
    assert problem.as_it_stands.metrics["loss_mw"] == pytest.approx(loss_mw, abs=5e-5)
    assert [name.rstrip("0123456789") for name in problem.names] == ["VG", "VG", "T", "T", "QC"]


@pytest.mark.slow
def test_the_refusal_of_one_file_of_a_pair_is_the_study_to_paste(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "busdata.csv").write_text(text(BUSES))
    (tmp_path / "linedata.csv").write_text(text(LINES, "B/2", "B"))
    refused = cli("check", "busdata.csv")
    assert refused.status == 2
    (tmp_path / "grid.toml").write_text(refused.err[refused.err.index("network =") :])
    (tmp_path / "sub").mkdir()
    assert cli("init", "grid.toml", "--out", "sub/full.toml").status == 0
    assert orpd.load("sub/full.toml").as_it_stands.metrics["loss_mw"] == pytest.approx(2.3346, abs=5e-5)
    assert "would overwrite it" in cli("solve", "grid.toml", "--out", "linedata.csv").err


@pytest.mark.slow
def test_a_raw_files_own_steps_and_fixed_shunts_survive_init_solving_and_writing(cli, tmp_path):
    path = tmp_path / "grid.raw"
    edits = (
        *("0.00,0,     0, 1.10000, 0.90000, 1.10000, 0.90000, 21", "0.00,1, 5, 1.02, 0.945, 1.1, 0.9, 4"),
        *("1,1,1,  0.00000,  0.00000,2", "1,1,1, 0.001, -0.02,2"),
        *("0 / END OF SWITCHED", "5,1,0,1,1.05,0.95,0,100,' ',3, 2,3, 1,5\n0 / END OF SWITCHED"),
    )
    path.write_text(text(RAW, *edits))
    assert cli("init", path, "--out", tmp_path / "grid.toml").status == 0
    for problem in map(orpd.load, (path, tmp_path / "grid.toml")):
        controls = problem.system.controls
        assert list(problem.names) == ["VG1", "VG2", "T7", "QC5"]
        np.testing.assert_allclose(controls.steps(2), [0.945, 0.97, 0.995, 1.02])
        np.testing.assert_allclose(controls.steps(3), [0, 3, 6, 11])
        np.testing.assert_allclose(problem.system.grid.shunt, [0, 0, 0.001 - 0.02j, 0, 0.08j, 0])
    assert "ends in .m or .raw" in cli("solve", path, "--write-network", tmp_path / "best.json").err
    solved = cli("solve", path, "--write-network", tmp_path / "best.m", "--out", tmp_path / "best.json")
    assert "best.m is a MATPOWER case, converted from a PSS/E RAW file" in solved.err
    best_mw = orpd.check(problem, tmp_path / "best.json").metrics["loss_mw"]
    assert orpd.load(tmp_path / "best.m").as_it_stands.metrics["loss_mw"] == pytest.approx(best_mw, abs=1e-7)


def test_tables_is_refused_where_it_would_be_ignored(study):
    with pytest.raises(orpd.InputError, match="describes only home-made tables"):
        orpd.load(study('extends = "ieee30"\n[tables]\ncharging = "half"'))
