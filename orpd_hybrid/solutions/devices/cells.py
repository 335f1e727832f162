"""Splits a line of a table of devices into cells, and a cell such as "13, 24, 30" or "450 (12)" into values."""

import re

from orpd_hybrid.solutions.devices.labels import Part, read_device_label
from orpd_hybrid.solutions.labels import is_summary
from orpd_hybrid.tables.numbers import is_number, is_unit
from orpd_hybrid.tables.sheet import bare

_DASHES = r"\-\u2010-\u2015\u2212"
_BLANK = re.compile(rf"[{_DASHES}]*|n/?[ar]|nan|none", re.I)
_AMOUNT = rf"[{_DASHES}+]?\.?\d(?:[\d.,]{{0,40}}\d)?(?:e[-+]?\d+)?(?: ?(?:[km](?:w|var|va)\b|%|lag\w*|lead\w*))?"
_BUS = r"(?:(?:at )?(?:bus|node) ?)?"
_PAIR = rf"({_BUS}{_AMOUNT}) ?(?:\(({_BUS}{_AMOUNT})\)|(?:@|at) ?({_BUS}\d+))"
_PAIRS = re.compile(_PAIR, re.I)
_ITEM = rf"(?:\[?{_AMOUNT}(?: ?\({_BUS}{_AMOUNT}\)| ?@ ?\d+| at bus \d+)?\]?|unity)"
# In a line that is split at white space, this matches one cell of values, which may be a whole list.
_VALUES = re.compile(
    rf"(?<![^\s:=])({_ITEM}(?:(?:[,;] | ?/ ?|;|,? and |(?<=\d)[{_DASHES}](?=\d)){_ITEM})*|[{_DASHES}]+)[,;]?(?!\S)",
    re.I,
)
_NUMBERED = re.compile(r"\b(dg|cap|capacitor|unit|site|device|case|scenario) (\d{1,2})(?= [^\W\d]|  |:|$)", re.I)
_CITED = re.compile(r"([A-Za-z]{1,30}) (\[\d{1,3}\])")  # This matches a method with its citation, as in "GA [12]".
_WORD = re.compile(r"[^\s(\[]+(?: ?[(\[][^()\[\]]{0,40}[)\]])*|\S+")
_SEPARATORS = (r"\s*;\s*", r"\s*/\s*", r",? and |, | & ", r" (?![a-zA-Z%])", ",", rf"(?<=\d)[{_DASHES}]")
_QUALIFIER = re.compile(r"(?i)total|real|active|reactive|power|p|min\w*\.?|max\w*\.?|loss|%")
_MAX_WORDS_IN_A_LABEL = 6


def is_blank(cell: str) -> bool:
    return _BLANK.fullmatch(cell) is not None


def has_values(cell: str) -> bool:
    """Return whether the cell starts with a number, and is no heading such as "3 DGs"."""
    is_a_heading = re.fullmatch(r"(?i)\d+\W?(?![km]va$)[a-z ]+", cell)
    return is_number(cell) or bool(re.match(r"(?i)\W{0,2}\d|unity$", cell) and not is_a_heading)


def places_in(cell: str, is_on_line: bool) -> list[str]:
    """Split a list of places. A dash parts two buses, but joins the two ends of a line."""
    text = re.sub(r"(?i)\b(?:at|bus|node)\b|[\[\]{}()]", " ", cell)
    if is_on_line:
        text = re.sub(rf"\s*[{_DASHES}]\s*", "-", text)
    dashes = "" if is_on_line else rf"|(?<=\d)\s*[{_DASHES}]"
    places = re.split(rf"(?:[,;/&\s]|and{dashes})+", text.strip(" ,;"))
    return [cell] if len(places) == 1 and is_number(cell) else places


def sizes_in(cell: str, count: int) -> list[str] | None:
    """Split a list of sizes at the first separator that gives `count` of them. Return None if none does."""
    text = cell.strip("[]{}() ,;")
    if count == 1:
        return [cell if text == cell else text] if is_number(text) or not re.search(r"\d[,;/ ]+\d", text) else None
    splits = (re.split(separator, text) for separator in _SEPARATORS)
    return next((each for each in splits if len(each) == count), None)


def pairs_in(cell: str) -> list[tuple[str, str]]:
    """Return the two halves of each pair in a cell such as "450 (12), 600 (24)", or [] if it holds anything else."""
    if len(cell) > 2000 or re.sub(r"[\s,;/]|and", "", _PAIRS.sub("", cell)):
        return []
    return [(first, second or f"bus {at}") for first, second, at in _PAIRS.findall(cell)]


def device_words(line: str) -> list[str]:
    """Split a line at white space, but keep each label and each list of values together."""
    line = _CITED.sub(lambda found: found[0] if read_device_label(found[1]) else found[1] + found[2], line)
    parts = _VALUES.split(_NUMBERED.sub(r"\1\2", line))
    cells: list[str] = []
    for at, part in enumerate(parts):
        texts = [text for piece in re.split(r"\s{2,}|\t", part) if (text := bare(piece).strip(":= "))]
        is_header = len(parts) == 1 and len(texts) == 1
        if at % 2:
            cells.append(part)
        else:
            cells += _labels(texts[0]) if is_header else texts
    return cells


def _labels(text: str) -> list[str]:
    """Split a line of headings, such as "Method Bus no. Size (kW) Power loss (kW)", into its labels."""
    words = _WORD.findall(text)
    labels = []
    at = 0
    while at < len(words):
        longest = range(min(_MAX_WORDS_IN_A_LABEL, len(words) - at), 1, -1)
        count = next((count for count in longest if _is_one_label(words[at : at + count], words[at + count :])), 1)
        labels.append(" ".join(words[at : at + count]))
        at += count
    return labels


def _is_one_label(words: list[str], following: list[str]) -> bool:
    if any(word[-1] in ")]" or is_unit(word) for word in words[:-1]):
        return False
    if all(_QUALIFIER.fullmatch(word) for word in words[:-1]) and (
        is_summary(words[-1]) or "volt" in words[-1].lower()
    ):
        return True
    if following and is_summary(following[0]) and words[-1].lower() in ("power", "real", "active"):
        return False
    if any(word.lower() in ("no", "no.", "#") for word in words[:-1]):
        return False
    parts = [label.part for word in words if (label := read_device_label(word)) and label.part != Part.NAME]
    if read_device_label(" ".join(words)):
        # In "Bus kvar" and in "Bus DG size", two labels stand side by side.
        last = read_device_label(words[-1])
        starts_another = bool(last and last.part == Part.NAME and last.kind and parts)
        return (len(set(parts)) <= 1 or words[-1].lower() == "factor") and not starts_another
    return False
