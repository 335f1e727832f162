"""Reports the violations in a MATPOWER case that the solvers do not prevent.

They are outputs that are not optimised and lie outside Pmin to Pmax, reactive outputs outside a capability curve, and
load at de-energised buses.
"""

from collections.abc import Iterator

import numpy as np

from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA, Readings
from orpd_hybrid.core.violation import Violation, outside, to_enforce, unsupplied_load
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.dc_lines import PF, PMAX, PMIN, live_rows
from orpd_hybrid.formats.matpower.equipment import LOAD_ROLES
from orpd_hybrid.formats.matpower.topology import CaseTopology
from orpd_hybrid.formats.matpower.units import MovingQ
from orpd_hybrid.util.arrays import Bools, Floats, Ints

_FIXED_P = "Active power is fixed: set another output with p_mw under [generators] in a study."
_FIXED_FLOW = "A DC line's flow is fixed: correct its Pf."
_FIXED_Q = "Its bus has type 1, so its Q is fixed: correct Qg, or give the bus type 2."


def unenforced(
    case: mp.MatpowerCase,
    gen: Floats,
    topology: CaseTopology,
    found: Readings,
    controlled: Bools,
    moving: MovingQ,
    is_dead: Bools,
) -> Iterator[Violation]:
    """Yield the violations of the case's limits that the solvers do not enforce.

    `gen` is the generator table with the solution's outputs. The `controlled` generators are not checked against Pmin
    and Pmax here, because their controls' ranges cover that. The Q limits in `moving` are enforced. `is_dead` marks
    the nodes that an outage has de-energised.
    """
    gen = gen[topology.gen_rows]
    base_mva = case.base_mva
    has_fixed_q = ~topology.is_source[topology.gen_node]
    if moving.mvar_per_mw:
        has_fixed_q &= ~np.isin(topology.gen_rows, list(moving.mvar_per_mw))
    p_min_mw, p_max_mw = mp.p_limits_mw(gen)
    for kind, unit, values, lower, upper, chosen, remedy in (
        ("generator_p", "MW", gen[:, mp.PG], p_min_mw, p_max_mw, ~topology.sharing_gens & ~controlled, _FIXED_P),
        ("generator_q", "Mvar", gen[:, mp.QG], gen[:, mp.QMIN], gen[:, mp.QMAX], has_fixed_q, _FIXED_Q),
    ):
        for at, value, limit, excess in outside(values, lower, upper, np.where(chosen, POWER_TOLERANCE_MVA, np.inf)):
            element = f"gen {topology.gen_rows[at] + 1} (bus {gen[at, mp.GEN_BUS]:.0f})"
            yield Violation(kind, element, value, limit, unit, excess / base_mva, remedy)
    yield from _cut_off_load(case, topology.bus_rows[~is_dead])
    for row in live_rows(case).tolist():
        assert case.dcline is not None
        sent_mw, lower_mw, upper_mw = case.dcline[row, [[PF], [PMIN], [PMAX]]]
        for _, value, limit, excess in outside(sent_mw, lower_mw, upper_mw, POWER_TOLERANCE_MVA):
            yield Violation("generator_p", f"dcline {row + 1}", value, limit, "MW", excess / base_mva, _FIXED_FLOW)
    if gen.shape[1] > mp.QC2MAX and (gen[:, mp.PC1] != gen[:, mp.PC2]).any():
        surplus_mw = found.p * base_mva - topology.sum_by_node(gen[:, mp.PG] * ~controlled)
        p_mw = gen[:, mp.PG] + np.where(topology.balancing_gens(), surplus_mw[topology.gen_node], 0)
        yield from _capability_curve_violations(case, topology, p_mw, found.q * base_mva, moving)


def bus_loads_mw(case: mp.MatpowerCase) -> Floats:
    """Return the load of each bus row. A voltage-dependent load counts with its MW at 1 p.u."""
    attached = case.equipment.attachments
    is_load = np.isin(attached.role, LOAD_ROLES)
    return case.bus[:, mp.PD] + np.bincount(attached.bus_row[is_load], attached.mva[is_load].real, len(case.bus))


def _cut_off_load(case: mp.MatpowerCase, energised_rows: Ints) -> tuple[Violation, ...]:
    """Return the violations for load at the buses that are not in `energised_rows`."""
    if len(energised_rows) == len(case.bus):
        return ()
    rows = np.delete(np.arange(len(case.bus)), energised_rows)
    return unsupplied_load(case.bus[rows, mp.BUS_I].astype(int).tolist(), bus_loads_mw(case)[rows], case.base_mva)


def _capability_curve_violations(
    case: mp.MatpowerCase, topology: CaseTopology, p_mw: Floats, q_mvar: Floats, moving: MovingQ
) -> Iterator[Violation]:
    """Yield a violation for each generator bus whose reactive output lies outside its generators' capability curves.

    A MATPOWER capability curve is two straight lines, which narrow Qmin and Qmax depending on the active output.
    """
    gen = case.gen[topology.gen_rows]
    span_mw = gen[:, mp.PC2] - gen[:, mp.PC1]
    along = (p_mw - gen[:, mp.PC1]) / np.where(span_mw == 0, np.nan, span_mw)
    lower = np.fmax(gen[:, mp.QMIN], gen[:, mp.QC1MIN] + along * (gen[:, mp.QC2MIN] - gen[:, mp.QC1MIN]))
    upper = np.fmin(gen[:, mp.QMAX], gen[:, mp.QC1MAX] + along * (gen[:, mp.QC2MAX] - gen[:, mp.QC1MAX]))
    lower = topology.sum_by_node(lower)
    upper = topology.sum_by_node(upper)
    tolerance = np.where(topology.is_source, POWER_TOLERANCE_MVA, np.inf)
    tolerance[list(moving.nodes)] = np.inf
    for node, value, limit, excess in outside(q_mvar, lower, upper, tolerance):
        bus = f"{case.bus[topology.bus_rows[node], mp.BUS_I]:.0f}"
        remedy = to_enforce("generators", f"q_mvar = {{ {bus} = [{lower[node]:.10g}, {upper[node]:.10g}] }}")
        yield Violation("generator_q", f"bus {bus}", value, limit, "Mvar", excess / case.base_mva, remedy)
