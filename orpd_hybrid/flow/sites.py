"""The devices of sites in the compiled power flow, where each SIMD lane has them in places of its own."""

from typing import Any

from orpd_hybrid.core.siting.sites import NOWHERE, SiteEffect
from orpd_hybrid.flow.lanes import LANES, broadcast, get, inlined, kernel, phasor, put, where
from orpd_hybrid.flow.tables import Network, Settings, Work
from orpd_hybrid.util.arrays import Complexes

_ADMITTANCE, _INJECTION, _ = map(int, SiteEffect)


@inlined
def own(y: Complexes, work: Work, branch: int) -> Any:
    """Return a branch's y_ff or y_tt from the array `y`, with each candidate's series capacitor."""
    return y[branch] + get(work.series, branch) if len(work.series) else broadcast(y[branch])


@inlined
def mutual(y: Complexes, work: Work, branch: int) -> Any:
    """Return a branch's y_ft or y_tf from the array `y`, with each candidate's series capacitor."""
    return y[branch] - get(work.series, branch) if len(work.series) else broadcast(y[branch])


@inlined
def clear_series(work: Work) -> None:
    for branch in range(len(work.series)):
        put(work.series, branch, 0j)


@kernel
def add_device(settings: Settings, work: Work, control: int) -> None:
    """Add the effect of one size of a site, at the place that each candidate gives the site.

    For a series capacitor, this adds its share to work.series, which `compensate_lines` then makes an admittance.
    """
    effect = settings.site_effect[control]
    totals = work.diagonal if effect == _ADMITTANCE else work.scheduled if effect == _INJECTION else work.series
    for lane in range(LANES):
        target = int(work.controls[settings.place[control], lane])
        if target != NOWHERE:
            size = settings.gain[control] * work.controls[control, lane]
            totals[target, 0, lane] += size.real
            totals[target, 1, lane] += size.imag


@kernel
def compensate_lines(network: Network, work: Work) -> None:
    """Turn each line's share of compensation in work.series into the change of its series admittance."""
    for branch in range(len(work.series)):
        share = get(work.series, branch).real
        y = -network.y_ft[branch]
        squared = y.real * y.real + y.imag * y.imag
        r = y.real / squared
        x = (share - 1.0) * (y.imag / squared)
        change = phasor(broadcast(r), 0.0 - x) / (x * x + r * r) - y
        change = where(share * share > 0.0, change, 0j)
        put(work.series, branch, change)
        for node in (network.from_node[branch], network.to_node[branch]):
            put(work.diagonal, node, get(work.diagonal, node) + change)
