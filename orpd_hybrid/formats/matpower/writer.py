"""Writes a case back by editing its original file, so that only the cells that differ change."""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orpd_hybrid.errors import InputError, VerificationError, abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.case import CURRENT_RATINGS, RAW_SUFFIX, TABLES, MatpowerCase
from orpd_hybrid.formats.matpower.file import parse
from orpd_hybrid.formats.matpower.matlab.arithmetic import Value
from orpd_hybrid.formats.matpower.matlab.mat_file import MatFile
from orpd_hybrid.formats.matpower.matlab.script import KEYWORDS, Script
from orpd_hybrid.util.arrays import Bools, Floats
from orpd_hybrid.util.files import decode, encode_like, require_writable, write_atomically

_NUMBERS_PER_LINE = 6
_HEADINGS = {
    "bus": ["% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin"],
    "gen": ["% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin"],
    "branch": ["% from to r x b rateA rateB rateC ratio angle status angmin angmax"],
    CURRENT_RATINGS: ["% 1 for each branch whose rateA is a current, as with MATPOWER's option opf.flow_lim = I"],
}


def check_destination(case: MatpowerCase, path: Path) -> None:
    """Raise InputError unless the path is writable and has the suffix of a format that the case can be written in."""
    if case.suffix == RAW_SUFFIX:
        if path.suffix.lower() not in (RAW_SUFFIX, ".m"):
            raise InputError(
                f"{path}: a network read from {case.imported.kind} is written as RAW or as a MATPOWER case. "
                "Give a name that ends in .m or .raw."
            )
    elif case.imported.kind and path.suffix.lower() != ".m":
        raise InputError(
            f"{path}: a network read from {case.imported.kind} is written as a MATPOWER case. "
            "Give a name that ends in .m."
        )
    elif path.suffix.lower() != case.suffix:
        raise InputError(
            f"{path}: a network is written in the format that it came in. Give a name that ends in {case.suffix}."
        )
    require_writable(path)


def write_case(case: MatpowerCase, path: Path) -> None:
    """Write the case as an edited copy of its original file, or as a new `.m` file if it was imported.

    Nothing is written unless the new content parses back to exactly these tables, with every other field unchanged.
    """
    check_destination(case, path)
    if case.imported.kind:
        _write_new(case, path)
        return
    data = zlib.decompress(case.packed_file)
    tables = _tables(case, "dcline")
    source = parse(data, case.suffix, case.place)
    # Put back the result columns of a solved version 1 case, which were dropped when it was read.
    for name, table in tables.items():
        tables[name] = np.hstack([table, np.asarray(source.fields[name])[:, table.shape[1] :]])
    drafts = [source.with_tables(tables)] if isinstance(source, MatFile) else _edited(source, data, tables, case.place)
    for draft in drafts:
        if _reads_as(draft, case, {**source.fields, **tables}):
            write_atomically(path, draft)
            return
    raise VerificationError(
        f"{path}: the new case does not read back as it should, so it was not written. "
        f"Write {case.place} again with MATPOWER's savecase, and please report this with the file."
    )


def replaced_limits(case: MatpowerCase, filed_gen: Floats, path: Path) -> list[str]:
    """Return a notice if a file of this case gives any generator other limits than `filed_gen`, the table as read."""
    gen = case.gen[: case.generators]
    own = filed_gen[: case.generators]
    has_other_q = (gen[:, [mp.QMIN, mp.QMAX]] != own[:, [mp.QMIN, mp.QMAX]]).any(axis=1)
    has_other_q[list(case.equipment.power_factors)] = False  # Those limits follow the output, and not the study.
    has_other_p = np.not_equal(mp.p_limits_mw(gen), mp.p_limits_mw(own)).any(axis=0)
    return [
        f"{path} has the study's {quantity} limits in place of the own limits of the generator at bus "
        f"{abridge(dict.fromkeys(gen[differs, mp.GEN_BUS].astype(int).tolist()))}."
        for quantity, differs in (("Q", has_other_q), ("P", has_other_p))
        if differs.any()
    ]


def _tables(case: MatpowerCase, *optional: str) -> dict[str, Floats]:
    return {name: table for name in (*TABLES, *optional) if (table := getattr(case, name)) is not None}


def _write_new(case: MatpowerCase, path: Path) -> None:
    """Write the case as a new `.m` file. This is for an imported network, which has no MATPOWER file to edit."""
    tables = _tables(case, "gencost", "dcline")
    if case.equipment.current_ratings:
        is_current = np.isin(np.arange(len(case.branch)), case.equipment.current_ratings)
        tables[CURRENT_RATINGS] = is_current[:, None].astype(float)
    name = path.stem if re.fullmatch(r"[A-Za-z]\w*", path.stem, re.ASCII) and path.stem not in KEYWORDS else "imported"
    lines = [f"function mpc = {name}", f"% Converted by orpd from {case.imported.kind}."]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(case.base_mva)};"]
    for field, table in tables.items():
        rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in table.tolist())
        lines += ["", *_HEADINGS.get(field, ()), f"mpc.{field} = [", *rows, "];"]
    draft = "\n".join([*lines, ""]).encode()
    if not _reads_as(draft, case, {"version": "2", "baseMVA": np.array([[case.base_mva]]), **tables}):
        raise VerificationError(
            f"{path}: the new case does not read back as it should, so it was not written. "
            f"Please report this with {case.place}."
        )
    write_atomically(path, draft)


def _reads_as(draft: bytes, case: MatpowerCase, wanted: dict[str, Value]) -> bool:
    """Return whether the file content `draft` parses to exactly the fields in `wanted`."""
    try:
        found = parse(draft, ".m" if case.imported.kind else case.suffix, case.place).fields
    except InputError:
        return False
    return found.keys() == wanted.keys() and all(_same(found[name], wanted[name]) for name in wanted)


def _same(one: Value, other: Value) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return type(one) is type(other) and one == other


def _edited(script: Script, data: bytes, tables: dict[str, Floats], place: str) -> Iterator[bytes]:
    """Yield two candidate versions of the `.m` file with these tables in it.

    The first edits cells in place wherever it can. The second only appends assignments, and is needed for a file whose
    later statements compute other values from the edited cells.
    """
    # "surrogateescape" preserves any bytes that are invalid in the detected encoding.
    text, encoding = decode(data, place, errors="surrogateescape")
    first_line_end = re.search(r"\r\n?|\n", text)
    line_end = first_line_end[0] if first_line_end else "\n"
    for in_place in (True, False):
        edits: list[tuple[int, int, str]] = []
        lines: list[str] = []
        for name, table in tables.items():
            old = np.asarray(script.fields[name])
            pending = (table != old) & ~(np.isnan(table) & np.isnan(old))
            if in_place:
                edits += _cell_edits(script, name, table, pending)
            lines += _assignments(script.variable(name), table, pending)
        if lines:
            added = ["", "", "%% optimised settings, in the units that the statements above leave", *lines, ""]
            edits.append((script.end, script.end, line_end.join(added)))
        yield encode_like(data, "".join(_spliced(text, sorted(edits))), encoding)


def _cell_edits(script: Script, name: str, table: Floats, pending: Bools) -> Iterator[tuple[int, int, str]]:
    """Yield (start, end, new text) for each `pending` cell that can be edited in place, and clear it in `pending`."""
    for row in np.flatnonzero(pending.any(axis=1)).tolist():
        spans = script.spans(name, row)
        for column in np.flatnonzero(pending[row]).tolist():
            if spans and (span := spans[column]):
                pending[row, column] = False
                yield *span, _number(table[row, column])


def _assignments(variable: str, table: Floats, pending: Bools) -> Iterator[str]:
    """Yield MATLAB statements that assign the table's values to its `pending` cells."""
    for column in np.flatnonzero(pending.any(axis=0)).tolist():
        rows = np.flatnonzero(pending[:, column])
        for first in range(0, len(rows), _NUMBERS_PER_LINE):
            some = rows[first : first + _NUMBERS_PER_LINE]
            values = "; ".join(map(_number, table[some, column]))
            yield f"{variable}([{' '.join(map(str, some + 1))}], {column + 1}) = [{values}];"


def _spliced(text: str, edits: list[tuple[int, int, str]]) -> Iterator[str]:
    """Yield the pieces of the text with the sorted (start, end, new text) edits applied."""
    copied = 0
    for start, end, new in edits:
        yield text[copied:start]
        yield new
        copied = end
    yield text[copied:]


def _number(value: float) -> str:
    """Return the shortest MATLAB text that parses back to the same number."""
    return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
