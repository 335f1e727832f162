"""Supports the transformer columns of pandapower 2, as far as the current `runpp` still uses them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.formats.pandapower.network.net import PAIR_VOLTAGES, Net
from orpd_hybrid.formats.pandapower.network.splines import read_splines
from orpd_hybrid.util.arrays import Bools, Floats

_VOLTAGES = {"trafo": ["vk_percent", "vkr_percent"], "trafo3w": PAIR_VOLTAGES.split()}
_FLAG = "tap_dependent_impedance"
_MAX_SMOOTHED_STEPS = 500


def adopt_splines(net: Net, characteristics: Any) -> None:
    """Store in the net those splines of its `characteristic` table that its transformers use."""
    indices = (_spline_indices(net, table, column) for table, columns in _VOLTAGES.items() for column in columns)
    net.splines.update(read_splines(characteristics, {index for each in indices for index in each.tolist()}))


def follows_splines(net: Net, table: str) -> Bools:
    """Return which transformers take their impedance from splines, as in pandapower 2. pandapower reads the old flag
    tap_dependent_impedance only in a table that has no column tap_dependency_table.
    """
    return net.flags(table, _FLAG) & ("tap_dependency_table" not in net[table])


def _spline_indices(net: Net, table: str, column: str) -> Floats:
    return np.where(follows_splines(net, table), net.numbers(table, f"{column}_characteristic"), np.nan)


def from_splines(net: Net, table: str, column: str) -> Floats:
    """Return a vk or vkr column, with the spline's value at tap_pos for each row that has a spline."""
    values = net.numbers(table, column)
    if net.splines:
        indices = _spline_indices(net, table, column)
        positions = net.numbers(table, "tap_pos")
        for index in net.splines.keys() & set(indices.tolist()):
            values[indices == index] = net.splines[index](positions[indices == index])
    return values


def smooth_splines(net: Net, table: str, row: int, counts: range) -> Iterator[str]:
    """Smooth the splines that give a transformer's vk and vkr, over the tap positions `counts`.

    Yield a notice if smoothing changes the values between whole positions.
    """
    position = net.numbers(table, "tap_pos")[row]
    change = 0.0
    for index in net.splines.keys() & {_spline_indices(net, table, column)[row] for column in _VOLTAGES[table]}:
        spline = net.splines[index]
        ends = [*counts[:1], *counts[-1:], *spline.smooth_over, int(np.floor(position)), int(np.ceil(position))]
        if 1 < max(ends) + 1 - min(ends) <= _MAX_SMOOTHED_STEPS:
            net.splines[index] = replace(spline, smooth_over=range(min(ends), max(ends) + 1))
            between = np.arange(min(ends), max(ends), 0.25)
            exact = replace(spline, smooth_over=range(0))(between)
            change = max(change, abs(net.splines[index](between) - exact).max())
    if change > 1e-9:
        yield (
            f"Assumed: the characteristic of {net.name(table, [row])} is smooth. At whole tap positions it is exact; "
            f"between them, vk or vkr differs from pandapower's by up to {change:.2g} percentage points."
        )


def legacy_findings(net: Net) -> Iterator[str]:
    """Yield an error message for each use of pandapower 2's columns that cannot be modelled."""
    for table, columns in _VOLTAGES.items():
        for tap in ("tap", "tap2"):
            if f"{tap}_phase_shifter" in net[table] and f"{tap}_changer_type" not in net[table]:
                yield (
                    f"{table}: it has pandapower 2's {tap}_phase_shifter and no {tap}_changer_type, on which `runpp` "
                    "fails too. Run pandapower.convert_format on the net, or add that column."
                )
        if not (following := follows_splines(net, table)).any():
            continue
        indices = np.array([_spline_indices(net, table, column) for column in columns])
        vk, vkr = (
            np.array([from_splines(net, table, column) for column in columns if column.startswith(prefix)])
            for prefix in ("vk_", "vkr_")
        )
        faults = {
            f"it has no {columns[0]}_characteristic or the like": np.isnan(indices).all(axis=0),
            "the table 'characteristic' has no usable Characteristic or SplineCharacteristic under its index": (
                ~np.isnan(indices) & ~np.isin(indices, list(net.splines))
            ).any(axis=0),
            "at its tap_pos, its characteristic gives no vk, or one below vkr": ~(
                np.isfinite(vk) & (abs(vk) >= abs(vkr)) & (vk != 0)
            ).all(axis=0),
        }
        for fault, rows in faults.items():
            if (bad := following & rows).any():
                yield f"{net.name(table, bad)}: {_FLAG} is True, but {fault}. Correct that, or set the flag to False."
            following &= ~rows


def legacy_notices(net: Net) -> Iterator[str]:
    for table in _VOLTAGES:
        overruled = net.flags(table, _FLAG) & ~follows_splines(net, table) & ~net.flags(table, "tap_dependency_table")
        if (rows := overruled & net.flags(table)).any():
            yield (
                f"Ignored: {_FLAG} of {net.name(table, rows)}, as in `runpp`, because the table has the newer column "
                "tap_dependency_table."
            )
