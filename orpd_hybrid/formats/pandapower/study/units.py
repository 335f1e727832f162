"""Treats a pandapower net's machines and inverters as units of active dispatch, with outputs, ranges and costs."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.formats.capability.constraints import output_moves
from orpd_hybrid.formats.dispatch import Dispatcher, Unit
from orpd_hybrid.formats.pandapower.files.costs import CostRow
from orpd_hybrid.formats.pandapower.network.machines import GENERATORS, INVERTERS
from orpd_hybrid.formats.pandapower.network.net import MODELLED, Net
from orpd_hybrid.formats.pandapower.network.responses import load_shares
from orpd_hybrid.formats.pandapower.study.capability import curve_points
from orpd_hybrid.formats.pandapower.study.devices import note_fixed
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.formats.pandapower.study.limits import slack_machines
from orpd_hybrid.util.arrays import Bools, Floats

_TABLES = (*GENERATORS, *INVERTERS)


def dispatch(editor: Editor, costs: Sequence[CostRow]) -> Dispatcher:
    """Apply the study's active power settings to the generating units, and write their P and ranges into the net."""
    net = editor.net
    study = editor.study
    priced = {row.element for row in costs}
    units = [unit for table in _TABLES for unit in _units(editor, table, priced)]
    if plants := _sgens_named_as_plants(editor, units):
        units = [unit for table in _TABLES for unit in _units(editor, table, priced | plants)]
    elsewhere = _price(editor, units, costs)
    dispatcher = Dispatcher(units, study, editor.findings, editor.notices, elsewhere)
    if net.options["distributed_slack"] and (study.dispatches or study.generators.emission):
        editor.findings.append(
            "distributed_slack: with it, neither dispatch nor emission is modelled. Remove it from user_pf_options."
        )
    by_table = {table: [unit for unit in units if unit.id.table == table] for table in _TABLES}
    for table, own in by_table.items():
        if study.dispatches:
            _leave_fixed(editor, table, own)
        _store(editor, table, own)
    editor.set_start(outputs=True)
    for table, own in by_table.items():
        for unit, p_mw in zip(own, _output_mw(net, table)[_rows(net, table, own)].tolist(), strict=True):
            unit.p_mw = p_mw
        for unit, row in zip(own, _rows(net, table, own).tolist(), strict=True):
            if output_moves(unit, study) and not _has_a_vertical_curve(editor, table, row):
                editor.moving[table][row] = unit
    return dispatcher


def _sgens_named_as_plants(editor: Editor, units: Sequence[Unit]) -> set[ElementId]:
    """Return the sgens at each bus that generators.wind or generators.solar names, and that has none of `units`."""
    generators = editor.study.generators
    buses = {int(key.partition("_")[0]) for key in (*generators.wind, *generators.solar)} - {unit.bus for unit in units}
    if not buses:
        return set()
    is_named = np.isin(editor.net.numbers("sgen", "bus"), list(buses))
    return {ElementId("sgen", int(index)) for index in editor.net["sgen"].index[is_named]}


def _output_mw(net: Net, table: str) -> Floats:
    return net.numbers(table, "p_mw", 0) * net.numbers(table, "scaling", 1)


def _rows(net: Net, table: str, units: Sequence[Unit]) -> np.ndarray:
    return net[table].index.get_indexer([unit.id.number for unit in units])


def _ranges_mw(net: Net, table: str) -> Floats:
    return np.column_stack([net.numbers(table, "min_p_mw", -np.inf), net.numbers(table, "max_p_mw", np.inf)])


def _units(editor: Editor, table: str, priced: set[ElementId]) -> Iterator[Unit]:
    """Yield a Unit for every energised generator, and each energised inverter that is controllable or has a cost."""
    net = editor.net
    nodes = editor.topology.nodes(editor.net, table)
    balances = slack_machines(editor).get(table, np.zeros(len(nodes), bool))
    columns = (
        net.numbers(table, "bus"),
        _output_mw(net, table),
        _ranges_mw(net, table),
        net.flags(table, "controllable"),
    )
    supply = -1.0 if table == "storage" else 1.0  # A storage unit's p_mw counts as consumed.
    for row in np.flatnonzero(nodes >= 0).tolist():
        element = ElementId(table, int(net[table].index[row]))
        bus, p_mw, ends, controllable = (column[row].tolist() for column in columns)
        if table in GENERATORS or controllable or element in priced:
            name = f"{table}.{element.number}.p_mw"
            node = int(nodes[row])
            unit = Unit(element, name, int(bus), node, p_mw, tuple(ends), bool(balances[row]), controllable, supply)
            unit.is_curtailable = table == "sgen"
            yield unit


def _price(editor: Editor, units: Sequence[Unit], costs: Sequence[CostRow]) -> dict[ElementId, str]:
    """Give the units their costs. Return the elements whose costs are not modelled, each with the reason."""
    net = editor.net
    by_id = {unit.id: unit for unit in units}
    elsewhere = {}
    for row in costs:
        table = row.element.table
        index = row.element.number
        unit = by_id.get(row.element)
        if unit is not None and row.is_zero:
            unit.polynomial = unit.polynomial or (None if unit.points is not None else [0.0])
        elif unit is not None:
            twice = any(unit.polynomial or ()) or unit.points is not None
            unit.polynomial = row.polynomial
            unit.points = row.points
            unit.unmodelled = unit.unmodelled or row.unmodelled or ("it has two costs" if twice else "")
        elif not row.is_zero and (table not in (*_TABLES, "load", "dcline") or index not in net[table].index):
            elsewhere[row.element] = row.unmodelled or "it has a cost, but is no element of the net that can have one"
        elif not row.is_zero and table in MODELLED and editor.live(table)[net[table].index.get_loc(index)]:
            elsewhere[row.element] = f"the cost of a {table} is not modelled"
    slacks = Counter(unit.node for unit in units if unit.balances)
    for unit in units if costs or editor.study.generators.gives_costs else ():
        if net.options["distributed_slack"] and unit.balances:
            elsewhere[unit.id] = "costs under distributed_slack are not modelled"
        elif unit.balances and slacks[unit.node] > 1:
            elsewhere[unit.id] = "the costs of several slacks on one bus are not modelled"
    return elsewhere


def _has_a_vertical_curve(editor: Editor, table: str, row: int) -> bool:
    """Return whether the row's Q limits jump, because its capability curve has two different points at one P."""
    is_replaced = any(
        group.q_mvar and editor.net[table].index[row] in getattr(group, table, ()) for group in editor.study.sgens or ()
    )
    return not is_replaced and not np.diff(curve_points(editor, table, row)[:, 0]).all()


def _q_limits_depend_on_p(editor: Editor, table: str) -> Bools:
    """Return a mask of the rows that have a capability curve, or whose Q the study limits by power factor or sn_mva."""
    net = editor.net
    study = editor.study
    depends = net.flags(table, "reactive_capability_curve")
    if table in INVERTERS:
        depends |= study.generators.mva_limits & (net.numbers(table, "sn_mva") > 0)
        for group in study.sgens or ():
            listed = net[table].index.isin(getattr(group, table))
            depends[listed & bool(group.q_mvar) & (not study.generators.mva_limits)] = False
            depends |= listed & (group.power_factor is not None or group.within_sn_mva)
    return depends


def _leave_fixed(editor: Editor, table: str, units: Sequence[Unit]) -> None:
    """Mark as not controllable the units whose P cannot be dispatched, and add notices that say why."""
    net = editor.net
    dependent = abs(load_shares(net, editor.topology).real).max(axis=0) > 0
    reasons = np.full(len(net[table]), "", object)
    scaling = net.numbers(table, "scaling")
    for unit, row in zip(units, _rows(net, table, units), strict=True):
        if not unit.controllable or unit.balances:
            continue
        if not np.isfinite(unit.range_mw).all():
            reasons[row] = "its P only: it needs min_p_mw and max_p_mw, or p_range_mw in a study"
        elif scaling[row] == 0:
            reasons[row] = "its P only: its scaling is 0"
        elif _has_a_vertical_curve(editor, table, row):
            reasons[row] = "its P only: its capability curve has two points at one p_mw. Move them apart"
        elif table == "gen" and dependent[unit.node]:
            reasons[row] = "its P only: its bus has voltage-dependent loads"
        unit.controllable = not reasons[row]
    note_fixed(editor, table, reasons)


def _store(editor: Editor, table: str, units: Sequence[Unit]) -> None:
    """Write the units' outputs and P ranges into the net."""
    net = editor.net
    rows = _rows(editor.net, table, units)
    wanted = np.array([unit.range_mw for unit in units], float).reshape(-1, 2)
    for column, new, old in zip(("min_p_mw", "max_p_mw"), wanted.T, _ranges_mw(net, table)[rows].T, strict=True):
        if (changed := new != old).any():
            net.put(table, rows[changed], column, new[changed])
    # Limits and costs apply to the output after scaling, so a dispatched unit's scaling is folded into its p_mw.
    p_mw = np.array([unit.p_mw for unit in units])
    scaling = net.numbers(table, "scaling", 1)[rows]
    free = np.array([editor.study.dispatches and unit.controllable and not unit.balances for unit in units], bool)
    if free.any():
        # A unit that `fixed` holds keeps its scaling if its Q limits depend on p_mw, since those limits would change.
        free &= [output_moves(unit, editor.study) for unit in units] | ~_q_limits_depend_on_p(editor, table)[rows]
    if (changed := (p_mw != _output_mw(net, table)[rows]) | (free & (scaling != 1))).any():
        net.put(table, rows[changed], "p_mw", p_mw[changed])
    if (scaled := changed & (scaling != 1)).any():
        if table in INVERTERS:
            net.put(table, rows[scaled], "q_mvar", (net.numbers(table, "q_mvar")[rows] * scaling)[scaled])
        net.put(table, rows[scaled], "scaling", 1.0)
        editor.notices.append(f"The study multiplies the scaling of {net.name(table, rows[scaled])} into its output.")
