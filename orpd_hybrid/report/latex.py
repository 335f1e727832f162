"""Tables as LaTeX, for the booktabs package."""

from orpd_hybrid.report.exhibits import Table

_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
        **{character: "{" + character + "}" for character in '[]*"`'},  # which mean something after \\ or in babel
    }
)


def escaped(text: str) -> str:
    return text.translate(_ESCAPES)


def to_latex(table: Table) -> str:
    def cell(text: str, row: int, column: int) -> str:
        text = escaped(text)
        if table.align[column] == "r" and text.startswith("-"):
            text = "--" if text == "-" else "$-$" + text[1:]
        return rf"\textbf{{{text}}}" if table.marks.get((row, column)) == "best" else text

    body = [[cell(text, row, column) for column, text in enumerate(cells)] for row, cells in enumerate(table.rows)]
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{escaped(f'{table.caption} {table.note}'.strip())}}}",
        rf"\begin{{tabular}}{{{table.align}}}",
        r"\toprule",
        " & ".join(map(escaped, table.header)) + r" \\",
        r"\midrule",
        *(" & ".join(cells) + r" \\" for cells in body),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
