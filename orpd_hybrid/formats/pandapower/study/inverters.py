"""The static generators and storage units of a pandapower net whose Q a study makes a control."""

from collections.abc import Collection, Iterator

import numpy as np

from orpd_hybrid.formats.pandapower.network.machines import lacks_its_curve, q_limits
from orpd_hybrid.formats.pandapower.study.devices import (
    ALL_CONTROLS,
    Device,
    note_fixed,
    or_unlisted,
    usable_rows,
)
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.study.schema import SgenGroup
from orpd_hybrid.util.arrays import Bools, Floats

INVERTERS = ("sgen", "storage")


def choose_inverters(editor: Editor) -> Iterator[tuple[str, Device]]:
    """Where the study gives an inverter a Q range, that is written into its row in the net."""
    net, groups = editor.net, editor.study.sgens
    for table in INVERTERS:
        listed = []
        for number, group in enumerate(groups or ()):
            for _, row in editor.rows(table, getattr(group, table), f"sgens[{number}].{table}"):
                listed.append((f"sgens[{number}]", row))
                _set_range(editor, f"sgens[{number}]", table, row, group)
        (lower, upper), reasons = _ranges(editor, table), _obstacles(editor, table)
        optional = _is_optional(editor, table)
        wanted = (optional & editor.study.all_controls) | (
            ~optional & net.flags(table, "controllable") & (groups is None)
        )
        wanted[[row for _, row in listed]] = False
        listed += [("", row) for row in usable_rows(editor, table, reasons) if wanted[row]]
        for key, row in listed:
            if reasons[row]:
                editor.findings.append(f"{key}: {net.name(table, [row])} cannot be a control: {reasons[row]}.")
            else:
                yield key, Device(table, row, *_within_sn_mva(editor, table, row, lower[row], upper[row]))
        _note_scaling(editor, table, [row for _, row in listed])


def note_fixed_inverters(editor: Editor, chosen: Collection[Device]) -> None:
    net = editor.net
    for table in INVERTERS:
        optional, reasons = _is_optional(editor, table), _obstacles(editor, table)
        why = "it follows a capability curve" if table == "sgen" else "its Q is no control by default"
        reasons = or_unlisted(np.where(optional & (reasons == ""), f"{why}; {ALL_CONTROLS}", reasons))
        passive = "it is not controllable. To use its Q, list it in [[sgens]]" * (not chosen)
        note_fixed(editor, table, np.where(optional | net.flags(table, "controllable"), reasons, passive), chosen)
    note_fixed(editor, "load", np.where(net.flags("load", "controllable"), "a load is never a control", ""))


def _is_optional(editor: Editor, table: str) -> Bools:
    """The rows that `all_controls` adds."""
    return editor.net.flags(table, "reactive_capability_curve" if table == "sgen" else "controllable")


def _set_range(editor: Editor, key: str, table: str, row: int, group: SgenGroup) -> None:
    """The group's own range, else the net's, narrowed by the group's power factor and by sn_mva."""
    if group.q_mvar:
        editor.set_q_limits(table, row, *group.q_mvar)
    if group.power_factor is None and not group.within_sn_mva:
        return
    net, most_mvar = editor.net, np.inf
    if group.power_factor is not None:
        most_mvar = abs(net.numbers(table, "p_mw")[row]) * np.tan(np.arccos(group.power_factor))
    if group.within_sn_mva:
        if not net.numbers(table, "sn_mva")[row] > 0:
            editor.findings.append(f"{key}: {net.name(table, [row])} has no sn_mva. Set it, or remove within_sn_mva.")
        most_mvar = min(most_mvar, _spare_mvar(editor, table, row))
    # The limits hold after scaling too, so they are stated for whichever of the two values is larger.
    most_mvar *= max(1, abs(net.numbers(table, "scaling")[row]))
    lower, upper = (end[row] for end in q_limits(net, table))
    editor.set_q_limits(table, row, max(lower, -most_mvar), min(upper, most_mvar))


def _ranges(editor: Editor, table: str) -> tuple[Floats, Floats]:
    """Q ranges within the limits both before scaling (as in pandapower's power flow) and after (as in its OPF)."""
    ends, scaling = np.array(q_limits(editor.net, table)), editor.net.numbers(table, "scaling")
    scaled = ends / np.where(scaling == 0, 1, scaling)
    return np.maximum(ends[0], scaled.min(axis=0)), np.minimum(ends[1], scaled.max(axis=0))


def _spare_mvar(editor: Editor, table: str, row: int) -> float:
    """The q_mvar, before scaling, that takes the inverter to its sn_mva."""
    sn_mva, p_mw, scaling = (editor.net.numbers(table, column)[row] for column in ("sn_mva", "p_mw", "scaling"))
    return np.sqrt(max((sn_mva / scaling) ** 2 - p_mw**2, 0)) if sn_mva > 0 and scaling else np.inf


def _within_sn_mva(editor: Editor, table: str, row: int, lower: float, upper: float) -> tuple[float, float]:
    most_mvar = _spare_mvar(editor, table, row) if editor.study.generators.mva_limits else np.inf
    return float(np.clip(-most_mvar, lower, upper)), float(np.clip(most_mvar, lower, upper))


def _note_scaling(editor: Editor, table: str, rows: list[int]) -> None:
    net, ranges = editor.net, np.array(_ranges(editor, table))
    scaled = np.isin(np.arange(len(net[table])), rows) & (net.numbers(table, "scaling") != 1)
    if scaled.any():
        editor.notices.append(
            f"Assumed: {net.name(table, scaled)} keeps within min_q_mvar and max_q_mvar both before and after its "
            "scaling, which is not 1, because pandapower reads those limits in both ways."
        )
    if table == "sgen" and (scaled & (ranges != q_limits(net, table)).any(axis=0)).any():
        editor.corrections.append("an sgen's scaling no longer takes its Q past its limits")


def _obstacles(editor: Editor, table: str) -> np.ndarray:
    net, (lower, upper) = editor.net, q_limits(editor.net, table)
    unranged = ~((-np.inf < lower) & (lower <= upper) & (upper < np.inf))
    obstacles = {
        "its capability curve is not in q_capability_curve_table. Give q_mvar in [[sgens]]": lacks_its_curve(
            net, table
        ),
        "it has no Q range. Set min_q_mvar and max_q_mvar, or give power_factor in [[sgens]]": unranged,
        "its scaling is 0": net.numbers(table, "scaling") == 0,
        "no q_mvar is within its limits both before and after scaling": np.greater(*_ranges(editor, table)),
    }
    return np.select(list(obstacles.values()), list(obstacles), "")
