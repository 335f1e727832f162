"""Finds which of a RAW file's regulating devices would undo a dispatch in PSS/E, and the settings that avoid that."""

from collections.abc import Mapping

from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.replay import ControllerCheck
from orpd_hybrid.core.steps import Steps
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import Regulator

_MAX_NOTICES = 8
_DECIMALS = 5  # PSS/E writes voltages with this many decimals.
_SAME_VM_PU = 2e-5
_MARGIN_PU = 1e-3
_AT_END = 1e-5  # A tap's ratio or a shunt's Mvar this near the end of its range can move no further.


def check_regulators(case: mp.MatpowerCase, vm_pu: Mapping[int, float]) -> ControllerCheck:
    """Return notices on the devices that would move, and for each device the voltages with which it stays.

    `case` holds the dispatch's settings, and `vm_pu` the resulting voltage of each energised bus, by number.
    """
    notices = []
    unknown = []
    set_points = {}
    for each in case.imported.regulators:
        if not _is_live(each, case, vm_pu):
            continue
        if each.band_pu is None:
            unknown.append(each.control_name)
            continue
        band_pu = each.band_pu
        if _would_move(each, band_pu, case, vm_pu[each.bus]):
            band_pu = _keeping_band_pu(each, band_pu, case, vm_pu[each.bus])
            notices.append(_notice(each, vm_pu[each.bus], band_pu))
        names = ("vm_set_pu",) if each.kind == Kind.VOLTAGE else ("vm_lower_pu", "vm_upper_pu")
        for name, value in zip(names, band_pu, strict=False):
            set_points[f"controller.{each.control_name}.{name}"] = value
    if (more := len(notices) - _MAX_NOTICES) > 1:
        notices[_MAX_NOTICES:] = [
            f"{more} more regulating devices need new voltages to keep this result. --schedule lists all."
        ]
    if unknown:
        notices.append(
            f"Not checked: whether PSS/E would move {abridge(unknown)}, whose control follows a flow, a compensated "
            "voltage or another device. Lock such a device to keep this result."
        )
    return ControllerCheck(tuple(notices), set_points)


def _is_live(regulator: Regulator, case: mp.MatpowerCase, vm_pu: Mapping[int, float]) -> bool:
    if regulator.band_pu is not None and regulator.bus not in vm_pu:
        return False
    if regulator.kind == Kind.TAP:
        row = case.branch[regulator.number - 1]
        return bool(row[mp.BR_STATUS]) and row[mp.F_BUS] in vm_pu and row[mp.T_BUS] in vm_pu
    if (
        regulator.kind == Kind.VOLTAGE
        and not case.gen[case.gen[:, mp.GEN_BUS] == regulator.number, mp.GEN_STATUS].any()
    ):
        return False
    return regulator.number in vm_pu


def _setting_and_steps(regulator: Regulator, case: mp.MatpowerCase) -> tuple[float, Steps]:
    """Return the setting of a tap or a switched shunt in the case, and the settings that the file allows."""
    if regulator.kind == Kind.TAP:
        return case.branch[regulator.number - 1, mp.TAP], case.imported.tap_steps[regulator.number]
    (setting,) = case.bus[case.bus[:, mp.BUS_I] == regulator.number, mp.BS]
    return setting, case.imported.shunt_steps[regulator.number]


def _would_move(regulator: Regulator, band_pu: tuple[float, float], case: mp.MatpowerCase, vm_pu: float) -> bool:
    """Return whether the regulated voltage is outside the band, and the device has room left to correct that."""
    too_low = vm_pu < band_pu[0] - _SAME_VM_PU
    if not (too_low or vm_pu > band_pu[1] + _SAME_VM_PU):
        return False
    if regulator.kind == Kind.VOLTAGE:
        return True
    setting, steps = _setting_and_steps(regulator, case)
    goes_up = too_low == regulator.raises
    return setting < steps[-1] - _AT_END if goes_up else setting > steps[0] + _AT_END


def _keeping_band_pu(
    regulator: Regulator, band_pu: tuple[float, float], case: mp.MatpowerCase, vm_pu: float
) -> tuple[float, float]:
    """Return a band around the regulated voltage that is as wide as the file's.

    A tap's band is made a little over one step wide at least, since with a narrower band the tap may hunt.
    """
    half_pu = max(band_pu[1] - band_pu[0], 0) / 2
    if regulator.kind == Kind.TAP:
        half_pu = max(half_pu, case.imported.tap_steps[regulator.number].widest_gap / 2 + _MARGIN_PU)
    return round(vm_pu - half_pu, _DECIMALS), round(vm_pu + half_pu, _DECIMALS)


def _notice(regulator: Regulator, vm_pu: float, band_pu: tuple[float, float]) -> str:
    lower, upper = (f"{each:.{_DECIMALS}f}" for each in band_pu)
    if regulator.kind == Kind.VOLTAGE:
        return (
            f"The plant at bus {regulator.number} regulates bus {regulator.bus}, while {regulator.control_name} is its "
            f"own bus's voltage. Its set point for this result is {lower} p.u. at bus {regulator.bus}."
        )
    device, items = ("tap", ("VMI", "VMA")) if regulator.kind == Kind.TAP else ("switched shunt", ("VSWLO", "VSWHI"))
    return (
        f"Bus {regulator.bus} is at {vm_pu:.4f} p.u., outside the band of the {device} {regulator.control_name}, so "
        f"PSS/E would move that {device} and undo this result. It keeps the result with {items[0]} = {lower} and "
        f"{items[1]} = {upper}."
    )
