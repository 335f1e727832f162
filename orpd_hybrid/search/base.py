"""The ask/tell interface that every algorithm shares."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.errors import InputError, require_whole
from orpd_hybrid.util.arrays import Floats

# Yields positions, and is sent their fitness. A repair may have changed the yielded array in place by then.
Iterations = Generator[Floats, Floats, None]


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """What an algorithm is told of its task. It works in the unit cube, and lower fitness is better."""

    dimensions: int
    budget: int
    rng: np.random.Generator
    seeds: Floats | None = None  # positions to put in the first population

    def first_population(self, size: int) -> Floats:
        positions = self.rng.random((size, self.dimensions))
        if self.seeds is not None:
            positions[: len(self.seeds)] = self.seeds[:size]
        return positions


class Algorithm(ABC):
    """A search algorithm, written as one generator so that it reads from top to bottom like its paper.

    Any concrete dataclass that inherits from this in a module of this package becomes a method. Its name in lower case
    is the method's name, and its fields are the options.
    """

    @abstractmethod
    def steps(self, space: SearchSpace) -> Iterations:
        """Yield positions and receive their fitness, forever. The caller enforces the budget."""


class Search:
    """One run of an algorithm. It hands out exactly `space.budget` positions."""

    def __init__(self, algorithm: Algorithm, space: SearchSpace) -> None:
        self.remaining = space.budget
        self._steps = algorithm.steps(space)
        self._positions = next(self._steps)

    def ask(self) -> Floats:
        """The next positions, one per row. The last batch may be short."""
        return self._positions[: self.remaining]

    def tell(self, fitness: Floats) -> None:
        self.remaining -= len(fitness)
        if self.remaining:
            self._positions = self._steps.send(fitness)


def clip(positions: Floats) -> Floats:
    """Clip to the unit cube, in place. np.clip costs several times as much on arrays this small."""
    return np.minimum(np.maximum(positions, 0.0, out=positions), 1.0, out=positions)


def require_count(what: str, number: int, least: int, most: int) -> None:
    require_whole(what, number, least)
    if number > most:
        raise InputError(f"{what} is {number}; give at most {most}.")
