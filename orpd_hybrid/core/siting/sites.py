"""Sites: new devices whose place is a control, as well as their size.

A site has one control for its place, whose value is the number of a bus or a line, and one for each of its sizes. A
site is unused if all its sizes are 0, or if an earlier site of its group names the same place.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from orpd_hybrid.core.grid import Branches
from orpd_hybrid.util.arrays import Complexes, Floats, Ints

NOWHERE = -1  # the target of a candidate place that is out of service


class SiteEffect(IntEnum):
    """What the device of a site does to the grid. Fingerprints hold these numbers, so never change them."""

    ADMITTANCE = 0  # the device adds to the shunt admittance of a node
    INJECTION = 1  # the device adds to the complex power that is injected at a node
    SERIES = 2  # the device takes a share off the reactance of a line


@dataclass(frozen=True, eq=False)
class SiteGroup:
    """Sites whose devices are alike, and choose among the same candidate places."""

    kind: Literal["shunt", "generator", "series"]
    effect: SiteEffect
    first_site: int  # the number of the group's first site, counted from 1 through all groups
    numbers: Ints  # the candidates' bus or line numbers in the user's network, in ascending order
    targets: Ints  # each candidate's node or branch in the Grid, or NOWHERE
    # For each size, such as "p_mw", this is the device's effect per unit of that size: MW + j Mvar, or a share.
    sizes: dict[str, complex]
    base_mva: float

    @property
    def is_on_lines(self) -> bool:
        return self.effect == SiteEffect.SERIES

    @cached_property
    def gains(self) -> Complexes:
        """The effect in p.u. of one unit of each size."""
        return np.array(list(self.sizes.values()), complex) / (1 if self.is_on_lines else self.base_mva)

    @cached_property
    def _midpoints(self) -> Floats:
        return (self.numbers[1:] + self.numbers[:-1]) / 2

    def positions(self, places: Floats) -> Ints:
        """Return the index of the candidate whose number is nearest to each of these values."""
        return self._midpoints.searchsorted(places)

    def without(self, nodes: Iterable[int], branches: Iterable[int]) -> "SiteGroup":
        """Return the group with these nodes and branches out of service, so that a device there has no effect."""
        is_lost = np.isin(self.targets, list(branches if self.is_on_lines else nodes))
        return replace(self, targets=np.where(is_lost, NOWHERE, self.targets)) if is_lost.any() else self


class Device(NamedTuple):
    """The device of a site that is in use, in one operating state."""

    site: int  # the site's number, from 1
    group: SiteGroup
    number: int  # the number of its bus or line in the user's network
    target: int  # its node or branch in the Grid, or NOWHERE
    p_mw: float
    q_mvar: float  # the reactive power that it supplies. For an admittance, this is the value at 1 p.u.
    compensation: float


class GroupColumns(NamedTuple):
    """The positions of a group's controls in the control vector of one power flow."""

    group: SiteGroup
    places: Ints  # one entry for each site
    sizes: Ints  # a row for each site, and a column for each of `group.sizes`


class Sites:
    """The sites among the controls of one power flow. Its methods take control vectors on the last axis of x."""

    def __init__(self, groups: Sequence[SiteGroup | None]) -> None:
        """`groups` has the group of each control, or None. A site's place comes first, and then its sizes."""
        columns: dict[int, list[int]] = {}
        for at, group in enumerate(groups):
            if group:
                columns.setdefault(group.first_site, []).append(at)
        self.groups: list[GroupColumns] = []
        for own in columns.values():
            group = groups[own[0]]
            assert group is not None
            by_site = np.array(own).reshape(-1, 1 + len(group.sizes))
            self.groups.append(GroupColumns(group, by_site[:, 0], by_site[:, 1:]))

    def __len__(self) -> int:
        return sum(len(each.places) for each in self.groups)

    def has(self, effect: SiteEffect) -> bool:
        return any(each.group.effect == effect for each in self.groups)

    def without_unused(self, x: Floats) -> Floats:
        """Return x with the sizes set to 0 of each site whose place an earlier site of its group has taken."""
        for group, places, sizes in self.groups:
            if len(places) > 1:
                positions = group.positions(x[..., places])
                is_same = positions[..., :, None] == positions[..., None, :]
                is_repeated = is_same.argmax(axis=-1) < np.arange(len(places))
                if is_repeated.any():
                    x = x.copy()
                    x[..., sizes] = np.where(is_repeated[..., None], 0.0, x[..., sizes])
        return x

    def added(self, x: Floats, effect: SiteEffect, targets: int) -> Complexes:
        """Return the summed effect in p.u. of the devices of one kind, at each of the grid's nodes or branches.

        `targets` is the number of those nodes or branches. x must have gone through `without_unused`.
        """
        rows = np.atleast_2d(x)
        # The extra last column takes the devices that stand NOWHERE.
        total = np.zeros((len(rows), targets + 1), complex)
        for group, places, sizes in self.groups:
            if group.effect == effect:
                where = np.arange(len(rows))[:, None], group.targets[group.positions(rows[:, places])]
                np.add.at(total, where, rows[:, sizes] @ group.gains)
        return total[:, :-1].reshape(*x.shape[:-1], targets)

    def admittances(self, branches: Branches, x: Floats) -> tuple[Complexes, Complexes, Complexes, Complexes]:
        """Return the branches' y_ff, y_ft, y_tf and y_tt with the series capacitors in place."""
        if not self.has(SiteEffect.SERIES):
            return branches.y_ff, branches.y_ft, branches.y_tf, branches.y_tt
        share = self.added(x, SiteEffect.SERIES, len(branches)).real
        with np.errstate(all="ignore"):  # A branch that is out of service has no impedance, and no capacitor either.
            z = -1 / branches.y_ft
            change = np.where(share != 0, 1 / (z - 1j * z.imag * share) - 1 / z, 0)
        return branches.y_ff + change, branches.y_ft - change, branches.y_tf - change, branches.y_tt + change

    def devices(self, x: Floats) -> Iterator[Device]:
        """Yield the device of each site that is in use at one control vector."""
        x = self.without_unused(x)
        for group, places, sizes in self.groups:
            for at, position in enumerate(group.positions(x[places]).tolist()):
                if x[sizes[at]].any():
                    size = complex(x[sizes[at]] @ np.array(list(group.sizes.values()), complex))
                    amounts = (0.0, 0.0, size.real) if group.is_on_lines else (size.real, size.imag, 0.0)
                    where = int(group.numbers[position]), int(group.targets[position])
                    yield Device(group.first_site + at, group, *where, *amounts)
