"""Lets a user's formula call `numpy.max([a, b])` on symbolic values.

NumPy would compare the list's entries itself, and an expression graph cannot record a comparison.
"""

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.symbolic import Symbolic, joined


class _NumPyJoiningLists:
    """Stands for the module `numpy`. Its max and min first join a list of symbolic values into one vector."""

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        return partial(_on_a_vector, found) if name in ("max", "min", "amax", "amin") else found


def _on_a_vector(function: Callable[..., Any], values: Any, *others: Any, **options: Any) -> Any:
    is_list = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object)
    if is_list and not (others or options) and any(isinstance(each, Symbolic) for each in values):
        values = joined(values)
    return function(values, *others, **options)


def joining_lists(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of a plain function in which `numpy.max` and `numpy.min` accept lists of symbolic values.

    The function itself and its module are left as they are.
    """
    if not isinstance(function, FunctionType):
        return function
    names = {name: _NumPyJoiningLists() if value is np else value for name, value in function.__globals__.items()}
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
