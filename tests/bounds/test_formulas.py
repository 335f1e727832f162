"""Tests that bounds with users' own objectives and constraints are true and tight, or refused with a reason."""

import math
from dataclasses import replace

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.audit.claims import Claim
from orpd_hybrid.bounds import bound as module
from orpd_hybrid.bounds.model.terms import Unrelaxable
from orpd_hybrid.bounds.proof import prove
from orpd_hybrid.bounds.relaxation import Relaxation
from orpd_hybrid.bounds.solver import minimise
from tests.formats.matpower.tiny_case import as_text, tables

pytestmark = pytest.mark.slow

STUDY = """network = "tiny.m"
[[taps]]
branches = [4]
ratio = [0.95, 1.05]
[[shunts]]
buses = [3, 5]
q_mvar = [-5, 20]
"""
LEAST_LOSS_MW = 2.470992  # This is Ipopt's optimum of STUDY without constraints. Its proven bound is 2.470981.
# Each of these quantities is shifted and scaled to change by about 1 over the controls' ranges.
QUANTITIES = [
    *(f"(vm_pu[{bus}] - 1.01) * 20" for bus in (2, 3, 4, 5)),
    *("gen_q_mvar[1] / 30", "gen_q_mvar[2] / 30", "gen_p_mw[1] - 140", "loss - 4"),
    *("p_from_mw[4] / 5 - 4", "q_to_mvar[4] / 10", "q_from_mvar[2] / 10", "tvd * 10 - 1", "loading_percent[3] / 20"),
    *("(controls['V*'][1] - 1) * 20", "(sum(controls['T*']) - 1) * 20", "sum(controls['Q*']) / 10 - 1"),
]
OPERATIONS = [
    *("{0} + {1}", "{0} - {1}", "{2} * ({0})", "({0}) / {2}", "abs({0})", "({0})**2", "maximum({0}, {1})"),
    *("minimum({0}, {1})", "maximum({0}, {2})", "maximum({0}, 0)**2", "sqrt(({0})**2 + 2 * ({1})**2)"),
    *("-sqrt(900 + {0})", "({0}) / vm_pu[4]"),
]


@pytest.fixture
def tiny(study, monkeypatch):
    """Return a function that loads a rated five-bus study with more keys. Bounds get no tightening, to save time."""
    monkeypatch.setattr(module, "_MAX_DEFAULT_SOLVES", 0)
    monkeypatch.setattr(module.Incumbent, "search_on", lambda *arguments: None)
    case = tables()
    case["branch"][:, 5] = 200
    study(as_text(case), "tiny.m")
    path = study(STUDY)
    return lambda objective="loss", **keys: orpd.load(path, objective, discrete=False, **keys)


def random_formula(rng, depth):
    if not depth:
        return rng.choice(QUANTITIES)
    operands = (f"({random_formula(rng, rng.integers(depth))})" for _ in range(2))
    return rng.choice(OPERATIONS).format(*operands, round(rng.uniform(-2, 2), 3))


def bound_near(problem, x, vm_pu, share):
    """Return the relaxation's bound with every range shrunk towards one point, to this share of its width."""
    relaxation = Relaxation(problem.system, problem.objective_function, False)
    ranges = relaxation.ranges
    for ends, value in [*zip(ranges.setting, x, strict=True), *zip(ranges.vm, vm_pu, strict=False)]:
        ends[:] = value + share * (ends - value)
    ranges.carry_across_taps()
    relaxation.use(relaxation.cliques(semidefinite=True, affordable=1.0))
    return root_bound(relaxation)


def root_bound(relaxation):
    ranges = relaxation.ranges
    outcome = minimise(relaxation.program(ranges), relaxation.objective.form, relaxation.reach(ranges))
    return relaxation.objective.value(outcome.bound)


@pytest.mark.parametrize("seed", range(2))
def test_no_feasible_point_lies_below_the_bound_of_a_random_formula(tiny, seed):
    rng = np.random.default_rng(seed)
    plain = tiny()
    candidates = plain.evaluate(plain.lower + rng.random((60, len(plain.names))) * (plain.upper - plain.lower))
    gaps = []
    for x in candidates.controls[candidates.feasible][:6]:
        formulas = {name: random_formula(rng, 3) for name in ("own", "limited")}
        measured = tiny("limited", objectives=formulas).evaluate([x], "pandapower").objective[0]
        # The point exceeds both limits, by a little less than the tolerance.
        limits = {"high": f"limited <= {measured - 9e-7:.15f}", "low": f"limited >= {measured + 9e-7:.15f}"}
        problem = tiny("own", objectives=formulas, constraints=limits)
        point = problem.evaluate([x], "pandapower", flows=True)
        assert point.feasible[0]
        try:
            bounds = [bound_near(problem, x, np.asarray(point.flows.vm_pu)[0], share) for share in (0.5, 1e-4)]
        except Unrelaxable:
            continue
        assert max(bounds) <= point.objective[0], formulas
        gaps.append((point.objective[0] - bounds[-1]) / max(1, abs(point.objective[0])))
    assert len(gaps) >= 2
    assert np.median(gaps) < 0.01


@pytest.mark.parametrize(
    "constraint",
    [
        "sum(controls['Q*']) <= -4",
        "tvd <= 0.1",
        "vm_pu[4] <= 1.02",
        "gen_q_mvar[1] >= 15",
        "loading_percent[6] - 22 <= 0",
        "abs(gen_q_mvar[2]) <= 0.05 * gen_p_mw[2]",
        "gen_p_mw[2]**2 + gen_q_mvar[2]**2 <= 40.05**2",
        "gen_p_mw[2] / sqrt(gen_p_mw[2]**2 + gen_q_mvar[2]**2) >= 0.999",
    ],
)
def test_a_binding_constraint_raises_the_bound_to_near_the_optimum(tiny, constraint):
    problem = tiny(constraints={"own": constraint})
    found = orpd.bound(problem, best=orpd.solve(problem, "ipopt"))
    assert found.bound - LEAST_LOSS_MW > 0.5 * (found.best - LEAST_LOSS_MW) > 3e-5
    assert not any("leaves out" in each for each in found.notices)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("sin(vm_pu[3])", "sin"),
        ("vm_pu[3] * gen_q_mvar[1]", "a product of two quantities that vary"),
        ("loss - abs(gen_q_mvar[1])", "abs in a way that is not convex"),
        ("(abs(gen_q_mvar[1]) - 5)**2", "abs in a way that is not convex"),
        ("va_degree[3]", "va_degree"),
    ],
)
def test_a_formula_without_a_relaxation_is_refused_with_its_cause(tiny, formula, cause):
    problem = tiny("own", objectives={"own": formula})
    with pytest.raises(Unrelaxable, match=f"^{cause}$"):
        Relaxation(problem.system, problem.objective_function, False)


def test_after_an_outage_a_users_constraint_is_not_in_the_relaxation(tiny):
    problem = tiny(constraints={"own": "loss <= 1"})
    system = problem.system
    after_outage = replace(system, limits=replace(system.limits, are_after_outage=True))
    bounds = [root_bound(Relaxation(each, problem.objective_function, False)) for each in (system, after_outage)]
    assert bounds[0] == math.inf
    assert 1 < bounds[1] <= LEAST_LOSS_MW


def test_a_black_box_constraint_is_left_out_and_the_best_dispatch_still_holds_it(tiny, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(module, "_MAX_DEFAULT_SOLVES", 8)
    problem = tiny(constraints={"box": lambda flow: math.floor(flow.vm_pu[1] * 100) - 100}, evaluations=300)
    found = orpd.bound(problem)
    assert any("constraint 'box', which uses a function that cannot be traced" in each for each in found.notices)
    assert found.best_result.feasible
    assert found.bound <= LEAST_LOSS_MW < 0.95 * found.best


def test_an_own_objective_is_bounded_in_a_sum_over_states(tiny, monkeypatch):
    monkeypatch.setattr(module, "_DEFAULT_WORK", 0.01)
    states = [{"load_scale": 1.0}, {"load_scale": 0.8}]
    problem = tiny("loss + 0.01*own", objectives={"own": "sum(gen_q_mvar**2)"}, states=states)
    assert 0 <= orpd.bound(problem).gap_percent < 1


def test_cost_inside_a_formula_is_bounded_as_the_cost_is(tiny):
    generators = {"cost": {"1": [0.01, 2, 0], "2": [0.02, 1, 0]}, "slack_p_limits": True}
    problem = tiny("own", objectives={"own": "2 * cost - 100"}, generators=generators)
    assert 0 <= orpd.bound(problem, best=orpd.solve(problem, "ipopt")).gap_percent < 0.1
    problem = tiny("own", objectives={"own": "-cost"}, generators=generators)
    found = orpd.bound(problem, best=orpd.solve(problem, "icoa", evaluations=60))
    assert found.bound is None
    assert found.notices[-1] == "There is no bound: 'own' uses cost in a way that is not convex."


def test_a_claim_on_an_own_objective_is_ruled_out_beside_a_result_for_another(tiny):
    result = orpd.solve(tiny(objectives={"own": "2 * loss"}), "ipopt")
    claims = [Claim("own", share * result.value, "", 0.0, None, None, reproduced=False) for share in (1.9, 2.01)]
    proof = prove(result, tuple(claims))
    assert [proof.rules_out(each) for each in claims] == [True, False]
