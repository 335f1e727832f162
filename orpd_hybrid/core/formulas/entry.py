"""Reads a formula's expression graph one number at a time, although each node of that graph is a vector."""

from bisect import bisect_right
from typing import NamedTuple

from orpd_hybrid.core.formulas.graph import REDUCTIONS, Node


class Entry(NamedTuple):
    """The number at position `at` of a node's value."""

    node: Node
    at: int

    @classmethod
    def of(cls, node: Node, at: int) -> "Entry":
        """Return an entry of a node, traced back through the operations that only select or join entries."""
        if node.op == "take":
            return cls.of(node.operands[0], int(node.data[at]))
        if node.op == "join":
            part = bisect_right(node.operand_starts, at) - 1
            return cls.of(node.operands[part], at - node.operand_starts[part])
        return cls(node, at)

    @property
    def op(self) -> str:
        return self.node.op

    @property
    def operands(self) -> list["Entry"]:
        """The entries from which this one is computed."""
        nodes = self.node.operands
        if self.op in REDUCTIONS:
            return [Entry.of(nodes[0], at) for at in range(nodes[0].size)]
        return [Entry.of(each, self.at if each.size > 1 else 0) for each in nodes]
