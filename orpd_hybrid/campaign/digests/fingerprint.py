"""Computes the original hash of a user's optimiser, which detects an edit when a comparison of methods is resumed.

Stored comparisons hold this hash, so its computation must never change. It decides whether a comparison can resume only
if the folder lacks the more complete hashes of optimiser_digests.py.
"""

import argparse
import dis
import inspect
from collections.abc import Iterator
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from orpd_hybrid.campaign.digests.optimiser_digests import optimiser_digests
from orpd_hybrid.methods.population.matlab.function import MatlabFunction
from orpd_hybrid.methods.population.python_file import PythonFile
from orpd_hybrid.util.digests import digest
from orpd_hybrid.util.pickling import is_installed

# The hash of an optimiser follows object references to this depth. Going deeper detects more edits, but takes longer.
_MAX_DEPTH = 8
# A function that calls these methods may be using a global or closure list as a log.
_LOGGING = {"append", "extend", "insert"}


def optimiser_fingerprint(optimiser: object) -> str:
    """Return a digest of the optimiser's code and plain settings, and of the user's functions that it calls."""
    if isinstance(
        optimiser, MatlabFunction | PythonFile
    ):  # Every folder that has one of these has the complete hashes.
        return digest(optimiser_digests(optimiser).values())
    return digest(_tokens(optimiser, set(), 0, given=True))


def _tokens(value: Any, seen: set[int], depth: int, given: bool = False) -> Iterator[str]:
    """Yield the strings that go into the digest of `value`.

    A list is included only if `given` is true, which marks `value` as a setting of the optimiser, such as a default
    argument. Any other list may be a log, which changes from run to run.
    """
    if value is None or isinstance(value, str | bytes | Number):
        yield repr(value)
    elif isinstance(value, frozenset):
        yield from sorted(map(repr, value))
    elif id(value) not in seen and depth < _MAX_DEPTH:
        for part, part_is_given in _parts(value, given):
            yield from _tokens(part, seen | {id(value)}, depth + 1, part_is_given)


def _parts(value: Any, given: bool) -> list[tuple[Any, bool]]:
    """Return the values that `value` is made of, for hashing, each with a flag for whether it is an optimiser setting.

    `given` is that flag for `value` itself. A list is hashed only if it is a setting, because other lists may be logs.
    """
    if isinstance(value, tuple) or (given and isinstance(value, list)):
        return [(item, given) for item in value]
    if isinstance(value, dict):
        return [(item, given) for item in value.items() if isinstance(item[0], str)]
    if isinstance(value, np.ndarray):
        return [(value.tobytes(), False)] if value.dtype != object else []
    if isinstance(value, partial):
        return [(part, True) for part in (value.func, value.args, value.keywords)]
    if isinstance(value, CodeType):
        return [(part, False) for part in (value.co_code, value.co_names, value.co_consts)]
    if inspect.ismethod(value):
        return [(value.__func__, False), (value.__self__, given)]
    if isinstance(value, staticmethod | classmethod):
        return [(value.__func__, False)]
    if isinstance(value, FunctionType | type) and is_installed(value.__module__ or "__main__"):
        return [(value.__qualname__, False), (getattr(value, "__wrapped__", None), False)]
    if isinstance(value, FunctionType):
        defaults = value.__defaults__, value.__kwdefaults__
        return [(value.__code__, False), (defaults, True), *_read_from_outside(value)]
    if isinstance(value, type):
        members = [each for name, each in vars(value).items() if callable(each) or not name.startswith("_")]
        return [(part, False) for part in (value.__bases__, *members)]
    return [(type(value), False), (getattr(value, "__dict__", None), False)] if given else []


def _read_from_outside(function: FunctionType) -> list[tuple[Any, bool]]:
    """Return the values of the globals and closure variables that the function reads and never assigns.

    Each comes with a flag that is true for a list, tuple or dict that is taken to hold settings, rather than a log.
    """
    codes = [function.__code__]
    names = {}
    assigned = set()
    attributes = set()
    stored = set()
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                assigned.add(step.argval)
            elif step.opname == "STORE_ATTR":
                stored.add(step.argval)
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.add(step.argval)
            elif step.opname == "LOAD_GLOBAL":
                names[step.argval] = function.__globals__.get(step.argval)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            names[name] = cell.cell_contents
        except ValueError:  # the closure variable has not been assigned yet
            continue
    read = [_settings(value, attributes, stored) for name, value in names.items() if name not in assigned]
    return [(value, not attributes & _LOGGING and isinstance(value, list | tuple | dict)) for value in read]


def _settings(value: Any, attributes: set[str], stored: set[str]) -> Any:
    """Reduce a user's object or module to the attributes that a function reads by name and does not assign.

    If the function names none of an object's attributes, all of them count. Other values are returned unchanged.
    """
    is_module = isinstance(value, ModuleType)
    kind = type(value)
    is_plain = isinstance(value, argparse.Namespace | SimpleNamespace)
    is_users = not is_installed(value.__name__ if is_module else kind.__module__)
    if not (is_plain or is_users) or isinstance(value, type | tuple | dict | list | str | Number):
        return value
    held = {name: getattr(value, name) for name in getattr(kind, "__slots__", ()) if hasattr(value, name)}
    held.update(getattr(value, "__dict__", {}))
    wanted = attributes & held.keys() or (set() if is_module else held.keys())
    return kind, {name: held[name] for name in sorted(wanted - stored)}
