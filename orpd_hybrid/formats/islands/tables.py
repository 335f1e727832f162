"""A pandapower net's tables as plain arrays, which are far cheaper to make and to join than DataFrames."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, Self

import numpy as np

from orpd_hybrid.util.arrays import Ints


@dataclass(frozen=True, eq=False)
class Columns:
    """One table of a net. Its arrays may be shared with other tables, so they are replaced and never changed."""

    index: Ints
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(cls, rows: int, **values: Any) -> Self:
        """Return a table whose rows are numbered from 0. A single value fills its whole column."""
        arrays = {name: each if isinstance(each, np.ndarray) else _filled(rows, each) for name, each in values.items()}
        return cls(np.arange(rows), arrays)

    @classmethod
    def of_frame(cls, frame: Any) -> Self:
        """Return a DataFrame's columns. In a column of one of pandas' own types, None takes the place of NA."""
        arrays = {}
        for name, column in frame.items():
            values = column.values
            arrays[name] = values if isinstance(values, np.ndarray) else values.to_numpy(object, na_value=None)
        return cls(frame.index.to_numpy(np.int64), arrays)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.arrays[column]

    def __setitem__(self, column: str, values: np.ndarray) -> None:
        self.arrays[column] = values

    def copy(self) -> "Columns":
        return Columns(self.index, dict(self.arrays))


@lru_cache(maxsize=256, typed=True)
def _filled(rows: int, value: float) -> np.ndarray:
    return np.full(rows, value)


@dataclass(frozen=True, eq=False)
class NetTables:
    """Everything that `runpp` reads from a net."""

    sn_mva: float
    f_hz: float
    tables: dict[str, Columns]  # Only the tables that have rows are listed.
    splines: Mapping[float, Any] = field(default_factory=dict)  # the objects of pandapower 2's `characteristic` table

    def rows(self, table: str) -> int:
        return len(self.tables.get(table, ()))

    def to_net(self) -> Any:
        """Return a pandapower net with copies of these tables.

        All such nets share their empty tables, to save time. So copy the net before you add elements to it.
        """
        import pandas as pd

        empty = _cached_empty_net()
        net = copy.copy(empty)
        # `runpp` adds a gen for each end of a DC line while it runs.
        net.update(sn_mva=self.sn_mva, f_hz=self.f_hz, gen=empty["gen"].copy())
        net["characteristic"] = pd.DataFrame({"object": list(self.splines.values())}, [int(at) for at in self.splines])
        for name, table in self.tables.items():
            absent = np.full(len(table), np.nan)
            usual = {column: absent for column in empty.get(name, ()) if "tap" not in column}
            net[name] = pd.DataFrame(usual | table.arrays, table.index, copy=True)
        return net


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
