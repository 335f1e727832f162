"""Converts the two-terminal and the VSC DC links of a PSS/E RAW file, each at its scheduled power.

DC quantities are in kV, kA, ohms and MW. A converter that holds an AC voltage becomes the end of a MATPOWER DC line.
Any other converter becomes a constant injection.
"""

import math

from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower import dc_lines
from orpd_hybrid.formats.matpower.equipment import Role
from orpd_hybrid.formats.matpower.imports.raw.raw_draft import RawDraft
from orpd_hybrid.formats.matpower.imports.raw.records import RawLine

_HOLDS_CURRENT = 2  # With this MDC, a two-terminal link's SETVL is in amperes. With 1, it is in MW.
_DC_KV_PER_AC_KV = 3 * math.sqrt(2) / math.pi  # the ideal no-load voltage of a six-pulse bridge
# A solved file's converter may be this far below its least angle, because its tap and its voltage are rounded.
_ANGLE_ROUNDING_DEGREE = 1.0
_LARGEST_ANGLE_DEGREE = 85.0
# These are the values of a voltage source converter's TYPE, and then of its MODE.
_HOLDS_DC_VOLTAGE = 1
_HOLDS_POWER = 2
_HOLDS_AC_VOLTAGE = 1
_LOSS_ITERATIONS = 30


def add_two_terminal_link(draft: RawDraft, lines: list[RawLine]) -> None:
    """Add the constant P and Q that a line-commutated link draws at its rectifier and at its inverter."""
    head, rectifier, inverter = lines
    mode = head.code("MDC", 0, range(3))
    if not mode or not head.value("SETVL") or not (_is_live(draft, rectifier) and _is_live(draft, inverter)):
        return
    order = head.value("SETVL")
    line_ohm = head.value("RDC")
    # The link holds VSCHD at the point of its line that is RCOMP ohms from the inverter.
    held_kv = head.value("VSCHD")
    compounding_ohm = head.value("RCOMP", 0)
    if mode == _HOLDS_CURRENT:
        current_ka = abs(order) / 1000
    elif order > 0:  # A positive order is the power at the rectifier, and a negative one the power at the inverter.
        current_ka = _current_ka(head, order, held_kv, compounding_ohm - line_ohm)
    else:
        current_ka = _current_ka(head, -order, held_kv, compounding_ohm)
    inverter_kv = held_kv - compounding_ohm * current_ka
    if inverter_kv <= 0 or line_ohm < 0:
        raise head.error("this DC link has no positive voltage, or a negative resistance. Correct VSCHD, RCOMP or RDC")
    _add_bridges(draft, rectifier, inverter_kv + line_ohm * current_ka, current_ka)
    _add_bridges(draft, inverter, inverter_kv, -current_ka)
    draft.notice(
        "The DC link on {} keeps its scheduled power. Its converters draw constant Mvar, as if their taps held their "
        "angles. Its own losses do not count as loss.",
        head.record,
    )


def _is_live(draft: RawDraft, converter: RawLine) -> bool:
    return draft.buses[draft.known_bus(converter)][mp.BUS_TYPE] != mp.ISOLATED


def _current_ka(head: RawLine, power_mw: float, held_kv: float, ohm: float) -> float:
    """Return the DC current I at which power_mw = (held_kv - ohm * I) * I."""
    discriminant = held_kv**2 - 4 * ohm * power_mw
    if held_kv <= 0 or discriminant < 0:
        raise head.error("this DC link cannot carry its scheduled power at its scheduled voltage. Correct them, or RDC")
    return 2 * power_mw / (held_kv + math.sqrt(discriminant))


def _add_bridges(draft: RawDraft, line: RawLine, dc_kv: float, drawn_ka: float) -> None:
    """Add the P and Q that a line-commutated converter draws. `drawn_ka` is the DC current, negative for an inverter.

    Per bridge, Vdc = 1.35 E cos(angle) - 3 XC |I| / pi - 2 RC I, where E is the AC voltage behind the converter's tap,
    and the angle is the rectifier's firing angle or the inverter's extinction angle.
    """
    bus = draft.known_bus(line)
    bridges = line.value("NB")
    reactance_ohm = line.value("XC", 0)
    secondary_kv = line.value("EBAS") * line.value("TR", 1)
    tap = line.value("TAP", 1)
    if min(bridges, secondary_kv, tap) <= 0 or reactance_ohm < 0:
        raise line.error("a converter's NB, EBAS, TR and TAP must be positive, and its XC not negative. Correct them")
    if line.value("XCAP", 0):
        draft.notice("The commutating capacitor on {} is left out, so its converter's Mvar is too high.", line.record)
    bridge_kv = dc_kv / bridges + 2 * line.value("RC", 0) * drawn_ka
    overlap_drop_kv = 3 * reactance_ohm * abs(drawn_ka) / math.pi
    if bridge_kv <= 0:
        raise line.error("this converter's resistance takes more than its DC voltage. Correct RC")
    needed_kv = (bridge_kv + overlap_drop_kv) / _DC_KV_PER_AC_KV  # This is E cos(angle).
    vm_pu = draft.buses[bus][mp.VM] if draft.buses[bus][mp.VM] > 0 else 1.0
    angle = _control_angle(draft, line, needed_kv / (vm_pu * secondary_kv / tap))
    ac_kv = needed_kv / math.cos(angle)
    p_mw = bridges * bridge_kv * drawn_ka
    overlap_end = math.acos(math.cos(angle) - 2 * overlap_drop_kv / (_DC_KV_PER_AC_KV * ac_kv))
    draft.attach(Role.INJECTION, bus, complex(p_mw, -abs(p_mw) * _mvar_per_mw(angle, overlap_end)))
    draft.converter_taps.append((line, secondary_kv / ac_kv))


def _control_angle(draft: RawDraft, line: RawLine, stored_cosine: float) -> float:
    """Return a converter's firing or extinction angle in radians, given its cosine at the file's tap and voltage.

    The converter's tap would bring the angle into the range ANMN to ANMX. Only ANMN is a hard limit, so a file with
    stored voltage angles may show an angle above ANMX.
    """
    degree = math.degrees(math.acos(min(stored_cosine, 1)))
    if not any(row[mp.VA] for row in draft.rows["bus"]):
        degree = min(degree, line.value("ANMX"))
    if degree < line.value("ANMN") - _ANGLE_ROUNDING_DEGREE:
        degree = line.value("ANMN")
    if not 0 <= degree <= _LARGEST_ANGLE_DEGREE:
        raise line.error(f"this converter would work at an angle of {degree:.0f} degrees. Correct ANMN, EBAS or TR")
    return math.radians(degree)


def _mvar_per_mw(start: float, end: float) -> float:
    """Return the ratio of Q to P of a bridge whose commutation lasts between these two angles, in radians."""
    if end - start < 1e-6:
        return math.tan(start)
    return (2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)) / (math.cos(2 * start) - math.cos(2 * end))


def add_vsc_link(draft: RawDraft, lines: list[RawLine]) -> None:
    """Add the converters of a VSC link that are in service."""
    head, *both = lines
    if not head.code("MDC", 1, range(2)):
        return
    converters = [each for each in both if each.code("TYPE", 0, range(3)) and _is_live(draft, each)]
    if not converters:
        return
    converters.sort(key=lambda each: each.value("TYPE"))
    regulating = []
    for line, fed_mw in zip(converters, _fed_mw(head, converters), strict=True):
        if line.code("MODE", _HOLDS_AC_VOLTAGE, range(1, 3)) == _HOLDS_AC_VOLTAGE:
            regulating.append((line, fed_mw))
            continue
        if not 0 < abs(power_factor := line.value("ACSET", 1)) <= 1:
            raise line.error(f"the power factor ACSET is {power_factor:g}. Give one from -1 to 1, but not 0")
        fed_mvar = fed_mw * math.sqrt(1 - power_factor**2) / power_factor
        draft.attach(Role.INJECTION, draft.known_bus(line), complex(-fed_mw, fed_mvar))
    if regulating:
        _add_dc_line(draft, regulating)
    draft.notice(
        "The VSC link on {} keeps its scheduled power, and each converter its power factor or its AC voltage. Such a "
        "voltage is a control only if buses under [generators] lists it. The link's own losses do not count as loss.",
        head.record,
    )


def _fed_mw(head: RawLine, converters: list[RawLine]) -> list[float]:
    """Return the MW that each converter feeds into its AC bus. The one that holds the DC voltage must come first."""
    if len(converters) == 1:  # A converter on its own works as a STATCOM.
        return [-_loss_mw(converters[0], 0)]
    holding, ordering = converters
    if (holding.value("TYPE"), ordering.value("TYPE")) != (_HOLDS_DC_VOLTAGE, _HOLDS_POWER):
        raise head.error("one converter of a VSC link must have TYPE 1, and the other TYPE 2. Correct them")
    held_kv = holding.value("DCSET")
    order_mw = ordering.value("DCSET")
    current_ka = 0.0
    for _ in range(_LOSS_ITERATIONS):
        current_ka = _current_ka(head, order_mw + _loss_mw(ordering, current_ka), held_kv, head.value("RDC"))
    return [-held_kv * current_ka - _loss_mw(holding, current_ka), order_mw]


def _loss_mw(converter: RawLine, current_ka: float) -> float:
    """Return a converter's loss. The file gives ALOSS and MINLOSS in kW, and BLOSS in kW per ampere."""
    loss_mw = converter.value("ALOSS", 0) / 1000 + converter.value("BLOSS", 0) * abs(current_ka)
    return max(loss_mw, converter.value("MINLOSS", 0) / 1000)


def _add_dc_line(draft: RawDraft, regulating: list[tuple[RawLine, float]]) -> None:
    """Add a MATPOWER DC line for the converters that hold an AC voltage, each given with the MW that it feeds in.

    If there is only one, the DC line's other end is at the same bus, with neither P nor Q.
    """
    row = [0.0] * (dc_lines.LOSS1 + 1)
    (first, first_mw), (last, _) = regulating[0], regulating[-1]
    row[dc_lines.F_BUS] = draft.known_bus(first)
    row[dc_lines.T_BUS] = draft.known_bus(last)
    row[dc_lines.STATUS] = 1
    row[dc_lines.VF] = _set_point_pu(draft, first)
    row[dc_lines.VT] = _set_point_pu(draft, last)
    row[dc_lines.PF] = row[dc_lines.PMIN] = row[dc_lines.PMAX] = -first_mw
    row[dc_lines.LOSS0] = -sum(fed_mw for _, fed_mw in regulating)
    row[dc_lines.PT] = row[dc_lines.PF] - row[dc_lines.LOSS0]
    for (line, fed_mw), column in zip(regulating, (dc_lines.QMINF, dc_lines.QMINT), strict=False):
        row[column : column + 2] = _q_range_mvar(draft, line, fed_mw)
        draft.vsc_lines.append(line)
        draft.add_voltage_regulator(line, line.value("ACSET", 1))
    draft.dc_lines.append(row)


def _set_point_pu(draft: RawDraft, converter: RawLine) -> float:
    """Return the voltage at which a converter holds its own bus. A generator at that bus takes precedence."""
    bus = draft.known_bus(converter)
    if generators := [row for row in draft.rows["gen"] if row[mp.GEN_BUS] == bus and row[mp.GEN_STATUS]]:
        return generators[-1][mp.VG]
    return converter.value("ACSET", 1) if draft.regulated_bus(converter) == bus else draft.buses[bus][mp.VM]


def _q_range_mvar(draft: RawDraft, converter: RawLine, fed_mw: float) -> tuple[float, float]:
    """Return a converter's Q limits, narrowed to what its ratings in MVA and in amperes (at 1 p.u.) leave."""
    base_kv = draft.buses[draft.known_bus(converter)][mp.BASE_KV]
    ratings_mva = (converter.value("SMAX", 0), math.sqrt(3) * base_kv * converter.value("IMAX", 0) / 1000)
    rating_mva = min((each for each in ratings_mva if each > 0), default=math.inf)
    if abs(fed_mw) > rating_mva:
        draft.notice("The converter on {} keeps its scheduled power, though that is past its rating.", converter.record)
    room_mvar = math.sqrt(max(rating_mva**2 - fed_mw**2, 0))
    return max(converter.value("MINQ", -9999), -room_mvar), min(converter.value("MAXQ", 9999), room_mvar)
