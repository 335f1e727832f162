"""Reads the generators of a MATPOWER case as `Unit`s, with their costs and with Q limits that depend on P."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.units import Units
from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.capability.constraints import CURVE, POWER_FACTOR, Capability
from orpd_hybrid.formats.capability.polyline import Polyline
from orpd_hybrid.formats.dispatch import Unit
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import PowerFactor
from orpd_hybrid.formats.matpower.topology import CaseTopology
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools, Floats, Ints

_MODEL, _COUNT, _FIRST = 0, 3, 4  # gencost's columns for the cost model, the count of values, and the first value
_PIECEWISE = 1
_POLYNOMIAL = 2
_NO_LIMIT_MVAR = 1e6  # This stands for an infinite Q limit when an output is split by ranges.


def read_units(case: mp.MatpowerCase, topology: CaseTopology) -> list[Unit]:
    """Return a Unit for each generator in service, in table order. The ends of DC lines are left out."""
    real = topology.gen_rows < case.generators
    rows = topology.gen_rows[real]
    nodes = topology.gen_node[real]
    balances = topology.balancing_gens()[real]
    gen = case.gen[rows]
    units = []
    buses = gen[:, mp.GEN_BUS].astype(int).tolist()
    ranges = np.column_stack(mp.p_limits_mw(gen)).tolist()
    total = Counter(buses)
    counted = Counter[int]()
    for at, (row, bus) in enumerate(zip(rows.tolist(), buses, strict=True)):
        counted[bus] += 1
        name = f"PG{bus}_{counted[bus]}" if total[bus] > 1 else f"PG{bus}"
        element = ElementId("gen", row + 1, f"bus {bus}")
        p_mw = float(gen[at, mp.PG])
        unit = Unit(element, name, bus, int(nodes[at]), p_mw, tuple(ranges[at]), bool(balances[at]))
        unit.is_curtailable = row in case.equipment.power_factors
        if case.gencost is not None:
            unit.unmodelled = _read_cost(unit, case, row)
        units.append(unit)
    return units


def store_units(case: mp.MatpowerCase, units: Sequence[Unit]) -> None:
    """Write the units' outputs and ranges into the case's generator table.

    The table is changed in place, so pass a copy of the case and not the one that was read from the file.
    """
    rows = np.array([unit.id.number - 1 for unit in units], int)
    case.gen[rows, mp.PG] = [unit.p_mw for unit in units]
    for end, (column, stated) in enumerate(zip((mp.PMIN, mp.PMAX), mp.p_limits_mw(case.gen[rows]), strict=True)):
        wanted = np.array([unit.range_mw[end] for unit in units])
        changed = wanted != stated
        if changed.any():
            if case.gen.shape[1] <= column:
                raise InputError(f"{case.place}: mpc.gen has no columns for Pmax and Pmin. Add them, as 9 and 10.")
            case.gen[rows[changed], column] = wanted[changed]


def slack_shares(gen: Floats, topology: CaseTopology) -> tuple[Floats, Floats]:
    """Return the arrays `base_mw` and `share`, which split a slack bus's output among the generators that share it.

    Each such generator gives base_mw + share * total, where total is their joint output. All are then at the same
    fraction of their ranges, and reach their limits together.
    """
    sharing = topology.sharing_gens
    node = topology.gen_node
    p_min_mw, p_max_mw = mp.p_limits_mw(gen[topology.gen_rows])
    has_others = topology.sum_by_node(sharing.astype(float))[node] > 1
    ranged = sharing & has_others & np.isfinite(p_min_mw) & np.isfinite(p_max_mw)
    lowest_mw = np.where(ranged, p_min_mw, 0)
    weight = np.where(ranged, p_max_mw, 0) - lowest_mw
    weight = np.where(topology.sum_by_node(weight)[node] > 0, weight, sharing)
    share = np.divide(weight, topology.sum_by_node(weight)[node], out=np.zeros(len(node)), where=sharing)
    return lowest_mw - share * topology.sum_by_node(lowest_mw)[node], share


def reactive_shares_mvar(gen: Floats, topology: CaseTopology, total_mvar: Floats) -> Floats:
    """Split each node's reactive output among its generators, so that all are equally far through their ranges."""
    node = topology.gen_node
    lowest_mvar, highest_mvar = gen[topology.gen_rows][:, [mp.QMIN, mp.QMAX]].clip(-_NO_LIMIT_MVAR, _NO_LIMIT_MVAR).T
    weight = highest_mvar - lowest_mvar
    weight = np.where(topology.sum_by_node(weight)[node] > 0, weight, 1)
    above_mvar = total_mvar - topology.sum_by_node(lowest_mvar)
    return lowest_mvar + above_mvar[node] * weight / topology.sum_by_node(weight)[node]


def with_shared_slacks(units: Units, case: mp.MatpowerCase, topology: CaseTopology, fixed_mw: Floats) -> Units:
    """Return the units with each slack bus's active output split among the generators that act as its slack.

    `fixed_mw` holds, for each slack bus, the active power of its other generators.
    """
    if (topology.sharing_gens == topology.balancing_gens()).all():
        return units
    at = np.searchsorted(topology.gen_rows, [each.number - 1 for each in units.ids])
    base_mw, share = (column[at] for column in slack_shares(case.gen, topology))
    sharing = topology.sharing_gens[at]
    node = topology.gen_node[at]
    return replace(
        units,
        offset_mw=np.where(sharing, base_mw - share * fixed_mw[node], units.offset_mw),
        slack=np.where(sharing, np.cumsum(topology.is_slack)[node] - 1, -1),
        slack_share=share,
    )


def output_rows(controls: Controls) -> Ints:
    """Return the generator table's row for each active power control, in the order of the controls."""
    return np.array([controls[at].element.number - 1 for at in controls.of_kind(Kind.OUTPUT)], np.int64)


def controlled_gens(topology: CaseTopology, controls: Controls) -> Bools:
    """Return a mask of the in-service generators whose active output is a control."""
    return np.isin(topology.gen_rows, output_rows(controls.members))


@dataclass(frozen=True, eq=False)
class MovingQ:
    """The generators whose Q, or whose Q limits, a dispatch changes through their P. All keys are rows from 0."""

    rows: frozenset[int] = frozenset()  # the generators whose active output the dispatch chooses
    wind: Mapping[int, PowerFactor] = field(default_factory=dict)  # the wind machines among those generators
    # This is Q over P for each generator with a constant power factor: a dispatchable load, or such a wind machine.
    mvar_per_mw: Mapping[int, float] = field(default_factory=dict)
    # These are the nodes whose Q limits include the capability curves and the power factors of their generators.
    nodes: frozenset[int] = frozenset()

    def follow_outputs(self, gen: Floats) -> None:
        """Set the Q limits of the wind machines, and each Q that has a constant power factor, from the table's Pg."""
        for row, rule in self.wind.items():
            gen[row, [mp.QMIN, mp.QMAX]] = rule.q_range_mvar(gen[row, mp.PG])
        for row, ratio in self.mvar_per_mw.items():
            gen[row, mp.QG] = ratio * gen[row, mp.PG]

    def with_its_q(self, output: Control, topology: CaseTopology) -> Control:
        """Return an active power control that also injects its Q, if it has a constant power factor at a PQ bus."""
        if topology.is_source[output.target]:
            return output
        return replace(output, gain=output.gain * complex(1, self.mvar_per_mw[output.element.number - 1]))


def load_mvar_per_mw(case: mp.MatpowerCase, topology: CaseTopology, study: Study) -> dict[int, float]:
    """Return Q over P for each dispatchable load, by row, as in MATPOWER's `makeAvl`.

    Such a load is a generator with Pmin < Pmax = 0, and with a Qmin or a Qmax of 0. Other formats have no such rule. If
    no load takes any Q, the result is empty, because their Q limits of 0 already say all.
    """
    rows = topology.gen_rows[topology.gen_rows < case.generators]
    gen = case.gen[rows]
    p_min_mw, p_max_mw = mp.p_limits_mw(gen)
    q_mvar = gen[:, [mp.QMIN, mp.QMAX]]
    is_load = (p_min_mw < 0) & (p_max_mw == 0) & (q_mvar == 0).any(axis=1) & np.isfinite(q_mvar).all(axis=1)
    is_load &= np.isfinite(p_min_mw) & ~np.isin(gen[:, mp.GEN_BUS], list(study.generators.q_mvar))
    ratios = q_mvar[is_load].sum(axis=1) / p_min_mw[is_load]
    if case.imported.kind or not ratios.any():
        return {}
    return dict(zip(rows[is_load].tolist(), ratios.tolist(), strict=True))


def capabilities(
    case: mp.MatpowerCase, topology: CaseTopology, units: Sequence[Unit], study: Study, moving: MovingQ
) -> list[Capability]:
    """Return the P-dependent Q limits of the generators that regulate a voltage and whose output is dispatched.

    A generator with a fixed output is included if it has a capability curve and shares its bus with such a generator.
    """
    if not study.dispatches:
        return []
    found = []
    beside = []
    for unit in units:
        row = unit.id.number - 1
        gen = case.gen[row]
        if row in moving.mvar_per_mw:
            line = Polyline.corner(0, 0, moving.mvar_per_mw[row], moving.mvar_per_mw[row])
            cause, lower, upper = POWER_FACTOR, line, line
        elif row in moving.wind:
            ratio = moving.wind[row].q_range_mvar(1)[1]
            upper = Polyline.corner(0, 0, -ratio, ratio)
            cause, lower = POWER_FACTOR, -upper
        elif len(gen) > mp.QC2MAX and gen[mp.PC1] != gen[mp.PC2] and np.isfinite(gen[mp.PC1 : mp.QC2MAX + 1]).all():
            cause = CURVE
            lower = -_capped_line(gen[[mp.PC1, mp.PC2]], -gen[[mp.QC1MIN, mp.QC2MIN]], -gen[mp.QMIN])
            upper = _capped_line(gen[[mp.PC1, mp.PC2]], gen[[mp.QC1MAX, mp.QC2MAX]], gen[mp.QMAX])
        else:
            continue
        if row not in moving.rows:
            lower, upper = (Polyline.constant(end.at(unit.p_mw)) for end in (lower, upper))
        each = Capability.of(unit, study, cause, lower, upper)
        is_as_in_table = each.is_constant and [end.at(0) for end in each.ends] == gen[[mp.QMIN, mp.QMAX]].tolist()
        if is_as_in_table or not topology.is_source[unit.node]:
            continue
        if row in moving.rows or row in moving.mvar_per_mw:
            found.append(each)
        else:
            beside.append(each)
    nodes = {each.node for each in found}
    return [*found, *(each for each in beside if each.node in nodes)]


def _capped_line(p_mw: Floats, q_mvar: Floats, cap_mvar: float) -> Polyline:
    """Return the lesser of a constant and the straight line through two points."""
    slope = float((q_mvar[1] - q_mvar[0]) / (p_mw[1] - p_mw[0]))
    if slope == 0 or np.isneginf(cap_mvar):
        return Polyline.constant(min(q_mvar[0], cap_mvar))
    if np.isposinf(cap_mvar):
        return Polyline.corner(p_mw[0], q_mvar[0], slope, slope)
    return Polyline.corner(p_mw[0] + (cap_mvar - q_mvar[0]) / slope, cap_mvar, max(slope, 0), min(slope, 0))


def other_q_limits_mvar(case: mp.MatpowerCase, topology: CaseTopology, machines: Sequence[Capability]) -> Floats:
    """Return each node's lower and upper Q limit, as two columns, summed over the generators not in `machines`."""
    is_other = ~np.isin(topology.gen_rows, [each.unit.number - 1 for each in machines])
    ends = np.where(is_other, case.gen[topology.gen_rows][:, [mp.QMIN, mp.QMAX]].T, 0)
    return np.column_stack([topology.sum_by_node(end) for end in ends])


def _read_cost(unit: Unit, case: mp.MatpowerCase, row: int) -> str:
    """Set the unit's cost from `gencost` and return "", or return the reason why the cost cannot be modelled.

    Start-up and shut-down costs are ignored, since they do not affect a single dispatch.
    """
    gencost = case.gencost
    assert gencost is not None
    if len(gencost) not in (case.generators, 2 * case.generators) or gencost.shape[1] < _FIRST:
        return "mpc.gencost does not have one row of four or more columns for each generator"
    if (numbers := _numbers(gencost[row])) is None:
        return "its row of mpc.gencost has a model other than 1 or 2, too few numbers, or one that is not finite"
    if len(gencost) > case.generators:
        reactive_row = gencost[case.generators + row]
        reactive_costs = _numbers(reactive_row)
        if reactive_costs is not None and reactive_row[_MODEL] == _PIECEWISE:
            reactive_costs = reactive_costs[1::2]  # Each point is a pair of Mvar and cost.
        if reactive_costs is None or reactive_costs.any():
            return "mpc.gencost puts a cost on its reactive power, which is not modelled"
    if gencost[row, _MODEL] == _POLYNOMIAL:
        unit.polynomial = numbers.tolist()
    else:
        unit.points = numbers.reshape(-1, 2)
    return ""


def _numbers(row: Floats) -> Floats | None:
    """Return the polynomial coefficients or the points in a row of gencost, or None if the row is malformed."""
    count = row[_COUNT] * (2 if row[_MODEL] == _PIECEWISE else 1)
    if row[_MODEL] not in (_PIECEWISE, _POLYNOMIAL) or row[_COUNT] % 1 or not 0 <= count <= len(row) - _FIRST:
        return None
    numbers = row[_FIRST : _FIRST + int(count)]
    return numbers if np.isfinite(numbers).all() else None
