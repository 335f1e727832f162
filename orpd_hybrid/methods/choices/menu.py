"""States the sites and `max_changes` as one constraint: of each group of options, at most so many are taken.

An option is a control of the network that may change, or a candidate place that may get a device.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from orpd_hybrid.core.siting.feeder import depth_first
from orpd_hybrid.core.states import States
from orpd_hybrid.util.arrays import Bools, Floats, Ints

# A choice holds the indices of the options that are taken, in ascending order.
Choice = tuple[int, ...]


class Menu:
    """The options of a problem. Group 0 has the controls that count as changes, and each group of sites follows.

    The options and their indices do not depend on the problem's states or outages.
    """

    def __init__(self, states: States) -> None:
        self.states = states
        self.sites = states.base.controls.sites.groups
        members = [states.counted, *(np.arange(len(each.group.numbers)) for each in self.sites)]
        self.group: Ints = np.repeat(np.arange(len(members)), list(map(len, members)))
        # For a change, this is the control's index. For a site, it is the index of the candidate place in its group.
        self.member: Ints = np.concatenate(members)
        self.site_count = len(states.base.controls.sites)
        order = np.argsort(states.control_of, kind="stable")
        ends = np.bincount(states.control_of, minlength=len(states.base.controls)).cumsum()
        # For each control, these are its entries in the problem's control vector.
        self.columns_of: list[Ints] = np.split(order, ends[:-1])

    def __len__(self) -> int:
        return len(self.group)

    def limits(self, count: int, changes: int) -> Ints:
        """Return how many options each group may give to a choice of `count`.

        `changes` is the study's limit on changes. It is exceeded as far as the sites cannot make up the count.
        """
        return np.array([max(changes, count - self.site_count), *(len(each.places) for each in self.sites)])

    def addable(self, choice: Choice, limits: Ints) -> Bools:
        """Mark the options that can be added to the choice."""
        taken = list(choice)
        found = (np.bincount(self.group[taken], minlength=len(limits)) < limits)[self.group]
        found[taken] = False
        return found

    def slots(self, choice: Choice) -> Iterator[tuple[int, int]]:
        """Yield each option of the choice with its rank in its group, which for a place says which site takes it."""
        slot = 0
        for at, option in enumerate(choice):
            slot = slot + 1 if at and self.group[option] == self.group[choice[at - 1]] else 0
            yield option, slot

    def controls(self, option: int, slot: int) -> Ints:
        """Return the controls that an option frees: the one that changes, or the sizes of the site in that slot."""
        group = self.group[option]
        return self.sites[group - 1].sizes[slot] if group else self.member[option : option + 1]

    def columns(self, controls: Ints) -> Ints:
        """Return the entries of these controls in the problem's control vector, control by control."""
        return np.concatenate([np.empty(0, np.int64), *(self.columns_of[at] for at in controls.tolist())])

    @cached_property
    def always_free(self) -> Ints:
        """The controls that may change whatever the choice is, which are the network's own without `max_changes`."""
        return np.setdiff1d(self.states.base.controls.adjustable, self.states.counted)

    def held(self, choice: Choice) -> Ints:
        """Return the controls that the choice fixes, which include the places of all sites."""
        is_held = np.ones(len(self.columns_of), bool)
        is_held[self.always_free] = False
        for option, slot in self.slots(choice):
            is_held[self.controls(option, slot)] = False
        return np.flatnonzero(is_held)

    def held_columns(self, choice: Choice) -> Ints:
        """Return the entries of the problem's control vector that the choice fixes."""
        return self.columns(self.held(choice))

    def start(self, choice: Choice) -> Floats:
        """Return the network's own settings, with the sites on the choice's places and all their sizes 0."""
        x = self.states.controls.initial.copy()
        taken = np.array(choice, np.int64)
        for index, (group, places, _) in enumerate(self.sites, 1):
            used = self.member[taken[self.group[taken] == index]].tolist()
            spare = [at for at in range(len(places)) if at not in used]
            x[self.states.columns[0, places]] = group.numbers[[*used, *spare][: len(places)]]
        return x

    def settings_of(self, choice: Choice, x: Floats) -> dict[int, Floats]:
        """Return the values that each option of the choice has in the control vector x."""
        return {option: x[self.columns(self.controls(option, slot))] for option, slot in self.slots(choice)}

    def with_settings(self, choice: Choice, settings: Mapping[int, Floats], x: Floats) -> Floats:
        """Return the control vector of a choice whose options have these values. The free controls are as in x."""
        found = self.start(choice)
        free = self.columns(self.always_free)
        found[free] = x[free]
        for option, slot in self.slots(choice):
            found[self.columns(self.controls(option, slot))] = settings[option]
        return found

    def choice_at(self, x: Floats) -> Choice:
        """Return the options that the control vector x takes."""
        changed = self.states.changed(x)
        taken = set(np.flatnonzero(changed[self.states.counted]).tolist())
        for index, (group, places, sizes) in enumerate(self.sites, 1):
            positions = group.positions(x[self.states.columns[0, places]])[changed[sizes].any(axis=1)]
            taken.update((np.searchsorted(self.group, index) + positions).tolist())
        return tuple(sorted(taken))

    @cached_property
    def by_nearness(self) -> Ints:
        """The options, group by group, in an order that mostly keeps neighbours in the grid together."""
        grid = self.states.base.grid
        controls = self.states.base.controls
        of_node = depth_first(grid)
        of_branch = of_node[grid.branches.to_node]
        counted = map(controls.__getitem__, self.states.counted.tolist())
        positions: list[ArrayLike] = [
            [(of_branch if each.acts_on_branch else of_node)[each.target] for each in counted]
        ]
        positions += [(of_branch if group.is_on_lines else of_node)[group.targets] for group, _, _ in self.sites]
        return np.lexsort((np.concatenate(positions), self.group))


def with_option(choice: Choice, option: int) -> Choice:
    return tuple(sorted((*choice, option)))


def without_options(choice: Choice, *options: int) -> Choice:
    return tuple(each for each in choice if each not in options)
