"""Turns the cells of one record of a table of devices into those devices, by matching each size to its place."""

import re
from typing import NamedTuple

from orpd_hybrid.solutions.devices.cells import is_blank, pairs_in, places_in, sizes_in
from orpd_hybrid.solutions.devices.labels import QUANTITY_OF_UNIT, DeviceLabel, Part
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.table import ListedDevice, ListedSize
from orpd_hybrid.tables.numbers import read_number, unit_in_format

POWER_FACTOR = "power_factor"
_UNIT_AFTER = re.compile(r"(?i)(?<=\d) ?([km](?:w|var|va)|%)$")


class Cell(NamedTuple):
    """One cell of a record, with its label."""

    label: DeviceLabel
    heading: str  # This is the label as the table prints it.
    text: str
    row: str

    @property
    def here(self) -> str:
        return f"{self.row}, '{self.heading[:40]}'"


def devices_in(cells: list[Cell], kind: str, names: ControlNames) -> tuple[list[ListedDevice], list[str]]:
    """Return the devices of one record, and its faults. `kind` is that which the record's own name gives, or ""."""
    faults: list[str] = []
    devices = []
    for cell in cells:
        if cell.label.part == Part.PLACE_AND_SIZE and not is_blank(cell.text):
            devices += _paired(cell, kind, names, faults)
    places = [cell for cell in cells if cell.label.part == Part.PLACE]
    sizes = [cell for cell in cells if cell.label.part == Part.SIZE and not is_blank(cell.text)]
    of_place: dict[Cell, list[Cell]] = {place: [] for place in places if not is_blank(place.text)}
    for size in sizes:
        fitting = [place for place in places if _agree(place.label, size.label)]
        same = [place for place in fitting if place.label[1:3] == size.label[1:3]] or fitting
        if len(same) > 1:
            faults.append(
                f"{size.here}: it cannot be told to which place this belongs. Name its device, as 'DG1 size'."
            )
        elif same and same[0] in of_place:
            of_place[same[0]].append(size)
        elif not ((printed := read_number(size.text)) and printed.number == 0):
            faults.append(f"{size.here}: the size {size.text[:40]} has no place. Give its bus, or remove it.")
    for place, own in of_place.items():
        if not own:
            faults.append(f"{place.here}: the place {place.text[:40]} has no size. Give it one, or remove it.")
        # A generator and a capacitor may share one place, each with its own size.
        kinds = sorted({size.label.kind for size in own} - {""}) or [place.label.kind or kind]
        for each in kinds if own else ():
            devices += _listed(place, [size for size in own if size.label.kind in ("", each)], each, faults)
    for cell in cells:
        if cell.label.part == Part.POWER_FACTOR and not is_blank(cell.text):
            _add_power_factors(cell, devices, faults)
    return devices, faults


def _agree(one: DeviceLabel, other: DeviceLabel) -> bool:
    """Return whether two labels may be of one device, because neither names another kind or number than the other."""
    pairs = (one.kind, other.kind), (one.number, other.number)
    return all(first == second or not (first and second) for first, second in pairs)


def _listed(place: Cell, sizes: list[Cell], kind: str, faults: list[str]) -> list[ListedDevice]:
    """Return a device for each of the places that one cell lists."""
    is_on_line = place.label.is_on_line or kind == "series"
    devices = [
        ListedDevice(place.here, each, "series" if is_on_line else kind, place.label.number, {})
        for each in places_in(place.text, is_on_line)
    ]
    for size in sizes:
        if (texts := sizes_in(size.text, len(devices))) is None:
            faults.append(
                f"{size.here}: '{size.text[:40]}' does not give one size for each place in '{place.text[:40]}'. "
                "List as many sizes as places, with a slash between them."
            )
            continue
        # A unit after the last size of a list is that of them all.
        last_unit = _UNIT_AFTER.search(texts[-1])
        for device, text in zip(devices, texts, strict=True):
            _add_size(device, size, text, last_unit[1].lower() if last_unit else "", faults)
    return devices


def _add_size(device: ListedDevice, cell: Cell, text: str, usual_unit: str, faults: list[str]) -> None:
    found = _UNIT_AFTER.search(text)
    own_unit = found[1].lower() if found else unit_in_format(text) or usual_unit
    unit = own_unit or cell.label.unit
    quantity = QUANTITY_OF_UNIT.get(unit, cell.label.quantity)
    if cell.label.unit not in ("", unit) or cell.label.quantity not in ("", "compensation", quantity):
        faults.append(f"{cell.here}: '{text[:40]}' is marked with another unit than its label. Keep the right one.")
    elif quantity in device.sizes:
        faults.append(f"{cell.here}: the device at {device.place} has two such sizes. Keep one, or give their units.")
    elif not is_blank(text):
        device.sizes[quantity] = ListedSize(text[: found.start()] if found else text, unit, cell.here)


def _paired(cell: Cell, kind: str, names: ControlNames, faults: list[str]) -> list[ListedDevice]:
    """Return the devices of a cell such as "450 (12)", if its label or its numbers tell the bus from the size."""
    pairs = pairs_in(cell.text)
    if not pairs:
        faults.append(f"{cell.here}: '{cell.text[:40]}' is no size with its place. Write it like 450 (bus 12).")
        return []
    marked = [side for side in (0, 1) if any(pair[side][0].isalpha() for pair in pairs)]
    possible = [side for side in (0, 1) if all(names.is_candidate(pair[side]) for pair in pairs)]
    stated = {Part.PLACE: [1], Part.SIZE: [0]}.get(cell.label.in_brackets or Part.NAME)
    sides = marked or stated or possible
    if len(sides) != 1:
        cause = "either number may be the bus" if sides else "neither number is a candidate bus"
        faults.append(f"{cell.here}: in '{cell.text[:40]}', {cause}. Label it 'Size (bus)' or 'Bus (size)'.")
        return []
    (side,) = sides
    devices = []
    for pair in pairs:
        (place, *_) = places_in(pair[side], is_on_line=False)
        own_kind = "series" if cell.label.is_on_line else cell.label.kind or kind
        devices.append(ListedDevice(cell.here, place, own_kind, cell.label.number, {}))
        _add_size(devices[-1], cell, pair[1 - side], "", faults)
    return devices


def _add_power_factors(cell: Cell, devices: list[ListedDevice], faults: list[str]) -> None:
    """Give the generators their power factors. A single one serves them all."""
    own = [each for each in devices if each.kind in ("", "generator") and cell.label.number in ("", each.number)]
    texts = sizes_in(cell.text, len(own)) or (sizes_in(cell.text, 1) or []) * len(own)
    if own and not texts:
        faults.append(f"{cell.here}: '{cell.text[:40]}' does not give one power factor for each generator. Correct it.")
    for device, text in zip(own, texts, strict=False):
        device.sizes[POWER_FACTOR] = ListedSize(text, "", cell.here)
