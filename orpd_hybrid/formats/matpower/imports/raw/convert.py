"""Converts the records of a PSS/E RAW file to a MatpowerCase."""

import zlib
from dataclasses import replace

from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import PowerFactor, Role
from orpd_hybrid.formats.matpower.imports.draft import number
from orpd_hybrid.formats.matpower.imports.raw.correction_tables import CorrectionTables
from orpd_hybrid.formats.matpower.imports.raw.dc_links import add_two_terminal_link, add_vsc_link
from orpd_hybrid.formats.matpower.imports.raw.raw_draft import BranchOrigin, RawDraft
from orpd_hybrid.formats.matpower.imports.raw.records import RawFile, RawLine
from orpd_hybrid.formats.matpower.imports.raw.shunts import add_fixed_shunt, add_switched_shunt
from orpd_hybrid.formats.matpower.imports.raw.stored_state import in_stored_state
from orpd_hybrid.formats.matpower.imports.raw.transformers import add_transformers

_DEFAULT_VM_PU = (0.9, 1.1)  # PSS/E's default voltage limits
_SWITCH_REACTANCE_PU = 1e-4  # PSS/E's default reactance of a switching device
# These kinds of equipment cannot be modelled. Each maps to the name and the default of the item that is 0 when the
# equipment is switched off.
_NOT_MODELLED = {"multi-terminal DC": ("MDC", 0), "FACTS": ("MODE", 1), "induction machine": ("STAT", 1)}


def read_raw(text: str, place: str, data: bytes) -> mp.MatpowerCase:
    """Convert the text of a PSS/E RAW file to a MatpowerCase.

    `place` names the file in messages. `data` is the file's content, which the case keeps so that a result can be
    written as an edited copy of it.
    """
    case = in_stored_state(convert(text, place).raw_case())
    return replace(case, suffix=mp.RAW_SUFFIX, packed_file=zlib.compress(data, 1))


def convert(text: str, place: str) -> RawDraft:
    """Return a draft that holds all the records of a RAW file, with the generators at their scheduled voltages."""
    file = RawFile(text, place)
    draft = RawDraft(file)
    firsts = {name: [record[0] for record in records] for name, records in file.sections.items()}
    for name, add in (
        ("bus", _add_bus),
        ("load", _add_load),
        ("fixed shunt", add_fixed_shunt),
        ("generator", _add_gen),
        ("branch", _add_line),
        ("system switching device", _add_switching_device),
    ):
        for line in firsts[name]:
            add(draft, line)
    lines = len(draft.rows["branch"])
    add_transformers(draft, file.sections["transformer"], CorrectionTables(file))
    for line in firsts["switched shunt"]:
        add_switched_shunt(draft, line)
    for record in file.sections["two-terminal DC"]:
        add_two_terminal_link(draft, record)
    for record in file.sections["VSC DC"]:
        add_vsc_link(draft, record)
    for name, (key, default) in _NOT_MODELLED.items():
        draft.findings += [
            f"{line.record}: this {name} record is in service, and cannot be modelled. Set its {key} to 0, and enter "
            "what it injects as loads."
            for line in firsts[name]
            if line.value(key, default)
        ]
    if file.has_substations:
        draft.notice("The substation data is not used: each bus is one node, even if open switches divide it.")
    _mark_current_ratings(draft, lines)
    draft.marked_fixed += [
        f"QC{bus:.0f}" for bus, row in draft.buses.items() if row[mp.BS] and bus not in draft.shunt_steps
    ]
    if draft.shunt_steps:
        draft.notice("By default, the shunt controls are the file's switched shunts, in their own steps.")
    draft.free_the_slack()
    return draft


def _mark_current_ratings(draft: RawDraft, lines: int) -> None:
    """Record which branch ratings are currents rather than MVA.

    The header's XFRRAT item says so for transformers. NXFRAT says so for lines and switching devices, which are the
    first `lines` branches.
    """
    branches = draft.rows["branch"]
    in_current = []
    for noun, item, rows in (
        ("lines", "NXFRAT", range(lines)),
        ("transformers", "XFRRAT", range(lines, len(branches))),
    ):
        if draft.file.head.value(item, 0) > 0:
            draft.current_ratings += rows
            if any(branches[row][mp.RATE_A] for row in rows):
                in_current.append(noun)
    if in_current:
        draft.notice(f"Rating A is the limit. For {' and '.join(in_current)} it is a current, shown as MVA at 1 p.u.")
    elif any(row[mp.RATE_A] for row in branches):
        draft.notice("Rating A is the limit, in MVA.")


def _add_bus(draft: RawDraft, line: RawLine) -> None:
    vm_pu = (line.value("NVLO", 0), line.value("NVHI", 0))
    if not any(vm_pu):
        draft.assume_voltage_limits(_DEFAULT_VM_PU)
    vm_pu = (vm_pu[0] or _DEFAULT_VM_PU[0], vm_pu[1] or _DEFAULT_VM_PU[1])
    bus = line.value("I")
    kind = line.code("IDE", 1, range(1, 5))
    row = draft.add_bus(line.record, bus, kind, line.value("VM", 1), line.value("VA", 0), line.value("BASKV", 0), vm_pu)
    row[mp.BUS_AREA] = line.value("AREA", 1)
    row[mp.ZONE] = line.value("ZONE", 1)
    draft.bus_lines.append(line)
    if "BL" in line.positions:  # Before revision 31, a bus's line holds its fixed shunt.
        row[mp.GS] = line.value("GL", 0)
        row[mp.BS] = line.value("BL", 0)
        draft.shunt_items[bus] = (line, "BL")


def _add_load(draft: RawDraft, line: RawLine) -> None:
    bus = draft.known_bus(line)
    if not line.in_service():
        return
    draft.load_lines[bus].append(line)
    draft.buses[bus][mp.PD] += line.value("PL", 0)
    draft.buses[bus][mp.QD] += line.value("QL", 0)
    # PSS/E's IQ is positive for an inductive load, like QL. Its YQ is positive for a capacitive load, as for a shunt.
    for role, noun, mva in (
        (Role.CURRENT_LOAD, "current", complex(line.value("IP", 0), -line.value("IQ", 0))),
        (Role.LOAD, "admittance", complex(line.value("YP", 0), line.value("YQ", 0))),
    ):
        if mva:
            draft.attach(role, bus, mva)
            draft.notice(
                f"The load at bus {{}} has a constant-{noun} part. load_scale multiplies it too, but a P or Q that a "
                "study or a state gives replaces only the constant-power part.",
                bus,
            )
    if line.value("IP", 0) and draft.buses[bus][mp.BUS_TYPE] == mp.REF:
        draft.notice("The slack's output counts the MW of the constant-current load at bus {} as at 1 p.u.", bus)
    if line.value("DGENF", 0) and (mva := complex(-line.value("DGENP", 0), line.value("DGENQ", 0))):
        draft.attach(Role.INJECTION, bus, mva)
        draft.notice("The distributed generation at bus {} is fixed, and load_scale leaves it as it is.", bus)


def _add_gen(draft: RawDraft, line: RawLine) -> None:
    bus = draft.known_bus(line)
    live = line.in_service()
    if live and draft.buses[bus][mp.BUS_TYPE] == mp.PQ:
        live = False
        draft.notice(
            "The machine at bus {} is off, as in PSS/E, since the bus has type 1. Give it type 2 to run it.", bus
        )
        draft.corrections.append("a RAW file's machine on a bus of type 1 is off")
    p_mw = line.value("PG", 0)
    q_mvar = (line.value("QB", -9999), line.value("QT", 9999))
    vm = line.value("VS", 1)
    if live and line.value("IREG", 0) not in (0, bus) and draft.buses[bus][mp.BUS_TYPE] == mp.PV:
        draft.add_voltage_regulator(line, vm)
        vm = draft.buses[bus][mp.VM]
        draft.notice(
            "The generator at bus {} regulates another bus. Here it holds its own, from its solved voltage. Its VS is "
            "not used, so in another state or after an outage its Q differs from PSS/E's.",
            bus,
        )
    wind_mode = line.code("WMOD", 0, range(5))
    if wind_mode in (2, 3):
        power_factor = line.value("WPF", 1)
        if not 0 < abs(power_factor) <= 1:
            raise line.error(f"the power factor WPF is {power_factor:g}. Give one from -1 to 1, but not 0")
        rule = PowerFactor(power_factor, is_fixed=wind_mode == 3)
        q_mvar = rule.q_range_mvar(p_mw)
        draft.power_factors[len(draft.rows["gen"])] = rule
        draft.notice("The Q limits of the wind machine at bus {} come from its output and its power factor.", bus)
    elif wind_mode == 4:
        q_mvar = (line.value("QG", 0), line.value("QG", 0))
        draft.notice("The infeed machine at bus {} keeps its QG.", bus)
    row = draft.add_gen(line.record, bus, complex(p_mw, line.value("QG", 0)), q_mvar, vm)
    row[mp.MBASE] = line.value("MBASE", draft.base_mva)
    row[mp.GEN_STATUS] = live
    row[mp.PMAX] = line.value("PT", 9999)
    row[mp.PMIN] = line.value("PB", -9999)
    draft.gen_lines.append(line)


def _add_line(draft: RawDraft, line: RawLine) -> None:
    if number(line.item("NAME")) is not None:
        raise line.error(
            f"in revision {draft.file.revision} a line's name follows its B, but here a number does. Correct the "
            "revision on the first line, or put the name in quotation marks"
        )
    ends = draft.known_bus(line), draft.known_bus(line, "J")
    z_pu = complex(line.value("R", 0), line.value("X"))
    row = draft.add_rated_branch(BranchOrigin(line), ends, z_pu, line.value("B", 0))
    row[mp.BR_STATUS] = line.in_service()
    if not row[mp.BR_STATUS] or any(draft.buses[bus][mp.BUS_TYPE] == mp.ISOLATED for bus in ends):
        return
    for bus, end in zip(ends, "IJ", strict=True):
        if y_pu := complex(line.value(f"G{end}", 0), line.value(f"B{end}", 0)):
            draft.attach(Role.BRANCH_SHUNT, bus, y_pu * draft.base_mva)
            draft.notice(
                "The line shunts on {} go out of service with the line, but count in no loss or loading.", line.record
            )


def _add_switching_device(draft: RawDraft, line: RawLine) -> None:
    ends = draft.known_bus(line), draft.known_bus(line, "J")
    x_pu = line.value("X", 0) or _SWITCH_REACTANCE_PU
    row = draft.add_rated_branch(BranchOrigin(line), ends, 1j * x_pu, 0)
    row[mp.BR_STATUS] = line.code("STAT", 1, range(3)) > 0  # A status of 2 means that the device is stuck closed.
    draft.notice("The switching device on {} is a branch, after the lines, with its X or else 0.0001 p.u.", line.record)
