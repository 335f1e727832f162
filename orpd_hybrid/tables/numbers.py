"""Parses numbers and units as tables print them. Every table reader uses this one grammar."""

import re
from decimal import Decimal
from typing import NamedTuple

_TO_ASCII = str.maketrans(
    {
        **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63", "-"),
        **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff$"),
        **{chr(ord(character) + 0xFEE0): character for character in "0123456789.,+-"},  # full-width digits and signs
        "\u00b7": ".",
        "\u2019": "'",
    }
)
_UNIT = r"p\.?\s?u\.?|per[\s-]unit|[mk]var|kv|[mk]w"
_RATE = r"(?:t|tons?)?/hr?"  # the per-hour unit of an emission (t/h) or a cost ($/h, whose $ is already stripped)
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)\s?(?:(?P<digits>[0-9]{1,40}(?:[.,][0-9]{0,60})?|[.,][0-9]{1,60})"
    r"|(?P<grouped>[1-9][0-9]{0,2}(?P<separator>[.,'\s])[0-9]{3}(?:(?P=separator)[0-9]{3}){0,9}"
    r"(?:(?!(?P=separator))[.,][0-9]{1,60})?))"
    r"(?:(?:[ed]|\s?[x\u00d7]\s?10\^?(?=-))(?P<exponent>[-+]?[0-9]{1,3}))?"
    rf"\s*(?P<unit>{_UNIT}|{_RATE}|%)?"
)
_MAY_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNIT_IN_TEXT = re.compile(rf"(?<![a-z])(?:{_UNIT})(?![a-z])")
_KILO_IN_TEXT = re.compile(r"(?<![a-z])k(?:w|var)(?![a-z])")
_UNIT_SYNONYMS = {"perunit": "pu", "mvars": "mvar", "hr": "h", "thr": "th", "tonh": "th", "tonsh": "th", "tonhr": "th"}
_LARGEST = Decimal("1e100")


class StoredNumber(str):
    """The text of a cell that a workbook or Python stores as a number, so its point is always a decimal point."""

    __slots__ = ()


class StoredKilo(StoredNumber):
    """A numeric workbook cell whose number format displays kW or kvar after the value."""

    unit = ""


def unit_in_format(cell: str) -> str:
    """Return "kw" or "kvar" if a workbook cell's number format displays that unit, or else the empty string."""
    return cell.unit if isinstance(cell, StoredKilo) else ""


def as_stored(cell: str) -> str:
    """Return the number that a workbook's percent cell stores, such as 0.975 for 97.5%, and other cells unchanged."""
    if isinstance(cell, StoredNumber) and cell.endswith("%"):
        return StoredNumber(f"{Decimal(cell[:-1]).scaleb(-2):f}")
    return cell


def kilo_unit_in(text: str) -> str:
    """Return "kw" or "kvar", whichever first occurs as a word in the text, or the empty string if neither does."""
    found = _KILO_IN_TEXT.search(text.lower())
    return found[0] if found else ""


class Printed(NamedTuple):
    """A number as a table prints it, and the unit that follows it (empty if there is none)."""

    number: Decimal  # keeps the digits that were printed, trailing zeros included
    unit: str

    @property
    def half_digit(self) -> Decimal:
        """Half a unit in the last printed digit, which is the largest possible rounding error."""
        return Decimal(5).scaleb(min(int(self.number.as_tuple().exponent), 0) - 1)


def read_number(text: str) -> Printed | None:
    """Parse a finite number, which may have thousands separators and a unit or % after it. Return None for other text.

    A single point or comma is read as a decimal mark. Use `DecimalMarks` to check that this is safe for a whole table.
    """
    found = _match(text)
    return _printed(found) if found else None


def _match(text: str) -> re.Match[str] | None:
    if not text.isascii() or "$" in text:
        text = text.translate(_TO_ASCII)
    return _NUMBER.fullmatch(text.strip().lower())


def _digits(found: re.Match[str]) -> str:
    """Return the matched digits with their decimal mark, and without thousands separators."""
    return found["digits"] or found["grouped"].replace(found["separator"], "")


def _printed(found: re.Match[str]) -> Printed | None:
    number = Decimal(f"{found['sign']}{_digits(found).replace(',', '.')}e{found['exponent'] or 0}")
    unit = plain_unit(found["unit"]) if found["unit"] else ""
    return Printed(number, unit) if abs(number) < _LARGEST else None


def _is_ambiguous(found: re.Match[str]) -> bool:
    """Return whether the number's only point or comma could be a decimal mark or a thousands separator, as in 1,040."""
    return not found["exponent"] and _MAY_BE_THOUSANDS.fullmatch(found["digits"] or "") is not None


def may_be_thousands(text: str) -> bool:
    """Return whether the text is a number such as 1,040, whose comma could mark thousands as well as decimals.

    This is for a single number outside a table. For the numbers of a table, use `DecimalMarks`.
    """
    found = _match(text)
    return found is not None and "," in text and _is_ambiguous(found)


class DecimalMarks:
    """Parses the numbers of one table, and afterwards reports those that are ambiguous, such as 1,040 or 41.000.

    The point or comma in such a number is accepted as a decimal mark if other numbers clearly use it as one, and none
    uses the other mark. If no number shows either mark, the table's delimiter decides: semicolons imply decimal commas,
    and any other delimiter implies decimal points.
    """

    def __init__(self, delimiter: str = "") -> None:
        self._default_mark = "," if delimiter == ";" else "."
        self._seen_marks: set[str] = set()
        # For "." and for ",", the place and text of the first number in which it may mark decimals or thousands.
        self._first_ambiguous: dict[str, str] = {}
        # The place and text of the first number such as 1,040 whose quantity, like a voltage in p.u., never reaches
        # 1,000. Its comma is taken as a decimal mark, and is reported only if other numbers use decimal points.
        self._small_with_comma = ""

    def read(self, cell: str, place: str, *, may_be_large: bool = True) -> Printed | None:
        """Parse a cell and record which decimal mark it uses. Return None if the cell is not a number.

        `may_be_large` is false for a quantity that never reaches 1,000, such as a voltage in per unit.
        """
        if (found := _match(cell)) is None:
            return None
        digits = _digits(found)
        mark = next((each for each in ",." if each in digits), "")
        is_ambiguous = not isinstance(cell, StoredNumber) and _is_ambiguous(found)
        if is_ambiguous and may_be_large:
            self._first_ambiguous.setdefault(mark, f"{place}: '{cell}'")
        elif is_ambiguous and mark == ",":
            self._small_with_comma = self._small_with_comma or f"{place}: '{cell}'"
        if mark and not (is_ambiguous and may_be_large):
            self._seen_marks.add(mark)
        return _printed(found)

    def findings(self) -> list[str]:
        """Return an error message for the point, and for the comma, if it may mark either decimals or thousands.

        Call this after all the table's cells have been read.
        """
        decimal_marks = self._seen_marks or {self._default_mark}
        ambiguous = [doubt for mark, doubt in self._first_ambiguous.items() if decimal_marks != {mark}]
        if self._small_with_comma and "." in decimal_marks:
            ambiguous.append(self._small_with_comma)
        return [
            f"{doubt} may have a decimal mark or a thousands separator. "
            "Write all numbers with a decimal point, and with no separator."
            for doubt in ambiguous
        ]


def is_number(text: str) -> bool:
    """Return whether the text is a number.

    A percentage is not counted, since it is often a heading or a case's name.
    """
    found = _match(text)
    return found is not None and found["unit"] != "%"


def is_data_number(text: str) -> bool:
    """Return whether the text is a number other than plain digits, which might be just a row or run number."""
    return is_number(text) and not text.isdigit()


def is_unit(text: str) -> bool:
    return _UNIT_IN_TEXT.fullmatch(text.lower().strip("()[] ")) is not None


def plain_unit(text: str) -> str:
    """Return the unit in its canonical spelling. A placeholder such as "-" gives the empty string."""
    unit = re.sub(r"^in\s|[^\w%]|_", "", text.lower().strip())
    return _UNIT_SYNONYMS.get(unit, unit)


def without_units(text: str) -> str:
    return _UNIT_IN_TEXT.sub("", text.lower())


def units_in(text: str) -> set[str]:
    return {plain_unit(unit) for unit in _UNIT_IN_TEXT.findall(text.lower())}
