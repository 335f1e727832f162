"""Notices on PV-to-PQ switching: where a verdict relies on it, and where it is off and would change the verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.controls import Control, Controls
from orpd_hybrid.core.limit_kinds.buses import GeneratorQ
from orpd_hybrid.core.operation.switching import with_switching
from orpd_hybrid.core.states import FIRST_STATE, Condition, States
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.errors import abridge
from orpd_hybrid.flow.conditions import ConditionEvaluators
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.outputs import Generators
from orpd_hybrid.verify.verdict import ConditionVerdict, Verdict

HOW_TO_SWITCH = "Set pv_pq = true under [generators], or give --pv-pq."


def switching_notices(states: States, x: Floats, verdict: Verdict) -> Iterator[str]:
    """Yield the notices on PV-to-PQ switching for `verdict`, which is pandapower's check of the control values x."""
    intact: Sequence[ConditionVerdict | Verdict] = verdict.intact or [verdict]
    yield from off_set_point_notice([each.generators for each in intact if each.generators])
    yield from _wrong_side_notice(states, verdict)
    if verdict.feasible or not (mended := _count_mended_by_switching(states, x, verdict)):
        return
    failed = sum(not each.feasible for each in verdict.conditions)
    where = f" in {mended} of the {failed} states and outages that fail" if mended < failed else ""
    yield (
        "PV-to-PQ switching is off, so a generator past a Q limit is a violation. If it stayed at that limit and let "
        f"its voltage move, every enforced limit would hold{where}. {HOW_TO_SWITCH}"
    )


def off_set_point_notice(states: Sequence[Generators]) -> Iterator[str]:
    """Yield a notice if a generator has left its voltage set point in the power flow of any of these states."""
    if buses := sorted({bus for each in states for bus in each.buses[each.has_switched].tolist()}):
        yield (
            f"The generator at bus {abridge(buses)} is at a Q limit, and its voltage is off its set point. Another "
            "program gives the same power flow only with its Q limits enforced, as by runpp(enforce_q_lims=True)."
        )


def _wrong_side_notice(states: States, verdict: Verdict) -> Iterator[str]:
    """Yield a notice if the verdict rests on a generator that stays at a Q limit which a real regulator would leave."""
    judged: Sequence[ConditionVerdict | Verdict] = verdict.conditions or [verdict]
    buses = set[int]()
    places = []
    for condition, each in zip(states.conditions, judged, strict=True):
        if each.generators and each.generators.is_on_wrong_side.any():
            buses.update(each.generators.buses[each.generators.is_on_wrong_side].tolist())
            places.append(states.name_of(condition))
    if places:
        where = f" In {abridge(places, 4)}, the" if states.stated else " The"
        yield (
            f"Caution: pandapower never switches a generator back from PQ to PV.{where} generator at bus "
            f"{abridge(sorted(buses))} ends at Qmax above its set point, or at Qmin below it. A real regulator would "
            "leave that limit, so the real voltages would differ, and might break a limit."
        )


def could_switch(system: System, violations: Sequence[Violation]) -> bool:
    """Return whether any of these violations is on the Q of a generator that PV-to-PQ switching would stop."""
    nodes = [each.position for each in violations if each.kind == GeneratorQ.name and each.enforced]
    return system.can_switch is not None and bool(system.can_switch[[node for node in nodes if node >= 0]].any())


def _count_mended_by_switching(states: States, x: Floats, verdict: Verdict) -> int:
    """Count the states and outages that break a Q limit, but no limit in the fast power flow with switching."""
    judged: Sequence[ConditionVerdict | Verdict] = verdict.conditions or [verdict]
    by_state: dict[int, dict[Condition, ConditionVerdict | Verdict]] = {}
    for condition, each in zip(states.conditions, judged, strict=True):
        kinds = {violation.kind for violation in each.violations if violation.enforced}
        if GeneratorQ.name in kinds and not any(kind.startswith("control_") for kind in kinds):
            by_state.setdefault(condition.state, {})[condition._replace(state=0)] = each
    count = 0
    intact: Sequence[ConditionVerdict | Verdict] = verdict.intact or [verdict]
    parts = states.split(x)
    for state, failed in by_state.items():
        system = states.system(Condition(state))
        if not (conditions := [key for key, each in failed.items() if could_switch(system, each.violations)]):
            continue
        # The network's own settings may be outside the controls' ranges, which is no violation when they are judged.
        system = with_switching(system)
        unbounded = Controls([_unbounded(control) for control in system.controls])
        system = replace(system, controls=unbounded, switches_after_outage=True)
        evaluators = ConditionEvaluators(replace(states.only([state]), base=system, make=None))
        own = parts[state]
        own[: len(unbounded)] = intact[state].x
        violations = evaluators.screen(own) if states.items[state].outages else {}
        violations[FIRST_STATE] = evaluators.of(FIRST_STATE).run(own[None, : len(unbounded)]).violation[0]
        count += sum(violations[condition] == 0 for condition in conditions)
    return count


def _unbounded(control: Control) -> Control:
    return replace(control, lower=-np.inf, upper=np.inf, tied=tuple(map(_unbounded, control.tied)))
