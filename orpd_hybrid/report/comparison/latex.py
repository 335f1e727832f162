"""Converts tables to LaTeX that fits a page of one or two columns."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from orpd_hybrid.util.tables import Table

_MAX_ROWS_PER_PAGE = 40
# These widths are in characters, with the gaps between the table's columns. A wider table spans both of a page's
# columns. It is split where it would shrink too far or, as a longtable cannot shrink, pass the margin of an article.
_MAX_COLUMN_WIDTH = 62
_MAX_FLOAT_WIDTH = 125
_MAX_LONGTABLE_WIDTH = 86
_GAP_WIDTH = 1.5
_PACKAGES = r"% Needs \usepackage{booktabs,graphicx,longtable}, and \usepackage[T1]{fontenc} for some accents."
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
# A longtable cannot be set in two columns, so it gets pages of its own there.
_ONE_COLUMN = r"\let\orpdcolumns\relax\csname if@twocolumn\endcsname\onecolumn\let\orpdcolumns\twocolumn\fi"
_NARROW_GAPS = r"\setlength{\tabcolsep}{3pt}"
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


def to_latex(table: Table, fixed_columns: int = 1) -> str:
    """Return a LaTeX table, or a longtable if the rows do not fit on one page.

    A table that is too wide becomes several, each of which repeats the first `fixed_columns` columns.
    """
    is_long = len(table.rows) > _MAX_ROWS_PER_PAGE
    widths = [max(map(len, column)) + _GAP_WIDTH for column in zip(table.header, *table.rows, strict=True)]
    parts = list(_parts(widths, fixed_columns, _MAX_LONGTABLE_WIDTH if is_long else _MAX_FLOAT_WIDTH))
    lines = [_PACKAGES]
    for order, columns in enumerate(parts, start=1):
        words = [table.caption, f"Part {order} of {len(parts)}." if len(parts) > 1 else "", table.note]
        caption = rf"\caption{{{escaped(' '.join(filter(None, words)))}}}"
        align = "".join(table.align[column] for column in columns)
        head = [r"\toprule", " & ".join(escaped(table.header[column]) for column in columns) + r" \\", r"\midrule"]
        body = [" & ".join(_cell(table, row, column) for column in columns) + r" \\" for row in range(len(table.rows))]
        body.append(r"\bottomrule")
        settings = _NARROW_GAPS + _stand_ins("".join([caption, *head, *body]))
        if is_long:
            lines += [r"{\scriptsize" + settings + _ONE_COLUMN, rf"\begin{{longtable}}{{{align}}}", caption + r" \\"]
            lines += [*head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}\orpdcolumns}"]
        else:
            kind = "table*" if sum(widths[column] for column in columns) > _MAX_COLUMN_WIDTH else "table"
            lines += [rf"\begin{{{kind}}}[tp]", r"\centering\footnotesize" + settings, caption, _SHRINK_TO_FIT]
            lines += [rf"\begin{{tabular}}{{{align}}}", *head, *body, r"\end{tabular}}", rf"\end{{{kind}}}"]
    return "\n".join([*lines, ""])


def _parts(widths: Sequence[float], fixed_columns: int, most: float) -> Iterator[list[int]]:
    """Yield the columns of each part of a table, such that a part is at most `most` wide or has only one new column."""
    columns = list(range(fixed_columns))
    for column in range(fixed_columns, len(widths)):
        if len(columns) > fixed_columns and sum(widths[each] for each in [*columns, column]) > most:
            yield columns
            columns = list(range(fixed_columns))
        columns.append(column)
    yield columns


def _cell(table: Table, row: int, column: int) -> str:
    text = escaped(table.rows[row][column])
    if table.align[column] == "r" or text == "+/=/-":
        text = "--" if text == "-" else _MINUS.sub("$-$", text)
    return rf"\textbf{{{text}}}" if table.marks.get((row, column)) == "best" else text


def _stand_ins(text: str) -> str:
    """Return commands that define those characters of the text that pdfLaTeX does not know, and would stop at.

    They change nothing in a document that can print the character.
    """
    characters = sorted(character for character in set(text) if not character.isascii())
    return "".join(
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
