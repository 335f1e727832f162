"""What the values in a user's formula have in common. They behave like NumPy arrays, but are indexed by key.

While a formula is traced, a value is `Symbolic`. When an untraceable function is run on a power flow, and in
`Batch.flows`, a value is `Labelled`, and holds numbers.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.labels import Labels
from orpd_hybrid.errors import InputError


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Vector", *others: Any) -> Any:
        return ufunc(*others, self) if reflected else ufunc(self, *others)

    return method


class Vector:
    """Python's operators for the two kinds of value, `Symbolic` and `Labelled`. Each calls NumPy's function."""

    labels: Labels | None
    entry_names: np.ndarray | None  # what each entry is about, such as "bus 12", if that is known
    __pandas_priority__ = 5000  # This makes a pandas Series leave arithmetic with such a value to this class.

    __add__ = _operator(np.add)
    __radd__ = _operator(np.add, reflected=True)
    __sub__ = _operator(np.subtract)
    __rsub__ = _operator(np.subtract, reflected=True)
    __mul__ = _operator(np.multiply)
    __rmul__ = _operator(np.multiply, reflected=True)
    __truediv__ = _operator(np.divide)
    __rtruediv__ = _operator(np.divide, reflected=True)
    __floordiv__ = _operator(np.floor_divide)
    __mod__ = _operator(np.remainder)
    __pow__ = _operator(np.power)
    __rpow__ = _operator(np.power, reflected=True)
    __matmul__ = _operator(np.matmul)
    __rmatmul__ = _operator(np.matmul, reflected=True)
    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)
    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)
    __eq__ = _operator(np.equal)
    __ne__ = _operator(np.not_equal)
    __and__ = _operator(np.bitwise_and)
    __or__ = _operator(np.bitwise_or)
    __invert__ = _operator(np.invert)

    def keys(self) -> list[int | str]:
        """Return the bus numbers, the branches or the controls' names by which the entries are indexed."""
        if self.labels is None:
            raise TypeError("a selection from a vector is indexed by position, and has no keys")
        return list(self.labels.keys)

    def items(self) -> Iterator[tuple[int | str, Any]]:
        return ((key, self[key]) for key in self.keys())

    def __getitem__(self, key: Any) -> Any:
        raise NotImplementedError

    def __contains__(self, key: Any) -> bool:
        """Return whether this is one of the vector's keys, as for a dict."""
        return key in self.keys()


def common_labels(operands: Sequence[Any]) -> Labels | None:
    """Return the keys that the result of an entry-by-entry operation keeps: those of its operands that have any.

    Raise InputError if the operands' keys show that the entries would be paired wrongly.
    """
    vectors = [each for each in operands if isinstance(each, Vector) and each.entry_names is not None]
    whole = [each.labels for each in vectors if each.labels]
    for other in whole[1:]:
        if len(other.keys) == len(whole[0].keys) > 1 and other.keys != whole[0].keys:
            raise InputError(
                f"One vector is indexed by {whole[0].noun}, and the other by {other.noun}. Pick matching entries."
            )
    series = [each.index for each in operands if hasattr(type(each), "iloc") and np.ndim(each) == 1]
    for vector in vectors if series or len(whole) < len(vectors) else ():
        keys = [name.rpartition(" ")[2] for name in vector.entry_names]  # type: ignore[union-attr]
        for index in series:
            _require_same_order(keys, list(map(str, index)), is_numbered=list(index) == list(range(len(index))))
        if whole and not vector.labels and sorted(vector.entry_names) == sorted(whole[0].entry_names):  # type: ignore[arg-type]
            _require_same_order(keys, list(map(str, whole[0].keys)), is_numbered=False)
    return whole[0] if whole else None


def _require_same_order(keys: list[str], others: list[str], is_numbered: bool) -> None:
    """Raise InputError if two vectors of equal length have different keys, or the same keys in another order.

    `is_numbered` says that `others` count from 0, and so may be mere positions. Only another order is refused then.
    """
    if keys != others and len(keys) == len(others) and all(keys) and not (is_numbered and set(keys) != set(others)):
        at = next(at for at, key in enumerate(keys) if key != others[at])
        raise InputError(
            f"Vectors are paired by position, which pairs {keys[at]} with {others[at]}. Index both by the same list."
        )
