"""The states and outages of a MATPOWER case."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.outage import Outage, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.formats.base import Variation
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.replay import MatpowerReplay
from orpd_hybrid.formats.matpower.system import matpower_system
from orpd_hybrid.formats.matpower.units import read_units
from orpd_hybrid.study.schema import Study
from orpd_hybrid.study.states.headings import LOAD_SCALE
from orpd_hybrid.util.arrays import Floats


class CaseVariation(Variation):
    """A state is the study with other loads and outputs."""

    def __init__(self, case: mp.MatpowerCase, base: System, headings: Sequence[str], findings: list[str]) -> None:
        self._case, self._headings, self.rewires = case, list(headings), np.zeros(len(headings), bool)
        replay, buses = _replay(base), set(base.grid.bus_numbers.tolist())
        units, slacks = read_units(replay.case, replay.topology), set(base.grid.bus_numbers[base.grid.is_slack])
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
        scale, bus, start = given.pop(LOAD_SCALE, 1.0), self._case.bus.copy(), dict(study.start)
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
        system = matpower_system(replace(self._case, bus=bus), study, place)
        _replay(system).shared = _replay(base).shared
        return system


def outages(system: System) -> dict[OutageKey, Outage | str]:
    replay, grid = _replay(system), system.grid
    case, topology = replay.case, replay.topology
    found: dict[OutageKey, Outage | str] = dict.fromkeys(range(1, len(case.branch) + 1), "it is out of service")
    found |= {each.number: Outage(each.number, str(each), (each,), (at,)) for at, each in enumerate(grid.branches.ids)}
    terminals = topology.gen_node[topology.gen_rows >= case.generators]
    for node, bus in dict(zip(topology.gen_node.tolist(), grid.units.bus.tolist(), strict=False)).items():
        key, ids = (
            f"generators.{bus}",
            (each for each, at in zip(grid.units.ids, grid.units.bus, strict=True) if at == bus),
        )
        if grid.is_slack[node]:
            found[key] = "it is the slack, which takes up the output of the others"
        elif not topology.is_source[node]:
            found[key] = "its bus has type 1, so it counts as a negative load. Set its PG in a state"
        elif node in terminals:
            found[key] = "a DC line holds the same voltage, which is not modelled"
        else:
            found[key] = Outage(key, f"the generator at bus {bus}", tuple(ids), node=node)
    return found


def _replay(system: System) -> MatpowerReplay:
    assert isinstance(system.replay, MatpowerReplay)
    return system.replay
