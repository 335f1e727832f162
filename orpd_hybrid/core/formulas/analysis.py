"""Finds two properties of each node of an expression graph: its sign, and how strongly it depends on the power flow."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.formulas.graph import ELEMENTWISE, Node, apply
from orpd_hybrid.util.arrays import Bools, Floats

STEP_PU = 0.01  # A slope is measured over this change of an input, so that it is not zero at a stationary point.
_POSITIVE_INPUTS = ("vm", "l_index")


class Signs(NamedTuple):
    """For each entry of a node, whether it is at least 0 in every power flow, and whether it is at most 0."""

    is_nonnegative: Bools
    is_nonpositive: Bools


def signs_of(nodes: Sequence[Node]) -> dict[Node, Signs]:
    """Return the signs that follow from the operations alone. `nodes` must come from `graph.in_order`."""
    signs: dict[Node, Signs] = {}
    for node in nodes:
        found = _signs(node, [signs[each] for each in node.operands])
        signs[node] = Signs(*(np.broadcast_to(each, node.size) for each in found))
    return signs


def _signs(node: Node, operands: Sequence[Signs]) -> tuple[Bools | bool, Bools | bool]:
    above = [each.is_nonnegative for each in operands]
    below = [each.is_nonpositive for each in operands]
    match node.op:
        case "constant":
            return node.data >= 0, node.data <= 0
        case "input":
            return node.data in _POSITIVE_INPUTS, False
        case "take" | "join":
            return apply(node, above), apply(node, below)
        case "negative":
            return below[0], above[0]
        case "abs" | "sqrt" | "exp":
            return True, False
        case "add":
            return np.all(np.broadcast_arrays(*above), axis=0), np.all(np.broadcast_arrays(*below), axis=0)
        case "maximum":
            return np.any(np.broadcast_arrays(*above), axis=0), np.all(np.broadcast_arrays(*below), axis=0)
        case "sum":
            return bool(above[0].all()), bool(below[0].all())
        case "max":
            return bool(above[0].any()), bool(below[0].all())
        case "multiply" | "divide":
            return above[0] & above[1] | below[0] & below[1], above[0] & below[1] | below[0] & above[1]
        case "power":
            return above[0] | (node.operands[1].data % 2 == 0), False
    return False, False


def slopes_of(
    nodes: Sequence[Node], values: Mapping[Node, Floats], of_leaf: Callable[[Node], Floats | float]
) -> dict[Node, Floats]:
    """Return roughly how much each entry of each node changes for one p.u. of the input that affects it most.

    `values` holds the nodes' values in one power flow. `of_leaf` gives the slope of an "input" or a "call" node. The
    slopes let the solvers treat a formula in Mvar, in kW or in percent alike.
    """
    slopes: dict[Node, Floats] = {}
    for node in nodes:
        operands = [slopes[each] for each in node.operands]
        if node.op in ("input", "call"):
            slope = of_leaf(node)
        elif node.op == "constant":
            slope = 0.0
        elif node.op in ("take", "join"):
            slope = apply(node, operands)
        elif node.op in ("sum", "max"):
            slope = operands[0].max()
        elif node.op in ("add", "maximum", "negative", "abs"):
            slope = ELEMENTWISE["maximum"](*operands)
        else:
            slope = _secant_slope(node, [values[each] for each in node.operands], operands)
        slopes[node] = np.broadcast_to(slope, node.size)
    return slopes


def _secant_slope(node: Node, values: list[Floats], slopes: Sequence[Floats]) -> Floats:
    """Return the largest change of a smooth operation's result per p.u., as each operand moves up or down."""
    largest = np.zeros(node.size)
    with np.errstate(all="ignore"):
        centre = apply(node, values)
        for at, slope in enumerate(slopes):
            for step_pu in (-STEP_PU, STEP_PU):
                moved = [*values[:at], values[at] + step_pu * slope, *values[at + 1 :]]
                change = abs(apply(node, moved) - centre) / STEP_PU
                largest = np.where(np.isfinite(change), np.maximum(largest, change), largest)
    return largest


def as_scale(slopes: Floats) -> Floats:
    """Round a formula's sensitivities to powers of ten, so that similar operating states get equal scales.

    A sensitivity of 0 gives a scale of 1.
    """
    return np.asarray(10.0 ** np.round(np.log10(np.where(slopes > 0, slopes, 1.0))), np.float64)
