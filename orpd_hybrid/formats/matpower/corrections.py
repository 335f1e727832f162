"""Decides which bug fixes since earlier releases affect a MATPOWER problem, as phrases for `System.corrections`.

A fix is named only where it changes the problem, because naming it changes the problem's hash. A campaign (a stored
batch of solver runs) from before the fix can then no longer be resumed.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from orpd_hybrid.formats.capability.constraints import CURVE, Capability
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import Role
from orpd_hybrid.formats.matpower.topology import CaseTopology
from orpd_hybrid.formats.matpower.units import MovingQ
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Floats

BRANCH_SHUNTS = "a line's shunts and a transformer's magnetising admittance go out of service with it"
FIXED_TAP_RANGE = "a tap that the file marks as fixed keeps within the range that the file states"
LATER_GENERATOR = "a generator's outage acts on its own bus in a state that has another generator out"
RANGE_AS_LOAD_BUS = "a bus that loses its generators has the voltage range that it would have as a load bus"
SCHEDULE = "a generator that a solved RAW file has at a Q limit keeps its scheduled voltage where generators switch"
THREE_WINDINGS = "a three-winding transformer fails whole"
WIND = "a wind machine's Q limits follow its active output, which is not dispatched"
_GENERATION = "what is generated or injected at a bus is no part of its load"


def of_study(filed: mp.MatpowerCase, case: mp.MatpowerCase, topology: CaseTopology, study: Study) -> Iterator[str]:
    """Yield a phrase for each bug fix that makes this case and study give another problem than in earlier releases.

    `filed` is the case before the study's edits.
    """
    equipment = case.equipment
    yield from case.corrections
    if case.angle_correction and study.limits_angles:
        yield case.angle_correction
    if case.idle_dc_lines:
        yield "a DC line that carries no power is left out"

    rated = topology.branch_rows[case.branch[topology.branch_rows, mp.RATE_A] > 0]
    if study.branches.ratings and np.isin(rated, equipment.current_ratings).any():
        yield "a rating that the file states as a current limits the current"

    stars = set(case.bus[topology.bus_rows[np.isin(topology.bus_rows, equipment.star_buses)], mp.BUS_I].tolist())
    if (study.loads.vm_pu and stars - study.buses.vm_pu.keys()) or (study.outages.load_vm_pu and stars):
        yield "a transformer's star point does not take the voltage range of load buses"

    is_shared = (topology.sharing_gens != topology.balancing_gens()).any()
    if is_shared and (study.limits_slack or study.reads_outputs):
        yield "the machines at a RAW file's swing bus share its output"

    wind_rows = np.intersect1d(topology.gen_rows, list(equipment.power_factors)).astype(int)
    if (case.gen[wind_rows, mp.QMAX] != filed.gen[wind_rows, mp.QMAX]).any():
        yield WIND

    with_mw, with_mvar = _buses_with_generation(filed)
    if np.isin(with_mw, list(study.loads.p_mw)).any() or np.isin(with_mvar, list(study.loads.q_mvar)).any():
        yield _GENERATION

    old = filed.equipment.attachments
    if any(old.charging_of(row - 1).any() for row in study.branches.b_pu):
        yield "b_pu sets the charging of a transformer in home-made tables at its two ends"


def of_dispatch(moving: MovingQ, machines: Sequence[Capability]) -> Iterator[str]:
    """Yield a phrase for each kind of Q limit that depends on P in this problem, which earlier releases left out."""
    if moving.wind:
        yield "a wind machine's output is dispatched, and its Q limits follow"
    if moving.mvar_per_mw.keys() - moving.wind.keys():
        yield "a dispatchable load keeps its power factor"
    if any(each.cause == CURVE for each in machines):
        yield "with dispatch, a generator keeps within its capability curve"


def of_load_scale(case: mp.MatpowerCase, scale: float) -> Iterator[str]:
    """Yield a phrase for each bug fix since earlier releases that affects this case with its loads times `scale`."""
    if scale == 1:
        return
    if (case.equipment.attachments.role == Role.LOAD).any():
        yield "load_scale multiplies a constant-admittance load"
    if any(len(buses) for buses in _buses_with_generation(case)):
        yield _GENERATION


def _buses_with_generation(case: mp.MatpowerCase) -> tuple[Floats, Floats]:
    """Return the numbers of the buses with fixed active generation, and of those with fixed reactive generation."""
    gen = case.gen[list(case.equipment.fixed_generators)]
    injecting = case.bus[case.equipment.attachments.injection_mvar(len(case.bus)) != 0, mp.BUS_I]
    return gen[gen[:, mp.PG] != 0, mp.GEN_BUS], np.append(gen[gen[:, mp.QG] != 0, mp.GEN_BUS], injecting)
