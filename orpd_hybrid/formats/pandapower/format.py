"""Implements the NetworkFormat interface for pandapower nets."""

import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.operation.outage import NamedElement, Outage, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.formats.base import NetworkFormat, Variation
from orpd_hybrid.formats.inputs import flattened
from orpd_hybrid.formats.pandapower import states
from orpd_hybrid.formats.pandapower.files.net_file import NetFile, copy_net, read_net
from orpd_hybrid.formats.pandapower.network.machines import MACHINES, controlled_rows
from orpd_hybrid.formats.pandapower.network.net import MODELLED
from orpd_hybrid.formats.pandapower.replay import PandapowerReplay
from orpd_hybrid.formats.pandapower.study.editor import RATED_TABLES
from orpd_hybrid.formats.pandapower.study.system import pandapower_system
from orpd_hybrid.formats.template_lines import SHUNT_STEP_LINE, TAP_STEP_LINE, control_list, device_group, example_bus
from orpd_hybrid.study.schema import Study


class Pandapower(NetworkFormat):
    """The network format of pandapower nets, which may be objects in memory or JSON or Excel files."""

    name = "pandapower net"
    suffixes = (".json", ".xlsx")
    unsupported_keys = MappingProxyType(
        {
            "branches.rating_mva": "Use max_loading_percent, by table and index",
            "branches.angle_limits": "Remove it: a net states no limits on angle differences",
            **{f"branches.{key}": "Change the net's own tables" for key in ("r_pu", "x_pu", "b_pu")},
            **{f"loads.{key}": "Change the net's own tables" for key in ("p_mw", "q_mvar")},
            "shunt_model": "Remove it: in a net, a fixed injection is an sgen",
            "taps.branches": "Use trafo or trafo3w, by index",
        }
    )

    def read(self, path: Path) -> NetFile:
        return read_net(path)

    def from_memory(self, given: Any) -> tuple[str, NetFile] | None:
        if "pandapower" not in sys.modules or not isinstance(given, sys.modules["pandapower"].pandapowerNet):
            return None
        name = (given.get("name").strip() if isinstance(given.get("name"), str) else "") or "net"
        return name, copy_net(given, name)

    def inputs(self, network: NetFile) -> dict[str, object]:
        parts = flattened(network)
        tables = {name: _input_columns(name, table) for name, table in parts.pop("tables").items()}
        options = parts.pop("options")
        return parts | tables | options

    def system(self, network: NetFile, study: Study, place: str) -> System:
        return pandapower_system(network, study, place)

    def variation(self, network: NetFile, base: System, headings: Sequence[str], findings: list[str]) -> Variation:
        return states.NetVariation(network, base, headings, findings)

    def outages(self, system: System) -> dict[OutageKey, Outage | str]:
        return states.outages(system)

    def named_elements(self, system: System) -> list[NamedElement]:
        return states.named_elements(system)

    def converter_nodes(self, system: System) -> Iterable[int]:
        replay = system.replay
        assert isinstance(replay, PandapowerReplay)
        nodes = np.concatenate([replay.topology.held_nodes(replay.net, m) for m in MACHINES if not m.is_generator])
        return nodes[nodes >= 0].tolist()

    def template(self, system: System) -> dict[str, Iterable[str]]:
        generators = ["mva_limits = false  # true: each sgen keeps within its sn_mva"]
        return {"generators": generators, "branches": _ratings(system), "devices": _devices(system)}

    def rating_table(self, branch: ElementId) -> str | None:
        return f"branches.max_loading_percent.{branch.table}" if branch.table in RATED_TABLES else None


def _input_columns(name: str, table: pd.DataFrame) -> dict[str, object]:
    """Return the table's index and the columns that are hashed to detect a later change to the network.

    Labels such as `name` are left out, and an empty column counts as absent.
    """
    columns: dict[str, object] = {"": table.index.to_numpy()}
    modelled = " ".join(MODELLED[name]).split()
    for column, cells in table.items():
        if column in ("name", "zone") or cells.isna().all():
            continue
        if column in MODELLED[name].words.split():
            columns[str(column)] = [each if isinstance(each, str) else "" for each in cells]
            continue
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        # A column that is not modelled and holds only zeros is not hashed, because a newer pandapower may add such a
        # column to an unchanged net.
        if column in modelled or np.nan_to_num(numbers).any():
            columns[str(column)] = numbers
    return columns


def _ratings(system: System) -> Iterator[str]:
    """Yield the lines of a study template that show the net's branch ratings."""
    yield "impedance_ratings = false  # true: each impedance keeps within its sn_mva"
    yield ""
    yield "[branches.max_loading_percent]  # by table and index, as in line.3 = 120; 0 means none"
    yield "# default = 100  # for the lines and transformers that have none"
    limits = system.limits
    assert limits.rated_current is not None
    ends = zip(system.grid.branches.ids, limits.current_max.min(axis=1), limits.rated_current.min(axis=1), strict=True)
    percent = {f"{each.table}.{each.number}": 100 * limit / rated for each, limit, rated in ends if np.isfinite(limit)}
    yield from (f"# {key} = {limit:.10g}" for key, limit in percent.items())


def _devices(system: System) -> Iterator[str]:
    """Yield the lines of a study template that list the net's taps, shunts and inverters."""

    def listed(table: str, kind: Kind) -> list[str]:
        return control_list(table, system, kind, table)

    trafo = next((branch.number for branch in system.grid.branches.ids if branch.table == "trafo"), 0)
    taps = listed("trafo", Kind.TAP) + listed("trafo3w", Kind.TAP)
    ratio = "ratio = [0.90, 1.10]  # replaces the tap changers; to narrow their own ranges instead: tap_pos = [-2, 2]"
    yield from device_group("taps", taps, f"trafo = [{trafo}]", ratio, TAP_STEP_LINE)
    yield ""
    supplied = "q_mvar = [0, 10]  # replaces the banks, in Mvar supplied: a capacitor is positive here"
    yield from device_group("shunts", listed("shunt", Kind.SHUNT), example_bus(system), supplied, SHUNT_STEP_LINE)
    yield ""
    inverters = listed("sgen", Kind.INJECTION) + listed("storage", Kind.STORAGE)
    if inverters:
        yield from (*device_group("sgens", inverters, "", "q_mvar = [-1, 1]"), "")
    replay = system.replay
    assert isinstance(replay, PandapowerReplay)
    usable = (replay.topology.nodes(replay.net, "sgen") >= 0) & (replay.net.numbers("sgen", "scaling") != 0)
    usable &= ~controlled_rows(replay.net, "sgen", system.controls, Kind.INJECTION)
    if others := [str(index) for index in replay.net["sgen"].index[usable]]:
        yield "# [[sgens]]  # the inverters that are no controls. To use them, remove the # from this group's lines"
        yield from (f"# {line}" for line in textwrap.wrap(f"sgen = [{', '.join(others)}]", 116))
        yield "# power_factor = 0.95  # or within_sn_mva = true, or q_mvar = [-1, 1]"
