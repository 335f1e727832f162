"""Completes a solution that chooses a few: unused sites, and controls that keep the network's own setting."""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.util.arrays import Floats


def optional_controls(system: System, named: set[int | None]) -> list[int]:
    """Return the controls that a solution may leave out: whole sites and, with `max_changes`, those that stay."""
    controls = system.controls
    found = controls.adjustable.tolist() if system.limits_changes else []
    for _, places, sizes in controls.sites.groups:
        sites = [[place, *own] for place, own in zip(places.tolist(), sizes.tolist(), strict=True)]
        found += [index for site in sites if named.isdisjoint(site) for index in site]
    return [index for index in found if index not in named]


def fill_in(controls: Controls, values: Floats, left_out: list[int]) -> Iterator[str]:
    """Set the controls that were left out, in place, and yield the notices. An unused site gets a free place."""
    values[left_out] = controls.initial[left_out]
    for group, places, sizes in controls.sites.groups:
        is_unused = np.isin(places, left_out)
        values[places[is_unused]] = np.setdiff1d(group.numbers, values[places[~is_unused]])[: is_unused.sum()]
        is_dropped = (controls.sites.without_unused(values)[sizes] != values[sizes]).any(axis=1)
        for place in places[is_dropped].tolist():
            yield (
                f"{controls.names[place]} is {values[place]:g}, which an earlier site has too. So this site is unused, "
                "and its size is left out. To count both, give the earlier one the sum of their sizes."
            )
    if unused := [controls.names[at].partition(".")[0] for at in left_out if at in controls.places]:
        yield f"Not in the solution, and so unused: {abridge(unused)}."
    if staying := [controls.names[at] for at in left_out if controls[at].site is None]:
        yield f"Not in the solution, and so at the network's own setting: {abridge(staying)}."
