"""Searches on real problems, through `solve`."""

from functools import partial

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.spec import parse_method
from tests.support import assert_pypower_confirms, load


@pytest.mark.slow
@pytest.mark.parametrize("method", ["coa", "coa1", "coa2", "wca", "ssa", "sfoa"])
def test_each_search_ends_where_pypower_agrees(method):
    result = orpd.solve(load("ieee30"), method)
    assert_pypower_confirms(result.problem, result)
    assert (result.method, result.evaluations) == (method, 2000)
    assert 0 < result.gap_percent < 20


@pytest.mark.slow
def test_repair_makes_icoa_feasible_on_strict_118_buses():
    problem = load("ieee118")
    assert not orpd.solve(problem, "icoa").feasible
    result = orpd.solve(problem, "icoa", repair=True)
    assert_pypower_confirms(problem, result)
    assert (result.method, result.evaluations) == ("icoa+repair", 8000)


@pytest.mark.slow
def test_polish_keeps_the_steps_and_lowers_the_value():
    plain, polished = (orpd.solve(load("ieee30"), "coa", evaluations=300, polish=on) for on in (False, True))
    assert_pypower_confirms(polished.problem, polished)
    assert (polished.method, [stage.name for stage in polished.stages]) == ("coa+polish", ["coa", "polish"])
    assert polished.value < plain.value
    assert all(polished.controls[name] == value for name, value in plain.controls.items() if name[0] != "V")


@pytest.mark.slow
@pytest.mark.parametrize("written", ["icoa+repair", "wca", "ssa:penalty=inf"])
def test_a_run_in_lockstep_is_the_run_alone(written):
    together = search(load("ieee57"), parse_method(written), [3, 4, 5], 500)
    alone = search(load("ieee57"), parse_method(written), [4], 500)
    np.testing.assert_array_equal(together.best(1).controls, alone.best(0).controls)
    np.testing.assert_array_equal(*(each.curve.at(range(501)) for each in (together.searched(1), alone.searched(0))))


def test_the_answer_and_the_curve_are_the_best_feasible_points_seen():
    problem, seen = load("ieee30"), []

    def near_the_top(bounds, objective, budget, seed):
        rng = np.random.default_rng(seed)
        while True:
            x = rng.uniform(bounds[:, 0], bounds[:, 1], (7, len(bounds)))
            x[:, :6] = rng.uniform(1.03, 1.07, (7, 6))
            seen.extend(x)
            objective(x)

    board = search(problem, parse_method(near_the_top), [0], 300)
    batch = problem.evaluate(seen[:300])
    assert 0 < batch.feasible.sum() < 300
    so_far = np.minimum.accumulate(np.where(batch.feasible, batch.objective, np.inf))
    np.testing.assert_array_equal(board.searched(0).curve.at(range(1, 301)), so_far)
    assert (board.best(0).objective, board.used[0]) == (so_far[-1], 300)


@pytest.mark.slow
def test_an_optimiser_cannot_outrun_its_budget_or_its_bounds_or_name_its_own_value():
    answered = []

    def stubborn(objective, seed, budget, bounds):
        for _ in range(1000):
            try:
                answered.append(objective(bounds[:, 1] + 1))
            except Exception:
                continue
        return -1.0

    result = orpd.solve(load("ieee30"), stubborn, evaluations=30)
    assert (len(answered), result.evaluations, result.method) == (30, 30, "stubborn")
    assert list(result.controls.values()) == result.problem.upper.tolist()
    assert not result.feasible


@pytest.mark.slow
@pytest.mark.parametrize("repair", [False, True])
def test_ask_and_tell_gets_the_repaired_voltages_back(repair):
    told = []

    class Fixed:
        def __init__(self, bounds, budget, seed):
            self.x = bounds.mean(axis=1)
            self.x[0] = 1.1  # far above the others, so that generators pass their Q limits

        def ask(self):
            return [self.x]

        def tell(self, x, fitness):
            told.append(np.array(x[0]) - self.x)

    result = orpd.solve(load("ieee30"), Fixed, evaluations=3, repair=repair)
    assert (len(told), result.method) == (3, "Fixed+repair" if repair else "Fixed")
    assert (told[0][:6].any(), told[0][6:].any()) == (repair, False)


def function(bounds, objective, budget, seed, scale=1):
    pass


@pytest.mark.parametrize(
    ("given", "options", "label"),
    [
        ("icoa:packs=2:coyotes=9", {}, "icoa:packs=2:coyotes=9"),
        (" small = icoa:packs=2+polish", {"repair": True}, "small+repair+polish"),
        ("a=b=wca:penalty=1e+3+repair", {}, "a=b+repair"),
        ("mine+repair=icoa+repair", {}, "mine+repair"),
        ("hybrid", {"repair": True, "polish": True}, "hybrid"),
        ((partial(function, scale=2), {"penalty": 5, "polish": True}), {}, "function:penalty=5+polish"),
    ],
)
def test_labels(given, options, label):
    assert parse_method(given, **options).label == label


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("icoa:pack=2", "Did you mean 'packs'"),
        ("wca:packs=2", "has no option 'packs'"),
        ("ipopt+repair", "It takes none"),
        ("icoa:packs", "like packs=2"),
        ("icoa:packs=2.5", "whole number"),
        ("icoa:packs=2:packs=3", "once"),
        ("icoa:packs=100000", "at most 100"),
        ("icoa:repair=1", r"\+repair"),
        ("icoa+repar", "Did you mean 'repair'"),
        ("icoa:penalty=nan", "positive"),
        ("sfoa:mortality=2", "add up to at most 1"),
        ("=icoa", "label"),
        (lambda x: x, "is not a method"),
        (dict, "is not a method"),
        (type("Made", (), {"ask": 1, "tell": 1})(), "give its class"),
    ],
)
def test_a_bad_method_is_refused(given, words):
    with pytest.raises(orpd.InputError, match=words):
        parse_method(given)
