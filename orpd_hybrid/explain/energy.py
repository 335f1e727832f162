"""Says how much energy a dispatch saves over the operating states, where their durations are known."""

from typing import NamedTuple

import numpy as np

from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.durations import are_in_sequence, durations_of
from orpd_hybrid.explain.units import unit_of
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.tables import decimals_for
from orpd_hybrid.verify.verdict import Verdict

_RELATIVE_TOLERANCE = 1e-6  # A relative difference below this is within the power flow's tolerance.
_UNKNOWN = (
    "No energy is given, because the states' durations are not known. "
    "Name the states by their times, or give their table a column 'hours'."
)


class EnergyLines(NamedTuple):
    lead: str = ""  # the sentence with the energy saved or lost
    # These sentences say what a reader must know before quoting the energy saved.
    caveats: str = ""


def energy_lines(change: Change) -> EnergyLines:
    """Describe the energy lost over all the states. Only a feasible dispatch is said to save any."""
    states = change.problem.states
    if not change.has_several_states or not change.after.converged:
        return EnergyLines()
    if (durations := durations_of(states)) is None:
        return EnergyLines(caveats=_UNKNOWN if are_in_sequence(states) else "")
    caveats = [durations.basis, _curtailment_line(change, durations.hours)]
    if not change.is_one_point:
        caveats.append(_base_case_line(change))
    return EnergyLines(_lead(change, durations.hours), " ".join(filter(None, caveats)))


def _lead(change: Change, hours: Floats) -> str:
    span = f"in {hours.sum():,.6g} h"
    after_mwh = _loss_mwh(change.after, hours)
    before_mwh = _loss_mwh(change.before, hours)
    lost = f"{_energy(change, after_mwh, after_mwh)} is lost {span}."
    if change.is_one_point:
        return lost
    if not change.after.feasible:
        return f"{lost} No saving is claimed, because this dispatch is not feasible."
    if not change.before.converged:
        return f"{lost} No saving is claimed, because there is no power flow to compare with."
    saved_mwh = before_mwh - after_mwh
    if abs(saved_mwh) <= _RELATIVE_TOLERANCE * abs(before_mwh):
        return f"{lost} That is the same as in {change.origin}."
    after, before = (_energy(change, each_mwh, saved_mwh) for each_mwh in (after_mwh, before_mwh))
    both = f"{after} is lost, against {before} in {change.origin}."
    outcome = "saved" if saved_mwh > 0 else "more is lost"
    return f"{_energy(change, abs(saved_mwh), saved_mwh)} {outcome} {span}: {both}"


def _base_case_line(change: Change) -> str:
    """Say what the dispatch is compared with, and in how many states that base case is infeasible."""
    intact = change.before.intact
    line = "In the base case, the network keeps its own settings throughout"
    if any(each.kind == "controller" for each in change.problem.states.base.not_judged):
        line += ", with its controllers not run"
    if broken := sum(not each.feasible for each in intact):
        verb = "violates limits" if change.before.converged else "violates limits or has no power flow"
        return f"{line}, and {verb} in {broken} of {len(intact)} states, so it could not be run that way."
    return f"{line}."


def _curtailment_line(change: Change, hours: Floats) -> str:
    """Give the curtailed energy, since curtailment can lower the loss by far less than it throws away."""
    curtailed_mwh = float(hours @ [sum(each.curtailment_mw.values()) for each in change.after.intact])
    if not curtailed_mwh:
        return ""
    return f"{_energy(change, curtailed_mwh, curtailed_mwh)} of generation is curtailed, which is not counted as loss."


def _loss_mwh(verdict: Verdict, hours: Floats) -> float:
    """Return the energy lost in all the states, or NaN if a power flow does not converge."""
    return float(hours @ np.array([each.metrics["loss_mw"] for each in verdict.intact], float))


def _energy(change: Change, energy_mwh: float, size_mwh: float) -> str:
    """Format an energy with the decimals that show three digits of `size_mwh`."""
    unit = unit_of(change.problem, "loss")
    return f"{unit.of(energy_mwh):z,.{decimals_for(unit.of(size_mwh), 3)}f} {unit.name}h"
