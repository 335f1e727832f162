"""Runs pandapower's power flow, `runpp`, at given control values. This is the part that all formats share."""

import copy
import threading
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.replay import OperatingPoint, Replay
from orpd_hybrid.flow.start import COLLAPSED_PU, StiffTaps
from orpd_hybrid.util.arrays import Bools, Complexes, Floats, Ints

# Despite its name, pandapower compares "tolerance_mva" with the per-unit mismatch. numba is turned off, because
# pandapower's numba code takes seconds to compile in every process and saves only milliseconds.
_OPTIONS = {"tolerance_mva": 1e-9, "max_iteration": 25, "numba": False, "lightsim2grid": False}
LARGEST_Q_LIMIT_MVAR = 1e9  # pandapower itself uses this value for "no limit".

# Threads may share a pandapower net, and each power flow writes into it, so they take turns.
_ONE_AT_A_TIME = threading.RLock()


@dataclass
class SharedNet:
    """The one pandapower net that all states and outages of a network reuse.

    Building a net costs as much as running a power flow on it. The net is dropped when this object is pickled.
    """

    net: Any = None
    filled_by: object = None  # the RunppReplay that last wrote its operating state and outages into the net

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedNet, ()


class RunppReplay(Replay):
    """Base class that runs a network in pandapower, to verify a solution.

    Each format's subclass builds the net, writes the control values into it, and reads its results.
    """

    controls: Controls
    # This Grid supplies only the start voltages for `runpp`, so pandapower's check stays independent of our own
    # equations.
    grid: Grid
    shared: SharedNet
    _first_start: Complexes | None = None
    q_range: Floats | None = None  # each node's Q limits in p.u., if generators switch from PV to PQ at them

    def with_switching(self, q_range: Floats) -> Self:
        other = copy.copy(self)
        other.q_range = q_range
        return other

    def start_first_at(self, voltage: Complexes) -> None:
        self._first_start = voltage

    def run(self, x: Floats) -> OperatingPoint | None:
        with _ONE_AT_A_TIME, np.errstate(all="ignore"):
            return self.read(self.shared.net, x) if self._solve(x) else None

    def solved(self, x: Floats) -> Any:
        """Return a copy of the net with its results at control values `x`, or None if the power flow diverges."""
        with _ONE_AT_A_TIME:
            return copy.deepcopy(self.shared.net) if self._solve(x) else None

    def _solve(self, x: Floats) -> bool:
        """Run the power flow at the control values `x`, and return whether it converged.

        All operating states and outages share one pandapower net, so this object's data is written into it first.
        """
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # A diverging power flow warns about singular matrices.
            if self.shared.net is None:
                self.shared.net = self.build()
            elif self.shared.filled_by is not self:
                self.fill(self.shared.net)
            self.shared.filled_by = self
            return self._solve_at(self.shared.net, x)

    def _solve_at(self, net: Any, x: Floats) -> bool:
        """Run the power flow at control values `x` from each initial guess in turn, and return whether any converged.

        A solution with collapsed voltages is accepted only if no initial guess leads to a normal solution.
        """
        attempts = [partial(self._converges, net, [start]) for start in self._starts_for(x)]
        attempts.append(partial(self._converges_by_continuation, net, x))
        self.set_controls(net, x)
        collapsing = None
        for attempt in attempts:
            if attempt():
                if not net.res_bus["vm_pu"].min() < COLLAPSED_PU:
                    return True
                collapsing = collapsing or attempt
        self.set_controls(net, x)
        return collapsing is not None and collapsing()

    def _starts_for(self, x: Floats) -> list[dict[str, Any]]:
        """Return the `runpp` arguments of each initial guess to try at the control values `x`, most promising first."""
        starts = [] if self._first_start is None else self.starts(self._first_start)
        stiff_taps = StiffTaps(self.grid, self.controls.members)
        settings = self.controls.spread(x)[None]
        if stiff_taps.exist and stiff_taps.need_correction(settings)[0]:
            starts += self.starts(stiff_taps.start_voltages(settings)[0])
        return starts + self.starts()

    def _converges_by_continuation(self, net: Any, x: Floats) -> bool:
        """Move the controls from their initial values to `x` in small steps, and return whether every step converged.

        On a stressed grid, Newton's method converges only from a nearby solution.
        """
        initial = self.controls.initial
        starts = self.starts()
        if np.array_equal(x, initial):
            return False
        options = {key: value for key, value in starts[-1].items() if not key.startswith("init")}
        for stride, setting in enumerate([initial, *self.controls.continuation_to(x)]):
            self.set_controls(net, setting)
            if not self._converges(net, [{**options, "init": "results"}] if stride else starts):
                return False
        return True

    def _converges(self, net: Any, starts: list[dict[str, Any]]) -> bool:
        """Call `runpp` with each set of arguments in turn until one converges, and return whether any did."""
        import pandapower as pp

        for start in starts:
            try:
                pp.runpp(net, **{**_OPTIONS, **start}, enforce_q_lims=self.q_range is not None)
                return True
            except (pp.LoadflowNotConverged, FloatingPointError):
                continue
            except RuntimeError as error:  # SuperLU fails to factorise some Jacobians of a diverging power flow.
                if "factorize" not in str(error):
                    raise
        return False

    @abstractmethod
    def build(self) -> Any:
        """Return a new pandapower net that holds this object's network, with its operating state and outages."""

    @abstractmethod
    def fill(self, net: Any) -> None:
        """Write this object's operating state and outages into a net that was built for another state or outage."""

    @abstractmethod
    def set_controls(self, net: Any, x: Floats) -> None: ...

    @abstractmethod
    def starts(self, voltage: Complexes | None = None) -> list[dict[str, Any]]:
        """Return sets of `runpp` arguments to try in turn. They start from the node voltages `voltage`, if given."""

    @abstractmethod
    def read(self, net: Any, x: Floats) -> OperatingPoint: ...


def empty_net() -> Any:
    """Return an empty pandapower net. Copying a cached net is several times faster than creating a new one."""
    return copy.deepcopy(_cached_empty_net())


@cache
def _cached_empty_net() -> Any:
    """Build the same net as `create_empty_network` in a fifth of the time.

    pandapower's function is slow because it converts the types of a thousand columns one by one.
    """
    import pandas as pd
    from pandapower import pandapowerNet
    from pandapower.network_structure import get_structure_dict
    from pandapower.results import reset_results

    column = cache(lambda dtype: pd.Series([], dtype=object).astype(dtype).array)

    def table(dtypes: dict[str, Any]) -> Any:
        return pd.DataFrame({name: column(dtype) for name, dtype in dtypes.items()}, pd.Index([], dtype=np.int64))

    net = pandapowerNet({k: table(v) if isinstance(v, dict) else v for k, v in get_structure_dict().items()})
    net.update(name="", f_hz=50.0, sn_mva=1, user_pf_options={})
    net.std_types = {kind: {} for kind in ("line", "line_dc", "trafo", "trafo3w", "fuse")}
    net.update({f"_empty_res_{name}_3ph": net[f"_empty_res_{name}"] for name in ("load", "sgen", "storage")})
    for mode in ("pf", "se", "sc", "pf_3ph"):
        reset_results(net, mode)
    return net


def l_index(net: Any, load_buses: Ints, held_buses: Ints) -> float:
    """Return the L-index of voltage stability, max |1 - (F V_G)_j / V_j| over the load buses j.

    V_G holds the generator voltages, and F = -inv(Y_LL) Y_LG comes from the load (L) and generator (G) blocks of the
    admittance matrix. All are taken from the net's last `runpp`. `held_buses` regulate their voltage, and so count as
    generator buses.
    """
    if not len(load_buses):
        return 0.0
    solved = net._ppc["internal"]
    admittance = sparse.csr_array(solved["Ybus"])  # This matrix includes the SVCs and SSCs.
    voltage = solved["V"]
    position = net._pd2ppc_lookups["bus"]
    free: Bools = np.isin(np.arange(len(voltage)), solved["pq"])
    # pandapower marks the bus of an SVC, or of a generator at its Q limit, as PQ. For the L-index, such a bus counts as
    # a generator bus.
    free[position[held_buses]] = False
    no_load = voltage.copy()
    no_load[free] = splu(admittance[free][:, free].tocsc()).solve(-(admittance[free][:, ~free] @ voltage[~free]))
    return float(abs(1 - no_load / voltage)[position[load_buses]].max())
