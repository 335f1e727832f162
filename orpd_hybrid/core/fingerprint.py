"""Hashes that tell whether two problems have the same network, controls and limits.

A benchmark campaign stores two kinds of hash with its results, to detect that a problem has changed since.

The first digest, the fingerprint, covers a list of figures derived from the inputs. That list is frozen: never add to
`_format_1` or `_additions`, remove from them or reorder them. The fingerprint also covers a problem's formulas and its
wind and solar plants, its sites and its limit on changes, if it has any. The second digest covers the inputs themselves
(`formats/inputs.py`).
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limit_kinds import kinds_outside_kernels
from orpd_hybrid.core.objectives.fuel import Cost, Emission
from orpd_hybrid.core.states import States
from orpd_hybrid.core.system import System
from orpd_hybrid.util.digests import digest, value_digest

# Among the hashes of a problem's inputs (`States.inputs`), this prefix marks those of the study file's keys.
STUDY_KEY = "the study's key "
_SYSTEM = "system"


def second_digests(states: States) -> dict[str, str]:
    """Return a hash of each part of the user's input (network data and study keys), by the part's name.

    These hashes supplement the fingerprint, which covers only a frozen list of derived figures. A problem without
    states or outages also gets one hash of its whole grid, limits and controls.
    """
    system = states.base
    if states.stated or not states.inputs:
        return dict(states.inputs)
    # The elements' names are left out of this hash: they are slow to hash, and `system_fingerprint` covers them.
    grid = replace(system.grid, ids=(), branches=replace(system.grid.branches, ids=()))
    return {**states.inputs, _SYSTEM: value_digest([grid, system.limits, list(system.controls)])}


def changed_inputs(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Return the names of the parts of the input whose hashes differ between a stored and a current problem.

    Both arguments come from `second_digests`.

    A part of the network that only one side has is not compared, because the other side is from a release that did not
    read that part. A study key that only one side has is at its default on the other side. Different keys that give the
    very same grid, limits and controls, such as those that `orpd init` writes, do not count as a change.
    """
    if not (old and new):
        return []
    is_same_system = _SYSTEM in old and old[_SYSTEM] == new.get(_SYSTEM)

    def is_compared(name: str) -> bool:
        if name.startswith(STUDY_KEY):
            return not is_same_system
        return name != _SYSTEM and name in old and name in new

    return [name for name in {**old, **new} if is_compared(name) and old.get(name) != new.get(name)]


def are_the_same(one: States, other: States) -> bool:
    """Return whether two sets of states have the same content.

    Identity is not enough, because a problem may have been loaded twice or have come from another process.
    """
    if one is other:
        return True
    is_changed = changed_inputs(second_digests(one), second_digests(other))
    return not is_changed and states_fingerprint(one) == states_fingerprint(other)


def system_fingerprint(system: System) -> str:
    figures = digest(_as_text(value) for part in (_format_1, _additions, _plants, _sites) for value in part(system))
    return digest([figures, system.grid.formulas.digest]) if system.grid.formulas else figures


def states_fingerprint(states: States) -> str:
    own = system_fingerprint(states.base)
    if states.max_changes is not None:
        own = digest([own, "max_changes", str(states.max_changes)])
    return digest([own, states.digest]) if states.stated else own


def structure_fingerprint(system: System) -> str:
    """Return a hash that is equal for two operating states that can share one compiled Ipopt model.

    Such states differ only in their fixed injections, and in the ranges of their controlled injections.
    """
    grid = system.grid
    b = system.grid.branches
    limits = system.limits.enforced()
    units = system.grid.units
    parts = [grid.base_mva, grid.is_slack, grid.is_source, grid.is_hidden, grid.shunt, b.from_node, b.to_node]
    parts += [b.y_ff, b.y_ft, b.y_tf, b.y_tt, b.ratio, *(each for end in limits.ends() for each in end)]
    parts += [end for kind in kinds_outside_kernels(grid, limits) for end in kind.bounds(grid, limits)]
    parts += [abs(grid.voltage[grid.is_source]), grid.voltage[grid.is_slack], *vars(grid.responses).values()]
    # With voltage-dependent loads the injections are coefficients in Ipopt's constraints, so they must match too.
    if grid.responses.current_share is not None:
        parts += [grid.injection, np.nan_to_num(grid.generation)]
    if formulas := grid.formulas:
        parts += [formulas.digest, formulas.scale]
    reads_outputs = any(each.inputs & {Cost.metric, Emission.metric} for each in formulas.every_formula)
    if units.priced or units.dispatched or reads_outputs:
        parts += [units.offset_mw, units.costs and units.costs.valve_point, *_plants(system)]
    controls = system.controls.members
    ranged = (controls.effect != Effect.INJECTION) | (controls is not system.controls)
    parts += [controls.effect, controls.target, controls.gain, controls.offset]
    parts += [controls.lower[ranged], controls.upper[ranged], *(c.curve.coefficients for c in controls if c.curve)]
    return digest(map(_as_text, [*parts, *_sites(system)]))


def _format_1(system: System) -> Iterator[Any]:
    grid = system.grid
    b = system.grid.branches
    limits = system.limits
    yield from (grid.base_mva, *grid.labels, grid.is_slack, grid.is_source, grid.is_hidden)
    yield from (grid.injection, grid.shunt, grid.voltage if grid.filed_voltage is None else grid.filed_voltage)
    yield from (*b.labels, b.from_node, b.to_node, b.y_ff, b.y_ft, b.y_tf, b.y_tt, b.ratio, b.counts_as_loss)
    yield from (limits.vm_min, limits.vm_max, limits.q_min, limits.q_max, limits.flow_max)
    yield from (limits.rated_current is not None, limits.q_enforced, limits.flow_enforced, limits.rated_current)
    for each in system.controls:
        yield from (each.name, each.effect, each.target, each.unit, each.lower, each.upper, each.initial)
        yield from (each.steps, each.gain, each.offset)


def _additions(system: System) -> Iterator[Any]:
    limits = system.limits
    if limits.p_enforced:
        yield from ("slack p", limits.p_min, limits.p_max)
    if limits.angle_enforced:
        yield from ("angle", limits.angle_min, limits.angle_max)
    for name, values in system.grid.responses.stated().items():
        yield from (name, values)
    if system.grid.responses.slack_schedule:
        yield from ("slack schedule", system.grid.responses.slack_schedule)
    if (units := system.grid.units).priced:
        yield from ("units", units.offset_mw, units.control, units.slack, units.slack_share)
        if units.costs:
            yield from ("costs", units.costs.polynomial, units.costs.valve_point)
            yield from (part for unit_and_lines in units.costs.lines.items() for part in unit_and_lines)
        if units.emissions:
            # The coefficients are scaled up, because values are rounded before hashing, which would hide small ones.
            yield from ("emissions", 1e6 * units.emissions.coefficients)
    for each in system.controls:
        for other in each.tied:
            yield from ("tied", each.name, other.name, other.target, other.gain, other.offset)
    for each in system.controls.members:
        # A tap curve is hashed by its admittances at the tap positions, because its fitted coefficients are not unique.
        if each.curve:
            yield from ("curve", each.name, [each.curve.at(step).round(6) for step in np.asarray(each.steps)])


def _plants(system: System) -> Iterator[str]:
    """Yield a hash of the wind and solar plants, if there are any.

    A campaign's folder from an early release has no second digests. Without this hash, such a folder would resume after
    a plant was added to its study.
    """
    if plants := system.grid.units.plants:
        yield value_digest(plants)


def _sites(system: System) -> Iterator[Any]:
    for group, places, _ in system.controls.sites.groups:
        yield from ("sites", group.kind, group.effect, len(places), group.numbers, group.targets)


def _as_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return str(value)
    # Numbers are rounded, because the last bit of a derived figure may differ between processors.
    return hashlib.sha256((np.round(np.asarray(value).astype(complex), 10) + 0).tobytes()).hexdigest()
