"""The NetworkFormat for MATPOWER cases, and for the formats that are converted to one."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import MappingProxyType

import numpy as np

from orpd_hybrid.core.controls import DEFAULT_RATIO, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.operation.outage import NamedElement, Outage, OutageKey
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.base import NetworkFormat, Variation
from orpd_hybrid.formats.inputs import flattened
from orpd_hybrid.formats.matpower import states
from orpd_hybrid.formats.matpower.case import CURRENT_RATINGS, RAW_SUFFIX, Imported, MatpowerCase
from orpd_hybrid.formats.matpower.equipment import Role
from orpd_hybrid.formats.matpower.file import read_case
from orpd_hybrid.formats.matpower.grid import current_loads
from orpd_hybrid.formats.matpower.imports.choose import IMPORTS, is_importable, read_any
from orpd_hybrid.formats.matpower.replay import MatpowerReplay
from orpd_hybrid.formats.matpower.system import matpower_system
from orpd_hybrid.formats.template_lines import SHUNT_STEP_LINE, TAP_STEP_LINE, control_list, device_group, example_bus
from orpd_hybrid.study.schema import Study

# Only this many columns of each table are inputs. A solved case has its results in the later columns.
_INPUT_COLUMNS = {"bus": 13, "gen": 21, "branch": 13}


class Matpower(NetworkFormat):
    """The MATPOWER format, which also reads every kind of file that is converted to a MATPOWER case."""

    name = "MATPOWER case"
    suffixes = (".m", ".mat")
    imports = IMPORTS
    unsupported_keys = MappingProxyType(
        {
            "branches.max_loading_percent": "Use rating_mva, by branch row",
            "branches.impedance_ratings": "Remove it: rateA is enforced unless ratings = false",
            "generators.mva_limits": "Remove it",
            "taps.trafo": "Use branches, by row",
            "taps.trafo3w": "Use branches, by row",
            "taps.tap_pos": "Use ratio and step",
            "shunts.shunt": "Use buses",
            "sgens": "Remove it",
        }
    )

    def read(self, path: Path) -> MatpowerCase:
        return read_case(path)

    def accepts(self, path: Path) -> bool:
        return is_importable(path) or super().accepts(path)

    def read_for(self, path: Path, study: Study) -> MatpowerCase:
        return read_any(path, study.tables)

    def conversion(self, system: System, path: Path) -> str:
        imported = _imported(system)
        if not imported.kind or path.suffix.lower() == RAW_SUFFIX:
            return ""
        lost = []
        if imported.tap_steps or imported.shunt_steps:
            lost.append(" It cannot hold the file's ranges and steps of taps and shunts.")
        case = _case(system)
        attached = case.equipment.attachments
        roles = attached.role[attached.mva != 0]
        if not np.isin(roles, (Role.INJECTION, Role.CURRENT_LOAD)).all():
            lost.append(" Its Gs and Bs include the admittances that are no controls here.")
        injections_mva = attached.mva[attached.role == Role.INJECTION]
        if injections_mva.real.any():
            lost.append(" Its Pd and Qd include the fixed injections, such as those of DC links.")
        elif case.shunts_inject or injections_mva.any():
            lost.append(" Shunts that are fixed injections are taken off its Qd.")
        if (roles == Role.CURRENT_LOAD).any():
            lost.append(" Constant-current loads are in its Pd and Qd, at the voltages of this result.")
        if case.equipment.impedance_tables:
            lost.append(" Impedances that follow a correction table have the values of this result's taps.")
        if case.equipment.power_factors:
            lost.append(" Its wind machines have the Q limits of their present output.")
        if case.equipment.current_ratings:
            lost.append(f" Its field {CURRENT_RATINGS} marks the ratings that are currents, which only orpd reads.")
        return f"is a MATPOWER case, converted from {imported.kind}.{''.join(lost)}"

    def inputs(self, network: MatpowerCase) -> dict[str, object]:
        parts = flattened(network)
        del parts["kind"]  # The original format's name is used only in messages.
        return parts | {table: parts[table][:, :count] for table, count in _INPUT_COLUMNS.items()}

    def system(self, network: MatpowerCase, study: Study, place: str) -> System:
        return matpower_system(network, study, place)

    def variation(self, network: MatpowerCase, base: System, headings: Sequence[str], findings: list[str]) -> Variation:
        return states.CaseVariation(network, base, headings, findings)

    def outages(self, system: System) -> dict[OutageKey, Outage | str]:
        return states.outages(system)

    def named_elements(self, system: System) -> list[NamedElement]:
        return states.named_elements(system)

    def left_fixed(self, system: System) -> Iterator[str]:
        grid = system.grid
        controls = system.controls.members
        off_nominal = np.setdiff1d(
            np.flatnonzero(grid.branches.ratio != 1), controls.target[controls.of_kind(Kind.TAP)]
        )
        if len(off_nominal):
            yield f"the ratio of branch {abridge(grid.branches.ids[branch].number for branch in off_nominal)}"
        susceptance_pu = grid.shunt.imag
        if loads := current_loads(_case(system), _replay(system).topology):
            # The shunts that only serve to model constant-current loads are no devices of the network.
            susceptance_pu = (susceptance_pu - loads.impedance_mva.imag / grid.base_mva).round(12)
        if susceptance_pu.any():
            yield f"the shunt at {grid.name_buses(susceptance_pu != 0)}"

    def assumed(self, system: System, study: Study) -> Iterator[str]:
        if study.taps is None and not _imported(system).tap_steps and len(system.controls.of_kind(Kind.TAP)):
            narrower = ", unless the file states a narrower range" if _imported(system).fixed_tap_steps else ""
            usual = f"{DEFAULT_RATIO[0]:.2f} to {DEFAULT_RATIO[1]:.2f}"
            yield f"taps from {usual} or the file's ratio, in steps of 0.01{narrower}"
        if study.shunts is None and not _imported(system).shunt_steps and len(system.controls.of_kind(Kind.SHUNT)):
            yield "shunts from 0 to the file's Bs, in steps of 0.1 Mvar"

    def template(self, system: System) -> dict[str, Iterable[str]]:
        return {"branches": _ratings(system), "devices": _devices(system)}

    def rating_table(self, branch: ElementId) -> str:
        return "branches.rating_mva"


def _replay(system: System) -> MatpowerReplay:
    assert isinstance(system.replay, MatpowerReplay)
    return system.replay


def _case(system: System) -> MatpowerCase:
    return _replay(system).case


def _imported(system: System) -> Imported:
    return _case(system).imported


def _ratings(system: System) -> Iterator[str]:
    yield "# angle_limits = true  # angle differences keep within angmin and angmax. Default: only with dispatch"
    yield ""
    yield "[branches.rating_mva]  # by row of the branch table, as in 8 = 250; 0 means none"
    for branch, limit in zip(system.grid.branches.ids, system.limits.flow_max.min(axis=1), strict=True):
        if np.isfinite(limit):
            yield f"# {branch.number} = {limit * system.grid.base_mva:.10g}  # ({branch.where})"


def _devices(system: System) -> Iterator[str]:
    taps = control_list("branches", system, Kind.TAP)
    shunts = control_list("buses", system, Kind.SHUNT)
    yield from device_group("taps", taps, "branches = [1]", "ratio = [0.90, 1.10]", TAP_STEP_LINE)
    yield ""
    supplied = "q_mvar = [0, 10]  # supplied: a reactor is negative"
    yield from device_group("shunts", shunts, example_bus(system), supplied, SHUNT_STEP_LINE)
