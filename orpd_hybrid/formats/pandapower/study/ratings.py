"""Finds the limits that a pandapower net states but its study does not enforce, each with advice on how to meet it."""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.core.controls import Controls, Kind
from orpd_hybrid.core.violation import to_enforce
from orpd_hybrid.formats.pandapower.network.branches import TwoPorts
from orpd_hybrid.formats.pandapower.network.machines import controlled_rows
from orpd_hybrid.formats.pandapower.network.taps import SIDES
from orpd_hybrid.formats.pandapower.study.capability import constant_q_limits, held_to_sn_mva, least_p_mw
from orpd_hybrid.formats.pandapower.study.editor import RATED_TABLES, Editor
from orpd_hybrid.formats.pandapower.study.limits import slack_machines
from orpd_hybrid.formats.pandapower.unenforced import RATING_TOLERANCE, Rating
from orpd_hybrid.util.arrays import Bools

_IN_THE_NET = "No control of this study changes it: correct it in the net."
_FIXED_P = "Its active power is fixed: correct it in the net."
_SHARED_P = "Its bus has several slacks, and a study can limit only their summed output."
_SWITCH = "No study limits a switch: lower max_loading_percent of the branch behind it."
_RANGE = "Move it into its range in the net, or make it a control within that range."


def stated_ratings(
    editor: Editor, ports: TwoPorts, base_mva: float, controls: Controls, pinned: Bools
) -> tuple[Rating, ...]:
    """Return the limits that the net states and the study does not enforce, to be reported if violated."""
    ratings = (
        *_branches(editor, ports, base_mva),
        *_active_power(editor, base_mva, controls, pinned),
        *_inverters(editor, base_mva, controls),
        *_positions(editor),
    )
    return tuple(each for each in ratings if (each.rows & (np.isfinite(each.lower) | np.isfinite(each.upper))).any())


def _branches(editor: Editor, ports: TwoPorts, base_mva: float) -> Iterator[Rating]:
    net = editor.net
    links = editor.topology.links
    branches = editor.study.branches

    def remedy(line: str) -> str:
        return to_enforce("branches", line, *(() if branches.ratings else ("ratings = true",)))

    for table in RATED_TABLES:
        rated_mva = np.full(len(net[table]), np.nan)
        chosen = (links["table"] == table).to_numpy()
        np.fmin.at(rated_mva, links["row"][chosen], np.fmin(*ports.rated_mva[chosen].T))
        percent = net.numbers(table, "max_loading_percent", 0)
        index = net[table].index
        remedies = np.full(len(percent), remedy("max_loading_percent = { default = 100 }"), object)
        # The advice to set `max_loading_percent = { default = 100 }` would not affect a branch whose limit is infinite,
        # or whose limit the study removes. The advice for such a branch therefore names it.
        for row in np.flatnonzero(np.isinf(percent) | index.isin(getattr(branches.max_loading_percent, table))):
            remedies[row] = remedy(f"max_loading_percent = {{ {table}.{index[row]} = 100 }}")
        rows = (rated_mva > 0) & ((percent == 0) | np.isinf(percent))
        in_grid = np.full(len(percent), -1)
        in_grid[links["row"][chosen]] = np.flatnonzero(chosen)
        per_unit = rated_mva / base_mva / 100
        yield Rating("branch_loading", table, "loading", rows, -np.inf, 100.0, per_unit, remedies, in_grid)
    if not branches.impedance_ratings:
        live = editor.live("impedance")
        sn_mva = net.numbers("impedance", "sn_mva")
        line = remedy("impedance_ratings = true")
        yield Rating("branch_loading", "impedance", "through", live, -np.inf, sn_mva, 1 / base_mva, line)
    rated_mva = np.sqrt(3) * net.kv("switch") * net.numbers("switch", "in_ka")
    yield Rating(
        "branch_loading", "switch", "loading", rated_mva > 0, -np.inf, 100.0, rated_mva / base_mva / 100, _SWITCH
    )


def _active_power(editor: Editor, base_mva: float, controls: Controls, pinned: Bools) -> Iterator[Rating]:
    """Yield the net's P limits on single elements that the solvers do not enforce.

    The solvers enforce the limits of optimised outputs, and those of a bus's only slack. A slack gen that `pinned`
    marks is held at its p_mw instead, so its limits are yielded too.
    """
    net = editor.net
    topology = editor.topology
    slacks = slack_machines(editor)
    count = sum(topology.total(net, table, rows.astype(float)) for table, rows in slacks.items())
    for table in ("ext_grid", "gen", "sgen", "storage"):
        live = editor.live(table) & ~controlled_rows(net, table, controls, Kind.OUTPUT)
        is_slack = slacks.get(table, np.zeros(len(live), bool)) & (~pinned if table == "gen" else True)
        rows = live & ~(is_slack & (np.asarray(count)[topology.nodes(net, table)] == 1))
        ends = net.numbers(table, "min_p_mw", -np.inf), net.numbers(table, "max_p_mw", np.inf)
        yield Rating("generator_p", table, "p", rows, *ends, 1 / base_mva, np.where(is_slack, _SHARED_P, _FIXED_P))
    most_mw = net.numbers("dcline", "max_p_mw", np.inf)
    yield Rating("generator_p", "dcline", "transfer", editor.live("dcline"), -np.inf, most_mw, 1 / base_mva, _FIXED_P)


def _inverters(editor: Editor, base_mva: float, controls: Controls) -> Iterator[Rating]:
    """Yield the Q and MVA limits of sgens and storage units that the study does not enforce.

    A controlled inverter's range already covers its Q limits, and with `mva_limits` also its sn_mva. Limits that depend
    on a dispatched output are constraints.
    """
    net = editor.net
    for table in ("sgen", "storage"):
        controlled = controlled_rows(net, table, controls, Kind.INJECTION, Kind.STORAGE)
        live = editor.live(table)
        sn_mva = net.numbers(table, "sn_mva")
        lower, upper = constant_q_limits(editor, table)
        for reading in ("q", "q before scaling"):
            yield Rating("generator_q", table, reading, live & ~controlled, lower, upper, 1 / base_mva, _IN_THE_NET)

        scaling = net.numbers(table, "scaling")
        p_mw = least_p_mw(editor, table) * scaling
        least_q_mvar = np.where(controlled, np.clip(0, lower, upper), net.numbers(table, "q_mvar") * scaling)
        stuck = live & (sn_mva > 0) & (np.hypot(p_mw, least_q_mvar) > sn_mva * (1 + RATING_TOLERANCE))
        if editor.study.generators.mva_limits and stuck.any():
            editor.findings.append(
                f"generators.mva_limits: {net.name(table, stuck)} is past its sn_mva, and no control can bring it "
                "back. Lower its output in the net, or make its Q a control."
            )
        remedies = np.where(stuck, _IN_THE_NET, to_enforce("generators", "mva_limits = true"))
        rows = live & (sn_mva > 0) & (not editor.study.generators.mva_limits) & ~held_to_sn_mva(editor, table)
        yield Rating("generator_mva", table, "output", rows, -np.inf, sn_mva, 1 / base_mva, remedies)


def _positions(editor: Editor) -> Iterator[Rating]:
    """Yield the ranges that the net states for tap positions and shunt steps."""
    net = editor.net
    # This is the rough effect in p.u. of one tap or shunt step. It is used only to sort the violations by size.
    step_pu = 0.01
    for table in filter(lambda table: "tap_pos" in net[table], SIDES):
        ends = net.numbers(table, "tap_min", -np.inf), net.numbers(table, "tap_max", np.inf)
        yield Rating("control_range", table, "tap_pos", editor.live(table), *ends, step_pu, _RANGE)
    max_step = net.numbers("shunt", "max_step", np.inf)
    yield Rating("control_range", "shunt", "step", editor.live("shunt"), -np.inf, max_step, step_pu, _RANGE)
