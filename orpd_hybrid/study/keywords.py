"""Builds a study from Python keyword arguments, which override a study file just as a file that extends it would."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_origin

import numpy as np

from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.errors import InputError
from orpd_hybrid.study.file import override, validated
from orpd_hybrid.study.schema import Section, Study
from orpd_hybrid.study.values import MAX_NAME_CHARACTERS, RESERVED_NAMES

PLACE = "load"
_MAX_DEPTH = 8


def from_keywords(keys: Mapping[str, Any]) -> Study:
    """Return a Study with only the given keys set.

    A value of None counts as not given, and paths are relative to the current folder.
    """
    tables = _as_toml_value(keys, Study, ())
    for table, key in ((tables, "network"), (tables, "states"), (tables.get("tables"), "lines")):
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = str(Path(os.path.expanduser(table[key])))
    return validated(tables, PLACE)


def with_objective_key(keys: Mapping[str, Any], objective: object) -> dict[str, Any]:
    """Return the keywords with `objective` set. A function is added to `objectives`, unless it is listed there."""
    if not callable(objective):
        return {**keys, "objective": stored_objective(objective).name}
    own = keys.get("objectives") or {}
    if not isinstance(own, Mapping):
        raise InputError(f"{PLACE}: objectives: it is no dict. Give each function or expression under a name.")
    name = next((name for name, each in own.items() if each is objective), None)
    if name is None:
        name = function_name(objective)
        while name in own:
            name += "_"
    return {**keys, "objective": name, "objectives": {**own, name: objective}}


def function_name(function: object) -> str:
    """Return the name that a function gets as an objective, which is normally its `__name__`.

    A lambda, or a function with an unusable name, is called "own". A reserved name gets the prefix "own_".
    """
    name = str(getattr(function, "__name__", "")).lstrip("_")[: MAX_NAME_CHARACTERS - 10]
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        return "own"
    return f"own_{name}" if name in RESERVED_NAMES else name


def merged(parent: Study, child: Study) -> Study:
    """Return `parent`, overridden by the keys that were set explicitly in `child`."""
    parents, children = (
        _as_toml_value(each.model_dump(exclude_unset=True, by_alias=True), Study, ()) for each in (parent, child)
    )
    children.pop("extends", None)
    return validated(override(parents, children), PLACE)


def _as_toml_value(value: Any, expected: Any, place: tuple[str, ...]) -> Any:
    """Convert a Python value to the types that a TOML parser returns.

    `expected` is the value's type in the study's schema, if known.
    """
    if len(place) > _MAX_DEPTH:
        raise InputError(f"{PLACE}: {place[0]}: this is nested far too deep. A study needs three levels at most.")
    if callable(value):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    # A pandas Series becomes a table keyed by its index where the schema expects a table, and a list elsewhere.
    if isinstance(value, Mapping) or (get_origin(expected) is dict and hasattr(value, "items")):
        return _as_toml_table(value.items(), expected, place)
    if isinstance(value, np.generic | np.ndarray) or hasattr(value, "to_list"):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes) and not hasattr(value, "columns"):
        items = [_as_toml_value(each, None, (*place, "")) for each in value]
        # A set has no order of its own, and the order of the controls must be the same in every run.
        return sorted(items, key=_numbers_first) if isinstance(value, set | frozenset) else items
    return value


def _numbers_first(item: Any) -> tuple[bool, Any]:
    return (False, item) if isinstance(item, int | float) else (True, str(item))


def _as_toml_table(items: Iterable[tuple[Any, Any]], expected: Any, place: tuple[str, ...]) -> dict[str, Any]:
    """Convert key and value pairs to a dict with string keys. A key of the schema whose value is None is left out."""
    fields = expected.model_fields if isinstance(expected, type) and issubclass(expected, Section) else {}
    table: dict[str, Any] = {}
    for given, value in items:
        if (key := str(given)) in table:
            raise InputError(f"{PLACE}: {'.'.join(filter(None, place))}: '{key}' is given twice. Keep one.")
        if value is not None or key not in fields:
            table[key] = _as_toml_value(value, fields[key].annotation if key in fields else None, (*place, key))
    return table
