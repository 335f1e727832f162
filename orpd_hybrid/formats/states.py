"""Builds a problem's `States` from the study's operating states and outages.

This includes the controls that keep one value in all states, and the limits on tap and shunt switching operations.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.operation.contingency import EmergencyLimits
from orpd_hybrid.core.operation.outage import OutageKey
from orpd_hybrid.core.states import State, States
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import NotJudged
from orpd_hybrid.errors import InputError, abridge, refuse_if_any, suggest
from orpd_hybrid.formats.base import NetworkFormat, Variation
from orpd_hybrid.formats.choices import check_max_changes, check_sites_alike, with_listed_candidates, with_max_changes
from orpd_hybrid.formats.formulas import with_frozen_functions, with_own_formulas
from orpd_hybrid.formats.outage_names import OutageNames
from orpd_hybrid.formats.outages import ChosenOutages, check_listed, chosen_outages, with_elements_out
from orpd_hybrid.study.schema import Study
from orpd_hybrid.study.states.headings import LOAD_SCALE
from orpd_hybrid.study.states.table import StatesTable, read_states
from orpd_hybrid.util.digests import digest, value_digest

# This is the largest accepted product of operating states and buses. It allows a year of quarter hours on 285 buses.
MAX_STATE_BUSES = 10_000_000
# This is the largest accepted product of the number of buses and the number of power flow cases, which is one for each
# operating state and one for each outage in each state.
MAX_CASE_BUSES = 50_000_000


@dataclass(frozen=True, eq=False)
class _SystemFactory:
    """Builds a state's System on demand. It is a class so that it can be pickled and sent to another process."""

    format: NetworkFormat
    variation: Variation
    study: Study
    base: System
    place: str

    def __call__(self, state: State) -> System:
        place = f"{self.place}: state '{state.name}'"
        base = self.base
        system = with_max_changes(self.variation.system(state.changes, self.study, base, place), self.study)
        _require_same_controls(system.controls.members.names, base.controls.members.names, place)
        notices = tuple(each for each in system.notices if each not in base.notices)
        corrections = tuple(dict.fromkeys((*base.corrections, *system.corrections)))
        system = replace(system, format=base.format, notices=notices, corrections=corrections)
        if state.out_of_service:
            system = with_elements_out(system, state.out_of_service, self.format, self.study, place)
        traced = with_own_formulas(system, self.study, place)
        # Tracing the user's formulas on this state only repeats the base network's notices, so those are dropped.
        return replace(traced, notices=system.notices)


def _require_same_controls(in_state: Sequence[str], in_network: Sequence[str], place: str) -> None:
    if in_state == in_network:
        return
    rule = "Every state needs the same controls"
    if lost := sorted(set(in_network) - set(in_state)):
        raise InputError(
            f"{place}: {abridge(lost)} is a control in the network itself, but not in this state. {rule}: list it in "
            "fixed, or take a branch or a bus's generators out by the state's outages."
        )
    gained = sorted(set(in_state) - set(in_network)) or in_state
    raise InputError(
        f"{place}: {abridge(gained)} is a control in this state, but not in the network itself. {rule}: make it one "
        "in the network, by putting its element in service there, and let the other states take that element out."
    )


def states_of(
    format_: NetworkFormat, network: Any, study: Study, frame: Any, place: str, system_of: Callable[[Study], System]
) -> States:
    """Return the study's operating states, with their outages and the constraints that couple the states.

    Those are the controls that keep one value in all states, and the limits on tap and shunt switching operations.
    `frame` is a DataFrame that replaces the study's `states`, or None. `system_of` builds the System for a study.
    """
    base = system_of(study)
    given = study.states if frame is None else frame
    findings = list[str]()
    states = States(base)
    notices = list[str]()
    outage_names = OutageNames(format_, base, findings)
    study = study.model_copy(update={"outages": outage_names.in_study(study.outages)})
    refuse_if_any(place, findings)
    if given is not None:
        table = read_states(given, place, lambda count: _require_size(count, "states", base, MAX_STATE_BUSES, place))
        variation = format_.variation(network, base, table.headings, findings)
        keys_of = {each: outage_names.keys(each, "outages") for each in dict.fromkeys(table.out_of_service)}
        table = replace(table, out_of_service=[keys_of[each] for each in table.out_of_service])
        refuse_if_any(table.place, findings)
        if set_by_states := _controls_in(table, base):
            study = study.model_copy(update={"fixed": [*study.fixed, *set_by_states]})
            base = system_of(study)
            notices.append(f"The states give {abridge(set_by_states)}, so that is no control.")
        base = replace(base, corrections=(*base.corrections, *table.corrections))
        study = with_listed_candidates(with_frozen_functions(study, base), base)
        study._is_of_state = True
        study._kept_controls = frozenset(base.controls.members.names)
        rows = zip(table.names, table.weights.tolist(), table.changes, table.out_of_service, strict=True)
        make = _SystemFactory(format_, variation, study, base, table.place)
        states = States(base, tuple(State(*row) for row in rows), make, stated=True, digest=_digest_of(table))
        states = replace(states, weights_are_hours=table.weights_are_hours)
        notices += [*table.notices, *_table_notices(table)]
    elif study.shared and study.schedule.from_present:
        notices.append("There is only one state, so shared changes nothing.")
    elif study.shared or (study.schedule.max_moves and not study.schedule.from_present):
        notices.append("There is only one state, so shared and max_moves change nothing.")

    controls = base.controls
    outages = study.outages
    check_max_changes(study, base, findings)
    shared = _selected(study.shared, controls, "shared", findings, notices)
    corrective = _selected(outages.corrective, controls, "outages.corrective", findings, notices)
    # A device stands in one place, whatever the state or the outage.
    places = set(controls.places.tolist())
    states = replace(
        states,
        shared=tuple(sorted({*shared, *places})),
        corrective=tuple(at for at in corrective if at not in places),
        max_changes=study.max_changes,
        emergency=EmergencyLimits(outages.load_vm_pu and (*outages.load_vm_pu,), outages.rating_scale),  # type: ignore[arg-type]
    )
    max_moves = _max_moves(study, states, findings, notices)
    for key, chosen in (("shared", shared), ("outages.corrective", corrective)):
        check_sites_alike(controls, chosen, key, findings)
    states = replace(states, max_moves=max_moves, from_present=study.schedule.from_present)
    if outages.model_fields_set:
        one_of_each = {_topology_key(states, state): state for state in states.items}.values()
        check_listed(base, map(states.make, one_of_each) if states.make else (), format_, study, findings)
    refuse_if_any(place, findings)
    states = _with_outages(states, format_, study, notices)
    _require_distinct_names(states, place)
    base = states.base
    condition_count = len(states) + sum(len(each.outages) for each in states.items)
    _require_size(condition_count, "states and outages", base, MAX_CASE_BUSES, place)
    states.require_reachable_steps()
    notices += _present_notices(states)
    if not (states.stated or outages.model_fields_set or max_moves):
        base = replace(base, notices=(*base.notices, *notices)) if notices else base
        return States(base, max_changes=study.max_changes)
    keys = [[each.key for each in state.outages] for state in states.items if state.outages]
    parts: list[object] = [states.shared, states.corrective, sorted(states.max_moves.items()), states.emergency, keys]
    if outages.generators:
        parts.append(study.loads.vm_pu)
    if outages.limits == "emergency":
        parts.append(value_digest(base.limits.after_outage))
    if states.from_present:
        parts.append("from_present")
    if outages.islands == "drop":
        parts.append(outages.islands)
    if base.switches_after_outage and keys:
        parts.append("pv_pq")
    base = replace(base, notices=(*base.notices, *_summary(states), *notices))
    return replace(
        states,
        base=base,
        stated=True,
        excepted=tuple(outages.excepted),
        digest=digest([states.digest, *map(repr, parts)]),
    )


def _require_distinct_names(states: States, place: str) -> None:
    """Refuse an operating state whose name clashes with the label of a state after an outage, like "peak without 2"."""
    if any(" without " in state.name for state in states.items):
        counts = Counter(map(states.name_of, states.conditions))
        findings = [
            f"'{name}' is the name of a state, and also of another state after an outage. Rename the state."
            for name, count in counts.items()
            if count > 1
        ]
        refuse_if_any(place, findings)


def _require_size(count: int, what: str, base: System, most: int, place: str) -> None:
    if count * len(base.grid) > most:
        raise InputError(
            f"{place}: {count:,} {what} times {len(base.grid):,} buses is past the limit of {most:,}. "
            f"Split them over several studies, with up to {most // len(base.grid):,} in each."
        )


def _digest_of(table: StatesTable) -> str:
    numbers = np.column_stack([table.weights, table.changes]).round(10) + 0
    return digest(
        [*table.names, *table.headings, repr(table.out_of_service), hashlib.sha256(numbers.tobytes()).hexdigest()]
    )


def _controls_in(table: StatesTable, base: System) -> list[str]:
    """Return the names of the controls whose values the states table sets, and which are therefore not optimised."""
    names = base.controls.members.names
    units = base.grid.units
    given = {*table.headings, *(each.replace(".scaling", ".p_mw") for each in table.headings)}
    for element, bus, control in zip(units.ids, units.bus.tolist(), units.control.tolist(), strict=True):
        if control >= 0 and element.table == "gen" and f"PG{bus}" in given:
            given.add(names[control])
    return [name for name in names if name in given]


def _table_notices(table: StatesTable) -> Iterator[str]:
    loads = [each for each in table.headings if each.startswith(("PD", "QD", "load.")) and each[-7:] != "scaling"]
    if loads and LOAD_SCALE in table.headings:
        yield f"load_scale does not multiply what the states give themselves: {abridge(loads)}."


def _selected(
    patterns: Iterable[str], controls: Controls, key: str, findings: list[str], notices: list[str]
) -> tuple[int, ...]:
    """Return the indices of the controls whose names match the patterns.

    Controls that are tied to share one value count as one control, which a match on any of their names selects.
    """
    names = controls.members.names
    found = set()
    for pattern in patterns:
        matches = [at for at, name in enumerate(names) if name == pattern or fnmatchcase(name, pattern)]
        if not matches and "*" in pattern:
            notices.append(f"{key}: '{pattern}' matches no control of this study.")
        elif not matches:
            findings.append(f"{key}: '{pattern}' names no control of this study. {suggest(pattern, names)}")
        found.update(controls.leader[matches].tolist())
    return tuple(sorted(found))


def _max_moves(study: Study, states: States, findings: list[str], notices: list[str]) -> dict[int, int]:
    """Return the limit on each tap's or shunt's switching operations over all states, by the control's index.

    Each step from one discrete setting to the next counts as one operation. A limit under a control's exact name
    overrides a wildcard. If several wildcards match, the lowest limit applies.
    """
    controls = states.base.controls
    found = dict[int, int]()
    for pattern, most in sorted(study.schedule.max_moves.items(), key=lambda each: ("*" not in each[0], -each[1])):
        matches = _selected([pattern], controls, "schedule.max_moves", findings, notices)
        stepped = [at for at in matches if controls[at].steps is not None and at not in controls.places]
        if matches and not stepped:
            findings.append(f"schedule.max_moves: '{pattern}' names no tap or bank, so it has no steps. Remove it.")
        found |= dict.fromkeys(stepped, most)
    if study.schedule.from_present:
        return dict(sorted(found.items()))
    return {at: most for at, most in sorted(found.items()) if at not in states.shared and len(states) > 1}


def _present_notices(states: States) -> Iterator[str]:
    """Yield what a user should know about counting moves from the network's own settings."""
    if not states.from_present:
        return
    if not states.max_moves:
        yield "schedule.from_present limits nothing without max_moves."
    if between := [each.name for each in states.all_move_limits if each.start not in each.values]:
        yield f"The present setting of {abridge(between)} is none of its steps. A part of a step counts as one move."


def _topology_key(states: States, state: State) -> object:
    """Return a hashable key. States with equal keys have the same topology, and so the same possible outages."""
    rewires = states.make.variation.rewires if isinstance(states.make, _SystemFactory) else np.zeros(0, bool)
    return state.out_of_service, state.changes[rewires].tobytes()


def _with_outages(states: States, format_: NetworkFormat, study: Study, notices: list[str]) -> States:
    """Return the states with each one's outages filled in. Only one System is built for each distinct topology."""
    make = states.make
    by_topology: dict[object, ChosenOutages] = {}
    by_state: dict[str, ChosenOutages] = {}
    corrections = list(states.base.corrections)
    cut_slack_off: dict[OutageKey, None] = {}
    for state in states.items:
        topology = _topology_key(states, state)
        if topology not in by_topology:
            system = make(state) if make else states.base
            by_topology[topology] = (
                chosen_outages(system, format_, study) if study.outages.listed else ChosenOutages((), ())
            )
            corrections += _corrections(states, system, by_topology[topology])
            cut_slack_off |= dict.fromkeys(_cutting_the_slack_off(system, by_topology[topology]))
        by_state[state.name] = by_topology[topology]
    items = tuple(replace(state, outages=by_state[state.name].outages) for state in states.items)
    if several := dict.fromkeys(o.key for chosen in by_topology.values() for o in chosen.outages if o.circuits > 1):
        notices.append(f"The outage of {abridge(several)} is that of one of its parallel circuits.")
    if cut_slack_off:
        notices.append(
            f"The outage of {abridge(cut_slack_off)} cuts the slack off from most buses. Those count as lost, though "
            "their own generators might hold them."
        )
    if whole := dict.fromkeys(
        o.label for chosen in by_topology.values() for o in chosen.outages if len(o.elements) == 3 and o.branches
    ):
        notices.append(f"A three-winding transformer fails whole, and is listed by its first row: {abridge(whole, 3)}.")
    skipped, not_judged = _left_out(by_state, notices)
    base = replace(
        states.base, corrections=tuple(dict.fromkeys(corrections)), not_judged=(*not_judged, *states.base.not_judged)
    )
    return replace(states, base=base, items=items, skipped=skipped)


def _cutting_the_slack_off(system: System, chosen: ChosenOutages) -> Iterator[OutageKey]:
    """Yield the outages whose islands have most of the buses, and a generator that regulates a voltage."""
    grid = system.grid
    is_bus = ~grid.is_hidden
    for outage in chosen.outages:
        nodes = list(outage.island.nodes)
        if 2 * is_bus[nodes].sum() > is_bus.sum() and (grid.is_source & is_bus)[nodes].any():
            yield outage.key


def _corrections(states: States, system: System, chosen: ChosenOutages) -> Iterator[str]:
    """Yield a phrase for each bug fix since earlier releases that affects this state's outages or switching limits."""
    yield from (each.correction for each in chosen.outages if each.correction)
    # Only a MATPOWER or RAW case's emergency limits have a `power_max`. They apply only if the study asks for them, so
    # they change no result of an earlier release.
    own_limits = system.limits.after_outage
    if chosen.outages and own_limits is not None and own_limits.power_max is None:
        both = system.limits, replace(system.limits, after_outage=None)
        new, old = (states.emergency.applied_to(each, system.grid) for each in both)
        if not all(map(np.allclose, chain(*new.ends()), chain(*old.ends()))):
            yield "the network's own N-1 limits apply after an outage"
    for at in states.max_moves:
        own = states.base.controls.steps(at)
        in_state = system.controls.steps(at)
        if in_state[0] < own[0] or in_state[-1] > own[-1]:
            yield "moves outside the network's own range of a tap or a bank count towards max_moves"


def _left_out(
    by_state: Mapping[str, ChosenOutages], notices: list[str]
) -> tuple[tuple[OutageKey, ...], list[NotJudged]]:
    """Report the study's outages that have to be left out in at least one operating state.

    Return two things: the keys of the outages that would island a bus, which also get a notice, and a NotJudged record
    (an item that the feasibility check does not cover) for each outage that is left out for any reason.
    """
    labels: dict[OutageKey, str] = {}
    reasons: dict[OutageKey, str] = {}
    states_of_outage: dict[OutageKey, list[str]] = {}
    for name, chosen in by_state.items():
        labels |= {each.key: each.label for each in chosen.skipped}
        for key, reason in (*((each.key, "it cuts a bus off") for each in chosen.skipped), *chosen.unmodelled):
            reasons.setdefault(key, reason)
            states_of_outage.setdefault(key, []).append(name)

    def where(key: OutageKey, words: str) -> str:
        names = states_of_outage[key]
        return "" if len(names) == len(by_state) else f"{words} {abridge(names, 3)}"

    if labels:
        listed = abridge((label + where(key, " in") for key, label in labels.items()), 12)
        notices.append(f"Left out, because each cuts a bus off: the outage of {listed}.")
    not_judged = [NotJudged("outage", key, reason + where(key, ", in state")) for key, reason in reasons.items()]
    return tuple(labels), not_judged


def _summary(states: States) -> Iterator[str]:
    names = states.base.controls.names
    if len(states) > 1:
        parts = []
        if states.shared:
            parts.append(f"{abridge(names[at] for at in states.shared)} the same in all")
        if states.max_moves:
            parts.append(f"limited moves of {abridge(names[at] for at in states.max_moves)}")
        yield f"States: {len(states)}, with {'; '.join(parts) or 'nothing shared'}. Figures are their weighted means."
    if count := len({outage.key for state in states.items for outage in state.outages}):
        anew = abridge(names[at] for at in states.corrective) or "no control"
        yield f"Outages: {count}, one at a time. After one, {anew} may be set anew."
