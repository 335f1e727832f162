"""Recognises the constants, multiples and squares in a formula's expression graph."""

import numpy as np

from orpd_hybrid.core.formulas.analysis import Signs, signs_of
from orpd_hybrid.core.formulas.entry import Entry
from orpd_hybrid.core.formulas.graph import ELEMENTWISE, REDUCTIONS, Node, in_order
from orpd_hybrid.core.formulas.traced import Formulas


class Entries:
    """Finds what is known about the entries of a grid's formulas in every power flow."""

    def __init__(self, formulas: Formulas) -> None:
        self._signs: dict[Node, Signs] = signs_of(in_order(each.root for each in formulas.every_formula))
        self._constants: dict[Entry, float | None] = {}

    def has_sign(self, entry: Entry, sign: int) -> bool:
        """Return whether `sign` times the entry is never negative."""
        signs = self._signs[entry.node]
        return bool((signs.is_nonnegative if sign > 0 else signs.is_nonpositive)[entry.at])

    def constant(self, entry: Entry) -> float | None:
        """Return the entry's value, or None if that value depends on the power flow."""
        if entry.op == "constant":
            return float(entry.node.data[entry.at])
        if entry.op in ("input", "call"):
            return None
        if entry not in self._constants:
            self._constants[entry] = self._folded(entry.op, [self.constant(each) for each in entry.operands])
        return self._constants[entry]

    @staticmethod
    def _folded(op: str, values: list[float | None]) -> float | None:
        if None in values:
            return 0.0 if op == "multiply" and 0 in values else None
        with np.errstate(all="ignore"):
            return float(REDUCTIONS[op](values) if op in REDUCTIONS else ELEMENTWISE[op](*values))

    def as_multiple(self, entry: Entry) -> tuple[float, Entry] | None:
        """Return a constant factor and an operand whose product is the entry, or None if it is no such product."""
        if entry.op == "negative":
            return -1.0, entry.operands[0]
        if entry.op in ("multiply", "divide"):
            left, right = entry.operands
            if factor := self.constant(right):
                return (factor if entry.op == "multiply" else 1 / factor), left
            if entry.op == "multiply" and (factor := self.constant(left)):
                return factor, right
        return None

    def as_square(self, entry: Entry) -> Entry | None:
        """Return the operand whose square is the entry, or None if the entry is no square."""
        if entry.op in ("power", "multiply"):
            left, right = entry.operands
            if self.constant(right) == 2 if entry.op == "power" else left == right:
                return left
        return None
