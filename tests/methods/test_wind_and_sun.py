"""Wind and solar plants in studies: every reader of the cost against numerical integration."""

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import orpd_hybrid as orpd
from orpd_hybrid.core.fingerprint import are_the_same, states_fingerprint
from orpd_hybrid.core.states import Condition
from orpd_hybrid.nlp.program import Program
from orpd_models import build_model
from tests.campaign.mutations import FIELD
from tests.core.expected_costs import SOLAR, WIND, integrated_cost, random_plant
from tests.support import load, pypower_excess, pypower_flow, random_controls

STUDY = "ieee30-wind-solar-cost"
SIX = FIELD / "16-six-matpower.m"
GRID_PRICE = 2.5


def pypower_cost(problem, controls):
    """Return the built-in study's cost, with its curves typed anew from the literature."""
    p_mw = pypower_flow(problem, controls).p_mw
    thermal = {1: (2, 0.00375, 18, 0.037, 50), 2: (1.75, 0.0175, 16, 0.038, 20), 8: (3.25, 0.00834, 12, 0.045, 10)}
    plants = {5: (WIND, 75), 11: (WIND | {"direct": 1.75, "scale": 10}, 60), 13: (SOLAR, 50)}
    return sum(integrated_cost(*plant, p_mw[bus]) for bus, plant in plants.items()) + sum(
        b * p_mw[bus] + c * p_mw[bus] ** 2 + abs(d * np.sin(e * (lowest - p_mw[bus])))
        for bus, (b, c, d, e, lowest) in thermal.items()
    )


def lossless_net(controllable=True):
    """Return a net in which an sgen of 40 MW at bus 1 and the grid at bus 0 supply 60 MW, with no loss."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=100, controllable=True)
    pp.create_line_from_parameters(net, 0, 1, 5, 0, 0.3, 0, 1)
    pp.create_load(net, 1, 60, 5)
    ranges = {"min_p_mw": 0, "max_p_mw": 40, "min_q_mvar": -5, "max_q_mvar": 5}
    pp.create_sgen(net, 1, 10, controllable=controllable, **ranges)
    pp.create_poly_cost(net, 0, "ext_grid", GRID_PRICE)
    return net


def least(cost, upper_mw):
    inside = minimize_scalar(cost, bounds=(0, upper_mw), options={"xatol": 1e-6}).fun if upper_mw else np.inf
    return min(inside, cost(0), cost(upper_mw))


def least_in_lossless_net(keys, rating_mw=40):
    return least(lambda p_mw: integrated_cost(keys, rating_mw, p_mw) + GRID_PRICE * (60 - p_mw), rating_mw)


def trial_with_a_plant(seed, folder):
    """Solve and bound a random plant. Return the mismatches with numerical integration, and the dispatch."""
    kind, keys = random_plant(np.random.default_rng(seed))
    problem = orpd.load(lossless_net(), "cost", generators={kind: {1: keys}})
    result = orpd.solve(problem, "ipopt")
    known = least_in_lossless_net(keys)
    found = [] if result.value == pytest.approx(known, abs=1e-5) else [f"the cost is {result.value}, not {known}"]
    if not known - 0.05 < (bound := orpd.bound(problem).bound) <= known:
        found.append(f"the bound is {bound}, and the least cost {known}")
    return found, [result]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_random_plant_is_solved_and_bounded(seed, tmp_path):
    assert trial_with_a_plant(seed, tmp_path)[0] == []


@pytest.mark.slow
def test_the_built_in_study_is_solved_and_auto_finds_it():
    result = orpd.solve(problem := load(STUDY), "ipopt")
    voltages, powers = pypower_excess(problem, pypower_flow(problem, result.controls))
    assert (result.feasible, voltages.max() <= 1e-6, powers.max() <= 1e-3) == (True, True, True)
    assert result.value == pytest.approx(782.28, abs=0.01)
    assert result.value == pytest.approx(pypower_cost(problem, result.controls), rel=1e-8)
    audit = orpd.check("auto", dict(result.controls), claims={"cost": "782.28"})
    assert (audit.problem.name, audit.passed) == (STUDY, True)


@pytest.mark.slow
def test_the_evaluator_and_an_audit_price_outputs_within_and_beyond_the_range():
    problem = load(STUDY)
    x = random_controls(problem, 3)
    theirs = [pypower_cost(problem, dict(zip(problem.names, each, strict=True))) for each in x]
    np.testing.assert_allclose(problem.evaluate(x).objective, theirs, rtol=1e-8)
    controls = dict(zip(problem.names, x[0], strict=True)) | {"PG5": 80, "PG11": -2, "PG13": 55}
    audit = orpd.check(problem, controls)
    assert audit.value == pytest.approx(pypower_cost(problem, controls), rel=1e-8)
    assert {each.element for each in audit.violations if each.kind == "control_range"} == {"PG5", "PG11", "PG13"}


@pytest.mark.slow
def test_the_model_has_the_exact_cost_and_its_derivatives():
    problem = load(STUDY)
    model = build_model(problem)
    program = Program(model)
    x = program.current_values()
    exact = pypower_cost(problem, dict(zip(problem.names, problem.initial, strict=True)))
    assert [pyo.value(model.objective), program.values(x)[0]] == pytest.approx([exact, exact], rel=1e-8)
    no_rows = np.zeros(len(program.row_lower))
    for column in program.columns(model.setting.values()):
        step = 1e-6 * np.eye(len(x))[column]
        slope = (program.values(x + step) - program.values(x - step))[0] / 2e-6
        curvature = (program.jacobian(x + step) - program.jacobian(x - step))[0, column] / 2e-6
        assert program.jacobian(x)[0, column] == pytest.approx(slope, rel=1e-6)
        assert program.hessian(x, no_rows)[column, column] == pytest.approx(curvature, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [[], ["sgen.0.q_mvar"]])
def test_a_state_that_changes_pmax_changes_the_rating(shared):
    ratings_mw = [40, 15, 0]
    states = pd.DataFrame({"sgen.0.max_p_mw": ratings_mw})
    problem = orpd.load(lossless_net(), "cost", generators={"solar": {1: SOLAR}}, states=states, shared=shared)
    known = np.mean([least_in_lossless_net(SOLAR, rating_mw) for rating_mw in ratings_mw])
    assert orpd.solve(problem, "ipopt").value == pytest.approx(known, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("price", [0.1, 2.5, 4.55, 9])
def test_a_slack_without_limits_may_pass_the_kinks(price):
    generators = {"wind": {0: WIND}, "cost": {1: [price, 0]}, "p_range_mw": {0: [0, 30], 1: [0, 70]}}
    problem = orpd.load(lossless_net(), "cost", generators=generators | {"slack_p_limits": False})
    known = least(lambda p_mw: integrated_cost(WIND, 30, 60 - p_mw) + price * p_mw, 70)
    assert orpd.solve(problem, "ipopt").value == pytest.approx(known, abs=1e-5)


@pytest.mark.slow
def test_a_rating_is_not_listed_as_a_binding_limit():
    free_reserve = WIND | {"reserve": 0}
    result = orpd.solve(orpd.load(lossless_net(), "cost", generators={"wind": {1: free_reserve}}), "ipopt")
    assert (result.controls["sgen.0.p_mw"], result.binding_limits) == (pytest.approx(40), ())


@pytest.mark.slow
def test_an_sgen_that_is_not_controllable_keeps_its_output_and_is_priced():
    problem = orpd.load(lossless_net(controllable=False), "cost", generators={"wind": {1: WIND}})
    assert orpd.check(problem).value == pytest.approx(integrated_cost(WIND, 40, 10) + GRID_PRICE * 50)


@pytest.mark.slow
def test_a_plant_keeps_its_cost_in_a_state_without_an_earlier_unit():
    problem = orpd.load(STUDY, states=[{"outages": ["generators.5"]}])
    units = problem.states.system(Condition(0)).grid.units
    costs = dict(zip(units.bus.tolist(), units.costs(np.full(5, 20.0)), strict=True))
    assert (5 in costs, costs[13]) == (False, pytest.approx(integrated_cost(SOLAR, 50, 20)))


@pytest.mark.slow
def test_an_extending_study_replaces_a_units_cost_or_changes_one_key():
    windy = orpd.load("ieee30-valve", generators={"wind": {5: WIND}}).system.grid.units.costs
    assert windy(np.full(6, 20.0))[2] == pytest.approx(integrated_cost(WIND, 50, 20))
    changed = orpd.load(STUDY, generators={"wind": {5: {"reserve": 7}}, "cost": {13: [2, 0]}})
    costs = changed.system.grid.units.costs(np.full(6, 20.0))
    assert costs[[2, 5]] == pytest.approx([integrated_cost(WIND | {"reserve": 7}, 75, 20), 40])


@pytest.mark.slow
def test_both_digests_tell_plants_apart():
    one, other = (orpd.load(SIX, generators={"wind": {2: WIND | {"scale": scale}}}).states for scale in (9, 10))
    assert not are_the_same(one, other)
    assert states_fingerprint(one) != states_fingerprint(other)
    assert one.inputs != other.inputs


@pytest.mark.parametrize(
    ("generators", "message"),
    [
        ({"wind": {2: WIND | {"speeds": [16, 3, 25]}}}, r"wind\.2\.speeds: .* do not rise"),
        ({"wind": {2: WIND | {"speeds": [3, 16]}}}, "needs 3 numbers"),
        ({"wind": {2: WIND | {"shape": 0}}}, r"wind\.2\.shape: .*greater than"),
        ({"wind": {2: WIND | {"reserve": -1}}}, r"wind\.2\.reserve: .*greater than"),
        ({"wind": {2: WIND | {"scale": float("nan")}}}, r"wind\.2\.scale"),
        ({"wind": {2: WIND | {"sigma": 1}}}, "unknown key 'sigma'"),
        ({"wind": {2: {"direct": 1}}}, "lacks reserve, penalty, shape, scale, speeds"),
        ({"solar": {2: SOLAR | {"mu": 450}}}, "logarithm of the irradiance"),
        ({"solar": {2: SOLAR | {"irradiances": [800, 120]}}}, "reversed"),
        ({"wind": {5: WIND}}, "bus 5 has no generator"),
        ({"wind": {2: WIND}, "cost": {2: [1, 0]}}, r"under generators\.cost too"),
        ({"wind": {2: WIND}, "valve_point": {2: [1, 1]}}, r"under generators\.valve_point too"),
        ({"wind": {2: WIND}, "solar": {2: SOLAR}}, r"under generators\.wind too"),
        ({"wind": {2: WIND}, "p_range_mw": {2: [-5, 50]}}, "cannot be scheduled below 0"),
    ],
)
def test_faulty_keys_are_refused(generators, message):
    with pytest.raises(orpd.InputError, match=message):
        orpd.load(SIX, generators=generators)


@pytest.mark.slow
def test_a_plant_needs_a_rating_and_is_no_storage():
    net = lossless_net()
    net.sgen["max_p_mw"] = np.nan
    with pytest.raises(orpd.InputError, match="needs a finite Pmax"):
        orpd.load(net, "cost", generators={"wind": {1: WIND}})
    pp.create_storage(net, 1, 0, 10, min_p_mw=0, max_p_mw=5, controllable=True)
    with pytest.raises(orpd.InputError, match="is a storage unit"):
        orpd.load(net, "cost", generators={"wind": {"1_2": WIND}})


@pytest.mark.slow
def test_a_written_network_is_said_to_lack_the_costs(cli, tmp_path):
    outcome = cli("solve", STUDY, "--method", "ipopt", "--write-network", tmp_path / "best.m")
    assert (outcome.status, "cannot hold the expected costs" in outcome.err) == (0, True)
