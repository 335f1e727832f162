"""On random nets, formulas have the values that plain `runpp` gives, and "feasible" means that the constraints hold."""

import copy
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import orpd_hybrid as orpd
from tests.verify.outside_audit import audit_net, plain_flow
from tests.verify.random_networks import random_net
from tests.verify.test_random_networks import mismatches


def trial_with_formulas(seed, folder):
    """Return the mismatches, and the dispatch that was audited.

    The constraints are in kvar and kW, where a tolerance of 1e-6 is at its hardest.
    """
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    before = orpd.check(orpd.load(net))
    bus = int(rng.choice(before.buses_frame.index))
    line = int(rng.choice([key for key in before.branches_frame.index if key.startswith("line.")]).split(".")[1])
    target_pu = rng.uniform(0.98, 1.04)
    most_kvar = 1000 * plain_flow(net).res_line.q_from_mvar[line] + rng.uniform(-20, 100)
    most_kw = 1000 * before.value * rng.uniform(0.98, 1.1)
    problem = orpd.load(
        net,
        lambda flow: abs(flow.vm_pu[bus] - target_pu) + 0.01 * flow.loss,
        discrete=bool(rng.integers(2)),
        constraints={"q": f"1000*q_from_mvar['line.{line}'] <= {most_kvar}", "p": lambda f: 1000 * f.loss - most_kw},
    )
    result = orpd.solve(problem, str(rng.choice(["hybrid", "ipopt", "icoa"])), evaluations=200)
    applied = copy.deepcopy(net)
    with warnings.catch_warnings(action="ignore"):
        result.apply(applied)
    solved = plain_flow(applied)
    loss_mw = sum(solved[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
    excesses = {"q": 1000 * solved.res_line.q_from_mvar[line] - most_kvar, "p": 1000 * loss_mw - most_kw}
    listed = {each.element for each in result.violations if each.kind == "constraint"}
    # The two power flows stop at different mismatches, so an excess below 0.1 var or W may be listed or not.
    found = [f"{name} is {x} over" for name, x in excesses.items() if abs(x) > 1e-4 and (x > 0) != (name in listed)]
    if abs(result.value - abs(solved.res_bus.vm_pu[bus] - target_pu) - 0.01 * loss_mw) > 1e-6:
        found.append(f"runpp does not give the value {result.value}")
    if result.reference is not None and not (result.feasible or problem.discrete or result.method == "icoa"):
        found.append("there is a reference, but the result is not feasible")
    others = [each for each in result.violations if each.kind != "constraint"]
    usual = SimpleNamespace(violations=others, feasible=result.feasible)
    return [*found, *mismatches(usual, audit_net(applied, {}, solved))], [result]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_formulas_on_a_random_net(seed, tmp_path):
    assert trial_with_formulas(seed, tmp_path)[0] == []
