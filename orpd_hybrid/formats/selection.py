"""Applies the study keys `fixed` (controls to leave unchanged) and `tied` (controls that share one value).

It also finds the study keys that do not apply to the network's format.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import reduce

import numpy as np

from orpd_hybrid.core.controls import Control, Controls
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.errors import abridge, suggest
from orpd_hybrid.formats.base import NetworkFormat
from orpd_hybrid.study.schema import Study


def is_fixed(name: str, study: Study) -> bool:
    """Return whether the study's `fixed` names this control, exactly or by a wildcard."""
    return any(fnmatchcase(name, pattern) for pattern in study.fixed)


def without_fixed(controls: Iterable[Control], study: Study, findings: list[str], notices: list[str]) -> list[Control]:
    """Return the controls that the study's `fixed` does not name. Add an error to `findings` for an unknown name."""
    found = list(controls)
    names = {control.name: None for control in found}
    fixed_names: set[str] = set()
    for pattern in study.fixed:
        matches = [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
        if not matches and study._is_of_state:
            # A control may be absent from one operating state. Its name was already checked against the base network.
            continue
        if not matches and pattern in study._optional_fixed:
            notices.append(f"fixed: '{pattern}' matches no control of this study.")
        elif not matches and pattern.startswith("site") and study.sites:
            findings.append(f"fixed: '{pattern}': a site cannot be fixed. List one place for it, or narrow its range.")
        elif not matches:
            remedy = suggest(pattern, names) if names else "Remove it."
            findings.append(f"fixed: '{pattern}' names no control of this study. {remedy}")
        fixed_names.update(matches)
    return [control for control in found if control.name not in fixed_names]


def tie(controls: Controls, study: Study, findings: list[str], notices: list[str]) -> Controls:
    """Merge each group of controls that the study lists under `tied`, to share one value, into a single control.

    The merged control takes the name of the group's first member.
    """
    remaining = {control.name: control for control in controls}
    named = set()
    for number, names in enumerate(study.tied):
        key = f"tied[{number}]"
        count = len(findings)
        for name in names:
            if name in named:
                findings.append(f"{key}: '{name}' is tied twice. Put all that move together into one group.")
            elif name not in remaining:
                findings.append(f"{key}: '{name}' names no control of this study. {suggest(name, controls.names)}")
            elif remaining[name].site:
                findings.append(f"{key}: '{name}' belongs to a site, and those cannot be tied. Remove it.")
            named.add(name)
        if len(findings) > count:
            continue
        joined = _joined([remaining[name] for name in names], key, findings)
        if joined is None:
            continue
        if moved := [each.name for each in joined.tied if each.initial != joined.initial]:
            notices.append(
                f"Tied to {joined.name}, {abridge(moved)} starts at {joined.initial:g}, not as in the network."
            )
        remaining[joined.name] = joined
        for name in names[1:]:
            del remaining[name]
    return Controls(list(remaining.values())) if study.tied else controls


def _joined(group: list[Control], key: str, findings: list[str]) -> Control | None:
    """Return the first of a group of controls that must share one value, limited to the settings that all allow.

    If the members differ in kind or have no setting in common, add an error to `findings` and return None.
    """
    first = group[0]
    names = abridge(each.name for each in group)
    if any(each.kind != first.kind for each in group):
        findings.append(f"{key}: {names} are not of one kind. Tie taps to taps, shunts to shunts, and so on.")
        return None
    lower = max(each.lower for each in group)
    upper = min(each.upper for each in group)
    steps = first.steps
    if any(each.steps != steps for each in group):
        common = reduce(np.intersect1d, (np.round(np.asarray(each.steps), 10) for each in group))
        steps = Steps.listed(common) if len(common) else None
        lower, upper = (common[0], common[-1]) if len(common) else (np.inf, -np.inf)
    if lower > upper:
        findings.append(f"{key}: {names} have no setting in common. Give them the same range and steps.")
        return None
    return replace(first, lower=lower, upper=upper, steps=steps, tied=tuple(group[1:]))


def unsupported_keys(study: Study, format_: NetworkFormat) -> Iterator[str]:
    """Yield an error message for each key of the study that does not apply to this network format."""
    given = {key: key for key in study.model_fields_set if getattr(study, key)}
    for name in ("generators", "loads", "branches"):
        given |= {f"{name}.{key}": f"{name}.{key}" for key in getattr(study, name).model_fields_set}
    for name in ("taps", "shunts"):
        for index, group in enumerate(getattr(study, name) or ()):
            given |= {f"{name}[{index}].{key}": f"{name}.{key}" for key in group.model_fields_set}
    for place, key in sorted(given.items()):
        if remedy := format_.unsupported_keys.get(key):
            yield f"{place}: this key does not apply to a {format_.name}. {remedy}."
