"""Converts tables to LaTeX that fits a page of one or two columns."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import product

from orpd_hybrid.util.tables import Table

_MAX_ROWS_PER_PAGE = 40
_MAX_SMALL_ROWS_PER_PAGE = 48  # This many fit in the smaller type of a long table.
_MAX_WAITING_FLOATS = 12  # LaTeX stops if many more tables than this wait for a page.
# These widths are in characters, with the gaps between the table's columns.
_MAX_COLUMN_WIDTH = 62  # A wider table spans both columns of a page.
_MAX_FLOAT_WIDTH = 125  # A wider table would shrink too far to be read.
_MAX_LONGTABLE_WIDTH = 80  # A longtable cannot shrink, so a wider one would pass the margin of an article.
_GAP_WIDTH = 1.5
_PACKAGES = r"% Needs \usepackage{booktabs,graphicx,longtable}, and \usepackage[T1]{fontenc} for some accents."
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
# A longtable cannot be set in two columns, so it gets pages of its own there.
_ONE_COLUMN = r"\let\orpdcolumns\relax\csname if@twocolumn\endcsname\onecolumn\let\orpdcolumns\twocolumn\fi"
_CAPTION_GAP = r"\setlength{\belowcaptionskip}{4pt}"
_MINUS = re.compile(r"^-(?=[\d.])|(?<=\()-(?=\))|(?<=\de)-(?=\d)|(?<=^\+/=/)-$")
_GREEK = re.compile("GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        **dict.fromkeys(map(chr, [*range(32), 127]), " "),
        # Braces protect the characters that have a special meaning after \\ or in the babel package.
        **{character: "{" + character + "}" for character in '[]*"`'},
    }
)


def escaped(text: str) -> str:
    return text.translate(_ESCAPES)


def to_latex(table: Table, fixed_columns: int | None = None) -> str:
    """Return the table as LaTeX. One that is too long for a page is a longtable or, if it is wide too, has parts.

    With `fixed_columns`, a very wide table has parts too, each of which repeats that many columns.
    """
    widths = [max(map(len, column)) + _GAP_WIDTH for column in zip(table.header, *table.rows, strict=True)]
    rows = range(len(table.rows))
    if len(rows) > _MAX_ROWS_PER_PAGE and sum(widths) <= _MAX_LONGTABLE_WIDTH:
        return "\n".join([_PACKAGES, *_longtable(table), ""])
    size = r"\scriptsize" if len(rows) > _MAX_ROWS_PER_PAGE else r"\footnotesize"
    pages = [rows[first : first + _MAX_SMALL_ROWS_PER_PAGE] for first in rows[::_MAX_SMALL_ROWS_PER_PAGE]] or [rows]
    parts = list(product(_column_groups(widths, fixed_columns or len(widths)), pages))
    lines = [_PACKAGES]
    for order, (columns, page) in enumerate(parts, start=1):
        part = f"Part {order} of {len(parts)}." if len(parts) > 1 else ""
        caption = _caption(table.caption, part, table.note if order == 1 else "")
        kind = "table*" if sum(widths[column] for column in columns) > _MAX_COLUMN_WIDTH else "table"
        align = "".join(table.align[column] for column in columns)
        body = [*_head(table, columns), *_body(table, page, columns)]
        lines += [rf"\begin{{{kind}}}[tp]", r"\centering" + size + _CAPTION_GAP + _settings(caption, *body), caption]
        lines += [_SHRINK_TO_FIT, rf"\begin{{tabular}}{{{align}}}", *body, r"\end{tabular}}"]
        lines.append(rf"\end{{{kind}}}" + (r"\clearpage" if order % _MAX_WAITING_FLOATS == 0 else ""))
    return "\n".join([*lines, ""])


def _longtable(table: Table) -> list[str]:
    columns = range(len(table.header))
    caption = _caption(table.caption, table.note)
    head = _head(table, columns)
    body = _body(table, range(len(table.rows)), columns)
    opening = [
        r"{\scriptsize" + _settings(caption, *head, *body) + _ONE_COLUMN,
        rf"\begin{{longtable}}{{{table.align}}}",
    ]
    heads = [caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead"]
    return [*opening, *heads, *body, r"\end{longtable}\orpdcolumns}"]


def _column_groups(widths: Sequence[float], fixed_columns: int) -> Iterator[list[int]]:
    """Yield the columns of each part of a table, such that a part is not too wide, or has only one new column."""
    columns = list(range(fixed_columns))
    for column in range(fixed_columns, len(widths)):
        if len(columns) > fixed_columns and sum(widths[each] for each in [*columns, column]) > _MAX_FLOAT_WIDTH:
            yield columns
            columns = list(range(fixed_columns))
        columns.append(column)
    yield columns


def _caption(*sentences: str) -> str:
    return rf"\caption{{{escaped(' '.join(filter(None, sentences)))}}}"


def _head(table: Table, columns: Sequence[int]) -> list[str]:
    return [r"\toprule", " & ".join(escaped(table.header[column]) for column in columns) + r" \\", r"\midrule"]


def _body(table: Table, rows: Sequence[int], columns: Sequence[int]) -> list[str]:
    return [*(" & ".join(_cell(table, row, column) for column in columns) + r" \\" for row in rows), r"\bottomrule"]


def _cell(table: Table, row: int, column: int) -> str:
    text = escaped(table.rows[row][column])
    if table.align[column] == "r" or text == "+/=/-":
        text = "--" if text == "-" else _MINUS.sub("$-$", text)
    return rf"\textbf{{{text}}}" if table.marks.get((row, column)) == "best" else text


def _settings(*lines: str) -> str:
    """Return the commands that precede a table with these lines.

    They define the characters that pdfLaTeX does not know and would stop at, unless the document can print them.
    """
    characters = sorted(character for character in set().union(*lines) if not character.isascii())
    return r"\setlength{\tabcolsep}{3pt}" + "".join(
        rf"\expandafter\providecommand\csname u8:\detokenize{{{each}}}\endcsname{{{_stand_in(each)}}}"
        for each in characters
    )


def _stand_in(character: str) -> str:
    """Return a Greek letter as a symbol, another letter without its accents, and anything else as its code point."""
    code = f"(U+{ord(character):04X})"
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        name = name if greek[1] == "SMALL" else name.title()
        return rf"\ifcsname {name}\endcsname\ensuremath{{\csname {name}\endcsname}}\else{code}\fi"
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return plain if plain.isalnum() else code
