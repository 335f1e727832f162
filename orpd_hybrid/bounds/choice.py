"""States sites and `max_changes` in one form: at most so many of these options leave their start.

Each candidate place of a group of sites gets ordinary controls, which start at 0. The places themselves then need no
relaxation.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Effect
from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.core.siting.feeder import depth_first
from orpd_hybrid.core.siting.sites import SiteEffect
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.core.system import System
from orpd_hybrid.util.arrays import Ints

_EFFECTS = {SiteEffect.ADMITTANCE: Effect.ADMITTANCE, SiteEffect.INJECTION: Effect.INJECTION}
_SET_POINTS_ARE_FREE = (
    "The bound does not count the set points of generators with PV-to-PQ switching as changes. "
    "It still holds, but may be weaker."
)


class Quota(NamedTuple):
    """At most `most` of the options leave their start. An option leaves it if any of its controls does."""

    options: Ints  # a row for each option, with the indices of its controls
    most: int

    def splits(self, at: int) -> Iterator[tuple["Quota", "Quota"]]:
        """Yield each way to share this quota between the options before position `at` and the others."""
        first, second = self.options[:at], self.options[at:]
        for most in range(max(self.most - len(second), 0), min(self.most, len(first)) + 1):
            yield Quota(first, most), Quota(second, self.most - most)


class Pool(NamedTuple):
    """One size of a group of sites, such as P. Its sum over the sites equals its sum over the candidate places."""

    sites: Ints  # the index of each site's control
    candidates: Ints  # the index of each candidate's control


class Choice(NamedTuple):
    """What a relaxation has to know of a problem's sites and `max_changes`."""

    quotas: tuple[Quota, ...] = ()
    pools: tuple[Pool, ...] = ()
    notices: tuple[str, ...] = ()


NO_CHOICE = Choice()


def with_options(system: System, max_changes: int | None) -> tuple[System, Choice]:
    """Return the system with controls on every candidate place, and the quotas that limit how many are used.

    The system's own controls keep their indices, because formulas read them by index. Those of sites have no effect in
    the relaxation. The sites must all be on buses that are in service.
    """
    controls = system.controls
    if not (controls.sites or system.limits_changes):
        return system, NO_CHOICE
    # The relaxation takes a switched generator's voltage as its set point, which then need not be the initial one.
    is_released = np.zeros(len(controls), bool)
    set_points = controls.with_effect(Effect.VOLTAGE)
    is_released[set_points] = system.grid.may_release_voltage[controls.target[set_points]]
    items = [
        replace(control, may_stay=False) if released else _with_its_start_as_a_step(control)
        for control, released in zip(controls, is_released, strict=True)
    ]
    quotas = []
    pools: list[Pool] = []
    for group, _, sizes in controls.sites.groups:
        # In this order, a run of options is a stretch of the grid.
        nodes = group.targets[np.argsort(depth_first(system.grid)[group.targets], kind="stable")].tolist()
        templates = [replace(items[at], site=None, modelled_as=_EFFECTS[group.effect]) for at in sizes[0]]
        options = len(items) + np.arange(len(nodes) * len(templates)).reshape(len(nodes), -1)
        items += [replace(template, target=node) for node in nodes for template in templates]
        quotas.append(Quota(options, len(sizes)))
        pools += map(Pool, sizes.T, options.T)
    notices = []
    if max_changes is not None:
        has_no_effect = np.isin(controls.adjustable, np.setdiff1d(set_points, followed_set_points(system)))
        counted = controls.adjustable[~(has_no_effect | is_released[controls.adjustable])]
        quotas.append(Quota(counted[:, None], max_changes))
        notices += [_SET_POINTS_ARE_FREE] if is_released.any() else []
    return replace(system, controls=Controls(items)), Choice(tuple(quotas), tuple(pools), tuple(notices))


def followed_set_points(system: System) -> list[int]:
    """Return the voltage controls that set their node's voltage. Of several at one node, the last one does."""
    controls = system.controls
    by_node = {int(controls.target[at]): at for at in controls.with_effect(Effect.VOLTAGE).tolist()}
    return [at for node, at in by_node.items() if system.grid.is_source[node]]


def _with_its_start_as_a_step(control: Control) -> Control:
    if control.steps is None or not control.may_stay:
        return control
    steps = np.array(control.steps)
    if (abs(steps - control.initial) < CONTROL_TOLERANCE / 2).any():
        return control
    return replace(control, steps=Steps.listed(np.append(steps, control.initial)))
