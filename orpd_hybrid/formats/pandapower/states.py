"""Builds the operating states of a pandapower net, and lists its possible outages."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from orpd_hybrid.core.controls import Controls, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.operation.outage import (
    IS_OUT_OF_SERVICE,
    IS_THE_SLACK,
    SHARES_THE_SLACK_BUS,
    NamedElement,
    Outage,
    OutageKey,
)
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import refuse_if_any, suggest
from orpd_hybrid.formats.base import Variation
from orpd_hybrid.formats.pandapower.files.net_file import NetFile
from orpd_hybrid.formats.pandapower.network.grid import LOADS, LOSS_TABLES
from orpd_hybrid.formats.pandapower.network.machines import MACHINES, q_limits
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.formats.pandapower.network.responses import load_shares
from orpd_hybrid.formats.pandapower.network.validation import validated_net
from orpd_hybrid.formats.pandapower.replay import PandapowerReplay
from orpd_hybrid.formats.pandapower.study.system import StateNet, pandapower_system
from orpd_hybrid.study.schema import Study
from orpd_hybrid.study.states.headings import LOAD_SCALE
from orpd_hybrid.util.arrays import Bools, Floats, Ints

_POWERS = ("p_mw", "q_mvar", "scaling")
# An operating state may set these Q limit columns, and a power factor in the study may then narrow them.
_Q_LIMITS = ("min_q_mvar", "max_q_mvar")
# These columns accept any finite number and change no branch, so the net need not be validated again for an operating
# state that sets only these.
_PROFILES = {*_POWERS, *_Q_LIMITS, "min_p_mw", "max_p_mw"}
# An operating state that sets one of these columns may change the net's topology.
_CONNECTIONS = ("in_service", "closed", "slack", "controllable", "z_ohm", "vn_kv")
_STEP_RANGES = {"tap_min": Kind.TAP, "tap_max": Kind.TAP, "max_step": Kind.SHUNT}
# A column whose name starts with one of these leaves the topology as it is, but an operating state that sets it may
# change what an outage does, or the discrete settings of a tap or shunt.
_OUTAGE_DATA = ("parallel", "min_vm", "max_vm", "max_loading", "const_", "slack_weight", *_STEP_RANGES)
_SAME_LIMIT = 1e-9
_EQUIVALENT_LOADS = ("motor", "ward", "xward")


class NetVariation(Variation):
    """Builds each operating state's System by changing some cells of the net, and then applying the study to it."""

    def __init__(self, file: NetFile, base: System, headings: Sequence[str], findings: list[str]) -> None:
        self._file = file
        self._headings = list(headings)
        self.rewires = np.zeros(len(headings), bool)
        cells = defaultdict(list)
        for at, heading in enumerate(headings):
            if fault := _fault(file.net, base, heading):
                findings.append(f"column '{heading}': {fault}")
            elif "." in heading:
                table, index, column = heading.split(".")
                cells[table, column].append((file.net[table].index.get_loc(int(index)), at))
                self.rewires[at] = column.startswith((*_CONNECTIONS, *_OUTAGE_DATA))
        self._cells: dict[tuple[str, str], Ints] = {key: np.array(pairs).T for key, pairs in cells.items()}
        self._only_profiles = all(column in _PROFILES for _, column in cells)
        self._moves_branches = any(
            table in (*LOSS_TABLES, "xward", "ssc") or column == "va_degree" for table, column in cells
        )
        self._same_nodes = not any(column in _CONNECTIONS for _, column in cells)
        self._varying = self._varying_cells()

    def _varying_cells(self) -> dict[tuple[str, str], pd.Index]:
        """Return the rows in which two states' nets may differ once the study is applied, by table and column."""
        net = self._file.net
        whole = {(table, "in_service") for table in (*LOSS_TABLES, "gen")}
        whole |= {(table, column) for table in ("sgen", "storage", "gen") for column in _Q_LIMITS}
        if LOAD_SCALE in self._headings:
            whole |= {(table, column) for table in LOADS for column in LOADS[table]}
        if any(each.startswith("PG") for each in self._headings):
            whole |= {("gen", column) for column in _POWERS}
        # A study writes its limits only to energised elements, and divides them among a bus's generators. The limits
        # can therefore differ between operating states whose topologies differ.
        if not self._same_nodes:
            whole |= {(table, f"{end}_vm_pu") for table in ("bus", "gen") for end in ("min", "max")}
            whole |= {("ext_grid", column) for column in _Q_LIMITS} | {("gen", column) for column in _POWERS}
        varying = {(table, column): net[table].index for table, column in whole}
        # If an operating state sets one cell, any number in that row may vary, because the study may derive other
        # values from that cell, such as p_mw from scaling.
        for (table, _), (rows, _) in self._cells.items():
            for column in " ".join(MODELLED[table][1:]).split():
                varying[table, column] = net[table].index[rows].union(varying.get((table, column), []))
        return varying

    def system(self, changes: Floats, study: Study, base: System, place: str) -> System:
        net = self._net(changes, place)
        replay = _replay(base)
        corrections = []
        notices = []
        if LOAD_SCALE in self._headings and (others := [each for each in _EQUIVALENT_LOADS if net.flags(each).any()]):
            names = " and ".join(net.name(table, net.flags(table)) for table in others)
            notices.append(f"load_scale multiplies {names} too.")
            if np.nan_to_num(changes[self._headings.index(LOAD_SCALE)], nan=1) != 1:
                corrections.append("load_scale multiplies motors, wards and extended wards too")
        outputs = {
            int(key[2:]): mw for key, mw in zip(self._headings, changes.tolist(), strict=True) if key[:2] == "PG"
        }
        if outputs := {bus: p_mw for bus, p_mw in outputs.items() if not np.isnan(p_mw)}:
            generators = study.generators.model_copy(update={"p_mw": study.generators.p_mw | outputs})
            gens = net["gen"].index[np.isin(net.numbers("gen", "bus"), list(outputs))]
            given = {f"gen.{index}.p_mw" for index in gens}
            start = {name: value for name, value in study.start.items() if name not in given}
            if len(start) < len(study.start):
                corrections.append("a state's PG replaces the study's start")
            study = study.model_copy(update={"generators": generators, "start": start})
        same_nodes = self._same_nodes
        known = (
            replay.topology if same_nodes else None,
            replay.ports if same_nodes and not self._moves_branches else None,
        )
        system = pandapower_system(self._file, study, place, StateNet(net, base.grid, *known))
        _replay(system).varying = self._varying
        refuse_if_any(place, list(self._overridden(net, _replay(system).net, system.controls)))
        return replace(system, notices=(*system.notices, *notices), corrections=(*system.corrections, *corrections))

    def _net(self, changes: Floats, place: str) -> Net:
        """Return a copy of the net with one operating state's values. `changes` is its row of the states table."""
        own = self._file.net
        changed = {*LOADS, *(table for table, _ in self._cells)}
        net = replace(own, tables=own.tables | {table: own[table].copy() for table in changed if len(own[table])})
        if LOAD_SCALE in self._headings and not np.isnan(scale := changes[self._headings.index(LOAD_SCALE)]):
            for table in filter(lambda table: len(net[table]), LOADS):
                for column in LOADS[table]:
                    net[table][column] = scale * net.numbers(table, column)
        findings = []
        for (table, column), (rows, columns) in self._cells.items():
            if _is_flag(table, column) and (bad := ~np.isin(changes[columns], (0, 1))).any():
                findings.append(f"{column} of {net.name(table, rows[bad])} is neither true nor false. Give 1 or 0.")
            net.put(table, rows, column, changes[columns])
        refuse_if_any(place, findings)
        if not self._only_profiles:
            rest = {"sn_mva": net.sn_mva, "f_hz": net.f_hz, "user_pf_options": net.options}
            validated_net({**net.tables, **rest, "characteristic": net.splines}, place)
        return net

    def _overridden(self, given: Net, used: Net, controls: Controls) -> Iterator[str]:
        """Yield an error message for each column that an operating state sets and the study then overwrites.

        `given` is the state's net before the study is applied, and `used` is the net afterwards. A study that only
        narrows a range which the state sets is not an error.
        """

        def effective(net: Net, table: str, column: str) -> Floats:
            if column in _POWERS:
                return net.numbers(table, column.replace("scaling", "p_mw")) * net.numbers(table, "scaling", 1)
            return net.numbers(table, column)

        for (table, column), (rows, _) in self._cells.items():
            if column in _Q_LIMITS:
                end = _Q_LIMITS.index(column)
                differs = _is_wider(column, q_limits(used, table)[end], q_limits(given, table)[end])
            else:
                # These values come from the net before the study is applied, so they lack any shunt rows that the study
                # appends.
                stated = effective(given, table, column)
                differs = ~np.isclose(stated, effective(used, table, column)[: len(stated)], equal_nan=True)
            if column in _STEP_RANGES:
                differs |= _is_wider(column, _range_ends(given, table, column, controls), given.numbers(table, column))
            if len(bad := rows[differs[rows]]):
                yield f"both the states and the study set {column} of {given.name(table, bad)}. Keep one."


def _is_wider(column: str, used: Floats, given: Floats) -> Bools:
    """Return where the limit `used` is looser than `given`. The name `column` tells a lower from an upper limit."""
    return used < given - _SAME_LIMIT if "min" in column else used > given + _SAME_LIMIT


def _range_ends(net: Net, table: str, column: str, controls: Controls) -> Floats:
    """Return the lower (if `column` is tap_min) or upper end of each row's control range, or NaN if it has none."""
    ends = {
        each.element.number: each.lower if "min" in column else each.upper
        for each in controls.members
        if (each.element.table, each.kind) == (table, _STEP_RANGES[column])
    }
    return np.array([ends.get(index, np.nan) for index in net[table].index], float)


def _is_flag(table: str, column: str) -> bool:
    return column in f"{MODELLED[table].flags} {MODELLED[table].optional_flags}".split()


def _fault(net: Net, base: System, heading: str) -> str:
    """Return why this heading of the states table is not valid for the net, or "" if it is valid."""
    if heading == LOAD_SCALE:
        return ""
    if "." not in heading:
        bus = heading[2:]
        units = base.grid.units
        has_gen = any(each.table == "gen" and str(at) == bus for each, at in zip(units.ids, units.bus, strict=True))
        if heading.startswith("PG") and has_gen:
            return ""
        return "in a net, name the element, as in load.3.p_mw or sgen.0.p_mw. PG<bus> is for a bus with a gen."
    table, index, column = heading.split(".")
    tables = [name for name in MODELLED if len(net[name]) and not name.endswith("_table")]
    if table not in tables:
        return f"the net has no table '{table}' that enters its power flow. {suggest(table, tables)}"
    columns = [
        each for each in " ".join(MODELLED[table][1:6]).split() if not each.startswith("id_") and each != "element"
    ]
    if column not in columns:
        return f"a state cannot set '{column}' of a {table}. {suggest(column, columns)}"
    if int(index) not in net[table].index:
        return f"{table} {index} is not in the net. Use an index of net.{table}."
    return ""


def outages(system: System) -> dict[OutageKey, Outage | str]:
    """Map the key of each branch and generator bus to its Outage, or to the reason why it cannot be taken out."""
    replay = _replay(system)
    grid = system.grid
    net = replay.net
    topology = replay.topology
    branches = defaultdict(list)
    found: dict[OutageKey, Outage | str] = {
        f"{table}.{index}": IS_OUT_OF_SERVICE for table in LOSS_TABLES for index in net[table].index
    }
    for at, each in enumerate(grid.branches.ids):
        branches[each.table, each.number].append(at)
    parallel = {table: net[table]["parallel"].to_dict() for table in ("line", "trafo")}
    for (table, index), arms in branches.items():
        if table in LOSS_TABLES:
            element = grid.branches.ids[arms[0]] if len(arms) == 1 else ElementId(table, index)
            outage = Outage(f"{table}.{index}", str(element), (element,), tuple(arms))
            if (circuits := parallel.get(table, {}).get(index, 1)) > 1:
                outage = replace(outage, circuits=circuits, correction="an outage takes out one of parallel circuits")
            found[outage.key] = outage

    nodes = topology.nodes(net, "gen")
    dependent = np.asarray(load_shares(net, topology).any(axis=0))
    others = np.concatenate([topology.held_nodes(net, each) for each in MACHINES if each.table != "gen"])
    for node, bus in dict(zip(nodes[nodes >= 0].tolist(), net["gen"]["bus"][nodes >= 0], strict=True)).items():
        key = f"generators.{bus:.0f}"
        ids = (ElementId("gen", int(index)) for index in net["gen"].index[nodes == node])
        if grid.is_slack[node]:
            machines = np.count_nonzero(nodes == node) + np.count_nonzero(topology.nodes(net, "ext_grid") == node)
            found[key] = IS_THE_SLACK if machines == 1 else SHARES_THE_SLACK_BUS
        elif (shares := grid.responses.slack_share) is not None and not np.delete(shares, node).any():
            found[key] = "it has all the slack_weight, so no other machine would take up its output"
        elif node in others or dependent[node]:
            found[key] = "its bus also has a DC line, an ext_grid or voltage-dependent loads, which is not modelled"
        else:
            outage = Outage(key, f"the generator at bus {bus:.0f}", tuple(ids), node=node)
            if vm_pu := replay.load_bus_ranges.get(node):
                outage = replace(outage, vm_pu=vm_pu, correction="a bus that loses its gens has its own voltage limits")
            found[key] = outage
        # Buses that closed switches merge lose all their gens in one outage, whichever of the buses a study names.
        found |= {f"generators.{other:.0f}": found[key] for other in net["gen"]["bus"][nodes == node]}
    return found


def named_elements(system: System) -> list[NamedElement]:
    """Return the buses and names of each branch. A gen goes by its own name and by its bus's name."""
    replay = _replay(system)
    net = replay.net
    names = replay.appearance().names
    found = []
    for table in LOSS_TABLES:
        ends = np.column_stack([net.numbers(table, column) for column in MODELLED[table].buses.split()])
        for index, buses in zip(net[table].index.tolist(), ends.astype(np.int64).tolist(), strict=True):
            element = ElementId(table, index)
            own = (names.get(element), str(element._replace(where="-".join(map(str, buses)))))
            found.append(NamedElement(f"{table}.{index}", tuple(buses), tuple(filter(None, own))))
    for index, bus in zip(net["gen"].index.tolist(), net.numbers("gen", "bus").astype(np.int64).tolist(), strict=True):
        of_gen = (names.get(ElementId("gen", index)), names.get(ElementId("bus", bus)))
        found.append(NamedElement(f"generators.{bus}", (), tuple(filter(None, of_gen))))
    return found


def _replay(system: System) -> PandapowerReplay:
    assert isinstance(system.replay, PandapowerReplay)
    return system.replay
