"""Decides from a study and its network when generators switch from PV to PQ, and which of them can."""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from orpd_hybrid.core.operation.switching import with_switching
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools

CORRECTION = "after an outage, a generator at its Q limit switches from PV to PQ unless pv_pq = false"
# These are the causes that keep a generator from switching. Each completes "The Q limits at bus 2 ...".
FOLLOWS_OUTPUT = "follow a dispatched output"
HAS_DEPENDENT_LOAD = "belong to a bus with a voltage-dependent load"


class Switches(Enum):
    """When a network's own data asks for PV-to-PQ switching, if the study does not state `pv_pq`."""

    NEVER = auto()
    AFTER_OUTAGES = auto()
    ALWAYS = auto()


def with_pv_pq(
    system: System, study: Study, own: Switches, regulating: Bools, obstacles: Mapping[str, Bools], place: str
) -> System:
    """Return the system with the PV-to-PQ switching that the study asks for, or else that the network asks for.

    `own` says when the network's own data asks for switching.

    `regulating` marks the nodes with a generator that is no slack. `obstacles` marks, by cause, those of them that
    pandapower's power flow cannot switch as the solvers would. Their Q limits remain limits that must hold.
    """
    generators = study.generators
    if generators.pv_pq and not generators.q_limits:
        raise InputError(
            f"{place}: generators: pv_pq = true stops a generator at its Q limit, but q_limits = false lets it pass. "
            "Remove one of them."
        )
    can_switch = regulating.copy()
    for nodes in obstacles.values():
        can_switch &= ~nodes
    system = replace(system, can_switch=can_switch)
    is_always = generators.pv_pq or own is Switches.ALWAYS
    is_by_default = generators.pv_pq is None and generators.q_limits and own is not Switches.NEVER
    is_by_default &= bool(study.outages.listed)
    if not (is_always or is_by_default):
        return system

    notices = [
        f"The Q limits at {system.grid.name_buses(regulating & nodes)} {cause}. They are judged, and the generators "
        "there do not switch from PV to PQ, so `runpp` with enforce_q_lims agrees only where those limits hold."
        for cause, nodes in obstacles.items()
        if (regulating & nodes).any()
    ]
    switching = with_switching(system)
    if switching is system:
        return replace(system, notices=(*system.notices, *notices))
    # Earlier releases did not switch by default after an outage, so stored results have to be marked as outdated. If
    # the network switches in every power flow anyway, its results change only through the range `load_vm_pu`.
    is_corrected = is_by_default and (not is_always or study.outages.load_vm_pu is not None)
    if generators.pv_pq:
        notices.append("PV-to-PQ switching: a generator that reaches a Q limit stays there, and its voltage moves.")
    elif is_corrected:
        notices.append(
            "After an outage, a generator that reaches a Q limit stays there, and its voltage moves. "
            "pv_pq = false under [generators] turns that off."
        )
    return replace(
        switching if is_always else system,
        switches_after_outage=bool(generators.pv_pq or is_corrected),
        notices=(*system.notices, *notices),
        corrections=(*system.corrections, CORRECTION) if is_corrected else system.corrections,
    )


def nodes_with_moving_q_limits(system: System) -> Bools:
    """Return a mask of the nodes whose Q limits are constraints, because they depend on a dispatched output."""
    nodes = [each.source_nodes for each in system.grid.formulas.constraints if each.source_nodes is not None]
    return np.isin(np.arange(len(system.grid)), np.concatenate([[], *nodes]))
