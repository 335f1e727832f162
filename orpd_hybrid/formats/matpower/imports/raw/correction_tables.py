"""Reads the impedance correction tables of a PSS/E RAW file."""

from itertools import pairwise

from orpd_hybrid.formats.matpower.equipment import ImpedanceTable
from orpd_hybrid.formats.matpower.imports.draft import number
from orpd_hybrid.formats.matpower.imports.raw.records import RawFile

_PLAUSIBLE_FACTOR = (1e-4, 1e4)


class CorrectionTables:
    """A file's correction tables. A table is checked only when a transformer in service asks for it."""

    def __init__(self, file: RawFile) -> None:
        self._records = {lines[0].value("I"): lines for lines in file.sections["impedance correction"]}
        # A point is a ratio or an angle, and then its factor. From revision 34, the factor also has an imaginary part.
        self._items_per_point = 3 if file.revision >= 34 else 2

    def numbered(self, table: float) -> ImpedanceTable | None:
        """Return the table with this number, or None if there is none. Its `ratios` may be angles in degrees."""
        if table not in self._records:
            return None
        lines = self._records[table]
        items = [item for line in lines for item in line.items][1:]
        values = [value for item in items if (value := number(item or "0")) is not None]
        if len(values) < len(items):
            raise lines[0].error("an item of this correction table is no number. Correct it")
        ratios = []
        factors = []
        for start in range(0, len(values), self._items_per_point):
            ratio, *parts = values[start : start + self._items_per_point]
            if not any(parts):  # A factor of 0 ends the table.
                break
            ratios.append(ratio)
            factors.append(complex(*parts))
        lowest, highest = _PLAUSIBLE_FACTOR
        is_rising = all(earlier < later for earlier, later in pairwise(ratios))
        if not (ratios and is_rising and all(lowest < each.real and abs(each) < highest for each in factors)):
            raise lines[0].error(
                f"a correction table needs points with rising T and factors from {lowest:g} to {highest:g}, each of "
                f"{self._items_per_point} items in this revision. Correct it"
            )
        return ImpedanceTable(tuple(ratios), tuple(factors))
