"""The taps, shunts and static generators of a pandapower net that a study makes controls."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from orpd_hybrid.core.controls import DEFAULT_RATIO
from orpd_hybrid.core.steps import MAX_STEPS, Steps, count_steps
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.pandapower.network.taps import SIDES, Changers, changers
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.study.schema import ShuntGroup, TapGroup
from orpd_hybrid.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Device:
    """A row that is to be a control, with its range in the unit of its own column."""

    table: str
    row: int
    lower: float
    upper: float
    steps: Steps | None = None


def choose_devices(editor: Editor) -> list[Device]:
    """The devices that become controls. Where the study gives a device new steps, its row in the net is rewritten."""
    chosen: dict[tuple[str, int], Device] = {}
    for key, device in (*_taps(editor), *_shunts(editor), *_sgens(editor)):
        if (device.table, device.row) in chosen:
            editor.findings.append(f"{key}: {editor.net.name(device.table, [device.row])} is listed twice. Keep one.")
        chosen[device.table, device.row] = device
    _note_fixed_devices(editor, chosen)
    return list(chosen.values())


def _stepped(editor: Editor, key: str, table: str, row: int, counts: range) -> Iterator[tuple[str, Device]]:
    name = editor.net.name(table, [row])
    if counts.stop - counts.start > MAX_STEPS or max(abs(counts.start), abs(counts.stop)) > 1e15:
        editor.findings.append(f"{key}: {name} would have more than {MAX_STEPS:,} settings. Use a larger step.")
    elif counts.start > counts.stop:
        editor.findings.append(f"{key}: the range of {name} is reversed. Put its lower end first.")
    elif not counts:
        editor.findings.append(f"{key}: no step of {name} lies in its range. Widen the range.")
    else:
        yield key, Device(table, row, counts[0], counts[-1], Steps(counts))


def _counts(lower: float, upper: float, step: float = 1.0, origin: float = 0.0) -> range:
    """The whole numbers k with origin + k * step in the range. Too many give a range that `_stepped` refuses."""
    too_many = max(abs(lower - origin), abs(upper - origin)) / step > 1e15
    return range(2**60) if too_many else count_steps(lower, upper, step, origin)


def _leave_fixed(editor: Editor, table: str, reasons: np.ndarray) -> None:
    live = editor.live(table)
    for reason in dict.fromkeys(reasons[live & (reasons != "")].tolist()):
        editor.notices.append(f"Left fixed: {editor.net.name(table, live & (reasons == reason))} ({reason}).")


def _usable(editor: Editor, table: str, reasons: np.ndarray) -> list[int]:
    return np.flatnonzero(editor.live(table) & (reasons == "")).tolist()


def _tap_ranges(editor: Editor, table: str) -> Floats:
    return np.column_stack([editor.net.numbers(table, "tap_min"), editor.net.numbers(table, "tap_max")])


def _tap_obstacles(editor: Editor, table: str) -> np.ndarray:
    obstacle = changers(editor.net, table).obstacle
    unranged = (obstacle == "") & ~np.isfinite(_tap_ranges(editor, table)).all(axis=1)
    return np.where(unranged, "it has no tap range. Set tap_min and tap_max", obstacle)


def _note_fixed_devices(editor: Editor, chosen: Collection[tuple[str, int]]) -> None:
    """Add a notice that says why each device that is not a control stays fixed."""
    net = editor.net
    obstacles = {table: _tap_obstacles(editor, table) for table in SIDES}
    obstacles |= {"shunt": _shunt_obstacles(editor), "sgen": _sgen_obstacles(editor)}
    for table, reasons in obstacles.items():
        rest = np.array([(table, row) not in chosen for row in range(len(reasons))], bool)
        rest &= net.flags(table, "controllable") if table == "sgen" else True
        _leave_fixed(editor, table, np.where(rest, np.where(reasons == "", "the study does not list it", reasons), ""))
    second = changers(net, "trafo", "tap2")
    reasons = np.where(second.ignored, second.obstacle, "a second tap changer is never a control")
    _leave_fixed(editor, "trafo", np.where(np.isnan(net.numbers("trafo", "tap2_pos")), "", reasons))
    for table in ("load", "storage"):
        _leave_fixed(editor, table, np.where(net.flags(table, "controllable"), "only an sgen's Q is a control", ""))


def _taps(editor: Editor) -> Iterator[tuple[str, Device]]:
    own = {table: changers(editor.net, table) for table in SIDES}
    ranges = {table: _tap_ranges(editor, table) for table in SIDES}
    reasons = {table: _tap_obstacles(editor, table) for table in SIDES}
    for table in SIDES if editor.study.taps is None else ():
        for row in _usable(editor, table, reasons[table]):
            yield from _stepped(editor, "tap_min to tap_max", table, row, _counts(*ranges[table][row]))
    for number, group in enumerate(editor.study.taps or ()):
        key = f"taps[{number}]"
        for table in SIDES:
            for index, row in editor.rows(table, getattr(group, table), f"{key}.{table}"):
                if group.model_fields_set & {"ratio", "step"}:
                    yield from _new_changer(editor, key, table, row, own[table], group)
                elif reason := (own[table].obstacle if group.tap_pos else reasons[table])[row]:
                    editor.findings.append(
                        f"{key}: {table} {index} cannot be a control: {reason}. "
                        "With ratio = [0.9, 1.1] or so, the study gives it a plain tap changer."
                    )
                else:
                    yield from _stepped(editor, key, table, row, _counts(*(group.tap_pos or ranges[table][row])))


def _new_changer(
    editor: Editor, key: str, table: str, row: int, own: Changers, group: TapGroup
) -> Iterator[tuple[str, Device]]:
    """Replace the tap changer by one with ratios 1 + tap_pos * step, set to the transformer's present ratio."""
    net, ratio = editor.net, float(own.factor[row].real)
    is_special = own.obstacle[row].startswith("its tap") or net.flags(table, "tap_dependency_table")[row]
    if is_special:
        name = net.name(table, [row])
        editor.findings.append(f"{key}: {name} cannot be a control: {own.obstacle[row]}. Leave it out.")
        return
    lower, upper = group.ratio or (min(DEFAULT_RATIO[0], ratio), max(DEFAULT_RATIO[1], ratio))
    for _, device in _stepped(editor, key, table, row, _counts(lower, upper, group.step, 1.0)):
        columns = {
            "tap_changer_type": "Ratio",
            "tap_side": own.side[row] if own.side[row] in SIDES[table] else "hv",
            "tap_step_percent": 100 * group.step,
            "tap_step_degree": 0.0,
            "tap_neutral": 0.0,
            "tap_pos": round((ratio - 1) / group.step, 11),
            "tap_min": device.lower,
            "tap_max": device.upper,
            **({"tap_at_star_point": False} if table == "trafo3w" else {}),
        }
        for column, value in columns.items():
            net.put(table, row, column, value)
        yield key, device


def _shunts(editor: Editor) -> Iterator[tuple[str, Device]]:
    if editor.study.shunts is None:
        reasons, max_step = _shunt_obstacles(editor), editor.net.numbers("shunt", "max_step")
        for row in _usable(editor, "shunt", reasons):
            yield from _stepped(editor, "max_step", "shunt", row, _counts(0, max_step[row]))
    original_count = len(editor.net["shunt"])
    for number, group in enumerate(editor.study.shunts or ()):
        key = f"shunts[{number}]"
        rows = [row for _, row in editor.rows("shunt", group.shunt, f"{key}.shunt")]
        rows += _shunts_at_buses(editor, group, key)
        reasons, max_step = _shunt_obstacles(editor), editor.net.numbers("shunt", "max_step")
        for row in rows:
            resized = group.model_fields_set & {"q_mvar", "step", "values"}
            if resized and not editor.net.flags("shunt", "step_dependency_table")[row]:
                yield from _new_bank(editor, key, row, group)
            elif reasons[row]:
                editor.findings.append(f"{key}: {editor.net.name('shunt', [row])} cannot be a control: {reasons[row]}.")
            else:
                yield from _stepped(editor, key, "shunt", row, _counts(0, max_step[row]))
    if len(added := editor.net["shunt"][original_count:]):
        editor.notices.append(f"The study adds shunt {abridge(added.index)}, at bus {abridge(added['bus'])}.")


def _shunt_obstacles(editor: Editor) -> np.ndarray:
    net, max_step = editor.net, editor.net.numbers("shunt", "max_step")
    obstacles = {
        "its steps follow a characteristic table": net.flags("shunt", "step_dependency_table"),
        "it has no steps. Set max_step": ~((max_step >= 1) & (max_step < np.inf)),
        "its q_mvar is 0": net.numbers("shunt", "q_mvar") == 0,
    }
    return np.select(list(obstacles.values()), list(obstacles), "")


def _shunts_at_buses(editor: Editor, group: ShuntGroup, key: str) -> Iterator[int]:
    """For each listed bus, the row of its only shunt. A bus without one gets a new shunt."""
    for bus, node in editor.nodes(group.buses, f"{key}.buses"):
        rows = np.flatnonzero(editor.topology.nodes(editor.net, "shunt") == node)
        if len(rows) == 1:
            yield rows[0]
        elif len(rows):
            editor.findings.append(f"{key}: bus {bus} has {editor.net.name('shunt', rows)}. List them under 'shunt'.")
        elif group.q_mvar is None and group.values is None:
            editor.findings.append(f"{key}: bus {bus} has no shunt to take a range from. Add q_mvar = [0, 10] or so.")
        else:
            yield editor.add_shunt(bus)


def _new_bank(editor: Editor, key: str, row: int, group: ShuntGroup) -> Iterator[tuple[str, Device]]:
    """Rewrite a shunt to have the study's steps.

    A study gives Mvar supplied at the bus's nominal voltage, whereas pandapower's q_mvar is Mvar consumed.
    """
    net, bus_kv = editor.net, editor.net.kv("shunt")[row]
    q_mvar, p_mw = (net.numbers("shunt", column)[row] for column in ("q_mvar", "p_mw"))
    if p_mw and not q_mvar:
        editor.findings.append(f"{key}: {net.name('shunt', [row])} is a resistor, with no q_mvar. Leave it out.")
        return
    step_mvar = -q_mvar * (bus_kv / net.numbers("shunt", "vn_kv")[row]) ** 2
    own_mvar = sorted((0.0, step_mvar * net.numbers("shunt", "max_step", 1)[row]))
    lower, upper = (min(group.values), max(group.values)) if group.values else group.q_mvar or own_mvar
    if p_mw and lower < 0 < upper:
        editor.findings.append(f"{key}: {net.name('shunt', [row])} has a p_mw, which must keep its sign. Use one sign.")
        return
    unit_mvar = (1.0 if group.values else group.step) * (-1 if lower < 0 and upper <= 0 else 1)
    if group.values:
        steps = Steps.listed(np.array(group.values) / unit_mvar + 0.0)
        devices = [(key, Device("shunt", row, steps[0], steps[-1], steps))]
    else:
        devices = list(_stepped(editor, key, "shunt", row, _counts(*sorted((lower / unit_mvar, upper / unit_mvar)))))
    for _, device in devices:
        columns = {
            "step": round(step_mvar * net.numbers("shunt", "step")[row] / unit_mvar, 11) + 0.0,
            "q_mvar": -unit_mvar,
            "p_mw": p_mw * abs(unit_mvar / q_mvar) if p_mw else 0.0,
            "vn_kv": bus_kv,
            "max_step": max(np.ceil(device.upper), 1),
        }
        for column, value in columns.items():
            net.put("shunt", row, column, value)
    yield from devices


def _sgens(editor: Editor) -> Iterator[tuple[str, Device]]:
    net, groups = editor.net, editor.study.sgens
    listed = []
    for number, group in enumerate(groups or ()):
        for _, row in editor.rows("sgen", group.sgen, f"sgens[{number}].sgen"):
            listed.append((f"sgens[{number}]", row))
            if group.q_mvar:
                editor.set_q_limits("sgen", row, *group.q_mvar)
    (lower, upper), reasons = _sgen_ranges(editor), _sgen_obstacles(editor)
    if groups is None:
        controllable = net.flags("sgen", "controllable")
        listed = [("", row) for row in _usable(editor, "sgen", reasons) if controllable[row]]
    for key, row in listed:
        if reasons[row]:
            editor.findings.append(f"{key}: {net.name('sgen', [row])} cannot be a control: {reasons[row]}.")
        else:
            yield key, Device("sgen", row, *_within_sn_mva(editor, row, lower[row], upper[row]))
    _note_scaling(editor, [row for _, row in listed])


def _sgen_ranges(editor: Editor) -> tuple[Floats, Floats]:
    """Q ranges within the limits both before scaling (as in pandapower's power flow) and after (as in its OPF)."""
    net = editor.net
    ends, scaling = (
        np.array([net.numbers("sgen", f"{end}_q_mvar") for end in ("min", "max")]),
        net.numbers("sgen", "scaling"),
    )
    scaled = ends / np.where(scaling == 0, 1, scaling)
    return np.maximum(ends[0], scaled.min(axis=0)), np.minimum(ends[1], scaled.max(axis=0))


def _within_sn_mva(editor: Editor, row: int, lower: float, upper: float) -> tuple[float, float]:
    if not editor.study.generators.mva_limits:
        return lower, upper
    sn_mva, p_mw, scaling = (editor.net.numbers("sgen", column)[row] for column in ("sn_mva", "p_mw", "scaling"))
    most_mvar = np.sqrt(max((sn_mva / scaling) ** 2 - p_mw**2, 0)) if sn_mva > 0 else np.inf
    return float(np.clip(-most_mvar, lower, upper)), float(np.clip(most_mvar, lower, upper))


def _note_scaling(editor: Editor, rows: list[int]) -> None:
    net, (lower, upper) = editor.net, _sgen_ranges(editor)
    scaled = np.isin(np.arange(len(lower)), rows) & (net.numbers("sgen", "scaling") != 1)
    if scaled.any():
        editor.notices.append(
            f"Assumed: {net.name('sgen', scaled)} keeps within min_q_mvar and max_q_mvar both before and after its "
            "scaling, which is not 1, because pandapower reads those limits in both ways."
        )
    if (scaled & ((lower != net.numbers("sgen", "min_q_mvar")) | (upper != net.numbers("sgen", "max_q_mvar")))).any():
        editor.corrections.append("an sgen's scaling no longer takes its Q past its limits")


def _sgen_obstacles(editor: Editor) -> np.ndarray:
    net = editor.net
    lower, upper = net.numbers("sgen", "min_q_mvar"), net.numbers("sgen", "max_q_mvar")
    obstacles = {
        "it follows a capability curve. Give q_mvar in [[sgens]]": net.flags("sgen", "reactive_capability_curve"),
        "it has no Q range. Set min_q_mvar and max_q_mvar": ~((-np.inf < lower) & (lower <= upper) & (upper < np.inf)),
        "its scaling is 0": net.numbers("sgen", "scaling") == 0,
        "no q_mvar is within its limits both before and after scaling": np.greater(*_sgen_ranges(editor)),
    }
    return np.select(list(obstacles.values()), list(obstacles), "")
