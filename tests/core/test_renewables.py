"""The closed forms of the expected costs of wind and sun, against numerical integration and finite differences."""

import numpy as np
import pytest

from orpd_hybrid.core.renewables.availability import Sun, Wind
from orpd_hybrid.core.renewables.plant import Plant
from tests.core.expected_costs import SOLAR, WIND, integrated_cost

PLANTS = [
    *(WIND | {"shape": shape} for shape in (0.01, 0.5, 1, 2, 3.7, 40, 2000)),
    WIND | {"shape": 0.7, "speeds": [0, 12, 12]},
    WIND | {"scale": 0.1},
    WIND | {"scale": 300},
    SOLAR,
    SOLAR | {"mu": 3, "sigma": 2},
    SOLAR | {"sigma": 0.05, "irradiances": [800, 800]},
]
OUTPUTS_MW = np.array([-5, 0, 1e-3, 4, 9, 30, 59.9, 60, 90])


def plant_of(keys, rating_mw):
    if "speeds" in keys:
        availability = Wind(keys["shape"], keys["scale"], *keys["speeds"])
    else:
        availability = Sun(keys["mu"], keys["sigma"], *keys["irradiances"])
    return Plant(keys["direct"], keys["reserve"], keys["penalty"], rating_mw, availability)


@pytest.mark.parametrize("rating_mw", [60, 0])
@pytest.mark.parametrize("keys", PLANTS)
def test_the_cost_is_the_integral(keys, rating_mw):
    integrals = [integrated_cost(keys, rating_mw, p_mw) for p_mw in OUTPUTS_MW]
    np.testing.assert_allclose(plant_of(keys, rating_mw).cost(OUTPUTS_MW), integrals, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("keys", PLANTS)
def test_the_smooth_shortfall_is_exact_within_the_rating_and_has_its_derivatives(keys):
    plant = plant_of(keys, 60)
    for p_mw in (-5, 0.5, 4, 10, 27.7, 59.9, 90):
        below, at, above = (np.array(plant.smooth_shortfall_mw(p_mw + step)) for step in (-1e-5, 0, 1e-5))
        np.testing.assert_allclose(at[1:], (above - below)[:2] / 2e-5, rtol=1e-5, atol=1e-7)
        assert max(at[0], 0, p_mw - plant.mean_mw) == pytest.approx(plant.shortfall_mw(np.array(p_mw)), abs=1e-12)
    assert np.isfinite([plant.smooth_shortfall_mw(p_mw) for p_mw in (0, 1e-300, 60)]).all()


@pytest.mark.parametrize("rating_mw", [60, 0])
@pytest.mark.parametrize("keys", PLANTS)
def test_every_tangent_is_below_the_cost(keys, rating_mw):
    plant = plant_of(keys, rating_mw)
    p_mw = np.linspace(-10, 80, 181)
    tangents = plant.cost(p_mw) + plant.marginal_cost(p_mw) * (p_mw[:, None] - p_mw)
    assert (tangents.max(axis=1) <= plant.cost(p_mw) + 1e-11).all()
