"""Finds the Q limits in a pandapower net that depend on a dispatched output, and adds them as constraints."""

from dataclasses import replace

import numpy as np

from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.formulas.tracing import with_formulas
from orpd_hybrid.core.system import System
from orpd_hybrid.formats.capability.constraints import CURVE, POWER_FACTOR, Capability, Inverters, with_machine_limits
from orpd_hybrid.formats.capability.polyline import Polyline
from orpd_hybrid.formats.pandapower.network.machines import INVERTERS, capability_curve, q_limits
from orpd_hybrid.formats.pandapower.study.editor import Editor
from orpd_hybrid.util.arrays import Bools, Floats

_CORRECTION = "an output is dispatched even if its Q limits depend on it"
_SLACK_CORRECTION = "with dispatch, a slack's capability curve applies at the output that it gives"


def curve_points(editor: Editor, table: str, row: int) -> Floats:
    """Return the distinct points of the capability curve that applies to a row, as (P, lowest Q, highest Q)."""
    if not editor.net.flags(table, "reactive_capability_curve")[row]:
        return np.empty((0, 3))
    return np.unique(capability_curve(editor.net, table, row), axis=0)


def curves(editor: Editor, table: str) -> dict[int, Capability]:
    """Return, by row, the capability curves of the table's units whose limits change as the dispatch moves their P."""
    if not editor.moving[table]:
        return {}
    flagged = editor.net.flags(table, "reactive_capability_curve")
    found = {}
    for row, unit in editor.moving[table].items():
        if flagged[row] and len(points := curve_points(editor, table, row)):
            lower, upper = (Polyline.through(points[:, 0], points[:, end]) for end in (1, 2))
            found[row] = Capability.of(unit, editor.study, CURVE, lower, upper)
    return {row: each for row, each in found.items() if not each.is_constant}


def power_factors(editor: Editor, table: str) -> dict[int, Capability]:
    """Return, by row, the limits that the study's power_factor gives the inverters whose P is a control."""
    found = {}
    for rule in editor.q_rules:
        if rule.table == table and rule.power_factor is not None:
            upper = Polyline.corner(0, 0, -rule.mvar_per_mw, rule.mvar_per_mw)
            for row in rule.rows.tolist():
                found[row] = Capability.of(editor.moving[table][row], editor.study, POWER_FACTOR, -upper, upper)
    return found


def held_to_sn_mva(editor: Editor, table: str) -> Bools:
    """Return a mask of the inverters whose P is a control, and whose apparent power must stay within sn_mva."""
    net = editor.net
    held = np.zeros(len(net[table]), bool)
    if not editor.moving[table]:
        return held
    held[list(editor.moving[table])] = editor.study.generators.mva_limits
    for rule in editor.q_rules:
        if rule.table == table and rule.within_sn_mva:
            held[rule.rows] = True
    sn_mva = net.numbers(table, "sn_mva")
    return held & (sn_mva > 0) & (sn_mva < np.inf)


def least_p_mw(editor: Editor, table: str) -> Floats:
    """Return each row's p_mw or, where p_mw is a control, the value in its range that is nearest to 0."""
    p_mw = editor.net.numbers(table, "p_mw").copy()
    for row, unit in editor.moving[table].items():
        p_mw[row] = np.clip(0, *unit.range_mw)
    return p_mw


def constant_q_limits(editor: Editor, table: str) -> Floats:
    """Return the inverters' lower and upper Q limits as two rows, infinite where a constraint states the limit."""
    ends = np.array(q_limits(editor.net, table))
    for row, curve in curves(editor, table).items():
        ends[:, row] = np.where([end.is_constant for end in curve.ends], ends[:, row], [-np.inf, np.inf])
    return ends


def widest_q_limits(editor: Editor, table: str) -> Floats:
    """Return, as two rows, the lowest and the highest Q that each inverter may have at any of its allowed outputs."""
    ends = constant_q_limits(editor, table)
    for row, each in (*curves(editor, table).items(), *power_factors(editor, table).items()):
        range_mw = editor.moving[table][row].range_mw
        ends[0, row] = max(ends[0, row], each.ends[0].extremes(*range_mw)[0])
        ends[1, row] = min(ends[1, row], each.ends[1].extremes(*range_mw)[1])
    return ends


def nodes_with_curves(editor: Editor) -> Bools:
    """Return a mask of the nodes whose Q limits depend on the output of a gen that the dispatch moves."""
    return np.isin(np.arange(len(editor.topology)), [each.node for each in curves(editor, "gen").values()])


def with_capabilities(system: System, editor: Editor, q_range_mvar: Floats) -> System:
    """Return the system with a constraint for each Q limit, or sn_mva, that applies to a unit whose output moves.

    `q_range_mvar` has a row for each node, with its lower and upper Q limit at the net's own outputs.
    """
    if not any(editor.moving.values()):
        return system
    net = editor.net
    gens = curves(editor, "gen")
    others_mvar = q_range_mvar.copy()
    gen_ends = q_limits(net, "gen")
    for row, each in gens.items():
        others_mvar[each.node] -= gen_ends[0][row], gen_ends[1][row]
    system = with_machine_limits(system, list(gens.values()), others_mvar)

    capabilities: list[Capability] = []
    own_q_mvar: dict[ElementId, float] = {}
    sn_mva: dict[ElementId, float] = {}
    for table in INVERTERS:
        units = editor.moving[table]
        capabilities += [*curves(editor, table).values(), *power_factors(editor, table).values()]
        q_mvar = net.numbers(table, "q_mvar")
        own_q_mvar |= {unit.id: q_mvar[row] for row, unit in units.items()}
        rated = np.flatnonzero(held_to_sn_mva(editor, table)).tolist()
        sn_mva |= zip((units[row].id for row in rated), net.numbers(table, "sn_mva")[rated], strict=True)
    inverters = Inverters(system, own_q_mvar)
    system = with_formulas(system, {}, [*inverters.q_limits(capabilities), *inverters.ratings(sn_mva)])

    corrections = list(system.corrections)
    if editor.q_rules or sn_mva or any(_has_a_dispatched_curve(editor, table) for table in ("gen", "sgen")):
        corrections.append(_CORRECTION)
    if any(editor.moving["gen"][row].balances for row in gens):
        corrections.append(_SLACK_CORRECTION)
    return replace(system, corrections=tuple(corrections))


def _has_a_dispatched_curve(editor: Editor, table: str) -> bool:
    rows = [row for row, unit in editor.moving[table].items() if not unit.balances]
    return bool(editor.net.flags(table, "reactive_capability_curve")[rows].any())
