"""Loads a pandapower net and keeps its original file, so that writing back changes as little as possible."""

import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.islands.tables import empty_net
from orpd_hybrid.formats.pandapower.files.controllers import Controller, read_controllers
from orpd_hybrid.formats.pandapower.files.costs import CostRow, read_costs
from orpd_hybrid.formats.pandapower.files.excel import patch_excel, read_excel
from orpd_hybrid.formats.pandapower.files.json import patch_json, read_json
from orpd_hybrid.formats.pandapower.network.net import MODELLED, CellChange, Net
from orpd_hybrid.formats.pandapower.network.validation import validated_net
from orpd_hybrid.util.files import read_bytes, read_text

MAX_BYTES = {".json": 500_000_000, ".xlsx": 100_000_000}
_NET_SETTINGS = ("sn_mva", "f_hz", "user_pf_options")


@dataclass(frozen=True, eq=False)
class NetFile:
    """A validated net with its controllers, its costs, and the file that it came from."""

    net: Net
    controllers: tuple[Controller, ...]  # Only the controllers that are in service.
    costs: tuple[CostRow, ...]
    suffix: str
    # The original file's content, compressed. It is None for a net in memory that pandapower cannot save as JSON.
    packed: bytes | None

    def patched(self, changes: Sequence[CellChange], results: Mapping[str, pd.DataFrame], converged: bool) -> bytes:
        """Return the original file's content with these changes and these result tables."""
        assert self.packed is not None
        content = zlib.decompress(self.packed)
        if self.suffix == ".xlsx":
            return patch_excel(content, changes, results, converged)
        return patch_json(content.decode(errors="surrogatepass"), changes, results, converged)


def read_net(path: Path) -> NetFile:
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        return parse_net(read_bytes(path, MAX_BYTES[suffix]), suffix, str(path))
    return parse_net(read_text(path, MAX_BYTES[suffix]).encode(), suffix, str(path))


def parse_net(content: bytes, suffix: str, place: str) -> NetFile:
    entries = read_excel(content, place) if suffix == ".xlsx" else read_json(content.decode(), place)
    net = validated_net({**entries, **_in_current_format(entries, place)}, place)
    return NetFile(
        net, read_controllers(entries.get("controller")), read_costs(entries), suffix, zlib.compress(content, 1)
    )


def copy_net(source: Any, place: str) -> NetFile:
    """Copy a pandapower net that is in memory. Its JSON is kept, to be edited when a solution is written to a file."""
    import pandapower as pp

    net = validated_net(source, place)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            packed = zlib.compress(pp.to_json(source).encode(), 1)
    except Exception:  # User objects in the net can raise anything here, and only writing back needs the JSON.
        packed = None
    return NetFile(net, read_controllers(source.get("controller")), read_costs(source), ".json", packed)


def _in_current_format(entries: dict[str, Any], place: str) -> dict[str, Any]:
    """Return the modelled tables in pandapower's current format, converting an old file as its loader does."""
    import pandapower as pp
    from packaging.version import InvalidVersion, Version

    net = empty_net()
    net.update({key: str(entries[key]) for key in ("version", "format_version") if key in entries})
    try:
        version = min(Version(net.version.split(".dev")[0]), Version(net.format_version))
    except InvalidVersion as error:
        raise InputError(f"{place}: {error}. Save the net again with pandapower.") from None
    current = Version(pp.__format_version__)
    if not Version("2") <= version <= current:
        remedy = "Update pandapower" if version > current else "Load it in pandapower and save it again"
        raise InputError(f"{place}: its format is pandapower's {version}; 2.0 to {current} are read. {remedy}.")
    net.update({key: entries[key] for key in _NET_SETTINGS if key in entries})
    for name in MODELLED:
        if isinstance(table := entries.get(name), pd.DataFrame):
            net[name] = table.assign(geo=None) if name in ("bus", "line") else table.copy()
        elif name in entries:
            raise InputError(f"{place}: '{name}' is not a table. Save the net again with pandapower.")
    if version < current:
        _convert(net, place)
    return {key: net[key] for key in (*MODELLED, *_NET_SETTINGS) if key in net}


def _convert(net: Any, place: str) -> None:
    import pandapower as pp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.convert_format(net)
    except Exception as error:  # convert_format assumes well-formed tables, and can raise anything on others.
        raise InputError(
            f"{place}: pandapower cannot bring this older net up to date ({str(error)[:100]}). "
            "Load it in pandapower and save it again."
        ) from None
