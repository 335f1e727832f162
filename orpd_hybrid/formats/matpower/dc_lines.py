"""Models each DC line as two generators that hold the voltages of its end buses, like MATPOWER's `toggle_dcline`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orpd_hybrid.errors import abridge, refuse_if_any
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.util.arrays import Bools, Floats, Ints

F_BUS, T_BUS, STATUS, PF, PT, QF, QT, VF, VT, PMIN, PMAX, QMINF, QMAXF, QMINT, QMAXT, LOSS0, LOSS1 = range(17)


def live_rows(case: mp.MatpowerCase) -> Ints:
    """Return the rows of `dcline` that are in service, except idle lines, which carry no power and hold no voltage."""
    if case.dcline is None:
        return np.empty(0, np.int64)
    return np.setdiff1d(np.flatnonzero(~(case.dcline[:, STATUS] <= 0)), np.array(case.idle_dc_lines, np.int64))


def with_terminals(case: mp.MatpowerCase, controlled_buses: Sequence[int]) -> mp.MatpowerCase:
    """Return the case with a generator appended for each DC line's from end, and then one for each to end.

    An idle line, which carries no power and holds no voltage, gets no generators. `controlled_buses` are the buses
    whose voltages the study lists as controls.
    """
    rows = live_rows(case)
    if case.dcline is None or not len(rows):
        return case
    refuse_if_any(case.place, _findings(case, rows))
    idle = _is_idle(case, case.dcline[rows], controlled_buses) & (not case.equipment.dc_lines_regulate)
    line = case.dcline[rows[~idle]]
    case = replace(case, idle_dc_lines=tuple(rows[idle].tolist()))
    if idle.all():
        return case
    arriving_mw = line[:, PF] - line[:, LOSS0] - line[:, LOSS1] * line[:, PF]
    ends = np.zeros((2 * len(line), case.gen.shape[1]))
    ends[:, mp.PG] = np.append(-line[:, PF], arriving_mw)
    ends[:, mp.GEN_STATUS] = 1
    ends[:, mp.MBASE] = case.base_mva
    columns = {mp.GEN_BUS: [F_BUS, T_BUS], mp.VG: [VF, VT], mp.QMIN: [QMINF, QMINT], mp.QMAX: [QMAXF, QMAXT]}
    for column, pair in columns.items():
        ends[:, column] = line[:, pair].T.ravel()
    ends[:, mp.PMAX : mp.PMIN + 1] = ends[:, [mp.PG]]
    gen = np.vstack([case.gen, ends])
    return replace(case, bus=mp.with_pv_buses(case, ends), gen=gen, terminals=len(ends))


def _is_idle(case: mp.MatpowerCase, line: Floats, controlled_buses: Sequence[int]) -> Bools:
    """Return which DC lines are idle: they carry no power, and do not regulate a voltage either.

    A line regulates the voltage of an end bus if no generator does, and either the study makes that voltage a control
    or its set point differs from the usual placeholder of 1.
    """
    generating = case.gen[case.gen[:, mp.GEN_STATUS] > 0, mp.GEN_BUS]
    held = np.intersect1d(generating, case.bus[case.bus[:, mp.BUS_TYPE] != mp.PQ, mp.BUS_I])
    ends = line[:, [F_BUS, T_BUS]]
    compensates = ~np.isin(ends, held) & ((line[:, [VF, VT]] != 1) | np.isin(ends, controlled_buses))
    return (line[:, PF] == 0) & ~compensates.any(axis=1)


def without_terminals(case: mp.MatpowerCase) -> mp.MatpowerCase:
    """Undo `with_terminals`: remove the added generators, and copy their voltages and Q limits into `dcline`."""
    if case.dcline is None or not case.terminals:
        return case
    dcline = case.dcline.copy()
    rows = live_rows(case)
    ends = case.gen[case.generators :]
    for column, pair in {mp.VG: [VF, VT], mp.QMIN: [QMINF, QMINT], mp.QMAX: [QMAXF, QMAXT]}.items():
        dcline[rows[:, None], pair] = ends[:, column].reshape(2, -1).T
    return replace(case, gen=case.gen[: case.generators], dcline=dcline, terminals=0)


def _findings(case: mp.MatpowerCase, rows: Ints) -> list[str]:
    assert case.dcline is not None
    if case.dcline.shape[1] <= LOSS1:
        return [f"mpc.dcline has {case.dcline.shape[1]} columns; MATPOWER's DC lines need at least {LOSS1 + 1}."]
    line = case.dcline[rows]
    live = case.bus[case.bus[:, mp.BUS_TYPE] != mp.ISOLATED, mp.BUS_I]
    checks = {
        "a value is NaN or infinite; give a number": ~np.isfinite(line[:, [STATUS, PF, VF, VT, LOSS0, LOSS1]]),
        "a Q limit is NaN; give a number, Inf or -Inf": np.isnan(line[:, QMINF : QMAXT + 1]),
        "a bus is not in mpc.bus, or is isolated; correct it": ~np.isin(line[:, [F_BUS, T_BUS]], live),
        "a voltage set point is not positive; correct it": line[:, [VF, VT]] <= 0,
    }
    bad_rows = {cause: rows[np.any(bad, axis=1)] for cause, bad in checks.items()}
    return [f"mpc.dcline row {abridge(bad + 1)}: {cause}." for cause, bad in bad_rows.items() if len(bad)]
