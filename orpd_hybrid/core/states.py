"""The operating states of a problem, their outages, and where their controls are in the control vector x.

x starts with the controls that all states share. Then come each state's own controls, and last the corrective controls
of each outage, which may change after that outage.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from orpd_hybrid.core.controls import Control, Controls
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.operation.contingency import EmergencyLimits, without
from orpd_hybrid.core.operation.outage import Outage, OutageKey
from orpd_hybrid.core.operation.schedule import STEP_PU, MoveLimit
from orpd_hybrid.core.operation.switching import as_after_an_outage, without_needless_switching
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.errors import InputError, abridge, require_choice
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints

# The states' networks are cached until they have this many nodes in all. Further states are rebuilt whenever they are
# needed.
_MAX_KEPT_NODES = 150_000


@dataclass(frozen=True, eq=False)
class State:
    """One operating state of the network, such as one hour or one scenario."""

    name: str = "base"
    weight: float = 1.0  # the weight as the user gave it; `States.weights` are scaled to add up to 1
    # This is the state's row of the user's table of states, with values such as loads. NaN leaves the network's own
    # value unchanged.
    changes: Floats = field(default_factory=lambda: np.empty(0))
    out_of_service: tuple[OutageKey, ...] = ()  # the elements that are out of service throughout this state
    outages: tuple[Outage, ...] = ()  # the outages that the state must survive, one at a time


class Condition(NamedTuple):
    """One state, either intact or after one outage. Each condition has a power flow of its own."""

    state: int
    outage: Outage | None = None


FIRST_STATE = Condition(0)


@dataclass(frozen=True, eq=False)
class States:
    """All the operating states of a problem. A study without states has one, which is the network as given.

    The fields identify a control by its index in `base.controls`.
    """

    base: System
    items: tuple[State, ...] = (State(),)
    # This function builds a state's grid, controls and limits, with only the notices that concern that state. It is
    # None if no state differs from the base network.
    make: Callable[[State], System] | None = None
    stated: bool = False  # whether the study uses states or outages, so that results list them
    shared: tuple[int, ...] = ()
    corrective: tuple[int, ...] = ()
    max_moves: Mapping[int, int] = field(default_factory=dict)
    # Whether the switching operations from the network's own settings to the first state count against the limits.
    from_present: bool = False
    emergency: EmergencyLimits = field(default_factory=EmergencyLimits)
    skipped: tuple[OutageKey, ...] = ()  # the outages that are left out, in some state, because they cut a bus off
    excepted: tuple[OutageKey, ...] = ()  # the outages that the user's study explicitly excludes
    # These are control values that a solver may not change, with a row for each state and a column for each control.
    # NaN marks a free control.
    held: Floats | None = None
    digest: str = ""  # a digest of what the study says about states and outages
    # A digest of each part of the user's input, by the part's name.
    inputs: Mapping[str, str] = field(default_factory=dict)
    weights_are_hours: bool = False  # whether each `State.weight` is that state's duration, which only reports use
    # At most this many of the network's own controls may leave their settings. A control that changes in several states
    # or after an outage counts once. With "fewest" there is no limit, but a solve changes as few as it can.
    max_changes: int | Literal["fewest"] | None = None

    def __len__(self) -> int:
        return len(self.items)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def weights(self) -> Floats:
        given = np.array([each.weight for each in self.items])
        return given / given.sum() if given.any() else np.full(len(given), 1 / len(given))

    @cached_property
    def outage_conditions(self) -> dict[Condition, int]:
        """Every pair of a state and one of its outages, mapped to its position among those pairs."""
        conditions = (Condition(at, outage) for at, state in enumerate(self.items) for outage in state.outages)
        return {condition: position for position, condition in enumerate(conditions)}

    @cached_property
    def conditions(self) -> list[Condition]:
        """Every case that needs a power flow: each state without an outage, followed by that state's outages."""
        return [Condition(at, outage) for at, state in enumerate(self.items) for outage in (None, *state.outages)]

    @property
    def is_one_condition(self) -> bool:
        return len(self) == 1 and not self.items[0].outages

    @property
    def linked(self) -> Ints:
        """The indices of the controls that couple the states, by a common value or a limit on their changes."""
        return np.array(
            sorted({*self.shared, *self.max_moves, *self.counted.tolist()}) if len(self) > 1 else [], np.int64
        )

    def name_of(self, condition: Condition) -> str:
        name = self.items[condition.state].name
        return f"{name} without {condition.outage.key}" if condition.outage else name

    def index_of(self, name: object) -> int:
        """Return the index of the state with this name. The name may be None if there is only one state."""
        names = [each.name for each in self.items]
        if name is None and len(names) > 1:
            raise InputError(f"A network holds one state, and there are {len(names)}. Name one of: {abridge(names)}.")
        name = names[0] if name is None else name
        require_choice("state", str(name), names)
        return names.index(str(name))

    # The choice of a few controls and places

    @property
    def counted(self) -> Ints:
        """The indices of the controls that count against `max_changes`."""
        return np.empty(0, np.int64) if self.max_changes is None else self.base.controls.adjustable

    @property
    def has_choice(self) -> bool:
        """Whether a solver has to choose which controls change, or where the sites are."""
        places = self.base.controls.places
        are_free = np.ones(len(places), bool) if self.held is None else np.isnan(self.held[0, places])
        return self.max_changes is not None or bool(are_free.any())

    @cached_property
    def control_of(self) -> Ints:
        """For each entry of the problem's control vector, the index of its control in `base.controls`."""
        return np.concatenate([np.empty(0, np.int64), *(indices for _, indices, _ in self._entries)])

    def changed(self, x: Floats) -> Bools:
        """Mark the controls that leave the network's own setting anywhere in a control vector, or in each row of x."""
        found = np.zeros((len(self.base.controls), *x.shape[:-1]), bool)
        np.logical_or.at(found, self.control_of, ~self.controls.unchanged(x).T)
        return found.T

    def excess_changes(self, x: Floats) -> Floats:
        """Return a violation in p.u. for each control vector (row) of x, which is 0 unless it has too many changes."""
        if not isinstance(self.max_changes, int):
            return np.zeros(x.shape[:-1])
        return STEP_PU * np.maximum(self.changed(x)[..., self.counted].sum(axis=-1) - self.max_changes, 0)

    def change_violations(self, x: Floats) -> list[Violation]:
        if not (isinstance(self.max_changes, int) and (excess_pu := float(self.excess_changes(x)))):
            return []
        count = int(self.changed(x)[self.counted].sum())
        return [Violation("changes", "max_changes", count, self.max_changes, "controls", excess_pu)]

    def without_unused(self, x: Floats) -> Floats:
        """Return the control vector x with the sizes 0 of each site whose place an earlier site has taken."""
        sites = self.base.controls.sites
        x = x.copy()
        for columns in map(self.columns_of, self.conditions if self.corrective else map(Condition, range(len(self)))):
            x[columns] = sites.without_unused(x[columns])
        return x

    def kept(self, x: Floats) -> Ints:
        """Return the controls that have to be fixed to keep the choice that the control vector x makes."""
        controls = self.base.controls
        is_unchanged = ~self.changed(x)
        unused = [sizes[is_unchanged[sizes].all(axis=1)].ravel() for _, _, sizes in controls.sites.groups]
        return np.concatenate([controls.places, self.counted[is_unchanged[self.counted]], *unused])

    def kept_columns(self, x: Floats) -> Ints:
        """Return the entries of the control vector x that `kept` fixes, or none if the problem has no choice."""
        return np.flatnonzero(np.isin(self.control_of, self.kept(x))) if self.has_choice else np.empty(0, np.int64)

    def counting_changes(self) -> "States":
        """Return the same states, in which the same controls count as changes, but no number of them is too many."""
        return self._with(self.items, range(len(self)), max_changes=None if self.max_changes is None else "fewest")

    def pinned(self, controls: Ints, x: Floats) -> "States":
        """Return the same states with their choice made: these controls are fixed at their values in the vector x.

        They must include the places of all sites, and the controls that may not change.
        """
        held = self.holding(controls, x).held
        is_free = np.isin(np.arange(len(self.base.controls)), controls, invert=True)
        return self._with(
            self.items,
            range(len(self)),
            held=held,
            shared=tuple(at for at in self.shared if is_free[at]),
            corrective=tuple(at for at in self.corrective if is_free[at]),
            max_moves={at: most for at, most in self.max_moves.items() if is_free[at]},
            max_changes=None,
        )

    # The systems

    @cached_property
    def _systems(self) -> dict[State, System]:
        return {}

    def system(self, condition: Condition) -> System:
        """Return the grid, controls and limits of one state, intact or after an outage."""
        state = self.items[condition.state]
        if (system := self._systems.get(state)) is None:
            system = self.make(state) if self.make else self.base
            if self.make:
                system = replace(_with_own_replay(system), notices=(*self.base.notices, *system.notices))
            if len(self._systems) * len(system.grid) <= _MAX_KEPT_NODES:
                self._systems[state] = system
        if condition.outage is None:
            return system
        system = without(as_after_an_outage(system, self.emergency.load_vm_pu), condition.outage)
        return replace(system, limits=self.emergency.applied_to(system.limits, system.grid))

    def modelled_system(self, condition: Condition) -> System:
        """Return a state or an outage as an optimiser models it, with PV-to-PQ switching only where that is needed.

        Switching is needed where the set point is or may stay fixed, is tied, is common to several states, or is set
        before the outage.
        """
        every = np.arange(len(self.base.controls))
        if condition.outage:
            is_free = np.isin(every, self.corrective)
        else:
            is_free = ~np.isin(every, self.linked)
            if self.held is not None:
                is_free &= np.isnan(self.held[condition.state])
        return without_needless_switching(self.system(condition), is_free & ~np.isin(every, self.counted))

    # The vector x

    @cached_property
    def columns(self) -> Ints:
        """Each control's index in the problem's control vector, with a row for each state (before any outage)."""
        is_own = ~np.isin(np.arange(len(self.base.controls)), self.shared if len(self) > 1 else ())
        columns = np.empty((len(self), len(is_own)), np.int64)
        first = int((~is_own).sum())
        columns[:, ~is_own] = np.arange(first)
        columns[:, is_own] = first + np.arange(len(self) * is_own.sum()).reshape(len(self), -1)
        return columns

    @cached_property
    def _first_corrective(self) -> int:
        return int(self.columns.max(initial=-1)) + 1

    @property
    def size(self) -> int:
        return self._first_corrective + len(self.corrective) * sum(len(each.outages) for each in self.items)

    def columns_of(self, condition: Condition) -> Ints:
        """Return each control's index in the problem's control vector, for one state or outage."""
        columns = self.columns[condition.state]
        count = len(self.corrective)
        if condition.outage is None or not count:
            return columns
        columns = columns.copy()
        columns[list(self.corrective)] = (
            self._first_corrective + count * self.outage_conditions[condition] + np.arange(count)
        )
        return columns

    def from_rows(self, rows: Floats) -> Floats:
        """Build the problem's control vector from a row of control values for each state, or one row for all.

        The controls that may change after an outage get the same values as before it.
        """
        x = np.empty(self.size)
        rows = np.broadcast_to(rows, self.columns.shape)
        # The states are written in reverse, so that a shared control gets the first state's value.
        x[self.columns[::-1]] = rows[::-1]
        states = [condition.state for condition in self.outage_conditions] if self.corrective else []
        x[self._first_corrective :] = rows[states][:, list(self.corrective)].ravel()
        return x

    @cached_property
    def _entries(self) -> list[tuple[Condition, Ints, str]]:
        """The segments of the problem's control vector, in their order in that vector.

        Each has the first state or outage that uses it, its controls' indices, and their names' suffix, such as
        "@peak".
        """
        every = np.arange(len(self.base.controls))
        corrective = np.array(self.corrective if self.outage_conditions else (), np.int64)
        if len(self) == 1:
            renamed = np.isin(every, np.setdiff1d(corrective, self.shared))
            suffix = f"@{self.items[0].name}"
            entries = [(Condition(0), every[at : at + 1], suffix if renamed[at] else "") for at in every]
        else:
            own = np.setdiff1d(every, self.shared)
            entries = [(Condition(0), np.setdiff1d(every, own), "")]
            entries += [(Condition(at), own, f"@{state.name}") for at, state in enumerate(self.items)]
        return entries + [
            (condition, corrective, f"@{self.name_of(condition)}")
            for condition in self.outage_conditions
            if len(corrective)
        ]

    @cached_property
    def names(self) -> tuple[str, ...]:
        plain = self.base.controls.names
        return tuple(plain[at] + suffix for _, controls, suffix in self._entries for at in controls.tolist())

    def named(self, x: Floats) -> dict[str, float]:
        """Return the values in x by the controls' names, tied controls included."""
        controls = self.base.controls
        values = dict(zip(self.names, x.tolist(), strict=True))
        for _, indices, suffix in self._entries if controls.members is not controls else ():
            for each in map(controls.__getitem__, indices.tolist()):
                values |= {other.name + suffix: values[each.name + suffix] for other in each.tied}
        return values

    @cached_property
    def controls(self) -> Controls:
        """One control for each entry of the problem's control vector.

        This builds the network of every state, since the controls' ranges may differ between states.
        """
        if len(self) == 1 and self.size == len(self.base.controls) and self.held is None and not self.max_moves:
            return self.system(Condition(0)).controls
        own = [self.system(Condition(at)).controls for at in range(len(self))]
        in_reach = {each.control: each for each in self.all_move_limits if self._is_a_range(each)}
        found = []
        for condition, indices, suffix in self._entries:
            for at in indices.tolist():
                control = own[condition.state][at]
                if condition.outage is None and at in self.shared:
                    control = _in_common([each[at] for each in own])
                if condition.outage is None and at in in_reach:
                    control = _within_reach(control, in_reach[at])
                if (
                    condition.outage is None
                    and self.held is not None
                    and np.isfinite(value := self.held[condition.state, at])
                ):
                    control = replace(control, lower=value, upper=value, steps=None)
                found.append(replace(control, name=control.name + suffix) if suffix else control)
        return Controls(found)

    @cached_property
    def all_move_limits(self) -> list[MoveLimit]:
        """Every limit on switching operations, against which a dispatch is judged."""
        limits = self.max_moves.items() if len(self) > 1 or self.from_present else ()
        return [self.move_limit(at, self.steps_in_any_state(at), most) for at, most in limits]

    @cached_property
    def move_limits(self) -> list[MoveLimit]:
        """The limits on switching operations that a solver has to enforce as constraints.

        Any other such limit only narrows its control's range, and `controls` has that narrower range.
        """
        return [each for each in self.all_move_limits if not self._is_a_range(each)]

    def move_limit(self, control: int, steps: Steps, most: int) -> MoveLimit:
        """Return a limit of `most` switching operations for this control, with its moves counted as the study asks."""
        controls = self.base.controls
        present = float(controls.initial[control]) if self.from_present else None
        return MoveLimit(control, controls.names[control], self.columns[:, control], steps, most, present)

    def _is_a_range(self, limit: MoveLimit) -> bool:
        """Return whether the control can move only before the first state, so that its limit just narrows its range."""
        return self.from_present and (len(self) == 1 or limit.control in self.shared or not limit.most)

    def require_reachable_steps(self) -> None:
        """Raise InputError if a control has too few moves to get from its present setting to an allowed one."""
        for limit in self.all_move_limits if self.from_present else ():
            _within_reach(self.system(FIRST_STATE).controls[limit.control], limit)

    def steps_in_any_state(self, control: int) -> Steps:
        """Return the discrete settings that a control can take in any state, for counting its switching operations.

        A state may allow a wider range than the base network does.
        """
        own = self.base.controls.steps(control)
        found = {own, *(self.system(Condition(at)).controls.steps(control) for at in range(len(self)))}
        lowest = min(each[0] for each in found)
        highest = max(each[-1] for each in found)
        if (lowest, highest) == (own[0], own[-1]):
            return own
        # Only in a pandapower net do the allowed settings vary with the state. They are integer positions, so every
        # integer between the lowest and the highest counts.
        return Steps(range(round(lowest), round(highest) + 1))

    # Parts of the problem

    def only(self, indices: Iterable[int]) -> "States":
        """Return only the states with these indices, with their outages."""
        chosen = list(indices)
        return self._with([self.items[at] for at in chosen], chosen)

    def reweighted(self, weights: Mapping[int, float]) -> "States":
        """Return only the states whose indices are the keys of `weights`, with those weights."""
        return self._with([replace(self.items[at], weight=weight) for at, weight in weights.items()], list(weights))

    def with_outages(self, conditions: Iterable[Condition]) -> "States":
        """Return all the states, each with only those of its outages that are listed in `conditions`."""
        wanted: list[list[Outage]] = [[] for _ in self.items]
        for condition in conditions:
            wanted[condition.state] += [condition.outage] if condition.outage else []
        items = [replace(state, outages=tuple(outages)) for state, outages in zip(self.items, wanted, strict=True)]
        return self._with(items, range(len(self)))

    def holding(self, controls: Ints, x: Floats) -> "States":
        """Return the same states made independent, with these controls fixed at their values in the vector x."""
        held = np.full(self.columns.shape, np.nan) if self.held is None else self.held.copy()
        held[:, controls] = x[self.columns[:, controls]]
        return self._with(self.items, range(len(self)), held=held, shared=(), max_moves={})

    def unlinked(self, shared: Iterable[int] = ()) -> "States":
        """Return the same states with no limits on switching operations, and only these controls common to all."""
        return self._with(self.items, range(len(self)), shared=tuple(shared), max_moves={})

    def with_own_replays(self) -> "States":
        """Return a copy whose pandapower power flows can be given other start voltages without affecting this one."""
        other = replace(self, base=_with_own_replay(self.base))
        if self.make:
            other._systems.update({state: _with_own_replay(system) for state, system in self._systems.items()})
        return other

    def _with(self, items: Sequence[State], origins: Sequence[int], **changes: Any) -> "States":
        changes = {"held": None if self.held is None else self.held[list(origins)], **changes}
        other = replace(self, items=tuple(items), **changes)
        for state, at in zip(items, origins, strict=True):
            if system := self._systems.get(self.items[at]):
                other._systems[state] = system
        return other

    def carried_from(self, other: "States", x: Floats) -> Floats:
        """Convert a control vector x of the states `other` into a control vector of these states.

        The two must have the same states, but may differ in their outages and in the controls that they share.
        """
        ours = self.from_rows(x[other.columns])
        for condition in self.outage_conditions.keys() & other.outage_conditions.keys() if self.corrective else ():
            ours[self.columns_of(condition)] = x[other.columns_of(condition)]
        return ours

    def joined(self, parts: Sequence[Floats]) -> Floats:
        """Build the problem's control vector from the control vectors of its states, each taken as a problem alone."""
        count = len(self.base.controls)
        x = self.from_rows(np.array([part[:count] for part in parts]))
        x[self._first_corrective :] = np.concatenate([part[count:] for part in parts])
        return x

    def split(self, x: Floats) -> list[Floats]:
        """Split the problem's control vector x into one vector for each state alone. This reverses `joined`."""
        ends = np.cumsum([len(each.outages) * len(self.corrective) for each in self.items])[:-1]
        corrective = np.split(x[self._first_corrective :], ends)
        return [np.concatenate(pair) for pair in zip(x[self.columns], corrective, strict=True)]


def _with_own_replay(system: System) -> System:
    return replace(system, replay=copy.copy(system.replay))


def _in_common(controls: Sequence[Control]) -> Control:
    """Merge one shared control's versions in all the states into a control with the range that every state allows."""
    first = controls[0]
    lower = max(each.lower for each in controls)
    upper = min(each.upper for each in controls)
    steps: Steps | None = first.steps and first.steps.within(lower, upper)
    if lower > upper or (steps is not None and not len(steps)):
        raise InputError(f"shared: no setting of {first.name} is within its range in every state. Do not share it.")
    return replace(first, lower=lower, upper=upper, steps=steps)


def _within_reach(control: Control, limit: MoveLimit) -> Control:
    if narrowed := limit.narrowed(control):
        return narrowed
    raise InputError(
        f"schedule.max_moves: {control.name} stands at {limit.present:g}, and {limit.most} moves take it to "
        f"none of its steps from {control.lower:g} to {control.upper:g}. Allow more moves, or list it in fixed."
    )


class ProblemData(Protocol):
    """The attributes of a `Problem` that the Pyomo model reads."""

    @property
    def name(self) -> str: ...

    @property
    def states(self) -> States: ...

    @property
    def objective_function(self) -> Objective: ...

    def voltage_at(self, x: Floats, case: Condition = ...) -> Complexes | None:
        """Return the power flow's voltages at x, as a start for a solver. Return None if they are not known."""
