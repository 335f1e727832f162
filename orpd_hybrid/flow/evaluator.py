"""The fast evaluator: a numba-compiled Newton power flow that scores many sets of control values on one grid."""

import copy
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from orpd_hybrid.core.controls import Controls, Effect
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limit_kinds import kinds_outside_kernels
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.readings import FlowEquations, Quantities
from orpd_hybrid.flow.batch import factorise_solution, run_batch
from orpd_hybrid.flow.lanes import LANES, real_lanes
from orpd_hybrid.flow.lu import pivoting
from orpd_hybrid.flow.newton import COLLAPSED, CONVERGED, DIVERGED, NEEDS_PIVOTING, PLAIN, REUSE_RATIO
from orpd_hybrid.flow.other_limits import OtherLimits
from orpd_hybrid.flow.repair import repair_batch
from orpd_hybrid.flow.scores import L_INDEX, LOSS_MW, SLACK_MW, STATUS, TVD_PU, VIOLATION
from orpd_hybrid.flow.start import StiffTaps
from orpd_hybrid.flow.tables import KernelTables, Network, Work
from orpd_hybrid.util.arrays import Complexes, Floats, Ints

# A batch is split so that each thread's candidates times the grid's nodes is at least this number (about 1 ms of
# computation). A smaller share would not repay the cost of starting the thread.
_NODE_FLOWS_PER_THREAD = 40_000
_NO_FACTORS = np.empty(0, complex)


class Flows(Quantities):
    """Power flow results, with one entry per candidate. The figures are infinite where the power flow diverged.

    `voltage`, and all that is computed from it, is available only if `Evaluator.run` was asked for voltages.
    """

    violation: Floats
    kernel_violation: Floats  # the part of `violation` from the kinds of limit that the compiled power flow checks
    # Each candidate's voltages, generator outputs and other quantities that have limits, in the same order as the
    # limits from `Evaluator.ranges`. The array is empty unless `Evaluator.run` was called with limited=True.
    limited: Floats


def thread_count() -> int:
    """Return the number of threads to use: ORPD_THREADS if it is set, otherwise the cores available to this process."""
    if (wanted := os.environ.get("ORPD_THREADS", "")).isdecimal():
        return max(1, int(wanted))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _other_limits(grid: Grid, limits: Limits) -> OtherLimits | None:
    kinds = kinds_outside_kernels(grid, limits)
    return OtherLimits(kinds, grid, limits) if kinds else None


class Evaluator:
    """Runs and scores power flows for batches of control vectors on one grid.

    An evaluator is safe to share between threads. By default, every power flow starts from the solution at the
    controls' initial values.
    """

    def __init__(self, grid: Grid, controls: Controls, limits: Limits) -> None:
        self._grid = grid
        self._tied = controls
        self._controls = controls.members
        self._tables = KernelTables(grid, self._controls, limits)
        self._equations = FlowEquations(grid, self._controls)
        self._other_limits = _other_limits(grid, limits)
        self._curved = self._controls.with_effect(Effect.TWO_PORT)
        self._network = self._tables.network
        self._shared_factors = _NO_FACTORS
        self._spare_work: list[Work] = []
        self._checked: tuple[object, object, Any] = None, None, None
        # The control values at which the start voltages solve the power flow, or None if no such values are known.
        self._solved_at: Floats | None = None
        # This helper corrects start voltages across near-zero-impedance transformers. It is built when a power flow
        # first fails.
        self._stiff_taps: StiffTaps | None = None
        self._start_from(controls.initial)

    def _start_from(self, x: Floats) -> None:
        """Make later power flows start from the voltages at the controls x, and reuse the LU factors found there.

        Every power flow begins with all generators as PV, so no generator switches to PQ in this one.
        """
        q_range = self._network.q_range
        self._network = self._network._replace(q_range=np.tile([-np.inf, np.inf], (len(q_range), 1)))
        flows = self.run(x[None], voltages=True)
        if flows.converged[0]:
            self._grid = replace(self._grid, voltage=flows.voltage[0])
            self._network = self._network._replace(start=flows.voltage[0, self._tables.node_order])
            self.run(x[None])
            self._solved_at = self._tied.spread(x)
            self._share_last_factors()
        self._network = self._network._replace(q_range=q_range)

    def _share_last_factors(self) -> None:
        """Make later power flows begin with the LU factors of the Jacobian at the last solution."""
        work = self._spare_work[-1]
        factorise_solution(self._network, self._tables.pattern, work)
        factors = work.factors[:, 0, 0] + 1j * work.factors[:, 1, 0]
        if np.isfinite(factors).all():
            self._shared_factors = factors

    def with_start_voltages(self, voltage: Complexes) -> "Evaluator":
        """Return a copy whose power flows start from these voltages. Nodes given as NaN keep their usual start."""
        other = copy.copy(self)
        voltage = np.where(np.isnan(voltage), self._grid.voltage, voltage)
        other._grid = replace(self._grid, voltage=voltage)
        other._shared_factors = _NO_FACTORS
        other._solved_at = None
        other._network = self._network._replace(start=voltage[self._tables.node_order])
        return other

    def started_at(self, x: Floats, voltage: Complexes | None) -> "Evaluator":
        """Return a copy of this evaluator whose power flows start from the solved voltages at the control values x.

        The power flow at x itself starts from `voltage`, or from this evaluator's start voltages if `voltage` is None.
        """
        other = self.with_start_voltages(self._grid.voltage if voltage is None else voltage)
        other._spare_work = []
        other._start_from(x)
        return other

    def started_like(self, other: "Evaluator") -> "Evaluator":
        """Return a copy of this evaluator that takes its start voltages at the same control values as `other` does.

        `other` is an evaluator of nearly the same grid, such as the grid before an outage. This evaluator is returned
        unchanged if `other` starts at the controls' initial values, or from voltages that are not a known solution.
        """
        if other._solved_at is None or np.array_equal(other._solved_at, self._controls.initial):
            return self
        voltage = np.where(self._grid.is_hidden, np.nan, other._grid.voltage)
        return self.started_at(other._solved_at[: len(self._tied)], voltage)

    def for_outages(self, grid: Grid, limits: Limits) -> "Evaluator":
        """Return a copy that checks these limits, and whose `run` accepts the `outages` argument.

        `grid` is this evaluator's grid, with the PV-to-PQ switching that applies after an outage.
        """
        other = copy.copy(self)
        other._grid = replace(self._grid, responses=grid.responses)
        other._tables = self._tables.with_limits(self._grid, limits)
        other._other_limits = _other_limits(self._grid, limits)
        other._spare_work = []
        other._network = self._network._replace(scaled=len(grid.branches), **self._tables.switching(grid))
        return other

    def run(
        self,
        x: Floats,
        *,
        outages: Ints | None = None,
        l_index: bool = False,
        voltages: bool = False,
        limited: bool = False,
    ) -> Flows:
        """Run the power flow for each row of control values in x. The values are used exactly as given.

        `outages` names one branch to take out of service for each row. The branch must lie on a loop, so that the grid
        stays connected.
        """
        x = setting = self._for_the_kernel(x)
        l_index = l_index or bool(self._other_limits and self._other_limits.needs_l_index)
        if outages is not None:
            assert self._network.scaled == len(self._grid.branches), "outages need `for_outages`"
            x = np.column_stack([x, self._tables.branch_position[outages]])
        x = np.array(x, float, order="C")
        nodes = len(self._grid)
        figures = SLACK_MW + len(self._tables.criteria.slack_nodes)
        outcomes = np.empty((len(x), figures + (len(self._tables.ranges(0)[0]) if limited else 0)))
        voltage = np.empty((len(x) if voltages or self._other_limits else 0, nodes), complex)

        # An outage changes the Jacobian too much for its LU factors to be reused.
        reuse_ratio = REUSE_RATIO if outages is None else PLAIN

        threads = min(len(x) * nodes // _NODE_FLOWS_PER_THREAD, len(x) // LANES)
        if threads > 1:
            threads = min(threads, thread_count())
        if threads > 1:
            self._run_in_threads(threads, x, reuse_ratio, l_index, outcomes, voltage)
        else:
            self._run_kernel(x, reuse_ratio, l_index, outcomes, voltage)

        converged = outcomes[:, STATUS] == CONVERGED
        if np.count_nonzero(converged) < len(x):
            failed = np.flatnonzero(~converged & (outcomes[:, STATUS] != COLLAPSED))
            failed = self._retry_across_stiff_taps(x, failed, l_index, outcomes, voltage)
            # A grid often has no power flow solution after an outage, so the slow retries are only for the intact grid.
            if outages is None and len(failed):
                self._retry(x, failed, l_index, outcomes, voltage)
            converged = outcomes[:, STATUS] == CONVERGED
        flows = Flows(self._equations, setting, voltage[:, self._tables.position] if len(voltage) else voltage)
        flows.converged = converged
        flows.opened = outages
        flows.loss_mw = outcomes[:, LOSS_MW]
        flows.tvd_pu = outcomes[:, TVD_PU]
        flows.l_index = outcomes[:, L_INDEX]
        flows.slack_mw = outcomes[:, SLACK_MW:figures]
        flows.violation = flows.kernel_violation = outcomes[:, VIOLATION]
        flows.limited = outcomes[:, figures:]
        if self._other_limits:
            values = self._other_limits.values(flows)
            flows.violation = flows.violation + self._other_limits.violation(values)
            flows.limited = np.hstack([flows.limited, values]) if limited else flows.limited
        return flows

    def run_for(self, x: Floats, objective: Objective) -> Flows:
        """Run the power flow for each row of x, and return the results that this objective reads."""
        return self.run(x, l_index=objective.needs_l_index, voltages=objective.needs_voltages)

    def ranges(self, tolerance_share: float = 0.0) -> tuple[Floats, Floats]:
        """Return the lower and upper limits, in p.u., of the voltages, powers and other quantities in `Flows.limited`.

        Each limit is widened by `tolerance_share` times its feasibility tolerance.
        """
        lower, upper = self._tables.ranges(tolerance_share)
        if self._other_limits is None:
            return lower, upper
        other_lower, other_upper = self._other_limits.ranges(tolerance_share)
        return np.append(lower, other_lower), np.append(upper, other_upper)

    def score(self, x: Floats, objective: Objective) -> tuple[Floats, Flows]:
        """Return the objective for each row of x, and the power flows.

        The objective is infinite where the power flow diverged.
        """
        flows = self.run_for(x, objective)
        return np.where(flows.converged, objective.value(flows, self._grid), np.inf), flows

    def repair(self, x: Floats) -> Floats:
        """Return the candidates x with each voltage set point moved to a value that its generator's Q limits allow.

        The new value is the voltage that the generator reaches after PV-to-PQ switching. Only the Q limits that the
        study enforces count.
        """
        tables = self._tables
        repaired = np.array(tables.with_site_targets(self._for_the_kernel(x)), float, order="C")
        work = self._borrow_work()
        network, criteria = tables.for_repair(self._network)
        grid = network, tables.pattern, tables.settings, criteria, self._shared_factors
        repair_batch(*grid, work, real_lanes(len(self._controls)), repaired)
        self._spare_work.append(work)
        return np.where(self._tied.effect == Effect.VOLTAGE, repaired[:, : len(self._tied)], x)

    def _for_the_kernel(self, x: Floats) -> Floats:
        """Check the number of columns in the candidates x, and return x with one column for every controlled device.

        Devices that are tied to move together have one column in the argument, but a column each in the result.
        """
        # The compiled code does not check indices, so rows of the wrong width would make it write past its arrays.
        if x.shape[1] != len(self._tied):
            raise ValueError(f"The evaluator has {len(self._tied)} controls, but was given rows of {x.shape[1]}.")
        return self._tied.spread(x)

    def _borrow_work(self) -> Work:
        """Take the power flow's scratch arrays from the pool `_spare_work`, or allocate them if the pool is empty.

        The caller must append the arrays to the pool when it has finished with them.
        """
        try:
            return self._spare_work.pop()
        except IndexError:
            return Work.allocate(self._network, self._tables.pattern, len(self._controls))

    def _run_in_threads(
        self, threads: int, x: Floats, reuse_ratio: float, l_index: bool, outcomes: Floats, voltage: Complexes
    ) -> None:
        def run_rows(rows: slice) -> None:
            self._run_kernel(x[rows], reuse_ratio, l_index, outcomes[rows], voltage[rows])

        share = -(-len(x) // (threads * LANES)) * LANES
        first, *others = (slice(start, start + share) for start in range(0, len(x), share))
        with ThreadPoolExecutor(len(others)) as pool:
            pending = pool.map(run_rows, others)
            run_rows(first)
            list(pending)

    def _run_kernel(
        self, x: Floats, reuse_ratio: float, l_index: bool, outcomes: Floats, voltage: Complexes, warm: bool = False
    ) -> None:
        """Run the compiled power flow for each row of control values in x, writing into `outcomes` and `voltage`.

        With `warm`, each power flow starts from its own row of `voltage`.
        """
        network = self._network
        x = self._tables.with_site_targets(x)
        if not len(self._curved):
            self._run_lanes(network, x, reuse_ratio, l_index, outcomes, voltage, warm)
            return
        # Candidates that are solved together share one set of branch admittances. A tap that is more than a plain ratio
        # (a `TapCurve`) changes those admittances, so candidates are grouped by their settings of such taps.
        group = np.unique(x[:, self._curved], axis=0, return_inverse=True)[1].ravel()
        for rows in np.split(np.argsort(group), np.cumsum(np.bincount(group)))[:-1]:
            setting = x[rows[0], : len(self._controls)]
            grid = replace(self._grid, branches=self._controls.with_curves(self._grid.branches, setting))
            with_voltage = rows[: len(voltage)]
            part = outcomes[rows]
            part_voltage = voltage[with_voltage]
            at_setting = network._replace(**self._tables.admittances(grid, network.taps))
            self._run_lanes(at_setting, x[rows], reuse_ratio, l_index, part, part_voltage, warm)
            outcomes[rows] = part
            voltage[with_voltage] = part_voltage

    def _run_lanes(
        self,
        network: Network,
        x: Floats,
        reuse_ratio: float,
        l_index: bool,
        outcomes: Floats,
        voltage: Complexes,
        warm: bool,
    ) -> None:
        tables = self._tables
        work = self._borrow_work()
        known_network, known_tables, entry_point = self._checked
        is_known = network is known_network and tables is known_tables
        grid = network, tables.pattern, tables.settings, tables.criteria, tables.loads, tables.load_pattern
        run = entry_point if is_known else run_batch
        run(*grid, self._shared_factors, work, x, reuse_ratio, l_index, outcomes, voltage, warm)
        # numba's check of the argument types takes as long as three power flows. Later calls on the same grid skip the
        # check by calling the compiled entry point directly.
        if not is_known and len(compiled := run_batch.overloads) == 1:
            self._checked = network, tables, next(iter(compiled.values())).entry_point
        self._spare_work.append(work)

    def _retry_across_stiff_taps(
        self, x: Floats, rows: Ints, l_index: bool, outcomes: Floats, voltage: Complexes
    ) -> Ints:
        """Retry the failed power flows that change the tap of a near-zero-impedance branch.

        `rows` holds the indices in x of the candidates that failed, and the result holds those that still fail. The
        retry starts from voltages that are corrected for the new tap ratios.
        """
        stiff_taps = self._stiff_taps
        if stiff_taps is None or stiff_taps.grid is not self._grid:
            stiff_taps = self._stiff_taps = StiffTaps(self._grid, self._controls)
        if not stiff_taps.exist:
            return rows
        chosen = rows[stiff_taps.need_correction(x[rows])]
        if not len(chosen):
            return rows
        reached = np.array(stiff_taps.start_voltages(x[chosen])[:, self._tables.node_order], order="C")
        found = outcomes[chosen]
        self._run_kernel(x[chosen], PLAIN, l_index, found, reached, warm=True)
        outcomes[chosen] = found
        if len(voltage):
            voltage[chosen] = reached
        return rows[outcomes[rows, STATUS] != CONVERGED]

    def _retry(self, x: Floats, rows: Ints, l_index: bool, outcomes: Floats, voltage: Complexes) -> None:
        """Retry the power flows of the candidates x[rows], which failed, with slower but more robust methods.

        The first retry factorises the Jacobian in every iteration, because reusing LU factors saves time but must never
        be the reason that a candidate fails. Then come LU with pivoting (after a poor pivot) and continuation.
        """
        voltage_rows = rows if len(voltage) else rows[:0]
        again = outcomes[rows]
        again_voltage = voltage[voltage_rows]
        self._run_kernel(x[rows], PLAIN, l_index, again, again_voltage)
        outcomes[rows] = again
        voltage[voltage_rows] = again_voltage
        for row in rows[again[:, STATUS] == NEEDS_PIVOTING]:
            self._retry_with_pivoting(x[row], l_index, outcomes[row : row + 1], voltage[row : row + 1])
        self._retry_by_continuation(x, rows[outcomes[rows, STATUS] == DIVERGED], l_index, outcomes, voltage)

    def _retry_by_continuation(
        self, x: Floats, rows: Ints, l_index: bool, outcomes: Floats, voltage: Complexes
    ) -> None:
        """Retry the failed power flows of the candidates x[rows] by continuation.

        The controls move in small increments from the values at which the start voltages were solved to the candidate's
        values. On a large or stressed grid, Newton's method converges only from a nearby point.
        """
        if self._solved_at is None or not len(rows):
            return
        reached = np.tile(self._network.start, (len(rows), 1))
        for share in self._controls.continuation_shares:
            settings = x[rows] if share == 1 else self._solved_at + share * (x[rows] - self._solved_at)
            found = np.empty((len(rows), outcomes.shape[1]))
            self._run_kernel(settings, PLAIN, l_index, found, reached, warm=True)
            converged = found[:, STATUS] == CONVERGED
            rows = rows[converged]
            reached = reached[converged]
            found = found[converged]
        outcomes[rows] = found
        if len(voltage):
            voltage[rows] = reached

    def _retry_with_pivoting(self, x: Floats, l_index: bool, outcome: Floats, voltage: Complexes) -> None:
        # A tap ratio of zero is a valid candidate: its power flow diverges, and NumPy should not warn about it.
        with np.errstate(all="ignore"):
            grid = self._controls.applied_to(self._grid, x)
            solution = pivoting.power_flow(grid, self._network.squared_tolerance)
        if solution is None:
            return
        # The compiled power flow starts from the voltages that the pivoting solver found, so it only has to compute the
        # objectives and the limit violation.
        reached = np.array([solution[self._tables.node_order]], complex)
        self._run_kernel(x[None], PLAIN, False, outcome, reached, warm=True)
        voltage[:] = reached[: len(voltage)]
        if l_index and outcome[0, STATUS] == CONVERGED:
            outcome[0, L_INDEX] = pivoting.l_index(grid, reached[0, self._tables.position])
