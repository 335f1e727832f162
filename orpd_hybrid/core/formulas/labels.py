"""The keys by which a formula picks entries out of a vector: bus numbers, branch rows or controls' names."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np

from orpd_hybrid.errors import InputError, abridge, suggest
from orpd_hybrid.util.arrays import Ints


class Labels:
    """The key of each entry of a vector.

    `noun` says what a key is, such as "bus". `aliases` maps further keys to positions, as for buses that a closed
    switch joins. `refused` maps each key whose entry is a mere placeholder to the reason why it may not be picked.
    """

    def __init__(
        self,
        noun: str,
        keys: Sequence[int | str],
        aliases: Mapping[int, int] | None = None,
        refused: Mapping[Any, str] | None = None,
    ) -> None:
        self.noun = noun
        self.keys = tuple(keys)
        self._aliases = aliases or {}
        self._refused = refused or {}

    @cached_property
    def _position(self) -> dict[Any, int]:
        return {**self._aliases, **{key: at for at, key in enumerate(self.keys)}}

    @cached_property
    def entry_names(self) -> np.ndarray:
        """Each entry's name for messages, such as "bus 12" or "QC10"."""
        return np.array([key if isinstance(key, str) else f"{self.noun} {key}" for key in self.keys], object)

    def positions(self, key: Any) -> int | Ints:
        """Return the position of one key, or an array of positions for a list of keys, a wildcard or a boolean mask."""
        marked = key if isinstance(key, list | tuple) else [key]
        if len(marked) and all(isinstance(each, Position | Positions) for each in marked):
            if any(each.labels.keys != self.keys for each in marked):
                raise InputError(f"These are positions in a vector with other keys. Index by {self.noun} instead.")
            return int(key) if isinstance(key, Position) else np.hstack([np.asarray(each) for each in marked])
        if isinstance(key, str) and key not in self._position and any(mark in key for mark in "*?["):
            return self._matching(key)
        if isinstance(key, str | int | float) and not isinstance(key, bool):
            if key in self._refused:
                raise InputError(self._refused[key])
            return self._position_of(key)
        if isinstance(key, slice):
            if key != slice(None):
                raise InputError(f"A slice could mean positions or keys. Give a list, with each {self.noun}.")
            return np.arange(len(self.keys))
        keys = np.asarray(sorted(key) if isinstance(key, set | frozenset) else key)
        if keys.ndim == 0 and keys.dtype.kind in "iufU":
            return self.positions(keys.item())
        if keys.ndim != 1 or keys.dtype.kind not in "biufUO":
            raise InputError(
                f"{str(key)[:60]} is no {self.noun}, and no list of them. Use a key such as {self._example}."
            )
        if keys.dtype.kind == "b":
            if len(keys) != len(self.keys):
                raise InputError(f"The mask has {len(keys)} entries, and the vector {len(self.keys)}. Make them equal.")
            return np.flatnonzero(keys)
        return self._positions_of(keys.tolist())

    def _positions_of(self, keys: list[Any]) -> Ints:
        try:
            found = np.array([self._position[key] for key in keys], np.int64)
        except KeyError:  # The list has a wildcard or a wrong key.
            found = np.concatenate([np.atleast_1d(self.positions(key)) for key in keys])
        if keys and all(key in self._refused for key in keys):
            raise InputError(self._refused[keys[0]])
        return found

    def _position_of(self, key: Any) -> int:
        if key in self._position:
            return self._position[key]
        if not self.keys:
            raise InputError(f"There is no {self.noun} {key!r}: this study has none.")
        if isinstance(key, str) and isinstance(self.keys[0], str):
            raise InputError(f"There is no {self.noun} '{key[:60]}'. {suggest(key, map(str, self.keys))}")
        shown = repr(key[:60]) if isinstance(key, str) else f"{key:.15g}"
        raise InputError(f"There is no {self.noun} {shown} in service. Choose from: {abridge(map(repr, self.keys))}.")

    def _matching(self, pattern: str) -> Ints:
        found = [at for at, key in enumerate(self.keys) if fnmatchcase(str(key), pattern)]
        if not found:
            raise InputError(
                f"No {self.noun} matches '{pattern[:60]}'. Choose from: {abridge(self.keys, 12) or 'none'}."
            )
        return np.array(found, np.int64)

    @property
    def _example(self) -> str:
        return repr(self.keys[0]) if self.keys else "1"


class Position(int):
    """A position in a vector that is indexed by keys such as bus numbers, as `numpy.argmax` returns it.

    As an index, it picks the entry at that position, and is not taken for a key.
    """

    labels: Labels

    @classmethod
    def of(cls, position: int, labels: Labels) -> "Position":
        marked = cls(position)
        marked.labels = labels
        return marked


class Positions(np.ndarray):
    """An array of positions, as `numpy.argsort` returns it. As an index, it is not taken for bus numbers or rows.

    Arithmetic on it gives plain numbers.
    """

    labels: Labels

    @classmethod
    def of(cls, positions: Ints, labels: Labels) -> "Positions":
        marked = np.asarray(positions).view(cls)
        marked.labels = labels
        return marked

    def __array_finalize__(self, source: Any) -> None:
        self.labels = getattr(source, "labels", Labels("", ()))

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *operands: Any, **options: Any) -> Any:
        options.pop("out", None)
        return getattr(ufunc, method)(*(np.asarray(x) if isinstance(x, Positions) else x for x in operands), **options)

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return found if np.ndim(found) else Position.of(int(found), self.labels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def tolist(self) -> Any:
        return [Position.of(each, self.labels) for each in np.asarray(self).tolist()]
