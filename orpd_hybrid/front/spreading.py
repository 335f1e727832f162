"""Where to aim, so that the points are spread evenly along a front. All values here are scaled to the front's range."""

from collections.abc import Iterator
from itertools import combinations, product
from math import comb

import numpy as np

from orpd_hybrid.util.arrays import Floats

_OUT_OF_PLAY = 2.0  # added to the aim of an objective that is not to count
_NEIGHBOURS = 6  # of a point on a surface; a gap is sought between it and each of these


def first_aims(corners: Floats, count: int) -> Iterator[Floats]:
    """An even lattice between the objectives' own optima, as in Das and Dennis's normal-boundary intersection.

    With the corners, it has at most `count` points. Each aim is next to the one before, or to a corner.
    """
    size = len(corners)
    divisions = max(each for each in range(1, count + 1) if each == 1 or comb(each + size - 1, size - 1) <= count)
    for shares in product(range(divisions), repeat=size - 1):
        weights = np.array([*shares, divisions - sum(shares)]) / divisions
        if weights.min() >= 0 and weights.max() < 1:
            # An edge of a surface is the front of two objectives, on which the third has no say.
            yield weights @ corners + _OUT_OF_PLAY * (weights == 0)


def coarse_to_fine(aims: list[Floats], corners: Floats) -> Iterator[Floats]:
    """The same aims, each as far as can be from the corners and from those before it."""
    waiting = np.array(aims).reshape(-1, len(corners))
    room = np.linalg.norm(waiting[:, None] - corners, axis=2).min(axis=1)
    for _ in aims:
        yield (aim := waiting[room.argmax()])
        room = np.minimum(room, np.linalg.norm(waiting - aim, axis=1))


def widest_gap(points: Floats, tried: Floats) -> Floats | None:
    """The middle between two neighbours that is farthest from every point and every aim that found nothing new."""
    if points.shape[1] == 2:
        order = np.argsort(points[:, 0])
        pairs = np.column_stack([order[:-1], order[1:]])
    else:
        nearest = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, : _NEIGHBOURS + 1]
        pairs = np.array([pair for row in nearest for pair in combinations(row, 2)], int).reshape(-1, 2)
    if not len(pairs):
        return None
    middles = points[pairs].mean(axis=1)
    room = np.linalg.norm(middles[:, None] - np.vstack([points, tried]), axis=2).min(axis=1)
    return middles[room.argmax()] if room.max() > 1e-3 else None
