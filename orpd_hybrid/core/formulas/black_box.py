"""Runs a user's function on plain numbers, once for each power flow.

This serves functions that cannot be traced, which means that their arithmetic cannot be recorded as a graph.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from orpd_hybrid.core.formulas.flow import Flow, FlowValues
from orpd_hybrid.core.formulas.source import Source
from orpd_hybrid.errors import InputError
from orpd_hybrid.util.arrays import Floats


def returned_numbers(source: Source, what: str, flow: Flow) -> Floats:
    """Call the function on one power flow, and return its result as a vector. `what` names the formula in errors."""
    try:
        with np.errstate(all="ignore"):
            returned = source.function(flow)
    except Exception as error:
        raise source.failure(what, error) from error
    parts = [np.asarray(each) for each in (returned if isinstance(returned, list | tuple) else [returned])]
    for part in parts:
        if part.dtype.kind == "b":
            raise InputError(
                f"{what} returns True or False, which tells no search how far off it is. Return a number, such as "
                "a - b for a <= b."
            )
        if part.dtype.kind not in "iuf":
            raise InputError(f"{what} returns {str(returned)[:60]!r}, and not a real number. Correct it.")
        if part.ndim > 1:
            raise InputError(f"{what} returns an array of shape {part.shape}. Return a number or a vector.")
    return np.hstack([np.empty(0), *parts])


class BlackBox:
    """A function that could not be traced, as the data of a "call" node in an expression graph.

    `symbols` defines the names that it may read, and `size` is the number of entries that it returns.
    """

    def __init__(self, source: Source, what: str, symbols: Mapping[str, Any], size: int) -> None:
        self.source = source
        self.what = what
        self._symbols = symbols
        self._size = size
        self.digest = ""  # a hash of the function's results on some sample power flows

    def __call__(self, solved: Any) -> Floats:
        """Return the function's result for each power flow in the `Quantities` `solved`, or NaN where one diverged."""
        values = FlowValues(self._symbols, solved)
        converged = np.asarray(solved.converged)
        results = np.full((*converged.shape, self._size), np.nan)
        for row in filter(converged.__getitem__, np.ndindex(converged.shape)):
            returned = returned_numbers(self.source, self.what, values.of_row(row))
            if len(returned) != self._size:
                raise InputError(
                    f"{self.what} returns {len(returned)} numbers for one power flow and {self._size} for another. "
                    "Return the same count every time."
                )
            results[row] = returned
        return results
