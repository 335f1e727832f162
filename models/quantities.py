"""A power flow's quantities as Pyomo expressions, so that one formula serves both numbers and the model."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.formulas.traced import Formula
from orpd_hybrid.core.grid import Grid
from orpd_models.formulas import EXACT, MINIMISED, Auxiliaries, Term, Translation
from orpd_models.fuel import cost, emission, outputs_mw, scale_of_costs
from orpd_models.network import indices
from orpd_models.objectives import loss, squared_drops, squared_l_index, voltage_deviation

# The squared L-index has this lower bound, so that the derivative of its square root stays finite.
_LEAST_SQUARED_L_INDEX = 1e-12
_VARIABLES_IN_A_FLOW = 4  # A branch's flow depends on the voltage magnitude and the angle at both its ends.


def as_array(expressions: Iterable[Any]) -> np.ndarray:
    """Return the expressions as a NumPy array of objects, on which indexing and arithmetic work element by element."""
    return np.fromiter(expressions, dtype=object)


class ModelQuantities:
    """The `Quantities` of one operating state or outage, as Pyomo expressions.

    Each property adds its auxiliary variables and constraints to the Pyomo block when it is first read. `tvd_pu`,
    `l_index` and `cost_per_h` are in epigraph form (a variable that bounds the quantity from above), which is exact
    only in an objective that increases with them.
    """

    def __init__(self, block: pyo.Block, grid: Grid) -> None:
        self._block = block
        self._grid = grid
        self._ends = np.column_stack([grid.branches.from_node, grid.branches.to_node])

    @cached_property
    def vm(self) -> np.ndarray:
        return as_array(self._block.vm.values())

    @cached_property
    def p(self) -> np.ndarray:
        return self._by_node(self._block.p_slack)

    @cached_property
    def q(self) -> np.ndarray:
        return self._by_node(self._block.q_source)

    @cached_property
    def power(self) -> np.ndarray:
        flows = zip(self._block.p_flow.values(), self._block.q_flow.values(), strict=True)
        return as_array(pyo.sqrt(p**2 + q**2) for p, q in flows).reshape(-1, 2)

    @cached_property
    def current(self) -> np.ndarray:
        return self.power / self.vm[self._ends]

    @cached_property
    def angle(self) -> np.ndarray:
        """The voltage angle across each branch, wrapped to [-pi, pi] because its ends' angles may start 2 pi apart."""
        va = self._block.va
        return as_array(2 * pyo.atan(pyo.tan((va[start] - va[end]) / 2)) for start, end in self._ends.tolist())

    @cached_property
    def output_mw(self) -> np.ndarray:
        return as_array(outputs_mw(self._block, self._grid))

    @cached_property
    def loss_mw(self) -> Any:
        return loss(self._block, self._grid)

    @cached_property
    def tvd_pu(self) -> Any:
        return voltage_deviation(self._block, self._grid)

    @cached_property
    def squared_l_index(self) -> Any:
        return squared_l_index(self._block, self._squared_drops)

    @cached_property
    def l_index(self) -> Any:
        self.squared_l_index.setlb(_LEAST_SQUARED_L_INDEX)
        return pyo.sqrt(self.squared_l_index)

    @cached_property
    def cost_per_h(self) -> Any:
        return cost(self._block, self._grid)

    @cached_property
    def emission_t_per_h(self) -> Any:
        return emission(self._block, self._grid)

    @cached_property
    def _squared_drops(self) -> dict[int, Any]:
        return squared_drops(self._block, self._grid)

    def _by_node(self, variables: Any) -> np.ndarray:
        by_node = dict(variables.items())
        return as_array(by_node.get(node, 0.0) for node in range(len(self._grid)))

    def minimised(self, formula: Formula) -> Any:
        """Return the expression for a user's objective."""
        return self.translation(formula).entry(0, MINIMISED).value

    def translation(self, formula: Formula) -> Translation:
        assert not formula.black_boxes, "a function that could not be traced has no place in the model"
        return Translation(formula, self._block, self._input)

    def _input(self, name: str, at: int, direction: int) -> Term:
        """Return entry `at` of the power flow's quantity `name`, which is an attribute of `Quantities` such as "vm"."""
        block = self._block
        grid = self._grid
        match name:
            # pandapower reports the output of a machine that balances power as if its bus's load did not vary.
            case "p":
                return Term(self.p[at] + block.p_dependent.get(at, 0.0))
            case "vm" | "q":
                return Term(getattr(self, name)[at])
            case "va":
                return Term(block.va[at])
            case "p_shared":
                assert grid.responses.slack_share is not None
                return Term(float(grid.responses.slack_share[at]) * block.imbalance[0] + block.p_dependent.get(at, 0.0))
            case "p_flow" | "q_flow":
                return Term(getattr(block, name)[divmod(at, 2)], _VARIABLES_IN_A_FLOW)
            case "setting":
                return Term((block.member[at] - float(block.controls.members.offset[at])) / float(block.scale[at]))
            case "loss_mw":
                return _term(self.loss_mw, _VARIABLES_IN_A_FLOW * len(indices(grid.branches.counts_as_loss)))
            case "emission_t_per_h":
                return _term(self.emission_t_per_h, 2 * len(grid.units))
            case "cost_per_h" if direction == MINIMISED:
                return _term(self.cost_per_h, 2 * len(grid.units))._replace(has_epigraph=True)
            case "cost_per_h":
                return _term(cost(block, grid, self._rounded_largest), 2 * len(grid.units))
            case "l_index" if direction == MINIMISED:
                return Term(self.l_index, has_epigraph=True)
        assert name == "l_index"
        by_bus = [Term(pyo.sqrt(each + _LEAST_SQUARED_L_INDEX), 8) for each in self._squared_drops.values()]
        return Auxiliaries(block).largest(by_bus, direction, 1.0)

    def _rounded_largest(self, pieces: list[Any]) -> Any:
        terms = [_term(each, 1) for each in pieces]
        return Auxiliaries(self._block).largest(terms, EXACT, scale_of_costs(self._grid)).value


def _term(value: Any, length: int) -> Term:
    return Term(float(value), 0) if isinstance(value, int | float) else Term(value, length)
