"""The attributes of an object in a net's table, such as a controller, as plain data. None of its code is run."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_MAX_DEPTH = 4


class Stored(NamedTuple):
    kind: str  # the name of its class; "" if the cell holds no object
    attributes: dict[str, Any]

    def get(self, *names: str) -> Any:
        """The first of these attributes that it has. pandapower has renamed some between its versions."""
        return next((_plain(self.attributes[name]) for name in names if name in self.attributes), None)

    def numbers(self, *names: str) -> tuple[float, ...]:
        """An attribute that is one number or several. Empty if it is anything else."""
        value = self.get(*names)
        with suppress(TypeError, ValueError, OverflowError):
            return tuple(map(float, value if isinstance(value, list) else [value]))
        return ()


def stored_object(cell: Any) -> Stored:
    """`cell` is the object itself in a net in memory, a mapping in a JSON file, and that mapping's text in Excel."""
    cell = _parsed(cell)
    if not isinstance(cell, dict):
        return Stored(type(cell).__name__, dict(vars(cell))) if hasattr(cell, "__dict__") else Stored("", {})
    attributes = _parsed(cell.get("_object"))
    if isinstance(attributes, dict):
        attributes = attributes.get("_state", attributes)  # pandapower 2.1
    return Stored(str(cell.get("_class", ""))[:60], attributes if isinstance(attributes, dict) else {})


def _parsed(value: Any) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(value) if isinstance(value, str) else value
    return value


def _plain(value: Any, depth: int = 0) -> Any:
    """Lists for arrays, and numbers without the class names that a file gives them."""
    if depth > _MAX_DEPTH:
        return None
    if isinstance(value, dict) and "_object" in value:
        inner = _parsed(value["_object"])
        if value.get("_class") == "Series" and isinstance(inner, dict):
            inner = inner.get("data", list(inner.values()))
        return _plain(inner, depth + 1)
    if isinstance(value, dict):
        return {key: _plain(each, depth + 1) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    return [_plain(each, depth + 1) for each in value] if isinstance(value, list | tuple | range) else value
