"""The devices of sites (docs/model.md, eq. 25)."""

from collections.abc import Iterator

import numpy as np
import pyomo.core as pyo

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.siting.sites import NOWHERE, SiteEffect
from orpd_hybrid.util.arrays import Floats


def add_sites(model: pyo.ConcreteModel, controls: Controls) -> None:
    """Add a device on every candidate place, which is as large as the site that stands there, and otherwise 0.

    model.stands[control, candidate] is 1 where the site whose place is that control stands. A solver fixes these
    variables by their bounds, so that one compiled model serves every placement. model.probe is an addition to each
    device that stays 0: the derivatives with respect to it tell what a device there would gain.

    model.built and model.probe are indexed by the group, the size and the candidate.
    """
    model.stands = pyo.Var(pyo.Any, dense=False, bounds=(0, 0))
    model.probe = pyo.Var(pyo.Any, dense=False, bounds=(0, 0))
    model.built = pyo.Var(pyo.Any, dense=False)
    model.placement = pyo.Constraint(pyo.Any)
    for index, (group, places, sizes) in enumerate(controls.sites.groups):
        for size, direction in enumerate((group.gains / abs(group.gains)).tolist()):
            pairs = list(zip(places.tolist(), sizes[:, size].tolist(), strict=True))
            for candidate, target in enumerate(group.targets.tolist()):
                key = index, size, candidate
                built = model.built[key]
                standing = sum(model.stands[place, candidate] * model.member[own] for place, own in pairs)
                model.placement[key] = built == model.probe[key] + standing
                if target == NOWHERE:
                    continue
                if group.effect == SiteEffect.SERIES:
                    model.compensation[target] = model.compensation.get(target, 0) + built
                    continue
                is_shunt = group.effect == SiteEffect.ADMITTANCE
                real, imaginary = (model.g_shunt, model.b_shunt) if is_shunt else (model.p_injected, model.q_injected)
                real[target] += direction.real * built if direction.real else 0
                imaginary[target] += direction.imag * built if direction.imag else 0


def standing(model: pyo.ConcreteModel, x: Floats) -> Iterator[pyo.Var]:
    """Yield the entries of model.stands that are 1 at the control values x."""
    for group, places, _ in model.controls.sites.groups:
        yield from (model.stands[key] for key in zip(places.tolist(), group.positions(x[places]).tolist(), strict=True))


def start_sites(model: pyo.ConcreteModel, x: Floats) -> None:
    """Start the device on each candidate place at the size that it has at the control values x."""
    for index, (group, places, sizes) in enumerate(model.controls.sites.groups):
        built = np.zeros((len(group.numbers), len(group.gains)))
        np.add.at(built, group.positions(x[places]), x[sizes] * abs(group.gains))
        for (candidate, size), value in np.ndenumerate(built):
            model.built[index, size, candidate].set_value(float(value), skip_validation=True)
