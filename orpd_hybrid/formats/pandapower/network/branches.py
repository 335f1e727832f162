"""Computes the branches of a pandapower net as two-ports from its element tables, without using pandapower's code.

Admittances here are in MVA at 1 p.u. of each end's bus voltage, so they do not depend on any base power.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.formats.pandapower.network.net import Net
from orpd_hybrid.formats.pandapower.network.taps import SIDES, changers, short_circuit_percent
from orpd_hybrid.formats.pandapower.network.topology import INNER_SOURCES, Topology
from orpd_hybrid.util.arrays import Bools, Complexes, Floats


@dataclass(frozen=True, eq=False)
class TwoPorts:
    """The two-port data of branches, one entry each, with ends in pandapower's order: from and to, or hv and lv."""

    # Each branch's 2x2 admittance matrix in MVA at 1 p.u., indexed by (branch, end, end). It excludes the ratio of a
    # tap that could be a control, which is in `ratio`.
    y_mva: Complexes
    ratio: Floats  # The ratio of a tap that could be a control, or else 1. Other taps are part of `y_mva`.
    tap_at_end: Bools  # Whether the branch's adjustable tap is at its second end (to, or lv) and not its first.
    shift_rad: Floats  # The angle by which a branch's to (or lv) end lags its from (or hv) end at no load.
    # The current at 100% loading, as MVA at 1 p.u. voltage, by (branch, end). It is NaN where pandapower reports no
    # loading.
    rated_mva: Floats

    @classmethod
    def of(cls, y_mva: Complexes, rated_mva: Floats | float = np.nan) -> "TwoPorts":
        count = len(y_mva)
        return cls(y_mva, np.ones(count), np.zeros(count, bool), np.zeros(count), np.zeros((count, 2)) + rated_mva)


def two_ports(net: Net, topology: Topology) -> TwoPorts:
    ports = TwoPorts.of(np.zeros((len(topology.links), 2, 2), complex))
    with np.errstate(all="ignore"):  # Rows that are out of service may hold invalid numbers.
        for table, winding, every_row in ports_by_table(net):
            branches, rows = topology.branches(table, winding)
            for field, values in vars(every_row).items():
                getattr(ports, field)[branches] = values[rows]
    return ports


def ports_by_table(net: Net) -> Iterator[tuple[str, str, TwoPorts]]:
    """Yield each table of branches, the winding (of a trafo3w), and the two-ports of all that table's rows."""
    yield "line", "", _lines(net)
    yield "trafo", "", _transformers(net)
    for winding in SIDES["trafo3w"]:
        yield "trafo3w", winding, _star_branches(net, winding)
    yield "impedance", "", _impedances(net)
    for table in INNER_SOURCES:
        yield table, "", _series(net.kv(table) ** 2 / net.complex_numbers(table, "r_ohm", "x_ohm"))
    direction = complex(net.options["switch_rx_ratio"], 1)
    yield "switch", "", _series(net.kv("switch") ** 2 / (net.numbers("switch", "z_ohm") * direction / abs(direction)))


def transformer_ports(net: Net, table: str) -> list[TwoPorts]:
    """Return the two-ports of every row of a transformer table: one set, or three for the arms of a trafo3w."""
    return [_transformers(net)] if table == "trafo" else [_star_branches(net, winding) for winding in SIDES[table]]


def _matrix(y_ff: Complexes, y_ft: Complexes, y_tf: Complexes, y_tt: Complexes) -> Complexes:
    return np.stack([y_ff, y_ft, y_tf, y_tt], axis=1).reshape(-1, 2, 2)


def _series(y_mva: Complexes) -> TwoPorts:
    return TwoPorts.of(_matrix(y_mva, -y_mva, -y_mva, y_mva))


def _lines(net: Net) -> TwoPorts:
    """Model each line as a pi section, on the nominal voltage of its from bus."""
    kv = np.column_stack([net.kv("line", "from_bus"), net.kv("line", "to_bus")])
    length_km = net.numbers("line", "length_km")
    parallel = net.numbers("line", "parallel")
    series = kv[:, 0] ** 2 * parallel / (net.complex_numbers("line", "r_ohm_per_km", "x_ohm_per_km") * length_km)
    siemens_per_km = 1e-6 * net.numbers("line", "g_us_per_km")
    siemens_per_km = siemens_per_km + 2e-9j * np.pi * net.f_hz * net.numbers("line", "c_nf_per_km")
    self_admittance = series + kv[:, 0] ** 2 * parallel * siemens_per_km * length_km / 2
    rated_ka = net.numbers("line", "max_i_ka") * net.numbers("line", "df") * parallel
    return TwoPorts.of(_matrix(self_admittance, -series, -series, self_admittance), np.sqrt(3) * kv * rated_ka[:, None])


def _impedances(net: Net) -> TwoPorts:
    forward, backward = (1 / net.complex_numbers("impedance", f"r{way}_pu", f"x{way}_pu") for way in ("ft", "tf"))
    at_from, at_to = (net.complex_numbers("impedance", f"g{end}_pu", f"b{end}_pu") for end in "ft")
    y_pu = _matrix(forward + at_from, -forward, -backward, backward + at_to)
    return TwoPorts.of(y_pu * net.numbers("impedance", "sn_mva")[:, None, None])


def _transformers(net: Net) -> TwoPorts:
    sn_mva = net.numbers("trafo", "sn_mva")
    parallel = net.numbers("trafo", "parallel")
    leakage = _leakage_pu(net, "trafo", "") / sn_mva
    share_r, share_x = (net.numbers("trafo", f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    hv_part = share_r * leakage.real + 1j * share_x * leakage.imag
    y_mva = (
        _equivalent_circuit(net, hv_part, leakage - hv_part, _magnetising_mva(net, "trafo", sn_mva))
        * parallel[:, None, None]
    )

    turns = np.column_stack([_turns(net, "trafo", side) for side in SIDES["trafo"]])
    rated_mva = (sn_mva * parallel * net.numbers("trafo", "df"))[:, None] / turns
    first = changers(net, "trafo")
    second = changers(net, "trafo", "tap2")
    controllable = first.obstacle == ""
    taps = np.column_stack(
        [
            np.where((first.side == side) & ~controllable, first.factor, 1)
            * np.where(second.side == side, second.factor, 1)
            for side in SIDES["trafo"]
        ]
    )
    y_mva, shift_rad = _with_ideal_transformers(net, y_mva, turns * taps, net.numbers("trafo", "shift_degree"))
    return TwoPorts(
        y_mva, np.where(controllable, first.factor.real, 1), controllable & (first.side == "lv"), shift_rad, rated_mva
    )


def _star_branches(net: Net, winding: str) -> TwoPorts:
    """Return one arm of each three-winding transformer's star equivalent.

    The hv arm runs from its bus to the star point, and the mv and lv arms from the star point to their buses.
    """
    hv, mv, lv = (net.numbers("trafo3w", f"sn_{side}_mva") for side in SIDES["trafo3w"])
    # vk_hv, vk_mv and vk_lv belong to the winding pairs hv-mv, mv-lv and hv-lv. Each is in percent on the smaller MVA
    # rating of its two windings.
    hv_mv = _leakage_pu(net, "trafo3w", "_hv") / np.minimum(hv, mv)
    mv_lv = _leakage_pu(net, "trafo3w", "_mv") / np.minimum(mv, lv)
    hv_lv = _leakage_pu(net, "trafo3w", "_lv") / np.minimum(hv, lv)
    leakage = (hv_mv + mv_lv + hv_lv) / 2 - {"hv": mv_lv, "mv": hv_lv, "lv": hv_mv}[winding]
    sn_mva = net.numbers("trafo3w", f"sn_{winding}_mva")
    loss_side = net.words("trafo3w", "loss_side") if "loss_side" in net["trafo3w"] else net.options["trafo3w_losses"]
    magnetising = np.where(loss_side == winding, _magnetising_mva(net, "trafo3w", sn_mva), 0)

    tap = changers(net, "trafo3w")
    controllable = (tap.obstacle == "") & (tap.side == winding)
    factor = np.where((tap.side == winding) & ~controllable, tap.factor, 1)
    at_star = net.flags("trafo3w", "tap_at_star_point")
    terminal_turns = _turns(net, "trafo3w", winding)
    terminal = terminal_turns * np.where(at_star, 1, factor)
    star = _turns(net, "trafo3w", "hv") * np.where(at_star, 1 / factor, 1)
    order = slice(None, None, 1 if winding == "hv" else -1)
    y_mva, shift_rad = _with_ideal_transformers(
        net,
        _equivalent_circuit(net, leakage / 2, leakage / 2, magnetising),
        np.column_stack([terminal, star][order]),
        np.zeros(len(sn_mva)) if winding == "hv" else net.numbers("trafo3w", f"shift_{winding}_degree", 0),
    )
    rated_mva = np.column_stack([sn_mva / terminal_turns, np.full(len(sn_mva), np.nan)][order])
    return TwoPorts(
        y_mva, np.where(controllable, tap.factor.real, 1), controllable & (winding != "hv"), shift_rad, rated_mva
    )


def _turns(net: Net, table: str, side: str) -> Floats:
    """Return each winding's rated voltage divided by the nominal voltage of its bus."""
    return net.numbers(table, f"vn_{side}_kv") / net.kv(table, f"{side}_bus")


def _leakage_pu(net: Net, table: str, pair: str) -> Complexes:
    z, r = (short_circuit_percent(net, table, f"{name}{pair}_percent") / 100 for name in ("vk", "vkr"))
    return r + 1j * np.sqrt(z**2 - r**2) * (np.sign(z) if table == "trafo" else 1)


def _magnetising_mva(net: Net, table: str, sn_mva: Floats) -> Complexes:
    iron_mw = net.numbers(table, "pfe_kw") / 1000
    no_load_mva = net.numbers(table, "i0_percent") / 100 * sn_mva
    return iron_mw - 1j * np.sqrt(np.maximum(no_load_mva**2 - iron_mw**2, 0))


def _equivalent_circuit(net: Net, z_hv: Complexes, z_lv: Complexes, magnetising: Complexes) -> Complexes:
    """Return the admittances of the T or pi equivalent circuit, with voltages in p.u. of the windings' ratings."""
    if net.options["trafo_model"] == "pi":
        series = 1 / (z_hv + z_lv)
        return _matrix(series + magnetising / 2, -series, -series, series + magnetising / 2)
    mutual = 1 / (z_hv + z_lv + z_hv * z_lv * magnetising)
    return _matrix(mutual * (1 + z_lv * magnetising), -mutual, -mutual, mutual * (1 + z_hv * magnetising))


def _with_ideal_transformers(
    net: Net, y_mva: Complexes, turns: Complexes, shift_degree: Floats
) -> tuple[Complexes, Floats]:
    """Add an ideal transformer at each end. Return y_ij / (conj(turns_i) turns_j), and the phase shift."""
    turns = turns.astype(complex)
    if net.options["calculate_voltage_angles"]:
        turns[:, 0] *= np.exp(1j * np.radians(shift_degree))
    return y_mva / (turns.conj()[:, :, None] * turns[:, None, :]), np.angle(turns[:, 0] / turns[:, 1])
