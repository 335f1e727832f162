"""Converts a MATPOWER case to a Grid, the per-unit arrays that the solvers use."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Control, Controls, Effect
from orpd_hybrid.core.curves import CorrectedCurve
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.grid import Branches, Grid
from orpd_hybrid.core.responses import Responses
from orpd_hybrid.core.units import Units
from orpd_hybrid.flow.start import dc_angles, unexplained_rad
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.equipment import Role
from orpd_hybrid.formats.matpower.topology import CaseTopology
from orpd_hybrid.util.arrays import Bools, Complexes, Floats

# If the file's voltage angles put more than this angle across a phase shifter's series impedance, they are taken to
# ignore the phase shift.
_IMPLAUSIBLE_RAD = np.radians(20)
# Start angles that are this far from the solution can lead the power flow to a collapsed, low-voltage solution.
_MISLEADING_RAD = np.radians(45)
# pandapower takes a constant-current load as a share of its bus's demand. That share is above 1, or huge, if the demand
# divided by the constant-current load lies in this range.
_NO_SHARE = (-0.01, 1 - 1e-9)
# An impedance correction table is modelled for the tap ratios in this range.
_CURVE_RATIOS = (0.01, 100.0)


class CurrentLoads(NamedTuple):
    """Constant-current loads in the form that the solvers and pandapower take: as shares of each node's demand.

    In each array the real parts are for P, and the imaginary parts for Q. pandapower refuses a share above 1, which a
    bus would need if its other demand has the opposite sign. Such a bus's demand gets a constant-impedance part too,
    and a shunt cancels that part exactly.
    """

    current_share: Complexes
    impedance_share: Complexes
    impedance_mva: Complexes  # the constant-impedance part, as MW and Mvar drawn at 1 p.u.
    current_mva: Complexes  # the constant-current loads, as MW and Mvar drawn at 1 p.u.


def current_loads(case: mp.MatpowerCase, topology: CaseTopology) -> CurrentLoads | None:
    """Return the case's constant-current loads, or None if it has none.

    The MW at a slack bus counts as constant power, since the solvers do not let a slack's demand follow its voltage.
    """
    drawn = case.equipment.attachments.total_mva(Role.CURRENT_LOAD, len(case.bus)).conj()[topology.bus_rows]
    drawn.real[topology.is_slack] = 0
    if not drawn.any():
        return None
    current = np.array([drawn.real, drawn.imag])
    demand = case.standard().bus[topology.bus_rows][:, [mp.PD, mp.QD]].T
    demand[1] -= np.where(topology.is_source, 0, topology.sum_by_node(case.gen[topology.gen_rows, mp.QG]))
    multiple = np.divide(demand, current, out=np.ones_like(demand), where=current != 0)
    impedance = np.where((_NO_SHARE[0] < multiple) & (multiple < _NO_SHARE[1]), -2 * current, 0)
    total = np.where(current != 0, demand + impedance, 1)
    share = np.where(impedance == 0, np.minimum(current / total, 1), current / total)
    return CurrentLoads(*(p + 1j * q for p, q in (share, impedance / total, impedance, current)))


def to_grid(case: mp.MatpowerCase, topology: CaseTopology, controlled: Bools, units: Units) -> Grid:
    """Return the energised part of the case as a Grid.

    `controlled` marks the generators whose outputs are controls. Those outputs are left out of the fixed injections.
    """
    loads = current_loads(case, topology)
    case = case.standard()
    bus = case.bus[topology.bus_rows]
    gen = case.gen[topology.gen_rows]
    generates = np.isin(np.arange(len(bus)), topology.gen_node) & ~topology.is_slack
    is_unit = ~np.isin(topology.gen_rows, case.equipment.fixed_generators)
    has_unit = np.isin(np.arange(len(bus)), topology.gen_node[is_unit])
    generation_mw = np.where(generates & has_unit, topology.sum_by_node(gen[:, mp.PG]), np.nan)
    p_mw = np.where(generates, topology.sum_by_node(gen[:, mp.PG] * ~controlled), 0) - bus[:, mp.PD]
    q_mvar = np.where(topology.is_source, 0, topology.sum_by_node(gen[:, mp.QG] * ~controlled)) - bus[:, mp.QD]
    grid = Grid(
        base_mva=case.base_mva,
        ids=tuple(ElementId("bus", int(number)) for number in bus[:, mp.BUS_I]),
        is_slack=topology.is_slack,
        is_source=topology.is_source,
        is_hidden=np.zeros(len(bus), bool),
        injection=(p_mw + 1j * q_mvar) / case.base_mva,
        generation=generation_mw / case.base_mva,
        shunt=(bus[:, mp.GS] + 1j * bus[:, mp.BS]) / case.base_mva,
        voltage=topology.start_vm_pu(case) * np.exp(1j * np.radians(bus[:, mp.VA])),
        branches=_branches(case, topology),
        units=units,
    )
    if loads:
        grid = replace(
            grid,
            injection=grid.injection - loads.impedance_mva / case.base_mva,
            shunt=grid.shunt - loads.impedance_mva.conj() / case.base_mva,
            responses=Responses(current_share=loads.current_share, impedance_share=loads.impedance_share),
        )
    return _following_phase_shifts(grid, np.radians(case.branch[topology.branch_rows, mp.SHIFT]))


def with_impedance_table(tap: Control, case: mp.MatpowerCase) -> Control:
    """Return the tap control with a curve of its branch's admittances, if the impedance changes with the ratio."""
    row = tap.element.number - 1
    table = case.equipment.impedance_tables.get(row)
    if table is None or len(set(table.factors)) == 1:
        return tap
    r_pu, x_pu, b_pu, shift_degree = case.branch[row, [mp.BR_R, mp.BR_X, mp.BR_B, mp.SHIFT]]
    # A study that sets a branch's impedance to 0 is refused elsewhere, so no curve is needed.
    if not (r_pu or x_pu):
        return tap
    shift = np.exp(1j * np.radians(shift_degree))
    series = np.array([1, -shift, -1 / shift, 1]) / complex(r_pu, x_pu)
    ratios = np.array(table.ratios)
    curve = CorrectedCurve.of(tap.target, _CURVE_RATIOS, series, 0.5j * b_pu, ratios, np.array(table.factors))
    return replace(tap, modelled_as=Effect.TWO_PORT, curve=curve)


def with_tap_curves(grid: Grid, controls: Controls) -> Grid:
    """Return the grid with the ratio of each tap that has a curve moved into its branch's admittances."""
    curved = controls.target[controls.with_effect(Effect.TWO_PORT)]
    if not len(curved):
        return grid
    ratio = grid.branches.ratio.copy()
    ratio[curved] = 1
    return replace(grid, branches=replace(controls.with_curves(grid.branches, controls.initial), ratio=ratio))


def _following_phase_shifts(grid: Grid, shift_rad: Floats) -> Grid:
    """Return the grid with new start angles if the file's voltage angles contradict its transformers' phase shifts.

    Flat angles do so, for example. The new angles come from a DC power flow at no load.
    """
    ends = np.column_stack([grid.branches.from_node, grid.branches.to_node])
    filed_rad = np.angle(grid.voltage)
    if not shift_rad.any() or abs(unexplained_rad(filed_rad, ends, shift_rad)[shift_rad != 0]).max() < _IMPLAUSIBLE_RAD:
        return grid
    angles = dc_angles(ends, abs(grid.branches.y_ft), shift_rad, np.zeros(len(grid)), grid.is_slack, filed_rad)
    return replace(grid, voltage=abs(grid.voltage) * np.exp(1j * angles), filed_voltage=grid.voltage)


def start_corrections(grid: Grid) -> tuple[str, ...]:
    """Return a phrase that records a bug fix, if the power flow's start angles are far from those in the file.

    Earlier releases always started from the file's angles. A small difference needs no phrase in `System.corrections`,
    because the file's angles then led to the right solution too.
    """
    if grid.filed_voltage is None or abs(np.angle(grid.voltage / grid.filed_voltage)).max() < _MISLEADING_RAD:
        return ()
    return ("the power flow starts from angles that follow the phase shifts, and no longer ends at a collapse",)


def _branches(case: mp.MatpowerCase, topology: CaseTopology) -> Branches:
    """Return the in-service branches as pi-model admittances. These include the phase shift, but not the tap ratio."""
    table = case.branch[topology.branch_rows]
    series = 1 / (table[:, mp.BR_R] + 1j * table[:, mp.BR_X])
    self_admittance = series + 0.5j * table[:, mp.BR_B]
    shift = np.exp(1j * np.radians(table[:, mp.SHIFT]))
    ends = zip(topology.branch_rows, table[:, mp.F_BUS], table[:, mp.T_BUS], strict=True)
    return Branches(
        ids=tuple(ElementId("branch", int(row) + 1, f"{start:.0f}-{end:.0f}") for row, start, end in ends),
        from_node=topology.from_node,
        to_node=topology.to_node,
        y_ff=self_admittance,
        y_ft=-series * shift,
        y_tf=-series / shift,
        y_tt=self_admittance,
        ratio=np.where(table[:, mp.TAP] == 0, 1.0, table[:, mp.TAP]),
        counts_as_loss=np.ones(len(table), bool),
    )
