"""Reads the names in a MATPOWER case for display. The format has no bus coordinates."""

import re
import zlib

from orpd_hybrid.core.appearance import Appearance
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.formats.matpower.case import BUS_I, MatpowerCase
from orpd_hybrid.util.files import decode

_PIECE = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+"|%.*+"""  # matches a quoted string or a comment
_BUS_NAMES = re.compile(rf"^[ \t]*+\w+\.bus_name\s*=\s*\{{((?:{_PIECE}|[\s;,])*+)\}}", re.M)


def appearance(case: MatpowerCase) -> Appearance:
    """Return an imported file's names, or those in a `.m` file's literal list `mpc.bus_name` if it names every bus."""
    if case.suffix != ".m" or not case.packed_file:
        return Appearance(case.imported.names)
    lists = _BUS_NAMES.findall(decode(zlib.decompress(case.packed_file), case.place)[0])
    quoted = [piece for piece in re.findall(_PIECE, lists[-1]) if piece[0] != "%"] if lists else []
    if len(quoted) != len(case.bus):
        return Appearance()
    buses = (ElementId("bus", int(number)) for number in case.bus[:, BUS_I])
    return Appearance({bus: text[1:-1].replace(2 * text[0], text[0]) for bus, text in zip(buses, quoted, strict=True)})
