"""The states and outages of a pandapower net."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.outage import Outage, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import refuse_if_any, suggest
from orpd_hybrid.formats.base import Variation
from orpd_hybrid.formats.pandapower.files.net_file import NetFile
from orpd_hybrid.formats.pandapower.network.grid import LOSS_TABLES
from orpd_hybrid.formats.pandapower.network.machines import MACHINES
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.formats.pandapower.network.responses import load_shares
from orpd_hybrid.formats.pandapower.network.validation import validated_net
from orpd_hybrid.formats.pandapower.replay import PandapowerReplay
from orpd_hybrid.formats.pandapower.study.system import StateNet, pandapower_system
from orpd_hybrid.study.schema import Study
from orpd_hybrid.study.states.headings import LOAD_SCALE
from orpd_hybrid.util.arrays import Floats, Ints

_POWERS = ("p_mw", "q_mvar", "scaling")
_Q_LIMITS = ("min_q_mvar", "max_q_mvar")  # which a study's power factor narrows
_PROFILES = {*_POWERS, *_Q_LIMITS, "min_p_mw", "max_p_mw"}  # any finite number will do, and no branch changes
_LOADS = {"load": ("p_mw", "q_mvar"), "asymmetric_load": tuple(MODELLED["asymmetric_load"].numbers.split()[:-1])}


class NetVariation(Variation):
    """A state is the net with other values in some cells, to which the study is then applied."""

    def __init__(self, file: NetFile, base: System, headings: Sequence[str], findings: list[str]) -> None:
        self._file, self._headings, self.rewires = file, list(headings), np.zeros(len(headings), bool)
        cells = defaultdict(list)
        for at, heading in enumerate(headings):
            if fault := _fault(file.net, base, heading):
                findings.append(f"column '{heading}': {fault}")
            elif "." in heading:
                table, index, column = heading.split(".")
                cells[table, column].append((file.net[table].index.get_loc(int(index)), at))
                self.rewires[at] = column in ("in_service", "closed", "slack", "controllable", "z_ohm")
        self._cells: dict[tuple[str, str], Ints] = {key: np.array(pairs).T for key, pairs in cells.items()}
        self._only_profiles = all(column in _PROFILES for _, column in cells)
        self._moves_branches = any(
            table in (*LOSS_TABLES, "xward", "ssc") or column == "va_degree" for table, column in cells
        )
        self._varying = {*cells, *((table, "in_service") for table in (*LOSS_TABLES, "gen"))}
        self._varying |= {(table, column) for table in ("sgen", "storage", "gen") for column in _Q_LIMITS}
        self._varying |= {(table, column) for table in _LOADS for column in _LOADS[table] if LOAD_SCALE in headings}
        self._varying |= {("gen", column) for column in _POWERS if any(each.startswith("PG") for each in headings)}

    def system(self, changes: Floats, study: Study, base: System, place: str) -> System:
        net, replay = self._net(changes, place), _replay(base)
        outputs = {
            int(key[2:]): mw for key, mw in zip(self._headings, changes.tolist(), strict=True) if key[:2] == "PG"
        }
        if outputs := {bus: p_mw for bus, p_mw in outputs.items() if not np.isnan(p_mw)}:
            generators = study.generators.model_copy(update={"p_mw": study.generators.p_mw | outputs})
            study = study.model_copy(update={"generators": generators})
        same_nodes = not self.rewires.any()
        known = (
            replay.topology if same_nodes else None,
            replay.ports if same_nodes and not self._moves_branches else None,
        )
        system = pandapower_system(self._file, study, place, StateNet(net, base.grid, *known))
        _replay(system).shared, _replay(system).varying = replay.shared, self._varying
        refuse_if_any(place, list(self._overridden(net, _replay(system).net)))
        return system

    def _net(self, changes: Floats, place: str) -> Net:
        own, changed = self._file.net, {*_LOADS, *(table for table, _ in self._cells)}
        net = replace(own, tables=own.tables | {table: own[table].copy() for table in changed if len(own[table])})
        if LOAD_SCALE in self._headings and not np.isnan(scale := changes[self._headings.index(LOAD_SCALE)]):
            for table in filter(lambda table: len(net[table]), _LOADS):
                for column in _LOADS[table]:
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

    def _overridden(self, given: Net, used: Net) -> Iterator[str]:
        """A finding for each column whose values the study has replaced by its own."""

        def effective(net: Net, table: str, column: str) -> Floats:
            if column in _POWERS:
                return net.numbers(table, column.replace("scaling", "p_mw")) * net.numbers(table, "scaling", 1)
            return net.numbers(table, column)

        for (table, column), (rows, _) in self._cells.items():
            differs = ~np.isclose(effective(given, table, column), effective(used, table, column), equal_nan=True)[rows]
            if differs.any() and column not in _Q_LIMITS:
                yield f"both the states and the study set {column} of {given.name(table, rows[differs])}. Keep one."


def _is_flag(table: str, column: str) -> bool:
    return column in f"{MODELLED[table].flags} {MODELLED[table].optional_flags}".split()


def _fault(net: Net, base: System, heading: str) -> str:
    if heading == LOAD_SCALE:
        return ""
    if "." not in heading:
        bus, units = heading[2:], base.grid.units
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
    replay, grid = _replay(system), system.grid
    net, topology, branches = replay.net, replay.topology, defaultdict(list)
    found: dict[OutageKey, Outage | str] = {
        f"{table}.{index}": "it is out of service" for table in LOSS_TABLES for index in net[table].index
    }
    for at, each in enumerate(grid.branches.ids):
        branches[each.table, each.number].append(at)
    for (table, index), arms in branches.items():
        if table in LOSS_TABLES:
            element = grid.branches.ids[arms[0]] if len(arms) == 1 else ElementId(table, index)
            found[f"{table}.{index}"] = Outage(f"{table}.{index}", str(element), (element,), tuple(arms))

    nodes, dependent = topology.nodes(net, "gen"), np.asarray(load_shares(net, topology).any(axis=0))
    others = np.concatenate([topology.held_nodes(net, each) for each in MACHINES if each.table != "gen"])
    for node, bus in dict(zip(nodes[nodes >= 0].tolist(), net["gen"]["bus"][nodes >= 0], strict=True)).items():
        key, ids = f"generators.{bus:.0f}", (ElementId("gen", int(index)) for index in net["gen"].index[nodes == node])
        if grid.is_slack[node]:
            found[key] = "it is the slack, which takes up the output of the others"
        elif node in others or dependent[node]:
            found[key] = "its bus also has a DC line, an ext_grid or voltage-dependent loads, which is not modelled"
        else:
            found[key] = Outage(key, f"the generator at bus {bus:.0f}", tuple(ids), node=node)
    return found


def _replay(system: System) -> PandapowerReplay:
    assert isinstance(system.replay, PandapowerReplay)
    return system.replay
