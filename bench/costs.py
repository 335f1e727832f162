"""Compare the default solve with the known optima of the cost studies. Studies with valve points use ten seeds."""

import sys
from collections.abc import Iterator
from typing import Any

import orpd_hybrid as orpd
from bench.common import Figure, published, report
from bench.quality import SEEDS, value

CONTINUOUS_PERCENT = 0.001
DISCRETE_PERCENT = 0.01
PRINTED_TO = 5e-7  # half the last digit of the known values, which have six decimals
ALSAC_STOTT = {"x_pu": {2: 0.1852, 21: 0.1932}, "r_pu": {21: 0.0824, 22: 0.1070}}
WIND_AND_SUN = 782.28  # the least cost in $/h, from a separate model that tabulates the expected costs
WIDE = {"vm_pu": [0.95, 1.1]}


def compared(name: str, ours: float, known: float, percent: float) -> Figure:
    shown = f"{ours:.6f}, {100 * (ours / known - 1):+.5f}%", f"{known:.6f}", f"within {percent}%"
    return Figure(name, *shown, ours <= known * (1 + percent / 100) + PRINTED_TO)


def changed_studies() -> Iterator[tuple[str, str, dict[str, Any], float]]:
    """Yield variations of built-in studies whose optimal cost is known: (name, base study, changed keys, cost)."""
    case = orpd.load("ieee30-cost").system.replay.case
    halved = {"b_pu": {row: b_pu / 2 for row, b_pu in enumerate(case.branch[:, 4].tolist(), 1)}}
    yield "Alsac and Stott's branches", "ieee30-cost", {"branches": ALSAC_STOTT | halved}, 800.510130
    yield "Alsac and Stott's branches", "ieee30-cost-wide", {"branches": ALSAC_STOTT | halved}, 799.082265
    units = orpd.load("ieee118-cost").system.grid.units
    ranges = {bus: [0, most] for bus, most in zip(units.bus.tolist(), units.range_mw[:, 1].tolist(), strict=True)}
    yield "outputs from 0", "ieee118-cost", {"generators": {"p_range_mw": ranges}}, 129554.3505


def figures() -> Iterator[Figure]:
    for study, objective, known in published("cost-optima").itertuples(index=False):
        for discrete in (False, True) if objective.startswith("cost") else (False,):
            name = f"{study}, {objective}, steps" if discrete else f"{study}, {objective}"
            percent = DISCRETE_PERCENT if discrete else CONTINUOUS_PERCENT
            yield compared(name, value(orpd.load(study, objective, discrete), seed=0), known, percent)
    for name, study, keys, known in changed_studies():
        yield compared(
            f"{study}, {name}", value(orpd.load(study, discrete=False, **keys), 0), known, CONTINUOUS_PERCENT
        )
    worst = max(value(orpd.load("ieee30-wind-solar-cost"), seed) for seed in SEEDS)
    shown = f"{worst:.4f}", f"{WIND_AND_SUN}", "within 0.01 $/h"
    yield Figure("ieee30-wind-solar-cost: worst of ten seeds", *shown, abs(worst - WIND_AND_SUN) <= 0.01)
    for name, keys, known in (("ieee30-valve", {}, 832.069002), ("ieee30-valve, wide", {"loads": WIDE}, 830.399216)):
        for discrete, percent in ((False, CONTINUOUS_PERCENT), (True, DISCRETE_PERCENT)):
            problem = orpd.load("ieee30-valve", discrete=discrete, **keys)
            worst = max(value(problem, seed) for seed in SEEDS)
            title = f"{name}, steps" if discrete else name
            yield compared(f"{title}: worst of ten seeds", worst, known, percent)


if __name__ == "__main__":
    sys.exit(report(list(figures())))
