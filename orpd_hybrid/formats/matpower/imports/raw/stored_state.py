"""Makes a solved RAW file's stored state its base case.

A machine that has reached a Q limit no longer holds its scheduled voltage, so a solved file stores another voltage at
its bus. The case gets that voltage as the set point, and keeps the schedule for studies with PV-to-PQ switching.
The voltages of a file that is not solved mean nothing, and there the schedule applies.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from orpd_hybrid.core.controls import Control, Controls, Kind
from orpd_hybrid.core.limits import POWER_TOLERANCE_MVA, Limits
from orpd_hybrid.core.units import Units
from orpd_hybrid.errors import abridge
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.dc_lines import with_terminals, without_terminals
from orpd_hybrid.formats.matpower.grid import to_grid
from orpd_hybrid.formats.matpower.topology import build_topology
from orpd_hybrid.util.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from orpd_hybrid.flow.evaluator import Evaluator

CORRECTION = "a solved RAW file's base case is its stored state"
# A file counts as solved if a power flow, with each generator at its stored voltage, ends this near the stored state.
_SOLVED_VM_PU = 2e-3
_SOLVED_DEGREE = 1.0
# A stored voltage this near its schedule differs only by rounding, which in some files is to three decimals.
_HELD_VM_PU = 6e-4
# A machine at a Q limit has left its schedule if its stored voltage differs by more than PSS/E's own rounding.
_HELD_AT_LIMIT_VM_PU = 2e-5
_SAME_STATE_PU = 2e-5  # Two power flows whose complex voltages are this near count as the same state.
_NOTABLE_VM_PU = 1e-3  # In a file that is not solved, a stored voltage this far from its schedule gets a notice.
# A stored Q counts as at a limit if it is at most this far inside the limit, or at most this far past it.
_INSIDE_MVAR = 0.1
_PAST_MVAR = 2e-3


def in_stored_state(case: mp.MatpowerCase) -> mp.MatpowerCase:
    """Return the case with the generators' set points of its stored state, if the file is solved."""
    state = _StoredState(case)
    vm_pu = state.set_points_pu()
    if vm_pu is None:
        differs = state.topology.is_source & (abs(state.stored_pu - state.scheduled_pu) > _NOTABLE_VM_PU)
        if not differs.any():
            return case
        return _with_notice(
            case,
            f"The generator at bus {state.bus_numbers(differs)} starts at its scheduled voltage, not at the one in the "
            "bus data, which is no solution of the power flow.",
        )
    moved = state.topology.is_source & (vm_pu != state.scheduled_pu)
    if not moved.any():
        return case
    gen = state.case.gen.copy()
    node = state.topology.gen_node
    gen[state.topology.gen_rows[moved[node]], mp.VG] = vm_pu[node[moved[node]]]
    solved = without_terminals(replace(state.case, gen=gen))
    case = replace(case, gen=solved.gen, dcline=solved.dcline, corrections=(*case.corrections, CORRECTION))
    is_held_back = moved & state.is_held_back()
    is_limited = state.with_usable_schedules(is_held_back, vm_pu)
    buses = state.case.bus[state.topology.bus_rows[is_limited], mp.BUS_I].astype(int).tolist()
    schedules_pu = dict(zip(buses, state.scheduled_pu[is_limited].tolist(), strict=True))
    case = replace(case, imported=replace(case.imported, limited_schedules_pu=schedules_pu))
    for chosen, reason in (
        (is_held_back & ~is_limited, "is at a Q limit, but from VS, PV-to-PQ switching would not reach that state"),
        (moved & state.is_off_schedule & ~is_held_back, "is off its schedule, though no Q limit keeps it from VS"),
    ):
        if chosen.any():
            case = _with_notice(
                case,
                f"The file is solved, and its base case is its stored state. There the generator at bus "
                f"{state.bus_numbers(chosen)} {reason}. So its solved voltage replaces VS as its set point, and in "
                "another state or after an outage its Q may differ from PSS/E's.",
            )
    return case


def _with_notice(case: mp.MatpowerCase, notice: str) -> mp.MatpowerCase:
    return replace(case, imported=replace(case.imported, notices=(*case.imported.notices, notice)))


class _StoredState:
    """The voltages and reactive outputs that a file stores. Each array has an entry for each energised bus."""

    def __init__(self, case: mp.MatpowerCase) -> None:
        self.case = with_terminals(case, ())
        self.topology = topology = build_topology(self.case)
        self.stored_pu, self.stored_degree = self.case.bus[topology.bus_rows][:, [mp.VM, mp.VA]].T
        self.scheduled_pu = topology.start_vm_pu(self.case)
        gen = self.case.gen[topology.gen_rows]
        self.q_min_mvar = topology.sum_by_node(gen[:, mp.QMIN])
        self.q_max_mvar = topology.sum_by_node(gen[:, mp.QMAX])
        self.limit_mvar = self._reached_limits_mvar(topology.sum_by_node(gen[:, mp.QG]))
        tolerance_pu = np.where(np.isnan(self.limit_mvar), _HELD_VM_PU, _HELD_AT_LIMIT_VM_PU)
        self.is_off_schedule = topology.is_source & (abs(self.stored_pu - self.scheduled_pu) > tolerance_pu)

    def bus_numbers(self, chosen: Bools) -> str:
        return abridge(self.case.bus[self.topology.bus_rows[chosen], mp.BUS_I].astype(int))

    def is_held_back(self) -> Bools:
        """Return a mask of the buses whose generators cannot reach their scheduled voltage, because of a Q limit."""
        blocking_mvar = np.where(self.stored_pu < self.scheduled_pu, self.q_max_mvar, self.q_min_mvar)
        return self.is_off_schedule & (self.limit_mvar == blocking_mvar)

    def with_usable_schedules(self, candidates: Bools, solved_pu: Floats) -> Bools:
        """Return a mask of the candidate buses whose schedules, with PV-to-PQ switching, still give the stored state.

        `solved_pu` has the set points that give this state without switching. A generator that has switched never
        switches back, so a schedule far from the solved voltage can leave a neighbour at a limit that it should not
        reach. The candidate nearest to each such neighbour is left out, until the power flow is the stored state.
        """
        if not candidates.any():
            return candidates
        nodes = np.flatnonzero(candidates)
        evaluator = self._switching_evaluator(nodes, solved_pu)
        stored = evaluator.run(solved_pu[None, nodes], voltages=True)
        usable = candidates.copy()
        while usable.any():
            set_points_pu = np.where(usable, self.scheduled_pu, solved_pu)
            flows = evaluator.run(set_points_pu[None, nodes], voltages=True)
            if not (stored.converged[0] and flows.converged[0]):
                return np.zeros_like(usable)
            error_pu = abs(flows.voltage[0] - stored.voltage[0])
            if error_pu.max() <= _SAME_STATE_PU:
                break
            has_switched = self.topology.is_source & (abs(abs(flows.voltage[0]) - set_points_pu) > _HELD_AT_LIMIT_VM_PU)
            is_stuck = has_switched & (abs(flows.q[0] - stored.q[0]) * self.case.base_mva > _PAST_MVAR)
            is_stuck[error_pu.argmax()] |= not is_stuck.any()
            nearest = self._nearest_of(usable)[is_stuck]
            if (nearest < 0).all():
                return np.zeros_like(usable)
            usable[nearest[nearest >= 0]] = False
        return usable

    def _switching_evaluator(self, nodes: Ints, vm_pu: Floats) -> "Evaluator":
        """Return a power flow with PV-to-PQ switching at the set points `vm_pu`, of which `nodes` are controls."""
        from orpd_hybrid.flow.evaluator import Evaluator  # Importing numba is slow, and most files do not need it.

        topology = self.topology
        gen = self.case.gen.copy()
        gen[topology.gen_rows, mp.VG] = vm_pu[topology.gen_node]
        grid = to_grid(replace(self.case, gen=gen), topology, np.zeros(len(topology.gen_rows), bool), Units())
        q_range = np.column_stack([self.q_min_mvar, self.q_max_mvar]) / self.case.base_mva
        q_range[~topology.is_source | topology.is_slack] = -np.inf, np.inf
        grid = replace(grid, responses=replace(grid.responses, q_range=q_range))
        controls = [
            Control(str(node), Kind.VOLTAGE, node, "p.u.", 0, np.inf, vm_pu[node], element=grid.ids[node])
            for node in nodes.tolist()
        ]
        return Evaluator(grid, Controls(controls), Limits.unbounded(len(grid), len(grid.branches)))

    def _nearest_of(self, chosen: Bools) -> Ints:
        """Return each bus's nearest chosen bus, by the impedance of the path. It is negative if there is no path."""
        topology = self.topology
        impedance_pu = np.hypot(*self.case.branch[topology.branch_rows][:, [mp.BR_R, mp.BR_X]].T)
        paths = sparse.csr_matrix((impedance_pu, (topology.from_node, topology.to_node)), (len(chosen),) * 2)
        return dijkstra(paths, False, np.flatnonzero(chosen), return_predecessors=True, min_only=True)[2]

    def _reached_limits_mvar(self, stored_mvar: Floats) -> Floats:
        """Return the Q limit at which each PV bus stands in the file, or NaN where it stands at none."""
        topology = self.topology
        at_max = (self.q_max_mvar - _INSIDE_MVAR <= stored_mvar) & (stored_mvar <= self.q_max_mvar + _PAST_MVAR)
        at_min = (self.q_min_mvar - _PAST_MVAR <= stored_mvar) & (stored_mvar <= self.q_min_mvar + _INSIDE_MVAR)
        # A file stores no Q for a DC link's converter, so only the voltage shows that the converter is at a limit.
        has_converter = np.isin(
            np.arange(len(stored_mvar)), topology.gen_node[topology.gen_rows >= self.case.generators]
        )
        at_max = np.where(has_converter, self.stored_pu < self.scheduled_pu - _HELD_AT_LIMIT_VM_PU, at_max)
        at_min = np.where(has_converter, self.stored_pu > self.scheduled_pu + _HELD_AT_LIMIT_VM_PU, at_min)
        limit_mvar = np.select([at_max, at_min], [self.q_max_mvar, self.q_min_mvar], np.nan)
        return np.where(topology.is_source & ~topology.is_slack, limit_mvar, np.nan)

    def set_points_pu(self) -> Floats | None:
        """Return the voltages at which the generators give the stored state, or None if the file stores no solution.

        A file rounds its voltages, which alone can put a machine past its Q limit. So a machine at a limit gets the
        voltage of a power flow in which it gives exactly that limit.
        """
        is_at_limit = ~np.isnan(self.limit_mvar)
        if not np.ptp(self.stored_degree) or (self.stored_pu <= 0).any():
            return None
        if not (self.is_off_schedule | is_at_limit).any():
            return self.scheduled_pu
        fixed_q = np.zeros(len(is_at_limit), bool)
        vm_pu = None
        while (flow := self._flow_near_stored_state(fixed_q)) is not None:
            vm_pu, q_mvar = flow
            is_past = np.maximum(q_mvar - self.q_max_mvar, self.q_min_mvar - q_mvar) > POWER_TOLERANCE_MVA / 2
            more = is_at_limit & (self.is_off_schedule | is_past) & ~fixed_q
            if not more.any():
                break
            fixed_q = fixed_q | more
        return vm_pu

    def _flow_near_stored_state(self, fixed_q: Bools) -> tuple[Floats, Floats] | None:
        """Return the voltages and the generators' Mvar of a power flow, or None unless it ends near the stored state.

        The buses marked in `fixed_q` give the Q of their limit. The other generators hold their stored voltages.
        """
        from orpd_hybrid.flow.evaluator import Evaluator  # Importing numba is slow, and most files do not need it.

        topology = replace(self.topology, is_source=self.topology.is_source & ~fixed_q)
        node = topology.gen_node
        held_pu = np.where(self.is_off_schedule, self.stored_pu, self.scheduled_pu)
        gen = self.case.gen.copy()
        gen[topology.gen_rows, mp.VG] = held_pu[node]
        gen[topology.gen_rows, mp.QG] = np.where(fixed_q, self.limit_mvar, 0)[node] / np.bincount(node)[node]
        grid = to_grid(replace(self.case, gen=gen), topology, np.zeros(len(node), bool), Units())
        limits = Limits.unbounded(len(grid), len(grid.branches))
        flows = Evaluator(grid, Controls([]), limits).run(np.empty((1, 0)), voltages=True)
        if not flows.converged[0]:
            return None
        voltage = flows.voltage[0]
        turn_degree = np.angle(voltage * np.exp(-1j * np.radians(self.stored_degree)), deg=True)
        if abs(abs(voltage) - self.stored_pu).max() > _SOLVED_VM_PU or abs(turn_degree).max() > _SOLVED_DEGREE:
            return None
        return np.where(topology.is_source, held_pu, abs(voltage)), flows.q[0] * grid.base_mva
