"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[Any]  # complex128, which NumPy's own annotations lose in arithmetic
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
