"""Tests Pareto fronts of the user's own objectives."""

import json

import numpy as np
import pytest

import orpd_hybrid as orpd
from tests.campaign.mutations import FIELD

CASE = FIELD / "16-six-matpower.m"
pytestmark = pytest.mark.slow


def shifted(flow):
    return np.sum(abs(flow.vm_pu[flow.load_buses] - 1)) - 5


def test_a_function_gives_the_built_in_objectives_front():
    problem = orpd.load(CASE, discrete=False)
    expected = orpd.pareto(problem, ["loss", "tvd"], 3).frame
    found = orpd.pareto(problem, ["loss", shifted], 3).frame
    np.testing.assert_allclose(found[["loss", "shifted"]], expected[["loss", "tvd"]] - [0, 5], rtol=1e-3)


def test_the_command_judges_its_own_front(tmp_path, cli):
    study = tmp_path / "study.toml"
    study.write_text(f'network = "{CASE.as_posix()}"\n[objectives]\nF2 = "sum(vm_pu) - 10"\n')
    pareto = ["pareto", study, "--objectives", "loss,F2", "--points", 3, "--continuous"]
    assert "F2" in cli(*pareto, "--out", tmp_path / "front.csv").out
    document = json.loads(cli(*pareto, "--against", tmp_path / "front.csv", "--json").out)
    assert [(each["status"], each["verified"]) for each in document["against"]] == [("on_front", True)] * 3


def test_a_black_box_is_traced_by_a_search_under_its_own_label():
    def median(flow):
        return np.median(flow.vm_pu)

    problem = orpd.load(CASE, median, evaluations=300)
    front = orpd.pareto(problem, ["loss", median], 3)
    assert (front.objectives, front.method, len(front.points) > 1) == (("loss", "median"), "icoa+repair", True)
    with pytest.raises(orpd.InputError, match="could not be traced"):
        orpd.pareto(problem, ["loss", "median"], method="ipopt")
