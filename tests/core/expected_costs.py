"""The expected cost of a wind or solar plant, by numerical integration. Nothing here comes from the product."""

import math
from itertools import pairwise

import numpy as np
from scipy.integrate import quad

PRICES = {"direct": 1.6, "reserve": 3, "penalty": 1.5}
WIND = PRICES | {"shape": 2, "scale": 9, "speeds": [3, 16, 25]}
SOLAR = PRICES | {"mu": 6, "sigma": 0.6, "irradiances": [120, 800]}


def integrated_cost(keys, rating_mw, p_mw):
    """Return the expected cost per hour of the plant with these study keys, at the scheduled output `p_mw`."""
    share = max(p_mw / rating_mw, 1e-12) if rating_mw else 1
    available, density, breaks = _wind(keys, share) if "speeds" in keys else _sun(keys, share)

    def integrand(at):
        gap_mw = p_mw - rating_mw * available(at)
        return density(at) * (keys["reserve"] * max(gap_mw, 0) + keys["penalty"] * max(-gap_mw, 0))

    parts = (quad(integrand, *ends, epsabs=1e-11, epsrel=1e-11)[0] for ends in pairwise(sorted(breaks)))
    return keys["direct"] * p_mw + sum(parts)


def _wind(keys, share):
    """Return the available share and the density as functions of y = shape log(speed / scale), and their kinks in y."""
    cut_in, rated, cut_out = keys["speeds"]

    def available(y):
        speed = keys["scale"] * math.exp(y / keys["shape"])
        return 0 if speed > cut_out else min(max((speed - cut_in) / (rated - cut_in), 0), 1)

    speeds = [speed for speed in (*keys["speeds"], cut_in + share * (rated - cut_in)) if speed > 0]
    kinks = np.clip([keys["shape"] * math.log(speed / keys["scale"]) for speed in speeds], -40, 4)
    return available, lambda y: math.exp(y - math.exp(y)), {-40, 4, *kinks}


def _sun(keys, share):
    """Return the available share and the density as functions of log G's standard score, and their kinks."""
    knee, standard = keys["irradiances"]

    def available(z):
        irradiance = math.exp(keys["mu"] + keys["sigma"] * z)
        return irradiance**2 / (standard * knee) if irradiance < knee else irradiance / standard

    irradiances = knee, share * standard, math.sqrt(share * standard * knee)
    kinks = np.clip((np.log(irradiances) - keys["mu"]) / keys["sigma"], -12, 12)
    return available, lambda z: math.exp(-z * z / 2) / math.sqrt(2 * math.pi), {-12, 12, *kinks}


def random_plant(rng):
    """Return "wind" or "solar", and random study keys for such a plant."""
    prices = dict(zip(PRICES, rng.uniform([-1, 0, 0], [4, 8, 4]).tolist(), strict=True))
    if rng.random() < 0.5:
        speeds = np.cumsum(rng.uniform([0, 2, 0], [5, 14, 12]) * [rng.integers(2), 1, 1]).tolist()
        return "wind", prices | {"shape": rng.uniform(0.6, 5), "scale": rng.uniform(4, 14), "speeds": speeds}
    irradiances = [rng.uniform(50, 600), rng.uniform(700, 1000)]
    return "solar", prices | {"mu": rng.uniform(4, 7), "sigma": rng.uniform(0.1, 1.2), "irradiances": irradiances}
