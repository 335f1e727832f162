"""Reads a case's own limits for the time after an outage: rateB, and a RAW file's EVLO and EVHI."""

import numpy as np

from orpd_hybrid.core.limits import MAX_VM_PU, OutageLimits
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.editor import CaseEditor


def emergency_limits(editor: CaseEditor, notices: list[str]) -> OutageLimits | None:
    """Return the case's emergency limits, or None if it has none or the study does not ask for them."""
    outages = editor.study.outages
    if not outages.listed:
        return None
    case = editor.case
    topology = editor.topology
    normal_mva, rating_mva = editor.original.branch[topology.branch_rows][:, [mp.RATE_A, mp.RATE_B]].T
    has_rating = rating_mva > 0
    stated_pu = case.equipment.emergency_vm_pu
    vm_pu = np.full((len(editor.bus), 2), np.nan) if stated_pu is None else stated_pu[topology.bus_rows]
    has_voltage = ~np.isnan(vm_pu)
    if outages.limits == "normal":
        has_other_voltage = has_voltage & (vm_pu != editor.bus[:, [mp.VMIN, mp.VMAX]])
        if (has_rating & (rating_mva != normal_mva)).any() or has_other_voltage.any():
            notices.append(
                'The file\'s emergency limits are not used. For those, put limits = "emergency" under [outages].'
            )
        return None
    if not (has_rating.any() or has_voltage.any()):
        notices.append("The file has no emergency limits, so the normal ones apply after an outage.")
        return None

    lower, upper = np.where(has_voltage, vm_pu, editor.load_vm_pu).T
    if (bad := has_voltage.any(axis=1) & ((lower > upper) | (lower > MAX_VM_PU))).any():
        buses = abridge(editor.bus[bad, mp.BUS_I].astype(int))
        editor.findings.append(f"bus {buses}: EVLO to EVHI is no usable range. Give both in per unit.")
    notices.append(
        f"After an outage, the file's emergency limits replace the normal ones: rating B on {has_rating.sum()} of "
        f"{len(has_rating)} branches, and the voltage limits at {has_voltage.any(axis=1).sum()} of {len(vm_pu)} buses."
    )
    rating_pu = np.outer(np.where(has_rating, rating_mva / case.base_mva, np.nan), np.ones(2))
    is_current = np.isin(topology.branch_rows, case.equipment.current_ratings)[:, None]
    return OutageLimits(
        vm_min=vm_pu[:, 0].copy(),
        vm_max=vm_pu[:, 1].copy(),
        current_max=np.where(is_current, rating_pu, np.nan),
        power_max=np.where(is_current, np.nan, rating_pu),
    )
