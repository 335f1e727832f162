"""Writes docs/study-keys.md from the schema of a study file. Run it after editing orpd_hybrid/study/schema.py."""

import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from orpd_hybrid.formats.registry import FORMATS
from orpd_hybrid.study.schema import Section, Study

PAGE = Path(__file__).with_name("study-keys.md")
INTRODUCTION = """\
<!-- `python docs/study_keys.py` writes this page from orpd_hybrid/study/schema.py. Edit the docstrings there. -->

# Study keys

This page lists every key of a study file, the TOML file that defines an optimisation problem.
[Study files](studies.md) shows how to write one. In Python, `orpd.load` takes the same keys as keyword arguments, with
TOML tables as dicts. These conventions apply to all keys:

- A key of a study file is optional unless its description says otherwise. An unknown key is an error.
- A range is a list of two numbers, `[lowest, highest]`.
- Where a key takes names of controls, `*` is a wildcard: `"QC*"` matches every name that begins with `QC`.
- In a MATPOWER case, a bus is given by its number, and a branch by its row of the branch table, counted from 1.
  [Other grid formats](grids.md) are converted to such a case. In a pandapower net, an element is given by its index.
"""
_TYPE_NAMES = {bool: "true or false", int: "whole number", float: "number", str: "text", list: "list", dict: "table"}


def sections(model: type[Section] = Study, path: str = "", heading: str = "") -> Iterator[tuple[str, str, Any]]:
    """Yield the heading, the dotted path and the model of this table and of each table within it."""
    yield heading or "Top level", path, model
    for key, field in keys(model).items():
        if inner := _inner_table(field.annotation, path + key):
            inner_heading, inner_model = inner
            yield from sections(inner_model, f"{path}{key}.", inner_heading)


def keys(model: type[Section]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def page() -> str:
    parts = [INTRODUCTION]
    for heading, path, model in sections():
        about = "\n\n".join(map(_for_markdown, inspect.cleandoc(model.__doc__).split("\n\n")))
        rows = "".join(_row(path, key, field) for key, field in keys(model).items())
        parts.append(f"## {heading}\n\n{about}\n\n| Key | Value | Meaning |\n|---|---|---|\n{rows}")
    return "\n".join(parts)


def _inner_table(annotation: Any, path: str) -> tuple[str, type[Section]] | None:
    """Return the TOML heading and the model of the table that a key holds, or None if it holds a plain value."""
    for each in _alternatives(annotation):
        forms = {list: f"`[[{path}]]`", dict: f"`[{path}.UNIT]`"}
        model = get_args(each)[-1] if get_origin(each) in forms else each
        if inspect.isclass(model) and issubclass(model, Section):
            return forms.get(get_origin(each), f"`[{path}]`"), model
    return None


def _alternatives(annotation: Any) -> Iterator[Any]:
    """Yield the types in a union, without None and without their validators."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _alternatives(get_args(annotation)[0])
    elif origin in (None, list, dict, Literal):
        if annotation is not type(None):
            yield annotation
    else:
        for each in get_args(annotation):
            yield from _alternatives(each)


def _row(path: str, key: str, field: FieldInfo) -> str:
    name = f"`{key}`"
    if inner := _inner_table(field.annotation, path + key):
        anchor = re.sub(r"[^\w]", "", inner[0]).lower()
        name = f"[{name}](#{anchor})"
    meaning = [_for_markdown(field.description or "")]
    if field.is_required():
        meaning.append("This key is required.")
    elif isinstance(field.default, bool | int | float | str) and field.default != "":
        meaning.append(f"The default is `{json.dumps(field.default)}`.")
    unsupported = [each.name for each in FORMATS.values() if path + key in each.unsupported_keys]
    meaning += [f"This key does not apply to a {each}." for each in unsupported]
    value = " or ".join(map(_type_name, _alternatives(field.annotation)))
    return f"| {name} | {value} | {' '.join(meaning)} |\n"


def _type_name(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return " or ".join(f'`"{each}"`' for each in get_args(annotation))
    return _TYPE_NAMES.get(get_origin(annotation) or annotation, "table")


def _for_markdown(paragraph: str) -> str:
    """Return the paragraph on one line, with each page that it cites as a link."""
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", " ".join(paragraph.split()))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
