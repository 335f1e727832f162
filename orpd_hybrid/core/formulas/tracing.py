"""Turns the user's objectives and constraints into expression graphs, by calling each on symbolic values."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.analysis import STEP_PU, slopes_of
from orpd_hybrid.core.formulas.black_box import BlackBox, returned_numbers
from orpd_hybrid.core.formulas.flow import Flow, FlowValues
from orpd_hybrid.core.formulas.graph import Node, Untraceable, evaluate, in_order
from orpd_hybrid.core.formulas.lists import joining_lists
from orpd_hybrid.core.formulas.quantities import symbols_of
from orpd_hybrid.core.formulas.source import Source
from orpd_hybrid.core.formulas.symbolic import Comparison, Symbolic, joined, symbolic
from orpd_hybrid.core.formulas.traced import Constraint, Formula
from orpd_hybrid.core.objectives import OBJECTIVES
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.digests import digest

MAX_NODES = 50_000  # the most operations in one formula
# Two solvers' power flows at the same controls differ by about this much in each voltage and power.
_FLOW_NOISE_PU = 2e-9
# A function whose arithmetic cannot be recorded is called on this many perturbed power flows, to estimate how much it
# changes per p.u.
_PROBES = 4
_MAX_NAMES_NESTED = 20  # the most objectives that may be defined in terms of one another, in one chain


class Sample:
    """One power flow of an operating state, on which formulas are checked and their scales are measured."""

    def __init__(self, system: System, solved: Quantities) -> None:
        self.solved = solved
        grid = system.grid
        # These are the sizes of one p.u. in the units of the inputs that are not in per unit.
        self._unit: dict[str, Any] = {each.metric: each.typical_size(grid) for each in OBJECTIVES.values()}
        self._unit["setting"] = 1 / abs(system.controls.members.gain).clip(1e-12)
        # These inputs are the same in every solver: the controls, and the voltages that sources hold.
        self._is_exact: dict[str, Any] = {"setting": True, "vm": grid.is_source & ~grid.may_release_voltage}

    def formula(self, value: Symbolic) -> Formula:
        """Return the symbolic value as a Formula, with its scales."""
        nodes = in_order([value.node])
        values = evaluate(nodes, self.solved)
        of_calls = {node: self._probe(node, values[node]) for node in nodes if node.op == "call"}

        def slope(leaf: Node) -> Floats | float:
            return of_calls[leaf] if leaf.op == "call" else self._unit.get(leaf.data, 1.0)

        def noise(leaf: Node) -> Floats:
            return np.where(self._is_exact.get(leaf.data, False), 0.0, slope(leaf))

        return Formula(
            value.node, slopes_of(nodes, values, slope), _FLOW_NOISE_PU * slopes_of(nodes, values, noise)[value.node]
        )

    def _probe(self, call: Node, centre: Floats) -> Floats:
        """Return how much an untraceable function changes per p.u., from its results on perturbed power flows.

        A hash of those results is stored in the function's `BlackBox`.
        """
        rng = np.random.default_rng(0)
        results = []
        for _ in range(_PROBES):
            moved = copy.copy(self.solved)
            for name in ("vm", "va", "p", "q", "p_flow", "q_flow", "setting", "loss_mw"):
                at_sample = getattr(self.solved, name)
                step = STEP_PU * self._unit.get(name, 1.0) * rng.uniform(-1, 1, np.shape(at_sample))
                setattr(moved, name, at_sample + step)
            try:
                results.append(call.data(moved))
            except InputError:  # The function need not be defined on a power flow that was made up.
                results.append(centre)
        call.data.digest = digest(f"{each:.5g}" for each in np.ravel([centre, *results]))
        return np.nan_to_num(abs(np.array(results) - centre), posinf=0).max(axis=0) / STEP_PU


class Tracer:
    """Traces the formulas of one study on one operating state.

    An objective is traced when it is first needed, because other formulas may read it by its name. `notices` gets a
    sentence for each function that cannot be traced.
    """

    def __init__(self, system: System, sample: Sample, objectives: Mapping[str, Source]) -> None:
        self._sample = sample
        self._objectives = objectives
        self._symbols = symbols_of(system) | dict.fromkeys(objectives)
        self._under_way: list[str] = []
        self.notices: list[str] = []

    def objective(self, name: str) -> Formula:
        formula = self._sample.formula(self._symbol(name))
        (value,) = formula(self._sample.solved)
        if not np.isfinite(value):
            raise InputError(_not_finite(f"objective '{name}'", value))
        return formula

    def constraint(self, name: str, source: Source) -> Constraint:
        what = f"constraint '{name}'"
        value, lower, upper = _ranges(self._traced(source, what, may_compare=True), source, what)
        formula = self._sample.formula(value)
        entry_names = [""] * value.size if value.entry_names is None else value.entry_names.tolist()
        with np.errstate(invalid="ignore"):
            values = formula(self._sample.solved)
            excess = np.where(np.isneginf(lower), values - upper, lower - values)
        if not value.size:
            raise InputError(f"{what} has no entries, so it would limit nothing. Correct it, or remove it.")
        if len(bad := np.flatnonzero(~(excess < np.inf))):
            where = f", for {entry_names[bad[0]]}," if entry_names[bad[0]] else ""
            raise InputError(_not_finite(what + where, excess[bad[0]]))
        return Constraint(formula, lower, upper, [name] * value.size, entry_names)

    def _symbol(self, name: str) -> Any:
        """Return the symbolic value of a name that a formula reads, and trace it first if it is a user's objective."""
        if self._symbols[name] is None:
            if name in self._under_way or len(self._under_way) >= _MAX_NAMES_NESTED:
                chain = " reads ".join([*self._under_way, name])
                cause = "is defined by itself" if name in self._under_way else "is at the end of too long a chain"
                raise InputError(f"'{name}' {cause}: {chain}. Replace a name by its formula.")
            what = f"objective '{name}'"
            self._under_way.append(name)
            try:
                value = self._traced(self._objectives[name], what, may_compare=False)
            finally:
                self._under_way.pop()
            if value.size != 1:
                raise InputError(f"{what} gives {value.size} numbers, and must give one. Take their sum, mean or max.")
            self._symbols[name] = Symbolic(value.node, is_number=True)
        return self._symbols[name]

    def _traced(self, source: Source, what: str, may_compare: bool) -> Any:
        """Call a formula on symbolic values, and return its symbolic result.

        With `may_compare`, as for a constraint, the result may be a list of `Comparison`s instead.
        """
        try:
            with np.errstate(all="ignore"):
                returned = joining_lists(source.function)(Flow(self._symbols, self._symbol))
            if may_compare and (comparisons := _comparisons(returned)):
                return comparisons
            value = symbolic(returned)
            if len(in_order([value.node])) > MAX_NODES:
                raise Untraceable(f"it has more than {MAX_NODES:,} operations")
        except (Exception, Untraceable) as error:
            if source.is_text or isinstance(error, InputError):
                raise source.failure(what, error) from None
            return self._black_box(source, what, error)
        if not source.is_text:
            # A function's result may not follow from its arithmetic alone, as when it draws random numbers.
            traced = evaluate(in_order([value.node]), self._sample.solved)[value.node]
            direct = self._at_sample(source, what)
            if direct.shape != traced.shape or not np.allclose(traced, direct, 1e-9, 1e-9, equal_nan=True):
                return self._black_box(source, what, Untraceable("it gives other numbers than its arithmetic does"))
        return value

    def _at_sample(self, source: Source, what: str) -> Floats:
        values = FlowValues(self._symbols, self._sample.solved).of_row(())

        def read(name: str) -> Any:
            self._symbol(name)
            return getattr(values, name)

        return returned_numbers(source, what, Flow(self._symbols, read))

    def _black_box(self, source: Source, what: str, error: BaseException) -> Symbolic:
        """Return a symbolic value that calls the function on numbers. `error` is why it could not be traced."""
        size = len(self._at_sample(source, what))
        cause = str(error) if isinstance(error, Untraceable) else "it does something that needs plain numbers"
        self.notices.append(
            f"The {what} cannot be traced at {source.line_of(error)}: {cause}. So it is a black box, which the "
            "searches can use and Ipopt cannot."
        )
        return Symbolic(Node("call", (), size, BlackBox(source, what, self._symbols, size)))


def _comparisons(returned: Any) -> Sequence[Comparison]:
    listed = returned if isinstance(returned, list | tuple) else [returned]
    return listed if all(isinstance(each, Comparison) for each in listed) else ()


def _ranges(traced: Any, source: Source, what: str) -> tuple[Symbolic, Floats, Floats]:
    """Return a constraint's quantity, with the lowest and the highest value that each entry may have.

    If one side of a comparison is constant, that side becomes the limit, so that a violation shows both sides.
    """
    comparisons = traced if isinstance(traced, list | tuple) else [Comparison(traced, 0.0)]
    parts = []
    lower = []
    upper = []
    for comparison in comparisons:
        try:
            smaller = symbolic(comparison.smaller)
            larger = symbolic(comparison.larger)
            difference = smaller - larger
        except (ValueError, Untraceable) as error:
            raise source.failure(what, error) from None
        unlimited = np.full(difference.size, np.inf)
        if larger.node.op == "constant" and smaller.size == difference.size:
            part, low, high = smaller, -unlimited, np.resize(larger.node.data, difference.size)
        elif smaller.node.op == "constant" and larger.size == difference.size:
            part, low, high = larger, np.resize(smaller.node.data, difference.size), unlimited
        else:
            part, low, high = difference, -unlimited, np.zeros(difference.size)
        parts.append(part)
        lower.append(low)
        upper.append(high)
    return joined(parts), np.concatenate(lower), np.concatenate(upper)


def _not_finite(what: str, value: float) -> str:
    return (
        f"{what} is {'NaN' if np.isnan(value) else 'infinite'} at the network's own settings. Look for a root or a "
        "logarithm of a negative number, a division by zero, or an infinite Q limit."
    )


def with_formulas(system: System, objectives: Mapping[str, Formula], constraints: Sequence[Constraint]) -> System:
    """Return the system with these objectives and constraints, after those that it has."""
    return replace(system, grid=replace(system.grid, formulas=system.grid.formulas.adding(objectives, constraints)))


def names_read(source: Source, system: System, objectives: Mapping[str, Source], sample: Sample) -> set[str]:
    """Return the names that a function reads, found by calling it on the sample power flow until it ends or fails."""
    values = FlowValues(symbols_of(system), sample.solved).of_row(())
    names = set()

    def read(name: str) -> Any:
        names.add(name)
        return 1.0 if name in objectives else getattr(values, name)

    try:
        returned_numbers(source, "", Flow([*dir(values), *objectives], read))
    # The failure is reported later, when the function is traced, if it still fails on the final problem.
    except InputError:
        return names
    return names
