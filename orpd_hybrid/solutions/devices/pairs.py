"""Reads the devices in a Python mapping or a JSON object, by laying it out as a table."""

from typing import Any

from orpd_hybrid.solutions.devices.layout import device_tables
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.table import SolutionTable
from orpd_hybrid.tables.numbers import is_number
from orpd_hybrid.tables.sheet import Row, as_text


def is_list_of_devices(given: object) -> bool:
    """Return whether this is a list of mappings, such as [{"bus": 13, "p_mw": 0.8}]."""
    return type(given) is list and bool(given) and all(hasattr(each, "items") for each in given)


def devices_in_pairs(pairs: list[tuple[Any, Any]], names: ControlNames) -> SolutionTable | None:
    """Return the one solution that the pairs list by place and size, or None if they are no such list.

    They may map buses to sizes, or labels to values or to lists of values, or "devices" to a list of mappings.
    """
    if not names.controls.sites:
        return None
    lines: list[list[str]] = []
    by_bus = [(as_text(key), as_text(value)) for key, value in pairs if is_number(as_text(key))]
    if by_bus:
        lines += [["Bus", *(bus for bus, _ in by_bus)], ["Size", *(size for _, size in by_bus)]]
    for key, value in pairs:
        if key == "devices" and is_list_of_devices(value):
            devices = [dict(each.items()) for each in value]
            labels = dict.fromkeys(label for each in devices for label in each)
            lines += [[str(label), *(as_text(each.get(label)) for each in devices)] for label in labels]
        elif not is_number(as_text(key)):
            is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
            lines.append([str(key), *map(as_text, value if is_list else [value])])
    tables = device_tables([Row(number, line) for number, line in enumerate(lines, 1)], "", names)
    return tables[0] if len(tables) == 1 else None
