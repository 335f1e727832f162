"""Reads a MATPOWER `.m` case. The file is parsed, never executed."""

import re
from pathlib import Path

import numpy as np

from orpd_hybrid.arrays import Floats
from orpd_hybrid.errors import InputError
from orpd_hybrid.files import read_text
from orpd_hybrid.network.matpower_case import MatpowerCase

MOST_BYTES = 200_000_000

_COMMENT = re.compile(r"('[^'\n]*')|%.*")
_STATEMENT = re.compile(r"function\b.*|mpc\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[-+.\deE]+)[ \t]*(?:;|$)", re.M)
_GAP = re.compile(r"\s*")


def read_case(path: Path) -> MatpowerCase:
    text = _COMMENT.sub(lambda found: found[1] or "", read_text(path, MOST_BYTES))
    fields: dict[str, tuple[str, int]] = {}
    position = 0
    while (position := _GAP.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line = text.count("\n", 0, position) + 1
        statement = _STATEMENT.match(text, position)
        if statement is None or statement[1] == "dcline":
            raise InputError(f"{path}, line {line}: this statement is not supported. Keep to plain AC tables.")
        fields[statement[1]] = statement[2], line
        position = statement.end()
    tables = []
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields:
            raise InputError(f"{path}: mpc.{name} is missing. Give a MATPOWER case of format version 2.")
        tables.append(_matrix(*fields[name], path))
    return MatpowerCase(str(path), float(tables[0].sum()), *tables[1:])


def _matrix(text: str, line: int, path: Path) -> Floats:
    rows = [cells for row in re.split(r"[;\n]", text.strip("[]")) if (cells := row.replace(",", " ").split())]
    try:
        return np.array(rows, dtype=float)
    except ValueError as error:
        raise InputError(f"{path}, table at line {line}: {error}. Give rows of numbers of one length.") from None
