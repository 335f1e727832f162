"""Builds the operating states of a MATPOWER case, and lists its possible outages."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.limits import MAX_VM_PU
from orpd_hybrid.core.operation.outage import (
    IS_OUT_OF_SERVICE,
    IS_THE_SLACK,
    SHARES_THE_SLACK_BUS,
    Island,
    NamedElement,
    Outage,
    OutageKey,
)
from orpd_hybrid.core.system import System
from orpd_hybrid.formats.base import Variation
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower import corrections
from orpd_hybrid.formats.matpower.replay import MatpowerReplay
from orpd_hybrid.formats.matpower.system import matpower_system
from orpd_hybrid.formats.matpower.units import read_units
from orpd_hybrid.study.schema import Study
from orpd_hybrid.study.states.headings import LOAD_SCALE
from orpd_hybrid.util.arrays import Floats


class CaseVariation(Variation):
    """Builds a state's System by applying the study to the case with that state's loads and generator outputs."""

    def __init__(self, case: mp.MatpowerCase, base: System, headings: Sequence[str], findings: list[str]) -> None:
        self._case = case
        self._headings = list(headings)
        self.rewires = np.zeros(len(headings), bool)
        replay = _replay(base)
        buses = set(base.grid.bus_numbers.tolist())
        units = read_units(replay.case, replay.topology)
        slacks = set(base.grid.bus_numbers[base.grid.is_slack])
        outputs = {each.name for each in units if not each.balances}
        self._outputs_at: dict[str, list[str]] = {}
        for each in units:
            self._outputs_at.setdefault(f"PG{each.bus}", []).append(each.name)
        for heading in filter(lambda heading: heading != LOAD_SCALE and heading not in outputs, headings):
            bus = heading[2:].partition("_")[0]
            if "." in heading:
                findings.append(f"column '{heading}' is for a pandapower net. Use PG<bus>, PD<bus> or QD<bus>.")
            elif int(bus) not in buses or (heading[2:] != bus and not heading.startswith("PG")):
                findings.append(f"column '{heading}': the network has no live bus {heading[2:]}. Correct the number.")
            elif heading.startswith("PG") and int(bus) in slacks:
                findings.append(f"column '{heading}': bus {bus} is the slack, whose output is free. Remove it.")
            elif heading.startswith("PG") and heading not in self._outputs_at:
                findings.append(f"column '{heading}': no such generator is in service. Use a generator's bus.")
            elif both := set(self._outputs_at.get(heading, ())) & set(headings):
                findings.append(f"columns '{heading}' and '{both.pop()}' set the same generator. Keep one.")

    def system(self, changes: Floats, study: Study, base: System, place: str) -> System:
        given = {key: value for key, value in zip(self._headings, changes.tolist(), strict=True) if not np.isnan(value)}
        scale = given.pop(LOAD_SCALE, 1.0)
        bus = self._case.bus.copy()
        start = dict(study.start)
        bus[:, [mp.PD, mp.QD]] *= scale
        loads = {
            key: {at: scale * each for at, each in getattr(study.loads, key).items()} for key in ("p_mw", "q_mvar")
        }
        for key, value in given.items():
            if key.startswith("PG"):
                names = self._outputs_at.get(key, [key])
                start |= dict.fromkeys(names, value / len(names))
            else:
                loads["p_mw" if key.startswith("PD") else "q_mvar"][int(key[2:])] = value
        study = study.model_copy(update={"start": start, "loads": study.loads.model_copy(update=loads)})
        case = replace(self._case, bus=bus, equipment=self._case.equipment.with_loads_scaled(scale))
        system = matpower_system(case, study, place)
        return replace(system, corrections=(*system.corrections, *corrections.of_load_scale(case, scale)))


def outages(system: System) -> dict[OutageKey, Outage | str]:
    """Map each branch row and generator bus to its Outage, or to the reason why it cannot be taken out."""
    rows = range(1, len(_replay(system).case.branch) + 1)
    found: dict[OutageKey, Outage | str] = dict.fromkeys(rows, IS_OUT_OF_SERVICE)
    found.update((each.key, each) for each in _branch_outages(system))
    for windings in _replay(system).case.equipment.three_winding_rows:
        if live := [each for row in windings if isinstance(each := found[row + 1], Outage)]:
            found |= dict.fromkeys((row + 1 for row in windings), _of_whole_transformer(system, windings, live))
    found.update(_generator_outages(system))
    return found


def _of_whole_transformer(system: System, rows: Sequence[int], windings: Sequence[Outage]) -> Outage:
    """Join the outages of the windings in service into that of their three-winding transformer, with its star point.

    `rows` has the branch rows (from 0) of all three windings.
    """
    buses = "-".join(f"{bus:.0f}" for bus in _replay(system).case.branch[list(rows), mp.F_BUS])
    branches = tuple(each.branches[0] for each in windings)
    star = int(system.grid.branches.to_node[branches[0]])
    return Outage(
        key=rows[0] + 1,
        label=str(ElementId("branch", rows[0] + 1, buses)),
        elements=tuple(ElementId("branch", row + 1) for row in rows),
        branches=branches,
        shunts=tuple(shunt for each in windings for shunt in each.shunts),
        correction=corrections.THREE_WINDINGS,
        island=Island((star,), branches),
    )


def named_elements(system: System) -> list[NamedElement]:
    """Return the buses and names of each branch row, each three-winding transformer and each generator bus."""
    replay = _replay(system)
    case = replay.case
    names = replay.appearance().names
    ends = case.branch[:, [mp.F_BUS, mp.T_BUS]].astype(np.int64).tolist()
    circuits = case.imported.circuits or [""] * len(ends)
    first_rows = {row: windings[0] for windings in case.equipment.three_winding_rows for row in windings}
    found = []
    for row, (start, end) in enumerate(ends):
        element = ElementId("branch", row + 1)
        own = (names.get(element), str(element), str(element._replace(where=f"{start}-{end}")))
        found.append(NamedElement(first_rows.get(row, row) + 1, (start, end), tuple(filter(None, own)), circuits[row]))
    for windings in case.equipment.three_winding_rows:
        buses = tuple(ends[row][0] for row in windings)
        label = str(ElementId("branch", windings[0] + 1, "-".join(map(str, buses))))
        found.append(NamedElement(windings[0] + 1, buses, (label,), circuits[windings[0]]))
    for bus in dict.fromkeys(case.gen[: case.generators, mp.GEN_BUS].astype(np.int64).tolist()):
        if name := names.get(ElementId("bus", bus)):
            found.append(NamedElement(f"generators.{bus}", (), (name,)))
    return found


def _branch_outages(system: System) -> Iterator[Outage]:
    case = _replay(system).case
    topology = _replay(system).topology
    attached = case.equipment.attachments
    shunts: dict[int, list[tuple[int, complex]]] = {}
    for at in np.flatnonzero(np.isin(attached.branch_row, topology.branch_rows) & (attached.mva != 0)):
        node = int(np.searchsorted(topology.bus_rows, attached.bus_row[at]))
        shunts.setdefault(int(attached.branch_row[at]) + 1, []).append((node, attached.mva[at] / case.base_mva))
    for branch, each in enumerate(system.grid.branches.ids):
        own = tuple(shunts.get(each.number, ()))
        correction = corrections.BRANCH_SHUNTS if own else ""
        yield Outage(each.number, str(each), (each,), (branch,), shunts=own, correction=correction)


def _generator_outages(system: System) -> Iterator[tuple[OutageKey, Outage | str]]:
    """Yield the key of each generator bus with its Outage, or with the reason why it cannot be taken out.

    The generators are taken from the case's tables, because an operating state's Grid omits those out of service.
    """
    replay = _replay(system)
    topology = replay.topology
    is_terminal = topology.gen_rows >= replay.case.generators
    terminals = set(topology.gen_node[is_terminal].tolist())
    rows_at: dict[int, list[int]] = {}
    for row, node in zip(
        topology.gen_rows[~is_terminal].tolist(), topology.gen_node[~is_terminal].tolist(), strict=True
    ):
        rows_at.setdefault(node, []).append(row)
    first_lost_row = min((each.number - 1 for each in replay.lost_gens), default=np.inf)
    held_vm_pu = np.column_stack([system.limits.vm_min, system.limits.vm_max])
    for control in system.controls.members:
        if control.kind == Kind.VOLTAGE:
            held_vm_pu[control.target] = control.lower, control.upper
    for node, rows in rows_at.items():
        bus = system.grid.ids[node].number
        key = f"generators.{bus}"
        if topology.is_slack[node]:
            yield key, IS_THE_SLACK if len(rows) == 1 else SHARES_THE_SLACK_BUS
        elif not topology.is_source[node] and rows[0] in replay.moving_q.mvar_per_mw:
            yield key, "it has a constant power factor, so it counts as a load. Set its PG in a state"
        elif not topology.is_source[node]:
            yield key, "its bus has type 1, so it counts as a negative load. Set its PG in a state"
        elif node in terminals:
            yield key, "a DC line holds the same voltage, which is not modelled"
        else:
            ids = tuple(ElementId("gen", row + 1, f"bus {bus}") for row in rows)
            lower, upper = replay.load_vm_pu[node].tolist()
            # A file may state a voltage set point as Vmin = Vmax, which is not a usable range once the bus is a load
            # bus.
            vm_pu = (lower, upper) if lower < upper and lower <= MAX_VM_PU else None
            correction = ""
            has_general_range = replay.study.loads.vm_pu and bus not in replay.study.buses.vm_pu
            if rows[-1] > first_lost_row:
                correction = corrections.LATER_GENERATOR
            elif vm_pu and vm_pu != tuple(held_vm_pu[node]) and not has_general_range:
                correction = corrections.RANGE_AS_LOAD_BUS
            yield key, Outage(key, f"the generator at bus {bus}", ids, node=node, vm_pu=vm_pu, correction=correction)


def _replay(system: System) -> MatpowerReplay:
    assert isinstance(system.replay, MatpowerReplay)
    return system.replay
