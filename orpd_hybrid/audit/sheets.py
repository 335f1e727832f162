"""A solution file as rows of text cells: from delimited text, from pasted text or from a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from orpd_hybrid.audit.names import Names
from orpd_hybrid.audit.printed import is_number
from orpd_hybrid.errors import InputError

MOST_BYTES = 5_000_000
MOST_UNPACKED_BYTES = 20_000_000
MOST_CELLS = 500_000
SPACES = " "  # as a delimiter: any run of white space, so an empty cell leaves no trace

_DELIMITERS = ("\t", ";", "|", "&", ",", SPACES)
_SAMPLE_CHARACTERS = 30_000
_MOST_WORDS_IN_A_NAME = 8
_WORD = re.compile(r"[(\[][^()\[\]]{0,40}[)\]](?=[\s:=]|$)|[^\s:=]+")
_LATEX_RULE = re.compile(r"\\\\|\\(?:hline|toprule|midrule|bottomrule)")
# Papers set their own method's column in bold.
_EMPHASIS = re.compile(
    r"(?:\\(?:textbf|mathbf|boldsymbol|bm|textit|emph|underline)\{|\{\\(?:bfseries|bf|it)\b)"
    r"((?:[^{}\n]|\{[^{}\n]{0,80}\}){0,200})\}|\*\*([^*\n]{1,200})\*\*|\\(?:bfseries|bf)\b"
)


class Row(NamedTuple):
    number: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]
    line: str = ""  # kept where white space is the delimiter

    def cell(self, column: int) -> str:
        return self.cells[column] if 0 <= column < len(self.cells) else ""


class Sheet(NamedTuple):
    title: str
    rows: list[Row]  # without the blank ones
    delimiter: str = ""


def text_sheet(path: Path, text: str, names: Names) -> Sheet:
    """Split by whichever delimiter brings out the most controls."""

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = list(_split(text[:_SAMPLE_CHARACTERS], delimiter, names))
        counts = [sum(map(names.is_control, row.cells)) for row in rows]
        return sum(counts), any(n and any(map(is_number, row.cells)) for n, row in zip(counts, rows, strict=True))

    text = _EMPHASIS.sub(r"\1\2", _LATEX_RULE.sub("", text))
    delimiter = max((each for each in _DELIMITERS if each in text or each == SPACES), key=merit)
    if delimiter == SPACES:  # counted first, since finding the names among the words is slow
        _require_few(path, len(text.split()))
    rows = _filled(path, _split(text, delimiter, names))
    widths = {len(row.cells) for row in rows if any(map(names.is_control, row.cells))}
    if delimiter == "\t" and len(widths) > 1 and all(sum(map(bool, row.cells)) <= 2 for row in rows):
        rows = [Row(row.number, list(filter(None, row.cells))) for row in rows]  # tabs that only line the values up
    return Sheet("", rows, delimiter)


def _split(text: str, delimiter: str, names: Names) -> Iterator[Row]:
    lines = text.split("\n")
    if delimiter == SPACES:
        yield from (Row(number, _words(line, names), line) for number, line in enumerate(lines, 1))
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    done = 0
    try:
        for cells in reader:
            yield Row(done + 1, [_bare(cell) for cell in cells])
            done = reader.line_num
    except csv.Error:  # a stray quotation mark
        for number, line in enumerate(lines[done:], done + 1):
            yield Row(number, [_bare(cell) for cell in line.split(delimiter)])


def _bare(cell: str) -> str:
    """Without the marks with which spreadsheets keep a cell as text."""
    return " ".join(cell.split()).removeprefix('="').strip("\"'\ufeff")


def _words(line: str, names: Names) -> list[str]:
    """The line's words, with those of one name kept together, and brackets kept with the word before them."""
    words = [bare for word in _WORD.findall(line) if (bare := _bare(word.rstrip(",;")))]
    cells: list[str] = []
    at = 0
    while at < len(words):
        count = _words_in_name(words[at : at + _MOST_WORDS_IN_A_NAME], names)
        cell = " ".join(words[at : at + count])
        if cell[0] in "([" and cells and not is_number(cells[-1]) and cells[-1][0] not in "([":
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
        at += count
    return cells


def _words_in_name(words: list[str], names: Names) -> int:
    if words[0][0].isalpha() or words[0][0] in "$\\":
        for count in range(len(words), 1, -1):
            label = " ".join(words[:count])
            # In "T11 1" the last number is the value, and in "T11 -" the dash stands for one.
            if not re.search(r"[\d)\]] \d|[^\w.)\]}$]$", label) and names.read(label):
                return count
    return 1


def _filled(path: Path, rows: Iterable[Row]) -> list[Row]:
    kept, count = [], 0
    for row in rows:
        count += max(len(row.cells), 1)
        _require_few(path, count)
        if any(row.cells):
            kept.append(row)
    return kept


def _require_few(path: Path, cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{path}: more than {MOST_CELLS:,} cells. Copy the solution into a file of its own.")


def workbook_sheets(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MOST_UNPACKED_BYTES:
            raise InputError(
                f"{path}: it unpacks to {unpacked / 1e6:.0f} MB, past the limit of {MOST_UNPACKED_BYTES / 1e6:g} MB. "
                "Copy the solution into a workbook of its own."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = [Sheet(sheet.title, []) for sheet in book.worksheets]
            for row in _filled(path, _workbook_rows(book)):
                next(sheet for sheet in sheets if sheet.title == row.line).rows.append(row._replace(line=""))
        return sheets
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, none of them documented
        raise InputError(f"{path}: this is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _workbook_rows(book: Any) -> Iterator[Row]:
    """Each with its sheet's title as its `line`, so that one limit covers all the sheets."""
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write a wrong size
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield Row(number, [_shown(cell) for cell in cells], sheet.title)


def _shown(cell: Any) -> str:
    """The whole stored value, with the trailing zeros that its number format shows."""
    if cell.value is None:
        return ""
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return _bare(str(cell.value))
    number, zeros = Decimal(repr(cell.value)), re.search(r"\.(0{1,30})(?![0E%])", cell.number_format or "")
    if zeros and number.is_finite() and len(zeros[1]) > -int(number.as_tuple().exponent):
        return f"{number:.{len(zeros[1])}f}"
    return repr(cell.value)
