"""The values that a formula computes with while it is traced. Arithmetic on them builds its expression graph."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from orpd_hybrid.core.formulas.graph import Node, Untraceable, constant, elementwise, join, reduction, take
from orpd_hybrid.core.formulas.labelled import Labelled, adds_an_axis
from orpd_hybrid.core.formulas.labels import Labels
from orpd_hybrid.core.formulas.vector import Vector, common_labels


class Symbolic(Vector):
    """A number or a vector that depends on the power flow, and records each operation on it in an expression graph.

    A whole quantity, such as `flow.vm_pu`, has `labels`, and so has the result of arithmetic on it. A selection from it
    is indexed by position, but keeps its `entry_names` for messages.
    """

    def __init__(
        self, node: Node, is_number: bool = False, labels: Labels | None = None, entry_names: np.ndarray | None = None
    ) -> None:
        self.node = node
        self.is_number = is_number
        self.labels = labels
        self.entry_names = labels.entry_names if labels else entry_names

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.is_number else (self.node.size,)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self.node.size

    def __len__(self) -> int:
        if self.is_number:
            raise TypeError("a number has no length")
        return self.size

    def __getitem__(self, key: Any) -> "Symbolic":
        if self.is_number:
            raise IndexError("a number cannot be indexed")
        if isinstance(key, Symbolic):
            raise Untraceable("an index depends on the power flow")
        if adds_an_axis(key):
            raise Untraceable("it makes an array with two axes")
        return self._at(self.labels.positions(key) if self.labels else np.arange(self.size)[key])

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise Untraceable("it changes an entry of a vector")

    def _at(self, positions: Any) -> "Symbolic":
        if np.ndim(positions) > 1:
            raise Untraceable("it makes an array with two axes")
        chosen = np.atleast_1d(positions)
        names = None if self.entry_names is None else self.entry_names[chosen]
        return Symbolic(take(self.node, chosen), np.ndim(positions) == 0, entry_names=names)

    def __iter__(self) -> Iterator["Symbolic"]:
        return map(self._at, range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Return the entries as an array of objects, which lets `np.array([a, b])` collect symbolic values."""
        if dtype is not None and dtype != np.dtype(object):
            self.__float__()
        return np.fromiter([self] if self.is_number else self, object).reshape(self.shape)

    def __float__(self) -> NoReturn:
        raise Untraceable("it needs a plain number, as float() and the math module do; use NumPy's functions instead")

    __int__ = __index__ = __round__ = __float__

    def __bool__(self) -> NoReturn:
        raise Untraceable(_BRANCHES)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "reduce" and name in _REDUCED_BY and not options:
            return _FUNCTIONS[_REDUCED_BY[name]](*operands)
        if method == "__call__" and not options:
            if name == "matmul":
                return _dot(*operands)
            if name in ("less", "less_equal", "greater", "greater_equal"):
                common_labels(operands)
                return Comparison(*operands[:: 1 if name.startswith("less") else -1])
            if name in _UFUNCS:
                return _elementwise(_UFUNCS[name], operands)
        raise Untraceable(f"it uses numpy.{name}" + (" to change an array in place" if "out" in options else ""))

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        name = function.__name__
        if name not in _FUNCTIONS or options.keys() - {"axis"} or options.get("axis") not in (None, 0, -1):
            raise Untraceable(f"it uses numpy.{name}" + (" with options" if name in _FUNCTIONS else ""))
        return _FUNCTIONS[name](*arguments)

    def __getattr__(self, name: str) -> Any:
        """Provide NumPy's array methods, such as `.sum()`.

        NumPy also calls `.sqrt()` and the like on each entry of an array of objects.
        """
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _FUNCTIONS or name in _UFUNCS:
            return partial(getattr(np, name), self)
        raise Untraceable(f"it uses the array's attribute '{name}'")

    def __repr__(self) -> str:
        return "<a symbolic number>" if self.is_number else f"<a symbolic vector of {self.size} entries>"


_BRANCHES = "it compares values of the power flow, as `if` and Python's own max and min do; NumPy's max and min do not"


class Comparison:
    """The statement `smaller <= larger` about symbolic values.

    A constraint's function may return it, but it has no truth value, so `if` cannot test it.
    """

    def __init__(self, smaller: Any, larger: Any) -> None:
        self.smaller = smaller
        self.larger = larger

    def __bool__(self) -> NoReturn:
        raise Untraceable(_BRANCHES)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        raise Untraceable(_BRANCHES)


def symbolic(value: Any) -> Symbolic:
    """Convert a number, an array, or a list that mixes those with symbolic values, to one symbolic value."""
    if isinstance(value, Symbolic):
        return value
    if isinstance(value, Comparison):
        raise Untraceable(_BRANCHES)
    if isinstance(value, list | tuple) and any(isinstance(each, Symbolic) for each in value):
        return joined(value)
    values = np.asarray(value)
    if values.dtype == object and any(isinstance(each, Symbolic) for each in values.flat):
        return joined(list(values.flat)) if values.ndim else values.item()
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        raise Untraceable("it computes with something other than a real number or a vector")
    return Symbolic(constant(values), values.ndim == 0, value.labels if isinstance(value, Labelled) else None)


def joined(values: Sequence[Any]) -> Symbolic:
    """Return the numbers and vectors in `values` end to end, as one vector."""
    parts = [symbolic(each) for each in values]
    names = [np.full(each.size, "", object) if each.entry_names is None else each.entry_names for each in parts]
    return Symbolic(join([each.node for each in parts]), entry_names=np.concatenate(names))


def _elementwise(build: Callable[..., Node], operands: Sequence[Any]) -> Symbolic:
    if any(isinstance(each, list | tuple | np.ndarray) and np.ndim(each) > 1 for each in operands):
        raise Untraceable("it computes with an array that has two axes")
    parts = [symbolic(each) for each in operands]
    node = build(*(each.node for each in parts))
    whole = [each for each in parts if each.size == node.size]
    labels = common_labels([given for given, each in zip(operands, parts, strict=True) if each.size == node.size])
    names = next((each.entry_names for each in whole if each.entry_names is not None), None)
    return Symbolic(node, all(each.is_number for each in parts), labels, names)


def _negative(node: Node) -> Node:
    return elementwise("negative", node)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.op == "constant":
        return elementwise("power", base, exponent)
    with np.errstate(all="ignore"):
        return elementwise("exp", elementwise("multiply", exponent, elementwise("log", base)))


def _dot(left: Any, right: Any) -> Symbolic:
    if np.ndim(left) != 1 or np.shape(left) != np.shape(right):
        raise Untraceable("it takes a product of matrices")
    return _reduced("sum", np.multiply(left, right))


def _reduced(op: str, value: Any) -> Symbolic:
    return Symbolic(reduction(op, symbolic(value).node), is_number=True)


def _smallest(value: Any) -> Symbolic:
    return -_reduced("max", -symbolic(value))


# These are the NumPy functions that act entry by entry and that an expression graph can record. `_FUNCTIONS` has the
# others that it can record.
_UFUNCS: dict[str, Callable[..., Node]] = {
    **{op: partial(elementwise, op) for op in ("add", "multiply", "divide", "negative", "maximum")},
    **{op: partial(elementwise, op) for op in ("sqrt", "exp", "log", "sin", "cos")},
    "absolute": partial(elementwise, "abs"),
    "fabs": partial(elementwise, "abs"),
    "positive": lambda node: node,
    "subtract": lambda left, right: elementwise("add", left, _negative(right)),
    "minimum": lambda left, right: _negative(elementwise("maximum", _negative(left), _negative(right))),
    "power": _power,
    "square": lambda node: _power(node, constant(2)),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": partial(_reduced, "sum"),
    "mean": lambda value: _reduced("sum", value) / value.size,
    "max": partial(_reduced, "max"),
    "amax": partial(_reduced, "max"),
    "min": _smallest,
    "amin": _smallest,
    "dot": _dot,
    "concatenate": joined,
    "hstack": joined,
    "append": lambda *parts: joined(parts),
    "ndim": lambda value: value.ndim,
    "shape": lambda value: value.shape,
    "size": lambda value: value.size,
    "copy": lambda value: value,
}
_REDUCED_BY = {"add": "sum", "maximum": "max", "minimum": "min"}
