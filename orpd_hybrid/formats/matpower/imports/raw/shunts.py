"""Converts the fixed and the switched shunts of a PSS/E RAW file."""

from itertools import accumulate

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.steps import MAX_STEPS, Steps
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import Regulator, Role
from orpd_hybrid.formats.matpower.imports.raw.layouts import SHUNT_BLOCKS
from orpd_hybrid.formats.matpower.imports.raw.raw_draft import RawDraft
from orpd_hybrid.formats.matpower.imports.raw.records import RawLine

MAX_SHUNT_SETTINGS = 10_000
_CONTINUOUS_STEP_MVAR = 0.1
# With these two values of MODSW, a switched shunt regulates a voltage. With higher ones, it regulates another device.
_DISCRETE = 1
_CONTINUOUS = 2


def add_fixed_shunt(draft: RawDraft, line: RawLine) -> None:
    bus = draft.known_bus(line)
    if line.in_service():
        draft.buses[bus][mp.GS] += line.value("GL", 0)
        draft.buses[bus][mp.BS] += line.value("BL", 0)
        draft.shunt_items.setdefault(bus, (line, "BL"))


def add_switched_shunt(draft: RawDraft, line: RawLine) -> None:
    """Add a switched shunt as the bus's Bs with its possible settings, or as a fixed admittance if it is locked."""
    bus = draft.known_bus(line)
    mode = line.code("MODSW", _DISCRETE, range(7))
    if not line.in_service():
        return
    blocks = _blocks(line)
    initial_mvar = line.value("BINIT", 0)
    if not (mode and blocks):
        draft.attach(Role.SHUNT, bus, 1j * initial_mvar)
        draft.notice("The switched shunt at bus {} is locked or has no blocks, so it stays as it is.", bus)
        return
    if bus in draft.shunt_steps:
        draft.attach(Role.SHUNT, bus, 1j * initial_mvar)
        draft.notice("Of the switched shunts at bus {}, only the first is a control. The others stay as they are.", bus)
        return
    # The bus's fixed shunt is stored apart from Bs, because a shunt control replaces Bs and must set only the switched
    # shunt.
    draft.attach(Role.SHUNT, bus, 1j * draft.buses[bus][mp.BS])
    draft.buses[bus][mp.BS] = initial_mvar
    draft.shunt_items[bus] = (line, "BINIT")
    settings = _any_sums(line, blocks) if line.code("ADJM", 0, range(2)) else _sums_in_order(blocks)
    if mode == _CONTINUOUS:
        step_mvar = max(_CONTINUOUS_STEP_MVAR, (max(settings) - min(settings)) / MAX_STEPS)
        draft.shunt_steps[int(bus)] = Steps.even(min(settings), max(settings), step_mvar)
        draft.notice("The continuous shunt at bus {} gets steps of 0.1 Mvar.", bus)
    else:
        draft.shunt_steps[int(bus)] = Steps.listed([round(each, 9) for each in settings])
    if mode in (_DISCRETE, _CONTINUOUS):
        band_pu = (line.value("VSWLO", 1), line.value("VSWHI", 1))
        regulated = draft.regulated_bus(line, "SWREG")
        draft.regulators.append(Regulator(Kind.SHUNT, int(bus), int(regulated), band_pu))
    else:
        draft.regulators.append(Regulator(Kind.SHUNT, int(bus)))


def _blocks(line: RawLine) -> list[tuple[int, float]]:
    """Return the number of steps and the Mvar per step of each of a switched shunt's blocks that is in service."""
    blocks = []
    for block in SHUNT_BLOCKS:
        count = line.code(f"N{block}", 0, range(1000))
        step_mvar = line.value(f"B{block}", 0)
        if not (count and step_mvar):  # The first empty block ends the shunt's list of blocks.
            break
        if line.code(f"S{block}", 1, range(2)):
            blocks.append((count, step_mvar))
    return blocks


def _sums_in_order(blocks: list[tuple[int, float]]) -> set[float]:
    """Return the possible Mvar totals of a switched shunt whose steps switch on one by one, in the file's order.

    Each block is (number of steps, Mvar per step). Reactors and capacitors are never on together.
    """
    steps = [step_mvar for count, step_mvar in blocks for _ in range(count)]
    return {0.0, *accumulate(each for each in steps if each < 0), *accumulate(each for each in steps if each > 0)}


def _any_sums(line: RawLine, blocks: list[tuple[int, float]]) -> set[float]:
    """Return the Mvar settings of a switched shunt whose steps may be switched on in any combination."""
    sums = {0.0}
    for count, step_mvar in blocks:
        is_too_many_to_list = len(sums) * (count + 1) > 10 * MAX_SHUNT_SETTINGS
        if not is_too_many_to_list:
            sums = {round(each + on * step_mvar, 9) for each in sums for on in range(count + 1)}
        if is_too_many_to_list or len(sums) > MAX_SHUNT_SETTINGS:
            raise line.error(f"this shunt is past the limit of {MAX_SHUNT_SETTINGS:,} settings. Set ADJM to 0")
    return sums
