"""The directions in the AC model's variables along which the options of a choice move it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orpd_hybrid.methods.choices.menu import Choice, Menu
from orpd_hybrid.methods.hybrid.expansion import Expansion
from orpd_hybrid.methods.ipopt import IpoptModel
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_models.network import setting_scale


class Variables(NamedTuple):
    """Some entries of the problem's control vector, each with the direction in which it moves the grid.

    An entry moves the model along the sum of two directions: its own, whose index is that in `columns`, and that in
    `probes`. For the size of a site, the first acts only on users' formulas, and the second puts a device on a place.
    For any other control the second is zero.
    """

    columns: Ints
    probes: Ints


class Directions:
    """A direction for each entry of the control vector, one for each size on each candidate place, and a zero one.

    A step of 1 along a direction changes its control by `unit`, which is about the width of that control's range.
    """

    def __init__(self, menu: Menu, model: IpoptModel) -> None:
        self.menu = menu
        self._model = model
        controls = menu.states.controls
        spans = np.array([each.span for each in controls])
        self.unit: Floats = np.maximum(
            np.maximum(spans[:, 1], controls.initial) - np.minimum(spans[:, 0], controls.initial), 1e-9
        )
        self._unit_pu = self.unit * setting_scale(controls)
        # For each group of sites, this has the probes' directions, with a row for each candidate place and a column for
        # each entry that a site has in the control vector.
        self._probes: list[Ints] = []
        self.zero = len(controls)
        for group, _, sizes in menu.sites:
            shape = len(group.numbers), len(menu.columns(sizes[0]))
            self._probes.append(self.zero + np.arange(np.prod(shape)).reshape(shape))
            self.zero += self._probes[-1].size
        self._of_option: dict[tuple[int, int], Variables] = {}
        self.always_free = self._plain(menu.columns(menu.always_free))
        self._probe_columns = self._find_probe_columns()

    def _plain(self, columns: Ints) -> Variables:
        return Variables(columns, np.full(len(columns), self.zero))

    def of_option(self, option: int, slot: int) -> Variables:
        if (found := self._of_option.get((option, slot))) is None:
            menu = self.menu
            found = self._plain(menu.columns(menu.controls(option, slot)))
            if group := menu.group[option]:
                found = found._replace(probes=self._probes[group - 1][menu.member[option]])
            self._of_option[option, slot] = found
        return found

    def of_group(self, group: int, slot: int) -> tuple[Variables, Ints]:
        """Return the variables of all a group's options in this slot, and the option that each variable belongs to."""
        options = np.flatnonzero(self.menu.group == group)
        parts = [self.of_option(option, slot) for option in options.tolist()]
        return joined(parts), np.repeat(options, [len(each.columns) for each in parts])

    def _find_probe_columns(self) -> dict[int, Ints]:
        """Return the model's probes for each size in the control vector, with a column for each candidate place.

        There is a row for each state or outage in which that entry of the control vector applies.
        """
        states = self.menu.states
        found = defaultdict(list)
        for condition, block in self._model.pyomo.blocks.items():
            columns = states.columns_of(condition)
            for index, (group, _, sizes) in enumerate(self.menu.sites):
                for size, of_each_site in enumerate(columns[sizes].T.tolist()):
                    probes = self._model.program.columns(
                        block.probe[index, size, at] for at in range(len(group.numbers))
                    )
                    for column in of_each_site:
                        found[column].append(probes)
        return {column: np.array(rows) for column, rows in found.items()}

    def matrix(self, x: Floats) -> sparse.csc_array:
        """Return the directions as columns over the model's variables, with the sites standing as they do at x."""
        menu = self.menu
        entries = [(self._model.control_columns, np.arange(len(x)), self._unit_pu)]
        for (group, places, sizes), probes in zip(menu.sites, self._probes, strict=True):
            for layer, column in enumerate(menu.columns(sizes[0]).tolist()):
                entries.append((self._probe_columns[column], probes[:, layer], self._unit_pu[column]))
            # In the model, a size also sizes the device on its site's present place. That part is taken out.
            for position, own in zip(group.positions(x[menu.states.columns[0, places]]), sizes, strict=True):
                for column in menu.columns(own):
                    entries.append((self._probe_columns[column][:, position], column, -self._unit_pu[column]))
        flat = [[part.ravel() for part in np.broadcast_arrays(*each)] for each in entries]
        rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
        return sparse.csc_array((values, (rows, columns)), (len(self._model.program.lower), self.zero + 1))

    def with_q_limits(self, at: Expansion) -> tuple[Expansion, Ints]:
        """Return the expansion with Q limits for the switching generators whose set points are options.

        Such a limit applies only if its option is taken. The second result has that option for each of the model's
        variables, or -1.
        """
        states = self.menu.states
        lower = at.lower.copy()
        upper = at.upper.copy()
        options = np.full(len(at.gradient), -1)
        for condition, columns in self._model.counted_set_points.items():
            generators = self._model.switching[condition]
            q_columns = generators.q_columns[columns >= 0]
            lower[q_columns], upper[q_columns] = generators.q_range[columns >= 0].T
            options[q_columns] = states.counted.searchsorted(states.control_of[columns[columns >= 0]])
        return at._replace(lower=lower, upper=upper), options

    def from_the_start(self, x: Floats) -> Floats:
        """Return the steps along all directions that lead from the network's own settings to x.

        The controls that are always free get no step, so that they count from their values in x.
        """
        menu = self.menu
        controls = menu.states.controls
        steps = np.zeros(self.zero + 1)
        steps[: len(x)] = (x - controls.initial) / self.unit
        steps[self.always_free.columns] = steps[controls.places] = 0
        for (group, places, sizes), probes in zip(menu.sites, self._probes, strict=True):
            for position, own in zip(group.positions(x[menu.states.columns[0, places]]), sizes, strict=True):
                steps[probes[position]] += steps[menu.columns(own)]
        return steps

    def of_choice(self, choice: Choice) -> list[Variables]:
        return [self.of_option(option, slot) for option, slot in self.menu.slots(choice)]


def joined(parts: list[Variables]) -> Variables:
    return Variables(*(np.concatenate([np.empty(0, np.int64), *(each[at] for each in parts)]) for at in (0, 1)))
