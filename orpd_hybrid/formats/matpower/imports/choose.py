"""Chooses the reader for a network file, by its suffix and then by its content. Readers are imported on demand."""

import re
import zipfile
from pathlib import Path

from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.base import refuse_tables
from orpd_hybrid.formats.matpower import file as matpower_file
from orpd_hybrid.formats.matpower.case import MatpowerCase
from orpd_hybrid.study.schema import Tables
from orpd_hybrid.util.files import plain_text, read_bytes, read_text

IMPORTS = (
    "PSS/E RAW (.raw)",
    "IEEE Common Data Format (.cdf, .cf, .txt or .dat)",
    "PYPOWER (.py)",
    "bus and line tables (.m, .csv, .tsv, .txt, .dat or .xlsx)",
)
# This size limit applies to PSS/E RAW and IEEE Common Data Format files. The other readers have limits of their own.
MAX_BYTES = 100_000_000
_SUFFIXES = (".raw", ".cdf", ".cf", ".txt", ".dat", ".py", ".csv", ".tsv")
_MATPOWER = re.compile(
    r"^[^%#\n]{0,200}?(?:\bmpc\.\w|\w\.(?:gen|branch) *=|function *\[(?:[^,\]\n]{1,60},){3}[^\n]{0,200}?\bbranch\b)",
    re.M,
)
_CDF = re.compile(r"^[ \t]*BUS DATA FOLLOW", re.M | re.I)
_RAW = re.compile(r"^[ \t]*0[ \t]*/[ \t]*END OF BUS DATA", re.M | re.I)
_SHEET_NAME = re.compile(rb"""<(?:\w+:)?sheet\s[^>]{0,500}?name=["']([^"']*)""")
_MAX_INDEX_BYTES = 1_000_000


def is_importable(path: Path) -> bool:
    """Return whether an importer may read this file. A workbook with pandapower's own sheet names is not imported."""
    if path.suffix.lower() != ".xlsx":
        return path.suffix.lower() in _SUFFIXES
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as index:
            titles = set(_SHEET_NAME.findall(index.read(_MAX_INDEX_BYTES)))
    # A damaged archive can raise any exception. It is left to the pandapower reader, which reports it.
    except Exception:
        return False
    return bool(titles) and not titles & {b"parameters", b"dtypes", b"ext_grid"}


def read_any(path: Path, tables: Tables) -> MatpowerCase:
    """Read a network file as a MatpowerCase. A file in no standard format is read as plain bus and line tables."""
    suffix = path.suffix.lower()
    if suffix in (".m", ".mat"):
        try:
            case = matpower_file.read_case(path)
        except InputError:
            if suffix == ".mat" or _MATPOWER.search(read_text(path, matpower_file.MAX_BYTES)):
                raise
        else:
            refuse_tables(path, tables, "a MATPOWER case")
            return case
    elif suffix == ".py":
        from orpd_hybrid.formats.matpower.imports.pypower import read_pypower

        refuse_tables(path, tables, "a PYPOWER case")
        return read_pypower(path)
    elif suffix not in (".xlsx", ".csv", ".tsv"):
        data = read_bytes(path, MAX_BYTES)
        text = plain_text(data, str(path))[0].replace("\x1a", "")  # Remove DOS's end-of-file character.
        if suffix == ".raw" or _RAW.search(text):
            from orpd_hybrid.formats.matpower.imports.raw.convert import read_raw

            refuse_tables(path, tables, "a PSS/E RAW file")
            return read_raw(text, str(path), data)
        if suffix in (".cdf", ".cf") or _CDF.search(text):
            from orpd_hybrid.formats.matpower.imports.cdf import read_cdf

            refuse_tables(path, tables, "in IEEE Common Data Format")
            return read_cdf(text, str(path))
    from orpd_hybrid.formats.matpower.imports.bus_line_tables.convert import read_tables

    return read_tables(path, tables)
