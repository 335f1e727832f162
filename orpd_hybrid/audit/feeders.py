"""Tries a table of devices on the built-in feeders, each with sites that are made to fit those devices."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from orpd_hybrid.audit.claims import Claimed
from orpd_hybrid.audit.variants import ADMITTANCE, INJECTION, Trial, UnreadSolution, built_in, is_built_in_feeder
from orpd_hybrid.core.controls import Kind
from orpd_hybrid.core.limits import CONTROL_TOLERANCE
from orpd_hybrid.core.objectives import stored_objective
from orpd_hybrid.core.siting.sites import Device
from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.load import read_system
from orpd_hybrid.problem import Problem
from orpd_hybrid.solutions.choosing import Candidates, noting_encoding
from orpd_hybrid.solutions.devices.pairs import devices_in_pairs
from orpd_hybrid.solutions.devices.records import POWER_FACTOR
from orpd_hybrid.solutions.devices.sites import power_factor_in, quantities_of
from orpd_hybrid.solutions.names import ControlNames
from orpd_hybrid.solutions.solution import find_solutions
from orpd_hybrid.solutions.table import SolutionTable
from orpd_hybrid.solutions.values import read_values
from orpd_hybrid.study.file import read_study
from orpd_hybrid.study.locate import built_in_studies
from orpd_hybrid.study.schema import MAX_SITES, SiteTable

_WIDEST = "feeder118"  # Every bus number of another feeder is a bus of this one too.
_WIDEST_RANGE = [0, 5]  # This range in MW or Mvar decides the unit of sizes that have none.
_USUAL_SIZE = 3  # A fitted range reaches at least this many MW or Mvar.
_BANK_MVAR = 0.15
_USUAL_BANKS = 14

Sites = list[dict[str, Any]]  # These are the [[sites]] tables of a study.


def feeders(grid: str = "") -> list[str]:
    """Return the built-in feeders that have no sites of their own, of one grid or of all."""
    paths = {name: path for name, path in built_in_studies().items() if is_built_in_feeder(name)}
    return [name for name, path in paths.items() if name.startswith(grid) and not read_study(path).study.sites]


def with_sites(
    name: str, sites: Sites, objective: str | None = None, discrete: bool = False, shunt_model: str = INJECTION
) -> Problem | None:
    """Load a built-in feeder with these sites. Return None if it lacks the data that the objective needs."""
    return _with_sites(name, json.dumps(sites), objective, discrete, shunt_model)


@cache
def _with_sites(name: str, sites: str, objective: str | None, discrete: bool, shunt_model: str) -> Problem | None:
    study = read_study(built_in_studies()[name]).study
    wanted = stored_objective(objective or study.objective)
    if wanted.needs_outputs:
        return None
    tables = list(map(SiteTable.model_validate, json.loads(sites)))
    study = study.model_copy(update={"objective": wanted.name, "shunt_model": shunt_model, "sites": tables})
    system = read_system(study, name)
    return None if wanted.obstacle(system.grid) else Problem(name, system, wanted, discrete, study.evaluations)


def _on_the_widest(sites: Sites) -> Problem:
    problem = with_sites(_WIDEST, sites)
    assert problem is not None
    return problem


def probe() -> Problem:
    """Return a problem that serves to find any table of devices, before its own sites are known."""
    return _on_the_widest([{"kind": "generator", "p_mw": _WIDEST_RANGE, "q_mvar": _WIDEST_RANGE}])


def lists_devices(given: UnreadSolution) -> bool:
    """Return whether the solution lists devices by place and size, and no voltages of a transmission grid."""
    if grid := built_in("ieee30", None, True):
        names = ControlNames(grid.system)
        with suppress(InputError):
            table = find_solutions(grid, names, given.controls, given.encoding).items[0].table
            found = (names.read(entry.label) for entry in table.entries)
            if any(each and each.control in grid.controls.of_kind(Kind.VOLTAGE) for each in found):
                return False
    with suppress(InputError):
        offer = _solutions(given).items[0]
        return _as_devices(offer.table, offer.column) is not None
    return False


def _solutions(given: UnreadSolution) -> Candidates:
    return find_solutions(probe(), ControlNames(probe().system), given.controls, given.encoding)


def _as_devices(table: SolutionTable, column: int) -> SolutionTable | None:
    """Return one solution of the table as a list of devices, also if it has our own names, such as site1.bus."""
    if table.devices is not None:
        return table
    pairs = [(entry.label, f"{entry.cells[column]} {entry.unit}".strip()) for entry in table.entries]
    found = devices_in_pairs(pairs, ControlNames(probe().system))
    if found is None:
        return None
    faults = (*table.faults, *(f"{each.place}: {each.fault}" for each in table.entries if each.fault), *found.faults)
    return replace(found, faults=faults, notices=(*table.notices, *found.notices), is_exact=table.is_exact)


def feeder_trials(
    names: Iterable[str], given: UnreadSolution, claimed: Claimed, objective: str | None, discrete: bool | None
) -> list[Trial]:
    """Pair a table of devices with each of the named feeders that has its buses.

    Shunts are tried as injections and as admittances, and sizes of an unknown kind as generators and as shunts.
    If `discrete` is None, shunts have steps if they all lie on those of the built-in studies.
    """
    found = _solutions(given)
    with noting_encoding(found.encoding_notice):
        offer, source = found.choose(given.column)
        if (table := _as_devices(offer.table, offer.column)) is None:
            raise InputError(
                f"{source}: no devices were found. Label their places and sizes, as 'Bus' and 'Size (kW)'."
            )
        trials = []
        errors = []
        for wide in _wide_sites(table):
            widest = _on_the_widest(wide).system
            values = read_values(widest, ControlNames(widest), table, 0, source).values
            devices = list(widest.controls.sites.devices(values))
            sites = [_fitted(each, devices, discrete) for each in wide]
            for problem in _problems(names, sites, claimed, objective):
                try:
                    solution = read_values(problem.system, ControlNames(problem.system), table, 0, source)
                except InputError as error:
                    errors.append(error)
                else:
                    trials.append(Trial(problem, found.with_notices(solution)))
        if errors and not trials:
            raise errors[0]
    if not trials:
        raise InputError(f"{source}: the built-in feeders have no data for this objective. Give a study that has them.")
    return trials


def _problems(names: Iterable[str], sites: Sites, claimed: Claimed, objective: str | None) -> Iterator[Problem]:
    has_shunts = any(each["kind"] == "shunt" for each in sites)
    has_steps = any("step" in each for each in sites)
    for shunt_model in (INJECTION, ADMITTANCE) if has_shunts else (INJECTION,):
        for name in names:
            with suppress(InputError):  # A small feeder may have fewer buses than there are devices.
                problem = with_sites(name, sites, objective, has_steps, shunt_model)
                if problem and not any(stored_objective(each).obstacle(problem.system.grid) for each, _ in claimed):
                    yield problem


def _wide_sites(table: SolutionTable) -> Iterator[Sites]:
    """Yield the groups of sites that the table's devices may need, with ranges that are not yet fitted."""
    devices = table.devices or ()
    quantities = [quantities_of(each, table.units) for each in devices]
    kinds = [
        "shunt" if own == {"q_mvar"} else each.kind or ("" if own == {""} else "generator")
        for each, own in zip(devices, quantities, strict=True)
    ]
    for unknown in ("generator", "shunt") if "" in kinds else ("generator",):
        counts = Counter(kind or unknown for kind in kinds if kind != "series") or {"generator": 1}
        sites: Sites = []
        if "generator" in counts:
            own = [each for each, kind in zip(devices, kinds, strict=True) if (kind or unknown) == "generator"]
            texts = [each.sizes[POWER_FACTOR].text if POWER_FACTOR in each.sizes else "1" for each in own]
            factors = {(power_factor_in(text) or (1.0,))[0] for text in texts} or {1.0}
            sites.append({"kind": "generator", "count": min(counts["generator"], MAX_SITES), "p_mw": _WIDEST_RANGE})
            # Several generators with one power factor have had it imposed. Any other Q was free.
            if len(own) > 1 and len(factors) == 1 and factors != {1.0}:
                sites[-1]["power_factor"] = factors.pop()
            elif factors != {1.0} or any("q_mvar" in quantities_of(each, table.units) for each in own):
                sites[-1]["q_mvar"] = _WIDEST_RANGE
        if "shunt" in counts:
            sites.append({"kind": "shunt", "count": min(counts["shunt"], MAX_SITES), "q_mvar": _WIDEST_RANGE})
        yield sites


def _fitted(wide: dict[str, Any], devices: list[Device], discrete: bool | None) -> dict[str, Any]:
    """Return the group with the usual ranges, widened to hold its devices."""
    fitted = dict(wide)
    own = [each for each in devices if each.group.kind == wide["kind"]]
    for name in {"p_mw", "q_mvar"} & set(wide):
        sizes = [0.0, *(getattr(each, name) for each in own)]
        fitted[name] = [math.floor(min(sizes)), max(_USUAL_SIZE, math.ceil(max(sizes)))]
    banks = [each.q_mvar / _BANK_MVAR for each in own]
    on_steps = all(abs(each - round(each)) <= CONTROL_TOLERANCE for each in banks)
    if wide["kind"] == "shunt" and (on_steps if discrete is None else discrete):
        ends = (
            math.floor(min([0, *banks]) + CONTROL_TOLERANCE),
            math.ceil(max([_USUAL_BANKS, *banks]) - CONTROL_TOLERANCE),
        )
        fitted |= {"q_mvar": [round(end * _BANK_MVAR, 9) for end in ends], "step": _BANK_MVAR}
    return fitted


def sites_in_words(problem: Problem) -> str:
    """Describe the problem's sites, such as "3 generators of 0 to 3 MW"."""
    parts = []
    for group, places, sizes in problem.system.controls.sites.groups:
        controls = [problem.system.controls[index] for index in sizes[0]]
        words = " and ".join(f"{each.lower:g} to {each.upper:g} {each.unit}" for each in controls)
        if controls[0].steps is not None:
            words += f" in steps of {_BANK_MVAR}"
        if tied := group.sizes.get("p_mw", 0j).imag:
            words += f" at a power factor of {math.copysign(1 / math.hypot(1, tied), tied):.4g}"
        parts.append(f"{len(places)} {group.kind}{'s' if len(places) > 1 else ''} of {words}")
    return ", and ".join(parts)
