"""Matches the outages that a study lists to the outages that are possible in its network."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from orpd_hybrid.core.operation.contingency import cut_off, with_island, without
from orpd_hybrid.core.operation.outage import IS_OUT_OF_SERVICE, IS_THE_SLACK, Outage, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, abridge, refuse_if_any
from orpd_hybrid.formats.base import NetworkFormat
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools

# This is what `NetworkFormat.outages` returns: for each key, an Outage or the reason why there is none.
Possible = Mapping[OutageKey, Outage | str]


class ChosenOutages(NamedTuple):
    """The study's outages in one state: those to enforce, and those that have to be left out."""

    outages: tuple[Outage, ...]
    skipped: tuple[Outage, ...]  # the outages that are left out because they would island a bus
    unmodelled: tuple[tuple[OutageKey, str], ...] = ()  # the key of each outage that is not modelled, with the reason


def with_elements_out(
    system: System, keys: Iterable[OutageKey], format_: NetworkFormat, study: Study, place: str
) -> System:
    """Return a state's System without the elements in `keys`, which are out of service throughout that state."""
    findings: list[str] = []
    outages = _matched(keys, format_.outages(system), "outages", findings)
    refuse_if_any(place, findings)
    for listed in outages:
        # An element that an operating state lists as out of service loses all its parallel circuits, whereas an N-1
        # contingency removes only one.
        outage = replace(_as_load_bus(listed, study, system), circuits=1)
        lost = next(cut_off(system.grid, [outage]))
        if lost.any():
            raise InputError(
                f"{place}: the outage of {outage.label} cuts {system.grid.name_buses(lost)} off. "
                "Leave it in service, or give this state a network and a study of its own."
            )
        system = without(system, outage)
        if outage.correction and (outage.node >= 0 or outage.shunts or outage.island.nodes):
            system = replace(system, corrections=(*system.corrections, outage.correction))
    return system


def check_listed(
    base: System, of_states: Iterable[System], format_: NetworkFormat, study: Study, findings: list[str]
) -> None:
    """Add an error to `findings` for each listed outage that is impossible in the base network and in every state.

    `of_states` yields the states' Systems, and is consumed only until every outage has been found possible.
    """
    possible: dict[OutageKey, Outage | str] = {}
    faults: list[str] = []
    for system in chain([base], of_states):
        own = format_.outages(system)
        possible = own | possible | {key: each for key, each in own.items() if isinstance(each, Outage)}
        faults = []
        # A wildcard that matches only elements whose outages cannot be modelled is not an error. The result's
        # feasibility report lists those outages as not checked.
        listed = [key for key in study.outages.listed if key in possible or not any(_unmodelled([key], possible))]
        _matched(listed, possible, "outages", faults)
        if not study.outages.listed:
            faults.append('outages: none is listed. Add branches = "all", or a list of branches or generators.')
        _matched(study.outages.excepted, possible, "outages.except", faults)
        if not faults:
            break
    findings += faults


def chosen_outages(system: System, format_: NetworkFormat, study: Study) -> ChosenOutages:
    """Return the study's outages whose elements are in service in `system`, except those in its `except` list."""
    possible = format_.outages(system)
    grid = system.grid
    listed = _matched(study.outages.listed, possible, "", [])
    excepted = _matched(study.outages.excepted, possible, "", [])
    left_out = {each.key for each in excepted}
    in_service = grid.branches.in_service
    listed = [_as_load_bus(each, study, system) for each in listed if each.key not in left_out]
    listed = [
        each
        for each in listed
        if (in_service[list(each.branches)].any() or (each.node >= 0 and grid.is_source[each.node]))
    ]
    unmodelled = dict(_unmodelled(study.outages.listed, possible))
    for key, _ in _unmodelled(study.outages.excepted, possible):
        unmodelled.pop(key, None)
    kept = []
    skipped = []
    for outage, lost in zip(listed, cut_off(grid, listed), strict=True):
        if not lost.any():
            kept.append(outage)
        elif study.outages.islands == "skip":
            skipped.append(outage)
        elif reason := _why_not_dropped(system, lost):
            unmodelled[outage.key] = reason
        else:
            kept.append(with_island(grid, outage))
    return ChosenOutages(tuple(kept), tuple(skipped), tuple(unmodelled.items()))


def _why_not_dropped(system: System, lost: Bools) -> str:
    """Return why the grid cannot be judged without the nodes in `lost`, or an empty string if it can."""
    shares = system.grid.responses.slack_share
    if shares is not None and not shares[~lost].any():
        return "it cuts off all the slack_weight, so no machine would balance the rest"
    return system.replay.why_not_dropped(lost)


def _unmodelled(keys: Iterable[OutageKey], possible: Possible) -> Iterator[tuple[OutageKey, str]]:
    """Yield (key, reason) for each element that `keys` names which is in service, but whose outage is not modelled.

    A wildcard does not match the slack generator.
    """
    reasons = {key: each for key, each in possible.items() if isinstance(each, str) and each != IS_OUT_OF_SERVICE}
    for key in keys:
        if key in reasons:
            yield key, reasons[key]
        elif isinstance(key, str) and key.endswith("*"):
            for name, reason in reasons.items():
                is_of_kind = not str(name).startswith("generators.") if key == "*" else str(name).startswith(key[:-1])
                if is_of_kind and reason != IS_THE_SLACK:
                    yield name, reason


def _matched(keys: Iterable[OutageKey], possible: Possible, place: str, findings: list[str]) -> list[Outage]:
    """Return the outages that `keys` names, without repeats, and add an error to `findings` for each bad key.

    A key that ends in * matches every possible outage of that kind of element. "*" alone matches all branches.
    """
    found: dict[OutageKey, Outage] = {}
    for key in keys:
        if isinstance(key, str) and key.endswith("*"):
            of_kind = (each for name, each in possible.items() if str(name).startswith(key[:-1]))
            usable = [each for each in of_kind if isinstance(each, Outage) and (key != "*" or each.branches)]
            if not usable:
                findings.append(f"{place}: this network has no {key[:-2] or 'branch'} that can fail.")
            found |= {each.key: each for each in usable}
        elif isinstance(outage := possible.get(key), Outage):
            found[outage.key] = outage
        elif outage:
            findings.append(f"{place}: {key!r} can have no outage: {outage}. Remove it.")
        else:
            is_bus = str(key).startswith("generators.")
            known = [name for name in possible if str(name).startswith("generators.") == is_bus]
            findings.append(f"{place}: the network has no {str(key)[:60]!r}. It has {abridge(known, 4)}.")
    return list(found.values())


def _as_load_bus(outage: Outage, study: Study, system: System) -> Outage:
    """Return the outage with the study's load bus voltage range for the bus that loses its generators.

    The outage is returned unchanged if it removes no generator, or if that bus has a voltage range of its own.
    """
    if outage.node < 0 or outage.vm_pu or not study.loads.vm_pu:
        return outage
    if system.grid.ids[outage.node].number in study.buses.vm_pu:
        return outage
    return replace(outage, vm_pu=(study.loads.vm_pu[0], study.loads.vm_pu[1]))
