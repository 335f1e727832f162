"""Reads from a control vector which controls it changes and which devices it adds, over all states and outages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Control
from orpd_hybrid.core.siting.sites import NOWHERE, Device
from orpd_hybrid.errors import abridge
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Floats

_MAX_NAMED = 10


class Settings(NamedTuple):
    """The values that one quantity takes in a dispatch."""

    intact: Floats  # one value for each state
    after_outages: Floats  # one value for each outage, if any control may change after an outage

    @property
    def all(self) -> Floats:
        return np.append(self.intact, self.after_outages)


class Adjustment(NamedTuple):
    """A control that leaves the network's own setting, and so counts against `max_changes`."""

    position: int  # the control's index among those of one state
    control: Control
    own: Floats  # the network's own setting in each state
    settings: Settings


class Addition(NamedTuple):
    """The new device of a site that is in use in some state, or after some outage."""

    site: int
    noun: str  # what the device is, such as "capacitor"
    place: str  # its place for a sentence, such as "bus 12" or "line 5 (2-5)"
    label: str  # the Grid's label of that node or branch, or "" if it is out of service
    p_mw: Settings
    q_mvar: Settings
    compensation: Settings

    @property
    def is_on_a_line(self) -> bool:
        return bool(self.compensation.all.any())


class Choice:
    """The changes and the new devices of one dispatch. Without `max_changes`, no change counts."""

    def __init__(self, problem: Problem, x: Floats) -> None:
        states = problem.states
        self._problem = problem
        conditions = states.outage_conditions if states.corrective and states.has_choice else ()
        self._rows = x[np.array([*states.columns, *map(states.columns_of, conditions)])]
        changed = states.counted[states.changed(x)[states.counted]] if len(states.counted) else states.counted
        self.adjustments = list(map(self._adjustment, changed.tolist()))
        self.additions = list(self._additions())

    @property
    def in_brief(self) -> str:
        """The changed controls and the devices' places, as in "T12, T36; capacitors at bus 12, 30"."""
        places: dict[tuple[str, bool], list[str]] = {}
        for each in self.additions:
            places.setdefault((each.noun, each.is_on_a_line), []).append(each.place.partition(" ")[2])
        parts = [abridge((each.control.name for each in self.adjustments), _MAX_NAMED)]
        for (noun, is_on_a_line), own in places.items():
            where = "on line" if is_on_a_line else "at bus"
            parts.append(f"{noun}{'s' if len(own) > 1 else ''} {where} {abridge(own, _MAX_NAMED)}")
        return "; ".join(filter(None, parts)) or "nothing"

    def _settings(self, values: Floats) -> Settings:
        count = len(self._problem.states)
        return Settings(values[:count], values[count:])

    def _adjustment(self, at: int) -> Adjustment:
        problem = self._problem
        own = problem.controls.initial[problem.states.columns[:, at]]
        return Adjustment(at, problem.system.controls[at], own, self._settings(self._rows[:, at]))

    def _additions(self) -> Iterator[Addition]:
        """Yield the devices in use, group by group and in the order of their places."""
        sites = self._problem.system.controls.sites
        devices: dict[int, Device] = {}
        sizes: dict[int, Floats] = {}
        for at, row in enumerate(self._rows if sites else ()):
            for each in sites.devices(row):
                devices[each.site] = each
                own = sizes.setdefault(each.site, np.zeros((3, len(self._rows))))
                own[:, at] = each.p_mw, each.q_mvar, each.compensation
        for each in sorted(devices.values(), key=lambda device: (device.group.first_site, device.number)):
            own = sizes[each.site]
            yield Addition(each.site, _noun(each, own), *self._place(each), *map(self._settings, own))

    def _place(self, device: Device) -> tuple[str, str]:
        """Return the device's place for a sentence, and the Grid's label of it."""
        grid = self._problem.system.grid
        if not device.group.is_on_lines:
            return f"bus {device.number}", "" if device.target == NOWHERE else grid.labels[device.target]
        if device.target == NOWHERE:
            return f"line {device.number}", ""
        branch = grid.branches.ids[device.target]
        return str(branch._replace(table="line")), str(branch)


def _noun(device: Device, sizes: Floats) -> str:
    if device.group.kind == "generator":
        return "generator"
    noun = "capacitor" if sizes.min() >= 0 else "reactor" if sizes.max() <= 0 else "compensator"
    return f"series {noun}" if device.group.is_on_lines else noun
