"""Tries every option at a few settings by power flow, beside the others of a choice.

That finds what the quadratic model cannot see: a device whose effect is far from quadratic, or a set point that has no
effect until its generator leaves a Q limit.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Effect
from orpd_hybrid.core.limits import VOLTAGE_TOLERANCE_PU
from orpd_hybrid.flow.snapping import snap
from orpd_hybrid.methods.choices.menu import Choice, Menu, with_option
from orpd_hybrid.methods.hybrid.size import bus_count
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import Problem, score_unrounded
from orpd_hybrid.util.arrays import Bools, Floats, Ints
from orpd_hybrid.util.work import LISTED_CANDIDATE

# Each option is tried at these shares of the way from the network's own setting to each end of its range.
_SHARES = np.array([0.05, 0.15, 0.3, 0.5, 0.75, 1.0])


class Probe(NamedTuple):
    """The best of the settings that were tried for one choice."""

    violation: float
    objective: float
    choice: Choice
    x: Floats


def best_probes(
    run: Run,
    menu: Menu,
    base: Choice,
    x: Floats,
    is_open: Bools,
    on_steps: bool,
    sizes: Mapping[int, Floats],
    penalty: float,
) -> list[Probe]:
    """Add each open option to `base`, whose settings are in x, and return the best few of those choices, best first.

    `sizes` has, for some groups of sites, one more setting to try: that of a device which has been taken away.
    With a `penalty` above 0, each p.u. of violation adds that much to the objective, and the probe counts as feasible.
    """
    found: list[Probe] = []
    for group in np.unique(menu.group[is_open]).tolist():
        options = np.flatnonzero(is_open & (menu.group == group))
        for part in np.array_split(options, 1 + len(options) // TUNING.options_probed_at_once):
            if not run.deadline.passed:
                found += _probes(run, menu, base, x, part, on_steps, sizes.get(group), penalty)
    return sorted(found, key=lambda each: each[:2])[: TUNING.pair_beam]


def _probes(
    run: Run, menu: Menu, base: Choice, x: Floats, options: Ints, on_steps: bool, size: Floats | None, penalty: float
) -> Iterator[Probe]:
    """Yield the best few probes of some options of one group. A new device is tried as the group's next site."""
    controls = run.problem.controls
    group = menu.group[options[0]]
    slot = int(np.count_nonzero(menu.group[list(base)] == group))
    columns = [menu.columns(menu.controls(option, slot)) for option in options.tolist()]
    owner = np.repeat(np.arange(len(options)), list(map(len, columns)))
    flat = np.concatenate(columns)
    start = np.clip(controls.initial, controls.lower, controls.upper)[flat, None]
    ways = [end[flat, None] - start for end in (controls.lower, controls.upper)]
    values = np.hstack([start, *(start + way * _SHARES for way in ways if way.any())])
    if group and size is not None:
        values = np.column_stack([values, np.tile(size, len(options))])
    if not group and menu.states.base.has_switching:
        values = _with_each_state_alone(values, owner)

    rows = np.tile(x, (len(options), values.shape[1], 1))
    rows[owner, :, flat] = values
    if on_steps:
        rows[owner, :, flat] = snap(controls, rows)[owner, :, flat]
    if group:
        sites, places, _ = menu.sites[group - 1]
        rows[:, :, menu.states.columns[0, places[slot]]] = sites.numbers[menu.member[options], None]
    objective, violation = score_unrounded(run.problem, rows.reshape(-1, len(x)))
    run.meter.work += len(objective) * LISTED_CANDIDATE.work(bus_count(run.problem))
    if penalty:
        objective = objective + penalty * violation
        violation = np.where(np.isfinite(violation), 0.0, violation)

    ranked = np.lexsort((objective, violation))
    best_of_each = ranked[np.sort(np.unique(ranked // values.shape[1], return_index=True)[1])]
    for row in best_of_each[: TUNING.pair_beam].tolist():
        at, setting = divmod(row, values.shape[1])
        choice = with_option(base, int(options[at]))
        settings = menu.settings_of(base, x) | {int(options[at]): rows[at, setting, columns[at]]}
        yield Probe(violation[row], objective[row], choice, menu.with_settings(choice, settings, x))


def _with_each_state_alone(values: Floats, owner: Ints) -> Floats:
    """Add settings that move a control in one state only, since generators switch to PQ at other points in each.

    `values` has a row for each control in each state, and a column for each setting, of which the first is the start.
    `owner` says which control each row belongs to.
    """
    state = np.arange(len(owner)) - owner.searchsorted(owner)
    states = range(state.max() + 1) if state.any() else ()
    return np.hstack([values, *(np.where(state[:, None] == each, values[:, 1:], values[:, :1]) for each in states)])


def switched_set_points(problem: Problem, menu: Menu, x: Floats) -> Bools:
    """Mark the options that are set points which their buses have left, in the first state at the controls x."""
    states = menu.states
    controls = states.base.controls
    found = np.zeros(len(menu), bool)
    if (voltage := problem.voltage_at(x)) is not None:
        options = np.flatnonzero(controls.effect[states.counted] == Effect.VOLTAGE)
        chosen = states.counted[options]
        found[options] = (
            abs(abs(voltage[controls.target[chosen]]) - x[states.columns[0, chosen]]) > VOLTAGE_TOLERANCE_PU
        )
    return found
