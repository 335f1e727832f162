"""The expression graph of a formula: operations on vectors, whose inputs are the quantities of a power flow."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.digests import digest, numbers_digest

MAX_DEPTH = 100  # the most operations that may be nested in one another; a chain of additions counts as one

# These operations act entry by entry. An operand with one entry is repeated to the length of the others.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(np.add, terms),
    "maximum": lambda *pieces: reduce(np.maximum, pieces),
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,  # The exponent is always a constant.
    "negative": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
}
REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.add.reduce, "max": np.maximum.reduce}


class Untraceable(BaseException):
    """A formula does something to a symbolic value that a graph cannot record. The message says what.

    This is no `Exception`, so that an `except Exception` in the user's function cannot hide it.
    """


class Node:
    """One operation of an expression graph. Its value is a vector of `size` entries, or of one entry for a number.

    `op` is a key of `ELEMENTWISE` or `REDUCTIONS`, or one of these:

    - "input": the attribute of a power flow's `Quantities` that `data` names
    - "constant": the array `data`
    - "take": the operand's entries at the positions `data`
    - "join": the operands, end to end
    - "call": the result of `data(quantities)`, for a Python function that could not be traced
    """

    def __init__(self, op: str, operands: Sequence["Node"], size: int, data: Any = None) -> None:
        self.op = op
        self.operands = tuple(operands)
        self.size = size
        self.data = data
        self.depth: int = 1 + max((each.depth for each in operands), default=0)
        if self.depth > MAX_DEPTH:
            raise Untraceable(f"it nests more than {MAX_DEPTH} operations")

    @cached_property
    def operand_starts(self) -> list[int]:
        """For a "join" node, the position in its value at which each operand begins."""
        return list(accumulate((each.size for each in self.operands[:-1]), initial=0))


def flow_input(name: str, size: int) -> Node:
    return Node("input", (), size, name)


def constant(values: Any) -> Node:
    data = np.array(values, float).reshape(-1)
    return Node("constant", (), len(data), data)


def take(node: Node, positions: Ints) -> Node:
    if node.op == "take":
        return take(node.operands[0], node.data[positions])
    if len(positions) == node.size and (positions == np.arange(node.size)).all():
        return node
    return Node("take", [node], len(positions), positions)


def join(nodes: Sequence[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else Node("join", nodes, sum(each.size for each in nodes))


def elementwise(op: str, *operands: Node) -> Node:
    """Return the node of an operation in `ELEMENTWISE`. Raise ValueError if the operands' lengths do not match."""
    sizes = {each.size for each in operands} - {1}
    if len(sizes) > 1:
        raise ValueError(f"vectors of {' and '.join(map(str, sorted(sizes)))} entries cannot be combined")
    size = sizes.pop() if sizes else 1
    if all(each.op == "constant" for each in operands):
        return constant(ELEMENTWISE[op](*(each.data for each in operands)))
    if op == "negative" and operands[0].op == "negative":
        return operands[0].operands[0]
    if op == "add":
        nonzero = [each for each in operands if each.op != "constant" or each.data.any()]
        if len(nonzero) == 1 and nonzero[0].size == size:
            return nonzero[0]
    # A loop that adds one term at a time, or keeps a running maximum, gives one node and not a deep chain.
    if op in ("add", "maximum") and operands[0].op == op:
        operands = (*operands[0].operands, *operands[1:])
    return Node(op, operands, size)


def reduction(op: str, operand: Node) -> Node:
    """Return the node of an operation in `REDUCTIONS`."""
    if operand.size == 0:
        if op == "max":
            raise ValueError("an empty vector has no largest or smallest entry")
        return constant(0)
    return operand if operand.size == 1 else Node(op, [operand], 1)


def in_order(roots: Iterable[Node]) -> list[Node]:
    """Return each node that the roots depend on once, after all its operands."""
    ordered: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in ordered:
            for operand in node.operands:
                visit(operand)
            ordered[node] = None

    for root in roots:
        visit(root)
    return list(ordered)


def evaluate(nodes: Sequence[Node], flow: Any) -> dict[Node, Floats]:
    """Return the value of each node, with its entries on the last axis. `nodes` must come from `in_order`.

    `flow` is the `Quantities` of one power flow, or of a batch with a leading axis for the candidates.
    """
    leading = np.shape(flow.loss_mw)
    values: dict[Node, Floats] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            operands = [values[each] for each in node.operands]
            if node.op == "input":
                values[node] = np.reshape(getattr(flow, node.data), (*leading, node.size))
            elif node.op == "call":
                values[node] = node.data(flow)
            else:
                values[node] = apply(node, operands, leading)
    return values


def apply(node: Node, operands: Sequence[Any], leading: tuple[int, ...] = ()) -> Any:
    """Return the value of a node other than an input or a call, from its operands' values.

    `leading` is the shape of the axes before the last, which is empty for one power flow.
    """
    if node.op == "constant":
        return node.data
    if node.op == "take":
        return operands[0][..., node.data]
    if node.op == "join":
        return np.concatenate([np.broadcast_to(each, (*leading, each.shape[-1])) for each in operands], axis=-1)
    if node.op in REDUCTIONS:
        return REDUCTIONS[node.op](operands[0], axis=-1, keepdims=True)
    return ELEMENTWISE[node.op](*operands)


def graph_digest(nodes: Sequence[Node]) -> str:
    """Return a hash of the graph's operations and constants. `nodes` must come from `in_order`."""
    hashes: dict[Node, str] = {}
    for node in nodes:
        if node.op == "call":
            data = node.data.digest
        else:
            data = numbers_digest(node.data) if isinstance(node.data, np.ndarray) else str(node.data)
        hashes[node] = digest([node.op, str(node.size), data, *(hashes[each] for each in node.operands)])
    return hashes[nodes[-1]]
