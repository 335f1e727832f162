"""Applies the study keys that make a problem a choice of a few: `[[sites]]` and `max_changes`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.siting.sites import NOWHERE, SiteEffect, SiteGroup
from orpd_hybrid.core.steps import MAX_STEPS, Steps
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.study.schema import SiteTable, Study

# The model has a variable for each pair of a site and a candidate place, so the number of pairs is limited.
MAX_SITE_PLACES = 200_000
ON_THE_SLACK = "is the slack, where a device would change no flow"
# A device that may be this many times as large as all the grid's injections together gets a notice about its unit.
_IMPLAUSIBLE_SIZE = 10
_UNITS = {"p_mw": "MW", "q_mvar": "Mvar", "compensation": "share"}


class Place(NamedTuple):
    """A bus or a line of the user's network, as a candidate for a site."""

    target: int  # its node or branch in the Grid
    obstacle: str = ""  # a phrase such as "is the slack" that says why it can take no device, or empty if it can
    is_usual: bool = True  # whether it is a candidate in a study that lists none


@dataclass(frozen=True)
class Places:
    """The buses and the lines that are in service in one network, by their numbers."""

    buses: Mapping[int, Place]
    lines: Mapping[int, Place]
    line_noun: str  # what the format calls the numbers of `lines`, such as "branch"
    shunt_effect: SiteEffect
    base_mva: float


def site_controls(study: Study, places: Places, findings: list[str]) -> Iterator[Control]:
    """Yield the controls of the study's sites. Add an error to `findings` for each fault in a group."""
    first_site = 1
    compensation: dict[int, float] = {}
    for index, table in enumerate(study.sites):
        key = f"sites[{index}]"
        known = len(findings)
        targets = _candidates(table, places, key, study._is_of_state, findings)
        if len(findings) == known:
            _check_count(table, len(targets), key, findings)
        steps = {name: _steps(ends, table.step, f"{key}.{name}", findings) for name, ends in table.ranges.items()}
        if len(findings) == known:
            yield from _controls(table, _group(table, places, targets, first_site), steps)
        first_site += table.count
        for number in targets if table.compensation else ():
            compensation[number] = compensation.get(number, 0) + table.ranges["compensation"][1]
    if cancelled := [number for number, share in compensation.items() if share >= 1]:
        findings.append(
            f"sites: together, the groups can take all the reactance off {places.line_noun} {abridge(cancelled)}. "
            "Lower their compensation, or give them different branches."
        )


def _candidates(table: SiteTable, places: Places, key: str, is_of_state: bool, findings: list[str]) -> dict[int, int]:
    """Return the node or branch of each of a group's candidate places, by its number and in ascending order."""
    is_series = table.kind == "series"
    known = places.lines if is_series else places.buses
    noun = places.line_noun if is_series else "bus"
    key += ".branches" if is_series else ".buses"
    if table.places == "all":
        return {number: each.target for number, each in sorted(known.items()) if each.is_usual and not each.obstacle}
    targets: dict[int, int] = {}
    first_on: dict[int, int] = {}
    for number in sorted(table.places):
        place = known.get(number)
        if is_of_state and not place:
            # The candidates were checked against the network itself. This state has one of them out of service.
            targets[number] = NOWHERE
        elif not place:
            findings.append(f"{key}: the network has no energised {noun} {number}. Correct the number, or remove it.")
        elif place.obstacle and not is_of_state:
            findings.append(f"{key}: {noun} {number} {place.obstacle}. Remove it.")
        elif place.target in first_on and not is_of_state:
            first = first_on[place.target]
            cause = "is listed twice" if first == number else f"is fused with bus {first}"
            findings.append(f"{key}: {noun} {number} {cause}. Keep one.")
        else:
            targets[number] = place.target
            first_on[place.target] = number
    return targets


def _check_count(table: SiteTable, candidates: int, key: str, findings: list[str]) -> None:
    places = "branches" if table.kind == "series" else "buses"
    if not candidates:
        findings.append(f"{key}: the network has no usual place for such a device. List some under '{places}'.")
    elif table.count > candidates:
        findings.append(
            f"{key}.count: it is {table.count}, but there are only {candidates} candidate {places}, and each takes "
            f"one device. Lower the count, or list more {places}."
        )
    elif table.count * candidates > MAX_SITE_PLACES:
        findings.append(
            f"{key}: {table.count:,} sites times {candidates:,} candidates is past the limit of {MAX_SITE_PLACES:,}. "
            f"Lower the count, or list fewer {places}."
        )


def _steps(ends: list[float], step: float | None, key: str, findings: list[str]) -> Steps | None:
    """Return the multiples of `step` within the range `ends`, or None if the size is continuous."""
    if step is None:
        return None
    if (ends[1] - ends[0]) / step > MAX_STEPS or max(map(abs, ends)) / step > 1e15:
        findings.append(f"{key}: a step of {step:g} gives more than {MAX_STEPS:,} settings. Use a larger step.")
        return None
    steps = Steps.even(ends[0], ends[1], step)
    if not (len(steps) and (steps[0] or steps[-1])):
        findings.append(f"{key}: no multiple of {step:g} but 0 lies in {ends}. Widen the range, or lower the step.")
    return steps


def _group(table: SiteTable, places: Places, targets: Mapping[int, int], first_site: int) -> SiteGroup:
    effects = {"shunt": places.shunt_effect, "generator": SiteEffect.INJECTION, "series": SiteEffect.SERIES}
    per_unit = {"p_mw": complex(1, table.mvar_per_mw), "q_mvar": 1j, "compensation": 1 + 0j}
    return SiteGroup(
        kind=table.kind,
        effect=effects[table.kind],
        first_site=first_site,
        numbers=np.array(list(targets), np.int64),
        targets=np.array(list(targets.values()), np.int64),
        sizes={name: per_unit[name] for name in table.ranges},
        base_mva=places.base_mva,
    )


def _controls(table: SiteTable, group: SiteGroup, steps: Mapping[str, Steps | None]) -> Iterator[Control]:
    """Yield each site's place and then its sizes. The sites start on different places, with no device."""
    numbers = group.numbers.astype(float).tolist()
    place = "branch" if group.is_on_lines else "bus"
    candidates = Steps.listed(numbers)
    for at in range(table.count):
        element = ElementId("site", group.first_site + at)
        name = f"site{element.number}"
        span = numbers[0], numbers[-1], numbers[at]
        yield Control(f"{name}.{place}", Kind.PLACE, NOWHERE, place, *span, candidates, site=group, element=element)
        for (size, (lower, upper)), gain in zip(table.ranges.items(), group.gains.tolist(), strict=True):
            control = Control(f"{name}.{size}", Kind.SIZE, NOWHERE, _UNITS[size], lower, upper, 0.0, element=element)
            yield replace(control, steps=steps[size], gain=gain, site=group, may_stay=True)


def with_listed_candidates(study: Study, base: System) -> Study:
    """Return the study with the candidate places of the network itself written out, so that all states have them."""
    tables = [
        table.model_copy(update={"branches" if each.group.is_on_lines else "buses": each.group.numbers.tolist()})
        for table, each in zip(study.sites, base.controls.sites.groups, strict=True)
    ]
    return study.model_copy(update={"sites": tables})


def with_max_changes(system: System, study: Study) -> System:
    """Return the system with its controls exempt from their ranges and steps for as long as they do not change.

    There is no exemption where the range is also an operating limit: that of a machine's output, and that of a voltage
    set point which its bus always follows.
    """
    if study.max_changes is None:
        return system

    def may_stay(control: Control) -> bool:
        if control.kind == Kind.VOLTAGE:
            return all(system.grid.may_release_voltage[each.target] for each in (control, *control.tied))
        return control.kind in (Kind.TAP, Kind.SHUNT, Kind.SIZE)

    controls = Controls([replace(each, may_stay=may_stay(each)) for each in system.controls])
    return replace(system, controls=controls, limits_changes=True)


def check_max_changes(study: Study, base: System, findings: list[str]) -> None:
    count = len(base.controls.adjustable)
    apart = [each for each in base.controls if any(other.initial != each.initial for other in each.tied)]
    for control in apart if study.max_changes is not None else ():
        findings.append(
            f"max_changes: the tied controls {abridge(each.name for each in (control, *control.tied))} stand at "
            "different settings, so tying them is a change already. Untie them, or set them alike under [start]."
        )
    if study.max_changes and not count:
        findings.append(
            "max_changes: the network has no control of its own. Remove it; [[sites]] have their own count."
        )
    elif isinstance(study.max_changes, int) and study.max_changes > count:
        findings.append(f"max_changes: it is {study.max_changes}, but there are only {count} controls. Lower it.")


def check_sites_alike(controls: Controls, chosen: Sequence[int], key: str, findings: list[str]) -> None:
    """Add an error to `findings` if a key of the study lists a size for only some of the sites in a group."""
    for _, _, sizes in controls.sites.groups:
        for of_each_site in sizes.T:
            if 0 < np.isin(of_each_site, chosen).sum() < len(of_each_site):
                names = abridge(controls.names[at] for at in of_each_site)
                findings.append(f"{key}: the sites of one group are alike, so list all of {names}, or none of them.")


def choice_notices(system: System, study: Study) -> Iterator[str]:
    """Yield notices on the sites, on sizes that look mistaken, and on the limit on changes."""
    parts = []
    for group, places, _ in system.controls.sites.groups:
        noun = "series capacitor" if group.is_on_lines else group.kind
        among = f"{len(group.numbers)} candidate {'line' if group.is_on_lines else 'bus'}"
        plural = "" if len(group.numbers) == 1 else "s" if group.is_on_lines else "es"
        parts.append(f"up to {len(places)} {noun}{'s' if len(places) > 1 else ''} among {among}{plural}")
    if parts:
        yield f"Sites: {'; '.join(parts)}."
    demand_mva = abs(system.grid.injection).sum() * system.grid.base_mva
    for index, table in enumerate(study.sites):
        for name, ends in table.ranges.items():
            if name != "compensation" and max(map(abs, ends)) > _IMPLAUSIBLE_SIZE * demand_mva > 0:
                yield (
                    f"sites[{index}].{name} is {ends} {_UNITS[name]}, on a grid with {demand_mva:.3g} MVA of load and "
                    "generation. If that is in kW or kvar, divide it and any step by 1,000."
                )
    if study.max_changes is not None:
        limit = "As few controls as hold every limit" if study.max_changes == "fewest" else ""
        limit = limit or f"At most {study.max_changes} of the {len(system.controls.adjustable)} controls"
        yield f"{limit} may change.{' Sites do not count as changes.' if parts else ''}"
