"""Reads an objective or a constraint that a study gives as text.

The text is parsed into a syntax tree, and only the few kinds of node that are listed here are interpreted. It is never
run as Python.
"""

import ast
import operator
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.symbolic import Comparison, Symbolic, joined
from orpd_hybrid.errors import InputError, suggest

MAX_CHARACTERS = 10_000
MAX_NESTING = 30  # the most operations or brackets inside one another; a chain such as a + b + c counts as one
MAX_CHAIN = 500  # the most terms in one chain such as a + b + c

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# In an index, these operators make a boolean mask out of constant quantities, as in p_from_mw[from_bus == 4].
_MASKS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
CONSTANTS = {"pi": np.float64(np.pi)}
# Each function is listed with the number of its arguments. None allows one vector, or several numbers.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("sum", "mean"), 1),
    **dict.fromkeys(("min", "max")),
    **dict.fromkeys(("minimum", "maximum"), 2),
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "sin", "cos"), 1),
}
_TOO_DEEP = f"it nests more than {MAX_NESTING} operations or brackets, or adds more than {MAX_CHAIN} terms"
_SPLIT_IT = "Use vectors, or give parts of it names under [objectives]"


class Expression:
    """The text of an objective or a constraint, checked for syntax. Like a user's function, it takes a `Flow`."""

    def __init__(self, text: str, is_constraint: bool) -> None:
        self.text = text
        self._is_constraint = is_constraint
        self.names = set[str]()  # the quantities and objectives that the text reads
        self._tree = _parsed(text)
        if is_constraint:
            self._check_comparison(self._tree)
        else:
            self._check(self._tree, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self._is_constraint)

    def __call__(self, flow: Any) -> Any:
        """Return an objective's value or, for a constraint, a list with a `Comparison` for each of its <= and >=."""
        tree = self._tree
        with np.errstate(all="ignore"):
            if not isinstance(tree, ast.Compare):
                return _value(tree, flow)
            sides = pairwise(_value(each, flow) for each in (tree.left, *tree.comparators))
            return [
                Comparison(left, right) if isinstance(op, ast.LtE) else Comparison(right, left)
                for op, (left, right) in zip(tree.ops, sides, strict=True)
            ]

    def _check_comparison(self, tree: ast.expr) -> None:
        if not isinstance(tree, ast.Compare):
            self._check(tree, 0)
            raise InputError('a constraint needs <= or >=. Write, for example, "vm_pu[30] >= 1.0"')
        if any(isinstance(op, ast.Eq) for op in tree.ops):
            raise InputError(
                '== is refused, since no search can meet it. Give a band, such as "0.99 <= vm_pu[3] <= 1.01"'
            )
        if not all(isinstance(op, ast.LtE | ast.GtE) for op in tree.ops):
            raise InputError("a constraint compares with <= or >= only. Use one of those")
        for side in (tree.left, *tree.comparators):
            self._check(side, 0)

    def _check(self, node: ast.expr, depth: int, is_index: bool = False) -> None:
        """Raise InputError unless the node and all below it are allowed. Names are checked when they are read."""
        if depth > MAX_NESTING:
            raise InputError(f"{_TOO_DEEP}. {_SPLIT_IT}")
        below: list[ast.expr]
        match node:
            case ast.Constant(value=number) if type(number) in (int, float):
                below = []
            case ast.Constant(value=str()) if is_index:
                below = []
            case ast.Compare(left=left, ops=[test], comparators=[right]) if is_index and type(test) in _MASKS:
                below = [left, right]
            case ast.BinOp(left=left, op=op, right=right) if is_index and type(op) in _MASKS:
                self._check(left, depth + 1, is_index)
                self._check(right, depth + 1, is_index)
                below = []
            case ast.Name(id=name):
                self.names.add(name)
                below = []
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                below = [term for _, term in _chain(node)]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                below = [left, right]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                below = [operand]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                _check_call(name, len(arguments))
                below = arguments
            case ast.Subscript(value=value, slice=index):
                self._check(index, depth + 1, is_index=True)
                below = [value]
            case ast.List(elts=entries) | ast.Tuple(elts=entries) if entries and (
                is_index or isinstance(node, ast.List)
            ):
                for entry in entries:
                    self._check(entry, depth + 1, is_index)
                below = []
            case _:
                raise InputError(_why_refused(node, ast.get_source_segment(_bracketed(self.text), node) or ""))
        for each in below:
            self._check(each, depth + 1)


def _bracketed(text: str) -> str:
    """Put the text into brackets, so that it may run over several lines."""
    return f"(\n{text}\n)"


def _parsed(text: str) -> ast.expr:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"it has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. {_SPLIT_IT}")
    if not text.strip():
        raise InputError("it is empty. Write an expression, or remove it")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(_bracketed(text), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(f"{_TOO_DEEP}. {_SPLIT_IT}") from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error))
        if "too many nested" in cause:
            raise InputError(f"{_TOO_DEEP}. {_SPLIT_IT}") from None
        if "'=='" in cause:
            cause = "a single = means nothing here; a constraint compares with <= or >="
        raise InputError(f"'{text.strip()[:60]}' is no expression: {cause}. Correct it") from None


def _chain(node: ast.expr) -> list[tuple[ast.operator, ast.expr]]:
    """Return the terms of a + b - c in order, each with the operator before it. The first term gets a plus."""
    terms: list[tuple[ast.operator, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((node.op, node.right))
        node = node.left
    if len(terms) >= MAX_CHAIN:
        raise InputError(f"{_TOO_DEEP}. {_SPLIT_IT}")
    return [(ast.Add(), node), *reversed(terms)]


def _check_call(name: str, count: int) -> None:
    if name not in FUNCTIONS:
        raise InputError(f"there is no function '{name[:60]}'. {suggest(name, FUNCTIONS)}")
    wanted = FUNCTIONS[name]
    if not count or wanted not in (None, count):
        raise InputError(f"{name}() takes {wanted or 'at least 1'} argument(s), not {count}. Correct the call")


def _why_refused(node: ast.expr, source: str) -> str:
    match node:
        case ast.BinOp(op=ast.BitXor()):
            remedy = "Write ** for a power"
        case ast.Attribute() | ast.Call(func=ast.Attribute()):
            remedy = "Write names without a dot, such as vm_pu and sum(...)"
        case ast.Compare() | ast.BoolOp():
            remedy = "A comparison belongs under [constraints], with one to a line, or two as in 1 <= x <= 2"
        case ast.Slice():
            remedy = "Give a list, such as [3, 4, 5]"
        case _:
            remedy = f"Use numbers, quantities, + - * / **, indices and {', '.join(FUNCTIONS)}"
    return f"'{source.strip()[:60]}' is not allowed in an expression. {remedy}"


def _value(node: ast.expr, flow: Any) -> Any:
    """Return the value of a node that `Expression._check` has accepted."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return CONSTANTS[name] if name in CONSTANTS else getattr(flow, name)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return reduce(
                lambda total, term: _OPERATORS[type(term[0])](total, _value(term[1], flow)), _chain(node), 0.0
            )
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_value(left, flow), _value(right, flow))
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_value(operand, flow))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            values = [_value(each, flow) for each in arguments]
            if FUNCTIONS[name] is None and len(values) > 1:
                if any(np.ndim(each) for each in values):
                    raise InputError(f"{name}() takes one vector or several numbers. Entry by entry, use {name}imum().")
                values = [_vector(values)]
            return getattr(np, name)(*values)
        case ast.Subscript(value=value, slice=index):
            return _value(value, flow)[_index(index, flow)]
    assert isinstance(node, ast.List)
    return _vector([_value(each, flow) for each in node.elts])


def _vector(values: list[Any]) -> Any:
    return joined(values) if any(isinstance(each, Symbolic) for each in values) else np.hstack(values)


def _index(node: ast.expr, flow: Any) -> Any:
    match node:
        case ast.Constant(value=key):
            return key
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as position)):
            return -position
        case ast.Compare(left=left, ops=[test], comparators=[right]):
            sides = _value(left, flow), _value(right, flow)
            if any(isinstance(each, Symbolic) for each in sides):
                raise InputError("An index cannot depend on the power flow. Use maximum() or minimum() instead.")
            return _MASKS[type(test)](*sides)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _MASKS:
            return _MASKS[type(op)](_index(left, flow), _index(right, flow))
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            keys = [_index(each, flow) for each in entries]
            return keys if all(isinstance(each, str) for each in keys) else np.hstack(keys)
    return _value(node, flow)
