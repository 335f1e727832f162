"""An array of numbers that is indexed by bus number, branch or control name, and keeps those keys through NumPy."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.labels import Labels, Position, Positions
from orpd_hybrid.core.formulas.vector import Vector, common_labels
from orpd_hybrid.errors import InputError

# Like NumPy's ufuncs, these functions act entry by entry, so their results keep the keys.
_ELEMENTWISE = {
    *("clip", "where", "select", "round", "around", "fix", "copy", "astype", "nan_to_num", "real", "imag", "angle"),
    *("interp", "polyval", "isin", "isclose", "zeros_like", "ones_like", "full_like", "empty_like"),
}
# These NumPy functions return positions. When such a result is used as an index, it must not be taken for a bus number
# or a branch row.
_POSITIONAL = {"argmin", "argmax", "nanargmin", "nanargmax", "argsort", "argpartition", "nonzero", "flatnonzero"}
_JOINING = {"concatenate", "hstack", "append"}


def adds_an_axis(key: Any) -> bool:
    """Return whether an index is one such as [:, None]."""
    return key is None or (isinstance(key, tuple) and any(each is None for each in key))


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def method(self: "Labelled", other: Any) -> Any:
        result = ufunc(self, other)
        if not isinstance(result, Labelled):
            return result
        self._values = result._values
        return self

    return method


class Labelled(Vector):
    """An array of numbers whose last axis is indexed by bus number, branch or control name, and not by position.

    `numpy.asarray` gives the plain array, and `keys()` lists the keys in the order of that axis.
    """

    labels: Labels

    __iadd__ = _in_place(np.add)
    __isub__ = _in_place(np.subtract)
    __imul__ = _in_place(np.multiply)
    __itruediv__ = _in_place(np.divide)
    __ipow__ = _in_place(np.power)

    def __init__(self, values: np.ndarray, labels: Labels) -> None:
        self._values = values
        self.labels = labels
        self.entry_names = labels.entry_names

    def __getitem__(self, key: Any) -> Any:
        if adds_an_axis(key):
            return self._values[key].copy()
        rows: Any = ...
        if isinstance(key, tuple) and self._values.ndim == 2 and len(key) == 2:
            rows, key = key
        return self._values[rows][..., self.labels.positions(key)].copy()[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._values = self._values.copy()
        self._values[..., self.labels.positions(key)] = value

    def __contains__(self, key: Any) -> bool:
        if self._values.dtype.kind == "i":
            raise InputError(
                "`in` could ask for a branch or for a bus. Use numpy.any(vector == bus), or vector.keys()."
            )
        return super().__contains__(key)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._values, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if any(isinstance(each, Vector) and not isinstance(each, Labelled) for each in operands):
            return NotImplemented
        result = getattr(ufunc, method)(*_plain(operands), **_plain(options))
        is_elementwise = method == "__call__" and not ufunc.signature and "out" not in options
        return self._keyed(result, operands) if is_elementwise else result

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if any(issubclass(each, Vector) and not issubclass(each, Labelled) for each in types):
            return NotImplemented
        name = "nonzero" if function is np.where and len(arguments) == 1 else function.__name__
        if name in _JOINING:
            _refuse_truths_among_numbers(arguments if name == "append" else arguments[0])
        return self._result_of(name, function(*_plain(arguments), **_plain(options)), arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._values.copy(), name)
        return partial(self._call, name, found) if name in _ELEMENTWISE | _POSITIONAL and callable(found) else found

    def _call(self, name: str, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return self._result_of(name, method(*_plain(arguments), **_plain(options)), [self, *arguments])

    def _result_of(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        """Give the result of the NumPy function or method `name` this vector's keys, or mark it as positions."""
        if name in _POSITIONAL and self._values.ndim == 1:
            if isinstance(result, tuple):
                return (Positions.of(result[0], self.labels),)
            return Positions.of(result, self.labels) if np.ndim(result) else Position.of(result, self.labels)
        if name == "isin":
            return self._keyed(result, arguments[:1])
        return self._keyed(result, arguments) if name in _ELEMENTWISE else result

    def _keyed(self, result: Any, operands: Sequence[Any]) -> Any:
        labels = common_labels(operands)
        return Labelled(np.asarray(result), labels) if labels and np.shape(result) == self._values.shape else result

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values.copy())

    def __bool__(self) -> bool:
        return bool(self._values)

    def __repr__(self) -> str:
        return f"Labelled({self._values!r}, indexed by {self.labels.noun})"


def _plain(value: Any) -> Any:
    """Return the value with each `Labelled` in it replaced by a plain array."""
    if isinstance(value, Labelled):
        return value._values.copy()
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return {name: _plain(each) for name, each in value.items()} if type(value) is dict else value


def _refuse_truths_among_numbers(parts: Any) -> None:
    if len({np.asarray(each).dtype.kind == "b" for each in parts}) > 1:
        raise InputError("A comparison that is joined to numbers would count as 0 or 1. Write a - b for a <= b.")
