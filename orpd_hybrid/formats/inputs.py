"""Computes the digests (hashes) of a problem's inputs: the network as it was read, the study's keys and the states.

A campaign (a stored batch of solver runs) keeps these digests to detect that its problem has changed before it resumes.
It also keeps the problem's fingerprint, which is the hash that earlier releases used for that purpose.

Everything else in a problem is derived from these inputs, so a new input needs no entry here. Each dataclass field is
hashed separately, under the field's name. `core.fingerprint.changed_inputs` compares two sets of digests.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from orpd_hybrid.core.fingerprint import STUDY_KEY
from orpd_hybrid.core.states import States
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.digests import fields_of, is_record, value_digest

# These study keys are left out of the study's hash. They only describe or locate the inputs, or else they are compared
# separately when a stored campaign of runs is resumed.
_OTHER_KEYS = {"network", "extends", "description", "tables", "states", "objective", "evaluations"}
# The formulas under these keys are hashed by their meaning, as part of the problem's fingerprint.
_OTHER_KEYS |= {"objectives", "constraints"}


def input_digests(network: Mapping[str, object], study: Study, states: States) -> dict[str, str]:
    """Return a hash of each part of the network, the study and the operating states, by the part's name.

    `network` comes from `NetworkFormat.inputs`.
    """
    parts = {f"the network's {name}": value for name, value in network.items()}
    parts |= {f"{STUDY_KEY}{key}": value for key, value in _stated_keys(study).items()}
    by_state = dict(_columns("states", states.items))
    del by_state["states.outages"]  # The outages are derived from the study's keys, which are hashed already.
    return {name: value_digest(value) for name, value in (parts | by_state).items()}


def flattened(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name, with the fields of nested dataclasses lifted to the top level.

    Each field's hash is stored under the field's name. Flattening keeps that name the same if the field is moved from
    one of these dataclasses to another.
    """
    parts: dict[str, Any] = {}
    for name, value in fields_of(record).items():
        # A nested dataclass also gets an entry under its own name, to tell it from a network that has None there.
        inner = {name: True} | flattened(value) if is_record(value) else dict(_columns(name, value))
        for inner_name, part in inner.items():
            parts[f"{name}.{inner_name}" if inner_name in parts else inner_name] = part
    return parts


def _stated_keys(study: Study) -> dict[str, Any]:
    """Return the study's keys that differ from their defaults, which are the ones to hash.

    A key that a later release adds has its default value, and so leaves the stored hashes valid.
    """
    keys = study.model_dump(by_alias=True, exclude_defaults=True, exclude=_OTHER_KEYS)
    # The effective value of the study key `dispatch` is always hashed, because its default depends on the objective.
    generators = keys.pop("generators", {}) | {"dispatch": study.dispatches}
    # pv_pq = false gives the same problem as releases that had no such key, so it is left out of this hash. Where it
    # changes the problem, it changes the problem's other hash, the fingerprint.
    if study.generators.pv_pq is False:
        del generators["pv_pq"]
    return keys | {"generators": generators}


def _columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the (name, value) parts into which a value is split for hashing.

    A collection of dataclass instances gives one part for its keys and one for each field. Any other value is a single
    part.
    """
    by_key = dict(enumerate(value)) if isinstance(value, tuple | list) else value
    if not (isinstance(by_key, Mapping) and by_key and all(map(is_record, by_key.values()))):
        yield name, value
        return
    rows = [fields_of(record) for record in by_key.values()]
    yield name, list(by_key)
    for column in dict.fromkeys(column for row in rows for column in row):
        yield f"{name}.{column}", [row.get(column) for row in rows]
