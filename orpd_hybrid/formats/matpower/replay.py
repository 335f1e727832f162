"""Rebuilds a MATPOWER case as an exactly equivalent pandapower net, from pandapower's public element tables.

pandapower's own converter is not used, because it changes some networks. Here all buses get the same nominal voltage,
so the from side of a transformer can always be its "hv" side, and the tap ratio is set through that winding's rated
voltage. A transformer's charging becomes a shunt at each end. The shunt at the from end is rated like the winding, so
that it follows the tap.
"""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from orpd_hybrid.core.appearance import Appearance
from orpd_hybrid.core.controls import Controls, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.formulas.nameplate import Nameplate
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Readings
from orpd_hybrid.core.operation.outage import CUTS_A_DC_LINE_OFF, LostSupply, Outage
from orpd_hybrid.core.replay import ControllerCheck, OperatingPoint
from orpd_hybrid.core.siting.sites import SiteEffect
from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.islands.stack import Solved
from orpd_hybrid.formats.islands.tables import Columns, NetTables
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower import writer as matpower_writer
from orpd_hybrid.formats.matpower.appearance import appearance
from orpd_hybrid.formats.matpower.dc_lines import without_terminals
from orpd_hybrid.formats.matpower.grid import current_loads
from orpd_hybrid.formats.matpower.imports.raw.regulators import check_regulators
from orpd_hybrid.formats.matpower.limits.unenforced import bus_loads_mw, unenforced
from orpd_hybrid.formats.matpower.sites import device_notices, with_devices
from orpd_hybrid.formats.matpower.topology import CaseTopology
from orpd_hybrid.formats.matpower.units import MovingQ, controlled_gens, output_rows, reactive_shares_mvar, slack_shares
from orpd_hybrid.formats.runpp import LARGEST_Q_LIMIT_MVAR, RunppReplay
from orpd_hybrid.study.schema import Study
from orpd_hybrid.util.arrays import Bools, Complexes, Floats

_KV = 100.0
_HZ = 50.0
_NOTABLE_NOISE_PU = 5e-10
_LOOSEST_TOLERANCE_PU = 1e-6
# The voltages and slack outputs in a written case file are rounded to this many decimals, since they serve only as the
# initial guess of a power flow.
_DECIMALS = 10
# pandapower's Jacobian omits the loads' voltage dependence, so with such loads it needs many iterations.
_ITERATIONS_WITH_CURRENT_LOADS = 200


class MatpowerReplay(RunppReplay):
    """Runs a MATPOWER case in pandapower, and writes results back to a case file.

    In the net, a bus and its shunt have their node's index. Lines and transformers keep the order of the branch table.
    """

    def __init__(
        self,
        case: mp.MatpowerCase,
        topology: CaseTopology,
        grid: Grid,
        controls: Controls,
        study: Study,
        load_vm_pu: Floats,
        filed_gen: Floats,
    ) -> None:
        self.grid = grid
        self.case = case
        self.topology = topology
        self.controls = controls
        self.study = study
        self.load_vm_pu = load_vm_pu  # each bus's (Vmin, Vmax) when it has no generator in service
        self._filed_gen = filed_gen  # the generator table before the study's changes
        self._current_loads = current_loads(case, topology)
        self._controlled = controlled_gens(topology, controls)
        self._is_trafo = (self._branch[:, mp.TAP] != 0) | (self._branch[:, mp.SHIFT] != 0)
        self._is_trafo[controls.members.target[controls.members.of_kind(Kind.TAP)]] = True
        self._is_pv = topology.is_source & ~topology.is_slack
        self.moving_q = MovingQ()
        self._is_source = topology.is_source
        self._in_service = np.ones(len(topology.branch_rows), bool)
        self._is_dead = np.zeros(len(topology.bus_rows), bool)  # marks the nodes that outages have de-energised
        self.lost_gens = list[ElementId]()
        # For each bus whose generators an outage has removed, this is the (Vmin, Vmax) that it has as a load bus.
        self._new_vm_pu: dict[int, tuple[float, float]] = {}

    def without(self, outage: Outage) -> "MatpowerReplay":
        other = copy.copy(self)
        other._in_service = self._in_service.copy()
        other._in_service[list(outage.opened)] = False
        in_island = np.zeros(len(self._is_dead), bool)
        in_island[list(outage.island.nodes)] = True
        other._is_dead = self._is_dead | in_island
        other._is_source = self._is_source & ~in_island & (np.arange(len(self._is_source)) != outage.node)
        other.lost_gens = [*self.lost_gens, *(each for each in outage.elements if each.table == "gen")]
        for row in self.topology.gen_rows[in_island[self.topology.gen_node]].tolist():
            other.lost_gens.append(ElementId("gen", row + 1, f"bus {self.case.gen[row, mp.GEN_BUS]:.0f}"))
        if outage.vm_pu:
            other._new_vm_pu = {**self._new_vm_pu, outage.node: outage.vm_pu}
        return other

    def lost_supply(self, x: Floats) -> LostSupply | None:
        if not self._is_dead.any():
            return None
        topology = self.topology
        rows = np.setdiff1d(topology.bus_rows[self._is_dead], self.case.equipment.star_buses)
        if not len(rows):
            return None
        load_mw = bus_loads_mw(self.case)[rows]
        output_mw = self._gen_at(self.controls.spread(x))[topology.gen_rows[self._is_dead[topology.gen_node]], mp.PG]
        buses = self.case.bus[rows, mp.BUS_I].astype(np.int64).tolist()
        return LostSupply.of(buses, load_mw, output_mw.sum())

    def why_not_dropped(self, nodes: Bools) -> str:
        terminals = self.topology.gen_node[self.topology.gen_rows >= self.case.generators]
        return CUTS_A_DC_LINE_OFF if nodes[terminals].any() else ""

    # The properties below are not cached, to keep the problem small when it is pickled for each worker process.
    @property
    def _bus(self) -> Floats:
        return self.case.bus[self.topology.bus_rows]

    @property
    def _branch(self) -> Floats:
        return self.case.branch[self.topology.branch_rows]

    @property
    def _attached_mva(self) -> Complexes:
        """Each bus's total in-service admittance that an importer kept apart from Gs and Bs, such as line shunts."""
        live = np.zeros(len(self.case.branch), bool)
        live[self.topology.branch_rows] = self._in_service
        mva = self.case.equipment.attachments.admittance_mva(len(self.case.bus), live)[self.topology.bus_rows]
        return mva - self._current_loads.impedance_mva.conj() if self._current_loads else mva

    @property
    def _demand_mva(self) -> Complexes:
        """Each bus's load at 1 p.u., less its fixed injections."""
        attached_mva = self.case.equipment.attachments.demand_mva(np.ones(len(self.case.bus)))[self.topology.bus_rows]
        mva = self._bus[:, mp.PD] + 1j * self._bus[:, mp.QD] + attached_mva
        return mva + self._current_loads.impedance_mva if self._current_loads else mva

    @property
    def _holds_voltage(self) -> Bools:
        """Which buses are always at their voltage set point, since their generators do not switch from PV to PQ."""
        return self._is_source if self.q_range is None else self._is_source & ~np.isfinite(self.q_range).any(axis=1)

    @property
    def _is_sgen(self) -> Bools:
        """Which generators become static generators in pandapower: those at PQ buses, and dispatched ones at a slack.

        The slack's ext_grid then supplies only what the dispatched generators at its bus leave to be balanced.
        """
        node = self.topology.gen_node
        return ~self.topology.is_source[node] | (self._controlled & self.topology.is_slack[node])

    def tables(self, x: Floats) -> NetTables:
        controls = self.controls.members
        x = self.controls.spread(x)

        def setting(kind: Kind, as_filed: Floats) -> Floats:
            chosen = controls.of_kind(kind)
            values = as_filed.copy()
            values[controls.target[chosen]] = x[chosen]
            return values

        bus = self._bus
        branch = self._branch
        ratio = setting(Kind.TAP, np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP]))
        demand_mva = self._demand_mva
        supplied_mvar = setting(Kind.SHUNT, bus[:, mp.BS])
        if self.case.shunts_inject:
            demand_mva = demand_mva - 1j * supplied_mvar
            supplied_mvar = np.zeros(len(bus))
        shunt_mva = bus[:, mp.GS] + 1j * supplied_mvar + self._attached_mva
        injected_mva, added_mvar, compensation = self._devices(x)
        tables = {
            "bus": Columns.of(len(bus), vn_kv=_KV, in_service=~self._is_dead),
            "load": self._loads(demand_mva - injected_mva),
            "shunt": self._shunts(shunt_mva + 1j * added_mvar, branch, ratio),
            "line": self._lines(branch, compensation),
            "trafo": self._transformers(branch, ratio),
            **self._sources(setting(Kind.VOLTAGE, self.topology.start_vm_pu(self.case)), x),
        }
        return NetTables(self.case.base_mva, _HZ, {name: table for name, table in tables.items() if len(table)})

    def _devices(self, x: Floats) -> tuple[Complexes, Floats, Floats]:
        """Return what the devices of the sites add: MVA and Mvar at 1 p.u. by bus, and compensation by branch."""
        injected_mva = np.zeros(len(self._is_dead), complex)
        added_mvar = np.zeros(len(self._is_dead))
        compensation = np.zeros(len(self._in_service))
        for device in self.controls.sites.devices(x):
            if device.group.effect == SiteEffect.SERIES:
                compensation[device.target] += device.compensation
            elif device.group.effect == SiteEffect.INJECTION:
                injected_mva[device.target] += complex(device.p_mw, device.q_mvar)
            else:
                added_mvar[device.target] += device.q_mvar
        return injected_mva, added_mvar, compensation

    def _loads(self, demand_mva: Complexes) -> Columns:
        loads = self._current_loads
        current, impedance = np.array([loads.current_share, loads.impedance_share] if loads else [0j, 0j])
        return Columns.of(
            len(demand_mva),
            bus=np.arange(len(demand_mva)),
            p_mw=demand_mva.real,
            q_mvar=demand_mva.imag,
            const_i_p_percent=100 * current.real,
            const_i_q_percent=100 * current.imag,
            const_z_p_percent=100 * impedance.real,
            const_z_q_percent=100 * impedance.imag,
            scaling=1.0,
            in_service=True,
        )

    def _shunts(self, admittance_mva: Complexes, branch: Floats, ratio: Floats) -> Columns:
        """Return a shunt for each bus, then the charging at each transformer's from end, then that at its to end."""
        chosen = self._is_trafo
        buses = len(admittance_mva)
        charging_mvar = -branch[chosen, mp.BR_B] / 2 * self.case.base_mva
        in_service = self._in_service[chosen]
        return Columns.of(
            buses + 2 * len(in_service),
            bus=np.concatenate([np.arange(buses), self.topology.from_node[chosen], self.topology.to_node[chosen]]),
            p_mw=np.concatenate([admittance_mva.real, np.zeros(2 * len(in_service))]),
            q_mvar=np.concatenate([-admittance_mva.imag, charging_mvar, charging_mvar]),
            vn_kv=_KV * np.concatenate([np.ones(buses), ratio[chosen], np.ones(len(in_service))]),
            step=1.0,
            step_dependency_table=False,
            in_service=np.concatenate([np.ones(buses, bool), in_service, in_service]),
        )

    def _lines(self, branch: Floats, compensation: Floats) -> Columns:
        chosen = ~self._is_trafo
        base_ohm = _KV**2 / self.case.base_mva
        line = branch[chosen]
        return Columns.of(
            len(line),
            from_bus=self.topology.from_node[chosen],
            to_bus=self.topology.to_node[chosen],
            length_km=1.0,
            r_ohm_per_km=line[:, mp.BR_R] * base_ohm,
            x_ohm_per_km=line[:, mp.BR_X] * (1 - compensation[chosen]) * base_ohm,
            c_nf_per_km=line[:, mp.BR_B] / base_ohm / (2 * np.pi * _HZ) * 1e9,
            g_us_per_km=0.0,
            max_i_ka=1.0,
            df=1.0,
            parallel=1,
            in_service=self._in_service[chosen],
        )

    def _transformers(self, branch: Floats, ratio: Floats) -> Columns:
        chosen = self._is_trafo
        z_pu = branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X]
        if self.case.equipment.impedance_tables:  # These state a factor on the impedance for each ratio.
            by_row = np.ones(len(self.case.branch))
            by_row[self.topology.branch_rows] = ratio
            z_pu = z_pu * self.case.equipment.impedance_factors(by_row)[self.topology.branch_rows]
        vkr_percent, vk_percent = _short_circuit_percent(z_pu[chosen])
        return Columns.of(
            len(vk_percent),
            hv_bus=self.topology.from_node[chosen],
            lv_bus=self.topology.to_node[chosen],
            sn_mva=float(self.case.base_mva),
            vn_hv_kv=_KV * ratio[chosen],
            vn_lv_kv=_KV,
            vkr_percent=vkr_percent,
            vk_percent=vk_percent,
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=branch[chosen, mp.SHIFT],
            df=1.0,
            parallel=1,
            tap_dependency_table=False,
            in_service=self._in_service[chosen],
        )

    def _sources(self, vm_pu: Floats, x: Floats) -> dict[str, Columns]:
        """Return the ext_grids, gens and sgens. `vm_pu` has each bus's set point, and x is as for `_gen_at`."""
        topology = self.topology
        gen = (self._gen_at(x) if self._controlled.any() else self.case.gen)[topology.gen_rows]
        slacks = np.flatnonzero(topology.is_slack)
        held = np.flatnonzero(self._is_pv)
        static = self._is_sgen
        q_mvar = np.full((len(held), 2), np.nan) if self.q_range is None else self.q_range[held] * self.case.base_mva
        min_q_mvar, max_q_mvar = np.where(abs(q_mvar) < LARGEST_Q_LIMIT_MVAR, q_mvar, np.nan).T
        return {
            "ext_grid": Columns.of(
                len(slacks),
                bus=slacks,
                vm_pu=vm_pu[slacks],
                va_degree=self.case.bus[topology.bus_rows[slacks], mp.VA],
                slack_weight=1.0,
                in_service=True,
            ),
            "gen": Columns.of(
                len(held),
                bus=held,
                p_mw=topology.sum_by_node(gen[:, mp.PG])[held],
                vm_pu=vm_pu[held],
                min_q_mvar=min_q_mvar,
                max_q_mvar=max_q_mvar,
                scaling=1.0,
                slack=False,
                slack_weight=0.0,
                controllable=True,
                reactive_capability_curve=False,
                in_service=self._is_source[held],
            ),
            "sgen": Columns.of(
                int(static.sum()),
                bus=topology.gen_node[static],
                p_mw=gen[static, mp.PG],
                q_mvar=np.where(topology.is_source[topology.gen_node], 0, gen[:, mp.QG])[static],
                scaling=1.0,
                controllable=False,
                reactive_capability_curve=False,
                in_service=True,
            ),
        }

    def _gen_at(self, x: Floats) -> Floats:
        """Return a copy of the generator table with Pg, and what follows from Pg, set from the control values `x`.

        `x` has a value for each entry of `Controls.members`, which lists controls that are tied together separately.
        """
        gen = self.case.gen.copy()
        controls = self.controls.members
        gen[output_rows(controls), mp.PG] = x[controls.of_kind(Kind.OUTPUT)]
        self.moving_q.follow_outputs(gen)
        return gen

    def starts(self, voltage: Complexes | None = None) -> list[dict[str, Any]]:
        first = self.grid.voltage if voltage is None else voltage
        starts: list[dict[str, Any]] = [{"init_vm_pu": abs(first), "init_va_degree": np.degrees(np.angle(first))}]
        if voltage is None:
            starts.append({"init": "dc"})
        # Round-off in the flow through a branch of almost zero impedance can keep the mismatch above the usual
        # tolerance. For such a network, each start is tried again with a looser tolerance.
        impedance = np.hypot(self._branch[:, mp.BR_R], self._branch[:, mp.BR_X]).min(initial=1.0)
        noise_pu = 2 * np.finfo(float).eps / impedance
        if noise_pu > _NOTABLE_NOISE_PU:
            starts += [{**start, "tolerance_mva": min(4 * noise_pu, _LOOSEST_TOLERANCE_PU)} for start in starts]
        if self._current_loads:
            starts = [{**start, "max_iteration": _ITERATIONS_WITH_CURRENT_LOADS} for start in starts]
        return [{"trafo_model": "pi", "check_connectivity": False, **start} for start in starts]

    def read(self, solved: Solved, x: Floats) -> OperatingPoint:
        nodes = len(self._is_dead)
        base_mva = self.case.base_mva
        flow_mva = np.zeros((len(self._in_service), 2), complex)
        charging_mvar = solved.result("shunt", "q_mvar")[nodes:].reshape(2, -1)
        for end, (line_side, trafo_side) in enumerate((("from", "hv"), ("to", "lv"))):
            flow_mva[~self._is_trafo, end] = solved.power_mva("line", line_side)
            flow_mva[self._is_trafo, end] = solved.power_mva("trafo", trafo_side) + 1j * charging_mvar[end]
        flow_mva[~self._in_service] = 0
        topology = self.topology
        p_mw = np.zeros(nodes)
        q_mvar = np.zeros(nodes)
        p_mw[topology.is_slack] = solved.result("ext_grid", "p_mw")
        q_mvar[topology.is_slack] = solved.result("ext_grid", "q_mvar")
        q_mvar[self._is_pv] = solved.result("gen", "q_mvar")
        voltage = solved.result("bus", "vm_pu") * np.exp(1j * np.radians(solved.result("bus", "va_degree")))
        if loads := self._current_loads:  # pandapower reports a generator's Q as if its bus's demand were constant.
            vm = abs(voltage)
            change_mvar = loads.current_mva.imag * (vm - 1) + loads.impedance_mva.imag * (vm**2 - 1)
            q_mvar += np.where(self._is_source, change_mvar, 0)
        at_ends = voltage[np.column_stack([topology.from_node, topology.to_node])]
        power_pu = abs(flow_mva) / base_mva
        readings = Readings(
            vm=abs(voltage),
            p=p_mw / base_mva,
            q=q_mvar / base_mva,
            power=power_pu,
            current=power_pu / abs(at_ends),
            angle=np.angle(at_ends[:, 0] / at_ends[:, 1]),
        )
        gen = self._gen_at(self.controls.spread(x))
        broken = unenforced(self.case, gen, topology, readings, self._controlled, self.moving_q, self._is_dead)
        gone = {label for each in self.lost_gens for label in (str(each), each.where)}
        return OperatingPoint(
            voltage=voltage,
            readings=readings,
            branch_power=flow_mva / base_mva,
            loss_mw=float(flow_mva.real.sum()),
            l_index=solved.l_index(np.flatnonzero(~self._is_source & ~self._is_dead), np.flatnonzero(self._is_source)),
            slack_p_mw=float(p_mw.sum()),
            unenforced=tuple(each for each in broken if each.element not in gone),
        )

    def appearance(self) -> Appearance:
        return appearance(self.case)

    def node_of_bus(self) -> dict[int, int]:
        return {number: node for node, number in enumerate(self._bus[:, mp.BUS_I].astype(np.int64).tolist())}

    def nameplate(self) -> Nameplate:
        numbers = self._bus[:, mp.BUS_I].astype(np.int64)
        branch = self.case.branch
        buses = branch[:, [mp.F_BUS, mp.T_BUS]].astype(np.int64)
        ends = np.full(buses.shape, -1)
        ends[self.topology.branch_rows] = np.arange(2 * len(self._in_service)).reshape(-1, 2)
        ends[self.topology.branch_rows[~self._in_service]] = -1
        rows = np.flatnonzero(np.isin(buses, numbers).all(axis=1))
        return Nameplate(
            base_mva=self.case.base_mva,
            branch_keys=(rows + 1).tolist(),
            buses=buses[rows],
            ends=ends[rows],
            impedance_pu=branch[rows, mp.BR_R] + 1j * branch[rows, mp.BR_X],
        )

    def check_controllers(self, x: Floats, point: OperatingPoint) -> ControllerCheck:
        if not self.case.imported.regulators:
            return ControllerCheck()
        vm_pu = dict(zip(self.grid.bus_numbers.tolist(), abs(point.voltage).tolist(), strict=True))
        return check_regulators(self._case_at(x, point), vm_pu)

    def check_destination(self, path: Path) -> None:
        matpower_writer.check_destination(self.case, Path(path))
        if path.suffix.lower() == mp.RAW_SUFFIX:
            from orpd_hybrid.formats.matpower.imports.raw.writer import check_changes

            if self.controls.sites:
                raise InputError(f"{path}: new devices are not written into a RAW file. Give a name that ends in .m.")

            taps = self.controls.members.of_kind(Kind.TAP)
            check_changes(self.case, self.topology.branch_rows[self.controls.members.target[taps]], path)

    def write(self, path: Path, x: Floats) -> list[str]:
        """Write the case file with the study's overrides, the control values `x`, and the voltages that result."""
        self.check_destination(path)
        point = self.run(x)
        if path.suffix.lower() == mp.RAW_SUFFIX:
            from orpd_hybrid.formats.matpower.imports.raw.writer import write_raw

            return write_raw(self._with_outputs(self._case_at(x, point), point), path)
        devices = list(self.controls.sites.devices(x))
        case = without_terminals(with_devices(self._case_at(x, point), devices)).standard(at_stored_voltages=True)
        matpower_writer.write_case(case, path)
        return [*matpower_writer.replaced_limits(self.case, self._filed_gen, path), *device_notices(devices, path)]

    def apply(self, net: Any, x: Floats) -> None:
        raise InputError(
            "apply: this problem comes from a MATPOWER file, so no pandapower net matches it. "
            "Use result.write_network(path), or load the net itself with orpd.load(net)."
        )

    def _case_at(self, x: Floats, point: OperatingPoint | None) -> mp.MatpowerCase:
        """Return the case with the control values `x`, and with `point`, their power flow solution if there is one."""
        topology = self.topology
        controls = self.controls.members
        x = self.controls.spread(x)
        bus = self.case.bus.copy()
        gen = self._gen_at(x)
        branch = self.case.branch.copy()
        voltages, taps, shunts = map(controls.of_kind, (Kind.VOLTAGE, Kind.TAP, Kind.SHUNT))
        vm_pu = topology.start_vm_pu(self.case)
        vm_pu[controls.target[voltages]] = x[voltages]
        holding = topology.is_source[topology.gen_node]
        gen[topology.gen_rows[holding], mp.VG] = vm_pu[topology.gen_node[holding]]
        branch[topology.branch_rows[controls.target[taps]], mp.TAP] = x[taps]
        bus[topology.bus_rows[controls.target[shunts]], mp.BS] = x[shunts]
        branch[topology.branch_rows[~self._in_service], mp.BR_STATUS] = 0
        gen[[each.number - 1 for each in self.lost_gens], mp.GEN_STATUS] = 0
        if point:
            free = ~topology.is_slack
            bus[topology.bus_rows, mp.VM] = np.where(self._holds_voltage, vm_pu, abs(point.voltage).round(_DECIMALS))
            bus[topology.bus_rows[free], mp.VA] = np.degrees(np.angle(point.voltage[free])).round(_DECIMALS)
        for node, vm_range in self._new_vm_pu.items():
            bus[topology.bus_rows[node], [mp.VMIN, mp.VMAX]] = vm_range
        if point and (self.study.dispatches or (topology.sharing_gens != topology.balancing_gens()).any()):
            self._set_slack_outputs(gen, point)
        self.moving_q.follow_outputs(gen)
        # A wind machine with a constant power factor is solved as an injection. In the file its bus stays a PV bus,
        # whose set point is the voltage that results.
        is_injection = np.isin(topology.gen_rows, list(self.moving_q.wind)) & ~holding
        wind_buses = topology.bus_rows[topology.gen_node[is_injection]]
        gen[topology.gen_rows[is_injection], mp.VG] = bus[wind_buses, mp.VM]
        bus[wind_buses, mp.BUS_TYPE] = mp.PV
        # Pin the limits of fixed generation, so that an optimal power flow of the written case cannot move it.
        for row in self.case.equipment.fixed_generators:
            gen[row, [mp.PMIN, mp.PMAX]] = gen[row, mp.PG]
            gen[row, [mp.QMIN, mp.QMAX]] = gen[row, mp.QG]
        # Other programs rely on the bus types to find each island's slack, and to leave out de-energised buses.
        bus[topology.bus_rows[topology.is_slack], mp.BUS_TYPE] = mp.REF
        bus[np.setdiff1d(np.arange(len(bus)), topology.bus_rows[~self._is_dead]), mp.BUS_TYPE] = mp.ISOLATED
        dead_rows = topology.bus_rows[self._is_dead, None]
        bus[dead_rows, [mp.VM, mp.VA]] = self.case.bus[dead_rows, [mp.VM, mp.VA]]
        return replace(self.case, bus=bus, gen=gen, branch=branch)

    def _set_slack_outputs(self, gen: Floats, point: OperatingPoint) -> None:
        """Write into the generator table what the generators that act as slacks give in this power flow."""
        topology = self.topology
        sharing = topology.sharing_gens
        others_mw = topology.sum_by_node(gen[topology.gen_rows, mp.PG] * ~(sharing | self._controlled))
        total_mw = point.readings.p * self.case.base_mva - others_mw
        base_mw, share = slack_shares(gen, topology)
        p_mw = base_mw + share * total_mw[topology.gen_node]
        gen[topology.gen_rows[sharing], mp.PG] = p_mw[sharing].round(_DECIMALS)

    def _with_outputs(self, case: mp.MatpowerCase, point: OperatingPoint | None) -> mp.MatpowerCase:
        """Return the case with the slacks' P, the generators' Q and their buses' voltages, as a solved RAW file has."""
        topology = self.topology
        bus = case.bus.copy()
        gen = case.gen.copy()
        bus[topology.bus_rows[self._holds_voltage], mp.VM] = topology.start_vm_pu(case)[self._holds_voltage]
        if point:
            self._set_slack_outputs(gen, point)
            holding = self._is_source[topology.gen_node]
            own = self._filed_gen.copy()
            wind_rows = list(case.equipment.power_factors)
            own[wind_rows] = gen[wind_rows]
            q_mvar = reactive_shares_mvar(own, topology, point.readings.q * case.base_mva)
            gen[topology.gen_rows[holding], mp.QG] = q_mvar[holding]
        return replace(case, bus=bus, gen=gen)


def _short_circuit_percent(z_pu: Complexes) -> tuple[Floats, Floats]:
    """Return pandapower's vkr_percent and vk_percent for transformers with these impedances on the case's base."""
    r_percent = 100 * z_pu.real
    x_percent = 100 * z_pu.imag
    return r_percent, np.copysign(np.hypot(r_percent, x_percent), x_percent)
