"""Study checks shared by all formats: the `fixed` list, and keys that belong to another format."""

from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase

from orpd_hybrid.core.controls import Control
from orpd_hybrid.errors import suggest
from orpd_hybrid.formats.base import NetworkFormat
from orpd_hybrid.study.schema import Study


def without_fixed(controls: Iterable[Control], study: Study, findings: list[str]) -> list[Control]:
    """The controls that the study's `fixed` does not name. A name that matches none is added to the findings."""
    found = list(controls)
    names = {control.name: None for control in found}
    fixed_names: set[str] = set()
    for pattern in study.fixed:
        matches = [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
        if not matches:
            remedy = suggest(pattern, names) if names else "Remove it."
            findings.append(f"fixed: '{pattern}' names no control of this study. {remedy}")
        fixed_names.update(matches)
    return [control for control in found if control.name not in fixed_names]


def unsupported_keys(study: Study, format_: NetworkFormat) -> Iterator[str]:
    """A finding for each key that does not apply to this kind of network."""
    given = {key: key for key in study.model_fields_set if getattr(study, key)}
    for name in ("generators", "branches"):
        given |= {f"{name}.{key}": f"{name}.{key}" for key in getattr(study, name).model_fields_set}
    for name in ("taps", "shunts"):
        for index, group in enumerate(getattr(study, name) or ()):
            given |= {f"{name}[{index}].{key}": f"{name}.{key}" for key in group.model_fields_set}
    for place, key in sorted(given.items()):
        if remedy := format_.unsupported_keys.get(key):
            yield f"{place}: this key does not apply to a {format_.name}. {remedy}."
