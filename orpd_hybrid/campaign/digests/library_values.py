"""Breaks objects of Python and its libraries into parts, so that an optimiser that reads one can be hashed."""

import copyreg
import random
from collections.abc import Mapping
from functools import cached_property
from io import IOBase
from pathlib import PurePath
from types import BuiltinFunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.core.fingerprint import states_fingerprint
from orpd_hybrid.problem import Problem

_SEEDED_FOR_EACH_RUN = (random.random.__self__, np.random.random.__self__)  # type: ignore[attr-defined]
_MAX_SEED = 2**96  # a larger seed is taken to be random, since NumPy draws 128 bits for an unseeded generator


class NotDataError(Exception):
    """Raised for a value that cannot be hashed as data, such as an open file or a lock."""


def significant_parts(value: Any) -> list[Any] | None:
    """Return the parts of a common object that can affect results, or None if its type needs no special handling.

    The parts go into the hash of a user's optimiser. A type needs special handling if its pickle would hold irrelevant
    details, or would not be stable.
    """
    if any(value is each for each in _SEEDED_FOR_EACH_RUN):
        return []
    if isinstance(value, np.random.Generator):
        return _seed_of(value.bit_generator)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, BuiltinFunctionType):
        return [value.__name__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, PurePath):
        return [value.name]  # only the file's name is hashed, so that the user's folder may be moved
    if isinstance(value, Problem):
        return [value.objective, value.discrete, states_fingerprint(value.states)]
    if isinstance(value, pd.DataFrame):
        return [value.index.tolist(), [(name, column.to_numpy()) for name, column in value.items()]]
    if isinstance(value, pd.Series):
        return [value.index.tolist(), value.to_numpy()]
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, value.mask]
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
        return [value.tolist()]
    if isinstance(value, Mapping) and not isinstance(value, dict):
        return [dict(value)]
    if isinstance(value, staticmethod | classmethod) or "__wrapped__" in getattr(value, "__dict__", ()):
        return [value.__wrapped__]  # the value wraps a function, as a cached or Numba-compiled function does
    return None


def _seed_of(bits: np.random.BitGenerator) -> list[Any]:
    """Return what identifies a random generator's seed. The current state is avoided, because each run advances it."""
    seeds = bits.seed_seq
    if not isinstance(seeds, np.random.SeedSequence):
        return [bits.state]
    is_unseeded = isinstance(seeds.entropy, int) and seeds.entropy > _MAX_SEED
    return [] if is_unseeded else [type(bits), seeds.entropy, seeds.spawn_key]


def pickled_parts(value: Any) -> list[Any]:
    """Return the parts that pickle would need to rebuild the object. Raise NotDataError if it cannot be pickled."""
    if isinstance(value, IOBase):
        raise NotDataError
    reducer = copyreg.dispatch_table.get(type(value))
    try:
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # a library's own pickling method can raise any exception
        raise NotDataError from None
    if isinstance(reduced, str):
        return [reduced]
    return [type(value), *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]


def package_of(module_name: str | None) -> str:
    return (module_name or "__main__").partition(".")[0]


def library_name(kind: type) -> str:
    """Return a type's name as package.Name, without the module path, which can change between a library's releases."""
    return f"{package_of(kind.__module__)}.{kind.__name__}"
