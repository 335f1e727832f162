"""A new objective is one class and one entry in `OBJECTIVES`."""

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.objectives import OBJECTIVES
from orpd_hybrid.core.objectives.base import Objective


class VoltageTarget(Objective):
    """The summed squares of the load voltages' distances from 1.02 p.u."""

    name = "target"
    metric = "target_pu"
    title = "Distance from the target"
    needs_voltages = True

    def value(self, flow, grid):
        return ((flow.vm[..., grid.is_load] - 1.02) ** 2).sum(axis=-1)

    def has_local_optima(self, grid):
        return False


def test_one_formula_serves_the_evaluator_the_model_and_the_verdict(monkeypatch):
    monkeypatch.setitem(OBJECTIVES, VoltageTarget.name, VoltageTarget())
    problem = orpd.load("ieee30", "target", discrete=False)
    result = orpd.solve(problem, "ipopt")
    load_vm_pu = result.buses_frame.vm_pu[problem.system.grid.is_load]
    assert result.feasible
    assert result.value == pytest.approx(((load_vm_pu - 1.02) ** 2).sum())
    assert result.reference == pytest.approx(result.value, rel=1e-4)
    assert problem.evaluate([result._x]).objective[0] == pytest.approx(result.value, rel=1e-5)
    assert result.value < 0.01 * problem.as_it_stands.metrics["target_pu"]
