"""Verifies control values with pandapower in every operating state of a problem, and after every outage."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import tee
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.limits import NO_POWER_FLOW_PU
from orpd_hybrid.core.operation.schedule import move_violations
from orpd_hybrid.core.states import Condition, States
from orpd_hybrid.core.system import System
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.errors import abridge
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.verify.stress import Stress
from orpd_hybrid.verify.verdict import ConditionVerdict, Verdict, judge_point, power_flows, worst_first

_MAX_STATE_NOTICES = 10
# At most this many messages about the network's pandapower controllers are shown. The number is enough for one
# controller to have a different message in each hour of a day.
_MAX_CONTROLLER_NOTICES = 24
_KEPT = "The controllers keep this result with the set points that they have."
_NO_POWER_FLOW = Violation("power_flow", "the whole grid", math.nan, math.nan, "", NO_POWER_FLOW_PU)


class Dispatch(NamedTuple):
    """Control values to judge in every operating state and outage."""

    states: States
    # None stands for each state's own initial settings, which are judged against the operating limits only.
    x: Floats | None


class Case(NamedTuple):
    """One dispatch in one state or outage."""

    dispatch: int  # the position of the dispatch among those that are judged together
    condition: Condition
    system: System
    x: Floats  # the values of `system.controls`


def judge_dispatches(
    dispatches: Sequence[Dispatch], steps: bool = False, review: Callable[[Case, Verdict], Verdict] | None = None
) -> list[Verdict]:
    """Return the combined metrics and violations of each dispatch. All must be for states of one network.

    The power flows are solved in batches. `steps` is as for `judge_point`. `review` gets the verdict on each `Case`,
    and returns the one that counts.
    """

    def cases(are_outages: bool) -> Iterator[Case]:
        for at, (states, x) in enumerate(dispatches):
            for condition in states.outage_conditions if are_outages else map(Condition, range(len(states))):
                system = states.system(condition)
                yield Case(
                    at, condition, system, system.controls.initial if x is None else x[states.columns_of(condition)]
                )

    found: list[dict[Condition, ConditionVerdict]] = [{} for _ in dispatches]
    first_state: dict[int, Verdict] = {}
    # An outage starts from the same voltages as its intact state, and the review of that state may improve them.
    for are_outages in (False, True):
        judged, ahead = tee(cases(are_outages))
        for case, point in zip(judged, power_flows((each.system, each.x) for each in ahead), strict=True):
            states, x = dispatches[case.dispatch]
            verdict = judge_point(case.system, case.x, point, ranges=x is not None, steps=steps)
            verdict = review(case, verdict) if review else verdict
            first_state.setdefault(case.dispatch, verdict)
            if states.stated:
                found[case.dispatch][case.condition] = _of_condition(states, case.condition, case.system, verdict)
    return [_whole(each, first_state[at], found[at], steps) for at, each in enumerate(dispatches)]


def own_settings_verdict(states: States) -> Verdict:
    """Return pandapower's check of the network's own settings against the limits, ignoring the controls' ranges."""
    return judge_dispatches([Dispatch(states, None)])[0]


def _whole(
    dispatch: Dispatch, first_state: Verdict, found: Mapping[Condition, ConditionVerdict], steps: bool
) -> Verdict:
    """Combine the verdicts on a dispatch's states and outages, and add the violations that concern several at once."""
    states, x = dispatch
    changes = [] if x is None else states.change_violations(x)
    if not states.stated:
        return (
            replace(first_state, violations=worst_first([*changes, *first_state.violations]))
            if changes
            else first_state
        )
    if x is None:  # This vector is the same in all states, so that it makes no switching operations.
        x = states.from_rows(states.base.controls.initial)
    moves = move_violations(states.all_move_limits, x, steps)
    verdict = combined(states, [found[condition] for condition in states.conditions], [*moves, *changes])
    return replace(verdict, point=first_state.point) if len(states) == 1 else verdict


def combined(states: States, conditions: Sequence[ConditionVerdict], others: Iterable[Violation] = ()) -> Verdict:
    """Combine the verification results of the single states and outages into one result for the whole problem.

    `conditions` must be in the order of `states.conditions`. `others` are violations that concern several states at
    once, such as too many tap changes in a day.
    """
    weights = iter(states.weights.tolist())
    conditions = [each if each.is_outage else replace(each, weight=next(weights)) for each in conditions]
    intact = [each for each in conditions if not each.is_outage]
    violations = list(others)
    seen = set()
    for violation in (violation for each in conditions for violation in each.violations):
        # A control that is out of range or between its discrete settings is reported once, however many states and
        # outages use that value.
        if violation.kind.startswith("control_"):
            is_shared = violation.element in (states.base.controls.names[at] for at in states.shared)
            if (key := (violation.kind, violation.element, violation.value, is_shared or violation.state)) in seen:
                continue
            seen.add(key)
        violations.append(violation)

    def mean(metric: str) -> float | None:
        values = np.array([each.metrics[metric] for each in intact], float)
        return None if np.isnan(values).any() else float(states.weights @ values)

    metrics = {metric: mean(metric) for metric in intact[0].metrics}
    curtailment_mw = {
        name: sum(each.weight * each.curtailment_mw[name] for each in intact) for name in intact[0].curtailment_mw
    }
    return Verdict(None, metrics, worst_first(violations), tuple(conditions), curtailment_mw=curtailment_mw)


def _of_condition(states: States, condition: Condition, system: System, verdict: Verdict) -> ConditionVerdict:
    state = states.items[condition.state]
    point = verdict.point
    grid = system.grid
    outages = (*state.out_of_service, *([condition.outage.key] if condition.outage else []))
    violations = verdict.violations if point else (_NO_POWER_FLOW, *verdict.violations)
    metrics = verdict.metrics
    if condition.outage and (condition.outage.node >= 0 or condition.outage.island.nodes):
        # A user's objective was traced with the lost generators and buses in service, so its value would be wrong here.
        metrics = metrics | dict.fromkeys(grid.formulas.objectives)
    assert verdict.generators and verdict.x is not None
    base = states.base.grid
    has_base_buses = grid.ids == base.ids and np.array_equal(grid.is_hidden, base.is_hidden)
    return ConditionVerdict(
        state=state.name,
        outages=outages,
        is_outage=condition.outage is not None,
        weight=0.0,
        metrics=metrics,
        violations=tuple(replace(each, state=state.name, outages=outages) for each in violations),
        buses=(base if has_base_buses else grid).bus_numbers,
        voltage=point.voltage[~grid.is_hidden] if point else None,
        slack_p_mw=point.slack_p_mw if point else math.nan,
        generators=verdict.generators,
        x=None if condition.outage else verdict.x,
        notices=() if condition.outage else system.notices[len(states.base.notices) :],
        controllers=verdict.controllers,
        curtailment_mw=verdict.curtailment_mw,
        stress=Stress.of(system, point.readings) if point else Stress(),
        lost_supply=system.replay.lost_supply(verdict.x),
    )


def verdict_notices(verdict: Verdict) -> Iterator[str]:
    """Yield the messages for the user that arise from verifying a result.

    They say what was assumed or left out in only some of the operating states, and what the network's pandapower
    controllers would do to the result.
    """
    intact = verdict.intact
    if len(intact) > 1:
        yield from _by_state({each.state: each.notices for each in intact}, _MAX_STATE_NOTICES)
        if any(each.controllers.notices for each in intact):
            checked = [each for each in intact if each.controllers.notices or each.controllers.set_points]
            notices = {each.state: each.controllers.notices or [_KEPT] for each in checked}
            yield from _by_state(notices, _MAX_CONTROLLER_NOTICES)
    else:
        # With only one operating state, the problem already reports that state's messages about its input. Only the
        # messages about pandapower controllers remain.
        yield from (intact[0] if intact else verdict).controllers.notices


def _by_state(notices: Mapping[str, Sequence[str]], most: int) -> Iterator[str]:
    """Yield each distinct message once, with the names of the operating states that it applies to.

    `notices` maps a state's name to its messages. After `most` messages, one last line says how many were left out.
    """
    states_by_notice: dict[str, list[str]] = {}
    for state, own in notices.items():
        for notice in own:
            states_by_notice.setdefault(notice, []).append(state)
    yield from (f"State {abridge(names, 4)}: {notice}" for notice, names in list(states_by_notice.items())[:most])
    if rest := list(states_by_notice.values())[most:]:
        names = dict.fromkeys(name for each in rest for name in each)
        yield f"There are {len(rest)} more such notices, on state {abridge(names)}."
