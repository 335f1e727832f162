"""Runs `runpp` on a private copy of the user's net, and writes results back into the net or its file."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from orpd_hybrid.core.appearance import Appearance
from orpd_hybrid.core.controls import Controls, Kind
from orpd_hybrid.core.formulas.nameplate import Nameplate
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Readings
from orpd_hybrid.core.operation.outage import CUTS_A_DC_LINE_OFF, LostSupply, Outage
from orpd_hybrid.core.replay import ControllerCheck, OperatingPoint
from orpd_hybrid.core.siting.sites import NOWHERE, Device
from orpd_hybrid.core.violation import unsupplied_load
from orpd_hybrid.errors import InputError, VerificationError, abridge
from orpd_hybrid.formats.islands.stack import Solved
from orpd_hybrid.formats.islands.tables import Columns, NetTables, empty_net
from orpd_hybrid.formats.pandapower.appearance import appearance
from orpd_hybrid.formats.pandapower.files.json import fitting_dtype
from orpd_hybrid.formats.pandapower.files.net_file import NetFile, parse_net
from orpd_hybrid.formats.pandapower.network.branches import TwoPorts
from orpd_hybrid.formats.pandapower.network.characteristics import TABLE, with_rows_for_positions
from orpd_hybrid.formats.pandapower.network.grid import LOSS_TABLES, cut_off_load_mw, from_tapped_end, generation_at_mw
from orpd_hybrid.formats.pandapower.network.machines import (
    COMPENSATORS,
    MACHINES,
    Machine,
    MovingQLimits,
    controlled_rows,
    q_limits,
    sgen_q_mvar,
)
from orpd_hybrid.formats.pandapower.network.nameplate import nameplate
from orpd_hybrid.formats.pandapower.network.net import FOLLOWED_OPTIONS, MODELLED, CellChange, Net
from orpd_hybrid.formats.pandapower.network.responses import load_shares
from orpd_hybrid.formats.pandapower.network.topology import Topology
from orpd_hybrid.formats.pandapower.network.validation import validated_net
from orpd_hybrid.formats.pandapower.sites import device_names, with_devices, without_devices
from orpd_hybrid.formats.pandapower.undoing import DispatchedNet, check_controllers
from orpd_hybrid.formats.pandapower.unenforced import Rating, unenforced
from orpd_hybrid.formats.runpp import LARGEST_Q_LIMIT_MVAR, RunppReplay
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints
from orpd_hybrid.util.files import require_writable, write_atomically

_MISMATCH_PU = 1e-9
_SAME_NUMBER = 1e-9  # Numbers within this relative tolerance count as equal, because saving a net rounds them.
_Q_LIMIT_COLUMNS = ("min_q_mvar", "max_q_mvar", "reactive_capability_curve")
_LARGE_SHIFT_RAD = np.radians(20)
# These are the suffixes of pandapower's result columns for a branch's two ends. A star point has no results.
_SIDES = {
    ("line", ""): ("from", "to"),
    ("impedance", ""): ("from", "to"),
    ("trafo", ""): ("hv", "lv"),
    ("trafo3w", "hv"): ("hv", None),
    ("trafo3w", "mv"): (None, "mv"),
    ("trafo3w", "lv"): (None, "lv"),
}


class ControlledCells(NamedTuple):
    """The cells in one column of a pandapower table that receive control values.

    `controls` gives, for each of the `rows`, the index of the control whose value is written there.
    """

    table: str
    column: str
    rows: Ints
    controls: Ints


class PandapowerReplay(RunppReplay):
    """Runs a solution's control values on the user's pandapower net with `runpp`, to verify them.

    `file.net` is the net as the user gave it, and `net` is a copy with the study's changes.
    """

    def __init__(
        self,
        file: NetFile,
        net: Net,
        topology: Topology,
        ports: TwoPorts,
        grid: Grid,
        controls: Controls,
        cells: Sequence[ControlledCells],
        ratings: tuple[Rating, ...],
    ) -> None:
        self.file = file
        self.net = net
        self.topology = topology
        self.cells = tuple(cells)
        self.controls = controls
        self._ratings = ratings
        self.grid = grid
        self.ports = ports
        self._base_mva = grid.base_mva
        # For each (table, column) of the net, these are the rows whose values may differ between operating states.
        self.varying: dict[tuple[str, str], pd.Index] = {}
        # These are the (Vmin, Vmax) that a generator bus takes once an outage removes its gens. A bus is listed only if
        # they differ from the default: the study's range for load buses, or else the bus's present range.
        self.load_bus_ranges: dict[int, tuple[float, float]] = {}
        self.moving_q_limits = MovingQLimits()
        self._unsupplied = unsupplied_load(*cut_off_load_mw(net, topology), grid.base_mva)
        self._out: tuple[Outage, ...] = ()
        # If an outage has cut buses off, this is the pandapower runner for the net before that outage.
        self._before_island: PandapowerReplay | None = None
        self._load_buses = net["bus"].index.to_numpy()[topology.bus_of_node[np.flatnonzero(grid.is_load)]]
        self._held_buses = net["bus"].index.to_numpy()[
            topology.bus_of_node[np.flatnonzero(grid.is_source & ~grid.is_hidden)]
        ]
        self._has_dependent_loads = bool(load_shares(net, topology).any())
        # With an SVC or an SSC, pandapower uses a flat start. Across a phase shift, that can lead to an absurd
        # solution.
        shifted = bool((abs(ports.shift_rad) > _LARGE_SHIFT_RAD).any())
        self.misleads_a_flat_start = shifted and any(net.flags(table).any() for table in COMPENSATORS)
        # This mask marks the gens whose active output is a control. This package's power flow and Pyomo model treat
        # those outputs as injections.
        self._dispatched_gens = controlled_rows(net, "gen", controls, Kind.OUTPUT)
        self._has_curves = any(each.curve for each in controls.members)
        # pandapower compares its tolerance with the mismatch in per unit of sn_mva. The tolerance must stay above the
        # floating-point error of that mismatch.
        rounding_mva = 20 * np.finfo(float).eps * abs(grid.admittance().diagonal()).max() * grid.base_mva
        self._tolerance = float(max(_MISMATCH_PU * grid.base_mva, rounding_mva) / net.sn_mva)

    def without(self, outage: Outage) -> "PandapowerReplay":
        other = copy.copy(self)
        tables = {each.table: self.net[each.table].copy() for each in outage.elements}
        other.net = replace(self.net, tables=self.net.tables | tables)
        other._out = (*self._out, outage)
        for table, index, *_ in outage.elements:
            column, value = ("parallel", outage.circuits - 1) if outage.circuits > 1 else ("in_service", False)
            other.net.put(table, tables[table].index == index, column, value)
        if outage.node >= 0:
            bus = self.net["bus"].index[self.topology.bus_of_node[outage.node]]
            other._load_buses = np.append(self._load_buses, bus)
            other._held_buses = np.setdiff1d(self._held_buses, bus)
        if outage.island.nodes:
            other._before_island = self
            other._de_energise(np.isin(self.topology.node_of_bus, outage.island.nodes))
        return other

    def _de_energise(self, is_dead_bus: Bools) -> None:
        """Take the loads and machines at these rows of the bus table out of service, in this runner's own tables.

        The buses stay in service, so that pandapower's own connectivity check has to find them cut off.
        """
        net = self.net
        self._unsupplied = unsupplied_load(*cut_off_load_mw(net, self._topology_without(is_dead_bus)), self._base_mva)
        for table, columns in MODELLED.items():
            if columns.buses == "bus" and table != "switch" and (rows := is_dead_bus[net.bus_rows(table)]).any():
                net.tables[table] = net[table].copy()
                net.put(table, rows, "in_service", False)
        dead_buses = net["bus"].index[is_dead_bus]
        self._load_buses = np.setdiff1d(self._load_buses, dead_buses)
        self._held_buses = np.setdiff1d(self._held_buses, dead_buses)

    def _topology_without(self, is_dead_bus: Bools) -> Topology:
        return replace(self.topology, node_of_bus=np.where(is_dead_bus, -1, self.topology.node_of_bus))

    def lost_supply(self, x: Floats) -> LostSupply | None:
        if self._before_island is None:
            return None
        net = self._before_island._with_settings(x)
        is_dead_bus = np.isin(self.topology.node_of_bus, self._out[-1].island.nodes)
        dead_buses = net["bus"].index[is_dead_bus].tolist()
        buses, load_mw = cut_off_load_mw(net, self._topology_without(is_dead_bus))
        return LostSupply.of(dead_buses, load_mw[np.isin(buses, dead_buses)], generation_at_mw(net, is_dead_bus))

    def why_not_dropped(self, nodes: Bools) -> str:
        def is_cut_off(table: str, bus: str = "bus", chosen: Any = True) -> bool:
            at = self.topology.nodes(self.net, table, bus)
            return bool(nodes[at[(at >= 0) & chosen]].any())

        if is_cut_off("dcline", "from_bus") or is_cut_off("dcline", "to_bus"):
            return CUTS_A_DC_LINE_OFF
        if is_cut_off("ext_grid") or is_cut_off("gen", chosen=self.net.flags("gen", "slack")):
            return "it splits the net between its slacks, which distributed_slack does not allow"
        return ""

    def tables(self, x: Floats) -> NetTables:
        net = with_devices(self.net, self._devices(x)) if self.controls.sites else self.net
        frames = net.tables
        if self._has_curves and len(net[TABLE]):
            frames = frames | {TABLE: self._with_settings(x)[TABLE]}
        tables = {name: Columns.of_frame(frame) for name, frame in frames.items() if len(frame.index)}
        self._set_q_limits(net, tables)
        for table, column, rows, controls in self.cells:
            values = tables[table][column].astype(float)
            values[rows] = x[controls]
            tables[table][column] = values
        return NetTables(net.sn_mva, net.f_hz, tables, net.splines)

    def _set_q_limits(self, net: Net, tables: dict[str, Columns]) -> None:
        """Give the tables of `net` the Q limits that `runpp` is to enforce, in place of any capability curves."""
        for table in filter(tables.__contains__, ("gen", "sgen")):
            tables[table]["reactive_capability_curve"] = np.zeros(len(tables[table]), bool)
        # pandapower divides a bus's Q among its generators in proportion to their Q ranges. With huge Q limits, the
        # result would be lost to rounding, so such limits are removed.
        # Limits that follow a dispatched output are removed too, or pandapower would enforce them at the old one.
        # So are the limits of any other generator that must not switch from PV to PQ.
        curved = list(self.moving_q_limits.curved_gens)
        for machine in filter(lambda each: each.table in ("gen", "dcline") and each.table in tables, MACHINES):
            is_kept = ~self._shares_a_bus(machine, curved) if curved else True
            if self.q_range is not None:
                keeps_limits = np.isfinite(self.q_range).any(axis=1) | self.topology.is_slack
                is_kept &= keeps_limits[self.topology.held_nodes(self.net, machine)]
            for end, limits in zip(("min", "max"), q_limits(self.net, machine.table, machine.q_mvar), strict=True):
                tables[machine.table][f"{end}_{machine.q_mvar}"] = np.where(
                    is_kept & (abs(limits) <= LARGEST_Q_LIMIT_MVAR), limits, np.nan
                )
        if sgen := tables.get("sgen"):
            sgen["q_mvar"] = sgen_q_mvar(net)
            sgen["min_q_mvar"] = sgen["max_q_mvar"] = np.full(len(sgen), np.nan)

    def _shares_a_bus(self, machine: Machine, gen_rows: list[int]) -> Bools:
        """Return a mask of the rows in the machine's table that hold the same voltage as one of these gens."""
        return np.isin(self.topology.held_nodes(self.net, machine), self.topology.nodes(self.net, "gen")[gen_rows])

    def _devices(self, x: Floats) -> list[Device]:
        """Return the devices of the sites, except those on a bus or a line that this state's net does not supply."""
        return [each for each in self.controls.sites.devices(x) if each.target != NOWHERE]

    def starts(self, voltage: Complexes | None = None) -> list[dict[str, Any]]:
        options = {key: self.net.options[key] for key in FOLLOWED_OPTIONS} | {"tolerance_mva": self._tolerance}
        if self._before_island:
            options["check_connectivity"] = True
        # pandapower's Jacobian omits the loads' voltage dependence, so convergence is slow.
        if self._has_dependent_loads:
            options["max_iteration"] = 200
        # `node_of_bus` is -1 for a de-energised bus, which therefore gets the appended 1 p.u. as its start voltage.
        by_bus = np.append(self.grid.voltage if voltage is None else voltage, 1)[self.topology.node_of_bus]
        # The start voltages must be lists and not arrays, because pandapower compares them with a string if the net has
        # auxiliary buses, such as star points.
        own = {"init_vm_pu": abs(by_bus).tolist(), "init_va_degree": np.degrees(np.angle(by_bus)).tolist()}
        if voltage is not None:
            return [options | own]
        usual = (own, {"init": "auto"}) if self.misleads_a_flat_start else ({"init": "auto"}, own)
        return [options | start for start in (*usual, {"init": "flat"})]

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except (UserWarning, LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"pandapower's own power flow fails on this net ({type(error).__name__}: {error}). "
                "Mend the net until pandapower.runpp runs; pandapower.diagnostic may help."
            ) from None

    def read(self, solved: Solved, x: Floats) -> OperatingPoint:
        topology = self.topology
        vm_pu, va_degree = (solved.result("bus", column)[topology.bus_of_node] for column in ("vm_pu", "va_degree"))
        voltage = np.full(len(topology), np.nan, complex)
        voltage[: len(vm_pu)] = vm_pu * np.exp(1j * np.radians(va_degree))

        def total(table: str, column: str, counted: Any = True, bus: str = "bus") -> Floats:
            values = np.where(counted, solved.result(table, column), 0)
            return topology.total(self.net, table, values, bus)

        q_mvar = sum(
            total(each.table, each.q_mvar, each.holds(self.net), each.bus) * (1 if each.is_generator else -1)
            for each in MACHINES
            if len(self.net[each.table])
        )
        slack_mw = total("ext_grid", "p_mw") + total("gen", "p_mw", self.net.flags("gen", "slack"))
        p_mw = total("ext_grid", "p_mw") + total("gen", "p_mw", ~self._dispatched_gens)
        for end in ("from", "to") if len(self.net["dcline"]) else ():
            # `Grid.generation` counts a DC line's terminal as a generator, except at a slack.
            p_mw -= np.where(topology.is_slack, 0, total("dcline", f"p_{end}_mw", bus=f"{end}_bus"))
        power_pu, current_pu = self._flows_pu(solved)
        for outage in self._out:
            power_pu[list(outage.opened)] = current_pu[list(outage.opened)] = 0
        ends = from_tapped_end(self.ports, topology.links[["start", "end"]].to_numpy())
        readings = Readings(
            vm=abs(voltage),
            p=p_mw / self._base_mva,
            q=np.asarray(q_mvar) / self._base_mva,
            power=abs(power_pu),
            current=current_pu,
            angle=np.angle(voltage[ends[:, 0]] * np.conj(voltage[ends[:, 1]])),
        )
        return OperatingPoint(
            voltage=voltage,
            readings=readings,
            branch_power=power_pu,
            loss_mw=float(sum(np.nansum(solved.result(table, "pl_mw")) for table in LOSS_TABLES)),
            l_index=solved.l_index(self._load_buses, self._held_buses),
            slack_p_mw=float(slack_mw.sum()),
            unenforced=(*unenforced(self._ratings, self.net, solved), *self._unsupplied),
        )

    def _flows_pu(self, solved: Solved) -> tuple[Complexes, Floats]:
        """Return the complex power and the current in p.u., by branch and end."""
        i_ka = np.full((len(self.topology.links), 2), np.nan)
        s_mva = i_ka.astype(complex)
        for (table, winding), sides in _SIDES.items():
            branches, rows = self.topology.branches(table, winding)
            for end, side in enumerate(sides):
                if side and len(rows):
                    s_mva[branches, end] = solved.power_mva(table, side)[rows]
                    i_ka[branches, end] = solved.result(table, f"i_{side}_ka")[rows]
        i_mva = np.sqrt(3) * self.topology.links[["start_kv", "end_kv"]].to_numpy() * i_ka
        return from_tapped_end(self.ports, s_mva / self._base_mva), from_tapped_end(self.ports, i_mva / self._base_mva)

    def appearance(self) -> Appearance:
        return appearance(self.file, self.topology)

    def node_of_bus(self) -> dict[int, int]:
        nodes = zip(self.net["bus"].index.tolist(), self.topology.node_of_bus.tolist(), strict=True)
        return {bus: node for bus, node in nodes if node >= 0}

    def nameplate(self) -> Nameplate:
        return nameplate(self.net, self.topology, self.ports, [each for outage in self._out for each in outage.opened])

    def check_controllers(self, x: Floats, point: OperatingPoint) -> ControllerCheck:
        if not self.file.controllers:
            return ControllerCheck()
        # `node_of_bus` is -1 for a de-energised bus, which therefore gets the appended NaN as its voltage.
        vm_pu = np.append(abs(point.voltage), np.nan)[self.topology.node_of_bus]
        cells = [(table, at, column) for table, column, rows, _ in self.cells for at in self.net[table].index[rows]]
        return check_controllers(self.file.controllers, DispatchedNet(self._with_settings(x), vm_pu, cells))

    def check_destination(self, path: Path) -> None:
        if path.suffix.lower() != self.file.suffix:
            suffix = self.file.suffix
            raise InputError(f"{path}: this net is written back as {suffix}. Give a new name that ends in {suffix}.")
        if self.file.packed is None:
            raise InputError(f"{path}: pandapower.to_json fails on an object in this net. Use result.apply(net).")
        require_writable(path)

    def write(self, path: Path, x: Floats) -> list[str]:
        self.check_destination(path)
        results, converged = self._results(x)
        final = self._as_written(x, results)
        content = self.file.patched(
            [*final.changes_from(self.file.net), *device_names(self.net, final)], results, converged
        )
        if differences := list(_differences(parse_net(content, self.file.suffix, str(path)).net, final, {})):
            raise VerificationError(
                f"{path}: the file would not read back the same ({abridge(differences, 3)}), so it is not written. "
                "Save the net again with this version of pandapower, and solve that."
            )
        write_atomically(path, content)
        return list(_replaced_limits(self.file.net, final, path))

    def apply(self, net: Any, x: Floats) -> None:
        import pandapower as pp

        if not isinstance(net, pp.pandapowerNet):
            raise InputError(f"apply: a pandapower net is needed, not a {type(net).__name__}. Give the one solved.")
        # The devices that an earlier call has added, as for another state, are replaced.
        tables = without_devices(net, self.net) if self.controls.sites else {}
        theirs = validated_net({**net, **tables}, "apply: this is not the net that was solved")
        settings = {(table, column): self.net[table].index[rows] for table, column, rows, _ in self.cells}
        may_differ = list(self.varying.items())
        for table, moving in self.moving_q_limits.rows:
            may_differ += [((table, column), self.net[table].index[moving]) for column in _Q_LIMIT_COLUMNS]
        for group, _, _ in self.controls.sites.groups if self.varying else ():
            if group.is_on_lines:
                may_differ.append((("line", "x_ohm_per_km"), pd.Index(group.numbers)))
        for cell, index in may_differ:
            settings[cell] = index.union(settings.get(cell, index))
        mismatches = [list(_differences(theirs, ours, settings)) for ours in (self.file.net, self.net)]
        if all(mismatches):
            raise InputError(
                f"apply: this is not the net that was solved; it differs in {abridge(mismatches[0], 4)}. "
                "Nothing was changed. Load this net and solve it."
            )
        results, converged = self._results(x)
        if not converged:
            raise InputError("apply: the power flow does not converge at these settings. Nothing was changed.")
        final = self._as_written(x, results)
        for change in (*final.changes_from(theirs), *device_names(self.net, final)):
            tables[change.table] = _changed(tables.get(change.table, net[change.table]), change)
        for name, result in results.items():
            if len(index := tables.get(name[4:], net.get(name[4:], result)).index) == len(result):
                results[name] = result.reindex(index)
        net.update(tables, **results, converged=True, OPF_converged=False)

    def _with_settings(self, x: Floats) -> Net:
        """Return a copy of the study's net with the control values x written into it."""
        final = self.net.copy()
        for table, column, rows, controls in self.cells:
            final.put(table, rows, column, x[controls])
        if self._has_curves:
            final.tables[TABLE] = with_rows_for_positions(final)
        return final

    def _as_written(self, x: Floats, results: Mapping[str, pd.DataFrame]) -> Net:
        """Return the net that the user gets back, with the control values x and the Q limits at the final outputs."""
        final = self._with_settings(x)
        gens = results.get("res_gen", ())
        self.moving_q_limits.write_into(final, results["res_gen"]["p_mw"].to_numpy(float) if len(gens) else None)
        return with_devices(final, self._devices(x))

    def _results(self, x: Floats) -> tuple[dict[str, pd.DataFrame], bool]:
        """Return the res_ tables at the control values `x`, and whether the power flow converged.

        The tables are empty if it did not converge.
        """
        solved = self.solved(x)
        net = empty_net() if solved is None else solved
        return {name: net[name] for table in MODELLED if (name := f"res_{table}") in net}, solved is not None


def _replaced_limits(filed: Net, final: Net, path: Path) -> Iterator[str]:
    """Yield a notice for each table in which the written net has other P or Q limits than the machines' own."""
    for table in ("ext_grid", "gen", "sgen", "storage"):
        own = [*q_limits(filed, table), filed.numbers(table, "min_p_mw"), filed.numbers(table, "max_p_mw")]
        new = [*q_limits(final, table), final.numbers(table, "min_p_mw"), final.numbers(table, "max_p_mw")]
        differs = np.isfinite(own) & ~np.isclose(own, np.array(new)[:, : len(filed[table])])
        for quantity, rows in (("Q", differs[:2].any(axis=0)), ("P", differs[2:].any(axis=0))):
            if rows.any():
                machines = filed.name(table, rows)
                yield f"{path} has the study's {quantity} limits in place of the own limits of {machines}."


def _differences(theirs: Net, ours: Net, settings: Mapping[tuple[str, str], pd.Index]) -> Iterator[str]:
    """Yield a phrase for each difference between two nets, ignoring the cells listed in `settings`."""
    yield from (key for key in ("sn_mva", "f_hz", "options", "splines") if getattr(theirs, key) != getattr(ours, key))
    if unlike := [table for table in MODELLED if len(theirs[table].index.symmetric_difference(ours[table].index))]:
        yield from (f"the rows of {table}" for table in unlike)
        return
    changes = [*ours.changes_from(theirs, _SAME_NUMBER), *theirs.changes_from(ours, _SAME_NUMBER)]
    for (table, column), values in {(table, column): values for table, column, values in changes}.items():
        if len(rows := values.index.difference(settings.get((table, column), []))):
            yield f"{column} of {table} {abridge(rows, 3)}"


def _changed(table: pd.DataFrame, change: CellChange) -> pd.DataFrame:
    """Return a copy of the caller's table with the change applied, keeping column types that can hold the values."""
    name, column, values = change
    # The rows of a characteristic table are addressed by position, not by index.
    table = table.reset_index(drop=True) if name.endswith("_table") else table.copy()
    if len(added := values.index.difference(table.index)):
        blank = {name: [_blank_cell(dtype)] * len(added) for name, dtype in table.dtypes.items()}
        rows = pd.DataFrame(blank, added).astype(table.dtypes.to_dict())
        table = pd.concat([table, rows]) if len(table) else rows
    if column not in table:
        table[column] = _blank_cell(values.dtype)
    dtype: Any = fitting_dtype(str(table[column].dtype), values)
    table[column] = table[column].astype(dtype)
    table.loc[values.index, column] = values.astype(dtype)
    return table


def _blank_cell(dtype: Any) -> Any:
    return {"b": False, "i": 0, "u": 0, "f": np.nan}.get(dtype.kind) if isinstance(dtype, np.dtype) else None
