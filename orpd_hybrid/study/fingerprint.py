"""A short digest that tells whether two systems have the same network, controls and limits.

Campaign folders store it, so a change to what it covers needs a migration.
"""

import dataclasses
import hashlib
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np

from orpd_hybrid.study.system import System


def digest(pieces: Iterator[str]) -> str:
    return hashlib.sha256("\0".join(pieces).encode(errors="backslashreplace")).hexdigest()[:16]


def system_fingerprint(system: System) -> str:
    return digest(_data((system.grid, system.limits, *system.controls)))


def _data(value: Any) -> Iterator[str]:
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple):
        for item in value:
            yield from _data(item)
    elif isinstance(value, np.ndarray | Number | np.bool_):
        # Rounded, because the last bit of a derived figure may differ between processors.
        yield hashlib.sha256((np.round(np.asarray(value, complex), 10) + 0).tobytes()).hexdigest()
    else:
        yield str(value)
