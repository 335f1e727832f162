"""L-SHADE, PSO and CMA-ES, which come from other libraries."""

import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods.population import libraries, niapy_bridge
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.spec import parse_method
from tests.support import load

METHODS = ["lshade:population=20", "pso", "cmaes"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_it_keeps_to_the_budget_repeats_and_beats_blind_sampling(method):
    problem = load("ieee30")
    found, again, other = (
        orpd.solve(problem, method, seed, evaluations=501 if seed == 0 else 30) for seed in (0, 0, 1)
    )
    blind = problem.evaluate(np.random.default_rng(0).uniform(problem.lower, problem.upper, (501, len(problem.names))))
    assert (found.evaluations, other.evaluations, found.controls) == (501, 30, again.controls)
    assert found.feasible and found.value < blind.objective[blind.feasible].min()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_one_control(study, method):
    problem = orpd.load(study('extends = "ieee14"\nfixed = ["VG*", "T*"]'), discrete=False)
    assert (len(problem.names), orpd.solve(problem, method, evaluations=150).evaluations) == (1, 150)


@pytest.mark.slow
def test_an_error_outside_the_main_thread_is_not_lost():
    def broken(x):
        raise ZeroDivisionError

    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        pool.submit(libraries.LSHADE(), np.array([[0.0, 1.0]]), broken, 50, 0).result()


@pytest.mark.slow
def test_a_campaign_knows_their_options(tmp_path):
    def compare(method):
        return orpd.compare(load("ieee14"), {"one": method}, 1, evaluations=30, out=tmp_path, jobs=1)

    assert list(compare("pso:population=10").summary.runs) == [1]
    with pytest.raises(orpd.InputError, match="population=12"):
        compare("pso:population=12")


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setattr(libraries, "find_spec", lambda name: None)
    with pytest.raises(orpd.InputError, match="pip install niapy"):
        orpd.solve(load("ieee30"), "lshade")


@pytest.mark.slow
def test_a_file_in_the_working_folder_does_not_steer_cmaes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    alone = orpd.solve(load("ieee14"), "cmaes", evaluations=100)
    (tmp_path / "cma_signals.in").write_text("{'maxiter': 1}")
    assert orpd.solve(load("ieee14"), "cmaes", evaluations=100).controls == alone.controls


@pytest.mark.slow
def test_importing_niapy_leaves_the_root_logger_alone(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    for name in [name for name in sys.modules if name.partition(".")[0] == "niapy"]:
        monkeypatch.delitem(sys.modules, name)
    orpd.solve(load("ieee14"), "lshade:population=4", evaluations=10)
    assert logging.root.handlers == []


def niapy_run(text, seed=0):
    board = search(load("ieee14"), parse_method(f"niapy:algorithm={text}"), [seed], 130)
    return int(board.used[0]), board.best(0).controls.tolist()


@pytest.mark.slow
def test_niapy_by_name_with_parameters_and_operators():
    found = niapy_run("GeneticAlgorithm:population=10:mutation_rate=0.5")
    assert found[0] == 130
    assert found == niapy_run("ga:population_size=10:mutation_rate=0.5:crossover=uniform_crossover")
    assert found != niapy_run("GeneticAlgorithm:population=10:mutation_rate=0.5", seed=1)
    assert found != niapy_run("GeneticAlgorithm:population=10:mutation_rate=0.5:crossover=two_point_crossover")
    assert found != niapy_run("GeneticAlgorithm:population=10")


@pytest.mark.slow
def test_niapy_is_told_how_many_iterations_the_budget_lasts():
    algorithm = niapy_bridge.made("GreyWolfOptimizer", {"population_size": 10}, 0)
    shares = []
    iterate = algorithm.run_iteration
    algorithm.run_iteration = lambda task, *rest, **more: (
        shares.append(task.iters / task.max_iters) or iterate(task, *rest, **more)
    )
    niapy_bridge.minimise(algorithm, np.sum, 3, 1010)
    np.testing.assert_allclose(shares, np.arange(100) / 100, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("", "name its algorithm"),
        (":algorithm=GeneticAlgoritm", "Did you mean 'GeneticAlgorithm'"),
        (":algorithm=GA:mutation_rat=1", "Did you mean 'mutation_rate'"),
        (":algorithm=GA:mutation_rate=high", "give a number"),
        (":algorithm=GA:crossover=two_point", "Did you mean 'two_point_crossover'"),
        (":algorithm=GA:population=0", "whole number"),
    ],
)
def test_a_bad_niapy_option_is_refused(rest, words):
    with pytest.raises(orpd.InputError, match=words):
        parse_method(f"niapy{rest}")
