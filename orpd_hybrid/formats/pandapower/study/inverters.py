"""Chooses the static generators and storage units of a pandapower net whose Q becomes a control."""

from collections.abc import Collection, Iterator

import numpy as np

from orpd_hybrid.formats.pandapower.network.machines import INVERTERS, QRule, lacks_its_curve, set_q_limits, spare_mvar
from orpd_hybrid.formats.pandapower.study.capability import least_p_mw, widest_q_limits
from orpd_hybrid.formats.pandapower.study.devices import (
    ALL_CONTROLS,
    Device,
    note_fixed,
    or_unlisted,
    usable_rows,
)
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.study.schema import SgenGroup
from orpd_hybrid.util.arrays import Bools, Floats, Ints


def choose_inverters(editor: Editor) -> Iterator[tuple[str, Device]]:
    """Yield a Device for each inverter whose Q becomes a control, with the study key to name in error messages.

    The study's Q ranges are also written into the net.
    """
    net = editor.net
    groups = editor.study.sgens
    for table in INVERTERS:
        listed = []
        for number, group in enumerate(groups or ()):
            if rows := [row for _, row in editor.rows(table, getattr(group, table), f"sgens[{number}].{table}")]:
                listed += [(f"sgens[{number}]", row) for row in rows]
                _set_ranges(editor, f"sgens[{number}]", table, np.array(rows), group)
        lower, upper = _ranges(editor, table)
        reasons = _obstacles(editor, table)
        if editor.study.generators.mva_limits:
            lower, upper = np.clip(np.outer([-1, 1], _spare_mvar(editor, table)), lower, upper)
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
                yield key, Device(table, row, float(lower[row]), float(upper[row]))
        _note_scaling(editor, table, [row for _, row in listed])


def note_fixed_inverters(editor: Editor, chosen: Collection[Device]) -> None:
    net = editor.net
    for table in INVERTERS:
        optional = _is_optional(editor, table)
        reasons = _obstacles(editor, table)
        why = "it follows a capability curve" if table == "sgen" else "its Q is no control by default"
        reasons = or_unlisted(np.where(optional & (reasons == ""), f"{why}; {ALL_CONTROLS}", reasons))
        passive = "" if chosen else "it is not controllable. To use its Q, list it in [[sgens]]"
        note_fixed(editor, table, np.where(optional | net.flags(table, "controllable"), reasons, passive), chosen)
    note_fixed(editor, "load", np.where(net.flags("load", "controllable"), "a load is never a control", ""))


def _is_optional(editor: Editor, table: str) -> Bools:
    """Return a mask of the sgens or storage units whose Q becomes a control if the study sets `all_controls`."""
    return editor.net.flags(table, "reactive_capability_curve" if table == "sgen" else "controllable")


def _set_ranges(editor: Editor, key: str, table: str, rows: Ints, group: SgenGroup) -> None:
    """Write these inverters' Q limits into the net.

    The limits are the range in the study's `group`, or else the net's own. They are narrowed by the group's power
    factor and by sn_mva, if the group asks for that. Where P is a control, `editor.q_rules` gets that rule instead.
    """
    net = editor.net
    if group.q_mvar:
        set_q_limits(net, table, rows, *group.q_mvar)
    if group.power_factor is None and not group.within_sn_mva:
        return
    if group.within_sn_mva:
        for row in rows[~(net.numbers(table, "sn_mva")[rows] > 0)]:
            editor.findings.append(f"{key}: {net.name(table, [row])} has no sn_mva. Set it, or remove within_sn_mva.")
    moves = np.isin(rows, list(editor.moving[table]))
    rule = QRule(table, rows[~moves], group.power_factor, group.within_sn_mva)
    if not moves.all():
        set_q_limits(net, table, rule.rows, *rule.q_limits(net))
    if moves.any():
        editor.q_rules.append(rule._replace(rows=rows[moves]))


def _q_limits(editor: Editor, table: str) -> Floats:
    """Return the inverters' lower and upper Q limits as two rows. Where P is a control, take the widest at any P."""
    ends = widest_q_limits(editor, table)
    for rule in editor.q_rules:
        if rule.table == table and rule.within_sn_mva:
            most_mvar = _spare_mvar(editor, table)[rule.rows]
            ends[0, rule.rows] = np.maximum(ends[0, rule.rows], -most_mvar)
            ends[1, rule.rows] = np.minimum(ends[1, rule.rows], most_mvar)
    return ends


def _ranges(editor: Editor, table: str) -> tuple[Floats, Floats]:
    """Return the ranges of q_mvar that respect the Q limits both before and after multiplying by `scaling`.

    pandapower's power flow applies the limits before scaling, and its OPF applies them after.
    """
    ends = _q_limits(editor, table)
    scaling = editor.net.numbers(table, "scaling")
    scaled = ends / np.where(scaling == 0, 1, scaling)
    return np.maximum(ends[0], scaled.min(axis=0)), np.minimum(ends[1], scaled.max(axis=0))


def _spare_mvar(editor: Editor, table: str) -> Floats:
    """Return the largest q_mvar, before scaling, that each inverter can have within its sn_mva."""
    return spare_mvar(editor.net, table, least_p_mw(editor, table))


def _note_scaling(editor: Editor, table: str, rows: list[int]) -> None:
    net = editor.net
    ranges = np.array(_ranges(editor, table))
    scaled = np.isin(np.arange(len(net[table])), rows) & (net.numbers(table, "scaling") != 1)
    if scaled.any():
        editor.notices.append(
            f"Assumed: {net.name(table, scaled)} keeps within min_q_mvar and max_q_mvar both before and after its "
            "scaling, which is not 1, because pandapower reads those limits in both ways."
        )
    if table == "sgen" and (scaled & (ranges != _q_limits(editor, table)).any(axis=0)).any():
        editor.corrections.append("an sgen's scaling no longer takes its Q past its limits")


def _obstacles(editor: Editor, table: str) -> np.ndarray:
    """Return why each inverter's Q cannot be a control, or "" where it can."""
    net = editor.net
    lower, upper = _q_limits(editor, table)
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
