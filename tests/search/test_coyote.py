import numpy as np
import pytest

from orpd_hybrid.search.base import Search, SearchSpace
from orpd_hybrid.search.coyote import ICOA
from orpd_hybrid.search.fitness import fitness


def history(algorithm, budget, seed=0):
    search, seen = Search(algorithm, SearchSpace(6, budget, np.random.default_rng(seed))), []
    while search.remaining:
        seen.append(search.ask().copy())
        search.tell(((seen[-1] - 0.3) ** 2).sum(axis=1))
    return seen


@pytest.mark.parametrize("budget", [1, 16, 17, 35, 333])
@pytest.mark.parametrize(("packs", "coyotes"), [(4, 4), (2, 9), (3, 6), (5, 3)])
def test_the_budget_is_exact_and_positions_stay_in_the_cube(budget, packs, coyotes):
    seen = np.vstack(history(ICOA(packs, coyotes), budget))
    assert seen.shape == (budget, 6)
    assert ((seen >= 0) & (seen <= 1)).all()


def test_an_iteration_is_sixteen_moves_and_four_newcomers():
    assert [len(batch) for batch in history(ICOA(), 56)] == [16, 16, 4, 16, 4]


def test_it_finds_the_bottom_of_a_bowl():
    assert abs(history(ICOA(), 3000)[-1] - 0.3).max() < 1e-4


def test_a_run_owns_its_random_numbers():
    first, again, other = (np.vstack(history(ICOA(), 100, seed)) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_ranking():
    objective, violation = np.array([5.0, 4.0, 1.0, np.inf]), np.array([0, 0.001, 0.5, np.inf])
    assert fitness(objective, violation, 100).tolist() == [5, 4.1, 51, np.inf]
    assert np.argsort(fitness(objective, violation, np.inf)).tolist() == [0, 1, 2, 3]
