"""The Improved Coyote Optimization Algorithm of Kien, Hien and Nguyen (2021). Equation numbers are the paper's."""

from dataclasses import dataclass

import numpy as np

from orpd_hybrid.arrays import Floats, Ints
from orpd_hybrid.errors import require_whole
from orpd_hybrid.search.base import Algorithm, Arena, Steps, clip


@dataclass(frozen=True)
class ICOA(Algorithm):
    """Positions have the shape (packs, coyotes, variables). Every m is a fresh uniform number for each variable."""

    packs: int = 4
    coyotes: int = 4

    def __post_init__(self) -> None:
        require_whole("packs", self.packs, 2)
        require_whole("coyotes", self.coyotes, 2)

    def steps(self, arena: Arena) -> Steps:
        rng, each_pack = arena.rng, np.arange(self.packs)
        everyone = arena.first_population(self.packs * self.coyotes)
        x = everyone.reshape(self.packs, self.coyotes, -1)
        fitness = np.array((yield everyone.copy())).reshape(self.packs, self.coyotes)
        while True:
            moved = self.move(x, fitness, rng)
            moved_fitness = (yield moved.reshape(everyone.shape)).reshape(fitness.shape)
            no_worse = moved_fitness <= fitness
            x[no_worse], fitness[no_worse] = moved[no_worse], moved_fitness[no_worse]

            born = self.newcomers(x, fitness, rng)
            born_fitness = yield born
            worst = fitness.argmax(axis=1)
            better = born_fitness < fitness[each_pack, worst]
            replaced = each_pack[better], worst[better]
            x[replaced], fitness[replaced] = born[better], born_fitness[better]

            if rng.random() < 0.005 * self.coyotes**2:
                pair = rng.permutation(self.packs)[:2], rng.integers(self.coyotes, size=2)
                x[pair], fitness[pair] = x[pair][::-1], fitness[pair][::-1]

    def move(self, x: Floats, fitness: Floats, rng: np.random.Generator) -> Floats:
        """Eq. 23: x + m1 (best of the pack - a) + m2 (best of all - b), with a and b two members of the pack."""
        pack = np.arange(self.packs)[:, None]
        members = _shuffled(rng, self.packs, self.coyotes, self.coyotes)
        a, b = x[pack, members[..., 0]], x[pack, members[..., 1]]
        m1, m2 = rng.random((2, *x.shape))
        return clip(x + m1 * (_pack_bests(x, fitness)[:, None] - a) + m2 * (_overall_best(x, fitness) - b))

    def newcomers(self, x: Floats, fitness: Floats, rng: np.random.Generator) -> Floats:
        """Eq. 24: B1 + m6 (B2 - B3) + m7 (best of all - B4), with B1..B4 the bests of randomly picked packs."""
        if self.packs >= 4:
            picked = _shuffled(rng, self.packs, self.packs)[:, :4]
        else:
            picked = rng.integers(self.packs, size=(self.packs, 4))
        b1, b2, b3, b4 = _pack_bests(x, fitness)[picked.T]
        m6, m7 = rng.random((2, *b1.shape))
        return clip(b1 + m6 * (b2 - b3) + m7 * (_overall_best(x, fitness) - b4))


def _pack_bests(x: Floats, fitness: Floats) -> Floats:
    return x[np.arange(len(x)), fitness.argmin(axis=1)]


def _overall_best(x: Floats, fitness: Floats) -> Floats:
    return x.reshape(fitness.size, -1)[fitness.argmin()]


def _shuffled(rng: np.random.Generator, *shape: int) -> Ints:
    """A random permutation along the last axis."""
    return rng.random(shape).argsort(axis=-1)
