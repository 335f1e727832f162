"""Objectives and constraints after tracing: their expression graphs on the grid of one operating state."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.analysis import as_scale
from orpd_hybrid.core.formulas.graph import Node, evaluate, graph_digest, in_order
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.digests import digest, numbers_digest

CONSTRAINT_TOLERANCE = 1e-6  # A user's constraint may be exceeded by this much, in its own unit.
_LINEAR_OPS = {"input", "constant", "take", "join", "add", "negative", "sum"}


@dataclass(frozen=True, eq=False)
class Formula:
    """The expression graph of one objective or constraint, with the scales that let solvers treat it as per unit."""

    root: Node
    # For each node, this is how much each entry changes for one p.u. of the input that affects it most.
    slopes: Mapping[Node, Floats]
    # This is how much each entry of the result may differ between two solvers' power flows at the same controls.
    noise: Floats

    @cached_property
    def nodes(self) -> list[Node]:
        return in_order([self.root])

    @cached_property
    def scale(self) -> Floats:
        """The size of one p.u. in each entry's own unit, as a power of ten: 100 for Mvar on a base of 100 MVA."""
        return as_scale(self.slopes[self.root])

    @cached_property
    def black_boxes(self) -> list[Any]:
        """The `BlackBox` of each function in this formula that could not be traced."""
        return [node.data for node in self.nodes if node.op == "call"]

    @cached_property
    def inputs(self) -> frozenset[str]:
        """The attributes of a power flow's `Quantities` that the graph reads."""
        return frozenset(node.data for node in self.nodes if node.op == "input")

    @property
    def needs_l_index(self) -> bool:
        return "l_index" in self.inputs or bool(self.black_boxes)

    @cached_property
    def digest(self) -> str:
        return graph_digest(self.nodes)

    def __call__(self, flow: Any) -> Floats:
        """Return the formula's entries on the last axis, for the `Quantities` of one power flow or of a batch."""
        values = evaluate(self.nodes, flow)[self.root]
        return np.broadcast_to(values, (*np.shape(flow.loss_mw), self.root.size))


@dataclass(frozen=True, eq=False)
class MachineLimit:
    """The extra data of a constraint that states the Q or MVA limits of machines, such as their capability curves.

    A violation shows the entries of `quantity` and `limit`, such as a machine's Q and its Q limit at its present P.
    """

    quantity: Formula
    limit: Formula
    is_convex: bool = True  # whether each machine's allowed region of P and Q is convex
    remedy: str = ""  # a sentence on how to enforce the limit, or empty if the study enforces it
    # For each entry, this names the control whose range the constraint narrows, if there is one. Where both the range
    # and the constraint are violated, only the constraint is listed.
    controls: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement lower <= formula <= upper on each entry of a formula. One end of each entry is infinite."""

    formula: Formula
    lower: Floats
    upper: Floats
    # This is the name under which each entry's violation is listed. For a user's constraint it is the constraint's
    # name throughout, and only the worst entry is listed.
    elements: Sequence[str]
    entry_names: Sequence[str]  # what each entry is about, such as "bus 12"; empty where that is not known
    unit: str = ""
    tolerance: float = CONSTRAINT_TOLERANCE
    # If the entries limit generators that regulate a voltage, these are their nodes. An entry no longer applies once
    # an outage has removed its node's generators.
    source_nodes: Ints | None = None
    machine: MachineLimit | None = None  # None for a user's constraint

    @property
    def holds_after_outages(self) -> bool:
        """Whether this is a machine's own limit. A user's constraint holds in intact states only."""
        return self.machine is not None

    @property
    def remedy(self) -> str:
        """A sentence on how to enforce the constraint. It is empty if the solvers must satisfy the constraint."""
        return self.machine.remedy if self.machine else ""

    @property
    def digest(self) -> str:
        ends = numbers_digest([self.lower, self.upper])
        return digest([self.formula.digest, ends, *self.elements, str(self.tolerance), str(self.holds_after_outages)])


@dataclass(frozen=True, eq=False)
class Formulas:
    """All the objectives and constraints of one operating state that are given as formulas."""

    objectives: Mapping[str, Formula] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.objectives or self.constraints)

    def adding(self, objectives: Mapping[str, Formula], constraints: Sequence[Constraint]) -> "Formulas":
        return replace(
            self, objectives={**self.objectives, **objectives}, constraints=(*self.constraints, *constraints)
        )

    @property
    def every_formula(self) -> list[Formula]:
        return [*self.objectives.values(), *(each.formula for each in self.constraints)]

    @property
    def users_constraints(self) -> list[Constraint]:
        """The constraints that the user has written, without those that come from the machines' own limits."""
        return [each for each in self.constraints if not each.machine]

    @property
    def may_be_nonconvex(self) -> bool:
        """Whether a constraint may create local optima.

        A user's constraint may do so if it depends on the power flow or is nonlinear. A machine's limit may do so if
        its allowed region of P and Q is not convex.
        """
        if any(each.machine and not each.machine.is_convex for each in self.constraints):
            return True
        own = [each.formula for each in self.users_constraints]
        return any(each.inputs != {"setting"} or {node.op for node in each.nodes} - _LINEAR_OPS for each in own)

    def controls_narrowed_by(self, elements: Collection[str]) -> set[str]:
        """Return the names of the controls whose ranges are narrowed by the machines' limits with these names."""
        return {
            control
            for each in self.constraints
            if each.machine and each.machine.controls
            for element, control in zip(each.elements, each.machine.controls, strict=True)
            if element in elements
        }

    @cached_property
    def entries(self) -> list[tuple[Constraint, int]]:
        """Every entry of every constraint, as the constraint and the entry's position in it."""
        return [(each, at) for each in self.constraints for at in range(len(each.lower))]

    @cached_property
    def scale(self) -> Floats:
        """The size of one p.u. in the unit of each constraint entry, in the order of `entries`."""
        return np.concatenate([np.empty(0), *(each.formula.scale for each in self.constraints)])

    @cached_property
    def digest(self) -> str:
        """A hash of the formulas' meaning, which does not depend on their spelling or on their order."""
        named = [f"{name} {formula.digest}" for name, formula in self.objectives.items()]
        return digest([*sorted(named), *sorted(each.digest for each in self.constraints)])
