"""Reads the line of labels of a table of devices. Each label heads a *field*."""

from collections.abc import Iterator
from typing import NamedTuple

from orpd_hybrid.solutions.devices.cells import has_values, pairs_in
from orpd_hybrid.solutions.devices.labels import QUANTITY_OF_UNIT, DeviceLabel, Part, read_device_label
from orpd_hybrid.solutions.devices.lines import Lines, label_in
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.tables.numbers import plain_unit


class Field(NamedTuple):
    """One label, with the index of its cell in each record."""

    at: int
    text: str
    label: DeviceLabel | None
    block: str = ""  # This is the heading above the label, where several solutions repeat the same labels.

    @property
    def is_of_device(self) -> bool:
        return self.label is not None and self.label.part != Part.NAME

    def of(self, line: list[str]) -> str:
        return line[self.at] if self.at < len(line) else ""


def fields_of(table: Lines, names: ControlNames) -> list[Field]:
    """Return the table's fields. The line above the labels may name their device, and the line below their unit."""
    lines, header = table.lines, table.header
    width = max(map(len, lines[header:]))
    above, own, below = ([*line, *[""] * width] for line in [[], *lines, []][header : header + 3])
    has_units = not any(map(has_values, below))
    spans = sum(map(bool, above)) > 1 or not above[0]
    has_places = any(label.part == Part.PLACE for text in own if (label := label_in(text, names)))
    fields = []
    upper = ""
    for at, text in enumerate(own[:width]):
        if has_units and is_unit_of_size(below[at]):
            text = f"{text} ({plain_unit(below[at])})"
        upper = (above[at] or upper) if spans and not has_values(above[at]) else ""
        label = label_in(text, names)
        may_be_paired = label and (label.part == Part.NAME or not has_places)
        if label and may_be_paired and any(pairs_in(line[at]) for line in lines if at < len(line)):
            label = label._replace(part=Part.PLACE_AND_SIZE)
        joined = read_device_label(f"{upper} {text}") if label and upper else None
        if joined and label and joined.part == label.part:
            fields.append(Field(at, f"{upper} {text}", joined))
        else:
            fields.append(Field(at, text or above[at] * spans, label, upper))
    # Beside a label such as "Bus", a label "Site" heads the numbers of the devices.
    if sum(each.label is not None and each.label.part == Part.PLACE for each in fields) == 2:
        counter = DeviceLabel(Part.NAME)
        if len(sites := [each for each in fields if each.text.lower() == "site"]) == 1:
            fields[sites[0].at] = sites[0]._replace(label=counter)
    return fields


def is_unit_of_size(cell: str) -> bool:
    return plain_unit(cell) in (*QUANTITY_OF_UNIT, "pu", "%")


def blocks_of(fields: list[Field]) -> list[list[Field]]:
    """Split the fields where a heading above them starts the same labels again. Each part has the leading fields."""
    own = [each for each in fields if each.is_of_device]
    if len({each.label for each in own}) == len(own) or not all(each.block for each in own):
        return [[each._replace(block="") for each in fields]]
    leading = [each._replace(block="") for each in fields[: own[0].at] if each.block != own[0].block]
    rest = [each for each in fields if each.at >= own[0].at or each.block == own[0].block]
    headings = dict.fromkeys(each.block for each in own)
    return [[*leading, *(each for each in rest if each.block == heading)] for heading in headings]


def repeated_labels(fields: list[Field]) -> Iterator[str]:
    own = [each for each in fields if each.is_of_device]
    if repeated := [each for at, each in enumerate(own) if each.label in [other.label for other in own[:at]]]:
        yield (
            f"'{repeated[0].text}' is repeated, and it cannot be told to which device or solution each belongs. "
            "Number the devices, as in 'DG1 bus', or put each solution's heading over its first label."
        )
