"""Describes in words how two studies of a grid differ. Both must have the same buses and branches."""

from collections.abc import Iterable, Iterator

import numpy as np

from orpd_hybrid.audit.variants import INJECTION, has_capacitors, shunt_model_of, switches
from orpd_hybrid.core.controls import Control, Kind
from orpd_hybrid.core.grid import Branches, Grid
from orpd_hybrid.core.system import System
from orpd_hybrid.core.units import Units
from orpd_hybrid.errors import abridge
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.arrays import Bools, Floats

_CHARGING_FACTORS = {0.5: "half", 2.0: "twice"}


def differences(first: Problem, second: Problem) -> Iterator[str]:
    """Yield a phrase for each way in which `second` differs from `first`, describing what `second` has."""
    old = first.system
    new = second.system
    yield from _branch_data(old.grid.branches, new.grid.branches)
    yield from _outputs(old.grid, new.grid)
    yield from _limits(old, new)
    yield from _costs(old.grid.units, new.grid.units)
    if (shunt_model := shunt_model_of(second)) != shunt_model_of(first) and has_capacitors(second):
        yield "capacitors as fixed injections" if shunt_model == INJECTION else "capacitors as susceptances"
    if switches(first) != switches(second):
        yield "PV-to-PQ switching" if switches(second) else "no PV-to-PQ switching"
    if first.discrete != second.discrete:
        yield "discrete controls" if second.discrete else "continuous controls"
    for kind in Kind:
        yield from _controls(kind, _of_kind(old, kind), _of_kind(new, kind), second.discrete)


def _branch_data(old: Branches, new: Branches) -> Iterator[str]:
    if (changed := _differs(old.y_ft, new.y_ft)).any():
        yield f"another impedance on branch {_branches(new, changed)}"
    was, now = ((each.y_ff + each.y_ft).imag for each in (old, new))
    if (changed := _differs(was, now)).any():
        share = [word for factor, word in _CHARGING_FACTORS.items() if not _differs(factor * was, now).any()]
        yield f"{share[0]} the line charging" if share else f"other line charging on branch {_branches(new, changed)}"


def _outputs(old: Grid, new: Grid) -> Iterator[str]:
    if (changed := _differs(old.generation, new.generation)).any():
        outputs_mw = abridge(f"{p_mw:g}" for p_mw in new.generation[changed] * new.base_mva)
        yield f"active outputs of {outputs_mw} MW at {new.name_buses(changed)}"


def _costs(old: Units, new: Units) -> Iterator[str]:
    if old.has_valve_points != new.has_valve_points:
        yield "valve points in the costs" if new.has_valve_points else "no valve points"
    if bool(old.plants) != bool(new.plants):
        yield "wind or solar plants with uncertain output" if new.plants else "no wind or solar plants"


def _limits(old: System, new: System) -> Iterator[str]:
    was = old.limits
    now = new.limits
    loads = new.grid.is_load
    if span := _span(was.vm_min[loads], was.vm_max[loads], now.vm_min[loads], now.vm_max[loads]):
        yield f"load voltages {span}"
    if was.q_enforced != now.q_enforced:
        yield f"generator Q limits {'enforced' if now.q_enforced else 'not enforced'}"
    elif now.q_enforced and (changed := np.asarray(_differs(old.q_range, new.q_range).any(axis=1))).any():
        yield f"other Q limits at {new.grid.name_buses(changed)}"
    had, has = (each.enforced().flow_max for each in (was, now))
    if _differs(had, has).any():
        if np.isinf(has).all():
            yield "no branch ratings"
        elif np.isinf(had).all():
            yield "branch ratings"
        else:
            yield "other branch ratings"


def _controls(kind: Kind, old: dict[str, Control], new: dict[str, Control], discrete: bool) -> Iterator[str]:
    """Yield phrases for the controls of one kind that were removed or added, or whose ranges or steps changed."""
    if fixed := [name for name in old if name not in new]:
        yield f"{abridge(fixed)} fixed"
    if added := [name for name in new if name not in old]:
        yield f"{abridge(added)} free"
    pairs = [(old[name], control) for name, control in new.items() if name in old]
    if not pairs:
        return
    ends = np.array([(was.lower, was.upper, now.lower, now.upper) for was, now in pairs]).T
    if span := _span(*ends):
        unit = " Mvar" if kind == Kind.SHUNT and span[-1].isdigit() else ""
        yield f"{kind.noun}s {span}{unit}"
    if discrete and (sizes := _step_sizes(now for _, now in pairs)) != _step_sizes(was for was, _ in pairs):
        yield f"{kind.noun} steps of {sizes.pop():g}" if len(sizes) == 1 else f"uneven {kind.noun} steps"


def _of_kind(system: System, kind: Kind) -> dict[str, Control]:
    return {control.name: control for control in system.controls if control.kind == kind}


def _step_sizes(controls: Iterable[Control]) -> set[float]:
    return {size for each in controls if each.steps is not None for size in np.diff(each.steps).round(9).tolist()}


def _span(was_lower: Floats, was_upper: Floats, lower: Floats, upper: Floats) -> str:
    """Describe the ends of a range that changed, such as "to 1.05". Return "" if neither end changed."""
    ends = (("from", was_lower, lower), ("to", was_upper, upper))
    changed = {word: set(now.tolist()) for word, was, now in ends if _differs(was, now).any()}
    if any(len(values) > 1 for values in changed.values()):
        return "with other ranges"
    return " ".join(f"{word} {values.pop():g}" for word, values in changed.items())


def _branches(branches: Branches, chosen: Bools) -> str:
    return abridge(branches.ids[branch].where for branch in np.flatnonzero(chosen))


def _differs(old: np.ndarray, new: np.ndarray) -> Bools:
    return ~np.isclose(old, new, rtol=1e-9, atol=1e-12, equal_nan=True)
