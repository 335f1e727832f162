"""Runs pandapower's power flow, `runpp`, at given control values. This is the part that all formats share."""

import copy
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.replay import OperatingPoint, Replay
from orpd_hybrid.flow.start import COLLAPSED_PU, StiffTaps
from orpd_hybrid.formats.islands.solve import MAX_ROWS, PowerFlow, size, solve_all, solve_alone
from orpd_hybrid.formats.islands.stack import Solved
from orpd_hybrid.formats.islands.tables import NetTables
from orpd_hybrid.util.arrays import Complexes, Floats

# Despite its name, pandapower compares "tolerance_mva" with the per-unit mismatch. numba is turned off, because
# pandapower's numba code takes seconds to compile in every process and saves only milliseconds.
_OPTIONS = {"tolerance_mva": 1e-9, "max_iteration": 25, "numba": False, "lightsim2grid": False}
LARGEST_Q_LIMIT_MVAR = 1e9  # pandapower itself uses this value for "no limit".


class _Job(NamedTuple):
    replay: "RunppReplay"
    x: Floats
    attempts: list[PowerFlow]  # the net at the control values x with each initial guess, most promising first


class RunppReplay(Replay):
    """Base class that runs a network in pandapower, to verify a solution.

    Each format's subclass makes the net's tables at given control values, and reads its results.
    """

    controls: Controls
    # This Grid supplies only the start voltages for `runpp`, so pandapower's check stays independent of our own
    # equations.
    grid: Grid
    _first_start: Complexes | None = None
    q_range: Floats | None = None  # each node's Q limits in p.u., if generators switch from PV to PQ at them

    def with_switching(self, q_range: Floats) -> Self:
        other = copy.copy(self)
        other.q_range = q_range
        return other

    def start_first_at(self, voltage: Complexes) -> None:
        self._first_start = voltage

    def run_all(self, points: Iterable[tuple[Replay, Floats]]) -> Iterator[OperatingPoint | None]:
        batch: list[_Job] = []
        rows = 0
        for replay, x in points:
            assert isinstance(replay, RunppReplay)
            job = replay._job(x)
            own_rows = size(job.attempts[0].net)
            if rows + own_rows > MAX_ROWS:
                yield from self._run_batch(batch)
                batch = []
                rows = 0
            batch.append(job)
            rows += own_rows
        yield from self._run_batch(batch)

    def _run_batch(self, batch: list[_Job]) -> list[OperatingPoint | None]:
        with np.errstate(all="ignore"):
            solutions = zip(batch, self._solve(batch), strict=True)
            return [job.replay.read(solved, job.x) if solved else None for job, solved in solutions]

    def solved(self, x: Floats) -> Any:
        """Return a pandapower net with its results at control values `x`, or None if the power flow diverges."""
        (solved,) = self._solve([self._job(x)])
        return solved and copy.deepcopy(solved.net)

    def net_at(self, x: Floats) -> Any:
        """Return a pandapower net with the control values `x`, and without results."""
        return copy.deepcopy(self.tables(x).to_net())

    def _job(self, x: Floats) -> _Job:
        starts = [] if self._first_start is None else self.starts(self._first_start)
        with np.errstate(all="ignore"):
            stiff_taps = StiffTaps(self.grid, self.controls.members)
            settings = self.controls.spread(x)[None]
            if stiff_taps.exist and stiff_taps.need_correction(settings)[0]:
                starts += self.starts(stiff_taps.start_voltages(settings)[0])
            net = self.tables(x)
        return _Job(self, x, [self._power_flow(net, start) for start in (*starts, *self.starts())])

    def _power_flow(self, net: NetTables, start: dict[str, Any]) -> PowerFlow:
        options = {**_OPTIONS, **start, "enforce_q_lims": self.q_range is not None}
        if start.get("init") == "auto":
            # pandapower would start from the mean of the voltage set points, of all islands together.
            sources = [net.tables[name] for name in ("ext_grid", "gen") if name in net.tables]
            set_points_pu = np.concatenate([each["vm_pu"][each["in_service"]] for each in sources])
            options["init_vm_pu"] = float(set_points_pu.mean())
        return PowerFlow(net, options)

    def _solve(self, batch: list[_Job]) -> list[Solved | None]:
        """Solve all jobs together from their first initial guesses, and then each that failed from its others."""
        with self.explaining_errors(), np.errstate(all="ignore"):
            firsts = solve_all([job.attempts[0] for job in batch])
            return [_preferred(first, job.replay._retries(job)) for job, first in zip(batch, firsts, strict=True)]

    def _retries(self, job: _Job) -> Iterator[Solved | None]:
        yield from map(solve_alone, job.attempts[1:])
        yield self._by_continuation(job.x)

    def _by_continuation(self, x: Floats) -> Solved | None:
        """Move the controls from their initial values to `x` in small steps. Return None unless every step converges.

        On a stressed grid, Newton's method converges only from a nearby solution.
        """
        initial = self.controls.initial
        if np.array_equal(x, initial):
            return None
        starts = self.starts()
        net = self.tables(initial)
        solved = next(filter(None, (solve_alone(self._power_flow(net, start)) for start in starts)), None)
        options = {key: value for key, value in starts[-1].items() if not key.startswith("init")} | {"init": "results"}
        for setting in self.controls.continuation_to(x):
            solved = solved and solve_alone(self._power_flow(self.tables(setting), options), solved)
        return solved

    def explaining_errors(self) -> AbstractContextManager[None]:
        """Return a context that turns pandapower's errors about a user's net into messages for that user."""
        return nullcontext()

    @abstractmethod
    def tables(self, x: Floats) -> NetTables:
        """Return this object's network, with its operating state and outages, at the control values `x`."""

    @abstractmethod
    def starts(self, voltage: Complexes | None = None) -> list[dict[str, Any]]:
        """Return sets of `runpp` arguments to try in turn. They start from the node voltages `voltage`, if given."""

    @abstractmethod
    def read(self, solved: Solved, x: Floats) -> OperatingPoint: ...


def _preferred(first: Solved | None, retries: Iterable[Solved | None]) -> Solved | None:
    """Return the first normal solution. One with collapsed voltages is returned only if there is no other."""
    collapsed = None
    for solved in filter(None, chain([first], retries)):
        if not (solved.result("bus", "vm_pu") < COLLAPSED_PU).any():
            return solved
        collapsed = collapsed or solved
    return collapsed
