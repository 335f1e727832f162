"""What an optimiser's objective tells about the controls, and about each limit."""

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods.population.constraints import Constraints
from orpd_hybrid.methods.population.objective import BudgetExhausted, CountedObjective
from orpd_hybrid.methods.population.scoreboard import Scoreboard
from orpd_hybrid.util.deadline import NEVER
from tests.states.test_pv_pq import small_machine
from tests.support import load, pypower_flow, random_controls

STATES = [{"name": "day"}, {"name": "night", "load_scale": 0.7}]
SITES = [{"kind": "shunt", "count": 2, "q_mvar": [0, 30]}, {"kind": "series", "count": 1, "compensation": [0, 0.5]}]
KINDS = {
    "plain": {},
    "states": {"states": STATES, "shared": ["T*"]},
    "outages": {"outages": {"branches": [4, 7], "generators": [3], "load_vm_pu": [0.9, 1.1]}, "pv_pq": True},
    "pv_pq": {"pv_pq": True},
    "own": {
        "constraints": {"band": lambda flow: flow.vm_pu <= 1.095, "root": lambda flow: (flow.loss - 13.3) ** 0.5 <= 3}
    },
    "sites": {"sites": SITES},
    "max_changes": {"max_changes": 2},
    "moves": {"states": STATES, "schedule": {"max_moves": {"T*": 1}, "from_present": True}},
}


def objective_of(problem, budget=1000, evaluator="fast"):
    return CountedObjective(Scoreboard(problem, 1, budget, 100, False, evaluator), lambda share: True, NEVER)


def candidates(problem):
    return np.vstack([random_controls(problem, 40, reach) for reach in (0.02, 0.1, 1)])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_columns_agree_with_the_violation_and_with_pandapower(kind):
    problem = orpd.load("ieee14", **KINDS[kind])
    repaired = objective_of(problem).evaluate(candidates(problem))
    # The candidates as they are also break the limits on changes and moves, which a search repairs.
    batch = problem.evaluate(np.vstack([repaired.controls, np.clip(candidates(problem), problem.lower, problem.upper)]))
    constraints = Constraints(problem)
    values = constraints.values(batch.controls)
    assert len(set(constraints.names)) == values.shape[1]
    assert 0 < batch.feasible.sum() < len(values)
    np.testing.assert_array_equal((values <= 0).all(axis=1), batch.feasible)
    # A switched generator's voltage may be past two limits at once, and the violation counts that excess only once.
    excess = values[:, [not name.startswith("switched") for name in constraints.names]].clip(0).sum(axis=1)
    assert (excess <= batch.violation).all() and (batch.violation <= values.clip(0).sum(axis=1) + 2e-4).all()
    np.testing.assert_array_equal(repaired.constraints, values[:120])
    judged = problem.evaluate(batch.controls[-1:], "pandapower")
    assert excess[-1] <= judged.violation[0] <= values[-1].clip(0).sum() + 2e-4


@pytest.mark.slow
def test_each_name_belongs_to_its_column():
    problem = load("ieee30-c-biswas")
    objective = objective_of(problem)
    found = objective.evaluate(random_controls(problem, 1)[0])
    columns = dict(zip(objective.constraint_names, found.constraints, strict=True))
    point = problem.system.replay.run(found.controls)  # This is pandapower's power flow.
    vm_pu = abs(point.voltage)
    assert columns["max load_voltage bus 12"] == pytest.approx(vm_pu[11] - 1.05, abs=2e-6)
    assert columns["min load_voltage bus 30"] == pytest.approx(0.95 - vm_pu[29], abs=2e-6)
    q_pu = pypower_flow(problem, problem.states.named(found.controls)).q_mvar[2] / 100
    assert columns["max generator_q bus 2"] == pytest.approx(q_pu - problem.system.limits.q_max[1], abs=2e-5)


@pytest.mark.slow
def test_a_voltage_range_that_only_a_switched_generator_has():
    problem = orpd.load(small_machine(), pv_pq=True, outages={"line": [0], "load_vm_pu": [0.9, 1.0]})
    batch = problem.evaluate(candidates(problem))
    constraints = Constraints(problem)
    values = constraints.values(batch.controls)
    assert (values[:, [name.startswith("switched") for name in constraints.names]] > 0).any()
    np.testing.assert_array_equal((values <= 0).all(axis=1), batch.feasible)


@pytest.mark.slow
def test_a_diverged_power_flow_breaks_every_limit():
    found = objective_of(orpd.load("ieee14", states=[{"name": "far", "load_scale": 10}])).evaluate(np.ones(9))
    assert (found.objective, found.violation, found.feasible, set(found.constraints)) == (np.inf, np.inf, False, {10})


@pytest.mark.slow
def test_they_agree_on_the_very_edge_of_a_limit():
    problem = load("ieee14", discrete=False)
    objective = objective_of(problem)
    inside = problem.initial
    outside = problem.upper
    for _ in range(60):
        middle = (inside + outside) / 2
        found = objective.evaluate(middle)
        assert (found.constraints.max() <= 0) == found.feasible
        inside, outside = (middle, outside) if found.feasible else (inside, middle)
    assert abs(found.constraints.max()) < 1e-9


def test_evaluate_counts_against_the_budget():
    problem = load("ieee14")
    objective = objective_of(problem, budget=4)
    found = objective.evaluate([problem.upper, problem.lower])
    assert objective(problem.upper) == found.objective[0] + 100 * found.violation[0]
    with pytest.raises(BudgetExhausted):
        objective.evaluate([problem.upper, problem.lower])


@pytest.mark.parametrize("discrete", [True, False])
def test_the_steps_are_the_values_that_candidates_are_snapped_to(discrete):
    problem = orpd.load("ieee14", sites=SITES, discrete=discrete)
    objective = objective_of(problem)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (20, len(problem.names)))
    evaluated = objective.evaluate(x).controls
    assert (objective.names, list(objective.initial)) == (problem.names, list(problem.initial))
    for steps, given, taken in zip(objective.steps, x.T, evaluated.T, strict=True):
        np.testing.assert_array_equal(taken, given if steps is None else steps[abs(steps - given[:, None]).argmin(1)])
