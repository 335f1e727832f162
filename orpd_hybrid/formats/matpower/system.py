"""Builds the System of a MATPOWER case under a study: its grid, controls and limits."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.controls import DEFAULT_RATIO, Control, Controls, Effect, Kind
from orpd_hybrid.core.elements import ElementId
from orpd_hybrid.core.limits import MAX_VM_PU, Limits
from orpd_hybrid.core.steps import MAX_STEPS, Steps
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, abridge, refuse_if_any
from orpd_hybrid.formats.capability.constraints import with_machine_limits
from orpd_hybrid.formats.choices import site_controls
from orpd_hybrid.formats.dispatch import Dispatcher
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower import corrections
from orpd_hybrid.formats.matpower.editor import CaseEditor
from orpd_hybrid.formats.matpower.grid import (
    current_loads,
    start_corrections,
    to_grid,
    with_impedance_table,
    with_tap_curves,
)
from orpd_hybrid.formats.matpower.limits.emergency import emergency_limits
from orpd_hybrid.formats.matpower.notices import assumptions, limited_generator_notices
from orpd_hybrid.formats.matpower.replay import MatpowerReplay
from orpd_hybrid.formats.matpower.sites import places_of
from orpd_hybrid.formats.matpower.units import (
    capabilities,
    controlled_gens,
    other_q_limits_mvar,
    read_units,
    store_units,
    with_shared_slacks,
)
from orpd_hybrid.formats.selection import tie, without_fixed
from orpd_hybrid.formats.switching import (
    FOLLOWS_OUTPUT,
    HAS_DEPENDENT_LOAD,
    Switches,
    nodes_with_moving_q_limits,
    with_pv_pq,
)
from orpd_hybrid.study.schema import ShuntGroup, Study, TapGroup


def matpower_system(case: mp.MatpowerCase, study: Study, place: str) -> System:
    """Apply the study to the case and return its System. Raise one InputError that lists all the study's errors."""
    limited_pu = {bus: vm for bus, vm in case.imported.limited_schedules_pu.items() if f"VG{bus}" not in study.start}
    if not limited_pu:
        return _system(case, study, place, {})
    # A generator that the file stores at a Q limit gets its scheduled voltage back only if it can switch from PV to PQ,
    # since otherwise it would pass that limit. Only the finished System shows which generators can switch.
    asked_pu = limited_pu if study.generators.pv_pq else {}
    system = _system(case, study, place, asked_pu)
    switching = {system.grid.ids[node].number for node in np.flatnonzero(system.grid.may_release_voltage)}
    schedules_pu = {bus: vm for bus, vm in asked_pu.items() if bus in switching}
    if schedules_pu != asked_pu:
        system = _system(case, study, place, schedules_pu)
    notices = limited_generator_notices(list(limited_pu), list(schedules_pu), study)
    corrected = (corrections.SCHEDULE,) if schedules_pu else ()
    return replace(system, notices=(*system.notices, *notices), corrections=(*system.corrections, *corrected))


def _system(case: mp.MatpowerCase, study: Study, place: str, schedules_pu: Mapping[int, float]) -> System:
    """Return the case's System under the study, with the voltage set points `schedules_pu`, by bus number."""
    editor = CaseEditor(case, study)
    editor.set_voltages(schedules_pu)
    editor.apply_overrides()
    case = editor.case
    findings = editor.findings
    notices = list[str]()
    fixed_rows = set(case.equipment.fixed_generators)
    free_units = [unit for unit in read_units(case, editor.topology) if unit.id.number - 1 not in fixed_rows]
    dispatcher = Dispatcher(free_units, study, findings, notices)
    store_units(case, dispatcher.units)
    moving = editor.tie_q_to_p(dispatcher.units)
    topology = editor.topology
    machines = capabilities(case, topology, dispatcher.units, study, moving)
    moving = replace(moving, nodes=frozenset(each.node for each in machines))

    builder = _SystemBuilder(editor)
    outputs = [moving.with_its_q(each, topology) for each in dispatcher.controls(case.base_mva)]
    found = [*outputs, *builder.voltages(), *builder.taps(), *builder.shunts()]
    marked = set(case.imported.marked_fixed)
    found = [replace(each, marked_fixed=True) if each.name in marked else each for each in found]
    controls = Controls(without_fixed(found, study, findings, notices))
    if study.sites:
        controls = Controls([*controls, *site_controls(study, places_of(editor, Controls(found)), findings)])
    builder.check_current_loads(controls)
    limits = builder.limits(controls)
    limits = replace(limits, after_outage=emergency_limits(editor, notices))
    tied = tie(controls, study, findings, notices)
    fixed_mw = limits.p_fixed * case.base_mva
    units = dispatcher.table(tied, topology.is_slack, fixed_mw, case.base_mva)
    units = with_shared_slacks(units, case, topology, fixed_mw)
    refuse_if_any(place, findings)

    bus = case.bus.copy()
    # A controlled shunt is left out of the grid's fixed admittances, because its control's value replaces the bus's Bs.
    bus[topology.bus_rows[controls.target[controls.of_kind(Kind.SHUNT)]], mp.BS] = 0
    grid = to_grid(replace(case, bus=bus), topology, controlled_gens(topology, controls), units)
    grid = with_tap_curves(grid, controls)
    notices = [*assumptions(case, topology, study, moving), *notices]
    replay = MatpowerReplay(case, topology, grid, tied, study, editor.load_vm_pu, editor.original.gen)
    replay.moving_q = moving
    corrected = [
        *corrections.of_study(editor.original, case, topology, study),
        *corrections.of_dispatch(moving, machines),
        *start_corrections(grid),
    ]
    if builder.narrowed_taps & set(controls.names):
        corrected.append(corrections.FIXED_TAP_RANGE)
    system = System(grid, tied, limits, replay, tuple(notices), tuple(dict.fromkeys(corrected)))
    if machines:
        system = with_machine_limits(system, machines, other_q_limits_mvar(case, topology, machines))
        if (crossed := system.limits.q_min > system.limits.q_max).any():
            raise InputError(f"{place}: {grid.name_buses(crossed)}: the capability curve allows no Q. Correct it.")
    obstacles = {FOLLOWS_OUTPUT: nodes_with_moving_q_limits(system)}
    if (shares := grid.responses.current_share) is not None:
        obstacles[HAS_DEPENDENT_LOAD] = shares != 0
    own = Switches.AFTER_OUTAGES if case.imported.kind.startswith(mp.RAW_KIND) else Switches.NEVER
    return with_pv_pq(system, study, own, grid.is_source & ~grid.is_slack, obstacles, place)


class _SystemBuilder:
    """Builds the controls and limits of a case that a CaseEditor has edited. Errors go to the editor's `findings`."""

    def __init__(self, editor: CaseEditor) -> None:
        self.editor = editor
        self.case = editor.case
        self.study = editor.study
        self.topology = editor.topology
        self.bus = editor.bus
        self.node_of_bus = editor.node_of_bus
        self.branch_of_row = editor.branch_of_row
        self.findings = editor.findings
        # These are the names of the taps that the file marks as fixed, and whose range in the file replaces the default
        # range.
        self.narrowed_taps: set[str] = set()

    def check_current_loads(self, controls: Controls) -> None:
        """Record an error for the controlled injections that share a bus with a constant-current load.

        The solvers would let such an injection follow the voltage, as a part of the bus's demand.
        """
        if (loads := current_loads(self.case, self.topology)) is None:
            return
        injections = [controls[at] for at in controls.with_effect(Effect.INJECTION)]
        drawn_mva = loads.current_mva
        if names := [
            each.name
            for each in injections
            if (each.gain.real and drawn_mva[each.target].real) or (each.gain.imag and drawn_mva[each.target].imag)
        ]:
            self.findings.append(
                f"{abridge(names)}: a controlled injection cannot share its bus with a constant-current load. List it "
                "under `fixed`, or add that load's IP and IQ to its PL and QL in the file, and set them to 0."
            )

    def voltages(self) -> Iterator[Control]:
        start_vm_pu = self.topology.start_vm_pu(self.case)
        for node in self._controlled_sources():
            bus = int(self.bus[node, mp.BUS_I])
            lower, upper = self.case.bus[self.topology.bus_rows[node], [mp.VMIN, mp.VMAX]]
            if not 0 < lower <= upper < np.inf:
                self.findings.append(
                    f"generator bus {bus}: Vmin {lower:g} to Vmax {upper:g} is no usable range. "
                    "Correct the network, or set vm_pu under [generators]."
                )
            yield Control(
                f"VG{bus}", Kind.VOLTAGE, node, "p.u.", lower, upper, start_vm_pu[node], element=ElementId("bus", bus)
            )

    def _controlled_sources(self) -> list[int]:
        """Return the buses (as Grid indices) whose voltages are controls: the study's list, or else generator buses."""
        if self.study.generators.buses is None:
            nodes_of = self.topology.gen_node
            is_terminal = self.topology.gen_rows >= self.case.generators
            # By default, the voltage at a DC line's end is no control, unless active power is dispatched and the bus
            # also has a real generator.
            terminals = np.setdiff1d(nodes_of[is_terminal], nodes_of[~is_terminal & self.study.dispatches])
            return np.setdiff1d(np.flatnonzero(self.topology.is_source), terminals).tolist()
        nodes = []
        key = "generators.buses"
        seen: set[str] = set()
        for bus in self.study.generators.buses:
            if self.editor.has_bus(bus, key) and self._is_new(f"bus {bus}", seen, key):
                if self.topology.is_source[self.node_of_bus[bus]]:
                    nodes.append(self.node_of_bus[bus])
                else:
                    self.findings.append(f"{key}: no generator in service holds the voltage of bus {bus}. Remove it.")
        return sorted(nodes)

    def taps(self) -> Iterator[Control]:
        groups = self.study.taps
        stated = self.case.imported.tap_steps
        if groups is None:
            rows = [row for row in self.branch_of_row if self.editor.original.branch[row - 1, mp.TAP] != 0]
            rows = [row for row in rows if row in stated or not stated]
            groups = [TapGroup(branches=rows)] if rows else []
        seen: set[str] = set()
        for index, group in enumerate(groups):
            key = f"taps[{index}]"
            for row in group.branches:
                if self.editor.has_branch(row, f"{key}.branches") and self._is_new(f"branch {row}", seen, key):
                    yield with_impedance_table(self._tap(row, group, key), self.case)

    def _tap(self, row: int, group: TapGroup, key: str) -> Control:
        """Return the tap control of a branch row.

        Its range is the study's if there is one, or else the network file's, or else the default range.
        """
        ratio = self.case.branch[row - 1, mp.TAP] or 1.0
        lower, upper = group.ratio or (min(DEFAULT_RATIO[0], ratio), max(DEFAULT_RATIO[1], ratio))
        own = None if group.ratio else self.case.imported.own_tap_steps(row, ratio, lower, upper)
        if own and row in self.case.imported.fixed_tap_steps:
            self.narrowed_taps.add(f"T{row}")
        if own:
            lower = own[0]
            upper = own[-1]
        steps = own if own and "step" not in group.model_fields_set else self._steps(lower, upper, group.step, 1.0, key)
        ends = "{:.0f}-{:.0f}".format(*self.case.branch[row - 1, [mp.F_BUS, mp.T_BUS]])
        element = ElementId("branch", row, ends)
        return Control(
            f"T{row}", Kind.TAP, self.branch_of_row[row], "ratio", lower, upper, ratio, steps, element=element
        )

    def shunts(self) -> Iterator[Control]:
        groups = self.study.shunts
        if groups is None:
            buses = [bus for bus, node in self.node_of_bus.items() if self.bus[node, mp.BS] != 0]
            if stated := self.case.imported.shunt_steps:
                buses = [bus for bus in self.node_of_bus if bus in stated]
            groups = [ShuntGroup(buses=buses)] if buses else []
        seen: set[str] = set()
        for index, group in enumerate(groups):
            key = f"shunts[{index}]"
            for bus in group.buses:
                if self.editor.has_bus(bus, f"{key}.buses") and self._is_new(f"bus {bus}", seen, key):
                    yield self._shunt(bus, group, key)

    def _shunt(self, bus: int, group: ShuntGroup, key: str) -> Control:
        """Return the shunt control of a bus.

        Its range is the study's if there is one, or else that of the network file's switched shunt, or else 0 to Bs.
        """
        node = self.node_of_bus[bus]
        q_mvar = self.bus[node, mp.BS]
        if group.values is not None:
            steps = Steps.listed(group.values)
            lower = steps[0]
            upper = steps[-1]
        elif group.q_mvar is None and (own := self.case.imported.shunt_steps.get(bus)):
            lower = own[0]
            upper = own[-1]
            steps = self._steps(lower, upper, group.step, 0.0, key) if "step" in group.model_fields_set else own
        else:
            if group.q_mvar is None and q_mvar == 0:
                self.findings.append(f"{key}: bus {bus} has no Bs to take a range from. Add q_mvar = [0, 10] or so.")
            lower, upper = group.q_mvar or sorted((0.0, q_mvar))
            steps = self._steps(lower, upper, group.step, 0.0, key)
        initial = self.case.bus[self.topology.bus_rows[node], mp.BS]
        gain = 1j / self.case.base_mva
        element = ElementId("bus", bus)
        control = Control(f"QC{bus}", Kind.SHUNT, node, "Mvar", lower, upper, initial, steps, gain, element=element)
        return replace(control, modelled_as=Effect.INJECTION) if self.case.shunts_inject else control

    def limits(self, controls: Controls) -> Limits:
        """Return the operating limits in per unit, and record an error for each range that is unusable.

        A bus whose voltage is a control gets no voltage limit here, because the control's range is its limit.
        """
        topology = self.topology
        base_mva = self.case.base_mva
        source = self.topology.is_source
        gen = self.case.gen[topology.gen_rows]
        vm_min, vm_max = self.case.bus[topology.bus_rows[:, None], [mp.VMIN, mp.VMAX]].T
        rating_mva = self.case.branch[topology.branch_rows, mp.RATE_A]
        controlled = np.isin(np.arange(len(source)), controls.target[controls.of_kind(Kind.VOLTAGE)])
        slack = topology.is_slack
        balances = topology.sharing_gens
        fixed_mw = np.where(balances | controlled_gens(topology, controls), 0, gen[:, mp.PG])
        p_min_mw, p_max_mw = np.where(balances, mp.p_limits_mw(gen), fixed_mw)
        angle_min, angle_max = mp.angle_limits_rad(self.case.branch[topology.branch_rows])
        rating_pu = np.outer(np.where(rating_mva == 0, np.inf, rating_mva / base_mva), np.ones(2))
        is_current = np.isin(topology.branch_rows, self.case.equipment.current_ratings)[:, None]
        limits = Limits(
            vm_min=np.where(controlled, -np.inf, vm_min),
            vm_max=np.where(controlled, np.inf, vm_max),
            q_min=np.where(source, topology.sum_by_node(gen[:, mp.QMIN]) / base_mva, -np.inf),
            q_max=np.where(source, topology.sum_by_node(gen[:, mp.QMAX]) / base_mva, np.inf),
            q_enforced=self.study.generators.q_limits,
            p_min=np.where(slack, topology.sum_by_node(p_min_mw) / base_mva, -np.inf),
            p_max=np.where(slack, topology.sum_by_node(p_max_mw) / base_mva, np.inf),
            p_fixed=topology.sum_by_node(fixed_mw) / base_mva,
            p_enforced=self.study.limits_slack,
            power_max=np.where(is_current, np.inf, rating_pu),
            current_max=np.where(is_current, rating_pu, np.inf),
            rated_current=None,
            flow_enforced=self.study.branches.ratings,
            angle_min=angle_min,
            angle_max=angle_max,
            angle_enforced=self.study.limits_angles,
            star_points=tuple(np.flatnonzero(self.editor.is_star).tolist()),
        )
        in_percent = vm_min > MAX_VM_PU
        if in_percent.any():
            self.findings.append(
                f"bus {abridge(self.bus[in_percent, mp.BUS_I].astype(int))}: Vmin is {vm_min[in_percent][0]:g}, which "
                "looks like percent or kV. Give Vmin and Vmax in per unit, or set vm_pu in a study."
            )
        for bus in self.bus[limits.p_enforced & (limits.p_min > limits.p_max), mp.BUS_I]:
            self.findings.append(f"bus {bus:.0f}: Pmin is above Pmax. Correct them, or set slack_p_limits = false.")
        for row in topology.branch_rows[limits.angle_enforced & (angle_min > angle_max)]:
            self.findings.append(
                f"branch {row + 1}: angmin is above angmax. Correct them, or set angle_limits = false."
            )
        for bus in self.bus[(limits.vm_min > limits.vm_max) | (limits.vm_max <= 0), mp.BUS_I]:
            self.findings.append(f"bus {bus:.0f}: Vmin to Vmax is no usable range. Set vm_pu under [loads].")
        usable = (limits.q_min <= limits.q_max) & (limits.q_min < np.inf) & (limits.q_max > -np.inf)
        for bus in self.bus[~usable, mp.BUS_I]:
            self.findings.append(f"bus {bus:.0f}: Qmin to Qmax is no usable range. Set q_mvar under [generators].")
        return limits

    def _steps(self, lower: float, upper: float, step: float, origin: float, key: str) -> Steps:
        """Return a tap's or shunt's discrete settings: each value origin + k * step between `lower` and `upper`.

        Record an error under the study key `key` if there are none or too many.
        """
        if (upper - lower) / step > MAX_STEPS or max(abs(lower), abs(upper)) / step > 1e15:
            finding = f"{key}: a step of {step:g} gives more than {MAX_STEPS:,} settings. Use a larger step."
        elif len(steps := Steps.even(lower, upper, step, origin)):
            return steps
        else:
            finding = f"{key}: no value {origin:g} + k * {step:g} lies in [{lower:g}, {upper:g}]. Widen the range."
        if finding not in self.findings:
            self.findings.append(finding)
        return Steps.listed([lower])

    def _is_new(self, element: str, seen: set[str], key: str) -> bool:
        """Add the element to `seen` and return True, or record an error and return False if it is there already."""
        if element in seen:
            self.findings.append(f"{key}: {element} is listed twice. Keep one.")
            return False
        seen.add(element)
        return True
