"""Reads a study file, and merges it with the studies that its `extends` key refers to."""

import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from orpd_hybrid.errors import InputError, refuse_if_any
from orpd_hybrid.study.locate import locate
from orpd_hybrid.study.schema import IN_A_FILE, IN_THE_STUDY, Study
from orpd_hybrid.util.files import plain_text, read_bytes

MAX_BYTES = 10_000_000
MAX_EXTENSIONS = 20
_BACKSLASH = "\\"
# Each key here is a kind of cost under [generators]. A unit loses its inherited entry of that kind if the extending
# study lists the unit under one of the keys beside it.
_REPLACED_BY = {
    "cost": ("wind", "solar"),
    "valve_point": ("wind", "solar"),
    "wind": ("cost", "solar"),
    "solar": ("cost", "wind"),
}
_TYPOGRAPHIC_HINTS = {
    **dict.fromkeys("\u2018\u2019\u201c\u201d\u201e", 'a curly quote. Type a straight one, ", instead'),
    **dict.fromkeys("\u00a0\u202f", "a no-break space. Type an ordinary space instead"),
    **dict.fromkeys("\u2013\u2014\u2212", "a typographic dash. Type a plain minus, -, instead"),
}


class StudyFile(NamedTuple):
    """A study that was read from disk, with the paths of its input files and the notices from reading it."""

    # The study, merged with those that it extends. Its `network` path includes the folder of the file that names it.
    study: Study
    paths: list[Path]  # the paths of this file, and of every study, network and table that it refers to
    notices: list[str]
    # For each top-level key, the study file that sets it: this file, or else the nearest one that it extends.
    origins: dict[str, Path]


def read_study(path: Path) -> StudyFile:
    """Read a study file. A path that does not end in .toml gives a study that only names that file as its network."""
    if path.suffix.lower() != ".toml":
        return StudyFile(Study(network=str(path)), [path], [], {})
    found = StudyFile(Study(), [], [], {})
    return found._replace(study=validated(_merged_tables(path, (), found), path))


def _merged_tables(path: Path, children: tuple[Path, ...], found: StudyFile) -> dict[str, Any]:
    """Return this study's TOML tables, merged over those of the studies that it extends.

    `children` are the studies that extend this one. The paths, notices and origins are added to `found`.
    """
    if path.resolve() in children:
        raise InputError(f"{path}: 'extends' leads back to this file. Let one study in the chain name a 'network'.")
    if len(children) > MAX_EXTENSIONS:
        raise InputError(f"{path}: 'extends' is nested more than {MAX_EXTENSIONS} deep. Merge some of the studies.")
    paths = found.paths
    paths.append(path)
    tables = _read_toml(path, found.notices)
    for key in tables:
        found.origins.setdefault(key, path)
    study = validated(tables, path)
    if study.network is not None:
        paths.append(path.parent / Path(study.network).expanduser())
        tables["network"] = str(paths[-1])
    elif study.extends is None:
        raise InputError(f'{path}: no network is named. Add network = "case.m" or extends = "ieee30".')
    if study.tables.lines is not None:
        paths.append(path.parent / Path(study.tables.lines).expanduser())
        tables["tables"]["lines"] = str(paths[-1])
    if isinstance(study.states, str):
        paths.append(path.parent / Path(study.states).expanduser())
        tables["states"] = str(paths[-1])
    if study.extends is None:
        return tables
    try:
        parent = _merged_tables(locate(tables.pop("extends"), path.parent), (*children, path.resolve()), found)
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from None
    parent.pop("description", None)
    return override(parent, tables)


def _read_toml(path: Path, notices: list[str]) -> dict[str, Any]:
    """Parse one study file. Refuse a path in it that is not found because of backslashes or a wrong encoding."""
    # `warning` is empty unless the encoding had to be guessed.
    text, warning = plain_text(read_bytes(path, MAX_BYTES), str(path))
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}. {_syntax_remedy(text, str(error), warning)}") from None
    except RecursionError:
        raise InputError(f"{path}: brackets are nested far too deep. A study needs three levels at most.") from None
    named_paths = {key: tables.get(key) for key in ("network", "extends", "states")}
    if isinstance(tables.get("tables"), dict):
        named_paths["tables.lines"] = tables["tables"].get("lines")
    for key, named in named_paths.items():
        if not isinstance(named, str) or os.path.lexists(path.parent / os.path.expanduser(named)):
            continue
        if re.search(r"[\b\t\n\f\r]", named) or ("\\" in named and os.sep != "\\"):
            typed = named.translate({8: r"\b", 9: r"\t", 10: r"\n", 12: r"\f", 13: r"\r"})
            raise InputError(
                f"{path}: {key}: the path {typed} has backslashes, which TOML and other systems read differently "
                f'from Windows. Use / instead: "{typed.replace(_BACKSLASH, "/")}".'
            )
        if warning and not named.isascii():
            raise InputError(f"{path}: {key}: there is no file '{named}'. {warning} Save the study as UTF-8.")
    if warning:
        notices.append(f"{path.name}: {warning} Save the study as UTF-8.")
    return tables


def _syntax_remedy(text: str, error: str, warning: str) -> str:
    """Return advice for a TOML syntax error.

    Look for hard-to-see causes: typographic characters, encoding, backslashes.
    """
    lines = text.split("\n")
    found = re.search(r"at line (\d+), column (\d+)", error)
    line = lines[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    column = int(found[2]) - 1 if found else len(line)
    # An unclosed string is reported only at its end, so the whole line is also searched for a curly quote.
    for character in line[column : column + 1] + "".join(re.findall("[\u2018\u2019\u201c\u201d\u201e]", line)):
        if remedy := _TYPOGRAPHIC_HINTS.get(character):
            return f"That line has {remedy}."
        if not character.isascii() and not character.isalpha() and not warning:
            name = unicodedata.name(character, "").lower()
            plain = unicodedata.normalize("NFKC", character)
            remedy = f"Type '{plain}' instead" if plain.isascii() else "Remove it, or type it in plain ASCII"
            return f"That line has the character U+{ord(character):04X} ({name or 'unnamed'}). {remedy}."
    if warning and not line.isascii():
        return f"{warning} Save the study as UTF-8."
    if _BACKSLASH in line:
        return "Between double quotes a backslash starts an escape. In a path, use / instead."
    return "Correct the syntax there."


def override(parent: dict[str, Any], child: dict[str, Any]) -> dict[str, Any]:
    """Return `parent` with the keys of `child` laid over it.

    Tables are merged key by key. Any other value, such as the list of taps or shunts, is replaced whole. So is a unit's
    cost, if the child gives it a cost of another kind.
    """
    if "generators" in parent and "generators" in child:
        parent = parent | {"generators": _without_replaced_costs(parent["generators"], child["generators"])}
    return _laid_over(parent, child)


def _without_replaced_costs(parent: dict[str, Any], child: dict[str, Any]) -> dict[str, Any]:
    """Return the [generators] table `parent` without the costs of the units that `child` gives another kind of cost.

    A study has no other way to remove an entry that it inherits, as it must to turn a thermal unit into a wind farm.
    """
    kept = dict(parent)
    for key in _REPLACED_BY.keys() & parent.keys():
        replaced = {unit for other in _REPLACED_BY[key] for unit in child.get(other, ())}
        kept[key] = {unit: entry for unit, entry in parent[key].items() if unit not in replaced}
    return kept


def _laid_over(parent: dict[str, Any], child: dict[str, Any]) -> dict[str, Any]:
    merged = dict(parent)
    for key, value in child.items():
        are_tables = isinstance(value, dict) and isinstance(parent.get(key), dict)
        merged[key] = _laid_over(parent[key], value) if are_tables else value
    return merged


def validated(tables: dict[str, Any], place: Path | str) -> Study:
    """Return the tables as a Study, or raise an InputError that lists everything that is wrong with them."""
    try:
        return Study.model_validate(tables)
    except ValidationError as error:
        refuse_if_any(str(place), [_finding(detail) for detail in error.errors()])
        raise


def _finding(detail: Any) -> str:
    """Turn one pydantic validation error into a message that names the key and uses TOML's terms."""
    parts = [part for part in detail["loc"] if part not in (IN_A_FILE, IN_THE_STUDY)]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    if detail["type"] == "value_error":
        cause = str(detail["ctx"]["error"])
    elif detail["type"] == "missing":
        cause = "this key is missing. Add it"
    else:
        expected = re.sub(r"dictionary( or instance of \w+)?", "table", detail["msg"]).replace(" after validation", "")
        cause = f"{expected[0].lower()}{expected[1:]}; it is {str(detail['input'])[:60]!r}"
    return f"{place}: {cause.rstrip('.')}." if place else cause
