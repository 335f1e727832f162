import numpy as np
import pyomo.environ as pyo
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.nlp.callbacks import Pull
from orpd_hybrid.nlp.program import Program
from orpd_hybrid.util.deadline import Deadline
from orpd_models import build_model, read_controls
from tests.support import load, matpower_file, pypower_flow

MODELS = [("loss", False), ("tvd", False), ("lindex", False), ("loss", True)]


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "least_violation"), MODELS)
def test_derivatives_match_finite_differences(objective, least_violation):
    program = Program(build_model(load("ieee30", objective), least_violation=least_violation))
    rng = np.random.default_rng(0)
    x = program.current_values() + rng.normal(0, 0.01, len(program.lower))
    multipliers = rng.normal(size=len(program.row_lower))
    weights, steps = np.concatenate([[1], multipliers]), 1e-6 * np.eye(len(x))
    jacobian = np.array([program.values(x + step) - program.values(x - step) for step in steps]).T / 2e-6
    hessian = np.array([weights @ (program.jacobian(x + step) - program.jacobian(x - step)) for step in steps]) / 2e-6
    np.testing.assert_allclose(program.jacobian(x).toarray(), jacobian, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(program.hessian(x, multipliers).toarray(), hessian, rtol=1e-6, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["loss", "tvd", "lindex"])
@pytest.mark.parametrize("name", ["ieee57", "case89pegase"])
def test_the_models_equations_hold_at_pypowers_flow(name, objective):
    problem = load(name if name.startswith("ieee") else matpower_file(name), objective)
    model = build_model(problem)
    flow = pypower_flow(problem, read_controls(model, problem))
    np.testing.assert_allclose([vm.value for vm in model.vm.values()], abs(flow.voltage), atol=1e-8)
    rows = list(model.component_data_objects(pyo.Constraint))
    assert max(abs(row.slack()) for row in rows if row.equality) < 1e-7
    assert pyo.value(model.objective) == pytest.approx(flow.value(objective) ** (2 if objective == "lindex" else 1))
    program = Program(model)
    by_pyomo = [pyo.value(model.objective), *(pyo.value(row.body) for row in rows)]
    np.testing.assert_allclose(program.values(program.current_values()), by_pyomo, atol=1e-8)


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40)
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return model


def test_a_textbook_problem():
    model = hock_schittkowski_71()
    program = Program(model)
    solution = program.solve(program.current_values())
    program.store(solution)
    assert solution.converged
    assert pyo.value(model.cost) == pytest.approx(17.0140173, abs=1e-6)


def test_a_pull_picks_the_nearest_of_equal_optima_and_is_not_in_the_objective():
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(-10, 10), initialize={0: 3, 1: 1})
    model.cost = pyo.Objective(expr=(model.x[0] + model.x[1]) ** 2)
    program = Program(model)
    columns = program.columns(model.x.values())
    solution = program.solve(program.current_values(), pull=Pull(columns, 0.004))
    # Each variable moves by this much, to where the slopes of the cost and of the proximal term cancel.
    shift = 2 * 4 / (4 + 0.004)
    np.testing.assert_allclose(solution.x[columns], [3 - shift, 1 - shift], atol=1e-5)
    assert solution.objective == pytest.approx((4 - 2 * shift) ** 2, abs=1e-8)


@pytest.mark.parametrize("cut", [{"options": {"max_iter": 2}}, {"deadline": Deadline.after(0)}])
def test_a_solve_cut_short_has_not_converged(cut):
    program = Program(hock_schittkowski_71())
    assert not program.solve(program.current_values(), **cut).converged


def test_a_function_that_is_not_smooth_is_refused():
    model = hock_schittkowski_71()
    model.kink = pyo.Constraint(expr=abs(model.x[0]) <= 3)
    with pytest.raises(orpd.InputError, match="not smooth"):
        Program(model)


@pytest.mark.parametrize(
    "options",
    [{"max_cpu_time": 60}, {"tol": np.float64(1e-6)}, {"max_iter": np.int64(99)}, {"max_iter": 1e2}, {"sb": True}],
    ids=str,
)
def test_an_option_may_be_any_value_that_means_the_same(options, capfd):
    assert orpd.solve_model(hock_schittkowski_71(), **options)
    assert capfd.readouterr().out == ""


def test_a_converted_option_takes_effect():
    assert not orpd.solve_model(hock_schittkowski_71(), max_iter=np.float64(2))


@pytest.mark.parametrize(
    "options",
    [{"max_itre": 5}, {"max_iter": 2.5}, {"tol": -1}, {"tol": None}, {"tol": np.nan}, {"linear_solver": "custom"}],
    ids=str,
)
def test_an_option_that_ipopt_cannot_follow_is_named(options):
    with pytest.raises(orpd.InputError, match=f"{next(iter(options))}="):
        orpd.solve_model(hock_schittkowski_71(), **options)


def test_external_functions_may_be_nested_in_any_expression():
    def with_sines(sine):
        model = hock_schittkowski_71()
        model.nested = pyo.Constraint(range(3), rule=lambda m, at: sine(m.x[at] * sine(m.x[3] ** 2)) ** 2 <= 1)
        return Program(model)

    external = pyo.ExternalFunction(fgh=lambda args, *_: (np.sin(args[0]), [np.cos(args[0])], [-np.sin(args[0])]))
    ours, built_in = with_sines(external), with_sines(pyo.sin)
    for x in np.random.default_rng(0).uniform(1, 5, (3, 4)):
        np.testing.assert_allclose(ours.hessian(x, np.ones(5)).toarray(), built_in.hessian(x, np.ones(5)).toarray())
        np.testing.assert_allclose(ours.jacobian(x).toarray(), built_in.jacobian(x).toarray())
        np.testing.assert_allclose(ours.values(x), built_in.values(x))
