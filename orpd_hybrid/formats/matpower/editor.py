"""Applies a study's changes to the tables of a MATPOWER case."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from orpd_hybrid.formats.capability.constraints import output_moves
from orpd_hybrid.formats.dispatch import Unit
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.dc_lines import with_terminals
from orpd_hybrid.formats.matpower.file import OPF_EXTENSIONS
from orpd_hybrid.formats.matpower.topology import build_topology
from orpd_hybrid.formats.matpower.units import MovingQ, load_mvar_per_mw, read_units
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Floats, Ints

_BRANCH_COLUMNS = {"rating_mva": mp.RATE_A, "r_pu": mp.BR_R, "x_pu": mp.BR_X, "b_pu": mp.BR_B}


class CaseEditor:
    """Applies a study to a copy of the case. Errors collect in `findings`, so that all are reported together."""

    def __init__(self, case: mp.MatpowerCase, study: Study) -> None:
        case = with_terminals(case, study.generators.buses or ())
        if study.dispatches:
            units = np.delete(case.gen, np.array(case.equipment.fixed_generators, np.int64), axis=0)
            case = replace(case, bus=mp.with_pv_buses(case, units))
        injects = case.shunts_inject if study.shunt_model is None else study.shunt_model == "injection"
        tables = {name: getattr(case, name).copy() for name in mp.TABLES}
        self.case = replace(case, shunts_inject=injects, **tables)
        # The unedited case decides which taps are controls by default, so that a ratio which the study's [start] table
        # sets cannot make another branch a tap control.
        self.original = case
        self.study = study
        self.topology = build_topology(case)
        self.bus = case.bus[self.topology.bus_rows]
        self.node_of_bus = {int(number): node for node, number in enumerate(self.bus[:, mp.BUS_I])}
        self.branch_of_row = {int(row) + 1: branch for branch, row in enumerate(self.topology.branch_rows)}
        self.is_star = np.isin(self.topology.bus_rows, case.equipment.star_buses)
        self.findings: list[str] = []
        opf_extensions = sorted(OPF_EXTENSIONS.keys() & case.unread_fields) if study.dispatches else []
        for name in opf_extensions:
            self.findings.append(
                f"mpc.{name} holds the user's own {OPF_EXTENSIONS[name]} for MATPOWER's OPF, which cannot be modelled. "
                "Remove it from the case, or keep active power as it is with dispatch = false under [generators]."
            )

    @cached_property
    def load_vm_pu(self) -> Floats:
        """The (Vmin, Vmax) that each energised bus has as a load bus.

        For a generator bus, this range applies once an outage has removed its generators.
        """
        vm_pu = self.bus[:, [mp.VMIN, mp.VMAX]]
        if self.study.loads.vm_pu:
            vm_pu[~self.is_star] = self.study.loads.vm_pu
        for bus, own in self.study.buses.vm_pu.items():
            if self.has_bus(bus, "buses.vm_pu"):
                vm_pu[self.node_of_bus[bus]] = own
        return vm_pu

    def apply_overrides(self) -> None:
        """Write the study's overrides into the case's tables, so that a network written back includes them."""
        gen = self.case.gen
        is_source = self.topology.is_source
        vm_pu = self.load_vm_pu.copy()
        general = is_source & ~np.isin(self.bus[:, mp.BUS_I], list(self.study.buses.vm_pu))
        vm_pu[general] = self.study.generators.vm_pu or self.bus[general][:, [mp.VMIN, mp.VMAX]]
        self.case.bus[self.topology.bus_rows[:, None], [mp.VMIN, mp.VMAX]] = vm_pu
        for key, column in (("p_mw", mp.PD), ("q_mvar", mp.QD)):
            for bus, demand in getattr(self.study.loads, key).items():
                if self.has_bus(bus, f"loads.{key}"):
                    self.case.bus[self.topology.bus_rows[self.node_of_bus[bus]], column] = demand
        for bus, p_mw in self.study.generators.p_mw.items():
            rows = self._generators_at(bus, "generators.p_mw", self.case.generators)
            if len(rows):
                gen[rows, mp.PG] = p_mw / len(rows)
                if self.topology.is_slack[self.node_of_bus[bus]]:
                    self.findings.append(f"generators.p_mw: bus {bus} is the slack, whose output is free. Remove it.")
        for bus, (q_min_mvar, q_max_mvar) in self.study.generators.q_mvar.items():
            rows = self._generators_at(bus, "generators.q_mvar", self.case.generators)
            if len(rows):
                gen[rows, mp.QMIN] = q_min_mvar / len(rows)
                gen[rows, mp.QMAX] = q_max_mvar / len(rows)
                self.case = replace(self.case, equipment=self.case.equipment.without_power_factors(rows.tolist()))
                if not self.topology.is_source[self.node_of_bus[bus]]:
                    self.findings.append(f"generators.q_mvar: bus {bus} is a PQ bus, whose Q is fixed. Remove it.")
        self._override_branches()
        for name, value in self.study.start.items():
            self._set_start(name, value)
        if self.case.equipment.swing_machines_share and not self.study.dispatches:
            self._share_the_slacks()

    def _share_the_slacks(self) -> None:
        """Mark the generators at each slack bus as sharing that bus's active output.

        Wind machines, and generators whose output the study's [start] table sets, keep their own outputs instead.
        """
        topology = self.topology
        given = [self._free_outputs[name] for name in self.study.start if name in self._free_outputs]
        held = np.isin(topology.gen_rows, [*given, *self.original.equipment.power_factors])
        sharing = topology.balancing_gens() | (topology.is_slack[topology.gen_node] & ~held)
        self.topology = replace(topology, sharing_gens=sharing)

    def set_voltages(self, vm_pu: Mapping[int, float]) -> None:
        """Give the generators at these buses, by number, these voltage set points."""
        gen = self.case.gen
        for bus, set_point_pu in vm_pu.items():
            gen[(gen[:, mp.GEN_BUS] == bus) & (gen[:, mp.GEN_STATUS] > 0), mp.VG] = set_point_pu

    def tie_q_to_p(self, units: Sequence[Unit]) -> MovingQ:
        """Set the Q limits of wind machines, and the Q of dispatchable loads, from their active outputs.

        Call this after the outputs are final. Return the generators whose Q or Q limits change with the dispatch.
        """
        gen = self.case.gen
        wind = self.case.equipment.power_factors
        for row, rule in wind.items():
            gen[row, [mp.QMIN, mp.QMAX]] = rule.q_range_mvar(gen[row, mp.PG])
        if not self.study.dispatches:
            return MovingQ()
        moving_rows = [unit.id.number - 1 for unit in units if output_moves(unit, self.study)]
        moving_wind = {row: wind[row] for row in moving_rows if row in wind}
        loads = load_mvar_per_mw(self.original, self.topology, self.study)
        for row, ratio in loads.items():
            # MATPOWER takes a load's power factor from its Q limits and its Pmin, which the study may have changed.
            if gen[row, mp.PMIN] != self.original.gen[row, mp.PMIN]:
                gen[row, [mp.QMIN, mp.QMAX]] = sorted((0, ratio * gen[row, mp.PMIN]))
        ratios = loads | {row: rule.q_range_mvar(1)[0] for row, rule in moving_wind.items() if rule.is_fixed}
        moving = MovingQ(frozenset(moving_rows), moving_wind, ratios)
        moving.follow_outputs(gen)
        self._make_load_buses(list(ratios))
        return moving

    def _make_load_buses(self, rows: list[int]) -> None:
        """Make a PQ bus of each bus, other than a slack, that has no generators but those in these rows.

        Their Q follows from their P, so they cannot also hold a voltage.
        """
        topology = self.topology
        regulates = np.isin(np.arange(len(self.bus)), topology.gen_node[~np.isin(topology.gen_rows, rows)])
        released = topology.is_source & ~topology.is_slack & ~regulates
        self.case.bus[topology.bus_rows[released], mp.BUS_TYPE] = mp.PQ
        self.case.bus[topology.bus_rows[released, None], [mp.VMIN, mp.VMAX]] = self.load_vm_pu[released]
        self.topology = replace(topology, is_source=topology.is_source & ~released)

    def _override_branches(self) -> None:
        """Write the study's branch ratings, impedances and line charging into the case."""
        branch = self.case.branch
        for key, column in _BRANCH_COLUMNS.items():
            for row, value in getattr(self.study.branches, key).items():
                if not self.has_branch(row, f"branches.{key}"):
                    continue
                equipment = self.case.equipment
                if column == mp.BR_B and equipment.attachments.charging_of(row - 1).any():
                    equipment = equipment.with_charging(row - 1, value * self.case.base_mva)
                    self.case = replace(self.case, equipment=equipment)
                else:
                    branch[row - 1, column] = value
        for row in sorted(self.branch_of_row.keys() & {*self.study.branches.r_pu, *self.study.branches.x_pu}):
            if not branch[row - 1, [mp.BR_R, mp.BR_X]].any():
                self.findings.append(f"branches: r_pu and x_pu of branch {row} are both 0. Give it a small reactance.")

    @cached_property
    def _free_outputs(self) -> dict[str, int]:
        """The table row of each generator that is not a slack, keyed by the name of its control, such as PG2."""
        return {each.name: each.id.number - 1 for each in read_units(self.case, self.topology) if not each.balances}

    def _set_start(self, name: str, value: float) -> None:
        """Apply one entry of the study's [start] table to the case, whether or not the named setting is a control."""
        named = re.fullmatch(r"(VG|T|QC)([0-9]{1,15})", name)
        key = f"start.{name}"
        if name.startswith("PG") and name in self._free_outputs:
            self.case.gen[self._free_outputs[name], mp.PG] = value
            return
        if named is None:
            self.findings.append(f"{key}: this is no control's name. Write VG<bus>, T<branch row>, QC<bus> or PG<bus>.")
            return
        prefix = named[1]
        number = int(named[2])
        if prefix != "QC" and value <= 0:
            self.findings.append(f"{key}: it is {value:g}; give a positive number.")
        elif prefix == "VG":
            self.case.gen[self._generators_at(number, key), mp.VG] = value
        elif prefix == "T" and self.has_branch(number, key):
            self.case.branch[number - 1, mp.TAP] = value
        elif prefix == "QC" and self.has_bus(number, key):
            self.case.bus[self.topology.bus_rows[self.node_of_bus[number]], mp.BS] = value

    def has_bus(self, bus: int, key: str) -> bool:
        """Return whether the bus exists and is energised. If not, record an error under the study key `key`."""
        if bus not in self.node_of_bus:
            cause = "is not energised" if bus in self.case.bus[:, mp.BUS_I] else "is not in the network"
            self.findings.append(f"{key}: bus {bus} {cause}. Use the number of a live bus in {self.case.place}.")
        return bus in self.node_of_bus

    def has_branch(self, row: int, key: str) -> bool:
        """Return whether the branch row (from 1) is in service. If not, record an error under the study key `key`."""
        if row not in self.branch_of_row:
            count = len(self.case.branch)
            cause = "is out of service" if 1 <= row <= count else "is not in the network"
            self.findings.append(f"{key}: branch {row} {cause}. Use a live row of the branch table, 1 to {count}.")
        return row in self.branch_of_row

    def _generators_at(self, bus: int, key: str, before_row: float = np.inf) -> Ints:
        """Return the generator table's rows for the bus's in-service generators, among the first `before_row` rows.

        If there are none, record an error under the study key `key`.
        """
        rows = self.topology.gen_rows[self.topology.gen_node == self.node_of_bus.get(bus, -1)]
        rows = rows[rows < before_row]
        if self.has_bus(bus, key) and not len(rows):
            self.findings.append(f"{key}: bus {bus} has no generator in service. Use the number of a generator's bus.")
        return rows
